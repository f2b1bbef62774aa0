"""Reading a rollup, against reading a plain, indexed copy of its rows."""

import time
from collections.abc import Callable, Iterator
from functools import partial

from runner import Connection, Database, Tree

from .floors import COST, Line
from .lab import SETTINGS, Lab, number
from .rollup_changes import BY_SITE, HEADING, SITES, by_site, connected, partitioned_by_day
from .run import Cells, Measure, Section, Wanted

ROWS = 3_000_000
ALLOWANCE_MS = 0.3
# A read, and how many times the copy's time it may take. Only the quick ones get the allowance.
READS = {
    "one group": ("SELECT * FROM {} WHERE day = '2000-03-01' AND site = 7", 3),
    "sum of a count": ("SELECT sum(events) FROM {}", 3),
    "max(day)": ("SELECT max(day) FROM {}", 3),
    "the last ten": ("SELECT * FROM {} ORDER BY day DESC LIMIT 10", 3),
    "a join to one row": ("SELECT events FROM days JOIN {} USING (day) WHERE name = '60'", 3),
    "sketches by month": (
        "SELECT date_trunc('month', day), #hll_union_agg(users) FROM {} GROUP BY 1 ORDER BY 1",
        1.2,
    ),
}
ONE_TENANT = "SELECT day, events FROM rollup"
OWN = "site = current_setting('app.site')::int"


def best_of_turns(*sides: Callable[[], object]) -> list[float]:
    """In milliseconds. They take at least five turns, and go on for a second."""
    best, turns, end = [float("inf")] * len(sides), 0, time.monotonic() + 1
    while turns < 5 or time.monotonic() < end:
        turns += 1
        for position, side in enumerate(sides):
            start = time.perf_counter()
            side()
            best[position] = min(best[position], 1000 * (time.perf_counter() - start))
    return best


def reading(db: Connection, sql: str) -> Callable[[], object]:
    """The client leaves the rows as they come."""
    return partial(db.pgconn.exec_, sql.encode())


def compare(name: str, ours: float, baseline: float, target: float, spare: float = 0) -> Cells:
    ratio = ours / (baseline + spare / target)
    return [name, f"{ours:,.3f} ms", f"{baseline:,.3f} ms", Line(name, ratio, COST, target)]


def prepare(db: Connection, groups: int, has_backlog: bool) -> None:
    """A backlog is a fresh part for one group in fifteen."""
    days = groups // SITES
    each = ROWS // groups
    db.execute(f"CREATE TABLE events AS {by_site(days, each)}; CREATE INDEX ON events (at)")
    db.execute("SELECT hll_create_rollup('rollup', %s)", (BY_SITE,))
    db.execute("VACUUM ANALYZE")
    if has_backlog:
        # At this level, a writer leaves the merge to a worker, and the server has none.
        db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
        first_rows = f"id % {SITES * each} < {SITES} AND (id / {SITES * each} + site) % 15 = 0"
        db.execute(f"INSERT INTO events SELECT id, at, site, -id FROM events WHERE {first_rows}")
        db.execute("COMMIT")
    if (number(db, "SELECT pending FROM hll_rollups") > 0) != has_backlog:
        raise RuntimeError("the backlog is not as wanted")
    db.execute(
        """CREATE TABLE copy AS TABLE rollup; CREATE INDEX ON copy (day, site);
           CREATE TABLE days AS SELECT date '2000-01-01' + i AS day, i::text AS name
           FROM generate_series(0, 99) AS i"""
    )
    db.execute("VACUUM ANALYZE copy, days")


def read(db: Connection, name: str, sql: str, target: float) -> Cells:
    of_rollup, of_copy = sql.format("rollup"), sql.format("copy")
    if db.execute(of_rollup).fetchall() != db.execute(of_copy).fetchall():
        raise RuntimeError(f"the two differ for {name}")
    ours, plain = best_of_turns(reading(db, of_rollup), reading(db, of_copy))
    return compare(name, ours, plain, target, ALLOWANCE_MS if target == 3 else 0)


def estimate(db: Connection, name: str) -> Cells:
    [([plan],)] = db.execute("EXPLAIN (FORMAT JSON) TABLE rollup").fetchall()
    expected, actual = plan["Plan"]["Plan Rows"], number(db, "SELECT count(*) FROM rollup")
    line = Line(name, max(expected / actual, actual / expected), COST, 2, timed=False)
    return [name, f"{expected:,.0f} rows", f"{actual:,.0f} rows", line]


def tenant(database: Database, db: Connection, name: str) -> Cells:
    db.execute(
        f"""ALTER TABLE events ENABLE ROW LEVEL SECURITY; DROP POLICY IF EXISTS own ON events;
            CREATE POLICY own ON events USING ({OWN}); GRANT SELECT ON rollup TO PUBLIC;
            SET app.site = 7"""
    )
    with database.connect() as app:
        app.execute("SET ROLE pg_monitor; SET app.site = 7")
        written_out = f"{ONE_TENANT} WHERE {OWN}"
        if app.execute(ONE_TENANT).fetchall() != db.execute(written_out).fetchall():
            raise RuntimeError("the policy gives other groups")
        ours, plain = best_of_turns(reading(app, ONE_TENANT), reading(db, written_out))
    db.execute("ALTER TABLE events DISABLE ROW LEVEL SECURITY")
    return compare(name, ours, plain, 1.3)


def partitions(new_database: Callable[[], Database], name: str) -> Cells:
    one_day = "SELECT * FROM rollup WHERE day = '2000-01-05'"
    with connected(new_database) as many, connected(new_database) as few:
        for db, count in ((many, 1000), (few, 10)):
            partitioned_by_day(db, count)
            db.execute("SELECT hll_vacuum_rollup('rollup')")
        large, small = best_of_turns(reading(many, one_day), reading(few, one_day))
    return compare(name, large, small, 2)


def sections(lab: Lab) -> list[Section]:
    def rows(wanted: Wanted) -> Iterator[Measure]:
        cases = [(groups, has) for groups in (15_000, 1_000_000) for has in (False, True)]
        labels = {case: f"{case[0]:,} groups{', with a backlog' * case[1]}" for case in cases}
        kinds = [*READS, "one tenant under a policy", "estimated rows"]
        chosen = {case: [k for k in kinds if wanted(f"{labels[case]}: {k}")] for case in cases}
        by_partitions = "One day, at 1,000 partitions / 10"
        has_partitions = wanted(by_partitions)
        if not has_partitions and not any(chosen.values()):
            return
        settings = {**SETTINGS, "max_locks_per_transaction": "256", "max_worker_processes": "0"}
        server = lab.stack.enter_context(Tree.ours().server(settings=settings))
        for case in filter(chosen.get, cases):
            database = server.create_database()
            db = lab.stack.enter_context(database.connect())
            prepare(db, *case)
            for kind in chosen[case]:
                name = f"{labels[case]}: {kind}"
                if kind in READS:
                    yield partial(read, db, name, *READS[kind])
                elif kind == "estimated rows":
                    yield partial(estimate, db, name)
                else:
                    yield partial(tenant, database, db, name)
        if has_partitions:
            yield partial(partitions, server.create_database, by_partitions)

    return [Section("Reading a rollup", HEADING, rows)]
