"""Parallel workers, and one count beside DuckDB's."""

import time
from collections.abc import Iterator
from functools import partial

import duckdb

from . import statements
from .data import QUERIES
from .floors import GAIN, Line
from .lab import ROUNDS, Lab
from .output import milliseconds
from .run import Cells, Measure, Section, Wanted
from .workloads import FUSED, Query


def sections(lab: Lab) -> list[Section]:
    return [
        Section(
            "Parallel workers",
            "Workload | Serial, ms | One worker | Floor | Target | Two workers",
            partial(_parallel, lab),
        ),
        Section(
            "approx_count_distinct beside DuckDB",
            "5M values | Ours, ms | Error | DuckDB, ms | Error",
            partial(_beside_duckdb, lab),
        ),
    ]


def _parallel(lab: Lab, wanted: Wanted) -> Iterator[Measure]:
    rollup, plain = statements.read()[0], "SELECT hll_add_agg(id) FROM events"
    large = statements.Statement(rollup.name, rollup.sql.replace("visits", "many_visits"))
    for name, query, target in [
        (rollup.name, rollup.query(True), statements.WORKER_TARGET),
        (f"{rollup.name} of 30M rows", large.query(True), 1.7),
        ("hll_add_agg of 5M plain bigints", Query(plain), None),
        ("hll_add_agg of 5M plain bigints, fused", Query(plain, settings=FUSED), None),
        ("hll_union_agg, dense, log2m 11", Query("SELECT hll_union_agg(h) FROM dense11"), None),
    ]:
        if wanted(name):
            lab.make_tables([(query, 1)])
            yield partial(_time_workers, lab, name, query, target)


def _time_workers(lab: Lab, name: str, query: Query, target: float | None) -> Cells:
    """With no, one and two workers beside the leader. The target is for one."""
    forced = {**query.settings, "parallel_setup_cost": "0"}
    queries = [
        Query(query.sql, settings={**forced, "max_parallel_workers_per_gather": n}) for n in "012"
    ]
    serial, one, two = lab.times([(query, 1) for query in queries])
    gain = serial / one
    with_one: Cells = [Line(name, gain, GAIN, target)] if target else [f"{gain:.2f}x", "", ""]
    return [name, milliseconds(serial), *with_one, f"{serial / two:.2f}x"]


def _beside_duckdb(lab: Lab, wanted: Wanted) -> Iterator[Measure]:
    for kind, table, column in [("bigint", "events", "id"), ("text", "names", "name")]:
        if wanted(kind):
            yield partial(_count_in_both, lab, kind, table, column)


def _count_in_both(lab: Lab, kind: str, table: str, column: str) -> Cells:
    """Our time and relative error, then DuckDB's on one thread."""
    duck = duckdb.connect(config={"threads": 1})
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

    their_time = float("inf")
    for _ in range(ROUNDS):
        start = time.perf_counter()
        [(theirs,)] = duck.execute(sql).fetchall()
        their_time = min(their_time, time.perf_counter() - start)
    query = Query(sql, settings=FUSED)
    [(ours,)] = lab.result(query)
    [our_time] = lab.times([(query, 1)])
    our_error, their_error = (f"{count / exact - 1:+.2%}" for count in (ours, theirs))
    return [kind, milliseconds(our_time), our_error, milliseconds(their_time), their_error]
