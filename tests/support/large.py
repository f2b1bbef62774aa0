"""Large sketches, written in their stored forms: adding that many values would take minutes."""

import struct
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from runner import Connection
from support import calls

Maker: TypeAlias = Callable[[int, np.random.Generator], bytes]
"""Makes about that many bytes. The number is a power of two."""

EXPLICIT, SPARSE, FULL, SHORT, GAPS, PLANES = 2, 3, 4, 13, 14, 15
XXH3 = 1


def header(
    representation: int, log2m: int, regwidth: int, cutoff: int, family: int = XXH3
) -> bytes:
    """Of version 2 with sparseon, and with integer keys where the family records their kind."""
    shape = [(regwidth - 1) << 5 | log2m, 64 | cutoff]
    return bytes([0x20 | representation, *shape, family, family == XXH3])


def ascending(count: int, span: int, generator: np.random.Generator) -> np.ndarray:
    step = span // count
    return np.arange(count) * step + generator.integers(step, size=count)


def full(size: int, generator: np.random.Generator, family: int = XXH3) -> bytes:
    ranks = np.frombuffer(generator.bytes(size), np.uint8) % 16
    return header(FULL, size.bit_length() - 1, 8, 0, family) + ranks.tobytes()


def one_bit_registers(size: int, generator: np.random.Generator) -> bytes:
    return header(FULL, size.bit_length() + 2, 1, 0) + generator.bytes(size)


def sparse(size: int, generator: np.random.Generator) -> bytes:
    words = ascending(size // 4, 1 << 30, generator) << 2 | 1
    return header(SPARSE, 30, 2, 0) + words.astype(">u4").tobytes()


def unsorted_sparse(size: int, generator: np.random.Generator) -> bytes:
    return header(SPARSE, 30, 2, 0) + generator.bytes(size)


def explicit(size: int, generator: np.random.Generator) -> bytes:
    """Its expthresh is 2^61, which only another writer could choose."""
    return (
        header(EXPLICIT, 30, 5, 62)
        + ascending(size // 8, 1 << 62, generator).astype(">i8").tobytes()
    )


def _list(entries: int, index_bits: int, generator: np.random.Generator) -> bytes:
    """Gaps of 8 low bits, none of them 0, and no high part. Every rank is 1."""
    assert entries << 8 == 1 << index_bits
    ones = entries // 8
    length = bytes(ones >> shift & 127 | 128 * (shift < 21) for shift in [0, 7, 14, 21])
    lows = np.frombuffer(generator.bytes(entries), np.uint8) | 1
    return length + b"\xff" * ones + lows.tobytes() + b"\xff" * ones


def gaps(size: int, generator: np.random.Generator) -> bytes:
    entries = min(size // 4, 1 << 22)
    log2m = entries.bit_length() + 7
    return header(GAPS, log2m, 5, 0) + _list(entries, log2m, generator)


def short(size: int, generator: np.random.Generator) -> bytes:
    """As `explicit`. Its indexes have 30 bits whatever the size, which sets their number."""
    return header(SHORT, 30, 5, 62) + _list(1 << 22, 30, generator)


def planes(size: int, generator: np.random.Generator) -> bytes:
    """As many registers as `full`, in two planes. One in eight escapes, with the number 0."""
    tiles = np.frombuffer(generator.bytes(size // 4), np.uint8).reshape(-1, 2, 32).copy()
    tiles[:, 1] &= ~tiles[:, 0]
    tiles |= 1
    body = bytes([2, 0]) + tiles.tobytes() + b"\xff" * (size // 64)
    return header(PLANES, size.bit_length() - 1, 8, 0) + body


def cms(size: int, generator: np.random.Generator) -> bytes:
    """One byte for each counter, in two equal rows. A sketch has at most 2^25 counters."""
    row = np.frombuffer(generator.bytes(min(size, 1 << 24) // 2), np.uint8) % 200
    top_k = len(row) // 512
    hashes = ascending(4 * top_k, 1 << 62, generator)
    start = struct.pack(
        "<4B2IQ2B2I", 0xC1, XXH3, 1, 2, len(row), top_k, row.sum(), 8, 8, 0, len(hashes)
    )
    return start + 2 * row.tobytes() + b"".join(struct.pack("<QH4s", h, 4, b"item") for h in hashes)


def theta(size: int, generator: np.random.Generator) -> bytes:
    """Four bytes for each gap, and four for its tally. It is hashed as DataSketches hashes."""
    count = size // 8
    start = struct.pack("<6BIQ", 0xD1, 3, 0, count.bit_length() - 1, 32, 32, count, 1 << 63)
    return start + generator.bytes(size)


MAKERS: dict[str, tuple[Maker, list[calls.Call]]] = {
    "full": (full, calls.HLL),
    "one_bit_registers": (one_bit_registers, calls.HLL),
    "sparse": (sparse, calls.HLL),
    "unsorted_sparse": (unsorted_sparse, calls.HLL),
    "explicit": (explicit, calls.HLL),
    "short": (short, calls.HLL),
    "gaps": (gaps, calls.HLL),
    "planes": (planes, calls.HLL),
    "cms": (cms, calls.CMS),
    "theta": (theta, calls.THETA),
}

# The formats whose sketches can be large: the number of the family, and its highest log2m.
FOREIGN = {"datasketches": (3, 21), "bigquery": (4, 24), "barebones": (6, 28)}

# Over an array of numbers, and the same as jsonb.
ON_VALUES = [
    "hll_insert_all(hll_empty(24), a)",
    "hll_insert(NULL, (a, b))",
    "cms_add(NULL, b)",
    "(SELECT hll_add_agg(v, 24) FROM unnest(a) AS v)",
    "(SELECT cms_add_agg(v, 1, 1e-5, 0.01, 10000) FROM unnest(a) AS v)",
    "(SELECT theta_add_agg(v, 1, 19) FROM unnest(a) AS v)",
    "(SELECT hll_add_agg(v, 24) OVER (ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING)"
    " FROM unnest(a) AS v OFFSET 1 LIMIT 1)",
]

KINDS = [*MAKERS, *FOREIGN, "values"]


def load(connection: Connection, kind: str, size: int) -> list[str]:
    """Makes the table `pair` of two such things, and returns the queries that work on it."""
    generator = np.random.default_rng(1)
    if kind == "values":
        connection.execute(f"""
            CREATE UNLOGGED TABLE pair AS SELECT array_agg(i) AS a, jsonb_agg(i) AS b
            FROM generate_series(1, {size // 8}) AS i""")
        expressions = ON_VALUES
    elif kind in FOREIGN:
        family, log2m = FOREIGN[kind]
        connection.execute("CREATE UNLOGGED TABLE pair (a bytea, b hll)")
        connection.execute("ALTER TABLE pair ALTER a SET STORAGE external")
        connection.execute(
            f"INSERT INTO pair SELECT hll_export(b, '{kind}'), b FROM CAST(%b AS hll) AS b",
            [full(min(size, 1 << log2m), generator, family)],
        )
        expressions = [calls.IMPORTS[kind].sql, f"hll_export(b, '{kind}')"]
    else:
        make, usable = MAKERS[kind]
        sql_type = usable[0].argument
        connection.execute(f"CREATE UNLOGGED TABLE pair (a {sql_type}, b {sql_type})")
        connection.execute(
            "ALTER TABLE pair ALTER a SET STORAGE external, ALTER b SET STORAGE external"
        )
        connection.execute(
            f"INSERT INTO pair VALUES (%b::{sql_type}, %b::{sql_type})",
            [make(size, generator), make(size, generator)],
        )
        expressions = [call.sql for call in usable]
    return [f"SELECT pg_column_size({sql}) FROM pair" for sql in expressions]
