"""The programs on the manual's page for applications, each run as it stands with its driver."""

import asyncio
import json
import select
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import asyncpg
import pytest

from runner import ROOT, Database, Server, manual
from runner.process import run, script

PAGE = ROOT / "docs/applications.md"
JDBC_DRIVER = "/usr/share/java/postgresql.jar"
KINDLESS = ["spark", "bigquery", "trino", "barebones"]

Interpreter = Callable[[str, Database, Path], str]
"""Runs a program against a database, in an empty folder, and returns what it printed."""


def python(program: str, database: Database, folder: Path) -> str:
    return run(sys.executable, "-c", program, env=database.env, cwd=folder, timeout=120).stdout


def node(program: str, database: Database, folder: Path) -> str:
    (folder / "node_modules").symlink_to(script("fetch", "node-postgres"))
    (folder / "program.mjs").write_text(program)
    return run("node", "program.mjs", env=database.env, cwd=folder, timeout=120).stdout


def java(program: str, database: Database, folder: Path) -> str:
    script("setup", "drivers")
    (folder / "Visits.java").write_text(program)
    with forwarded(database.server) as port:
        options = f"user={database.server.user}&sslmode=disable"
        url = f"jdbc:postgresql://127.0.0.1:{port}/{database.name}?{options}"
        return run("java", "-cp", JDBC_DRIVER, "Visits.java", url, cwd=folder, timeout=120).stdout


@contextmanager
def forwarded(server: Server) -> Iterator[int]:
    """A loopback port whose first connection leads to the server. JDBC speaks only TCP."""

    def relay() -> None:
        client, _ = listener.accept()
        with client, socket.socket(socket.AF_UNIX) as backend:
            backend.connect(f"{server.host}/.s.PGSQL.{server.port}")
            other = {client: backend, backend: client}
            while True:
                source = select.select(other, [], [])[0][0]
                if not (data := source.recv(65536)):
                    return
                other[source].sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, daemon=True).start()
        yield listener.getsockname()[1]


# Node.js and a JDK take long to install.
DRIVERS = [
    pytest.param("psycopg", python, id="psycopg"),
    pytest.param("asyncpg", python, id="asyncpg"),
    pytest.param("SQLAlchemy", python, id="SQLAlchemy"),
    pytest.param("node-postgres", node, id="node-postgres", marks=pytest.mark.slow),
    pytest.param("JDBC", java, id="JDBC", marks=pytest.mark.slow),
]


@pytest.fixture
def pages(database: Database) -> Database:
    """A database with the page's table."""
    database.psql(manual.examples(PAGE)[0].sql)
    return database


def test_each_program_on_the_page_is_run() -> None:
    assert list(manual.programs(PAGE)) == [driver.values[0] for driver in DRIVERS]


@pytest.mark.parametrize(("heading", "interpreter"), DRIVERS)
def test_a_program_stores_the_sketch_of_its_ids(
    pages: Database, tmp_path: Path, heading: str, interpreter: Interpreter
) -> None:
    assert interpreter(manual.programs(PAGE)[heading], pages, tmp_path) == "4\n"
    expected = pages.psql("SELECT hll_add_agg(i) FROM generate_series(1, 4) AS i")
    assert pages.psql("SELECT users FROM pages") == expected


def through_node(database: Database, folder: Path, *queries: str) -> list[str]:
    """Runs each query with the number 2 for $1, and gives its value or its SQLSTATE."""
    program = f"""
        import pg from "pg";
        const db = new pg.Client();
        await db.connect();
        for (const text of {json.dumps(queries)}) {{
            const result = db.query({{ text, values: [2], rowMode: "array" }});
            console.log(await result.then(({{ rows }}) => rows[0][0], (error) => error.code));
        }}
        await db.end();"""
    return node(program, database, folder).splitlines()


def inserting(parameter: str, family: str, ids: str = "generate_series(1, 10)") -> str:
    sketch = f"hll_add_agg(i, '{family}')"
    return f"SELECT hll_count(hll_insert({sketch}, {parameter})) FROM {ids} AS i"


def estimating(parameter: str) -> str:
    return f"SELECT cms_estimate(cms_add_agg(i), {parameter}) FROM generate_series(1, 10) AS i"


@pytest.mark.slow
def test_from_node_a_cast_parameter_is_counted_once(database: Database, tmp_path: Path) -> None:
    queries = [inserting("$1::bigint", family) for family in ["xxh3", "redis", *KINDLESS]]
    found = through_node(database, tmp_path, *queries, estimating("$1::bigint"))
    assert found == ["10"] * len(queries) + ["1"]


@pytest.mark.slow
def test_from_node_an_untyped_parameter_is_text(database: Database, tmp_path: Path) -> None:
    expected = {
        inserting("$1", "xxh3"): "22000",
        estimating("$1"): "22000",
        "SELECT hll_info(hll_insert(NULL, $1)) ->> 'key'": "text",
        "SELECT hll_insert(hll_empty(14), $1) || hll_insert(NULL, 2)": "22000",
        inserting("$1", "redis"): "10",
        **{inserting("$1", family): "22000" for family in KINDLESS},
        **{inserting("$1", family, "unnest(ARRAY[2, 900])"): "3" for family in KINDLESS},
    }
    assert dict(zip(expected, through_node(database, tmp_path, *expected), strict=True)) == expected


def through_asyncpg(database: Database, query: str, parameter: int | str) -> int:
    async def fetch() -> int:
        server = database.server
        db = await asyncpg.connect(
            host=server.host, port=server.port, user=server.user, database=database.name
        )
        try:
            return await db.fetchval(query, parameter)
        finally:
            await db.close()

    return asyncio.run(fetch())


def test_asyncpg_sends_an_integer_only_for_a_cast_parameter(database: Database) -> None:
    for query in (inserting("$1", "xxh3"), inserting("$1", "spark"), estimating("$1")):
        with pytest.raises(asyncpg.DataError, match="expected str, got int"):
            through_asyncpg(database, query, 2)
    assert through_asyncpg(database, inserting("$1::bigint", "spark"), 2) == 10
    assert through_asyncpg(database, estimating("$1::bigint"), 2) == 1


@pytest.mark.parametrize("family", KINDLESS)
def test_from_asyncpg_an_id_as_a_string_is_refused(database: Database, family: str) -> None:
    with pytest.raises(asyncpg.DataError, match="holds the integer 2"):
        through_asyncpg(database, inserting("$1", family), "2")
