"""Seeded random reads of the rollup `daily`, and their comparison with those of its query."""

import random

from runner import Connection

from .rollups import DAILY


def _day(dice: random.Random) -> str:
    day = f"2026-01-0{dice.randint(1, 6)}"
    forms = [f"'{day}'"] * 3 + [f"timestamptz '{day} 12:00'", f"(SELECT date '{day}')", "NULL"]
    return dice.choice(forms)


def _condition(dice: random.Random) -> str:
    operator = dice.choice(["=", "=", "<", "<=", ">", ">=", "<>"])
    country = dice.choice(["'US'", "'DE'", "'FR'", "'XX'"])
    return dice.choice(
        [
            f"day {operator} {_day(dice)}",
            f"day {operator} {_day(dice)}",
            f"{_day(dice)} {operator} day",
            f"day BETWEEN {_day(dice)} AND {_day(dice)}",
            f"day IN ('2026-01-04', '2026-01-0{dice.randint(1, 5)}', NULL, '2026-01-02')",
            f"country {operator} {country}",
            f"country = ANY (ARRAY[{country}, 'US'])",
            f'country COLLATE "C" {operator} {country}',
            f"country IS {dice.choice(['', 'NOT'])} NULL",
            f"events {operator} {dice.randint(30, 36)}",
            f"(day = {_day(dice)} OR country = {country})",
        ]
    )


def random_read(dice: random.Random) -> str:
    """A query of `{0}` whose rows have one order."""
    conditions = [_condition(dice) for _ in range(dice.choice([0, 1, 1, 2, 3]))]
    where = " AND ".join([*conditions, "true"])
    columns = dice.choice(["r.*", "day", "country, events", "revenue, day", "users", "1"])
    both_ways = ["day, country", "day DESC, country DESC"]
    order = dice.choice([*both_ways * 2, "country, day", "day DESC, country", "day, country DESC"])
    limit = dice.choice(["", "", "LIMIT 1", "LIMIT 4 OFFSET 2"])
    days = "generate_series(date '2026-01-05', '2025-12-31', '-2 days') AS d"
    lands = "unnest('{{US, NULL, DE, US}}'::text[]) WITH ORDINALITY AS c (land, n)"
    extremes = dice.choice(["min(day)", "max(day)", "min(day), max(day)", "max(country)"])
    aggregates = ["sum(events)", "sum(revenue)", "hll_union_agg(users)", "count(*)", "max(events)"]
    aggregates += [
        "sum(events) FILTER (WHERE country = 'US')",
        "sum(revenue) FILTER (WHERE events > 33)",
    ]
    merging = ", ".join(dice.sample(aggregates, dice.choice([1, 1, 2])))
    return dice.choice(
        [
            *[f"SELECT {columns} FROM {{0}} AS r WHERE {where} ORDER BY {order} {limit}"] * 4,
            f"SELECT {extremes} FROM {{0}} AS r WHERE {where}",
            f"""SELECT day, sum(events), hll_union_agg(users) FROM {{0}} AS r WHERE {where}
                GROUP BY 1 ORDER BY 1 DESC""",
            f"SELECT {merging} FROM {{0}} AS r WHERE {where}",
            f"SELECT country, {merging} FROM {{0}} AS r WHERE {where} GROUP BY 1 ORDER BY 1",
            f"SELECT {merging} FROM {days} JOIN {{0}} AS r ON day = d AND {where}",
            f"""SELECT d, {columns} FROM {days} LEFT JOIN {{0}} AS r ON day = d AND {where}
                ORDER BY d, {order}""",
            f"""SELECT n, {columns} FROM {days}, {lands}, {{0}} AS r
                WHERE day >= d AND country = land AND {where} ORDER BY d, n, {order}""",
            f"""SELECT (SELECT ({columns})::text FROM {{0}} AS r WHERE day <= d AND {where}
                    ORDER BY {order} LIMIT 1) FROM {days} ORDER BY d""",
            f"""SELECT n FROM {lands}
                WHERE EXISTS (SELECT FROM {{0}} AS r WHERE country = land AND {where})
                ORDER BY n""",
            f"""SELECT a.events, b.events FROM {{0}} AS a FULL JOIN (SELECT * FROM {{0}} AS r
                WHERE {where}) AS b USING (day, country) ORDER BY 1, 2""",
        ]
    )


def compare_read(db: Connection, read: str, name: str = "daily", query: str = DAILY) -> None:
    """In one statement, and so under one snapshot."""
    listed = f"(SELECT array_agg(line::text) FROM ({read}) AS line)"
    both = f"SELECT {listed.format(name)}, {listed.format(f'({query} OFFSET 0)')}"
    [(found, expected)] = db.execute(both).fetchall()
    assert found == expected, read


def compare_cursors(db: Connection, dice: random.Random, read: str) -> None:
    """The caller's transaction has one snapshot."""
    sides = {"of_rollup": "daily", "of_query": f"({DAILY} OFFSET 0)"}
    for cursor, source in sides.items():
        db.execute(f"DECLARE {cursor} SCROLL CURSOR FOR {read.format(source)}")
    for _ in range(4):
        step = dice.choice(["2", "BACKWARD 1", "FIRST", "LAST", "ABSOLUTE 3", "ALL"])
        found, expected = (db.execute(f"FETCH {step} FROM {each}").fetchall() for each in sides)
        assert found == expected, (read, step)
    db.execute("CLOSE ALL")
