"""How much memory aggregates take."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from runner import Connection

from .floors import COST, Line
from .lab import Lab
from .run import Cells, Measure, Section, Wanted
from .workloads import FUSED, Query

HEADING = "Workload | Measured | Floor | Target"
MEGABYTE = 1 << 20


def plan(db: Connection, sql: str) -> list[dict[str, Any]]:
    [(plans,)] = db.execute(f"EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {sql}")
    nodes = [plans[0]["Plan"]]
    for node in nodes:
        nodes.extend(node.get("Plans", []))
    return nodes


def state_bytes(lab: Lab, call: str, groups: int, on_peer: bool) -> float:
    """What a hash aggregate takes for a group of three values, beyond what `count` takes."""

    def peak(aggregate: str) -> int:
        sql = f"SELECT {aggregate} FROM generate_series(1, {3 * groups}) i GROUP BY i / 3"
        with lab.ready(Query(sql, on_peer, {"work_mem": "4GB", "enable_sort": "off"})) as db:
            top = plan(db, sql)[0]
        if top["HashAgg Batches"] > 1:
            raise AssertionError(f"{aggregate} spilled, so not all of its states were in memory")
        return 1024 * int(top["Peak Memory Usage"])

    return (peak(call) - peak("count(i)")) / groups


def growth(lab: Lab, query: Query) -> tuple[float, list[dict[str, Any]]]:
    """The megabytes by which a new backend's address space grows at its peak, and the plan."""
    with lab.ready(query), lab.database()[0].connect() as db:
        db.execute("SELECT hll_empty()")
        for name, value in query.settings.items():
            db.execute(f"SET {name} = '{value}'")

        def kilobytes(field: str) -> int:
            status = Path(f"/proc/{db.info.backend_pid}/status").read_text()
            return int(re.findall(rf"{field}:\s*(\d+)", status)[0])

        before = kilobytes("VmSize")
        nodes = plan(db, query.sql)
        return (kilobytes("VmPeak") - before) * 1024 / MEGABYTE, nodes


def growth_line(name: str, megabytes: float, target: float) -> Line:
    """An allocator takes memory in blocks, so the first few megabytes come and go by chance."""
    return Line(name, round(megabytes, 1), COST, target, " MB", timed=False, noise_below=4)


def growth_row(lab: Lab, name: str, query: Query, target: float, spills: bool = False) -> Cells:
    grown, nodes = growth(lab, query)
    if spills and nodes[0]["HashAgg Batches"] == 1:
        raise AssertionError(f"{name}: the hash aggregate did not spill")
    return [name, growth_line(name, grown, target)]


def bytes_row(name: str, size: float, target: float) -> Cells:
    return [name, Line(name, round(size), COST, target, " bytes", timed=False)]


def sections(lab: Lab) -> list[Section]:
    return [Section("Memory", HEADING, partial(_rows, lab))]


def _rows(lab: Lab, wanted: Wanted) -> Iterator[Measure]:
    if wanted(name := "State of three values, log2m 14"):
        yield partial(bytes_row, name, state_bytes(lab, "hll_add_agg(i)", 1_000_000, False), 200)
        theirs = state_bytes(lab, "hll_add_agg(hll_hash_integer(i), 14)", 2_000, True)
        yield lambda: ["The same in postgresql-hll", f"{theirs:,.0f} bytes", "", ""]

    if wanted(name := "4,000 groups of 1,000, spilled"):
        groups = """SELECT hll_add_agg(id)
                    FROM (SELECT id, row_number() OVER () AS n FROM events LIMIT 4000000) some_rows
                    GROUP BY n % 4000"""
        hashed = Query(groups, settings={"enable_sort": "off"})
        yield partial(growth_row, lab, name, hashed, 32, spills=True)

    if wanted(name := "Union of 1,000 sparse sketches, log2m 30"):
        lab.database()[1].execute(
            """CREATE TABLE wide AS
               SELECT hll_add_agg(i, 30, 5, 0) AS h
               FROM generate_series(1, 20000) i GROUP BY i % 1000"""
        )
        yield partial(growth_row, lab, name, Query("SELECT hll_union_agg(h) FROM wide"), 16)

    # Without OFFSET, the subquery would become the argument, and PostgreSQL would not slide.
    sketches = """(SELECT (SELECT hll_add_agg(id * 20 + i, 14, 5, 0)
                           FROM generate_series(1, 20) i) AS h FROM events OFFSET 0) each_row"""
    for kind, call, source in [
        ("values", "hll_add_agg(id)", "events"),
        ("sparse sketches", "hll_union_agg(h)", sketches),
    ]:
        # Once a frame's rows are on disk, PostgreSQL reads them all for each step that it slides.
        sql = f"SELECT {call} OVER (ROWS 99999 PRECEDING) FROM {source} LIMIT "
        for label, query in [
            ("", Query(sql + "100003")),
            (", sliding in work_mem 32MB", Query(sql + "300000", settings={"work_mem": "32MB"})),
        ]:
            if wanted(name := f"Frame of 100,000 {kind}{label}"):
                yield partial(growth_row, lab, name, query, 64)

    if wanted(name := "Fused scan of 200,000 groups"):
        yield partial(_fused_scan_row, lab, name)


def _fused_scan_row(lab: Lab, name: str) -> Cells:
    # Statistics that promise one group make the planner take the node for 200,000.
    misled = "SELECT hll_add_agg(id) FROM small_groups GROUP BY g"
    with lab.ready(Query(misled, settings=FUSED)) as db, db.transaction(force_rollback=True):
        db.execute("ALTER TABLE small_groups ALTER g SET (n_distinct = 1); ANALYZE small_groups")
        [scan] = [node for node in plan(db, misled) if node["Node Type"] == "Custom Scan"]
    return [name, Line(name, scan["Peak Memory Usage"] / 1024, COST, 8, " MB", timed=False)]
