"""CREATE EXTENSION hll VERSION '2.N' gives postgresql-hll's catalog, which updates later."""

from collections.abc import Iterator
from typing import Any

import pytest

from migration.releases import RELEASES
from runner import Database, Server, Tree
from support import catalog
from support.peer import LAST_SCRIPT, VERSIONS, old_database, outcome

USE = """
    CREATE TABLE t (s hll(10, 4));
    INSERT INTO t SELECT hll_add_agg(hll_hash_integer(i), 10, 4) FROM generate_series(1, 2600) AS i;
    CREATE VIEW v AS SELECT hll_union_agg(s) || hll_hash_text('a') AS s FROM t;
    SELECT s, #s FROM v"""


@pytest.fixture(scope="module", params=["alone", "over theirs", "under theirs"])
def any_server(request: pytest.FixtureRequest, server: Server, swapped: Server) -> Iterator[Server]:
    """Our files, and each way in which postgresql-hll's scripts can share their folder."""
    if request.param == "alone":
        yield server
    elif request.param == "over theirs":
        tree = Tree.peer()
        tree.install_ours()
        with tree.server() as replaced:
            yield replaced
    else:
        yield swapped


@pytest.fixture(scope="module")
def theirs(peer_server: Server) -> dict[str, dict[str, Any]]:
    """The catalog of each version on the real postgresql-hll."""
    catalogs = {}
    for version in VERSIONS:
        with old_database(peer_server, version) as database:
            catalogs[version] = declared(database)
    return catalogs


def declared(database: Database) -> dict[str, Any]:
    """The catalog, less the extension's own description."""
    snapshot = catalog.snapshot(database)
    del snapshot["extension hll"]["comment"]
    return snapshot


def test_each_version_has_the_catalog_of_postgresql_hll_and_updates_to_a_fresh_one(
    any_server: Server, theirs: dict[str, dict[str, Any]]
) -> None:
    fresh = catalog.fresh(any_server)
    assert fresh["extension hll"]["extversion"] == catalog.CURRENT
    database = any_server.create_database(extension=False)
    for version in VERSIONS:
        database.psql(f"CREATE EXTENSION hll VERSION '{version}'")
        assert declared(database) == theirs[version]
        database.psql("ALTER EXTENSION hll UPDATE")
        catalog.assert_equals(database, fresh)
        database.psql("DROP EXTENSION hll")


def test_every_path_to_the_current_version_is_the_direct_one(any_server: Server) -> None:
    with any_server.database().connect() as db:
        paths = outcome(db, "SELECT source, target, path FROM pg_extension_update_paths('hll')")
    found = {source: path for source, target, path in paths if target == catalog.CURRENT}
    onward = {
        release: "--".join([*RELEASES[number:], catalog.CURRENT])
        for number, release in enumerate(RELEASES)
    }
    rest = onward[RELEASES[0]]
    expected = {version: f"{version}--2.x--{rest}" for version in VERSIONS}
    assert found == expected | {"2.x": f"2.x--{rest}"} | onward


def test_a_catalog_that_postgresql_hll_made_takes_each_step_with_our_scripts(
    theirs: dict[str, dict[str, Any]],
) -> None:
    tree = Tree.peer()
    with tree.server() as server, old_database(server, VERSIONS[0]) as database:
        # A view holds on to the aggregates, so no step may drop one.
        database.psql(USE)
        tree.uninstall()
        tree.install_ours()
        for version in VERSIONS[1:]:
            database.psql(f"ALTER EXTENSION hll UPDATE TO '{version}'")
            ours = declared(database)
            assert {name: ours[name] for name in theirs[version]} == theirs[version]


@pytest.mark.parametrize("version", [VERSIONS[0], LAST_SCRIPT])
def test_an_old_version_gives_the_answers_of_postgresql_hll(
    server: Server, peer_server: Server, version: str
) -> None:
    with old_database(server, version) as ours, old_database(peer_server, version) as peer:
        assert ours.psql(USE) == peer.psql(USE)
