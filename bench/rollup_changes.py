"""What a change under a rollup costs afterwards. That should follow the change, not the size."""

import os
import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path

from runner import Connection, Database, Tree

from . import data
from .floors import COST, Line
from .lab import SETTINGS, Lab, number, wait_for_worker
from .run import Cells, Measure, Section, Wanted

HEADING = "Measure | Ours | Baseline | Ratio | Floor | Target"
HOURLY = """SELECT date_trunc('hour', at) AS hour, country, hll_add_agg(user_id) AS users,
    count(*) AS events FROM events GROUP BY 1, 2"""
BY_SITE = """SELECT at::date AS day, site, hll_add_agg(user_id) AS users, count(*) AS events
    FROM events GROUP BY 1, 2"""
SITES = 100
TRICKLE_SECONDS = 12


def milliseconds(db: Connection, sql: str) -> float:
    start = time.perf_counter()
    db.execute(sql, prepare=False)
    return 1000 * (time.perf_counter() - start)


def roll_up(db: Connection, query: str) -> None:
    db.execute("CREATE INDEX ON events (at); CREATE INDEX ON events (id)")
    db.execute("VACUUM (FREEZE, ANALYZE) events")
    db.execute("SELECT hll_create_rollup('rollup', %s)", (query,))


def by_site(days: int, rows_each: int) -> str:
    """So many rows for each day and site, in the order of their time."""
    per_day = SITES * rows_each
    return f"""SELECT i AS id, timestamptz '2000-01-01' + i * interval '86400 s' / {per_day} AS at,
        i % {SITES} AS site, i % {per_day} AS user_id
        FROM generate_series(0, {days * per_day - 1}) AS i"""


@contextmanager
def connected(new_database: Callable[[], Database]) -> Iterator[Connection]:
    database = new_database()
    with database.connect() as db:
        db.execute("SET timezone = 'UTC'")
        yield db
    database.drop()


def one_group(new_database: Callable[[], Database], groups: int) -> float:
    with connected(new_database) as db:
        db.execute(f"CREATE TABLE events AS {by_site(groups // SITES, 2)}")
        roll_up(db, BY_SITE)
        # No merge can take the mark before it is committed.
        with db.transaction(force_rollback=True):
            db.execute("UPDATE events SET user_id = -1 WHERE id = 7")
            read = "SELECT * FROM rollup WHERE day = '2000-01-01' AND site = 7"
            return min(milliseconds(db, read) for _ in range(200))


def partitioned_by_day(db: Connection, partitions: int) -> None:
    db.execute(
        """CREATE TABLE events (id int, at timestamptz, site int, user_id int)
           PARTITION BY RANGE (at)"""
    )
    days = f"SELECT (date '2000-01-01' + i)::text FROM generate_series(0, {partitions}) AS i"
    starts = [day for (day,) in db.execute(days).fetchall()]
    for position, (start, end) in enumerate(pairwise(starts)):
        bounds = f"FOR VALUES FROM ('{start}') TO ('{end}')"
        db.execute(f"CREATE TABLE events_{position} PARTITION OF events {bounds}")
    db.execute(f"INSERT INTO events {by_site(partitions, 10)}")
    roll_up(db, BY_SITE)


def erasure(new_database: Callable[[], Database], partitions: int) -> float:
    with connected(new_database) as db:
        partitioned_by_day(db, partitions)
        times = []
        for user in range(5):
            with db.transaction():
                db.execute(f"DELETE FROM events WHERE user_id = {user}")
                times.append(milliseconds(db, "SELECT hll_vacuum_rollup('rollup')"))
            wait_for_worker(db)
        return min(times)


def at_two_sizes(
    new_database: Callable[[], Database],
    name: str,
    measure: Callable[[Callable[[], Database], int], float],
    size: int,
    target: float,
) -> Cells:
    large, small = (measure(new_database, each) for each in (size, size // 10))
    return [name, f"{large:,.1f} ms", f"{small:,.1f} ms", Line(name, large / small, COST, target)]


def visits(db: Connection) -> int:
    rows, query = data.QUERIES["visits"]
    db.execute(f"CREATE TABLE events AS {query.format(n=rows)}")
    roll_up(db, HOURLY)
    return rows


def rows_read(new_database: Callable[[], Database], name: str) -> Cells:
    """An index on the time finds no less than the hours of the marked groups."""
    counter = """SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables
        WHERE relname = 'events'"""
    with connected(new_database) as db:
        ids = random.Random(1).sample(range(1, visits(db)), 300)
        with db.transaction(force_rollback=True):
            db.execute("UPDATE events SET user_id = -1 WHERE id = ANY (%s)", (ids,))
            before = number(db, counter)
            db.execute("SELECT sum(events) FROM rollup")
            read = number(db, counter) - before
            marked = number(
                db,
                """SELECT count(*) FROM events WHERE date_trunc('hour', at) IN
                   (SELECT date_trunc('hour', at) FROM events WHERE user_id = -1)""",
            )
    line = Line(name, read / marked, COST, 1.01, timed=False, is_promised=True)
    return [name, f"{read:,.0f} rows", f"{marked:,.0f} rows", line]


def seconds_of_ended_children(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def workers_time(new_database: Callable[[], Database], name: str) -> Cells:
    """Ten updates come before each read. Workers are the only processes that end meanwhile."""
    with connected(new_database) as db:
        rows, dice = visits(db), random.Random(1)
        postmaster = int(number(db, "SELECT split_part(pg_read_file('postmaster.pid'), E'\\n', 1)"))
        wait_for_worker(db)
        before, start = seconds_of_ended_children(postmaster), time.monotonic()
        while time.monotonic() - start < TRICKLE_SECONDS:
            for _ in range(10):
                db.execute("UPDATE events SET user_id = -id WHERE id = %s", (dice.randrange(rows),))
                time.sleep(0.005)
            db.execute("SELECT sum(events) FROM rollup")
        wait_for_worker(db)
        elapsed = time.monotonic() - start
        # The last one leaves `pg_stat_activity` before the postmaster has its time.
        time.sleep(0.5)
        busy = seconds_of_ended_children(postmaster) - before
    if busy == 0:
        raise RuntimeError("no worker ran")
    line = Line(name, busy / elapsed, COST, 0.1, is_promised=True)
    return [name, f"{busy:.2f} s", f"{elapsed:.1f} s", line]


STEPS: dict[str, Callable[[Callable[[], Database], str], Cells]] = {
    "One group after an UPDATE, among 1,000,000 groups / 100,000": partial(
        at_two_sizes, measure=one_group, size=1_000_000, target=2
    ),
    "A vacuum after an erasure, at 1,000 partitions / 100": partial(
        at_two_sizes, measure=erasure, size=1000, target=12
    ),
    "Rows that a read takes after 300 updates / the rows of those hours": rows_read,
    "The worker's time under a trickle of updates / all the time": workers_time,
}


def sections(lab: Lab) -> list[Section]:
    def rows(wanted: Wanted) -> Iterator[Measure]:
        chosen = [name for name in STEPS if wanted(name)]
        if chosen:
            settings = {**SETTINGS, "max_locks_per_transaction": "256"}
            server = lab.stack.enter_context(Tree.ours().server(settings=settings))
            yield from (partial(STEPS[name], server.create_database, name) for name in chosen)

    return [Section("Changes under a rollup", HEADING, rows)]
