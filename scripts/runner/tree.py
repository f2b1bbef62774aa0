"""A private copy of an installation, into which either extension can be put."""

import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar, Self

from .postgres import Postgres
from .process import run, script
from .scratch import public_directory
from .server import Server, Setting


class Tree:
    """PostgreSQL finds `lib` and `share` relative to its binary, so the copy keeps their layout.

    `root` stands for `/`: it serves as a DESTDIR, and a package can be unpacked into it.
    """

    settings_for_ours: ClassVar[dict[str, Setting]] = {}
    """What `settings` are while this extension's present version is installed."""

    def __init__(self, postgres: Postgres | None = None) -> None:
        """A copy with no hll in it, even if the installation has one."""
        self.postgres = postgres or Postgres.selected()
        self.root = public_directory("tree")
        # Those of each of its servers, unless that has its own.
        self.settings: dict[str, Setting] = {}
        self.bin_dir = self._copy("bindir")
        self.lib_dir = self._copy("pkglibdir")
        self.extension_dir = self._copy("sharedir") / "extension"
        # The originals are readable by all, but a strict umask has hidden the folders above them.
        for folder in (self.bin_dir, self.lib_dir, self.extension_dir):
            for parent in folder.relative_to(self.root).parents:
                (self.root / parent).chmod(0o755)
        self.uninstall()
        self._relocate_conda_build()

    @classmethod
    def ours(cls, postgres: Postgres | None = None) -> Self:
        """A copy with this extension, freshly built."""
        tree = cls(postgres)
        tree.install_ours()
        return tree

    @classmethod
    def peer(cls) -> Self:
        """A copy of the system's PostgreSQL with Debian's postgresql-hll."""
        tree = cls(Postgres.system())
        tree.install_peer()
        return tree

    def install_ours(self) -> None:
        """Does what `make install` does: other files, such as postgresql-hll's scripts, stay."""
        self.postgres.build()
        self.settings = dict(self.settings_for_ours)
        script("install", env={"PG_CONFIG": self.postgres.pg_config, "DESTDIR": str(self.root)})

    def install_release(self, version: str, optimized: bool = False) -> None:
        """Installs a released version, which is built from git's history on first use."""
        env = {"PG_CONFIG": self.postgres.pg_config}
        self.settings = {}
        folder = Path(
            script("fetch", "timed" if optimized else "release", version, env=env, stderr=None)
        )
        run(folder / "install", env={**env, "DESTDIR": str(self.root)})

    def install_peer(self) -> None:
        """Replaces whichever hll is here with postgresql-hll."""
        package = peer_package(self.postgres)
        self.uninstall()
        run("dpkg-deb", "--extract", package, self.root)

    def uninstall(self) -> None:
        """Removes every file of either extension."""
        for file in self.extension_files():
            file.unlink()

    def extension_files(self) -> list[Path]:
        """The files of either extension that are here."""
        patterns = ("hll.so", "bitcode/hll.index.bc", "bitcode/hll/**/*.bc")
        libraries = [file for pattern in patterns for file in self.lib_dir.glob(pattern)]
        return sorted([*libraries, *self.extension_dir.glob("hll[.-]*")])

    def program(self, name: str) -> Path:
        """The path of psql, pg_dump, pg_upgrade, pg_config and so on."""
        return self.bin_dir / name

    def server(
        self,
        *,
        settings: Mapping[str, Setting] = {},
        env: Mapping[str, str] = {},
        encoding: str = "UTF8",
        locale: str | None = None,
        memory_limit: int | None = None,
        start: bool = True,
    ) -> Server:
        """A new cluster. `memory_limit` caps each process's address space, in bytes."""
        server = Server(self, settings, env, memory_limit)
        server.initdb(encoding, locale or ("C.UTF-8" if encoding == "UTF8" else "C"))
        if start:
            server.start()
        return server

    def _relocate_conda_build(self) -> None:
        """A build from conda-forge uses absolute paths, even when it has been moved.

        Conda writes them into the programs at install time, in room that the build left for it
        and padded with zeros. This writes them once more, with the tree's root in front.
        """
        prefix = self.postgres.path("bindir").parent
        if (prefix / "conda-meta").is_dir():
            root = bytes(self.root)
            padded = re.compile(b"(%b[^\\0]*\\0)\\0{%d}" % (re.escape(bytes(prefix)), len(root)))
            for program in map(self.program, ("postgres", "initdb")):
                program.write_bytes(padded.sub(lambda path: root + path[1], program.read_bytes()))

    def _inside(self, name: str) -> Path:
        return self.root / self.postgres.path(name).relative_to("/")

    def _copy(self, name: str) -> Path:
        skipped = shutil.ignore_patterns("*.a", "doc", "man", "terminfo")
        shutil.copytree(self.postgres.path(name), self._inside(name), symlinks=True, ignore=skipped)
        return self._inside(name)


def peer_package(postgres: Postgres) -> Path:
    """Debian's package of postgresql-hll."""
    return Path(script("fetch", "peer", env={"PG_CONFIG": postgres.pg_config}))
