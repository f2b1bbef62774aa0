"""A storm of writes, in which one connection does all that could make a rollup wrong.

`daily` is live, and `kept` keeps history. The table `ever` is the model of that: each insert goes
there too. Every read is right or names its remedy, which the test then follows.
"""

import random

import psycopg
import pytest

from runner import Connection, Database
from support.rollups import bounds, call_in, check, create, differences, problem, refused, unseen
from support.storms import DEADLOCK, storm, survives, turn

QUERY = """SELECT at::date AS day, {} AS bucket, hll_add_agg(user_id) AS users, count(*) AS events
    FROM {} GROUP BY 1, 2"""
ORACLES = {
    "daily": QUERY.format("bucket(user_id)", "events"),
    "kept": QUERY.format("bucket", "ever"),
}
BUCKET = """CREATE OR REPLACE FUNCTION bucket(n bigint) RETURNS bigint IMMUTABLE LANGUAGE sql
    AS 'SELECT n % {}'"""
# What a refresh does after a change of meaning, as docs/operating.md states it.
RECOMPUTE_WHOLE_DAYS = """
    WITH whole AS (
        SELECT day
        FROM (SELECT at::date AS day, count(*), min(at) FROM events GROUP BY 1) AS held
        LEFT JOIN (SELECT at::date AS day, count(*), min(at) FROM ever GROUP BY 1) AS counted
            USING (day)
        WHERE counted.count IS NULL OR held.count >= counted.count AND held.min <= counted.min
    ), forgotten AS (DELETE FROM ever WHERE at::date IN (TABLE whole))
    INSERT INTO ever SELECT *, bucket(user_id) FROM events WHERE at::date IN (TABLE whole)"""


def insert(
    dice: random.Random, table: str = "events", sign: int = 1, day: int | None = None
) -> str:
    """Writers leave rows with a negative ID alone: one that expired unseen could not be counted."""
    first, days = (0, 5) if day is None else (day, 1)
    return f"""WITH new AS (
            INSERT INTO {table} SELECT {sign} * nextval('ids'),
                timestamptz '2026-01-0{first + 1}'
                    + (i * {dice.randrange(9999)} % {days * 1440}) * interval '1 min',
                i * {dice.randrange(999)} % 997
            FROM generate_series(1, {dice.choice([1, 1, 5, 60])}) AS i RETURNING *)
        INSERT INTO ever SELECT *, bucket(user_id) FROM new"""


def write(dice: random.Random) -> str:
    some = f"id > 0 AND id % 9 = {dice.randrange(9)} AND at < '2026-01-03'"
    return dice.choice(
        [
            *[insert(dice)] * 3,
            f"DELETE FROM events WHERE {some}",
            f"UPDATE events SET user_id = user_id + 1 WHERE {some}",
            f"UPDATE events SET at = '2026-01-0{dice.randint(1, 2)} 12:00' WHERE {some}",
            f"SAVEPOINT s; {insert(dice)}; ROLLBACK TO s",
        ]
    )


def read(db: Connection, name: str) -> str | None:
    """The remedy, if the rollup names one. Otherwise its rows are right."""
    try:
        assert differences(db, ORACLES[name], name) == []
    except psycopg.errors.ObjectNotInPrerequisiteState as error:
        assert name == "kept"
        return call_in(error.diag.message_hint)
    return None


class Upheavals:
    """Each method that begins with `do_` is one."""

    def __init__(self, database: Database, db: Connection, seed: int, partitioned: bool) -> None:
        self.database, self.db, self.partitioned = database, db, partitioned
        self.dice = random.Random(seed)
        self.modulus = 2
        self.remedies = 0

    def leaf(self) -> str:
        return f"d{self.dice.randrange(5)}" if self.partitioned else "events"

    def mend(self, db: Connection) -> None:
        assert read(db, "daily") is None
        if remedy := read(db, "kept"):
            assert problem(db, "kept") is not None
            db.execute(remedy)
            self.remedies += 1
        assert (read(db, "kept"), problem(db, "kept")) == (None, None)

    def do_insert_unseen(self) -> None:
        with self.db.transaction():
            unseen(self.db, insert(self.dice, sign=-1))

    def do_disable_around_nothing(self) -> None:
        with self.db.transaction():
            unseen(self.db, "SELECT")
        assert read(self.db, "kept") is None

    def do_insert_as_a_replica(self) -> None:
        self.do_disable_around_nothing()
        self.db.execute(
            f"SET LOCAL session_replication_role = replica; {insert(self.dice, sign=-1)}"
        )

    def do_replace_the_function(self) -> None:
        self.modulus = self.modulus % 4 + 1
        with turn(self.db, ""):
            self.db.execute(BUCKET.format(self.modulus))
        self.db.execute(insert(self.dice))
        with turn(self.db, ""), self.db.transaction():
            with self.db.transaction(force_rollback=True):
                remedy = call_in(refused(self.db, "TABLE kept").message_hint)
            self.db.execute(f"{RECOMPUTE_WHOLE_DAYS}; {remedy}")

    def do_truncate(self) -> None:
        self.db.execute(f"TRUNCATE {self.leaf()}")

    def do_rewrite(self) -> None:
        self.db.execute(f"VACUUM FULL {self.dice.choice([self.leaf(), 'kept_hll_parts'])}")

    def do_truncate_the_parts(self) -> None:
        self.db.execute("TRUNCATE daily_hll_parts")
        assert refused(self.db, "TRUNCATE kept_hll_parts").sqlstate in ("42809", DEADLOCK)

    def do_merge(self) -> None:
        self.db.execute(f"SELECT hll_vacuum_rollup('{self.dice.choice(list(ORACLES))}')")

    def do_truncate_and_restore_the_events(self) -> None:
        options = self.dice.choice([[], ["--disable-triggers"]])
        with turn(self.db, ""):
            tables = ("--table=events", "--table=d[0-9]")
            script = self.database.run("pg_dump", "--data-only", *tables, *options).stdout
            self.db.execute("TRUNCATE events")
            self.database.psql(script)

    def do_dump(self) -> None:
        copy = self.database.server.create_database(extension=False)
        copy.psql(self.database.run("pg_dump").stdout)
        with copy.connect() as db:
            db.execute(insert(self.dice))
            assert [read(db, name) for name in ORACLES] == [None, None]
        copy.drop()

    def do_attach_again(self) -> None:
        day = self.dice.randrange(5)
        if self.partitioned:
            self.db.execute(
                f"""ALTER TABLE events DETACH PARTITION d{day};
                    ALTER TABLE events ATTACH PARTITION d{day} {bounds(day)}"""
            )

    def do_swap_a_partition(self) -> None:
        day = self.dice.randrange(5)
        if self.partitioned:
            self.db.execute(
                f"""DROP TABLE d{day}; CREATE TABLE d{day} (LIKE events);
                    {insert(self.dice, f"d{day}", -1, day)};
                    ALTER TABLE events ATTACH PARTITION d{day} {bounds(day)}"""
            )

    def run(self, rounds: int) -> None:
        upheavals = [name for name in dir(self) if name.startswith("do_")] * rounds
        self.dice.shuffle(upheavals)
        for name in upheavals:
            for step in (getattr(self, name), lambda: self.mend(self.db)):
                while not survives(step, name):
                    pass


def set_up(db: Connection, partitioned: bool) -> None:
    columns = "(id bigint, at timestamptz, user_id bigint)"
    db.execute(f"CREATE TABLE events {columns} {'PARTITION BY RANGE (at)' * partitioned}")
    for day in range(5 * partitioned):
        db.execute(f"CREATE TABLE d{day} PARTITION OF events {bounds(day)}")
    db.execute("CREATE TABLE ever (LIKE events, bucket bigint); CREATE SEQUENCE ids")
    db.execute(BUCKET.format(2))
    create(db, ORACLES["daily"])
    create(db, ORACLES["daily"], "kept", keep_history=True)


@pytest.mark.server_warning("there is no transaction in progress")
@pytest.mark.parametrize("partitioned", [False, True], ids=["plain", "partitioned"])
@pytest.mark.parametrize(
    ("seed", "rounds"),
    [(1, 2), *(pytest.param(seed, 12, marks=pytest.mark.slow) for seed in (2, 3))],
)
def test_every_read_is_right_or_names_a_remedy_that_works(
    database: Database, db: Connection, seed: int, rounds: int, partitioned: bool
) -> None:
    database.psql(f"ALTER DATABASE {database.name} SET deadlock_timeout = '50ms'")
    set_up(db, partitioned)

    def read_either(db: Connection, dice: random.Random) -> str:
        return "refusal" if read(db, dice.choice(list(ORACLES))) else "read"

    upheavals = Upheavals(database, db, seed, partitioned)
    with storm(database, seed, write, read_either) as tally:
        upheavals.run(rounds)
    assert min(tally["write"], tally["read"], upheavals.remedies) >= rounds, tally
    for name, query in ORACLES.items():
        check(db, query, name)
