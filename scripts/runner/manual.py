"""The examples of the manual: finding them, and running its SQL as a reader would."""

import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .process import ROOT
from .server import Database

_TOKEN = re.compile(
    r"""
      ^(?P<indent>[ ]*)```(?P<language>\w*)[^\n]*\n(?P<body>.*?)^(?P=indent)```$
    | ^(?P<heading>\#+)[ ](?P<title>[^\n]*)
    | <!--\s+run\s+by\s+`(?P<test>tests/[\w/]+\.py::\w+)`\s+-->
    """,
    re.MULTILINE | re.DOTALL | re.VERBOSE,
)
_SEPARATOR = "-- end of example --"


@dataclass
class Example:
    line: int
    sql: str
    output: str | None = None
    """The `text` block that directly follows, if one does."""
    test: str | None = None
    """The test that its section names in <!-- run by `tests/file.py::test` -->, if any."""


def pages() -> list[Path]:
    return sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def examples(page: Path) -> list[Example]:
    """A page's `sql` blocks, in order."""
    text = page.read_text()
    found: list[Example] = []
    depth = test_depth = 0
    test = sql_end = None
    for token in _TOKEN.finditer(text):
        if token["heading"]:
            depth = len(token["heading"])
            if depth <= test_depth:
                test = None
        elif token["test"]:
            test, test_depth = token["test"], depth
        else:
            body = re.sub(f"(?m)^{token['indent']}", "", token["body"])
            if token["language"].lower() == "sql":
                found.append(Example(text.count("\n", 0, token.start()) + 1, body, test=test))
                sql_end = token.end()
            elif (
                token["language"] == "text" and sql_end and text[sql_end : token.start()].isspace()
            ):
                found[-1].output = body
    return found


def programs(page: Path) -> dict[str, str]:
    """A page's programs in other languages than SQL, each by the heading above it."""
    found: dict[str, str] = {}
    title = ""
    for token in _TOKEN.finditer(page.read_text()):
        if token["heading"]:
            title = token["title"]
        elif token["language"] not in (None, "sql", "text"):
            assert title not in found, f"{page.name} has two programs under {title}"
            found[title] = token["body"]
    return found


def check(database: Database, session: Sequence[Example]) -> None:
    """Runs examples in one psql session. Each must print its output, or else raise no error."""
    printed = database.run(
        "psql",
        "--no-psqlrc",
        "--quiet",
        input="".join(f"{example.sql}\\echo '{_SEPARATOR}'\n" for example in session),
        stderr=subprocess.STDOUT,
        env={"PGCLIENTENCODING": "UTF8"},
    ).stdout
    *outputs, rest = printed.split(f"{_SEPARATOR}\n")
    faults = []
    for example, output in zip(session, outputs, strict=True):
        if not re.search(r"(;\s*(--.*)?|\\\S+.*)\s*\Z", re.sub(r"(?m)^\s*--.*", "", example.sql)):
            faults.append(f"line {example.line}: the last statement lacks its semicolon")
        elif example.output is None:
            if re.search(r"(?m)^(ERROR|FATAL):|error:|^invalid command", output):
                faults.append(f"line {example.line} failed:\n{output}")
        elif _trimmed(output) != _trimmed(example.output):
            faults.append(f"line {example.line} shows:\n{example.output}but prints:\n{output}")
    if faults or rest:
        raise AssertionError("\n".join([*faults, rest]))


def _trimmed(output: str) -> list[str]:
    return [line.rstrip() for line in output.splitlines() if line.strip()]
