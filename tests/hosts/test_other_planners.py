"""The fused scan beside a library that changes plans, as TimescaleDB does: tests/c/host.c."""

from collections.abc import Iterator

import pytest

from runner import Connection, Database, Tree
from support import modules
from support.plans import SERIAL, UNFUSED, explain, rows, settings, value

COUNTS = "count(*), approx_count_distinct(u)"


@pytest.fixture(scope="module")
def tables(tree: Tree) -> Iterator[Database]:
    """Each parent has two children, each of 10,000 rows with 100 values of its own."""
    modules.install(tree, "host")
    with tree.server(settings=SERIAL) as server:
        database = server.create_database()
        for parent in ("plain", "chunks", "appended", "filled", "split"):
            database.psql(f"""
                CREATE TABLE {parent} (k int, u int);
                CREATE TABLE {parent}_1 () INHERITS ({parent});
                CREATE TABLE {parent}_2 () INHERITS ({parent});
                INSERT INTO {parent}_1 SELECT i % 2, i % 100 - 100 FROM generate_series(1, 10000) i;
                INSERT INTO {parent}_2 SELECT k, u - 100 FROM {parent}_1""")
        database.psql("CREATE TABLE packed_chunk () INHERITS (chunks); ANALYZE")
        yield database


@pytest.fixture(params=["host", "host,hll", "hll,host"])
def hosted(tables: Database, request: pytest.FixtureRequest) -> Iterator[Connection]:
    """A session for each order of loading. Where hll is not named, its first use loads it."""
    with tables.connect(options=f"-c session_preload_libraries={request.param}") as db:
        yield db


def host_plans_last(db: Connection) -> bool:
    return value(db, "SHOW session_preload_libraries") == "hll,host"


def is_fused(db: Connection, query: str) -> bool:
    return "SketchScan" in explain(db, query)


def test_a_table_that_the_host_leaves_alone_is_fused(hosted: Connection) -> None:
    query = f"SELECT {COUNTS} FROM plain"
    assert rows(hosted, query) == [(20000, 200)]
    assert is_fused(hosted, query)


@pytest.mark.parametrize(
    ("table", "expected"),
    [("packed_chunk", (1000, 1000)), ("chunks", (21000, 1200)), ("chunks_1", (10000, 100))],
)
def test_rows_that_only_another_scan_finds_are_counted(
    hosted: Connection, table: str, expected: tuple[int, int]
) -> None:
    query = f"SELECT {COUNTS} FROM {table}"
    assert rows(hosted, query) == [expected]
    assert is_fused(hosted, query) == (table == "chunks_1")


def test_a_node_in_place_of_the_parents_append_stays(hosted: Connection) -> None:
    query = f"SELECT {COUNTS} FROM appended"
    assert rows(hosted, query) == [(20001, 200)]
    assert not is_fused(hosted, query)


@pytest.mark.parametrize(
    ("table", "count", "users"), [("filled", 10000, 100), ("filled_1", 5000, 50)]
)
def test_a_node_over_the_grouping_step_stays(
    hosted: Connection, table: str, count: int, users: int
) -> None:
    query = f"SELECT k, {COUNTS} FROM {table} GROUP BY k"
    assert rows(hosted, query) == [(0, count, users), (1, count, users), (None, None, None)]
    assert is_fused(hosted, query) == host_plans_last(hosted)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        (f"SELECT {COUNTS} FROM split", [(20000, 200)]),
        (f"SELECT k, {COUNTS} FROM split GROUP BY k", [(0, 10000, 100), (1, 10000, 100)]),
        (
            "SELECT k FROM split WHERE u < -1 GROUP BY k HAVING approx_count_distinct(u) < 100",
            [(1,)],
        ),
    ],
)
def test_a_host_that_takes_the_plan_apart_later_is_given_no_fused_scan(
    hosted: Connection, query: str, expected: list[tuple[int, ...]]
) -> None:
    assert rows(hosted, query) == expected
    assert is_fused(hosted, query) != host_plans_last(hosted)
    with settings(hosted, UNFUSED):
        assert "Partial" in explain(hosted, query), "the host has not split the aggregate"
        assert rows(hosted, query) == expected
