"""The markers for those warnings that the tests of several files expect."""

import pytest


def negative_seed(seed: int) -> pytest.MarkDecorator:
    """In our words or in postgresql-hll's."""
    return pytest.mark.server_warning(
        f"hash seed {seed} is negative, .*|negative seed values not compatible"
    )


def seed_equals_length(seed: int) -> pytest.MarkDecorator:
    return pytest.mark.server_warning(f"hash seed {seed} equals the length of the value .*")


def old_estimate(holder: str) -> pytest.MarkDecorator:
    """From the update of postgresql-hll's catalog. `holder` is a pattern for the object."""
    return pytest.mark.server_warning(f"({holder}) was computed with the old estimator")
