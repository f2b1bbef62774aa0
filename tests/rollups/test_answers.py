"""Queries on a table are answered from its rollups, and only where that changes nothing.

The table has 400 rows for each of 50 days. No worker runs, and no cost is altered.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import psycopg
import pytest

from runner import Connection, Database, Server, Tree
from support.answers import outcome
from support.plans import explain, nodes, rows, settings, value
from support.rollups import create, refused, rows_read

DAILY = """SELECT at::date AS day, land, hll_add_agg(u) AS users, count(*) AS n, sum(v) AS v
    FROM events GROUP BY 1, 2"""
USERS = "approx_count_distinct(u)"
BY_LAND = f"SELECT land, {USERS}, count(*) FROM events GROUP BY 1"


@pytest.fixture(scope="module")
def server(tree: Tree) -> Iterator[Server]:
    with tree.server(settings={"max_worker_processes": 0}) as server:
        server.database().psql("CREATE ROLE app; CREATE ROLE other")
        yield server


@pytest.fixture(autouse=True)
def events(db: Connection) -> None:
    db.execute(
        """SET hll.use_rollups = on;
           CREATE TABLE events AS
           SELECT i AS id, timestamptz '2026-01-01' + i * interval '216 s' AS at,
               (ARRAY['US', 'DE', 'FR'])[1 + i % 3] AS land, i % 5 AS kind, i AS u,
               nullif(i % 7, 0) AS v FROM generate_series(0, 19999) AS i;
           CREATE INDEX ON events (at); ANALYZE events; GRANT ALL ON SCHEMA public TO PUBLIC"""
    )


def answer(db: Connection, query: str) -> dict[str, Any]:
    """Checks that a rollup is used and changes nothing, and gives its node."""
    found = [
        node for node in nodes(db, query) if node.get("Custom Plan Provider") == "RollupAnswer"
    ]
    assert found, reasons(db, query)
    check_agrees(db, query)
    return found[0]


def check_agrees(db: Connection, query: str) -> None:
    found = outcome(db, query)
    with db.transaction():
        db.execute("SET LOCAL hll.use_rollups = off")
        assert found == outcome(db, query)
        db.execute("SET LOCAL hll.use_rollups = on")


def reasons(db: Connection, query: str) -> dict[str, str | None]:
    told = db.execute("SELECT rollup::text, used, reason FROM hll_explain_rollups(%s)", (query,))
    found = told.fetchall()
    assert all(is_used == (reason is None) for _, is_used, reason in found)
    return {rollup: reason for rollup, _, reason in found}


def test_it_is_on_by_default_and_serves_the_first_query_of_a_session(
    database: Database, db: Connection
) -> None:
    create(db, DAILY)
    assert value(db, "SELECT boot_val FROM pg_settings WHERE name = 'hll.use_rollups'") == "on"
    assert "Rollup: daily" in database.psql(f"SET hll.use_rollups = on; EXPLAIN {BY_LAND}")


@pytest.mark.parametrize(
    ("query", "groups", "table_rows"),
    [
        (BY_LAND, 150, 0),
        (f"SELECT date_trunc('month', at), {USERS}, sum(v) FROM events GROUP BY 1", 150, 0),
        (f"SELECT {USERS} FROM events WHERE at >= '2026-01-11' AND land = 'DE'", 40, 0),
        (f"SELECT {USERS} FROM events WHERE at >= '2026-01-10 18:00'", 120, 100),
        (f"SELECT {USERS} FROM events WHERE at >= now() - (now() - '2026-01-10 18:00Z')", 120, 100),
        (f"SELECT {USERS} FILTER (WHERE at < '2026-01-10 18:00') FROM events", 147, 400),
        (f"SELECT land, {USERS} FROM events GROUP BY ROLLUP (1) HAVING sum(v) > 9", 150, 0),
        ("SELECT land, rank() OVER (ORDER BY sum(v), land) FROM events GROUP BY 1", 150, 0),
        ("SELECT hll_add_agg(u, 10), approx_count_distinct(u, 0.05) FROM events", 150, 0),
        ("SELECT lower(land) FROM events GROUP BY 1", 150, 0),
        (
            "SELECT x, count(*) FROM events JOIN (VALUES ('DE', 1), ('DE', 1), ('US', 2)) "
            "AS l (land, x) USING (land) GROUP BY 1",
            150,
            0,
        ),
    ],
)
def test_only_the_ragged_ends_come_from_the_table(
    db: Connection, query: str, groups: int, table_rows: int
) -> None:
    create(db, DAILY)
    node = answer(db, query)
    assert (node["Groups from Rollup"], node["Rows from Table"]) == (groups, table_rows)
    assert rows_read(db, query) <= table_rows + 4


@pytest.mark.parametrize(("zone", "table_rows"), [("America/New_York", 0), ("Asia/Kolkata", 833)])
def test_hours_answer_the_days_of_any_zone(db: Connection, zone: str, table_rows: int) -> None:
    create(db, "SELECT date_trunc('hour', at), count(*) FROM events GROUP BY 1")
    db.execute(f"SET timezone = '{zone}'; SET enable_seqscan = off; SET enable_indexonlyscan = off")
    node = answer(db, "SELECT at::date, count(*) FROM events GROUP BY 1")
    assert node["Rows from Table"] == pytest.approx(table_rows, abs=20)


def test_a_marked_day_comes_from_the_table_and_own_writes_count(db: Connection) -> None:
    create(db, DAILY)
    with db.transaction():
        db.execute("DELETE FROM events WHERE id = 900; INSERT INTO events VALUES (0, '2026-01-20')")
        assert answer(db, BY_LAND)["Rows from Table"] == 399


def test_it_serves_a_subquery_a_view_a_function_and_a_rescan(db: Connection) -> None:
    create(db, DAILY)
    db.execute(
        f"""CREATE VIEW lands AS {BY_LAND};
            CREATE FUNCTION since(timestamptz) RETURNS int8 LANGUAGE sql
                AS 'SELECT {USERS} FROM events WHERE at >= $1'"""
    )
    answer(db, "SELECT * FROM lands WHERE land > 'E'")
    days = "generate_series(timestamptz '2026-01-02 06:00', '2026-01-05', '1 day') AS d"
    assert (
        answer(db, f"SELECT (SELECT {USERS} FROM events WHERE at > d) FROM {days}")["Actual Loops"]
        == 3
    )
    assert rows_read(db, "SELECT since('2026-01-03')") <= 4


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        (
            f"SELECT kind, {USERS} FROM events GROUP BY 1",
            "the query groups by kind, which is not a key",
        ),
        (f"SELECT {USERS} FROM events WHERE kind = 1", "the condition (kind = 1) reads more"),
        (
            f"SELECT {USERS} FROM events WHERE id > 5 AND at > '2026-01-02'",
            "the condition (id > 5)",
        ),
        ("SELECT count(*) FILTER (WHERE kind = 1) FROM events", "the FILTER (kind = 1) reads more"),
        ("SELECT max(v) FROM events", "it has nothing that gives max(v)"),
        ("SELECT hll_add_agg(u, 15) FROM events", "it has nothing that gives hll_add_agg(u, 15)"),
        ("SELECT count(*) FROM events WHERE random() < 2", "volatile"),
        ("SELECT count(*) FROM events TABLESAMPLE BERNOULLI (100)", "a sample"),
        (
            "SELECT count(*) FROM events WHERE at BETWEEN '2026-01-05' AND '2026-01-05 01:00'",
            "costs less",
        ),
        ("SELECT * FROM events", "does not group"),
    ],
)
def test_the_reason_is_told(db: Connection, query: str, reason: str) -> None:
    create(db, DAILY)
    assert reason in str(reasons(db, query)["daily"])
    assert "RollupAnswer" not in explain(db, query)


def test_the_cheapest_rollup_wins(db: Connection) -> None:
    create(db, DAILY)
    create(db, "SELECT land, hll_add_agg(u) FROM events GROUP BY 1", "lands")
    assert reasons(db, BY_LAND) == {"daily": "another plan costs less", "lands": None}


def test_explaining_needs_the_rights_of_the_query_and_runs_nothing(db: Connection) -> None:
    create(db, DAILY)
    explaining = "SELECT * FROM hll_explain_rollups(%s)"
    for other in ("DELETE FROM events", "SELECT 1; SELECT 2", ""):
        assert refused(db, explaining, other).sqlstate == "22023"
    db.execute(explaining, ("WITH gone AS (DELETE FROM events) SELECT 1",))
    assert value(db, "SELECT count(*) FROM events") == 20000
    db.execute("SET ROLE app")
    assert refused(db, explaining, BY_LAND).sqlstate == "42501"


def test_a_cached_plan_follows_the_setting_and_the_rollups(db: Connection) -> None:
    db.execute(f"PREPARE p AS {BY_LAND}")
    found = []
    for change in (
        "SELECT",
        f"SELECT hll_create_rollup('daily', $${DAILY}$$)",
        "SET hll.use_rollups = off",
        "SET hll.use_rollups = on",
        "SELECT hll_drop_rollup('daily')",
    ):
        db.execute(change)
        found.append(rows_read(db, "EXECUTE p") == 0)
    assert found == [False, True, False, True, False]


def test_an_exact_count_is_approximated_only_on_request(db: Connection) -> None:
    create(db, DAILY)
    query = "SELECT count(DISTINCT u) FROM events"
    assert ("DISTINCT" in str(reasons(db, query)["daily"]), value(db, query)) == (True, 20000)
    with settings(db, {"hll.approximate_count_distinct": "on"}):
        answer(db, query)


# Never


@pytest.mark.parametrize("options", [{"keep_history": True}, {"history_after": "'1 day'"}])
def test_never_from_history(db: Connection, options: dict[str, bool | str]) -> None:
    create(db, DAILY, **options)
    db.execute("DELETE FROM events WHERE id < 400")
    assert "history" in str(reasons(db, BY_LAND)["daily"])
    assert value(db, "SELECT count(*) FROM events") == 19600


def test_never_from_a_rollup_that_another_could_forge(db: Connection) -> None:
    db.execute("ALTER TABLE events OWNER TO app; GRANT ALL ON events TO other; SET ROLE other")
    create(db, DAILY)
    assert "owner" in str(reasons(db, BY_LAND)["daily"])
    db.execute("RESET ROLE; ALTER TABLE events OWNER TO other")
    answer(db, BY_LAND)
    db.execute(f"PREPARE p AS {BY_LAND}; EXECUTE p; ALTER TABLE events OWNER TO app")
    assert rows_read(db, "EXECUTE p") == 20000


@pytest.mark.parametrize(
    "harm",
    [
        "ALTER VIEW daily_hll_query OWNER TO app",
        "DROP TRIGGER hll_rollup_guard ON daily_hll_parts",
        "TRUNCATE daily_hll_parts",
        "SET session_replication_role = replica; ALTER TABLE events DISABLE TRIGGER ALL",
    ],
)
def test_never_from_a_rollup_with_a_problem(db: Connection, harm: str) -> None:
    create(db, DAILY)
    db.execute("PREPARE p AS SELECT count(*) FROM events; EXECUTE p")
    db.execute(f"{harm}; INSERT INTO events VALUES (0)" if "DISABLE" in harm else harm)
    expected = 20000 + ("DISABLE" in harm)
    assert value(db, "EXECUTE p") == value(db, "SELECT count(*) FROM events") == expected


def test_never_from_one_that_is_not_populated(db: Connection) -> None:
    create(db, DAILY, populate=False)
    assert "has not been populated" in str(reasons(db, BY_LAND)["daily"])
    assert value(db, "SELECT count(*) FROM events") == 20000


def test_never_for_upkeep_or_the_view_of_the_query(db: Connection) -> None:
    create(db, DAILY)
    create(db, "SELECT land, count(*) FROM events GROUP BY 1", "lands")
    db.execute("SET max_parallel_workers_per_gather = 0")
    for query in (
        "TABLE lands_hll_query",
        "TABLE daily_hll_query",
        "SELECT hll_refresh_rollup('lands')",
    ):
        assert rows_read(db, query) >= 20000


def test_a_lock_on_the_rollup_does_not_stop_a_query(database: Database, db: Connection) -> None:
    create(db, DAILY)
    with database.connect() as other, other.transaction(), ThreadPoolExecutor() as pool:
        other.execute("LOCK daily_hll_parts")
        assert pool.submit(value, db, "SELECT count(*) FROM events").result(30) == 20000


def test_the_reader_needs_its_rights_on_the_table_and_none_on_the_rollup(db: Connection) -> None:
    db.execute(
        "CREATE FUNCTION f(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'"
    )
    create(db, DAILY)
    create(db, "SELECT f(land), count(*) FROM events GROUP BY 1", "lands")
    db.execute("REVOKE ALL ON FUNCTION f FROM PUBLIC; GRANT SELECT (land, at) ON events TO app")
    db.execute("SET ROLE app")
    assert answer(db, "SELECT land, count(*) FROM events WHERE at > '2026-01-02 12:00' GROUP BY 1")
    for query in (BY_LAND, "SELECT f(land), count(*) FROM events GROUP BY 1", "TABLE daily"):
        assert refused(db, query).sqlstate == "42501"


def test_a_view_lends_its_owners_rights_and_policies(db: Connection) -> None:
    create(db, DAILY)
    db.execute(
        """ALTER TABLE events ENABLE ROW LEVEL SECURITY; GRANT SELECT ON events TO other;
           CREATE POLICY p ON events TO other USING (land = 'DE');
           CREATE VIEW lent AS TABLE events; ALTER VIEW lent OWNER TO other;
           GRANT SELECT ON lent TO app; SET ROLE app"""
    )
    query = "SELECT land, count(*) FROM lent WHERE at > '2026-01-02 12:00' GROUP BY 1"
    assert (answer(db, query)["Rows from Table"], rows(db, query)) == (67, [("DE", 6467)])


def test_a_policy_filters_the_groups_or_has_the_table_read(db: Connection) -> None:
    create(db, DAILY)
    db.execute(
        """ALTER TABLE events ENABLE ROW LEVEL SECURITY; GRANT SELECT ON events TO app;
           CREATE POLICY p ON events USING (md5(land) = md5('DE')); SET ROLE app"""
    )
    hidden = "1 / (ascii(land) - ascii('US')) < 9 AND at > '2026-01-02 12:00'"
    assert answer(db, f"SELECT count(*) FROM events WHERE {hidden}")["Groups from Rollup"] == 48
    assert value(db, f"SELECT count(*) FROM events WHERE {hidden}") == 6467
    db.execute("RESET ROLE; ALTER POLICY p ON events USING (kind = 1); SET ROLE app")
    assert "the policy (kind = 1)" in str(reasons(db, BY_LAND)["daily"])


@pytest.mark.parametrize(
    "write", ["INSERT INTO events VALUES (0)", "UPDATE events SET id = 0 WHERE id = 1"]
)
def test_serializable_finds_each_conflict(database: Database, db: Connection, write: str) -> None:
    create(db, DAILY)
    db.execute(f"CREATE TABLE log (n int); PREPARE p AS {BY_LAND}; EXECUTE p")
    with database.connect() as other:
        db.execute("BEGIN ISOLATION LEVEL SERIALIZABLE; EXECUTE p; INSERT INTO log VALUES (1)")
        other.execute(f"BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE log; {write}; COMMIT")
        with pytest.raises(psycopg.errors.SerializationFailure):
            db.execute("COMMIT")


# Traps


def test_a_count_over_no_groups_is_zero_in_one_row(db: Connection) -> None:
    create(db, DAILY)
    query = f"SELECT count(*), {USERS}, sum(v), hll_add_agg(u) FROM events WHERE lower(land) = 'x'"
    assert (answer(db, query)["Groups from Rollup"], rows(db, query)) == (0, [(0, 0, None, None)])


def test_an_estimate_is_never_above_its_number_of_values(db: Connection) -> None:
    create(db, "SELECT id / 2500, hll_add_agg(u) FROM events GROUP BY 1")
    query = f"SELECT {USERS} FROM events GROUP BY id / 2500"
    answer(db, query)
    assert (
        max(rows(db, query)) == (2500,) < max(rows(db, "SELECT hll_count(hll_add_agg) FROM daily"))
    )


def test_a_count_of_values_is_no_count_of_rows_and_a_sum_keeps_its_type(db: Connection) -> None:
    create(db, DAILY)
    assert "nothing that gives count(v)" in str(reasons(db, "SELECT avg(v) FROM events")["daily"])
    assert "DISTINCT" in str(reasons(db, "SELECT sum(DISTINCT v) FROM events")["daily"])
    query = "SELECT pg_typeof(sum(v))::text FROM events"
    assert (answer(db, query)["Rollup"], value(db, query)) == ("daily", "bigint")


@pytest.mark.parametrize(
    "measure",
    [
        "v::int2",
        "v",
        "v * 1e18::int8",
        "v / 8.0",
        "v::float4",
        "v * interval '1 mon 1 s'",
        "v * 1e-9",
    ],
)
def test_each_kind_of_sum_and_average(db: Connection, measure: str) -> None:
    create(db, f"SELECT land, kind, avg({measure}), sum({measure}) FROM events GROUP BY 1, 2")
    answer(db, f"SELECT land, sum({measure}), avg({measure}) FROM events GROUP BY 1")
    answer(db, f"SELECT sum({measure}) FROM events")


def test_special_numbers_add_up(db: Connection) -> None:
    version = db.info.server_version // 10000
    infinities = ["'infinity'", "'-infinity'"]
    numbers = ["'NaN'", *infinities * (version >= 14)]
    db.execute("ALTER TABLE events ADD x numeric DEFAULT 1, ADD stay interval DEFAULT '1 day'")
    for place, number in enumerate(numbers):
        db.execute(f"UPDATE events SET x = {number} WHERE id = {place}")
    for place, number in enumerate(infinities * (version >= 17)):
        db.execute(f"UPDATE events SET stay = {number} WHERE id = {place}")
    create(db, "SELECT land, kind, avg(x), avg(stay) AS stay FROM events GROUP BY 1, 2")
    answer(db, "SELECT land, sum(x), avg(x), sum(stay), avg(stay) FROM events GROUP BY 1")


def test_a_group_outlasts_a_filter_and_not_its_rows(db: Connection) -> None:
    create(db, DAILY)
    db.execute(
        "INSERT INTO events VALUES (0, '2026-01-03', '?'); DELETE FROM events WHERE land = '?'"
    )
    query = """SELECT land, count(*) FILTER (WHERE land = 'DE') FROM events
        WHERE 1 / (ascii(land) - ascii('?')) < 9 GROUP BY 1"""
    answer(db, query)
    assert rows(db, query) == [("DE", 6667), ("FR", 0), ("US", 0)]


def test_a_sketch_of_only_nulls_is_empty_and_one_of_no_rows_is_null(db: Connection) -> None:
    db.execute("UPDATE events SET u = NULL WHERE land = 'DE'")
    create(db, DAILY)
    query = """SELECT #hll_add_agg(u) FILTER (WHERE land = 'DE'),
        #hll_add_agg(u) FILTER (WHERE land = '') FROM events"""
    answer(db, query)
    assert rows(db, query) == [(0, None)]


@pytest.mark.parametrize("change", ["SET timezone = 'Asia/Tokyo'", "SET hll.default_log2m = 9"])
def test_the_query_has_the_sessions_settings(db: Connection, change: str) -> None:
    query = "SELECT extract(hour FROM at), hll_add_agg(hll_hash_integer(v)) FROM events GROUP BY 1"
    create(db, query)
    answer(db, query)
    db.execute(
        f"SET plan_cache_mode = force_generic_plan; PREPARE p AS {query}; EXECUTE p; {change}"
    )
    assert rows_read(db, "EXECUTE p") >= 20000
    check_agrees(db, "EXECUTE p")


def test_equal_keys_may_be_told_apart(db: Connection) -> None:
    db.execute("ALTER TABLE events ADD x numeric; UPDATE events SET x = round(1, kind)")
    create(db, "SELECT x, count(*) FROM events GROUP BY 1")
    answer(db, "SELECT count(*) FROM events WHERE x = 1")
    query = "SELECT x::text, count(*) FROM events GROUP BY 1"
    assert ("tell apart" in str(reasons(db, query)["daily"]), len(rows(db, query))) == (True, 5)


def test_a_local_time_that_the_clocks_skip(db: Connection) -> None:
    db.execute(
        "ALTER TABLE events ALTER at TYPE timestamp USING at::timestamp + interval '60 days'"
    )
    create(db, "SELECT date_trunc('hour', at + interval '50 min'), count(*) FROM events GROUP BY 1")
    db.execute("SET timezone = 'America/New_York'; DROP INDEX events_at_idx")
    check_agrees(db, "SELECT count(*) FROM events WHERE at >= timestamptz '2026-03-08 03:30'")


def test_a_join_tells_apart_all_that_it_reads_of_a_time(db: Connection) -> None:
    create(db, DAILY)
    db.execute("DELETE FROM events WHERE id IN (401, 3201)")
    answer(
        db,
        """SELECT extract(dow FROM at), at::date, x, count(*)
           FROM events JOIN (VALUES ('DE', 1), ('US', 2)) AS l (land, x) USING (land)
           GROUP BY 1, 2, 3""",
    )


@pytest.mark.parametrize("key", ["at::date", "to_char(at, 'YYYY-MM')", "extract(hour FROM at)"])
def test_a_comparison_far_from_our_times_cuts_a_part_too(db: Connection, key: str) -> None:
    db.execute(
        """INSERT INTO events (at, u) SELECT at::timestamptz, -1 FROM unnest(ARRAY['9999-12-31',
           '9999-12-31 23:59:59', '0001-01-01', '0001-01-01 00:30', 'infinity', NULL]) AS at"""
    )
    create(db, f"SELECT {key}, count(*) FROM events GROUP BY 1")
    for condition in ("at < '9999-12-31 23:59:59'", "at > '0001-01-01'", "at IS NOT NULL"):
        check_agrees(db, f"SELECT count(*) FROM events WHERE {condition}")


def test_a_deleted_null_stays_deleted_under_a_later_constraint(db: Connection) -> None:
    db.execute("INSERT INTO events (at) VALUES (NULL)")
    create(db, "SELECT coalesce(at::date, '2026-01-01'), count(*) FROM events GROUP BY 1")
    db.execute("DELETE FROM events WHERE at IS NULL; ALTER TABLE events ALTER at SET NOT NULL")
    assert value(db, "SELECT count(*) FROM events") == 20000


@pytest.mark.parametrize(
    "query",
    [
        """SELECT count(*) FROM events WHERE CASE WHEN current_setting('timezone') <> ''
           THEN kind >= 0 ELSE at > current_setting('app.since')::timestamptz END""",
        """SELECT count(*) FROM events
           WHERE CASE WHEN (SELECT true) THEN true ELSE kind = (SELECT k FROM kinds) END""",
        "SELECT count(*) FILTER (WHERE kind = 9 AND kind > (SELECT k FROM kinds)) FROM events",
        "SELECT count(*) FROM events WHERE kind < 9 OR kind = (SELECT k FROM kinds)",
        """SELECT (SELECT count(*) FROM events WHERE CASE WHEN kind < 9 THEN true
           ELSE kind > 10 / (k - 1) END) FROM kinds""",
        """SELECT k, count(*) FILTER (WHERE 12 / kind > 4) FROM events JOIN kinds ON k = kind
           GROUP BY 1""",
    ],
)
def test_what_the_table_never_evaluates_raises_no_error(db: Connection, query: str) -> None:
    create(db, "SELECT at::date, kind, count(*) FROM events GROUP BY 1, 2")
    db.execute("CREATE TABLE kinds (k) AS VALUES (1), (2); ANALYZE kinds")
    db.execute("DELETE FROM events WHERE id = 7")
    assert rows(db, query)
    check_agrees(db, query)


@pytest.mark.parametrize(
    "command",
    ["TRUNCATE early", "REINDEX TABLE daily_hll_parts", "ALTER VIEW daily_hll_query RENAME TO q"],
)
def test_it_waits_for_no_lock_that_the_query_does_not_need(
    database: Database, db: Connection, command: str
) -> None:
    partition(db)
    db.execute("SET lock_timeout = '20s'")
    create(db, DAILY)
    query = "SELECT count(*) FROM events WHERE at >= '2026-01-11'"
    answer(db, query)
    with database.connect() as other, other.transaction(force_rollback=True):
        other.execute(command)
        other.execute("SELECT txid_current()")
        db.execute("SELECT txid_current()")
        assert value(db, query) == 16000


def test_a_marked_group_is_found_by_its_time_among_plain_keys(db: Connection) -> None:
    db.execute("ALTER TABLE events ADD day date; UPDATE events SET day = at")
    db.execute("CREATE INDEX ON events (day); ANALYZE events")
    create(db, "SELECT land, day, count(*) FROM events GROUP BY 1, 2")
    db.execute("DELETE FROM events WHERE id = 7")
    assert answer(db, "SELECT count(*) FROM events")["Rows from Table"] == 399


def partition(db: Connection) -> None:
    """The partitions `early` and `late` have their columns in other places than the table."""
    db.execute(
        """ALTER TABLE events RENAME TO old; CREATE TABLE events (LIKE old) PARTITION BY RANGE (at);
           CREATE TABLE early (v int, u int, kind int, land text, at timestamptz, id int);
           CREATE TABLE late (LIKE early);
           ALTER TABLE events ATTACH PARTITION early FOR VALUES FROM (MINVALUE) TO ('2026-01-05');
           ALTER TABLE events ATTACH PARTITION late
               FOR VALUES FROM ('2026-01-05') TO ('2027-01-01');
           INSERT INTO events TABLE old; ANALYZE events"""
    )


@pytest.mark.parametrize(
    "command",
    [
        "ALTER TABLE events DETACH PARTITION late",
        """CREATE TABLE next (LIKE old); INSERT INTO next VALUES (0, '2027-02-01', 'DE');
           ALTER TABLE events ATTACH PARTITION next DEFAULT""",
        "CREATE TABLE next PARTITION OF events DEFAULT",
        """ALTER TABLE events DETACH PARTITION late; ALTER TABLE events DETACH PARTITION early;
           DROP TABLE events CASCADE; ALTER TABLE late RENAME v TO w""",
        "SELECT hll_drop_rollup('daily')",
    ],
    ids=["detach", "attach", "create", "drop the table", "drop the rollup"],
)
def test_a_cursor_keeps_the_partitions_that_it_was_declared_with(
    db: Connection, command: str
) -> None:
    partition(db)
    create(db, DAILY)
    query = f"""SELECT land, {USERS}, sum(v) FROM events WHERE at > '2026-01-04 12:00'
        GROUP BY 1 ORDER BY 1"""
    answer(db, query)
    expected = db.execute(query).fetchall()
    with db.transaction():
        db.execute(f"DECLARE c CURSOR FOR {query}; {command}")
        assert db.execute("FETCH ALL c").fetchall() == expected


@pytest.mark.parametrize(
    "query",
    ["SELECT count(*) FROM events WHERE at > '2026-01-10 12:00'", "SELECT sum(n) FROM daily"],
)
@pytest.mark.parametrize(
    "command", ["TRUNCATE events", "ALTER TABLE events ADD z int DEFAULT random()"]
)
def test_a_cursor_keeps_its_table_in_use(db: Connection, query: str, command: str) -> None:
    create(db, DAILY)
    db.execute("DELETE FROM events WHERE id = 9000")
    assert "Rollup: daily" in explain(db, query)
    with db.transaction(force_rollback=True):
        db.execute(f"DECLARE c CURSOR FOR {query}")
        assert refused(db, command).sqlstate == "55006"


@pytest.mark.parametrize(("last", "groups"), [("2026-02-15", 132), ("2026-01-02 01:00", 0)])
def test_a_generic_plan_goes_by_the_range_that_it_is_given(
    db: Connection, last: str, groups: int
) -> None:
    db.execute("INSERT INTO events SELECT events.* FROM events, generate_series(1, 9) ORDER BY at")
    create(db, DAILY)
    db.execute("VACUUM ANALYZE")
    db.execute(
        """SET plan_cache_mode = force_generic_plan;
           PREPARE asked AS SELECT count(*) FROM events WHERE at >= $1 AND at < $2"""
    )
    assert answer(db, f"EXECUTE asked ('2026-01-02', '{last}')")["Groups from Rollup"] == groups


def test_the_parts_of_one_day_are_merged_ahead_of_a_join_on_it(db: Connection) -> None:
    create(db, DAILY)
    db.execute("CREATE TABLE days AS SELECT DISTINCT at::date AS day FROM events; ANALYZE days")
    node = answer(db, "SELECT day, count(*) FROM days JOIN events ON at::date = day GROUP BY 1")
    assert (node["Groups from Rollup"], node["Actual Rows"]) == (150, 50)


@pytest.mark.parametrize("zone", ["UTC+2", "-03:30"])
def test_a_zone_may_be_an_offset(db: Connection, zone: str) -> None:
    create(db, DAILY)
    month = f"date_trunc('month', at AT TIME ZONE '{zone}')"
    assert (
        answer(db, f"SELECT {month}, count(*) FROM events GROUP BY 1")["Groups from Rollup"] > 130
    )


@pytest.mark.parametrize(
    ("condition", "table_rows"),
    [
        ("id >= 4099.5", 300),
        ("4099.5::float8 < id", 300),
        ("id > 3999.0 AND id < 'NaN'::numeric", 0),
    ],
)
def test_a_whole_number_may_be_bounded_by_a_fraction(
    db: Connection, condition: str, table_rows: int
) -> None:
    db.execute("CREATE INDEX ON events (id)")
    create(db, "SELECT id / 400, count(*) FROM events GROUP BY 1")
    assert (
        answer(db, f"SELECT count(*) FROM events WHERE {condition}")["Rows from Table"]
        == table_rows
    )


def test_a_key_of_a_fixed_length_may_be_computed_with(db: Connection) -> None:
    db.execute("ALTER TABLE events ALTER land TYPE char(3); ANALYZE events")
    create(db, DAILY)
    answer(db, "SELECT lower(land), count(*) FROM events WHERE land LIKE 'D%' GROUP BY 1")


def test_a_cursor_misses_a_partition_that_another_session_attaches(
    database: Database, db: Connection
) -> None:
    partition(db)
    create(db, DAILY)
    db.execute("CREATE TABLE next (LIKE old); INSERT INTO next VALUES (0, '2027-02-01', 'DE')")
    answer(db, "SELECT count(*) FROM events")
    with db.transaction():
        db.execute("DECLARE c CURSOR FOR SELECT count(*) FROM events")
        database.psql("ALTER TABLE events ATTACH PARTITION next DEFAULT")
        assert value(db, "FETCH c") == 20000


def test_a_loop_over_an_answer_may_drop_a_partition_that_it_does_not_read(db: Connection) -> None:
    partition(db)
    create(db, DAILY)
    query = "SELECT count(*) FROM events WHERE at >= now() - (now() - '2026-01-11')"
    answer(db, query)
    with db.transaction():
        db.execute(f"DECLARE c SCROLL CURSOR FOR {query}")
        assert value(db, "FETCH c") == 16000
        db.execute("DROP TABLE early; MOVE ABSOLUTE 0 IN c")
        assert value(db, "FETCH c") == 16000


def test_an_answer_with_no_parameter_is_given_again_on_a_rescan(db: Connection) -> None:
    create(db, DAILY)
    counts = "SELECT count(*) FROM events GROUP BY land HAVING count(*) > 6665 + i"
    node = answer(
        db,
        f"""SELECT array({counts} ORDER BY 1), (SELECT count(*) + i FROM events)
            FROM generate_series(0, 2) AS i""",
    )
    assert (node["Groups from Rollup"], node["Actual Loops"]) == (150 / 3, 3)


@pytest.mark.parametrize(
    "write", ["SELECT", "DELETE FROM events WHERE id = -1"], ids=["part", "table"]
)
@pytest.mark.parametrize("bucket", ["kind * 1000 / 60000", "extract(epoch FROM at)::int8 / 604800"])
def test_no_bucket_is_computed_for_a_row_that_a_join_removes(
    db: Connection, bucket: str, write: str
) -> None:
    db.execute(
        """INSERT INTO events SELECT -i, 'infinity', 'XX', 2e9 FROM generate_series(1, 2) AS i;
           CREATE TABLE lands (land) AS VALUES ('US'), ('DE'); ANALYZE lands"""
    )
    create(db, "SELECT at::date, land, kind, count(*) FROM events GROUP BY 1, 2, 3")
    db.execute(write)
    query = f"SELECT {bucket}, count(*) FROM events JOIN lands USING (land) GROUP BY 1"
    assert rows(db, query)
    answer(db, query)
