"""A limit refuses at once, a claimed size costs nothing, and lack of memory is an error."""

import struct
from collections.abc import Iterator

import psycopg
import pytest

from runner import Connection, Database, Tree
from support import calls, large
from support.backend import MIB, Backend

PARAMETER, TOO_LARGE, MALFORMED, OUT_OF_MEMORY = "22023", "54000", "22000", "53200"


@pytest.fixture(scope="module")
def capped_database(tree: Tree) -> Iterator[Database]:
    """On a server whose processes may map 1 GB each, with a value just above 256 MiB."""
    with tree.server(settings={"jit": False}) as server:
        database = server.create_database()
        database.psql(r"""
            CREATE UNLOGGED TABLE oversize (bytes bytea);
            ALTER TABLE oversize ALTER bytes SET STORAGE external;
            INSERT INTO oversize  -- FULL, with log2m 28 and regwidth 8.
            SELECT '\x14fc00' || convert_to(repeat(repeat('1', 1 << 14), 1 << 14), 'SQL_ASCII')""")
        server.memory_limit = 1 << 30
        server.restart()
        yield database


@pytest.fixture
def capped(capped_database: Database) -> Iterator[Connection]:
    with capped_database.connect() as connection:
        yield connection


def attempt(connection: Connection, query: str, *parameters: bytes) -> psycopg.Error | None:
    """The error of a query, if it has one. The backend must outlive it."""
    try:
        connection.execute(query, parameters or None)
    except psycopg.Error as error:
        assert not connection.broken, f"the backend died in {query}"
        return error
    return None


@pytest.mark.parametrize(
    ("expression", "sqlstate", "limit"),
    [
        ("hll_empty(31)", PARAMETER, "30"),
        ("hll_empty(2147483647)", PARAMETER, "30"),
        ("hll_empty(11, 0)", PARAMETER, "1 and 8"),
        ("hll_empty(11, 9)", PARAMETER, "1 and 8"),
        ("hll_empty(11, 5, 16384)", PARAMETER, "8192"),
        ("hll_empty(11, 5, 4611686018427387904)", PARAMETER, "8192"),
        ("NULL::hll(31)", PARAMETER, "30"),
        ("hll_set_defaults(31, 5, -1, 1)", PARAMETER, "30"),
        ("hll_add_agg(hll_hash_integer(1), 31)", PARAMETER, "30"),
        ("hll_add_agg(1, 3)", PARAMETER, "4 and 30"),
        ("hll_add_agg(1, 4294967310)", PARAMETER, "4 and 30"),
        ("hll_add_agg(1, 31) OVER (ROWS 1 PRECEDING)", PARAMETER, "4 and 30"),
        ("approx_count_distinct(1, 1e-300)", PARAMETER, "0.0000318"),
        ("approx_count_distinct(1, 'NaN')", PARAMETER, "0.0000318"),
        ("hll_fold(hll_empty(), 31)", PARAMETER, "4 and 30"),
        ("hll_intersection_cardinality(VARIADIC array_fill(hll_empty(), '{9}'))", PARAMETER, "8"),
        (
            "hll_intersection_cardinality(VARIADIC array_fill(hll_empty(), '{9999999}'))",
            PARAMETER,
            "8",
        ),
        (r"'\x119f7f'::hll", MALFORMED, "30"),
        ("hll_add_agg(1, 28, 8, 0, 0)", TOO_LARGE, "256 MiB"),
        ("hll_add_agg(1, 30, 8, 0, 0) OVER (ROWS 1 PRECEDING)", TOO_LARGE, "256 MiB"),
        ("hll_empty(30, 8, 0, 0) || hll_hash_integer(1)", TOO_LARGE, "256 MiB"),
        ("hll_insert(hll_empty(30, 2, 0, 0), 1)", TOO_LARGE, "256 MiB"),
        ("hll_merge(hll_add_agg(1, 30, 8), hll_add_agg(2, 30, 8, 1, 0))", TOO_LARGE, "256 MiB"),
        ("hll_export(hll_add_agg(1, 30, 'barebones'), 'barebones')", TOO_LARGE, "256 MiB"),
        ("bytes::hll FROM oversize", TOO_LARGE, "256 MiB"),
        ("bytes::cms FROM oversize", TOO_LARGE, "256 MiB"),
        ("bytes::theta FROM oversize", TOO_LARGE, "256 MiB"),
        ("theta_import(bytes, 'spark') FROM oversize", TOO_LARGE, "256 MiB"),
        *[
            (f"hll_import(bytes, '{name}') FROM oversize", TOO_LARGE, "256 MiB")
            for name in calls.FORMATS
        ],
        ("cms_empty(1e-8, 0.01)", TOO_LARGE, "256 MiB"),
        ("cms_empty(1e-300, 0.5)", TOO_LARGE, "256 MiB"),
        ("cms_empty(0.1, 0.1, 2147483647)", TOO_LARGE, "256 MiB"),
        ("cms_add_agg(1, 1, 1e-8, 0.01)", TOO_LARGE, "256 MiB"),
        ("cms_empty(0.1, 1e-300)", PARAMETER, "1e-27"),
        ("cms_add(cms_add(NULL, 1), 1, 9223372036854775807)", "22003", "9223372036854775807"),
    ],
)
def test_input_past_a_limit_is_refused_within_a_second(
    capped: Connection, expression: str, sqlstate: str, limit: str
) -> None:
    error = attempt(capped, f"SELECT {expression}")
    assert error is not None
    assert (error.sqlstate, limit in str(error.diag.message_primary)) == (sqlstate, True), error
    assert Backend(capped).cpu_seconds() < 1


def costs_nothing(connection: Connection, query: str, *parameters: bytes) -> None:
    """Touching 2^30 registers would take 128 MiB, or else a tenth of a second, at the least."""
    backend = Backend(connection)
    memory, seconds = backend.memory("VmPeak"), backend.cpu_seconds()
    error = attempt(connection, query, *parameters)
    assert error is None or error.sqlstate in [MALFORMED, PARAMETER, TOO_LARGE], (query, error)
    assert backend.memory("VmPeak") - memory < 16 * MIB, query
    assert backend.cpu_seconds() - seconds < 0.1, query


HLL_CLAIMS = {
    "undefined": "109e7f",
    "EMPTY": "119e7f",
    "EMPTY that is never EXPLICIT": "111e40",
    "EXPLICIT of no hashes": "129e7e",
    "SPARSE of no registers": "13fe40",
    "SPARSE of two registers out of order": "133e40ffffffff00000001",
    "SPARSE of the highest rank": "13fe40fffffffffc",
    "SPARSE of integers": "233e400101ffffffff",
    "SPARSE from BareBones": "23be400600fffffffc10",
}


@pytest.mark.parametrize("claim", HLL_CLAIMS.values(), ids=HLL_CLAIMS)
def test_a_few_bytes_that_claim_log2m_30_cost_nothing(capped: Connection, claim: str) -> None:
    capped.execute(
        rf"CREATE TEMP TABLE pair AS SELECT s AS a, s AS b FROM CAST('\x{claim}' AS hll) s"
    )
    for call in calls.HLL:
        costs_nothing(capped, f"SELECT {call.sql} FROM pair")


def test_a_few_bytes_that_claim_the_largest_cms_cost_nothing(capped: Connection) -> None:
    capped.execute("""
        CREATE TEMP TABLE pair AS
        SELECT s AS a, s AS b FROM cms_empty(1e-7, 0.5, 10000) AS empty, cms_add(empty, 1) AS s""")
    for call in calls.CMS:
        costs_nothing(capped, f"SELECT {call.sql} FROM pair")


def test_a_theta_of_one_value_costs_nothing_at_log2k_24(capped: Connection) -> None:
    capped.execute("""
        CREATE TEMP TABLE pair AS
        SELECT theta_add_agg(1, 1, 24, 'spark') AS a, theta_add_agg(2, 1, 24, 'spark') AS b""")
    for call in calls.THETA:
        costs_nothing(capped, f"SELECT {call.sql} FROM pair")


@pytest.mark.parametrize(
    ("call", "claim"),
    [
        ("%b::hll", bytes.fromhex("141e40")),
        ("%b::cms", struct.pack("<4B2IQ2B2I", 0xC1, 1, 1, 1, 1 << 24, 0, 1, 63, 63, 1 << 24, 0)),
        ("%b::theta", struct.pack("<6BIQ", 0xD1, 1, 1, 24, 0, 0, 1 << 24, 1 << 63)),
        ("theta_import(%b, 'spark')", bytes.fromhex("01040301041acc9300000001")),
    ],
    ids=["hll", "cms", "theta", "theta import"],
)
def test_a_header_without_its_body_costs_nothing(
    capped: Connection, call: str, claim: bytes
) -> None:
    assert attempt(capped, f"SELECT {call}", claim).sqlstate == MALFORMED
    costs_nothing(capped, f"SELECT {call}", claim)


def test_a_union_that_needs_more_than_the_cap_is_an_error(capped: Connection) -> None:
    # 2^30 registers of one bit are stored in 128 MiB, and united in 1 GiB.
    error = attempt(
        capped, "SELECT hll_union_agg(s) FROM hll_insert(hll_empty(30, 1, 0, 0), 1) AS s"
    )
    assert error is not None
    assert error.sqlstate == OUT_OF_MEMORY
    assert capped.execute("SELECT hll_count(hll_insert(NULL, 1))").fetchall() == [(1,)]


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[] if kind == "cms" else pytest.mark.slow) for kind in large.KINDS],
)
def test_memory_may_run_out_at_any_point_of_any_call(database: Database, kind: str) -> None:
    with database.connect() as connection:
        queries = large.load(connection, kind, MIB)
    outcomes = set()
    for query in queries:
        with database.connect(options="-c jit=off") as connection:
            connection.execute("SELECT hll_empty(), cms_empty(), count(*) FROM pair")
            backend, headroom, sqlstate = Backend(connection), MIB // 2, OUT_OF_MEMORY
            while sqlstate == OUT_OF_MEMORY:
                with backend.headroom(headroom):
                    error = attempt(connection, query)
                sqlstate = error and error.sqlstate
                outcomes.add(sqlstate)
                headroom += headroom // 2
    assert (
        {OUT_OF_MEMORY, None} <= outcomes <= {OUT_OF_MEMORY, None, MALFORMED, PARAMETER, TOO_LARGE}
    )
