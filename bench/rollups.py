"""A rollup that maintains itself, beside the bare table and a plain rollup table."""

import re
import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from runner import Server, Tree, scratch_directory

from . import data
from .floors import COST, Line
from .lab import SETTINGS, Lab, number, wait_for_worker
from .run import Cells, Measure, Section, Wanted

HEADING = (
    "Measure | Ours | Baseline | Ratio | Floor | Target"
    " | WAL or storage | Baseline | Ratio | Floor | Target"
)
QUERY = """SELECT at::date AS day, country, hll_add_agg(user_id) AS users, count(*) AS events,
    sum(revenue) AS revenue FROM {} GROUP BY 1, 2"""
CREATE = f"SELECT hll_create_rollup('daily', $${QUERY.format('rolled')}$$)"
CREATE_PLAIN = f"CREATE TABLE plain AS {QUERY.format('rolled')}"
MONTHLY = "SELECT date_trunc('month', day), hll_count(hll_union_agg(users)) FROM {} GROUP BY 1"
SINGLES = 1_000_000
COPIED = 200_000
# The rows of `rolled` after all inserts. `bare` does not get the million single ones.
GROWN = 6_150_000
ROUNDS = 5
SAVEPOINTS = 100_000


def _amounts(ours: float, baseline: float, unit: str) -> list[str]:
    return [f"{amount:,.1f} {unit}" for amount in (ours, baseline)]


def _times(name: str, ours: float, baseline: float, target: float) -> Cells:
    return [*_amounts(ours, baseline, "ms"), Line(name, ours / baseline, COST, target)]


def _without_wal(name: str, ours: float, baseline: float, target: float) -> Cells:
    return [name, *_times(name, ours, baseline, target), *[""] * 5]


class Bench:
    """`bare` and `rolled` hold the event table's rows, and `incoming` those that come next."""

    def __init__(self, server: Server, share: float) -> None:
        self.share = share
        self.database = server.create_database()
        self.db = db = self.database.connect()
        rows, query = data.QUERIES["visits"]
        self.rows = round(rows * share)
        self.last = {"bare": self.rows, "rolled": self.rows}
        db.execute("SET work_mem = '32MB'")
        more = round(2.2 * SINGLES * share)
        db.execute(f"CREATE TABLE incoming AS {query.format(n=self.rows + more)}")
        for table in self.last:
            db.execute(f"CREATE TABLE {table} AS SELECT * FROM incoming WHERE id <= {self.rows}")
            db.execute(f"CREATE INDEX ON {table} (at)")
        db.execute(f"DELETE FROM incoming WHERE id <= {self.rows}; CREATE INDEX ON incoming (id)")
        db.execute("VACUUM (FREEZE, ANALYZE) bare, rolled, incoming")
        db.execute(CREATE)

    def close(self) -> None:
        self.db.close()
        self.database.drop()

    def best(self, sql: str, before: str = "", rounds: int = 7) -> float:
        """In milliseconds."""
        times = []
        for _ in range(rounds):
            self.db.execute(before)
            start = time.perf_counter()
            self.db.execute(sql)
            times.append(time.perf_counter() - start)
        return 1000 * min(times)

    def pgbench(self, script: str, times: int, start: int = 0) -> None:
        file = scratch_directory() / "script.sql"
        file.write_text(f"{script};\n")
        options = ("--no-vacuum", "--protocol=prepared", f"--transactions={times}")
        self.database.run("pgbench", *options, f"--define=i={start}", f"--file={file}")

    def insert(self, table: str, rows: int, statements: int) -> None:
        chosen = "id = :i" if rows == 1 else f"id BETWEEN :i::int8 - {rows - 1} AND :i"
        script = f"\\set i :i + {rows}\nINSERT INTO {table} SELECT * FROM incoming WHERE {chosen}"
        self.pgbench(script, statements, self.last[table])
        self.last[table] += rows * statements

    def costs(self, write: Callable[[str], None]) -> list[tuple[float, float]]:
        """The best milliseconds and the mean megabytes of WAL, with the rollup and without."""
        position = "SELECT pg_current_wal_insert_lsn() - '0/0'"
        spent: dict[str, list[tuple[float, float]]] = {"rolled": [], "bare": []}
        for table in [*spent] * ROUNDS:
            wal, start = number(self.db, position), time.perf_counter()
            write(table)
            if table == "rolled":
                self.db.execute("SELECT hll_vacuum_rollup('daily')")
            seconds = time.perf_counter() - start
            self.settle()
            spent[table].append((1000 * seconds, (number(self.db, position) - wal) / 1e6))
        return [(min(runs)[0], sum(wal for _, wal in runs) / ROUNDS) for runs in spent.values()]

    def settle(self) -> None:
        self.db.execute("SELECT hll_vacuum_rollup('daily')")
        wait_for_worker(self.db)

    def creation(self, name: str) -> Cells:
        ours = self.best(CREATE, "SELECT hll_drop_rollup('daily')")
        baseline = self.best(CREATE_PLAIN, "DROP TABLE IF EXISTS plain")
        return _without_wal(name, ours, baseline, 1.3)

    def read_beside_table(self, name: str) -> Cells:
        self.db.execute(f"DROP TABLE IF EXISTS plain; {CREATE_PLAIN}")
        self.db.execute("VACUUM ANALYZE plain")
        ours, plain = (self.best(MONTHLY.format(table), rounds=30) for table in ("daily", "plain"))
        return _without_wal(name, ours, plain, 3)

    def read_beside_query(self, name: str) -> Cells:
        ours = self.best(MONTHLY.format("daily"), rounds=30)
        direct = (
            "SELECT date_trunc('month', at), approx_count_distinct(user_id) FROM bare GROUP BY 1"
        )
        ordinary = self.best(direct, "SET hll.fused_scan = off", ROUNDS)
        self.db.execute("SET hll.fused_scan = on")
        return _without_wal(name, ours, ordinary, 1 / 20)

    def writes(
        self, name: str, write: Callable[[str], None], most_time: float, most_wal: float
    ) -> Cells:
        (ours, our_wal), (bare, bare_wal) = self.costs(write)
        # The WAL is timed too: it depends on when the worker merges, and on checkpoints.
        wal = Line(f"{name}, WAL", our_wal / bare_wal, COST, most_wal)
        return [name, *_times(name, ours, bare, most_time), *_amounts(our_wal, bare_wal, "MB"), wal]

    def copies(self, name: str) -> Cells:
        file = scratch_directory() / "rows"
        self.db.execute(
            f"COPY (SELECT * FROM incoming WHERE id <= {self.rows + COPIED}) TO '{file}'"
        )

        def copy(table: str) -> None:
            self.db.execute(f"COPY {table} FROM '{file}'")

        return self.writes(name, copy, 1.6, 1.5)

    def batches(self, name: str) -> Cells:
        return self.writes(name, lambda table: self.insert(table, 100, 2000), 1.6, 1.5)

    def singles(self, name: str) -> Cells:
        return self.writes(name, lambda table: self.insert(table, 1, 30_000), 2, 2)

    def unattended(self, name: str) -> Cells:
        size, samples = "SELECT bytes / 1e6 FROM hll_rollups", []
        for _ in range(20):
            self.insert("rolled", 1, SINGLES // 20)
            samples.append((self.best(MONTHLY.format("daily"), rounds=3), number(self.db, size)))
        self.settle()
        merged = self.best(MONTHLY.format("daily"))
        self.db.execute("VACUUM FULL daily_hll_parts")
        slowest, largest = map(max, zip(*samples, strict=True))
        rewritten = number(self.db, size)
        storage = [*_amounts(largest, rewritten, "MB"), f"{largest / rewritten:.2f}x", "", ""]
        return [name, *_times(name, slowest, merged, 3), *storage]

    def changes(self, name: str, change: str) -> Cells:
        if self.share == 1:
            self.fill()
        for table in self.last:
            self.db.execute(f"CREATE INDEX IF NOT EXISTS {table}_by_id ON {table} (id)")

        def write(table: str) -> None:
            script = f"\\set i random(1, {self.rows})\n{change.format(table)} WHERE id = :i"
            self.pgbench(script, 10_000)

        (ours, _), (bare, _) = self.costs(write)
        return _without_wal(name, ours, bare, 3)

    def savepoints(self, name: str) -> Cells:
        ours, bare = (self.memory_after_savepoints(table) for table in ("rolled", "bare"))
        line = Line(name, ours - bare, COST, 32, unit=" MB", timed=False, is_promised=True)
        return [name, *_amounts(ours, bare, "MB"), line, *[""] * 5]

    def memory_after_savepoints(self, table: str) -> float:
        """The megabytes that a new backend has of its own, before it rolls them back."""
        with self.database.connect() as db, db.transaction(force_rollback=True):
            db.execute(
                f"""DO $$ BEGIN FOR i IN 1..{SAVEPOINTS} LOOP
                        BEGIN INSERT INTO {table} (id, at, user_id) VALUES (-i, now(), i);
                        EXCEPTION WHEN unique_violation THEN END;
                    END LOOP; END $$"""
            )
            status = Path(f"/proc/{db.info.backend_pid}/status").read_text()
        return int(re.findall(r"RssAnon:\s*(\d+)", status)[0]) / 1000

    def fill(self) -> None:
        """Makes the tables as large as the other steps leave them, whichever of those have run."""
        for table, size in {"bare": GROWN - SINGLES, "rolled": GROWN}.items():
            while (missing := size - number(self.db, f"SELECT count(*) FROM {table}")) > 0:
                self.db.execute(f"INSERT INTO {table} SELECT * FROM incoming LIMIT {missing:.0f}")
        self.settle()


class Step(NamedTuple):
    name: str
    measure: Callable[[Bench, str], Cells]
    share: float = 1
    """Of the event table's rows."""


UPDATES = partial(Bench.changes, change="UPDATE {} SET user_id = user_id + 1")
DELETES = partial(Bench.changes, change="DELETE FROM {}")
STEPS = [
    Step("Creating it / CREATE TABLE AS", Bench.creation),
    Step("Uniques by month / from a plain rollup table", Bench.read_beside_table),
    Step("Uniques by month / the ordinary plan on the table", Bench.read_beside_query),
    Step("COPY of 200,000 rows", Bench.copies),
    Step("Inserts of 100 rows", Bench.batches),
    Step("Inserts of one row", Bench.singles),
    Step("During a million single inserts, the worst / once merged", Bench.unattended),
    Step(f"UPDATE of one row in {GROWN:,} rows", UPDATES),
    Step(f"DELETE of one row in {GROWN:,} rows", DELETES),
    Step("UPDATE of one row in 300,000 rows", UPDATES, share=0.1),
    Step("DELETE of one row in 300,000 rows", DELETES, share=0.1),
    Step(f"Memory of {SAVEPOINTS:,} savepoints, above the table's", Bench.savepoints, share=0.1),
]


class Benches:
    """A step changes its tables. So one bench serves each step once, and only in their order."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.bench: Bench | None = None
        self.steps_left: list[Step] = []

    @cached_property
    def server(self) -> Server:
        """Their own, so that the other sections' tables stay cached as they are."""
        # A baseline that queries the table must not be answered from the rollup.
        settings = {**SETTINGS, "hll.use_rollups": "off"}
        return self.lab.stack.enter_context(Tree.ours().server(settings=settings))

    def ready_for(self, step: Step) -> Bench:
        if self.bench is None or step not in self.steps_left:
            if self.bench:
                self.bench.close()
            self.bench = Bench(self.server, step.share)
            self.steps_left = [each for each in STEPS if each.share == step.share]
        return self.bench

    def measure(self, step: Step) -> Cells:
        bench = self.ready_for(step)
        del self.steps_left[: self.steps_left.index(step) + 1]
        return step.measure(bench, step.name)


def sections(lab: Lab) -> list[Section]:
    benches = Benches(lab)

    def rows(wanted: Wanted) -> Iterator[Measure]:
        for step in STEPS:
            if wanted(step.name):
                benches.ready_for(step)
                yield partial(benches.measure, step)

    return [Section("Maintained rollups", HEADING, rows)]
