"""Compact sketches beside plain ones: their sizes, and the time to unite a table of them."""

import os
import re
import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

from runner import Connection, Database, Tree

from .floors import COST, Line
from .lab import ROUNDS, SETTINGS, Lab
from .run import Cells, Measure, Section, Wanted


class Size(NamedTuple):
    values: int
    """In each sketch."""
    sketches: int
    """In a table."""
    most_bytes: int

    @property
    def name(self) -> str:
        return f"{self.values:,} values"

    @property
    def tables(self) -> list[str]:
        return [f"{form}_{self.values}" for form in FORMS]


SIZES = [
    Size(3, 1_000_000, 20),
    Size(100, 60_000, 300),
    Size(1280, 4000, 3100),
    Size(3000, 4000, 2600),
    Size(10_000, 3000, 5000),
    Size(20_000, 3000, 7200),
    Size(100_000, 3000, 7200),
]
# A larger sketch is a union of sketches of this many values, which is quicker to make.
PART = 10_000
FORMS = ["plain", "compact"]
UNITE = "SELECT hll_cardinality(hll_union_agg(h)) FROM {}"
ADD = """SELECT count(h || (SELECT hll_add_agg(-i) FROM generate_series(1, 100) i))
         FROM (SELECT h FROM {} LIMIT 2000) sketches"""


class Tables:
    """The plain and the compact table of each size, on a server that can be restarted."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.made: set[Size] = set()

    @cached_property
    def database(self) -> Database:
        server = Tree.ours().server(settings={**SETTINGS, "shared_buffers": "512MB"})
        database = self.lab.stack.enter_context(server).create_database()
        database.psql("CREATE EXTENSION pg_prewarm")
        return database

    def make(self, size: Size) -> None:
        if size in self.made:
            return
        if size.values > PART:
            self.make(next(part for part in SIZES if part.values == PART))
        with self.database.connect() as db:
            create_tables(db, size.values, size.sketches)
            united = (f"(SELECT hll_compact(hll_union_agg(h)) FROM {t})" for t in size.tables)
            if not _value(db, f"SELECT {' = '.join(united)}"):
                raise AssertionError(f"{size.name}: the two unions differ")
        self.lab.flush()
        self.made.add(size)

    def largest(self, size: Size) -> Cells:
        with self.database.connect() as db:
            plain, compact = (
                _value(db, f"SELECT max(length(h::bytea)) FROM {table}") for table in size.tables
            )
        line = Line(size.name, compact, COST, size.most_bytes, unit="", timed=False)
        return [f"{size.values:,}", f"{plain:,}", line]

    def cached(self, size: Size) -> Cells:
        with self.database.connect() as db:
            for table in size.tables:
                db.execute("SELECT pg_prewarm(%s)", (table,))
            uniting = _best(size, partial(_time, db), 2 * ROUNDS)
            to_plain, to_compact = _best(size, partial(_time, db, query=ADD), ROUNDS)
        return [*_union_cells(size, uniting, target=2), f"{to_compact / to_plain:.2f}x"]

    def cold(self, size: Size) -> Cells:
        self.lab.flush()
        return _union_cells(size, _best(size, partial(_time_cold, self.database), ROUNDS), target=1)


def sections(lab: Lab) -> list[Section]:
    tables = Tables(lab)

    def section(title: str, heading: str, measure: Callable[[Size], Cells]) -> Section:
        def rows(wanted: Wanted) -> Iterator[Measure]:
            for size in SIZES:
                if wanted(size.name):
                    tables.make(size)
                    yield partial(measure, size)

        return Section(f"Compact sketches, {title}", f"Values | {heading}", rows)

    times = "Plain, ns | Compact, ns | Ratio | Floor | Target"
    return [
        section("size", "Plain, bytes | Compact, bytes | Floor | Target", tables.largest),
        section("cached", f"{times} | Adding 100 values, ratio", tables.cached),
        section("cold", times, tables.cold),
    ]


def _best(size: Size, seconds: Callable[[str], float], rounds: int) -> list[float]:
    """The best time of each table. They take turns."""
    turns = [[seconds(table) for table in size.tables] for _ in range(rounds)]
    return [min(times) for times in zip(*turns, strict=True)]


def _union_cells(size: Size, times: list[float], target: float) -> Cells:
    plain, compact = times
    nanoseconds = (f"{1e9 * seconds / size.sketches:,.0f}" for seconds in times)
    return [f"{size.values:,}", *nanoseconds, Line(size.name, compact / plain, COST, target)]


def _value(db: Connection, query: str) -> Any:
    [(value,)] = db.execute(query).fetchall()
    return value


def create_tables(db: Connection, values: int, sketches: int) -> None:
    if values <= PART:
        sketch = f"""SELECT hll_add_agg(i)
                     FROM (SELECT generate_series(n * {values}, (n + 1) * {values} - 1)) ids (i)"""
    else:
        sketch = f"""SELECT hll_union_agg(h) FROM plain_{PART} part WHERE part.n = ANY (ARRAY(
                         SELECT (sketches.n + k * k * 31) % {sketches}
                         FROM generate_series(1, {values // PART}) k))"""
    db.execute(
        f"""CREATE TABLE plain_{values} AS
            SELECT n, ({sketch}) AS h FROM generate_series(0, {sketches - 1}) sketches (n);
            CREATE TABLE compact_{values} AS SELECT n, hll_compact(h) AS h FROM plain_{values}"""
    )
    for form in FORMS:
        db.execute(f"VACUUM (FREEZE, ANALYZE) {form}_{values}")


def _time(db: Connection, table: str, query: str = UNITE) -> float:
    start = time.perf_counter()
    db.execute(query.format(table))
    return time.perf_counter() - start


def _time_cold(database: Database, table: str) -> float:
    """With the table in neither PostgreSQL's buffers nor the kernel's."""
    database.server.restart()
    with database.connect() as db:
        db.execute(f"SELECT hll_empty(); EXPLAIN SELECT hll_union_agg(h) FROM {table}")
        paths = db.execute(
            """SELECT pg_relation_filepath(part) FROM pg_class
               LEFT JOIN pg_index ON indrelid = reltoastrelid,
               unnest(ARRAY[oid, reltoastrelid, indexrelid]) part WHERE oid = %s::regclass""",
            (table,),
        ).fetchall()
        files = [database.server.data_dir / path for (path,) in paths]
        for path in files:
            with path.open("rb") as file:
                os.fsync(file.fileno())
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        before = _bytes_from_disk(db)
        seconds = _time(db, table)
        if _bytes_from_disk(db) - before < 0.9 * sum(path.stat().st_size for path in files):
            raise AssertionError(f"{table} was not read from a disk: set TMPDIR to a folder on one")
    return seconds


def _bytes_from_disk(db: Connection) -> int:
    counters = _value(db, "SELECT pg_read_file('/proc/self/io')")
    return int(re.findall(r"^read_bytes: (\d+)", counters, re.MULTILINE)[0])
