"""The README's chart."""

import statistics

import matplotlib
from matplotlib.figure import Figure

from runner import ROOT

from . import statements, workloads
from .floors import Key

PATH = ROOT / "docs/images/speed.svg"
BLUE, GREY = "#1f6fb4", "#999999"


def draw_if_measured(values: dict[Key, float]) -> None:
    """Draws the chart, if all that it shows was measured."""
    gains = [Key(statements.TITLE, statement.name) for statement in statements.read()]
    speedups = [Key(workloads.PEER_TITLE, load.name) for load in workloads.POSTGRESQL_HLL]
    if all(key in values for key in gains + speedups):
        _draw({key.line: values[key] for key in gains}, {key.line: values[key] for key in speedups})


def _draw(gains: dict[str, float], speedups: dict[str, float]) -> None:
    """`gains` are each statement's over the ordinary plan, and `speedups` over postgresql-hll."""
    figure = Figure(figsize=(8, 8.4), layout="constrained", facecolor="white")
    top, bottom = figure.subplots(2, height_ratios=[len(gains) + 1, len(speedups)])

    mean = statistics.geometric_mean(gains.values())
    ranked = {"geometric mean": mean} | dict(sorted(gains.items(), key=lambda each: -each[1]))
    bars = top.barh(list(ranked), list(ranked.values()), color=[BLUE] + [GREY] * len(gains))
    top.bar_label(bars, [f"{gain:.1f}×" for gain in ranked.values()], padding=4)
    top.set_title("Times faster with the fused scan, on 3 million events", loc="left")

    bars = bottom.barh(list(speedups), list(speedups.values()), color=BLUE, log=True)
    bottom.bar_label(
        bars, [f"{ratio:.{int(ratio < 10)}f}×" for ratio in speedups.values()], padding=4
    )
    bottom.set_xlim(1, 2 * max(speedups.values()))
    bottom.set_title("Times faster than postgresql-hll (log scale)", loc="left")

    for axes in (top, bottom):
        axes.invert_yaxis()
        axes.xaxis.set_visible(False)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
    with matplotlib.rc_context({"svg.hashsalt": "hll", "svg.fonttype": "none"}):
        figure.savefig(PATH, metadata={"Date": None})
