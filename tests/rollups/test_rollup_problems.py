"""When a rollup cannot be read, `problem` says so, and its remedy works."""

import re
from collections.abc import Iterator

import pytest

from runner import ROOT, Connection, Database, Server, Tree
from support.backend import wait_until
from support.plans import rows, value
from support.rollups import (
    COLUMNS,
    DAILY,
    both_kinds,
    bounds,
    check,
    check_both,
    create,
    differences,
    insert,
    partitioned_table,
    plain_table,
    problem,
    refused,
)

RELATIONS = ["{}", "{}_hll_parts", "{}_hll_query"]


@pytest.fixture(scope="module")
def roles(server: Server) -> Iterator[None]:
    server.database().psql("CREATE ROLE app; CREATE ROLE heir")
    yield
    server.database().psql("DROP ROLE app, heir")


@pytest.fixture
def of_app(roles: None, db: Connection) -> None:
    db.execute("GRANT CREATE ON SCHEMA public TO app, heir; SET ROLE app")
    both_kinds(db)
    db.execute("RESET ROLE")


@pytest.mark.usefixtures("of_app")
@pytest.mark.parametrize("relation", ["events", *RELATIONS])
def test_a_new_owner(db: Connection, relation: str) -> None:
    db.execute(f"ALTER TABLE {relation.format('daily')} OWNER TO heir")
    refused(db, "TABLE daily")
    assert "to one role" in str(problem(db))
    for each in RELATIONS:
        db.execute(f"ALTER TABLE {each.format('daily')} OWNER TO heir")
    db.execute("GRANT SELECT ON events TO heir")
    insert(db, 500, 510)
    check(db)


@pytest.mark.usefixtures("of_app")
def test_execute_is_revoked_from_public(db: Connection) -> None:
    db.execute(
        """GRANT SELECT ON daily, kept TO heir; GRANT INSERT ON events, ever TO heir;
           REVOKE EXECUTE ON ALL FUNCTIONS IN SCHEMA public FROM PUBLIC"""
    )
    for name in ("daily", "kept"):
        db.execute(str(problem(db, name)).partition("Run ")[2])
    db.execute("SET ROLE heir")
    for table in ("events", "ever"):
        insert(db, 500, 510, table)
    assert rows(db, "SELECT sum(events) FROM daily UNION SELECT sum(events) FROM kept") == [
        (361,),
        (511,),
    ]
    db.execute("RESET ROLE")
    check_both(db)


@pytest.mark.parametrize("keep_history", [False, True])
def test_a_new_check_on_the_domain_of_a_key(db: Connection, keep_history: bool) -> None:
    query = "SELECT country, count(*) FROM events GROUP BY 1"
    plain_table(db)
    db.execute("CREATE DOMAIN code AS text; ALTER TABLE events ALTER country TYPE code")
    create(db, query, keep_history=keep_history)
    db.execute("ALTER DOMAIN code ADD CONSTRAINT western CHECK (VALUE <> 'DE') NOT VALID")
    assert refused(db, "TABLE daily").sqlstate == "23514"
    assert "Drop or widen that constraint" in str(problem(db))
    db.execute("ALTER DOMAIN code DROP CONSTRAINT western")
    check(db, query)


@pytest.mark.parametrize("keep_history", [False, True])
@pytest.mark.parametrize("mend", ["DELETE FROM events", "UPDATE events SET user_id = 1"])
def test_a_bad_row_is_mended_before_the_first_refresh(
    db: Connection, keep_history: bool, mend: str
) -> None:
    query = "SELECT 100 / user_id AS key, count(*) FROM events GROUP BY 1"
    plain_table(db)
    create(db, query, keep_history=keep_history, populate=False)
    error = refused(db, "SELECT hll_refresh_rollup('daily')")
    assert (error.sqlstate, "rollup public.daily" in str(error.context)) == ("22012", True)
    db.execute(f"{mend} WHERE user_id < 3; SELECT hll_refresh_rollup('daily')")
    check(db, query)


def test_a_bad_row_that_came_with_a_partition_can_be_deleted(db: Connection) -> None:
    query = "SELECT 100 / (id - 505) AS key, count(*) FROM events GROUP BY 1"
    partitioned_table(db)
    create(db, query)
    db.execute("CREATE TABLE d5 (LIKE events)")
    insert(db, 500, 510, "d5")
    with db.transaction():
        db.execute(f"ALTER TABLE events ATTACH PARTITION d5 {bounds(5)}")
        assert "division by zero" in str(problem(db))
        db.execute("DELETE FROM events WHERE id % 5 = 0")
    check(db, query)


@pytest.mark.parametrize("keep_history", [False, True])
def test_a_range_refresh_casts_no_key_that_the_condition_rules_out(
    db: Connection, keep_history: bool
) -> None:
    query = "SELECT code::int, count(*) FROM events WHERE is_number(code) GROUP BY 1"
    db.execute(
        """CREATE FUNCTION is_number(t text) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
               AS $$ BEGIN RETURN t ~ '^[0-9]+$'; END $$;
           CREATE TABLE events AS SELECT unnest('{1, 2, none, 9}'::text[]) AS code"""
    )
    create(db, query, keep_history=keep_history)
    db.execute("SELECT hll_refresh_rollup('daily', 1, 5)")
    check(db, query)


def test_sketches_that_do_not_unite_are_a_problem(db: Connection) -> None:
    db.execute("CREATE TABLE events (s hll)")
    create(db, "SELECT hll_union_agg(s) FROM events")
    for log2m in (10, 11):
        db.execute(f"INSERT INTO events VALUES (hll_empty({log2m}))")
    assert str(refused(db, "TABLE daily").message_primary) in str(problem(db))


@pytest.mark.usefixtures("roles")
def test_an_error_shows_none_of_our_own_sql(db: Connection) -> None:
    plain_table(db)
    db.execute("CREATE SCHEMA closed; GRANT USAGE ON SCHEMA closed TO app")
    db.execute("GRANT CREATE ON SCHEMA public TO app; GRANT SELECT ON events TO app; SET ROLE app")
    for name in ("closed.daily", "daily"):
        error = refused(db, "SELECT hll_create_rollup(%s, %s)", name, DAILY)
        assert error.sqlstate == "42501"
        assert (error.context, error.internal_query, error.statement_position) == (None,) * 3


def test_no_hint_advises_dropping_a_rollup() -> None:
    texts = re.findall(
        r'"[^"]*"', "".join(p.read_text() for p in (ROOT / "src/rollup").rglob("*.rs"))
    )
    assert any("Undo that change" in text for text in texts)
    assert [
        text for text in texts if re.search(r"CASCADE|[Dd]rop (the rollup|that table)", text)
    ] == []


def test_a_subscriber_to_all_tables_needs_the_table_of_parts(tree: Tree) -> None:
    with tree.server(settings={"wal_level": "logical"}) as primary, tree.server() as server:
        publisher = primary.create_database()
        db, replica = publisher.connect(), server.create_database().connect()
        notices: list[str] = []
        db.add_notice_handler(lambda notice: notices.append(str(notice.message_hint)))
        plain_table(db)
        db.execute("CREATE PUBLICATION everything FOR ALL TABLES")
        create(db)
        replica.execute(f"CREATE TABLE events {COLUMNS}; ALTER TABLE events ADD PRIMARY KEY (id)")
        subscribe = (
            f"CREATE SUBSCRIPTION s CONNECTION '{publisher.conninfo}' PUBLICATION everything"
        )
        assert "daily_hll_parts" in str(refused(replica, subscribe).message_primary)
        assert "create the same rollup" in "".join(notices)
        create(replica)
        replica.execute(subscribe)
        wait_until(lambda: rows(replica, "TABLE daily") == rows(db, "TABLE daily"))
        assert value(replica, "SELECT sum(events) FROM daily") == 500
        replica.execute("DROP SUBSCRIPTION s")


@pytest.mark.usefixtures("of_app")
def test_listing_the_problems_runs_no_owners_code_as_whoever_asks(db: Connection) -> None:
    db.execute(
        """SET ROLE app;
           CREATE FUNCTION who() RETURNS boolean LANGUAGE plpgsql
               AS $$ BEGIN RAISE 'run by %', current_user; END $$;
           CREATE DOMAIN label AS text;
           CREATE TABLE labels AS SELECT 'a'::label AS label"""
    )
    create(db, "SELECT label, count(*) FROM labels GROUP BY 1", "spy")
    db.execute("ALTER DOMAIN label ADD CHECK (public.who()) NOT VALID; RESET ROLE")
    assert "run by app" in str(problem(db, "spy"))


@pytest.mark.usefixtures("of_app")
def test_one_rollups_missing_right_is_its_problem_alone(db: Connection) -> None:
    db.execute("CREATE SCHEMA reports")
    create(db, name="reports.hidden")
    for suffix in ("", "_hll_parts", "_hll_query"):
        db.execute(f"ALTER TABLE reports.hidden{suffix} OWNER TO heir")
    db.execute("GRANT SELECT ON events TO heir")
    assert problem(db) is None
    assert "USAGE on their schemas" in str(problem(db, "reports.hidden"))
    db.execute("GRANT USAGE ON SCHEMA reports TO heir")
    check(db, name="reports.hidden")


@pytest.mark.usefixtures("of_app")
def test_the_hinted_grant_covers_the_functions_that_no_view_names(db: Connection) -> None:
    query = "SELECT day::date, approx_count_distinct(user_id) FROM texts GROUP BY 1"
    db.execute("SET ROLE app; CREATE TABLE texts AS SELECT at::text AS day, user_id FROM events")
    create(db, query, "parsed")
    db.execute("RESET ROLE; REVOKE EXECUTE ON ALL FUNCTIONS IN SCHEMA public FROM PUBLIC")
    db.execute(str(problem(db, "parsed")).partition("Run ")[2])
    db.execute("SET ROLE app; INSERT INTO texts VALUES ('2026-01-01', -1)")
    assert (problem(db, "parsed"), differences(db, query, "parsed")) == (None, [])


@pytest.mark.usefixtures("daily")
def test_a_wait_for_a_lock_is_no_problem_of_the_rollups(database: Database, db: Connection) -> None:
    with database.connect() as other, other.transaction():
        other.execute("ALTER VIEW daily SET (security_barrier)")
        db.execute("SET lock_timeout = '10ms'")
        assert refused(db, "SELECT problem FROM hll_rollups").sqlstate == "55P03"
