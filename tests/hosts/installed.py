"""Private installations that have TimescaleDB or Citus, which this project does not build."""

import os
import shutil

import pytest

from runner import Tree


def tree_with(extension: str) -> Tree:
    """Our tree, with the host from the installation or from the DESTDIR that HLL_OVERLAY names."""
    tree = Tree.ours()
    if overlay := os.environ.get("HLL_OVERLAY"):
        shutil.copytree(overlay, tree.root, dirs_exist_ok=True)
    if not (tree.extension_dir / f"{extension}.control").exists():
        pytest.fail(
            f"{extension} is not installed for {tree.postgres.pg_config}, nor under HLL_OVERLAY",
            pytrace=False,
        )
    return tree
