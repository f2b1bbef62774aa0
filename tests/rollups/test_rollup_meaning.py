"""What a rollup's query means can change under it. Old and new meanings never mix unsaid."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest

from runner import Connection, Database, Postgres, Server, Tree
from support.backend import wait_until
from support.plans import rows, settings, value
from support.rollups import (
    DAILY,
    check,
    create,
    differences,
    follow_remedy,
    insert,
    plain_table,
    problem,
    refused,
    rows_read,
)

CHANGED = "no longer means what it did"
FUNCTIONS = """
    CREATE TYPE mood AS ENUM ('low', 'high');
    CREATE FUNCTION modulus() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 3';
    CREATE FUNCTION bucket(n bigint) RETURNS bigint IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN n % modulus(); END';
    ALTER TABLE events ADD mood mood DEFAULT 'low'"""
QUERY = """SELECT at::date AS day, bucket(user_id), hll_add_agg(mood) AS moods, count(*) AS events
    FROM events GROUP BY 1, 2"""
NEW_BUCKET = """CREATE OR REPLACE FUNCTION bucket(n bigint) RETURNS bigint IMMUTABLE
    LANGUAGE sql AS 'SELECT 10 + n % 2'"""
NEW_MODULUS = (
    "CREATE OR REPLACE FUNCTION modulus() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT {}'"
)
RENAME = "ALTER TYPE mood RENAME VALUE 'low' TO 'glum'"
CODE_CHANGES = pytest.mark.parametrize(
    "change", [NEW_BUCKET, NEW_MODULUS.format(2), RENAME], ids=["function", "its callee", "label"]
)


def start(db: Connection) -> None:
    plain_table(db)
    db.execute(FUNCTIONS)
    create(db, QUERY)
    create(db, QUERY, "kept", keep_history=True)


def heals(db: Connection, query: str) -> None:
    """The live rollup is right all along, and the worker makes it quick again."""

    def is_quick() -> bool:
        assert differences(db, query) == []
        return rows_read(db) == 0

    wait_until(is_quick)
    check(db, query)


@CODE_CHANGES
def test_a_change_of_the_users_code(db: Connection, change: str) -> None:
    start(db)
    db.execute("DELETE FROM events WHERE id < 150")
    expired = rows(db, "SELECT * FROM kept WHERE day < '2026-01-03'")
    db.execute(change)
    insert(db, 500, 550)
    heals(db, QUERY)
    follow_remedy(db, "kept", CHANGED)
    assert rows(db, "SELECT * FROM kept WHERE day < '2026-01-03'") == expired
    whole = "SELECT * FROM {} WHERE day >= '2026-01-03'"
    assert rows(db, whole.format("kept")) == rows(db, whole.format(f"({QUERY}) AS query"))


@CODE_CHANGES
@pytest.mark.parametrize("is_written", [False, True])
def test_a_change_shows_after_a_dump(
    server: Server, database: Database, db: Connection, change: str, is_written: bool
) -> None:
    start(db)
    db.execute(change)
    if is_written:
        insert(db, 500, 550)
    copy = server.create_database(extension=False)
    copy.psql(database.run("pg_dump").stdout)
    with copy.connect() as restored:
        restored.execute("SELECT hll_vacuum_rollup('kept')")
        follow_remedy(restored, "kept", CHANGED)
        for name in ("daily", "kept"):
            check(restored, QUERY, name)


@pytest.mark.parametrize("is_written", [False, True])
def test_a_change_that_was_undone_matters_if_rows_were_written_meanwhile(
    db: Connection, is_written: bool
) -> None:
    start(db)
    with db.transaction():
        db.execute(NEW_MODULUS.format(7))
        if is_written:
            insert(db, 500, 550)
        db.execute(NEW_MODULUS.format(3))
    assert differences(db, QUERY) == []
    if is_written:
        follow_remedy(db, "kept", CHANGED)
    check(db, QUERY, "kept")


def test_a_writer_that_began_under_the_old_meaning_is_waited_for(
    database: Database, db: Connection
) -> None:
    start(db)
    with database.connect() as writer:
        writer.execute("BEGIN")
        insert(writer, 500, 550)
        db.execute(f"{NEW_BUCKET}; SET lock_timeout = '50ms'")
        for call in ("hll_vacuum_rollup('daily')", "hll_refresh_rollup('kept')"):
            assert refused(db, f"SELECT {call}").sqlstate == "55P03"
        writer.execute("COMMIT")
    db.execute("RESET lock_timeout")
    follow_remedy(db, "kept", CHANGED)
    for name in ("daily", "kept"):
        check(db, QUERY, name)


def test_what_changes_no_meaning_changes_nothing(db: Connection) -> None:
    start(db)
    for change in [
        NEW_MODULUS.format(3),
        "ALTER TYPE mood ADD VALUE 'fine' BEFORE 'high'",
        "ALTER FUNCTION bucket RENAME TO pail; ALTER FUNCTION pail RENAME TO bucket",
        "ALTER FUNCTION bucket COST 5",
        "CREATE SCHEMA other",
        "CREATE FUNCTION other.modulus() RETURNS int LANGUAGE sql AS 'SELECT 1'",
        "DROP SCHEMA other CASCADE",
        f"CREATE OR REPLACE VIEW kept_hll_query AS /* the same */ {QUERY}",
    ]:
        db.execute(change)
        db.execute("INSERT INTO events SELECT max(id) + 1, max(at) FROM events")
        for name in ("daily", "kept"):
            assert rows_read(db, f"TABLE {name}") == 0
            assert differences(db, QUERY, name) == []


@pytest.mark.parametrize(
    ("query", "has_other_results"),
    [
        (DAILY.replace("FROM events", "FROM events WHERE id % 2 = 0"), False),
        (DAILY.replace("hll_add_agg(user_id)", "hll_add_agg(id)"), False),
        (DAILY.replace("count(*)", "count(*) * 2"), True),
        (DAILY.replace("sum(revenue)", "max(revenue)"), True),
    ],
    ids=["condition", "argument", "result", "aggregate"],
)
def test_the_view_of_the_query_is_replaced(
    db: Connection, query: str, has_other_results: bool
) -> None:
    plain_table(db)
    create(db)
    create(db, name="kept", keep_history=True)
    with db.transaction():
        for name in ("daily", "kept"):
            db.execute(f"CREATE OR REPLACE VIEW {name}_hll_query AS {query}")
        insert(db, 500, 550)
        if has_other_results:
            follow_remedy(db, "daily", "no longer fits its query")
    heals(db, query)
    assert CHANGED in str(problem(db, "kept"))
    db.execute("SELECT hll_refresh_rollup('kept', '2026-01-01', '2026-01-06')")
    check(db, query, "kept")


def test_a_wider_condition_is_never_taken_to_replace_rows_that_have_expired(db: Connection) -> None:
    query = "SELECT country, count(*) FROM events WHERE id < {} GROUP BY 1"
    plain_table(db)
    create(db, query.format(100), keep_history=True)
    before = rows(db, "TABLE daily")
    db.execute("DELETE FROM events WHERE id < 100")
    db.execute(f"CREATE OR REPLACE VIEW daily_hll_query AS {query.format(999)}")
    follow_remedy(db, "daily", CHANGED)
    assert rows(db, "TABLE daily") == before


def test_a_live_rollup_whose_function_is_no_longer_immutable_reads_its_table(
    db: Connection,
) -> None:
    plain_table(db)
    body = "CREATE OR REPLACE FUNCTION f(n int8) RETURNS int8 {} LANGUAGE sql AS $$SELECT {}$$"
    db.execute(body.format("IMMUTABLE", "n % 2"))
    query = "SELECT f(id), count(*) FROM events GROUP BY 1"
    create(db, query)
    db.execute(body.format("STABLE", "n % current_setting('my.modulus')::int"))
    for modulus in (3, 4):
        db.execute(f"SET my.modulus = {modulus}")
        check(db, query)


@pytest.mark.parametrize("keep_history", [False, True])
@pytest.mark.parametrize(
    ("cast", "text"),
    [
        ("country::date", " Today "),
        ("country::varchar::timestamptz", "now"),
        ("country::daterange", "[yesterday,)"),
        ("ARRAY[country]::timestamp[]", "tomorrow 10:00"),
    ],
)
def test_a_row_whose_time_is_relative_is_refused(
    db: Connection, keep_history: bool, cast: str, text: str
) -> None:
    query = f"SELECT {cast} AS key, count(*) FROM events GROUP BY 1"
    db.execute("CREATE TABLE events (country text)")
    create(db, query, keep_history=keep_history)
    error = refused(db, "INSERT INTO events VALUES (%s)", text)
    assert (error.sqlstate, "rollup public.daily" in str(error.context)) == ("22007", True)
    db.execute("INSERT INTO events VALUES (%s)", ["[2026-01-01,)" if "[" in text else "2026-01-01"])
    check(db, query)


def test_a_cast_to_timetz_is_refused(db: Connection) -> None:
    plain_table(db)
    query = "SELECT count(*) FROM events GROUP BY country::timetz"
    assert refused(db, "SELECT hll_create_rollup('daily', %s)", query).sqlstate == "0A000"


def test_no_immutable_function_of_a_time_follows_the_readers_settings(db: Connection) -> None:
    """Some that PostgreSQL calls immutable read the zone or its abbreviations."""
    values = {"timestamp with time zone": None, "text": "'IST'", "interval": "interval '1 mon'"}
    times = ["min(at)", "max(at)", "max(at)"]
    functions = """SELECT proname, proargtypes::regtype[]::text[] FROM pg_proc
        WHERE provolatile = 'i' AND prokind = 'f' AND NOT proretset AND oid < 16384
            AND 'timestamptz'::regtype = ANY (proargtypes) AND prorettype <> 'cstring'::regtype"""
    calls = []
    for name, types in rows(db, functions):
        if set(types) <= values.keys() and len(types) <= 3:
            arguments = [values[each] or times[place] for place, each in enumerate(types)]
            arguments[-1] = "'[]'" if name == "tstzrange" and len(types) == 3 else arguments[-1]
            arguments[0] = "'day'" if name == "date_trunc" else arguments[0]
            call = f'pg_catalog."{name}"({", ".join(arguments)})'
            calls.append(call.replace("1 mon", "1 h") if name in ("date_bin", "timezone") else call)
    assert any('"age"' in call for call in calls)
    query = f"SELECT {', '.join(f'{call} AS c{n}' for n, call in enumerate(calls))} FROM events"
    db.execute(
        """CREATE TABLE events (at timestamptz);
           INSERT INTO events VALUES ('2026-01-31 23:00Z'), ('2026-02-28 21:30Z')"""
    )
    create(db, query)
    db.execute(f"CREATE TABLE expected AS {query}")
    with settings(db, {"TimeZone": "Asia/Tokyo", "timezone_abbreviations": "India"}):
        assert differences(db, "TABLE expected") == []


@pytest.fixture(scope="module")
def own_zones() -> Iterator[tuple[Tree, Path]]:
    """Debian's server reads the system's zones. This copy reads a folder with as long a name."""
    system, tree = Path("/usr/share/zoneinfo"), Tree.ours(Postgres.system())
    with tempfile.TemporaryDirectory(prefix="zones-", dir="/tmp") as name:
        zones, program = Path(name), tree.program("postgres")
        assert len(name) == len(str(system))
        program.write_bytes(program.read_bytes().replace(bytes(system), bytes(zones)))
        shutil.copytree(
            system, zones, dirs_exist_ok=True, ignore=shutil.ignore_patterns("localtime")
        )
        zones.chmod(0o755)
        yield tree, zones


@pytest.mark.parametrize(
    "key",
    [
        "at::date",
        "(at AT TIME ZONE 'Own')::date",
        "(at AT TIME ZONE zone)::date",
        "own_day(at)",
        "day_of(id)",
        "(((at AT TIME ZONE 'UTC')::text || ' ' || zone)::timestamptz AT TIME ZONE 'UTC')::date",
    ],
)
def test_new_rules_for_a_time_zone(own_zones: tuple[Tree, Path], key: str) -> None:
    (tree, zones), query = own_zones, f"SELECT {key} AS day, count(*) FROM events GROUP BY 1"
    unzoned = "SELECT country, max(at) FROM events GROUP BY 1"
    own_zone = "-c TimeZone=" + ("UTC" if "|| zone" in key else "Own")
    shutil.copy(zones / "Asia/Tokyo", zones / "Own")
    with tree.server() as server:
        database = server.create_database()
        with database.connect(options=own_zone) as db:
            plain_table(db)
            db.execute(
                """ALTER TABLE events ADD zone text DEFAULT 'Own';
                   CREATE FUNCTION own_day(t timestamptz) RETURNS date IMMUTABLE LANGUAGE sql
                       SET timezone = 'UTC' AS $$SELECT (t AT TIME ZONE 'Own')::date$$;
                   CREATE FUNCTION day_of(hour bigint) RETURNS date IMMUTABLE LANGUAGE sql
                       AS 'SELECT to_timestamp(3600 * hour)::date'"""
            )
            create(db, query)
            create(db, query, "kept", keep_history=True)
            create(db, unzoned, "unzoned", keep_history=True)
        shutil.copy(zones / "America/Lima", zones / "Own")
        with database.connect(options=own_zone) as db:
            insert(db, 500, 550)
            heals(db, query)
            follow_remedy(db, "kept", "has other rules")
            check(db, query, "kept")
            check(db, unzoned, "unzoned")


@pytest.mark.parametrize(("zone", "matters"), [("+09", False), (" Own", True)])
def test_the_rules_of_other_zones_matter_once_a_row_has_named_one(
    own_zones: tuple[Tree, Path], zone: str, matters: bool
) -> None:
    (tree, zones), query = own_zones, "SELECT at::timestamptz, count(*) FROM events GROUP BY 1"
    shutil.copy(zones / "Asia/Tokyo", zones / "Own")
    with tree.server() as server:
        database = server.create_database()
        with database.connect() as db:
            db.execute("CREATE TABLE events (at text)")
            create(db, query, keep_history=True)
            db.execute("INSERT INTO events VALUES ('Thu, 1 Jan 2026 10:00 GMT')")
            db.execute("INSERT INTO events VALUES (%s)", [f"2026-01-01T10:00{zone}"])
        with database.connect() as db:
            check(db, query)
        shutil.copy(zones / "America/Lima", zones / "Own")
        with database.connect() as db:
            assert (CHANGED in str(problem(db))) == matters


def test_a_zone_that_the_server_lacks_stops_no_write_and_loses_no_row(
    own_zones: tuple[Tree, Path],
) -> None:
    (tree, zones), unzoned = own_zones, "SELECT country, max(at) FROM events GROUP BY 1"
    shutil.copy(zones / "Asia/Tokyo", zones / "Own")
    with tree.server() as server:
        database = server.create_database()
        with database.connect(options="-c TimeZone=Own") as db:
            plain_table(db)
            create(db)
            create(db, name="kept", keep_history=True)
            create(db, unzoned, "unzoned", keep_history=True)
        (zones / "Own").unlink()
        with database.connect() as db:
            insert(db, 500, 550)
            check(db, unzoned, "unzoned")
            for name in ("daily", "kept"):
                assert refused(db, f"TABLE {name}").sqlstate == "55000"
                assert 'TimeZone set to "Own"' in str(problem(db, name))
        shutil.copy(zones / "Asia/Tokyo", zones / "Own")
        with database.connect(options="-c TimeZone=Own") as db:
            follow_remedy(db, "kept", "may not have counted")
            for name in ("daily", "kept"):
                check(db, DAILY, name)


def test_a_renamed_text_search_configuration_matters_only_where_it_is_used(db: Connection) -> None:
    searching = "SELECT words(country), count(*) FROM events GROUP BY 1"
    plain_table(db)
    db.execute(
        f"""{FUNCTIONS}; CREATE TEXT SEARCH CONFIGURATION mine (COPY = english);
            SET default_text_search_config = mine;
            CREATE FUNCTION words(t text) RETURNS int IMMUTABLE LANGUAGE plpgsql
                AS 'BEGIN RETURN length(to_tsvector(t)); END'"""
    )
    create(db, QUERY)
    create(db, searching, "searching")
    db.execute("RESET ALL; ALTER TEXT SEARCH CONFIGURATION mine RENAME TO other")
    insert(db, 500, 550)
    check(db, QUERY)
    assert "default_text_search_config" in str(problem(db, "searching"))
    db.execute("ALTER TEXT SEARCH CONFIGURATION other RENAME TO mine")
    assert value(db, "SELECT sum(count) FROM searching") == 551
