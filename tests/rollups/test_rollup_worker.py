"""The merges that no user asks for take little of the server, and give way to its users."""

from collections.abc import Iterator
from contextlib import contextmanager

import pytest

from runner import Connection, Database, Server, Tree
from runner.memcheck import scaled
from support.backend import wait_until
from support.plans import value
from support.rollups import WORKERS, check, create, differences, insert, plain_table, rows_read

STALLED = "SELECT country, sum(stall(user_id)) FROM events GROUP BY 1"
BY_USER = "SELECT user_id, count(*) FROM events GROUP BY 1"
BY_ID = "SELECT id, count(*) FROM events GROUP BY 1"


def pending(db: Connection, name: str = "daily") -> int:
    return int(value(db, f"SELECT pending FROM hll_rollups WHERE rollup = '{name}'::regclass"))


@contextmanager
def long_merge(database: Database) -> Iterator[Connection]:
    """Meanwhile the worker is in the middle of recounting a group of `daily`."""
    with database.connect() as db:
        plain_table(db)
        db.execute(
            """CREATE FUNCTION stall(n bigint) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
                   WHILE current_query() IS NULL
                           AND EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory') LOOP
                       PERFORM pg_sleep(0.05);
                   END LOOP;
                   RETURN n; END $$"""
        )
        create(db, STALLED)
        wait_until(lambda: value(db, WORKERS) == 0)
    with database.server.database().connect() as holder:
        holder.execute("SELECT pg_advisory_lock(1)")
        with database.connect() as db:
            # A read of a marked group calls for a merge.
            db.execute("DELETE FROM events WHERE id = 0")
            db.execute("TABLE daily")
            wait_until(lambda: value(db, f"{WORKERS} AND wait_event = 'PgSleep'") == 1)
            db.execute(f"SET lock_timeout = '{scaled(20)}s'")
            yield db


@pytest.mark.parametrize(
    "command",
    [
        "ALTER TABLE events ADD note text",
        "TRUNCATE events",
        "REINDEX TABLE daily_hll_parts",
        "SELECT hll_vacuum_rollup('daily')",
    ],
)
def test_a_long_merge_gives_way_to_a_command(database: Database, command: str) -> None:
    with long_merge(database) as db:
        db.execute(command)
    with database.connect() as db:
        wait_until(lambda: rows_read(db) == 0)
        check(db, STALLED)


def test_a_long_merge_gives_way_to_a_copy_of_its_database(
    server: Server, database: Database
) -> None:
    with long_merge(database) as db:
        db.close()
        server.database().psql(f"CREATE DATABASE copied TEMPLATE {database.name}")
    with server.database("copied").connect() as db:
        check(db, STALLED)


def test_a_long_merge_gives_way_to_the_drop_of_its_database(server: Server) -> None:
    database = server.create_database()
    with long_merge(database) as db:
        db.close()
        server.database().psql(f"DROP DATABASE {database.name}")
    assert server.database().psql("SELECT datname FROM pg_database").count(database.name) == 0


def test_a_merge_is_undone_if_an_index_was_built_without_waiting_for_it(
    server: Server, database: Database
) -> None:
    with long_merge(database) as db:
        db.execute("CREATE INDEX CONCURRENTLY ON events (country)")
    wait_until(lambda: "an index of the rollup's table changed during the merge" in server.log())
    with database.connect() as db:
        wait_until(lambda: rows_read(db) == 0)
        check(db, STALLED)


def test_busy_rollups_share_one_worker(database: Database) -> None:
    names = [f"by_id_{number}" for number in range(8)]
    with long_merge(database) as db:
        # A rollup of the same table would have to wait for the merge.
        db.execute("CREATE TABLE more (LIKE events)")
        for name in names:
            create(db, BY_ID.replace("events", "more"), name)
        insert(db, 1, 1000, "more")
        assert value(db, WORKERS) == 1
    with database.connect() as db:
        wait_until(lambda: value(db, "SELECT sum(pending) FROM hll_rollups") == 0)
        wait_until(lambda: value(db, WORKERS) == 0)
        for name in names:
            assert differences(db, BY_ID.replace("events", "more"), name) == []


def test_a_rollup_that_cannot_be_merged_holds_up_no_other(server: Server, db: Connection) -> None:
    db.execute("CREATE TABLE sketches (id int, s hll)")
    create(db, "SELECT id, hll_union_agg(s) FROM sketches GROUP BY 1", "mixed")
    create(db, "SELECT id, count(*) FROM sketches GROUP BY 1", "counted")
    with db.transaction():
        for log2m in (10, 11):
            db.execute(f"INSERT INTO sketches SELECT generate_series(1, 1000), hll_empty({log2m})")
    wait_until(lambda: pending(db, "counted") == 0)
    wait_until(lambda: value(db, WORKERS) == 0)
    assert pending(db, "mixed") == 2000
    assert "automatic merge of rollup public.mixed" in server.log()


def test_the_worker_vacuums_only_for_many_dead_rows_and_truncates_nothing(db: Connection) -> None:
    parts = "FROM pg_stat_user_tables WHERE relname = 'daily_hll_parts'"
    size = "SELECT pg_relation_size('daily_hll_parts')"
    plain_table(db)
    create(db, BY_USER)
    db.execute("ALTER TABLE daily_hll_parts SET (autovacuum_enabled = off)")
    db.execute("DELETE FROM events WHERE id = 0")
    wait_until(lambda: rows_read(db) == 0)
    wait_until(lambda: value(db, WORKERS) == 0)
    assert value(db, f"SELECT vacuum_count {parts}") == 0

    # The marks and parts of these groups all go, which leaves most of the table's pages empty.
    with db.transaction():
        db.execute("INSERT INTO events SELECT i, now(), 'US', i FROM generate_series(1000, 4000) i")
        db.execute("DELETE FROM events WHERE id >= 1000")
        full_size = value(db, size)
    wait_until(lambda: value(db, f"SELECT vacuum_count {parts}") == 1)
    # A later merge has its control row in the space that this has freed.
    db.execute("DELETE FROM events WHERE id = 1")
    wait_until(lambda: rows_read(db) == 0)
    wait_until(lambda: value(db, WORKERS) == 0)
    assert value(db, size) >= full_size
    assert differences(db, BY_USER) == []


@pytest.fixture(scope="module")
def full_server(tree: Tree) -> Iterator[Server]:
    """One that has no room for a worker."""
    with tree.server(
        settings={"max_worker_processes": 0, "max_prepared_transactions": 1}
    ) as server:
        yield server


@pytest.fixture
def writer(full_server: Server) -> Iterator[Connection]:
    with full_server.create_database().connect() as db:
        yield db


@pytest.mark.parametrize("keep_history", [False, True])
def test_with_no_worker_the_writers_keep_the_parts_few(
    writer: Connection, keep_history: bool
) -> None:
    """The keys are NULL in some rows, and too long for the index in others."""
    query = """SELECT id % 2 AS odd, repeat(country, 1 + 900 * (id % 5 = 0)::int) AS country,
        hll_add_agg(user_id) FROM events GROUP BY 1, 2"""
    writer.execute(
        """CREATE TABLE events (id int, country text, user_id int) PARTITION BY RANGE (id);
           CREATE TABLE old PARTITION OF events FOR VALUES FROM (0) TO (1000)"""
    )
    create(writer, query, keep_history=keep_history)
    writer.execute("CREATE TABLE new PARTITION OF events DEFAULT")
    writer.execute(
        """DO $$ BEGIN FOR i IN 0..3999 LOOP
               INSERT INTO events VALUES (i, (ARRAY['US', 'DE', NULL])[1 + i % 3], i);
               IF i % 100 = 0 THEN COMMIT; END IF;
           END LOOP; END $$"""
    )
    assert value(writer, "SELECT count(*) FROM daily_hll_parts") < 1100
    check(writer, query)


@pytest.mark.parametrize(
    "key", ["k", "nullif(k, 2999)", "k::text::citext", "ROW(k, NULL)::pair", "ARRAY[k]"]
)
def test_a_share_finds_the_merged_parts_of_its_groups_among_many(
    writer: Connection, key: str
) -> None:
    query = f"SELECT {key} AS key, count(*) FROM events GROUP BY 1"
    writer.execute(
        """CREATE EXTENSION citext; CREATE TYPE pair AS (a int, b int);
           CREATE TABLE events AS SELECT generate_series(0, 2999) AS k"""
    )
    create(writer, query)
    for first in range(3):
        writer.execute(f"INSERT INTO events SELECT generate_series({first}, 2999, 3)")
    assert value(writer, "SELECT count(*) FROM daily_hll_parts WHERE kind IN ('f', 'p')") == 3000
    assert differences(writer, query) == []


def test_a_writer_does_a_bounded_share_and_reads_no_table(writer: Connection) -> None:
    plain_table(writer)
    insert(writer, 500, 19_999)
    create(writer, BY_ID)
    with writer.transaction():
        writer.execute("DELETE FROM events WHERE id % 4 = 0")
        insert(writer, 20_000, 39_999)
    assert pending(writer) == 25_000 - 2000

    # Each of the next ones pays some of that debt. It needs the index, and stays away without it.
    insert(writer, 40_000, 40_000)
    assert pending(writer) == 23_001 - 2000
    writer.execute("DROP INDEX daily_hll_parts_kind_k1_idx")
    insert(writer, 40_001, 40_001)
    assert pending(writer) == 21_002
    assert rows_read(writer) > 0
    check(writer, BY_ID)


def test_a_writer_holds_no_merge_lock_while_its_transaction_goes_on(full_server: Server) -> None:
    database = full_server.create_database()
    with database.connect() as writer, database.connect() as db:
        plain_table(db)
        create(db, BY_ID)
        db.execute(f"SET lock_timeout = '{scaled(5)}s'")
        for ending in ("ROLLBACK", "PREPARE TRANSACTION 'p'"):
            writer.execute("BEGIN")
            insert(writer, 500, 1999)
            db.execute("SELECT hll_vacuum_rollup('daily')")
            writer.execute(ending)
        check(db, BY_ID)
        db.execute("COMMIT PREPARED 'p'")
        check(db, BY_ID)


@pytest.mark.parametrize(
    "body", ["sql AS 'SELECT 0.02::float8'", "plpgsql AS 'BEGIN PERFORM 1; RETURN 0.02; END'"]
)
def test_a_share_calls_no_function_of_the_query(writer: Connection, body: str) -> None:
    query = "SELECT id, approx_count_distinct(user_id, error()) FROM events GROUP BY 1"
    calls = "SELECT pg_stat_get_xact_function_calls('error'::regproc)"
    plain_table(writer)
    writer.execute(f"CREATE FUNCTION error() RETURNS float8 IMMUTABLE LANGUAGE {body}")
    create(writer, query)
    # The counts stay with the backend while it is in a transaction.
    writer.execute("SET track_functions = 'all'; BEGIN")
    insert(writer, 500, 1999)
    before = value(writer, calls)
    writer.execute("COMMIT AND CHAIN")
    assert value(writer, calls) == before > 0
    writer.execute("COMMIT")
    assert pending(writer) == 0
    assert differences(writer, query) == []


def test_a_cursor_that_is_opened_in_a_share_ends_with_the_commit(writer: Connection) -> None:
    plain_table(writer)
    create(writer, BY_ID)
    writer.execute(
        """CREATE FUNCTION careless(kind "char") RETURNS bool IMMUTABLE LANGUAGE plpgsql AS $$
               DECLARE left_open refcursor;
               BEGIN OPEN left_open FOR SELECT 1; RETURN true; END $$;
           CREATE INDEX ON daily_hll_parts (careless(kind))"""
    )
    insert(writer, 500, 1999)
    assert value(writer, "SELECT count(*) FROM pg_cursors WHERE name <> ''") == 0
    assert pending(writer) == 0


@pytest.mark.parametrize(
    "obstacle", ["SELECT hll_vacuum_rollup('daily')", "SELECT FROM daily_hll_parts FOR KEY SHARE"]
)
def test_shares_that_give_way_leave_no_memory_to_a_procedure(
    full_server: Server, obstacle: str
) -> None:
    """PostgreSQL 13 cannot list its memory contexts, so there only the rows are checked."""
    measure = """INSERT INTO used SELECT sum(used_bytes) FROM pg_backend_memory_contexts
        WHERE name IN ('hll', 'SPI Proc') AND batch > 8"""
    database = full_server.create_database()
    with database.connect() as writer, database.connect() as db:
        can_measure = db.info.server_version >= 140000
        plain_table(db)
        create(db, BY_ID)
        writer.execute("CREATE TEMP TABLE used (bytes numeric)")
        with db.transaction():
            db.execute(obstacle)
            writer.execute(
                f"""DO $$ BEGIN FOR batch IN 1..12 LOOP
                        INSERT INTO events (id) SELECT 1000 * batch + generate_series(1, 1000);
                        COMMIT;
                        {measure if can_measure else "NULL"};
                    END LOOP; END $$"""
            )
        if can_measure:
            # PostgreSQL itself keeps some 24 bytes for each of these three commits.
            assert value(writer, "SELECT max(bytes) - min(bytes) FROM used") <= 3 * 64
        check(db, BY_ID)


def test_a_share_finds_the_extension_in_the_schema_that_it_was_moved_to(writer: Connection) -> None:
    plain_table(writer)
    create(writer, "SELECT country, hll_add_agg(user_id) FROM events GROUP BY 1")
    writer.execute("CREATE SCHEMA moved; SET search_path = public, moved")
    with writer.transaction():
        for number in range(500, 1600):
            insert(writer, number, number)
        writer.execute("ALTER EXTENSION hll SET SCHEMA moved")
    assert pending(writer) == 0


def test_a_share_that_met_a_lock_is_not_tried_at_each_commit(full_server: Server) -> None:
    size = "SELECT pg_relation_size('daily_hll_parts')"
    database = full_server.create_database()
    with database.connect() as writer, database.connect() as db:
        plain_table(db)
        create(db, BY_ID)
        with db.transaction():
            db.execute("SELECT FROM daily_hll_parts FOR KEY SHARE")
            insert(writer, 500, 1999)
            before = value(writer, size)
            for number in range(2000, 2010):
                insert(writer, number, number)
            assert value(writer, size) <= before + 8192


@pytest.mark.parametrize(
    ("ending", "command", "left"),
    [
        ("ROLLBACK TO s", "ALTER VIEW daily_hll_query RENAME TO other", 0),
        ("RELEASE s", "ALTER INDEX daily_hll_parts_kind_k1_idx SET TABLESPACE pg_default", 1500),
    ],
)
def test_a_commit_does_not_wait_for_a_command_on_the_rollup(
    full_server: Server, ending: str, command: str, left: int
) -> None:
    database = full_server.create_database()
    with database.connect() as writer, database.connect() as db:
        plain_table(db)
        create(db, BY_ID)
        writer.execute(f"SET lock_timeout = '{scaled(5)}s'")
        writer.execute("BEGIN; SAVEPOINT s")
        insert(writer, 500, 1999)
        writer.execute(ending)
        with db.transaction(force_rollback=True):
            db.execute(command)
            writer.execute("COMMIT")
        assert pending(db) == left

        insert(writer, 2000, 2999)
        insert(writer, 3000, 3999)
        assert pending(db) == 0
        check(db, BY_ID)


def test_a_transaction_of_many_statements_leaves_a_debt_until_nothing_waits(
    writer: Connection,
) -> None:
    plain_table(writer)
    create(writer, BY_ID)
    with writer.transaction():
        for first in range(1000, 6000, 100):
            insert(writer, first, first + 99)
    assert pending(writer) == 3000
    for number, left in enumerate([1001, 0, 1]):
        insert(writer, 6000 + number, 6000 + number)
        assert pending(writer) == left
    check(writer, BY_ID)


def test_a_share_needs_no_right_to_the_catalog_of_indexes(writer: Connection) -> None:
    writer.execute(
        """CREATE ROLE share_owner; GRANT CREATE ON SCHEMA public TO share_owner;
           SET ROLE share_owner"""
    )
    plain_table(writer)
    create(writer, BY_ID)
    writer.execute("RESET ROLE; REVOKE SELECT ON pg_index FROM PUBLIC")
    insert(writer, 500, 1999)
    assert pending(writer) == 0


@pytest.mark.server_warning("could not merge the parts of rollup public.daily")
def test_a_writer_does_not_fail_with_the_merge_that_it_tries(writer: Connection) -> None:
    query = "SELECT id, hll_union_agg(s) FROM sketches GROUP BY 1"
    warnings = []
    writer.add_notice_handler(lambda notice: warnings.append(notice.message_primary))
    writer.execute("CREATE TABLE sketches (id int, s hll)")
    create(writer, query)
    for log2m in (10, 11):
        writer.execute(f"INSERT INTO sketches VALUES (0, hll_empty({log2m}))")
    writer.execute("INSERT INTO sketches SELECT generate_series(1, 2000), hll_empty()")
    assert warnings[-1] == "could not merge the parts of rollup public.daily"
    writer.execute("DELETE FROM sketches WHERE hll_log2m(s) = 10")
    writer.execute("SELECT hll_vacuum_rollup('daily')")
    assert differences(writer, query) == []
    assert value(writer, "SELECT count(*) FROM daily") == 2001


# The launcher tries to start the subscription's worker again while that is being dropped.
@pytest.mark.server_warning("out of background worker slots")
def test_a_subscriber_with_no_worker_does_its_share_for_each_rollup(tree: Tree) -> None:
    # The launcher and the subscription's own worker take both.
    settings = {"max_worker_processes": 2, "wal_retrieve_retry_interval": "50ms"}
    with (
        tree.server(settings={"wal_level": "logical"}) as primary,
        tree.server(settings=settings) as server,
    ):
        publisher = primary.create_database()
        db, replica = publisher.connect(), server.create_database().connect()
        for each in (db, replica):
            plain_table(each)
        db.execute("CREATE PUBLICATION everything FOR ALL TABLES")
        for name in ("first", "second"):
            create(replica, BY_USER, name)
        wait_until(lambda: value(replica, WORKERS) == 0)
        replica.execute(
            f"""CREATE SUBSCRIPTION s CONNECTION '{publisher.conninfo}' PUBLICATION everything
                WITH (copy_data = false)"""
        )
        insert(db, 500, 2999)
        wait_until(lambda: value(replica, "SELECT count(*) FROM events") == 3000)
        for name in ("first", "second"):
            assert pending(replica, name) <= 1000
            assert differences(replica, BY_USER, name) == []
        replica.execute("DROP SUBSCRIPTION s")


def test_the_worker_analyzes_a_rollup_that_it_has_filled(db: Connection) -> None:
    with db.transaction():
        db.execute("CREATE TABLE t AS SELECT generate_series(1, 900) AS k")
        create(db, "SELECT k, count(*) FROM t GROUP BY 1")
        db.execute("ALTER TABLE daily_hll_parts SET (autovacuum_enabled = off)")
    db.execute("TABLE daily")
    known = "SELECT reltuples FROM pg_class WHERE relname = 'daily_hll_parts'"
    wait_until(lambda: value(db, known) > 900)
