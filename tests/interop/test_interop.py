"""Import and export through SQL, against the sketches in tests/vectors."""

import base64
import codecs
import itertools
import json
import re
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
import pytest

from runner import ROOT, Connection
from support.backend import MIB, Backend

Vector = dict[str, Any]

VECTORS: dict[str, Vector] = {
    f"{path.stem}-{case['name']}": case
    | {"format": path.stem.partition("-")[0], "bytes": bytes.fromhex(case["hex"])}
    for path in sorted((ROOT / "tests/vectors").glob("*.json"))
    for case in json.loads(path.read_text())["cases"]
}
SAMPLE = VECTORS["redis-p14_text100_sparse"]["bytes"]


def values(source: dict[str, Any]) -> str:
    """A query for the values that a vector was built from."""
    kind = source["kind"]
    if kind == "union":
        return " UNION ALL ".join(map(values, source["parts"]))
    if "values" in source:
        value = {"int64_list": "v::bigint", "text_list": "v", "bytes_list": "decode(v, 'hex')"}[
            kind
        ]
        return (
            f"SELECT {value} FROM json_array_elements_text($${json.dumps(source['values'])}$$) AS v"
        )
    value = f"'{source['prefix']}' || v" if kind == "text_prefix" else "v"
    first, last = source["start"], source["start"] + source["count"] - 1
    return f"SELECT {value} FROM generate_series({first}, {last}) AS v"


def refusal(db: Connection, data: bytes, format_name: str = "redis") -> psycopg.errors.Diagnostic:
    with pytest.raises(psycopg.errors.DataException) as error:
        db.execute("SELECT hll_import(%s, %s)", [data, format_name])
    return error.value.diag


def test_every_vector_is_the_sketch_of_its_values_and_survives_export(db: Connection) -> None:
    assert {vector["format"] for vector in VECTORS.values()} >= {"redis", "spark", "bigquery"}
    for name, vector in VECTORS.items():
        query = f"""
            SELECT theirs::bytea, ours::bytea, hll_cardinality(theirs),
                   hll_import(hll_export(theirs, %(format)s), %(format)s)::bytea
            FROM hll_import(%(bytes)s, %(format)s) AS theirs,
                 (SELECT hll_add_agg(v, %(log2m)s, %(regwidth)s, %(format)s) AS ours
                  FROM ({values(vector["input"])}) AS input (v)) AS built"""
        [(theirs, ours, estimate, again)] = db.execute(query, {"regwidth": 6} | vector)
        assert again == theirs, name
        if ours is None:
            assert (theirs[0], estimate) == (0x21, 0), f"{name} is not EMPTY"
        else:
            assert theirs == ours, name
            standard_error = 1.04 / 2 ** (vector["log2m"] / 2)
            assert estimate == pytest.approx(vector["estimate"], rel=2 * standard_error, abs=1), (
                name
            )


HEX = "hll_import(decode(text, 'hex'), 'redis')"
BASE64 = "hll_import(decode(text, 'base64'), 'redis')"


def base64_text(data: bytes) -> str:
    return base64.b64encode(data).decode()


SLIPS: dict[str, tuple[Callable[[bytes], str | bytes], str]] = {
    "hex": (bytes.hex, f"Use {HEX}"),
    "upper case": (lambda b: b.hex().upper(), f"Use {HEX}"),
    "line break": (lambda b: b.hex() + "\r\n", f"Use {HEX}"),
    "wrapped hex": (lambda b: textwrap.fill(b.hex(), 60), f"Use {HEX}"),
    "spaced hex": (lambda b: b.hex(" "), f"Use {HEX}"),
    "\\x": (lambda b: "\\x" + b.hex(), f"Remove the prefix \\x, then use {HEX}"),
    "\\x from COPY": (lambda b: "\\\\x" + b.hex(), f"Remove the prefix \\x, then use {HEX}"),
    "0x": (lambda b: "0x" + b.hex(), f"Remove the prefix 0x, then use {HEX}"),
    "SQL literal": (lambda b: f"X'{b.hex()}'", f"Remove the quotes, then use {HEX}"),
    "brackets": (lambda b: f"[{b.hex(' ')}]", f"Remove the brackets, then use {HEX}"),
    "BOM": (lambda b: "\ufeff0x" + b.hex(), "Remove the byte order mark and the prefix 0x"),
    "UTF-16LE": (lambda b: ("\ufeff" + b.hex()).encode("utf-16le"), "Remove the UTF-16 encoding"),
    "UTF-16BE": (lambda b: ("\ufeff" + b.hex()).encode("utf-16be"), "Remove the UTF-16 encoding"),
    "base64": (base64_text, f"Use {BASE64}"),
    "wrapped base64": (base64.encodebytes, f"Use {BASE64}"),
    "JSON": (lambda b: json.dumps(base64_text(b)), f"Remove the quotes, then use {BASE64}"),
    "URL-safe": (base64.urlsafe_b64encode, "decode(translate(text, '-_', '+/'), 'base64')"),
    "raw with a line break": (lambda b: b + b"\n", "Remove the line break"),
    "repr": (repr, "backslash escapes"),
    "read as text": (lambda b: codecs.decode(b, errors="replace"), "read as UTF-8"),
    "no bytes": (lambda _: "", "pass NULL"),
    "nil": (lambda _: "(nil)\n", "pass NULL"),
}


def test_each_slip_in_moving_the_bytes_gets_its_hint(db: Connection) -> None:
    for name, (slip, advice) in SLIPS.items():
        data = slip(SAMPLE)
        error = refusal(db, data.encode() if isinstance(data, str) else data)
        assert advice in (error.message_hint or ""), name


def test_every_vector_is_recognised_as_hex_and_as_base64(db: Connection) -> None:
    for name, vector in VECTORS.items():
        for encoding, text in ("hex", vector["hex"]), ("base64", base64_text(vector["bytes"])):
            hint = refusal(db, text.encode(), vector["format"]).message_hint
            assert f"decode(text, '{encoding}')" in (hint or ""), name


READERS = {
    "{}::hll": "hll_empty()::bytea",
    "{}::cms": "cms_add(NULL, 1)::bytea",
    "{}::theta": "theta_add_agg(1)::bytea",
    "hll_import({}, 'datasketches')": "hll_export(hll_add_agg(1, 'spark'), 'spark')",
    "theta_import({}, 'datasketches')": "theta_export(theta_add_agg(1, 1, 12, 'spark'), 'spark')",
}
"""Each way to read bytes, as a hint spells it, and a sketch that it reads."""


def hints(db: Connection, reader: str, data: bytes) -> set[str]:
    """Those of each way in: for a type, the cast, binary input, and text input of ASCII."""
    found = set()

    @contextmanager
    def refused() -> Iterator[None]:
        with pytest.raises(psycopg.errors.DataException) as error:
            yield
        found.add(error.value.diag.message_hint or "")

    with refused():
        db.execute(f"SELECT {reader.format('%s')}", [data])
    if reader.startswith("{}::"):
        db.execute(f"DROP TABLE IF EXISTS t; CREATE TABLE t (s {reader.removeprefix('{}::')})")
        with refused(), db.cursor().copy("COPY t FROM STDIN (FORMAT binary)") as copy:
            copy.write_row([data])
        if re.fullmatch(rb"[\w+/=]+", data):
            with refused():
                db.execute(f"INSERT INTO t VALUES ('{data.decode()}')")
    return found


@pytest.mark.parametrize("reader", READERS)
def test_every_way_in_tells_how_to_decode_text(db: Connection, reader: str) -> None:
    [(data,)] = db.execute(f"SELECT {READERS[reader]}")
    for encoding, text in ("hex", data.hex()), ("base64", base64_text(data)):
        advice = reader.format(f"decode(text, '{encoding}')")
        expected = f"The bytes look like {encoding} text that was not decoded. Use {advice}."
        assert hints(db, reader, text.encode()) == {expected}
        followed = f"SELECT {advice} = {reader.format('%s')} FROM (SELECT %s::text) AS t (text)"
        assert db.execute(followed, [data, text]).fetchall() == [(True,)]


@pytest.mark.parametrize(("right", "wrong"), list(itertools.permutations(READERS, 2)))
def test_every_way_in_names_the_one_that_reads_the_bytes(
    db: Connection, right: str, wrong: str
) -> None:
    [(data,)] = db.execute(f"SELECT {READERS[right]}")
    [hint] = hints(db, wrong, data)
    assert hint.endswith(f" {right.format('' if '::' in right else 'bytes')}.")


@pytest.mark.parametrize(("right", "wrong"), list(itertools.permutations(READERS, 2)))
def test_the_hint_for_text_names_the_way_in_for_what_it_decodes_to(
    db: Connection, right: str, wrong: str
) -> None:
    [(data,)] = db.execute(f"SELECT {READERS[right]}")
    for encoding, text in ("hex", data.hex()), ("base64", base64_text(data)):
        [hint] = hints(db, wrong, text.encode())
        decoded = f"decode(text, '{encoding}')"
        assert hint.endswith(f" Use {right.format(decoded)}.")


@pytest.mark.parametrize("text", ["alice123", "alice@example.com", "1234567", "bob"])
def test_text_that_decodes_to_no_sketch_is_taken_for_a_value(db: Connection, text: str) -> None:
    with pytest.raises(psycopg.errors.DataException) as error:
        db.execute(f"SELECT hll_insert(NULL, 1) || '{text}'")
    assert "use hll_insert(sketch, value)" in str(error.value.diag.message_hint)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(("kind", "name"), [(9, "Tuple"), (16, "CPC")])
def test_no_hint_sends_a_tuple_or_cpc_sketch_to_an_import(
    db: Connection, reader: str, kind: int, name: str
) -> None:
    data = bytes([2, 1, kind, 11, 0, 6, 0xCC, 0x93])
    expected = (
        f"The bytes look like a datasketches {name} sketch, which this extension cannot read."
    )
    assert hints(db, reader, data) == hints(db, reader, data.hex().encode()) == {expected}


def test_damage_alone_gets_no_hint(db: Connection) -> None:
    assert refusal(db, SAMPLE[:-1]).message_hint is None


def test_memory_follows_the_bytes_and_not_the_sizes_that_they_claim(db: Connection) -> None:
    claims = [
        ("barebones", "1e06"),
        ("barebones", "01011206 7fffffff"),
        ("bigquery", "0870 1001 1802 8207 07 1818 2a 80808008"),
        ("datasketches", "0301071515080009 ffffff7f"),
    ]
    # One value at log2m 24, which is 16 MiB of registers.
    sparse = bytes.fromhex("0870 1001 1802 8207 07 1818 2019 320101")
    db.execute("SELECT hll_empty()")
    with Backend(db).headroom(4 * MIB):
        for format_name, claim in claims:
            assert (
                "it ends within" in refusal(db, bytes.fromhex(claim), format_name).message_primary
            )
        assert db.execute("SELECT hll_count(hll_import(%s, 'bigquery'))", [sparse]).fetchone() == (
            1,
        )


def test_running_out_of_memory_is_an_error(db: Connection) -> None:
    # 8 MiB of packed registers take 16 MiB unpacked, and as much again in our order.
    db.execute("CREATE TABLE big AS SELECT decode(repeat('11', 1 << 23) || '1804', 'hex') AS bytes")
    query = "SELECT hll_log2m(hll_import(bytes, 'barebones')) FROM big"
    with Backend(db).headroom(16 * MIB), pytest.raises(psycopg.errors.OutOfMemory):
        db.execute(query)
    assert db.execute(query).fetchone() == (24,)
