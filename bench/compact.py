"""Compact sketches beside plain ones: their sizes, and the time to unite a table of them."""

import os
import re
import time
from collections.abc import Callable, Iterator
from typing import Any

from runner import Connection, Database, Tree

from .lab import ROUNDS, SETTINGS, progress

Judge = Callable[[str, str, bool], str]

TITLE = "Compact sketches"
HEADING = (
    "Values | Plain, bytes | Compact, bytes | Target | Cached: plain, ns | Compact, ns | Ratio, ≤ 2"
    " | Cold: plain, ns | Compact, ns | Ratio, ≤ 1 | Adding 100 values, ratio"
)
# The values in each sketch, the sketches in a table, and the most bytes that one may take.
SIZES = [
    (3, 1_000_000, 20),
    (100, 60_000, 300),
    (1280, 4000, 3100),
    (3000, 4000, 2600),
    (10_000, 3000, 5000),
    (20_000, 3000, 7200),
    (100_000, 3000, 7200),
]
# A larger sketch is a union of sketches of this many values, which is quicker to make.
PART = 10_000
FORMS = ["plain", "compact"]
UNITE = "SELECT hll_cardinality(hll_union_agg(h)) FROM {}"
ADD = """SELECT count(h || (SELECT hll_add_agg(-i) FROM generate_series(1, 100) i))
         FROM (SELECT h FROM {} LIMIT 2000) sketches"""


def rows(judge: Judge) -> Iterator[list[str]]:
    with Tree.ours().server(settings={**SETTINGS, "shared_buffers": "512MB"}) as server:
        database = server.create_database()
        for values, sketches, most in SIZES:
            name = f"compact sketches of {values:,} values"
            progress(f"measuring: {name}")
            tables = [f"{form}_{values}" for form in FORMS]
            with database.connect() as db:
                _create(db, values, sketches)
                plain, compact = (
                    _value(db, f"SELECT max(length(h::bytea)) FROM {table}") for table in tables
                )
                united = (f"(SELECT hll_compact(hll_union_agg(h)) FROM {t})" for t in tables)
                if not _value(db, f"SELECT {' = '.join(united)}"):
                    raise AssertionError(f"{name}: the two unions differ")
                turns = [[_time(db, table) for table in tables] for _ in range(2 * ROUNDS)]
                adding = [[_time(db, table, ADD) for table in tables] for _ in range(ROUNDS)]
            cached = [min(times) for times in zip(*turns, strict=True)]
            turns = [[_time_cold(database, table) for table in tables] for _ in range(ROUNDS)]
            cold = [min(times) for times in zip(*turns, strict=True)]

            row = [f"{values:,}", f"{plain:,}", judge(name, f"{compact:,}", compact <= most)]
            row.append(f"≤ {most:,}")
            for cache, times, limit in [("cached", cached, 2), ("cold", cold, 1)]:
                ratio = times[1] / times[0]
                row += [f"{1e9 * seconds / sketches:,.0f}" for seconds in times]
                row.append(judge(f"{name}, {cache}", f"{ratio:.2f}", ratio <= limit))
            to_plain, to_compact = (min(times) for times in zip(*adding, strict=True))
            yield [*row, f"{to_compact / to_plain:.2f}"]


def _value(db: Connection, query: str) -> Any:
    [(value,)] = db.execute(query).fetchall()
    return value


def _create(db: Connection, values: int, sketches: int) -> None:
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
    db.execute("CREATE EXTENSION IF NOT EXISTS pg_prewarm")
    db.execute(f"SELECT pg_prewarm('plain_{values}'), pg_prewarm('compact_{values}')")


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
