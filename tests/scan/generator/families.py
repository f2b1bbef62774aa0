"""The families of queries. Each stresses one thing, and keeps the rest of its query simple."""

from collections.abc import Callable
from random import Random

from . import aggregates, grammar, modes
from .aggregates import companion, filtered, sketch
from .buckets import EPOCHS, EXTREMES, OVERFLOWS, ZONES, bucket
from .conditions import comparison, condition, index_range
from .datatypes import TYPES
from .draft import Draft, Expression, Output, Query
from .expressions import Writer, borrowed, bulky, traps
from .joins import join
from .sizes import large_condition, long_case, selective
from .tables import Table

_INT = TYPES["int"]
_G, _ID = Expression("t.g", _INT), Expression("t.id", _INT)


def _simple_key(draft: Draft) -> Expression:
    if draft.chance(0.2):
        return Expression(f"(t.id % {draft.dice.choice([2, 13, 150])})", _INT)
    return _G if draft.chance(0.3) else draft.column()


def _complete(draft: Draft, *keys: int) -> None:
    """Adds one of these numbers of plain keys, a sketch, and perhaps a little more."""
    draft.keys += [_simple_key(draft) for _ in draft.times(*keys)]
    draft.outputs += [sketch(draft) for _ in draft.times(1, 1, 2)]
    draft.outputs += [aggregates.count(draft) for _ in draft.times(0, 1)]
    if draft.chance(0.15):
        draft.outputs.append(filtered(sketch(draft), comparison(draft)))
    if not draft.where and draft.chance(0.15):
        draft.where.append(comparison(draft))
    draft.dice.shuffle(draft.outputs)


def _favor_the_node(draft: Draft) -> None:
    """For a family whose expressions seldom get the node at the usual costs."""
    draft.settings["cpu_tuple_cost"] = "100"


def _bucket(draft: Draft) -> Expression:
    column = draft.column("tstz", "ts", "date")
    epochs = [each for each in draft.table.columns if each.name in EPOCHS]
    if epochs and draft.chance(0.3):
        chosen = draft.dice.choice(epochs)
        column = Expression(f"t.{chosen.name}", chosen.type)
    sql, kind = bucket(draft.dice, draft.version, column.sql, column.type.name)
    draft.raises |= OVERFLOWS
    return Expression(sql, TYPES[kind])


def _place(draft: Draft, position: str, kind: grammar.Kind | None = None) -> None:
    """Puts a random expression there, with that kind of node at its top."""
    writer, depth = Writer(draft, position), draft.dice.randint(1, 2)
    match position:
        case "key":
            draft.keys.append(writer.of_kind(kind, depth) if kind else writer.any(depth))
        case "argument":
            value = writer.of_kind(kind, depth) if kind else writer.any(depth)
            draft.outputs.append(sketch(draft, value))
        case "FILTER":
            call = sketch(draft) if draft.chance(0.7) else aggregates.count(draft)
            draft.outputs.append(filtered(call, writer.condition(kind)))
        case "WHERE":
            draft.where.append(writer.condition(kind))
        case "HAVING" if draft.table.primary_key and _ID in draft.keys and not draft.grouping:
            # With an aggregate in it, the planner cannot move it to WHERE.
            draft.having.append(f"({writer.condition(kind)} OR count(*) > 1)")
        case "HAVING":
            columns = {f"t.{column.name}" for column in draft.table.columns}
            leaves = [key for key in draft.keys if key.type.exact and key.sql in columns]
            leaves += [Expression(f"{call}(t.id)::int", _INT) for call in _COUNTS]
            test = Writer(draft, position, leaves).condition(kind)
            draft.having.append(f"({test} OR count(*) % 3 = 0)")


_COUNTS = ["count", "approx_count_distinct"]
_OVER_SKETCHES = [
    "hll_cardinality({}) + count(*)",
    "hll_union_agg({}) OVER ()",
    "rank() OVER (ORDER BY hll_cardinality({}))",
    "(SELECT hll_count({}))",
    "unnest(ARRAY[{}, NULL])",
]


def columns(draft: Draft) -> None:
    draft.read()
    _complete(draft, 0, 1, 1, 2, 3)
    draft.outputs += [sketch(draft) for _ in draft.times(0, 0, 1, 3, 9)]
    draft.where += ["random() < 2"] * draft.chance(0.1)
    if draft.chance(0.3):
        form = draft.dice.choice(_OVER_SKETCHES)
        draft.outputs.append(Output(form.format(f"hll_add_agg({draft.column().sql}, 8)")))


def expressions(draft: Draft) -> None:
    """Each kind of node in turn, in each position but the argument."""
    kinds = grammar.kinds(draft.version)
    positions = [position for position in grammar.POSITIONS if position != "argument"]
    rounds, position = divmod(draft.turn, len(positions))
    kind = kinds[rounds % len(kinds)]
    if positions[position] == "HAVING" and kind.needs_row:
        draft.read("keyed", "wide")
        draft.keys.append(_ID)
    else:
        draft.read()
    _complete(draft, *{"key": [0, 0, 1], "HAVING": [1]}.get(positions[position], [0, 1]))
    _place(draft, positions[position], kind)
    for _ in draft.times(0, 0, 1):
        _place(draft, draft.dice.choice(positions))


def arguments(draft: Draft) -> None:
    """Each kind of node in turn, as the argument of a sketch."""
    draft.read()
    kinds = grammar.kinds(draft.version)
    _complete(draft, 0, 1)
    _place(draft, "argument", kinds[draft.turn % len(kinds)])
    _favor_the_node(draft)
    if draft.chance(0.15):
        draft.outputs.append(aggregates.parameterized(draft))
    if draft.chance(0.2):
        row = f"({draft.column().sql}, {draft.column().sql})"
        draft.outputs.append(Output(f"approx_count_distinct({row})"))
    if draft.chance(0.3):
        # One expression in two places.
        value = Writer(draft, "argument").any()
        draft.outputs += [sketch(draft, value), filtered(sketch(draft, value), comparison(draft))]
        draft.keys += [value] * draft.chance(0.3)


def borrowed_keys(draft: Draft) -> None:
    draft.read()
    draft.keys += [borrowed(draft, "key") for _ in draft.times(1, 1, 2)]
    _favor_the_node(draft)
    _complete(draft, 0, 0, 0, 1)


def borrowed_arguments(draft: Draft) -> None:
    """The same values in sketches, and in aggregates that keep one as their state."""
    draft.read()
    _complete(draft, 0, 1)
    for value in [borrowed(draft, "argument") for _ in draft.times(1, 2)]:
        if draft.chance(0.3) and value.type.name != "row":
            draft.outputs.append(Output(f"largest({value.sql})", value.type.canonical))
        else:
            draft.outputs.append(sketch(draft, value))


def carried(draft: Draft) -> None:
    """Columns that come along with the primary key, and must stay as they were stored."""
    draft.read("keyed", "keyed", "wide")
    draft.keys.append(_ID)
    draft.settings["enable_indexscan"] = draft.dice.choice(["off", "off", "on"])
    # With a group for each row, the node is worth most where it discards many rows.
    draft.where += [f"t.id % {draft.dice.randint(2, 9)} = 0"] * draft.chance(0.7)
    _complete(draft, 0, 0, 0, 1)
    for _ in draft.times(1, 2, 3):
        column = draft.column(*["big"] * draft.chance(0.5))
        forms = ["{}", "pg_column_size({})", *["pg_column_compression({})"] * (draft.version >= 14)]
        draft.outputs.append(Output(draft.dice.choice(forms).format(column.sql)))
    if draft.chance(0.3):
        draft.outputs.append(Output(Writer(draft, "output").any().sql))
    if draft.chance(0.3):
        _place(draft, "HAVING")


def _set_traps(draft: Draft, places: list[str]) -> None:
    for trap in traps(draft, draft.dice.choice([1, 2, 2, 2, 3])):
        test = f"({trap} >= 0)"
        if draft.chance(0.3):
            # The other condition spares some rows the trap, if it is tested first.
            parts = draft.dice.sample([test, comparison(draft)], 2)
            test = f"({draft.dice.choice([' AND ', ' OR ']).join(parts)})"
        match draft.dice.choice(places):
            case "key":
                draft.keys.append(Expression(trap, _INT))
            case "WHERE":
                draft.where.append(test)
                draft.where_raises = True
            case "FILTER":
                draft.outputs.append(filtered(sketch(draft), test))
            case "argument":
                value = draft.dice.choice([trap, f"CASE WHEN {comparison(draft)} THEN {trap} END"])
                call = sketch(draft, Expression(value, _INT))
                draft.outputs.append(
                    filtered(call, comparison(draft)) if draft.chance(0.4) else call
                )
            case "companion":
                draft.outputs.append(
                    Output(f"{draft.dice.choice(['sum', 'max', 'tally'])}({trap})")
                )
    draft.dice.shuffle(draft.outputs)
    draft.dice.shuffle(draft.where)
    if draft.chance(0.6):
        draft.settings |= {"work_mem": modes.ROOMY, "enable_sort": "off", "enable_hashagg": "on"}


def failures(draft: Draft) -> None:
    draft.read()
    _complete(draft, 0, 0, 1)
    _set_traps(draft, ["key", "WHERE", "FILTER", "FILTER"])
    if draft.chance(0.1):
        draft.having.append("pl_raise(count(*) > 3, 'HL003')")
        draft.raises.add("HL003")


def failing_arguments(draft: Draft) -> None:
    draft.read()
    _complete(draft, 0, 0, 1)
    if draft.chance(0.3):
        draft.outputs.append(aggregates.overflowing(draft))
    if draft.chance(0.15):
        draft.outputs.append(aggregates.misused(draft))
    if draft.chance(0.85):
        _set_traps(draft, ["key", "WHERE", "FILTER", "argument", "argument", "companion"])


def memory(draft: Draft) -> None:
    """Many groups, many partitions, or large temporary values, and little memory for them."""
    dice = draft.dice
    draft.settings["work_mem"] = dice.choice(["64kB", "256kB", "1MB", "1MB", "2MB"])
    if draft.chance(0.5):
        draft.read("sliced", "sliced", "stale")
        draft.keys.append(
            dice.choice([_G, draft.column(), Expression(f"(t.id % {dice.randint(20, 200)})", _INT)])
        )
        draft.outputs += [sketch(draft) for _ in draft.times(2, 4, 6)]
        draft.outputs += [companion(draft) for _ in draft.times(0, 0, 0, 2)]
        return
    draft.read("narrow", "narrow", "fixed")
    _complete(draft, 0, 1)
    text = bulky(draft)
    size = f"octet_length({text})"
    match dice.choice(["key", "key size", "argument", "FILTER", "FILTER", "WHERE"]):
        case "key":
            draft.keys = [Expression(text, TYPES["text"])]
            draft.settings["enable_sort"] = "off"
        case "key size":
            draft.keys.append(Expression(size, _INT))
        case "argument":
            draft.outputs.append(Output(f"hll_add_agg({dice.choice([text, size])})"))
        case "FILTER":
            draft.outputs.append(filtered(sketch(draft), f"{size} > t.g"))
        case "WHERE":
            draft.where.append(f"{size} > t.g")


def companions(draft: Draft) -> None:
    draft.read()
    _complete(draft, 0, 1, 1, 2)
    for _ in draft.times(1, 2, 3, 5):
        call = companion(draft, draft.dice.choice([0, 0, 0, 1]))
        draft.outputs.append(filtered(call, comparison(draft)) if draft.chance(0.2) else call)
    if draft.chance(0.15):
        # PostgreSQL gives these one state.
        column = draft.column("int", "int8", "num").sql
        draft.outputs += [
            Output(f"{name}({column})") for name in ("sum", "avg", "stddev", "variance")
        ]
    draft.dice.shuffle(draft.outputs)


def buckets(draft: Draft) -> None:
    draft.read("clock", "clock", "clock", "ages", "ages", "brin", "parted")
    draft.settings["timezone"] = draft.dice.choice(ZONES)
    draft.keys += [_bucket(draft) for _ in draft.times(1, 1, 1, 2)]
    if draft.chance(0.15):
        value = _bucket(draft)
        test = comparison(draft, value)
        if draft.chance(0.5):
            draft.outputs.append(filtered(sketch(draft), test))
        else:
            draft.where.append(test)
            draft.where_raises = True
    _complete(draft, 0, 0, 0, 1)
    draft.outputs.append(Output("hll_add_agg(t.id)"))
    if draft.table.name in ("clock", "ages") and draft.chance(0.5):
        draft.where.insert(0, "t.seconds IS NOT NULL")
    if draft.table.extreme:
        draft.raises.add("22008")
        # Most buckets fail on one of these rows, and would else never be compared on the others.
        spared = [f"'{day}'" for _, _, day in EXTREMES if draft.chance(0.6)]
        draft.where += [f"t.date_t NOT IN ({', '.join(spared)})"] * bool(spared)


def conditions(draft: Draft) -> None:
    draft.read()
    draft.where += [condition(draft) for _ in draft.times(0, 1, 1, 2)]
    # A sketch of the ids shows exactly which rows passed.
    ids = Output("hll_add_agg(t.id)")
    draft.outputs += [ids, *(filtered(ids, condition(draft)) for _ in draft.times(1, 1, 3))]
    _complete(draft, 0, 0, 1)


def cases(draft: Draft) -> None:
    """The same conditions within CASE, as an argument and as a key."""
    draft.read()
    for _ in draft.times(1, 2):
        datatype = draft.column().type
        results = [draft.column(datatype.name).sql] * 3 + [draft.constant(datatype)]
        arms = [
            f"WHEN {condition(draft)} THEN {draft.dice.choice(results)}"
            for _ in draft.times(1, 1, 3)
        ]
        arms += [f"ELSE {draft.dice.choice(results)}"] * draft.chance(0.4)
        value = Expression(f"CASE {' '.join(arms)} END", datatype)
        if draft.chance(0.75):
            draft.outputs.append(sketch(draft, value))
        else:
            draft.keys.append(value)
    _complete(draft, 0, 0, 1)


def sizes(draft: Draft) -> None:
    """Large expressions and many aggregates, often where few rows get to them."""
    draft.read()
    ids = Output("hll_add_agg(t.id)")
    draft.outputs.append(ids)
    draft.where += [selective(draft)] * draft.chance(0.4)
    match draft.dice.choice(["WHERE", "FILTER", "key", "argument", "aggregates"]):
        case "WHERE":
            draft.where.append(large_condition(draft))
        case "FILTER":
            draft.outputs.append(filtered(ids, large_condition(draft)))
        case "key":
            draft.keys.append(long_case(draft))
        case "argument":
            call = sketch(draft, long_case(draft))
            draft.outputs.append(filtered(call, selective(draft)) if draft.chance(0.6) else call)
        case "aggregates":
            call = draft.dice.choice([aggregates.count(draft), ids])
            draft.outputs += [filtered(call, comparison(draft)) for _ in draft.times(12, 70)]
    _complete(draft, 0, 0, 1)


def ranges(draft: Draft) -> None:
    draft.read("btree", "btree", "brin", "brin", "sparse", "sparse", "parted", "guarded")
    tests = [index_range(draft) for _ in draft.times(1, 1, 1, 2)]
    if draft.table.name == "sparse" and draft.chance(0.5):
        # So many pages that the bitmap keeps no rows for some of them.
        tests = [f"t.id > {draft.dice.randrange(100)}"]
        draft.settings["work_mem"] = "64kB"
    draft.where.append(f"({draft.dice.choice([' AND ', ' OR ']).join(tests)})")
    draft.where += [comparison(draft) for _ in draft.times(0, 0, 1)]
    draft.outputs.append(Output("hll_add_agg(t.id)"))
    _complete(draft, 0, 1)
    if draft.chance(0.8):
        draft.settings |= {"enable_seqscan": "off", "enable_indexscan": "off"}


def _group_in_sets(draft: Draft) -> None:
    dice = draft.dice
    draft.keys = list({key.sql: key for key in draft.keys}.values())
    numbers = [str(n + 1) for n in range(len(draft.keys))]
    every = ", ".join(numbers)
    subsets = [dice.sample(numbers, dice.randint(0, len(numbers))) for _ in draft.times(1, 2, 3)]
    # Each key must be in some set, but no set need have them all.
    subsets += [[n] for n in numbers if not any(n in subset for subset in subsets)]
    sets = ", ".join(f"({', '.join(subset)})" for subset in subsets)
    forms = [f"ROLLUP ({every})", f"CUBE ({every})", f"GROUPING SETS ({sets})"]
    if len(numbers) > 1:
        rest = ", ".join(numbers[1:])
        forms += [f"1, ROLLUP ({rest})", f"ROLLUP (1), CUBE ({rest})", f"ROLLUP (({every}))"]
    draft.grouping = "DISTINCT " * (draft.version >= 14 and draft.chance(0.1)) + dice.choice(forms)
    if draft.chance(0.7):
        keys = dice.sample(draft.keys, dice.randint(1, len(draft.keys)))
        draft.outputs.append(Output(f"GROUPING({', '.join(key.sql for key in keys)})"))
    if draft.chance(0.2):
        key = dice.choice(draft.keys).sql
        draft.having.append(dice.choice([f"GROUPING({key}) = 0", f"{key} IS NULL", "count(*) > 2"]))


def grouping_sets(draft: Draft) -> None:
    draft.read()
    _complete(draft, 1, 2, 2, 3)
    if draft.table.of_type("tstz") and draft.chance(0.3):
        draft.keys[0] = _bucket(draft)
    if draft.chance(0.1):
        # The planner makes a plan of its own for each place where this is written.
        draft.keys.append(Expression("(t.g > (SELECT 3))", TYPES["bool"]))
    draft.outputs += [companion(draft) for _ in draft.times(0, 0, 1, 2)]
    # An empty set has its row even where no row passes.
    draft.where += ["t.id % 2 = 2"] * draft.chance(0.05)
    _group_in_sets(draft)


def joins(draft: Draft) -> None:
    draft.read(*["clock", "ages"] * draft.chance(0.25))
    draft.settings["timezone"] = draft.dice.choice(ZONES)
    keys = join(draft)
    draft.keys += draft.dice.sample(keys, min(len(keys), draft.dice.choice([0, 1, 1, 2])))
    if draft.table.of_type("tstz") and draft.chance(0.4):
        draft.keys.append(_bucket(draft))
    _complete(draft, 0, 0, 0, 1)
    draft.outputs += [Output("count(*)"), *(companion(draft) for _ in draft.times(0, 0, 1, 2))]
    draft.outputs += [Output(f"max({key.sql})") for key in keys[:1] * draft.chance(0.05)]
    match draft.dice.choice(["traps", "overflow", "sets", "expression", "HAVING", *[None] * 5]):
        case "traps":
            _set_traps(draft, ["key", "key", "FILTER", "argument", "companion"])
        case "overflow":
            draft.outputs.append(aggregates.overflowing(draft))
        case "sets" if draft.keys:
            _group_in_sets(draft)
        case "expression":
            _place(draft, draft.dice.choice(["key", "argument", "FILTER", "WHERE"]))
        case "HAVING":
            draft.having.append("count(*) % 3 > 0")
    _favor_the_node(draft)


def mixed(draft: Draft) -> None:
    draft.read()
    if draft.table.indexed and draft.chance(0.5):
        draft.where.append(index_range(draft))
    if draft.table.of_type("tstz") and draft.chance(0.5):
        draft.keys.append(_bucket(draft))
    _complete(draft, 0, 1)
    in_sets = bool(draft.keys) and draft.chance(0.2)
    # PostgreSQL itself crashes where a PL/pgSQL aggregate gets an expanded record for several sets.
    depth = 0 if in_sets else 1
    for _ in draft.times(0, 1, 2):
        draft.outputs.append(filtered(companion(draft, depth), condition(draft)))
    if in_sets:
        _group_in_sets(draft)
    positions = ["argument", "FILTER", "WHERE"] if draft.grouping else grammar.POSITIONS
    for position in draft.dice.sample(positions, draft.dice.randint(1, 3)):
        _place(draft, position)


# The families take turns in this order.
_ROTA: list[Callable[[Draft], None]] = [
    *[expressions, columns, buckets, companions, failures, expressions, conditions, arguments],
    *[ranges, expressions, grouping_sets, carried, buckets, failing_arguments, expressions],
    *[conditions, companions, cases, mixed, expressions, memory, borrowed_keys],
    *[borrowed_arguments, sizes, joins, joins],
]
FAMILIES = sorted({family.__name__ for family in _ROTA})


def family_of(number: int) -> str:
    return _ROTA[number % len(_ROTA)].__name__


def generate(seed: int, number: int, version: int, tables: dict[str, Table]) -> Query:
    rounds, place = divmod(number, len(_ROTA))
    family = _ROTA[place]
    turn = rounds * _ROTA.count(family) + _ROTA[:place].count(family)
    return write(family, Random(f"query {seed} {number}"), number, turn, version, tables)


def write(
    family: Callable[[Draft], None],
    dice: Random,
    number: int,
    turn: int,
    version: int,
    tables: dict[str, Table],
) -> Query:
    draft = Draft(dice, version, tables, turn)
    family(draft)
    draft.settings = modes.choose(draft)
    return draft.finish(number, family.__name__)
