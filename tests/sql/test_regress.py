"""Every file of tests/sql prints its file in tests/expected, with either set of kernels."""

from collections.abc import Iterator

import pytest

from runner import Server, Tree, regress
from support.expected_warnings import negative_seed, seed_equals_length

WARNINGS = {"hll_hashes": [negative_seed(-1), seed_equals_length(3), seed_equals_length(8)]}
each_file = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=WARNINGS.get(name, [])) for name in regress.names()]
)


@pytest.fixture(scope="module")
def portable_server(tree: Tree) -> Iterator[Server]:
    with tree.server(env={"HLL_KERNEL": "portable"}) as server:
        yield server


@each_file
def test_sql(server: Server, name: str, pytestconfig: pytest.Config) -> None:
    regress.check(server, name, accept=pytestconfig.getoption("--accept"))


@each_file
def test_portable_sql(portable_server: Server, name: str) -> None:
    regress.check(portable_server, name)


def test_the_environment_forces_the_portable_kernels(portable_server: Server) -> None:
    assert portable_server.create_database().psql("SELECT hll_kernel()") == "portable"
