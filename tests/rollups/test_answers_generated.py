"""Generated queries give the same with `hll.use_rollups` on and off. No worker runs."""

from collections.abc import Iterator

import pytest

from runner import Connection, Server, Tree
from support.answers import campaign

# Most of the others nearly fit, on purpose.
LEAST_SHARE = 0.3
SLOW = [pytest.param(range(n, n + 20), 100, marks=pytest.mark.slow) for n in range(100, 300, 20)]


@pytest.fixture(scope="module")
def server(tree: Tree) -> Iterator[Server]:
    with tree.server(settings={"max_worker_processes": 0}) as server:
        yield server


@pytest.mark.parametrize(("seeds", "queries"), [(range(12), 30), *SLOW], ids=str)
def test_a_rollup_changes_no_answer(db: Connection, seeds: range, queries: int) -> None:
    assert campaign(db, "pg_monitor", seeds, queries) > LEAST_SHARE
