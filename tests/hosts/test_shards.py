"""Aggregates that run on other machines: through postgres_fdw, and in a wrapper like Citus's."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace

import psycopg
import pytest

from hosts.recipes import recipe
from runner import Connection, Database, Tree, manual
from support import modules

ON_MACHINES, ON_COORDINATOR, *QUERIES = recipe(
    "docs/scaling.md", "test_shards.py::test_the_recipe_in_the_manual"
)
SHARDS, MACHINES = 20, 3


@dataclass
class Cluster:
    coordinator: Database
    machines: list[Database]


def join(coordinator: Database, machines: list[Database]) -> None:
    """Runs the manual's setup, with these servers' sockets for its hosts."""
    sql = ON_COORDINATOR.sql.replace("dbname 'stats'", f"dbname '{machines[0].name}'")
    sql, hosts = re.subn(
        r"host 'db(\d)'", lambda m: f"host '{machines[int(m[1])].server.host}'", sql
    )
    assert hosts == sql.count("CREATE SERVER") == MACHINES
    for number, machine in enumerate(machines):
        shards = ON_MACHINES.sql.replace("machine 0", f"machine {number}")
        manual.check(machine, [replace(ON_MACHINES, sql=shards)])
    manual.check(coordinator, [replace(ON_COORDINATOR, sql=sql)])


@pytest.fixture(scope="module")
def cluster(tree: Tree) -> Iterator[Cluster]:
    """The manual's cluster, with shards whose sizes give every representation."""
    with ExitStack() as servers:
        coordinator, *machines = (
            servers.enter_context(tree.server()).create_database("loaded", extension=False)
            for _ in range(1 + MACHINES)
        )
        join(coordinator, machines)
        for shard in range(SHARDS):
            machines[shard % MACHINES].psql(f"""
                INSERT INTO events_{shard}
                SELECT {shard}, date '2026-03-01' + i % 2, nullif(i * {shard + 1}, 12),
                       'é' || i % 37
                FROM generate_series(1, {4 + 3 * shard**3}) AS i""")
        coordinator.psql("ANALYZE events; CREATE TABLE one_server AS TABLE events")
        yield Cluster(coordinator, machines)


@pytest.fixture
def coordinator(cluster: Cluster) -> Iterator[Connection]:
    with cluster.coordinator.connect(options="-c enable_partitionwise_aggregate=on") as connection:
        yield connection


def by_shard(inner: str, outer: str) -> str:
    return f"""
        SELECT day, {outer}(part)::bytea
        FROM (SELECT shard, day, {inner} AS part FROM events GROUP BY shard, day) AS per_shard
        GROUP BY day ORDER BY day"""


def remote_scans(connection: Connection, query: str) -> list[tuple[str, int]]:
    """What each shard was asked, and how many rows it sent."""
    explained = connection.execute(f"EXPLAIN (ANALYZE, VERBOSE, FORMAT JSON) {query}").fetchall()
    nodes = [explained[0][0][0]["Plan"]]
    for node in nodes:
        nodes.extend(node.get("Plans", []))
    return [(node["Remote SQL"], node["Actual Rows"]) for node in nodes if "Remote SQL" in node]


def test_the_recipe_in_the_manual(cluster: Cluster) -> None:
    coordinator, *machines = (
        database.server.create_database("stats", extension=False)
        for database in [cluster.coordinator, *cluster.machines]
    )
    join(coordinator, machines)
    manual.check(coordinator, QUERIES)

    with coordinator.connect() as connection:
        setting, query = QUERIES[-1].sql.split(";", 1)
        connection.execute(setting)
        assert [rows for _, rows in remote_scans(connection, query)] == [2] * SHARDS


@pytest.mark.parametrize(
    ("inner", "outer"),
    [
        ("hll_add_agg(user_id)", "hll_union_agg"),
        ("hll_add_agg(user_id, 11, 6, 0)", "hll_merge_agg"),
        ("hll_add_agg(page, 12, 'datasketches')", "hll_union_agg"),
        ("hll_add_agg(day) FILTER (WHERE user_id % 2 = 0)", "hll_union_agg"),
        ("hll_add_agg(hll_hash_bigint(user_id))", "hll_union_agg"),
        ("hll_add_agg(hll_hash_text(page), 13, 4)", "hll_union_agg"),
        ("theta_add_agg(user_id)", "theta_union_agg"),
        ("cms_add_agg(page)", "cms_union_agg"),
        ("cms_add_agg(user_id, shard, 0.01, 0.01, 0)", "cms_union_agg"),
    ],
)
def test_only_sketches_travel_and_their_union_equals_one_servers(
    coordinator: Connection, inner: str, outer: str
) -> None:
    query = by_shard(inner, outer)
    scans = remote_scans(coordinator, query)
    assert len(scans) == SHARDS
    for sql, rows in scans:
        assert re.search(rf"{inner.split('(')[0]}\(.* GROUP BY", sql)
        assert rows == 2

    on_one_server = f"SELECT day, ({inner})::bytea FROM one_server GROUP BY day ORDER BY day"
    assert coordinator.execute(query).fetchall() == coordinator.execute(on_one_server).fetchall()


@pytest.mark.parametrize(
    "change",
    [
        "SET LOCAL enable_partitionwise_aggregate = off",
        "ALTER SERVER machine_1 OPTIONS (DROP extensions)",
    ],
)
def test_without_a_setting_of_the_recipe_rows_travel_and_the_answer_stays(
    coordinator: Connection, change: str
) -> None:
    query = by_shard("hll_add_agg(user_id)", "hll_union_agg")
    expected = coordinator.execute(query).fetchall()
    with coordinator.transaction(force_rollback=True):
        coordinator.execute(change)
        assert max(rows for _, rows in remote_scans(coordinator, query)) > 10_000
        assert coordinator.execute(query).fetchall() == expected


def test_without_the_shard_key_in_the_grouping_every_row_travels(coordinator: Connection) -> None:
    scans = remote_scans(coordinator, "SELECT day, hll_add_agg(user_id) FROM events GROUP BY day")
    [(total,)] = coordinator.execute("SELECT count(*) FROM one_server").fetchall()
    assert sum(rows for _, rows in scans) == total


def test_shards_use_their_own_defaults(coordinator: Connection) -> None:
    coordinator.execute("SET hll.default_log2m = 13")
    query = by_shard("hll_add_agg(hll_hash_bigint(user_id))", "hll_union_agg")
    precisions = f"SELECT DISTINCT hll_log2m(sketch::hll) FROM ({query}) AS days(day, sketch)"
    assert coordinator.execute(precisions).fetchall() == [(11,)]


def test_a_machine_that_is_down_is_an_error_until_it_is_back(
    cluster: Cluster, coordinator: Connection
) -> None:
    query = by_shard("hll_add_agg(user_id)", "hll_union_agg")
    expected = coordinator.execute(query).fetchall()
    server = cluster.machines[1].server
    server.stop()
    try:
        # First on the connection that the coordinator has kept, then on a new one.
        for _ in range(2):
            with pytest.raises(psycopg.OperationalError):
                coordinator.execute(query)
    finally:
        server.start()
    assert coordinator.execute(query).fetchall() == expected


@pytest.fixture(scope="module")
def wrapper(tree: Tree, cluster: Cluster) -> Iterator[Connection]:
    """A connection that has the aggregate of wrapper_aggregate.c."""
    library = modules.install(tree, "wrapper_aggregate")
    with cluster.coordinator.connect() as connection:
        connection.execute(f"""
            CREATE FUNCTION wrapper_step(internal, oid, anyelement) RETURNS internal
                AS '{library}' LANGUAGE c;
            CREATE FUNCTION wrapper_result(internal) RETURNS bytea AS '{library}' LANGUAGE c STRICT;
            CREATE AGGREGATE wrapper(oid, anyelement)
                (SFUNC = wrapper_step, STYPE = internal, FINALFUNC = wrapper_result)""")
        yield connection


@pytest.mark.parametrize(
    ("aggregate", "inputs"),
    [
        ('hll_add_agg("any")', "user_id"),
        ('hll_add_agg("any")', "page"),
        ('hll_add_agg("any")', "page, 12, 'redis'::text"),
        ("hll_add_agg(hll_hashval, integer)", "hll_hash_bigint(user_id), 12"),
        ("cms_add_agg(anycompatible)", "page"),
        ("cms_add_agg(anycompatible, bigint)", "page, user_id"),
    ],
)
def test_an_aggregate_inside_a_wrapper_gives_its_own_result(
    wrapper: Connection, aggregate: str, inputs: str
) -> None:
    wrapped, plain = wrapper.execute(f"""
        SELECT wrapper('{aggregate}'::regprocedure, ({inputs})),
               {aggregate.split("(")[0]}({inputs})::bytea
        FROM one_server WHERE shard = 12""").fetchall()[0]
    assert wrapped == plain


def test_a_wrapper_that_hides_the_types_of_its_inputs_is_an_error(wrapper: Connection) -> None:
    with pytest.raises(psycopg.errors.IndeterminateDatatype):
        wrapper.execute("""
            SELECT wrapper('hll_add_agg("any")'::regprocedure, inputs)
            FROM (SELECT (page, 12) AS inputs FROM one_server OFFSET 0) AS opaque""")
