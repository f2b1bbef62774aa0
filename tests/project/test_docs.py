"""Every `sql` block in the manual runs, and prints the `text` block that directly follows it.

A section whose examples need more than one server has a comment that readers do not see,
<!-- run by `tests/file.py::test_name` -->. That test then runs them in place of this file.
"""

import re
from pathlib import Path

import pytest

from migration.releases import RELEASES
from runner import ROOT, Server, manual
from support import catalog

each_page = pytest.mark.parametrize("page", manual.pages(), ids=lambda page: page.name)
FOR_CONTRIBUTORS = {"CONTRIBUTING.md", "architecture.md"}


@each_page
def test_examples_print_what_the_page_shows(server: Server, page: Path) -> None:
    examples = [example for example in manual.examples(page) if not example.test]
    installs = any(re.search(r"CREATE EXTENSION hll\b", example.sql) for example in examples)
    database = server.create_database(extension=not installs)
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
