"""Every way to change a table's rows, and the transactions around them."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from runner import ROOT, Connection, Database, manual
from runner.memcheck import scaled
from support.backend import wait_until
from support.plans import rows, value
from support.rollups import (
    DAILY,
    bounds,
    check,
    create,
    differences,
    events,
    insert,
    partitioned_table,
    plain_table,
    refused,
    rows_read,
)

ISOLATION_LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]

pytestmark = pytest.mark.usefixtures("daily")


def test_each_kind_of_statement(db: Connection) -> None:
    with db.cursor().copy("COPY events FROM STDIN") as copy:
        for number in range(1000, 4000):
            copy.write_row((number, "2026-01-03 10:00Z", "FR", number, None))
    check(db)
    statements = [
        f"INSERT INTO events {events(450, 550)} ON CONFLICT (id) DO UPDATE SET user_id = 1",
        f"INSERT INTO events {events(540, 560)} ON CONFLICT DO NOTHING",
        f"""WITH gone AS (DELETE FROM events WHERE id < 20 RETURNING *),
                changed AS (UPDATE events SET country = 'ES' WHERE id BETWEEN 100 AND 120),
                new AS (INSERT INTO events {events(600, 610)})
            INSERT INTO events SELECT -id - 1, at, 'IT', user_id FROM gone""",
        "CREATE VIEW us AS SELECT * FROM events WHERE country = 'US'; DELETE FROM us WHERE id < 99",
        "SET session_replication_role = replica; DELETE FROM events WHERE id = 200; RESET ALL",
        "ALTER TABLE events ADD COLUMN other float8 DEFAULT random()",
        "CLUSTER events USING events_pkey",
        "TRUNCATE events",
    ]
    if db.info.server_version >= 150000:
        statements.insert(
            0,
            """MERGE INTO events USING generate_series(490, 510) i ON id = i
               WHEN MATCHED AND i % 2 = 0 THEN DELETE WHEN MATCHED THEN UPDATE SET revenue = 1
               WHEN NOT MATCHED THEN INSERT VALUES (i, '2026-01-01', 'US', i)""",
        )
    for statement in statements:
        db.execute(statement)
        check(db)


def test_an_update_of_other_columns_leaves_nothing_to_merge(db: Connection) -> None:
    with db.transaction():
        db.execute("UPDATE events SET id = -id, country = country")
        assert value(db, "SELECT pending FROM hll_rollups") == 0
        db.execute("UPDATE events SET user_id = 0 WHERE id = -1")
        assert value(db, "SELECT pending FROM hll_rollups") == 2


def test_a_statement_with_more_rows_than_are_held_at_once(db: Connection) -> None:
    insert(db, 1000, 200_000)
    check(db)


def test_cascades_and_the_users_own_triggers(db: Connection) -> None:
    db.execute(
        """CREATE TABLE users AS SELECT i::bigint AS id FROM generate_series(0, 300) i;
           ALTER TABLE users ADD PRIMARY KEY (id);
           ALTER TABLE events ADD FOREIGN KEY (user_id) REFERENCES users
               ON DELETE CASCADE ON UPDATE CASCADE;
           CREATE FUNCTION alter_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
               NEW.country := lower(NEW.country);
               RETURN CASE WHEN NEW.id % 5 <> 0 THEN NEW END; END $$;
           CREATE TRIGGER a BEFORE INSERT ON events FOR EACH ROW EXECUTE FUNCTION alter_row();
           CREATE FUNCTION echo() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
               IF NEW.id > 0 THEN
                   INSERT INTO events VALUES (-NEW.id, NEW.at, 'echo', 1);
                   BEGIN
                       DELETE FROM events WHERE id = NEW.id - 500;
                       INSERT INTO events VALUES (-NEW.id - 10000, NEW.at, 'maybe', 2);
                       PERFORM 1 / (NEW.id % 2);
                   EXCEPTION WHEN division_by_zero THEN END;
               END IF;
               RETURN NULL; END $$;
           CREATE TRIGGER a_echo AFTER INSERT ON events FOR EACH ROW EXECUTE FUNCTION echo()"""
    )
    for statement in [
        f"INSERT INTO events {events(500, 540)}",
        f"ALTER TRIGGER a_echo ON events RENAME TO z_echo; INSERT INTO events {events(541, 580)}",
        "UPDATE users SET id = id + 1000 WHERE id % 10 = 3",
        "DELETE FROM users WHERE id % 10 = 4",
        "TRUNCATE users CASCADE",
    ]:
        db.execute(statement)
        check(db)


@pytest.mark.parametrize(
    "trigger",
    [
        "TRIGGER a BEFORE INSERT OR DELETE ON events FOR EACH ROW",
        "TRIGGER a AFTER INSERT OR DELETE ON events FOR EACH ROW",
        "TRIGGER z AFTER INSERT OR DELETE ON events FOR EACH ROW",
        "TRIGGER a AFTER INSERT OR DELETE ON events",
        "CONSTRAINT TRIGGER a AFTER INSERT OR DELETE ON events INITIALLY DEFERRED FOR EACH ROW",
    ],
)
def test_a_trigger_that_reads_the_rollup_finds_it_right(db: Connection, trigger: str) -> None:
    db.execute(
        f"""CREATE TABLE seen (difference numeric);
            CREATE FUNCTION compare() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                INSERT INTO seen SELECT sum(events) - (SELECT count(*) FROM events) FROM daily;
                RETURN coalesce(NEW, OLD); END $$;
            CREATE {trigger} EXECUTE FUNCTION compare()"""
    )
    insert(db, 500, 504)
    db.execute("DELETE FROM events WHERE id < 3")
    assert rows(db, "SELECT DISTINCT difference FROM seen") == [(0,)]
    check(db)


@pytest.mark.parametrize("level", ISOLATION_LEVELS)
def test_savepoints_and_prepared_transactions(
    database: Database, db: Connection, level: str
) -> None:
    with database.connect() as writer:
        for number, ending in enumerate(["COMMIT", "ROLLBACK"]):
            writer.execute(f"BEGIN ISOLATION LEVEL {level}")
            insert(writer, 500 + 10 * number, 505 + 10 * number)
            writer.execute("SAVEPOINT s; DELETE FROM events WHERE id < 150")
            assert differences(writer) == []
            assert (
                refused(writer, f"INSERT INTO events {events(498, 600)} ORDER BY 1 DESC").sqlstate
                == "23505"
            )
            writer.execute(f"ROLLBACK TO s; DELETE FROM events WHERE id = {300 + number}")
            assert differences(writer) == []
            writer.execute("PREPARE TRANSACTION 'p'")
            check(db)
            db.execute(f"{ending} PREPARED 'p'")
            check(db)


@pytest.mark.parametrize(
    "change",
    [
        f"INSERT INTO events {events(500, 600)}",
        "DELETE FROM events WHERE id % 7 = 0",
        "TRUNCATE events",
        "SELECT hll_drop_rollup('daily'); DELETE FROM events WHERE id < 7;"
        f"SELECT hll_create_rollup('daily', $${DAILY}$$)",
    ],
    ids=["insert", "delete", "truncate", "create"],
)
def test_an_old_snapshot(database: Database, db: Connection, change: str) -> None:
    with database.connect() as old:
        old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        db.execute(change)
        check(db)
        insert(old, 900, 910)
        assert differences(old) == []
        old.execute("SAVEPOINT s")
        assert refused(old, "SELECT hll_refresh_rollup('daily')").sqlstate == "40001"
        old.execute("ROLLBACK TO s; COMMIT")
    check(db)


def test_a_rollup_made_under_an_old_snapshot_misses_no_row(
    database: Database, db: Connection
) -> None:
    with database.connect() as old:
        old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        insert(db, 500, 600)
        create(old, name="late")
        assert differences(old, name="late") == []
        old.execute("COMMIT")
    check(db, name="late")


def test_a_table_that_is_truncated_by_the_transaction_that_made_it(db: Connection) -> None:
    with db.transaction():
        db.execute("DROP TABLE events CASCADE")
        plain_table(db)
        create(db)
        db.execute("SELECT hll_vacuum_rollup('daily'); TRUNCATE events")
        insert(db, 0, 99)
        assert differences(db) == []
    wait_until(lambda: rows_read(db) == 0)
    check(db)


def test_a_cursor_keeps_its_snapshot(db: Connection) -> None:
    with db.transaction():
        db.execute("DELETE FROM events WHERE id % 2 = 0")
        expected = rows(db, DAILY)
        db.execute("DECLARE c CURSOR FOR TABLE daily")
        db.execute("DELETE FROM events WHERE id % 3 = 0; SELECT hll_vacuum_rollup('daily')")
        assert rows(db, "FETCH ALL FROM c") == expected


@pytest.mark.parametrize("level", ISOLATION_LEVELS[:2])
def test_eight_writers_into_one_group_and_a_refresh_wait_for_nobody(
    database: Database, db: Connection, level: str
) -> None:
    db.execute(f"ALTER DATABASE {database.name} SET lock_timeout = '{scaled(5)}s'")
    writers = [database.connect() for _ in range(8)]
    for writer in writers:
        writer.execute(f"BEGIN ISOLATION LEVEL {level}")
        assert differences(writer) == []
    for number, writer in enumerate(writers):
        writer.execute(f"INSERT INTO events VALUES ({1000 + number}, '2026-01-01', 'US', {number})")
    with db.transaction():
        db.execute(f"SET LOCAL lock_timeout = '{scaled(5)}s'; SELECT hll_refresh_rollup('daily')")
        for number, writer in enumerate(writers):
            writer.execute(f"DELETE FROM events WHERE id = {3 * number}")
            insert(writer, 2000 + 1000 * number, 2999 + 1000 * number)
            assert differences(writer) == []
        for writer in writers[:4]:
            writer.execute("COMMIT")
    for writer in writers[4:]:
        writer.execute("COMMIT")
    for writer in writers:
        writer.close()
    check(db)


def test_a_write_skew_through_the_rollup_fails_to_serialize(database: Database) -> None:
    with database.connect() as one, database.connect() as two:
        for number, writer in enumerate([one, two]):
            writer.execute("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT sum(events) FROM daily")
            insert(writer, 500 + number, 500 + number)
        one.execute("COMMIT")
        with pytest.raises(psycopg.errors.SerializationFailure):
            two.execute("COMMIT")


def test_a_statement_fails_with_its_upkeep(db: Connection) -> None:
    query = "SELECT user_id::int2 AS small, sum(1 / (id + 1)) FROM events GROUP BY 1"
    create(db, query, "narrow")
    for statement, state in [
        ("INSERT INTO events VALUES (900, now(), 'US', 1), (901, now(), 'US', 99999)", "22003"),
        ("UPDATE events SET id = -1 WHERE id = 5", "22012"),
    ]:
        error = refused(db, statement)
        assert (error.sqlstate, error.context) == (state, "query of rollup public.narrow")
    assert value(db, "SELECT count(*) FROM events WHERE id BETWEEN 0 AND 499") == 500
    check(db)
    check(db, query, "narrow")


def test_an_error_names_the_rollup_as_it_is_called_now(db: Connection) -> None:
    create(db, "SELECT sum(1 / (id + 1)) FROM events", '"share %s"')
    bad_row = "INSERT INTO events VALUES (-1)"
    for command, name in [
        ("CREATE SCHEMA a", 'public."share %s"'),
        ('ALTER VIEW "share %s" RENAME TO ratio', "public.ratio"),
        ("ALTER VIEW ratio SET SCHEMA a", "a.ratio"),
        ("ALTER SCHEMA a RENAME TO b", "b.ratio"),
    ]:
        db.execute(command)
        assert refused(db, bad_row).context == f"query of rollup {name}"
    db.execute(f"ALTER TABLE events DISABLE TRIGGER ALL; {bad_row}")
    assert refused(db, "TABLE b.ratio").context == "query of rollup b.ratio"
    assert refused(db, "SELECT 1 / 0").context is None


def test_rows_that_are_copied_frozen(db: Connection) -> None:
    create(db, name="kept", keep_history=True)
    with db.transaction():
        db.execute("TRUNCATE events")
        with db.cursor().copy("COPY events FROM STDIN (FREEZE)") as copy:
            for number in range(100):
                copy.write_row((number, "2026-01-03 10:00Z", "FR", number, None))
        assert value(db, "SELECT sum(events) FROM kept") == 600
    check(db)


def test_a_savepoint_that_wrote_a_row_leaves_no_memory_behind(db: Connection) -> None:
    """PostgreSQL 13 cannot list its memory contexts, so there only the rows are checked."""
    contexts = """SELECT count(*) FROM pg_backend_memory_contexts
        WHERE name = 'CurTransactionContext'"""
    with db.transaction():
        for number in range(1000, 1200):
            db.execute(f"SAVEPOINT s; INSERT INTO events VALUES ({number}); RELEASE s")
        if db.info.server_version >= 140000:
            assert value(db, contexts) < 10
    check(db)


def test_a_vacuum_leaves_no_trace_of_a_deleted_user(db: Connection) -> None:
    hashed = value(db, "SELECT substr(hll_add_agg(987654321)::bytea, 6)")
    traces = (
        f"SELECT count(*) FROM daily_hll_parts WHERE position('\\x{hashed.hex()}' IN a1::bytea) > 0"
    )
    db.execute("INSERT INTO events VALUES (900, '2026-01-01', 'US', 987654321)")
    db.execute("SELECT hll_vacuum_rollup('daily')")
    db.execute("INSERT INTO events VALUES (901, '2026-01-02', 'US', 987654321)")
    assert value(db, traces) == 2
    db.execute("DELETE FROM events WHERE user_id = 987654321; SELECT hll_vacuum_rollup('daily')")
    assert value(db, traces) == 0


def test_a_rollup_that_is_not_populated_says_so_until_it_is(db: Connection) -> None:
    create(db, name="later", populate=False)
    insert(db, 500, 600)
    db.execute("SELECT hll_vacuum_rollup('later')")
    for sql in ["TABLE later", "SELECT hll_refresh_rollup('later', '2026-01-01', '2027-01-01')"]:
        error = refused(db, sql)
        assert (error.sqlstate, "hll_refresh_rollup" in str(error.message_hint)) == ("55000", True)
    assert "not been populated" in value(db, "SELECT max(problem) FROM hll_rollups")
    db.execute("SELECT hll_refresh_rollup('later')")
    assert rows_read(db, "TABLE later") == 0
    check(db, name="later")


def test_partitions_come_and_go_with_no_step_from_the_user(db: Connection) -> None:
    db.execute("DROP TABLE events CASCADE")
    partitioned_table(db)
    create(db)
    for statement in [
        f"INSERT INTO d1 {events(100, 150)}",
        f"CREATE TABLE d5 PARTITION OF events {bounds(5)}; INSERT INTO d5 {events(500, 550)}",
        "UPDATE events SET at = at + interval '1 day' WHERE id % 9 = 0 AND id < 480",
        "TRUNCATE d0",
        "ALTER TABLE events DETACH PARTITION d1; DELETE FROM d1 WHERE id % 2 = 0",
        f"ALTER TABLE events ATTACH PARTITION d1 {bounds(1)}",
        f"""ALTER TABLE events DETACH PARTITION d2; DELETE FROM d2 WHERE id % 2 = 0;
            ALTER TABLE events ATTACH PARTITION d2 {bounds(2)}; DELETE FROM d3 WHERE id = 333""",
        "DROP TABLE d3",
        f"""CREATE TABLE d6 (gone int, revenue numeric(10, 2), user_id bigint, country text,
                at timestamptz, id bigint) PARTITION BY HASH (id);
            ALTER TABLE d6 DROP gone;
            CREATE TABLE even PARTITION OF d6 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
            CREATE TABLE odd PARTITION OF d6 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
            INSERT INTO d6 (id, at, country, user_id, revenue) {events(600, 650)};
            ALTER TABLE events ATTACH PARTITION d6 {bounds(6)}""",
        f"INSERT INTO events {events(651, 660)}; DELETE FROM odd WHERE id < 620",
        "ALTER TABLE d4 DISABLE TRIGGER ALL; DELETE FROM d4 WHERE id < 450",
        "ALTER TABLE d4 ENABLE TRIGGER ALL",
        "TRUNCATE events",
    ]:
        db.execute(statement)
        check(db)
        assert rows_read(db) == 0 or "DISABLE" in statement


def test_a_partition_has_a_rollup_of_its_own(db: Connection) -> None:
    db.execute("DROP TABLE events CASCADE")
    partitioned_table(db)
    query = DAILY.replace("FROM events", "FROM d1")
    create(db, query)
    insert(db, 50, 250)
    db.execute("UPDATE events SET at = at + interval '12 h' WHERE id < 300")
    check(db, query)


def test_the_recipe_for_a_rebuild_by_hand_waits_for_an_open_writer(
    database: Database, db: Connection
) -> None:
    [recipe] = [
        each.sql for each in manual.examples(ROOT / "docs/recipes.md") if "LOCK TABLE" in each.sql
    ]
    add = """INSERT INTO events SELECT '2026-03-02', i, 'web' FROM generate_series({}) i;
        INSERT INTO daily SELECT at::date, channel, hll_add_agg(user_id) FROM events GROUP BY 1, 2
        ON CONFLICT (day, channel) DO UPDATE SET users = hll_merge(daily.users, excluded.users)"""
    db.execute(
        f"""DROP TABLE events CASCADE;
            CREATE TABLE events (at timestamptz, user_id int, channel text);
            CREATE TABLE daily (day date, channel text, users hll, PRIMARY KEY (day, channel));
            {add.format("901, 1000")}"""
    )
    with database.connect() as writer, ThreadPoolExecutor() as pool:
        writer.execute(f"BEGIN; {add.format('1, 100')}")
        rebuild = pool.submit(database.psql, recipe)
        wait_until(lambda: value(db, "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted"))
        writer.execute("COMMIT")
        rebuild.result()
    assert value(db, "SELECT hll_count(users) FROM daily") == 199
