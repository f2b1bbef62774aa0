"""`keep_history`: the rollup holds every row that was ever inserted, as the table `ever` does."""

import pytest

from runner import Connection, Database
from support.plans import rows, value
from support.rollups import (
    DAILY,
    EVER,
    bounds,
    check,
    create,
    events,
    insert,
    partitioned_table,
    plain_table,
    refused,
)


def start(db: Connection, partitioned: bool = True) -> None:
    (partitioned_table if partitioned else plain_table)(db)
    db.execute("CREATE TABLE ever AS TABLE events")
    create(db, keep_history=True)


def add(db: Connection, first: int, last: int, table: str = "events") -> None:
    insert(db, first, last, table)
    insert(db, first, last, "ever")


@pytest.mark.parametrize("partitioned", [False, True])
def test_only_inserts_change_it(db: Connection, partitioned: bool) -> None:
    start(db, partitioned)
    expiry = [
        "UPDATE events SET user_id = 0",
        "UPDATE events SET at = at + interval '1 day' WHERE id < 300",
        "DELETE FROM events WHERE id < 100",
        *(["TRUNCATE d1", "DROP TABLE d2", "ALTER TABLE events DETACH PARTITION d3"] * partitioned),
        "TRUNCATE events",
    ]
    for number, statement in enumerate(expiry):
        db.execute(f"{statement}; DELETE FROM events WHERE id >= 400")
        add(db, 400 + number, 420 + number)
        check(db, EVER)
    assert value(db, "SELECT keep_history FROM hll_rollups")


@pytest.mark.parametrize(
    "limits",
    [
        "'2026-01-03', '2026-01-04'",
        "date '2026-01-03', '2026-01-04'",
        "timestamp '2026-01-02 12:00', timestamp '2026-01-04 12:00'",
    ],
)
def test_a_refresh_takes_in_its_range_alone(db: Connection, limits: str) -> None:
    start(db)
    db.execute("DELETE FROM events WHERE id < 200 OR user_id % 2 = 1")
    db.execute("DELETE FROM ever WHERE id BETWEEN 200 AND 399 AND user_id % 2 = 1")
    db.execute(f"SELECT hll_refresh_rollup('daily', {limits})")
    check(db, EVER)
    error = refused(db, "SELECT hll_refresh_rollup('daily')")
    assert (error.sqlstate, "discard its history" in str(error.message_primary)) == ("55000", True)


def test_a_new_partition_needs_no_step_even_if_it_goes_before_any_merge(db: Connection) -> None:
    start(db)
    with db.transaction():
        db.execute(f"CREATE TABLE d5 PARTITION OF events {bounds(5)}")
        db.execute(
            f"CREATE TABLE d6 (LIKE events); ALTER TABLE events ATTACH PARTITION d6 {bounds(6)}"
        )
        add(db, 500, 550, "d5")
        add(db, 551, 650)
        db.execute(
            "DELETE FROM d6 WHERE id % 2 = 0; UPDATE events SET at = '2026-01-07' WHERE id < 9"
        )
        assert rows(db, "TABLE daily") == rows(db, EVER)
        db.execute("DROP TABLE d5")
    check(db, EVER)


def test_a_partition_that_comes_with_rows_is_an_error_until_its_range_is_refreshed(
    db: Connection,
) -> None:
    start(db)
    db.execute("CREATE TABLE late (LIKE events)")
    add(db, 500, 650, "late")
    db.execute("ALTER TABLE events ATTACH PARTITION late DEFAULT")
    add(db, 651, 660)
    for step in [
        "hll_vacuum_rollup('daily')",
        "hll_refresh_rollup('daily', '2026-01-06', '2026-01-06')",
    ]:
        db.execute(f"SELECT {step}")
        error = refused(db, "TABLE daily")
        assert (error.sqlstate, "hll_refresh_rollup" in str(error.message_hint)) == ("55000", True)
        assert "late" in value(db, "SELECT problem FROM hll_rollups")
    db.execute("SELECT hll_refresh_rollup('daily', '2026-01-06', '2026-01-07')")
    check(db, EVER)


def test_copy_upsert_and_merge_into_partitions(db: Connection) -> None:
    start(db)
    db.execute("ALTER TABLE events ADD PRIMARY KEY (id, at)")
    create(db, name="live")
    for table in ("events", "ever"):
        with db.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            for number in range(1000, 4000):
                copy.write_row((number, f"2026-01-0{1 + number % 5} 10:00Z", "FR", number, None))
    db.execute("DELETE FROM events WHERE id < 20")
    db.execute(
        f"INSERT INTO events {events(10, 29)} ON CONFLICT (id, at) DO UPDATE SET user_id = 1"
    )
    insert(db, 10, 19, "ever")
    if db.info.server_version >= 150000:
        db.execute(
            f"""MERGE INTO events USING ({events(5, 14)}) AS new (n, t, c, u, r) ON id = n
                WHEN MATCHED AND n % 2 = 0 THEN DELETE
                WHEN MATCHED THEN UPDATE SET at = at + '1 day'
                WHEN NOT MATCHED THEN INSERT VALUES (n, t, c, u, r)"""
        )
        insert(db, 5, 9, "ever")
    check(db, EVER)
    check(db, name="live")


def test_an_insert_counts_beside_a_row_that_moves_out_of_the_table(db: Connection) -> None:
    partitioned_table(db)
    create(db, "SELECT count(*) FROM d1", keep_history=True)
    db.execute(
        f"""WITH moved AS (UPDATE events SET at = at + '1 day' WHERE id = 100 RETURNING id)
            INSERT INTO events SELECT new.* FROM moved, ({events(150, 150)}) AS new"""
    )
    assert value(db, "TABLE daily") == 101


def test_inserts_count_and_moves_do_not_in_one_statement(db: Connection) -> None:
    start(db)
    db.execute(
        f"""WITH moved AS (UPDATE events SET at = at + '1 day' WHERE id < 50 RETURNING id),
                 gone AS (DELETE FROM events WHERE id > 450)
            INSERT INTO events SELECT * FROM ({events(0, 99)}) AS new WHERE i IN (TABLE moved)"""
    )
    insert(db, 0, 49, "ever")
    check(db, EVER)


def test_a_disabled_trigger_is_an_error(db: Connection) -> None:
    start(db, partitioned=False)
    db.execute("ALTER TABLE events DISABLE TRIGGER ALL")
    assert refused(db, "TABLE daily").sqlstate == "55000"
    db.execute("ALTER TABLE events ENABLE TRIGGER ALL")
    check(db, EVER)


def test_a_snapshot_from_before_it_was_made_fails_to_serialize(
    database: Database, db: Connection
) -> None:
    plain_table(db)
    with database.connect() as reader, database.connect() as maker:
        for old in (reader, maker):
            old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        insert(db, 500, 510)
        create(db, keep_history=True)
        assert refused(reader, "TABLE daily").sqlstate == "40001"
        assert refused(maker, "SELECT hll_create_rollup('r', %s, true)", DAILY).sqlstate == "40001"
        maker.execute("ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ")
        create(maker, name="r", keep_history=True)
        maker.execute("COMMIT")
    check(db, name="r")


def test_a_trigger_reads_it_after_the_statement_and_not_within(db: Connection) -> None:
    start(db, partitioned=False)
    db.execute(
        """CREATE TABLE seen (events numeric);
           CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS
               'BEGIN INSERT INTO seen SELECT sum(events) FROM daily; RETURN NULL; END';
           CREATE TRIGGER a AFTER INSERT ON events EXECUTE FUNCTION look();
           CREATE CONSTRAINT TRIGGER b AFTER INSERT ON events INITIALLY DEFERRED
               FOR EACH ROW EXECUTE FUNCTION look()"""
    )
    add(db, 500, 501)
    assert rows(db, "TABLE seen") == [(502,)] * 3
    db.execute("CREATE TRIGGER c AFTER INSERT ON events FOR EACH ROW EXECUTE FUNCTION look()")
    assert refused(db, f"INSERT INTO events {events(502, 503)}").sqlstate == "55006"
    check(db, EVER)
