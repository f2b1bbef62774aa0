"""What a run prints: Markdown tables, and its progress beside them."""

import math
import sys
from collections.abc import Sequence

from .floors import GAIN, Floor, Line


def progress(message: str) -> None:
    """Overwrites the last message on a terminal, and goes on a line of its own in a log."""
    start, end = ("\r\033[K", "") if sys.stderr.isatty() else ("", "\n" * bool(message))
    print(start + message, end=end, file=sys.stderr, flush=True)


def say(text: str) -> None:
    progress("")
    print(text, flush=True)


def start_table(title: str, heading: str) -> None:
    say(f"\n### {title}\n\n| {heading} |\n|{' --- |' * len(heading.split('|'))}")


def table_row(cells: Sequence[str]) -> None:
    escaped = (cell.replace("|", r"\|") for cell in cells)
    say(f"| {' | '.join(escaped)} |")


def milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.{int(seconds < 0.1)}f}"


def measured(line: Line) -> str:
    """Three significant digits, or a whole number."""
    is_whole = line.value == round(line.value)
    decimals = 0 if is_whole else max(0, 2 - math.floor(math.log10(abs(line.value))))
    return f"{line.value:,.{decimals}f}{line.unit}"


def limit(line: Line, number: float) -> str:
    return f"{'≥' if line.direction is GAIN else '≤'} {number:,g}{line.unit}"


def line_cells(line: Line, floor: Floor | None) -> list[str]:
    """The measurement, its floor and its target."""
    shown = measured(line)
    if floor and not line.direction.holds(line.value, floor.limit):
        shown = f"**{shown}, under its floor**"
    elif line.misses_target:
        shown = f"**{shown}, missed**"
    return [
        shown,
        limit(line, floor.limit) if floor else "**none**",
        "" if line.target is None else limit(line, line.target),
    ]
