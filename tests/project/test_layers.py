"""The rules of docs/architecture.md that the compiler does not check."""

import re
from collections.abc import Iterator
from graphlib import TopologicalSorter

import pytest

from runner import ROOT
from support import imports

# Within each folder, a module uses only those before it.
ORDERS = {
    "": "pg error value sketch_type hll cms theta grouped scan rollup planner",
    "pg": "ffi catalog datum call tree server plan",
    "grouped": "grain aggregate query terms",
    "scan": "budget shortcut read group aggregate request run node",
    "rollup": """sql errors parts query catalog source coverage merge retention upkeep read answer
        commands""",
    "planner": "approximate fused rollups answering",
}


def found(folder: str, pattern: str) -> Iterator[tuple[str, str]]:
    """Each match in the Rust files of a folder, outside of comments, with its file."""
    files = sorted((ROOT / folder).rglob("*.rs"))
    assert files
    for file in files:
        code = re.sub(r"//.*", "", file.read_text())
        for match in re.findall(pattern, code):
            yield str(file.relative_to(ROOT)), match


def files_with(folder: str, pattern: str) -> set[str]:
    return {file.removeprefix(f"{folder}/") for file, _ in found(folder, pattern)}


@pytest.mark.parametrize("folder", ORDERS)
def test_a_module_uses_only_those_before_it(folder: str) -> None:
    parent, order = (folder,) if folder else (), ORDERS[folder].split()
    depth = len(parent)
    inside = [module for module in imports.sources() if module[:depth] == parent != module]
    assert {module[depth] for module in inside} == set(order)
    upward = [
        (module, used)
        for module in inside
        for used in imports.uses(module)
        if used in inside and order.index(used[depth]) > order.index(module[depth])
    ]
    assert upward == []


def test_no_import_hides_what_it_uses() -> None:
    """The two tests around this one follow names, so a module's are neither renamed nor globbed."""
    assert list(found("src", r"\buse (?:crate|super|self)::[^;]*(?:\*| as )[^;]*;")) == []


def test_no_files_use_each_other_in_a_circle() -> None:
    uses = {module: imports.uses(module) for module in imports.sources()}
    # This one is found only through a module's name and a re-export.
    assert ("rollup", "parts", "writer") in uses["rollup", "read", "tables"]
    # An array's form is made of its elements' forms, so these two types hold each other.
    uses["value", "nested"].remove(("value", "form"))
    # It raises CycleError, which names the files.
    TopologicalSorter(uses).prepare()


@pytest.mark.parametrize(
    ("folder", "pattern"),
    [
        ("src/pg", r"\bsketch::(?:hll|cms|interop|rollup|statistics|theta)"),
        ("src/rollup", r"\bcrate::scan"),
        ("src/cms", r"\b(?:crate|sketch)::hll"),
        ("crates/sketch/src/cms", r"\bcrate::hll"),
    ],
)
def test_a_module_imports_nothing_from_above_or_beside_it(folder: str, pattern: str) -> None:
    assert list(found(folder, pattern)) == []


def test_only_one_module_knows_the_columns_of_the_parts() -> None:
    files = files_with("src/rollup", r"""\bkind (?:IN|=) [('{]|"[ka](?:\d|\{)|\bHeapWriter\b""")
    assert {file.partition("/")[0] for file in files} == {"parts"}


def test_asking_for_the_coverage_of_a_rollup_has_no_side_effect() -> None:
    effects = r"\b(?:PartWriter|utility::execute|worker::launch|AdvisoryLock)\b"
    folders = {file.partition("/")[0] for file in files_with("src/rollup", effects)}
    assert "merge" in folders
    assert folders.isdisjoint({"coverage", "source", "query"})


def test_live_groups_and_history_differ_behind_one_interface() -> None:
    # The others turn the mode into the guard's word and into the SQL boolean, and back.
    assert files_with("src/rollup", r"\b(?:Mode|Self)::(?:Live|History|Ageing)\b") == {
        "retention/mod.rs",
        "catalog/triggers.rs",
        "commands/mod.rs",
    }


def test_one_table_knows_our_aggregates() -> None:
    assert files_with("src", r'"\w+_trans\d?"') == {"grouped/aggregate.rs"}
    by_a_piece = r'\.(?:contains|starts_with|ends_with|replace)\("(?:_add|_union|hll_|cms_|theta_)'
    assert list(found("src", by_a_piece)) == []


def test_no_call_into_postgresql_goes_through_a_wrapper_that_rebuilds_its_error() -> None:
    written_in_rust = {"MemoryContextSwitchTo", "BufferGetBlock", "heap_tuple_get_struct"}
    calls = found("src", r"\bpg_sys::(\w+)\(|\b(check_for_interrupts!|PgTryBuilder)")
    assert {"".join(name) for _, name in calls} == written_in_rust


def test_the_files_that_may_be_unsafe_are_those_that_the_manual_names() -> None:
    allowed = found("src", r"#\[allow\(unsafe_code\)\]\s*(?:pub )?mod (\w+)")
    paths = {f"{file.rpartition('/')[0]}/{module}" for file, module in allowed}
    section = (ROOT / "CONTRIBUTING.md").read_text().partition("## Unsafe code")[2]
    named = re.findall(r"`(src/[\w/]+?)(?:/|\.rs)`", section.partition("\n## ")[0])
    assert paths == set(named)
