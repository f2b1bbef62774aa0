"""`make demo` and `make psql` run, with the network and without it."""

import re
from pathlib import Path

from runner import ROOT
from runner.process import run


def assert_estimates_are_close(printed: str) -> None:
    errors = [float(error) for error in re.findall(r"([+-]\d+\.\d\d)%", printed)]
    # Twelve months, the year and the intersection, within four standard errors at log2m 14.
    assert len(errors) == 14
    assert max(map(abs, errors)) < 4 * 0.8125
    [frequent] = re.findall(r"(?s)at least 100 times.*? (\S+) to (\S+) +([\d,]+)\n", printed)
    lower, upper, exact = (int(number.replace(",", "")) for number in frequent)
    assert 0 < 0.95 * exact <= lower <= exact <= upper <= 1.05 * exact


def test_the_demo_rolls_up_the_flights() -> None:
    printed = run("make", "demo", cwd=ROOT).stdout
    assert "Hadley Wickham" in printed
    assert "336,776 of 336,776 flights" in printed
    assert re.search(r"the year .* 4,043 ", printed)
    assert re.search(r"JFK-LAX .* 11,262\n", printed)
    assert re.search(r"hll_compact\(\) would save 6\d% ", printed)
    assert "Gather" in printed
    followed = re.findall(r"(?:at first|after the \w+) +(\d+) +\1 +(\d+) +\2\n", printed)
    flights, aircraft = map(int, followed[0])
    assert followed[1:] == [(f"{flights + 30 * n}", f"{aircraft + 10 * n}") for n in (2, 1)]
    assert re.search(r"SketchScan\) on flights\n +Group Key: day, origin", printed)
    assert re.search(r"(?s)RollupAnswer.*Rollup: live.*Its rows are the same", printed)
    assert_estimates_are_close(printed)


def test_without_a_network_the_demo_says_so_and_generates_flights(tmp_path: Path) -> None:
    offline = {"HLL_CACHE": str(tmp_path), "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(tmp_path)}
    printed = run("make", "demo", cwd=ROOT, env=offline).stdout
    assert "generated flights" in printed
    assert "Hadley Wickham" not in printed
    assert_estimates_are_close(printed)


def test_the_prompt_opens_on_the_same_tables() -> None:
    query = "SELECT count(*) || ' rows in daily' FROM daily;"
    assert f"{365 * 3} rows in daily" in run("make", "psql", cwd=ROOT, input=query).stdout
