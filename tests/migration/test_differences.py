"""Each difference that docs/migrating.md lists: what postgresql-hll does, and what we do."""

import math
import struct

import psycopg
import pytest

from runner import Connection, Database, RunnerError, Tree
from support.expected_warnings import seed_equals_length
from support.peer import EMPTY, EXPLICIT, FULL, SPARSE, header, literal, outcome, packed, warnings

PARALLEL = """
    SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
    SET parallel_leader_participation = off"""
TRUNCATED = r"'\x148b7f00'"
# Two hashes, where expthresh allows one.
OVERFULL = literal(header(EXPLICIT, 11, 5, 1) + struct.pack(">2q", 5000, 6000))
# Registers 0, 1 and 2 in words of six bits. The padding looks like a fourth, for register 0.
PADDED = literal(header(SPARSE, 4, 2) + packed([0b0000_01, 0b0001_01, 0b0010_01], 6))


def test_the_estimate_is_not_biased_near_two_and_a_half_times_m(
    peer_db: Connection, db: Connection
) -> None:
    # The mean of 200 trials at log2m 11 has a standard error of 0.15%.
    bias = """
        SELECT avg(#s) / 5200 - 1 FROM (
            SELECT hll_add_agg(hll_hash_integer(i)) AS s
            FROM generate_series(1, 200 * 5200) AS i GROUP BY i % 200) AS trials"""
    assert outcome(peer_db, bias) > 0.015
    assert abs(outcome(db, bias)) < 0.005


@pytest.mark.parametrize("regwidth", [1, 6], ids=["saturated", "wide"])
def test_the_estimate_is_never_nan(peer_db: Connection, db: Connection, regwidth: int) -> None:
    sketch = f"hll_add_agg(hll_hash_integer(i), 11, {regwidth})"
    rows = "FROM generate_series(1, 100000) AS i"
    assert math.isnan(outcome(peer_db, f"SELECT #{sketch} {rows}"))
    for estimate in outcome(db, f"SELECT #{sketch}, hll_cardinality_classic({sketch}) {rows}"):
        assert (
            estimate == pytest.approx(100_000, rel=0.07)
            if regwidth == 6
            else 2048 < estimate < 100_000
        )


def copy_in(db: Connection, table: str, sketch: bytes) -> str | None:
    """Loads one value by binary COPY. Returns the SQLSTATE, if that fails."""
    try:
        with db.cursor().copy(f"COPY {table} FROM STDIN (FORMAT binary)") as copy:
            copy.set_types(["bytea"])
            copy.write_row([sketch])
    except psycopg.Error as error:
        return error.sqlstate
    return None


def test_the_bytea_cast_and_binary_copy_validate(
    peer_database: Database, peer_db: Connection, db: Connection
) -> None:
    for connection, sqlstate, rows in ((peer_db, None, 3), (db, "22000", 0)):
        connection.execute("CREATE TABLE plain (s hll); CREATE TABLE typed (s hll(12))")
        assert (
            outcome(connection, f"INSERT INTO plain VALUES ({TRUNCATED}::bytea::hll)") == sqlstate
        )
        assert copy_in(connection, "plain", header(FULL, 11, 5)) == sqlstate
        assert copy_in(connection, "typed", header(EMPTY, 11, 5)) == sqlstate
        assert (
            outcome(connection, "SELECT count(*) FROM (TABLE plain UNION ALL TABLE typed) t")
            == rows
        )
    target = peer_database.server.create_database(extension=False)
    with pytest.raises(RunnerError, match="COPY plain, line 1"):
        target.psql(peer_database.run("pg_dump").stdout)


def test_bad_rows_can_be_shown_found_and_replaced(db: Connection) -> None:
    # postgresql-hll's cast, which lets anything in.
    db.execute("""
        UPDATE pg_cast SET castmethod = 'b', castfunc = 0
        WHERE (castsource, casttarget) = ('bytea'::regtype, 'hll'::regtype)""")
    db.execute(f"CREATE TABLE t AS SELECT {TRUNCATED}::bytea::hll AS s")
    stored = bytes.fromhex("148b7f00")
    shown = "SELECT s, hll_send(s), s::bytea, s = s, s <> hll_empty(), hll_is_valid(s) FROM t"
    assert outcome(db, shown) == (r"\x148b7f00", stored, stored, True, True, False)
    assert outcome(db, "SELECT #s FROM t") == "22000"
    assert outcome(db, "UPDATE t SET s = hll_empty() WHERE NOT hll_is_valid(s) RETURNING #s") == 0


def test_parallel_workers_see_the_defaults(peer_db: Connection, db: Connection) -> None:
    for connection, log2m in ((peer_db, 11), (db, 9)):
        connection.execute(f"CREATE TABLE t AS SELECT generate_series(1, 1000) AS i; {PARALLEL}")
        connection.execute("SELECT hll_set_defaults(9, 5, -1, 1)")
        assert (
            outcome(connection, "SELECT hll_log2m(hll_add_agg(hll_hash_integer(i))) FROM t")
            == log2m
        )


def test_rollback_and_discard_undo_the_setters(peer_db: Connection, db: Connection) -> None:
    change = "SELECT hll_set_defaults(9, 5, -1, 1), hll_set_max_sparse(7)"
    restore = "SELECT o_log2m, hll_set_max_sparse(-1) FROM hll_set_defaults(11, 5, -1, 1)"
    for connection, left in ((peer_db, (9, 7)), (db, (11, -1))):
        with connection.transaction(force_rollback=True):
            connection.execute(change)
        assert outcome(connection, restore) == left
        connection.execute(change)
        connection.execute("DISCARD ALL")
        assert outcome(connection, restore) == left


def test_force_groupagg_has_no_effect(peer_db: Connection, db: Connection) -> None:
    query = "EXPLAIN SELECT hll_add_agg(hll_hash_integer(i)) FROM t GROUP BY i"
    for connection, node in ((peer_db, "GroupAggregate"), (db, "HashAggregate")):
        connection.execute("""
            CREATE TABLE t AS SELECT i % 3 AS i FROM generate_series(1, 10000) AS i;
            ANALYZE t; SET hll.fused_scan = off; LOAD 'hll'""")
        assert "HashAggregate" in str(outcome(connection, query))
        connection.execute("SET hll.force_groupagg = on")
        assert node in str(outcome(connection, query))


@pytest.mark.parametrize(
    ("aggregate", "serial"),
    [("hll_union_agg(hll_empty(i))", "22000"), ("hll_add_agg(hll_hash_integer(i), i)", 11)],
)
def test_a_mismatch_is_noticed_on_every_plan(
    peer_db: Connection, db: Connection, aggregate: str, serial: int | str
) -> None:
    query = f"SELECT hll_log2m({aggregate}) FROM t"
    # It takes the parameters of the partial result that comes last, which workers leave to chance.
    peer_db.execute("SET max_parallel_workers = 0")
    for connection, expected in ((peer_db, (serial, 12)), (db, ("22000", "22000"))):
        connection.execute("""
            CREATE TABLE t (i integer) PARTITION BY LIST (i);
            CREATE TABLE t11 PARTITION OF t FOR VALUES IN (11);
            CREATE TABLE t12 PARTITION OF t FOR VALUES IN (12);
            INSERT INTO t SELECT 11 + i % 2 FROM generate_series(1, 10000) AS i;
            ANALYZE t""")
        whole = outcome(connection, query)
        connection.execute("SET enable_partitionwise_aggregate = on; SET cpu_tuple_cost = 1")
        assert "Finalize" in str(outcome(connection, f"EXPLAIN {query}"))
        assert (whole, outcome(connection, query)) == expected


def test_hll_hash_any_hashes_the_text_of_a_cstring(peer_tree: Tree, db: Connection) -> None:
    query = "SELECT hll_hash_any('abc'::cstring) = hll_hash_text('abc')"
    assert outcome(db, query) is True
    # It reads past the string's end, which can crash it, so it gets a server of its own.
    with peer_tree.server() as own:
        assert own.create_database().psql(query) == "f"


def test_hll_hash_any_hashes_the_bytes_of_a_macaddr8(peer_db: Connection, db: Connection) -> None:
    query = """
        SELECT hll_hash_any(m) = hll_hash_bytea(macaddr8_send(m))
        FROM CAST('0102030405060708' AS macaddr8) AS m"""
    assert (outcome(peer_db, query), outcome(db, query)) == (False, True)


@seed_equals_length(4)
def test_a_seed_that_collapses_the_count_warns_once(peer_db: Connection, db: Connection) -> None:
    query = "SELECT hll_add_agg(hll_hash_integer(i, 4)) FROM generate_series(1, 100000) AS i"
    assert outcome(peer_db, f"SELECT #({query})") < 2000
    assert outcome(db, query) == outcome(peer_db, query)
    assert warnings(peer_db, query) == []
    assert len(warnings(db, query)) == len(warnings(db, query)) == 1


@pytest.mark.parametrize(
    ("sql", "theirs", "ours"),
    [
        pytest.param("hll_log2m(hll_empty(30))", "22023", 30, id="log2m 30"),
        pytest.param("hll_regwidth(hll_empty(11, 8))", "22023", 8, id="regwidth 8"),
        pytest.param("hll_regwidth(hll_empty(11, 0))", 8, "22023", id="regwidth 0"),
        pytest.param(f"hll_log2m({literal(header(EMPTY, 31, 5))})", 31, "22000", id="log2m 31"),
        pytest.param("hll_schema_version(hll_add_agg(7))", "42883", 2, id="plain value"),
        pytest.param("hll_empty()::hll('many')", "22023", "22023", id="modifier that is no number"),
        pytest.param(
            f"hll_type({OVERFULL} || hll_empty(11, 5, 1))", EXPLICIT, SPARSE, id="overfull"
        ),
        pytest.param(f"hll_cardinality({PADDED})::integer", 2, 3, id="padding"),
    ],
)
def test_limits_and_odd_inputs(
    peer_db: Connection, db: Connection, sql: str, theirs: int | str, ours: int | str
) -> None:
    assert (outcome(peer_db, f"SELECT {sql}"), outcome(db, f"SELECT {sql}")) == (theirs, ours)


def test_hll_print_leaves_out_lines_of_zeros_above_log2m_17(
    peer_db: Connection, db: Connection
) -> None:
    def lines(connection: Connection, log2m: int) -> list[str]:
        sketch = literal(header(SPARSE, log2m, 5) + packed([64 << 5 | 1], log2m + 5))
        return outcome(connection, f"SELECT hll_print({sketch})::text").splitlines()

    assert len(lines(db, 17)) == len(lines(peer_db, 17)) == 1 + 2**17 // 32
    assert lines(db, 18)[1:] == ["  64:  1 " + " 0 " * 31]
    assert lines(peer_db, 18) == ["22000"]


def test_a_lone_untyped_parameter_of_hll_add_agg_needs_a_cast(
    peer_db: Connection, db: Connection
) -> None:
    untyped = "PREPARE untyped AS SELECT hll_add_agg($1)"
    assert (outcome(peer_db, untyped), outcome(db, untyped)) == (None, "42P18")
    for connection in (peer_db, db):
        connection.execute(
            "PREPARE typed AS SELECT hll_add_agg($1::hll_hashval), hll_add_agg($2, 11)"
        )
        assert outcome(connection, "EXECUTE typed('5', '5')") == (r"\x128b7f0000000000000005",) * 2


def test_the_extension_is_trusted_and_relocatable(peer_db: Connection, db: Connection) -> None:
    for connection, moving, installing in ((peer_db, "0A000", "42501"), (db, None, None)):
        connection.execute(f"""
            CREATE SCHEMA other; GRANT CREATE ON DATABASE {connection.info.dbname} TO pg_monitor""")
        assert outcome(connection, "ALTER EXTENSION hll SET SCHEMA other") == moving
        connection.execute("DROP EXTENSION hll; SET ROLE pg_monitor")
        assert outcome(connection, "CREATE EXTENSION hll") == installing


def test_version_2_neither_unites_with_version_1_nor_goes_back(
    peer_db: Connection, db: Connection
) -> None:
    assert outcome(db, "SELECT hll_add_agg(7, 11) || hll_add_agg(hll_hash_integer(7))") == "22000"
    assert (
        outcome(peer_db, f"SELECT {literal(outcome(db, 'SELECT hll_send(hll_add_agg(7))'))}")
        == "22000"
    )
