"""`or_replace`, and what else changes a rollup or its table with no loss of history."""

import pytest

from runner import Connection, Database
from support.plans import rows, value
from support.rollups import (
    DAILY,
    EVER,
    both_kinds,
    check,
    check_both,
    create,
    differences,
    insert,
    interval_since,
    late,
    partitioned_table,
    plain_table,
    problem,
    refused,
    restored,
    unseen,
)

SHAPES = pytest.mark.parametrize("partitioned", [False, True], ids=["plain", "partitioned"])
REPLACE = "SELECT hll_create_rollup('kept', %s, keep_history => true, or_replace => true)"
RELATIONS = "SELECT oid, relname FROM pg_class WHERE relname ~ '^(kept|daily)' ORDER BY 1"
ORPHANED = "no longer follows a table"


def replace(db: Connection, query: str = DAILY) -> None:
    db.execute(REPLACE, (query,))


def with_column(column: str, query: str = DAILY) -> str:
    return query.replace(" FROM ", f", {column} FROM ")


def test_it_creates_a_rollup_and_then_does_nothing(database: Database, db: Connection) -> None:
    plain_table(db)
    replace(db)
    before = rows(db, RELATIONS)
    with database.connect() as writer, writer.transaction():
        insert(writer, 500, 510)
        db.execute("SET lock_timeout = '1s'")
        with db.transaction():
            replace(
                db,
                f"/* again */ {DAILY.lower().replace('from events', 'FROM public.events AS e')}",
            )
            writer.execute("SET lock_timeout = '1s'; DELETE FROM events WHERE id = 0")
    assert rows(db, RELATIONS) == before
    with restored(database).connect() as copy:
        before = rows(copy, RELATIONS)
        replace(copy)
        assert rows(copy, RELATIONS) == before


def test_a_live_rollup_is_replaced(db: Connection) -> None:
    both_kinds(db)
    names = sorted(name for _, name in rows(db, RELATIONS) if "idx" not in name)
    for query in (with_column("max(id)"), "SELECT country, count(*) FROM events GROUP BY 1", DAILY):
        create(db, query, or_replace=True)
        db.execute("DELETE FROM events WHERE id = (SELECT max(id) FROM events)")
        check(db, query)
    assert sorted(name for _, name in rows(db, RELATIONS) if "idx" not in name) == names


@SHAPES
def test_a_new_aggregate_is_null_where_events_have_expired(
    db: Connection, partitioned: bool
) -> None:
    both_kinds(db, partitioned)
    more = "max(id) AS last, approx_count_distinct(id) AS ids, count(country) AS known, avg(id)"
    replace(db, with_column(more))
    db.execute(f"{late(0, 299)}; {late(0, 299, 'ever')}")
    whole = "CASE WHEN day >= '2026-01-03' THEN {} END"
    added = ", ".join(whole.format(name) for name in ("last", "ids", "known", "avg"))
    expected = f"""SELECT day, country, users, events, revenue, {added}
        FROM ({with_column(more, EVER)}) AS q"""
    check(db, expected, "kept")
    replace(db, with_column(f"{more}, min(id)"))
    assert value(db, "SELECT count(ids) + count(min) FROM kept WHERE day < '2026-01-03'") == 0


def test_a_key_that_is_gone_is_merged_away_and_a_new_one_is_null(db: Connection) -> None:
    both_kinds(db)
    query = (
        "SELECT at::date AS day, {} AS side, hll_add_agg(user_id) AS users FROM {} GROUP BY 1, 2"
    )
    replace(db, query.format("id % 2", "events"))
    check(db, query.format("CASE WHEN id >= 200 THEN id % 2 END", "ever"), "kept")


def test_columns_that_are_renamed_or_moved_keep_their_history(db: Connection) -> None:
    both_kinds(db)
    query = """SELECT sum(revenue) / count(*) AS mean, country AS land, at::date AS date,
        hll_add_agg(user_id) AS people FROM {} GROUP BY 2, 3"""
    replace(db, query.format("events"))
    check(db, query.format("ever"), "kept")


def test_a_name_with_another_kind_of_aggregate_is_a_new_column(db: Connection) -> None:
    both_kinds(db)
    replace(db, DAILY.replace("sum(revenue)", "max(revenue)"))
    assert rows(
        db, "SELECT day::text FROM kept GROUP BY 1 HAVING count(revenue) = 0 ORDER BY 1"
    ) == [
        ("2026-01-01",),
        ("2026-01-02",),
    ]


def test_whole_groups_are_computed_anew(db: Connection) -> None:
    both_kinds(db)
    db.execute("UPDATE events SET user_id = 0; UPDATE ever SET user_id = 0 WHERE id >= 200")
    replace(db, with_column("1 AS one"))
    check(db, with_column("1", EVER), "kept")


@pytest.mark.parametrize(
    ("old", "new", "column"),
    [
        ("hll_add_agg(user_id)", "hll_add_agg(user_id, 11)", "users"),
        ("hll_add_agg(user_id)", "hll_add_agg(user_id::text)", "users"),
        ("hll_add_agg(hll_hash_integer(id::int))", "hll_add_agg(hll_hash_bigint(id))", "users"),
        ("cms_add_agg(user_id)", "cms_add_agg(country)", "users"),
        ("max(country)", "max(id)", "users"),
    ],
)
def test_history_that_cannot_be_carried_is_refused_by_its_column(
    db: Connection, old: str, new: str, column: str
) -> None:
    query = "SELECT at::date AS day, {} AS users FROM events GROUP BY 1"
    plain_table(db)
    replace(db, query.format(old))
    with db.transaction(force_rollback=True):
        replace(db, query.format(new))
        check(db, query.format(new), "kept")
    db.execute("DELETE FROM events WHERE id < 150")
    before = rows(db, RELATIONS), rows(db, "SELECT k::text FROM kept AS k ORDER BY 1")
    error = refused(db, REPLACE, query.format(new))
    assert (error.sqlstate, f"column {column} " in str(error.message_primary)) == ("42804", True)
    assert error.message_hint
    assert (rows(db, RELATIONS), rows(db, "SELECT k::text FROM kept AS k ORDER BY 1")) == before


def test_a_key_that_cannot_be_carried_is_refused(db: Connection) -> None:
    both_kinds(db)
    error = refused(db, REPLACE, DAILY.replace("country,", "id % 2 AS country,"))
    assert "column country " in str(error.message_primary)
    check_both(db)


def test_history_is_not_given_up_for_a_live_rollup(db: Connection) -> None:
    both_kinds(db)
    live = "SELECT hll_create_rollup('kept', %s, or_replace => true)"
    assert refused(db, live, DAILY).sqlstate == "55000"
    db.execute(
        "SELECT hll_refresh_rollup('kept', '2026-01-01', '2026-01-02', discard_expired => true)"
    )
    db.execute(live, (DAILY,))
    db.execute("DELETE FROM events WHERE id < 300")
    check(db, DAILY, "kept")


def test_missed_rows_are_mended_first(db: Connection) -> None:
    both_kinds(db)
    unseen(db, late(100, 120))
    assert "may not have counted" in str(
        refused(db, REPLACE, with_column("max(id)")).message_primary
    )


@SHAPES
def test_history_takes_up_an_interval_and_changes_it(db: Connection, partitioned: bool) -> None:
    both_kinds(db, partitioned)
    for cutoff, first_live in [("2026-01-03 12:00Z", 300), ("2025-01-01", 200)]:
        create(db, name="kept", history_after=interval_since(db, cutoff), or_replace=True)
        some = f"id % 7 = {first_live // 100}"
        for table in ("events", "ever"):
            db.execute(f"DELETE FROM {table} WHERE {some} AND id >= 300")
        db.execute("DELETE FROM events WHERE id BETWEEN 150 AND 160")
        check_both(db)
    db.execute("DELETE FROM events WHERE id = 250; DELETE FROM ever WHERE id = 250")
    check_both(db)


@pytest.mark.parametrize(
    "query",
    [
        with_column("max(id)"),
        DAILY.replace("country,", "id % 2 AS side,").replace("BY 1, 2", "BY 2, 1"),
    ],
    ids=["a column at the end", "other columns"],
)
def test_grants_views_and_the_owner_stay(db: Connection, query: str) -> None:
    both_kinds(db)
    db.execute(
        """DROP ROLE IF EXISTS keeper, reader, peeker; CREATE ROLE keeper; CREATE ROLE reader;
           CREATE ROLE peeker; GRANT SELECT, TRIGGER ON events TO keeper;
           ALTER TABLE kept OWNER TO keeper; ALTER TABLE kept_hll_parts OWNER TO keeper;
           ALTER TABLE kept_hll_query OWNER TO keeper;
           GRANT SELECT ON kept TO reader; GRANT SELECT (day) ON kept TO peeker;
           COMMENT ON VIEW kept IS 'it''s kept'; COMMENT ON COLUMN kept.users IS 'people';
           CREATE VIEW "Total" WITH (security_barrier) AS SELECT sum(events) FROM kept;
           CREATE VIEW above AS TABLE "Total";
           ALTER DEFAULT PRIVILEGES GRANT DELETE ON TABLES TO reader"""
    )
    described = """SELECT relowner, obj_description(oid), col_description(oid, 3),
            ARRAY(SELECT unnest(relacl)::text ORDER BY 1),
            has_column_privilege('peeker', oid, 'day', 'SELECT')
        FROM pg_class WHERE oid = 'kept'::regclass"""
    before = rows(db, described)
    replace(db, query)
    insert(db, 500, 509)
    assert (rows(db, described), value(db, "TABLE above"), problem(db, "kept")) == (
        before,
        510,
        None,
    )
    db.execute("SELECT hll_drop_rollup('kept', keep_table => true)")
    insert(db, 510, 519)
    assert (rows(db, described), value(db, "TABLE above")) == (before, 510)


def test_a_view_that_needs_a_column_that_would_go_stops_it(db: Connection) -> None:
    both_kinds(db)
    db.execute("CREATE VIEW lands AS SELECT country FROM kept")
    error = refused(
        db, REPLACE, "SELECT at::date AS day, count(*) AS events FROM events GROUP BY 1"
    )
    assert (error.sqlstate, "public.lands" in str(error.message_primary)) == ("2BP01", True)
    check_both(db)


def test_only_its_owner_replaces_a_rollup_and_nothing_else_is_replaced(db: Connection) -> None:
    both_kinds(db)
    assert refused(db, REPLACE.replace("kept", "ever"), DAILY).sqlstate == "42809"
    db.execute("DROP ROLE IF EXISTS other; CREATE ROLE other; GRANT ALL ON events TO other")
    db.execute("GRANT CREATE ON SCHEMA public TO other; SET ROLE other")
    assert refused(db, REPLACE, with_column("max(id)")).sqlstate == "42501"


@pytest.mark.parametrize("end", ["pg_cancel_backend", "pg_terminate_backend"])
def test_a_replacement_that_is_stopped_leaves_the_old_rollup(
    database: Database, db: Connection, end: str
) -> None:
    both_kinds(db)
    db.execute(
        f"""CREATE FUNCTION stop(n bigint) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS
            'BEGIN PERFORM {end}(pg_backend_pid()), pg_sleep(60) WHERE n = 400; RETURN n; END'"""
    )
    with database.connect() as stopped:
        error = refused(stopped, REPLACE, with_column("max(stop(id))"))
    assert error.sqlstate in ("57014", "57P01")
    db.execute(f"{late(0, 9)}; {late(0, 9, 'ever')}")
    check_both(db)


@pytest.mark.parametrize("has_old_events", [False, True])
def test_a_table_is_swapped_by_name(db: Connection, has_old_events: bool) -> None:
    both_kinds(db)
    db.execute(
        f"""DELETE FROM events WHERE id >= 450; DELETE FROM ever WHERE id >= 450;
            SELECT hll_refresh_rollup('kept', '2026-01-05', '2026-01-05');
            CREATE TABLE next AS SELECT * FROM events WHERE {has_old_events};
            ALTER TABLE events RENAME TO backup; ALTER TABLE next RENAME TO events"""
    )
    for table in ("events", "ever"):
        insert(db, 450, 550, table)
    replace(db)
    db.execute(f"DROP TABLE backup CASCADE; {late(0, 9)}; {late(0, 9, 'ever')}")
    check(db, EVER, "kept")


CASCADES = {
    "the table": (
        "CREATE TABLE next AS TABLE events; DROP TABLE events CASCADE",
        "ALTER TABLE next RENAME TO events",
    ),
    "a column": (
        "ALTER TABLE events DROP revenue CASCADE",
        """ALTER TABLE events ADD revenue numeric(10, 2);
           UPDATE events SET revenue = ever.revenue FROM ever WHERE ever.id = events.id""",
    ),
    "a function": ("DROP FUNCTION land CASCADE", "SELECT"),
    "a wider column": (
        "DROP VIEW kept_hll_query CASCADE",
        "ALTER TABLE events ALTER revenue TYPE numeric(20, 2), ALTER country TYPE varchar",
    ),
}


def orphan(db: Connection, case: str, partitioned: bool = False) -> None:
    (partitioned_table if partitioned else plain_table)(db)
    db.execute(
        """CREATE TABLE ever AS TABLE events;
           CREATE FUNCTION land(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT $1'"""
    )
    replace(db, DAILY.replace("country,", "land(country) AS country,"))
    db.execute(
        "DELETE FROM events WHERE id < 150; CREATE VIEW total AS SELECT sum(events) FROM kept"
    )
    db.execute(CASCADES[case][0])


@SHAPES
@pytest.mark.parametrize("is_dumped", [False, True])
@pytest.mark.parametrize("case", CASCADES)
def test_history_outlives_a_cascade_and_is_taken_up_again(
    database: Database, db: Connection, partitioned: bool, case: str, is_dumped: bool
) -> None:
    orphan(db, case, partitioned)
    with (restored(database) if is_dumped else database).connect() as db:
        error = refused(db, "TABLE total")
        assert (error.sqlstate, ORPHANED in str(error.message_primary)) == ("55000", True)
        assert "or_replace" in str(error.message_hint)
        assert rows(db, "SELECT rollup::text, keep_history FROM hll_rollups") == [("kept", True)]
        assert ORPHANED in str(problem(db, "kept"))
        db.execute(CASCADES[case][1])
        db.execute(f"{late(450, 460)}; {late(450, 460, 'ever')}")
        replace(db)
        db.execute(f"{late(0, 9)}; {late(0, 9, 'ever')}")
        check(db, EVER, "kept")
        assert value(db, "TABLE total") == 521


@pytest.mark.parametrize("case", CASCADES)
def test_the_rows_of_such_history_are_set_free(db: Connection, case: str) -> None:
    orphan(db, case)
    db.execute("SELECT hll_drop_rollup('kept', keep_table => true)")
    assert differences(db, EVER, "kept") == []
    assert rows(db, "SELECT relname, relkind FROM pg_class WHERE relname ~ '^kept'") == [
        ("kept", "r")
    ]
    assert (value(db, "TABLE total"), rows(db, "SELECT FROM pg_trigger")) == (500, [])


@pytest.mark.parametrize(
    "trouble",
    [
        "SELECT",
        "ALTER TABLE events ENABLE ROW LEVEL SECURITY",
        "ALTER TABLE events DISABLE TRIGGER ALL",
    ],
)
def test_a_table_is_kept_whatever_the_problem(db: Connection, trouble: str) -> None:
    both_kinds(db)
    db.execute(f"SELECT hll_vacuum_rollup('daily'); {trouble}")
    db.execute("SELECT hll_drop_rollup(rollup, keep_table => true) FROM hll_rollups")
    assert differences(db) == differences(db, EVER, "kept") == []


@pytest.mark.server_warning(r"table public\.kept has .*")
def test_what_cannot_be_computed_for_a_table_is_not_lost(db: Connection) -> None:
    plain_table(db)
    db.execute(
        "CREATE FUNCTION twice(numeric) RETURNS numeric IMMUTABLE LANGUAGE sql AS 'SELECT 2 * $1'"
    )
    replace(db, "SELECT count(*), twice(sum(id)), max(at)::date AS last FROM events")
    db.execute("DROP FUNCTION twice CASCADE; SELECT hll_drop_rollup('kept', keep_table => true)")
    assert rows(db, "SELECT count, twice, last::text FROM kept") == [(500, None, "2026-01-05")]
    assert value(db, "SELECT sum(a2) FROM kept_hll_parts") == sum(range(500))


@pytest.mark.server_warning(r"table public\.kept has .*")
def test_sketches_that_do_not_unite_are_kept_apart(db: Connection) -> None:
    db.execute("CREATE TABLE events (users hll)")
    replace(db, "SELECT hll_union_agg(users) AS users FROM events")
    for log2m in (10, 12):
        db.execute(f"INSERT INTO events SELECT hll_add_agg({log2m}, {log2m})")
    db.execute("SELECT hll_drop_rollup('kept', keep_table => true)")
    assert value(db, "SELECT hll_count(hll_merge_agg(users)) FROM kept") == 2
