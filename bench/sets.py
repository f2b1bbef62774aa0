"""Theta sketches: their speed beside `hll_add_agg` and `datasketches`, and their size."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import datasketches as ds  # type: ignore[import-untyped]

from . import comparisons, memory
from .core import build_example, example
from .floors import COST, Line
from .lab import Lab
from .run import Cells, Measure, Section, Wanted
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


def sections(lab: Lab) -> list[Section]:
    of_the_core = "Operation | Ours, µs | Theirs, µs | Ratio | Floor | Target"
    return [
        comparisons.section(lab, "Theta", WORKLOADS),
        Section("Theta beside DataSketches", of_the_core, _beside_datasketches),
        Section("Theta sizes", memory.HEADING, partial(_sizes, lab)),
    ]


def _beside_datasketches(wanted: Wanted) -> Iterator[Measure]:
    for shared in 0, 0.5, 0.999:
        sketches: list[bytes] = []
        for operation, label, count, times in [
            ("union", "Union of 1,000", 1000, 1),
            ("intersect", "a & b", 101, 100),
            ("except", "a - b", 101, 100),
        ]:
            if wanted(name := f"{label}, {100 * shared:g}% shared"):
                sketches = sketches or full_sketches(1000, shared)
                build_example("theta_speed")
                yield partial(_time_operation, name, operation, sketches[:count], times)


def _time_operation(name: str, operation: str, stored: Sequence[bytes], times: int) -> Cells:
    """`times` is how often the operation is applied in one pass over the sketches."""
    lines = "".join(f"{data.hex()}\n" for data in stored)
    ours, exported = example("theta_speed", operation, lines).split()
    theirs, began = float("inf"), time.perf_counter()
    while (start := time.perf_counter()) < began + 1:
        result = THEIRS[operation](stored)
        theirs = min(theirs, time.perf_counter() - start)
    if result.serialize().hex() != exported:
        raise AssertionError(f"{name}: the two sides gave different results")
    microseconds = (f"{1e6 * seconds / times:,.0f}" for seconds in (float(ours), theirs))
    return [name, *microseconds, Line(name, float(ours) / theirs, COST, 1)]


def _sizes(lab: Lab, wanted: Wanted) -> Iterator[Measure]:
    if wanted(name := "State of three values"):
        state = memory.state_bytes(lab, "theta_add_agg(i)", 100_000, False)
        yield partial(memory.bytes_row, name, state, 300)
    if wanted(name := "1,000,000 groups of three, spilled"):
        sql = "SELECT theta_add_agg(i) FROM (SELECT generate_series(1, 3000000) i) t GROUP BY i / 3"
        groups = Query(sql, settings={"enable_sort": "off"})
        yield partial(memory.growth_row, lab, name, groups, 32, spills=True)

    largest = "Largest sketch, with tallies of 127"
    beyond = "Most beyond DataSketches' compressed form and a byte for each hash"
    if wanted(largest) or wanted(beyond):
        most_bytes, most_beyond = _stored_sizes(lab)
        yield partial(memory.bytes_row, largest, most_bytes, 32_000)
        yield partial(memory.bytes_row, beyond, most_beyond, 16)


def _stored_sizes(lab: Lab) -> tuple[int, int]:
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
    return largest, max(beyond)
