"""The queries that a rollup takes and refuses, and the settings that must not change its result."""

import pytest

from runner import Connection, Database
from support.plans import explain, rows, settings, value
from support.rollups import (
    DAILY,
    check,
    create,
    differences,
    events,
    insert,
    plain_table,
    refused,
    rows_read,
)

TYPES = "SELECT attname, atttypid, atttypmod, attcollation FROM pg_attribute WHERE attrelid = {}"
PRELUDE = """
    CREATE EXTENSION citext;
    CREATE TYPE mood AS ENUM ('low', 'high');
    CREATE TYPE pair AS (a bigint, b text);
    CREATE DOMAIN code AS varchar(4) NOT NULL;
    CREATE FUNCTION twice(bigint) RETURNS bigint IMMUTABLE LANGUAGE sql AS 'SELECT 2 * $1';
    CREATE FUNCTION bucket(bigint) RETURNS bigint IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN twice($1) % 5; END';
    CREATE FUNCTION peek(bigint) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT $1';"""

QUERIES = [
    DAILY,
    "SELECT count(*), hll_add_agg(user_id), sum(revenue), avg(id), min(country) FROM events",
    "SELECT country FROM ONLY events GROUP BY country",
    "SELECT count(*) FROM events WHERE user_id % 2 = 0 GROUP BY country, id / 100",
    """SELECT country, avg(id) a, avg(id::int) b, avg(user_id::int2) c, avg(revenue) d,
        avg(user_id::float4) e, avg(user_id::float8) f, avg(user_id * interval '1 h') g,
        sum(id::int) h, sum(user_id::float4) i, sum(user_id * interval '1 h') j,
        avg(id) FILTER (WHERE id < 0) k, sum(revenue::money) l FROM events GROUP BY 1""",
    """SELECT date_trunc('day', at), min(at), max(country COLLATE "C") m, max(ARRAY[id]) a,
        min(country::varchar(5)) v, bool_and(id > 5), bool_or(id = 7), every(id > 0),
        count(country) FILTER (WHERE user_id > 50) FROM events GROUP BY 1""",
    """SELECT country, approx_count_distinct(user_id) a, approx_count_distinct(id, 0.2) b,
        approx_count_distinct((user_id, country)) FILTER (WHERE id % 2 = 0) c,
        hll_add_agg(hll_hash_bigint(user_id)) d, hll_add_agg(id, 8, 'spark') FILTER (WHERE false) e,
        hll_add_agg(hll_hash_bigint(id), 6, 4, 0, 0) f, hll_union_agg(hll_insert(NULL, id)) g,
        hll_merge_agg(hll_fold(hll_insert(NULL, id), 8 + id::int % 3)) h
        FROM events GROUP BY 1""",
    """SELECT country, cms_total(cms_add_agg(user_id)) t,
        cms_estimate(cms_add_agg(user_id, id + 1), 7) FROM events GROUP BY 1""",
    """SELECT country, hll_compact(hll_add_agg(user_id)) a, # hll_compact(hll_add_agg(id, 6)) b,
        theta_add_agg(user_id) c, theta_add_agg(user_id, id + 1, 4, 'spark') d,
        theta_count(theta_add_agg(user_id) - theta_add_agg(user_id) FILTER (WHERE id % 2 = 0)) e
        FROM events GROUP BY 1""",
    """SELECT upper(country), hll_count(hll_add_agg(user_id)) + 1 AS n, count(*) * 2 AS twice,
        (hll_bounds(hll_add_agg(user_id))).upper_bound, round(sum(revenue) / count(*), 1),
        5 AS five,
        CASE WHEN count(*) > 100 THEN country END AS big, # hll_add_agg(id) AS ids, max(at)::date,
        to_char(min(at), 'Mon DD HH24') AS first, avg(id)::text AS mean, bucket(count(*))
        FROM events GROUP BY country""",
    """SELECT to_char(at, 'YYYY-MM-DD') d, extract(hour FROM at)::int / 12 h, at::date::text t,
        count(*) FROM events WHERE at >= date '2026-01-02' AND at + interval '1 day' > '2026-01-03'
        GROUP BY 1, 2, 3""",
    """SELECT revenue, coalesce(country, '?')::code c,
        (ARRAY['low', 'high']::mood[])[1 + id % 2] m,
        ARRAY[id % 2] a, (id % 2, country)::pair p, count(*) FROM events GROUP BY 1, 2, 3, 4, 5""",
    """SELECT country::citext IS DISTINCT FROM 'us' AS abroad, country COLLATE "C" AS c, bucket(id),
        sum(bucket(user_id)) FROM events GROUP BY 1, 2, 3""",
    """SELECT nullif(at::date::text, 'today')::date AS day, max(country) COLLATE "C" AS last,
        to_char(count(*), '999') COLLATE "C" AS shown FROM events GROUP BY 1""",
    """SELECT (jsonb_build_object(id % 2, at::date) ->> 'buy-now-at')::date AS a,
        (to_jsonb(at::date) #>> '{today,at}')::date AS b, count(*) FROM events GROUP BY 1, 2""",
    """SELECT (to_char(at, 'YYYY-MM') || '-01'::varchar)::date AS a,
        coalesce(at::date::varchar, '2026-01-01'::text)::date AS b, count(*)
        FROM events GROUP BY 1, 2""",
    # Too long for an index.
    """SELECT repeat(md5(country), 400 * (id % 2)::int) AS k, country, count(*)
        FROM events GROUP BY 1, 2""",
]


@pytest.mark.parametrize("query", QUERIES, ids=range(len(QUERIES)))
def test_a_rollup_has_the_columns_and_rows_of_its_query(db: Connection, query: str) -> None:
    db.execute(PRELUDE)
    plain_table(db)
    create(db, query)
    db.execute(f"CREATE VIEW expected AS {query}")
    assert rows(db, TYPES.format("'daily'::regclass")) == rows(
        db, TYPES.format("'expected'::regclass")
    )
    assert rows_read(db) == 0
    for change in [
        f"INSERT INTO events {events(500, 649)}; INSERT INTO events (id) VALUES (-1)",
        "UPDATE events SET user_id = user_id + 1, at = at + interval '20 h' WHERE id % 50 = 7",
        "DELETE FROM events WHERE id = 3",
        "DELETE FROM events WHERE id BETWEEN 90 AND 320 OR country = 'DE' OR id = -1",
        "DELETE FROM events",
        f"INSERT INTO events {events(0, 9)}; TRUNCATE events; INSERT INTO events {events(5, 7)}",
    ]:
        db.execute(change)
        check(db, query)
        assert rows_read(db) == 0


def test_compact_sketches_are_stored_compact(db: Connection) -> None:
    plain_table(db)
    create(db, "SELECT hll_compact(hll_add_agg(user_id)) AS users FROM events")
    insert(db, 500, 600)
    compact = "SELECT a1 = hll_compact(a1) FROM daily_hll_parts WHERE a1 IS NOT NULL"
    assert rows(db, compact) == [(True,), (True,)]
    db.execute("SELECT hll_vacuum_rollup('daily')")
    assert rows(db, compact) == [(True,)]


def test_stored_thetas_unite_and_intersect_however_they_were_batched(db: Connection) -> None:
    query = "SELECT theta_union_agg(s) AS any_of, theta_intersect_agg(s) AS all_of FROM sketches"
    db.execute("CREATE TABLE sketches (s theta)")
    create(db, query)
    for source in ["generate_series(1, 2) i GROUP BY i", "generate_series(1, 50000) i"]:
        db.execute(f"INSERT INTO sketches SELECT theta_add_agg(i) FROM {source}")
    check(db, query)


REFUSED = {
    "a join": "SELECT count(*) FROM events JOIN events e USING (id)",
    "a subquery": "SELECT count(*) FROM events WHERE id IN (SELECT 1)",
    "WITH": "WITH e AS (DELETE FROM events RETURNING id) SELECT count(*) FROM e",
    "count(DISTINCT)": "SELECT count(DISTINCT id) FROM events",
    "ORDER BY or VARIADIC": "SELECT sum(id ORDER BY id) FROM events",
    "a window": "SELECT sum(count(*)) OVER () FROM events",
    "HAVING": "SELECT count(*) FROM events HAVING count(*) > 1",
    "LIMIT": "SELECT count(*) FROM events LIMIT 1",
    "ORDER BY": "SELECT count(*) FROM events ORDER BY 1",
    "SELECT DISTINCT": "SELECT DISTINCT count(*) FROM events GROUP BY id",
    "ROLLUP": "SELECT count(*) FROM events GROUP BY ROLLUP (country)",
    "UNION": "SELECT count(*) FROM events UNION SELECT 1",
    "returns a set": "SELECT generate_series(1, count(*)) FROM events",
    "TABLESAMPLE": "SELECT count(*) FROM events TABLESAMPLE SYSTEM (5)",
    "now()": "SELECT count(*) FROM events WHERE at > now()",
    "age()": "SELECT max(age(at)) FROM events",
    "CURRENT_DATE": "SELECT current_date, count(*) FROM events",
    "random()": "SELECT count(*) FILTER (WHERE random() < 0.5) FROM events",
    "peek()": "SELECT sum(peek(id)) FROM events",
    "current_setting()": "SELECT count(*) FROM events GROUP BY current_setting(country)",
    "constant through text": "SELECT count(*) FROM events WHERE at > 'now'::text::timestamptz",
    "type mood": "SELECT count(*) FROM events GROUP BY country::mood",
    "type regclass": "SELECT count(*) FROM events GROUP BY concat(id::oid::regclass)",
    "array_agg()": "SELECT array_agg(id) FROM events",
    "percentile_disc()": "SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY id) FROM events",
    "not a constant": "SELECT approx_count_distinct(id, id / 1e4) FROM events",
    "no GROUP BY": "SELECT 1 FROM events",
    "neither a key": "SELECT id, country FROM events GROUP BY id",
    "a whole row": "SELECT count(events) FROM events",
    "system column": "SELECT count(*) FROM events GROUP BY tableoid",
    "type record": "SELECT count(*) FROM events GROUP BY ROW(id, 1), ROW(id, 2)",
    "no order": "SELECT count(*) FROM events GROUP BY id::text::xid",
    "not a table": "SELECT count(*) FROM generate_series(1, 5)",
    "one SELECT": "SELECT count(*) FROM events; DROP TABLE events",
    "anything but": "SELECT count(*) INTO copied FROM events",
    "a view": "SELECT count(*) FROM a_view",
    "a materialized view": "SELECT count(*) FROM a_matview",
    "a foreign table": "SELECT count(*) FROM a_foreign",
    "a temporary table": "SELECT count(*) FROM a_temporary",
    "an unlogged table": "SELECT count(*) FROM an_unlogged",
    "inherit from": "SELECT count(*) FROM a_parent",
    "a system catalog": "SELECT count(*) FROM pg_class",
    "the parts of a rollup": "SELECT count(*) FROM first_hll_parts",
}

RELATIVE_TIMES = [
    "coalesce(country, 'now')::timestamptz",
    "concat('Today ', country)::timestamp",
    "coalesce(country, 'today,10:00')::timestamp",
    "coalesce(country, 'today_')::date",
    "coalesce(country, 'today'::name)::date",
    "coalesce(country, 'today'::varchar)::date",
    "(('{today}'::text[])[id])::date",
    """jsonb_object_field_text(field_name => country, from_json => '{"a": "now"}')::date""",
]


def test_a_query_that_cannot_be_maintained_is_refused_by_name(db: Connection) -> None:
    db.execute(PRELUDE)
    plain_table(db)
    create(db, name="first")
    db.execute(
        """CREATE VIEW a_view AS TABLE events; CREATE MATERIALIZED VIEW a_matview AS TABLE events;
           CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w;
           CREATE FOREIGN TABLE a_foreign () SERVER s; CREATE TEMPORARY TABLE a_temporary ();
           CREATE UNLOGGED TABLE an_unlogged ();
           CREATE TABLE a_parent (); CREATE TABLE a_child () INHERITS (a_parent)"""
    )
    objects = "SELECT count(*) FROM pg_depend"
    before = value(db, objects)
    casts = [f"SELECT count(*) FROM events GROUP BY {key}" for key in RELATIVE_TIMES]
    relative = [("a cast of a text such as 'now'", query) for query in casts]
    for construct, query in [*REFUSED.items(), *relative]:
        error = refused(db, "SELECT hll_create_rollup('daily', %s)", query)
        assert (error.sqlstate, bool(error.message_hint)) == ("0A000", True), query
        assert construct in str(error.message_primary)
    assert value(db, objects) == before
    assert value(db, "SELECT count(*) FROM events") == 500


@pytest.mark.usefixtures("daily")
def test_bad_arguments_get_their_sqlstates(db: Connection) -> None:
    create(db, "SELECT count(*) FROM events", "total")
    for call, state in {
        "hll_create_rollup('daily', 'SELECT count(*) FROM events')": "42P07",
        "hll_create_rollup('a b', 'SELECT count(*) FROM events')": "42602",
        "hll_create_rollup('nowhere.r', 'SELECT count(*) FROM events')": "3F000",
        "hll_create_rollup('r', 'SELEC 1')": "42601",
        "hll_create_rollup('r', '')": "0A000",
        "hll_create_rollup('r', 'SELECT sum(1 / (id - 5)) FROM events')": "22012",
        "hll_create_rollup('r', NULL)": "22004",
        "hll_vacuum_rollup('events')": "42809",
        "hll_vacuum_rollup(1::oid)": "42809",
        "hll_drop_rollup('daily_hll_query')": "42809",
        "hll_drop_rollup(NULL)": "22004",
        "hll_refresh_rollup('daily', NULL, current_date)": "22004",
        "hll_refresh_rollup('daily', 1, 2)": "42804",
        "hll_refresh_rollup('daily', 'a', 'b')": "22007",
        "hll_refresh_rollup('daily', '2026-01-02', '2026-01-01')": "22023",
        "hll_refresh_rollup('total', 1, 2)": "22023",
        "hll_rollup_row()": "39P01",
        "hll_rollup_tables('events', 1)": "55000",
        "hll_rollup_scan(1, 1, 1)": "42809",
    }.items():
        assert refused(db, f"SELECT {call}").sqlstate == state, call
    assert rows(db, "SELECT rollup::text FROM hll_rollups") == [("daily",), ("total",)]


OTHER_SETTINGS = {
    "TimeZone": "Pacific/Kiritimati",
    "DateStyle": "German",
    "IntervalStyle": "iso_8601",
    "extra_float_digits": "-5",
    "bytea_output": "escape",
    "hll.default_log2m": "5",
    "hll.max_sparse": "0",
    "search_path": "hostile, pg_catalog",
}


@pytest.mark.parametrize("zone", ["CET", "America/St_Johns"])
def test_no_setting_of_a_writer_or_reader_changes_a_result(database: Database, zone: str) -> None:
    query = """SELECT at::date::text AS day, (id % 2 / 3::float8)::text AS third, bucket(id / 200),
            max(user_id * interval '1 h')::text AS span, min(at)::time::text AS first,
            min(decode(md5(country), 'hex')::text) AS bytes, count(*) AS events,
            md5(hll_add_agg(hll_hash_bigint(id), 11, 5, 0)::bytea) AS sparse,
            hll_log2m(hll_add_agg(hll_hash_bigint(id))) FROM public.events GROUP BY 1, 2, 3"""
    with database.connect() as db, database.connect() as other:
        db.execute(f"{PRELUDE} SET TimeZone = '{zone}'")
        db.execute(
            """CREATE SCHEMA hostile;
               CREATE FUNCTION hostile.twice(bigint) RETURNS bigint
                   LANGUAGE sql AS 'SELECT 0::int8';
               CREATE FUNCTION hostile.never(int8, int8) RETURNS int8
                   LANGUAGE sql AS 'SELECT 1/0::int8';
               CREATE AGGREGATE hostile.sum(int8) (SFUNC = hostile.never, STYPE = int8)"""
        )
        plain_table(db)
        create(db, query)
        assert value(db, "SELECT time_zone FROM hll_rollups") == zone
        with settings(other, OTHER_SETTINGS):
            for change in [
                f"INSERT INTO public.events {events(18000, 18300)}",
                "DELETE FROM public.events WHERE id % 100 = 95",
                "SELECT public.hll_vacuum_rollup('public.daily')",
                "SELECT public.hll_refresh_rollup('public.daily')",
            ]:
                other.execute(change)
                assert rows(other, "TABLE public.daily") == rows(db, query)
            assert {name: value(other, f"SHOW {name}") for name in ("TimeZone", "search_path")} == {
                name: OTHER_SETTINGS[name] for name in ("TimeZone", "search_path")
            }


def test_the_abbreviation_of_a_zone_keeps_its_meaning(database: Database, db: Connection) -> None:
    query = """SELECT (at AT TIME ZONE 'IST')::date AS day, max(at) AT TIME ZONE 'IST' AS last,
        date_trunc('day', min(at), 'IST') AS first, count(*) FROM events GROUP BY 1"""
    plain_table(db)
    create(db, query)
    with database.connect() as other:
        other.execute("SET timezone_abbreviations = 'India'")
        insert(other, 500, 700)
        assert rows(other, "TABLE daily") == rows(db, query) != rows(other, query)


@pytest.mark.parametrize("key", ["::label", ' COLLATE "C"', '::label COLLATE "C"'])
def test_a_first_key_of_a_domain_or_collation_is_refreshed_by_range(
    db: Connection, key: str
) -> None:
    query = f"SELECT country{key}, count(*) FROM events GROUP BY 1"
    db.execute("CREATE DOMAIN label AS text")
    plain_table(db)
    create(db, query, keep_history=True)
    db.execute("DELETE FROM events")
    db.execute("SELECT hll_refresh_rollup('daily', 'A', 'E', discard_expired => true)")
    assert rows(db, "TABLE daily") == [("US", 167), (None, 166)]


def test_one_group_is_read_by_an_index_and_so_is_one_that_changed(db: Connection) -> None:
    plain_table(db)
    insert(db, 500, 60_000)
    db.execute("CREATE INDEX ON events (at); ANALYZE events")
    create(db)
    one = "SELECT * FROM daily WHERE day = '2026-03-01' AND country = 'US'"
    assert "Search Keys: day, country" in explain(db, one)
    with db.transaction():
        db.execute("DELETE FROM events WHERE id IN (30000, 40000, 50000)")
        assert rows_read(db, one) == 0
        assert 0 < rows_read(db, "SELECT count(*) FROM daily") <= 400
        assert differences(db) == []
