"""`make bench` fails on a regression, and passes through noise. No server runs here."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import pytest

from bench import run
from bench.floors import COST, GAIN, Direction, Floor, FloorFile, Key, Line
from bench.run import Cells, Measure, Run, Section, Wanted

SPEED = Line("speed", 5, GAIN, target=4)
TIME = Line("time", 2, COST, target=3)
SIZE = Line("size", 100, COST, target=None, unit=" bytes", timed=False)


class Script:
    """A row whose measurements are these values in turn. The last one repeats."""

    def __init__(self, line: Line, *values: float) -> None:
        self.line, self.values, self.calls = line, values or (line.value,), 0

    def __call__(self) -> Cells:
        value = self.values[min(self.calls, len(self.values) - 1)]
        self.calls += 1
        return [self.line.name, replace(self.line, value=value)]


def judge(file: FloorFile, *scripts: Script, pattern: str = "", record: bool = False) -> list[str]:
    def rows(wanted: Wanted) -> Iterator[Measure]:
        return (script for script in scripts if wanted(script.line.name))

    section = Section("Part", "Line | Measured | Floor | Target", rows)
    return Run(file, pattern, record).judge([section])


def limits(file: FloorFile) -> dict[str, float]:
    return {key.line: floor.limit for key, floor in file.read().items()}


@pytest.fixture
def file(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> FloorFile:
    monkeypatch.setattr(run, "REST_SECONDS", 0)
    return FloorFile(tmp_path / "floors.toml", "record", share=0.8)


def test_a_floor_lies_a_fifth_short_in_either_direction(file: FloorFile) -> None:
    odd = replace(TIME, name='a || "b", 6√m')
    assert judge(file, Script(SPEED), Script(odd), record=True) == []
    assert file.read() == {
        Key("Part", "speed"): Floor(GAIN, 4),
        Key("Part", odd.name): Floor(COST, 2.5),
    }


@pytest.mark.parametrize(
    ("line", "at_the_floor", "a_quarter_worse", "failure"),
    [
        (SPEED, 4, 3.75, "≥ 4x: Part: speed, at 3.75x, 3.75x, 3.75x, 3.75x"),
        (TIME, 2.5, 2 / 0.75, "≤ 2.5x: Part: time, at 2.67x, 2.67x, 2.67x, 2.67x"),
    ],
)
def test_a_line_that_stays_under_its_floor_fails(
    file: FloorFile, line: Line, at_the_floor: float, a_quarter_worse: float, failure: str
) -> None:
    judge(file, Script(line), record=True)
    assert judge(file, Script(line, at_the_floor)) == []
    assert judge(file, Script(line, a_quarter_worse)) == [f"under its floor of {failure}"]


def test_only_the_row_under_its_floor_is_measured_again_until_it_holds(
    file: FloorFile, capsys: pytest.CaptureFixture[str]
) -> None:
    judge(file, Script(SPEED), Script(TIME), record=True)
    noisy, steady = Script(SPEED, 3, 3.5, 5), Script(TIME)
    assert judge(file, noisy, steady) == []
    assert (noisy.calls, steady.calls) == (3, 1)
    printed = capsys.readouterr().out
    assert "| speed | **3x, under its floor** | ≥ 4x | ≥ 4x |" in printed
    assert "| Part: speed | 3x, 3.50x, 5x | ≥ 4x | yes |" in printed


def test_a_line_that_is_not_timed_gets_no_second_chance(file: FloorFile) -> None:
    judge(file, Script(SIZE), record=True)
    assert judge(file, Script(SIZE, 126, 100)) == [
        "under its floor of ≤ 125 bytes: Part: size, at 126 bytes"
    ]


def test_a_missed_target_is_reported_and_does_not_fail(
    file: FloorFile, capsys: pytest.CaptureFixture[str]
) -> None:
    judge(file, Script(SPEED, 3), record=True)
    capsys.readouterr()
    assert judge(file, Script(SPEED, 3)) == []
    printed = capsys.readouterr().out
    assert "| speed | **3x, missed** | ≥ 2.4x | ≥ 4x |" in printed
    assert "missed its target of ≥ 4x: Part: speed" in printed


@pytest.mark.parametrize(
    ("line", "values", "typical"),
    [
        (SPEED, [9, 5, 4], 5),
        (SPEED, [5, 1, 6], 5),
        (SPEED, [5.2, 5, 1], 5),
        (TIME, [1, 2, 3], 2),
        (TIME, [1.9, 2, 9], 2),
        (replace(TIME, noise_below=10), [3], 10),
        (replace(TIME, noise_below=10), [12], 12),
    ],
)
def test_a_recording_takes_the_median_or_the_worse_of_two_that_agree(
    file: FloorFile, line: Line, values: Sequence[float], typical: float
) -> None:
    judge(file, Script(line, *values), record=True)
    assert limits(file) == {line.name: typical * 0.8 if line.direction is GAIN else typical / 0.8}


@pytest.mark.parametrize(("direction", "worse"), [(GAIN, 0.6665), (COST, 0.6668)])
def test_with_no_allowance_a_line_holds_its_own_floor_and_nothing_worse_does(
    file: FloorFile, direction: Direction, worse: float
) -> None:
    exact, line = replace(file, share=1), replace(SIZE, value=2 / 3, direction=direction)
    judge(exact, Script(line), record=True)
    assert judge(exact, Script(line)) == []
    assert len(judge(exact, Script(line, worse))) == 1


def test_a_line_with_no_floor_in_its_direction_fails(file: FloorFile) -> None:
    judge(file, Script(replace(TIME, direction=GAIN)), record=True)
    assert judge(file, Script(SPEED), Script(TIME)) == [
        f"has no floor, which `record` records: Part: {name}" for name in ("speed", "time")
    ]


def test_a_floor_with_no_line_fails_a_whole_run_only(file: FloorFile) -> None:
    judge(file, Script(SPEED), Script(TIME), record=True)
    assert judge(file, Script(SPEED), pattern="speed") == []
    assert judge(file, Script(SPEED)) == ["has a floor in floors.toml, but no line: Part: time"]


def test_a_pattern_records_its_own_lines_and_a_whole_run_drops_the_rest(file: FloorFile) -> None:
    judge(file, Script(SPEED), Script(TIME), record=True)
    judge(file, Script(SPEED, 10), Script(TIME, 4), pattern="speed", record=True)
    assert limits(file) == {"speed": 8, "time": 2.5}
    judge(file, Script(SPEED), record=True)
    assert limits(file) == {"speed": 4}


def test_a_pattern_that_matches_nothing_fails(file: FloorFile) -> None:
    assert judge(file, Script(SPEED), pattern="sped") == ["nothing matches 'sped'"]


def test_two_lines_cannot_share_a_name(file: FloorFile) -> None:
    with pytest.raises(ValueError, match="two lines are named Part: speed"):
        judge(file, Script(SPEED), Script(SPEED), record=True)
