"""`history_after`: a group follows its table until it is old enough, and is history from then on.

The table `frozen` has the rows of the groups that are history. No worker runs, so nothing is merged
unless a test asks for it.
"""

from collections.abc import Iterator

import pytest

from runner import Connection, Database, Server, Tree
from support.backend import wait_until
from support.plans import rows, value
from support.rollups import (
    DAILY,
    age_until,
    bounds,
    check,
    create,
    differences,
    follow_remedy,
    interval_since,
    late,
    partitioned_table,
    plain_table,
    problem,
    refused,
    restored,
    rows_read,
    unseen,
)

SHAPES = pytest.mark.parametrize("partitioned", [False, True], ids=["plain", "partitioned"])
MODEL = DAILY.replace("FROM events", "FROM counted")


@pytest.fixture(scope="module")
def server(tree: Tree) -> Iterator[Server]:
    with tree.server(settings={"max_worker_processes": 0}) as server:
        yield server


def cutoff(days: int) -> str:
    """By which so many of the first days are history."""
    return f"2026-01-0{days} 12:00Z"


def freeze(db: Connection, days: int) -> None:
    db.execute(
        f"""INSERT INTO frozen SELECT * FROM events
            WHERE at >= (TABLE live_from) AND at < '2026-01-0{days + 1}';
            UPDATE live_from SET at = '2026-01-0{days + 1}'"""
    )


def start(db: Connection, partitioned: bool = False, days: int = 2) -> None:
    (partitioned_table if partitioned else plain_table)(db)
    db.execute(
        """CREATE TABLE frozen (LIKE events);
           CREATE TABLE live_from AS SELECT timestamptz '-infinity' AS at;
           CREATE VIEW counted AS
               TABLE frozen UNION ALL SELECT * FROM events WHERE at >= (TABLE live_from)"""
    )
    freeze(db, days)
    create(db, name="kept", history_after=interval_since(db, cutoff(days)))


def age(db: Connection, days: int) -> None:
    freeze(db, days)
    age_until(db, cutoff(days))


def check_kept(db: Connection) -> None:
    check(db, MODEL, "kept")
    assert rows_read(db, "TABLE kept") == 0


CHANGES = [
    "DELETE FROM events WHERE user_id % 3 = 0",
    "DELETE FROM events",
    "UPDATE events SET user_id = id % 7, revenue = 1",
    "UPDATE events SET country = 'FR' WHERE id % 2 = 0",
    "UPDATE events SET at = at + '1 day' WHERE id < 400",
    "UPDATE events SET at = at - interval '1 day' WHERE id >= 100",
    "TRUNCATE events",
]


@SHAPES
@pytest.mark.parametrize("change", CHANGES)
def test_live_groups_follow_and_history_stays(
    db: Connection, partitioned: bool, change: str
) -> None:
    start(db, partitioned)
    db.execute(change)
    assert differences(db, MODEL, "kept") == []
    db.execute(f"{late(150, 250)}; {late(150, 199, 'frozen')}")
    check_kept(db)


@pytest.mark.parametrize("day", [1, 3])
@pytest.mark.parametrize(
    "change",
    [
        "TRUNCATE d{}",
        "DROP TABLE d{}",
        "ALTER TABLE events DETACH PARTITION d{}",
        "VACUUM FULL d{}",
    ],
)
def test_a_partition_takes_only_its_live_groups_along(
    db: Connection, change: str, day: int
) -> None:
    start(db, partitioned=True)
    db.execute("DELETE FROM events WHERE id % 10 = 0")
    db.execute(change.format(day))
    check_kept(db)


def test_a_partition_that_comes_and_goes_before_any_merge_leaves_its_history(
    db: Connection,
) -> None:
    start(db, partitioned=True)
    db.execute(f"CREATE TABLE d5 PARTITION OF events {bounds(5)}; {late(500, 550)}")
    age(db, 6)
    db.execute("DROP TABLE d5")
    check_kept(db)


def test_a_group_that_spans_partitions_ages_as_one(db: Connection) -> None:
    query = "SELECT date_trunc('month', at), count(*) FROM {} GROUP BY 1"
    partitioned_table(db)
    db.execute("CREATE TABLE ever AS TABLE events")
    create(db, query.format("events"), history_after=interval_since(db, cutoff(1)))
    db.execute("DELETE FROM events WHERE id > 450; DROP TABLE d3")
    check(db, query.format("ever"))


@SHAPES
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "expiry",
    ["SELECT", "DELETE FROM events WHERE id % 2 = 0", "DELETE FROM events", "TRUNCATE events"],
)
def test_a_group_that_ages_while_a_correction_waits_loses_neither(
    db: Connection, partitioned: bool, change: str, expiry: str
) -> None:
    start(db, partitioned)
    db.execute(change)
    age(db, 4)
    db.execute(expiry)
    check_kept(db)


def test_a_correction_whose_partition_is_gone_is_not_given_up_unsaid(db: Connection) -> None:
    start(db, partitioned=True)
    db.execute("DELETE FROM events WHERE id IN (210, 410)")
    age(db, 3)
    db.execute("DROP TABLE d2; SELECT hll_vacuum_rollup('kept')")
    follow_remedy(db, "kept", "can no longer take in a change")
    assert value(db, "SELECT sum(events) FROM kept") == 499


def test_an_expiry_beside_an_open_correction_loses_no_history(
    database: Database, db: Connection
) -> None:
    start(db)
    with database.connect() as corrector:
        corrector.execute("BEGIN; DELETE FROM events WHERE id = 210")
        age(db, 3)
        db.execute("DELETE FROM events WHERE id < 300 AND id <> 210")
        corrector.execute("COMMIT")
    follow_remedy(db, "kept", "can no longer take in a change")
    check_kept(db)


def test_groups_age_by_the_clock(db: Connection) -> None:
    db.execute("CREATE TABLE events (at timestamptz, user_id int)")
    create(db, "SELECT at, count(*) FROM events GROUP BY 1", history_after="'1 hour'")
    db.execute(
        """INSERT INTO events SELECT now() - age, generate_series(1, 3)
           FROM unnest(ARRAY[interval '59 min 59.8 s', '0', NULL]) AS age"""
    )
    wait_until(lambda: value(db, "SELECT min(at) < now() - interval '1 hour' FROM events"))
    db.execute("DELETE FROM events")
    assert rows(db, "SELECT count FROM daily") == [(3,)]
    assert value(db, "SELECT history_after::text FROM hll_rollups") == "01:00:00"


@pytest.mark.parametrize(
    ("column", "key"),
    [
        ("at::date", "time"),
        ("at::timestamp", "to_char(time, 'YYYY-MM-DD')"),
        ("at::moment", "time::date"),
        ("extract(epoch FROM at)::bigint", "to_timestamp(time)::date"),
        ("at::text", "time::date"),
    ],
)
def test_any_key_of_a_time_will_do(db: Connection, column: str, key: str) -> None:
    plain_table(db)
    db.execute("CREATE DOMAIN moment AS timestamptz")
    db.execute(f"CREATE TABLE log AS SELECT id, {column} AS time FROM events")
    query = f"SELECT id % 2 AS side, {key} AS day, count(*) FROM {{}} GROUP BY 1, 2"
    create(db, query.format("log"), history_after=interval_since(db, cutoff(2)))
    db.execute("CREATE TABLE counted AS SELECT * FROM log WHERE id < 200 OR id % 3 = 0")
    db.execute("DELETE FROM log WHERE id % 3 <> 0")
    check(db, query.format("counted"))


@SHAPES
@pytest.mark.parametrize(
    "change",
    [
        late(250, 350),
        "DELETE FROM events WHERE id > 390",
        "UPDATE events SET user_id = 0 WHERE id > 250",
    ],
)
def test_unseen_changes_to_live_groups_are_read_from_the_table(
    db: Connection, partitioned: bool, change: str
) -> None:
    start(db, partitioned)
    db.execute("DELETE FROM events WHERE id < 150 OR id = 300")
    unseen(db, change)
    check_kept(db)


@SHAPES
@pytest.mark.parametrize("is_merged", [False, True])
def test_unseen_rows_of_history_fail_reads_until_they_are_added(
    db: Connection, partitioned: bool, is_merged: bool
) -> None:
    start(db, partitioned)
    db.execute("DELETE FROM events WHERE id < 150")
    unseen(db, f"{late(120, 260)}; {late(120, 199, 'frozen')}")
    db.execute("SELECT hll_vacuum_rollup('kept')" if is_merged else "")
    follow_remedy(db, "kept", "may not have counted all rows")
    db.execute("DELETE FROM events WHERE id % 5 = 0")
    check_kept(db)


@SHAPES
@pytest.mark.parametrize("days", [2, 4])
def test_a_dump_keeps_history_and_corrections(
    database: Database, db: Connection, partitioned: bool, days: int
) -> None:
    start(db, partitioned)
    db.execute("DELETE FROM events WHERE id < 150 OR id % 10 = 0")
    with restored(database).connect() as copy:
        age(copy, days)
        check_kept(copy)
        copy.execute("DELETE FROM events WHERE id % 3 = 0")
        check_kept(copy)


@SHAPES
def test_events_that_are_truncated_and_restored_count_once(
    database: Database, db: Connection, partitioned: bool
) -> None:
    start(db, partitioned)
    script = database.run("pg_dump", "--data-only", "--table=events", "--table=d[0-9]").stdout
    db.execute("TRUNCATE events")
    database.psql(script)
    check_kept(db)


def test_a_refresh_takes_in_an_erasure_and_leaves_live_groups_live(db: Connection) -> None:
    start(db)
    db.execute("DELETE FROM events WHERE id < 100 OR user_id = 14 OR id / 100 = 2")
    db.execute("DELETE FROM frozen WHERE id >= 100 AND user_id = 14")
    db.execute("SELECT hll_refresh_rollup('kept', '2026-01-02', '2026-01-04')")
    db.execute("DELETE FROM events WHERE id % 2 = 0")
    check_kept(db)


def test_a_read_of_a_corrected_group_takes_only_its_rows(db: Connection) -> None:
    start(db, partitioned=True)
    db.execute("SELECT hll_vacuum_rollup('kept'); DELETE FROM events WHERE id < 100 OR id = 310")
    assert value(db, "SELECT marked FROM hll_rollups") == 1
    assert rows_read(db, "SELECT * FROM kept WHERE day = '2026-01-03'") == 0


@pytest.mark.parametrize(
    ("query", "interval", "cause"),
    [
        (DAILY, "'-1 day'", "negative"),
        (DAILY, "'1 month -40 days'", "negative"),
        (DAILY, "'100000 years'", "too long"),
        ("SELECT country, max(at) FROM events GROUP BY 1", "'1 day'", "needs a key"),
        ("SELECT count(*) FROM events", "'1 day'", "needs a key"),
    ],
)
def test_an_interval_that_cannot_work_is_refused(
    db: Connection, query: str, interval: str, cause: str
) -> None:
    plain_table(db)
    error = refused(
        db, f"SELECT hll_create_rollup('daily', %s, history_after => {interval})", query
    )
    assert (error.sqlstate, cause in str(error.message_primary)) == ("22023", True)
    assert error.message_hint
    assert value(db, "SELECT count(*) FROM hll_rollups") == 0


def test_its_status_is_shown(db: Connection) -> None:
    start(db)
    status = "SELECT keep_history, marked, last_merge > %s, last_error FROM hll_rollups"
    before = value(db, "SELECT clock_timestamp()")
    db.execute("DELETE FROM events WHERE id IN (300, 301, 303, 400)")
    assert db.execute(status, (before,)).fetchall() == [(True, 3, False, None)]
    db.execute("SELECT hll_vacuum_rollup('kept')")
    assert db.execute(status, (before,)).fetchall() == [(True, 0, True, None)]
    assert problem(db, "kept") is None
