"""The statements that people run on an event table get the fused scan, and their old answers."""

from collections.abc import Iterator

import psycopg
import pytest

from bench import data, statements
from runner import Connection, Database
from support.plans import PARALLEL, SERIAL, UNFUSED, explain, nodes, rows, same, settings, value

ROWS = 120_000
WITHOUT_THE_NODE = {"nearly a group for each row"}
SKETCH = "approx_count_distinct(user_id)"


@pytest.fixture(scope="module")
def loaded(module_database: Database) -> Database:
    for table in ("visits", "sites"):
        module_database.psql(f"CREATE TABLE {table} AS {data.QUERIES[table][1].format(n=ROWS)}")
    module_database.psql("CREATE INDEX ON visits (at); VACUUM ANALYZE")
    return module_database


@pytest.fixture
def visits(loaded: Database) -> Iterator[Connection]:
    with (
        loaded.connect() as db,
        settings(db, {**SERIAL, "jit": "off", "work_mem": "32MB"}),
        db.transaction(force_rollback=True),
    ):
        yield db


def unchanged(db: Connection, query: str) -> bool:
    """Whether the query gives the same rows with the node allowed as without."""
    allowed = rows(db, query)
    with settings(db, UNFUSED):
        return allowed == rows(db, query)


@pytest.mark.parametrize("statement", statements.read(), ids=lambda statement: statement.name)
def test_each_statement_of_the_benchmark(
    visits: Connection, statement: statements.Statement
) -> None:
    sql = statement.sql
    if statement.name == "date_bin" and visits.info.server_version < 140000:
        sql = sql.replace("date_bin('1 hour', at, '2020-01-01')", "date_trunc('hour', at)")
    if statement.name in WITHOUT_THE_NODE:
        assert "SketchScan" not in explain(visits, sql)
    else:
        same(visits, sql)


@pytest.mark.parametrize(
    ("key", "groups"),
    [
        ("at::date", 91),
        ("date_trunc('month', at)", 4),
        ("date_trunc('hours', at, 'Asia/Kathmandu')", 2161),
        ("(at AT TIME ZONE 'Europe/Paris')::date", 91),
        ("extract(hour FROM at)", 24),
        ("to_char(at, 'YYYY-MM')", 4),
        ("CASE WHEN ms < 100 THEN 'fast' ELSE 'slow' END", 2),
    ],
)
def test_the_groups_of_a_bucket_are_estimated(visits: Connection, key: str, groups: int) -> None:
    [scan] = same(visits, f"SELECT {key}, {SKETCH} FROM visits GROUP BY 1")
    assert 0.8 * groups <= scan["Plan Rows"] <= 1.1 * groups + 2


@pytest.mark.parametrize("index", ["btree", "brin"])
@pytest.mark.parametrize("mode", [SERIAL, PARALLEL], ids=["serial", "parallel"])
def test_a_range_of_time_reads_only_its_pages(
    visits: Connection, index: str, mode: dict[str, str]
) -> None:
    if index == "brin":
        visits.execute(
            """DROP INDEX visits_at_idx;
               CREATE INDEX ON visits USING brin (at) WITH (pages_per_range = 8);
               ANALYZE visits"""
        )
    # The division fails just before the range, on a page that BRIN names too.
    query = f"""SELECT country, {SKETCH}, count(*) FROM visits
                WHERE 1 / (id - 80000) < 5 AND at > '2026-03-02' AND at <= '2026-03-11'
                GROUP BY 1"""
    with settings(visits, mode):
        [scan] = same(visits, query)
    assert scan["Plans"][0]["Node Type"] == "Bitmap Heap Scan"
    assert ROWS / 10 - 3 <= scan["Rows Read"] * scan["Actual Loops"] < ROWS / 9
    assert sum(count for *_, count in rows(visits, query)) == ROWS / 10


def test_the_node_obeys_the_switches_of_its_scans(visits: Connection) -> None:
    query = f"SELECT {SKETCH} FROM visits WHERE at > '2026-01-02'"
    assert "Plans" not in same(visits, query)[0]
    visits.execute("SET LOCAL enable_seqscan = off")
    assert "Plans" in same(visits, query)[0]
    visits.execute("SET LOCAL enable_bitmapscan = off")
    assert "SketchScan" not in explain(visits, query)


def test_a_partial_index_guards_its_expression(visits: Connection) -> None:
    visits.execute(
        """CREATE TABLE props AS
               SELECT i % 50 AS user_id, i % 20 AS kind, repeat('x', 60) AS padding,
                      CASE WHEN i % 20 = 0 THEN (i % 100)::text ELSE 'no number' END AS val
               FROM generate_series(1, 30000) i;
           CREATE INDEX ON props ((val::int)) WHERE kind = 0;
           CREATE INDEX ON props (kind);
           ANALYZE props"""
    )
    query = f"SELECT {SKETCH}, count(*) FROM props WHERE kind = 0 AND val::int > 50 OR kind = 1"
    assert rows(visits, query) == [(7, 2100)]


def test_a_bitmap_follows_its_parameter(visits: Connection) -> None:
    inner = f"SELECT {SKETCH}, count(*) FROM visits WHERE at > day AND at <= day + interval '9 d'"
    days = "generate_series(timestamptz '2026-01-01', '2026-03-01', '20 d') day"
    query = f"SELECT counted.* FROM {days}, LATERAL ({inner}) counted"
    with settings(visits, {"cpu_tuple_cost": "1"}):
        [scan] = same(visits, query)
    assert (scan["Actual Loops"], scan["Plans"][0]["Node Type"]) == (3, "Bitmap Heap Scan")


@pytest.mark.parametrize("where", ["true", "ms < ms"])
@pytest.mark.parametrize("hashing", ["on", "off"])
def test_grouping_sets_scan_once(visits: Connection, where: str, hashing: str) -> None:
    query = f"""SELECT country, campaign, grouping(country, campaign), hll_add_agg(user_id),
                       avg(revenue), min(url)
                FROM visits WHERE {where} GROUP BY CUBE (1, 2) HAVING count(*) <> 7"""
    with settings(visits, {"enable_hashagg": hashing}):
        [scan] = same(visits, query)
        plan = nodes(visits, query)
    assert scan["Rows Read"] == ROWS
    assert plan[0]["Actual Rows"] == (11 * 42 if where == "true" else 1)


@pytest.mark.parametrize(
    ("kind", "function", "start", "is_fused"),
    [
        ("int", "int4pl", "0", True),
        ("int", "int4pl", "10", False),
        ("text", "textcat", "", True),
        ("text", "textcat", "0", False),
        ("int[]", "array_cat", "{}", True),
        ("int[]", "array_cat", "{0}", False),
    ],
)
def test_an_initial_state_is_not_counted_twice(
    visits: Connection, kind: str, function: str, start: str, is_fused: bool
) -> None:
    visits.execute(
        f"""CREATE AGGREGATE own({kind})
                (SFUNC = {function}, STYPE = {kind}, COMBINEFUNC = {function},
                 INITCOND = '{start}')"""
    )
    argument = "ARRAY[ms]" if kind == "int[]" else f"ms::{kind}"
    query = f"SELECT {SKETCH}, own({argument}) FILTER (WHERE id < 3) FROM visits"
    visits.execute("SET LOCAL cpu_tuple_cost = 1")
    assert ("SketchScan" in explain(visits, query)) == is_fused
    assert unchanged(visits, query)


@pytest.mark.parametrize(
    "columns",
    [
        "'all'::text, country",
        "country, CASE WHEN true THEN country END",
    ],
)
def test_columns_of_grouping_sets_that_look_alike_stay_apart(
    visits: Connection, columns: str
) -> None:
    assert unchanged(visits, f"SELECT {columns}, {SKETCH} FROM visits GROUP BY ROLLUP (1, 2)")


def test_equal_volatile_columns_of_grouping_sets_are_each_evaluated(visits: Connection) -> None:
    query = f"SELECT random(), random(), {SKETCH} FROM visits GROUP BY ROLLUP (country)"
    assert all(one != other for one, other, _ in rows(visits, query))


@pytest.mark.parametrize("key", ["(at AT TIME ZONE 'UTC')::date", "date_trunc('day', at, 'UTC')"])
def test_a_zone_may_be_an_abbreviation_of_the_sessions(visits: Connection, key: str) -> None:
    # From PostgreSQL 18, UTC then means three hours behind.
    visits.execute("SET LOCAL timezone = 'UTC+3'")
    same(visits, f"SELECT ({key})::text, count(*), {SKETCH} FROM visits GROUP BY {key}")


def test_an_aggregate_that_may_fail_on_any_row_keeps_its_place(visits: Connection) -> None:
    query = f"""SELECT {SKETCH}, bit_and(CASE WHEN id = 5 THEN B'11' ELSE B'1' END),
                       sum(1 / (id - 9)) FROM visits"""
    visits.execute("SET LOCAL cpu_tuple_cost = 1")
    assert "SketchScan" in explain(visits, query)
    with pytest.raises(psycopg.errors.StringDataLengthMismatch), visits.transaction():
        visits.execute(query)


@pytest.mark.parametrize(
    "summand",
    ["1e308::float8", "3e38::real", "interval '2000000000 days'", "'9e16'::numeric::money"],
)
@pytest.mark.parametrize(("divides_at", "first"), [(4, "22012"), (6, "overflow")])
def test_an_overflow_keeps_its_place_among_errors(
    visits: Connection, summand: str, divides_at: int, first: str
) -> None:
    # The sum overflows on the fifth row.
    query = f"""SELECT approx_count_distinct(1 / (id - {divides_at})),
                       sum(CASE WHEN id IN (2, 5) THEN {summand} END) FROM visits"""
    assert "SketchScan" in explain(visits, query)
    with pytest.raises(psycopg.DataError) as raised, visits.transaction():
        visits.execute(query)
    overflow = "22008" if "interval" in summand else "22003"
    # PostgreSQL's own sum of money wraps around before 15.8, so only the division fails.
    if "money" in summand and 150000 <= visits.info.server_version < 150008:
        overflow = "22012"
    assert raised.value.sqlstate == first.replace("overflow", overflow)


@pytest.mark.parametrize(
    ("aggregate", "own_error"),
    [
        ("bit_and(CASE WHEN id = 5 THEN B'11' ELSE B'1' END)", "22026"),
        ("sum(CASE WHEN id IN (2, 5) THEN 1e308::float8 END)", "22003"),
    ],
)
@pytest.mark.parametrize(
    "division", ["approx_count_distinct(1 / (id - 5))", "count(*) FILTER (WHERE 1 / (id - 5) > 0)"]
)
def test_of_two_errors_in_one_row_that_of_the_earlier_aggregate_is_raised(
    visits: Connection, aggregate: str, own_error: str, division: str
) -> None:
    visits.execute("SET LOCAL cpu_tuple_cost = 1")
    for both, first in [((aggregate, division), own_error), ((division, aggregate), "22012")]:
        query = f"SELECT {SKETCH}, {', '.join(both)} FROM visits WHERE id <> 3"
        assert "SketchScan" in explain(visits, query)
        with pytest.raises(psycopg.DataError) as raised, visits.transaction():
            visits.execute(query)
        assert raised.value.sqlstate == first
    same(visits, f"SELECT {SKETCH}, {aggregate}, {division} FROM visits WHERE id <> 5")


@pytest.mark.parametrize(
    "shape",
    [
        "SELECT {a}, {b}, rank() OVER (ORDER BY {b}) FROM visits",
        "SELECT {a} + random(), {b} FROM visits GROUP BY id % 5 ORDER BY 2",
        "SELECT {a} FROM visits GROUP BY id % 5 HAVING {b} > 0",
    ],
)
def test_the_order_of_errors_does_not_follow_that_of_a_plans_columns(
    visits: Connection, shape: str
) -> None:
    both = ["approx_count_distinct(1 / (id - 5))", "sum(ln(abs(id - 5)::float8))"]
    visits.execute("SET LOCAL cpu_tuple_cost = 1")
    for a, b in [both, both[::-1]]:
        query, states = shape.format(a=a, b=b), []
        for fused in (False, True):
            visits.execute(f"SET LOCAL hll.fused_scan = {fused}")
            assert ("SketchScan" in explain(visits, query)) == fused
            with pytest.raises(psycopg.DataError) as raised, visits.transaction():
                visits.execute(query)
            states.append(raised.value.sqlstate)
        assert states[0] == states[1]


def test_an_operand_that_no_row_reaches_is_not_evaluated(visits: Connection) -> None:
    visits.execute(
        f"""SET LOCAL plan_cache_mode = force_generic_plan;
            PREPARE guarded (int) AS
                SELECT {SKETCH} FILTER (WHERE ms < 0 AND site_id < 1 / $1) FROM visits"""
    )
    same(visits, "EXECUTE guarded (0)")


def test_a_cached_plan_outlives_a_change_to_a_row_type(visits: Connection) -> None:
    visits.execute(
        """CREATE TYPE pair AS (a int);
           CREATE TABLE pairs AS SELECT ROW(i)::pair AS p FROM generate_series(1, 5000) i;
           ANALYZE pairs;
           PREPARE none AS SELECT approx_count_distinct(p) FROM pairs WHERE (p).a < 0"""
    )
    assert "SketchScan" in explain(visits, "EXECUTE none")
    visits.execute("ALTER TYPE pair ADD ATTRIBUTE unhashable json")
    assert value(visits, "EXECUTE none") == 0


def test_nested_scans_of_temporary_tables_pin_few_buffers(db: Connection) -> None:
    db.execute("SET temp_buffers = 100; SET max_stack_depth = '6MB'")
    for level in range(20):
        db.execute(
            f"""CREATE TEMP TABLE t{level} AS
                    SELECT i, repeat('x', 300) AS wide FROM generate_series(1, 1200) i;
                ANALYZE t{level}"""
        )
    query = "SELECT approx_count_distinct(i) FROM t%s WHERE i > 1 OR deeper(%s + 1) > 0"
    db.execute(
        f"""CREATE FUNCTION deeper(level int) RETURNS bigint LANGUAGE plpgsql STABLE COST 1
            AS $$
            DECLARE counted bigint := 1;
            BEGIN
                IF level < 20 THEN EXECUTE format('{query}', level, level) INTO counted; END IF;
                RETURN counted;
            END $$"""
    )
    assert "SketchScan" in explain(db, query % (0, 0))
    assert value(db, "SELECT deeper(0)") == 1200
