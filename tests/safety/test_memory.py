"""A backend's memory stays flat however many calls it makes, in one query or in many."""

from collections.abc import Callable

import pytest

from runner import Database
from support import calls
from support.backend import Backend

SLOW = pytest.mark.slow

PAIRS = """
    CREATE TABLE hll_pair AS SELECT hll_add_agg(i, 6) AS a, hll_add_agg(i % 3, 6) AS b
        FROM generate_series(1, 99) AS i;
    CREATE TABLE cms_pair AS SELECT cms_add_agg(i, 1, 0.2, 0.2, 1) AS a,
        cms_add_agg(1, 1, 0.2, 0.2, 1) AS b FROM generate_series(1, 9) AS i;
    CREATE TABLE theta_pair AS SELECT theta_add_agg(i, 1, 4, 'spark') AS a,
        theta_add_agg(i % 3, 1, 4, 'spark') AS b FROM generate_series(1, 20) AS i;
    CREATE TABLE hash_pair AS SELECT hll_add_agg(hll_hash_integer(i), 6) AS a, hll_empty(6) AS b
        FROM generate_series(1, 99) AS i;
    CREATE TABLE foreign_pair AS SELECT hll_add_agg(1, 'trino') AS b,
        hll_export(hll_add_agg(1, 'trino'), 'trino') AS a"""

VALUES = [
    "hll_hash_any(gen_random_uuid()), hll_hash_text(i::text), hll_empty(4 + i % 9)",
    "hll_insert(NULL, i::numeric), hll_insert(NULL, (i, 'é'::text, ARRAY[i], int4range(0, i)))",
    "hll_insert_all(NULL, ARRAY[jsonb_build_object('a', i)])",
    "cms_add(cms_empty(0.2, 0.2), (i, 1.5))",
    "(SELECT approx_count_distinct(j) FROM (VALUES (i), (0)) AS v(j))",
    "(SELECT hll_add_agg(j::text, 9, 'trino') FROM (VALUES (i), (0)) AS v(j))",
    "(SELECT cms_add_agg(j::text, 1, 0.2, 0.2) FROM (VALUES (i), (0)) AS v(j))",
    "(SELECT theta_add_agg(j::text, 1, 4, 'spark') FROM (VALUES (i), (0)) AS v(j))",
    "(SELECT hll_add_agg(j) OVER (ROWS 1 PRECEDING) FROM (VALUES (i), (0), (1)) AS v(j) OFFSET 2)",
]


def table_for(call: calls.Call) -> str:
    if "hll_export" in call.sql:
        return "(SELECT b AS a, b FROM foreign_pair) AS pair"
    return "hash_pair" if "hll_hash" in call.sql else f"{call.argument}_pair"


CALLS = [
    *[(call.sql, table_for(call)) for call in calls.HLL + calls.CMS + calls.THETA],
    *[(f"({sql})", "hll_pair") for sql in VALUES],
    (calls.IMPORTS["trino"].sql, "foreign_pair"),
]

# The first three are one of each kind: an error of the core, of the glue, and of PostgreSQL's own.
FAILING_CALLS = [
    ("hll_union(a, hll_empty(4) || 1::hll_hashval)", "hll_pair"),
    ("hll_insert(NULL, (i, point(0, 0)))", "hll_pair"),
    ("('\\xz' || i)::hll", "hll_pair"),
    ("(SELECT hll_add_agg(j, j) FROM generate_series(4, 5) AS j)", "hll_pair"),
    ("hll_insert(a, i::text)", "hll_pair"),
    ("cms_add(a, 1, -i)", "cms_pair"),
    ("hll_import(a || '\\x00', 'trino')", "foreign_pair"),
]


def in_one_query(sql: str, table: str, count: int) -> str:
    # The subquery ties the arguments to the row, so that nothing is evaluated just once.
    return f"""
        SELECT sum(pg_column_size({sql}))
        FROM (SELECT a, b, generate_series(1, {count}) AS i FROM {table} OFFSET 0) AS rows"""


def in_a_query_each(sql: str, table: str, count: int) -> str:
    return f"DO $$ BEGIN FOR i IN 1..{count} LOOP PERFORM {sql} FROM {table}; END LOOP; END $$"


def caught(sql: str, table: str, count: int) -> str:
    return f"""DO $$ BEGIN FOR i IN 1..{count} LOOP
        BEGIN
            PERFORM {sql} FROM {table};
            ASSERT false, 'it did not fail';
        EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation THEN
        END;
    END LOOP; END $$"""


@pytest.mark.parametrize(
    ("repeat", "cases", "count"),
    [
        pytest.param(in_one_query, CALLS, 10_000, id="one query"),
        pytest.param(in_a_query_each, CALLS, 10_000, id="a query each"),
        pytest.param(caught, FAILING_CALLS, 20_000, id="caught errors"),
        pytest.param(in_one_query, CALLS, 1_000_000, id="a million in one query", marks=SLOW),
        pytest.param(caught, FAILING_CALLS[:3], 1_000_000, id="a million errors", marks=SLOW),
    ],
)
def test_memory_stays_flat(
    database: Database,
    repeat: Callable[[str, str, int], str],
    cases: list[tuple[str, str]],
    count: int,
) -> None:
    database.psql(PAIRS)
    growth = {}
    for sql, table in cases:
        with database.connect(options="-c jit=off") as connection:
            backend = Backend(connection)
            connection.execute(repeat(sql, table, 100))
            before = backend.memory("VmPeak")
            connection.execute(repeat(sql, table, count))
            growth[sql] = backend.memory("VmPeak") - before
    print(f"The most that a backend grew: {max(growth.values())} bytes")
    # The heap grows in steps of 128 KiB. The least that `malloc` can leak in a call is 32 bytes.
    assert {sql: size for sql, size in growth.items() if size > 256 << 10} == {}
