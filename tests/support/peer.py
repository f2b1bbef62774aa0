"""What the comparisons with postgresql-hll share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import psycopg

from runner import Connection, Database, Server

VERSIONS = [f"2.{minor}" for minor in range(10, 22)]
# Debian's scripts end here. The later versions differ from it only in their number.
LAST_SCRIPT = "2.17"

UNDEFINED, EMPTY, EXPLICIT, SPARSE, FULL = range(5)


def outcome(db: Connection, sql: str) -> Any:
    """A statement's one value, its one row or all its rows; or else its SQLSTATE."""
    try:
        cursor = db.execute(sql.encode())
    except psycopg.Error as error:
        if db.broken:
            raise
        return error.sqlstate
    match cursor.fetchall() if cursor.description else None:
        case [(value,)]:
            return value
        case [row]:
            return row
        case rows:
            return rows


def warnings(db: Connection, sql: str) -> list[str]:
    """The messages that a statement sends before it succeeds."""
    messages: list[str] = []

    def note(notice: psycopg.errors.Diagnostic) -> None:
        messages.append(f"{notice.severity}: {notice.message_primary}")

    db.add_notice_handler(note)
    db.execute(sql.encode())
    db.remove_notice_handler(note)
    return messages


def header(kind: int, log2m: int, regwidth: int, expthresh: int = -1, sparseon: int = 1) -> bytes:
    """The three bytes that a version 1 sketch starts with."""
    cutoff = 63 if expthresh < 0 else expthresh.bit_length()
    return bytes([0x10 | kind, (regwidth - 1) << 5 | log2m, sparseon << 6 | cutoff])


def packed(words: Sequence[int], width: int) -> bytes:
    """Words from the most significant bit, padded with zeros to a byte."""
    bits = "".join(f"{word:0{width}b}" for word in words)
    bits += "0" * (-len(bits) % 8)
    return int(bits or "0", 2).to_bytes(len(bits) // 8)


def unpacked(body: bytes, width: int) -> list[int]:
    bits = f"{int.from_bytes(body):0{8 * len(body)}b}"
    return [int(bits[end - width : end], 2) for end in range(width, 8 * len(body) + 1, width)]


def literal(sketch: bytes) -> str:
    return f"'\\x{sketch.hex()}'::hll"


@contextmanager
def old_database(
    server: Server, version: str = "2.16", schema: str = "public"
) -> Iterator[Database]:
    """A new database with a catalog that postgresql-hll's own scripts made."""
    database = server.create_database(extension=False)
    database.psql(f"""
        CREATE SCHEMA IF NOT EXISTS {schema};
        CREATE EXTENSION hll SCHEMA {schema} VERSION '{min(version, LAST_SCRIPT)}';
        UPDATE pg_extension SET extversion = '{version}' WHERE extname = 'hll';
    """)
    yield database
    database.drop()
