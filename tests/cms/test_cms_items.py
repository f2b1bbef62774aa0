"""An item is the start of the text that PostgreSQL prints, however large the whole would be."""

import json
import random
from typing import Any

import pytest

from runner import Connection
from support.backend import MIB, Backend
from support.plans import value

STRINGS = [
    *("", "a", "NULL", "nuLL", "é東", "a b", "\t", "\v", "\f\r\n", "\x01\b\x7f"),
    *'"\\,;(){}[]',
    *("x" * 1019, "x" * 3000, "x" * 3000 + " ", "é" * 700, '"' * 400),
]
SCALARS = [
    "1",
    "NULL::int",
    "1e1500::numeric",
    "1e-20::float8",
    "true",
    "'2026-01-01 12:00'::timestamp",
    "'\\x00ff'::bytea",
    "'a'::char(3)",
    "'1 2'::int2vector",
    "'a b'::tsvector",
    "'x y'::label",
    "'{1}'::numbers",
    "'empty'::int4range",
    "'{}'::int[]",
    "'[0:1][-3:-2][1:1]={{{1},{NULL}},{{3},{4}}}'::int[]",
    "array_fill(7, ARRAY[30, 2, 30])",
    "numrange(NULL, 1e1500, '(]')",
    "numrange(-1e1500, NULL)",
    "tsrange('2026-01-01', '2026-02-01')",
    "ROW()",
]


def cut(text: str) -> str:
    whole = text.encode()
    return text if len(whole) <= 1024 else whole[:1021].decode(errors="ignore") + "..."


def item(db: Connection, expression: str) -> str:
    return value(db, f"SELECT item FROM cms_top((SELECT cms_add_agg({expression})))")


def document(dice: random.Random, depth: int) -> Any:
    parts = range(dice.choice([0, 1, 1, 2, 4]))
    match dice.randrange(4 if depth else 2):
        case 0:
            return dice.choice(STRINGS)
        case 1:
            return dice.choice([None, True, False, -1.5, 10**1500])
        case 2:
            return [document(dice, depth - 1) for _ in parts]
        case _:
            return {dice.choice(STRINGS): document(dice, depth - 1) for _ in parts}


def nested(dice: random.Random, depth: int, scalars: list[str]) -> str:
    match dice.randrange(4) if depth == 0 else dice.randrange(2, 10):
        case 0:
            return dice.choice(scalars)
        case 1:
            return f"$${dice.choice(STRINGS)}$$::text"
        case 2:
            return f"$${json.dumps(document(dice, 3))}$$::jsonb"
        case 3:
            return f"words($${dice.choice(STRINGS)}$$, NULL)"
        case 4 | 5:
            element = nested(dice, depth - 1, scalars)
            return f"ARRAY[{', '.join([element] * dice.randint(1, 2))}]"
        case _:
            fields = (
                nested(dice, dice.randrange(depth), scalars) for _ in range(dice.randint(1, 3))
            )
            return f"ROW({', '.join(fields)})"


def test_nested_values_are_cut_from_what_postgresql_prints(db: Connection) -> None:
    db.execute("""CREATE TYPE label AS ENUM ('x y');
                  CREATE DOMAIN numbers AS int[];
                  CREATE TYPE words AS RANGE (SUBTYPE = text)""")
    scalars = SCALARS.copy()
    if db.info.server_version >= 140000:
        scalars += ["'{}'::int4multirange", "'{[1,2), [5,1e1500], [1e1600,)}'::nummultirange"]
    dice = random.Random(1)
    expressions = [f"ROW({scalar})" for scalar in scalars]
    expressions += [f"ARRAY[$${string}$$]" for string in STRINGS]
    expressions += [nested(dice, dice.randint(1, 4), scalars) for _ in range(500)]
    texts = [value(db, f"SELECT format('%s', {expression})") for expression in expressions]
    assert 100 < sum(len(text) > 1024 for text in texts) < len(texts) - 100
    for expression, text in zip(expressions, texts, strict=True):
        assert item(db, expression) == cut(text), expression[:300]


@pytest.mark.parametrize(
    ("field", "start"),
    [
        ("array_fill(1, ARRAY[400000])", '("{' + "1," * 600),
        ("to_jsonb(repeat('a', 2000000))", '("""' + "a" * 1200),
        ("repeat('a', 2000000)::bytea", '("\\\\x' + "61" * 600),
        ("repeat('a', 17000000)::bytea", "(...)"),
    ],
    ids=["array", "jsonb", "bytea", "too large"],
)
def test_a_small_row_shows_a_large_field_that_is_compressed(
    db: Connection, field: str, start: str
) -> None:
    db.execute(f"CREATE TABLE packed AS SELECT {field}")
    assert item(db, "(SELECT packed FROM packed)") == cut(start)


HUGE = "'1e131071'::numeric"
DIGITS = "1" + "0" * 1024
MANY = f"array_fill({HUGE}, ARRAY[20000])"
NUMBERS = "('[' || repeat('1e131071,', 20000) || '0]')::jsonb"


@pytest.mark.parametrize(
    ("expression", "start"),
    [
        (MANY, "{" + DIGITS),
        (f"ROW(1, {MANY})", '(1,"{' + DIGITS),
        (f"array_fill(numrange({HUGE}, NULL), ARRAY[20000])", '{"[' + DIGITS),
        (NUMBERS, "[" + DIGITS),
        (f"ARRAY[jsonb_build_object('a', {NUMBERS})]", '{"{\\"a\\": [' + DIGITS),
        # Each row doubles the quotes of those within it: these are a terabyte.
        ("ROW(" * 40 + "' '::text" + ")" * 40, "".join("(" + '"' * 2**n for n in range(11))),
    ],
    ids=["array", "row", "ranges", "jsonb", "jsonb in an array", "quotes"],
)
def test_text_of_gigabytes_is_cut_in_little_memory(
    db: Connection, expression: str, start: str
) -> None:
    db.execute("SELECT cms_empty()")
    with Backend(db).headroom(64 * MIB):
        assert item(db, expression) == cut(start)
        assert value(db, f"SELECT cms_estimate(cms_add(NULL, {expression}), {expression})") == 1
