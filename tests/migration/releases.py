"""The released versions, and the steps that take a database from one to the current version."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from runner import Database, Tree
from support import catalog

RELEASES = ["3.0.0", "3.1.0"]


@dataclass(frozen=True)
class Upgrade:
    release: str
    database: Database

    def swap_files(self) -> None:
        server = self.database.server
        library = server.tree.lib_dir / "hll.so"
        released = library.read_bytes()
        server.stop()
        server.tree.install_ours()
        assert library.read_bytes() != released
        server.start()
        assert self.database.psql(catalog.VERSION) == self.release

    def update(self) -> None:
        self.database.psql("ALTER EXTENSION hll UPDATE")
        assert self.database.psql(catalog.VERSION) == catalog.CURRENT

    def dump(self) -> str:
        return self.database.run("pg_dump").stdout

    def restore(self, dump: str) -> Database:
        database = self.database.server.create_database(extension=False)
        database.psql(dump)
        assert database.psql(catalog.VERSION) == catalog.CURRENT
        return database


@contextmanager
def upgrade_from(release: str) -> Iterator[Upgrade]:
    """Starts on a server that has the release's files, as built from git's history."""
    tree = Tree()
    tree.install_release(release)
    # With no worker, what waits in a rollup stays until a test merges it.
    with tree.server(settings={"max_worker_processes": 0}) as server:
        yield Upgrade(release, server.create_database())
