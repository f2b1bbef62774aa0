"""One node reads a rollup, and gives what its query would. No worker runs."""

import random
from collections.abc import Iterator

import psycopg
import pytest

from runner import Connection, Database, Server, Tree
from support.plans import explain, nodes, rows, settings, value
from support.reads import compare_cursors, compare_read, random_read
from support.rollups import DAILY, create, differences, insert, late, partitioned_table, refused

BY_SITE = "SELECT day, site, count(*) AS n, hll_add_agg(u) AS users FROM visits GROUP BY 1, 2"
PARTS_READ = """SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables
    WHERE relname = 'by_site_hll_parts'"""
LOCKED = """SELECT relation::regclass::text FROM pg_locks JOIN pg_inherits ON inhrelid = relation
    WHERE pid = pg_backend_pid()"""
CHANGES = {
    "merged": "SELECT",
    "fresh": late(50, 450),
    "marked": f"""{late(50, 150)}; DELETE FROM events WHERE id BETWEEN 200 AND 299;
        UPDATE events SET country = 'FR' WHERE id % 50 = 1""",
    "uncovered": f"TRUNCATE d1; {late(50, 250)}; DELETE FROM events WHERE id % 40 = 0",
    "long keys": f"""{late(0, 499)};
        UPDATE events SET country = repeat(md5(country), 200) WHERE id % 7 = 0;
        SELECT hll_vacuum_rollup('daily'); DELETE FROM events WHERE id = 7""",
    "added index": f"""CREATE INDEX ON daily_hll_parts (k2); {late(50, 450)};
        DELETE FROM events WHERE id % 90 = 0""",
    "no index": f"""DROP INDEX daily_hll_parts_kind_k1_k2_idx; {late(50, 450)};
        DELETE FROM events WHERE id % 90 = 0""",
}


@pytest.fixture(scope="module")
def server(tree: Tree) -> Iterator[Server]:
    with tree.server(settings={"max_worker_processes": 0}) as server:
        yield server


@pytest.fixture(scope="module")
def loaded(module_database: Database) -> Database:
    module_database.psql(f"""
        CREATE TABLE visits AS SELECT date '2020-01-01' + i / 100 AS day, i % 50 AS site, i AS u
        FROM generate_series(0, 19999) AS i;
        CREATE TABLE names AS SELECT date '2020-01-01' + i AS day, i::text AS name
        FROM generate_series(0, 99) AS i;
        ANALYZE; SELECT hll_create_rollup('by_site', '{BY_SITE}')""")
    return module_database


def parts_read(db: Connection, query: str) -> int:
    with db.transaction():
        before = value(db, PARTS_READ)
        db.execute(query)
        return int(value(db, PARTS_READ) - before)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_any_read_agrees_with_the_query(db: Connection, change: str, seed: int) -> None:
    partitioned_table(db)
    create(db)
    db.execute(f"SET jit = off; {CHANGES[change]}")
    dice = random.Random(f"{seed} {change}")
    for _ in range(200 if seed else 40):
        with db.transaction():
            for method in dice.sample(["hashjoin", "mergejoin", "material", "sort"], 2):
                db.execute(f"SET LOCAL enable_{method} = off")
            compare_read(db, random_read(dice))
            compare_cursors(db, dice, random_read(dice))


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM by_site WHERE day = '2020-02-01' AND site = 7",
        "SELECT min(day), max(day) FROM by_site",
        "SELECT max(site) FROM by_site WHERE day = '2020-02-01'",
        "SELECT day FROM by_site ORDER BY day DESC LIMIT 10",
        "SELECT * FROM by_site WHERE day > '2020-03-01' ORDER BY day, site LIMIT 10",
        "SELECT n FROM names JOIN by_site USING (day) WHERE name = '7' AND site < 10",
        "SELECT * FROM by_site WHERE day IN ('2020-01-09', '2020-05-01') AND site = 7",
    ],
)
def test_a_read_of_few_groups_fetches_few_parts(t: Connection, query: str) -> None:
    assert rows(t, query) == rows(t, query.replace("by_site", f"({BY_SITE}) AS q"))
    assert parts_read(t, query) < 40


def test_an_added_index_serves_a_later_key(t: Connection) -> None:
    query = "SELECT day, n FROM by_site WHERE site = 7 ORDER BY day DESC"
    expected = t.execute(query).fetchall()
    with t.transaction(force_rollback=True):
        t.execute("CREATE INDEX ON by_site_hll_parts (k2)")
        assert "Added Index: site" in explain(t, query)
        assert (t.execute(query).fetchall(), len(expected)) == (expected, 200)
        assert parts_read(t, query) < 240


def test_explain_has_the_rollups_own_names(t: Connection) -> None:
    query = "SELECT site, n FROM by_site WHERE day = '2020-02-01' AND n > 1 ORDER BY site DESC"
    assert explain(t, query).splitlines() == [
        "Custom Scan (RollupScan)",
        "  Filter: ((day = '2020-02-01'::date) AND (n > 1))",
        "  Rollup: by_site",
        "  Scan Direction: Backward",
        "  Search Keys: day",
    ]


@pytest.mark.parametrize("condition", ["true", "site = 7", "day < '2020-02-01'"])
def test_its_rows_are_estimated_from_statistics(t: Connection, condition: str) -> None:
    [node] = nodes(t, f"SELECT * FROM by_site WHERE {condition}")
    assert 0.8 < node["Plan Rows"] / node["Actual Rows"] < 1.25


@pytest.mark.parametrize("command", ["hll_refresh_rollup", "hll_vacuum_rollup"])
def test_one_that_is_filled_later_is_analyzed_then(db: Connection, command: str) -> None:
    with db.transaction():
        db.execute("CREATE TABLE t AS SELECT generate_series(1, 900) AS k")
        create(db, "SELECT k, count(*) FROM t GROUP BY 1")
    db.execute(f"SELECT {command}('daily')")
    assert nodes(db, "TABLE daily")[0]["Plan Rows"] == pytest.approx(900, rel=0.1)


def test_a_sketch_that_is_not_asked_for_is_not_fetched(db: Connection) -> None:
    db.execute("CREATE TABLE t AS SELECT i % 5 AS k, i FROM generate_series(1, 50000) AS i")
    create(db, "SELECT k, count(*) AS n, hll_add_agg(i) AS users FROM t GROUP BY 1")
    db.execute("INSERT INTO t SELECT k, -i FROM t")
    fetched = """SELECT pg_stat_get_xact_blocks_fetched(reltoastrelid) FROM pg_class
        WHERE relname = 'daily_hll_parts'"""
    with db.transaction():
        before = value(db, fetched)
        assert (value(db, "SELECT sum(n) FROM daily"), value(db, fetched)) == (100000, before)
        db.execute("SELECT users FROM daily")
        assert value(db, fetched) > before


def test_no_condition_meets_a_group_whose_rows_are_all_deleted(db: Connection) -> None:
    db.execute("CREATE TABLE t (k) AS VALUES ('1'), ('secret')")
    create(db, "SELECT k, count(*) FROM t GROUP BY 1")
    db.execute("DELETE FROM t WHERE k = 'secret'")
    assert rows(db, "SELECT * FROM daily WHERE k::int = 1") == [("1", 1)]


def test_a_statement_that_changes_or_locks_another_table_reads_it(db: Connection) -> None:
    partitioned_table(db)
    create(db)
    db.execute("CREATE TABLE o AS SELECT date '2026-01-02' AS day, 0::int8 AS n")
    joined = "daily AS r WHERE r.day = o.day AND country = 'US'"
    assert rows(db, f"UPDATE o SET n = events FROM {joined} RETURNING n") == [(33,)]
    assert rows(db, f"SELECT events FROM o, {joined} FOR UPDATE OF o") == [(33,)]


def test_a_prepared_read_follows_its_parameters_and_the_writes(db: Connection) -> None:
    partitioned_table(db)
    create(db)
    db.execute("PREPARE p (date) AS SELECT sum(events) FROM daily WHERE day = $1")
    with settings(db, {"plan_cache_mode": "force_generic_plan"}):
        found = [value(db, "EXECUTE p ('2026-01-01')"), value(db, "EXECUTE p (NULL)")]
        for change in ("TRUNCATE d0", late(0, 9), "CREATE INDEX ON daily_hll_parts (k1)"):
            db.execute(change)
            found.append(value(db, "EXECUTE p ('2026-01-01')"))
    assert found == [100, None, None, 10, 10]


@pytest.mark.parametrize("options", [{}, {"keep_history": True}, {"history_after": "'1 day'"}])
def test_a_read_locks_no_partition(db: Connection, options: dict[str, bool | str]) -> None:
    partitioned_table(db)
    create(db, **options)
    for expected in (100, 101, 102):
        with db.transaction():
            assert value(db, "SELECT sum(events) FROM daily WHERE day = '2026-01-02'") == expected
            assert rows(db, LOCKED) == []
        insert(db, 150, 150)


def test_a_read_locks_just_the_partitions_that_it_reads(db: Connection) -> None:
    partitioned_table(db)
    create(db)
    db.execute("DELETE FROM events WHERE id IN (150, 450); TRUNCATE d2")
    db.execute("SELECT hll_vacuum_rollup('daily'); DELETE FROM events WHERE id IN (151, 451)")
    read = "SELECT sum(events) FROM daily WHERE day = '2026-01-02'"
    with db.transaction():
        assert (value(db, read), rows(db, LOCKED)) == (98, [("d1",)])
    db.execute("SELECT hll_vacuum_rollup('daily'); TRUNCATE d3")
    with db.transaction():
        assert (value(db, read), rows(db, LOCKED)) == (98, [("d3",)])


@pytest.mark.parametrize(
    "change", ["TRUNCATE d1", "DROP TABLE d1", "ALTER TABLE events DETACH PARTITION d1"]
)
def test_a_session_that_has_read_sees_another_change_a_partition(
    database: Database, db: Connection, change: str
) -> None:
    partitioned_table(db)
    create(db)
    assert differences(db) == differences(db) == []
    database.psql(change)
    assert value(db, "SELECT sum(events) FROM daily") == 400


@pytest.mark.parametrize(("emptied", "is_lost"), [("d4", True), ("d2", False)])
def test_a_cursor_never_gives_a_marked_group_from_a_truncated_partition(
    database: Database, db: Connection, emptied: str, is_lost: bool
) -> None:
    partitioned_table(db)
    create(db)
    db.execute("DELETE FROM events WHERE id = 450")
    ordered = "SELECT events FROM {} ORDER BY day, country"
    expected = db.execute(ordered.format(f"({DAILY}) AS q")).fetchall()
    with db.transaction(force_rollback=True):
        db.execute(f"DECLARE c NO SCROLL CURSOR FOR {ordered.format('daily')}; FETCH c")
        database.psql(f"TRUNCATE {emptied}")
        if is_lost:
            assert refused(db, "FETCH ALL c").sqlstate == "40001"
        else:
            assert db.execute("FETCH ALL c").fetchall() == expected[1:]


def test_a_read_that_fails_or_is_left_open_leaks_nothing(t: Connection) -> None:
    """A leak is a warning in the server's log, which fails the test."""
    with pytest.raises(psycopg.errors.DivisionByZero):
        t.execute("SELECT 1 / (site - 7) FROM by_site")
    with t.transaction():
        t.execute("DECLARE c CURSOR FOR TABLE by_site; SAVEPOINT s; FETCH c; ROLLBACK TO s")
        t.execute("DECLARE h CURSOR WITH HOLD FOR TABLE by_site; FETCH h")
        assert len(t.execute("FETCH 5 c").fetchall()) == 5
    assert len(t.execute("FETCH ALL h").fetchall()) == 9999


def test_parts_stay_unmerged_only_where_the_aggregates_merge_them(db: Connection) -> None:
    query = "SELECT country, count(*) AS n{} FROM events GROUP BY 1"
    partitioned_table(db)
    create(db, query.format(""), keep_history=True)
    db.execute("DELETE FROM events WHERE id < 50")
    create(db, query.format(", sum(id) AS added"), keep_history=True, or_replace=True)
    db.execute(late(0, 9))
    assert "Groups Merged" in explain(db, "SELECT sum(n), sum(added) FROM daily")
    assert rows(db, "SELECT sum(n), sum(added) FROM daily") == [(510, None)]
    for other in ("count(*) FROM daily", "sum(n * n) FROM daily", "sum(n) FROM daily WHERE n > 9"):
        assert "Groups Merged" not in explain(db, f"SELECT {other}")


def test_the_extreme_of_a_key_in_another_order(db: Connection) -> None:
    db.execute("CREATE TABLE events (k) AS VALUES (-1), (1), (2)")
    create(db, "SELECT k, count(*) FROM events GROUP BY 1")
    assert rows(db, "SELECT min(k::oid), max(k::oid) FROM daily") == [(1, 4294967295)]


def test_two_local_times_of_one_instant_find_its_group_once(db: Connection) -> None:
    db.execute("CREATE TABLE events (at) AS VALUES (timestamptz '2026-03-08 07:00Z')")
    create(db, "SELECT at, count(*) AS n FROM events GROUP BY 1")
    db.execute("SET timezone = 'America/New_York'")
    twice = "'{2026-03-08 02:00, 2026-03-08 03:00}'::timestamp[]"
    assert rows(db, f"SELECT n FROM daily WHERE at = ANY ({twice})") == [(1,)]


def test_the_function_in_place_of_the_node_can_be_explained(db: Connection) -> None:
    db.execute("CREATE TABLE events (k) AS VALUES (1); CREATE TABLE m (k, x) AS VALUES (1, 0)")
    create(db, "SELECT k, count(*) AS n FROM events GROUP BY 1")
    plan = rows(db, "EXPLAIN VERBOSE UPDATE m SET x = n FROM daily WHERE daily.k = m.k")
    assert "hll_rollup_groups" in str(plan)


NUMBERS = """CREATE TABLE events (k int, j int) PARTITION BY LIST (j);
    CREATE TABLE one PARTITION OF events FOR VALUES IN (1);
    CREATE TABLE two (LIKE events);
    INSERT INTO one SELECT nullif(i, 7), 1 FROM generate_series(1, 3000) AS i;
    INSERT INTO two SELECT nullif(i / 2 * 3, 9), 2 FROM generate_series(1, 3000) AS i"""
ATTACH = "ALTER TABLE events ATTACH PARTITION two FOR VALUES IN (2)"


def test_a_cursor_has_the_partitions_that_it_was_declared_with(
    database: Database, db: Connection
) -> None:
    db.execute(NUMBERS)
    create(db, "SELECT k, count(*) AS n FROM events GROUP BY 1")
    with db.transaction(), database.connect() as other:
        db.execute("DECLARE c CURSOR FOR SELECT sum(n) FROM daily")
        other.execute(ATTACH)
        assert value(db, "FETCH c") == 3000


@pytest.mark.parametrize("work_mem", ["64kB", "4MB"])
@pytest.mark.parametrize("order", ["ASC", "DESC"])
def test_a_join_searches_the_rows_that_come_from_the_table(
    db: Connection, work_mem: str, order: str
) -> None:
    db.execute(NUMBERS)
    create(db, "SELECT k, k % 2 AS odd, count(*) AS n FROM events GROUP BY 1, 2")
    db.execute(f"DELETE FROM one WHERE k % 5 = 0; {ATTACH}; SET work_mem = '{work_mem}'")
    db.execute("CREATE TABLE copy AS TABLE daily_hll_query; CREATE INDEX ON copy (k)")
    for condition in (
        "k = x",
        "k = x AND odd >= 1",
        "k > x AND k <= x + 40",
        "k < x::bigint",
        "k >= x AND k < 900",
        "k IS NULL AND n < x",
    ):
        join = f"""SELECT x, found.* FROM (SELECT nullif(i * 1103 % 4700, 1103)
            FROM generate_series(0, 99) AS i) AS probes (x), LATERAL (
            SELECT * FROM {{}} WHERE {condition} ORDER BY k {order} LIMIT 30) AS found
            ORDER BY 1, 2"""
        assert rows(db, join.format("daily")) == rows(db, join.format("copy")) != []


def test_a_table_that_has_to_be_read_is_held_and_not_read_ahead(db: Connection) -> None:
    db.execute(f"{NUMBERS}; ALTER TABLE two SET UNLOGGED; {ATTACH}")
    create(db, "SELECT k, count(*) AS n FROM events GROUP BY 1")
    with db.transaction():
        read = "SELECT pg_stat_get_xact_tuples_returned('two'::regclass)"
        before = value(db, read)
        db.execute("DECLARE c CURSOR FOR SELECT sum(n) FROM daily")
        assert value(db, read) == before
        with pytest.raises(psycopg.errors.ObjectInUse), db.transaction():
            db.execute("TRUNCATE two")
        assert value(db, "FETCH c") == 6000
