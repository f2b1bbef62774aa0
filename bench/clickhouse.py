"""The dashboard in ClickHouse, on one thread and with the three rollups as projections."""

import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path

from runner import Connection, scratch_directory

USERS = "uniqCombined64(14)(user_id)"
TABLE = f"""CREATE TABLE hits (
        at DateTime64(6, 'UTC'), site_id Int32, user_id Int64, country LowCardinality(String),
        action LowCardinality(String), cents Int32,
        PROJECTION daily (SELECT toDate(at), country, action, {USERS}, count(), sum(cents)
            GROUP BY toDate(at), country, action),
        PROJECTION hourly (SELECT toStartOfHour(at), {USERS}, count() GROUP BY toStartOfHour(at)),
        PROJECTION by_site (SELECT site_id, toStartOfMonth(at), {USERS}, count()
            GROUP BY site_id, toStartOfMonth(at))
    ) ENGINE = MergeTree ORDER BY at"""
# Those of dashboard.sql, in its order.
STATEMENTS = [
    f"SELECT {USERS} FROM hits",
    f"SELECT toDate(at), {USERS} FROM hits GROUP BY 1",
    f"SELECT toStartOfMonth(at), country, {USERS}, sum(cents) FROM hits GROUP BY 1, 2",
    f"SELECT country, {USERS} FROM hits WHERE at >= '2026-04-01' AND at < '2026-07-01' GROUP BY 1",
    f"SELECT {USERS} FROM hits WHERE at >= '2026-09-30 14:23:07' AND at < '2026-12-29 14:23:07'",
    f"SELECT toDate(at, 'America/New_York'), {USERS} FROM hits GROUP BY 1",
    f"""SELECT intDiv(toUnixTimestamp(at), 21600) * 21600, {USERS} FROM hits
        WHERE at BETWEEN '2026-11-01' AND '2026-11-30 23:59:59.999999' GROUP BY 1""",
    """SELECT uniqCombined64If(14)(user_id, action = 'view'),
              uniqCombined64If(14)(user_id, action = 'buy') FROM hits WHERE country = 'DE'""",
    f"SELECT plan, {USERS} FROM hits JOIN sites USING (site_id) GROUP BY 1",
    "SELECT country, count(), sum(cents) FROM hits GROUP BY 1",
]
ROUNDS = 3


class ClickHouse:
    """It has the rows of that connection's tables."""

    def __init__(self, db: Connection) -> None:
        requirements = Path(__file__).with_name("requirements.txt")
        install = [sys.executable, "-m", "pip", "install", "--quiet", "-r", str(requirements)]
        subprocess.run(install, check=True)
        self.session = import_module("chdb.session").Session(str(scratch_directory("clickhouse")))
        self.session.query(TABLE)
        self.session.query("CREATE TABLE sites (site_id Int32, plan String) ENGINE = Memory")
        columns = {
            "hits": "at AT TIME ZONE 'UTC', site_id, user_id, country, action, cents",
            "sites": "site_id, plan",
        }
        for table, select_list in columns.items():
            file = scratch_directory() / f"{table}.csv"
            db.execute(f"COPY (SELECT {select_list} FROM {table}) TO '{file}' (FORMAT csv)")
            self.session.query(f"INSERT INTO {table} FROM INFILE '{file}' FORMAT CSV")
            file.unlink()
        self.session.query("OPTIMIZE TABLE hits FINAL")
        self.session.query("SET max_threads = 1")

    def times(self) -> list[float]:
        """The best of each statement, in milliseconds. It ends the session."""
        best = [min(self._time(sql) for _ in range(ROUNDS)) for sql in STATEMENTS]
        self.session.close()
        return best

    def _time(self, sql: str) -> float:
        start = time.perf_counter()
        self.session.query(sql, "Null")
        return 1000 * (time.perf_counter() - start)
