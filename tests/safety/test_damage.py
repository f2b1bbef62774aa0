"""Damaged bytes, given to every function that reads bytes: no crash, no hang, no internal error."""

import json
import random
import re
from collections import Counter

import psycopg
import pytest
from datasketches import compact_theta_sketch

from runner import ROOT, Connection
from support import calls

SIZES = (
    "unnest(ARRAY[0, 2, 12, 40, 3000]) AS n LEFT JOIN generate_series(1, n) AS i ON true GROUP BY n"
)

HLL_BUILDS = ["hll_hash_integer(i), 7", "i, 7, 6", "i, 4, 8", "i, 9, 1, 0", "i, 7, 'trino'"]
COMPACT_BUILDS = ["i, 9", "i, 8, 8, 0", "i, 20, 6, 16", "i, 9, 'trino'"]
CMS_BUILDS = [
    "i % 9, i * i, 0.2, 0.1, 1",
    "i, 1, 0.02, 0.5, 2",
    "'é' || i % 3, 1::bigint << 50, 0.5, 0.1",
]
THETA_BUILDS = ["i, i, 4", "i, 1, 5, 'spark'", "i, 1::bigint << 61, 6, 'spark'"]
each_kind = pytest.mark.parametrize(
    ("kind", "builds"),
    [("hll", HLL_BUILDS), ("cms", CMS_BUILDS), ("theta", THETA_BUILDS)],
    ids=["hll", "cms", "theta"],
)

# What postgresql-hll let into its tables, or a fault of the disk: bytes that no input function saw.
UNCHECKED = """
    CREATE FUNCTION as_hll(bytea) RETURNS hll AS 'byteasend' LANGUAGE internal STRICT;
    CREATE FUNCTION as_cms(bytea) RETURNS cms AS 'byteasend' LANGUAGE internal STRICT;
    CREATE FUNCTION as_theta(bytea) RETURNS theta AS 'byteasend' LANGUAGE internal STRICT;
    CREATE FUNCTION as_bytea(bytea) RETURNS bytea AS 'byteasend' LANGUAGE internal STRICT"""

# Partial states pass only between processes. Here a bigint stands in for the pointer to one.
STATES = """
    CREATE AGGREGATE hll_state(hll)
        (SFUNC = hll_union_trans, STYPE = internal, FINALFUNC = hll_serialize);
    CREATE AGGREGATE cms_state(cms)
        (SFUNC = cms_union_trans, STYPE = internal, FINALFUNC = cms_serialize);
    CREATE AGGREGATE theta_state(theta)
        (SFUNC = theta_union_trans, STYPE = internal, FINALFUNC = theta_serialize);
    CREATE FUNCTION theta_received(bytea) RETURNS bigint AS 'hll', 'theta_deserialize' LANGUAGE c;
    CREATE FUNCTION theta_result(bigint) RETURNS theta AS 'hll', 'theta_pack' LANGUAGE c;
    CREATE FUNCTION hll_received(bytea) RETURNS bigint AS 'hll', 'hll_deserialize' LANGUAGE c;
    CREATE FUNCTION cms_received(bytea) RETURNS bigint AS 'hll', 'cms_deserialize' LANGUAGE c;
    CREATE FUNCTION hll_result(bigint) RETURNS hll AS 'hll', 'hll_pack' LANGUAGE c;
    CREATE FUNCTION cms_result(bigint) RETURNS cms AS 'hll', 'cms_pack' LANGUAGE c"""


def damage(original: bytes, generator: random.Random) -> bytes:
    """One to three changes, half of them in the first 32 bytes, where the headers are."""
    data = bytearray(original)
    for _ in range(generator.choice([1, 1, 1, 2, 3])):
        at = generator.randrange(max(1, min(len(data), generator.choice([32, len(data)]))))
        match generator.randrange(8):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + generator.choice([1, 8])]
            case 2:
                data[at:at] = generator.randbytes(generator.choice([1, 2, 8]))
            case 3:
                data[at : at + 4] = generator.choice([b"\x00", b"\x7f", b"\xff"]) * 4
            case 4:
                data[at : at + 1] = generator.randbytes(1)
            case _ if data:
                data[at] ^= 1 << generator.randrange(8)
    return bytes(data)


def built(db: Connection, aggregate: str, builds: list[str], wrap: str = "sketch") -> list[bytes]:
    """Sketches of several sizes for each list of arguments, each passed through an expression."""
    return [
        stored
        for arguments in builds
        for (stored,) in db.execute(f"""
            SELECT ({wrap})::bytea
            FROM (SELECT n, {aggregate}({arguments}) AS sketch FROM {SIZES}) AS s
            ORDER BY n""")
    ]


def withstand(db: Connection, originals: list[bytes], count: int, tried: list[calls.Call]) -> None:
    """Makes each call with a damaged sketch on either side of the one that it came from."""
    generator = random.Random(1)
    pairs = [
        (damage(stored, generator), stored) for stored in generator.choices(originals, k=count)
    ]
    pairs += [(stored, damaged) for damaged, stored in pairs[::4]]
    db.execute(f"{UNCHECKED}; CREATE TABLE pairs (a bytea, b bytea, position serial)")
    db.execute("SET statement_timeout = '60s'")
    db.cursor().executemany("INSERT INTO pairs VALUES (%b, %b)", pairs)
    seen: Counter[str] = Counter()
    for call in tried:
        kind = call.argument
        db.execute(f"""
            CREATE OR REPLACE FUNCTION outcome(a {kind}, b {kind}) RETURNS text AS $$
            DECLARE result text;
            BEGIN
                result := {call.sql};
                BEGIN
                    PERFORM result::{call.result or "text"};
                EXCEPTION WHEN OTHERS THEN RETURN 'an unreadable result';
                END;
                RETURN 'ok';
            EXCEPTION WHEN OTHERS THEN RETURN SQLSTATE;
            END $$ LANGUAGE plpgsql""")
        outcomes = db.execute(f"""
            SELECT outcome(as_{kind}(a), as_{kind}(b)), count(*), min(position) - 1
            FROM pairs GROUP BY 1""").fetchall()
        for outcome, times, first in outcomes:
            assert re.fullmatch("ok|22...|54000", outcome), (
                f"{outcome} from {call.sql} on {pairs[first]}"
            )
            seen[outcome] += times
        assert "ok" in [outcome for outcome, *_ in outcomes], (
            f"{call.sql} never got past its checks"
        )
    print(dict(seen))
    assert seen["22000"] > 0


each_count = pytest.mark.parametrize("count", [600, pytest.param(10_000, marks=pytest.mark.slow)])


@each_count
def test_damaged_hll(db: Connection, count: int) -> None:
    withstand(db, built(db, "hll_add_agg", HLL_BUILDS), count, calls.HLL)


@each_count
def test_damaged_compact_hll(db: Connection, count: int) -> None:
    originals = built(db, "hll_add_agg", COMPACT_BUILDS, "hll_compact(sketch)")
    withstand(db, originals, count, calls.HLL)


@each_count
def test_damaged_cms(db: Connection, count: int) -> None:
    withstand(db, built(db, "cms_add_agg", CMS_BUILDS), count, calls.CMS)


@each_count
def test_damaged_theta(db: Connection, count: int) -> None:
    withstand(db, built(db, "theta_add_agg", THETA_BUILDS), count, calls.THETA)


@each_count
def test_damaged_theta_imports(db: Connection, count: int) -> None:
    plain = built(db, "theta_add_agg", THETA_BUILDS[1:], "theta_export(sketch, 'spark')")
    compressed = [compact_theta_sketch.deserialize(data).serialize(True) for data in plain]
    call = calls.Call("bytea", "theta_import(a, 'spark')", "theta")
    withstand(db, plain + compressed, count, [call])


@each_count
@pytest.mark.parametrize("name", calls.FORMATS)
def test_damaged_imports(db: Connection, name: str, count: int) -> None:
    cases = json.loads((ROOT / f"tests/vectors/{name}.json").read_text())["cases"]
    originals = [bytes.fromhex(case["hex"]) for case in cases if len(case["hex"]) < 30_000]
    withstand(db, originals, count, [calls.IMPORTS[name]])


@each_count
@each_kind
def test_damaged_partial_states(db: Connection, kind: str, builds: list[str], count: int) -> None:
    db.execute(STATES)
    originals = built(
        db,
        f"{kind}_add_agg",
        builds,
        f"(SELECT {kind}_state(one) FROM (VALUES (sketch)) AS v(one))",
    )
    withstand(
        db, originals, count, [calls.Call("bytea", f"{kind}_result({kind}_received(a))", kind)]
    )


@each_kind
def test_binary_copy_takes_just_the_bytes_that_text_input_takes(
    db: Connection, kind: str, builds: list[str]
) -> None:
    def copied(data: bytes, form: str) -> bool:
        try:
            with db.cursor().copy(f"COPY copied FROM STDIN (FORMAT {form})") as copy:
                copy.write_row([data])
        except psycopg.errors.DataException:
            return False
        return True

    db.execute(f"CREATE UNLOGGED TABLE copied (sketch {kind})")
    generator = random.Random(1)
    damaged = [damage(stored, generator) for stored in built(db, f"{kind}_add_agg", builds) * 10]
    taken = [copied(data, "binary") for data in damaged]
    assert taken == [copied(data, "text") for data in damaged]
    assert set(taken) == {False, True}


def test_the_calls_cover_every_function_that_reads_a_sketch(db: Connection) -> None:
    readers = db.execute("""
        SELECT DISTINCT proname FROM pg_proc
        WHERE proargtypes::regtype[] && '{hll, hll[], cms, theta}'
          AND NOT proargtypes::regtype[] @> '{internal}'""").fetchall()
    tried = calls.HLL + calls.CMS + calls.THETA
    called = {name for call in tried for name in re.findall(r"(\w+)\(", call.sql)}
    assert {name for (name,) in readers} - called == set()
