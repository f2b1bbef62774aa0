"""Runs the programs in crates/sketch/examples."""

from runner import ROOT
from runner.process import run


def build_example(name: str) -> None:
    _cargo("build", name)


def example(name: str, argument: str, given: str = "") -> str:
    """What the program prints, given one argument and this input."""
    return _cargo("run", name, argument, given=given)


def _cargo(action: str, *arguments: str, given: str = "") -> str:
    command = f'source scripts/common.sh && cargo {action} --release -q -p sketch --example "$@"'
    return run("bash", "-c", command, "bash", *arguments, cwd=ROOT, input=given, stderr=None).stdout
