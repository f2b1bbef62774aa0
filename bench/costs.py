"""The constants of the fused scan's cost model, in src/planner/fused/cost.rs, as measured here."""

from collections.abc import Iterator
from functools import partial

from .data import QUERIES
from .lab import Lab
from .run import Measure, Section, Wanted
from .workloads import FUSED, Query

# With tuples this dear, the planner takes the node even where it loses.
FORCED = {**FUSED, "cpu_tuple_cost": "100"}
HASHED = {"work_mem": "8GB", "enable_sort": "off"}
SKETCH = "approx_count_distinct(id)"
SKETCH_GROUP_COST = 10


def sections(lab: Lab) -> list[Section]:
    def rows(wanted: Wanted) -> Iterator[Measure]:
        if wanted(""):
            for name, value, unit in _constants(lab):
                yield partial(list, [name, f"{value:.2f}", unit])

    return [Section("Cost model", "Constant | Measured | In costs of", rows)]


def _constants(lab: Lab) -> Iterator[tuple[str, float, str]]:
    """Each constant's name, value and unit."""

    def query(select: str, source: str, settings: dict[str, str] = FORCED) -> Query:
        return Query(f"SELECT count(r) FROM (SELECT {select} FROM {source}) r", settings=settings)

    # The node cannot tell that this never fails, so with two it takes the rows one at a time.
    lab.database()[1].execute(
        """CREATE OR REPLACE AGGREGATE bits(int) (
               SFUNC = int4or, STYPE = int, COMBINEFUNC = int4or, PARALLEL = SAFE);
           CREATE OR REPLACE AGGREGATE other_bits(int) (
               SFUNC = int4and, STYPE = int, COMBINEFUNC = int4and, PARALLEL = SAFE);
           CREATE OR REPLACE AGGREGATE odd_bits(int) (
               SFUNC = int4xor, STYPE = int, COMBINEFUNC = int4xor, PARALLEL = SAFE)"""
    )
    runs = [
        (query("count(*)", "events", {}), 1.0),
        (query(SKETCH, "events"), 1),
        (query(f"{SKETCH}, approx_count_distinct(g)", "events"), 1),
        (query("approx_count_distinct(-id)", "events"), 1),
        (query(SKETCH, "events WHERE g >= 0"), 1),
        (query(f"{SKETCH}, bits(g)", "events"), 1),
        (query(f"{SKETCH}, bits(g), other_bits(g)", "events"), 1),
        (query(f"{SKETCH}, bits(g), other_bits(g), odd_bits(g)", "events"), 1),
        (query(SKETCH, "events GROUP BY g"), 1),
        (query(SKETCH, "small_groups GROUP BY id", FORCED | HASHED), 0.1),
        (query(SKETCH, "small_groups GROUP BY id", HASHED), 0.1),
        (query(SKETCH, "events GROUP BY g", {}), 1),
    ]
    rows = [QUERIES["events" if "events" in q.sql else "small_groups"][0] * n for q, n in runs]
    per_row = [seconds / count for seconds, count in zip(lab.times(runs), rows, strict=True)]
    count, one, two, negated, filtered, one_risk, two_risks, three_risks = per_row[:8]
    grouped, unique, unique_ordinary, ordinary = per_row[8:]

    # PostgreSQL charges a row of count(*) one tuple cost and one operator cost, which is a quarter.
    tuple_cost, operator = 0.8 * count, 0.2 * count
    read = one - (two - one)
    group = unique - unique_ordinary + (ordinary - grouped)
    feeding = (three_risks - two_risks) - (one_risk - one)
    yield "READ", read / tuple_cost, "tuples"
    yield "BATCHED", (two - one) / operator, "operators"
    yield "SHORTCUT", (filtered - one) / operator, "operators"
    yield "INTERPRET", (negated - one - operator) / tuple_cost, "tuples"
    yield "BATCH", (two_risks - 2 * one_risk + one - 3 * feeding) / operator, "operators"
    yield "FEEDING", feeding / operator, "operators"
    yield "GROUPING", (ordinary - grouped - (tuple_cost - read)) / operator, "operators"
    yield "GROUP", group / operator - SKETCH_GROUP_COST, "operators"
