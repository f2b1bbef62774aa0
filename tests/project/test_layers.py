"""The rules of docs/architecture.md that the compiler does not check."""

import re
from collections.abc import Iterator

import pytest

from runner import ROOT

PG_LAYERS = ["ffi", "catalog", "datum", "call", "tree", "server", "plan"]


def found(folder: str, pattern: str) -> Iterator[tuple[str, str]]:
    """Each match in the Rust files of a folder, outside of comments, with its file."""
    files = sorted((ROOT / folder).rglob("*.rs"))
    assert files
    for file in files:
        code = re.sub(r"//.*", "", file.read_text())
        for match in re.findall(pattern, code):
            yield str(file.relative_to(ROOT)), match


@pytest.mark.parametrize(
    ("folder", "pattern"),
    [
        ("src/pg", r"\bcrate::(?!pg\b)\w+|\bsketch::(?:hll|cms|interop|statistics|theta)"),
        ("src/grouped", r"\bcrate::(?!pg\b|grouped\b)\w+"),
        ("src/value", r"\bcrate::(?!pg\b|error\b|value\b)\w+"),
        ("src/scan", r"\bcrate::(?:planner|rollup)"),
        ("src/rollup", r"\bcrate::(?:planner|scan)"),
        ("src/cms", r"\b(?:crate|sketch)::hll"),
        ("crates/sketch/src/cms", r"\bcrate::hll"),
    ],
)
def test_a_module_imports_nothing_from_above_or_beside_it(folder: str, pattern: str) -> None:
    assert list(found(folder, pattern)) == []


@pytest.mark.parametrize("layer", PG_LAYERS)
def test_a_layer_of_pg_imports_only_those_before_it(layer: str) -> None:
    assert {folder.name for folder in (ROOT / "src/pg").glob("*/")} == set(PG_LAYERS)
    # `$crate` is resolved where a macro is used.
    imports = found(f"src/pg/{layer}", r"(?<!\$)\bcrate::pg::(\w+|\{)")
    allowed = PG_LAYERS[: PG_LAYERS.index(layer) + 1]
    assert [(file, name) for file, name in imports if name not in allowed] == []


def test_no_call_into_postgresql_goes_through_a_wrapper_that_rebuilds_its_error() -> None:
    written_in_rust = {"MemoryContextSwitchTo", "BufferGetBlock", "heap_tuple_get_struct"}
    calls = found("src", r"\bpg_sys::(\w+)\(|\b(check_for_interrupts!|PgTryBuilder)")
    assert {"".join(name) for _, name in calls} == written_in_rust


def test_the_files_that_may_be_unsafe_are_those_that_the_manual_names() -> None:
    allowed = found("src", r"#\[allow\(unsafe_code\)\]\s*(?:pub )?mod (\w+)")
    paths = {f"{file.rpartition('/')[0]}/{module}" for file, module in allowed}
    section = (ROOT / "docs/architecture.md").read_text().partition("## Unsafe code")[2]
    named = re.findall(r"`(src/[\w/]+?)(?:/|\.rs)`", section.partition("\n## ")[0])
    assert paths == set(named)
