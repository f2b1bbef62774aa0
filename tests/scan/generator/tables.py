"""The tables of a seed. Their kinds are fixed; their columns, order and history are random."""

from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from .buckets import EPOCHS, EXTREMES, MOMENTS
from .datatypes import STORED, TYPES, Type

_EVERY_TYPE = TYPES | STORED


@dataclass(frozen=True)
class Column:
    name: str
    type: Type
    # Its value in the row that has the number `i`.
    value: str
    required: bool = False

    @property
    def definition(self) -> str:
        return f"{self.name} {self.type.sql}{self.type.collation}" + " NOT NULL" * self.required


@dataclass
class Table:
    """Each has a unique `id` from 1 to `rows`, and a `g` with a few values."""

    name: str
    rows: int
    columns: list[Column]
    script: list[str] = field(default_factory=list)
    indexed: list[str] = field(default_factory=list)
    primary_key: bool = False
    row_security: bool = False
    # Arithmetic on its times may leave their range.
    extreme: bool = False

    def of_type(self, *names: str) -> list[Column]:
        return [column for column in self.columns if column.type.name in names]


def _column(dice: Random, name: str, kind: str) -> Column:
    datatype = _EVERY_TYPE[kind]

    def number() -> str:
        return f"(hashint4(i + {dice.randrange(10**9)}) & 2147483647)"

    # Some columns have runs of equal values.
    h = dice.choice([number(), number(), number().replace("(i +", "(i / 9 +")])
    value = datatype.pick(h)
    if datatype.formula:
        usual = datatype.formula.replace("{h}", h).replace("{i}", "i")
        usual = f"({usual})::{datatype.sql}"
        odd = f"CASE WHEN {number()} % {dice.choice([3, 12])} = 0 THEN {value} ELSE {usual} END"
        value = usual if kind in STORED else odd
    # Some have NULLs only in later pages.
    nulls = dice.choice([None, None, "% 10 = 0", "% 2 = 0", "% 5 = 0 AND i > 400", "% 150 = 0"])
    if nulls:
        value = f"CASE WHEN {number()} {nulls} THEN NULL ELSE {value} END"
    return Column(name, datatype, value, required=not nulls and dice.random() < 0.5)


def new(dice: Random, name: str, rows: int, kinds: list[str], others: int) -> Table:
    kinds = kinds + dice.sample(sorted(_EVERY_TYPE), others)
    columns = [_column(dice, f"{kind}_{n}", kind) for n, kind in enumerate(kinds)]
    columns.append(Column("id", TYPES["int"], "i", required=True))
    columns.append(
        Column("g", TYPES["int"], dice.choice(["i % 7", "i / 50 % 9", "i % 11 * i % 11"]))
    )
    dice.shuffle(columns)
    return Table(name, rows, columns)


def _create(dice: Random, name: str, columns: list[Column], suffix: str = "") -> list[str]:
    """With its columns in an order of its own, among some that will be dropped."""
    junk = dice.sample(["text", "int8", "bool", "uuid"], dice.randint(0, 2))
    parts = [column.definition for column in columns]
    parts += [
        f"gone_{kind} {kind} DEFAULT '{'1' * (32 if kind == 'uuid' else 1)}'" for kind in junk
    ]
    dice.shuffle(parts)
    drops = [f"ALTER TABLE {name} DROP gone_{kind}" for kind in junk]
    return [f"CREATE TABLE {name} ({', '.join(parts)}) {suffix}", *drops]


def _insert(name: str, columns: list[Column], first: int, last: int) -> str:
    return (
        f"INSERT INTO {name} ({', '.join(column.name for column in columns)})"
        f" SELECT {', '.join(column.value for column in columns)}"
        f" FROM generate_series({first}, {last}) i"
    )


def heap(dice: Random, table: Table, added: int) -> Table:
    """Its first rows were written before some columns were dropped and others added."""
    optional = [c for c in table.columns if c.name not in ("id", "g") and c.type.name in TYPES]
    late = dice.sample(optional, added)
    early = [column for column in table.columns if column not in late]
    create, *drops = _create(dice, table.name, early)
    table.script.append(create)
    for column in early:
        if column.type.name == "big":
            storage = dice.choice(["EXTENDED", "EXTENDED", "EXTERNAL"])
            table.script.append(
                f"ALTER TABLE {table.name} ALTER {column.name} SET STORAGE {storage}"
            )
    half = dice.randrange(table.rows // 4, table.rows // 2)
    table.script += [_insert(table.name, early, 1, half), *drops]
    for column in late:
        default = dice.choice(column.type.values + [None] * (not column.required))
        definition = f"{column.definition} DEFAULT {column.type.literal(default)}"
        table.script.append(f"ALTER TABLE {table.name} ADD {definition}")
    table.script.append(_insert(table.name, table.columns, half + 1, table.rows))
    return table


def partitioned(dice: Random, table: Table) -> Table:
    name, third = table.name, table.rows // 3
    table.script += _create(dice, name, table.columns, "PARTITION BY RANGE (id)")
    parts = [
        (name, "_a", f"FOR VALUES FROM (1) TO ({third})", ""),
        (name, "_b", f"FOR VALUES FROM ({third}) TO ({2 * third})", "PARTITION BY HASH (g)"),
        (f"{name}_b", "0", "FOR VALUES WITH (MODULUS 2, REMAINDER 0)", ""),
        (f"{name}_b", "1", "FOR VALUES WITH (MODULUS 2, REMAINDER 1)", ""),
        (name, "_empty", "FOR VALUES FROM (-9) TO (0)", ""),
        (name, "_rest", "DEFAULT", ""),
    ]
    for parent, suffix, bounds, below in parts:
        table.script += _create(dice, parent + suffix, table.columns, below)
        table.script.append(f"ALTER TABLE {parent} ATTACH PARTITION {parent}{suffix} {bounds}")
    table.script.append(_insert(name, table.columns, 1, table.rows))
    return table


def _inherited(dice: Random, table: Table) -> Table:
    third = table.rows // 3
    for n, name in enumerate([table.name, f"{table.name}_a", f"{table.name}_b"]):
        columns = table.columns + [_column(dice, "extra", "text")] * (n == 1)
        table.script += _create(dice, name, columns)
        table.script.append(_insert(name, columns, n * third + 1, (n + 1) * third))
        table.script += [f"ALTER TABLE {name} INHERIT {table.name}"] * (n > 0)
    return table


def sliced(dice: Random, table: Table, slices: int) -> Table:
    name, size = table.name, table.rows // slices
    table.script += _create(dice, name, table.columns, "PARTITION BY RANGE (id)")
    table.script += [
        f"CREATE TABLE {name}_{n} PARTITION OF {name}"
        f" FOR VALUES FROM ({n * size + 1}) TO ({(n + 1) * size + 1})"
        for n in range(slices)
    ]
    table.script.append(_insert(name, table.columns, 1, table.rows))
    return table


def _clock(dice: Random, name: str, extreme: bool) -> Table:
    """Times around clock changes and the edges of buckets: mostly in order, with some strays."""
    table = new(dice, name, 600, ["int8", "text"], 0)
    times = {"tstz": "at", "ts": "local", "date": "day"}
    table.columns += [Column(f"{kind}_t", TYPES[kind], value) for kind, value in times.items()]
    table.columns += [
        Column(name, TYPES[kind], f"CASE WHEN isfinite(at) THEN {value} END")
        for name, (kind, value) in EPOCHS.items()
    ]
    table.extreme = extreme
    salt = dice.randrange(10**9)
    stray = f"hashtext(at::text || {salt}) % {3 if extreme else 25} = 0"
    order = f"{stray}, at {dice.choice(['ASC', 'ASC', 'DESC'])}, local"
    extremes = "".join(f", {row}" for row in EXTREMES * extreme)
    source = f"""(
        SELECT row_number() OVER (ORDER BY {order})::int AS i, *
        FROM (SELECT at, local, local::date AS day FROM moments
              WHERE NOT {extreme} OR hashtext(edge::text || {salt}) % 3 <> 0
              UNION ALL VALUES (NULL::timestamptz, NULL::timestamp, NULL::date),
                  ('infinity', 'infinity', 'infinity'), ('-infinity', '-infinity', '-infinity')
                  {extremes}) chosen) numbered ORDER BY i"""
    insert = _insert(name, table.columns, 0, 0).replace("generate_series(0, 0) i", source)
    table.script += [*_create(dice, name, table.columns), insert]
    return table


def _age(dice: Random, table: Table) -> None:
    """Leaves late rows, dead rows, an emptied stretch, and rows whose insertion was undone."""
    name, start = table.name, dice.randrange(table.rows)
    steps = [
        f"UPDATE {name} SET g = g + 1 WHERE id % {dice.randint(9, 30)} = 0",
        f"DELETE FROM {name} WHERE id % {dice.randint(9, 30)} = 1",
        f"DELETE FROM {name} WHERE id BETWEEN {start} AND {start + table.rows // 10}",
        f"BEGIN; UPDATE {name} SET g = -1 WHERE id % 17 = 2; ROLLBACK",
        f"VACUUM {name}",
    ]
    table.script += dice.sample(steps, dice.randint(3, 5))


def _understate(table: Table) -> None:
    """The planner will expect a few groups and so take the node, which then meets many."""
    option = "SET (n_distinct = 4, n_distinct_inherited = 4)"
    changes = ", ".join(f"ALTER {column.name} {option}" for column in table.columns)
    created = [step.split()[2] for step in table.script if step.startswith("CREATE TABLE")]
    table.script += [f"ALTER TABLE {name} {changes}" for name in created]


def index(table: Table, method: str, *kinds: str) -> None:
    options = " WITH (pages_per_range = 2)" * (method == "brin")
    for kind in kinds:
        name = kind if kind in ("id", "g") else table.of_type(kind)[0].name
        table.script.append(f"CREATE INDEX ON {table.name} USING {method} ({name}){options}")
        table.indexed.append(name)


def generate(seed: int) -> dict[str, Table]:
    """Each is about as small as it can be and still be worth the node to the planner."""
    dice = Random(f"tables {seed}")
    fixed = ["bool", "char", "int2", "int", "int8", "f4", "f8", "date", "tstz", "mac", "uuid"]
    usual = ["tstz", "int8", "text"]
    tables = {
        table.name: table
        for table in [
            heap(dice, new(dice, "narrow", 1200, ["int8"], 1), 0),
            heap(dice, new(dice, "fixed", 900, fixed, 0), 1),
            heap(dice, new(dice, "wide", 850, [*_EVERY_TYPE, *fixed], 22), 6),
            heap(dice, new(dice, "keyed", 1200, ["big", "big", "text", "ints", "num"], 6), 1),
            heap(dice, new(dice, "guarded", 900, [*usual, "ci", "bool"], 6), 2),
            heap(dice, new(dice, "btree", 1200, [*usual, "f8", "date", "varchar"], 4), 1),
            heap(dice, new(dice, "brin", 1200, [*usual, "ts", "ci", "sketch"], 4), 1),
            heap(dice, new(dice, "stale", 2500, [*usual, "uuid", "num"], 2), 0),
            heap(dice, new(dice, "sparse", 1500, usual, 2), 0),
            partitioned(dice, new(dice, "parted", 2100, [*usual, "big"], 8)),
            _inherited(dice, new(dice, "parent", 1800, [*usual, "ci"], 8)),
            sliced(dice, new(dice, "sliced", 16000, ["int8", "text", "int"], 0), 40),
            _clock(dice, "clock", extreme=False),
            _clock(dice, "ages", extreme=True),
        ]
    }
    # One row to a page, so that a bitmap of 64 kB has too many pages to stay exact.
    sparse = tables["sparse"]
    sparse.script.insert(1, "ALTER TABLE sparse SET (fillfactor = 10)")
    sparse.script.insert(1, "ALTER TABLE sparse ADD filler text DEFAULT repeat('f', 500)")

    index(tables["btree"], "btree", "tstz", "int8", "f8", "date", "text", "g")
    index(tables["brin"], "brin", "tstz", "ts", "id")
    index(sparse, "btree", "tstz", "id")
    index(tables["parted"], "btree", "tstz")
    index(tables["parted"], "brin", "id")
    index(tables["guarded"], "btree", "tstz")
    index(tables["clock"], "btree", "tstz")
    for name in ["keyed", "wide"]:
        tables[name].primary_key = True
        tables[name].script.append(f"ALTER TABLE {name} ADD PRIMARY KEY (id)")
    tables["guarded"].row_security = True
    tables["guarded"].script += [
        "ALTER TABLE guarded ENABLE ROW LEVEL SECURITY",
        f"CREATE POLICY some_rows ON guarded USING (id % {dice.randint(2, 5)} <> 1 OR g IS NULL)",
    ]
    for table in tables.values():
        if table.name != "sliced":
            _age(dice, table)
        if table.name not in ("fixed", "brin"):
            _understate(table)
        table.script.append(f"ANALYZE {table.name}")
    tables["parent"].script.append("ANALYZE parent_a, parent_b")
    # Its statistics know nothing of this.
    tables["stale"].script.append("UPDATE stale SET g = id * 7 % 1100")
    return tables


def script(tables: dict[str, Table]) -> str:
    statements = [MOMENTS, *(step for table in tables.values() for step in table.script)]
    prelude = Path(__file__).with_name("prelude.sql").read_text()
    return prelude + ";\n".join([*statements, "CHECKPOINT;"])
