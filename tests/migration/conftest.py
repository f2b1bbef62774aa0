"""The server that the tests of a migration from postgresql-hll share."""

import shutil
from collections.abc import Iterator

import pytest

from runner import Server, Tree


@pytest.fixture(scope="module")
def swapped(peer_tree: Tree) -> Iterator[Server]:
    """A server with our files, but with postgresql-hll's scripts for the versions that it has.

    Each file has its own, in which it may make roles and change the scripts.
    """
    tree = Tree.ours()
    for script in peer_tree.extension_dir.glob("hll--*.sql"):
        shutil.copy(script, tree.extension_dir)
    with tree.server() as server:
        yield server
