"""Replacing postgresql-hll in place: the swap of files, ALTER EXTENSION UPDATE, and dumps."""

import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack

import psycopg
import pytest

from runner import ROOT, Connection, Database, Server, Tree, manual
from runner.process import run
from support import catalog
from support.catalog import VERSION
from support.expected_warnings import old_estimate
from support.peer import VERSIONS, old_database, outcome, warnings

UPDATE = "ALTER EXTENSION hll UPDATE"

# The sizes give every representation, and the last column is TOASTed.
APPLICATION = """
    CREATE SCHEMA app;
    CREATE TABLE app.daily (
        day integer PRIMARY KEY,
        users hll(11, 5) NOT NULL DEFAULT hll_empty(),
        last hll_hashval DEFAULT hll_hash_text('nobody'),
        estimate float8 GENERATED ALWAYS AS (#users) STORED,
        wide hll
    );
    INSERT INTO app.daily (day) VALUES (0);
    INSERT INTO app.daily (day, users, wide)
    SELECT n, hll_add_agg(hll_hash_integer(i)), hll_add_agg(hll_hash_text(i::text), 14, 6)
    FROM unnest(ARRAY[1, 100, 300, 5000, 50000]) AS n, generate_series(1, n) AS i GROUP BY n;
    CREATE INDEX by_type ON app.daily (hll_type(users));
    CREATE INDEX by_estimate ON app.daily (hll_cardinality(users));
    CREATE AGGREGATE app.uniques(hll_hashval)
        (SFUNC = hll_add_trans0, STYPE = internal, FINALFUNC = hll_card_unpacked);
    CREATE VIEW app.sketches AS
    SELECT hll_union_agg(users) AS users, hll_union_agg(hll_send(wide)::hll) AS wide,
        hll_add_agg(last) || hll_add_agg(last, 11) || hll_add_agg(last, 11, 5)
            || hll_add_agg(last, 11, 5, -1) || hll_add_agg(last, 11, 5, -1, 1) AS lasts
    FROM app.daily;
    CREATE VIEW app.estimates AS
    SELECT (SELECT hll_cardinality(users) FROM app.sketches) AS of_union,
        app.uniques(hll_hash_integer(i)) AS of_own_aggregate
    FROM generate_series(1, 50000) AS i;
"""
STORED = """
    SELECT * FROM app.daily ORDER BY day;
    SELECT * FROM app.sketches;
    SET enable_seqscan = off;
    SELECT day FROM app.daily WHERE hll_type(users) = 4 ORDER BY day;
"""
ESTIMATED = """
    SELECT * FROM app.estimates;
    SELECT #users, #wide FROM app.daily ORDER BY day;
    SET enable_seqscan = off;
    SELECT day FROM app.daily WHERE hll_cardinality(users) = #users ORDER BY hll_cardinality(users);
"""
FILES = """
    SELECT relname, relfilenode FROM pg_class
    WHERE oid >= 16384 AND relname NOT IN ('by_estimate', 'hll_rollups') ORDER BY 1"""


@pytest.fixture
def old(swapped: Server) -> Iterator[Connection]:
    """A connection to a database that awaits the update."""
    with old_database(swapped) as database, database.connect() as db:
        yield db


def refusal(db: Connection, sqlstate: str) -> psycopg.errors.Diagnostic:
    """Why the update fails. It must leave the old version in place."""
    before = outcome(db, VERSION)
    with pytest.raises(psycopg.Error) as error:
        db.execute(UPDATE)
    assert error.value.sqlstate == sqlstate
    assert outcome(db, VERSION) == before
    return error.value.diag


def stale_objects(db: Connection) -> set[str]:
    """Updates, and returns what the warnings name."""
    return {re.sub("WARNING: (.*) was computed .*", r"\1", text) for text in warnings(db, UPDATE)}


@old_estimate("generated column app.daily.estimate")
def test_each_version_survives_the_swap_and_updates_to_a_fresh_catalog() -> None:
    tree = Tree.peer()
    with tree.server() as server, ExitStack() as stack:
        databases = [stack.enter_context(old_database(server, version)) for version in VERSIONS]
        for database in databases:
            database.psql(APPLICATION)
        stored, estimated = databases[0].psql(STORED), databases[0].psql(ESTIMATED)

        server.stop()
        tree.uninstall()
        tree.install_ours()
        server.start()

        fresh = catalog.fresh(server)
        for database in databases:
            assert database.psql(STORED) == stored
            assert database.psql(ESTIMATED) == estimated
            files = database.psql(FILES)
            with database.connect() as db:
                assert "index app.by_estimate" in refusal(db, "2BP01").message_primary
                db.execute("DROP INDEX app.by_estimate")
                assert stale_objects(db) == {"generated column app.daily.estimate"}
                assert database.psql(STORED) == stored
                assert database.psql(FILES) == files
                # Both views' estimates are of the same 50,000 values, by the new estimator.
                new, classic = outcome(
                    db, "SELECT #users, hll_cardinality_classic(users) FROM app.sketches"
                )
                assert outcome(db, "TABLE app.estimates") == (new, new)
                assert float(estimated.split("|")[0]) == classic != new
                db.execute("DROP SCHEMA app CASCADE")
            catalog.assert_equals(database, fresh)


@pytest.mark.parametrize(("version", "schema"), [("2.10", "public"), ("2.16", '"Odd $$ name"')])
def test_the_update_works_beside_old_scripts_and_in_any_schema(
    swapped: Server, version: str, schema: str
) -> None:
    with old_database(swapped, version, schema) as database:
        database.psql(UPDATE)
        catalog.assert_equals(database, catalog.fresh(swapped, schema))


@pytest.mark.parametrize(("version", "is_parallel"), [("2.10", False), ("2.16", True)])
def test_table_scans_under_an_old_catalog_give_postgresql_hlls_answers(
    swapped: Server, peer_server: Server, version: str, is_parallel: bool
) -> None:
    query = "SELECT hll_add_agg(hll_hash_integer(i)), #hll_add_agg(hll_hash_integer(i), 9) FROM t"
    answers = []
    for server in (swapped, peer_server):
        with old_database(server, version) as database, database.connect() as db:
            # The rewrite has no aggregate to use before the update.
            db.execute("""
                CREATE TABLE t WITH (parallel_workers = 2) AS SELECT generate_series(1, 50000) AS i;
                SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
                SET hll.approximate_count_distinct = on""")
            assert ("Finalize" in str(outcome(db, f"EXPLAIN {query}"))) == is_parallel
            answers.append(outcome(db, query))
            assert outcome(db, "SELECT count(DISTINCT i) FROM t") == 50000
    assert answers[0] == answers[1]


HELPERS = """
    CREATE TABLE t (s hll, bytes bytea, n integer);
    CREATE FUNCTION by_name(hll) RETURNS float8 IMMUTABLE LANGUAGE sql
        AS 'SELECT public.HLL_Cardinality($1)';
    CREATE FUNCTION by_operator(s hll) RETURNS float8 IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN #s; END';
    CREATE FUNCTION by_helper(hll) RETURNS float8 IMMUTABLE LANGUAGE sql
        AS 'SELECT public.by_name($1)';
    CREATE OPERATOR @ (RIGHTARG = hll, FUNCTION = hll_cardinality);
    CREATE CAST (hll AS float8) WITH FUNCTION hll_cardinality(hll);
    CREATE AGGREGATE uniques(hll)
        (SFUNC = hll_union_trans, STYPE = internal, FINALFUNC = hll_ceil_card_unpacked);
    CREATE FUNCTION by_size(hll, hll) RETURNS integer IMMUTABLE LANGUAGE sql
        AS 'SELECT btfloat8cmp(#$1, #$2)';
    CREATE OPERATOR CLASS size_ops FOR TYPE hll USING btree AS FUNCTION 1 by_size(hll, hll);
"""


def test_the_update_names_every_index_and_partition_key_that_holds_estimates(
    old: Connection,
) -> None:
    indexes = {
        "direct": "(hll_cardinality(s))",
        "prefix": "((#s))",
        "partial": "(n) WHERE #s > 10",
        "from_bytes": "((#bytes::hll))",
        "sql_body": "(by_name(s))",
        "plpgsql_body": "(by_operator(s))",
        "two_calls_away": "(by_helper(s))",
        "own_operator": "((@s))",
        "own_cast": "((s::float8))",
        "own_class": "(s size_ops)",
    }
    old.execute(HELPERS)
    for name, definition in indexes.items():
        old.execute(f"CREATE INDEX {name} ON t {definition}")
    old.execute("""
        ALTER TABLE t ADD CONSTRAINT exclusion EXCLUDE ((#s) WITH =);
        CREATE TABLE by_range (s hll) PARTITION BY RANGE ((#s));
        CREATE TABLE part PARTITION OF by_range DEFAULT;
        CREATE INDEX partitioned ON by_range ((#s));
    """)
    names = [f"index public.{name}" for name in [*indexes, "exclusion", "partitioned"]]
    listed = refusal(old, "2BP01").message_primary.split(" stored in ")[1]
    assert listed.split(", ") == [*sorted(names), "the partition key of public.by_range"]


@old_estimate("(generated column|CHECK constraint|materialized view) .*")
def test_the_update_warns_of_each_stored_estimate_and_of_nothing_else(old: Connection) -> None:
    old.execute(HELPERS)
    old.execute("""
        ALTER TABLE t ADD direct float8 GENERATED ALWAYS AS (#s) STORED,
            ADD indirect float8 GENERATED ALWAYS AS (by_helper(s)) STORED,
            ADD CONSTRAINT small CHECK (#s < 1000);
        CREATE DOMAIN tiny AS hll CONSTRAINT few CHECK (hll_cardinality(VALUE) < 10);
        CREATE VIEW live AS SELECT #s AS estimate FROM t;
        CREATE MATERIALIZED VIEW of_view AS TABLE live;
        CREATE MATERIALIZED VIEW of_copy AS TABLE of_view;
        CREATE MATERIALIZED VIEW of_aggregate AS SELECT uniques(s) FROM t;

        -- None of these goes wrong.
        ALTER TABLE t ADD kind integer GENERATED ALWAYS AS (hll_type(s)) STORED,
            ADD fresh float8 DEFAULT #hll_empty();
        CREATE INDEX ON t (direct);
        CREATE INDEX ON t (hll_log2m(s));
        CREATE INDEX ON of_view (estimate);
        CREATE MATERIALIZED VIEW of_sketches AS SELECT hll_union_agg(s) FROM t;
        CREATE FUNCTION flip(integer) RETURNS integer IMMUTABLE LANGUAGE sql AS 'SELECT $1 # 1';
        CREATE INDEX ON t (flip(n));
    """)
    assert stale_objects(old) == {
        "generated column public.t.direct",
        "generated column public.t.indirect",
        "CHECK constraint small on public.t",
        "CHECK constraint few on domain public.tiny",
        "materialized view public.of_view",
        "materialized view public.of_copy",
        "materialized view public.of_aggregate",
    }


def test_a_view_keeps_the_unchecked_cast_and_its_readers_validate(old: Connection) -> None:
    old.execute(r"""
        CREATE TABLE t AS SELECT '\x118b7f'::bytea AS bytes;
        CREATE VIEW v AS SELECT bytes::hll AS s FROM t""")
    old.execute(UPDATE)
    assert outcome(old, "SELECT #s FROM v") == 0
    old.execute(r"UPDATE t SET bytes = '\x148b7f00'")
    assert outcome(old, "SELECT hll_is_valid(s) FROM v") is False
    for reader in ("#s", "hll_type(s)", "s || s", "hll_union_agg(s)", "s::hll(11)"):
        assert outcome(old, f"SELECT {reader} FROM v") == "22000"


def test_the_update_keeps_grants_and_gives_domains_binary_io(old: Connection) -> None:
    old.execute("""
        REVOKE EXECUTE ON FUNCTION hll_print(hll), hll_union_agg(hll) FROM PUBLIC;
        CREATE DOMAIN visitor AS hll_hashval""")
    old.execute(UPDATE)
    allowed = "has_function_privilege('public', f, 'execute')"
    functions = "unnest(ARRAY['hll_print(hll)', 'hll_union_agg(hll)', 'hll_type(hll)']) AS f"
    assert outcome(old, f"SELECT array_agg({allowed}) FROM {functions}") == [False, False, True]
    assert old.execute("SELECT '7'::visitor", binary=True).fetchall() == [((7).to_bytes(8),)]


@pytest.mark.parametrize(
    ("create", "sqlstate", "drop"),
    [
        ("CREATE CAST (hll AS bytea) WITHOUT FUNCTION", "42710", "DROP CAST (hll AS bytea)"),
        (
            "CREATE OPERATOR CLASS mine DEFAULT FOR TYPE hll_hashval USING hash AS OPERATOR 1 =",
            "42710",
            "DROP OPERATOR FAMILY mine USING hash",
        ),
        (
            "CREATE FUNCTION hll_count(hll) RETURNS bigint LANGUAGE sql AS 'SELECT 1::bigint'",
            "42723",
            "DROP FUNCTION hll_count",
        ),
        (
            "CREATE OPERATOR < (LEFTARG = hll, RIGHTARG = hll, FUNCTION = hll_ne)",
            "42723",
            "DROP OPERATOR < (hll, hll)",
        ),
    ],
    ids=["cast", "operator class", "function", "operator"],
)
def test_a_users_object_in_the_way_is_reported_and_never_taken_over(
    old: Connection, create: str, sqlstate: str, drop: str
) -> None:
    old.execute(create)
    refusal(old, sqlstate)
    old.execute(drop)
    old.execute(UPDATE)
    assert outcome(old, VERSION) == catalog.CURRENT


TOOLKIT = """
    CREATE FUNCTION toolkit_step(bigint, anyelement) RETURNS bigint LANGUAGE sql AS 'SELECT $1';
    CREATE AGGREGATE approx_count_distinct(anyelement)
        (SFUNC = toolkit_step, STYPE = bigint, INITCOND = -1);
"""


def test_beside_timescaledb_toolkit_the_install_asks_for_another_schema(server: Server) -> None:
    with server.create_database(extension=False).connect() as db:
        db.execute(TOOLKIT)
        with pytest.raises(psycopg.errors.DuplicateFunction) as error:
            db.execute("CREATE EXTENSION hll")
        assert "CREATE EXTENSION hll SCHEMA" in error.value.diag.message_hint
        db.execute("CREATE SCHEMA sketches; CREATE EXTENSION hll SCHEMA sketches")
        for path, count in (("public, sketches", -1), ("sketches, public", 1)):
            db.execute(f"SET search_path = {path}")
            assert outcome(db, "SELECT approx_count_distinct(7)") == count


def guide(test: str) -> list[manual.Example]:
    examples = manual.examples(ROOT / "docs/migrating.md")
    chosen = [
        example
        for example in examples
        if example.test == f"tests/migration/test_upgrade.py::{test}"
    ]
    assert chosen
    return chosen


def test_the_guide_moves_hll_out_of_toolkits_schema(swapped: Server) -> None:
    with old_database(swapped) as database, database.connect() as db:
        db.execute(TOOLKIT + "CREATE VIEW v AS SELECT #hll_add_agg(hll_hash_integer(7))")
        assert "docs/migrating.md" in refusal(db, "42723").message_hint
        manual.check(database, guide("test_the_guide_moves_hll_out_of_toolkits_schema"))
        both = "SELECT approx_count_distinct(7), hll.approx_count_distinct(7), (TABLE v)"
        assert outcome(db, both) == (-1, 1, 1)


@old_estimate("generated column public.daily.estimate")
def test_the_steps_of_the_guide(swapped: Server) -> None:
    with old_database(swapped) as database:
        database.psql(r"""
            CREATE TABLE daily
                (day date, users hll, estimate float8 GENERATED ALWAYS AS (#users) STORED);
            INSERT INTO daily SELECT '2024-01-01', hll_add_agg(hll_hash_integer(i))
            FROM generate_series(1, 5000) AS i;
            CREATE INDEX daily_size ON daily (hll_cardinality(users));
            CREATE TABLE imported AS SELECT 1 AS id, '\x148b7f00'::bytea::hll AS users;
        """)
        manual.check(database, guide("test_the_steps_of_the_guide"))
        assert database.psql("SELECT estimate = #users FROM daily") == "t"


def test_before_the_update_the_old_files_can_simply_be_put_back() -> None:
    tree = Tree.peer()
    with tree.server() as server:
        database = server.create_database()
        database.psql(APPLICATION)
        server.stop()
        tree.install_ours()
        server.start()
        database.psql("UPDATE app.daily SET users = users || hll_hash_integer(-day)")
        answers = database.psql(STORED + ESTIMATED)
        server.stop()
        tree.install_peer()
        server.start()
        assert database.psql(STORED + ESTIMATED) == answers


def test_dumps_restore_in_both_directions(peer_database: Database, server: Server) -> None:
    def copy(source: Database, target: Database) -> None:
        target.psql(source.run("pg_dump").stdout)

    peer_database.psql(APPLICATION + "ALTER TABLE app.daily DROP estimate")
    ours = server.create_database(extension=False)
    copy(peer_database, ours)
    assert ours.psql(VERSION) == catalog.CURRENT
    assert ours.psql(STORED) == peer_database.psql(STORED)

    more = "UPDATE app.daily SET users = users || hll_hash_integer(-day), wide = wide || last"
    ours.psql(more)
    peer_database.psql(more)
    back = peer_database.server.create_database(extension=False)
    copy(ours, back)
    assert back.psql(VERSION) == "2.16"
    assert back.psql(STORED + ESTIMATED) == peer_database.psql(STORED + ESTIMATED)


@pytest.mark.slow
@pytest.mark.parametrize("major", [13, 18])
def test_the_scripts_on_the_oldest_and_newest_postgresql(major: int) -> None:
    # These need no postgresql-hll library, which Debian builds for one version only.
    chosen = "(test_the_update_ or guide or in_the_way or test_trusted) and not slow"
    files = [__file__, "tests/migration/test_trusted.py"]
    run(sys.executable, "-m", "pytest", "--quiet", f"--pg={major}", "-k", chosen, *files, cwd=ROOT)
