"""Random expressions from the grammar, and expressions that fail or take much memory on purpose."""

import re

from . import grammar
from .datatypes import STORED, TYPES, Type
from .draft import Draft, Expression

_HOLE = re.compile(r"\{([A-Za-z]\w*)(?::(\w+))?\}")


class Writer:
    """Writes for one position. In HAVING, `leaves` are all that it may know of the rows."""

    def __init__(self, draft: Draft, position: str, leaves: list[Expression] | None = None) -> None:
        self.draft, self.dice, self.position = draft, draft.dice, position
        self.kinds = [k for k in grammar.kinds(draft.version) if not (leaves and k.needs_row)]
        columns = draft.table.of_type(*TYPES)
        self.leaves = leaves or [Expression(f"t.{c.name}", c.type) for c in columns]

    def any(self, depth: int = 1) -> Expression:
        return self.of_kind(self.dice.choice(self.kinds), depth)

    def of_kind(self, kind: grammar.Kind, depth: int = 1) -> Expression:
        result, form = self.dice.choice(kind.forms)
        datatype = self.dice.choice(self.leaves).type if result == "T" else TYPES[result]
        return Expression(self._expand(kind, form, datatype, depth), datatype)

    def of_type(self, datatype: Type, depth: int = 1) -> str:
        """An expression that depends on the row."""
        if depth > 0:
            forms = [
                (kind, form)
                for kind in self.kinds
                for result, form in kind.forms
                # The general forms would crowd out the others.
                if result == datatype.name or (result == "T" and self.draft.chance(0.4))
            ]
            if forms:
                return self._expand(*self.dice.choice(forms), datatype, depth)
        if leaves := [leaf for leaf in self.leaves if leaf.type == datatype]:
            return self.dice.choice(leaves).sql
        number = self.of_type(TYPES["int"], 0)
        return f"({number} % 3 = 0)" if datatype.name == "bool" else f"({datatype.pick(number)})"

    def condition(self, kind: grammar.Kind | None = None) -> str:
        """Mostly one that keeps a good part of the rows."""
        if kind is None:
            return self.of_type(TYPES["bool"], self.dice.randint(1, 2))
        value = self.of_kind(kind, self.dice.randint(1, 2))
        if value.type.name == "bool":
            return value.sql
        operator = self.dice.choice(["<>", ">=", "<=", "IS DISTINCT FROM"])
        return f"({value.sql} {operator} {self.draft.constant(value.type, nulls=0)})"

    def fill(self, form: str, depth: int = 0, result: Type | None = None) -> str:
        """Fills the holes of a form with expressions at most that deep."""
        draft, anchored = self.draft, False
        named = (
            TYPES | {"U": self.dice.choice(self.leaves).type} | ({"T": result} if result else {})
        )

        def hole(match: re.Match[str]) -> str:
            nonlocal anchored
            if match[1] == "Type":
                return named["T"].sql
            datatype = named[match[1]]
            match match[2]:
                case "const" | "value":
                    return draft.constant(datatype, nulls=0.05 * (match[2] == "const"))
                case "param":
                    return draft.parameter(datatype)
                case "outer":
                    return draft.outer_column(datatype)
                case "list" | "long":
                    length = self.dice.randint(2, 4) + 8 * (match[2] == "long")
                    return ", ".join(draft.constant(datatype, 0.02) for _ in range(length))
            if anchored and draft.chance(0.2):
                return draft.constant(datatype, nulls=0)
            anchored = True
            return self.of_type(datatype, self.dice.randint(0, depth))

        return _HOLE.sub(hole, form)

    def _expand(self, kind: grammar.Kind, form: str, result: Type, depth: int) -> str:
        self.draft.nodes.add((kind.name, self.position))
        return self.fill(form, depth - 1, result)


# These give values that lie in memory of their own, which their next call frees or overwrites.
_LENDERS = [
    *["correlated SubPlan", "correlated SubPlan", "ARRAY SubPlan", "system column", "SQL function"],
    *["expanded array", "expanded record", "FieldSelect", "ArrayCoerceExpr", "ConvertRowtypeExpr"],
]
_BY_REFERENCE = ["text", "big", "num", "uuid", "tid", "ints", "texts", "pair", "jsonb", "interval"]
# These hand a value on as it is.
_CONDUITS = ["{}", "{}", "{}", "coalesce({}, NULL)", "CASE WHEN t.id % 3 > 0 THEN {} END"]


def borrowed(draft: Draft, position: str) -> Expression:
    """A value that must be copied if it is to outlive its row."""
    dice, writer = draft.dice, Writer(draft, position)
    if draft.chance(0.1) and not draft.table.of_type(*STORED):
        return Expression("t", Type("row", draft.table.name, ""))
    if draft.chance(0.06):
        # Valgrind sees a value being freed only if it is so large as to have a block of its own.
        return Expression("(SELECT repeat(md5((t.id % 3)::text), 300))", TYPES["text"])
    name = dice.choice(_LENDERS)
    [kind] = [kind for kind in grammar.KINDS if kind.name == name]
    result, form = dice.choice([pair for pair in kind.forms if pair[0] in [*_BY_REFERENCE, "T"]])
    datatype = draft.column(*_BY_REFERENCE).type if result == "T" else TYPES[result]
    return Expression(dice.choice(_CONDUITS).format(writer.fill(form, 0, datatype)), datatype)


# Integers that raise the SQLSTATE where `{}` holds.
_TRAPS = {
    "22012": "(7 / (NOT {})::int)",
    "22003": "(2147483647 + {}::int)",
    "22P02": "(CASE WHEN {} THEN 'x' ELSE '1' END)::int",
    "22011": "length(substr('abc', 1, 1 - 2 * {}::int))",
    "23514": "(5000 * {}::int)::small::int",
    "21000": "(SELECT id FROM dim WHERE id <= {}::int)",
    "2201E": "ln((NOT {})::int)::int",
    "HL001": "pl_raise({}, 'HL001')::int",
    "HL002": "pl_raise({}, 'HL002')::int",
}


def traps(draft: Draft, count: int) -> list[str]:
    """Integers that each fail in a way of their own, on rows of their own that lie close by."""
    period = draft.dice.choice([11, 97, 401, draft.table.rows])
    start = draft.dice.randrange(period - 9)
    rows = draft.dice.sample(range(start, start + 9), count)
    states = draft.dice.sample(sorted(_TRAPS), count)
    draft.raises.update(states)
    return [
        _TRAPS[state].format(f"(t.id % {period} = {row})")
        for state, row in zip(states, rows, strict=True)
    ]


def bulky(draft: Draft) -> str:
    """Text of some tens of kilobytes, made afresh for each row."""
    piece = f"repeat(md5((t.id % {draft.dice.choice([3, 50])})::text), 32)"
    text = f"repeat({piece}, {draft.dice.choice([30, 60])})"
    return draft.dice.choice(["{}", "{}", "pl_same({})", "(SELECT {})"]).format(text)
