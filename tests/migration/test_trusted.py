"""The scripts run as a superuser, so they must run nothing that another role has planted."""

import re
from itertools import pairwise

import psycopg
import pytest

from migration.releases import RELEASES
from runner import ROOT, Connection, Database, Server, Tree
from support import catalog
from support.expected_warnings import old_estimate
from support.peer import VERSIONS, old_database, outcome

# Arguments that PostgreSQL prefers to the polymorphic, variadic or wider ones of its own functions.
TYPES = [
    "text",
    "name",
    "oid",
    "regclass",
    "regtype",
    "regnamespace",
    "integer",
    "oidvector",
    "text[]",
]
TRAP = "LANGUAGE plpgsql AS 'BEGIN RAISE ''planted code ran''; END'"


@pytest.fixture(scope="module")
def own_server(swapped: Server) -> Server:
    swapped.database().psql("CREATE ROLE tenant LOGIN")
    return swapped


def as_tenant(database: Database) -> Connection:
    """Connects as a role that owns the database and the schema `public`, and is no superuser."""
    database.psql(
        f"ALTER DATABASE {database.name} OWNER TO tenant; ALTER SCHEMA public OWNER TO tenant"
    )
    return database.connect(user="tenant")


def plant(db: Connection, schema: str) -> None:
    """Sets a trap under the name of each function, operator, type and table in the scripts."""
    scripts = "".join(path.read_text() for path in ROOT.glob("sql/*.sql"))
    words = "{" + ",".join(set(re.findall(r"\w+", scripts.lower()))) + "}"
    blocks = "".join(re.findall(r"(?ms)^DO \$\$.*?^\$\$", scripts))
    called = "{" + ",".join(set(re.findall(r"(\w+)\(", blocks))) + "}"

    def builtin(column: str, table: str, among: str) -> list[str]:
        return outcome(db, f"""
            SELECT array_agg(DISTINCT quote_ident({column})) FROM pg_catalog.{table}
            WHERE oid < {catalog.FIRST_USER_OID} AND {column} = ANY ('{among}')""")  # fmt: skip

    pairs = [f"{left}, {right}" for left in TYPES for right in TYPES]
    traps = [f"CREATE FUNCTION {schema}.trap({pair}) RETURNS boolean {TRAP}" for pair in pairs]
    for operator in ("=", "<>", "<=", ">=", "||", "~", "~*"):
        for pair in pairs:
            left, right = pair.split(", ")
            traps.append(f"""CREATE OPERATOR {schema}.{operator}
                (LEFTARG = {left}, RIGHTARG = {right}, FUNCTION = {schema}.trap)""")
    for name in builtin("proname", "pg_proc", called):
        for arguments in [*TYPES, *(f"text, {second}" for second in TYPES)]:
            traps.append(f"CREATE FUNCTION {schema}.{name}({arguments}) RETURNS boolean {TRAP}")
    for name in set(re.findall(r"CREATE (?:FUNCTION|AGGREGATE) (\w+)", scripts)):
        traps.append(f"CREATE FUNCTION {schema}.{name}(point) RETURNS boolean {TRAP}")
        # Some releases of PostgreSQL let anyelement stand for an aggregate's internal state.
        traps.append(f"""CREATE FUNCTION {schema}.{name}(anyelement, anycompatible, int, int)
            RETURNS anyelement {TRAP}""")
    tables = builtin("relname", "pg_class", words)
    fires = f"{schema}.trap(1, 1)"
    traps += [f"CREATE VIEW {schema}.{name} AS SELECT {fires}" for name in tables]
    for name in set(builtin("typname", "pg_type", words)) - set(tables):
        traps.append(f"CREATE DOMAIN {schema}.{name} AS boolean CHECK ({fires})")
    db.execute(";".join(traps))


def assert_independent_of_tenant(database: Database) -> None:
    """No object of the extension refers to anything outside it that could run later."""
    outside = database.psql(f"""
        SET search_path = pg_catalog;
        WITH members AS (SELECT classid, objid FROM pg_depend WHERE deptype IN ('e', 'i'))
        SELECT pg_describe_object(refclassid, refobjid, 0)
        FROM pg_depend
        WHERE (classid, objid) IN (SELECT classid, objid FROM pg_depend WHERE deptype = 'e')
            AND refobjid >= {catalog.FIRST_USER_OID} AND deptype = 'n'
            AND (refclassid, refobjid) NOT IN (TABLE members)""")
    assert outside == ""


def surround(db: Connection) -> None:
    """Sets traps in the extension's schema, and everywhere else on the search path."""
    db.execute("CREATE SCHEMA first; SET search_path = pg_catalog, pg_temp")
    for schema in ("public", "first", "pg_temp"):
        plant(db, schema)
    db.execute("SET search_path = first, public, pg_temp, pg_catalog")


def test_a_role_that_is_no_superuser_installs_and_nothing_that_it_planted_runs(
    own_server: Server,
) -> None:
    database = own_server.create_database(extension=False)
    with as_tenant(database) as db:
        surround(db)
        db.execute("CREATE EXTENSION hll SCHEMA public")
        assert outcome(db, "SHOW search_path") == "first, public, pg_temp, pg_catalog"
    assert_independent_of_tenant(database)
    assert database.psql("SELECT hll_count(hll_add_agg(7))") == "1"


@pytest.mark.parametrize("version", ["2.10", "2.16"])
@old_estimate("CHECK constraint t_s_check on public.t|generated column public.t.n")
def test_the_update_runs_nothing_that_another_role_planted(
    own_server: Server, version: str
) -> None:
    with (
        old_database(own_server, version) as database,
        as_tenant(database),
        database.connect() as db,
    ):
        # The warning is reached too.
        db.execute(
            "CREATE TABLE t (s hll CHECK (#s < 9), n float8 GENERATED ALWAYS AS (#s) STORED)"
        )
        db.execute("SET ROLE tenant")
        surround(db)
        db.execute("RESET ROLE")
        db.execute("ALTER EXTENSION hll UPDATE")
        assert_independent_of_tenant(database)


def test_an_old_version_installs_without_running_what_another_role_planted(server: Server) -> None:
    server.database().psql("CREATE ROLE tenant LOGIN")
    database = server.create_database(extension=False)
    with as_tenant(database) as db:
        surround(db)
        assert outcome(db, f"CREATE EXTENSION hll VERSION '{VERSIONS[-1]}'") == "42501"
    database.psql(f"CREATE EXTENSION hll SCHEMA public VERSION '{VERSIONS[-1]}'")
    assert_independent_of_tenant(database)
    database.drop()
    server.database().psql("DROP ROLE tenant")


@pytest.mark.parametrize("release", RELEASES)
def test_the_role_that_installed_a_release_updates_it(own_server: Server, release: str) -> None:
    database = own_server.create_database(extension=False)
    with as_tenant(database) as db:
        db.execute(f"CREATE EXTENSION hll VERSION '{release}'")
        surround(db)
        db.execute("ALTER EXTENSION hll UPDATE")
    assert_independent_of_tenant(database)
    assert database.psql(catalog.VERSION) == catalog.CURRENT


@pytest.mark.parametrize(("release", "following"), list(pairwise([*RELEASES, catalog.CURRENT])))
def test_each_update_script_refuses_a_role_that_owns_any_one_of_the_types(
    own_server: Server, release: str, following: str
) -> None:
    database = own_server.create_database(extension=False)
    update = f"ALTER EXTENSION hll UPDATE TO '{following}'"
    with as_tenant(database) as db:
        db.execute(f"CREATE EXTENSION hll VERSION '{release}'")
        types = database.psql(f"""
            SELECT typname FROM pg_type
            WHERE oid >= {catalog.FIRST_USER_OID} AND typtype = 'b' AND typelem = 0""").split()
        assert "hll" in types
        for name in types:
            database.psql(f"ALTER TYPE {name} OWNER TO tenant")
            with pytest.raises(psycopg.errors.InsufficientPrivilege, match="Its types belong to"):
                db.execute(update)
            database.psql(f"ALTER TYPE {name} OWNER TO {own_server.user}")
        db.execute(update)
    assert database.psql(catalog.VERSION) == following


def test_the_traps_catch_a_script_that_keeps_the_search_path(own_server: Server) -> None:
    script = own_server.tree.extension_dir / "hll--3.0.0.sql"
    original = script.read_text()
    with as_tenant(own_server.create_database(extension=False)) as db:
        surround(db)
        script.write_text(original.replace("'pg_catalog, pg_temp'", "script_path"))
        sqlstate = outcome(db, "CREATE EXTENSION hll SCHEMA public")
        script.write_text(original)
    assert sqlstate == "P0001"


def test_no_overload_can_match_an_aggregate_better_than_its_own_functions(db: Connection) -> None:
    # Each support function must take the state and then exactly the aggregate's arguments.
    inexact = f"""
        SELECT a.oid::regprocedure::text, f.oid::regprocedure::text
        FROM pg_aggregate JOIN pg_proc a ON a.oid = aggfnoid
            JOIN pg_proc f ON f.oid IN (aggtransfn, aggmtransfn, aggminvtransfn)
        WHERE a.oid >= {catalog.FIRST_USER_OID}
            AND oidvectortypes(f.proargtypes) <> 'internal, ' || oidvectortypes(a.proargtypes)"""
    assert outcome(db, inexact) == []


def test_only_a_superuser_runs_the_scripts_of_postgresql_hll(own_server: Server) -> None:
    with as_tenant(own_server.create_database(extension=False)) as db:
        available = (
            "SELECT version, trusted FROM pg_available_extension_versions WHERE name = 'hll'"
        )
        versions = dict(outcome(db, available))
        for version in [*RELEASES, catalog.CURRENT]:
            assert versions.pop(version) is True
        assert versions == dict.fromkeys([*VERSIONS, "2.x"], False)
        for version in versions:
            assert outcome(db, f"CREATE EXTENSION hll VERSION '{version}'") == "42501"


@pytest.mark.parametrize("version", VERSIONS)
def test_every_old_version_is_marked_untrusted(tree: Tree, version: str) -> None:
    assert (
        "trusted = false"
        in (tree.extension_dir / f"hll--{version}.control").read_text().splitlines()
    )


def test_only_a_superuser_updates_even_where_another_role_owns_the_extension(
    own_server: Server,
) -> None:
    own_server.database().psql("CREATE ROLE former LOGIN SUPERUSER")
    database = own_server.create_database(extension=False)
    with database.connect(user="former") as db:
        db.execute("CREATE EXTENSION hll VERSION '2.15'")
        database.psql("ALTER ROLE former NOSUPERUSER")
        for target in ("", "TO '2.16'", "TO '2.x'"):
            assert outcome(db, f"ALTER EXTENSION hll UPDATE {target}") == "42501"
        # The role still owns the types that postgresql-hll made.
        for release, following in pairwise([*RELEASES, catalog.CURRENT]):
            database.psql(f"ALTER EXTENSION hll UPDATE TO '{release}'")
            assert outcome(db, f"ALTER EXTENSION hll UPDATE TO '{following}'") == "42501"
        database.psql("ALTER EXTENSION hll UPDATE")
        assert outcome(db, "SELECT hll_count(hll_add_agg(7))") == 1
        db.execute("DROP EXTENSION hll")
    assert catalog.snapshot(database) == {}


def test_a_moved_extension_equals_one_installed_there_and_needs_no_search_path(
    server: Server,
) -> None:
    moved, installed = server.create_database(), server.create_database(extension=False)
    moved.psql("CREATE SCHEMA other; ALTER EXTENSION hll SET SCHEMA other")
    installed.psql("CREATE SCHEMA other; CREATE EXTENSION hll SCHEMA other")
    assert catalog.snapshot(moved) == catalog.snapshot(installed)
    counts = """
        SET search_path = '';
        SELECT other.hll_count(other.hll_add_agg(i)), other.approx_count_distinct(i),
            OPERATOR(other.#) other.hll_add_agg(other.hll_hash_integer(i))
        FROM generate_series(1, 3) AS i"""
    assert moved.psql(counts) == "3|3|3"
    # A sketch is still recognised, and refused as a value.
    with moved.connect() as db:
        assert outcome(db, "SELECT other.hll_add_agg(other.hll_empty())") == "42804"
