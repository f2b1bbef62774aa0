"""Times generated statements with the node allowed and without, at the planner's usual costs.

    scripts/python -m tests.scan.generator --work --seed 3 --count 300

Equal answers say nothing of a plan that is far slower. Here a statement fails if it takes over
`MOST_RATIO` times the ordinary plan's time, unless by under `NEGLIGIBLE_SECONDS`. Its planning is
part of its time. The settings are PostgreSQL's own, but for `work_mem` and for having no workers.
`make bench` runs this, since a clock has no place in a test.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from random import Random

from runner import Database, Tree

from . import families, large_tables, plans
from .draft import Query
from .session import Outcome, Session
from .tables import Table

MOST_RATIO = 1.3
NEGLIGIBLE_SECONDS = 0.001
# A statement that looks slow is run again, so many times at most. Each side's best time counts.
ROUNDS = 8

# The families of the comparison of answers whose statements neither fail nor steer the planner.
_BORROWED = [
    *[families.columns, families.conditions, families.cases, families.ranges, families.sizes],
    *[families.companions, families.buckets, families.grouping_sets],
]
FAMILIES = [*plans.FAMILIES, *(family.__name__ for family in _BORROWED)]

_SERVER = {
    "autovacuum": False,
    "max_parallel_workers_per_gather": 0,
    "shared_buffers": "1GB",
    "maintenance_work_mem": "256MB",
}
_KEPT_SETTINGS = ("timezone", "plan_cache_mode")


@dataclass(frozen=True)
class Timing:
    query: Query
    has_node: bool
    fused_seconds: float
    ordinary_seconds: float

    @property
    def ratio(self) -> float:
        """How many times the ordinary plan's time it took. A negligible excess counts as none."""
        if 0 < self.fused_seconds - self.ordinary_seconds < NEGLIGIBLE_SECONDS:
            return 1
        return self.fused_seconds / self.ordinary_seconds

    def __str__(self) -> str:
        query = self.query
        return (
            f"query {query.number} ({query.family}): {1000 * self.fused_seconds:.1f} ms against"
            f" {1000 * self.ordinary_seconds:.1f}, {self.ratio:.2f}x"
            + " with no node"
            * (not self.has_node)
        )


class DifferentAnswersError(Exception):
    """The two plans of a statement gave different rows or different errors."""


@dataclass(frozen=True)
class Workshop:
    seed: int
    database: Database
    tables: dict[str, Table]

    def query(self, number: int) -> Query:
        turn, place = divmod(number, len(FAMILIES))
        name, dice = FAMILIES[place], Random(f"work {self.seed} {number}")
        if name in plans.FAMILIES:
            query = Query.plain(number, name, plans.FAMILIES[name](dice))
        else:
            version = self.database.server.tree.postgres.major
            family = _BORROWED[place - len(plans.FAMILIES)]
            query = families.write(family, dice, number, turn, version, self.tables)
        settings = {key: value for key, value in query.settings.items() if key in _KEPT_SETTINGS}
        settings["work_mem"] = dice.choice(["4MB", "4MB", "4MB", "32MB", "256kB"])
        return replace(query, settings=settings, before=[])

    def timings(self, numbers: Iterable[int]) -> Iterator[Timing]:
        """Of those of these queries that do not fail."""
        return filter(None, (self.time(self.query(number)) for number in numbers))

    def time(self, query: Query) -> Timing | None:
        """Also checks the answers. Every column is computed, and no row is sent to the client."""
        digest = replace(query, sql=f"SELECT sum(hashtext(r::text)) FROM ({query.sql}) r")
        timed = replace(query, sql=f"SELECT count(r) FROM ({query.sql}) r")
        with closing(Session(self.database, patience=120)) as session, session.transaction(query):
            expected, found = (session.run(digest, fused) for fused in (False, True))
            if expected != found:
                raise DifferentAnswersError(_difference(query, expected, found))
            if any(outcome.sqlstate for outcome in expected):
                return None
            has_node = "SketchScan" in session.explain(timed, fused=True)
            best = {True: float("inf"), False: float("inf")}
            for _ in range(ROUNDS):
                for fused in best:
                    start = time.perf_counter()
                    session.run(timed, fused)
                    best[fused] = min(best[fused], time.perf_counter() - start)
                timing = Timing(query, has_node, best[True], best[False])
                # One round is enough where noise could not hide a miss.
                if timing.ratio <= 1 or (not has_node and timing.ratio <= 1.1):
                    break
        return timing


def _difference(query: Query, expected: list[Outcome], found: list[Outcome]) -> str:
    return f"query {query.number} ({query.family})\noff: {expected}\non:  {found}"


@contextmanager
def workshop(tree: Tree, seed: int) -> Iterator[Workshop]:
    with tree.server(settings=_SERVER) as server:
        generated = large_tables.generate(seed)
        database = server.create_database()
        database.psql(large_tables.script(generated))
        yield Workshop(seed, database, generated)
