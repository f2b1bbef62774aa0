"""A dashboard's statements on a table, answered from its rollups."""

import re
import statistics
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

from runner import Connection, Tree

from .clickhouse import ClickHouse
from .floors import COST, GAIN, Line
from .lab import SETTINGS, Lab, number
from .rollup_changes import HEADING
from .rollup_reads import best_of_turns, compare, reading
from .run import Cells, Measure, Section, Wanted

SETUP, _, _REST = Path(__file__).with_suffix(".sql").read_text().partition("\n-- total")
STATEMENTS = dict(re.findall(r"(?m)^-- (.*)\n(SELECT .*);$", "-- total" + _REST))
USERS = "hll_count(hll_union_agg(users))"
FROM, TO = "'2026-09-30 14:23:07'", "'2026-12-29 14:23:07'"
FIRST, LAST = "'2026-09-30 15:00'", "'2026-12-29 14:00'"
# Each as one would write it for a plain, indexed copy of a rollup. The quickest of several counts.
BY_HAND = {
    "total": [f"SELECT {USERS} FROM by_site_copy"],
    "daily users": [
        f"SELECT day, {USERS} FROM daily_copy GROUP BY 1",
        f"SELECT hour::date, {USERS} FROM hourly_copy GROUP BY 1",
    ],
    "monthly by country": [
        f"""SELECT date_trunc('month', day::timestamptz), country, {USERS}, sum(cents)
            FROM daily_copy GROUP BY 1, 2"""
    ],
    "one quarter": [
        f"""SELECT country, {USERS} FROM daily_copy
            WHERE day >= '2026-04-01' AND day < '2026-07-01' GROUP BY 1"""
    ],
    "ragged 90 days": [
        f"""SELECT {USERS} FROM (
                SELECT users FROM hourly_copy WHERE hour >= {FIRST} AND hour < {LAST}
                UNION ALL SELECT hll_add_agg(user_id) FROM hits
                WHERE at >= {FROM} AND at < {FIRST} OR at >= {LAST} AND at < {TO}) AS all_users"""
    ],
    "another zone": [
        f"SELECT (hour AT TIME ZONE 'America/New_York')::date, {USERS} FROM hourly_copy GROUP BY 1"
    ],
    "epoch buckets": [
        f"""SELECT floor(extract(epoch FROM hour) / 21600) * 21600, {USERS} FROM hourly_copy
            WHERE hour >= '2026-11-01' AND hour < '2026-12-01' GROUP BY 1"""
    ],
    "funnel": [
        """SELECT hll_count(hll_union_agg(users) FILTER (WHERE action = 'view')),
                  hll_count(hll_union_agg(users) FILTER (WHERE action = 'buy'))
           FROM daily_copy WHERE country = 'DE'"""
    ],
    "join": [f"SELECT plan, {USERS} FROM by_site_copy JOIN sites USING (site_id) GROUP BY 1"],
    "counts only": ["SELECT country, sum(hits), sum(cents) FROM daily_copy GROUP BY 1"],
}
COPIES = {"daily": "day, country, action", "hourly": "hour", "by_site": "site_id, month"}
# What was changed just before, and a statement that must then be no slower for the rollups.
NO_SLOWER = {
    "ten minutes, by the index": (
        "SELECT",
        """SELECT country, approx_count_distinct(user_id) FROM hits
           WHERE at >= '2026-05-05 10:02' AND at < '2026-05-05 10:12' GROUP BY 1""",
    ),
    "no rollup fits": (
        "SELECT",
        "SELECT site_id, count(*) FROM hits WHERE at < '2026-01-02' AND cents > 9 GROUP BY 1",
    ),
    "after an UPDATE of all that it reads": (
        "UPDATE hits SET user_id = user_id + 1 WHERE at < '2026-02-01'",
        """SELECT at::date, approx_count_distinct(user_id) FROM hits
           WHERE at < '2026-02-01' GROUP BY 1""",
    ),
    "after a rewrite of the table": (
        "CLUSTER hits USING hits_at_idx",
        STATEMENTS["monthly by country"],
    ),
}
PAGES = """SELECT pg_stat_get_xact_blocks_fetched('hits'::regclass)"""


def switched(db: Connection, setting: str, sql: str) -> Callable[[], object]:
    return reading(db, f"SET hll.use_rollups = {setting}; {sql}")


def load(db: Connection) -> None:
    for command in re.sub("--.*", "", SETUP).split(";"):
        db.execute(command)
    for rollup, keys in COPIES.items():
        db.execute(f"CREATE TABLE {rollup}_copy AS TABLE {rollup}")
        db.execute(f"CREATE INDEX ON {rollup}_copy ({keys})")
    db.execute("VACUUM ANALYZE")
    db.execute("SET work_mem = '32MB'")


def statement(db: Connection, name: str, times: dict[str, tuple[float, float]]) -> Cells:
    sql = STATEMENTS[name]
    db.execute("SET hll.use_rollups = off")
    expected = sorted(db.execute(sql).fetchall())
    [off] = best_of_turns(reading(db, sql))
    db.execute("SET hll.use_rollups = on")
    used = db.execute("SELECT rollup FROM hll_explain_rollups(%s) WHERE used", (sql,)).fetchall()
    if sorted(db.execute(sql).fetchall()) != expected or not used:
        raise RuntimeError(f"{name} has another answer, or uses no rollup")
    ours, *by_hand = best_of_turns(*(reading(db, each) for each in [sql, *BY_HAND[name]]))
    times[name] = ours, off
    line = Line(name, ours / (min(by_hand) + 2 / 1.5), COST, 1.5)
    return [name, used[0][0], f"{off:,.0f}", f"{ours:,.1f}", f"{min(by_hand):,.1f}", line]


def mean(name: str, ours: list[float], others: list[float], target: float) -> Cells:
    ours_mean, others_mean = statistics.geometric_mean(ours), statistics.geometric_mean(others)
    line = Line(name, others_mean / ours_mean, GAIN, target)
    return [name, "", f"{others_mean:,.0f}", f"{ours_mean:,.1f}", "", line]


def pages(db: Connection, name: str) -> Cells:
    """Those that all ten statements fetch, beside those of the two hours that one of them cuts."""
    ends = f"at >= {FROM} AND at < {FIRST} OR at >= {LAST} AND at < {TO}"
    needed = number(db, f"SELECT count(DISTINCT (ctid::text::point)[0]) FROM hits WHERE {ends}")
    with db.transaction():
        before = number(db, PAGES)
        for sql in STATEMENTS.values():
            db.execute(sql)
        fetched = number(db, PAGES) - before
    line = Line(name, fetched / needed, COST, 1.25, timed=False)
    return [name, f"{fetched:,.0f} pages", f"{needed:,.0f} pages", line]


def no_slower(db: Connection, name: str) -> Cells:
    change, sql = NO_SLOWER[name]
    with db.transaction(force_rollback=True):
        db.execute(change)
        on, off = best_of_turns(switched(db, "on", sql), switched(db, "off", sql))
    return compare(name, on, off, 1.2, 0.5)


def planning(new: Connection, old: Connection, name: str) -> Cells:
    plan = "EXPLAIN SELECT at::date, approx_count_distinct(u) FROM plain GROUP BY 1;" * 100
    for db in (new, old):
        db.execute(
            """DROP TABLE IF EXISTS plain; CREATE TABLE plain AS
               SELECT now() + i * interval '1 min' AS at, i AS u FROM generate_series(1, 100) AS i;
               ANALYZE plain"""
        )
    ours, released = best_of_turns(reading(new, plan), reading(old, plan))
    return compare(name, ours / 100, released / 100, 1.03)


def sections(lab: Lab) -> list[Section]:
    @cache
    def loaded() -> Connection:
        server = lab.stack.enter_context(Tree.ours().server(settings=SETTINGS))
        db = lab.stack.enter_context(server.create_database().connect())
        load(db)
        return db

    def statements(wanted: Wanted) -> Iterator[Measure]:
        times: dict[str, tuple[float, float]] = {}
        for name in filter(wanted, STATEMENTS):
            yield partial(statement, loaded(), name, times)
        if len(times) < len(STATEMENTS):
            return

        def side(position: int) -> list[float]:
            return [pair[position] for pair in times.values()]

        yield lambda: mean("Geometric mean, against the table", side(0), side(1), 30)
        theirs = ClickHouse(loaded()).times()
        yield lambda: mean("Geometric mean, against ClickHouse", side(0), theirs, 5)

    def limits(wanted: Wanted) -> Iterator[Measure]:
        if wanted(name := "Pages of the table"):
            yield partial(pages, loaded(), name)
        if wanted(name := "Planning with no rollup / in 3.1.0"):
            old = lab.stack.enter_context(lab.released.create_database().connect())
            yield partial(planning, loaded(), old, name)
        yield from (partial(no_slower, loaded(), name) for name in filter(wanted, NO_SLOWER))

    heading = "Statement | Rollup | Baseline, ms | Ours, ms | By hand, ms | Ratio | Floor | Target"
    return [
        Section("A dashboard", heading, statements),
        Section("Around a dashboard", HEADING, limits),
    ]
