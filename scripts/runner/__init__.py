"""Throwaway PostgreSQL servers for the tests, the demo and the benchmarks.

    with Tree.ours().server(settings={"work_mem": "64kB"}) as server:
        db = server.create_database().connect()
        db.execute("SELECT hll_cardinality(hll_add_agg(1))")

A `Postgres` is an installation, which is only ever read. A `Tree` is a private copy of one with an
extension in it, and runs any number of `Server`s. All of it is gone when the process ends. Only
`Database.connect` needs more than the standard library.
"""

from .postgres import MAJORS, OLDEST_MINOR, Postgres
from .process import ROOT, RunnerError, redis_server
from .scratch import scratch_directory
from .server import Connection, Database, Server
from .tree import Tree

__all__ = [
    "MAJORS",
    "OLDEST_MINOR",
    "ROOT",
    "Connection",
    "Database",
    "Postgres",
    "RunnerError",
    "Server",
    "Tree",
    "redis_server",
    "scratch_directory",
]
