"""A rollup's intersection tells a part of no rows from one of NULLs, as its query does."""

import itertools
import random
import re

import pytest

from runner import Connection
from support.plans import rows, value
from support.rollups import check, create, differences, refused

QUERIES = [
    "SELECT theta_intersect_agg(s) AS shared FROM days WHERE counts",
    "SELECT theta_intersect_agg(s) FILTER (WHERE counts) AS shared FROM days",
    "SELECT g, theta_intersect_agg(s) AS shared, theta_union_agg(s) FROM days GROUP BY g",
    """SELECT g, theta_count(theta_intersect_agg(s) FILTER (WHERE counts)) AS users,
              theta_intersect_agg(s) FILTER (WHERE counts) AS shared
       FROM days GROUP BY g""",
]
TABLE = """
    CREATE DOMAIN members AS theta;
    CREATE TABLE days (g int, counts boolean, s members)"""


def add(db: Connection, group: int, counts: bool, members: int | None, log2k: int = 12) -> None:
    """One statement, and so one part. With `None` its sketch is NULL, and with 0 empty."""
    db.execute(
        """INSERT INTO days SELECT %s, %s, theta_add_agg(nullif(i, 0), 1, %s)
           FROM generate_series(0, %s::int) AS i""",
        [group, counts, log2k, members],
    )


@pytest.mark.parametrize("query", QUERIES)
@pytest.mark.parametrize("history", [False, True])
def test_it_equals_its_query_after_each_row(db: Connection, query: str, history: bool) -> None:
    db.execute(TABLE)
    create(db, query, keep_history=history)
    dice = random.Random(1)
    first = [(0, False, 5), (0, True, 9), (0, False, None), (1, True, None), (1, False, 3)]
    for row in first:
        add(db, *row)
        assert differences(db, query) == []
    for _ in range(6):
        for _ in range(8):
            members = dice.choice([None, 0, 5, 40, 40, 300])
            add(db, dice.randrange(16), dice.random() < 0.5, members, dice.randint(5, 7))
            assert differences(db, query) == []
        check(db, query)


@pytest.mark.parametrize("query", QUERIES[:2])
def test_only_nulls_are_null_until_a_sketch_comes(db: Connection, query: str) -> None:
    db.execute(TABLE)
    create(db, query)
    add(db, 0, True, None)
    check(db, query)
    assert value(db, "SELECT shared IS NULL FROM daily")
    add(db, 0, True, 5)
    check(db, query)
    assert value(db, "SELECT theta_info(shared) -> 'retained' FROM daily") == 0


@pytest.mark.parametrize("query", [QUERIES[0], QUERIES[3]])
def test_a_view_that_relied_on_skipped_nulls_is_refused_until_it_is_written_anew(
    db: Connection, query: str
) -> None:
    # Only a rollup of the first format has such a view.
    db.execute(f"DROP EXTENSION hll; CREATE EXTENSION hll VERSION '3.1.0'; {TABLE}")
    create(db, query, keep_history=True)
    add(db, 0, False, 3)
    add(db, 0, True, 5)
    db.execute("DELETE FROM days")
    current = value(db, "SELECT pg_get_viewdef('daily')")
    old, filters = re.subn(r" FILTER \(WHERE \([\w.]+ IS NOT NULL\)\)", "", current)
    assert filters == 1
    db.execute(f"""
        CREATE OR REPLACE VIEW daily WITH (security_barrier) AS {old}
        ALTER TABLE daily RENAME shared TO "In all"
        """)
    error = refused(db, "TABLE daily")
    assert (error.sqlstate, "hll_vacuum_rollup" in (error.message_hint or "")) == ("55000", True)
    assert "outdated" in value(db, "SELECT problem FROM hll_rollups")

    db.execute("SELECT hll_vacuum_rollup('daily')")
    assert rows(db, 'SELECT theta_count("In all") FROM daily') == [(5,)]
    options = value(db, "SELECT reloptions FROM pg_class WHERE relname = 'daily'")
    assert options == ["security_barrier=true"]


@pytest.mark.parametrize("query", QUERIES)
@pytest.mark.parametrize("history", [False, True])
def test_null_leaves_the_true_empty_set_beside_a_sample(
    db: Connection, query: str, history: bool
) -> None:
    db.execute(f"""{TABLE};
        CREATE TABLE sets AS
        SELECT theta_add_agg(i) AS sampled, theta_add_agg(i, 1, 16) AS exact
        FROM generate_series(1, 60000) AS i""")
    create(db, query, keep_history=history)
    for parts in itertools.permutations(["sampled", "NULL", "exact, NULL"], 2):
        for part in (*parts, "sampled"):
            sketches = f"unnest(ARRAY[{part}]::theta[])"
            db.execute(f"INSERT INTO days SELECT 0, true, {sketches} FROM sets")
        check(db, query)
        found = "SELECT theta_bounds(shared)::text, shared || exact = exact FROM daily, sets"
        assert rows(db, found) == [("(0,0,0)", True)]
        db.execute("SELECT hll_drop_rollup('daily'); TRUNCATE days")
        create(db, query, keep_history=history)


@pytest.mark.parametrize("query", QUERIES)
def test_exact_sets_that_share_nothing_are_not_taken_for_null(db: Connection, query: str) -> None:
    db.execute(TABLE)
    create(db, query)
    db.execute("""INSERT INTO days
        SELECT 0, true, theta_add_agg(i) FROM generate_series(1, 2) AS i GROUP BY i""")
    add(db, 0, True, 300, 5)
    check(db, query)


@pytest.mark.parametrize("query", QUERIES)
def test_the_empty_sketch_of_the_highest_parameters_is_not_null(db: Connection, query: str) -> None:
    db.execute(TABLE)
    create(db, query)
    db.execute("INSERT INTO days SELECT 0, true, theta_add_agg(NULL::int, 1, 24, 'spark')")
    check(db, query)
    assert value(db, "SELECT shared = s FROM daily, days")
