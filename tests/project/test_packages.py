"""Each way of installing gives an extension that runs the README, away from the checkout."""

import getpass
import json
import os
import re
import shutil
import tomllib
from itertools import pairwise
from pathlib import Path

import pytest

from runner import ROOT, Postgres, RunnerError, Tree, manual, regress, scratch_directory
from runner.process import run
from runner.tree import peer_package
from support.expected_warnings import negative_seed, seed_equals_length
from support.peer import VERSIONS


def make(*args: str, tree: Tree, checkout: Path = ROOT, env: dict[str, str] | None = None) -> str:
    """Runs make so that it installs into the tree and nowhere else."""
    where = (f"PG_CONFIG={tree.postgres.pg_config}", f"DESTDIR={tree.root}")
    return run("make", "--silent", *args, *where, cwd=checkout, env=env or {}).stdout


def dpkg(tree: Tree, *args: str | Path) -> str:
    """Runs dpkg on the tree, with a database of packages of the tree's own."""
    (tree.root / "var/lib/dpkg").mkdir(parents=True, exist_ok=True)
    private = (f"--root={tree.root}", f"--log={tree.root}/dpkg.log")
    return run("dpkg", *private, "--force-not-root,depends,bad-path", *args).stdout


def installed(tree: Tree) -> set[str]:
    return {file.name for file in tree.extension_files()}


def shipped() -> set[str]:
    controls = [f"hll--{version}.control" for version in [*VERSIONS, "2.x"]]
    steps = [*pairwise(VERSIONS), *((version, "2.x") for version in VERSIONS)]
    updates = [f"hll--{old}--{new}.sql" for old, new in steps]
    scripts = [file.name for file in ROOT.glob("sql/*")]
    return {"hll.so", "hll.control", *controls, *updates, *scripts}


def assert_runs_the_readme(tree: Tree) -> None:
    examples = [example for example in manual.examples(ROOT / "README.md") if not example.test]
    assert any("RollupAnswer" in (example.output or "") for example in examples)
    with tree.server() as server:
        manual.check(server.create_database(extension=False), examples)


@pytest.fixture
def bare() -> Tree:
    return Tree(Postgres.system())


def make_package(env: dict[str, str]) -> dict[str, Path]:
    """Copies of what `make package` wrote, by suffix. The builder has no settings but `env`."""
    blank = dict.fromkeys(["DEBFULLNAME", "DEBEMAIL", "EMAIL"], "") | {"GIT_CONFIG": os.devnull}
    printed = run("make", "--silent", "package", cwd=ROOT, env=blank | env).stdout
    folder = scratch_directory()
    return {Path(line).suffix: Path(shutil.copy(line, folder)) for line in printed.splitlines()}


def maintainer(packages: dict[str, Path]) -> str:
    return run("dpkg-deb", "--field", packages[".deb"], "Maintainer").stdout.strip()


@pytest.fixture(scope="module")
def packages() -> dict[str, Path]:
    return make_package({})


@pytest.fixture
def unpacked_tarball(packages: dict[str, Path]) -> Path:
    folder = scratch_directory()
    run("tar", "--extract", "--file", packages[".gz"], "--strip-components=1", cwd=folder)
    return folder


@pytest.fixture
def deb_docs(packages: dict[str, Path]) -> Path:
    folder = scratch_directory()
    run("dpkg-deb", "--extract", packages[".deb"], folder)
    (docs,) = folder.glob("usr/share/doc/*")
    return docs


def test_uninstall_removes_all_that_install_wrote(bare: Tree) -> None:
    before = set(bare.root.rglob("*"))
    make("install", tree=bare)
    assert {file.name for file in set(bare.root.rglob("*")) - before} == shipped()
    make("uninstall", tree=bare)
    assert set(bare.root.rglob("*")) == before


def test_install_leaves_a_loaded_library_intact(bare: Tree) -> None:
    make("install", tree=bare)
    library = bare.lib_dir / "hll.so"
    loaded = bare.root / "loaded.so"
    loaded.hardlink_to(library)
    make("install", tree=bare)
    assert not library.samefile(loaded)


def test_install_removes_the_bitcode_that_the_jit_would_inline() -> None:
    tree = Tree.peer()
    assert "hll.index.bc" in installed(tree)
    make("install", tree=tree)
    assert not [name for name in installed(tree) if name.endswith(".bc")]


def test_the_deb_replaces_postgresql_hll_and_gives_way_to_it(
    bare: Tree, packages: dict[str, Path]
) -> None:
    dpkg(bare, "--install", peer_package(bare.postgres))
    peer_files = installed(bare)

    dpkg(bare, "--install", packages[".deb"])
    assert installed(bare) == shipped()
    assert dpkg(bare, "--verify") == ""
    assert_runs_the_readme(bare)

    dpkg(bare, "--remove", packages[".deb"].name.partition("_")[0])
    assert installed(bare) == set()
    dpkg(bare, "--install", peer_package(bare.postgres))
    assert installed(bare) == peer_files


def test_the_tarball_installs_itself(bare: Tree, unpacked_tarball: Path) -> None:
    run(unpacked_tarball / "install", env={"DESTDIR": str(bare.root)}, cwd="/")
    assert installed(bare) == shipped()
    assert_runs_the_readme(bare)


def test_the_tarball_refuses_another_major_version(bare: Tree, unpacked_tarball: Path) -> None:
    (unpacked_tarball / "built-for").write_text("PostgreSQL 1\n")
    with pytest.raises(RunnerError, match="this package is for PostgreSQL 1, but"):
        run(unpacked_tarball / "install", env={"DESTDIR": str(bare.root)})
    assert installed(bare) == set()


def test_both_packages_carry_the_changelog(deb_docs: Path, unpacked_tarball: Path) -> None:
    for place in (deb_docs, unpacked_tarball):
        assert (place / "CHANGELOG.md").read_text() == (ROOT / "CHANGELOG.md").read_text()


def test_both_packages_carry_the_notice_of_each_crate_in_the_library(
    deb_docs: Path, unpacked_tarball: Path
) -> None:
    # A panic names its source file, so the library itself tells some of what is linked.
    library = (unpacked_tarball / "hll.so").read_text("latin-1")
    crates = set(re.findall(r"/registry/src/[^/]+/([\w-]+?)-(\d+\.\d+\.\d+)/src/", library))
    assert "pgrx" in dict(crates)

    for place, apache in (
        (unpacked_tarball, "the file LICENSE"),
        (deb_docs, "/usr/share/common-licenses/Apache-2.0"),
    ):
        introduction, *parts = re.split(
            r"\n(.+)\n=+\n\n(?=Licence: )", (place / "copyright").read_text()
        )
        notices = dict(zip(parts[::2], parts[1::2], strict=True))
        assert apache in introduction
        assert {" ".join(crate) for crate in crates} <= notices.keys()
        assert all("\n--- " in text or "no licence file" in text for text in notices.values())
        by_name = {heading.split()[0]: text for heading, text in notices.items()}
        assert "PgCentral Foundation" in by_name["pgrx"]
        assert "Boost Software License" in by_name["xxhash-rust"]
        assert "bindgen" not in by_name
        assert "Rust Standard Library" in (place / "copyright-rust.html").read_text()


def test_a_builder_without_settings_is_named_by_the_account(packages: dict[str, Path]) -> None:
    assert re.fullmatch(f"{getpass.getuser()} <{getpass.getuser()}@[^ ]+>", maintainer(packages))


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        ({"DEBEMAIL": "deb@example.org"}, "From Git <deb@example.org>"),
        pytest.param({}, "From Git <git@example.org>", marks=pytest.mark.slow),
        pytest.param({"DEBFULLNAME": "Dé B"}, "Dé B <git@example.org>", marks=pytest.mark.slow),
        pytest.param(
            {"DEBEMAIL": "D B <d@example.org>"}, "D B <d@example.org>", marks=pytest.mark.slow
        ),
    ],
)
def test_the_maintainer_is_the_builder(env: dict[str, str], expected: str) -> None:
    config = scratch_directory() / "gitconfig"
    config.write_text("[user]\nname = From Git\nemail = git@example.org\n")
    assert maintainer(make_package({"GIT_CONFIG": str(config), **env})) == expected


@pytest.mark.slow
def test_a_maintainer_that_would_break_the_control_file_is_refused() -> None:
    with pytest.raises(RunnerError, match="cannot write a maintainer"):
        make_package({"DEBFULLNAME": "Two\nLines"})


@pytest.mark.slow
def test_a_clone_builds_and_installs(bare: Tree) -> None:
    clone = scratch_directory("clone") / "hll"
    run("git", "clone", "--quiet", ROOT.as_uri(), clone)
    make("install", tree=bare, checkout=clone, env={"HLL_NO_BUILD": ""})
    assert_runs_the_readme(bare)


@pytest.mark.slow
@negative_seed(-1)
@seed_equals_length(3)
@seed_equals_length(8)
def test_installcheck_runs_the_suite_on_a_running_server(tree: Tree) -> None:
    with tree.server(encoding="LATIN1") as server:
        printed = make("installcheck", tree=tree, env=server.database().env)
    assert printed.endswith(f"\n{len(regress.names())} passed, 0 failed\n")


def test_every_manifest_gives_the_same_version() -> None:
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    meta = json.loads((ROOT / "META.json").read_text())
    provided = meta["provides"]["hll"]
    assert meta["version"] == provided["version"] == version
    assert (ROOT / provided["file"]).exists()
    assert f"default_version = '{version}'" in (ROOT / "hll.control").read_text()
