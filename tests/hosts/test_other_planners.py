"""The fused scan beside libraries that change plans, as TimescaleDB and Citus do."""

from collections.abc import Iterator

import pytest

from runner import Connection, Tree
from support import modules
from support.plans import explain, rows


@pytest.fixture(scope="module")
def hosted(tree: Tree) -> Iterator[Connection]:
    modules.install(tree, "host")
    with (
        tree.server(settings={"session_preload_libraries": "host"}) as server,
        server.create_database().connect() as db,
    ):
        db.execute(
            """CREATE TABLE chunks (u int);
               CREATE TABLE plain_chunk () INHERITS (chunks);
               CREATE TABLE packed_chunk () INHERITS (chunks);
               INSERT INTO plain_chunk SELECT i % 200 - 200 FROM generate_series(1, 20000) i;
               ANALYZE"""
        )
        yield db


@pytest.mark.parametrize(
    ("table", "expected"),
    [("packed_chunk", (1000, 1000)), ("chunks", (21000, 1200)), ("plain_chunk", (20000, 200))],
)
def test_rows_that_only_another_scan_finds_are_counted(
    hosted: Connection, table: str, expected: tuple[int, int]
) -> None:
    query = f"SELECT count(*), approx_count_distinct(u) FROM {table}"
    assert rows(hosted, query) == [expected]
    assert ("SketchScan" in explain(hosted, query)) == (table == "plain_chunk")
