"""The steps of the demo. Each shows its SQL, runs it, and sets the exact answer beside it."""

import re
import statistics

from runner import Database

from . import screen
from .flights import AIRPORTS

_RUNS = 5

ROLLUP = """\
CREATE TABLE daily AS
SELECT day, origin,
       hll_add_agg(tailnum) AS aircraft,
       cms_add_agg(origin || '-' || dest) AS routes
FROM flights GROUP BY day, origin;"""

MONTHLY = """\
SELECT to_char(day, 'YYYY-MM') AS month, (hll_bounds(hll_union_agg(aircraft))).*
FROM daily GROUP BY ROLLUP (1) ORDER BY 1;"""
_MONTHLY_EXACT = """\
SELECT to_char(day, 'YYYY-MM'), count(DISTINCT tailnum)
FROM flights GROUP BY ROLLUP (1) ORDER BY 1;"""
_TRIALS = 200
_COVERED = f"""\
WITH fleet AS (SELECT DISTINCT tailnum FROM flights WHERE tailnum IS NOT NULL)
SELECT count(*) FILTER (WHERE exact BETWEEN (bounds).lower_bound AND (bounds).upper_bound) FROM (
    SELECT count(*) AS exact, hll_bounds(hll_add_agg(tailnum || '/' || trial)) AS bounds
    FROM fleet, generate_series(1, {_TRIALS}) AS trial GROUP BY trial
) AS trials;"""

_EVERYWHERE = (
    "SELECT hll_intersection_cardinality(\n"
    + ",\n".join(f"    hll_union_agg(aircraft) FILTER (WHERE origin = '{a}')" for a in AIRPORTS)
    + ")\nFROM daily;"
)
_EVERYWHERE_EXACT = """\
SELECT count(*) FROM (
    SELECT FROM flights WHERE tailnum IS NOT NULL GROUP BY tailnum HAVING count(DISTINCT origin) = 3
) AS aircraft;"""

ROUTES = "SELECT * FROM cms_top((SELECT cms_union_agg(routes) FROM daily), 8);"
_ROUTES_EXACT = "SELECT origin || '-' || dest, count(*) FROM flights GROUP BY 1 ORDER BY 2 DESC;"

_LIVE = """\
SELECT hll_create_rollup('live', $$
    SELECT day, count(*) AS flights, hll_add_agg(tailnum) AS aircraft
    FROM flights GROUP BY day $$);"""
_ORDINARY = """\
SELECT date_trunc('quarter', day)::date AS quarter, count(*), approx_count_distinct(tailnum)
FROM flights GROUP BY 1 ORDER BY 1;"""
_CHANGES = [
    ("at first", ""),
    (
        "after the INSERT",
        "INSERT INTO flights SELECT '2013-07-04', 'LATE' || i % 20, 'JFK', 'BOS', 'ZZ'\n"
        "FROM generate_series(1, 60) AS i;",
    ),
    ("after the DELETE", "DELETE FROM flights WHERE tailnum LIKE 'LATE_';"),
]
_FOLLOWED = """\
SELECT live.flights, exact.flights, hll_count(live.aircraft), exact.aircraft
FROM live, (SELECT count(*) AS flights, count(DISTINCT tailnum) AS aircraft
            FROM flights WHERE day = '2013-07-04') AS exact
WHERE day = '2013-07-04';"""


def roll_up(database: Database) -> None:
    screen.heading("Roll up: one row for each day and airport")
    screen.code(ROLLUP)
    screen.text("One pass over the flights builds both sketches. The plan is:")
    screen.code(database.psql(f"EXPLAIN (COSTS OFF) {ROLLUP}"))
    [milliseconds] = _times(database, ROLLUP)
    database.psql("VACUUM ANALYZE daily")
    [[rows, aircraft, compact, routes, flights]] = _rows(
        database,
        "SELECT count(*), sum(pg_column_size(aircraft)),"
        " sum(pg_column_size(hll_compact(aircraft))), sum(pg_column_size(routes)),"
        " pg_table_size('flights') FROM daily",
    )
    screen.table(
        "<>",
        ["stored", "bytes"],
        [
            ["flights", f"{int(flights):,}"],
            ["daily.aircraft", f"{int(aircraft):,}"],
            ["hll_compact(aircraft)", f"{int(compact):,}"],
            ["daily.routes", f"{int(routes):,}"],
        ],
    )
    screen.text(
        f"{int(rows):,} rows, built in {milliseconds:,.0f} ms. hll_compact() would save "
        f"{1 - int(compact) / int(aircraft):.0%} of the bytes in daily.aircraft."
    )


def count_aircraft(database: Database) -> None:
    screen.heading("How many different aircraft flew in each month, and in the year?")
    screen.text("Daily counts cannot be added up, but daily sketches can be united.")
    screen.code(MONTHLY)
    exact = dict(_rows(database, _MONTHLY_EXACT))
    screen.table(
        "<>>>>",
        ["month", "estimate", "95% interval", "count(DISTINCT)", "error"],
        [
            [
                month or "the year",
                _count(estimate),
                f"{_count(lower)} to {_count(upper)}",
                _count(exact[month]),
                _error(estimate, exact[month]),
            ]
            for month, estimate, lower, upper in _rows(database, MONTHLY)
        ],
    )
    screen.text(
        "Much the same aircraft fly in every month, so these errors are one draw, not thirteen. "
        f"With the fleet renamed in {_TRIALS} ways, the year's interval holds the true count in "
        f"{int(database.psql(_COVERED)) / _TRIALS:.0%} of them."
    )
    print()
    _compare(database, MONTHLY, _MONTHLY_EXACT)


def intersect(database: Database) -> None:
    screen.heading("How many aircraft used all three airports?")
    screen.code(_EVERYWHERE)
    estimate, exact = database.psql(_EVERYWHERE), database.psql(_EVERYWHERE_EXACT)
    row = [_count(estimate), _count(exact), _error(estimate, exact)]
    screen.table(">>>", ["estimate", "exact", "error"], [row])
    _compare(database, _EVERYWHERE, _EVERYWHERE_EXACT)


def rank_routes(database: Database) -> None:
    screen.heading("Which routes were the busiest?")
    screen.code(ROUTES)
    exact = dict(_rows(database, _ROUTES_EXACT))
    screen.table(
        "<>>>",
        ["route", "estimate", "lower bound", "count(*)"],
        [
            [route, _count(estimate), _count(lower), _count(exact[route])]
            for route, estimate, lower in _rows(database, ROUTES)
        ],
    )
    _compare(database, ROUTES, _ROUTES_EXACT)


def speed_up(database: Database) -> None:
    screen.heading("One call, and a query on the flights is answered from a rollup")
    screen.code(_ORDINARY)
    rows, before = database.psql(_ORDINARY), _time(database, _ORDINARY)
    screen.code(_LIVE)
    database.psql(_LIVE)
    screen.text("The query stays as it is. Its plan is now:")
    screen.code(database.psql(f"EXPLAIN (COSTS OFF) {_ORDINARY}"))
    after = _time(database, _ORDINARY)
    for label, time in [("before", before), ("after", after)]:
        screen.text(f"{label:6} {time:6.1f} ms  {screen.bar(time, max(before, after))}")
    screen.text(
        "Its rows are the same." if database.psql(_ORDINARY) == rows else "Its rows differ."
    )


def follow(database: Database) -> None:
    screen.heading("That rollup maintains itself")
    screen.text("Late flights arrive for 4 July, and then some turn out to be wrong.")
    screen.code("\n".join(change for _, change in _CHANGES[1:]))
    rows = []
    for name, change in _CHANGES:
        database.psql(change)
        rows.append([name, *map(_count, _rows(database, _FOLLOWED)[0])])
    screen.table("<>>>>", ["4 July", "flights", "count(*)", "aircraft", "count(DISTINCT)"], rows)


def scan(database: Database) -> None:
    screen.heading("With no rollup: straight from the flights")
    print()
    aggregates = ["count(DISTINCT tailnum)", "count(*)", "approx_count_distinct(tailnum)"]
    queries = [f"SELECT {aggregate} FROM flights;" for aggregate in aggregates]
    times = [_time(database, query) for query in queries]
    screen.table(
        "<>><",
        ["aggregate", "result", "time", ""],
        [
            [aggregate, _count(database.psql(query)), f"{ms:.1f} ms", screen.bar(ms, max(times))]
            for aggregate, query, ms in zip(aggregates, queries, times, strict=True)
        ],
    )
    explain = f"EXPLAIN (COSTS OFF) {queries[-1]}"
    screen.text("The plan of the last, on default settings:")
    screen.code(database.psql(explain))
    screen.text("Workers pay off on larger tables. With parallel_setup_cost = 0 the plan is:")
    screen.code(database.psql(f"SET parallel_setup_cost = 0; {explain}"))
    screen.text(f"Query times are the median of {_RUNS} runs. `make psql` opens these tables.")


def _compare(database: Database, sketched: str, exact: str) -> None:
    ours, theirs = _time(database, sketched), _time(database, exact)
    for label, time in [("from the rollup", ours), ("exactly, from the flights", theirs)]:
        screen.text(f"{label:25} {time:6.1f} ms  {screen.bar(time, max(ours, theirs))}")


def _rows(database: Database, query: str) -> list[list[str]]:
    return [line.split("|") for line in database.psql(query).splitlines()]


def _times(database: Database, script: str) -> list[float]:
    """The milliseconds of each statement, by psql's clock."""
    printed = database.psql(f"\\timing on\n\\out /dev/null\n{script}")
    return [float(time.replace(",", ".")) for time in re.findall(r"([\d.,]+) ms", printed)]


def _time(database: Database, query: str) -> float:
    return statistics.median(_times(database, query * _RUNS))


def _count(number: str) -> str:
    return f"{float(number):,.0f}"


def _error(estimate: str, exact: str) -> str:
    return f"{float(estimate) / float(exact) - 1:+.2%}"
