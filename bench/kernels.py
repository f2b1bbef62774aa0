"""The core's own benchmark, on the fastest kernels and on the portable ones."""

import json
import re
from collections.abc import Iterator
from functools import partial

from runner import ROOT
from runner.process import run

from .floors import COST, Line
from .lab import Lab
from .run import Cells, Measure, Section, Wanted

HEADING = "Kernel | Fastest kernels, ns | Portable, ns | Ratio | Floor | Target"
MOST_FOR_PORTABLE = 3.5
ROUNDS = 5

# A line of divan's tree: its indent, its name and, on a leaf, the third time, which is the median.
_LINE = re.compile(r"(?m)^(.{3})?[├╰]─ (\w+) +(?:(?:[\d.]+ \w+ +│ ){2}([\d.]+) (\w+))?")
_NANOSECONDS = {"ps": 1e-3, "ns": 1, "µs": 1e3, "ms": 1e6}


def sections(_: Lab) -> list[Section]:
    return [Section("Kernels", HEADING, _rows)]


def _rows(wanted: Wanted) -> Iterator[Measure]:
    source = (ROOT / "crates/sketch/benches/kernels.rs").read_text()
    functions = re.findall(r"#\[divan::bench.*\]\nfn (\w+)", source)
    # memcpy is there for scale. It is not ours, and is the same on both sides.
    chosen = [function for function in functions if function != "memcpy" and wanted(function)]
    if chosen:
        program = _build()
        for name in _medians(program, "", f"({'|'.join(chosen)})(::.*)?"):
            yield partial(_measure, program, name)


def _measure(program: str, name: str) -> Cells:
    path = name.replace(", ", "::")
    rounds = [
        [_medians(program, kernel, path)[name] for kernel in ("", "portable")]
        for _ in range(ROUNDS)
    ]
    fastest, portable = (min(times) for times in zip(*rounds, strict=True))
    ratio = Line(name, portable / fastest, COST, MOST_FOR_PORTABLE)
    return [name, f"{fastest:,.0f}", f"{portable:,.0f}", ratio]


def _build() -> str:
    """The path of the benchmark's program."""
    command = ("cargo", "bench", "--quiet", "-p", "sketch", "--bench", "kernels", "--no-run")
    printed = run(*command, "--message-format=json-render-diagnostics", cwd=ROOT, stderr=None)
    messages = map(json.loads, printed.stdout.splitlines())
    [program] = [message["executable"] for message in messages if message.get("executable")]
    return str(program)


def _medians(program: str, kernel: str, path: str) -> dict[str, float]:
    """The nanoseconds of each benchmark whose path matches this regular expression."""
    printed = run(program, "--bench", f"^kernels::{path}$", env={"HLL_KERNEL": kernel}).stdout
    medians, group = {}, ""
    for indent, name, time, unit in _LINE.findall(printed):
        if not indent:
            group = name
        if time:
            medians[f"{group}, {name}" if indent else name] = float(time) * _NANOSECONDS[unit]
    if not medians:
        raise AssertionError(f"the benchmark printed no times:\n{printed}")
    return medians
