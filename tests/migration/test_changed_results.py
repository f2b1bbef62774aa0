"""What 3.1.0 stored with a function whose results 3.2.0 changes is computed again, or named."""

import psycopg
import pytest

from migration.releases import upgrade_from
from runner import Connection, Server
from support import catalog, rollups
from support.plans import value

HUNDRED = "(SELECT theta_add_agg(i) FROM generate_series(1, 100) AS i)"
EXACT = "(SELECT theta_add_agg(i, 1, 16) FROM generate_series(1, 6000) AS i)"
EMPTY = "(SELECT theta_add_agg(NULL::int))"
COLUMNS = "(g int, s theta, big theta, empty theta, a hll, b hll, c cms)"
# By the step at which their results change.
WITH_THE_FILES = {
    "shared": "theta_intersect_agg(s)",
    "united": "theta_union_agg(big)",
    "operated": "max(theta_count(big || empty))",
    "described": "max(cms_info(c)::text)",
}
WITH_THE_UPDATE = {"joined": "hll_union_agg(a || b)", "wrapped": "hll_union_agg(both_of(a, b))"}
UNCHANGED = {"plain": "hll_union_agg(a), theta_add_agg(g), max(theta_count(s & big))"}
WRAPPER = """CREATE FUNCTION both_of(a hll, b hll) RETURNS hll IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN a OPERATOR(public.||) b; END'"""
CHANGED = "was computed with a function whose results change"


def update(db: Connection) -> dict[str, str]:
    """Its warnings, each with its hint."""
    warnings: dict[str, str] = {}
    db.add_notice_handler(lambda w: warnings.update({str(w.message_primary): str(w.message_hint)}))
    db.execute("ALTER EXTENSION hll UPDATE")
    assert value(db, catalog.VERSION) == catalog.CURRENT
    return warnings


@pytest.mark.parametrize("partitioned", [False, True])
def test_a_live_rollup_equals_its_query_with_no_step_from_the_user(partitioned: bool) -> None:
    queries = {
        name: f"SELECT g, {columns} FROM t GROUP BY g"
        for name, columns in (WITH_THE_FILES | WITH_THE_UPDATE | UNCHANGED).items()
    }
    insert = f"""INSERT INTO t VALUES
        (%(g)s, {HUNDRED}, {EXACT}, {EMPTY}, hll_insert(NULL, 1), NULL, cms_add(NULL, 1)),
        (%(g)s, NULL, {EMPTY}, NULL, hll_insert(NULL, 2), hll_insert(NULL, 3), NULL)"""

    def scanning(db: Connection) -> set[str]:
        return {name for name in queries if rollups.rows_read(db, f"TABLE {name}")}

    with upgrade_from("3.1.0") as upgrade:
        with upgrade.database.connect() as db:
            db.execute(f"CREATE TABLE t {COLUMNS} {'PARTITION BY LIST (g)' * partitioned}")
            if partitioned:
                db.execute("CREATE TABLE rest PARTITION OF t DEFAULT")
            db.execute(WRAPPER)
            for name, query in queries.items():
                rollups.create(db, query, name)
            rollups.create(db, queries["joined"], "kept", keep_history=True)
            db.execute(insert, {"g": 1})
            assert scanning(db) == set()
        upgrade.swap_files()
        with upgrade.database.connect() as db, upgrade.database.connect() as writer:
            # Sessions with either library may write now, so the parts of both must go on counting.
            assert scanning(db) == set()
            writer.execute(insert, {"g": 2})
            assert scanning(db) == set()

            # A view's trigger has no such choice.
            triggers = """SELECT array_agg(DISTINCT tgenabled::text) FROM pg_trigger
                JOIN pg_class ON pg_class.oid = tgrelid WHERE relkind <> 'v'"""
            enabled = value(db, triggers)
            assert update(db) == {}
            assert value(db, triggers) == enabled
            assert scanning(db) == set()
            assert [name for name in queries if rollups.differences(db, queries[name], name)] == []
            for group in 3, 4:
                writer.execute(insert, {"g": group})
                for name, query in queries.items():
                    rollups.check(db, query, name)
            assert scanning(db) == set()
            history = "SELECT array_agg(hll_count(hll_union_agg) ORDER BY g) FROM kept"
            assert value(db, history) == [2, 2, 3, 3]


def test_rows_that_a_session_with_the_old_library_writes_are_not_lost() -> None:
    query = "SELECT g, theta_union_agg(s), count(*) FROM t GROUP BY g"
    insert = f"INSERT INTO t VALUES (1, {HUNDRED})"
    with upgrade_from("3.1.0") as upgrade, upgrade.database.connect() as old:
        old.execute(f"CREATE TABLE t {COLUMNS}")
        rollups.create(old, query, "united")
        old.execute(insert)
        upgrade.database.server.tree.install_ours()
        with upgrade.database.connect() as new:
            new.execute("SELECT hll_vacuum_rollup('united')")
            old.execute(insert)
            assert value(new, "SELECT count FROM united") == 2


@pytest.mark.server_warning(f"materialized view public.copied {CHANGED}")
def test_the_update_writes_each_outdated_view_anew_though_its_owner_may_create_nothing() -> None:
    queries = {
        "keyless": "SELECT theta_intersect_agg(s) FROM t",
        "filtered": "SELECT g, theta_intersect_agg(s) FILTER (WHERE g > 0) FROM t GROUP BY g",
        "keyed": "SELECT g, theta_intersect_agg(s), max(g) FILTER (WHERE g > 0) FROM t GROUP BY g",
    }
    with upgrade_from("3.1.0") as upgrade:
        with upgrade.database.connect() as db:
            db.execute(f"""
                CREATE ROLE owner; GRANT CREATE ON SCHEMA public TO owner; SET ROLE owner;
                CREATE TABLE t {COLUMNS}; INSERT INTO t VALUES (1, {HUNDRED}), (1, NULL)""")
            for name, query in queries.items():
                rollups.create(db, query, name)
            db.execute("""
                CREATE MATERIALIZED VIEW copied AS TABLE keyless;
                RESET ROLE; REVOKE CREATE ON SCHEMA public FROM owner, PUBLIC""")
        upgrade.swap_files()
        with upgrade.database.connect() as db:
            warnings = update(db)
            assert warnings.pop(
                "materialized view public.copied was computed with a function whose results change"
            )
            assert warnings == {}
            db.execute("SET ROLE owner")
            for name, query in queries.items():
                rollups.check(db, query, name)
        restored = upgrade.restore(upgrade.dump())
        assert restored.psql("SELECT theta_count(theta_intersect_agg) FROM copied") == "0"


@pytest.mark.server_warning(f".* public.(held|held.c|united) {CHANGED}")
def test_the_update_is_refused_for_each_key_and_warns_of_the_rest(server: Server) -> None:
    database = server.create_database(extension=False)
    with database.connect() as db:
        db.execute("CREATE EXTENSION hll VERSION '3.1.0'")
        db.execute(f"""
            CREATE TABLE t {COLUMNS}; {WRAPPER};
            CREATE FUNCTION twice(t text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT t || t';
            CREATE INDEX innocent ON t (hll_count(a), theta_count(s & big), twice(g::text));
            CREATE DOMAIN users AS hll;
            CREATE FUNCTION ends(s users[]) RETURNS text IMMUTABLE LANGUAGE sql
                AS 'SELECT (s[1] OPERATOR(public.||) s[2])::text';
            CREATE INDEX of_array ON t (ends(ARRAY[a, b]::users[]));
            CREATE INDEX of_cms ON t (cms_info(c));
            CREATE INDEX of_hll ON t (hll_count(a || b));
            CREATE INDEX of_theta ON t (g) WHERE theta_count(s || big) > 0;
            CREATE INDEX of_wrapper ON t (hll_count(both_of(a, b)));
            CREATE TABLE split (a hll, b hll) PARTITION BY RANGE (hll_count(hll_union(a, b)));
            CREATE TABLE held (a hll, b hll, c hll GENERATED ALWAYS AS (a || b) STORED,
                CONSTRAINT few CHECK (hll_count(a || b) < 9));
            CREATE MATERIALIZED VIEW united AS SELECT s || big FROM t;
            CREATE MATERIALIZED VIEW counted AS SELECT hll_count(a) FROM t""")
        indexes = ["of_array", "of_cms", "of_hll", "of_theta", "of_wrapper"]
        with pytest.raises(psycopg.errors.DependentObjectsStillExist) as refusal:
            db.execute("ALTER EXTENSION hll UPDATE")
        with pytest.raises(psycopg.errors.DependentObjectsStillExist):
            db.execute("GRANT USAGE ON TYPE cms TO PUBLIC; ALTER EXTENSION hll UPDATE")
        named = str(refusal.value.diag.message_primary).partition(" stored in ")[2].split(", ")
        assert named == [f"index public.{name}" for name in indexes] + [
            "the partition key of public.split"
        ]
        db.execute(f"DROP INDEX {', '.join(indexes)}; DROP TABLE split")
        assert {warning.partition(" was computed")[0] for warning in update(db)} == {
            "CHECK constraint few on public.held",
            "generated column public.held.c",
            "materialized view public.united",
        }
    database.drop()


@pytest.mark.parametrize(("version", "is_refused"), [("2.16", False), ("3.0.0", True)])
def test_only_a_catalog_that_had_plain_values_is_refused(
    server: Server, version: str, is_refused: bool
) -> None:
    database = server.create_database(extension=False)
    with database.connect() as db:
        db.execute(f"CREATE EXTENSION hll VERSION '{version}'")
        db.execute("""
            CREATE TABLE t (a hll, b hll, c hll GENERATED ALWAYS AS (a || b) STORED);
            CREATE INDEX ON t (hll_type(a || b))""")
        if is_refused:
            assert rollups.refused(db, "ALTER EXTENSION hll UPDATE").sqlstate == "2BP01"
        else:
            assert update(db) == {}
    database.drop()
