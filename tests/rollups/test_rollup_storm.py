"""Seeded random writes from several connections, while readers compare the rollup with its query.

The statements follow from the seed. How they interleave does not.
"""

import random
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from runner import Connection, Database, Server, Tree
from runner.memcheck import scaled
from support.answers import EAGER, compare
from support.backend import wait_until
from support.plans import value
from support.reads import compare_cursors, compare_read, random_read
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
    rows_read,
)

QUERIES = {
    "daily": DAILY,
    "total": """SELECT count(*), approx_count_distinct(user_id), avg(revenue)
        FROM events WHERE id % 3 > 0""",
}
LEVELS = ["READ COMMITTED"] * 3 + ["REPEATABLE READ", "SERIALIZABLE"]
# What concurrent transactions may do to each other, with or without a rollup: a deadlock, a failure
# to serialize, and a row for a partition that is detached just now.
EXPECTED = {"40P01", "40001", "23514"}


def write(dice: random.Random, partitioned: bool) -> str:
    first = dice.randrange(480)
    rows = events(first, min(499, first + dice.choice([0, 0, 3, 40, 250])))
    some = f"id BETWEEN {first} AND {first + dice.choice([0, 5, 30])}"
    day = dice.randrange(5)
    choices = [
        f"INSERT INTO events {rows} ON CONFLICT DO NOTHING",
        f"INSERT INTO events {rows} ON CONFLICT DO NOTHING",
        f"DELETE FROM events WHERE {some}",
        f"UPDATE events SET user_id = {dice.randrange(999)}, revenue = NULL WHERE {some}",
        f"UPDATE events SET at = '2026-01-0{day + 1} 12:00', country = 'FR' WHERE {some}",
        f"""WITH gone AS (DELETE FROM events WHERE {some} RETURNING *)
            INSERT INTO events SELECT id, at, 'ES', user_id + 1 FROM gone ON CONFLICT DO NOTHING""",
        f"SAVEPOINT s; DELETE FROM events WHERE {some}; ROLLBACK TO s",
    ]
    if partitioned:
        choices += [
            f"INSERT INTO d{day} {events(100 * day, 100 * day + dice.randrange(20))}",
            f"DELETE FROM d{day} WHERE id % 4 = {dice.randrange(4)}",
        ]
    else:
        choices += [f"INSERT INTO events {rows} ON CONFLICT (id) DO UPDATE SET user_id = {first}"]
    return dice.choice(choices)


def transaction(dice: random.Random, partitioned: bool) -> list[str]:
    name = f"'{dice.random()}'"
    ending = dice.choice(
        [["COMMIT"]] * 4
        + [["ROLLBACK"], [f"PREPARE TRANSACTION {name}", f"COMMIT PREPARED {name}"]]
    )
    writes = [write(dice, partitioned) for _ in range(dice.randint(1, 3))]
    return [f"BEGIN ISOLATION LEVEL {dice.choice(LEVELS)}", *writes, *ending]


def upkeep(dice: random.Random, partitioned: bool) -> list[str]:
    name, day = dice.choice(list(QUERIES)), dice.randrange(5)
    choices = [
        *[f"SELECT hll_vacuum_rollup('{name}')"] * 6,
        f"SELECT hll_refresh_rollup('{name}')",
        f"SELECT hll_refresh_rollup('daily', '2026-01-0{day + 1}', '2026-01-0{day + 2}')",
        f"TRUNCATE d{day}" if partitioned else "TRUNCATE events",
    ]
    if partitioned:
        choices.append(
            f"""ALTER TABLE events DETACH PARTITION d{day}; DELETE FROM d{day} WHERE id % 2 = 0;
                ALTER TABLE events ATTACH PARTITION d{day} {bounds(day)}"""
        )
    ending = dice.choice(["COMMIT"] * 4 + ["ROLLBACK"])
    return [f"BEGIN ISOLATION LEVEL {dice.choice(LEVELS)}", dice.choice(choices), ending]


def compare_answers(db: Connection, dice: random.Random) -> bool:
    """The caller's transaction has one snapshot, and is rolled back."""
    since = f"'2026-01-0{dice.randint(1, 3)} {dice.choice([0, 0, 13])}:00'"
    where = dice.choice(["true", f"at >= {since}", "country = 'US'"])
    key = dice.choice(["country", "at::date", "date_trunc('month', at)"])
    measures = "hll_add_agg(user_id), count(*), sum(revenue)"
    db.execute(f"SAVEPOINT eager; {EAGER}")
    is_used = compare(db, f"SELECT {key}, {measures} FROM events WHERE {where} GROUP BY 1")
    db.execute("ROLLBACK TO eager")
    return is_used


def storm(database: Database, seed: int, partitioned: bool, steps: int) -> Counter[str]:
    tally: Counter[str] = Counter()
    done = threading.Event()

    def act(number: int, plan: Callable[[random.Random, bool], list[str]]) -> None:
        dice = random.Random(f"{seed} {number}")
        with database.connect() as db:
            for _ in range(steps):
                try:
                    for statement in plan(dice, partitioned):
                        db.execute(statement)
                    tally[plan.__name__] += 1
                except psycopg.Error as error:
                    if error.sqlstate not in EXPECTED:
                        raise
                    db.execute("ROLLBACK")

    def read(level: str) -> None:
        dice = random.Random(f"{seed} {level}")
        with database.connect() as db:
            while not done.is_set():
                try:
                    db.execute(f"BEGIN ISOLATION LEVEL {level}")
                    compare_read(db, random_read(dice))
                    if level != "READ COMMITTED":
                        compare_cursors(db, dice, random_read(dice))
                        tally["answer"] += compare_answers(db, dice)
                    for name, query in [*QUERIES.items()] * 2:
                        assert differences(db, query, name) == []
                        tally["read"] += 1
                except psycopg.errors.DeadlockDetected:
                    pass
                db.execute("ROLLBACK")

    def kill() -> None:
        dice = random.Random(seed)
        while not done.wait(0.1):
            with database.connect() as db, database.connect() as victim:
                pid = victim.info.backend_pid
                try:
                    victim.execute(f"BEGIN; {write(dice, partitioned)}")
                    victim.pgconn.send_query(
                        b"SELECT hll_vacuum_rollup('daily'); SELECT pg_sleep(60)"
                    )
                except psycopg.Error:
                    continue
                done.wait(dice.random() / 100)
                db.execute(
                    """SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = %s
                       OR backend_type = 'hll rollup' AND datname = current_database()""",
                    (pid,),
                )
                victim.close()
                tally["kill"] += 1

    with ThreadPoolExecutor(8) as pool:
        watchers = [pool.submit(read, LEVELS[0]), pool.submit(read, LEVELS[3]), pool.submit(kill)]
        actors = [pool.submit(act, *each) for each in enumerate([transaction] * 3 + [upkeep])]
        try:
            for actor in actors:
                actor.result()
        finally:
            done.set()
        for watcher in watchers:
            watcher.result()
    return tally


# A writer rolls back after any error, even that of a COMMIT, which has ended its transaction.
@pytest.mark.server_warning("there is no transaction in progress")
# A worker may leave by itself just before it is killed.
@pytest.mark.server_warning(r"PID \d+ is not a PostgreSQL (backend|server) process")
@pytest.mark.parametrize("partitioned", [False, True], ids=["plain", "partitioned"])
@pytest.mark.parametrize(
    ("seed", "steps"),
    [(1, 80), *(pytest.param(seed, 600, marks=pytest.mark.slow) for seed in (2, 3))],
)
def test_every_snapshot_finds_the_rollup_equal_to_its_query(
    database: Database, seed: int, steps: int, partitioned: bool
) -> None:
    database.psql(f"ALTER DATABASE {database.name} SET deadlock_timeout = '50ms'")
    with database.connect() as db:
        (partitioned_table if partitioned else plain_table)(db)
        for name, query in QUERIES.items():
            create(db, query, name)
        tally = storm(database, seed, partitioned, steps)
        assert min(tally["transaction"], 4 * tally["upkeep"]) > steps, tally
        assert min(tally["read"], tally["answer"], tally["kill"]) > 0, tally
        for name, query in QUERIES.items():
            check(db, query, name)


def singles(count: int) -> str:
    return f"""DO $$ BEGIN FOR i IN 1000..{999 + count} LOOP
        INSERT INTO events VALUES (i, '2026-01-01', 'US', i); COMMIT; END LOOP; END $$"""


def test_parts_are_merged_with_no_call_from_the_user(database: Database) -> None:
    with database.connect() as db:
        plain_table(db)
        create(db)
        db.execute(singles(5000))
        wait_until(lambda: value(db, "SELECT count(*) FROM daily_hll_parts") < 1100)
        db.execute("DELETE FROM events WHERE id % 10 = 0")
        wait_until(lambda: rows_read(db) == 0)
        assert differences(db) == []


def test_with_no_room_for_a_worker_the_writers_merge(tree: Tree) -> None:
    with tree.server(settings={"max_worker_processes": 0}) as server:
        db = server.create_database().connect()
        plain_table(db)
        create(db)
        db.execute(singles(5000))
        assert value(db, "SELECT pending FROM hll_rollups") <= 1000
        assert differences(db) == []


def test_a_merge_that_is_cancelled_or_killed_loses_nothing(
    server: Server, database: Database
) -> None:
    query = "SELECT country, sum(stall(user_id)) FROM events GROUP BY 1"
    # The recovery would else drop the last test's database again, and warn that it is gone.
    database.psql("CHECKPOINT")
    with database.connect() as db:
        plain_table(db)
        db.execute(
            """CREATE FUNCTION stall(n bigint) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
                   IF current_setting('application_name') = 'stalled' THEN
                       PERFORM pg_sleep(60);
                   END IF;
                   RETURN n; END $$"""
        )
        create(db, query)
        insert(db, 500, 600)
        db.execute(f"SET application_name = stalled; SET statement_timeout = '{scaled(100)}ms'")
        with pytest.raises(psycopg.errors.QueryCanceled):
            db.execute("SELECT hll_refresh_rollup('daily')")
        db.execute("RESET ALL")
        assert differences(db, query) == []
        db.execute("DELETE FROM events WHERE id < 50")
        db.execute("BEGIN; SELECT hll_vacuum_rollup('daily')")
        server.kill_backend(db.info.backend_pid)
        db.close()
    with database.connect() as db:
        assert value(db, "SELECT count(*) FROM events") == 551
        check(db, query)
