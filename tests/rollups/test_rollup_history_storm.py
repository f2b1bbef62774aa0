"""A storm of writes, in which one connection ages, replaces, writes, orphans and dumps history.

The model has two parts: `frozen` holds each row of a group that is history, and the live groups
have theirs in `events`. Events lie between 01:00 and 22:00, so all groups of a day age together.
"""

import random

import pytest

from runner import Connection, Database
from support.rollups import (
    age_until,
    bounds,
    check,
    create,
    differences,
    interval_since,
    restored,
    unseen,
)
from support.storms import storm, survives, turn

DAYS = 8
QUERY = """SELECT at::date AS day, user_id % 2 AS side, hll_add_agg(user_id) AS users,
    count(*) AS events{} FROM {} GROUP BY 1, 2"""
MODEL = QUERY.format("", "counted")
SHOWN = "(SELECT day, side, users, events FROM kept)"
IS_LIVE = "at >= (TABLE live_from)"


def new_rows(dice: random.Random, first_day: int = 0, days: int = DAYS) -> str:
    return f"""SELECT nextval('ids') AS id,
            timestamptz '2026-01-01 01:00Z'
                + ({first_day} + i * {dice.randrange(99)} % {days}) * interval '1 day'
                + i * {dice.randrange(9999)} % 1260 * interval '1 min' AS at,
            i * {dice.randrange(999)} % 997 AS user_id
        FROM generate_series(1, {dice.choice([1, 1, 5, 60])}) AS i"""


def insert(dice: random.Random) -> str:
    return f"""WITH new AS (INSERT INTO events {new_rows(dice)} RETURNING *)
        INSERT INTO frozen SELECT * FROM new WHERE NOT {IS_LIVE}"""


def write(dice: random.Random) -> str:
    some = f"id % 23 = {dice.randrange(23)}"
    return dice.choice(
        [
            *[insert(dice)] * 3,
            f"DELETE FROM events WHERE {some}",
            f"UPDATE events SET user_id = user_id + 1 WHERE {some} AND {IS_LIVE}",
            f"UPDATE events SET at = '2026-01-0{DAYS} 12:00Z' WHERE {some} AND {IS_LIVE}",
            f"SAVEPOINT s; {insert(dice)}; DELETE FROM events WHERE {some}; ROLLBACK TO s",
        ]
    )


class Upheavals:
    """Each method that begins with `do_` is one, and has the database to itself."""

    def __init__(
        self, database: Database, db: Connection, seed: int, partitioned: bool, ages: bool
    ) -> None:
        self.database, self.db, self.partitioned, self.ages = database, db, partitioned, ages
        self.dice = random.Random(seed)
        self.history_days = 1 if ages else DAYS
        self.more_columns = ""
        self.has_gap = False
        columns = "(id bigint, at timestamptz, user_id bigint)"
        db.execute(f"CREATE TABLE events {columns} {'PARTITION BY RANGE (at)' * partitioned}")
        for day in range(DAYS * partitioned):
            db.execute(f"CREATE TABLE d{day} PARTITION OF events {bounds(day)}")
        db.execute(
            f"""CREATE TABLE frozen (LIKE events); CREATE SEQUENCE ids;
                CREATE TABLE live_from AS
                    SELECT timestamptz '2026-01-0{self.history_days + 1}' AS at;
                CREATE VIEW counted AS
                    TABLE frozen UNION ALL SELECT * FROM events WHERE {IS_LIVE}"""
        )
        self.replace()

    def cutoff(self) -> str:
        return f"2026-01-0{self.history_days} 23:00Z"

    def replace(self) -> None:
        keeping = {"history_after": interval_since(self.db, self.cutoff())} if self.ages else {}
        query = QUERY.format(self.more_columns, "events")
        create(self.db, query, "kept", keep_history=True, or_replace=True, **keeping)

    def do_merge(self) -> None:
        self.db.execute("SELECT hll_vacuum_rollup('kept')")

    def do_age(self) -> None:
        if self.history_days < DAYS - 2:
            self.history_days += 1
            first_live = f"'2026-01-0{self.history_days + 1}'"
            self.db.execute(
                f"INSERT INTO frozen SELECT * FROM events WHERE {IS_LIVE} AND at < {first_live}"
            )
            self.db.execute(f"UPDATE live_from SET at = {first_live}")
            age_until(self.db, self.cutoff())

    def do_expire(self) -> None:
        day = self.dice.randint(1, self.history_days)
        self.db.execute(f"DELETE FROM events WHERE at < '2026-01-0{day} 12:00Z'")

    def do_move(self) -> None:
        some = f"id % 3 = {self.dice.randrange(3)}"
        self.db.execute(
            f"""CREATE TEMP TABLE taken (LIKE events) ON COMMIT DROP;
                WITH gone AS (DELETE FROM events WHERE {some} RETURNING *)
                INSERT INTO taken TABLE gone;
                SELECT hll_vacuum_rollup('kept'); INSERT INTO events TABLE taken"""
        )

    def do_replace(self) -> None:
        self.more_columns = self.dice.choice(["", ", max(id)", ", min(at), avg(user_id)"])
        self.replace()

    def do_insert_into_history(self) -> None:
        self.db.execute(
            f"""WITH older AS (INSERT INTO frozen {new_rows(self.dice, -1, 2)} RETURNING *)
                INSERT INTO kept (day, side, users, events) {QUERY.format("", "older")}"""
            * ("avg" not in self.more_columns)
        )

    def do_delete_from_history(self) -> None:
        day, side = f"'2026-01-0{self.dice.randint(1, self.history_days)}'", self.dice.randrange(2)
        for table in ("events", "frozen"):
            self.db.execute(f"DELETE FROM {table} WHERE at::date = {day} AND user_id % 2 = {side}")
        self.db.execute(f"DELETE FROM kept WHERE day = {day} AND side = {side}")

    def do_cascade(self) -> None:
        self.do_merge()
        self.db.execute("DROP VIEW kept_hll_query CASCADE")
        self.replace()

    def do_keep_a_table(self) -> None:
        with self.db.transaction(force_rollback=True):
            self.db.execute("SELECT hll_drop_rollup('kept', keep_table => true)")
            assert differences(self.db, MODEL, SHOWN) == []

    def do_truncate(self) -> None:
        self.close_gap()
        self.db.execute("TRUNCATE events")

    def do_swap_a_partition(self) -> None:
        day = self.dice.randrange(DAYS)
        if self.partitioned:
            self.do_merge()
            self.db.execute(
                f"DROP TABLE d{day}; CREATE TABLE d{day} PARTITION OF events {bounds(day)}"
            )
            self.do_merge()

    def do_write_live_groups_unseen(self) -> None:
        if self.ages:
            self.do_merge()
            unseen(self.db, f"INSERT INTO events {new_rows(self.dice, DAYS - 2, 2)}")
            self.has_gap = True

    def close_gap(self) -> None:
        """Once the table is gone or restored, reads fail for a gap that no merge has looked at."""
        if self.has_gap:
            with self.database.connect() as other:
                other.execute("SELECT hll_vacuum_rollup('kept')")
            self.has_gap = False

    def do_dump(self) -> None:
        self.close_gap()
        copy = restored(self.database)
        with copy.connect() as db:
            db.execute(f"BEGIN; {write(self.dice)}; COMMIT")
            assert differences(db, MODEL, SHOWN) == []
        copy.drop()

    def run(self, rounds: int) -> None:
        upheavals = [name for name in dir(self) if name.startswith("do_")] * rounds
        self.dice.shuffle(upheavals)
        for name in upheavals:

            def step(name: str = name) -> None:
                with turn(self.db, ""), self.db.transaction():
                    getattr(self, name)()
                    assert differences(self.db, MODEL, SHOWN) == []

            while not survives(step, name):
                pass
            for _ in range(5):
                survives(self.write, name)

    def write(self) -> None:
        with self.db.transaction():
            self.db.execute(insert(self.dice))


@pytest.mark.server_warning("there is no transaction in progress")
@pytest.mark.parametrize("ages", [False, True], ids=["keep_history", "history_after"])
@pytest.mark.parametrize("partitioned", [False, True], ids=["plain", "partitioned"])
@pytest.mark.parametrize(
    ("seed", "rounds"),
    [(1, 2), *(pytest.param(seed, 8, marks=pytest.mark.slow) for seed in (2, 3))],
)
def test_history_equals_its_model(
    database: Database, db: Connection, seed: int, rounds: int, partitioned: bool, ages: bool
) -> None:
    database.psql(f"ALTER DATABASE {database.name} SET deadlock_timeout = '50ms'")
    upheavals = Upheavals(database, db, seed, partitioned, ages)

    def read(db: Connection, _: random.Random) -> str:
        assert differences(db, MODEL, SHOWN) == []
        return "read"

    with storm(database, seed, write, read) as tally:
        upheavals.run(rounds)
    assert min(tally["write"], tally["read"]) >= rounds, tally
    upheavals.more_columns = ""
    upheavals.replace()
    check(db, MODEL, "kept")
