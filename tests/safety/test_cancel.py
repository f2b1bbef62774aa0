"""A cancel or a statement_timeout ends any long call within a second of the backend's CPU time."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psycopg
import pytest

from runner import Connection, Database, Tree
from support import large
from support.backend import MIB, Backend

ROWS = "(SELECT generate_series(1, 1e9::int)) AS rows(i)"
FRAME = "OVER (ROWS 100000 PRECEDING)"

# Left alone, each runs for more than a second. The first four spend them inside one call.
LONG_QUERIES = {
    "print": "SELECT length(hll_print(sparse)::text) FROM inputs",
    "intersection": f"SELECT hll_intersection_cardinality({', '.join(['sparse'] * 8)}) FROM inputs",
    "array": "SELECT hll_insert_all(NULL, array_fill(true, '{80000000}'))",
    "nested value": f"SELECT approx_count_distinct(({', '.join(['nulls'] * 12)})) FROM inputs",
    "scan": "SELECT approx_count_distinct(list) FROM lists",
    "window": f"SELECT approx_count_distinct(i, 0.001) {FRAME} FROM {ROWS} OFFSET 1e9",
    "cms": f"SELECT cms_add_agg(i, 1, 1e-6, 0.01, 10000) FROM {ROWS}",
}


@pytest.fixture
def loaded(db: Connection) -> Connection:
    db.execute("SET jit = off")
    sparse = large.sparse(4 * MIB, np.random.default_rng(1))
    db.execute(
        "CREATE TABLE inputs AS SELECT %b::hll AS sparse, array_fill(NULL::int, %s) AS nulls",
        [sparse, [100_000_000]],
    )
    db.execute("""
        CREATE TABLE lists AS SELECT array_fill(1.5, '{20000}') AS list;
        INSERT INTO lists SELECT list FROM lists, generate_series(1, 5000)""")
    return db


@pytest.mark.parametrize("query", LONG_QUERIES.values(), ids=LONG_QUERIES)
def test_a_cancel_and_a_timeout_each_end_a_long_query(loaded: Connection, query: str) -> None:
    backend = Backend(loaded)
    with ThreadPoolExecutor(1) as pool:
        started = backend.cpu_seconds()
        running = pool.submit(loaded.execute, query)
        while (cancelled := backend.cpu_seconds()) < started + 0.2 and not running.done():
            time.sleep(0.005)
        loaded.cancel()
        with pytest.raises(psycopg.errors.QueryCanceled, match="user request"):
            running.result()
    assert backend.cpu_seconds() - cancelled < 1

    loaded.execute("SET statement_timeout = '100ms'")
    started = backend.cpu_seconds()
    with pytest.raises(psycopg.errors.QueryCanceled, match="statement timeout"):
        loaded.execute(query)
    assert backend.cpu_seconds() - started < 0.1 + 1


def longest_deaf_spell(database: Database, query: str) -> float:
    """The most CPU time that passes in a query between an interrupt and the check that sees it.

    A cancel would test one moment only. A request to log the memory contexts is served by the same
    check and lets the query go on, so it can be repeated from start to end.
    """
    log = database.server.log_file
    with database.connect() as worker, database.connect() as asker, ThreadPoolExecutor(1) as pool:
        backend, longest = Backend(worker), 0.0
        running = pool.submit(worker.execute, query)
        while not running.done():
            logged, asked = log.stat().st_size, backend.cpu_seconds()
            asker.execute("SELECT pg_log_backend_memory_contexts(%s)", [backend.pid])
            while log.stat().st_size == logged:
                time.sleep(0.005)
            longest = max(longest, backend.cpu_seconds() - asked)
            time.sleep(0.05)
        error = running.exception()
        assert error is None or isinstance(
            error, psycopg.DataError | psycopg.errors.ProgramLimitExceeded
        )
        return longest


@pytest.mark.slow
@pytest.mark.parametrize("kind", large.KINDS)
def test_every_call_on_a_huge_sketch_keeps_checking_for_a_cancel(tree: Tree, kind: str) -> None:
    # These hold millions of entries each, and a call on the largest of them would take minutes.
    size = 16 * MIB if kind in ["sparse", "unsorted_sparse", "explicit", "values"] else 128 * MIB
    with tree.server(settings={"jit": False}) as server:
        database = server.create_database()
        with database.connect() as connection:
            queries = large.load(connection, kind, size)
        spells = {query: longest_deaf_spell(database, query) for query in queries}
    worst = max(spells, key=spells.get)
    print(f"The longest spell: {spells[worst]:.2f} s in {worst}")
    assert {query: spell for query, spell in spells.items() if spell >= 1} == {}
