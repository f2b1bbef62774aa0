"""Ordinary expressions at the sizes that programs write: long lists, many arms, deep nesting."""

from .conditions import comparison
from .datatypes import TYPES
from .draft import Draft, Expression


def _id(draft: Draft) -> int:
    return draft.dice.randrange(draft.table.rows)


def _catch_most(draft: Draft) -> str:
    """A first part that decides none of the rows, most of them, or all but a few."""
    return f"t.id > {int(draft.table.rows * draft.dice.choice([1, 0.5, 0.1, 0.003]))}"


def long_or(draft: Draft) -> str:
    def pair() -> str:
        other = comparison(draft) if draft.chance(0.02) else f"t.g = {draft.dice.randrange(8)}"
        return f"(t.id = {_id(draft)} AND {other})"

    parts = [_catch_most(draft), *(pair() for _ in draft.times(3, 12, 60, 300))]
    return f"({draft.dice.choice(['', '', 'NOT '])}({' OR '.join(parts)}))"


def long_list(draft: Draft) -> str:
    column, length = Expression("t.id", TYPES["int"]), draft.dice.choice([8, 9, 40, 3000])
    values = [str(_id(draft)) for _ in range(length)]
    if draft.table.of_type("text") and draft.chance(0.5):
        column = draft.column("text")
        values = [f"'{value * draft.dice.choice([1, 4])}'" for value in values]
        values += [draft.constant(column.type, nulls=0.02) for _ in range(4)]
    return f"({column.sql} {draft.dice.choice(['IN', 'IN', 'NOT IN'])} ({', '.join(values)}))"


def deep_nest(draft: Draft) -> str:
    sql = comparison(draft)
    for level in draft.times(5, 30, 33, 120):
        sql = f"(t.id < {_id(draft)} OR {sql})" if level % 2 else f"(t.g <> {level % 13} AND {sql})"
    return sql


def large_condition(draft: Draft) -> str:
    return draft.dice.choice([long_or, long_or, long_list, long_list, deep_nest])(draft)


def long_case(draft: Draft) -> Expression:
    bounds = sorted(_id(draft) for _ in draft.times(3, 20, 200))
    arms = [f"WHEN t.id < {bound} THEN {n % 40}" for n, bound in enumerate(bounds)]
    return Expression(f"CASE WHEN {_catch_most(draft)} THEN t.g {' '.join(arms)} END", TYPES["int"])


def selective(draft: Draft) -> str:
    """A condition that few rows pass, with a shortcut or without."""
    return draft.dice.choice(["t.id::text LIKE '%77'", "t.id % 50 = 3", "t.g = 2", "t.id < 9"])
