"""The node does no work that the ordinary plan is spared. Calls and rows are counted, not times."""

import pytest

from runner import Connection, Database
from support.plans import SERIAL, UNFUSED, explain, nodes, rows, same, settings, value

BITMAP = {**SERIAL, "enable_seqscan": "off", "enable_indexscan": "off", "cpu_tuple_cost": "1"}


def calls(db: Connection, query: str) -> int:
    """How often the query calls `counted`."""
    counter = "SELECT coalesce(pg_stat_get_xact_function_calls('counted'::regproc), 0)"
    with settings(db, {"track_functions": "all"}), db.transaction():
        before = value(db, counter)
        db.execute(query)
        return int(value(db, counter) - before)


@pytest.mark.parametrize(("work_mem", "is_lossy"), [("4MB", False), ("64kB", True)])
def test_an_index_condition_is_rechecked_only_where_postgresql_would(
    db: Connection, work_mem: str, is_lossy: bool
) -> None:
    db.execute(
        """CREATE FUNCTION counted(id int) RETURNS int IMMUTABLE LANGUAGE plpgsql
               AS 'BEGIN RETURN id % 3; END';
           CREATE TABLE ev (id int, filler text) WITH (fillfactor = 10);
           INSERT INTO ev SELECT i, repeat('f', 100) FROM generate_series(1, 9000) i;
           CREATE INDEX ON ev (counted(id));
           ANALYZE ev"""
    )
    query = "SELECT count(*), hll_add_agg(id) FROM ev WHERE counted(id) = 1 AND id % 2 = 0"
    with settings(db, {**BITMAP, "work_mem": work_mem}):
        [scan] = same(db, query)
        assert (scan["Recheck Cond"], scan["Filter"]) == ("(counted(id) = 1)", "((id % 2) = 0)")
        [bitmap] = scan["Plans"]
        assert bitmap["Exact Heap Blocks"] > 0
        assert (bitmap["Lossy Heap Blocks"] > 0) == is_lossy
        assert rows(db, query)[0][0] == 1500
        fused = calls(db, query)
        with settings(db, UNFUSED):
            assert fused == calls(db, query)
    assert (fused > 0) == is_lossy


def rows_read(db: Connection, query: str) -> int:
    """A bitmap scan under the node has the same rows, which count once."""
    scans = [node for node in nodes(db, query) if node.get("Relation Name") == "ev"]
    scans = [scan for scan in scans if not ("Rows Read" in scan and "Plans" in scan)]
    return sum(scan.get("Rows Read", scan["Actual Rows"]) for scan in scans)


@pytest.mark.parametrize("view", ["daily", "in_order", "running", "twice"])
def test_the_first_groups_of_a_view_need_only_their_own_rows(db: Connection, view: str) -> None:
    db.execute(
        """CREATE TABLE ev AS SELECT i / 500 AS day, i % 400 AS u FROM generate_series(0, 99999) i;
           CREATE INDEX ON ev (day);
           ANALYZE ev;
           CREATE VIEW daily AS SELECT day, approx_count_distinct(u) AS users FROM ev GROUP BY day;
           CREATE VIEW in_order AS TABLE daily ORDER BY day;
           CREATE VIEW running AS SELECT day, max(users) OVER (ORDER BY day) AS users FROM daily;
           CREATE VIEW twice AS TABLE daily UNION ALL TABLE daily"""
    )
    with settings(db, SERIAL):
        first = f"SELECT * FROM {view} ORDER BY day LIMIT 7"
        assert [users for _, users in rows(db, first)] == [400] * 7
        assert rows_read(db, first) < 10 * 500
        # Where all groups are needed, the node is still the cheapest.
        assert "SketchScan" in explain(db, f"SELECT * FROM {view} ORDER BY users LIMIT 7")


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM (SELECT * FROM daily JOIN days USING (day) ORDER BY day) q"
        " ORDER BY day LIMIT 7",
        "(TABLE daily ORDER BY day) UNION ALL (TABLE daily ORDER BY day) LIMIT 7",
        "WITH c AS MATERIALIZED (TABLE daily ORDER BY day) TABLE c LIMIT 7",
        "SELECT * FROM (SELECT *, row_number() OVER (ORDER BY day) n FROM daily) q WHERE n <= 7",
        "SELECT * FROM daily JOIN (SELECT * FROM days WHERE day < 7) week USING (day)",
    ],
)
def test_a_reader_that_stops_early_reads_no_more_than_it_would(db: Connection, query: str) -> None:
    db.execute(
        """CREATE TABLE ev AS SELECT i / 50 AS day, i % 400 AS u FROM generate_series(0, 99999) i;
           CREATE INDEX ON ev (day);
           CREATE TABLE days AS SELECT generate_series(0, 499) AS day;
           CREATE UNIQUE INDEX ON days (day);
           ANALYZE;
           CREATE VIEW daily AS SELECT day, approx_count_distinct(u) AS users FROM ev GROUP BY 1"""
    )
    # Without hashing, the ordinary plan goes through the index whatever is read of it.
    with settings(db, {**SERIAL, "enable_hashagg": "off"}):
        assert "SketchScan" in explain(db, "SELECT sum(users) FROM daily")
        fused = rows_read(db, query)
        with settings(db, UNFUSED):
            assert fused <= rows_read(db, query)


def test_a_long_list_is_not_copied_for_each_of_many_partitions(database: Database) -> None:
    database.psql(
        r"""CREATE TABLE ev (day int, u int) PARTITION BY LIST (day);
            SELECT format('CREATE TABLE ev_%s PARTITION OF ev FOR VALUES IN (%1$s)', day)
            FROM generate_series(0, 29) day \gexec
            INSERT INTO ev SELECT i / 2000, i FROM generate_series(0, 59999) i;
            ANALYZE"""
    )
    with database.connect() as db, settings(db, {**SERIAL, "cpu_tuple_cost": "100"}):
        for length, has_node in [(100, True), (10000, False)]:
            listed = ", ".join(map(str, range(length)))
            query = f"SELECT count(*) FILTER (WHERE u IN ({listed})), hll_add_agg(day) FROM ev"
            assert ("SketchScan" in explain(db, query)) == has_node
            assert rows(db, query)[0][0] == length


def test_a_long_or_goes_by_the_index_that_serves_it(db: Connection) -> None:
    db.execute(
        """CREATE TABLE ev AS SELECT i % 1000 AS a, i / 1000 AS b, i AS u
           FROM generate_series(0, 99999) i;
           CREATE INDEX ON ev (a, b);
           ANALYZE ev"""
    )
    pairs = " OR ".join(f"(a = {2 * n} AND b = {n % 100})" for n in range(500))
    query = f"SELECT approx_count_distinct(u) FROM ev WHERE {pairs}"
    with settings(db, {**SERIAL, "jit": "off"}):
        assert value(db, query) == 500
        assert rows_read(db, query) == 500


def test_the_node_steps_aside_where_its_batches_would_be_single_rows(db: Connection) -> None:
    db.execute(
        "CREATE TABLE ev AS SELECT i % 3 AS g, i % 70 AS site, i AS u"
        " FROM generate_series(1, 50000) i; ANALYZE ev"
    )

    def pivot(call: str) -> str:
        columns = ", ".join(f"{call} FILTER (WHERE site = {n})" for n in range(70))
        return f"SELECT g, approx_count_distinct(u), {columns} FROM ev GROUP BY g"

    with settings(db, {**SERIAL, "jit": "off"}):
        # A count does not grow, so many of them leave a batch as large as it was.
        same(db, pivot("count(*)"))
        assert "SketchScan" not in explain(db, pivot("approx_count_distinct(u)"))
        with settings(db, {"work_mem": "256MB"}):
            same(db, pivot("approx_count_distinct(u)"))
