"""The frame of a storm: two writers and a reader, beside one connection that does the upheavals."""

import random
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg

from runner import Connection, Database

DEADLOCK, SERIALIZATION, NO_PARTITION = "40P01", "40001", "23514"


@contextmanager
def turn(db: Connection, mode: str = "_shared") -> Iterator[None]:
    """An upheaval that the model cannot follow in one statement has the database to itself."""
    db.execute(f"SELECT pg_advisory_lock{mode}(1)")
    try:
        yield
    finally:
        db.execute(f"SELECT pg_advisory_unlock{mode}(1)")


def survives(step: Callable[[], None], name: str) -> bool:
    """False if it was chosen to end a deadlock, as any command on several tables may be."""
    try:
        step()
    except psycopg.errors.DeadlockDetected:
        return False
    except BaseException as error:
        error.add_note(f"during or after {name}")
        raise
    return True


@contextmanager
def storm(
    database: Database,
    seed: int,
    write: Callable[[random.Random], str],
    read: Callable[[Connection, random.Random], str],
) -> Iterator[Counter[str]]:
    """Counts each `write`, and what `read` calls each of its outcomes."""
    done = threading.Event()
    tally: Counter[str] = Counter()

    def act(number: int, is_writer: bool) -> None:
        dice = random.Random(f"{seed} {number}")
        with database.connect() as db:
            while not done.wait(0.005):
                with turn(db):
                    level = dice.choice(["READ COMMITTED", "REPEATABLE READ"])
                    try:
                        db.execute(f"BEGIN ISOLATION LEVEL {level}")
                        if is_writer:
                            db.execute(f"{write(dice)}; {write(dice)}; COMMIT")
                        tally["write" if is_writer else read(db, dice)] += 1
                    except psycopg.Error as error:
                        if error.sqlstate not in (DEADLOCK, SERIALIZATION, NO_PARTITION):
                            raise
                    finally:
                        db.execute("ROLLBACK")

    with ThreadPoolExecutor(3) as pool:
        actors = [pool.submit(act, *each) for each in enumerate([True, True, False])]
        try:
            yield tally
        finally:
            done.set()
        for actor in actors:
            actor.result()
