"""A rollup among other objects: renames, drops, and the rights that nobody may gain."""

from collections.abc import Callable, Iterator

import psycopg
import pytest

from runner import Connection, Database, Server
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

OBJECTS = """SELECT (SELECT count(*) FROM pg_class), (SELECT count(*) FROM pg_trigger), count(*)
    FROM pg_depend"""


def test_renames_and_new_columns(db: Connection) -> None:
    plain_table(db)
    db.execute('CREATE SCHEMA "a b"; CREATE SCHEMA elsewhere')
    create(db, name='"a b"."It\'s ""daily"" é"')
    db.execute(
        """ALTER VIEW "a b"."It's ""daily"" é" RENAME TO moved;
           ALTER VIEW "a b".moved SET SCHEMA public;
           ALTER TABLE events RENAME country TO "from; --"; ALTER TABLE events RENAME TO "Hits";
           ALTER TABLE "Hits" ADD note text DEFAULT 'x', DROP id; ALTER SCHEMA "a b" RENAME TO c;
           ALTER EXTENSION hll SET SCHEMA elsewhere; SET search_path = public, elsewhere"""
    )
    db.execute(
        """INSERT INTO "Hits" SELECT at, 'FR', 5 FROM "Hits";
           DELETE FROM "Hits" WHERE user_id < 3"""
    )
    query = value(db, "SELECT query FROM hll_rollups WHERE source = '\"Hits\"'::regclass").rstrip(
        ";"
    )
    assert "from; --" in query
    check(db, query, "moved")


@pytest.mark.usefixtures("daily")
def test_a_column_that_is_used_cannot_be_dropped_or_retyped(db: Connection) -> None:
    assert refused(db, "ALTER TABLE events DROP user_id").sqlstate == "2BP01"
    assert refused(db, "ALTER TABLE events ALTER user_id TYPE int").sqlstate == "0A000"


@pytest.mark.parametrize("cascade", ["", "CASCADE"])
@pytest.mark.usefixtures("daily")
def test_no_drop_leaves_the_table_unwritable_or_the_rollup_wrong(
    db: Connection, cascade: str
) -> None:
    insert(db, 500, 501)
    trigger = value(db, "SELECT tgname FROM pg_trigger WHERE tgrelid = 'events'::regclass")
    for drop in [
        "DROP VIEW daily",
        "DROP VIEW daily_hll_query",
        "DROP TABLE daily_hll_parts",
        "DROP INDEX daily_hll_parts_kind_k1_k2_idx",
        "DROP TRIGGER hll_rollup_guard ON daily_hll_parts",
        "DROP TRIGGER hll_rollup_flush ON daily_hll_parts",
        f"DROP TRIGGER {trigger} ON events",
        "ALTER TABLE daily_hll_parts DROP low",
        "ALTER TABLE events DROP revenue",
        "DROP EXTENSION hll",
    ]:
        with db.transaction(force_rollback=True):
            try:
                with db.transaction():
                    db.execute(f"{drop} {cascade}")
            except psycopg.errors.DependentObjectsStillExist:
                assert not cascade
            db.execute("INSERT INTO events (id, user_id) VALUES (900, 1), (901, 2)")
            db.execute("DELETE FROM events WHERE id < 9")
            if "guard" in drop or (cascade and "low" in drop):
                assert refused(db, "TABLE daily").sqlstate == "55000"
            elif value(db, "SELECT to_regclass('daily')"):
                assert differences(db) == []


@pytest.mark.usefixtures("daily")
def test_a_format_of_a_later_release_is_refused_as_such(db: Connection) -> None:
    guard = "SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgname = 'hll_rollup_guard'"
    later_guard = value(db, guard).replace("guard('2',", "guard('99',")
    db.execute(f"DROP TRIGGER hll_rollup_guard ON daily_hll_parts; {later_guard}")
    for statement in ["TABLE daily", "DELETE FROM events", "SELECT hll_vacuum_rollup('daily')"]:
        error = refused(db, statement)
        assert error.sqlstate == "0A000"
        assert "has format 99, which is too new" in str(error.message_primary)
    assert "Install the release" in value(db, "SELECT problem FROM hll_rollups")


@pytest.mark.parametrize("table", [plain_table, partitioned_table])
def test_dropping_it_removes_all_that_was_made(
    db: Connection, table: Callable[[Connection], None]
) -> None:
    empty = rows(db, OBJECTS)
    table(db)
    before = rows(db, OBJECTS)
    create(db)
    db.execute("CREATE VIEW mine AS TABLE daily")
    assert refused(db, "SELECT hll_drop_rollup('daily')").sqlstate == "2BP01"
    db.execute("DROP VIEW mine")
    with db.transaction():
        db.execute("DELETE FROM events WHERE id < 5; SELECT hll_drop_rollup('daily')")
        insert(db, 0, 4)
    assert rows(db, OBJECTS) == before
    create(db)
    db.execute("DROP TABLE events CASCADE")
    assert rows(db, OBJECTS) == empty


@pytest.mark.usefixtures("daily")
def test_a_table_that_can_no_longer_be_followed_is_an_error(db: Connection) -> None:
    db.execute("CREATE TABLE child () INHERITS (events)")
    insert(db, 500, 600)
    assert refused(db, "SELECT FROM daily WHERE country = 'none'").sqlstate == "55000"
    assert "no longer follow" in value(db, "SELECT problem FROM hll_rollups")
    db.execute("DROP TABLE child")
    check(db)


@pytest.mark.usefixtures("daily")
def test_sql_cannot_change_the_parts(db: Connection) -> None:
    for change in ["INSERT INTO {0} TABLE {0}", "UPDATE {0} SET a2 = 0", "DELETE FROM {0}"]:
        assert refused(db, change.format("daily_hll_parts")).sqlstate == "42809"
    db.execute("TRUNCATE daily_hll_parts")
    check(db)


@pytest.fixture(scope="module")
def roles(server: Server) -> Iterator[None]:
    server.database().psql("CREATE ROLE analyst; CREATE ROLE writer; CREATE ROLE reader")
    yield
    server.database().psql("DROP ROLE analyst, writer, reader")


@pytest.fixture
def analysts_rollup(roles: None, database: Database, db: Connection) -> str:
    """A rollup by a role that does not own the table, and whose function tells who runs it."""
    partitioned_table(db)
    query = """SELECT at::date AS day, who(country), hll_count(hll_add_agg(user_id)) AS users,
        who(max(country)) AS last FROM events WHERE user_id > 0 GROUP BY 1, 2"""
    db.execute(
        """GRANT CREATE ON SCHEMA public TO analyst, reader; GRANT SELECT ON events TO analyst;
           GRANT TRIGGER ON ALL TABLES IN SCHEMA public TO analyst;
           GRANT INSERT, DELETE, SELECT (id) ON events TO writer; SET ROLE analyst;
           CREATE FUNCTION who(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS
               'BEGIN RETURN current_user; END';
           REVOKE ALL ON FUNCTION who FROM PUBLIC"""
    )
    create(db, query)
    db.execute("GRANT SELECT ON daily TO reader")
    return query


def test_a_writer_and_a_reader_need_no_other_right(db: Connection, analysts_rollup: str) -> None:
    db.execute(
        f"""RESET ROLE; CREATE TABLE d5 PARTITION OF events {bounds(5)}; SET ROLE writer;
            INSERT INTO events {events(400, 550)}; DELETE FROM events WHERE id < 150"""
    )
    assert value(db, "SELECT current_user") == "writer"
    db.execute("SET ROLE reader")
    seen = rows(db, "TABLE daily")
    db.execute("SET ROLE analyst")
    assert seen == rows(db, analysts_rollup)
    assert {(who, last) for _, who, _, last in seen} == {("analyst", "analyst")}
    check(db, analysts_rollup)
    assert rows_read(db) == 0


@pytest.mark.usefixtures("analysts_rollup")
@pytest.mark.parametrize("role", ["writer", "reader"])
def test_nobody_gains_the_owners_rights(db: Connection, role: str) -> None:
    db.execute(f"SET ROLE {role}")
    for sql in [
        "SELECT hll_refresh_rollup('daily')",
        "SELECT hll_vacuum_rollup('daily')",
        "SELECT hll_drop_rollup('daily')",
        "TABLE daily_hll_parts",
        "TABLE daily_hll_query",
        "SELECT hll_rollup_tables('daily_hll_parts', NULL)",
        "SELECT hll_rollup_scan(NULL::daily_hll_parts, 0, 'd0'::regclass::int8)",
        "SELECT hll_rollup_recount(NULL::daily_hll_parts, 0, '{}', '{}', '(0,1)')",
        "SELECT hll_rollup_column(NULL::text, 'daily_hll_parts', 0, 4, 'x'::text)",
    ]:
        assert refused(db, sql).sqlstate == "42501", sql
    assert value(db, "SELECT pending FROM hll_rollups") == {"writer": None, "reader": 0}[role]


def test_a_snapshot_from_before_a_rollup_gives_its_reader_no_parts(
    roles: None, database: Database, db: Connection
) -> None:
    plain_table(db)
    with database.connect() as reader:
        reader.execute("SET ROLE reader")
        reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        create(db)
        db.execute("GRANT SELECT ON daily TO reader")
        raw = "SELECT hll_rollup_scan(NULL::daily_hll_parts, NULL, 'events'::regclass::int8)"
        assert refused(reader, raw).sqlstate == "40001"


def test_a_copy_of_the_trigger_feeds_nothing(db: Connection, analysts_rollup: str) -> None:
    db.execute(
        """SET ROLE reader;
           CREATE TABLE forged (id int8, at timestamptz, country text, user_id int8);
           CREATE TRIGGER t AFTER INSERT OR UPDATE OR DELETE ON forged FOR EACH ROW
               WHEN (hll_rollup_expects('daily_hll_parts', 'daily'))
               EXECUTE FUNCTION hll_rollup_row();
           CREATE TRIGGER g BEFORE UPDATE ON forged FOR EACH ROW
               WHEN ('daily_hll_query'::regclass <> 'daily'::regclass)
               EXECUTE FUNCTION hll_rollup_guard('1', 'live', 'TimeZone', 'UTC');
           INSERT INTO forged VALUES (1, now(), 'US', 1)"""
    )
    assert refused(db, "SELECT hll_rollup_tables('forged', NULL)").sqlstate == "55000"
    db.execute("SET ROLE analyst")
    assert value(db, "SELECT pending FROM hll_rollups") == 0
    check(db, analysts_rollup)


@pytest.mark.usefixtures("analysts_rollup")
@pytest.mark.parametrize(
    ("body", "state"),
    [
        ("PERFORM set_config('role', 'none', false)", "42501"),
        ("PERFORM FROM pg_authid", "42501"),
        ("PERFORM set_config('work_mem', '77MB', false)", None),
    ],
)
def test_the_owner_gains_nothing_from_a_superuser_who_writes(
    db: Connection, body: str, state: str | None
) -> None:
    db.execute(
        f"""CREATE OR REPLACE FUNCTION who(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS
                $$ BEGIN {body}; RETURN ''; END $$; RESET ROLE"""
    )
    if state:
        assert refused(db, f"INSERT INTO events {events(1, 2)}").sqlstate == state
    else:
        insert(db, 1, 2)
        assert value(db, "SHOW work_mem") == "4MB"


@pytest.mark.usefixtures("roles")
@pytest.mark.parametrize("right", ["SELECT", "TRIGGER"])
def test_making_one_takes_the_rights_to_read_and_to_add_a_trigger(
    db: Connection, right: str
) -> None:
    plain_table(db)
    db.execute(
        f"""GRANT CREATE ON SCHEMA public TO analyst; GRANT {right} ON events TO analyst;
            SET ROLE analyst"""
    )
    assert (
        refused(db, "SELECT hll_create_rollup('r', %s, populate => false)", DAILY).sqlstate
        == "42501"
    )
