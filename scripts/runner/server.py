"""A throwaway cluster on a private socket, and the databases in it."""

from __future__ import annotations

import itertools
import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from . import logs, memcheck
from .process import RunnerError, run, server_account
from .scratch import scratch_directory

if TYPE_CHECKING:
    import psycopg

    from .tree import Tree

Connection: TypeAlias = "psycopg.Connection[tuple[Any, ...]]"
Setting: TypeAlias = str | int | float | bool

_CRASH = re.compile(r"^.*(?:was terminated by signal|PANIC:|TRAP:).*$", re.MULTILINE)
_READY = "database system is ready to accept"
_PATIENCE_SECONDS = 120


class Server:
    """Made by `Tree.server`.

    Changes to `tree`, `settings`, `env` and `launcher` apply at the next start.
    """

    user = "postgres"
    # There is no TCP: the number only names the socket, in a folder of this server's own.
    port = 5432

    def __init__(
        self,
        tree: Tree,
        settings: Mapping[str, Setting],
        env: Mapping[str, str],
        memory_limit: int | None,
    ) -> None:
        self.tree = tree
        self.settings = dict(settings)
        self.env = dict(env)
        self.memory_limit = memory_limit
        # A program that runs the server, such as Valgrind, with its arguments.
        self.launcher: list[str] = []
        self.directory = scratch_directory("server")
        self.host = str(self.directory)
        self.data_dir = self.directory / "data"
        log_folder = logs.shared_folder() or self.directory
        self.log_file = log_folder / f"{self.directory.name}.log"
        self.log_file.touch()
        self._postmaster: subprocess.Popen[bytes] | None = None
        self._serial = itertools.count(1)
        self._killed: list[int] = []
        if memcheck.is_everywhere():
            memcheck.Memcheck(log_folder).watch(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def initdb(self, encoding: str, locale: str) -> None:
        self.run_as_owner(
            "initdb",
            *("--pgdata", self.data_dir, "--username", self.user, "--auth", "trust", "--no-sync"),
            *("--encoding", encoding, "--locale", locale, "--lc-messages", "C"),
        )

    def start(self) -> None:
        settings = {"fsync": False, "timezone": "UTC", **self.tree.settings, **self.settings}
        settings |= {"listen_addresses": "", "unix_socket_directories": self.host}
        settings |= {"port": self.port, "log_line_prefix": logs.LINE_PREFIX}
        command = [*self.launcher, str(self.tree.program("postgres")), "-D", str(self.data_dir)]
        command += [f"--{name}={value}" for name, value in settings.items()]
        if self.memory_limit:
            command = ["prlimit", f"--as={self.memory_limit}", *command]
        starts = self.log().count(_READY)
        with self.log_file.open("ab") as log:
            self._postmaster = subprocess.Popen(
                command,
                # Backtraces would end up in the DETAIL of errors.
                env={**os.environ, "RUST_BACKTRACE": "0", **self.env},
                cwd=self.directory,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                # Ctrl-C in psql must cancel a query, not stop the server.
                start_new_session=True,
                **server_account(),
            )
        self._wait_until(lambda: self.log().count(_READY) > starts)

    def stop(self) -> None:
        """Shuts down cleanly."""
        self._signal(signal.SIGINT)

    def kill(self) -> None:
        """Ends every process at once, without a checkpoint: the next start replays the WAL."""
        self._signal(signal.SIGQUIT)

    def restart(self) -> None:
        self.stop()
        self.start()

    def kill_backend(self, pid: int) -> None:
        """Sends SIGKILL to a backend and waits out the recovery. `crashes` leaves this one out."""
        starts = self.log().count(_READY)
        self._killed.append(pid)
        os.kill(pid, signal.SIGKILL)
        self._wait_until(lambda: self.log().count(_READY) > starts)

    def close(self) -> None:
        """Removes the cluster, and raises if a backend crashed in its lifetime."""
        self.kill()
        crashes, log = self.crashes(), self.log()
        shutil.rmtree(self.directory)
        if crashes:
            raise RunnerError(f"a backend crashed:\n{log[log.index(crashes[0]) :][:2000]}")

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def crashes(self) -> list[str]:
        """The lines of the log that report a crash."""
        return [
            line
            for line in _CRASH.findall(self.log())
            if not any(f"(PID {pid})" in line for pid in self._killed)
        ]

    def database(self, name: str = "postgres") -> Database:
        """A database that exists already."""
        return Database(self, name)

    def create_database(
        self, name: str | None = None, *, extension: bool = True, options: str = ""
    ) -> Database:
        """A new database. `options` go at the end of CREATE DATABASE."""
        database = Database(self, name or f"db{next(self._serial)}")
        self.run_when_idle(f'CREATE DATABASE "{database.name}" {options}')
        if extension:
            database.psql("CREATE EXTENSION hll")
        return database

    def run_when_idle(self, sql: str) -> None:
        """Runs a command that copies or drops a database, which no other process may be using.

        PostgreSQL gives them five seconds to leave, and under Valgrind a worker can take longer.
        """
        for attempts_left in reversed(range(memcheck.scaled(1))):
            try:
                self.database().psql(sql)
                return
            except RunnerError as error:
                if not attempts_left or "is being accessed by other users" not in str(error):
                    raise

    def run_as_owner(self, program: str, *args: str | Path) -> subprocess.CompletedProcess[str]:
        """Runs a program that works on the cluster's files, such as pg_upgrade."""
        return run(self.tree.program(program), *args, cwd=self.directory, **server_account())

    def _signal(self, number: signal.Signals) -> None:
        if self._postmaster:
            self._postmaster.send_signal(number)
            self._postmaster.wait(memcheck.scaled(_PATIENCE_SECONDS))
            self._postmaster = None

    def _wait_until(self, done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + memcheck.scaled(_PATIENCE_SECONDS)
        while not done():
            stopped = self._postmaster is None or self._postmaster.poll() is not None
            if stopped or time.monotonic() > deadline:
                raise RunnerError(f"the server did not come up:\n{self.log()[-2000:]}")
            time.sleep(0.02)


@dataclass(frozen=True)
class Database:
    server: Server
    name: str

    @property
    def env(self) -> dict[str, str]:
        """The variables that lead any libpq client here."""
        return {
            "PGHOST": self.server.host,
            "PGPORT": str(self.server.port),
            "PGUSER": self.server.user,
            "PGDATABASE": self.name,
        }

    @property
    def conninfo(self) -> str:
        server = self.server
        return f"host={server.host} port={server.port} user={server.user} dbname={self.name}"

    def connect(self, **options: Any) -> Connection:
        """A psycopg connection, in autocommit unless `options` say otherwise."""
        import psycopg  # The demo runs without it.

        # A prepared statement would keep its plan when a test changes the planner's settings.
        defaults: dict[str, Any] = {"autocommit": True, "prepare_threshold": None}
        return psycopg.connect(self.conninfo, **(defaults | options))

    def run(
        self, program: str, *args: str | Path, env: Mapping[str, str] = {}, **options: Any
    ) -> subprocess.CompletedProcess[str]:
        """Runs a client program, such as pg_dump, against this database."""
        return run(self.server.tree.program(program), *args, env={**self.env, **env}, **options)

    def psql(self, sql: str) -> str:
        """Runs a script, stops at the first error, and returns the rows as `a|b` lines."""
        flags = ("--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "--set=ON_ERROR_STOP=1")
        return self.run("psql", *flags, input=sql).stdout.rstrip("\n")

    def interact(self, *args: str) -> int:
        """Hands the terminal to psql, and returns its exit status."""
        # Ctrl-C is psql's to handle. Ignoring it outright would be inherited.
        previous = signal.signal(signal.SIGINT, lambda *_: None)
        try:
            return self.run("psql", *args, check=False, stdout=None, stderr=None).returncode
        finally:
            signal.signal(signal.SIGINT, previous)

    def drop(self) -> None:
        self.server.run_when_idle(f'DROP DATABASE "{self.name}" WITH (FORCE)')
