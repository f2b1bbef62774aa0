"""Seeded random statements give the same answers here as in postgresql-hll.

Each runs three times: on postgresql-hll, on our library under postgresql-hll's catalog, and on our
library under our own. test_differences.py has the inputs on which they are meant to differ.
"""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field
from itertools import filterfalse
from random import Random
from typing import Any

import pytest

from runner import Connection, Server
from support.expected_warnings import negative_seed, seed_equals_length
from support.peer import (
    EMPTY,
    EXPLICIT,
    FULL,
    SPARSE,
    UNDEFINED,
    header,
    literal,
    old_database,
    outcome,
    packed,
    unpacked,
    warnings,
)

ESTIMATING_AGGREGATES = "".join(
    f"""CREATE AGGREGATE {name}(hll)
        (SFUNC = hll_union_trans, STYPE = internal, FINALFUNC = hll_{name});"""
    for name in ("card_unpacked", "floor_card_unpacked", "ceil_card_unpacked")
)


def is_read_differently(sketch: bytes) -> bool:
    """Whether these bytes meet one of the deliberate differences."""
    if len(sketch) < 3:
        return False
    shape, body = Shape.of(sketch), sketch[3:]
    if sketch[0] >> 4 == 2 or shape.log2m > 17:
        return True
    if sketch[0] & 15 == EXPLICIT:
        return len(body) // 8 > shape.explicit_limit
    if sketch[0] & 15 == SPARSE:
        words = unpacked(body, shape.log2m + shape.regwidth)
        registers = [divmod(word, 2**shape.regwidth) for word in words]
        filled = {index for index, rank in registers if rank}
        return any(rank == 0 and index in filled for index, rank in registers)
    return False


@dataclass
class Sides:
    peer: Connection
    swapped: Connection
    ours: Connection
    seen: set[bytes] = field(default_factory=set)

    def agree(self, sql: str) -> Any:
        """What all three answer."""
        expected = self.old_catalogs_agree(sql)
        assert outcome(self.ours, sql) == expected, sql
        return expected

    def old_catalogs_agree(self, sql: str) -> Any:
        expected = outcome(self.peer, sql)
        assert outcome(self.swapped, sql) == expected, sql
        return expected

    def sketch(self, sql: str) -> bytes | str | None:
        """The sketch that a query makes, or its SQLSTATE. All three must also read it alike."""
        result = self.agree(f"SELECT hll_send(({sql}))")
        if isinstance(result, bytes) and result not in self.seen:
            self.seen.add(result)
            if not is_read_differently(result):
                self.read(result)
        return result

    def read(self, sketch: bytes) -> None:
        stored = f"FROM (SELECT {literal(sketch)}) AS stored (s)"
        self.agree(f"""
            SELECT s, hll_print(s)::text, hll_schema_version(s), hll_type(s), hll_log2m(s),
                hll_regwidth(s), hll_expthresh(s), hll_sparseon(s) {stored}""")
        self.old_catalogs_agree(f"""
            SELECT card_unpacked(s)::text, floor_card_unpacked(s), ceil_card_unpacked(s)
            {stored}""")
        # The shortest text that reads back exactly: equal text is equal bits, but for NaN's sign.
        old = self.old_catalogs_agree(f"SELECT (#s)::text {stored}")
        classic = outcome(self.ours, f"SELECT hll_cardinality_classic(s)::text {stored}")
        if old in ("NaN", "Infinity"):
            assert math.isfinite(float(classic)), sketch.hex()
        else:
            assert classic == old, sketch.hex()


@pytest.fixture
def sides(peer_db: Connection, swapped: Server, db: Connection) -> Iterator[Sides]:
    with old_database(swapped) as database, database.connect() as swapped_db:
        sides = Sides(peer_db, swapped_db, db)
        sides.agree(ESTIMATING_AGGREGATES)
        yield sides


@dataclass(frozen=True)
class Shape:
    log2m: int
    regwidth: int
    expthresh: int
    sparseon: int

    @classmethod
    def draw(cls, random: Random) -> "Shape":
        log2m = random.choice([*range(13), *range(4, 12), random.randint(13, 17)])
        expthresh = random.choice([-1, -1, 0, 1, 2, 4, 16, 2 ** random.randint(0, 13)])
        return cls(log2m, random.randint(1, 7), expthresh, int(random.random() < 0.8))

    @classmethod
    def of(cls, sketch: bytes) -> "Shape":
        size, options = sketch[1:3]
        expthresh = -1 if options & 63 == 63 else 2 ** (options & 63) // 2
        return cls(size & 31, (size >> 5) + 1, expthresh, options >> 6 & 1)

    def __str__(self) -> str:
        return ", ".join(map(str, astuple(self)))

    @property
    def explicit_limit(self) -> int:
        automatic = math.ceil(2**self.log2m * self.regwidth / 8) // 8
        return automatic if self.expthresh < 0 else self.expthresh

    @property
    def sparse_limit(self) -> int:
        return 2**self.log2m * self.regwidth // (self.log2m + self.regwidth)

    def stored(self, kind: int, body: bytes = b"") -> bytes:
        return header(kind, *astuple(self)) + body


class Program:
    """Builds sketches of one shape from each other, and counts the changes of representation."""

    def __init__(self, sides: Sides, seed: int, changes: Counter[tuple[str, int, int]]) -> None:
        self.sides, self.changes = sides, changes
        self.random = random = Random(seed)
        self.shape = shape = Shape.draw(random)
        self.pool = [shape.stored(EMPTY)]
        # The parameters that a call leaves out come from the settings.
        self.given = astuple(shape)[: random.randint(0, 4)]
        defaults = (
            astuple(Shape.draw(random))[: len(self.given)] + astuple(shape)[len(self.given) :]
        )
        sides.agree(f"SELECT hll_set_defaults{defaults}")
        self.set_max_sparse()

    def run(self) -> None:
        steps = [self.add, self.add, self.union, self.union, self.add_agg, self.union_agg]
        rare = [self.empty, self.set_max_sparse, self.cast, self.compare, self.at_the_edge]
        self.add_agg()
        for step in self.random.choices(steps * 2 + rare, k=14):
            step()

    def keep(self, operation: str, before: bytes, sql: str) -> None:
        after = self.sides.sketch(sql)
        if isinstance(after, bytes):
            self.changes[operation, before[0] & 15, after[0] & 15] += 1
            usable = after[0] & 15 != UNDEFINED and not is_read_differently(after)
            if usable and Shape.of(after) == self.shape:
                self.pool.append(after)
        elif after:
            self.changes[after, 0, 0] += 1

    def pick(self) -> bytes:
        return self.random.choice(self.pool + self.pool[-2:])

    def partner(self) -> bytes:
        """A sketch to unite with, which is now and then undefined or of another shape."""
        odd = [self.shape.stored(UNDEFINED), Shape.draw(self.random).stored(EMPTY)]
        return self.random.choice(odd) if self.random.random() < 0.08 else self.pick()

    def hash(self) -> str:
        """Any hash, or one that reaches the highest ranks, rank 0 and the ends of the order."""
        random = self.random
        high = random.getrandbits(64) << random.randint(0, 63) | random.getrandbits(
            self.shape.log2m
        )
        bits = random.choice([random.getrandbits(64)] * 3 + [high, high, 0, 1, -1, 1 << 63])
        return f"'{(bits + 2**63) % 2**64 - 2**63}'::hll_hashval"

    def set_max_sparse(self) -> None:
        limit = self.random.choice([-1, -1, -1, 0, 1, 3, 20, self.shape.sparse_limit + 9])
        self.sides.agree(f"SELECT hll_set_max_sparse({limit})")

    def empty(self) -> None:
        self.keep("empty", self.pool[0], f"hll_empty({', '.join(map(str, self.given))})")

    def add(self) -> None:
        sketch, hashval = self.partner(), self.hash()
        form = self.random.choice(["hll_add({}, {})", "{} || {}", "{1} || {0}"])
        self.keep("add", sketch, form.format(literal(sketch), hashval))

    def union(self) -> None:
        left, right = self.random.sample([self.pick(), self.partner()], 2)
        self.keep("union", left, f"{literal(left)} || {literal(right)}")

    def add_agg(self, count: int | None = None) -> None:
        random, shape = self.random, self.shape
        if count is None:
            limits = [1, shape.explicit_limit, shape.sparse_limit, 2**shape.log2m * 3]
            count = min(round(random.choice(limits) * random.uniform(0.3, 1.7)), 60_000)
        start = random.choice([0, random.getrandbits(30)])
        arguments = ", ".join(["h", *map(str, self.given)])
        self.keep(
            "add_agg",
            self.pool[0],
            f"""SELECT hll_add_agg({arguments}) FROM (
                SELECT hll_hash_integer({start} + i) FROM generate_series(1, {count}) AS i
                UNION ALL SELECT NULL) AS hashes (h)""",
        )

    def at_the_edge(self) -> None:
        """The last EXPLICIT sketch, and the next one."""
        self.add_agg(self.shape.explicit_limit)
        self.keep("add", self.pool[-1], f"{literal(self.pool[-1])} || {self.hash()}")

    def union_agg(self) -> None:
        inputs = [self.pick(), *(self.partner() for _ in range(self.random.randint(0, 3)))]
        rows = ", ".join([*map(literal, inputs), "NULL"])
        self.keep("union_agg", inputs[0], f"SELECT hll_union_agg(s) FROM unnest(ARRAY[{rows}]) s")

    def cast(self) -> None:
        sketch = self.partner()
        modifier = ", ".join(map(str, self.given or astuple(self.shape)))
        self.keep("cast", sketch, f"{literal(sketch)}::hll({modifier})")

    def compare(self) -> None:
        left, right = literal(self.pick()), literal(self.pick())
        self.sides.agree(f"SELECT {left} = {right}, {left} <> {right}")


@pytest.mark.parametrize(
    "seeds", [range(300), pytest.param(range(300, 3000), marks=pytest.mark.slow)], ids=str
)
def test_random_programs_give_the_same_bytes_estimates_and_text(sides: Sides, seeds: range) -> None:
    changes: Counter[tuple[str, int, int]] = Counter()
    for seed in seeds:
        Program(sides, seed, changes).run()

    kinds = [EMPTY, EXPLICIT, SPARSE, FULL]
    growth = {(before, after) for before in kinds for after in kinds if before <= after}
    # FULL turns SPARSE again when hll_set_max_sparse allows more.
    every_change = growth | {(FULL, SPARSE)}
    expected = {("add_agg", EMPTY, after) for after in kinds}
    expected |= {("add", *change) for change in every_change - {(EMPTY, EMPTY)}}
    expected |= {("add", UNDEFINED, UNDEFINED), ("22000", 0, 0)}
    for union in ("union", "union_agg"):
        expected |= {(union, *change) for change in every_change}
        expected |= {(union, before, UNDEFINED) for before in kinds}
    assert expected - changes.keys() == set()


@pytest.mark.parametrize("regwidth", range(1, 8))
def test_sparse_turns_full_at_the_same_register(sides: Sides, regwidth: int) -> None:
    for log2m in range(4, 13):
        shape = Shape(log2m, regwidth, 0, 1)
        kinds = set()
        for filled in range(shape.sparse_limit - 1, shape.sparse_limit + 2):
            sketch = sides.sketch(f"""
                SELECT hll_add_agg((i + {2**log2m})::hll_hashval, {shape})
                FROM generate_series(1, {filled}) AS i""")
            kinds.add(sketch[0] & 15)
        assert kinds == {SPARSE, FULL}


def hand_made(random: Random) -> bytes:
    """A valid sketch that another library might write, and that few hashes would not build."""
    shape = Shape.draw(random)
    log2m, width = min(shape.log2m, 12), random.randint(1, 8)
    shape = Shape(log2m, width, shape.expthresh, shape.sparseon)
    kind = random.choice([UNDEFINED, EMPTY, EXPLICIT, SPARSE, SPARSE, FULL, FULL, FULL])
    # No hash gives a higher rank.
    highest = min(2**width - 1, 64 - log2m)
    body = b""
    if kind == EXPLICIT:
        count = random.randint(0, min(shape.explicit_limit, 40))
        hashes = sorted({random.getrandbits(64) - 2**63 for _ in range(count)})
        body = struct.pack(f">{len(hashes)}q", *hashes)
    elif kind == SPARSE:
        # Out of order, and with repeats.
        indexes = random.choices(range(2**log2m), k=random.randint(0, 60))
        body = packed([i << width | random.randint(1, highest) for i in indexes], log2m + width)
    elif kind == FULL:
        lowest, highest = sorted(random.choices(range(highest + 1), k=2))
        ranks = random.choices(range(random.choice([0, lowest]), highest + 1), k=2**log2m)
        body = packed(ranks, width)
    return shape.stored(kind, body)


def exercise(sides: Sides, sketch: bytes) -> bytes | str | None:
    """Reads a sketch and writes it anew. Returns its bytes, or the SQLSTATE that refuses them."""
    value = literal(sketch)
    result = sides.sketch(value)
    if isinstance(result, bytes):
        sides.sketch(f"{value} || hll_hash_integer({len(sketch)})")
        sides.sketch(f"{value} || {value}")
        sides.sketch(f"SELECT hll_union_agg({value})")
    return result


def test_hand_made_sketches_are_read_and_rewritten_alike(sides: Sides) -> None:
    random = Random(1)
    sketches = list(filterfalse(is_read_differently, (hand_made(random) for _ in range(400))))
    assert [exercise(sides, sketch) for sketch in sketches] == sketches
    assert {sketch[0] & 15 for sketch in sketches} == {UNDEFINED, EMPTY, EXPLICIT, SPARSE, FULL}


def damaged(random: Random) -> bytes:
    sketch = bytearray(hand_made(random))
    match random.randrange(4):
        case 0:
            del sketch[max(0, len(sketch) - random.choice([1, 2, 3, 8, len(sketch)])) :]
        case 1:
            sketch += random.randbytes(random.choice([1, 2, 3, 8]))
        case 2:
            sketch[random.randrange(3)] ^= 1 << random.randrange(8)
        case _:
            sketch[random.randrange(len(sketch))] ^= 1 << random.randrange(8)
    return bytes(sketch)


def test_damaged_sketches_are_refused_or_read_alike(sides: Sides) -> None:
    random = Random(2)
    verdicts: Counter[str] = Counter()
    for sketch in filterfalse(is_read_differently, (damaged(random) for _ in range(1000))):
        result = exercise(sides, sketch)
        verdicts["read" if isinstance(result, bytes) else str(result)] += 1
    assert verdicts.keys() == {"read", "22000"}
    assert min(verdicts.values()) > 100


VALUES = {
    "boolean": "i % 2 = 0",
    "smallint": "(i * 251 - 32000)::smallint",
    "integer": "hashint4(i)",
    "bigint": "hashint8extended(i, 1)",
    # Every length up to many blocks of MurmurHash3, and with it every tail.
    "bytea": "substr(decode(repeat(md5(i::text), 16), 'hex'), 1, i)",
    "text": "left(repeat('é' || md5(i::text), 8), i)",
}
OTHER_VALUES = [
    'chr(i % 100 + 1)::"char"',
    "i::oid",
    "i / 7::float4",
    "i / -7::float8",
    "i / 7::numeric",
    "i::money",
    "i::text::name",
    "i::text::char(9)",
    "i::bit(12)",
    "md5(i::text)::uuid",
    "date '2000-01-01' - i",
    "timestamptz '2020-01-01 UTC' + i * interval '1 hour'",
    "timetz '10:00+02' + i * interval '1 second'",
    "i * interval '1 month 1 second'",
    "inet '10.0.0.0' + i",
    "left(md5(i::text), 12)::macaddr",
    "point(i, -i)",
    "ARRAY[i, NULL]",
    "int4range(0, i)",
    "jsonb_build_object('a', i)",
    "hll_hash_integer(i)",
    "hll_empty() || hll_hash_integer(i)",
    "i::information_schema.cardinal_number",
]


@pytest.mark.parametrize(
    "seed",
    [
        "",
        ", 0",
        pytest.param(", 4", marks=seed_equals_length(4)),
        ", 123456",
        ", 2147483647",
        pytest.param(", -1", marks=negative_seed(-1)),
    ],
)
def test_every_hash_function_gives_the_same_hashes(sides: Sides, seed: str) -> None:
    calls = [f"hll_hash_{name}({value}{seed})" for name, value in VALUES.items()]
    calls += [f"hll_hash_any({value}{seed})" for value in [*VALUES.values(), *OTHER_VALUES]]
    hashes = sides.agree(f"SELECT {', '.join(calls)} FROM generate_series(0, 255) AS i")
    assert len(set(hashes)) == 256


def test_compressed_and_toasted_values_hash_as_their_content(sides: Sides) -> None:
    sides.agree("""
        CREATE TABLE long AS SELECT repeat('a', 100000) AS t
        UNION ALL SELECT string_agg(md5(i::text), '') FROM generate_series(1, 9999) AS i""")
    hashes = sides.agree(
        "SELECT hll_hash_text(t), hll_hash_any(t), hll_hash_text(t || '') FROM long"
    )
    assert [len(set(row)) for row in hashes] == [1, 1]


@negative_seed(-5)
def test_a_negative_seed_warns_for_each_value(sides: Sides) -> None:
    sql = "SELECT hll_hash_integer(i, -5), hll_hash_any(i, -5) FROM generate_series(1, 3) AS i"
    assert len(warnings(sides.peer, sql)) == len(warnings(sides.ours, sql)) == 6


def test_parameters_are_accepted_and_refused_alike(sides: Sides) -> None:
    random = Random(3)
    choices = [
        [-1, 31, 32, 2**31 - 1, "NULL", *range(18)],
        [-1, 9, *range(1, 8)],
        [-2, 3, 8191, 16384, 2**32, 2**33, 2**62, "NULL", -1, -1, 0, 0, 1, 2, 64, 1024, 8192],
        [-1, 2, "NULL", 0, 0, 1, 1],
    ]
    verdicts = set()
    for _ in range(400):
        parameters = [str(random.choice(values)) for values in choices]
        given = ", ".join(parameters[: random.randint(1, 4)])
        verdicts.add(type(sides.sketch(f"hll_empty({given})")))
        sides.sketch(f"SELECT hll_add_agg(hll_hash_integer(1), {given})")
        sides.agree(f"SELECT hll_set_defaults({', '.join(parameters)})")
        if "NULL" not in given and max(map(int, given.split(","))) < 2**31:
            sides.agree(f"SELECT m, hll_typmod_out(m)::text FROM hll_typmod_in('{{{given}}}') AS m")
    assert verdicts == {bytes, str, type(None)}


@pytest.mark.parametrize(
    "statements",
    [
        [
            "SELECT hll_add_agg(hll_hash_integer(1)) WHERE false",
            "SELECT hll_add_agg(NULL), hll_add_agg(NULL, 12)",
            "SELECT hll_add_agg('7'), hll_add_agg('7', 9)",
            "SELECT hll_add_agg(1::hll_hashval, '12', 4::smallint, 8)",
            "SELECT hll_union_agg(hll_empty()) WHERE false",
            "SELECT hll_union_agg(NULL), card_unpacked(NULL), floor_card_unpacked(NULL)",
            "SELECT hll_empty() || NULL::hll, hll_add(hll_empty(), NULL), hll_cardinality(NULL)",
            """SELECT hll_add_agg(hll_hash_integer(i)) OVER (ORDER BY i ROWS 2 PRECEDING)
               FROM generate_series(1, 9) AS i""",
        ],
        [
            "SELECT 1::hll_hashval, (-1)::hll_hashval, 5000000000::hll_hashval",
            "SELECT hll_hashval(7::bigint), hll_hashval_int4(-7)",
            "SELECT ' -12 '::hll_hashval, '1'::hll_hashval = '+1', '1'::hll_hashval <> '2'",
            "SELECT 'x'::hll_hashval",
            "SELECT '9223372036854775808'::hll_hashval",
            "SELECT 1::smallint::hll_hashval",
            "SELECT hll_add(hll_empty(), 1)",
            r"SELECT '\021\213\177'::hll, '\x11 8B 7f'::hll, '\x118b7f'::bytea::hll",
            r"SELECT '\x118'::hll",
            r"SELECT '\x118b7f'::hll(11, 5, -1, 1, 1)",
            r"""SELECT '{"\\x118b7f"}'::hll(12)[]""",
            "SET bytea_output = escape",
            "SELECT hll_empty()",
            "SELECT hll_hash_any('postgres=r/postgres'::aclitem)",
        ],
        [
            "SELECT hll_set_output_version(1)",
            "SELECT hll_set_output_version(2)",
            "SELECT hll_set_max_sparse(-2)",
            "SET hll.force_groupagg = on",
            "SHOW hll.force_groupagg",
        ],
    ],
    ids=["aggregates", "literals", "settings"],
)
def test_edge_cases_agree(sides: Sides, statements: list[str]) -> None:
    outcomes = [sides.agree(sql) for sql in statements]
    syntax_error = "42601"
    assert syntax_error not in outcomes
