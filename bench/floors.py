"""The lines that a run judges, and the file that holds their floors.

A line has two limits. Its target is what we aim at, and a miss is only reported. Its floor was
recorded from an earlier measurement, and a line that is worse than that fails the run.
"""

import decimal
import json
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import NamedTuple

# A floor has this many digits, and is rounded so that what it was recorded from holds it.
DIGITS = 4


class Direction(Enum):
    """Which way is better. The value is what the file calls such a floor."""

    GAIN = "at_least"
    COST = "at_most"

    def holds(self, value: float, limit: float) -> bool:
        return value >= limit if self is Direction.GAIN else value <= limit


GAIN, COST = Direction.GAIN, Direction.COST


@dataclass(frozen=True)
class Line:
    name: str
    """Unique in its section, and the same in every run."""
    value: float
    direction: Direction
    target: float | None
    unit: str = "x"
    timed: bool = True
    """Whether it depends on the clock, so that another measurement may come out otherwise."""
    noise_below: float = 0
    """A cost below this tells nothing, and is recorded as if it were this."""
    is_promised: bool = False
    """Whether its target is its floor too, whatever it measures."""

    @property
    def misses_target(self) -> bool:
        return self.target is not None and not self.direction.holds(self.value, self.target)

    @property
    def significant_value(self) -> float:
        return max(self.value, self.noise_below)


class Key(NamedTuple):
    section: str
    line: str

    def __str__(self) -> str:
        return f"{self.section}: {self.line}"


class Floor(NamedTuple):
    direction: Direction
    limit: float


def floor_of(measurements: Sequence[Line], share: float) -> Floor:
    """This share of a gain, or a cost over it. It is taken of the median, or the worse of two."""
    first = measurements[0]
    direction = first.direction
    if first.is_promised and first.target is not None:
        return Floor(direction, first.target)
    values = (line.significant_value for line in measurements)
    best_first = sorted(values, reverse=direction is GAIN)
    typical = decimal.Decimal(str(best_first[len(best_first) // 2]))
    exact_share = decimal.Decimal(str(share))
    if direction is GAIN:
        limit = decimal.Context(DIGITS, decimal.ROUND_FLOOR).multiply(typical, exact_share)
    else:
        limit = decimal.Context(DIGITS, decimal.ROUND_CEILING).divide(typical, exact_share)
    return Floor(direction, float(limit))


@dataclass(frozen=True)
class FloorFile:
    path: Path
    command: str
    """What records it."""
    share: float
    """The part of a measurement that its floor asks for. 1 allows for no noise."""

    def read(self) -> dict[Key, Floor]:
        sections = tomllib.loads(self.path.read_text("utf-8")) if self.path.exists() else {}
        return {
            Key(section, name): Floor(Direction(direction), limit)
            for section, lines in sections.items()
            for name, floor in lines.items()
            for direction, limit in floor.items()
        }

    def write(self, floors: dict[Key, Floor]) -> None:
        text = f"# A line that is worse than this fails the run. Written by `{self.command}`.\n"
        for section in dict.fromkeys(key.section for key in floors):
            text += f"\n[{_quoted(section)}]\n"
            for key, (direction, limit) in floors.items():
                if key.section == section:
                    text += f"{_quoted(key.line)} = {{ {direction.value} = {limit} }}\n"
        self.path.write_text(text, "utf-8")


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)
