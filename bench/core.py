"""Runs the programs in crates/sketch/examples."""

from runner import ROOT
from runner.process import run


def example(name: str, argument: str, given: str = "") -> str:
    """What the program prints, given one argument and this input."""
    command = 'source scripts/common.sh && cargo run --release -q -p sketch --example "$1" "$2"'
    arguments = ("bash", "-c", command, "bash", name, argument)
    return run(*arguments, cwd=ROOT, input=given, stderr=None).stdout
