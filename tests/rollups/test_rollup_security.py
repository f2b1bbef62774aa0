"""A table's policies bind whoever reads its rollups, and there is no way around them."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager

import psycopg
import pytest

from runner import Connection, Database
from support.backend import wait_until
from support.plans import explain, rows, value
from support.rollups import WORKERS, check, create, differences, refused, restored

QUERY = """SELECT tenant, at::date AS day, count(*) AS n, max(at)::text AS last
    FROM events GROUP BY 1, 2"""
OWN = "tenant = current_setting('app.tenant')::int"
SECURE = f"ALTER TABLE events ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON events USING ({OWN})"
TENANTS = "SELECT DISTINCT tenant FROM daily"
MODES = [{}, {"keep_history": True}, {"history_after": "'1 day'"}]


@pytest.fixture
def app(db: Connection) -> Iterator[str]:
    """A role that is given all there is to read. `{app}_owner` has the table."""
    role = f"app_{uuid.uuid4().hex}"
    db.execute(
        f"""CREATE ROLE {role}; CREATE ROLE {role}_owner; GRANT ALL ON SCHEMA public TO PUBLIC;
            SET app.tenant = 1; SET ROLE {role}_owner;
            ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {role};
            CREATE TABLE events AS SELECT i % 3 AS tenant, i AS u, 'n' || i % 2 AS name,
                timestamptz '2020-01-01' + i * interval '1 hour' AS at
            FROM generate_series(0, 299) AS i;
            CREATE TABLE members (member, tenant) AS VALUES ('{role}', 2)"""
    )
    yield role
    db.execute(f"RESET ROLE; DROP OWNED BY {role}, {role}_owner CASCADE")
    db.execute(f"DROP ROLE {role}, {role}_owner")


@contextmanager
def acting_as(db: Connection, role: str) -> Iterator[None]:
    before = value(db, "SELECT current_user")
    db.execute(f"SET ROLE {role}")
    try:
        yield
    finally:
        db.execute(f"SET ROLE {before}")


def tenants_in(db: Connection, relation: str, column: str) -> set[int]:
    try:
        return {tenant for (tenant,) in rows(db, f"SELECT {column} FROM {relation}")} - {None}
    except psycopg.errors.InsufficientPrivilege:
        return set()


def check_is_closed(db: Connection) -> None:
    assert rows(db, TENANTS) == [(1,)]
    assert tenants_in(db, "daily_hll_parts", "k1") == set()
    assert tenants_in(db, "daily_hll_query", "tenant") <= {1}
    assert rows(db, "SELECT FROM pg_stats WHERE tablename = 'daily_hll_parts'") == []


@pytest.mark.parametrize("options", MODES)
@pytest.mark.parametrize("is_first", [True, False], ids=["policy first", "rollup first"])
def test_a_tenant_reads_its_own_groups_and_nothing_else(
    db: Connection, app: str, is_first: bool, options: dict[str, bool | str]
) -> None:
    db.execute(SECURE if is_first else "SELECT")
    create(db, QUERY, **options)
    db.execute("SELECT" if is_first else SECURE)
    db.execute(f"GRANT SELECT ON daily_hll_parts, daily_hll_query TO {app}, PUBLIC")
    with acting_as(db, app):
        db.execute("INSERT INTO events VALUES (1, 0, '', '2020-01-02')")
        assert differences(db, QUERY) == []
        check_is_closed(db)
    assert len(rows(db, TENANTS)) == 3
    check(db, QUERY)


@pytest.mark.parametrize(
    "policies",
    [
        [],
        ["USING (tenant IN (SELECT tenant FROM members WHERE member = current_user))"],
        ["USING (EXISTS (SELECT FROM members m WHERE m.tenant = events.tenant))"],
        [f"USING ({OWN})", "FOR SELECT USING (tenant = 0)"],
        ["USING (true)", "AS RESTRICTIVE USING (tenant > 0)"],
        [f"USING ({OWN})", "FOR DELETE USING (u > 5)", "TO pg_monitor USING (u > 5)"],
        [f"USING ({OWN}) WITH CHECK (u > 5)"],
    ],
)
def test_policies_combine_as_on_the_table(db: Connection, app: str, policies: list[str]) -> None:
    create(db, QUERY)
    db.execute("ALTER TABLE events ENABLE ROW LEVEL SECURITY; DELETE FROM events WHERE u < 9")
    for number, policy in enumerate(policies):
        db.execute(f"CREATE POLICY p{number} ON events {policy}")
    with acting_as(db, app):
        assert differences(db, QUERY) == []
        assert len(rows(db, TENANTS)) < 3
        joined = "SELECT max(tenant), count(*) FROM members LEFT JOIN {} AS r USING (tenant)"
        assert rows(db, joined.format("daily")) == rows(db, joined.format(f"({QUERY})"))
        locking = "SELECT r.tenant, n FROM members m, {} AS r FOR UPDATE OF m"
        assert rows(db, locking.format("daily")) == rows(db, locking.format(f"({QUERY})"))


@pytest.mark.parametrize(
    "condition", ["u > 5", "at::date > '2020-01-05'", "(SELECT name) = 'n1'", "events IS NOT NULL"]
)
def test_a_policy_on_another_column_stops_a_read(db: Connection, app: str, condition: str) -> None:
    create(db, QUERY)
    db.execute(f"{SECURE}; CREATE POLICY finer ON events AS RESTRICTIVE USING ({condition})")
    with acting_as(db, app):
        error = refused(db, "TABLE daily")
    assert (error.sqlstate, "policy finer of" in str(error.message_primary)) == ("42501", True)


@pytest.mark.parametrize(("condition", "reads"), [("k = 1", True), ("k::text = '1.0'", False)])
def test_a_policy_must_not_tell_equal_keys_apart(
    db: Connection, app: str, condition: str, reads: bool
) -> None:
    db.execute(
        f"""CREATE DOMAIN amount AS numeric; CREATE TABLE t (k amount);
            INSERT INTO t VALUES (1.0), (1.00), (2);
            ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING ({condition})"""
    )
    create(db, "SELECT k, count(*) AS n FROM t GROUP BY 1")
    with acting_as(db, app):
        assert tenants_in(db, "daily", "n") == ({2} if reads else set())


@pytest.mark.parametrize("options", MODES)
def test_force_binds_the_owner_and_not_the_upkeep(
    db: Connection, app: str, options: dict[str, bool | str]
) -> None:
    create(db, QUERY, **options)
    db.execute(SECURE)
    db.execute("ALTER TABLE events FORCE ROW LEVEL SECURITY")
    db.execute("SELECT hll_refresh_rollup('daily', 0, 2)")
    check_is_closed(db)
    assert differences(db, QUERY) == []
    assert refused(db, "SELECT hll_create_rollup('more', %s)", QUERY).sqlstate == "42501"
    db.execute("RESET ROLE")
    check(db, QUERY)


def test_an_owner_whom_a_policy_binds_stops_the_rollup_and_loses_nothing(
    db: Connection, app: str
) -> None:
    with acting_as(db, app):
        create(db, QUERY, keep_history=True)
    db.execute(f"{SECURE}; INSERT INTO events VALUES (2, 0, '', '2020-01-02'); RESET ROLE")
    for statement in ("TABLE daily", "SELECT hll_refresh_rollup('daily')"):
        assert refused(db, statement).sqlstate == "55000"
    for relation in ("daily", "daily_hll_parts", "daily_hll_query"):
        db.execute(f"ALTER TABLE {relation} OWNER TO {app}_owner")
    check(db, QUERY)


@pytest.mark.parametrize("options", MODES)
def test_a_cached_plan_follows_the_role_and_the_policies(
    database: Database, db: Connection, app: str, options: dict[str, bool | str]
) -> None:
    create(db, QUERY, **options)
    db.execute(f"PREPARE p AS {TENANTS}; SET ROLE {app}")
    found = [len(rows(db, "EXECUTE p"))]
    for change in (SECURE, "ALTER POLICY own ON events USING (tenant > 0)"):
        database.psql(change)
        found.append(len(rows(db, "EXECUTE p")))
    for role in (f"{app}_owner", app):
        db.execute(f"SET ROLE {role}")
        found.append(len(rows(db, "EXECUTE p")))
    assert found == [3, 1, 2, 3, 2]
    db.execute("SET row_security = off")
    assert refused(db, TENANTS).sqlstate == "42501"


@pytest.mark.parametrize(
    "query",
    [
        "SELECT FROM daily WHERE tell(tenant)",
        "SELECT FROM daily WHERE tenant #=# 0",
        "SELECT FROM members m JOIN daily d ON tell(d.tenant + 0 * m.tenant)",
        "SELECT FROM members m, daily WHERE tell(daily.tenant) FOR UPDATE OF m",
        "SELECT max(tenant) FROM daily WHERE tell(tenant)",
    ],
)
def test_no_function_of_a_readers_meets_a_hidden_group(
    db: Connection, app: str, query: str
) -> None:
    create(db, QUERY)
    db.execute("ALTER TABLE events ENABLE ROW LEVEL SECURITY")
    db.execute("CREATE POLICY costly ON events USING (md5(tenant::text) = md5('1'))")
    told: set[str] = set()
    db.add_notice_handler(lambda notice: told.add(str(notice.message_primary)))
    with acting_as(db, app):
        db.execute(
            """CREATE FUNCTION tell(k int) RETURNS bool STABLE COST 0.0001 LANGUAGE plpgsql
                   AS $$ BEGIN RAISE NOTICE '%', k; RETURN true; END $$;
               CREATE FUNCTION tell(k int, int) RETURNS bool STABLE STRICT COST 0.0001
                   LANGUAGE sql AS 'SELECT tell(k) LIMIT 1';
               CREATE OPERATOR #=# (
                   FUNCTION = tell, LEFTARG = int, RIGHTARG = int, RESTRICT = eqsel)"""
        )
        db.execute(query)
    assert told == {"1"}


def test_the_views_functions_give_a_tenant_nothing_more(db: Connection, app: str) -> None:
    create(db, QUERY)
    db.execute(f"{SECURE}; DELETE FROM events WHERE u = 2")
    token = value(db, "SELECT number FROM daily_hll_parts WHERE kind = 'c'")
    parts, table = "NULL::daily_hll_parts", "'events'::regclass::oid::int8"
    link = "(SELECT number FROM daily_hll_parts WHERE kind = 'c')"
    with acting_as(db, app):
        for call in (
            f"* FROM hll_rollup_groups({parts}, {token})",
            f"hll_rollup_groups({parts}, {link})",
            f"* FROM hll_rollup_groups({parts}, {link}) WITH ORDINALITY",
            f"* FROM hll_rollup_tables('daily_hll_parts', {token})",
            f"* FROM hll_rollup_scan({parts}, {token}, {table})",
            f"* FROM hll_rollup_recount({parts}, {token}, ARRAY[{table}], '{{0}}', '(0,1)')",
            "hll_refresh_rollup('daily')",
        ):
            assert refused(db, f"SELECT {call}").sqlstate == "42501", call
        assert tenants_in(db, f"hll_rollup_groups({parts}, {link})", "k1") == {1}
        told = "SELECT num_nonnulls(pending, problem, marked, last_error) FROM hll_rollups"
        assert value(db, told) == 0


def test_a_tenant_cannot_write_history(db: Connection, app: str) -> None:
    create(db, "SELECT tenant, count(*) FROM events GROUP BY 1", keep_history=True)
    db.execute(SECURE)
    with acting_as(db, app):
        for statement in ("INSERT INTO daily VALUES (2, 5)", "DELETE FROM daily"):
            assert refused(db, statement).sqlstate == "42501"


def test_the_way_stays_closed_after_a_replacement_a_restore_and_a_drop(
    database: Database, db: Connection, app: str
) -> None:
    db.execute(SECURE)
    create(db, QUERY, keep_history=True)
    create(db, QUERY.replace("AS n", "AS m"), keep_history=True, or_replace=True)
    db.execute("ALTER TABLE daily_hll_parts DISABLE ROW LEVEL SECURITY")
    copy = restored(database)
    with copy.connect() as other:
        other.execute(f"SET app.tenant = 1; SET ROLE {app}")
        check_is_closed(other)
    copy.drop()
    with acting_as(db, app):
        check_is_closed(db)
    db.execute("ALTER TABLE events FORCE ROW LEVEL SECURITY")
    db.execute("SELECT hll_drop_rollup('daily', keep_table => true)")
    assert len(rows(db, TENANTS)) == 3
    with acting_as(db, app):
        assert rows(db, TENANTS) == []


def test_a_policy_is_searched_by_as_a_condition_is(db: Connection, app: str) -> None:
    create(db, QUERY)
    db.execute(SECURE)
    with acting_as(db, app):
        assert "Search Keys: tenant" in explain(db, "SELECT n FROM daily")


def test_a_policy_that_comes_after_a_restore_closes_the_way_too(
    database: Database, db: Connection, app: str
) -> None:
    create(db, QUERY)
    copy = restored(database)
    with copy.connect() as other:
        other.execute(f"{SECURE}; SET app.tenant = 1; SET ROLE {app}")
        check_is_closed(other)
        other.execute("RESET ROLE")
        wait_until(lambda: value(other, WORKERS) == 0)
    copy.drop()


def test_a_role_that_may_only_read_can_dump_a_rollup_with_no_policy(
    database: Database, db: Connection, app: str
) -> None:
    create(db, QUERY)
    dump = database.run("pg_dump", f"--role={app}").stdout
    assert ("COPY public.daily_hll_parts" in dump, "EVENT TRIGGER" in dump) == (True, False)


def test_force_is_lifted_again(database: Database, db: Connection, app: str) -> None:
    create(db, QUERY)
    db.execute(f"{SECURE}; ALTER TABLE events FORCE ROW LEVEL SECURITY")
    assert tenants_in(db, "daily_hll_parts", "k1") == set()
    db.execute("ALTER TABLE events NO FORCE ROW LEVEL SECURITY")
    assert "COPY public.daily_hll_parts" in database.run("pg_dump", f"--role={app}_owner").stdout


def test_history_that_lacks_the_key_of_a_policy_is_hidden(db: Connection, app: str) -> None:
    create(db, "SELECT at::date AS day, count(*) AS n FROM events GROUP BY 1", keep_history=True)
    db.execute("DELETE FROM events WHERE at < '2020-01-03'")
    by_tenant = "SELECT at::date AS day, count(*) AS n, tenant FROM events GROUP BY 1, 3"
    create(db, by_tenant, keep_history=True, or_replace=True)
    db.execute("INSERT INTO events (at) VALUES ('2021-01-01')")
    db.execute(SECURE.replace(OWN, f"tenant IS NULL OR {OWN}"))
    shared = "SELECT sum(n) FROM daily WHERE tenant IS NULL"
    assert value(db, shared) == 49
    with acting_as(db, app):
        assert value(db, shared) == 1


def test_an_operator_that_may_leak_meets_no_hidden_key(db: Connection, app: str) -> None:
    db.execute("CREATE TYPE pair AS (a text, b int); ALTER TABLE events ADD k pair")
    db.execute("UPDATE events SET k = (CASE tenant WHEN 2 THEN 'secret' ELSE 'plain' END, 1)")
    create(db, "SELECT k, tenant, count(*) FROM events GROUP BY 1, 2")
    db.execute(SECURE)
    with acting_as(db, app):
        assert rows(db, "SELECT FROM daily WHERE k = ROW('secret'::text, 'x'::text)") == []


def test_other_commands_wait_for_no_rollup(database: Database, db: Connection, app: str) -> None:
    create(db, QUERY)
    db.execute(f"{SECURE}; RESET ROLE; ALTER EVENT TRIGGER hll_rollup_secure DISABLE")
    db.execute("ALTER TABLE daily_hll_parts DISABLE ROW LEVEL SECURITY")
    db.execute("ALTER EVENT TRIGGER hll_rollup_secure ENABLE; SET lock_timeout = '20s'")
    with database.connect() as other, other.transaction():
        other.execute("TABLE daily_hll_parts")
        db.execute(f"CREATE VIEW one AS SELECT 1 AS n; GRANT SELECT ON one TO {app}")
    assert value(db, "TABLE one") == 1


@pytest.mark.parametrize("is_first", [True, False], ids=["policy first", "rollup first"])
def test_an_old_snapshot_cannot_leave_a_rollup_open(
    database: Database, db: Connection, app: str, is_first: bool
) -> None:
    db.execute("SELECT hll_create_rollup('older', 'SELECT count(*) FROM events')")
    creation = f"SELECT hll_create_rollup('daily', $${QUERY}$$, populate => false)"
    first, second = (SECURE, creation) if is_first else (creation, SECURE)
    db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    database.psql(f"SET ROLE {app}_owner; {first}")
    with pytest.raises(psycopg.errors.SerializationFailure):
        db.execute(second)
    db.execute(f"ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ; {second}; COMMIT")
    db.execute("SELECT hll_refresh_rollup('daily')")
    with acting_as(db, app):
        check_is_closed(db)
