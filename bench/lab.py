"""Our server and postgresql-hll's, side by side, and the timing of queries on them."""

import os
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

from runner import Connection, Database, Server, Tree, scratch_directory

from . import data
from .workloads import Query

SETTINGS = {
    # All tables fit, so a row that is measured again finds its pages where they were.
    "shared_buffers": "4GB",
    "jit": "off",
    "max_parallel_workers_per_gather": "0",
    "autovacuum": "off",
    "statement_timeout": "5min",
    "max_wal_size": "8GB",
}
TABLES = {*data.QUERIES, *data.DENSE, *data.FORMATS, *data.NEEDS}
ROUNDS = 7
# Quick workloads get more rounds, until they have run for this long.
SECONDS = 3
# Slow ones average the noise out within a round. They get fewer, once they have run for this long.
SLOW_ROUNDS, SLOW_SECONDS = 4, 8


class Lab:
    """`share` is the part of each table's rows that a database holds."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self.servers = {
            False: stack.enter_context(
                Tree.ours().server(settings={**SETTINGS, "hll.fused_scan": "off"})
            ),
            True: stack.enter_context(Tree.peer().server(settings=SETTINGS)),
        }
        for server in self.servers.values():
            folder = scratch_directory("tablespace")
            server.database().psql(f"CREATE TABLESPACE {data.TABLESPACE} LOCATION '{folder}'")
        self.databases: dict[tuple[bool, float], tuple[Database, Connection]] = {}

    @cached_property
    def released(self) -> Server:
        """One that runs release 3.1.0."""
        tree = Tree()
        tree.install_release("3.1.0", optimized=True)
        return self.stack.enter_context(tree.server(settings=SETTINGS))

    def database(self, on_peer: bool = False, share: float = 1) -> tuple[Database, Connection]:
        if (on_peer, share) not in self.databases:
            database = self.servers[on_peer].create_database()
            db = self.stack.enter_context(database.connect())
            db.execute("CREATE EXTENSION pg_prewarm; SELECT hll_empty()")
            self.databases[on_peer, share] = database, db
        return self.databases[on_peer, share]

    @contextmanager
    def ready(self, query: Query, share: float = 1) -> Iterator[Connection]:
        """A connection that has the query's tables and settings."""
        _, db = self.database(query.on_peer, share)
        for table in TABLES.intersection(re.findall(r"(?:FROM|JOIN|,) (\w+)", query.sql)):
            data.create(db, table, share)
        for name, value in query.settings.items():
            db.execute(f"SET {name} = '{value}'")
        yield db
        db.execute("RESET ALL")

    def make_tables(self, runs: Sequence[tuple[Query, float]]) -> None:
        for query, share in runs:
            with self.ready(query, share):
                pass

    def flush(self) -> None:
        """Writes out now what would otherwise keep the disk busy later."""
        for server in self.servers.values():
            server.database().psql("CHECKPOINT")
        os.sync()

    def result(self, query: Query) -> list[Any]:
        with self.ready(query) as db:
            return db.execute(query.sql).fetchall()

    def times(self, runs: Sequence[tuple[Query, float]]) -> list[float]:
        """The best time of each query on its share of the rows, in seconds. They take turns."""
        best = [float("inf")] * len(runs)
        rounds, spent = 0, 0.0
        while not _is_enough(rounds, spent):
            rounds += 1
            for position, (query, share) in enumerate(runs):
                with self.ready(query, share) as db:
                    start = time.perf_counter()
                    for _ in range(query.repeat):
                        db.execute(query.sql)
                    seconds = time.perf_counter() - start
                best[position], spent = min(best[position], seconds), spent + seconds
        return best


def _is_enough(rounds: int, seconds: float) -> bool:
    if seconds >= SLOW_SECONDS:
        return rounds >= SLOW_ROUNDS
    return rounds >= (ROUNDS if seconds >= SECONDS else 10 * ROUNDS)


def number(db: Connection, query: str) -> float:
    [(only,)] = db.execute(query).fetchall()
    return float(only)


def wait_for_worker(db: Connection) -> None:
    """Until the rollups' worker has nothing left to merge, and ends."""
    while number(db, "SELECT count(*) FROM pg_stat_activity WHERE backend_type ~ 'rollup'"):
        time.sleep(0.05)
