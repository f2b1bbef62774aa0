"""What the manual warns of in words does happen, and what it advises in its place works."""

import psycopg
import pytest

from runner import ROOT, Connection, manual
from support.plans import explain, value


def found(db: Connection, expression: str) -> int:
    """How many rows of `t` its index finds, when each is looked up by its own value."""
    db.execute("SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off")
    query = f"""SELECT count(*) FROM (SELECT {expression} AS wanted FROM t OFFSET 0) AS probes
                WHERE EXISTS (SELECT FROM t WHERE {expression} = wanted OFFSET 0)"""
    assert "by_sketch" in explain(db, query)
    return value(db, query)


@pytest.mark.parametrize(
    ("expression", "change"),
    [
        ("hll_insert(NULL, mood)", "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'"),
        ("cms_add(NULL, mood)", "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'"),
        ("hll_insert(hll_empty(), id)", "SET hll.default_log2m = 12"),
        ("hll_add(hll_empty(11), hll_hash_integer(id))", "SET hll.default_regwidth = 6"),
        ("hll_add(hll_empty(11, 5, 0, 1), hll_hash_integer(id))", "SET hll.max_sparse = 0"),
    ],
)
def test_an_index_goes_stale_until_it_is_rebuilt(
    db: Connection, expression: str, change: str
) -> None:
    db.execute(f"""
        CREATE TYPE mood AS ENUM ('sad');
        CREATE TABLE t AS SELECT 1 AS id, 'sad'::mood;
        CREATE INDEX by_sketch ON t ({expression})""")
    assert found(db, expression) == 1
    db.execute(change)
    with psycopg.connect(db.info.dsn, autocommit=True) as later:
        if change.startswith("SET"):
            later.execute(change)
        assert found(later, expression) == 0
        later.execute("REINDEX INDEX by_sketch")
        assert found(later, expression) == 1


def test_an_index_with_all_four_parameters_outlasts_the_defaults(db: Connection) -> None:
    expression = "hll_add(hll_empty(11, 5, -1, 1), hll_hash_integer(id))"
    db.execute(f"CREATE TABLE t AS SELECT 1 AS id; CREATE INDEX by_sketch ON t ({expression})")
    db.execute("SELECT hll_set_defaults(12, 6, 0, 0)")
    assert found(db, expression) == 1


def test_an_aggregate_of_ones_own_needs_a_superuser(db: Connection) -> None:
    create = """CREATE AGGREGATE uniques(hll_hashval)
                    (SFUNC = hll_add_trans0, STYPE = internal, FINALFUNC = hll_card_unpacked)"""
    db.execute("GRANT CREATE ON SCHEMA public TO pg_monitor; SET ROLE pg_monitor")
    with pytest.raises(psycopg.errors.InvalidFunctionDefinition, match="cannot be internal"):
        db.execute(create)
    db.execute("RESET ROLE")
    db.execute(create)
    assert value(db, "SELECT uniques(hll_hash_integer(i)) FROM generate_series(1, 9) AS i") == 9


@pytest.mark.parametrize("log2m", [8, 14, 18])
def test_the_array_upsert_keeps_any_rows_precision(db: Connection, log2m: int) -> None:
    examples = manual.examples(ROOT / "docs/recipes.md")
    [upsert] = [e.sql for e in examples if "INTO daily VALUES" in e.sql and "ARRAY" in e.sql]
    db.execute(f"""
        CREATE TABLE daily (day date, channel text, users hll, PRIMARY KEY (day, channel));
        INSERT INTO daily SELECT '2026-04-05', 'web', hll_add_agg(-i, {log2m})
        FROM generate_series(1, 50000) AS i""")
    db.execute(upsert)
    assert value(db, "SELECT users FROM daily") == value(
        db,
        f"""SELECT hll_add_agg(i, {log2m})
            FROM (SELECT generate_series(-50000, -1) UNION ALL VALUES (15), (16), (23)) AS t (i)""",
    )


def test_the_upsert_outlasts_null_and_refuses_another_precision(db: Connection) -> None:
    examples = manual.examples(ROOT / "docs/recipes.md")
    [upsert] = [e.sql for e in examples if "daily.users || excluded.users" in e.sql]
    db.execute("""
        CREATE TABLE events AS
        SELECT timestamp '2026-04-05' AS at, 'web' AS channel, generate_series(1, 9) AS user_id;
        CREATE TABLE daily (day date, channel text, users hll, PRIMARY KEY (day, channel));
        INSERT INTO daily VALUES ('2026-04-05', 'web', hll_empty(14))""")
    of_null = upsert.replace("hll_add_agg(user_id)", "NULL::hll")
    db.execute(of_null)
    assert value(db, "SELECT users = hll_empty(14) FROM daily")
    db.execute("UPDATE daily SET users = NULL")
    for statement in upsert, of_null:
        db.execute(statement)
        assert value(db, "SELECT hll_count(users) FROM daily") == 9
    with pytest.raises(psycopg.errors.DataException, match="different precision"):
        db.execute(upsert.replace("hll_add_agg(user_id)", "hll_add_agg(user_id, 11)"))


def test_a_driver_need_know_only_bytea(db: Connection) -> None:
    stored = value(db, "SELECT hll_insert(NULL, 1)::bytea")
    db.execute("PREPARE passed AS SELECT $1::bytea::hll")
    types = "SELECT parameter_types::text FROM pg_prepared_statements WHERE name = 'passed'"
    assert value(db, types) == "{bytea}"
    assert db.execute("SELECT hll_count(%b::bytea::hll)", [stored]).fetchall() == [(1,)]


def test_a_sketch_is_no_number_and_no_array(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t AS SELECT n, hll_add_agg(i) AS users
        FROM unnest(ARRAY[3, 40, 500]) AS n, generate_series(1, n) AS i GROUP BY n""")
    for tried in ("users || 42", "sum(users)"):
        with pytest.raises(psycopg.errors.UndefinedFunction, match="does not exist"):
            db.execute(f"SELECT {tried} FROM t")
    order = "SELECT array_agg(n ORDER BY {}) FROM t"
    assert value(db, order.format("users")) == value(db, order.format("users::bytea"))
    assert value(db, order.format("users")) != [3, 40, 500]
    assert value(db, order.format("hll_count(users)")) == [3, 40, 500]


def test_a_large_sketch_still_tells_who_is_not_in_it(db: Connection) -> None:
    db.execute("CREATE TABLE t AS SELECT hll_add_agg(i, 8) AS s FROM generate_series(1, 300) AS i")
    matches = "SELECT count(*) FROM t, generate_series({}, {}) AS i WHERE hll_insert(s, i) = s"
    assert value(db, matches.format(1, 300)) == 300
    assert 0 < value(db, matches.format(301, 600)) < 300
