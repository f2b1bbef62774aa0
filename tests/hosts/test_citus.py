"""On a Citus cluster, only sketches travel, and the answers are those of one server."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import psycopg
import pytest

from hosts.installed import tree_with
from hosts.recipes import recipe
from runner import Connection, Database, Server, manual
from support import rollups
from support.answers import campaign
from support.plans import SERIAL, UNFUSED, explain, rows, settings, sketch_scans, value

pytestmark = pytest.mark.citus

SHARDS, SITES, DAYS, EVENTS = 4, 20, 3, 40_000
TABLES = ["distributed", "distributed_columnar", "reference", "local_columnar"]
NO_ROWS_MAY_TRAVEL = {"citus.coordinator_aggregation_strategy": "disabled"}
APPROXIMATE = {"hll.approximate_count_distinct": "on"}
SIDE_TABLES = """
    CREATE TABLE sites AS SELECT i AS site, 'name ' || i % 3 AS name FROM generate_series(0, 21) i;
    CREATE TABLE totals (site int, total bigint, users hll)"""
# Citus warns of each view on a table that it does not distribute.
LOCAL_VIEWS = pytest.mark.server_warning(
    '"view .*" has dependency to "table .*" that is not in Citus. metadata'
)


@pytest.fixture(scope="module")
def servers() -> Iterator[list[Server]]:
    """A coordinator and two workers, which reach each other by their private sockets."""
    tree = tree_with("citus")
    with ExitStack() as stack:
        started = [stack.enter_context(tree.server(start=False)) for _ in range(3)]
        for server in started:
            server.settings |= {
                **SERIAL,
                "shared_preload_libraries": "citus",
                "citus.enable_statistics_collection": False,
                "citus.local_hostname": server.host,
                "citus.node_conninfo": "sslmode=disable",
                "citus.shard_count": SHARDS,
                # Citus's daemon would call the other nodes on a timer, and warn as they stop.
                "citus.distributed_deadlock_detection_factor": -1,
                "citus.recover_2pc_interval": -1,
                "citus.defer_shard_delete_interval": -1,
            }
            server.start()
        yield started


def cluster(servers: list[Server], name: str) -> Database:
    """The coordinator's side of a new database that has Citus, and no hll yet."""
    coordinator, *workers = databases = [
        server.create_database(name, extension=False) for server in servers
    ]
    for database in databases:
        database.psql("CREATE EXTENSION citus")
    coordinator.psql(f"SELECT citus_set_coordinator_host('{servers[0].host}', {Server.port})")
    for worker in workers:
        coordinator.psql(f"SELECT citus_add_node('{worker.server.host}', {Server.port})")
    return coordinator


@pytest.fixture(scope="module")
def loaded(servers: list[Server]) -> Database:
    """The same rows in each kind of table. `u` has few enough values to be counted exactly."""
    database = cluster(servers, "loaded")
    database.psql(f"""
        CREATE EXTENSION hll;
        CREATE EXTENSION IF NOT EXISTS citus_columnar;
        CREATE TABLE one_server AS
            SELECT i % {SITES} AS site, date '2026-03-01' + i % {DAYS} AS day,
                   i::bigint % 15013 AS id,
                   nullif(i % (101 + i % 3 * 50 + i % 20), 7) AS u, 'é' || i % 37 AS page
            FROM generate_series(1, {EVENTS}) AS i;
        CREATE TABLE distributed (LIKE one_server);
        CREATE TABLE reference (LIKE one_server);
        CREATE TABLE distributed_columnar (LIKE one_server) USING columnar;
        CREATE TABLE local_columnar (LIKE one_server) USING columnar;
        {SIDE_TABLES};
        SELECT create_distributed_table('distributed', 'site');
        SELECT create_distributed_table('distributed_columnar', 'site');
        SELECT create_distributed_table('totals', 'site');
        SELECT create_reference_table('reference');
        SELECT create_reference_table('sites');
        {"".join(f"INSERT INTO {table} TABLE one_server;" for table in TABLES)}
        ANALYZE one_server, sites, {", ".join(TABLES)}""")
    return database


@pytest.fixture
def db(loaded: Database) -> Iterator[Connection]:
    with loaded.connect(options="-c session_preload_libraries=hll") as connection:
        yield connection


@pytest.fixture(scope="module")
def alone(servers: list[Server], loaded: Database) -> Iterator[Connection]:
    """A database without Citus, whose tables have the same names and rows."""
    database = servers[0].create_database()
    dump = loaded.run("pg_dump", "--table=one_server").stdout
    database.psql(dump)
    database.psql(f"CREATE VIEW distributed AS TABLE one_server; {SIDE_TABLES}")
    with database.connect(options="-c session_preload_libraries=hll") as connection:
        yield connection


def on_one_server(db: Connection, query: str) -> list[tuple[Any, ...]]:
    with settings(db, UNFUSED):
        return rows(db, query.format(table="one_server"))


def rows_sent(db: Connection, query: str) -> int:
    """How many rows the coordinator took from the workers."""

    def count(part: Any) -> int:
        if isinstance(part, list):
            return sum(map(count, part))
        if not isinstance(part, dict):
            return 0
        is_remote = part.get("Custom Plan Provider") == "Citus Adaptive"
        return (part["Actual Rows"] if is_remote else 0) + count(list(part.values()))

    return count(value(db, f"EXPLAIN (ANALYZE, FORMAT JSON) {query}"))


def test_the_recipe_in_the_manual(servers: list[Server]) -> None:
    examples = recipe("docs/scaling.md", "test_citus.py::test_the_recipe_in_the_manual")
    manual.check(cluster(servers, "stats"), examples)


@pytest.mark.parametrize(
    "aggregates",
    [
        "hll_add_agg(id)::text",
        "hll_add_agg(id, 11, 6, 0)::text, hll_add_agg(page, 12, 'datasketches')::text",
        "hll_add_agg((u, page))::text, hll_add_agg(id) FILTER (WHERE u < 9)::text",
        "hll_add_agg(hll_hash_bigint(id))::text, hll_add_agg(hll_hash_text(page), 13, 4)::text",
        "hll_union_agg(hll_add(hll_empty(), hll_hash_integer(u)))::text",
        "hll_count(hll_add_agg(id)), count(*), sum(id), max(page)",
    ],
)
def test_sketches_are_made_on_the_shards_and_equal_one_servers(
    db: Connection, aggregates: str
) -> None:
    for query, groups in [
        (f"SELECT {aggregates} FROM {{table}}", 1),
        (f"SELECT {aggregates} FROM {{table}} WHERE id BETWEEN 100 AND 900", 1),
        (f"SELECT day, {aggregates} FROM {{table}} GROUP BY day", DAYS),
        (f"SELECT site, {aggregates} FROM {{table}} GROUP BY site", SITES),
    ]:
        expected = on_one_server(db, query)
        with settings(db, NO_ROWS_MAY_TRAVEL):
            for table in TABLES:
                assert rows(db, query.format(table=table)) == expected, table
            assert groups <= rows_sent(db, query.format(table="distributed")) <= groups * SHARDS


@pytest.mark.parametrize("table", TABLES)
def test_the_counts_are_true(db: Connection, table: str) -> None:
    query = "SELECT day, count(*), {users} FROM {table} GROUP BY day"
    expected = rows(db, query.format(users="count(DISTINCT u)", table="one_server"))
    for users in ("hll_count(hll_add_agg(u))", "approx_count_distinct(u)"):
        assert rows(db, query.format(users=users, table=table)) == expected


def test_heap_shards_get_the_node_and_columnar_ones_do_not(db: Connection) -> None:
    query = "SELECT day, hll_add_agg(id) FROM {} GROUP BY day"
    assert sketch_scans(db, query.format("one_server"))
    with settings(db, {"citus.explain_all_tasks": "on"}):
        plans = {table: explain(db, query.format(table), "ANALYZE") for table in TABLES}
    assert {table: plan.count("(SketchScan)") for table, plan in plans.items()} == {
        "distributed": SHARDS,
        "distributed_columnar": 0,
        "reference": 1,
        "local_columnar": 0,
    }


@pytest.mark.parametrize(
    ("inner", "outer"),
    [
        ("hll_add_agg(id)", "hll_merge_agg"),
        ("theta_add_agg(u)", "theta_union_agg"),
        ("cms_add_agg(page, 1, 0.01, 0.01, 0)", "cms_union_agg"),
        ("cms_add_agg(u, id, 0.01, 0.01, 0)", "cms_union_agg"),
    ],
)
def test_any_aggregate_runs_on_the_shards_in_two_steps(
    db: Connection, inner: str, outer: str
) -> None:
    expected = on_one_server(db, f"SELECT day, {inner}::text FROM {{table}} GROUP BY day")
    first = f"(SELECT site, day, {inner} AS part FROM distributed GROUP BY site, day)"
    second = f"SELECT day, {outer}(part)::text FROM {{}} GROUP BY day"
    query = f"WITH per_site AS MATERIALIZED {first} {second.format('per_site')}"
    with settings(db, NO_ROWS_MAY_TRAVEL):
        assert rows(db, query) == expected
        assert rows_sent(db, query) <= SITES * DAYS + DAYS
        with pytest.raises(psycopg.Error, match=f"unsupported aggregate function {outer}"):
            db.execute(second.format(f"{first} AS per_site"))


def test_stored_sketches_are_united_on_the_shards(db: Connection) -> None:
    [expected] = on_one_server(db, "SELECT count(*), hll_add_agg(id)::text FROM {table}")
    query = "SELECT sum(total), hll_union_agg(users)::text FROM totals"
    with settings(db, NO_ROWS_MAY_TRAVEL), db.transaction(force_rollback=True):
        db.execute("""INSERT INTO totals
                      SELECT site, count(*), hll_add_agg(id) FROM distributed GROUP BY site, day""")
        assert rows(db, query) == [expected]
        assert rows_sent(db, query) == SHARDS


def test_citus_approximates_with_these_functions_too(db: Connection) -> None:
    query = "SELECT count(DISTINCT u), count(DISTINCT page), count(DISTINCT day) FROM {table}"
    expected = on_one_server(db, query)
    with settings(db, {"citus.count_distinct_error_rate": "0.01"}):
        assert "hll_add_agg" in explain(db, query.format(table="distributed"), "VERBOSE")
        assert rows(db, query.format(table="distributed")) == expected


@pytest.mark.parametrize(
    "aggregates",
    [
        "approx_count_distinct(id)",
        "cms_total(cms_add_agg(page))",
        "hll_add_agg(id)::text, approx_count_distinct(u)",
    ],
)
def test_an_aggregate_that_citus_does_not_know_makes_every_row_travel(
    db: Connection, aggregates: str
) -> None:
    query = f"SELECT day, {aggregates} FROM {{table}} GROUP BY day"
    distributed = query.format(table="distributed")
    assert rows(db, distributed) == on_one_server(db, query)
    assert rows_sent(db, distributed) == EVENTS
    assert rows_sent(db, distributed.replace("day", "site")) == SITES
    with settings(db, NO_ROWS_MAY_TRAVEL), pytest.raises(psycopg.Error, match="unsupported agg"):
        db.execute(distributed)


def test_workers_use_their_own_defaults(db: Connection) -> None:
    db.execute("SET hll.default_log2m = 13")
    query = "SELECT hll_log2m(hll_add_agg(hll_hash_bigint(id){})) FROM {}"
    assert value(db, query.format("", "one_server")) == 13
    assert value(db, query.format("", "distributed")) == 11
    assert value(db, query.format(", 13", "distributed")) == 13


@pytest.mark.parametrize("sets", ["ROLLUP (day)", "CUBE (day)", "GROUPING SETS (day, ())"])
def test_grouping_sets_need_two_steps(db: Connection, sets: str) -> None:
    query = f"SELECT day, hll_add_agg(id)::text FROM {{table}} GROUP BY {sets}"
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="ROLLUP"):
        db.execute(query.format(table="distributed"))
    in_two_steps = f"""
        WITH daily AS MATERIALIZED
            (SELECT day, hll_add_agg(id) AS ids FROM distributed GROUP BY day)
        SELECT day, hll_union_agg(ids)::text FROM daily GROUP BY {sets}"""
    with settings(db, NO_ROWS_MAY_TRAVEL):
        assert rows(db, in_two_steps) == on_one_server(db, query)


@pytest.mark.parametrize(
    "query",
    [
        "SELECT hll_count(hll_add_agg(id)) FROM distributed ORDER BY 1 LIMIT 1",
        "SELECT site FROM distributed GROUP BY site ORDER BY hll_add_agg(id) LIMIT 1",
    ],
)
def test_citus_refuses_to_sort_sketches_on_the_shards(db: Connection, query: str) -> None:
    with pytest.raises(psycopg.Error, match=r"cannot approximate count\(distinct\) and order by"):
        db.execute(query)


@pytest.mark.parametrize("key", ["site", "day"])
def test_groups_can_be_ordered_by_their_count(db: Connection, key: str) -> None:
    query = f"""SELECT {key}, hll_count(hll_add_agg(id)) FROM {{table}}
                GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 2"""
    assert rows(db, query.format(table="distributed")) == on_one_server(db, query)


# Citus runs each of these with exact counts. `id` has too many values for an exact estimate.
DISTINCT_COUNTS = [
    "SELECT count(DISTINCT id) FROM distributed",
    "SELECT count(DISTINCT id) FROM distributed WHERE id < 0",
    "SELECT count(DISTINCT id) FROM distributed WHERE site = 3",
    "SELECT count(DISTINCT site), count(DISTINCT page), count(DISTINCT day) FROM distributed",
    "SELECT count(DISTINCT (u, page)), count(DISTINCT id::text) FROM distributed",
    "SELECT count(DISTINCT id::numeric), count(DISTINCT ARRAY[u]) FROM distributed",
    "SELECT count(DISTINCT 'a'), count(DISTINCT NULL::int), count(DISTINCT u) FROM distributed",
    "SELECT count(DISTINCT CASE WHEN u > 5 THEN id END) FROM distributed",
    "SELECT count(DISTINCT id ORDER BY id) FROM distributed",
    "SELECT count(DISTINCT id), count(id), sum(id), avg(u), min(page) FROM distributed",
    "SELECT count(DISTINCT id) FILTER (WHERE false) FROM distributed",
    "SELECT count(DISTINCT id) FROM distributed ORDER BY 1 LIMIT 1",
    "SELECT DISTINCT count(DISTINCT id) + 1 FROM distributed ORDER BY 1 DESC LIMIT 1",
    "SELECT day, count(DISTINCT id) FILTER (WHERE u < 70) FROM distributed GROUP BY 1",
    "SELECT page, count(DISTINCT id) FROM distributed GROUP BY 1",
    "SELECT day, count(DISTINCT id) FROM distributed GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 2",
    "SELECT day FROM distributed GROUP BY 1 ORDER BY count(DISTINCT u) DESC LIMIT 1",
    "SELECT site, count(DISTINCT id) FROM distributed GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 3",
    "SELECT day FROM distributed GROUP BY 1 HAVING count(DISTINCT u) > 130",
    "SELECT site FROM distributed GROUP BY 1 HAVING count(DISTINCT u) > 130",
    """SELECT day FROM distributed GROUP BY 1
       HAVING count(DISTINCT u) > 4 * (SELECT count(DISTINCT page) FROM distributed)""",
    "SELECT DISTINCT ON (day) day, count(DISTINCT id) FROM distributed GROUP BY 1 ORDER BY 1, 2",
    "SELECT day, rank() OVER (ORDER BY count(DISTINCT u)) FROM distributed GROUP BY 1",
    "SELECT max(n) FROM (SELECT day, count(DISTINCT id) AS n FROM distributed GROUP BY 1) AS s",
    "SELECT max(n) FROM (SELECT site, count(DISTINCT id) AS n FROM distributed GROUP BY 1) AS s",
    "SELECT count(DISTINCT u) FROM distributed UNION SELECT count(DISTINCT id) FROM distributed",
    "SELECT name, count(DISTINCT id) FROM distributed JOIN sites USING (site) GROUP BY 1",
    """SELECT count(DISTINCT (SELECT name FROM sites WHERE site = d.site)) FROM distributed AS d""",
    "SELECT day, count(DISTINCT id) FROM distributed WHERE site = 3 GROUP BY ROLLUP (1)",
    """INSERT INTO totals SELECT site, count(DISTINCT id) FROM distributed GROUP BY 1
       RETURNING site, total""",
    """INSERT INTO totals SELECT u % 2, count(DISTINCT id) FROM distributed WHERE u > 0 GROUP BY 1
       RETURNING site, total""",
]


def rows_undone(db: Connection, query: str) -> list[tuple[Any, ...]]:
    with db.transaction(force_rollback=True):
        return rows(db, query)


@pytest.mark.parametrize("query", DISTINCT_COUNTS)
def test_an_approximated_count_equals_one_servers_and_no_rows_travel(
    db: Connection, alone: Connection, query: str
) -> None:
    assert rows_undone(db, query) == rows_undone(alone, query)
    with settings(alone, APPROXIMATE), settings(db, APPROXIMATE | NO_ROWS_MAY_TRAVEL):
        assert rows_undone(db, query) == rows_undone(alone, query)
        # Citus cannot EXPLAIN ANALYZE an INSERT whose rows pass through the coordinator.
        selection = re.sub(r"INSERT INTO totals|RETURNING .*", "", query)
        assert rows_sent(db, selection) < 200


@pytest.mark.parametrize("error", ["0.3", "0.05", "0.008125", "0.002"])
def test_the_error_that_is_set_reaches_the_workers(
    db: Connection, alone: Connection, error: str
) -> None:
    expected = value(alone, f"SELECT approx_count_distinct(id, {error}) FROM one_server")
    with settings(db, {**APPROXIMATE, "hll.approximate_error": error}):
        for table in ["one_server", *TABLES]:
            assert value(db, f"SELECT count(DISTINCT id) FROM {table}") == expected, table


def test_a_prepared_count_is_approximated_and_follows_the_setting(
    db: Connection, alone: Connection
) -> None:
    query = "SELECT count(DISTINCT id + $1) FILTER (WHERE u > $2) FROM distributed WHERE site >= $2"
    literal = query.replace("$1", "5").replace("$2", "2")
    db.execute(f"PREPARE users (int, int) AS {query}")
    answers = []
    for setting in ({}, APPROXIMATE, {}):
        with settings(db, setting), settings(alone, setting):
            answers.append(value(alone, literal))
            # PostgreSQL considers a generic plan from the sixth run.
            assert {value(db, "EXECUTE users (5, 2)") for _ in range(7)} == {answers[-1]}
    assert answers[0] != answers[1]


def test_a_volatile_value_is_computed_once_for_each_row(db: Connection) -> None:
    db.execute("CREATE TEMPORARY SEQUENCE calls")
    with settings(db, APPROXIMATE):
        assert value(db, "SELECT count(DISTINCT nextval('calls') % 9) FROM one_server") == 9
    assert value(db, "SELECT currval('calls')") == EVENTS


def test_a_role_that_cannot_see_the_extensions_schema_still_counts(servers: list[Server]) -> None:
    database = cluster(servers, "hidden")
    database.psql("""
        CREATE SCHEMA sketches;
        CREATE EXTENSION hll SCHEMA sketches;
        CREATE TABLE events AS SELECT i AS site, i % 50 AS u FROM generate_series(1, 1000) AS i;
        SELECT create_distributed_table('events', 'site');
        CREATE ROLE dashboard LOGIN;
        GRANT SELECT ON events TO dashboard""")
    query = "SELECT count(DISTINCT u) FROM events"
    with database.connect(options="-c session_preload_libraries=hll") as db:
        db.execute("SET hll.approximate_count_distinct = on")
        assert value(db, query) == 50
        assert rows_sent(db, query) == SHARDS
        db.execute("SET ROLE dashboard")
        assert value(db, query) == 50


@LOCAL_VIEWS
def test_a_rollup_refuses_a_citus_table_and_follows_a_plain_one(servers: list[Server]) -> None:
    with cluster(servers, "rollups").connect() as db:
        db.execute("CREATE EXTENSION hll")
        rollups.plain_table(db)
        rollups.create(db)
        rollups.insert(db, 500, 600)
        db.execute("DELETE FROM events WHERE id < 50")
        rollups.check(db)
        db.execute("SELECT hll_drop_rollup('daily')")
        db.execute("SELECT create_distributed_table('events', 'id')")
        error = rollups.refused(db, "SELECT hll_create_rollup('r', %s)", rollups.DAILY)
        assert (error.sqlstate, "a Citus table" in str(error.message_primary)) == ("0A000", True)


@LOCAL_VIEWS
def test_a_rollup_follows_a_partition_that_is_made_columnar(servers: list[Server]) -> None:
    with cluster(servers, "columnar_partition").connect() as db:
        db.execute("CREATE EXTENSION hll; CREATE EXTENSION IF NOT EXISTS citus_columnar")
        rollups.both_kinds(db, partitioned=True)
        db.execute("ALTER TABLE d2 SET ACCESS METHOD columnar")
        for name, query in [("daily", rollups.DAILY), ("kept", rollups.EVER)]:
            db.execute("SELECT hll_vacuum_rollup(%s)", (name,))
            assert rollups.differences(db, query, name) == []
        rollups.refused(db, rollups.late(250, 350))

        # The live rollup's remedy is enough for it alone.
        with db.transaction(force_rollback=True):
            db.execute("SELECT hll_drop_rollup('kept')")
            db.execute(str(rollups.problem(db)).partition(" run ")[2])
            db.execute(rollups.late(250, 350))
            rollups.check(db)
        db.execute(str(rollups.problem(db, "kept")).partition(" run ")[2])
        db.execute(f"{rollups.late(250, 350)}; {rollups.late(250, 350, 'ever')}")
        rollups.check_both(db)


@LOCAL_VIEWS
def test_rollups_answer_beside_citus(servers: list[Server]) -> None:
    with cluster(servers, "answers").connect() as db:
        db.execute("CREATE EXTENSION hll")
        assert campaign(db, "pg_monitor", range(4), 30) > 0.1
