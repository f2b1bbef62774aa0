"""`make bench`: times each workload beside its baseline, and holds each line to its floor."""

import argparse
import sys
from contextlib import ExitStack

from runner import ROOT

from . import (
    buckets,
    chart,
    compact,
    comparisons,
    costs,
    dashboard,
    generated,
    history,
    kernels,
    memory,
    others,
    rollup_changes,
    rollup_reads,
    rollups,
    sets,
    sparse,
    statements,
)
from .floors import FloorFile
from .lab import Lab
from .run import Run

FLOORS = FloorFile(ROOT / "bench/floors.toml", "make bench ARGS=--record", share=0.8)
SECTIONS = [
    statements.sections,
    buckets.sections,
    generated.sections,
    comparisons.sections,
    sets.sections,
    memory.sections,
    others.sections,
    costs.sections,
    rollups.sections,
    rollup_changes.sections,
    rollup_reads.sections,
    dashboard.sections,
    history.sections,
    compact.sections,
    sparse.sections,
    kernels.sections,
]


def main() -> str | None:
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument(
        "pattern", nargs="?", default="", help="run only what matches this regular expression"
    )
    parser.add_argument("--record", action="store_true", help="write the floors of what is run")
    arguments = parser.parse_args()
    run = Run(FLOORS, arguments.pattern, arguments.record)
    with ExitStack() as stack:
        lab = Lab(stack)
        failures = run.judge(section for sections in SECTIONS for section in sections(lab))
    chart.draw_if_measured({key: lines[0].value for key, lines in run.measurements.items()})
    return "\n".join(failures) or None


if __name__ == "__main__":
    sys.exit(main())
