"""No plan changes an aggregate's bytes, or whether it notices a mismatch."""

from collections.abc import Iterator

import psycopg
import pytest

from runner import Connection, Database
from support.plans import PARALLEL, SERIAL, UNFUSED, explain, nodes, rows, settings, value

PARTITIONWISE = {"enable_partitionwise_aggregate": "on"}
PLANS = {
    "parallel": PARALLEL,
    "workers only": {**PARALLEL, "parallel_leader_participation": "off"},
    "partitionwise": {**SERIAL, **PARTITIONWISE, "cpu_operator_cost": "0", "cpu_tuple_cost": "1"},
    "both": {**PARALLEL, **PARTITIONWISE},
}
AGGREGATES = [
    "hll_add_agg(hll_hash_bigint(id))",
    "hll_add_agg(hll_hash_bigint(id), 8)",
    "hll_add_agg(hll_hash_bigint(id), 12, 3)",
    "hll_add_agg(hll_hash_bigint(id), 12, 6, 16)",
    "hll_add_agg(hll_hash_bigint(id), 10, 8, 0, 0)",
    "hll_add_agg(id)",
    "hll_add_agg(id::text, 9, 4, 4, 0)",
    "hll_add_agg(id, 'redis')",
    "hll_add_agg(id) FILTER (WHERE id % 1000 = 0)",
    "approx_count_distinct(id)",
    "approx_count_distinct(id, 0.1)",
    "hll_union_agg(same)",
    "hll_merge_agg(mixed)",
]


@pytest.fixture(scope="module")
def loaded(module_database: Database) -> Database:
    """Groups of 1, 2, 4, … rows, so each representation occurs, and one group of NULLs."""
    module_database.psql(
        """CREATE TABLE t (n int, g int, id int8, same hll, mixed hll) PARTITION BY HASH (n);
           CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 3, REMAINDER 0);
           CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 3, REMAINDER 1);
           CREATE TABLE t2 PARTITION OF t FOR VALUES WITH (MODULUS 3, REMAINDER 2);
           INSERT INTO t SELECT i, floor(log(2, i)), i, hll_empty() || hll_hash_integer(i),
                                hll_insert(hll_empty(8 + i % 5, 4 + i % 3), i)
                         FROM generate_series(1, 16383) i;
           INSERT INTO t SELECT i, -1 FROM generate_series(1, 50) i;
           ANALYZE t"""
    )
    return module_database


@pytest.fixture
def t(t: Connection) -> Iterator[Connection]:
    """The shared fixture, without the fused scan."""
    with settings(t, UNFUSED):
        yield t


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("call", AGGREGATES)
def test_a_split_aggregate_equals_the_serial_one(t: Connection, call: str, plan: str) -> None:
    for query in [f"SELECT {call} FROM t", f"SELECT g, {call} FROM t GROUP BY g"]:
        with settings(t, SERIAL):
            assert "Partial" not in explain(t, query)
            expected = rows(t, query)
        with settings(t, PLANS[plan]):
            assert "Partial " in explain(t, query)
            assert rows(t, query) == expected


def test_explain_shows_a_partial_aggregate_in_each_worker(t: Connection) -> None:
    with settings(t, PARALLEL):
        assert "Partial Aggregate" in explain(t, "SELECT hll_add_agg(id) FROM t")
        plan = nodes(t, "SELECT hll_add_agg(id) FROM t")
    assert [node["Actual Loops"] for node in plan if node.get("Partial Mode") == "Partial"] == [3]


def test_the_groups_cover_every_representation(t: Connection) -> None:
    types = rows(t, "SELECT DISTINCT hll_type(hll_add_agg(id)) FROM t GROUP BY g")
    assert types == [(1,), (2,), (3,), (4,)]


@pytest.mark.parametrize("call", AGGREGATES)
@pytest.mark.parametrize("hashing", ["on", "off"])
def test_grouping_sets_equal_their_separate_queries(t: Connection, call: str, hashing: str) -> None:
    separate = f"""SELECT g, NULL::int, {call} FROM t GROUP BY g
                   UNION ALL SELECT NULL, n % 3, {call} FROM t GROUP BY 2
                   UNION ALL SELECT NULL, NULL, {call} FROM t"""
    with settings(t, {"enable_hashagg": hashing}):
        together = rows(t, f"SELECT g, n % 3, {call} FROM t GROUP BY GROUPING SETS (g, n % 3, ())")
    assert together == rows(t, separate)


def test_a_hash_aggregate_spills_and_changes_nothing(t: Connection) -> None:
    query = "SELECT n % 200, hll_add_agg(id), hll_union_agg(same) FROM t GROUP BY 1"
    expected = rows(t, query)
    with settings(t, {**SERIAL, "work_mem": "64kB", "enable_sort": "off"}):
        assert nodes(t, query)[0]["HashAgg Batches"] > 1
        assert rows(t, query) == expected


def test_twenty_shards_merged_equal_one_sketch(t: Connection) -> None:
    for union in ["hll_union_agg", "hll_merge_agg"]:
        shards = f"SELECT {union}(h) FROM (SELECT hll_add_agg(id) h FROM t GROUP BY n % 20) shards"
        assert value(t, shards) == value(t, "SELECT hll_add_agg(id) FROM t")


@pytest.mark.parametrize("plan", [*PLANS, "serial"])
@pytest.mark.parametrize(
    ("call", "sqlstate"),
    [
        ("hll_union_agg(hll_empty({}))", "22000"),
        ("hll_union_agg(hll_insert(hll_empty({}), n))", "22000"),
        ("hll_add_agg(hll_hash_integer(n), {})", "22000"),
        ("hll_add_agg(n, {})", "22023"),
        ("approx_count_distinct(n, 1.0 / {} ^ 2)", "22023"),
    ],
)
def test_a_mismatch_between_partitions_is_always_noticed(
    t: Connection, call: str, sqlstate: str, plan: str
) -> None:
    log2m = "(CASE tableoid WHEN 't1'::regclass THEN 8 ELSE 12 END)"
    with settings(t, PLANS.get(plan, SERIAL)), pytest.raises(psycopg.Error) as raised:
        t.execute(f"SELECT {call.format(log2m)} FROM t")
    assert raised.value.sqlstate == sqlstate
