"""The tables of workloads: each is timed beside its baseline, and on a tenth of its rows."""

from collections.abc import Iterator, Sequence
from functools import partial

from .floors import COST, GAIN, Line
from .lab import Lab
from .output import milliseconds
from .run import Cells, Measure, Section, Wanted
from .workloads import SECTIONS, Query, Workload

HEADING = (
    "Workload | Ours, ms | Baseline, ms | Bare scan, ms | Ratio | Floor | Target"
    " | 10x rows | Floor | Target"
)
MOST_FOR_TEN_TIMES = 12


def sections(lab: Lab) -> list[Section]:
    return [section(lab, title, loads) for title, loads in SECTIONS.items()]


def section(lab: Lab, title: str, loads: Sequence[Workload]) -> Section:
    def rows(wanted: Wanted) -> Iterator[Measure]:
        for load in loads:
            if wanted(load.name):
                if load.same and lab.result(load.same[0]) != lab.result(load.same[1]):
                    raise AssertionError(f"{load.name}: the two sides gave different results")
                lab.make_tables(_runs(load))
                yield partial(_measure, lab, load)

    return Section(title, HEADING, rows)


def ten_times(name: str, factor: float) -> Line:
    """Less than 10 only shows a cost that does not grow with the rows, and is nothing to keep."""
    return Line(f"{name}, 10x rows", factor, COST, MOST_FOR_TEN_TIMES, unit="", noise_below=10)


def _runs(load: Workload) -> list[tuple[Query, float]]:
    runs: list[tuple[Query, float]] = [(load.ours, 1), (load.baseline, 1)]
    if load.bare_scan:
        runs.append((load.bare_scan, 1))
    if load.scales:
        runs.append((load.ours, 0.1))
    return runs


def _measure(lab: Lab, load: Workload) -> Cells:
    ours, baseline, *others = lab.times(_runs(load))
    if load.faster:
        ratio = Line(load.name, baseline / ours, GAIN, load.faster)
    else:
        ratio = Line(load.name, ours / baseline, COST, load.at_most)
    bare_scan = milliseconds(others[0]) if load.bare_scan else ""
    growth: Cells = [ten_times(load.name, ours / others[-1])] if load.scales else ["", "", ""]
    return [load.name, milliseconds(ours), milliseconds(baseline), bare_scan, ratio, *growth]
