"""Values of each type that are equal but written differently, or unequal but nearly alike."""

from support import hashing as h
from support.hashing import Value

SCHEMA = """
CREATE TYPE mood AS ENUM ('sad', 'ok', 'très bien');
CREATE DOMAIN amount AS numeric;
CREATE DOMAIN price AS amount;
CREATE DOMAIN tags AS text[];
CREATE TYPE pair AS (a int, gone text, b numeric);
ALTER TYPE pair DROP ATTRIBUTE gone;
CREATE DOMAIN checked_pair AS pair;
CREATE TYPE floatrange AS RANGE (subtype = float8);
CREATE TYPE textrange AS RANGE (subtype = text, subtype_opclass = text_pattern_ops);
"""

WORDS = ["", " ", "a", "a ", "A", "é", "naïve ☃", "x" * 17]
FLOATS = ["0", "-0", "NaN", "-NaN", "1.5", "-1.5", "0.1", "Infinity", "-Infinity"]
NUMERICS = ["0", "0.000", "1", "1.00", "-1", "10000", "0.0001", "12345.6789", "NaN"]
# The long header holds a weight or a scale above 63.
NUMERICS += ["1e-70", "1e300", "-1e300", "1e-300", "1." + "0" * 64]
MOMENTS = ["1999-12-31 23:59:59.999999", "2024-02-29 12:00", "infinity", "-infinity"]
DOCUMENTS = [
    *["null", "[null]", "[]", "{}", "[[]]", "1", "1.0", "-1", "[1]", '"1"', "true", "false"],
    *['["a", 1]', '{"a": 1}', '{"a": 1.00}', '{"a": 2, "a": 1}', "[[1], 2]", "[[1, 2]]"],
    *[
        '{"bb": [1e300, "x", {}], "c": null, "é": 0}',
        '{"é": 0.0, "c": null, "bb": [1e300, "x", {}]}',
    ],
]
OID_ALIASES = [
    *["oid", "regclass", "regcollation", "regconfig", "regdictionary", "regnamespace", "regoper"],
    *["regoperator", "regproc", "regprocedure", "regrole", "regtype"],
]
ONE, TWO = h.integer(1), h.integer(2)


def _integers(type_name: str, bits: int) -> list[Value]:
    return [h.integer(n, type_name) for n in (0, 1, -1, 2 ** (bits - 1) - 1, -(2 ** (bits - 1)))]


def _pair(a: int | None, b: str | None) -> Value:
    return h.row(None if a is None else h.integer(a), h.numeric(b) if b else None).cast("pair")


# The bounds of each built-in range type, by the name that its multirange shares.
BOUNDS = {
    "int4": [h.integer(n) for n in (1, 2, 3, 4)],
    "int8": [h.integer(n, "int8") for n in (-1, 0, 1, 2**40)],
    "num": [h.numeric(n) for n in ("-1", "1", "1.5", "2")],
    "date": [h.date(f"2024-01-0{n}") for n in (1, 2, 3, 4)],
    "ts": [h.timestamp(f"2024-01-0{n} 00:00") for n in (1, 2, 3, 4)],
    "tstz": [h.timestamp(f"2024-01-0{n} 00:00+00", "timestamptz") for n in (1, 2, 3, 4)],
}


def _ranges(name: str, low: Value, high: Value) -> list[Value]:
    bounds = [(low, high), (None, low), (low, None), (None, None)]
    return [h.empty_range(name), *(h.span(name, *ends) for ends in bounds)]


def _multiranges(prefix: str) -> list[Value]:
    name, (a, b, c, d) = f"{prefix}multirange", BOUNDS[prefix]
    first, rest, last = (h.span(f"{prefix}range", *ends) for ends in [(a, b), (b, None), (c, d)])
    joined = h.multirange(name, h.span(f"{prefix}range", a, None))
    return [
        *[h.multirange(name), h.multirange(name, first), h.multirange(name, first, last), joined],
        joined.written(h.multirange(name, rest, first).sql),
    ]


# What every version of PostgreSQL has, by type.
PORTABLE: dict[str, list[Value]] = {
    "int2": _integers("int2", 16),
    "int4": _integers("int4", 32),
    "int8": [*_integers("int8", 64), h.integer(2**32, "int8")],
    **{name: [h.integer(n, name) for n in (1, 2**32 - 1)] for name in [*OID_ALIASES, "xid", "cid"]},
    "xid8": [h.integer(n, "xid8") for n in (1, 2**32 + 1, 2**64 - 1)],
    "bool": [h.boolean(True), h.boolean(False)],
    **{name: [h.text(w, name) for w in WORDS] for name in ("text", "varchar", "bpchar", "name")},
    "char(3)": [h.text(w, "char(3)") for w in ("a", "a  ", " a", "a\t")],
    '"char"': [
        *(h.text(w, '"char"') for w in ("", "a", "\\")),
        h.text("\\351").written('(-23)::"char"'),
    ],
    "bytea": [h.bytea(b) for b in (b"", b"\0", b"\0\0", b"\xff")],
    "uuid": [h.uuid(f"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a{end}") for end in ("1f", "1F", "20")],
    **{name: [h.floating(f, name) for f in FLOATS] for name in ("float4", "float8")},
    "numeric": [h.numeric(n) for n in NUMERICS],
    "money": [h.money(cents) for cents in (0, 150, -150)],
    "date": [h.date(d) for d in ("1999-12-31", "2024-02-29", "infinity", "-infinity")],
    "time": [
        h.time("00:00"),
        h.time("12:34:56.789"),
        h.whole("'24:00'::time", "time", 864 * 10**8),
    ],
    "timetz": [h.timetz("12:00", 0), h.timetz("13:00", 1), h.timetz("12:00", -8)],
    "timestamp": [h.timestamp(moment) for moment in MOMENTS],
    "timestamptz": [
        h.timestamp(moment, "timestamptz")
        for moment in (
            "2024-02-29 12:00+00",
            "2024-02-29 13:00+01",
            "1970-01-01 00:00+00",
            "infinity",
        )
    ],
    "interval": [
        *[h.interval(0, 1, 0), h.interval(0, 0, 864 * 10**8), h.interval(1, -29, 0)],
        *[h.interval(0, -1, 0), h.interval(0, 0, 0), h.interval(2**31 - 1, 0, 0)],
        # 2^64 microseconds, which is 0 in 64 bits.
        h.interval(0, *divmod(2**64, 864 * 10**8)),
    ],
    "inet": [
        h.inet(a)
        for a in (
            "10.0.0.1",
            "10.0.0.1/32",
            "10.0.0.1/8",
            "10.0.0.0/8",
            "a00:1::/32",
            "::ffff:a00:1",
        )
    ],
    "cidr": [h.inet(a, "cidr") for a in ("10.0.0.0/8", "10.0.0.0/9", "::/0", "0.0.0.0/0")],
    "macaddr": [h.macaddr(a) for a in ("08:00:2b:01:02:03", "08:00:2b:01:02:04")],
    "macaddr8": [
        h.macaddr(a, "macaddr8")
        for a in ("08:00:2b:01:02:03", "08:00:2b:ff:fe:01:02:03", "08:00:2b:01:02:03:04:05")
    ],
    '"bit"': [h.bits(b, f"bit({len(b)})") for b in ("1", "10", "0")],
    "varbit": [h.bits(b) for b in ("", "0", "1", "10", "10000000", "100000001")],
    "tid": [h.tid(0, 1), h.tid(1, 0), h.tid(65_536, 0), h.tid(2**32 - 1, 7)],
    "pg_lsn": [h.lsn(n) for n in (0, 2**32, 2**64 - 1)],
    "aclitem": [h.aclitem(10, 10, False), h.aclitem(10, 10, True), h.aclitem(0, 10, False)],
    "jsonb": [h.jsonb(document) for document in DOCUMENTS],
    "tsvector": [
        h.tsvector(words)
        for words in ("", "a", "a b", "b a", "ab", "a:1", "a:1A", "a:1,2", "ab:1B,9 é:3C z")
    ],
    "tsquery": [
        *[h.tsquery(query, "a") for query in ("a", "a:*", "a:AB")],
        *[h.tsquery("!a", "!", "a"), h.tsquery("a | é", "|", "é", "a")],
        *[h.tsquery("a & b", "&", "b", "a"), h.tsquery("b & a", "&", "a", "b")],
        *[h.tsquery("a <-> b", 1, "b", "a"), h.tsquery("a <2> b", 2, "b", "a")],
        h.tsquery("(a & b) & c", "&", "c", "&", "b", "a"),
        h.tsquery("a & (b & c)", "&", "&", "c", "b", "a"),
        h.tsquery("a & b", "&", "b", "a").written("('a'::tsquery && 'b')"),
        h.tsquery("b & c", "&", "c", "b"),
        h.tsquery("b & c", "&", "c", "b").written("to_tsquery('english', 'b & the & c')"),
        h.tsquery("").written("to_tsquery('english', 'the')"),
    ],
    "int2vector": [h.vector(numbers, "int2vector") for numbers in ([], [1, 2], [2, 1], [-1])],
    "oidvector": [h.vector(numbers, "oidvector") for numbers in ([], [1, 2], [2, 1], [0])],
    **{f"{name}range": _ranges(f"{name}range", *ends[:2]) for name, ends in BOUNDS.items()},
    "textrange": _ranges("textrange", h.text("a"), h.text("é")),
    "floatrange": [
        h.span("floatrange", h.floating(low), h.floating("Infinity"), ends)
        for low, ends in [("0", "[)"), ("-0", "[)"), ("0", "()"), ("0", "[]"), ("0", "(]")]
    ],
    "mood": [h.text(label, "mood") for label in ("sad", "ok", "très bien")],
    "price": [h.numeric(n).cast("price") for n in ("1", "1.0", "2")],
    "int4[]": [
        *(h.array(e, "int4") for e in ([], [None], [ONE], [ONE, None], [None, ONE], [ONE, TWO])),
        h.shaped("'[0:1]={1,2}'::int4[]", [(2, 0)], [ONE, TWO]),
        h.shaped("'{{1,2}}'::int4[]", [(1, 1), (2, 1)], [ONE, TWO]),
        h.shaped("'{{1},{2}}'::int4[]", [(2, 1), (1, 1)], [ONE, TWO]),
    ],
    "tags": [
        h.array([h.text(word) for word in words], "text").cast("tags")
        for words in (["ab", "c"], ["a", "bc"], ["abc"], ["abc", ""])
    ],
    "pair": [_pair(1, "1"), _pair(1, "1.0"), _pair(1, None), _pair(None, "1"), _pair(None, None)],
    "checked_pair": [_pair(1, b).cast("checked_pair") for b in ("1", "1.0", "2")],
    "record": [
        h.row(h.text(a), h.row(h.text(b), h.floating(c)))
        for a, b, c in [("ab", "c", "0"), ("a", "bc", "0"), ("a", "bc", "-0")]
    ],
}


def samples(major: int) -> dict[str, list[Value]]:
    """The portable samples, and those that this version adds."""
    found = {name: list(values) for name, values in PORTABLE.items()}
    if major >= 14:
        found["numeric"] += [h.numeric("Infinity"), h.numeric("-Infinity")]
        found |= {f"{prefix}multirange": _multiranges(prefix) for prefix in BOUNDS}
    if major >= 17:
        found["interval"] += [
            h.interval(2**31 - 1, 2**31 - 1, 2**63 - 1).written("'infinity'::interval"),
            h.interval(-(2**31), -(2**31), -(2**63)).written("'-infinity'::interval"),
        ]
    return found
