"""The accuracy of set operations: their tables in docs/accuracy.md, and the lines to judge."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from .core import example
from .floors import COST, GAIN, Line

TRIALS = 4000

LEAST_COVERAGE_PERCENT, MOST_RMSE, MOST_WIDTH = 93, 1.1, 1.3
# In standard errors of the mean. Of 80 unbiased means, one passes this in 200 runs.
MOST_BIAS = 4

Record = dict[str, Any]
Table = tuple[list[str], list[list[str]]]


def coverage_line(name: str, shares: Iterable[float]) -> Line:
    least = round(100 * min(shares), 6)
    return Line(name, least, GAIN, LEAST_COVERAGE_PERCENT, "%", timed=False)


def error_line(name: str, value: float, target: float | None, unit: str = "") -> Line:
    return Line(name, value, COST, target, unit, timed=False)


class Judged:
    """Makes the cells of the page's tables, and keeps the line that each stands for."""

    def __init__(self) -> None:
        self.lines: list[Line] = []

    def cell(self, line: Line, shown: str) -> str:
        self.lines.append(line)
        return f"**{shown}**" if line.misses_target else shown

    def coverage(self, name: str, outcomes: Sequence[Record]) -> str:
        line = coverage_line(name, (outcome["coverage"] for outcome in outcomes))
        return self.cell(line, f"{line.value / 100:.1%}")

    def width(self, name: str, outcomes: Sequence[Record]) -> str:
        most = max((outcome["excess_width"] or 0 for outcome in outcomes), default=0)
        if not most:
            return ""
        return self.cell(error_line(f"{name}, width", most, MOST_WIDTH), f"{most:.2f}")

    def expressions(self, run: Record) -> list[str]:
        name = f"expressions of {run['values']:,} values at log2k {run['log2k']}"
        start, outcomes = [str(run["log2k"]), f"{run['values']:,}"], run["outcomes"]
        coverage = self.coverage(f"{name}, coverage", outcomes)
        sampled = [outcome for outcome in outcomes if outcome["variance"] > 0]
        if not sampled:
            error = max(max(outcome["rmse"], outcome["width"]) for outcome in outcomes)
            line = error_line(f"{name}, RMSE or width", error, 0)
            exact = self.cell(line, "not exact" if error else "exact")
            return [*start, exact, exact, coverage, ""]
        bias = max(abs(each["bias"]) / math.sqrt(each["variance"]) for each in sampled)
        rmse = max(each["rmse"] / math.sqrt(each["variance"]) for each in sampled)
        most_bias = MOST_BIAS / math.sqrt(run["trials"])
        return [
            *start,
            self.cell(error_line(f"{name}, bias", bias, most_bias, "σ"), f"{bias:.2f}σ"),
            self.cell(error_line(f"{name}, RMSE", rmse, MOST_RMSE, "σ"), f"{rmse:.2f}σ"),
            coverage,
            self.width(name, outcomes),
        ]

    def pairs(self, pairs: Sequence[Record], kind: str) -> Iterator[list[str]]:
        for pair in pairs:
            name, (both, only_a) = f"{kind}, {pair['name']}", pair[kind]
            rmse = error_line(f"{name}, RMSE of both", both["rmse"], None)
            yield [
                pair["name"],
                *(f"{size:,}" for size in pair["sizes"]),
                self.cell(rmse, f"{rmse.value:,.0f}"),
                self.coverage(f"{name}, coverage of both", [both]),
                self.coverage(f"{name}, coverage of only A", [only_a]),
                self.width(name, [both, only_a]),
            ]


def measure() -> tuple[dict[str, Table], list[Line]]:
    """Each table's heading and rows by its name, and the lines to judge."""
    results, judged = json.loads(example("set_accuracy", str(TRIALS))), Judged()
    of_pairs = ["A and B", "Only in A", "Only in B", "In both", "RMSE of both"]
    of_pairs += ["Coverage of both", "Of only A", "Width"]
    expressions = [judged.expressions(run) for run in results["expressions"]]
    # Pairs of theta sketches are judged, but the page has no table of them.
    pairs = {kind: list(judged.pairs(results["pairs"], kind)) for kind in ("theta", "hll")}
    tables = {
        "expressions": (
            ["log2k", "Values", "Largest bias", "Largest RMSE", "Least coverage", "Largest width"],
            expressions,
        ),
        "hll": (of_pairs, pairs["hll"]),
    }
    return tables, judged.lines
