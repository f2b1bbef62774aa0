"""The examples of the manual that only these tests can run."""

from runner import ROOT, manual


def recipe(page: str, test: str) -> list[manual.Example]:
    """The examples that a page leaves to a test in this folder, given as `file.py::name`."""
    found = [each for each in manual.examples(ROOT / page) if each.test == f"tests/hosts/{test}"]
    assert found, f"no example of {page} names {test}"
    return found
