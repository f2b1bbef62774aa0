"""The core's tests pass on aarch64, which has other vectors and another code for XXH3."""

import re

import pytest

from runner.process import script


@pytest.mark.slow
def test_the_core_passes_its_tests_on_arm() -> None:
    passed = re.findall(r"(?m)^test (\S+) \.\.\. ok$", script("test-arm"))
    assert "values_have_the_hashes_that_the_server_pins" in passed
    assert "compact::the_stored_bytes_are_pinned" in passed
    assert "simd::tests::raising_keeps_the_higher_register" in passed
