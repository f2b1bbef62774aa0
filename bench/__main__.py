"""`make bench`: times each workload beside its baseline, for docs/performance.md."""

import argparse
import re
import statistics
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

from runner import ROOT

from . import chart, compact, costs, kernels, memory, others, rollups, sets, statements
from .lab import Lab, progress
from .workloads import POSTGRESQL_HLL, SECTIONS, Workload

MOST_FOR_TEN_TIMES = 12


class Report:
    def __init__(self, lab: Lab, pattern: str) -> None:
        self.lab = lab
        self.pattern = re.compile(pattern, re.IGNORECASE)
        self.missed: list[str] = []
        self.speedups: dict[str, float] = {}
        self.gains: dict[str, float] = {}

    def table(self, title: str, heading: str, rows: Iterable[list[str]]) -> None:
        """Prints each row as it is measured."""
        for number, row in enumerate(rows):
            progress("")
            if number == 0:
                print(f"\n### {title}\n\n| {heading} |\n|{' --- |' * len(row)}")
            print(f"| {' | '.join(cell.replace('|', chr(92) + '|') for cell in row)} |", flush=True)

    def judge(self, name: str, shown: str, holds: bool) -> str:
        if not holds:
            self.missed.append(name)
        return shown if holds else f"**{shown}, missed**"

    def workload(self, load: Workload) -> list[str]:
        progress(f"measuring: {load.name}")
        if load.same and self.lab.result(load.same[0]) != self.lab.result(load.same[1]):
            raise AssertionError(f"{load.name}: the two sides gave different results")
        runs = [
            (load.ours, 1),
            (load.baseline, 1),
            (load.floor, 1),
            (load.ours if load.scales else None, 0.1),
        ]
        times = iter(self.lab.times([(query, share) for query, share in runs if query]))
        ours, baseline = next(times), next(times)
        floor = milliseconds(next(times)) if load.floor else ""
        growth = self.growth(load.name, ours / next(times)) if load.scales else ""
        if load.faster:
            self.speedups[load.name] = baseline / ours
            ratio, target, holds = (
                f"{baseline / ours:#.3g}".rstrip(".") + "x faster",
                f"≥ {load.faster:g}x",
                baseline >= ours * load.faster,
            )
        else:
            assert load.at_most
            ratio, target, holds = (
                f"{ours / baseline:.2f}x the time",
                f"≤ {load.at_most:g}x",
                ours <= baseline * load.at_most,
            )
        return [
            load.name,
            milliseconds(ours),
            milliseconds(baseline),
            floor,
            self.judge(load.name, ratio, holds),
            target,
            growth,
        ]

    def statement_rows(self, chosen: list[statements.Statement]) -> Iterator[list[str]]:
        duck = statements.Duck(self.lab)
        for statement in chosen:
            name, fused, ordinary = statement.name, statement.query(True), statement.query(False)
            progress(f"measuring: {name}")
            digests = (statement.query(on, "sum(hashtext(r::text))") for on in (True, False))
            if len({str(self.lab.result(digest)) for digest in digests}) > 1:
                raise AssertionError(f"{name}: the two plans gave different results")
            ours, baseline, tenth = self.lab.times([(fused, 1), (ordinary, 1), (fused, 0.1)])
            gain = self.gains[name] = baseline / ours
            grown, nodes = memory.growth(self.lab, fused)
            has_node = any(node["Node Type"] == "Custom Scan" for node in nodes)
            yield [
                name + ("" if has_node else " (no node)"),
                milliseconds(ours),
                milliseconds(baseline),
                self.judge(name, f"{gain:.2f}x", gain >= statement.target),
                f"≥ {statement.target:.2g}x",
                self.growth(name, ours / tenth),
                self.judge(f"{name}, memory", f"{grown:.0f}", grown <= statements.MEMORY_MEGABYTES),
                milliseconds(duck.time(statement)),
            ]
        if len(chosen) == len(statements.read()):
            mean, target = statistics.geometric_mean(self.gains.values()), statements.MEAN_TARGET
            shown = self.judge("the mean of the statements", f"{mean:.2f}x", mean >= target)
            yield ["**Geometric mean**", "", "", shown, f"≥ {target:g}x", "", "", ""]

    def growth(self, name: str, factor: float) -> str:
        holds = factor <= MOST_FOR_TEN_TIMES
        return self.judge(f"{name}, at ten times the rows", f"{factor:.1f}", holds)

    def workers(self, name: str, times: list[float], target: float | None) -> list[str]:
        serial, one, two = times
        with_one = f"{serial / one:.2f}x"
        if target:
            with_one = self.judge(f"{name}, with one worker", with_one, serial >= one * target)
        shown = f"≥ {target:g}x" if target else ""
        return [name, milliseconds(serial), with_one, shown, f"{serial / two:.2f}x"]

    def core(self, name: str, ours: float, theirs: float) -> list[str]:
        ratio = self.judge(name, f"{ours / theirs:.2f}x the time", ours <= theirs)
        return [name, f"{1e6 * ours:,.0f}", f"{1e6 * theirs:,.0f}", ratio, "≤ 1x"]

    def usage(self, usage: memory.Usage) -> list[str]:
        shown = f"{usage.amount:,.{int(usage.unit == 'MB')}f} {usage.unit}"
        if usage.limit is None:
            return [usage.name, shown, ""]
        return [
            usage.name,
            self.judge(usage.name, shown, usage.amount <= usage.limit),
            f"≤ {usage.limit:g} {usage.unit}",
        ]

    def ratio(self, measured: rollups.Ratio) -> list[str]:
        name, most, ratio = measured.name, measured.at_most, measured.ours / measured.baseline
        amounts = (f"{each:,.1f} {measured.unit}" for each in (measured.ours, measured.baseline))
        shown = self.judge(name, f"{ratio:.3g}x", most is None or ratio <= most)
        return [name, *amounts, shown, f"≤ {most:g}x" if most else ""]

    def run(self) -> None:
        title = "Statements on an event table"
        asked = [each for each in statements.read() if self.pattern.search(f"{title} {each.name}")]
        if asked:
            heading = (
                "Statement | Ours, ms | Ordinary plan, ms | Gain | Target | 10x rows | Memory, MB"
            )
            self.table(title, f"{heading} | DuckDB, ms", self.statement_rows(asked))
        for title, loads in (SECTIONS | {"Theta": sets.WORKLOADS}).items():
            chosen = (load for load in loads if self.pattern.search(f"{title} {load.name}"))
            heading = (
                "Workload | Ours, ms | Baseline, ms | Bare scan, ms | Ratio | Target | 10x rows"
            )
            self.table(title, heading, map(self.workload, chosen))
        if self.wants("maintained rollups"):
            rows = (self.ratio(measured) for measured in rollups.measure(self.lab))
            self.table("Maintained rollups", "Measure | Ours | Baseline | Ratio | Target", rows)
        if self.wants("memory"):
            self.table(
                "Memory", "Workload | Measured | Target", map(self.usage, memory.measure(self.lab))
            )
        if self.wants("theta sizes"):
            rows = (self.usage(measured) for measured in sets.sizes(self.lab))
            self.table("Theta sizes", "Workload | Measured | Target", rows)
        if self.wants("theta beside datasketches"):
            rows = (self.core(*measured) for measured in sets.beside_datasketches())
            heading = "Operation | Ours, µs | Theirs, µs | Ratio | Target"
            self.table("Theta beside DataSketches", heading, rows)
        if self.wants("parallel"):
            rows = (self.workers(*measured) for measured in others.parallel(self.lab))
            heading = "Workload | Serial, ms | One worker | Target | Two workers"
            self.table("Parallel workers", heading, rows)
        if self.wants("cost model"):
            rows = ([name, f"{value:.2f}", unit] for name, value, unit in costs.measure(self.lab))
            self.table("Cost model", "Constant | Measured | In costs of", rows)
        if self.wants("duckdb"):
            rows = (
                [
                    kind,
                    milliseconds(ours),
                    f"{error:+.2%}",
                    milliseconds(theirs),
                    f"{their_error:+.2%}",
                ]
                for kind, ours, error, theirs, their_error in others.beside_duckdb(self.lab)
            )
            self.table(
                "approx_count_distinct beside DuckDB",
                "5M values | Ours, ms | Error | DuckDB, ms | Error",
                rows,
            )

    def wants(self, section: str) -> bool:
        wanted = bool(self.pattern.search(section))
        if wanted:
            progress(f"measuring: {section}")
        return wanted

    def draw(self) -> None:
        """Draws the README's chart, if all that it shows was measured."""
        has_peer = all(load.name in self.speedups for load in POSTGRESQL_HLL)
        if not has_peer or len(self.gains) < len(statements.read()):
            return
        chart.draw(
            ROOT / "docs/images/speed.svg",
            self.gains,
            {load.name: self.speedups[load.name] for load in POSTGRESQL_HLL},
        )


def milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.{int(seconds < 0.1)}f}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument(
        "pattern", nargs="?", default="", help="run only what matches this regular expression"
    )
    pattern = parser.parse_args().pattern
    with ExitStack() as stack:
        report = Report(Lab(stack), pattern)
        report.run()
        report.draw()
    if report.wants(compact.TITLE):
        report.table(compact.TITLE, compact.HEADING, compact.rows(report.judge))
    if report.wants(kernels.TITLE):
        report.table(kernels.TITLE, kernels.HEADING, kernels.rows(report.judge))
    for name in report.missed:
        print(f"missed its target: {name}", file=sys.stderr)
    return int(bool(report.missed))


if __name__ == "__main__":
    sys.exit(main())
