"""No replacement loses a row of history or counts one twice, whatever it changes.

The table has a row for each hour of the last hundred days, and `ever` keeps those that expire.
No worker runs.
"""

import random
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import pytest

from runner import Connection, Database, Server, Tree
from support.backend import wait_until
from support.plans import rows, value
from support.rollups import check, differences, problem, refused, restored

DAY = "at::date AS day"
MONTH = "date_trunc('month', at)::date AS day"
AGEING = "history_after => '30 days'"
HISTORY = "keep_history => true"
TOTAL = "SELECT sum(n) FROM kept"
EXPIRE = "DELETE FROM events WHERE at < current_date - interval '59 days 7 hours'"
WAITING = "SELECT count(*) FROM pg_locks WHERE NOT granted"


@pytest.fixture(scope="module")
def server(tree: Tree) -> Iterator[Server]:
    with tree.server(settings={"max_worker_processes": 0}) as server:
        yield server


@pytest.fixture(autouse=True)
def events(db: Connection) -> None:
    db.execute(
        """CREATE TABLE events AS SELECT current_date - i * interval '1 hour' AS at,
               (ARRAY['a', 'b'])[1 + i % 2] AS c, i AS u FROM generate_series(1, 2400) AS i;
           CREATE TABLE ever AS TABLE events"""
    )


def query(*keys: str, more: str = "", table: str = "events") -> str:
    places = ", ".join(str(place + 1) for place in range(len(keys)))
    group_by = f"GROUP BY {places}" if keys else ""
    return f"SELECT {', '.join([*keys, 'count(*) AS n'])}{more} FROM {table} {group_by}"


def call(sql: str, options: str = AGEING) -> str:
    return f"SELECT hll_create_rollup('kept', $${sql}$$, {options}, or_replace => true)"


def add(db: Connection, at: str, count: int, table: str = "events") -> None:
    for name in (table, "ever"):
        db.execute(f"INSERT INTO {name} SELECT {at}, 'a', -i FROM generate_series(1, {count}) AS i")


TIME_KEYS = [
    DAY,
    MONTH,
    "(at AT TIME ZONE 'UTC')::date AS day",
    "date_trunc('week', at)::date AS week",
    "date_trunc('hour', at) AS hour",
]

BREAKS = [
    "DROP VIEW kept_hll_query CASCADE",
    """CREATE TABLE next AS TABLE events; DROP TABLE events CASCADE;
       ALTER TABLE next RENAME TO events""",
]
SLOW_SEEDS = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 200)]


@pytest.mark.parametrize("seed", [*range(10), *SLOW_SEEDS])
def test_the_total_outlasts_any_change_of_keys_zone_and_interval(db: Connection, seed: int) -> None:
    rng = random.Random(seed)
    history = []
    for step in range(6):
        keeping = rng.choice([HISTORY, AGEING, "history_after => '3 days'"])
        keys = rng.sample(TIME_KEYS, 0 if keeping == HISTORY and rng.random() < 0.2 else 1)
        keys += rng.sample(["c", "u % 3 AS third"], rng.randint(0, 2))
        zone = rng.choice(["UTC", "Etc/UTC", "America/New_York", "Asia/Tokyo"])
        before = rng.choice(["SELECT", "SELECT", *BREAKS]) if step else "SELECT"
        history.append((before[:9], keeping, keys, zone))
        db.execute(before)
        db.execute(f"SET timezone = '{zone}'")
        db.execute(call(query(*keys, more=rng.choice(["", ", max(u)"])), keeping))
        add(db, f"now() - interval '{rng.choice([0, 1, 20, 80])} days'", 7)
        db.execute(f"DELETE FROM events WHERE at < now() - interval '{2100 - step * 250} hours'")
        for upheaval in ("SELECT", "VACUUM FULL events", "SELECT hll_vacuum_rollup('kept')"):
            db.execute(upheaval)
            assert value(db, TOTAL) == value(db, "SELECT count(*) FROM ever"), (upheaval, history)


@pytest.mark.parametrize(
    ("zone", "key"), [("Etc/UTC", DAY), ("Asia/Tokyo", DAY), ("UTC", TIME_KEYS[3])]
)
def test_whole_days_take_on_another_time_key(db: Connection, zone: str, key: str) -> None:
    db.execute(f"{call(query(DAY))}; {EXPIRE}; SET timezone = '{zone}'")
    db.execute(call(query(key, more=", max(u)")))
    recent = f"(SELECT * FROM {{}} AS q WHERE {key.split()[-1]} > current_date - 50)"
    expected = recent.format(f"({query(key, more=', max(u)')})")
    assert differences(db, expected, recent.format("kept")) == []
    db.execute("DELETE FROM events WHERE u = 5")
    assert value(db, TOTAL) == 2399


def test_a_new_table_is_not_added_to_groups_that_lack_a_key(db: Connection) -> None:
    db.execute(f"{call(query(DAY))}; {EXPIRE}; {call(query(DAY, 'c'))}; {BREAKS[1]}")
    add(db, "current_date - 50", 5)
    db.execute(call(query(DAY, "c")))
    key = "CASE WHEN at >= current_date - 59 THEN c END"
    check(db, query(DAY, key, table="ever"), "kept")


def test_a_new_table_brings_days_from_before_those_that_lack_a_key(db: Connection) -> None:
    db.execute(f"{EXPIRE}; {call(query(DAY))}; DELETE FROM events WHERE at < current_date - 50")
    db.execute(f"{call(query(DAY, 'c'))}; DROP TABLE events CASCADE")
    db.execute("CREATE TABLE events AS TABLE ever")
    db.execute(call(query(DAY, "c")))
    assert value(db, "SELECT sum(n) FROM kept WHERE day <> current_date - 60") == 2376


def test_imported_days_are_not_counted_again_under_another_time_key(db: Connection) -> None:
    db.execute(f"DELETE FROM events WHERE at < current_date - 60; {call(query(DAY))}")
    db.execute(f"INSERT INTO kept {query(DAY, table='ever WHERE at < current_date - 60')}")
    db.execute("DROP TABLE events CASCADE; CREATE TABLE events AS TABLE ever")
    add(db, "now()", 5)
    db.execute(call(query(TIME_KEYS[2])))
    check(db, query(DAY, table="ever"), "kept")


def test_a_wider_condition_holds_for_live_groups_under_another_time_key(db: Connection) -> None:
    db.execute(f"{call(query(DAY, table='events WHERE u % 24 = 12'))}; {EXPIRE}")
    db.execute(call(query(TIME_KEYS[2])))
    assert value(db, "SELECT sum(n) FROM kept WHERE day >= current_date - 25") == 600


def test_the_style_of_dates_changes_no_count(db: Connection) -> None:
    db.execute(f"{call(query(DAY))}; {EXPIRE}; {BREAKS[1]}")
    db.execute("SET datestyle = 'SQL, DMY'; SET timezone = 'Asia/Shanghai'")
    db.execute(call(query(DAY)))
    assert value(db, TOTAL) == 2400


@pytest.mark.parametrize("key", ["(at - interval '5 h')::date", "at - interval '5 h'"])
def test_a_time_from_another_column_is_refused(db: Connection, key: str) -> None:
    db.execute(f"ALTER TABLE events ADD other {'date' if 'date' in key else 'timestamptz'}")
    db.execute(f"UPDATE events SET other = {key}; {call(query(DAY))}; {EXPIRE}")
    error = refused(db, call(query("other::date AS day")))
    assert (error.sqlstate, "column day " in str(error.message_primary)) == ("42804", True)
    check(db, query(DAY, table="ever"), "kept")


def test_another_condition_holds_for_whole_groups(db: Connection) -> None:
    db.execute(f"{call(query(DAY), HISTORY)}; {EXPIRE}")
    db.execute(call(query(DAY, table="events WHERE c = 'a'"), HISTORY))
    check(db, query(DAY, table="ever WHERE c = 'a' OR at < current_date - 59"), "kept")


def test_rows_that_were_updated_or_deleted_from_the_rollup_are_not_counted_again(
    db: Connection,
) -> None:
    db.execute(f"{call(query(DAY, 'c'), HISTORY)}; {EXPIRE}")
    db.execute("DELETE FROM kept WHERE c = 'b'; UPDATE events SET c = 'z' WHERE c = 'a'")
    db.execute(call(query(DAY, "c", more=", max(u)"), HISTORY))
    assert value(db, TOTAL) == 1200


@pytest.mark.parametrize("keys", [[MONTH], ["date_trunc('century', at) AS day", "c"]])
def test_a_new_table_adds_its_later_rows_to_a_group_that_has_partly_expired(
    db: Connection, keys: list[str]
) -> None:
    db.execute(call(query(*keys), HISTORY))
    db.execute("DELETE FROM events WHERE u > 5; CREATE TABLE next AS TABLE events")
    add(db, "current_date - interval '1 minute'", 50, "next")
    db.execute("DROP TABLE events CASCADE; ALTER TABLE next RENAME TO events")
    db.execute(call(query(*keys), HISTORY))
    check(db, query(*keys, table="ever"), "kept")


@pytest.mark.parametrize(("key", "keeping"), [(DAY, AGEING), ("c", HISTORY)])
def test_rows_that_came_while_it_had_no_query_are_counted(
    db: Connection, key: str, keeping: str
) -> None:
    db.execute(f"{call(query(key), keeping)}; {EXPIRE}; DROP VIEW kept_hll_query CASCADE")
    add(db, "current_date - interval '79 days 12 hours'", 5)
    add(db, "now()", 3)
    db.execute(call(query(key), keeping))
    check(db, query(key, table="ever"), "kept")


def test_as_many_other_rows_do_not_replace_a_group_that_has_no_time(db: Connection) -> None:
    sql = query("c", more=", sum(u)")
    db.execute(call(sql, HISTORY))
    db.execute(
        """CREATE TABLE next AS SELECT at, c, 0 AS u FROM events WHERE c = 'a';
           DROP TABLE events CASCADE; ALTER TABLE next RENAME TO events"""
    )
    db.execute(call(sql, HISTORY))
    check(db, query("c", more=", sum(u)", table="ever"), "kept")


def test_columns_keep_their_history_when_the_table_renames_them_too(db: Connection) -> None:
    db.execute(f"{call(query(DAY, 'c', more=', sum(u)'))}; {EXPIRE}")
    for table in ("events", "ever"):
        db.execute(f"ALTER TABLE {table} RENAME c TO land; ALTER TABLE {table} RENAME u TO v")
    db.execute(call(query(DAY, "land", more=", sum(v) AS total")))
    check(db, query(DAY, "land", more=", sum(v)", table="ever"), "kept")


def test_an_enum_becomes_text(db: Connection) -> None:
    db.execute(
        "CREATE TYPE land AS ENUM ('a', 'b'); ALTER TABLE events ALTER c TYPE land USING c::land"
    )
    db.execute(f"{call(query(DAY, 'c'))}; {EXPIRE}; DROP VIEW kept_hll_query CASCADE")
    db.execute(f"ALTER TABLE events ALTER c TYPE text; {call(query(DAY, 'c'))}; DROP TYPE land")
    check(db, query(DAY, "c", table="ever"), "kept")


def test_a_new_aggregate_never_shows_the_history_of_another(db: Connection) -> None:
    db.execute(f"{call(query(DAY, more=', avg(u)'))}; {EXPIRE}")
    error = refused(db, call(query(DAY, more=", avg(u * 10), sum(u * 10)")))
    assert (error.sqlstate, "column avg " in str(error.message_primary)) == ("42804", True)


def test_a_deleted_group_does_not_come_back_as_a_live_one(db: Connection) -> None:
    sql = query("date_trunc('century', at)::date AS day", "c")
    db.execute(f"{call(sql)}; DELETE FROM kept WHERE c = 'a'")
    for late in (0, 1):
        add(db, "now()", late)
        for upheaval in ("VACUUM FULL events", "SELECT hll_vacuum_rollup('kept')"):
            db.execute(upheaval)
            assert value(db, TOTAL) == 1200 + late
    db.execute("SELECT hll_refresh_rollup('kept', '2000-01-01', '2100-01-01')")
    check(db, sql, "kept")


def test_grants_on_the_parts_and_options_of_the_view_stay(db: Connection) -> None:
    db.execute(f"{call(query(DAY, 'c'))}; ALTER VIEW kept SET (security_barrier)")
    db.execute("GRANT SELECT ON ALL TABLES IN SCHEMA public TO pg_monitor")
    described = """SELECT relname, relacl::text, reloptions FROM pg_class
        WHERE relname ~ '^kept' AND relkind <> 'i' ORDER BY 1"""
    before = rows(db, described)
    db.execute(call(query(DAY)))
    assert rows(db, described) == before


def test_a_materialized_view_that_is_in_the_way_is_named(db: Connection) -> None:
    db.execute(f"{call(query(DAY, 'c'))}; CREATE MATERIALIZED VIEW copy AS SELECT day FROM kept")
    error = refused(db, call(query(DAY)))
    assert (error.sqlstate, "public.copy" in str(error.message_primary)) == ("2BP01", True)


@pytest.mark.parametrize("is_there", [False, True])
def test_two_calls_at_once_take_turns(database: Database, db: Connection, is_there: bool) -> None:
    if is_there:
        db.execute(call(query(DAY, "c")))
    with database.connect() as other, ThreadPoolExecutor() as pool:
        with db.transaction():
            db.execute(call(query(DAY)))
            second = pool.submit(other.execute, call(query(DAY)))
            wait_until(lambda: value(db, WAITING) == 1)
        second.result()
    check(db, query(DAY), "kept")


def test_a_migration_that_locks_the_view_first_gets_past_a_reader(
    database: Database, db: Connection
) -> None:
    db.execute(call(query(DAY)))
    with database.connect() as reader, ThreadPoolExecutor() as pool:
        with db.transaction():
            db.execute("ALTER VIEW IF EXISTS kept RESET (check_option); ALTER TABLE events DROP c")
            total = pool.submit(value, reader, TOTAL)
            wait_until(lambda: value(db, WAITING) == 1)
            db.execute(call(query(DAY, more=", max(u)")))
        assert total.result() == 2400


@pytest.mark.server_warning(r"table public\.kept has some groups as they were before a change")
def test_a_table_that_is_kept_tells_of_a_correction_that_it_lacks(db: Connection) -> None:
    db.execute(f"{call(query(DAY))}; DELETE FROM events WHERE u = 5; DROP TABLE events CASCADE")
    told: list[str] = []
    db.add_notice_handler(lambda notice: told.append(str(notice.severity)))
    db.execute("SELECT hll_drop_rollup('kept', keep_table => true)")
    assert (told, value(db, TOTAL)) == (["WARNING"], 2400)


def test_a_stray_old_row_does_not_hide_that_a_day_has_partly_expired(db: Connection) -> None:
    db.execute(f"{call(query(DAY))}; {EXPIRE}")
    add(db, "'2020-01-01'", 1)
    error = refused(db, "SELECT hll_refresh_rollup('kept', current_date - 60, current_date)")
    assert (error.sqlstate, value(db, TOTAL), problem(db, "kept")) == ("55000", 2401, None)


@pytest.mark.parametrize(("keys", "bounds"), [([], "NULL, NULL"), (["c"], "'a', 'b'")])
def test_with_no_time_a_refresh_takes_an_erasure_and_not_an_expiry(
    db: Connection, keys: list[str], bounds: str
) -> None:
    refresh = f"SELECT hll_refresh_rollup('kept', {bounds})"
    db.execute(f"{call(query(*keys), HISTORY)}; DELETE FROM events WHERE u <= 30; {refresh}")
    db.execute(EXPIRE)
    assert (refused(db, refresh).sqlstate, value(db, TOTAL)) == ("55000", 2370)


LOOK_ALIKES = [
    ("nullif(c, 'a') IS NULL", "nullif(c, 'a') IS NOT NULL"),
    ("c = 'a' AND u % 3 = 0", "c = 'a' OR u % 3 = 0"),
    ("(u % 3 = 0) IS TRUE", "(u % 3 = 0) IS FALSE"),
    ("least(u % 3, 1) = 1", "greatest(u % 3, 1) = 1"),
    ("u % 3 <> ANY ('{0, 1}')", "u % 3 <> ALL ('{0, 1}')"),
    ("u % 5 < v % 3", "v % 5 < u % 3"),
    ("(u + v + u) % 4 = 0", "(u + v + v) % 4 = 0"),
    ("(u % 2 = 0 OR u % 3 = 0) AND u % 5 = 0", "u % 2 = 0 AND (u % 3 = 0 OR u % 5 = 0)"),
]


def add_column_v(db: Connection) -> None:
    for table in ("events", "ever"):
        db.execute(f"ALTER TABLE {table} ADD v int; UPDATE {table} SET v = u / 7")


@pytest.mark.parametrize(("old", "new"), LOOK_ALIKES)
def test_a_condition_is_not_taken_for_one_that_looks_alike(
    db: Connection, old: str, new: str
) -> None:
    add_column_v(db)
    db.execute(f"{call(query(DAY, table=f'events WHERE {old}'), HISTORY)}; {EXPIRE}")
    db.execute(call(query(DAY, table=f"events WHERE {new}"), HISTORY))
    counted = f"CASE WHEN at < current_date - 59 THEN {old} ELSE {new} END"
    check(db, query(DAY, table=f"ever WHERE {counted}"), "kept")


@pytest.mark.parametrize(("old", "new"), LOOK_ALIKES)
def test_an_aggregate_is_not_taken_for_one_that_looks_alike(
    db: Connection, old: str, new: str
) -> None:
    add_column_v(db)
    first = f", count(*) FILTER (WHERE {old}) AS old"
    db.execute(f"{call(query(DAY, more=first))}; {EXPIRE}")
    db.execute(call(query(DAY, more=f"{first}, count(*) FILTER (WHERE {new}) AS new")))
    if_whole = f"CASE WHEN min(at) >= current_date - 59 THEN count(*) FILTER (WHERE {new}) END"
    check(db, query(DAY, more=f"{first}, {if_whole}", table="ever"), "kept")


def test_an_orphan_does_not_take_swapped_operands_for_renamed_columns(db: Connection) -> None:
    add_column_v(db)
    db.execute(f"{call(query(DAY, 'u % 5 - v % 3 AS k'))}; {EXPIRE}; {BREAKS[0]}")
    db.execute(call(query(DAY, "v % 5 - u % 3 AS k")))
    key = "CASE WHEN at < current_date - 59 THEN u % 5 - v % 3 ELSE v % 5 - u % 3 END"
    check(db, query(DAY, key, table="ever"), "kept")


FUNCTION = "CREATE OR REPLACE FUNCTION f(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT {}'"


@pytest.mark.parametrize("keys", [[], [DAY], [MONTH]])
@pytest.mark.parametrize("drop", ["SELECT", "DROP FUNCTION f CASCADE"])
def test_a_key_whose_function_has_changed_counts_no_row_twice(
    db: Connection, keys: list[str], drop: str
) -> None:
    db.execute(f"{FUNCTION.format('$1')}; {call(query(*keys, 'f(c) AS k'), HISTORY)}; {EXPIRE}")
    db.execute(f"{drop}; {FUNCTION.format('upper($1)')}")
    db.execute(call(query(*keys, "f(c) AS k", more=", sum(u)"), HISTORY))
    assert value(db, TOTAL) == 2400


@pytest.mark.parametrize("keys", [[], [DAY]])
def test_a_dropped_column_is_not_taken_for_a_renamed_one(db: Connection, keys: list[str]) -> None:
    db.execute("ALTER TABLE events ADD region text; UPDATE events SET region = upper(c)")
    db.execute(f"{call(query(*keys, 'c AS place'), HISTORY)}; {EXPIRE}")
    db.execute(
        f"ALTER TABLE events DROP c CASCADE; {call(query(*keys, 'region AS place'), HISTORY)}"
    )
    assert value(db, TOTAL) == 2400


def test_an_orphan_follows_a_column_that_was_renamed(db: Connection) -> None:
    db.execute(f"{call(query(DAY))}; {EXPIRE}; ALTER TABLE events RENAME at TO ts; {BREAKS[0]}")
    db.execute(call(query("ts::date AS date")))
    check(db, query(DAY, table="ever"), "kept")


def test_a_key_that_is_printed_in_another_style_counts_no_row_twice(db: Connection) -> None:
    create = call(query("at::date::text AS day"), HISTORY)
    db.execute(f"{create}; {EXPIRE}; {BREAKS[0]}")
    db.execute(f"SET LOCAL DateStyle = German; {create}")
    assert value(db, TOTAL) == 2400


def test_an_orphans_columns_keep_their_history_when_the_table_passes_a_name_on(
    db: Connection,
) -> None:
    add_column_v(db)
    sums = ", sum({}) AS first, sum({}) AS second"
    db.execute(f"{call(query(DAY, more=sums.format('u', 'v')))}; {EXPIRE}")
    db.execute(f"ALTER TABLE events RENAME u TO w; ALTER TABLE events RENAME v TO u; {BREAKS[0]}")
    db.execute(call(query(DAY, more=sums.format("w", "u"))))
    check(db, query(DAY, more=sums.format("u", "v"), table="ever"), "kept")


@pytest.mark.parametrize("setting", ["off", "on"])
def test_history_follows_a_function_and_a_column_that_are_renamed_at_once(
    db: Connection, setting: str
) -> None:
    db.execute(f"{FUNCTION.format('$1')}; {call(query(DAY, 'f(c) AS k'))}; {EXPIRE}")
    db.execute("ALTER FUNCTION f RENAME TO g; ALTER TABLE events RENAME at TO ts")
    db.execute(f"SET LOCAL quote_all_identifiers = {setting}; {call(query('ts::date', 'g(c)'))}")
    check(db, query(DAY, "c", table="ever"), "kept")


def test_an_orphan_is_taken_up_whatever_the_quoting_of_names(db: Connection) -> None:
    db.execute(f"{call(query(DAY, more=', sum(u) AS a'))}; {EXPIRE}; {BREAKS[0]}")
    db.execute(f"SET LOCAL quote_all_identifiers = on; {call(query('at::date', more=', sum(u)'))}")
    check(db, query(DAY, more=", sum(u)", table="ever"), "kept")


def test_a_wider_condition_holds_between_groups_that_lack_a_key(db: Connection) -> None:
    thirds = "events WHERE u % 3 = 0"
    db.execute(f"{call(query(DAY, table=thirds))}; {EXPIRE}; DELETE FROM events WHERE u = 24 * 35")
    db.execute(f"{call(query(DAY, 'c', table=thirds))}; {call(query(DAY, 'c'))}")
    assert (
        value(db, f"{TOTAL} WHERE day BETWEEN current_date - 59 AND current_date - 36") == 24 * 24
    )


@pytest.mark.parametrize("keeping", [HISTORY, AGEING])
@pytest.mark.parametrize("imported", [40, 0], ids=["some", "all"])
def test_imported_days_that_lack_a_key_are_not_counted_again(
    db: Connection, keeping: str, imported: int
) -> None:
    older = f"WHERE at < current_date - {max(imported, 31 if keeping == AGEING else 0)}"
    db.execute(f"DELETE FROM events {older}; {call(query(DAY), keeping)}")
    db.execute(f"INSERT INTO kept {query(DAY, table=f'ever {older}')}")
    db.execute(f"{call(query(DAY, 'c'), keeping)}; DROP TABLE events CASCADE")
    db.execute("CREATE TABLE events AS TABLE ever")
    if imported:
        add(db, "now()", 5)
        add(db, "current_date - interval '9 days 12 hours'", 3)
    db.execute(call(query(DAY, "c"), keeping))
    days = "(SELECT day, sum(n)::int8 FROM kept GROUP BY 1)"
    assert differences(db, query(DAY, table="ever"), days) == []


@pytest.mark.parametrize("keys", [[], [DAY]])
@pytest.mark.parametrize(
    "change",
    [
        "DROP c CASCADE; ALTER TABLE events RENAME region TO c",
        "DROP c CASCADE; ALTER TABLE events ADD c text DEFAULT 'z'",
        f"RENAME c TO x; ALTER TABLE events RENAME region TO c; {BREAKS[0]}",
    ],
)
def test_a_name_that_passes_to_another_column_counts_no_row_twice(
    db: Connection, keys: list[str], change: str
) -> None:
    create = call(query(*keys, "c"), HISTORY)
    db.execute("ALTER TABLE events ADD region text; UPDATE events SET region = upper(c)")
    db.execute(f"{create}; {EXPIRE}; ALTER TABLE events {change}; {create}")
    assert value(db, TOTAL) == 2400


def test_a_restore_does_not_pass_a_column_off_as_its_neighbour(
    database: Database, db: Connection
) -> None:
    db.execute("ALTER TABLE events ADD junk int, ADD land text, ADD region text")
    db.execute("ALTER TABLE events DROP junk; UPDATE events SET land = c, region = upper(c)")
    db.execute(f"{call(query('land AS place'), HISTORY)}; {EXPIRE}")
    with restored(database).connect() as copy:
        copy.execute("ALTER TABLE events DROP land CASCADE")
        copy.execute(call(query("region AS place"), HISTORY))
        assert value(copy, TOTAL) == 2400


@pytest.mark.parametrize("then", ["SELECT", BREAKS[0]])
def test_a_function_that_is_changed_back_counts_no_row_twice(db: Connection, then: str) -> None:
    db.execute(f"{FUNCTION.format('$1')}; {call(query('f(c) AS k'), HISTORY)}")
    db.execute(FUNCTION.format("upper($1)"))
    db.execute("SELECT hll_refresh_rollup('kept', 'A', 'z', discard_expired => true)")
    db.execute(f"{EXPIRE}; {FUNCTION.format('$1')}; {then}")
    db.execute(call(query("f(c) AS k", more=", sum(u)"), HISTORY))
    assert value(db, TOTAL) == 2400


@pytest.mark.parametrize("keeping", [HISTORY, AGEING])
def test_a_rebuilt_table_may_have_renamed_its_time(db: Connection, keeping: str) -> None:
    db.execute(f"{call(query(DAY, 'c'), keeping)}; {EXPIRE}")
    db.execute(f"ALTER TABLE events RENAME at TO ts; {BREAKS[1]}")
    add(db, "now()", 100)
    db.execute(call(query("ts::date AS day", "c"), keeping))
    check(db, query(DAY, "c", table="ever"), "kept")


def test_an_orphan_prefers_the_same_aggregate_to_its_namesake(db: Connection) -> None:
    add_column_v(db)
    db.execute(f"{call(query(DAY, more=', sum(u), sum(v) AS b'))}; {EXPIRE}")
    db.execute(f"ALTER TABLE events DROP u CASCADE; {call(query(DAY, more=', sum(v)'))}")
    check(db, query(DAY, more=", sum(v)", table="ever"), "kept")
