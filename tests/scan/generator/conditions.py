"""The simple conditions that a scan can test on many rows at once."""

from .datatypes import TYPES, Type
from .draft import Draft, Expression

# Within each of these, an operator compares any type with any other.
_COMPARABLE = [["int2", "int", "int8"], ["f4", "f8"], ["date", "ts", "tstz"], ["text", "varchar"]]
_TEXTS = ["text", "varchar", "big", "ci", "bpchar", "name"]
_COMMON = ["int2", "int", "int8", "f4", "f8", "date", "ts", "tstz", "bool", "uuid", "oid", *_TEXTS]
_STABLE_TIMES = [
    "now()",
    "(now() - interval '7 days')",
    "(current_date - 10)",
    "date_trunc('month', localtimestamp)",
    "'2026-02-01 10:00'::text::timestamptz",
]


def _comparand(draft: Draft, datatype: Type, fixed: bool = False) -> str:
    """Something that stays the same throughout a scan."""
    others = next((group for group in _COMPARABLE if datatype.name in group), [])
    if others and not fixed and draft.chance(0.4):
        mixed = ["int", "num"] if "f8" in others else []
        datatype = TYPES[draft.dice.choice(others + mixed)]
    if "date" in others and draft.chance(0.2):
        return draft.dice.choice(_STABLE_TIMES)
    roll = draft.dice.random()
    if roll < 0.15:
        return draft.parameter(datatype)
    if roll < 0.19:
        return draft.outer_column(datatype)
    if roll < 0.25:
        return f"(SELECT {draft.constant(datatype)})"
    if roll < 0.5 and "int" in others:
        return datatype.literal(str(draft.dice.randrange(-30, 900)))
    return draft.constant(datatype, nulls=0.03)


def comparison(draft: Draft, column: Expression | None = None) -> str:
    dice = draft.dice
    column = column or draft.column(*_COMMON * draft.chance(0.8))
    sql, datatype, roll = column.sql, column.type, dice.random()
    if datatype.name == "bool" and roll < 0.8:
        return dice.choice(["{}", "(NOT {})", "({} IS TRUE)", "({} IS NOT FALSE)"]).format(sql)
    if roll < 0.12:
        return f"({sql} IS {dice.choice(['', 'NOT '])}NULL)"
    if roll < 0.3:
        values = [
            _comparand(draft, datatype, fixed=True)
            if draft.chance(0.1)
            else draft.constant(datatype)
            for _ in draft.times(1, 2, 3, 4, 12)
        ]
        return f"({sql} {dice.choice(['IN', 'IN', 'NOT IN'])} ({', '.join(values)}))"
    if roll < 0.34 and datatype.name in ("int", "text"):
        array = _comparand(draft, TYPES[f"{datatype.name}s"])
        return f"({sql} {dice.choice(['= ANY', '<> ALL', '< ANY'])} ({array}::{datatype.sql}[]))"
    if roll < 0.4:
        return f"({sql} BETWEEN {_comparand(draft, datatype)} AND {_comparand(draft, datatype)})"
    two_columns = roll < 0.44 and draft.table.of_type(datatype.name)
    other = draft.column(datatype.name).sql if two_columns else _comparand(draft, datatype)
    equalities = ["=", "<>"] * (5 if datatype.name in _TEXTS else 1)
    operator = dice.choice([*equalities, "<", "<=", ">", ">=", "IS DISTINCT FROM"])
    return f"({sql} {operator} {other})" if draft.chance(0.8) else f"({other} {operator} {sql})"


def condition(draft: Draft, depth: int = 2) -> str:
    if depth == 0 or draft.chance(0.45):
        return comparison(draft)
    if draft.chance(0.2):
        return f"(NOT {condition(draft, depth - 1)})"
    parts = [condition(draft, depth - 1) for _ in draft.times(2, 2, 3)]
    return f"({draft.dice.choice([' AND ', ' OR ', ' OR ']).join(parts)})"


def index_range(draft: Draft) -> str:
    """A condition that one of the table's indexes can answer."""
    name = draft.dice.choice(draft.table.indexed)
    [datatype] = [column.type for column in draft.table.columns if column.name == name]
    column = Expression(f"t.{name}", datatype)
    if draft.chance(0.3) or datatype.name not in ("int", "int8", "date", "ts", "tstz"):
        return comparison(draft, column)
    low = draft.dice.choice([0, draft.dice.randrange(draft.table.rows)])
    high = low + draft.dice.choice([3, 80, 400, draft.table.rows])
    bounds = [str(low), str(high)]
    if not datatype.name.startswith("int"):
        bounds = [f"timestamp '2026-01-01' + interval '{127 * n} min'" for n in (low, high)]
    return f"({column.sql} >= {bounds[0]} AND {column.sql} < {bounds[1]})"
