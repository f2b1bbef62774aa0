"""What drivers send to hll_insert and hll_insert_all: empty lists, and parameters of no type."""

import psycopg
import pytest

from runner import Connection
from support.plans import value

APART = ["spark", "bigquery", "trino", "barebones"]
"""The families that record no kind of key, and hash 2 and '2' apart."""


def ids(family: str, key: str = "i") -> str:
    return f"(SELECT hll_add_agg({key}, '{family}') FROM generate_series(1, 10) AS i)"


def test_a_batch_with_no_value_changes_no_sketch(db: Connection) -> None:
    sketches = [ids("xxh3"), ids("spark"), "hll_empty()", "hll_empty() || hll_hash_integer(1)"]
    for batch in "'{}'", "'{NULL,NULL}'", "'{}'::uuid[]", "ARRAY[NULL::json]":
        for sketch in sketches:
            assert value(db, f"SELECT hll_insert_all({sketch}, {batch})::text = ({sketch})::text")
        assert value(
            db, f"SELECT hll_insert(hll_insert_all(NULL, {batch}), 1) = hll_insert(NULL, 1)"
        )
    query = "SELECT hll_count(hll_insert_all(hll_insert(NULL, 1), %s))"
    assert db.execute(query, [[]]).fetchone() == (1,)


@pytest.mark.parametrize("plan", ["force_custom_plan", "force_generic_plan"])
@pytest.mark.parametrize("family", ["xxh3", *APART])
def test_an_untyped_integer_that_the_sketch_holds_is_refused(
    db: Connection, family: str, plan: str
) -> None:
    db.execute(f"SET plan_cache_mode = {plan}")
    db.execute(f"PREPARE one AS SELECT hll_insert({ids(family)}, $1)")
    db.execute(f"PREPARE many AS SELECT hll_insert_all({ids(family)}, $1)")
    db.execute(f"PREPARE typed AS SELECT hll_count(hll_insert({ids(family)}, $1::bigint))")
    for statement in "EXECUTE one ('2')", "EXECUTE many ('{11,2}')":
        with pytest.raises(psycopg.errors.DataException, match=r"a cast, such as \$1::bigint"):
            db.execute(statement)
    assert value(db, "EXECUTE typed ('2')") == 10


@pytest.mark.parametrize("call", ["cms_estimate", "cms_add"])
def test_a_cms_of_integers_asks_for_a_cast_too(db: Connection, call: str) -> None:
    with pytest.raises(psycopg.errors.DataException, match=r"a cast, such as \$1::bigint"):
        db.execute(f"SELECT {call}(cms_add(NULL, 2), %s)", ["2"])


@pytest.mark.parametrize("family", APART)
def test_text_that_is_meant_is_counted(db: Connection, family: str) -> None:
    def count(sketch: str, inserted: str) -> int:
        source = "unnest(ARRAY['2']) AS t (column_of_text)"
        return value(db, f"SELECT hll_count(hll_insert({sketch}, {inserted})) FROM {source}")

    assert [count(ids(family, "i::text"), text) for text in ("'2'", "'11'")] == [10, 11]
    for text in "column_of_text", "'2'::varchar", "convert_to('2', 'UTF8')", "'02'", "'two'":
        assert count(ids(family), text) == 11, text


def test_redis_counts_an_integer_and_its_text_once(db: Connection) -> None:
    assert value(db, f"SELECT hll_insert({ids('redis')}, '2') = {ids('redis')}")
