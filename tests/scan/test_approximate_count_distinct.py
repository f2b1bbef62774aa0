"""With hll.approximate_count_distinct, count(DISTINCT x) runs as approx_count_distinct."""

import psycopg
import pytest

from runner import Connection, Database
from support.plans import explain, rows, value

EXACT = "SELECT count(DISTINCT id) FROM events"


@pytest.fixture
def events(db: Connection) -> Connection:
    db.execute(
        """CREATE TABLE events AS
               SELECT i % 50000 AS id, i % 4 AS g, 'u' || i % 30000 AS name
               FROM generate_series(1, 60000) i;
           ANALYZE events;
           LOAD 'hll'"""
    )
    return db


def heading(db: Connection, query: str) -> list[tuple[str, int]]:
    return [(column.name, column.type_code) for column in db.execute(query).description or []]


def test_it_is_off_by_default(events: Connection) -> None:
    assert value(events, EXACT) == 50000


@pytest.mark.parametrize(
    "query",
    [
        "SELECT {}id{} FROM events",
        "SELECT g, {}name{} FILTER (WHERE id > 99) FROM events GROUP BY g",
        "SELECT g FROM events GROUP BY g HAVING {}id{} <> 12500",
        "SELECT g, {}id{} FROM events GROUP BY ROLLUP (g)",
        "SELECT {}(g, name){} FROM events",
        "SELECT (SELECT {}id{} FROM events WHERE g = n) FROM generate_series(0, 2) n",
        "WITH c AS MATERIALIZED (SELECT {}id + 1{} FROM events) TABLE c UNION ALL TABLE c",
        "SELECT sum({}id{}) OVER () FROM events GROUP BY g",
    ],
)
def test_each_count_becomes_the_estimate(events: Connection, query: str) -> None:
    exact_query = query.format("count(DISTINCT ", ")")
    exact, columns = rows(events, exact_query), heading(events, exact_query)
    events.execute("SET hll.approximate_count_distinct = on; SET hll.approximate_error = 0.02")
    estimated = rows(events, exact_query)
    assert estimated == rows(events, query.format("approx_count_distinct(", ", 0.02)"))
    assert estimated != exact
    assert heading(events, exact_query) == columns
    assert "approx_count_distinct(" in explain(events, exact_query, "VERBOSE")


def test_other_aggregates_stay_exact(events: Connection) -> None:
    events.execute("SET hll.approximate_count_distinct = on")
    query = "SELECT count(id), count(id ORDER BY id), sum(DISTINCT id) FROM events"
    assert rows(events, query) == [(60000, 60000, sum(range(50000)))]
    assert "approx_count_distinct" not in explain(events, query, "VERBOSE")


@pytest.mark.parametrize("order", ["id", "id DESC NULLS LAST"])
def test_a_count_with_an_order_becomes_the_estimate_too(events: Connection, order: str) -> None:
    query = f"SELECT count(DISTINCT id ORDER BY {order}) FROM events"
    assert value(events, query) == 50000
    events.execute("SET hll.approximate_count_distinct = on")
    estimate = value(events, "SELECT approx_count_distinct(id) FROM events")
    assert value(events, query) == estimate != 50000
    assert "ORDER BY" not in explain(events, query, "VERBOSE")


@pytest.mark.parametrize("counted", ["hll_hash_integer(id)", "hll_empty() || id::hll_hashval", "r"])
def test_what_cannot_be_hashed_stays_exact(events: Connection, counted: str) -> None:
    events.execute("SET hll.approximate_count_distinct = on")
    query = f"""SELECT count(DISTINCT {counted})
                FROM (SELECT id, (id, hll_hash_integer(id)) AS r FROM events OFFSET 0) e"""
    assert "approx_count_distinct" not in explain(events, query, "VERBOSE")
    assert value(events, query) == 50000


def test_cached_plans_and_views_follow_the_settings(events: Connection) -> None:
    events.execute("SET hll.approximate_count_distinct = on")
    events.execute(
        f"""CREATE VIEW counted AS {EXACT};
            CREATE FUNCTION count_them() RETURNS bigint LANGUAGE plpgsql
                AS 'BEGIN RETURN ({EXACT}); END';
            PREPARE prepared AS {EXACT}"""
    )

    def answers() -> set[int]:
        return {
            value(events, q) for q in ["TABLE counted", "SELECT count_them()", "EXECUTE prepared"]
        }

    assert answers() == {value(events, "SELECT approx_count_distinct(id) FROM events")} != {50000}
    events.execute("SET hll.approximate_error = 0.1")
    coarse = {value(events, "SELECT approx_count_distinct(id, 0.1) FROM events")}
    assert answers() == coarse
    with events.transaction():
        events.execute("SET LOCAL hll.approximate_count_distinct = off")
        assert answers() == {50000}
    assert answers() == coarse
    events.execute("DROP EXTENSION hll")
    assert answers() == {50000}


def test_the_extension_need_not_be_on_the_search_path(events: Connection) -> None:
    expected = value(events, "SELECT approx_count_distinct(id) FROM events")
    events.execute("CREATE SCHEMA aside; ALTER EXTENSION hll SET SCHEMA aside")
    events.execute("SET hll.approximate_count_distinct = on")
    assert value(events, EXACT) == expected


def test_a_role_gets_it_from_its_first_query(events: Connection, database: Database) -> None:
    expected = value(events, "SELECT approx_count_distinct(id) FROM events")
    events.execute(
        """CREATE ROLE charts LOGIN;
           GRANT SELECT ON events TO charts;
           ALTER ROLE charts SET session_preload_libraries = 'hll';
           ALTER ROLE charts SET hll.approximate_count_distinct = on"""
    )
    try:
        with psycopg.connect(database.conninfo, user="charts") as charts:
            assert charts.execute(EXACT).fetchall() == [(expected,)]
    finally:
        events.execute("DROP OWNED BY charts; DROP ROLE charts")


@pytest.mark.parametrize("error", ["0", "0.00001", "1"])
def test_an_error_out_of_range_is_refused(events: Connection, error: str) -> None:
    with pytest.raises(psycopg.errors.InvalidParameterValue):
        events.execute(f"SET hll.approximate_error = {error}")
