"""On TimescaleDB, every plan gives the true counts and the bytes that a plain table gives."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from random import Random
from typing import Any

import pytest

from hosts.installed import tree_with
from hosts.recipes import recipe
from runner import Connection, Database, Server, manual
from scan.generator import buckets, edges
from support import rollups
from support.answers import campaign
from support.peer import old_database
from support.plans import (
    PARALLEL,
    SERIAL,
    UNFUSED,
    explain,
    nodes,
    rows,
    same,
    settings,
    sketch_scans,
    value,
)

pytestmark = pytest.mark.timescaledb

LOAD_ORDERS = {
    "on first use": ("timescaledb", ""),
    "before": ("hll,timescaledb", ""),
    "after": ("timescaledb,hll", ""),
    "per session": ("timescaledb", "hll"),
}
PLANS = [
    SERIAL,
    PARALLEL,
    # Dear rows make the planner take the node wherever it is offered.
    {**SERIAL, "cpu_tuple_cost": "1", "enable_partitionwise_aggregate": "on"},
    {**PARALLEL, "cpu_tuple_cost": "1", "timescaledb.enable_chunkwise_aggregation": "off"},
]
HYPERTABLES = ["uncompressed", "compressed", "mixed"]
DAY = "time_bucket('1 day', at)"
SINCE_THE_SECOND_DAY = "at >= now() - (now() - timestamptz '2025-03-02')"

# Four days of 4,320 rows. Each day has 60 users, and shares 30 of them with the next.
EVENTS = """
    SELECT timestamptz '2025-03-01' + i * interval '20 s' AS at, i % 7 AS site, i::bigint AS id,
           nullif(i % 60 + i / 4320 * 30, 0)::bigint AS u, 'page ' || i % 11 AS page
    FROM generate_series(0, 17279) AS i"""
LATE = "id % 10 = 3 AND at >= '2025-03-02' AND at < '2025-03-03'"


@dataclass(frozen=True)
class Catalog:
    """A database, and how its catalog spells a count of users, and a sketch of many values."""

    database: Database
    users: str
    sketch: str

    def sql(self, query: str, table: str) -> str:
        return query.format(table=table, counts=f"count(*), {self.users}, {self.sketch}::text")


def load(database: Database) -> None:
    """The same rows in four tables. In `mixed`, day 1 is compressed and day 2 partly so."""
    database.psql(f"CREATE EXTENSION timescaledb; CREATE TABLE ordinary AS {EVENTS}")
    for table in HYPERTABLES:
        database.psql(f"""
            CREATE TABLE {table} (LIKE ordinary);
            SELECT create_hypertable('{table}', by_range('at', interval '1 day'));
            CREATE INDEX ON {table} (id);
            ALTER TABLE {table}
                SET (timescaledb.compress, timescaledb.compress_segmentby = 'site');
            INSERT INTO {table} SELECT * FROM ordinary WHERE NOT ({LATE} AND '{table}' = 'mixed');
            ANALYZE {table}""")
    database.psql(f"""
        SELECT compress_chunk(chunk) FROM show_chunks('compressed') AS chunk;
        SELECT compress_chunk(chunk) FROM show_chunks('mixed', date '2025-03-03') AS chunk;
        INSERT INTO mixed SELECT * FROM ordinary WHERE {LATE};
        ANALYZE""")


@pytest.fixture(scope="module")
def cluster() -> Iterator[Server]:
    quiet = {"timescaledb.telemetry_level": "off", "timescaledb.max_background_workers": 0}
    base = {"shared_preload_libraries": "timescaledb", "jit": False}
    with tree_with("timescaledb").server(settings={**quiet, **base}) as server:
        yield server


@pytest.fixture(scope="module", params=["current catalog", "postgresql-hll's catalog"])
def catalog(cluster: Server, request: pytest.FixtureRequest) -> Iterator[Catalog]:
    with ExitStack() as stack:
        if request.param == "current catalog":
            made = Catalog(cluster.create_database(), "approx_count_distinct(u)", "hll_add_agg(id)")
        else:
            for script in request.getfixturevalue("peer_tree").extension_dir.glob("hll--*.sql"):
                shutil.copy(script, cluster.tree.extension_dir)
            made = Catalog(
                stack.enter_context(old_database(cluster)),
                "hll_cardinality(hll_add_agg(hll_hash_bigint(u)))::bigint",
                "hll_add_agg(hll_hash_bigint(id))",
            )
        load(made.database)
        yield made


@pytest.fixture(scope="module", params=LOAD_ORDERS)
def order(cluster: Server, request: pytest.FixtureRequest) -> str:
    shared, session = LOAD_ORDERS[request.param]
    cluster.settings |= {"shared_preload_libraries": shared, "session_preload_libraries": session}
    cluster.restart()
    return request.param


@pytest.fixture
def db(catalog: Catalog, order: str) -> Iterator[Connection]:
    with catalog.database.connect() as connection:
        yield connection


def check(db: Connection, query: str, expected: list[tuple[Any, ...]]) -> None:
    """The first run is also the one that loads a library which is not preloaded."""
    for plan in [{}, *PLANS, UNFUSED]:
        with settings(db, plan):
            assert rows(db, query) == expected, f"{plan}\n{explain(db, query)}"


def truth(catalog: Catalog, query: str, table: str = "ordinary") -> list[tuple[Any, ...]]:
    """The rows with exact counts and no fused scan, from a session of their own."""
    with catalog.database.connect() as db, settings(db, UNFUSED):
        found = rows(db, catalog.sql(query, table).replace(catalog.users, "count(DISTINCT u)"))
    assert found
    return found


def chunks(db: Connection, table: str) -> list[str]:
    return [chunk for (chunk,) in rows(db, f"SELECT show_chunks('{table}')::text")]


QUERIES = {
    "whole": "SELECT {counts} FROM {table}",
    "by column": "SELECT site, page, {counts} FROM {table} GROUP BY 1, 2",
    "by bucket": f"SELECT {DAY}, {{counts}} FROM {{table}} GROUP BY 1",
    "latest buckets": """
        SELECT time_bucket('5 h', at), {counts} FROM {table} GROUP BY 1 ORDER BY 1 DESC LIMIT 3""",
    "having": "SELECT page, {counts} FROM {table} WHERE site = 2 GROUP BY 1 HAVING count(*) > 224",
    "one day": "SELECT {counts} FROM {table} WHERE at >= '2025-03-02' AND at < '2025-03-03'",
    "last days": "SELECT site, {counts} FROM {table} WHERE at >= '2025-03-03' GROUP BY 1",
    "no day": "SELECT {counts} FROM {table} WHERE at < '2025-01-01'",
    "now": f"SELECT site, {{counts}} FROM {{table}} WHERE {SINCE_THE_SECOND_DAY} GROUP BY 1",
    "now less an interval": "SELECT {counts} FROM {table} WHERE at > now() - interval '200 years'",
    "range of time": """
        SELECT {counts} FROM {table} WHERE at BETWEEN '2025-03-02 23:00' AND '2025-03-03 02:00'""",
    "range of an index": "SELECT {counts} FROM {table} WHERE id BETWEEN 8000 AND 9000 OR id < 50",
    "other aggregates": f"""
        SELECT {DAY}, {{counts}}, sum(id), avg(u), min(page), max(at) FROM {{table}} GROUP BY 1""",
    "first and last": """
        SELECT site, {counts}, first(id, at), last(page, at) FROM {table} GROUP BY 1""",
    "first and last of all": "SELECT {counts}, first(id, at), last(id, at) FROM {table}",
    "rollup": f"SELECT {DAY}, site, {{counts}} FROM {{table}} GROUP BY ROLLUP (1, 2)",
    "gapfill": """
        SELECT time_bucket_gapfill('1 day', at), site, {counts}, locf(count(*)) FROM {table}
        WHERE at >= '2025-02-27' AND at < '2025-03-07' GROUP BY 1, 2""",
    "rescanned": """
        SELECT day, counts.*
        FROM generate_series(timestamptz '2025-03-01', '2025-03-04', '1 day') AS day,
             LATERAL (SELECT {counts} FROM {table} WHERE at >= day) AS counts""",
    "union all": """
        SELECT {counts}
        FROM (SELECT id, u FROM {table} UNION ALL SELECT -id, u FROM ordinary) AS s""",
}


@pytest.mark.parametrize("name", QUERIES)
def test_every_table_and_plan_gives_the_true_counts(
    catalog: Catalog, db: Connection, name: str
) -> None:
    expected = truth(catalog, QUERIES[name])
    # Where no row is read, postgresql-hll's count is NULL.
    if name == "no day" and "hll_cardinality" in catalog.users:
        expected = [(0, None, None)]
    for table in [*HYPERTABLES, "ordinary"]:
        check(db, catalog.sql(QUERIES[name], table), expected)


def test_the_tables_and_queries_are_what_they_claim(catalog: Catalog, db: Connection) -> None:
    assert truth(catalog, QUERIES["whole"])[0][:2] == (17280, 149)
    assert len(truth(catalog, QUERIES["gapfill"])) == 8 * 7
    heaps = [value(db, f"SELECT pg_relation_size('{chunk}') > 0") for chunk in chunks(db, "mixed")]
    assert sorted(heaps) == [False, True, True, True]
    assert explain(db, "TABLE mixed").count("on compress_") == 2
    plan = explain(db, catalog.sql(QUERIES["now"], "uncompressed"))
    assert "Chunks excluded during startup: 1" in plan
    with settings(db, PARALLEL):
        for table in HYPERTABLES:
            ran = nodes(db, catalog.sql(QUERIES["whole"], table))
            assert any(node.get("Workers Launched") for node in ran)


def test_a_chunk_is_counted_when_queried_directly(catalog: Catalog, db: Connection) -> None:
    for chunk in chunks(db, "mixed"):
        day = value(db, f"SELECT min(at)::date FROM {chunk}")
        expected = truth(catalog, f"{QUERIES['whole']} WHERE at::date = '{day}'")
        assert expected[0][0] == 4320
        check(db, catalog.sql(QUERIES["whole"], chunk), expected)


@pytest.mark.parametrize("plan", [SERIAL, PARALLEL], ids=["serial", "parallel"])
def test_the_node_runs_where_the_manual_says(
    catalog: Catalog, order: str, db: Connection, plan: dict[str, str]
) -> None:
    def is_fused(name: str, table: str) -> bool:
        return bool(sketch_scans(db, catalog.sql(QUERIES[name], table)))

    db.execute("SELECT hll_empty()")
    with settings(db, plan):
        assert is_fused("whole", "ordinary")
        assert is_fused("by column", "ordinary")
        assert is_fused("whole", "uncompressed") == (order == "on first use")
        assert is_fused("last days", "mixed") == (order == "on first use")
        assert not is_fused("whole", "mixed")
        assert not is_fused("whole", "compressed")
        assert not is_fused("now", "uncompressed")


def test_a_cached_plan_follows_a_chunk_that_is_compressed(catalog: Catalog, db: Connection) -> None:
    expected = truth(catalog, QUERIES["whole"])
    db.execute(f"PREPARE counts AS {catalog.sql(QUERIES['whole'], 'uncompressed')}")
    assert rows(db, "EXECUTE counts") == expected
    with db.transaction(force_rollback=True):
        db.execute(f"SELECT compress_chunk('{chunks(db, 'uncompressed')[0]}')")
        assert rows(db, "EXECUTE counts") == expected
    assert rows(db, "EXECUTE counts") == expected


@pytest.mark.server_warning("poor compression ratio detected for chunk .*")
@pytest.mark.parametrize("table", HYPERTABLES)
def test_a_continuous_aggregate_stores_the_true_counts(
    catalog: Catalog, db: Connection, table: str
) -> None:
    by_day = truth(catalog, QUERIES["by bucket"])
    [(total, _, sketch)] = truth(catalog, QUERIES["whole"])
    stored = "SELECT day, total, users, ids::text FROM daily"
    db.execute("SET cpu_tuple_cost = 1")
    db.execute(f"""
        CREATE MATERIALIZED VIEW daily (day, total, users, ids) WITH (timescaledb.continuous) AS
        SELECT {DAY}, count(*), {catalog.users}, {catalog.sketch} FROM {table} GROUP BY 1
        WITH NO DATA""")
    try:
        db.execute("CALL refresh_continuous_aggregate('daily', '2025-03-01', '2025-03-02')")
        assert rows(db, stored) == by_day[:1]

        db.execute("ALTER MATERIALIZED VIEW daily SET (timescaledb.materialized_only = false)")
        check(db, stored, by_day)

        db.execute("CALL refresh_continuous_aggregate('daily', NULL, NULL)")
        db.execute("""ALTER MATERIALIZED VIEW daily
                      SET (timescaledb.materialized_only = true, timescaledb.compress)""")
        assert rows(db, "SELECT compress_chunk(chunk) FROM show_chunks('daily') AS chunk")
        check(db, stored, by_day)

        db.execute("""
            CREATE MATERIALIZED VIEW yearly (year, total, ids) WITH (timescaledb.continuous) AS
            SELECT time_bucket('1 year', day), sum(total), hll_union_agg(ids)
            FROM daily GROUP BY 1""")
        assert rows(db, "SELECT total, ids::text FROM yearly") == [(total, sketch)]
    finally:
        db.execute("DROP MATERIALIZED VIEW IF EXISTS yearly")
        db.execute("DROP MATERIALIZED VIEW daily")


@pytest.mark.parametrize("catalog", ["current catalog"], indirect=True)
def test_what_only_the_current_catalog_has(catalog: Catalog, db: Connection) -> None:
    queries = [
        "SELECT site, count(DISTINCT u), count(DISTINCT page) FROM {table} GROUP BY 1",
        """SELECT hll_add_agg((site, page))::text, hll_add_agg(id) FILTER (WHERE site = 1)::text,
                  cms_estimate(cms_add_agg(page), 'page 3'::text) FROM {table}""",
    ]
    db.execute("LOAD 'hll'; SET hll.approximate_count_distinct = on")
    assert "approx_count_distinct" in explain(db, catalog.sql(queries[0], "mixed"), "VERBOSE")
    for query in queries:
        for table in HYPERTABLES:
            check(db, catalog.sql(query, table), truth(catalog, query))


@pytest.fixture
def reader(cluster: Server, order: str) -> Database:
    """A database in which the manual's examples have run."""
    database = cluster.create_database(extension=False)
    manual.check(
        database, recipe("docs/scaling.md", "test_timescaledb.py::test_the_recipe_in_the_manual")
    )
    return database


def test_the_recipe_in_the_manual(reader: Database) -> None:
    reader.psql("SELECT drop_chunks('visits', date '2026-01-01')")
    assert reader.psql("SELECT count(*) FROM visits") == "0"
    assert reader.psql("SELECT hll_count(hll_union_agg(users)) FROM daily") == "1080"


def test_the_manual_rebuilds_a_continuous_aggregate(reader: Database) -> None:
    rebuild = recipe(
        "docs/scaling.md", "test_timescaledb.py::test_the_manual_rebuilds_a_continuous_aggregate"
    )
    counts = "SELECT string_agg(hll_count(users)::text, ' ' ORDER BY day) FROM daily"
    reader.psql("""
        ALTER TABLE visits SET (timescaledb.compress);
        SELECT compress_chunk(chunk) FROM show_chunks('visits') AS chunk;
        SELECT format('UPDATE %I.%I SET users = hll_empty()',
                      materialization_hypertable_schema, materialization_hypertable_name)
        FROM timescaledb_information.continuous_aggregates \\gexec
        CALL refresh_continuous_aggregate('daily', '2025-03-01', '2025-03-04')""")
    assert reader.psql(counts) == "0 0 0"
    manual.check(reader, rebuild)
    assert reader.psql(counts) == "360 360 360"

    reader.psql("SELECT drop_chunks('visits', date '2025-03-02')")
    manual.check(reader, rebuild)
    assert reader.psql(counts) == "360 360"


def test_a_rollup_refuses_a_hypertable_and_follows_a_plain_table(cluster: Server) -> None:
    with cluster.create_database().connect() as db:
        db.execute("CREATE EXTENSION timescaledb")
        rollups.plain_table(db)
        rollups.create(db)
        rollups.insert(db, 500, 600)
        db.execute("DELETE FROM events WHERE id < 50")
        rollups.check(db)
        db.execute("TRUNCATE events; ALTER TABLE events DROP CONSTRAINT events_pkey")
        db.execute("SELECT create_hypertable('events', by_range('at'))")
        rollups.insert(db, 0, 10)
        assert rollups.refused(db, "TABLE daily").sqlstate == "55000"
        error = rollups.refused(db, "SELECT hll_create_rollup('r', %s)", rollups.DAILY)
        assert (error.sqlstate, error.message_hint) == ("0A000", "Use a continuous aggregate.")


def test_history_is_kept_when_its_table_leaves_for_a_hypertable(cluster: Server) -> None:
    with cluster.create_database().connect() as db:
        db.execute("CREATE EXTENSION timescaledb")
        rollups.both_kinds(db)
        db.execute(
            "SELECT hll_drop_rollup('daily'); ALTER TABLE events DROP CONSTRAINT events_pkey"
        )
        db.execute("SELECT create_hypertable('events', by_range('at'), migrate_data => true)")
        assert rollups.refused(db, "TABLE kept").sqlstate == "55000"
        db.execute("SELECT hll_drop_rollup('kept', keep_table => true)")
        rollups.insert(db, 500, 510)
        assert rollups.differences(db, rollups.EVER, "kept") == []


def test_a_table_that_becomes_a_compressed_chunk_keeps_its_counts(cluster: Server) -> None:
    with cluster.create_database().connect() as db:
        db.execute(f"CREATE EXTENSION timescaledb; CREATE TABLE events {rollups.COLUMNS}")
        db.execute("ALTER TABLE events ALTER at SET NOT NULL")
        rollups.insert(db, 0, 499)
        rollups.create(db)
        rollups.create(db, name="kept", keep_history=True)
        db.execute("CREATE TABLE hyper (LIKE events); CREATE TABLE ever AS TABLE events")
        db.execute("SELECT create_hypertable('hyper', by_range('at'))")
        db.execute(
            "ALTER TABLE hyper SET (timescaledb.compress, timescaledb.compress_orderby = 'at')"
        )
        slices = """{"at": ["2026-01-01 00:00Z", "2026-01-08 00:00Z"]}"""
        db.execute(f"CALL attach_chunk('hyper', 'events', '{slices}')")
        db.execute("SELECT compress_chunk('events')")
        for table in ("hyper", "ever"):
            rollups.insert(db, 500, 520, table)
        rollups.check(db, rollups.EVER)
        assert "chunk of a hypertable" in str(rollups.refused(db, "TABLE kept").message_detail)
        assert "chunk of a hypertable" in str(rollups.problem(db, "kept"))

        db.execute("SELECT decompress_chunk('events')")
        db.execute("CALL detach_chunk('events')")
        if rollups.problem(db, "kept"):
            rollups.follow_remedy(db, "kept", "may not have counted all rows")
        rollups.check(db, rollups.EVER)
        rollups.check(db, rollups.EVER, "kept")


def test_each_form_of_time_bucket_is_exact_at_every_edge(cluster: Server) -> None:
    dice = Random(1)

    def key() -> str:
        column, kind = dice.choice([*edges.COLUMNS.items(), *[("at", "tstz")] * 6])
        return buckets.step(dice, buckets.TIME_BUCKETS[kind], column, kind)[0]

    with cluster.create_database().connect() as db:
        db.execute("CREATE EXTENSION timescaledb")
        edges.load(db)
        assert edges.compare(db, dice, (key() for _ in range(600))) > 0.9


@pytest.mark.parametrize(
    ("key", "groups"),
    [
        (DAY, 4),
        ("time_bucket('1 hour', at, interval '10 min')", 97),
        ("time_bucket('6 hours', at, timestamptz '2020-01-01 01:00')", 17),
        ("time_bucket('1 hour', at, 'Asia/Kathmandu')", 97),
        ("time_bucket(1000, id)", 18),
    ],
)
def test_the_groups_of_time_bucket_are_estimated(cluster: Server, key: str, groups: int) -> None:
    with cluster.create_database().connect() as db, settings(db, SERIAL):
        db.execute(f"CREATE EXTENSION timescaledb; CREATE TABLE events AS {EVENTS}; ANALYZE events")
        [scan] = same(db, f"SELECT {key}, hll_add_agg(u) FROM events GROUP BY 1")
        assert 0.8 * groups <= scan["Plan Rows"] <= 1.1 * groups + 2


def test_rollups_answer_beside_timescaledb(cluster: Server, order: str) -> None:
    with cluster.create_database().connect() as db:
        db.execute("CREATE EXTENSION timescaledb")
        assert campaign(db, "pg_monitor", range(4), 30) > 0.1
