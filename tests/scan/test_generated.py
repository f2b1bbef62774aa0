"""Generated queries give the same rows, errors and memory with the fused scan as without it."""

import pytest
from generator.campaign import CIRCUMSTANCES, Report, campaign, numbers
from generator.families import FAMILIES

from runner import Tree

# The least share of each family's queries in which the planner must choose the node.
MINIMUM_SHARES = {
    "arguments": 0.0,
    "buckets": 0.15,
    "carried": 0.4,
    "cases": 0.0,
    "columns": 0.4,
    "companions": 0.0,
    "conditions": 0.5,
    "expressions": 0.5,
    "failing_arguments": 0.0,
    "failures": 0.4,
    "grouping_sets": 0.0,
    "memory": 0.3,
    "mixed": 0.0,
    "ranges": 0.0,
}


def assert_clean(report: Report) -> None:
    if report.failures:
        pytest.fail("\n".join(map(str, [*report.failures[:10], report])), pytrace=False)


@pytest.mark.parametrize(
    ("seed", "count"), [(1, 1050), pytest.param(2, 10_000, marks=pytest.mark.slow)]
)
def test_the_node_changes_nothing(tree: Tree, seed: int, count: int) -> None:
    with campaign(tree, seed) as running:
        report = running.run(numbers(count))
    assert_clean(report)
    assert sorted(MINIMUM_SHARES) == FAMILIES
    assert not [name for name in FAMILIES if report.share(name) < MINIMUM_SHARES[name]], str(report)
    assert set(report.circumstances) == set(CIRCUMSTANCES)
    assert not report.missing_nodes()
