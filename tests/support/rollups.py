"""An event table, a rollup of it, and the comparison of any rollup with its query."""

import re
from typing import Any

import psycopg
import pytest

from runner import Connection, Database

from .plans import rows, value

COLUMNS = "(id bigint, at timestamptz, country text, user_id bigint, revenue numeric(10, 2))"
DAILY = """SELECT at::date AS day, country, hll_add_agg(user_id) AS users, count(*) AS events,
    sum(revenue) AS revenue FROM events GROUP BY 1, 2"""
EVER = DAILY.replace("FROM events", "FROM ever")
"""What history should hold, if the table `ever` has each row that was inserted."""
WORKERS = """SELECT count(*) FROM pg_stat_activity
    WHERE backend_type ~ 'rollup' AND datname = current_database()"""


def events(first: int, last: int) -> str:
    """A query of these rows. They come 100 a day from the start of 2026."""
    return f"""SELECT i::bigint, timestamptz '2026-01-01 00:00Z' + i * interval '864 s',
        (ARRAY['US', 'DE', NULL])[1 + i % 3], i * 7 % 211, i % 97 / 4.0
        FROM generate_series({first}, {last}) AS i"""


def insert(db: Connection, first: int, last: int, table: str = "events") -> None:
    db.execute(f"INSERT INTO {table} {events(first, last)}")


def create(db: Connection, query: str = DAILY, name: str = "daily", **options: bool | str) -> None:
    named = "".join(f", {option} => {choice}" for option, choice in options.items())
    db.execute(f"SELECT hll_create_rollup(%s, %s{named})", (name, query))


def plain_table(db: Connection) -> None:
    db.execute(f"CREATE TABLE events {COLUMNS}; ALTER TABLE events ADD PRIMARY KEY (id)")
    insert(db, 0, 499)


def partitioned_table(db: Connection) -> None:
    """With a partition for each of the first five days, `d0` to `d4`."""
    db.execute(f"CREATE TABLE events {COLUMNS} PARTITION BY RANGE (at)")
    for day in range(5):
        db.execute(f"CREATE TABLE d{day} PARTITION OF events {bounds(day)}")
    insert(db, 0, 499)


def bounds(day: int) -> str:
    return f"FOR VALUES FROM ('2026-01-{day + 1:02} 00:00Z') TO ('2026-01-{day + 2:02} 00:00Z')"


def differences(db: Connection, query: str = DAILY, name: str = "daily") -> list[Any]:
    """The rows that only one of the two has, byte for byte and under one snapshot."""
    return db.execute(
        f"""SELECT line, sum(side) FROM (
                SELECT r::text AS line, 1 AS side FROM {name} AS r
                UNION ALL SELECT q::text, -1 FROM ({query}) AS q) AS both_sides
            GROUP BY 1 HAVING sum(side) <> 0"""
    ).fetchall()


def check(db: Connection, query: str = DAILY, name: str = "daily") -> None:
    """The rollup holds its query's result, before a merge and after."""
    assert differences(db, query, name) == []
    db.execute("SELECT hll_vacuum_rollup(%s)", (name,))
    assert differences(db, query, name) == []
    status = "SELECT pending, problem FROM hll_rollups WHERE rollup = %s::regclass"
    assert db.execute(status, (name,)).fetchall() == [(0, None)]


def rows_read(db: Connection, query: str = "SELECT count(*) FROM daily") -> int:
    """How many rows of the event tables the query reads."""
    counter = """SELECT sum(seq_tup_read + coalesce(idx_tup_fetch, 0))::int
        FROM pg_stat_xact_user_tables WHERE relname !~ '_hll_parts'"""
    with db.transaction():
        before = value(db, counter)
        db.execute(query)
        return int(value(db, counter) - before)


def refused(db: Connection, sql: str, *parameters: Any) -> psycopg.errors.Diagnostic:
    with pytest.raises(psycopg.Error) as caught:
        db.execute(sql, parameters or None)
    return caught.value.diag


def problem(db: Connection, name: str = "daily") -> str | None:
    query = "SELECT problem FROM hll_rollups WHERE rollup = %s::regclass"
    [(found,)] = db.execute(query, (name,)).fetchall()
    return None if found is None else str(found)


def call_in(hint: str | None) -> str:
    """The first call that a hint names with its argument, as a statement."""
    [call, *_] = re.findall(r"hll_\w+\('[^']+'\)", str(hint))
    return f"SELECT {call}"


def follow_remedy(db: Connection, name: str, cause: str) -> None:
    """A read fails for this cause. `problem` says so too, and how to mend it."""
    with db.transaction(force_rollback=True):
        error = refused(db, f"TABLE {name}")
    assert error.sqlstate == "55000"
    assert cause in f"{error.message_primary} {error.message_detail}"
    assert str(error.message_hint) in str(problem(db, name))
    db.execute(call_in(error.message_hint))
    assert problem(db, name) is None


def keep_counts(db: Connection, hint: str | None) -> None:
    [call] = re.findall(r"hll_refresh_rollup\('[^']+', keep_counts => true\)", str(hint))
    db.execute(f"SELECT {call}")


def interval_since(db: Connection, cutoff: str) -> str:
    """The `history_after` under which the groups from before this time are history by now."""
    seconds = value(db, f"SELECT extract(epoch FROM clock_timestamp() - '{cutoff}')::bigint")
    return f"'{seconds} s'"


def age_until(db: Connection, cutoff: str, name: str = "kept") -> None:
    """As if time passed until this is the cutoff: it shortens the interval in the guard."""
    guard = f"tgrelid = '{name}_hll_parts'::regclass AND tgname = 'hll_rollup_guard'"
    stored = value(db, f"SELECT tgargs FROM pg_trigger WHERE {guard}")
    form, mode, _, *settings = stored.split(b"\0")
    interval = interval_since(db, cutoff).strip("'").encode()
    with db.transaction():
        arguments = b"\0".join([form, mode, interval, *settings])
        db.execute(f"UPDATE pg_trigger SET tgargs = %s WHERE {guard}", (arguments,))
        # This has each backend read the trigger again.
        db.execute(f"GRANT SELECT ON {name}_hll_parts TO CURRENT_USER")


def restored(database: Database) -> Database:
    """Another database, from a dump of this one."""
    copy = database.server.create_database(extension=False)
    copy.psql(database.run("pg_dump").stdout)
    return copy


def both_kinds(db: Connection, partitioned: bool = False) -> None:
    """The live rollup `daily` and the history `kept`, whose first day and a half have expired."""
    (partitioned_table if partitioned else plain_table)(db)
    db.execute("CREATE TABLE ever AS TABLE events")
    create(db)
    create(db, name="kept", keep_history=True)
    db.execute("DELETE FROM events WHERE id < 150")


def check_both(db: Connection) -> None:
    check(db)
    check(db, EVER, "kept")
    assert (rows_read(db), rows_read(db, "TABLE kept")) == (0, 0)


def late(first: int, last: int, table: str = "events") -> str:
    """Inserts other rows at the times of these."""
    return f"""INSERT INTO {table} SELECT id + 1000, at, country, user_id + 1000, revenue
        FROM ({events(first, last)}) AS new (id, at, country, user_id, revenue)"""


def unseen(db: Connection, statement: str, table: str = "events") -> None:
    """Before PostgreSQL 14.5, the command does not reach the triggers of partitions."""
    tables = f"SELECT relid::text FROM pg_partition_tree('{table}') UNION SELECT '{table}'"
    names = [name for (name,) in rows(db, tables)]
    for name in names:
        db.execute(f"ALTER TABLE {name} DISABLE TRIGGER ALL")
    db.execute(statement)
    for name in names:
        db.execute(f"ALTER TABLE {name} ENABLE TRIGGER ALL")
