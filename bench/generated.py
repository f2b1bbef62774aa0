"""Generated statements, none of which may be much slower for the fused scan being allowed."""

import statistics
from collections.abc import Iterator
from functools import cache, partial
from itertools import count, islice

from runner import Tree
from tests.scan.generator import work

from .floors import COST, Line
from .lab import Lab
from .run import Cells, Measure, Section, Wanted

SEED = 1
PER_FAMILY = 10


def sections(lab: Lab) -> list[Section]:
    @cache
    def workshop() -> work.Workshop:
        return lab.stack.enter_context(work.workshop(Tree.ours(), SEED))

    def rows(wanted: Wanted) -> Iterator[Measure]:
        for family in filter(wanted, work.FAMILIES):
            yield partial(_row, workshop(), family)

    heading = "Family | With the node | Median | Slowest query | Its time | Floor | Target"
    return [Section("Generated statements", heading, rows)]


def _row(workshop: work.Workshop, family: str) -> Cells:
    first, step = work.FAMILIES.index(family), len(work.FAMILIES)
    timings = list(islice(workshop.timings(count(first, step)), PER_FAMILY))
    slowest = max(timings, key=lambda timing: timing.ratio)
    return [
        family,
        f"{sum(timing.has_node for timing in timings)} of {PER_FAMILY}",
        f"{statistics.median(timing.ratio for timing in timings):.2f}x",
        str(slowest.query.number),
        Line(family, slowest.ratio, COST, work.MOST_RATIO, is_promised=True),
    ]
