"""Statements on the large tables for which the ordinary plan need not read every row."""

from collections.abc import Callable
from random import Random

from .large_tables import DAYS, EVENTS, SITES, WORDS


def _measures(dice: Random) -> str:
    others = ["", "", ", count(*)", ", max(u), sum(u)", ", hll_count(hll_add_agg(id))"]
    return "approx_count_distinct(u) AS users" + dice.choice(others)


def _over_events(dice: Random, condition: str) -> str:
    key = dice.choice([None, None, "action", "day", "at::date"])
    if key is None:
        return f"SELECT {_measures(dice)} FROM events WHERE {condition}"
    return f"SELECT {key}, {_measures(dice)} FROM events WHERE {condition} GROUP BY 1"


def _day(dice: Random) -> str:
    return f"date '2026-01-01' + {dice.randrange(DAYS)}"


def index_ranges(dice: Random) -> str:
    first, days = _day(dice), dice.choice([1, 3, 20, 60])
    sites = dice.choice([1, 4, 20, 60, 200])
    conditions = [
        f"day >= {first} AND day < {first} + {days}",
        f"at >= {first} AND at < {first} + {days}",
        f"site < {sites}",
        f"site < {sites} AND day > {first}",
        f"site = {sites} OR day = {first}",
        f"action = 'buy' AND spread < {sites}",
    ]
    return _over_events(dice, dice.choice(conditions))


def indexed_expressions(dice: Random) -> str:
    if dice.random() < 0.3:
        urls = (f"md5('/item/{dice.randrange(5000)}')" for _ in range(dice.choice([5, 80, 400])))
        return _over_events(dice, f"md5(url) IN ({', '.join(urls)})")
    words = [f"word{dice.randrange(WORDS)}" for _ in range(dice.choice([1, 2, 8, 30]))]
    # A phrase is checked again on every page.
    words += ["word1 <-> word2"] * (dice.random() < 0.15)
    condition = f"to_tsvector('english', body) @@ to_tsquery('english', '{' | '.join(words)}')"
    condition += dice.choice(["", "", " AND g > 1", " OR tags @> '{5}'"])
    return f"SELECT {_measures(dice)} FROM posts WHERE {condition}"


def indexed_pairs(dice: Random) -> str:
    def pair() -> str:
        spread = dice.choice([f"= {dice.randrange(1000)}", f"< {dice.randrange(60)}"])
        return f"(site = {dice.randrange(SITES)} AND spread {spread})"

    return _over_events(dice, " OR ".join(pair() for _ in range(dice.choice([10, 100, 500]))))


def first_groups(dice: Random) -> str:
    view = dice.choice(
        ["daily", "daily", "daily_in_order", "running", "daily_sites", "daily_sets", "daily_twice"]
    )
    limit = f"LIMIT {dice.choice([1, 7, 7, 30, 100])}"
    forms = [
        f"SELECT day, users > 0 AS seen FROM {view} ORDER BY day {limit}",
        f"SELECT day, users > 0 AS seen FROM {view} ORDER BY day {limit}",
        f"SELECT day, users > 0 AS seen FROM {view} WHERE day > {_day(dice)} ORDER BY day {limit}",
        f"SELECT users FROM {view} ORDER BY users DESC {limit}",
        f"SELECT * FROM daily a JOIN running b USING (day) ORDER BY day {limit}",
        f"SELECT day, {_measures(dice)} FROM events GROUP BY day ORDER BY day DESC {limit}",
        f"SELECT EXISTS (SELECT FROM {view} WHERE users > 0)",
    ]
    return dice.choice(forms)


def early_ends(dice: Random) -> str:
    """A reader that stops early, often with no LIMIT that the planner could go by."""
    ordered, count = "SELECT * FROM ticked ORDER BY day", dice.choice([1, 7, 100])
    numbered = "SELECT *, row_number() OVER (ORDER BY day) AS n FROM ticked"
    named = "SELECT * FROM ticked JOIN days USING (day) ORDER BY day"
    forms = [
        f"SELECT * FROM ({named}) q ORDER BY day LIMIT {count}",
        f"({ordered}) UNION ALL ({ordered}) LIMIT {count}",
        f"WITH c AS MATERIALIZED ({ordered}) SELECT * FROM c LIMIT {count}",
        f"SELECT * FROM ({numbered}) q WHERE n <= {count}",
        f"SELECT * FROM ticked JOIN (SELECT * FROM days WHERE day < {count}) few USING (day)",
        "TABLE ticked",
    ]
    return dice.choice(forms)


def partitions(dice: Random) -> str:
    """What the ordinary plan sets up once, and the node once for each partition."""
    listed = ", ".join(str(dice.randrange(10**6)) for _ in range(dice.choice([5, 1000, 10000])))
    filters = dice.choice([[f"id IN ({listed})"], [f"id % 70 = {n}" for n in range(20)]])
    calls = ", ".join(f"count(*) FILTER (WHERE {test}) AS c{n}" for n, test in enumerate(filters))
    key = dice.choice(["GROUP BY g", ""])
    return f"SELECT approx_count_distinct(id) AS users, {calls} FROM sliced {key}"


def rescans(dice: Random) -> str:
    """A subquery that runs again for each row of another."""
    users = [str(dice.randrange(90000)) for _ in range(dice.choice([3, 100, 10000, 10000]))]
    listed = ", ".join(users)
    together = ["id / 1500 = n", "id / 1500 = n", "day = date '2026-01-01' + n"]
    found = dice.choice([*together, "site = n", "site = n AND spread < 300"])
    kept = dice.choice(
        [
            f"u IN ({listed})",
            f"u NOT IN ({listed})",
            f"u = ANY ((SELECT ARRAY[{', '.join(users[:1000])}])::bigint[]) AND spread % 20 = 0",
            "action = ANY (ARRAY['view', 'click', 'buy'] || ARRAY(SELECT name FROM days))",
            f"at > (SELECT {_day(dice)})",
        ]
    )
    grouped = dice.choice(["", "", "GROUP BY at::date", "GROUP BY ROLLUP (action)"])
    inner = f"SELECT {_measures(dice)} FROM events WHERE {found} AND {kept} {grouped}"
    return f"SELECT n, (SELECT sum(users) FROM ({inner}) q) FROM generate_series(1, 100) n"


def pivots(dice: Random) -> str:
    """A column for each of many values."""
    call = dice.choice(["count(*)", "count(*)", "sum(u)", "approx_count_distinct(u)", "max(url)"])
    columns = dice.choice([8, 70, 70, 250])
    calls = ", ".join(f"{call} FILTER (WHERE site = {n}) AS c{n}" for n in range(columns))
    source = dice.choice([f"id < {EVENTS // 20}", f"day < {_day(dice)} AND id % 10 = 0"])
    key = dice.choice(["action", "day", "()"])
    return f"SELECT {_measures(dice)}, {calls} FROM events WHERE {source} GROUP BY {key}"


def classifications(dice: Random) -> str:
    """A long CASE on the few rows that a condition leaves."""
    arms = range(dice.choice([10, 200]))
    tests = dice.choice([[f"site = {n}" for n in arms], [f"url = '/item/{n}'" for n in arms]])
    case = f"CASE {' '.join(f'WHEN {test} THEN {n}' for n, test in enumerate(tests))} END"
    few = dice.choice(["url LIKE '%777'", "url LIKE '/item/12%'", "spread = 5", "spread < 60"])
    if dice.random() < 0.3:
        return f"SELECT approx_count_distinct({case}) FILTER (WHERE {few}) FROM events"
    return f"SELECT {case}, {_measures(dice)} FROM events WHERE {few} GROUP BY 1"


FAMILIES: dict[str, Callable[[Random], str]] = {
    family.__name__: family
    for family in [
        *[index_ranges, indexed_expressions, indexed_pairs, first_groups, early_ends],
        *[partitions, rescans, pivots, classifications],
    ]
}
