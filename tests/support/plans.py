"""Helpers for tests that compare one query under several plans."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from runner import Connection

PARALLEL = {
    "parallel_setup_cost": "0",
    "parallel_tuple_cost": "0",
    "min_parallel_table_scan_size": "0",
    "max_parallel_workers_per_gather": "2",
}
SERIAL = {"max_parallel_workers_per_gather": "0"}
UNFUSED = {"hll.fused_scan": "off"}


@contextmanager
def settings(db: Connection, values: Mapping[str, str]) -> Iterator[None]:
    for name, value in values.items():
        db.execute("SELECT set_config(%s, %s, false)", (name, value))
    try:
        yield
    finally:
        for name in values:
            db.execute(f"RESET {name}")


def rows(db: Connection, query: str) -> list[tuple[Any, ...]]:
    """The result in a fixed order."""
    return sorted(db.execute(query).fetchall(), key=repr)


def value(db: Connection, query: str) -> Any:
    [(only,)] = db.execute(query).fetchall()
    return only


def explain(db: Connection, query: str, options: str = "COSTS OFF") -> str:
    return "\n".join(line for (line,) in db.execute(f"EXPLAIN ({options}) {query}"))


def nodes(db: Connection, query: str) -> list[dict[str, Any]]:
    """Runs the query, and gives every node of its plan."""
    found = [value(db, f"EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {query}")[0]["Plan"]]
    for node in found:
        found.extend(node.get("Plans", []))
    return found


def sketch_scans(db: Connection, query: str) -> list[dict[str, Any]]:
    """Runs the query, and gives the fused scans that really ran."""
    return [
        node
        for node in nodes(db, query)
        if node.get("Custom Plan Provider") == "SketchScan" and node["Actual Loops"] > 0
    ]


def same(db: Connection, query: str) -> list[dict[str, Any]]:
    """Checks that the node ran and changed nothing, and gives its parts of the plan."""
    scans = sketch_scans(db, query)
    assert scans, f"{query}\n{explain(db, query)}"
    fused = rows(db, query)
    with settings(db, UNFUSED):
        assert "SketchScan" not in explain(db, query)
        assert fused == rows(db, query), query
    return scans
