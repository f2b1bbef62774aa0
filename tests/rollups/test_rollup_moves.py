"""A row that a transaction deletes and inserts again counts once in history."""

import pytest

from runner import Connection
from support.plans import value
from support.rollups import (
    both_kinds,
    bounds,
    check_both,
    create,
    interval_since,
    late,
    plain_table,
)

TAKE = """CREATE TEMP TABLE taken (LIKE events);
    WITH gone AS (DELETE FROM events WHERE {} RETURNING *) INSERT INTO taken TABLE gone"""
PUT_BACK = "INSERT INTO events TABLE taken"


@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize(
    "move",
    [
        f"{TAKE.format('id > 200')}; {PUT_BACK}",
        "WITH gone AS (DELETE FROM events RETURNING *) INSERT INTO events TABLE gone",
        f"{TAKE.format('true')}; SAVEPOINT s; {PUT_BACK}; ROLLBACK TO s; {PUT_BACK}",
        f"""SAVEPOINT s; {TAKE.format("true")}; RELEASE s;
            SELECT hll_vacuum_rollup('kept'); {PUT_BACK}""",
    ],
    ids=["two statements", "one", "a return that is undone", "a merge between"],
)
def test_a_row_that_comes_back_counts_once(db: Connection, partitioned: bool, move: str) -> None:
    both_kinds(db, partitioned)
    db.execute(f"BEGIN; {move}; {late(200, 210)}; {late(200, 210, 'ever')}; COMMIT")
    check_both(db)


@pytest.mark.parametrize(
    ("steps", "more"),
    [
        (f"{PUT_BACK}; {PUT_BACK}", 2),
        (f"COMMIT; BEGIN; {PUT_BACK}", 2),
        (f"UPDATE taken SET note = 'other' WHERE id = 1; {PUT_BACK}", 1),
        (f"UPDATE taken SET note = NULL WHERE id = 1; {PUT_BACK}", 1),
        ("SAVEPOINT s; DELETE FROM events; ROLLBACK TO s; INSERT INTO events TABLE events", 1),
    ],
    ids=["twice", "in another transaction", "changed", "made NULL", "not deleted after all"],
)
def test_any_other_row_counts(db: Connection, steps: str, more: int) -> None:
    db.execute("CREATE TABLE events AS SELECT id, 'first' AS note FROM generate_series(1, 3) AS id")
    create(db, "SELECT count(*) FROM events", keep_history=True)
    db.execute(f"BEGIN; {TAKE.format('id < 3')}; {steps}; COMMIT")
    assert value(db, "TABLE daily") == 3 + more


def test_a_row_is_known_in_a_partition_that_stores_it_otherwise(db: Connection) -> None:
    db.execute(
        """CREATE TABLE events (at timestamptz, body text, tags int[]) PARTITION BY RANGE (at);
           CREATE TABLE rest PARTITION OF events DEFAULT;
           INSERT INTO events SELECT '2026-01-01 10:00Z', repeat(i::text, (10 ^ i)::int), ARRAY[i]
           FROM generate_series(1, 5) AS i"""
    )
    create(db, "SELECT count(*) FROM events", keep_history=True)
    db.execute(
        f"""BEGIN; {TAKE.format("true")};
            CREATE TABLE d0 (tags int[], gone int, body text, at timestamptz);
            ALTER TABLE d0 DROP gone, ALTER body SET STORAGE EXTERNAL;
            ALTER TABLE events ATTACH PARTITION d0 {bounds(0)};
            INSERT INTO d0 SELECT tags, body || '', at FROM taken; COMMIT"""
    )
    assert value(db, "TABLE daily") == 5


def test_more_rows_than_work_mem_holds_are_known(db: Connection) -> None:
    db.execute("CREATE TABLE events AS SELECT i % 9000 AS id FROM generate_series(1, 20000) AS i")
    create(db, "SELECT count(*) FROM events", keep_history=True)
    files = "SELECT count(*) FROM pg_ls_tmpdir()"
    db.execute(f"SET work_mem = '64kB'; BEGIN; {TAKE.format('true')}")
    db.execute(f"SAVEPOINT s; {PUT_BACK}; ROLLBACK TO s; {PUT_BACK}; {PUT_BACK} LIMIT 7")
    assert value(db, files) == 2
    db.execute("COMMIT")
    assert (value(db, "TABLE daily"), value(db, files)) == (20007, 0)


def test_rows_that_a_refresh_has_taken_out_count_when_they_come_back(db: Connection) -> None:
    both_kinds(db)
    refresh = "SELECT hll_refresh_rollup('kept', '2026-01-04', '2026-01-04')"
    db.execute(f"BEGIN; {TAKE.format('id BETWEEN 310 AND 320')}; {refresh}; {PUT_BACK}; COMMIT")
    check_both(db)


def test_a_reload_across_the_cutoff_counts_once(db: Connection) -> None:
    plain_table(db)
    query = "SELECT at::date, count(*) FROM events GROUP BY 1"
    create(db, query, history_after=interval_since(db, "2026-01-02 12:00Z"))
    db.execute(f"BEGIN; {TAKE.format('true')}; {PUT_BACK}; COMMIT")
    for _ in range(2):
        assert value(db, "SELECT array_agg(count) FROM daily") == [100] * 5
        db.execute("SELECT hll_vacuum_rollup('daily')")
