"""A rollup that maintains itself, beside the bare table and a plain rollup table."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from runner import Connection, Database, scratch_directory

from . import data
from .lab import Lab, progress

QUERY = """SELECT at::date AS day, country, hll_add_agg(user_id) AS users, count(*) AS events,
    sum(revenue) AS revenue FROM {} GROUP BY 1, 2"""
MONTHLY = "SELECT date_trunc('month', day), hll_count(hll_union_agg(users)) FROM {} GROUP BY 1"
SINGLES = 1_000_000
ROUNDS = 5


@dataclass(frozen=True)
class Ratio:
    name: str
    ours: float
    baseline: float
    unit: str
    at_most: float | None


class Bench:
    """`bare` and `rolled` hold the event table's rows, and `incoming` those that come next."""

    def __init__(self, database: Database, db: Connection, share: float) -> None:
        self.database, self.db = database, db
        rows, query = data.QUERIES["visits"]
        self.rows = round(rows * share)
        self.last = {"bare": self.rows, "rolled": self.rows}
        db.execute("SET work_mem = '32MB'; SET hll.fused_scan = on")
        more = round(2.2 * SINGLES * share)
        db.execute(f"CREATE TABLE incoming AS {query.format(n=self.rows + more)}")
        for table in self.last:
            db.execute(f"CREATE TABLE {table} AS SELECT * FROM incoming WHERE id <= {self.rows}")
            db.execute(f"CREATE INDEX ON {table} (at)")
        db.execute(f"DELETE FROM incoming WHERE id <= {self.rows}; CREATE INDEX ON incoming (id)")
        db.execute("VACUUM (FREEZE, ANALYZE) bare, rolled, incoming")

    def number(self, query: str) -> float:
        [(only,)] = self.db.execute(query).fetchall()
        return float(only)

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
            wal, start = self.number(position), time.perf_counter()
            write(table)
            if table == "rolled":
                self.db.execute("SELECT hll_vacuum_rollup('daily')")
            seconds = time.perf_counter() - start
            self.settle()
            spent[table].append((1000 * seconds, (self.number(position) - wal) / 1e6))
        return [(min(runs)[0], sum(wal for _, wal in runs) / ROUNDS) for runs in spent.values()]

    def settle(self) -> None:
        self.db.execute("SELECT hll_vacuum_rollup('daily')")
        while self.number("SELECT count(*) FROM pg_stat_activity WHERE backend_type ~ 'rollup'"):
            time.sleep(0.05)

    def creation(self) -> Ratio:
        create = f"SELECT hll_create_rollup('daily', $${QUERY.format('rolled')}$$)"
        self.db.execute(create)
        ours = self.best(create, "SELECT hll_drop_rollup('daily')")
        plain = f"CREATE TABLE plain AS {QUERY.format('rolled')}"
        baseline = self.best(plain, "DROP TABLE IF EXISTS plain")
        return Ratio("Creating it / CREATE TABLE AS", ours, baseline, "ms", 1.3)

    def reads(self) -> Iterator[Ratio]:
        self.db.execute("VACUUM ANALYZE plain")
        ours, plain = (self.best(MONTHLY.format(table), rounds=30) for table in ("daily", "plain"))
        direct = (
            "SELECT date_trunc('month', at), approx_count_distinct(user_id) FROM bare GROUP BY 1"
        )
        ordinary = self.best(direct, "SET hll.fused_scan = off", ROUNDS)
        self.db.execute("SET hll.fused_scan = on")
        yield Ratio("Uniques by month / from a plain rollup table", ours, plain, "ms", 3)
        yield Ratio(
            "Uniques by month / the ordinary plan on the table", ours, ordinary, "ms", 1 / 20
        )

    def inserts(self) -> Iterator[Ratio]:
        file = scratch_directory() / "rows"
        self.db.execute(
            f"COPY (SELECT * FROM incoming WHERE id <= {self.rows + 200_000}) TO '{file}'"
        )

        def copy(table: str) -> None:
            self.db.execute(f"COPY {table} FROM '{file}'")

        writes: list[tuple[str, Callable[[str], None], float, float]] = [
            ("COPY of 200,000 rows", copy, 1.6, 1.5),
            ("Inserts of 100 rows", lambda table: self.insert(table, 100, 2000), 1.6, 1.5),
            ("Inserts of one row", lambda table: self.insert(table, 1, 30_000), 2, 2),
        ]
        for name, write, most_time, most_wal in writes:
            ours, bare = self.costs(write)
            yield Ratio(f"{name}, time", ours[0], bare[0], "ms", most_time)
            yield Ratio(f"{name}, WAL", ours[1], bare[1], "MB", most_wal)

    def changes(self) -> Iterator[Ratio]:
        self.db.execute("CREATE INDEX ON bare (id); CREATE INDEX ON rolled (id)")
        size = f"{self.number('SELECT count(*) FROM bare'):,.0f} rows"
        for name, change in [
            ("UPDATE", "UPDATE {} SET user_id = user_id + 1"),
            ("DELETE", "DELETE FROM {}"),
        ]:

            def write(table: str, change: str = change) -> None:
                script = f"\\set i random(1, {self.rows})\n{change.format(table)} WHERE id = :i"
                self.pgbench(script, 10_000)

            ours, bare = self.costs(write)
            yield Ratio(f"{name} of one row in {size}", ours[0], bare[0], "ms", 3)

    def unattended(self) -> Iterator[Ratio]:
        size, samples = "SELECT bytes / 1e6 FROM hll_rollups", []
        for _ in range(20):
            self.insert("rolled", 1, SINGLES // 20)
            samples.append((self.best(MONTHLY.format("daily"), rounds=3), self.number(size)))
        self.settle()
        merged = self.best(MONTHLY.format("daily"))
        self.db.execute("VACUUM FULL daily_hll_parts")
        slowest, largest = map(max, zip(*samples, strict=True))
        name = "During a million single inserts"
        yield Ratio(f"{name}, the slowest read / once merged", slowest, merged, "ms", 3)
        yield Ratio(
            f"{name}, the most storage / once rewritten", largest, self.number(size), "MB", None
        )


def measure(lab: Lab) -> Iterator[Ratio]:
    for share in (1, 0.1):
        progress("measuring: a rollup")
        database = lab.servers[False].create_database()
        database.psql(f"ALTER DATABASE {database.name} SET hll.fused_scan = on")
        with database.connect() as db:
            bench = Bench(database, db, share)
            creation = bench.creation()
            if share == 1:
                yield creation
                yield from bench.reads()
                yield from bench.inserts()
                yield from bench.unattended()
            yield from bench.changes()
        database.drop()
