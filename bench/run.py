"""One run: measures the rows of each section, and holds their lines to the floors or records those.

Noise comes in spells. So a row that needs another measurement waits until all sections are done.
A check measures a row again while one of its timed lines has not yet held its floor. A recording
measures each quick row twice, and a third time if the two disagree.
"""

import re
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from . import output
from .floors import Floor, FloorFile, Key, Line, floor_of

RETRIES = 3
# The least time between two measurements of a row.
REST_SECONDS = 15
# A slower row averages the noise out by itself, and is recorded from one measurement.
QUICK_SECONDS = 10
# Two measurements disagree if one is more than this many times the other.
DISAGREEMENT = 1.1

Cells = Sequence[str | Line]
Measure = Callable[[], Cells]
"""Measures one row, and may be called again until the run ends."""
Wanted = Callable[[str], bool]
"""Whether the row of this name is to be measured."""


@dataclass(frozen=True)
class Section:
    title: str
    heading: str
    """The columns, with `|` between them. A `Line` fills three: its own, `Floor` and `Target`."""
    rows: Callable[[Wanted], Iterable[Measure]]
    """Does what a row needs only once, such as making its tables, before it yields that row."""


@dataclass
class Row:
    section: str
    measure: Measure
    keys: list[Key]
    seconds: float
    last_measured: float


class Run:
    def __init__(self, file: FloorFile, pattern: str = "", record: bool = False) -> None:
        self.file, self.pattern, self.record = file, pattern, record
        self.floors = file.read()
        self.rows: list[Row] = []
        self.measurements: dict[Key, list[Line]] = {}

    def judge(self, sections: Iterable[Section]) -> list[str]:
        """Measures and prints. Returns the reasons why the run fails, if it does."""
        for section in sections:
            self._measure(section)
        if not self.rows:
            return [f"nothing matches {self.pattern!r}"]
        self._measure_again()

        output.say("")
        for key, lines in self.measurements.items():
            if lines[0].target is not None and lines[0].misses_target:
                target = output.limit(lines[0], lines[0].target)
                output.say(f"missed its target of {target}: {key}, at {_series(lines)}")
        if self.record:
            self._write_floors()
            return []
        return self._failures()

    def _measure(self, section: Section) -> None:
        def wanted(name: str) -> bool:
            found = re.search(self.pattern, f"{section.title} {name}", re.IGNORECASE)
            if found:
                output.progress(f"measuring: {name or section.title}")
            return bool(found)

        section_start, earlier_rows = time.monotonic(), len(self.rows)
        for measure in section.rows(wanted):
            start = time.monotonic()
            cells = measure()
            end = time.monotonic()
            if len(self.rows) == earlier_rows:
                output.start_table(section.title, section.heading)
            row = Row(section.title, measure, [], end - start, end)
            self.rows.append(row)
            output.table_row([text for cell in cells for text in self._take(row, cell)])
        if len(self.rows) > earlier_rows:
            output.say(f"\nThis took {time.monotonic() - section_start:.0f} s.")

    def _take(self, row: Row, cell: str | Line) -> list[str]:
        """Keeps a line's first measurement. Returns what the table shows for the cell."""
        if isinstance(cell, str):
            return [cell]
        key = Key(row.section, cell.name)
        if key in self.measurements:
            raise ValueError(f"two lines are named {key}")
        self.measurements[key] = [cell]
        row.keys.append(key)
        return output.line_cells(cell, self._floor(key))

    def _measure_again(self) -> None:
        start = time.monotonic()
        again: dict[Key, None] = {}
        for _ in range(RETRIES):
            for row in self.rows:
                doubtful = [key for key in row.keys if self._is_in_doubt(row, key)]
                if not doubtful:
                    continue
                output.progress(f"measuring again: {doubtful[0]}")
                time.sleep(max(0, row.last_measured + REST_SECONDS - time.monotonic()))
                for cell in row.measure():
                    if isinstance(cell, Line) and cell.timed:
                        self.measurements[Key(row.section, cell.name)].append(cell)
                row.last_measured = time.monotonic()
                again |= dict.fromkeys(doubtful)
        if again:
            output.start_table("Measured again", "Line | Measurements | Floor | Holds it")
            for key in again:
                lines = self.measurements[key]
                _, floor, _ = output.line_cells(lines[0], self._floor(key))
                holds = "**no**" if self._stays_under(key) else "yes"
                output.table_row([str(key), _series(lines), floor, holds])
            output.say(f"\nThis took {time.monotonic() - start:.0f} s.")

    def _is_in_doubt(self, row: Row, key: Key) -> bool:
        lines = self.measurements[key]
        if not lines[0].timed:
            return False
        if not self.record:
            return self._stays_under(key)
        if len(lines) == 1:
            return row.seconds < QUICK_SECONDS
        values = [line.significant_value for line in lines]
        return len(lines) == 2 and max(values) > DISAGREEMENT * min(values)

    def _floor(self, key: Key) -> Floor | None:
        lines = self.measurements[key]
        if self.record:
            return floor_of(lines, self.file.share)
        floor = self.floors.get(key)
        return floor if floor and floor.direction is lines[0].direction else None

    def _stays_under(self, key: Key) -> bool:
        floor = self._floor(key)
        if floor is None:
            return False
        values = (line.value for line in self.measurements[key])
        return not any(floor.direction.holds(value, floor.limit) for value in values)

    def _write_floors(self) -> None:
        kept = self.floors if self.pattern else {}
        new = {key: floor_of(lines, self.file.share) for key, lines in self.measurements.items()}
        self.file.write(kept | new)
        output.say(f"Recorded {len(new)} floors in {self.file.path.name}")

    def _failures(self) -> list[str]:
        failures = []
        for key, lines in self.measurements.items():
            floor = self._floor(key)
            if floor is None:
                failures.append(f"has no floor, which `{self.file.command}` records: {key}")
            elif self._stays_under(key):
                limit = output.limit(lines[0], floor.limit)
                failures.append(f"under its floor of {limit}: {key}, at {_series(lines)}")
        if not self.pattern:
            unused = (key for key in self.floors if key not in self.measurements)
            failures += [f"has a floor in {self.file.path.name}, but no line: {k}" for k in unused]
        return failures


def _series(lines: Sequence[Line]) -> str:
    return ", ".join(map(output.measured, lines))
