"""Random values of random nested types hash as documented, and alike only if they are equal."""

import json
import random
from collections.abc import Callable

import pytest

from runner import Connection
from support import hashing as h
from support.value_samples import SCHEMA, samples

Draw = Callable[[], h.Value]


class Generator:
    """Makes types, each with a function that draws values from few enough that some are equal."""

    def __init__(self, db: Connection, seed: int) -> None:
        self.db, self.random, self.made = db, random.Random(seed), 0
        self.samples = samples(db.info.server_version // 10_000)
        for unusable in ("xid", "cid", "aclitem", "record", "int4[]", "int2vector", "oidvector"):
            del self.samples[unusable]

    def number(self) -> str:
        digits = "".join(self.random.choices("0019", k=self.random.randint(1, 9)))
        exponent = self.random.choice([0, -1, -4, 3, self.random.randint(-300, 300)])
        return f"{self.random.choice(['', '-'])}{int(digits)}e{exponent}"

    def document(self, depth: int) -> str:
        # Every 32nd child of a container is stored in another way.
        size = self.random.choice([0, 1, 2, 40] if depth == 1 else [0, 1, 2])
        keys = (
            "".join(self.random.choices("abé", k=self.random.randint(0, 4))) for _ in range(size)
        )
        match self.random.randrange(4 if depth else 2):
            case 0:
                return self.number()
            case 1:
                return json.dumps(self.random.choice([None, True, False, "", "a", "é1"]))
            case 2:
                return "[" + ", ".join(self.document(depth - 1) for _ in keys) + "]"
        return "{" + ", ".join(f'"{key}": {self.document(depth - 1)}' for key in keys) + "}"

    def leaf(self) -> tuple[str, Draw]:
        name = self.random.choice(sorted(self.samples))
        choice = self.random.choice
        return choice(
            [
                (name, lambda: choice(self.samples[name])),
                (name, lambda: choice(self.samples[name])),
                ("numeric", lambda: h.numeric(self.number())),
                ("jsonb", lambda: h.jsonb(self.document(2))),
            ]
        )

    def define(self, statement: str) -> str:
        self.made += 1
        self.db.execute(statement.format(f"made{self.made}"))
        return f"made{self.made}"

    def or_null(self, draw: Draw) -> h.Value | None:
        return draw() if self.random.random() < 0.8 else None

    def type(self, depth: int) -> tuple[str, Draw]:
        if depth == 0:
            name, draw = self.leaf()
            # Without a length, a cast to bit would cut its value.
            return ("varbit" if name == '"bit"' else name), draw
        if self.random.random() < 0.5:
            element, draw = self.type(depth - 1)
            # The domain keeps an array of arrays from being one array of more dimensions.
            name = self.define(f"CREATE DOMAIN {{}} AS {element}[]")
            return name, lambda: h.array(
                [self.or_null(draw) for _ in range(self.random.choice([0, 1, 2, 9]))], element
            ).cast(name)
        fields = [self.type(depth - 1) for _ in range(self.random.randint(1, 3))]
        columns = ", ".join(f"f{i} {field}" for i, (field, _) in enumerate(fields))
        name = self.define(f"CREATE TYPE {{}} AS ({columns})")
        return name, lambda: h.row(*(self.or_null(draw) for _, draw in fields)).cast(name)


@pytest.mark.parametrize("seed", range(3))
def test_values_hash_alike_exactly_where_they_are_equal(db: Connection, seed: int) -> None:
    db.execute(SCHEMA)
    generator = Generator(db, seed)
    for number in range(60):
        name, draw = generator.type(depth=number % 4)
        values = [draw() for _ in range(25)]
        rows = ", ".join(f"({value.sql}, '{value.hash}')" for value in values)
        db.execute(f"CREATE TABLE t{number} (v, documented) AS VALUES {rows}")
        wrong, *counts = db.execute(
            f"""SELECT array_agg(v::text) FILTER (WHERE {h.hash_of("v")} <> documented),
                       count(DISTINCT v), count(DISTINCT (v, documented)),
                       count(DISTINCT documented), approx_count_distinct(v),
                       approx_count_distinct((v, documented))
                FROM t{number}"""
        ).fetchall()[0]
        assert wrong is None, name
        assert len(set(counts)) == 1, (name, counts)
