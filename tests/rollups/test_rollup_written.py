"""Statements that name history: `INSERT`, `DELETE`, and a refresh that would discard some."""

import pytest

from runner import Connection, Database
from support.backend import wait_until
from support.plans import rows, value
from support.rollups import (
    DAILY,
    both_kinds,
    check,
    check_both,
    create,
    events,
    insert,
    interval_since,
    late,
    plain_table,
    refused,
    restored,
)

# The last day of 2025 and the first of 2026, of events that the table never had.
OLDER = f"""SELECT id, at, country, user_id, revenue::numeric(10, 2)
    FROM ({events(-100, 99)}) AS older (id, at, country, user_id, revenue)"""
IMPORT = f"INSERT INTO kept {DAILY.replace('FROM events', f'FROM ({OLDER}) AS older')}"
KINDS = pytest.mark.parametrize("ages", [False, True], ids=["keep_history", "history_after"])


def start(db: Connection, ages: bool) -> None:
    both_kinds(db)
    if ages:
        create(
            db, name="kept", history_after=interval_since(db, "2026-01-03 12:00Z"), or_replace=True
        )


@KINDS
def test_inserted_rows_join_their_groups_for_good(
    database: Database, db: Connection, ages: bool
) -> None:
    start(db, ages)
    assert db.execute(IMPORT).rowcount == 5
    db.execute(f"INSERT INTO ever {OLDER}; {late(-10, 10)}; {late(-10, 10, 'ever')}")
    check_both(db)
    db.execute("DELETE FROM events WHERE id < 300 OR id > 900")
    query = DAILY.replace(" FROM", ", 1 AS one FROM")
    create(db, query, "kept", keep_history=True, or_replace=True)
    with restored(database).connect() as copy:
        check(copy, query.replace("FROM events", "FROM ever"), "kept")


@KINDS
def test_deleted_groups_are_gone_and_can_begin_again(db: Connection, ages: bool) -> None:
    start(db, ages)
    db.execute(f"{late(0, 50)}; {late(0, 50, 'ever')}")
    is_gone = "(country = 'DE' OR country IS NULL) AND {} < '2026-01-03'"
    deleted = db.execute(f"DELETE FROM kept WHERE {is_gone.format('day')} RETURNING events")
    assert (
        sum(count for (count,) in deleted)
        == db.execute(f"DELETE FROM ever WHERE {is_gone.format('at')}").rowcount
    )
    check_both(db)
    for table in ("events", "ever"):
        insert(db, 0, 9, table)
    check_both(db)


def test_groups_with_long_keys_or_none_are_written(db: Connection) -> None:
    db.execute("CREATE TABLE events (name text)")
    create(db, "SELECT name, count(*) FROM events GROUP BY 1", keep_history=True)
    create(db, "SELECT count(*) FROM events", "total", keep_history=True)
    long_name = "(SELECT string_agg(md5(i::text), '') FROM generate_series(1, 200) AS i)"
    db.execute(
        f"INSERT INTO events VALUES ({long_name}), ('a'); INSERT INTO daily VALUES ({long_name}, 5)"
    )
    db.execute("INSERT INTO total VALUES (5)")
    assert (rows(db, "SELECT count FROM daily ORDER BY 1"), value(db, "TABLE total")) == (
        [(1,), (6,)],
        7,
    )
    db.execute("DELETE FROM daily WHERE name <> 'a'; DELETE FROM total")
    assert (rows(db, "TABLE daily"), value(db, "TABLE total")) == ([("a", 1)], 0)


def test_the_sketches_of_postgresql_hll_are_taken_in(db: Connection, peer_db: Connection) -> None:
    sketch = "SELECT hll_add_agg(hll_hash_bigint(i))::text FROM generate_series({}) AS i"
    db.execute("CREATE TABLE events (day date, user_id bigint)")
    create(
        db,
        "SELECT day, hll_add_agg(hll_hash_bigint(user_id)) FROM events GROUP BY 1",
        keep_history=True,
    )
    db.execute(
        "INSERT INTO daily VALUES ('2020-01-01', %s)", (value(peer_db, sketch.format("1, 3000")),)
    )
    db.execute("INSERT INTO events SELECT '2020-01-01', generate_series(2000, 5000)")
    assert value(db, "SELECT hll_add_agg::text FROM daily") == value(
        peer_db, sketch.format("1, 5000")
    )


@pytest.mark.parametrize("has_rows", [False, True])
@pytest.mark.parametrize(
    "sketch", ["hll_add_agg(1, 11)", "hll_add_agg('a'::text)", "hll_add_agg(hll_hash_integer(1))"]
)
def test_a_sketch_that_does_not_unite_is_refused_at_once(
    db: Connection, sketch: str, has_rows: bool
) -> None:
    plain_table(db)
    db.execute(f"DELETE FROM events WHERE NOT {has_rows}")
    create(db, keep_history=True)
    error = refused(db, f"INSERT INTO daily (day, users) SELECT '2020-01-01', {sketch}")
    assert (error.sqlstate, error.message_hint is not None) == ("22000", True)
    check(db)


@pytest.mark.parametrize(
    ("statement", "state", "hint"),
    [
        ("INSERT INTO daily (day) VALUES ('2020-01-01')", "42809", "Change the table"),
        ("DELETE FROM daily", "42809", "Change the table"),
        (
            "INSERT INTO kept (day, country) VALUES ('2026-01-04', 'US')",
            "42809",
            "Change the table",
        ),
        ("INSERT INTO kept (day) VALUES ('2026-02-01')", "42809", "Change the table"),
        ("INSERT INTO kept (day) VALUES (NULL)", "42809", "Change the table"),
        ("DELETE FROM kept WHERE country = 'US'", "42809", "Change the table"),
        ("UPDATE kept SET events = 0", "42809", "insert it again"),
        ("INSERT INTO means VALUES ('US', 1)", "0A000", "sum and count"),
        ("DELETE FROM unnamed", "0A000", "GROUP BY"),
    ],
)
def test_other_writes_are_refused(db: Connection, statement: str, state: str, hint: str) -> None:
    start(db, ages=True)
    create(db, "SELECT country, avg(id) FROM events GROUP BY 1", "means", keep_history=True)
    create(db, "SELECT count(*) FROM events GROUP BY country", "unnamed", keep_history=True)
    error = refused(db, statement)
    assert (error.sqlstate, hint in str(error.message_hint)) == (state, True)
    check_both(db)


def test_it_takes_that_privilege_on_the_rollup_and_no_other(db: Connection) -> None:
    both_kinds(db)
    db.execute("DROP ROLE IF EXISTS clerk; CREATE ROLE clerk; GRANT SELECT ON kept TO clerk")
    for privilege, statement in [
        ("INSERT", IMPORT),
        ("DELETE", "DELETE FROM kept WHERE day < '2026-01-02'"),
    ]:
        db.execute("SET ROLE clerk")
        assert refused(db, statement).sqlstate == "42501"
        db.execute(
            f"""RESET ROLE; GRANT {privilege} ON kept TO clerk;
                SET ROLE clerk; {statement}; RESET ROLE"""
        )
    assert value(db, "SELECT sum(events) FROM kept") == 400


def test_the_trigger_does_nothing_on_another_view(db: Connection) -> None:
    both_kinds(db)
    db.execute(
        """CREATE VIEW mine AS TABLE kept;
           CREATE TRIGGER t INSTEAD OF DELETE ON mine
               FOR EACH ROW EXECUTE FUNCTION hll_rollup_write()"""
    )
    assert refused(db, "DELETE FROM mine").sqlstate == "42809"


def refresh(first: int, last: int, more: str = "") -> str:
    return f"SELECT hll_refresh_rollup('kept', '2026-01-0{first}', '2026-01-0{last}'{more})"


@KINDS
@pytest.mark.parametrize(
    ("change", "first", "hint"),
    [
        ("SELECT", 1, "from 2026-01-03 to 2026-01-04"),
        ("SELECT", 2, "from 2026-01-03 to 2026-01-04"),
        (
            f"DELETE FROM events WHERE id / 100 = 2; INSERT INTO events {events(-1, -1)}",
            3,
            "from 2026-01-04 to 2026-01-04",
        ),
    ],
    ids=["expired", "partly expired", "a day with no rows"],
)
def test_a_refresh_refuses_to_discard(
    db: Connection, ages: bool, change: str, first: int, hint: str
) -> None:
    start(db, ages)
    db.execute(change)
    before = rows(db, "SELECT k::text FROM kept AS k ORDER BY 1")
    error = refused(db, refresh(first, 4))
    assert (error.sqlstate, hint in str(error.message_hint)) == ("55000", True)
    assert "discard_expired" in str(error.message_hint)
    assert rows(db, "SELECT k::text FROM kept AS k ORDER BY 1") == before
    db.execute(refresh(first, 4, ", discard_expired => true"))
    in_range = f"SELECT sum(events) FROM {{}} WHERE day BETWEEN '2026-01-0{first}' AND '2026-01-04'"
    assert value(db, in_range.format("kept")) == value(db, in_range.format("daily"))


def test_a_refresh_does_not_discard_what_was_inserted(db: Connection) -> None:
    both_kinds(db)
    db.execute("INSERT INTO kept (day, events) VALUES ('2026-01-04', 1)")
    assert refused(db, refresh(4, 4)).sqlstate == "55000"


def test_two_nulls_name_the_groups_whose_first_key_is_null(db: Connection) -> None:
    query = "SELECT country, count(*) FROM {} GROUP BY 1"
    plain_table(db)
    create(db, query.format("events"), keep_history=True)
    db.execute("CREATE TABLE ever AS SELECT * FROM events WHERE id > 50 OR country IS NOT NULL")
    db.execute("DELETE FROM events WHERE id <= 50; SELECT hll_refresh_rollup('daily', NULL, NULL)")
    check(db, query.format("ever"))


def test_a_rollup_with_no_key_gets_over_a_sketch_of_another_shape(db: Connection) -> None:
    query = "SELECT cms_total(cms_union_agg(counts)) FROM events"
    db.execute("CREATE TABLE events (id int, counts cms)")
    create(db, query, keep_history=True)
    db.execute("INSERT INTO events SELECT 1, cms_add_agg(1)")
    db.execute("INSERT INTO events SELECT 2, cms_add_agg('a'::text)")
    assert refused(db, "TABLE daily").sqlstate == "22000"
    db.execute("DELETE FROM events WHERE id = 2; SELECT hll_refresh_rollup('daily', NULL, NULL)")
    check(db, query)
    db.execute("DELETE FROM events")
    assert refused(db, "SELECT hll_refresh_rollup('daily', NULL, NULL)").sqlstate == "55000"


def test_the_workers_last_error_is_shown_to_the_owner(db: Connection) -> None:
    db.execute("CREATE TABLE events (users hll); DROP ROLE IF EXISTS viewer; CREATE ROLE viewer")
    create(db, "SELECT hll_union_agg(users) FROM events", keep_history=True)
    db.execute("GRANT SELECT ON daily TO viewer")
    for log2m in (10, 12):
        add = f"INSERT INTO events SELECT hll_add_agg(i, {log2m})"
        db.execute(f"DO 'BEGIN FOR i IN 1..3000 LOOP {add}; END LOOP; END'")
    wait_until(lambda: value(db, "SELECT last_error FROM hll_rollups") is not None)
    assert "cannot unite" in value(db, "SELECT last_error FROM hll_rollups")
    db.execute("SET ROLE viewer")
    assert value(db, "SELECT last_error FROM hll_rollups") is None
    db.execute("RESET ROLE; DELETE FROM events WHERE hll_log2m(users) = 12")
    db.execute("SELECT hll_refresh_rollup('daily', NULL, NULL, discard_expired => true)")
    db.execute("SELECT hll_vacuum_rollup('daily')")
    assert value(db, "SELECT last_error FROM hll_rollups") is None


@pytest.mark.slow
@pytest.mark.parametrize("fused", ["on", "off"])
def test_a_long_creation_or_refresh_tells_how_far_it_is(db: Connection, fused: str) -> None:
    notices: list[str] = []
    db.add_notice_handler(lambda notice: notices.append(str(notice.message_primary)))
    plain_table(db)
    db.execute(
        f"""SET hll.fused_scan = {fused};
            CREATE FUNCTION slowly(n bigint) RETURNS bigint IMMUTABLE LANGUAGE plpgsql
                AS 'BEGIN PERFORM pg_sleep(0.024); RETURN n; END'"""
    )
    create(db, "SELECT hll_add_agg(slowly(id)) FROM events", keep_history=True)
    db.execute("SELECT hll_refresh_rollup('daily', NULL, NULL)")
    assert {notice.partition(": at ")[0] for notice in notices} == {
        "creating rollup public.daily",
        "refreshing rollup public.daily",
    }
    assert all("% of public.events after" in notice for notice in notices)
