"""The servers and databases that the tests share.

A test fails if any server crashes or logs a warning that the test did not expect, and with
`--valgrind` if Valgrind finds an error.
"""

import os
from collections.abc import Generator, Iterator
from functools import cache

import pytest

from runner import Connection, Database, Server, Tree, memcheck
from runner.process import script
from support.server_logs import ServerLogs


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--pg", metavar="VERSION", help="test on this version of PostgreSQL")
    parser.addoption(
        "--accept", action="store_true", help="write what tests/sql prints to tests/expected"
    )
    parser.addoption("--valgrind", action="store_true", help="run every server under Valgrind")


def pytest_configure(config: pytest.Config) -> None:
    # Many tests compare a rollup with its query, which must then come from the table.
    Tree.settings_for_ours["hll.use_rollups"] = "off"
    if version := config.getoption("--pg"):
        os.environ["HLL_PG"] = version
    # The processes that pytest-xdist starts inherit the variable.
    if config.getoption("--valgrind") and not memcheck.is_everywhere():
        script("setup", "valgrind")
        os.environ[memcheck.VARIABLE] = "on"
    config.pluginmanager.register(ServerLogs())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    """A test that cannot run has failed."""
    report = yield
    if report.skipped:
        report.outcome = "failed"
        # With this mark of an expected failure, pytest would still exit with 0.
        vars(report).pop("wasxfail", None)
    return report


@cache
def _template(server: Server) -> Database:
    """To copy it takes less than half as long as to create the extension again."""
    return server.create_database("with_extension")


def _fresh_database(server: Server) -> Iterator[Database]:
    known = len(server.crashes())
    database = server.create_database(extension=False, options=f"TEMPLATE {_template(server).name}")
    yield database
    assert server.crashes()[known:] == [], "a backend crashed during this test"
    database.drop()


@pytest.fixture(scope="session")
def tree() -> Tree:
    """PostgreSQL with this extension, for tests that start servers of their own."""
    return Tree.ours()


@pytest.fixture(scope="session")
def server(tree: Tree) -> Iterator[Server]:
    with tree.server() as server:
        yield server


@pytest.fixture
def database(server: Server) -> Iterator[Database]:
    """A new database with the extension."""
    yield from _fresh_database(server)


@pytest.fixture
def db(database: Database) -> Iterator[Connection]:
    """An autocommit connection to `database`."""
    with database.connect() as connection:
        yield connection


@pytest.fixture(scope="module")
def module_database(server: Server) -> Iterator[Database]:
    """A new database with the extension, for tables that a file loads once for all its tests."""
    yield from _fresh_database(server)


@pytest.fixture
def t(loaded: Database) -> Iterator[Connection]:
    """A connection without JIT to the file's own `loaded`, whose table `t` tests leave as it is."""
    with loaded.connect() as connection:
        connection.execute("SET jit = off")
        yield connection


@pytest.fixture(scope="session")
def peer_tree() -> Tree:
    """The system's PostgreSQL with postgresql-hll."""
    return Tree.peer()


@pytest.fixture(scope="session")
def peer_server(peer_tree: Tree) -> Iterator[Server]:
    with peer_tree.server() as server:
        yield server


@pytest.fixture
def peer_database(peer_server: Server) -> Iterator[Database]:
    yield from _fresh_database(peer_server)


@pytest.fixture
def peer_db(peer_database: Database) -> Iterator[Connection]:
    with peer_database.connect() as connection:
        yield connection
