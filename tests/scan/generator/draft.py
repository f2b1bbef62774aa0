"""A query while it is being put together, and when it is finished."""

from dataclasses import dataclass, field
from random import Random
from typing import Self

from .datatypes import TYPES, Type
from .tables import Column, Table


@dataclass(frozen=True)
class Expression:
    sql: str
    type: Type


@dataclass(frozen=True)
class Output:
    sql: str
    # Removes what two valid plans may give differently.
    shown: str = "{}"


@dataclass(frozen=True)
class Query:
    number: int
    family: str
    sql: str
    # Values for each execution of one prepared statement. Without parameters there are none.
    parameter_types: list[str]
    arguments: list[list[str]]
    settings: dict[str, str]
    # Statements that come first in its transaction.
    before: list[str]
    # The SQLSTATEs that it was written to raise.
    raises: frozenset[str]
    # Whether a condition on rows may fail, which an index may spare them.
    where_raises: bool
    # The SQLSTATEs of the sums that may overflow.
    overflows: frozenset[str]
    # Pairs of a kind of node and its position.
    nodes: frozenset[tuple[str, str]]

    @classmethod
    def plain(cls, number: int, family: str, sql: str) -> Self:
        """One with no parameters and no settings, which raises nothing."""
        return cls(
            number, family, sql, [], [], {}, [], frozenset(), False, frozenset(), frozenset()
        )


@dataclass
class Draft:
    dice: Random
    version: int
    tables: dict[str, Table]
    # How many queries of its family came before it.
    turn: int
    table: Table = field(init=False)
    keys: list[Expression] = field(default_factory=list)
    # Takes the place of a plain list of the keys.
    grouping: str | None = None
    outputs: list[Output] = field(default_factory=list)
    # What follows the table in the FROM.
    joins: list[str] = field(default_factory=list)
    where: list[str] = field(default_factory=list)
    having: list[str] = field(default_factory=list)
    parameters: list[Type] = field(default_factory=list)
    # Columns of an outer query, for each of whose rows this one runs again.
    outer: list[Type] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)
    raises: set[str] = field(default_factory=set)
    where_raises: bool = False
    overflows: set[str] = field(default_factory=set)
    nodes: set[tuple[str, str]] = field(default_factory=set)

    def chance(self, probability: float) -> bool:
        return self.dice.random() < probability

    def times(self, *counts: int) -> range:
        return range(self.dice.choice(counts))

    def read(self, *names: str) -> None:
        """Chooses one of these tables, or else any of the general ones."""
        special = ("sliced", "clock", "ages", "sparse")
        names = tuple(name for name in names if name in self.tables)
        names = names or tuple(name for name in self.tables if name not in special)
        self.table = self.tables[self.dice.choice(names)]

    def column(self, *kinds: str) -> Expression:
        """A column of one of these types if there is one, and else of any ordinary type."""
        column: Column = self.dice.choice(self.table.of_type(*kinds) or self.table.of_type(*TYPES))
        return Expression(f"t.{column.name}", column.type)

    def constant(self, datatype: Type, nulls: float = 0.05) -> str:
        return datatype.literal(None if self.chance(nulls) else self.dice.choice(datatype.values))

    def parameter(self, datatype: Type) -> str:
        self.parameters.append(datatype)
        return datatype.cast(f"${len(self.parameters)}")

    def outer_column(self, datatype: Type) -> str:
        self.outer.append(datatype)
        return datatype.cast(f"o.c{len(self.outer)}")

    def _sql(self) -> str:
        outputs = [Output(key.sql, key.type.canonical) for key in self.keys] + self.outputs
        named = ", ".join(f"{output.sql} AS v{n}" for n, output in enumerate(outputs))
        only = "ONLY " * (self.table.name == "parent" and self.chance(0.15))
        sql = f"SELECT {named}\nFROM {only}{self.table.name} t"
        sql += "".join(f"\n{join}" for join in self.joins)
        if self.where:
            sql += "\nWHERE " + " AND ".join(self.where)
        if grouping := self.grouping or ", ".join(str(n + 1) for n in range(len(self.keys))):
            sql += f"\nGROUP BY {grouping}"
        if self.having:
            sql += "\nHAVING " + " AND ".join(self.having)
        # The limit may leave the node before its end. It would also hide errors in later groups.
        if self.keys and not self.grouping and not self.raises and self.chance(0.08):
            order = [f"{n + 1} {self.dice.choice(['', 'DESC'])}" for n in range(len(self.keys))]
            sql += f"\nORDER BY {', '.join(order)} LIMIT {self.dice.choice([1, 3, 40])}"

        shown = ", ".join(out.shown.replace("{}", f"v{n}") for n, out in enumerate(outputs))
        if self.outer:
            rows = (", ".join([str(n), *map(self.constant, self.outer)]) for n in range(3))
            names = ", ".join(f"c{n}" for n in range(len(self.outer) + 1))
            values = ", ".join(f"({row})" for row in rows)
            return f"SELECT c0, {shown} FROM (VALUES {values}) o ({names}), LATERAL (\n{sql}) q"
        if self.chance(0.05):
            # Nothing changes between these scans, and a parallel plan may take part in them.
            self.settings["enable_material"] = "off"
            return (
                f"SELECT c0, {shown} FROM (\n{sql}) q RIGHT JOIN (VALUES (1), (2)) o (c0) ON true"
            )
        if all(output.shown == "{}" for output in outputs):
            return sql
        return f"SELECT {shown} FROM (\n{sql}) q"

    def finish(self, number: int, family: str) -> Query:
        sql = self._sql()
        executions = self.times(1, 1, 2) if self.parameters else []
        return Query(
            number,
            family,
            sql,
            [datatype.sql for datatype in self.parameters],
            [list(map(self.constant, self.parameters)) for _ in executions],
            self.settings,
            [f"DELETE FROM {self.table.name} WHERE id % 7 = 3;"] * self.chance(0.03),
            frozenset(self.raises),
            self.where_raises,
            frozenset(self.overflows),
            frozenset(self.nodes),
        )
