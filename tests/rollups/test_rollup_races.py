"""A reader or a merge that meets a command on the table, with no lock of its own on that."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import psycopg
import pytest

from runner import Connection, Database
from runner.memcheck import scaled
from support.backend import wait_until
from support.plans import rows, value
from support.rollups import bounds, check, create, differences, events, insert, partitioned_table

TOTAL = "SELECT sum(events) FROM daily"
RELOAD = f"TRUNCATE d0; INSERT INTO d0 {events(0, 99)}"


@pytest.fixture(autouse=True)
def partitioned_daily(db: Connection) -> None:
    partitioned_table(db)
    db.execute("ALTER TABLE events ADD note int")
    create(db)


@contextmanager
def waiting(database: Database, sql: str) -> Iterator[Future[Any]]:
    """Runs a statement in another connection, up to where it waits for a lock."""
    with database.connect() as other, database.connect() as db, ThreadPoolExecutor() as pool:
        other.execute(f"SET statement_timeout = '{scaled(30)}s'")
        result = pool.submit(other.execute, sql)
        locks = f"SELECT pg_blocking_pids({other.info.backend_pid})"
        wait_until(lambda: bool(value(db, locks)))
        yield result


@pytest.mark.parametrize(
    "command",
    [
        "DELETE FROM events WHERE id = 0; ALTER TABLE events ALTER note TYPE bigint",
        f"TRUNCATE events; INSERT INTO events {events(1, 499)}",
        f"""DROP TABLE d0; CREATE TABLE d0 PARTITION OF events {bounds(0)};
            INSERT INTO d0 {events(1, 99)}""",
    ],
)
def test_a_reader_that_waits_for_the_table_sees_what_became_of_it(
    database: Database, db: Connection, command: str
) -> None:
    db.execute(f"BEGIN; {command}")
    with waiting(database, TOTAL) as read:
        db.execute("COMMIT")
        assert read.result().fetchall() == [(499,)]


def test_a_reader_that_waits_for_a_partition_sees_what_it_held(
    database: Database, db: Connection
) -> None:
    db.execute(f"BEGIN; {RELOAD}")
    with waiting(database, TOTAL) as read:
        db.execute("COMMIT")
        assert read.result().fetchall() == [(500,)]


@pytest.mark.parametrize("marked", ["d0", "d1"])
def test_it_fails_to_serialize_if_that_takes_rows_which_are_gone(
    database: Database, db: Connection, marked: str
) -> None:
    with database.connect() as other:
        # This keeps any worker from merging the mark.
        other.execute("BEGIN; LOCK d4")
        db.execute(f"UPDATE {marked} SET user_id = -1 WHERE id % 100 = 0")
        db.execute(f"BEGIN; {RELOAD}")
        with waiting(database, TOTAL) as read:
            db.execute("COMMIT")
            other.execute("COMMIT")
            assert isinstance(read.exception(), psycopg.errors.SerializationFailure)
    assert value(db, TOTAL) == 500


def test_a_partition_that_is_attached_during_a_read_is_left_out_of_it(
    database: Database, db: Connection
) -> None:
    query = "SELECT country, count(*) FROM events GROUP BY 1"
    create(db, query, "countries")
    db.execute("CREATE TABLE d5 (LIKE events)")
    insert(db, 500, 599, "d5")
    db.execute("BEGIN; DELETE FROM events WHERE id = 0")
    expected = rows(db, query)
    db.execute("DECLARE c CURSOR FOR TABLE countries")
    first = rows(db, "FETCH 1 c")
    database.psql(f"ALTER TABLE events ATTACH PARTITION d5 {bounds(5)}")
    assert sorted(first + rows(db, "FETCH ALL c"), key=repr) == expected


def detach(db: Connection) -> str:
    """PostgreSQL 13 can detach only under an exclusive lock."""
    return "ALTER TABLE events DETACH PARTITION d0" + " CONCURRENTLY" * (
        db.info.server_version >= 140000
    )


def test_a_merge_ends_though_a_detach_began_while_it_waited(
    database: Database, db: Connection
) -> None:
    merge = "SELECT hll_vacuum_rollup('daily')"
    db.execute(f"BEGIN; {merge}")
    with waiting(database, merge) as merged, waiting(database, detach(db)) as detached:
        db.execute("COMMIT")
        merged.result()
        detached.result()
    check(db)
    assert value(db, TOTAL) == 400


def test_a_write_counts_while_its_partition_is_being_detached(
    database: Database, db: Connection
) -> None:
    db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM events")
    with waiting(database, detach(db)) as detached:
        db.execute("DELETE FROM events WHERE id < 10")
        assert (value(db, TOTAL), differences(db)) == (490, [])
        db.execute("COMMIT")
        detached.result()
    check(db)


@pytest.mark.parametrize(
    "command", ["ALTER TABLE events ADD other int", "SELECT hll_drop_rollup('daily')"]
)
def test_the_writer_of_a_partition_does_not_deadlock_with_a_command_on_its_parent(
    database: Database, db: Connection, command: str
) -> None:
    create(db, name="kept", keep_history=True)
    with database.connect() as writer:
        # PostgreSQL 13 itself locks the parent for a session's first DELETE on a partition.
        writer.execute("DELETE FROM d0 WHERE false")
        writer.execute("BEGIN; LOCK d0 IN ROW EXCLUSIVE MODE")
        with waiting(database, command) as altered:
            assert writer.execute("DELETE FROM d0 WHERE id < 10").rowcount == 10
            writer.execute("COMMIT")
            altered.result()
    assert value(db, "SELECT sum(events) FROM kept") == 500


@pytest.mark.parametrize("command", ["ALTER TABLE events ALTER note TYPE bigint", RELOAD])
def test_a_refresh_whose_snapshot_is_older_than_a_rewrite_wipes_no_history(
    database: Database, db: Connection, command: str
) -> None:
    create(db, name="kept", keep_history=True)
    refresh = "SELECT hll_refresh_rollup('kept', '2026-01-01', '2026-01-05')"
    db.execute(f"BEGIN; {command}")
    with waiting(database, f"BEGIN ISOLATION LEVEL REPEATABLE READ; {refresh}; COMMIT") as late:
        db.execute("COMMIT")
        assert isinstance(late.exception(), psycopg.errors.SerializationFailure)
    db.execute(refresh)
    assert differences(db, name="kept") == []
