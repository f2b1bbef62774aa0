"""Compact sketches in a real server: every function, every plan, TOAST and dumps."""

import itertools
from collections.abc import Iterator

import psycopg
import pytest

from runner import Connection, Database, Server
from support import calls
from support.plans import PARALLEL, SERIAL, explain, rows, settings, value

# Two overlapping sets of each size, in our own family and in two that rank by other bits.
SHAPES = [("xxh3", 14, -1), ("xxh3", 9, 0), ("datasketches", 11, -1), ("barebones", 10, 16)]
SETS = " UNION ALL ".join(
    f"""SELECT '{family}' AS family,
               hll_add_agg(CASE WHEN i <= n THEN i END, {log2m}, 6, {limit}, '{family}') AS a,
               hll_add_agg(i + n / 2, {log2m}, 6, {limit}, '{family}') AS b
        FROM unnest(ARRAY[0, 1, 12, 100, 3000, 10000, 30000]) AS n, generate_series(1, n + 1) AS i
        GROUP BY n"""
    for family, log2m, limit in SHAPES
)
PAIRS = f"""
    CREATE TABLE plain AS SELECT row_number() OVER () AS id, * FROM ({SETS}) AS sets;
    CREATE TABLE compact AS SELECT id, family, hll_compact(a) AS a, hll_compact(b) AS b FROM plain;
    CREATE TABLE mixed AS
    SELECT id, plain.family, compact.a, plain.b FROM plain JOIN compact USING (id)"""

# These show the bytes themselves, or take only version 1.
APART = ["hll_info(a)", "hll_print(", "hll_type(", "hll_eq(", "hll_cmp(", "hll_hash_"]
SAME = [call for call in calls.HLL if not any(name in call.sql for name in APART)]


@pytest.fixture(scope="module")
def loaded(module_database: Database) -> Database:
    module_database.psql(PAIRS)
    return module_database


@pytest.fixture
def pairs(loaded: Database) -> Iterator[Connection]:
    with loaded.connect() as connection:
        yield connection


def test_the_samples_have_every_coded_form_in_and_out_of_line(pairs: Connection) -> None:
    forms = "SELECT DISTINCT hll_type(a), pg_column_size(a) > 2032 FROM compact"
    assert {(9, False), (13, False), (14, True), (15, False), (15, True)} <= set(rows(pairs, forms))


@pytest.mark.parametrize("call", SAME, ids=lambda call: call.sql[:40])
def test_a_function_answers_as_for_plain_sketches(pairs: Connection, call: calls.Call) -> None:
    def results(table: str, sql: str) -> list[tuple[object, ...]]:
        return rows(pairs, f"SELECT id, ({sql})::text FROM {table}")

    expected = results("plain", f"hll_compact({call.sql})" if call.result else call.sql)
    assert results("compact", call.sql) == expected
    assert results("mixed", call.sql) == expected


def test_exports_are_those_of_the_plain_sketch(pairs: Connection) -> None:
    exported = "SELECT id, hll_export(a, family) FROM {} WHERE family <> 'xxh3'"
    assert rows(pairs, exported.format("compact")) == rows(pairs, exported.format("plain")) != []


def test_no_plan_or_order_changes_the_bytes(pairs: Connection) -> None:
    query = "SELECT family, hll_merge_agg({}) FROM {} GROUP BY 1"
    with settings(pairs, SERIAL):
        merged = query.format("b", "plain")
        expected = rows(pairs, f"SELECT family, hll_compact(h) FROM ({merged}) AS s (family, h)")
        assert rows(pairs, query.format("b ORDER BY id DESC", "compact")) == expected
    with settings(pairs, {**PARALLEL, "parallel_leader_participation": "off"}):
        assert "Partial" in explain(pairs, query.format("b", "compact"))
        assert rows(pairs, query.format("b", "compact")) == expected


@pytest.mark.parametrize("aggregate", ["hll_union_agg", "hll_merge_agg"])
def test_short_hashes_that_collide_at_the_threshold_leave_no_trace_of_the_plan(
    db: Connection, aggregate: str
) -> None:
    """The plain rows hold 1,281 values, one past the threshold, with 1,280 short hashes."""
    [(one, twin)] = db.execute("""
        SELECT min(i), max(i) FROM generate_series(2000, 40000) AS i
        GROUP BY hll_compact(hll_insert(NULL, i)) HAVING count(*) = 2 ORDER BY 1 LIMIT 1""")
    many = f"hll_insert_all(NULL, ARRAY(SELECT generate_series(1, 1279)) || {one})"
    sketches = [many, f"hll_insert(NULL, {twin})", "hll_compact(hll_insert(NULL, 1))"]
    assert value(db, "SELECT hll_count({2} || {0} || {1})".format(*sketches)) == 1280
    expected = value(db, "SELECT hll_compact({} || {})".format(*sketches))
    db.execute("""
        CREATE TABLE t (n int, s hll) PARTITION BY RANGE (n);
        CREATE TABLE first PARTITION OF t FOR VALUES FROM (0) TO (2);
        CREATE TABLE last PARTITION OF t FOR VALUES FROM (2) TO (3)""")
    in_parts = {"enable_partitionwise_aggregate": "on"}
    grouped = f"SELECT {aggregate}(s) FROM t GROUP BY n < 9"
    framed = (
        f"SELECT {aggregate}(s) OVER (ORDER BY n ROWS 2 PRECEDING) FROM t ORDER BY n DESC LIMIT 1"
    )
    for order in itertools.permutations(sketches):
        db.execute("TRUNCATE t; INSERT INTO t VALUES (0, {}), (1, {}), (2, {})".format(*order))
        for plan in SERIAL, PARALLEL, PARALLEL | in_parts:
            with settings(db, plan):
                assert plan is SERIAL or "Partial" in explain(db, grouped)
                assert value(db, grouped) == value(db, framed) == expected


def test_a_dump_restores_them(loaded: Database, server: Server) -> None:
    copy = server.create_database(extension=False)
    copy.psql(loaded.run("pg_dump").stdout)
    read = "SELECT id, a, b, #a FROM compact ORDER BY id"
    assert copy.psql(read) == loaded.psql(read)
    copy.drop()


def test_a_column_stays_compact_under_upserts(db: Connection) -> None:
    db.execute("""
        CREATE TABLE daily (day int PRIMARY KEY, users hll(14, 5));
        INSERT INTO daily SELECT 1, hll_compact(hll_add_agg(0))""")
    forms = []
    for last in [5, 1000, 3000, 10_000, 50_000]:
        batch = f"(SELECT hll_add_agg(i) FROM generate_series(0, {last}) AS i)"
        db.execute(f"""INSERT INTO daily VALUES (1, {batch})
                       ON CONFLICT (day) DO UPDATE SET users = daily.users || excluded.users""")
        assert value(db, f"SELECT users = hll_compact({batch}) FROM daily")
        forms.append(value(db, "SELECT hll_type(users) FROM daily"))
    assert forms == [13, 13, 14, 15, 15]


@pytest.mark.parametrize("values", [1280, 3000, 50_000])
def test_a_damaged_body_that_is_out_of_line_does_not_get_in(db: Connection, values: int) -> None:
    db.execute(f"""
        CREATE TABLE raw (bytes bytea);
        ALTER TABLE raw ALTER bytes SET STORAGE EXTERNAL;
        INSERT INTO raw SELECT hll_compact(hll_add_agg(i))::bytea || '\\x01'
        FROM generate_series(1, {values}) AS i""")
    assert value(db, "SELECT pg_relation_size(reltoastrelid) FROM pg_class WHERE relname = 'raw'")
    with pytest.raises(psycopg.errors.DataException, match="compact sketch is damaged"):
        db.execute("SELECT bytes::hll FROM raw")


def test_a_full_sketch_of_log2m_12_stays_in_its_row(db: Connection) -> None:
    db.execute("""CREATE TABLE daily AS SELECT current_date, hll_compact(hll_add_agg(i, 12))
                  FROM generate_series(1, 100000) AS i""")
    toast = "SELECT pg_relation_size(reltoastrelid) FROM pg_class WHERE relname = 'daily'"
    assert value(db, toast) == 0
