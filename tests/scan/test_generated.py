"""Generated queries give the same rows, errors and memory with the fused scan as without it."""

from collections.abc import Iterator
from dataclasses import replace

import pytest
from generator.campaign import CIRCUMSTANCES, SIGNS, Campaign, Report, campaign
from generator.draft import Query
from generator.families import FAMILIES

from runner import Tree
from runner.process import script

# The least share of each family's queries in which the planner must choose the node.
MINIMUM_SHARES = {
    "arguments": 0.6,
    "borrowed_arguments": 0.45,
    "borrowed_keys": 0.35,
    "buckets": 0.6,
    "carried": 0.4,
    "cases": 0.5,
    "columns": 0.55,
    "companions": 0.5,
    "conditions": 0.55,
    "expressions": 0.6,
    "failing_arguments": 0.4,
    "failures": 0.4,
    "grouping_sets": 0.45,
    "joins": 0.25,
    "memory": 0.6,
    "mixed": 0.4,
    "ranges": 0.2,
    "sizes": 0.5,
}


@pytest.fixture(scope="module")
def usual(tree: Tree) -> Iterator[Campaign]:
    with campaign(tree, seed=1) as running:
        yield running


def assert_clean(report: Report) -> None:
    if report.failures:
        pytest.fail("\n".join(map(str, [*report.failures[:10], report])), pytrace=False)


def assert_clean_and_thorough(report: Report) -> None:
    assert_clean(report)
    assert sorted(MINIMUM_SHARES) == FAMILIES
    assert not [name for name in FAMILIES if report.share(name) < MINIMUM_SHARES[name]], str(report)
    assert set(report.circumstances) == set(CIRCUMSTANCES)
    assert report.signs == SIGNS
    assert not report.missing_nodes()


def test_the_node_changes_nothing(usual: Campaign) -> None:
    assert_clean_and_thorough(usual.run_thoroughly(1300))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_the_node_changes_nothing_in_a_long_run(tree: Tree, seed: int) -> None:
    with campaign(tree, seed) as running:
        assert_clean_and_thorough(running.run_thoroughly(3000))


@pytest.mark.slow
def test_valgrind_finds_no_bad_access(tree: Tree) -> None:
    script("setup", "valgrind")
    with campaign(tree, seed=5, valgrind=True) as running:
        report = running.run(running.first(460))
    assert_clean(report)
    assert report.fused.total() >= 100


def planted(on: str, off: str = "1") -> Query:
    """A query that tells by itself whether the node is allowed, and may fail in two ways."""
    choice = f"CASE WHEN current_setting('hll.fused_scan')::bool THEN {on} ELSE {off} END"
    return Query(
        number=0,
        family="memory",
        sql=f"SELECT max({choice}) FROM narrow t",
        parameter_types=[],
        arguments=[],
        settings={"work_mem": "1MB", "hash_mem_multiplier": "1"},
        before=[],
        raises=frozenset(["HL001", "HL002"]),
        where_raises=False,
        overflows=frozenset(),
        nodes=frozenset(),
    )


def fails(code: str) -> str:
    return f"pl_raise(id > 0, '{code}')::int"


@pytest.mark.parametrize(
    ("query", "kinds"),
    [
        (planted("1"), []),
        (planted("2"), ["rows"]),
        (planted(fails("HL001")), ["SQLSTATE"]),
        (planted(fails("HL001"), fails("HL002")), ["SQLSTATE"]),
        (planted(fails("XX000"), fails("XX000")), ["unintended error"]),
        (planted("sign(length(repeat('x', 4000000 * (id % 999 < 9)::int)) + 1)"), ["memory"]),
        (planted("pg_terminate_backend(pg_backend_pid())::int"), ["crash"]),
    ],
)
def test_a_difference_is_reported_and_the_run_goes_on(
    usual: Campaign, query: Query, kinds: list[str]
) -> None:
    report = usual.run([query, planted("0")])
    assert [failure.kind for failure in report.failures] == [*kinds, "rows"]
    assert all(failure.query.sql in str(failure) for failure in report.failures)


def test_a_backend_that_hangs_is_killed_and_reported(usual: Campaign) -> None:
    impatient = replace(usual, patience=2)
    [failure] = impatient.run([planted("length(pg_sleep(600)::text)")]).failures
    assert (failure.kind, failure.details) == ("crash", "on: no answer in 2 s")
