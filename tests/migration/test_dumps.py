"""What stops a dump from crossing between the two extensions, and the guide's ways around it."""

import pytest

from runner import ROOT, Database, RunnerError, Server, manual
from runner.process import run
from runner.tree import peer_package

GUIDE = ROOT / "docs/migrating.md"
OWN_OBJECTS = """
    CREATE TABLE t AS SELECT hll_add_agg(hll_hash_integer(i)) AS s FROM generate_series(1, 5) AS i;
    CREATE FUNCTION hll_count(hll) RETURNS integer LANGUAGE sql AS 'SELECT -1';
    ALTER FUNCTION hll_count OWNER TO pg_monitor;
    CREATE CAST (hll AS bytea) WITHOUT FUNCTION;
    CREATE VIEW v AS SELECT hll_count(s) AS n, length(s::bytea) FROM t;
"""


def section(test: str) -> list[manual.Example]:
    name = f"tests/migration/test_dumps.py::{test}"
    examples = [example for example in manual.examples(GUIDE) if example.test == name]
    assert examples
    return examples


def restored(source: Database, server: Server) -> Database:
    """A copy of the database on that server. Any error stops the restore."""
    target = server.create_database(extension=False)
    target.psql(source.run("pg_dump").stdout)
    return target


def test_the_guide_names_the_postgresql_hll_that_is_run(peer_server: Server) -> None:
    package = peer_package(peer_server.tree.postgres)
    version = run("dpkg-deb", "--field", package, "Version").stdout.partition("-")[0]
    assert f"Only postgresql-hll {version} was run" in GUIDE.read_text()


def test_a_restore_that_goes_on_puts_our_function_in_place_of_the_users(
    peer_database: Database, server: Server
) -> None:
    peer_database.psql(OWN_OBJECTS)
    ours = server.create_database(extension=False)
    errors = ours.run("psql", "--no-psqlrc", input=peer_database.run("pg_dump").stdout).stderr
    assert errors.splitlines() == [
        "ERROR:  cast from type public.hll to type bytea already exists",
        'ERROR:  function "hll_count" already exists with same argument types',
    ]
    assert ours.psql("SELECT n FROM v") == "5"
    owner = "SELECT proowner::regrole FROM pg_proc WHERE oid = 'hll_count(hll)'::regprocedure"
    assert ours.psql(owner) == "pg_monitor"


def test_the_guide_clears_the_way_for_a_dump(peer_database: Database, server: Server) -> None:
    peer_database.psql(OWN_OBJECTS)
    with pytest.raises(RunnerError, match="already exists"):
        restored(peer_database, server)
    manual.check(peer_database, section("test_the_guide_clears_the_way_for_a_dump"))
    assert restored(peer_database, server).psql("TABLE v") == f"-1|{3 + 5 * 8}"


def test_the_guide_finds_what_cannot_go_back(database: Database, peer_server: Server) -> None:
    database.psql("""
        CREATE TABLE daily AS
        SELECT date '2024-01-01' + n::integer - 1 AS day, users
        FROM (SELECT ARRAY[hll_add_agg(h, 17, 7), hll_add_agg(i), hll_add_agg(h, 18),
                           hll_add_agg(h, 11, 8)]
              FROM generate_series(1, 100000) AS i, hll_hash_integer(i) AS h) AS built (sketches),
            unnest(sketches) WITH ORDINALITY AS u (users, n)""")
    manual.check(database, section("test_the_guide_finds_what_cannot_go_back"))
    with pytest.raises(RunnerError, match="COPY daily"):
        restored(database, peer_server)
    database.psql("""
        DELETE FROM daily WHERE day > '2024-01-01';
        ALTER TABLE daily ALTER users TYPE hll(17, 7)""")
    assert restored(database, peer_server).psql("TABLE daily") == database.psql("TABLE daily")


@pytest.mark.parametrize(("column", "fault"), [("hll(11, 8)", "regwidth"), ("hll(18)", "log2m")])
def test_a_column_beyond_postgresql_hlls_limits_does_not_go_back(
    database: Database, peer_server: Server, column: str, fault: str
) -> None:
    database.psql(f"CREATE TABLE t (users {column})")
    with pytest.raises(RunnerError, match=f"{fault} modifier must be between"):
        restored(database, peer_server)
