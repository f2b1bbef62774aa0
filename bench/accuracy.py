"""`make accuracy`: measures the estimators, holds them to their floors, and rewrites the manual."""

import argparse
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import matplotlib
import xxhash
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import PercentFormatter

from runner import ROOT, Connection, Tree

from . import set_accuracy
from .core import example
from .floors import FloorFile, Line
from .run import Measure, Run, Section, Wanted
from .set_accuracy import coverage_line, error_line

PAGE = ROOT / "docs/accuracy.md"
IMAGES = ROOT / "docs/images"
# The trials are seeded, so a floor is what was measured.
FLOORS = FloorFile(ROOT / "bench/accuracy_floors.toml", "make accuracy ARGS=--record", share=1)

# The targets, which are what the page promises. The first two are in standard errors.
MOST_BIAS, MOST_RMSE, MOST_COVERAGE_PERCENT, MOST_MISSES = 0.15, 1.05, 97, 1.4

BLUE, ORANGE, GREY = "#1f6fb4", "#d9730d", "#777777"
ESTIMATORS = {"classic": ("hll_cardinality_classic", ORANGE), "improved": ("hll_cardinality", BLUE)}

Record = dict[str, Any]


def simulate(trials: int) -> Record:
    results: Record = json.loads(example("accuracy", str(trials)))
    return results


def standard_error(log2m: int) -> float:
    return float(1.04 / 2 ** (log2m / 2))


def draw_errors(curves: Sequence[Record]) -> Figure:
    precisions = sorted({curve["log2m"] for curve in curves})
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    columns = figure.subplots(3, len(precisions), sharex=True, squeeze=False).T
    for log2m, (bias, rmse, coverage) in zip(precisions, columns, strict=True):
        by_name = {curve["estimator"]: curve for curve in curves if curve["log2m"] == log2m}
        for name, (label, color) in ESTIMATORS.items():
            curve = by_name[name]
            bias.semilogx(curve["counts"], curve["bias"], color=color, label=label)
            rmse.semilogx(curve["counts"], curve["rmse"], color=color, label=label)
        improved, sigma = by_name["improved"], standard_error(log2m)
        coverage.semilogx(improved["counts"], improved["coverage"], color=BLUE)
        rmse.axhline(sigma, color=GREY, linestyle="--", linewidth=1, label="1.04/√m")
        coverage.axhspan(0.93, 0.97, color=GREY, alpha=0.15, linewidth=0)

        bias.set(title=f"log2m {log2m}", ylabel="Bias", ylim=(-1.5 * sigma, 4 * sigma))
        rmse.set(ylabel="RMSE", ylim=(0, 4 * sigma))
        coverage.set(ylabel="Coverage of the 95% bounds", xlabel="True count", ylim=(0.9, 1.005))
        for axes in (bias, rmse, coverage):
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            axes.grid(alpha=0.3)
        rmse.legend(loc="upper left", frameon=False)
    return figure


def draw_register(value: str, log2m: int) -> Figure:
    """The real hash of a value, bit by bit, with the parts that choose its register and rank."""
    digest = xxhash.xxh3_64_intdigest(value.encode())
    index, rest = digest % 2**log2m, digest >> log2m
    rank = (rest & -rest).bit_length()

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(-0.5, 64.5), ylim=(-0.3, 10))
    axes.axis("off")

    def write(x: float, y: float, text: str, color: str = "black", size: int = 11) -> None:
        axes.text(x, y, text, color=color, size=size, ha="center", va="center")

    def box(x: float, y: float, width: float, text: str, color: str) -> None:
        axes.add_patch(Rectangle((x, y), width, 1.2, facecolor=(color, 0.2), edgecolor="white"))
        write(x + width / 2, y + 0.55, text, size=9)

    def arrow(start: tuple[float, float], end: tuple[float, float], color: str) -> None:
        axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": color})

    write(32, 9.4, f"XXH3('{value}') = 0x{digest:016x}")
    arrow((32, 8.9), (32, 7.8), GREY)
    for bit in range(64):
        color = BLUE if bit < log2m else ORANGE if bit < log2m + rank else GREY
        box(63 - bit, 6.5, 1, str(digest >> bit & 1), color)
    write(64 - log2m / 2, 5.4, f"The low {log2m} bits\npick register {index}.", BLUE)
    write(43, 5.4, f"Above them, the first 1 is in\nplace {rank}, so the rank is {rank}.", ORANGE)

    for place, register in enumerate(range(index - 5, index + 6)):
        chosen = register == index
        box(10 + 4 * place, 0.9, 4, str(rank if chosen else 0), ORANGE if chosen else GREY)
        write(12 + 4 * place, 0.2, str(register), BLUE if chosen else GREY, size=9)
    arrow((42, 4.4), (31.5, 2.3), ORANGE)
    arrow((60 - log2m / 2, 4.4), (33.8, 2.2), BLUE)
    write(17, 3.1, "A register keeps the highest rank it has seen.")
    return figure


def save(figure: Figure, name: str) -> None:
    IMAGES.mkdir(exist_ok=True)
    # With no date and a fixed salt, the same figures give the same file.
    with matplotlib.rc_context({"svg.hashsalt": "hll"}):
        figure.savefig(IMAGES / name, metadata={"Date": None})


def table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [heading, ["---:"] * len(heading), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def precision_table(db: Connection) -> str:
    def row(log2m: int) -> list[str]:
        [(size, exact)] = db.execute(
            """SELECT octet_length(sketch::bytea), (hll_expthresh(sketch)).effective
               FROM (SELECT hll_add_agg(i, %(p)s) FROM generate_series(1, 1 << %(p)s::int) AS i)
                    AS full_size (sketch)""",
            {"p": log2m},
        )
        sigma = standard_error(log2m)
        return [str(log2m), f"{size:,}", f"{sigma:.2%}", f"±{1.96 * sigma:.2%}", f"{exact:,}"]

    heading = ["log2m", "Bytes, at most", "Standard error", "95% of counts", "Exact up to"]
    return table(heading, map(row, [8, 10, 11, 12, 14, 16, 18, 20]))


def largest(curve: Record, figure: str) -> float:
    """In standard errors."""
    return float(max(map(abs, curve[figure])) / standard_error(curve["log2m"]))


def extremes_table(curves: Sequence[Record]) -> str:
    def row(curve: Record) -> list[str]:
        worst = [f"{largest(curve, figure):.2f}σ" for figure in ("bias", "rmse")]
        return [str(curve["log2m"]), f"`{ESTIMATORS[curve['estimator']][0]}`", *worst]

    return table(["log2m", "Function", "Largest bias", "Largest RMSE"], map(row, curves))


def coverages(curve: Record) -> tuple[list[float], list[float]]:
    """The coverage of each count below 6√m, and of each from there."""
    points = list(zip(curve["counts"], curve["coverage"], strict=True))
    edge = 6 * 2 ** (curve["log2m"] / 2)
    small = [share for count, share in points if count < edge]
    large = [share for count, share in points if count >= edge]
    return small, large


def ours(curves: Sequence[Record]) -> list[Record]:
    return [curve for curve in curves if curve["estimator"] == "improved"]


def coverage_table(curves: Sequence[Record]) -> str:
    def row(curve: Record) -> list[str]:
        spans = (f"{min(shares):.1%} to {max(shares):.1%}" for shares in coverages(curve))
        return [str(curve["log2m"]), *spans]

    return table(["log2m", "Below 6√m values", "From 6√m values"], map(row, ours(curves)))


def overlap_table(pairs: Sequence[Record]) -> str:
    def row(pair: Record) -> list[str]:
        ours, subtracted = pair["rmse"], pair["inclusion_exclusion_rmse"]
        numbers = (f"{number:,.0f}" for number in (*pair["sizes"], ours, subtracted))
        return [*numbers, f"{subtracted / ours:.2f}"]

    heading = ["Only in A", "Only in B", "In both", "RMSE", "By inclusion–exclusion", "Factor"]
    return table(heading, map(row, pairs))


def count_lines(results: Record) -> Iterator[Line]:
    for curve in ours(results["curves"]):
        name = f"log2m {curve['log2m']}"
        yield error_line(f"{name}, largest bias", largest(curve, "bias"), MOST_BIAS, "σ")
        yield error_line(f"{name}, largest RMSE", largest(curve, "rmse"), MOST_RMSE, "σ")
        small, large = coverages(curve)
        yield coverage_line(f"{name}, least coverage below 6√m", small)
        yield coverage_line(f"{name}, least coverage from 6√m", large)
        most = round(100 * max(large), 6)
        yield error_line(f"{name}, most coverage from 6√m", most, MOST_COVERAGE_PERCENT, "%")
    for shape in results["misses"]:
        for level, factor in zip(shape["levels"], shape["worst"], strict=True):
            yield error_line(f"log2m {shape['log2m']}, misses at {level}", factor, MOST_MISSES, "x")
    for pair in results["pairs"]:
        only_a, only_b, both = pair["sizes"]
        name = f"overlap of {both:,.0f} beside {only_a:,.0f} and {only_b:,.0f}, RMSE"
        yield error_line(name, pair["rmse"], None)


def rewrite_page(tables: dict[str, str]) -> None:
    """Replaces the table that follows each `<!-- make accuracy: name -->`."""
    text = PAGE.read_text()
    for name, content in tables.items():
        marker = f"<!-- make accuracy: {name} -->\n"
        text, found = re.subn(rf"{marker}(\|.*\n)*", marker + content, text)
        if found != 1:
            raise SystemExit(f"{PAGE} must have one {marker}")
    if text != PAGE.read_text():
        PAGE.write_text(text)


def measure_counts() -> list[Line]:
    results = simulate(trials=4000)
    save(draw_errors(results["curves"]), "accuracy.svg")
    save(draw_register("visitor-21", 14), "register.svg")
    with Tree.ours().server() as server, server.create_database().connect() as db:
        tables = {
            "precision": precision_table(db),
            "extremes": extremes_table(results["curves"]),
            "coverage": coverage_table(results["curves"]),
            "overlap": overlap_table(results["pairs"]),
        }
    rewrite_page(tables)
    print(f"Wrote {PAGE.relative_to(ROOT)} and its pictures in {IMAGES.relative_to(ROOT)}")
    return list(count_lines(results))


def measure_sets() -> list[Line]:
    tables, lines = set_accuracy.measure()
    rewrite_page({name: table(*parts) for name, parts in tables.items()})
    print(f"Wrote {PAGE.relative_to(ROOT)}")
    return lines


def section(title: str, measure: Callable[[], list[Line]]) -> Section:
    def rows(wanted: Wanted) -> Iterator[Measure]:
        if wanted(""):
            for line in measure():
                yield partial(list[str | Line], [line.name, line])

    return Section(title, "Line | Measured | Floor | Target", rows)


def main() -> str | None:
    parts = {"counts": measure_counts, "sets": measure_sets}
    parser = argparse.ArgumentParser(prog="make accuracy ARGS=", description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="measure only this")
    parser.add_argument("--record", action="store_true", help="write the floors of what is run")
    arguments = parser.parse_args()
    run = Run(FLOORS, arguments.part or "", arguments.record)
    failures = run.judge(section(name.title(), measure) for name, measure in parts.items())
    return "\n".join(failures) or None


if __name__ == "__main__":
    sys.exit(main())
