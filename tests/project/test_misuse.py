"""The safe wrappers around PostgreSQL cannot be misused: the code in tests/misuse tries.

Each of its files becomes a module in a copy of the crate.
"""

import json
import re
import shutil
from pathlib import Path

import pytest

from runner import ROOT, Connection, Tree
from runner.process import run
from support.rollups import refused

pytestmark = pytest.mark.slow

RUN_TIME_ERRORS = {
    "select_a_column_of_another_query": "the expression reads from another query",
    "restrict_by_a_column_of_another_query": "the expression reads from another query",
    "restrict_by_a_subquery_of_another_query": "the expression reads from another query",
    "use_a_relation_after_its_subtransaction": "the relation has outlived its transaction",
    "put_a_number_into_a_column_of_text": "the value has another type",
}


def build(copy: Path, tree: Tree, module: str, parent: str) -> list[dict]:
    """Gives Cargo's messages. The copy shares the crate's dependencies, and has another name."""
    shutil.copytree(ROOT / "src", copy / "src")
    shutil.copy(ROOT / "Cargo.lock", copy)
    (copy / "crates").symlink_to(ROOT / "crates")
    manifest = (ROOT / "Cargo.toml").read_text()
    (copy / "Cargo.toml").write_text(manifest.replace("[lib]", '[lib]\nname = "misuse"'))
    shutil.copy(ROOT / f"tests/misuse/{module}.rs", (copy / parent).parent)
    with (copy / parent).open("a") as file:
        file.write(f"mod {module};\n")

    cargo = "cargo_for_postgres build --release --message-format=json --manifest-path"
    command = f'source "$0"; select_postgres; {cargo} "$1"'
    environment = {"PG_CONFIG": str(tree.postgres.pg_config)}
    paths = [ROOT / "scripts/common.sh", copy / "Cargo.toml"]
    result = run("bash", "-c", command, *paths, env=environment, check=False)
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize(
    ("module", "parent"),
    [("at_compile_time", "src/lib.rs"), ("beside_the_interpreter", "src/scan/read/mod.rs")],
)
def test_a_misuse_does_not_compile(tmp_path: Path, tree: Tree, module: str, parent: str) -> None:
    messages = [
        each["message"] for each in build(tmp_path, tree, module, parent) if "message" in each
    ]
    errors = {
        span["line_start"]: message["message"]
        for message in messages
        for span in message["spans"]
        if message["level"] == "error" and span["is_primary"]
    }
    lines = (ROOT / f"tests/misuse/{module}.rs").read_text().splitlines()
    marks = [(number, re.search("// error: (.*)", line)) for number, line in enumerate(lines, 1)]
    expected = {number: mark[1] for number, mark in marks if mark}
    assert expected
    assert errors.keys() == expected.keys(), errors
    for number, words in expected.items():
        assert words in errors[number]


@pytest.mark.server_warning(".*(leak|was not closed).*pg_class.*")
def test_a_misuse_that_compiles_is_an_error(tmp_path: Path, tree: Tree, db: Connection) -> None:
    """The session has not loaded the extension's own library, whose settings would clash."""
    messages = build(tmp_path, tree, "at_run_time", "src/lib.rs")
    assert messages[-1]["success"], [
        each["message"]["rendered"] for each in messages if "message" in each
    ]
    library = shutil.copy(messages[-2]["filenames"][0], tree.lib_dir / "misuse.so")
    for name, words in RUN_TIME_ERRORS.items():
        db.execute(f"CREATE FUNCTION {name}() RETURNS bool LANGUAGE c AS '{library}'")
        error = refused(db, f"SELECT {name}()")
        assert (error.sqlstate, words in str(error.message_primary)) == ("XX000", True), name
