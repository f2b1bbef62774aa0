"""Buckets are exact at their edges however they are spelt, and their groups are estimated well."""

from random import Random

import pytest
from generator import edges
from generator.buckets import bucket

from bench import buckets, data
from runner import Connection, Database
from support.plans import SERIAL, same, settings, value


@pytest.fixture(scope="module")
def loaded(module_database: Database) -> Database:
    """`stamps` has the benchmark's 90 days, and `dense.stamps` has a day with ten rows a minute."""
    rows = data.QUERIES["stamps"][1].format(n=14_400)
    module_database.psql(f"""
        CREATE TABLE stamps AS {rows};
        CREATE SCHEMA dense CREATE TABLE stamps (LIKE public.stamps);
        INSERT INTO dense.stamps {rows.replace("7776000 s", "86400 s")};
        ANALYZE""")
    return module_database


@pytest.mark.parametrize(
    ("seed", "count"), [(1, 200), *(pytest.param(n, 3000, marks=pytest.mark.slow) for n in (2, 3))]
)
def test_random_buckets_are_exact_at_every_edge(db: Connection, seed: int, count: int) -> None:
    dice, version = Random(seed), db.info.server_version // 10_000
    edges.load(db)
    columns = (dice.choice(list(edges.COLUMNS.items())) for _ in range(count))
    assert edges.compare(db, dice, (bucket(dice, version, *each)[0] for each in columns)) > 0.6


@pytest.mark.parametrize("key", buckets.KEYS, ids=lambda key: key.name)
def test_a_key_that_a_tool_sends_is_estimated(t: Connection, key: buckets.Key) -> None:
    query = buckets.statement(key.sql).sql
    if "minute" in key.name:
        t.execute("SET search_path = dense, public")
    with settings(t, SERIAL):
        [scan] = same(t, query)
    groups = value(t, f"SELECT count(*) FROM ({query}) q")
    assert 0.8 * groups <= scan["Plan Rows"] <= 1.1 * groups + 2
