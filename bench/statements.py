"""The statements of statements.sql: with the fused scan, without it, and in DuckDB."""

import re
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import duckdb

from runner import scratch_directory

from . import memory
from .comparisons import ten_times
from .floors import GAIN, Line
from .lab import Lab
from .output import milliseconds
from .run import Cells, Measure, Section, Wanted
from .workloads import FUSED, Query

TITLE = "Statements on an event table"
HEADING = (
    "Statement | Ours, ms | Ordinary plan, ms | Gain | Floor | Target | 10x rows | Floor | Target"
    " | Memory | Floor | Target | DuckDB, ms"
)
SETTINGS = {"work_mem": "32MB"}
MEMORY_MEGABYTES = 64
"""`work_mem` × `hash_mem_multiplier`."""

MEAN_TARGET = 3.4
WORKER_TARGET = 1.6
NO_SLOWER = round(1 / 1.05, 3)
TARGETS = {
    "daily rollup": 4,
    "date_trunc": 3.5,
    "cast to date": 3.5,
    "date_bin": 3.5,
    "day in a time zone": 3.5,
    "two keys": 3.5,
    "text conditions": 2.2,
    "funnel": 2.2,
    "ROLLUP": 4,
    "CUBE": 8,
    "join": 2.5,
    "star": 2.5,
}

# DuckDB has one sketch of distinct values, and its nearest to a cms keeps only the top items.
_IN_DUCKDB = {
    r"hll_cardinality\(hll_add_agg\(hll_hash_any\((.*?)\)\)\)": r"approx_count_distinct(\1)",
    r"hll_count\(hll_add_agg\((.*?)\)\)": r"approx_count_distinct(\1)",
    r"cms_total\(cms_add_agg\((.*?)\)\)": r"approx_top_k(\1, 100)",
    r"date_bin\('1 hour', at, '2020-01-01'\)": "time_bucket(INTERVAL 1 HOUR, at)",
    r"to_char\(at, 'YYYY-MM'\)": "strftime(at, '%Y-%m')",
    r"\bat\b": '"at"',
}


@dataclass(frozen=True)
class Statement:
    name: str
    sql: str

    @property
    def target(self) -> float:
        return TARGETS.get(self.name, NO_SLOWER)

    def query(self, fused: bool, result: str = "count(r)", **settings: str) -> Query:
        """Every column is computed, and no row is sent to the client."""
        sql = f"SELECT {result} FROM ({self.sql}) r"
        return Query(sql, settings=SETTINGS | (FUSED if fused else {}) | settings)


# It is no part of the mean.
STAR = Statement(
    "star",
    """SELECT plan, region, approx_count_distinct(user_id), count(*)
       FROM visits JOIN sites USING (site_id) JOIN countries USING (country)
       WHERE region <> 'Asia' GROUP BY 1, 2""",
)


def read() -> list[Statement]:
    text = Path(__file__).with_suffix(".sql").read_text()
    return [Statement(*found) for found in re.findall(r"(?m)^-- (.*)\n(SELECT .*);$", text)]


class Duck:
    """DuckDB on one thread, with the same rows in memory."""

    ROUNDS = 3

    def __init__(self, lab: Lab) -> None:
        self.db = duckdb.connect(config={"threads": 1})
        self.db.execute("SET TimeZone = 'UTC'")
        types = {"visits": "{'props': 'JSON', 'session_id': 'UUID', 'revenue': 'DECIMAL(10, 2)'}"}
        for table in ("visits", "sites", "countries"):
            file = scratch_directory() / f"{table}.csv"
            with lab.ready(Query(f"SELECT FROM {table}")) as db:
                db.execute(f"COPY {table} TO '{file}' (FORMAT csv, HEADER)")
            options = f", types = {types[table]}" if table in types else ""
            self.db.execute(f"CREATE TABLE {table} AS FROM read_csv('{file}'{options})")
            file.unlink()

    def time(self, statement: Statement) -> float:
        sql = statement.sql
        for ours, theirs in _IN_DUCKDB.items():
            sql = re.sub(ours, theirs, sql)
        best = float("inf")
        for _ in range(self.ROUNDS):
            start = time.perf_counter()
            self.db.execute(f"SELECT max(hash(r)) FROM ({sql}) r").fetchall()
            best = min(best, time.perf_counter() - start)
        return best


def sections(lab: Lab) -> list[Section]:
    return [Section(TITLE, HEADING, partial(_rows, lab))]


def _rows(lab: Lab, wanted: Wanted) -> Iterator[Measure]:
    duck = cache(partial(Duck, lab))
    latest_gains: dict[str, float] = {}

    def prepare(statement: Statement) -> Measure:
        name, fused, ordinary = statement.name, statement.query(True), statement.query(False)
        digests = (statement.query(on, "sum(hashtext(r::text))") for on in (True, False))
        if len({str(lab.result(digest)) for digest in digests}) > 1:
            raise AssertionError(f"{name}: the two plans gave different results")
        runs = [(fused, 1), (ordinary, 1), (fused, 0.1)]
        lab.make_tables(runs)
        grown, nodes = memory.growth(lab, fused)
        has_node = any(node["Node Type"] == "Custom Scan" for node in nodes)
        in_duckdb = duck().time(statement)

        def measure() -> Cells:
            ours, baseline, tenth = lab.times(runs)
            if statement != STAR:
                latest_gains[name] = baseline / ours
            return [
                name + ("" if has_node else " (no node)"),
                milliseconds(ours),
                milliseconds(baseline),
                Line(name, baseline / ours, GAIN, statement.target),
                ten_times(name, ours / tenth),
                memory.growth_line(f"{name}, memory", grown, MEMORY_MEGABYTES),
                milliseconds(in_duckdb),
            ]

        return measure

    def mean() -> Cells:
        """It falls only with some statement, and that is measured again before it."""
        gain = statistics.geometric_mean(latest_gains.values())
        line = Line("geometric mean", gain, GAIN, MEAN_TARGET)
        return ["**Geometric mean**", "", "", line, *[""] * 7]

    everything = read()
    for statement in everything:
        if wanted(statement.name):
            yield prepare(statement)
    if len(latest_gains) == len(everything):
        yield mean
    if wanted(STAR.name):
        yield prepare(STAR)
