"""What a server logs fails the test that caused it, and no other. So does what Valgrind finds."""

import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from runner import ROOT
from runner.process import run

FAULTY_TESTS = """
import pytest
from support import modules

def commit(database, fault):
    modules.install(database.server.tree, "faults")
    database.psql(f"CREATE FUNCTION f() RETURNS void LANGUAGE c AS 'faults', '{fault}'; SELECT f()")

def warn(database, message):
    database.psql(f"DO $$ BEGIN RAISE WARNING '{message}'; END $$")

def test_leak(database):
    commit(database, "leak_a_relation")

def test_worker_of_a_closed_server(tree):
    with tree.server() as server:
        commit(server.database(), "warn_in_a_worker")

@pytest.fixture
def untidy(database):
    yield
    warn(database, "at the end")

def test_teardown(untidy):
    pass

@pytest.mark.server_warning("number [12]")
def test_expected(database):
    warn(database, "number 1")
    warn(database, "number 2")

@pytest.mark.server_warning("number [12]")
def test_another_than_expected(database):
    warn(database, "number 1")
    warn(database, "number 12")

def test_expected_only_by_others(database):
    warn(database, "number 1")

def test_freed_memory(database):
    commit(database, "read_freed_memory")

def test_innocent(database):
    database.psql("DO $$ BEGIN RAISE LOG 'WARNING:  only quoted'; END $$")
"""


def outcomes(folder: Path, *options: str) -> dict[str, str]:
    """Runs the faulty tests with our conftest.py, and gives each one's failure, or else ''."""
    tests, report = folder / "test_faulty.py", folder / "report.xml"
    tests.write_text(FAULTY_TESTS)
    command = [sys.executable, "-m", "pytest", "-c", "pyproject.toml", "-p", "conftest"]
    command += ["-p", "no:cacheprovider", f"--junitxml={report}", *options]
    result = run(*command, tests, cwd=ROOT, check=False)
    assert result.returncode == pytest.ExitCode.TESTS_FAILED, result.stdout + result.stderr
    return {
        case.attrib["name"]: "".join(case.itertext())
        for case in ElementTree.parse(report).iter("testcase")
    }


def test_an_unexpected_warning_fails_its_test(tmp_path: Path) -> None:
    found = outcomes(tmp_path, "-k", "not freed_memory")
    # The words for a leak differ by version.
    leak = found.pop("test_leak")
    assert leak.startswith("unexpected WARNING: ")
    assert 'relation "pg_class"' in leak
    assert {name: failure.partition("\n")[0] for name, failure in found.items()} == {
        "test_worker_of_a_closed_server": "unexpected WARNING: no client hears this",
        "test_teardown": "unexpected WARNING: at the end",
        "test_expected": "",
        "test_another_than_expected": "unexpected WARNING: number 12",
        "test_expected_only_by_others": "unexpected WARNING: number 1",
        "test_innocent": "",
    }


@pytest.mark.slow
def test_an_error_that_valgrind_finds_fails_its_test(tmp_path: Path) -> None:
    found = outcomes(tmp_path, "--valgrind", "-k", "freed_memory or innocent")
    assert found["test_freed_memory"].startswith("Valgrind found an error:")
    assert re.search(r"Invalid read of size 1\n.* read_freed_memory", found["test_freed_memory"])
    assert found["test_innocent"] == ""
