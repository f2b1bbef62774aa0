"""src/rollup/README.md shows what the code does."""

import re

from runner import ROOT, Connection
from support.plans import value

FOLDER = ROOT / "src/rollup"
README = (FOLDER / "README.md").read_text()


def test_the_view_that_is_shown_is_the_one_that_is_made(db: Connection) -> None:
    create, shown = re.findall(r"(?s)```sql\n(.*?)```", README)
    db.execute(create)
    db.execute(f"CREATE VIEW shown AS {shown}")
    assert value(db, "SELECT pg_get_viewdef('shown')") == value(
        db, "SELECT pg_get_viewdef('daily')"
    )


def test_each_file_that_is_named_exists() -> None:
    paths = re.findall(r"`([\w/]+(?:\.rs|/))`", README)
    assert "upkeep/flush.rs" in paths
    assert [
        path for path in paths if not (FOLDER / path).exists() and not (ROOT / path).exists()
    ] == []
