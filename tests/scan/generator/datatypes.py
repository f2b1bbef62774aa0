"""The types of generated values: every length and alignment, each with its awkward values."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Type:
    name: str
    sql: str
    # Values for both the tables and the queries, with `|` between them.
    pool: str
    # Ordinary values, from a random number `{h}` or from the row's number `{i}`.
    formula: str | None = None
    # Equal values may be spelt differently, as 1.0 and 1.00 are, and each plan may show another.
    # This gives them one spelling.
    canonical: str = "{}"
    collation: str = ""

    @property
    def values(self) -> list[str]:
        return self.pool.split("|")

    @property
    def exact(self) -> bool:
        return self.canonical == "{}"

    def cast(self, sql: str) -> str:
        return f"({sql}::{self.sql}{self.collation})" if self.collation else f"{sql}::{self.sql}"

    def literal(self, value: str | None) -> str:
        return self.cast("NULL" if value is None else f"'{value}'")

    def pick(self, number: str) -> str:
        """One of the pool's values, chosen by an integer."""
        if self.sql.endswith("[]"):
            arms = " ".join(f"WHEN {n} THEN {self.literal(v)}" for n, v in enumerate(self.values))
            return f"CASE abs({number} % {len(self.values)}) {arms} END"
        values = ", ".join(map(self.literal, self.values))
        return f"(ARRAY[{values}])[1 + abs({number} % {len(self.values)})]"


_FLOATS = "0|-0|NaN|Infinity|-Infinity|1|-1|0.1|2.5|16777216|16777217|1e-30"
_WORDS = (
    "|a|A|a |ab|US|DE|view|é|eight ch|nine char|sixteen letters.|seventeen letters|" + "x" * 127
)
_DAYS = "infinity|-infinity|2026-01-01|2026-03-08|2026-03-29|2026-02-14|2000-01-01|0044-03-15 BC"
_TIMES = (
    f"{_DAYS}|1999-12-31 23:59:59.999999|2026-03-08 02:30|2026-01-20 12:00:00.000001"
    "|2011-12-30 12:00|2018-11-04 00:30|2026-04-05 01:45"
)
# Mostly in the order of the rows. A few are recent, for the sake of comparisons with now().
_INSTANT = """CASE WHEN {h} % 20 = 0 THEN current_date - {h} % 999 * interval '1 h'
              ELSE timestamp '2026-01-01' + {i} * interval '127 min' END"""

# `big` is text that may be compressed or lie out of line.
_BIG = """CASE {h} % 60 WHEN 0 THEN noise({h} % 7, 90) WHEN 1 THEN repeat('squeeze' || {h} % 7, 500)
          WHEN 2 THEN repeat(noise({h} % 7, 20) || noise({h} % 7 + 1, 50), 3)
          WHEN 3 THEN repeat('b', 120 + {h} % 13) ELSE 'b' || {h} % 7 END"""

TYPES = {
    each.name: each
    for each in [
        Type("bool", "bool", "t|f"),
        Type("char", '"char"', "a|b|Z||~"),
        Type("int2", "int2", "0|1|-1|7|32767|-32768", "{h} % 50 - 25"),
        Type("int", "int4", "0|1|-1|3|7|100|32768|16777217|2147483647|-2147483648", "{h} % 700"),
        Type(
            "int8",
            "int8",
            "0|1|-1|7|2147483648|4294967297|9007199254740993"
            "|9223372036854775807|-9223372036854775808",
            "{h} % 5000 - 100",
        ),
        Type("oid", "oid", "0|1|7|2147483648|4294967295", "{h} % 30"),
        Type("f4", "float4", _FLOATS, "{h} % 40 / 4.0", "({} + 0::float4)"),
        Type("f8", "float8", _FLOATS, "{h} % 400 / 8.0 - 5", "({} + 0)"),
        Type(
            "num",
            "numeric",
            "0|0.00|1|1.0|1.00|-1|NaN|2.5|1e30|0.000001",
            "round({h} % 90 / 4.0, 2 + {h} % 7 % 2)",
            "trim_scale({}::numeric)",
        ),
        Type("money", "money", "0|1|-1|2.50|1000000"),
        Type("text", "text", _WORDS, "repeat('é', {h} % 300 % 9) || {h} % 300"),
        Type("big", "text", "b1|b2|", _BIG),
        Type("varchar", "varchar(200)", _WORDS, "'v' || {h} % 25"),
        Type("bpchar", "bpchar", "|a|a |a  |A|US| a", None, "{}::text"),
        Type("name", "name", "|a|A|US|" + "n" * 63),
        Type(
            "ci", "text", "|a|A|ab|Ab|AB|b|é|É", None, 'lower({} COLLATE "default")', " COLLATE ci"
        ),
        Type("bytea", "bytea", r"|\x00|\x0000|\xff|a", "int4send({h} % 300)"),
        Type(
            "uuid",
            "uuid",
            "|".join(["0" * 32, "f" * 32, "0" * 31 + "1", "8" + "0" * 31]),
            "md5(({h} % 800)::text)",
        ),
        Type("date", "date", _DAYS, _INSTANT),
        Type("ts", "timestamp", _TIMES, _INSTANT),
        Type("tstz", "timestamptz", _TIMES, _INSTANT),
        Type("time", "time", "00:00|24:00|12:00|23:59:59.999999"),
        Type("timetz", "timetz", "12:00+00|13:00+01|00:00-03:30|24:00+00"),
        Type(
            "interval",
            "interval",
            "0|1 day|24 hours|1 mon|30 days|-1 day|1 us",
            "{h} % 50 * interval '1 h'",
            "justify_interval(justify_hours({}))",
        ),
        Type("mac", "macaddr", "00:00:00:00:00:00|08:00:2b:01:02:03|ff:ff:ff:ff:ff:ff"),
        Type("tid", "tid", "(0,1)|(0,2)|(3,5)|(65536,1)"),
        Type("inet", "inet", "10.0.0.1|10.0.0.1/8|::1|2001:db8::/32"),
        Type("mood", "mood", "sad|fine|glad"),
        Type("small", "small", "0|1|-1|1000", "{h} % 11"),
        Type("ints", "int[]", "{}|{1}|{1,NULL}|[0:1]={1,2}|{1,2}", "ARRAY[{h} % 4, {h} % 5]"),
        Type("texts", "text[]", '{}|{""}|{"a","b"}|{NULL,"a"}', "ARRAY['t' || {h} % 6, 'u']"),
        Type("pair", "pair", '(,)|(1,a)|(1,)|(2,"")', "ROW({h} % 3, 'p' || {h} % 4)"),
        Type("range", "int4range", "empty|[1,3)|[1,2]|(,)|[5,)"),
        Type(
            "jsonb",
            "jsonb",
            'null|1|"a"|[]|[1, "a"]|{"uid": null}|{"uid": "u1", "n": 2}',
            "jsonb_build_object('uid', 'u' || {h} % 200, 'n', {h} % 4)",
        ),
    ]
}

# Columns of the extension's own types. Only aggregates read them.
STORED = {
    "hash": Type("hash", "hll_hashval", "0|1|-1", "hll_hash_integer({h} % 900)"),
    "sketch": Type(
        "sketch",
        "hll",
        r"\x11887f",
        "hll_empty(8) || hll_hash_integer({h} % 900) || hll_hash_integer({h} % 7)",
    ),
    "cms": Type("cms", "cms", "", "cms_add(cms_empty(0.3, 0.3, 0), {h} % 9)"),
}
