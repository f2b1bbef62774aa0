"""A release's rollups keep their rows and follow writes through the swap, the update and a dump.

Each schema has a table `events`, which is changed and expired, and `ledger`, which only takes the
same inserts. So the query on `ledger` says what a rollup that keeps history must hold.
"""

from collections.abc import Iterator

import pytest

from migration.releases import RELEASES, upgrade_from
from runner import Connection, Database
from support import rollups
from support.plans import value

SCHEMAS = {"plain": rollups.plain_table, "partitioned": rollups.partitioned_table}
QUERY = """
    SELECT at::date AS day, country, hll_add_agg(user_id) AS users, hll_add_agg(id, 6) AS dense,
        hll_add_agg(hll_hash_bigint(user_id)) AS hashed, hll_compact(hll_add_agg(id)) AS compact,
        theta_add_agg(user_id, 1, 4) AS sample, cms_add_agg(user_id % 5) AS frequent,
        count(*) AS events, sum(revenue) AS revenue, avg(user_id) AS mean,
        max(id) FILTER (WHERE revenue > 3) AS last
    FROM {} GROUP BY 1, 2"""
# The rollups keep this zone. All later sessions are in UTC.
IN_THEIR_ZONE = "SET timezone = 'Asia/Tokyo'"
# Each rollup, and the table on which its query gives its rows.
ORACLES = {"live": "events", "kept": "ledger", "appended": "ledger"}
FORMATS = """SELECT DISTINCT left(encode(tgargs, 'escape'), 1) FROM pg_trigger
    WHERE tgname = 'hll_rollup_guard'"""


def each_schema(database: Database) -> Iterator[tuple[str, Connection]]:
    for schema in SCHEMAS:
        with database.connect(options=f"-c search_path={schema},public") as db:
            yield schema, db


def fill(database: Database) -> None:
    """Leaves each rollup with merged parts, and the first day's events expired."""
    database.psql("CREATE ROLE reader; CREATE ROLE writer")
    for schema, db in each_schema(database):
        db.execute(f"CREATE SCHEMA {schema}; GRANT USAGE ON SCHEMA {schema} TO reader, writer")
        SCHEMAS[schema](db)
        if schema == "partitioned":
            db.execute("CREATE TABLE later PARTITION OF events DEFAULT")
        db.execute(f"CREATE TABLE ledger AS TABLE events; {IN_THEIR_ZONE}")
        rollups.create(db, QUERY.format("events"), "live")
        rollups.create(db, QUERY.format("events"), "kept", keep_history=True)
        rollups.create(db, QUERY.format("ledger"), "appended")
        db.execute("""
            CREATE VIEW report AS
            SELECT country, hll_union_agg(live.users) AS now, hll_union_agg(kept.users) AS ever
            FROM kept LEFT JOIN live USING (day, country) GROUP BY 1;
            GRANT SELECT ON live, kept, appended, report TO reader;
            GRANT SELECT, INSERT, UPDATE, DELETE ON events, ledger TO writer""")
        db.execute(
            "DROP TABLE d0" if schema == "partitioned" else "DELETE FROM events WHERE id < 100"
        )
        db.execute("SELECT hll_vacuum_rollup('live'), hll_vacuum_rollup('kept')")
        assert value(db, "SELECT count(*) FROM events") == 400
        assert value(db, "SELECT sum(events) FROM kept") == 500


def lines(db: Connection, relation: str) -> list[str]:
    found = [line for (line,) in db.execute(f"SELECT r::text FROM {relation} AS r ORDER BY 1")]
    assert found
    return found


def shown(database: Database) -> dict[str, list[str]]:
    """What a reader sees, and how the rollups are defined."""
    found = {}
    for schema, db in each_schema(database):
        db.execute("SET ROLE reader")
        found |= {f"{schema}.{name}": lines(db, name) for name in [*ORACLES, "report"]}
        listed = "(SELECT rollup, source, keep_history, time_zone, problem FROM hll_rollups)"
        found[schema] = lines(db, listed)
        db.execute("SET ROLE writer")
        assert rollups.refused(db, "TABLE kept").sqlstate == "42501"
    return found


def stored(database: Database) -> dict[str, list[str]]:
    found = {}
    for schema, db in each_schema(database):
        # A rollup that no longer trusted its parts would give the right rows from its table.
        assert rollups.rows_read(db, "SELECT count(*) FROM appended") == 0
        found |= {f"{schema}.{name}": lines(db, f"{name}_hll_parts") for name in ORACLES}
    return found


def write_and_check(database: Database) -> None:
    """Writes to old groups and new ones. The merge is tried and undone, so the parts still wait."""
    for _, db in each_schema(database):
        # Under READ COMMITTED, a writer that has no worker may merge as it commits.
        db.execute("SET ROLE writer; SET default_transaction_isolation = 'repeatable read'")
        first = value(db, "SELECT max(id) + 1 FROM ledger")
        late = "SELECT -id, at, country, user_id + 1000, revenue FROM ledger WHERE id = {}"
        for table in ("events", "ledger"):
            rollups.insert(db, first, first + 69, table)
            db.execute(f"INSERT INTO {table} {late.format(first - 300)}")
        db.execute(f"UPDATE events SET user_id = 7, at = at + '1 day' WHERE id = {first - 350}")
        db.execute(f"DELETE FROM events WHERE id BETWEEN {first - 400} AND {first - 390}")
        db.execute(f"RESET ROLE; RESET default_transaction_isolation; {IN_THEIR_ZONE}")
        with db.transaction(force_rollback=True):
            for name, table in ORACLES.items():
                rollups.check(db, QUERY.format(table), name)


@pytest.mark.parametrize("release", RELEASES[RELEASES.index("3.1.0") :])
def test_rollups_keep_their_rows_and_follow_writes_at_each_step(release: str) -> None:
    with upgrade_from(release) as upgrade:
        database = upgrade.database
        fill(database)
        write_and_check(database)
        old_dump, old_rows = upgrade.dump(), shown(database)

        for step in (upgrade.swap_files, upgrade.update):
            rows, parts = shown(database), stored(database)
            assert database.psql("SELECT min(pending) > 0 FROM hll_rollups") == "t"
            step()
            assert shown(database) == rows
            # Only the update upgrades them, since sessions may still have the old library before.
            assert (stored(database) == parts) == (step == upgrade.swap_files)
            write_and_check(database)
            assert shown(database) != rows

        for dump, rows in [(old_dump, old_rows), (upgrade.dump(), shown(database))]:
            restored = upgrade.restore(dump)
            assert shown(restored) == rows
            write_and_check(restored)
            restored.psql("SELECT hll_vacuum_rollup(rollup) FROM hll_rollups")
            assert restored.psql(FORMATS) == database.psql(FORMATS) == "2"
            write_and_check(restored)


def test_a_gap_from_before_the_update_is_not_taken_for_history() -> None:
    with upgrade_from("3.1.0") as upgrade:
        with upgrade.database.connect() as db:
            rollups.plain_table(db)
            rollups.create(db, keep_history=True)
            rollups.unseen(db, rollups.late(0, 98))
        old_dump = upgrade.dump()
        upgrade.swap_files()
        upgrade.update()
        for database in (upgrade.database, upgrade.restore(old_dump)):
            with database.connect() as db:
                assert "may not have counted" in str(rollups.problem(db))
                hint = rollups.refused(db, "SELECT hll_refresh_rollup('daily')").message_hint
                rollups.keep_counts(db, hint)
                db.execute("SELECT hll_refresh_rollup('daily', '2026-01-01', '2026-01-01')")
                rollups.check(db)


@pytest.mark.parametrize("results", ["count(*)", "hll_add_agg(user_id)"])
def test_history_of_3_1_0_takes_up_an_interval_and_outlives_a_cascade(results: str) -> None:
    query = f"SELECT at::date AS day, {results} FROM {{}} GROUP BY 1"
    with upgrade_from("3.1.0") as upgrade:
        with upgrade.database.connect() as db:
            rollups.plain_table(db)
            rollups.create(db, query.format("events"), keep_history=True)
            db.execute("CREATE TABLE ever AS TABLE events; DELETE FROM events WHERE id < 150")
            db.execute("REVOKE ALL ON FUNCTION hll_create_rollup FROM PUBLIC")
        upgrade.swap_files()
        upgrade.update()
        with upgrade.database.connect() as db:
            may_create = "has_function_privilege('public', 'hll_create_rollup'::regproc, 'EXECUTE')"
            assert value(db, f"SELECT {may_create}") is False
            db.execute("DROP VIEW daily_hll_query CASCADE" if results == "count(*)" else "")
            interval = rollups.interval_since(db, "2026-01-03 12:00Z")
            rollups.create(db, query.format("events"), history_after=interval, or_replace=True)
            db.execute("DELETE FROM events WHERE id % 2 = 0")
            db.execute("DELETE FROM ever WHERE id % 2 = 0 AND id >= 300")
            rollups.check(db, query.format("ever"))


def test_a_session_that_has_the_old_library_loses_no_row_after_the_update() -> None:
    with upgrade_from("3.1.0") as upgrade, upgrade.database.connect() as old:
        rollups.both_kinds(old)
        upgrade.database.server.tree.install_ours()
        with upgrade.database.connect() as new:
            for db, first in [(old, 500), (new, 550)]:
                for table in ("events", "ever"):
                    rollups.insert(db, first, first + 49, table)
            rollups.check_both(new)
            upgrade.update()
            error = rollups.refused(old, f"INSERT INTO events {rollups.events(600, 609)}")
            assert error.sqlstate == "55000"
            rollups.check_both(new)


@pytest.mark.parametrize("keep_history", [False, True])
def test_an_intersection_from_3_1_0_is_refused_until_a_vacuum_and_then_has_its_rows(
    keep_history: bool,
) -> None:
    """Its view took NULL for a part of no rows, which is now the empty set."""
    query = "SELECT day, theta_intersect_agg(users) FILTER (WHERE counts) FROM sketches GROUP BY 1"
    add = """INSERT INTO sketches SELECT day, theta_add_agg(i), {}
        FROM generate_series(1, 2) AS day, generate_series({}, 100) AS i GROUP BY 1"""
    with upgrade_from("3.1.0") as upgrade:
        with upgrade.database.connect() as db:
            db.execute("CREATE TABLE sketches (day int, users theta, counts boolean)")
            rollups.create(db, query, keep_history=keep_history)
            for counts, first in [(True, 1), (False, 91), (True, 41)]:
                db.execute(add.format(counts, first))
            rows = lines(db, "daily")
        old_dump = upgrade.dump()
        upgrade.swap_files()
        for database in (upgrade.database, upgrade.restore(old_dump)):
            with database.connect() as db:
                refusal = rollups.refused(db, "TABLE daily")
                assert refusal.sqlstate == "55000"
                assert "hll_vacuum_rollup" in str(refusal.message_hint)
                db.execute("SELECT hll_vacuum_rollup('daily')")
                assert lines(db, "daily") == rows
                db.execute("ALTER EXTENSION hll UPDATE")
                db.execute(add.format(False, 96))
                db.execute(add.format(True, 51))
                rollups.check(db, query)
                assert value(db, "SELECT sum(theta_count(theta_intersect_agg)) FROM daily") == 100


@pytest.mark.parametrize("results", ["count(*)", "hll_add_agg(user_id)"])
def test_upgraded_history_does_not_give_way_to_an_older_copy_of_itself(results: str) -> None:
    query = f"SELECT at::date AS day, {results} FROM {{}} GROUP BY 1"
    with upgrade_from("3.1.0") as upgrade:
        with upgrade.database.connect() as db:
            db.execute(f"CREATE TABLE events {rollups.COLUMNS}")
            rollups.insert(db, 0, 9)
            rollups.create(db, query.format("events"), keep_history=True)
        upgrade.swap_files()
        upgrade.update()
        with upgrade.database.connect() as db:
            rollups.insert(db, 10, 10)
            older = upgrade.database.run("pg_dump", "--data-only", "--disable-triggers").stdout
            rollups.insert(db, 11, 99)
            db.execute("SELECT hll_vacuum_rollup('daily'); CREATE TABLE ever AS TABLE events")
            db.execute("TRUNCATE events")
            upgrade.database.psql(older)
            if results == "count(*)":
                rollups.follow_remedy(db, "daily", "had some already")
            else:
                error = rollups.refused(db, "SELECT hll_refresh_rollup('daily')")
                rollups.keep_counts(db, error.message_hint)
            rollups.check(db, query.format("ever"))
