"""Calls of aggregates: sketches, and all that may stand beside one."""

from dataclasses import replace

from .datatypes import TYPES
from .draft import Draft, Expression, Output
from .expressions import Writer

_SHAPES = ["", "", ", 8", ", 14", ", 10, 6, 0", ", 5, 3, 4, 0", ", 7, 5, 0, 0"]
_HASHES = {
    "bool": ["hll_hash_boolean"],
    "int2": ["hll_hash_smallint", "hll_hash_integer", "hll_hash_bigint"],
    "int": ["hll_hash_integer", "hll_hash_bigint"],
    "small": ["hll_hash_integer"],
    "int8": ["hll_hash_bigint"],
    "text": ["hll_hash_text"],
    "varchar": ["hll_hash_text"],
    "big": ["hll_hash_text"],
    "bytea": ["hll_hash_bytea"],
    "uuid": ["hll_hash_uuid"],
}
_FOREIGN = ["'redis'", "'spark'", "10, 'bigquery'", "11, 'murmur3'"]


def sketch(draft: Draft, value: Expression | None = None) -> Output:
    dice = draft.dice
    if value is None and draft.table.of_type("hash") and draft.chance(0.1):
        return Output(f"hll_add_agg({draft.column('hash').sql}{dice.choice(_SHAPES)})")
    value = value or draft.column()
    kind, roll = value.type.name, dice.random()
    if roll < 0.3 and kind != "row":
        function = dice.choice([*_HASHES.get(kind, []) * 2, "hll_hash_any"])
        seed = dice.choice(["", "", ", 12345"])
        return Output(f"hll_add_agg({function}({value.sql}{seed}){dice.choice(_SHAPES)})")
    if roll < 0.4 and kind in ("int8", "text", "bytea", "big"):
        return Output(f"hll_add_agg({value.sql}, {dice.choice(_FOREIGN)})")
    if roll < 0.8:
        return Output(f"hll_add_agg({value.sql}{dice.choice(_SHAPES)})")
    return Output(f"approx_count_distinct({value.sql}{dice.choice(['', ', 0.05'])})")


def parameterized(draft: Draft) -> Output:
    """A sketch whose parameters are the same in all rows, but are not constants."""
    unknown = draft.dice.choice([draft.parameter, draft.outer_column])(TYPES["int"])
    log2m = f"(6 + coalesce(abs({unknown} % 5), 0))"
    log2m = draft.dice.choice([log2m, log2m, "(SELECT 9)", "(7 + t.id * 0)"])
    forms = ["hll_add_agg({}, {})", "hll_add_agg(hll_hash_any({}, 100 * {}))"]
    return Output(draft.dice.choice(forms).format(draft.column().sql, log2m))


def misused(draft: Draft) -> Output:
    """A sketch that fails as soon as a row reaches it, which may be never."""
    state, call = draft.dice.choice(
        [
            ("22023", "hll_add_agg(t.id, 99)"),
            ("22023", "approx_count_distinct(t.id, 0)"),
            ("22023", "cms_add_agg(t.id, -1)"),
            ("42883", "approx_count_distinct(point(t.id, 0))"),
        ]
    )
    draft.raises.add(state)
    return filtered(Output(call), f"t.id % 500 = {draft.dice.choice([10, 499, 500])}")


def count(draft: Draft) -> Output:
    return Output(f"count({draft.dice.choice(['*', draft.column().sql])})")


def filtered(output: Output, condition: str) -> Output:
    return replace(output, sql=f"{output.sql} FILTER (WHERE {condition})")


_ORDERED = "int2 int int8 oid f4 f8 num money text big varchar bpchar ci date ts tstz time timetz"
_ORDERED += " interval tid inet mood small ints texts"
_SORTED = "ARRAY(SELECT unnest({}) ORDER BY 1)"
_COUNTERS = "(cms_total({}), cms_estimate({}, 1), cms_estimate({}, 7), cms_estimate({}, 100))"

# A sum of floats is the same in any order only if no step rounds. Their variance does round, so it
# is compared to seven digits.
_COMPANIONS = [
    *(
        Output(f"{function}({{{kind}}})")
        for function in ("sum", "sum", "avg", "stddev", "var_pop")
        for kind in ("int2", "int", "int8", "num")
    ),
    *map(Output, ["sum({small})", "sum({money})", "sum({interval})", "avg({interval})"]),
    *map(Output, ["sum(floor({f8}))", "avg(floor({f4}))", "sum(({int} % 9)::float4)"]),
    Output("stddev_samp(({int} % 50)::float8)", "{}::float4"),
    Output("regr_count({f8}, {int})"),
    Output("regr_avgx(floor({f8}), {int2})"),
    *map(Output, ["bool_and({bool})", "bool_or({bool})", "every({bool})"]),
    *map(Output, ["bit_and({int})", "bit_or({int8})", "bit_or({int2})"]),
    *map(Output, ["xor_all({int})", "last_word({big})", "exact_mean({num})", "tally({int})"]),
    *map(Output, ["best({int}, {text})", "spoilable({int8})", "last_word({text})"]),
    Output("hll_union_agg(hll_empty(6) || hll_hash_integer({int}))"),
    Output("cms_add_agg({U}, 1, 0.1, 0.1, 0)"),
    Output("cms_add_agg({text}, abs({int} % 5), 0.2, 0.05, 0)"),
    Output("cms_add_agg({int}, 2, 0.1, 0.1, 3)", _COUNTERS),
    Output("theta_add_agg({U})"),
    Output("theta_add_agg({int}, 3, 4, 'spark')"),
    Output("theta_add_agg({text}, abs({int} % 5), 5)"),
    # From PostgreSQL 16 these two have a combine function.
    Output("array_agg({int})", _SORTED),
    Output("string_agg({varchar}, ',')", _SORTED.format("string_to_array({}, ',')")),
]
# These need the ordinary plan, or all of a group's rows in one state.
_UNSPLIT = [
    *map(Output, ["uncombined({int})", "unserialized({num})", "count(DISTINCT {U})"]),
    Output("array_agg({int8} ORDER BY t.id)"),
    Output("percentile_disc(0.5) WITHIN GROUP (ORDER BY {int})"),
    Output("hll_add_agg(DISTINCT {int})"),
]
_STORED = {
    "sketch": ["hll_union_agg", "hll_merge_agg"],
    "cms": ["cms_union_agg"],
}


def companion(draft: Draft, depth: int = 0) -> Output:
    """Any aggregate but a sketch of values, with arguments at most that deep."""
    dice, roll, writer = draft.dice, draft.dice.random(), Writer(draft, "argument")
    if roll < 0.15 and (stored := draft.table.of_type(*_STORED)):
        column = dice.choice(stored)
        return Output(f"{dice.choice(_STORED[column.type.name])}(t.{column.name})")
    if roll < 0.4:
        datatype = draft.column().type
        usual = datatype.name in _ORDERED.split() and draft.chance(0.85)
        function = dice.choice(["min", "max"]) if usual else "largest"
        return Output(f"{function}({writer.of_type(datatype, depth)})", datatype.canonical)
    if roll < 0.43 and not draft.keys:
        return Output(writer.fill("cms_add_agg({int})", depth), _COUNTERS)
    # Mostly one whose argument the table has as a column.
    absent = [f"{{{kind}}}" for kind in TYPES if not draft.table.of_type(kind)]
    direct = [form for form in _COMPANIONS if not any(hole in form.sql for hole in absent)]
    form = dice.choice(_UNSPLIT if roll > 0.97 else direct if roll < 0.85 else _COMPANIONS)
    return replace(form, sql=writer.fill(form.sql, depth))


def overflowing(draft: Draft) -> Output:
    """A sum that only grows, so that it overflows in every order of the rows or in none."""
    size = draft.dice.choice([3, 100, 5000])
    state, sql = draft.dice.choice(
        [
            ("22003", f"checked_sum(t.id % 2 * {2**31 // size})"),
            ("22003", f"sum(t.id % 2 * 2::float8 ^ {1024 - size.bit_length()})"),
            ("22003", f"sum((t.id % 2 * 2::float8 ^ {128 - size.bit_length()})::float4)"),
            ("22008", f"sum(t.id % 2 * interval '{2**31 // size} days')"),
            ("22003", f"cms_add_agg(t.g, {2**63 // size}, 0.2, 0.2, 0)"),
        ]
    )
    draft.raises.add(state)
    draft.overflows.add(state)
    return Output(sql)
