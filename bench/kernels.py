"""The core's own benchmark, on the fastest kernels and on the portable ones."""

import os
import re
import subprocess
from collections.abc import Iterator

from runner import ROOT

from .compact import Judge

TITLE = "Kernels"
HEADING = "Kernel | Fastest kernels, ns | Portable, ns | Ratio | Target"
MOST_FOR_PORTABLE = 3.5
ROUNDS = 3

# A line of divan's tree: its indent, its name and, on a leaf, the third time, which is the median.
_LINE = re.compile(r"(?m)^(.{3})?[├╰]─ (\w+) +(?:(?:[\d.]+ \w+ +│ ){2}([\d.]+) (\w+))?")
_NANOSECONDS = {"ps": 1e-3, "ns": 1, "µs": 1e3, "ms": 1e6}


def rows(judge: Judge) -> Iterator[list[str]]:
    rounds = [(_medians(""), _medians("portable")) for _ in range(ROUNDS)]
    for name in rounds[0][0]:
        fastest, portable = (min(run[name] for run in runs) for runs in zip(*rounds, strict=True))
        ratio = portable / fastest
        shown = judge(f"portable {name}", f"{ratio:.2f}", ratio <= MOST_FOR_PORTABLE)
        yield [name, f"{fastest:,.0f}", f"{portable:,.0f}", shown, f"≤ {MOST_FOR_PORTABLE}"]


def _medians(kernel: str) -> dict[str, float]:
    printed = subprocess.run(
        ["cargo", "bench", "--quiet", "-p", "sketch", "--bench", "kernels"],
        cwd=ROOT,
        env={**os.environ, "HLL_KERNEL": kernel},
        stdout=subprocess.PIPE,
        encoding="utf-8",
        check=True,
    ).stdout
    medians, group = {}, ""
    for indent, name, time, unit in _LINE.findall(printed):
        if not indent:
            group = name
        if time:
            medians[f"{group}, {name}" if indent else name] = float(time) * _NANOSECONDS[unit]
    if not medians:
        raise AssertionError(f"the benchmark printed no times:\n{printed}")
    return medians
