"""docs/hashing.md in Python: each function gives a value's SQL and its documented form."""

import datetime
import decimal
import ipaddress
import json
import math
import struct
import uuid as uuids
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import xxhash

KINDS = [
    *["none", "integer", "text", "uuid", "bytea", "boolean", "float", "numeric", "money", "date"],
    *["time", "timetz", "timestamp", "timestamptz", "interval", "inet", "macaddr", "bit", "tid"],
    *["pg_lsn", "aclitem", "array", "row", "range", "multirange", "jsonb", "tsvector", "tsquery"],
    *["collated text", "extension"],
]
EPOCH = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC)
MICROSECOND = datetime.timedelta(microseconds=1)


@dataclass(frozen=True)
class Value:
    sql: str
    kind: str
    form: bytes
    is_list: bool = False

    @property
    def hash(self) -> str:
        return xxhash.xxh3_64_hexdigest(self.form)

    def written(self, sql: str) -> "Value":
        """The same value from another expression."""
        return replace(self, sql=sql)

    def cast(self, type_name: str) -> "Value":
        return self.written(f"{self.sql}::{type_name}")


def literal(content: object, type_name: str) -> str:
    return "'" + str(content).replace("'", "''") + f"'::{type_name}"


def item(value: Value | None) -> bytes:
    if value is None:
        return b"\0"
    if value.is_list:
        return value.form
    return struct.pack("<BI", KINDS.index(value.kind), len(value.form)) + value.form


def listed(sql: str, kind: str, items: Sequence[Value | None]) -> Value:
    head = struct.pack("<BI", KINDS.index(kind), len(items))
    return Value(sql, kind, head + b"".join(map(item, items)), is_list=True)


def whole(sql: str, kind: str, number: int) -> Value:
    return Value(sql, kind, (number % 2**64).to_bytes(8, "little"))


def integer(number: int, type_name: str = "int4") -> Value:
    return whole(literal(number, type_name), "integer", number)


def boolean(truth: bool) -> Value:
    return whole(str(truth).lower(), "boolean", truth)


def text(string: str, type_name: str = "text") -> Value:
    counted = string.rstrip(" ") if type_name.startswith(("bpchar", "char(")) else string
    return Value(literal(string, type_name), "text", counted.encode())


def bytea(content: bytes) -> Value:
    return Value(literal("\\x" + content.hex(), "bytea"), "bytea", content)


def uuid(string: str) -> Value:
    return Value(literal(string, "uuid"), "uuid", uuids.UUID(string).bytes)


def floating(string: str, type_name: str = "float8") -> Value:
    number = float(string)
    if type_name == "float4":
        [number] = struct.unpack("f", struct.pack("f", number))
    form = struct.pack("<Q", 0x7FF8 << 48) if math.isnan(number) else struct.pack("<d", number or 0)
    return Value(literal(string, type_name), "float", form)


def numeric(string: str) -> Value:
    sql, number = literal(string, "numeric"), decimal.Decimal(string)
    sign, decimal_digits, exponent = number.as_tuple()
    if not isinstance(exponent, int):
        return Value(sql, "numeric", bytes([3 if number.is_nan() else 4 + sign]))
    if not number:
        return Value(sql, "numeric", b"\0")
    rest, digits = int("".join(map(str, decimal_digits))) * 10 ** (exponent % 4), list[int]()
    while rest:
        rest, digit = divmod(rest, 10_000)
        digits.insert(0, digit)
    weight = exponent // 4 + len(digits) - 1
    while digits[-1] == 0:
        digits.pop()
    return Value(sql, "numeric", struct.pack(f"<Bh{len(digits)}H", 1 + sign, weight, *digits))


def money(cents: int) -> Value:
    return whole(literal(decimal.Decimal(cents).scaleb(-2), "money"), "money", cents)


def date(string: str) -> Value:
    days = {"infinity": 2**31 - 1, "-infinity": -(2**31)}.get(string)
    days = days or (datetime.date.fromisoformat(string) - EPOCH.date()).days
    return whole(literal(string, "date"), "date", days)


def _since_epoch(string: str) -> int:
    moment = datetime.datetime.fromisoformat(string)
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - EPOCH) // MICROSECOND


def timestamp(string: str, type_name: str = "timestamp") -> Value:
    since = {"infinity": 2**63 - 1, "-infinity": -(2**63)}.get(string) or _since_epoch(string)
    return whole(literal(string, type_name), type_name, since)


def time(string: str) -> Value:
    return whole(literal(string, "time"), "time", _since_epoch(f"2000-01-01 {string}"))


def timetz(string: str, hours_east: int) -> Value:
    form = time(string).form + struct.pack("<i", -3600 * hours_east)
    return Value(literal(f"{string}{hours_east:+03}", "timetz"), "timetz", form)


def interval(months: int, days: int, microseconds: int) -> Value:
    seconds = decimal.Decimal(microseconds) / 1_000_000
    sql = literal(f"{months:+} months {days:+} days {seconds:+f} seconds", "interval")
    span = (30 * months + days) * 86_400_000_000 + microseconds
    return Value(sql, "interval", span.to_bytes(16, "little", signed=True))


def inet(string: str, type_name: str = "inet") -> Value:
    address = ipaddress.ip_interface(string)
    form = bytes([address.network.prefixlen]) + address.ip.packed
    return Value(literal(string, type_name), "inet", form)


def macaddr(string: str, type_name: str = "macaddr") -> Value:
    form = bytes.fromhex(string.replace(":", ""))
    form = form if len(form) == 8 else form[:3] + b"\xff\xfe" + form[3:]
    return Value(literal(string, type_name), "macaddr", form)


def bits(string: str, type_name: str = "varbit") -> Value:
    packed = bytes(int(string[i : i + 8].ljust(8, "0"), 2) for i in range(0, len(string), 8))
    return Value(literal(string, type_name), "bit", struct.pack("<I", len(string)) + packed)


def tid(block: int, offset: int) -> Value:
    return Value(literal(f"({block},{offset})", "tid"), "tid", struct.pack("<IH", block, offset))


def lsn(number: int) -> Value:
    return whole(literal(f"{number >> 32:X}/{number % 2**32:X}", "pg_lsn"), "pg_lsn", number)


def aclitem(grantee: int, grantor: int, grantable: bool) -> Value:
    """The right to SELECT, which is bit 1."""
    sql = f"makeaclitem({grantee}, {grantor}, 'SELECT', {str(grantable).lower()})"
    return Value(sql, "aclitem", struct.pack("<4I", grantee, grantor, 2, 2 * grantable))


def _sql(value: Value | None) -> str:
    return value.sql if value else "NULL"


def shaped(sql: str, dimensions: Sequence[tuple[int, int]], elements: Sequence[Any]) -> Value:
    """An array with this length and lower bound in each dimension."""
    shape = [len(dimensions), *(number for dimension in dimensions for number in dimension)]
    return listed(sql, "array", [*map(integer, shape), *elements])


def array(elements: Sequence[Value | None], element_type: str) -> Value:
    sql = f"ARRAY[{', '.join(map(_sql, elements))}]::{element_type}[]"
    return shaped(sql, [(len(elements), 1)] if elements else [], elements)


def vector(numbers: Sequence[int], type_name: str) -> Value:
    sql = literal(" ".join(map(str, numbers)), type_name)
    return shaped(sql, [(len(numbers), 0)], [*map(integer, numbers)])


def row(*fields: Value | None) -> Value:
    return listed(f"ROW({', '.join(map(_sql, fields))})", "row", fields)


def span(type_name: str, lower: Value | None, upper: Value | None, ends: str = "[)") -> Value:
    """A range that is not empty, with its bounds as PostgreSQL keeps them."""
    sql = f"{type_name}({_sql(lower)}, {_sql(upper)}, '{ends}')"
    closed = boolean(bool(lower) and ends[0] == "["), boolean(bool(upper) and ends[1] == "]")
    return listed(sql, "range", [lower, closed[0], upper, closed[1]])


def empty_range(type_name: str) -> Value:
    return listed(literal("empty", type_name), "range", [])


def multirange(type_name: str, *ranges: Value) -> Value:
    return listed(f"{type_name}({', '.join(map(_sql, ranges))})", "multirange", ranges)


def _json_node(node: object) -> Value | None:
    match node:
        case bool():
            return boolean(node)
        case str():
            return text(node)
        case list():
            return listed("", "array", [*map(_json_node, node)])
        case dict():
            keys = sorted(node, key=lambda key: (len(key.encode()), key.encode()))
            return listed("", "row", [_json_node(x) for key in keys for x in (key, node[key])])
    return None if node is None else numeric(str(node))


def jsonb(string: str) -> Value:
    document = json.loads(string, parse_float=decimal.Decimal)
    return listed(literal(string, "jsonb"), "jsonb", [_json_node(document)])


def tsvector(string: str) -> Value:
    """From words such as `cat` and `dog:1A,3`, each given once and with its positions in order."""
    words = sorted((word.partition(":") for word in string.split()), key=lambda w: w[0].encode())
    lexemes = []
    for lexeme, _, positions in words:
        numbers = [
            int(position.rstrip("ABCD")) + 16_384 * max(0, "DCBA".find(position[-1]))
            for position in filter(None, positions.split(","))
        ]
        lexemes.append(row(text(lexeme), *map(integer, numbers)))
    return listed(literal(string, "tsvector"), "tsvector", lexemes)


def tsquery(string: str, *nodes: str | int) -> Value:
    """`nodes` are its lexemes, its operators and its phrases' distances, in the page's order."""
    operators: dict[str | int, int] = {"!": -1, "&": -2, "|": -3}
    coded = [operators.get(node, node) for node in nodes]
    items = [text(node) if isinstance(node, str) else integer(node) for node in coded]
    return listed(literal(string, "tsquery"), "tsquery", items)


def hash_of(expression: str) -> str:
    """SQL for the hash of one value in hex: all that follows the header of a sketch of it."""
    return f"encode(substr(hll_insert(NULL, {expression})::bytea, 6), 'hex')"
