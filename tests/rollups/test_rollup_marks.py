"""Marked groups are found through the indexes of the parts and of the table, and are right."""

import random

import pytest

from runner import Connection
from support.plans import value
from support.rollups import COLUMNS, check, create, differences, events, rows_read

ROWS = 60_000
RESULTS = "hll_add_agg(user_id) AS users, count(*) AS events"
PARTS_READ = """SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables
    WHERE relname = 'daily_hll_parts'"""


def indexed_table(db: Connection, partitioned: bool = False) -> None:
    """It has 600 days. A few rows have no time, and a few no user."""
    db.execute(f"CREATE TABLE events {COLUMNS} {'PARTITION BY HASH (id)' * partitioned}")
    for remainder in range(3 * partitioned):
        bounds = f"FOR VALUES WITH (MODULUS 3, REMAINDER {remainder})"
        db.execute(f"CREATE TABLE h{remainder} PARTITION OF events {bounds}")
    db.execute(
        f"""INSERT INTO events SELECT id, CASE WHEN id % 5000 > 0 THEN at END, country,
                CASE WHEN id % 4999 > 0 THEN id / 30 END
            FROM ({events(0, ROWS - 1)}) AS each (id, at, country)"""
    )
    db.execute("CREATE INDEX ON events (at); CREATE INDEX ON events (user_id); ANALYZE events")


@pytest.mark.parametrize("days", [2, 20, 75])
def test_a_read_and_a_merge_take_only_the_rows_of_the_marked_days(
    db: Connection, days: int
) -> None:
    indexed_table(db)
    query = f"SELECT at::date AS day, country, {RESULTS} FROM events GROUP BY 1, 2"
    create(db, query)
    with db.transaction():
        # All three groups of each of these days.
        db.execute(f"UPDATE events SET revenue = 1, user_id = 0 WHERE id / 100 % {600 // days} = 1")
        # The first group is computed twice, and the rows with no time are read each time.
        # The planner also looks at the ends of the index.
        most = (days + 1) * 100 + 2 * ROWS // 5000 + 20
        assert days * 100 <= rows_read(db) <= most
        assert days * 100 <= rows_read(db, "SELECT hll_vacuum_rollup('daily')") <= most
        assert differences(db, query) == []


def test_one_marked_group_is_found_among_the_parts_by_their_index(db: Connection) -> None:
    indexed_table(db)
    create(db, f"SELECT user_id, country, {RESULTS} FROM events GROUP BY 1, 2")
    with db.transaction():
        db.execute("DELETE FROM events WHERE id = 300")
        before = value(db, PARTS_READ)
        assert value(db, "SELECT events FROM daily WHERE user_id = 10 AND country = 'US'") == 9
        assert value(db, PARTS_READ) - before < 50


@pytest.mark.parametrize("partitioned", [False, True], ids=["plain", "partitioned"])
@pytest.mark.parametrize(
    "keys",
    [
        "at::date, country",
        # Their spans overlap, and one group has rows with a time and rows with none.
        "date_trunc('day', coalesce(at, '2026-01-09') + id % 3 * interval '20 h'), id % 2",
        "user_id, country",
        "at::date, user_id",
        "at::date, CASE WHEN id % 100 = 1 THEN repeat(country, 1000) ELSE country END",
    ],
)
def test_random_changes_leave_the_rollup_equal_to_its_query(
    db: Connection, keys: str, partitioned: bool
) -> None:
    indexed_table(db, partitioned)
    db.execute("CREATE INDEX ON events (id)")
    query = f"SELECT {keys}, {RESULTS} FROM events WHERE id % 7 > 0 GROUP BY 1, 2"
    create(db, query)
    dice = random.Random(keys)
    for count in (2, 30):
        ids = [*dice.sample(range(ROWS), count), 5000 * dice.randrange(12), 4999, 801]
        with db.transaction():
            db.execute(
                "UPDATE events SET user_id = user_id + 1, id = id + 2 WHERE id = ANY (%s)", (ids,)
            )
            db.execute("DELETE FROM events WHERE id = ANY (%s)", ([each + 1 for each in ids],))
            check(db, query)
