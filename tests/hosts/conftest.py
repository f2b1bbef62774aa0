"""The tests that need TimescaleDB or Citus run only when `-m` names their marker."""

import pytest

HOSTS = ("timescaledb", "citus")


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    unnamed = [host for host in HOSTS if host not in config.getoption("markexpr")]
    left_out = [item for item in items if any(map(item.get_closest_marker, unnamed))]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]
