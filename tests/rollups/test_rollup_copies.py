"""A rollup on a standby, after a crash, in a dump and under logical replication."""

import shutil

import pytest

from runner import Connection, Database, RunnerError, Server, Tree, scratch_directory
from runner.memcheck import scaled
from support.answers import campaign_on_standby
from support.backend import wait_until
from support.plans import rows, value
from support.rollups import (
    COLUMNS,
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


def fill(database: Database, partitioned: bool) -> None:
    """The rollups `daily` and `kept`, with parts and marks that wait, and rows that expired."""
    with database.connect() as db:
        (partitioned_table if partitioned else plain_table)(db)
        create(db)
        create(db, name="kept", keep_history=True)
        if partitioned:
            db.execute(f"CREATE TABLE d5 PARTITION OF events {bounds(5)}; DROP TABLE d0")
        insert(db, 500, 520)
        db.execute("DELETE FROM events WHERE id < 150")


def check_copy(source: Database, copy: Database) -> None:
    with source.connect() as old, copy.connect() as db:
        assert rows(db, "TABLE kept") == rows(old, "TABLE kept")
        assert differences(db) == []
        insert(db, 521, 550)
        db.execute("DELETE FROM events WHERE id % 2 = 0; SELECT hll_vacuum_rollup('kept')")
        assert value(db, "SELECT sum(events) FROM kept") == 551
        check(db)
        assert rows_read(db) == 0


@pytest.mark.parametrize("partitioned", [False, True])
def test_a_dump_restores(server: Server, database: Database, partitioned: bool) -> None:
    fill(database, partitioned)
    dump = scratch_directory() / "dump"
    database.run("pg_dump", "--format=custom", "--file", dump)
    for options in [["--jobs=3"], ["--single-transaction"], ["--jobs=2", "--clean", "--if-exists"]]:
        copy = server.create_database(extension=False)
        for _ in range(1 + ("--clean" in options)):
            copy.run("pg_restore", "--exit-on-error", "--dbname", copy.name, *options, dump)
        check_copy(database, copy)
        copy.psql("SELECT hll_drop_rollup('daily'), hll_drop_rollup('kept')")
        assert copy.psql("SELECT count(*) FROM pg_class WHERE relname ~ '_hll_'") == "0"
    check_copy(
        database, server.create_database(extension=False, options=f"TEMPLATE {database.name}")
    )


@pytest.mark.parametrize("partitioned", [False, True])
def test_the_schema_and_the_data_restore_apart(
    server: Server, database: Database, partitioned: bool
) -> None:
    fill(database, partitioned)
    copy = server.create_database(extension=False)
    copy.psql(database.run("pg_dump", "--schema-only").stdout)
    assert copy.psql("SELECT (SELECT count(*) FROM daily), count(*) FROM kept") == "0|0"
    with pytest.raises(RunnerError, match="--disable-triggers"):
        copy.psql("BEGIN;\n" + database.run("pg_dump", "--data-only").stdout)
    copy.psql(database.run("pg_dump", "--data-only", "--disable-triggers").stdout)
    check_copy(database, copy)


def restore(server: Server, database: Database, *options: str) -> Database:
    copy = server.create_database(extension=False)
    copy.psql(database.run("pg_dump", *options).stdout)
    return copy


def test_a_partition_whose_rows_history_lacks_is_still_an_error_after_a_restore(
    server: Server, database: Database, db: Connection
) -> None:
    fill(database, partitioned=True)
    db.execute("CREATE TABLE late (LIKE events)")
    insert(db, 600, 699, "late")
    db.execute(f"ALTER TABLE events ATTACH PARTITION late {bounds(6)}")
    with restore(server, database).connect() as copy:
        for _ in range(2):
            assert "partition public.late" in str(refused(copy, "TABLE kept").message_primary)
            copy.execute("SELECT hll_vacuum_rollup('kept')")
        copy.execute("SELECT hll_refresh_rollup('kept', '2026-01-07', '2026-01-07')")
        assert value(copy, "SELECT sum(events) FROM kept") == 621


def test_a_partition_by_hash_does_not_vouch_for_its_sibling(
    server: Server, database: Database, db: Connection
) -> None:
    db.execute(
        """CREATE TABLE events (id int) PARTITION BY HASH (id);
           CREATE TABLE h0 PARTITION OF events FOR VALUES WITH (MODULUS 2, REMAINDER 0)"""
    )
    create(db, "SELECT count(*) FROM events", keep_history=True)
    db.execute(
        """CREATE TABLE h1 AS SELECT id FROM generate_series(1, 100) id
               WHERE satisfies_hash_partition('events'::regclass, 2, 1, id);
           ALTER TABLE events ATTACH PARTITION h1 FOR VALUES WITH (MODULUS 2, REMAINDER 1)"""
    )
    with restore(server, database).connect() as copy:
        assert refused(copy, "TABLE daily").sqlstate == "55000"


def test_rows_that_a_dump_loads_are_counted_unless_they_were_before(
    server: Server, database: Database, db: Connection
) -> None:
    fill(database, partitioned=True)
    total, rows_alone = "SELECT sum(events) FROM public.kept", ("--data-only", "--table=d3")
    database.psql(f"BEGIN; TRUNCATE d3;\n{database.run('pg_dump', *rows_alone).stdout}\nCOMMIT")
    assert value(db, total) == 521
    more = f"INSERT INTO public.events {events(300, 309)}"
    copy = server.create_database(extension=False)
    copy.psql(f"BEGIN;\n{database.run('pg_dump').stdout}\n{more}; COMMIT")
    assert copy.psql(total) == "531"


def test_history_restores_though_partitions_are_nested_or_bounds_were_used_before(
    server: Server, database: Database, db: Connection
) -> None:
    db.execute(
        """CREATE TYPE letter AS ENUM ('a', 'b', 'c', 'd', 'e', 'f', 'g');
           CREATE TABLE events (id int, n int, l letter) PARTITION BY LIST (n)"""
    )
    create(db, "SELECT l, count(*) FROM events GROUP BY 1", "kept", keep_history=True)
    db.execute(
        """CREATE TABLE came_full AS SELECT 0 AS id, 1 AS n, 'a'::letter AS l;
           ALTER TABLE events ATTACH PARTITION came_full FOR VALUES IN (1);
           DELETE FROM events; DROP TABLE came_full;
           CREATE TABLE one PARTITION OF events FOR VALUES IN (1);
           CREATE TABLE two PARTITION OF events FOR VALUES IN (2) PARTITION BY HASH (id)"""
    )
    for n in range(4):
        db.execute(f"CREATE TABLE h{n} PARTITION OF two FOR VALUES WITH (MODULUS 4, REMAINDER {n})")
    db.execute(
        """INSERT INTO events
           SELECT i, 1 + i % 2, (enum_range(NULL::letter))[1 + i % 7]
           FROM generate_series(1, 100) i"""
    )
    with restore(server, database).connect() as copy:
        assert rows(copy, "TABLE kept") == rows(db, "TABLE kept")


@pytest.mark.parametrize(
    "key",
    [
        "l",
        "id, l",
        "id, (ARRAY[l])",
        "(l::mark)",
        "(letters(l, l))",
        "(CASE WHEN id > 0 THEN hashenum(l) END)",
    ],
)
def test_history_refuses_partitions_whose_rows_a_restore_would_move(
    server: Server, database: Database, db: Connection, key: str
) -> None:
    """The hash of an enum is that of an OID, which a restore changes."""
    total = "SELECT count(*) FROM events"
    db.execute(
        """CREATE TYPE letter AS ENUM ('a', 'b', 'c', 'd'); CREATE DOMAIN mark AS letter;
           CREATE TYPE letters AS RANGE (subtype = letter);
           CREATE TABLE events (id int, l letter) PARTITION BY RANGE (id);
           CREATE TABLE old PARTITION OF events FOR VALUES FROM (0) TO (1)"""
    )
    create(db, total, "kept", keep_history=True)
    create(db, total)
    db.execute(f"CREATE TABLE new PARTITION OF events DEFAULT PARTITION BY HASH ({key})")
    for n in range(4):
        db.execute(f"CREATE TABLE h{n} PARTITION OF new FOR VALUES WITH (MODULUS 4, REMAINDER {n})")
    db.execute(
        """INSERT INTO events
           SELECT i, (enum_range(NULL::letter))[1 + i % 4] FROM generate_series(0, 99) i"""
    )
    for query in (total, "SELECT count(*) FROM h0"):
        error = refused(db, "SELECT hll_create_rollup('other', %s, keep_history => true)", query)
        assert error.sqlstate == "0A000"
        assert "by the hash of type" in str(error.message_primary)
    assert "by the hash of type" in str(refused(db, "TABLE kept").message_detail)
    assert restore(server, database, "--load-via-partition-root").psql("TABLE daily") == "100"
    db.execute("ALTER TABLE events DETACH PARTITION new")
    assert value(db, "TABLE kept") == 100

    db.execute(f"CREATE TABLE above (LIKE events) PARTITION BY HASH ({key})")
    db.execute("ALTER TABLE above ATTACH PARTITION events FOR VALUES WITH (MODULUS 1, REMAINDER 0)")
    assert "by the hash of type" in str(refused(db, "TABLE kept").message_detail)
    db.execute("ALTER TABLE above DETACH PARTITION events")
    assert value(db, "TABLE kept") == 100


def test_history_is_loaded_into_a_schema_that_was_built_step_by_step(
    server: Server, database: Database
) -> None:
    copy = server.create_database()
    for each in (database, copy):
        fill(each, partitioned=True)
    copy.psql("TRUNCATE events, daily_hll_parts, kept_hll_parts")
    copy.psql(database.run("pg_dump", "--data-only", "--disable-triggers").stdout)
    check_copy(database, copy)


def test_history_knows_its_partitions_under_other_names_triggers_and_settings(
    server: Server, database: Database, db: Connection
) -> None:
    fill(database, partitioned=True)
    db.execute(
        """SET TimeZone = 'Asia/Kolkata'; SET DateStyle = 'German';
           SELECT hll_vacuum_rollup('kept');
           ALTER TABLE d2 DISABLE TRIGGER ALL; ALTER TABLE d2 ENABLE TRIGGER ALL;
           ALTER TABLE d3 RENAME TO third; ALTER TABLE events RENAME id TO old;
           ALTER TABLE events RENAME old TO id"""
    )
    check_copy(database, restore(server, database))


@pytest.mark.parametrize("partitioned", [False, True])
def test_a_reader_is_served_once_a_restored_schema_is_merged(
    server: Server, database: Database, partitioned: bool
) -> None:
    fill(database, partitioned)
    copy = server.create_database(extension=False)
    copy.psql(database.run("pg_dump", "--schema-only").stdout)
    with copy.connect() as db:
        insert(db, 100, 199)
        db.execute("GRANT SELECT ON daily TO pg_monitor; SET ROLE pg_monitor")
        raw = "SELECT * FROM hll_rollup_scan(NULL::daily_hll_parts, NULL, 'events'::regclass::int8)"
        assert refused(db, raw).sqlstate == "55000"
        wait_until(lambda: refused(db, raw).sqlstate == "42501")
        assert value(db, "SELECT sum(events) FROM daily") == 100


def test_a_database_with_no_rollup_dumps_nothing_of_them(database: Database) -> None:
    assert "rollup" not in database.run("pg_dump", "--no-comments").stdout


def test_a_standby_and_a_crash(tree: Tree) -> None:
    with tree.server() as primary, tree.server(start=False) as standby:
        database = primary.create_database()
        fill(database, partitioned=True)
        shutil.rmtree(standby.data_dir)
        standby.run_as_owner(
            "pg_basebackup",
            *("--dbname", database.conninfo, "--pgdata", standby.data_dir),
            *("--write-recovery-conf", "--checkpoint=fast", "--no-sync"),
        )
        standby.start()
        with database.connect() as db, standby.database(database.name).connect() as replica:
            for change in [
                "DELETE FROM d2 WHERE id % 2 = 0",
                "SELECT hll_vacuum_rollup('daily')",
                "TRUNCATE d3",
            ]:
                db.execute(change)
                position = value(db, "SELECT pg_current_wal_lsn()")
                caught_up = f"SELECT pg_last_wal_replay_lsn() >= '{position}'"
                wait_until(lambda query=caught_up: value(replica, query))
                assert differences(replica) == []
                assert value(replica, "SELECT sum(events) FROM kept") == 521
            assert campaign_on_standby(db, replica, range(2), 15) > 0.1
            assert refused(replica, "SELECT hll_vacuum_rollup('daily')").sqlstate == "25006"
            db.execute("BEGIN")
            insert(db, 521, 599)
            primary.kill()
            db.close()
        primary.start()
        standby.run_as_owner(
            "pg_ctl", "promote", f"--timeout={scaled(60)}", "--pgdata", standby.data_dir
        )
        check_copy(database, standby.database(database.name))
        with database.connect() as db:
            check(db)


@pytest.mark.parametrize("made", ["on the publisher later", "on the subscriber", "on both"])
def test_logical_replication_of_all_tables(tree: Tree, made: str) -> None:
    with (
        tree.server(settings={"wal_level": "logical"}) as primary,
        tree.server(settings={"wal_retrieve_retry_interval": "50ms"}) as server,
    ):
        publisher, subscriber = primary.create_database(), server.create_database(extension=False)
        db, replica = publisher.connect(), subscriber.connect()
        plain_table(db)
        if made == "on both":
            create(db)
        subscriber.psql(publisher.run("pg_dump", "--schema-only").stdout)
        if made == "on the subscriber":
            create(replica)
        db.execute("CREATE PUBLICATION everything FOR ALL TABLES")
        replica.execute(
            f"CREATE SUBSCRIPTION s CONNECTION '{publisher.conninfo}' PUBLICATION everything"
        )
        wait_until(
            lambda: value(
                replica, "SELECT bool_and(srsubstate IN ('s', 'r')) FROM pg_subscription_rel"
            )
        )
        if made == "on the publisher later":
            create(db)
        owners = {
            "on the publisher later": [db],
            "on the subscriber": [replica],
            "on both": [db, replica],
        }
        for number, change in enumerate(
            [
                "UPDATE events SET user_id = 1 WHERE id < 50",
                "DELETE FROM events WHERE id % 3 = 0",
                "TRUNCATE events",
            ]
        ):
            db.execute(change)
            insert(db, 500 + 10 * number, 509 + 10 * number)
            wait_until(lambda: rows(replica, DAILY) == rows(db, DAILY))
            for owner in owners[made]:
                check(owner)
        replica.execute("DROP SUBSCRIPTION s")


def test_the_first_copy_of_a_subscription_is_taken_in_batches(tree: Tree) -> None:
    with tree.server(settings={"wal_level": "logical"}) as primary, tree.server() as server:
        publisher = primary.create_database()
        db, replica = publisher.connect(), server.create_database().connect()
        for each in db, replica:
            each.execute(f"CREATE TABLE events {COLUMNS}")
        insert(db, 0, 4999)
        create(replica)
        db.execute("CREATE PUBLICATION everything FOR TABLE events")
        replica.execute(
            f"CREATE SUBSCRIPTION s CONNECTION '{publisher.conninfo}' PUBLICATION everything"
        )
        written = "SELECT pg_stat_get_tuples_inserted('daily_hll_parts'::regclass)"
        # There are 50 days of 3 countries, and a merge may have written each group again.
        wait_until(lambda: value(replica, written) >= 150)
        assert value(replica, written) < 500
        assert value(replica, "SELECT sum(events) FROM daily") == 5000
        replica.execute("DROP SUBSCRIPTION s")


def test_a_subscriber_keeps_the_history_of_partitions(tree: Tree) -> None:
    with (
        tree.server(settings={"wal_level": "logical"}) as primary,
        tree.server(settings={"wal_retrieve_retry_interval": "50ms"}) as server,
    ):
        publisher, subscriber = primary.create_database(), server.create_database(extension=False)
        db, replica = publisher.connect(), subscriber.connect()
        partitioned_table(db)
        create(db, keep_history=True)
        for day in range(5):
            db.execute(f"ALTER TABLE d{day} REPLICA IDENTITY FULL")
        subscriber.psql(publisher.run("pg_dump", "--schema-only").stdout)
        db.execute("CREATE PUBLICATION everything FOR ALL TABLES")
        replica.execute(
            f"CREATE SUBSCRIPTION s CONNECTION '{publisher.conninfo}' PUBLICATION everything"
        )
        wait_until(lambda: rows(replica, DAILY) == rows(db, DAILY))
        db.execute("DELETE FROM events WHERE id % 3 = 0; TRUNCATE d0")
        insert(db, 90, 110)
        wait_until(lambda: rows(replica, DAILY) == rows(db, DAILY))
        assert rows(replica, "TABLE daily") == rows(db, "TABLE daily")
        assert value(replica, "SELECT sum(events) FROM daily") == 521
        replica.execute("DROP SUBSCRIPTION s")
