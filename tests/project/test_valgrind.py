"""The tests of rollups pass with their servers under Valgrind, which finds no error of ours."""

import sys

import pytest

from runner import ROOT
from runner.memcheck import concerns_us
from runner.process import run

UNSET_WRITE = "Syscall param pwrite64(buf) points to uninitialised byte(s)"
UNSET_JUMP = "Conditional jump or move depends on uninitialised value(s)"
OURS = "hll_rollup_flush (in /lib/hll.so)"


@pytest.mark.parametrize(
    ("error", "stack", "counts"),
    [
        (UNSET_WRITE, ["XLogFlush (in postgres)", OURS], False),
        (UNSET_WRITE, ["FileWrite (in postgres)", "BufFileSeek (in postgres)", OURS], False),
        (UNSET_WRITE, ["FileWrite (in postgres)", OURS, "BufFileSeek (in postgres)"], True),
        (UNSET_JUMP, ["XLogFlush (in postgres)", OURS], True),
        (UNSET_JUMP, ["ExecSort (in postgres)"], False),
        ("Invalid read of size 8", ["ExecSort (in postgres)"], True),
    ],
)
def test_only_the_errors_of_postgresql_itself_are_left_out(
    error: str, stack: list[str], counts: bool
) -> None:
    lines = [error, *(f"   by 0x4FED50: {frame}" for frame in stack)]
    assert concerns_us("".join(f"==7== {line}\n" for line in lines)) == counts


@pytest.mark.slow
def test_valgrind_finds_no_bad_access_in_rollups() -> None:
    # The slow ones are longer storms of the same statements, which would take hours there.
    tests = ["-m", "not slow", "tests/rollups"]
    processes = ["--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"]
    run(sys.executable, "-m", "pytest", "--quiet", "--valgrind", *processes, *tests, cwd=ROOT)
