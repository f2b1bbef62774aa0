"""Uniting many different sketches of a rollup's typical size, against release 3.1.0."""

import time
from collections.abc import Iterator
from functools import partial

from runner import Connection

from .compact import FORMS, UNITE, create_tables
from .floors import GAIN, Line
from .lab import ROUNDS, Lab
from .run import Cells, Measure, Section, Wanted

VALUES, SKETCHES = 3400, 10_000
TARGET = 2


def _measure(sides: list[Connection], form: str) -> Cells:
    query = UNITE.format(f"{form}_{VALUES}")
    best, results = [float("inf")] * len(sides), set()
    for _ in range(2 * ROUNDS):
        for side, db in enumerate(sides):
            start = time.perf_counter()
            results.add(db.execute(query).fetchone())
            best[side] = min(best[side], time.perf_counter() - start)
    if len(results) > 1:
        raise AssertionError(f"{form}: the two releases gave different unions")
    each = (f"{1e6 * seconds / SKETCHES:.1f}" for seconds in best)
    return [form, *each, Line(form, best[1] / best[0], GAIN, TARGET)]


def sections(lab: Lab) -> list[Section]:
    def rows(wanted: Wanted) -> Iterator[Measure]:
        chosen = [form for form in FORMS if wanted(form)]
        if not chosen:
            return
        released = lab.stack.enter_context(lab.released.create_database().connect())
        sides = [lab.database()[1], released]
        for db in sides:
            create_tables(db, VALUES, SKETCHES)
        yield from (partial(_measure, sides, form) for form in chosen)

    title = f"Uniting {SKETCHES:,} sketches of {VALUES:,} values"
    return [Section(title, "Form | Ours, µs each | 3.1.0, µs each | Gain | Floor | Target", rows)]
