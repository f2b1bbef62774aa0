"""Parallel workers, and one count beside DuckDB's."""

import time
from collections.abc import Iterator

import duckdb

from . import statements
from .data import QUERIES
from .lab import ROUNDS, Lab
from .workloads import FUSED, Query


def parallel(lab: Lab) -> Iterator[tuple[str, list[float], float | None]]:
    """Each query's time with no, one and two workers beside the leader, and its target for one."""
    rollup, plain = statements.read()[0], "SELECT hll_add_agg(id) FROM events"
    for name, query, target in [
        (rollup.name, rollup.query(True), statements.WORKER_TARGET),
        ("hll_add_agg of 5M plain bigints", Query(plain), None),
        ("hll_add_agg of 5M plain bigints, fused", Query(plain, settings=FUSED), None),
        ("hll_union_agg, dense, log2m 11", Query("SELECT hll_union_agg(h) FROM dense11"), None),
    ]:
        forced = {**query.settings, "parallel_setup_cost": "0"}
        queries = [
            Query(query.sql, settings={**forced, "max_parallel_workers_per_gather": n})
            for n in "012"
        ]
        yield name, lab.times([(query, 1) for query in queries]), target


def beside_duckdb(lab: Lab) -> Iterator[tuple[str, float, float, float, float]]:
    """For each type: our time and relative error, then DuckDB's on one thread."""
    duck = duckdb.connect(config={"threads": 1})
    for kind, table, column in [("bigint", "events", "id"), ("text", "names", "name")]:
        rows, source = QUERIES[table]
        source = (
            source.format(n=rows)
            .replace("hashint4(i)", "i")
            .replace(" / ", " // ")
            .replace(") i", ") numbers (i)")
        )
        duck.execute(f"CREATE TABLE {table} AS {source}")
        exact_sql, sql = (
            f"SELECT {call}{column}) FROM {table}"
            for call in ["count(DISTINCT ", "approx_count_distinct("]
        )
        [(exact,)] = duck.execute(exact_sql).fetchall()
        if lab.result(Query(exact_sql)) != [(exact,)]:
            raise AssertionError(f"DuckDB has other values in {table}")

        best = float("inf")
        for _ in range(ROUNDS):
            start = time.perf_counter()
            [(theirs,)] = duck.execute(sql).fetchall()
            best = min(best, time.perf_counter() - start)
        query = Query(sql, settings=FUSED)
        [(ours,)] = lab.result(query)
        yield kind, lab.times([(query, 1)])[0], ours / exact - 1, best, theirs / exact - 1
