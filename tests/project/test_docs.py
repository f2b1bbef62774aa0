"""Every `sql` block in the manual runs, and prints the `text` block that directly follows it.

A section whose examples need more than one server has a comment that readers do not see,
<!-- run by `tests/file.py::test_name` -->. That test then runs them in place of this file.
"""

import re
from pathlib import Path

import pytest

from migration.releases import RELEASES
from runner import ROOT, Connection, Server, manual
from support import catalog

each_page = pytest.mark.parametrize("page", manual.pages(), ids=lambda page: page.name)
FOR_CONTRIBUTORS = {"CONTRIBUTING.md", "architecture.md"}
MOST_WORDS = 25_000

# Each function of the extension, and whether it implements another object. PostgreSQL records that
# as a dependency of the type, cast, operator, operator class, aggregate or supported function.
FUNCTIONS = """
    SELECT p.proname::text, EXISTS (
        SELECT FROM pg_depend used WHERE (used.refclassid, used.refobjid) = (p.tableoid, p.oid))
    FROM pg_proc p
    JOIN pg_depend d ON (d.classid, d.objid, d.deptype) = (p.tableoid, p.oid, 'e')
    JOIN pg_extension e ON e.oid = d.refobjid AND e.extname = 'hll'"""


@each_page
def test_examples_print_what_the_page_shows(server: Server, page: Path) -> None:
    examples = [example for example in manual.examples(page) if not example.test]
    installs = any(re.search(r"CREATE EXTENSION hll\b", example.sql) for example in examples)
    database = server.create_database(extension=not installs)
    database.psql(f"ALTER DATABASE {database.name} SET hll.use_rollups = on")
    manual.check(database, examples)
    database.drop()


@each_page
def test_a_test_that_a_page_names_exists_and_reads_that_page(page: Path) -> None:
    for test in {example.test for example in manual.examples(page) if example.test}:
        file, name = test.split("::")
        source = (ROOT / file).read_text()
        assert f"def {name}(" in source
        assert page.name in source


def test_no_guide_for_users_shows_the_name_of_a_test() -> None:
    naming = [
        f"{page.name}: {line}"
        for page in manual.pages()
        if page.name not in FOR_CONTRIBUTORS
        for line in re.sub(r"(?s)<!--.*?-->", "", page.read_text()).splitlines()
        if re.search(r"\bpytest\b|\btests/\S+\.(py|sql)\b|\btest_\w+", line)
    ]
    assert naming == []


def test_the_changelog_has_each_version_with_the_newest_first() -> None:
    headings = re.findall(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text())
    assert headings == [catalog.CURRENT, *reversed(RELEASES)]


def test_the_manual_stays_short() -> None:
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    words = {page.name: len(page.read_text().split()) for page in pages}
    assert sum(words.values()) < MOST_WORDS, words


def names_in_the_reference() -> set[str]:
    page = (ROOT / "docs/reference.md").read_text()
    return set(re.findall(r"\b(?:hll|cms|theta|approx)_\w*[a-z0-9]\b", page))


def test_the_reference_lists_each_function_that_a_user_calls(db: Connection) -> None:
    for_users = {
        name
        for name, implements_another in db.execute(FUNCTIONS)
        if not implements_another and not name.startswith("hll_rollup_")
    }
    assert {"hll_count", "cms_top", "theta_add_agg", "hll_create_rollup"} <= for_users
    assert for_users - names_in_the_reference() == set()


def test_the_reference_lists_the_function_of_each_operator_that_is_no_comparison(
    db: Connection,
) -> None:
    operators = """SELECT oprcode::text FROM pg_operator
                   WHERE oprcode::text ~ '^(hll|cms|theta)_' AND oprresult <> 'boolean'::regtype"""
    functions = {name for (name,) in db.execute(operators)}
    assert "theta_except" in functions
    assert functions - names_in_the_reference() == set()


def test_the_reference_names_no_function_that_the_catalog_lacks(db: Connection) -> None:
    functions = {name for name, _ in db.execute(FUNCTIONS)}
    type_and_view = {"hll_hashval", "hll_rollups"}
    assert names_in_the_reference() - functions - type_and_view == set()


def anchors(page: Path) -> set[str]:
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_each_link_between_pages_leads_to_a_file_and_a_heading() -> None:
    links = [
        (page, page.parent / file if file else page, anchor)
        for page in manual.pages()
        for file, anchor in re.findall(r"\]\(([\w./-]+\.md)?(?:#([\w-]+))?\)", page.read_text())
    ]
    assert len(links) > len(manual.pages())
    broken = [
        f"{page.name}: {target.name}#{anchor}"
        for page, target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []
