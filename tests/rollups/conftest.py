"""What the tests of rollups share. `support/rollups.py` has their table and their checks."""

from collections.abc import Iterator

import pytest

from runner import Connection, Server, Tree
from support.rollups import create, plain_table


@pytest.fixture(scope="module")
def server(tree: Tree) -> Iterator[Server]:
    """Each file has its own, on which it may prepare transactions and kill backends."""
    with tree.server(settings={"max_prepared_transactions": 8}) as server:
        yield server


@pytest.fixture
def daily(db: Connection) -> None:
    """The plain table `events`, and its rollup `daily`."""
    plain_table(db)
    create(db)
