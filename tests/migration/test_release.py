"""What a release stored and declared is kept through the swap of files, the update and a dump."""

import hashlib
from itertools import pairwise
from pathlib import Path

import pytest

from migration.releases import RELEASES, upgrade_from
from migration.stored_sketches import APPLICATIONS, answers
from runner import Tree
from support import catalog


def test_released_scripts_are_installed_byte_for_byte(tree: Tree) -> None:
    lines = Path(__file__).with_name("released.sha256").read_text().splitlines()
    released = {name: digest for digest, name in map(str.split, lines)}
    assert f"hll--{RELEASES[0]}.sql" in released
    assert {f"hll--{old}--{new}.sql" for old, new in pairwise(RELEASES)} <= released.keys()
    files = {name: (tree.extension_dir / name).read_bytes() for name in released}
    assert {name: hashlib.sha256(text).hexdigest() for name, text in files.items()} == released


@pytest.mark.parametrize("release", RELEASES)
def test_stored_sketches_give_the_same_bytes_and_answers_at_each_step(release: str) -> None:
    applications = APPLICATIONS[release]
    with upgrade_from(release) as upgrade:
        database, server = upgrade.database, upgrade.database.server
        for application in applications:
            database.psql(application.sql)
            variety = {query: database.psql(query) for query in application.variety}
            assert variety == application.variety
        expected = answers(database, applications)
        assert all(expected.values())
        old_dump, old_catalog = upgrade.dump(), catalog.fresh(server)

        upgrade.swap_files()
        assert answers(database, applications) == expected
        pinned = server.create_database(extension=False)
        pinned.psql(f"CREATE EXTENSION hll VERSION '{release}'")
        # Whichever version is installed, it takes its description from the current hll.control.
        old_catalog["extension hll"]["comment"] = catalog.CONTROL["comment"]
        catalog.assert_equals(pinned, old_catalog)

        upgrade.update()
        assert answers(database, applications) == expected
        for dump in (old_dump, upgrade.dump()):
            assert answers(upgrade.restore(dump), applications) == expected

        database.psql("DROP SCHEMA app CASCADE")
        catalog.assert_equals(database, catalog.fresh(server))
