"""The tables of docs/sets.md that `make accuracy` writes, each held to its targets."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

from runner import ROOT

from .core import example

PAGE = ROOT / "docs/sets.md"
TRIALS = 4000

LEAST_COVERAGE, MOST_RMSE, MOST_WIDTH = 0.93, 1.1, 1.3
# In standard errors of the mean. Of 80 unbiased means, one passes this in 200 runs.
MOST_BIAS = 4

Record = dict[str, Any]
Table = tuple[list[str], list[list[str]]]


class Judge:
    def __init__(self) -> None:
        self.missed: list[str] = []

    def cell(self, name: str, shown: str, holds: bool) -> str:
        if not holds:
            self.missed.append(name)
        return shown if holds else f"**{shown}**"

    def coverage(self, name: str, outcomes: Sequence[Record]) -> str:
        least = min(outcome["coverage"] for outcome in outcomes)
        return self.cell(f"{name}, coverage", f"{least:.1%}", least >= LEAST_COVERAGE)

    def width(self, name: str, outcomes: Sequence[Record]) -> str:
        most = max((outcome["excess_width"] or 0 for outcome in outcomes), default=0)
        return self.cell(f"{name}, width", f"{most:.2f}", most <= MOST_WIDTH) if most else ""

    def expressions(self, run: Record) -> list[str]:
        name, outcomes = f"expressions at log2k {run['log2k']}", run["outcomes"]
        start = [str(run["log2k"]), f"{run['values']:,}"]
        sampled = [outcome for outcome in outcomes if outcome["variance"] > 0]
        if not sampled:
            exact = all(outcome["rmse"] == outcome["width"] == 0 for outcome in outcomes)
            errors = [self.cell(name, "exact" if exact else "not exact", exact)] * 2
            return [*start, *errors, self.coverage(name, outcomes), ""]
        bias = max(abs(each["bias"]) / math.sqrt(each["variance"]) for each in sampled)
        rmse = max(each["rmse"] / math.sqrt(each["variance"]) for each in sampled)
        return [
            *start,
            self.cell(f"{name}, bias", f"{bias:.2f}σ", bias * run["trials"] ** 0.5 <= MOST_BIAS),
            self.cell(f"{name}, RMSE", f"{rmse:.2f}σ", rmse <= MOST_RMSE),
            self.coverage(name, outcomes),
            self.width(name, outcomes),
        ]

    def pairs(self, pairs: Sequence[Record], kind: str) -> Iterator[list[str]]:
        for pair in pairs:
            name, outcomes = f"{kind}, {pair['name']}", pair[kind]
            yield [
                pair["name"],
                *(f"{size:,}" for size in pair["sizes"]),
                f"{outcomes[0]['rmse']:,.0f}",
                *(self.coverage(name, [outcome]) for outcome in outcomes),
                self.width(name, outcomes),
            ]


def measure() -> tuple[dict[str, Table], list[str]]:
    """Each table's heading and rows by its name, and the targets that were missed."""
    results, judge = json.loads(example("set_accuracy", str(TRIALS))), Judge()
    of_pairs = ["A and B", "Only in A", "Only in B", "In both", "RMSE of both"]
    of_pairs += ["Coverage of both", "Of only A", "Width"]
    tables = {
        "expressions": (
            ["log2k", "Values", "Largest bias", "Largest RMSE", "Least coverage", "Largest width"],
            [judge.expressions(run) for run in results["expressions"]],
        ),
        "theta": (of_pairs, list(judge.pairs(results["pairs"], "theta"))),
        "hll": (of_pairs, list(judge.pairs(results["pairs"], "hll"))),
    }
    return tables, judge.missed
