"""Runs a query with the node on or off, and keeps all that it gave."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import psycopg
from psycopg.pq import DiagnosticField, ExecStatus
from psycopg.pq.abc import PGresult

from runner import Database
from support.backend import Backend

from .draft import Query

Row = tuple[bytes | None, ...]


class ConnectionLostError(Exception):
    pass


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


def settings_sql(query: Query) -> str:
    return " ".join(f"SET LOCAL {name} = '{value}';" for name, value in query.settings.items())


def statements(query: Query) -> tuple[str, list[str]]:
    """What prepares the query, and what executes it."""
    if not query.arguments:
        return "", [query.sql]
    prepare = f"PREPARE generated ({', '.join(query.parameter_types)}) AS\n{query.sql};"
    return prepare, [f"EXECUTE generated ({', '.join(values)})" for values in query.arguments]


class Session:
    def __init__(self, database: Database) -> None:
        self._database = database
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
        deadline = time.monotonic() + 120
        while True:
            try:
                return self._connect()
            except (psycopg.OperationalError, ConnectionLostError, FileNotFoundError):
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def peak(self) -> int:
        """The most bytes that the backend has ever mapped."""
        return self.backend.memory("VmPeak")

    def growth(self) -> int:
        return self.peak() - self._first_peak

    @contextmanager
    def transaction(self, query: Query) -> Iterator[None]:
        """Both plans run in one, so that `now()` is the same for them."""
        self._command(f"BEGIN; {settings_sql(query)} SAVEPOINT start")
        yield
        self._command("ROLLBACK")

    def run(self, query: Query, fused: bool) -> list[Outcome]:
        return list(map(_outcome, self._execute(query, fused, "", statements(query)[1])))

    def explain(self, query: Query, fused: bool) -> str:
        [result] = self._execute(query, fused, "EXPLAIN (COSTS OFF) ", statements(query)[1][:1])
        return b"\n".join(result.get_value(row, 0) or b"" for row in range(result.ntuples)).decode()

    def plan_tree(self, query: Query) -> str:
        """The ordinary plan with all its expression nodes, on one line."""
        trees: list[str] = []

        def keep(notice: psycopg.errors.Diagnostic) -> None:
            trees.append(notice.message_detail or "")

        self._db.add_notice_handler(keep)
        logging = """RESET role; SET LOCAL client_min_messages = log; SET LOCAL debug_print_plan = on;
                     SET LOCAL log_min_messages = panic; SET LOCAL debug_pretty_print = off; EXPLAIN """
        self._execute(query, False, logging, statements(query)[1][:1])
        self._db.remove_notice_handler(keep)
        return " ".join(" ".join(trees).split())

    def _execute(self, query: Query, fused: bool, prefix: str, steps: list[str]) -> list[PGresult]:
        prepare, results = statements(query)[0], []
        for step in steps:
            sql = f"SET LOCAL hll.fused_scan = {fused}; {'' if results else prepare} {prefix}{step}"
            results.append(self._send(sql))
            if results[-1].status == ExecStatus.FATAL_ERROR:
                self._command("ROLLBACK TO start")
        self._command("ROLLBACK TO start; DEALLOCATE ALL")
        return results

    def _send(self, sql: str) -> PGresult:
        result = self._db.pgconn.exec_(sql.encode())
        if self._db.closed:
            raise ConnectionLostError(result.get_error_message())
        return result

    def _command(self, sql: str) -> None:
        outcome = _outcome(self._send(sql))
        assert outcome.sqlstate is None, f"{sql}\n{outcome.message}"
