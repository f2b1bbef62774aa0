"""Theta sketches: their speed beside `hll_add_agg` and `datasketches`, and their size."""

import time
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import datasketches as ds  # type: ignore[import-untyped]

from . import memory
from .core import example
from .lab import Lab
from .workloads import FUSED, Query, against_count

WORKLOADS = [
    against_count(
        f"theta_add_agg / hll_add_agg, {kind}{', fused' * bool(plan)}",
        f"theta_add_agg({column})",
        f"hll_add_agg({column})",
        source,
        1.5,
        work_mem="64MB",
        # Their states differ in size, so the planner could choose differently for the two.
        enable_sort="on" if plan else "off",
        **plan,
    )
    for kind, column, source in [
        ("bigint", "id", "events"),
        ("text", "name", "names"),
        ("100 groups", "id", "events GROUP BY g"),
        ("90 days", "user_id", "visits GROUP BY at::date"),
    ]
    for plan in [{}, FUSED]
]


def full_sketches(count: int, shared: float) -> list[bytes]:
    """Each is of 8,192 values, of which this share is in the next one too."""
    size, sketches = 8192, []
    for number in range(count):
        sketch, first = ds.update_theta_sketch(12), round(number * size * (1 - shared))
        for value in range(first, first + size):
            sketch.update(value)
        sketch.trim()
        sketches.append(sketch.compact().serialize())
    return sketches


def their_union(stored: Sequence[bytes]) -> Any:
    union = ds.theta_union(12)
    for data in stored:
        union.update(ds.compact_theta_sketch.deserialize(data))
    return union.get_result()


def their_intersections(stored: Sequence[bytes]) -> Any:
    for pair in pairwise(stored):
        intersection = ds.theta_intersection()
        for data in pair:
            intersection.update(ds.compact_theta_sketch.deserialize(data))
        result = intersection.get_result()
    return result


def their_differences(stored: Sequence[bytes]) -> Any:
    read, difference = ds.compact_theta_sketch.deserialize, ds.theta_a_not_b()
    for left, right in pairwise(stored):
        result = difference.compute(read(left), read(right))
    return result


THEIRS: dict[str, Callable[[Sequence[bytes]], Any]] = {
    "union": their_union,
    "intersect": their_intersections,
    "except": their_differences,
}


def beside_datasketches() -> Iterator[tuple[str, float, float]]:
    """Each operation's best time in seconds: ours, and theirs."""
    for shared in 0, 0.5, 0.999:
        sketches = full_sketches(1000, shared)
        for operation, name, stored, times in [
            ("union", "Union of 1,000", sketches, 1),
            ("intersect", "a & b", sketches[:101], 100),
            ("except", "a - b", sketches[:101], 100),
        ]:
            lines = "".join(f"{data.hex()}\n" for data in stored)
            ours, exported = example("theta_speed", operation, lines).split()
            best, began = float("inf"), time.perf_counter()
            while (start := time.perf_counter()) < began + 1:
                result = THEIRS[operation](stored)
                best = min(best, time.perf_counter() - start)
            if result.serialize().hex() != exported:
                raise AssertionError(f"{name}: the two sides gave different results")
            yield f"{name}, {100 * shared:g}% shared", float(ours) / times, best / times


def sizes(lab: Lab) -> Iterator[memory.Usage]:
    state = memory.state_bytes(lab, "theta_add_agg(i)", 100_000, False)
    yield memory.Usage("State of three values", state, "bytes", 300)
    groups = "SELECT theta_add_agg(i) FROM (SELECT generate_series(1, 3000000) i) t GROUP BY i / 3"
    grown, nodes = memory.growth(lab, Query(groups, settings={"enable_sort": "off"}))
    if nodes[0]["HashAgg Batches"] == 1:
        raise AssertionError("the hash aggregate did not spill")
    yield memory.Usage("1,000,000 groups of three, spilled", grown, "MB", 32)

    counts = [1, 2, 3, 10, 100, 1000, 4000, 4096, 4097, 4500, 10_000, 100_000]
    built = f"""
        SELECT octet_length(s::bytea), theta_export(s, 'datasketches')
        FROM (SELECT theta_add_agg(trial || '/' || i, 127, 12, 'datasketches') AS s
              FROM unnest(ARRAY{counts}) AS n, generate_series(1, 20) AS trial,
                   generate_series(1, n) AS i
              GROUP BY n, trial) AS sketches"""
    largest, beyond = 0, []
    for size, exported in lab.result(Query(built)):
        sketch = ds.compact_theta_sketch.deserialize(exported)
        largest = max(largest, size)
        beyond.append(size - len(sketch.serialize(True)) - sketch.num_retained)
    yield memory.Usage("Largest sketch, with tallies of 127", largest, "bytes", 32_000)
    name = "Most beyond DataSketches' compressed form and a byte for each hash"
    yield memory.Usage(name, max(beyond), "bytes", 16)
