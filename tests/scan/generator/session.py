"""Runs a query with the node on or off, and keeps all that it gave."""

import select
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psycopg
from psycopg.pq import DiagnosticField, ExecStatus
from psycopg.pq.abc import PGresult

from runner import Database, RunnerError
from support.backend import Backend

from .draft import Query

Row = tuple[bytes | None, ...]


_LOG_PLANS = """
    RESET role; SET LOCAL debug_print_plan = on; SET LOCAL debug_pretty_print = off;
    SET LOCAL client_min_messages = log; SET LOCAL log_min_messages = panic;"""


class ConnectionLostError(Exception):
    """The backend crashed, or hung and was killed."""


@dataclass(frozen=True)
class Outcome:
    """Rows as the server's text, or else an error."""

    rows: Counter[Row]
    sqlstate: str | None = None
    message: str = ""


def _outcome(result: PGresult) -> Outcome:
    if result.status == ExecStatus.FATAL_ERROR:
        sqlstate = (result.error_field(DiagnosticField.SQLSTATE) or b"?").decode()
        return Outcome(Counter(), sqlstate, result.get_error_message())
    value, columns = result.get_value, range(result.nfields)
    return Outcome(Counter(tuple([value(r, c) for c in columns]) for r in range(result.ntuples)))


def opening(query: Query) -> str:
    settings = [f"SET LOCAL {name} = '{value}';" for name, value in query.settings.items()]
    return " ".join(["BEGIN;", *query.before, *settings])


def statements(query: Query) -> tuple[str, list[str]]:
    """What prepares the query, and what executes it."""
    if not query.arguments:
        return "", [query.sql]
    prepare = f"PREPARE generated ({', '.join(query.parameter_types)}) AS\n{query.sql};"
    return prepare, [f"EXECUTE generated ({', '.join(values)})" for values in query.arguments]


class Session:
    def __init__(self, database: Database, patience: int) -> None:
        """A statement that takes more seconds than `patience` counts as hung."""
        self._database, self._patience = database, patience
        self._connect()

    def _connect(self) -> None:
        self._db = self._database.connect()
        self.backend = Backend(self._db)
        self._command("LOAD 'hll'")
        self._first_peak = self.peak()

    def close(self) -> None:
        self._db.close()

    def renew(self) -> None:
        """Takes a new backend, once the server has recovered from any crash."""
        self.close()
        deadline = time.monotonic() + max(self._patience, 120)
        while time.monotonic() < deadline:
            # The postmaster learns of a crash as it collects the process.
            if not Path(f"/proc/{self.backend.pid}").exists():
                with suppress(psycopg.OperationalError):
                    return self._connect()
            time.sleep(0.003)
        raise RunnerError(f"the server is gone:\n{self._database.server.log()[-2000:]}")

    def peak(self) -> int:
        """The most bytes that the backend has ever mapped."""
        return self.backend.memory("VmPeak")

    def growth(self) -> int:
        return self.peak() - self._first_peak

    @contextmanager
    def transaction(self, query: Query) -> Iterator[None]:
        """Both plans run in one, so that `now()` is the same for them."""
        self._command(f"{opening(query)} SAVEPOINT start")
        yield
        self._command("ROLLBACK")

    def run(self, query: Query, fused: bool) -> list[Outcome]:
        return list(map(_outcome, self._execute(query, fused, "", statements(query)[1])))

    def explain(self, query: Query, fused: bool, options: str = "COSTS OFF") -> str:
        [result] = self._execute(query, fused, f"EXPLAIN ({options}) ", statements(query)[1][:1])
        return b"\n".join(result.get_value(row, 0) or b"" for row in range(result.ntuples)).decode()

    def plan_tree(self, query: Query) -> str:
        """The ordinary plan with all its expression nodes, on one line."""
        trees: list[str] = []

        def keep(notice: psycopg.errors.Diagnostic) -> None:
            trees.append(notice.message_detail or "")

        self._db.add_notice_handler(keep)
        self._execute(query, False, f"{_LOG_PLANS} EXPLAIN ", statements(query)[1][:1])
        self._db.remove_notice_handler(keep)
        return " ".join(" ".join(trees).split())

    def _execute(self, query: Query, fused: bool, prefix: str, steps: list[str]) -> list[PGresult]:
        prepare, results = statements(query)[0], []
        for step in steps:
            sql = f"SET LOCAL hll.fused_scan = {fused}; {'' if results else prepare} {prefix}{step}"
            try:
                results.append(self._send(sql))
            except ConnectionLostError as error:
                raise ConnectionLostError(f"{'on' if fused else 'off'}: {error}") from error
            if results[-1].status == ExecStatus.FATAL_ERROR:
                self._command("ROLLBACK TO start")
        self._command("ROLLBACK TO start; DEALLOCATE ALL")
        return results

    def _send(self, sql: str) -> PGresult:
        """The result of the last statement that ran."""
        connection, results = self._db.pgconn, []
        try:
            connection.send_query(sql.encode())
            while connection.flush():
                select.select([], [connection.socket], [])
            while True:
                while connection.is_busy():
                    if not select.select([connection.socket], [], [], self._patience)[0]:
                        self._database.server.kill_backend(self.backend.pid)
                        raise ConnectionLostError(f"no answer in {self._patience} s")
                    connection.consume_input()
                if (result := connection.get_result()) is None:
                    return results[-1]
                results.append(result)
        except psycopg.OperationalError as error:
            said = [result.get_error_message() for result in results if result.error_message]
            raise ConnectionLostError("\n".join([*said, str(error)])) from error

    def _command(self, sql: str) -> None:
        outcome = _outcome(self._send(sql))
        assert outcome.sqlstate is None, f"{sql}\n{outcome.message}"
