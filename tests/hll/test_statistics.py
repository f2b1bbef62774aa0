"""What error bars and set operations cost, and the figures that docs/recipes.md quotes."""

import pytest

from runner import Connection, Tree
from support.backend import MIB, Backend


def test_sparse_sketches_of_the_highest_precision_cost_only_their_content(db: Connection) -> None:
    db.execute("""
        CREATE TABLE sets AS
        SELECT array_agg(sketch ORDER BY low) AS s
        FROM generate_series(0, 700, 100) AS low,
             LATERAL (SELECT hll_add_agg(low + i, 30, 5, 0) AS sketch
                      FROM generate_series(1, 1000) AS i) AS one
    """)
    backend = Backend(db)
    before = backend.cpu_seconds()
    with backend.headroom(16 * MIB):
        row = db.execute("""
            SELECT hll_intersection_cardinality(s[1], s[2]), hll_difference_cardinality(s[1], s[2]),
                   hll_jaccard(s[1], s[2]), hll_intersection_cardinality(VARIADIC s),
                   (hll_bounds(s[1])).upper_bound
            FROM sets
        """).fetchone()
    assert row == pytest.approx((900, 100, 900 / 1100, 300, 1000), rel=0.01)
    # One pass over 2^30 registers for each of the 255 unions would take minutes.
    assert backend.cpu_seconds() - before < 2


def wal_of_adding(db: Connection, held: int, batch: int) -> int:
    """The bytes of WAL written by adding 1,000 new ids to a dense sketch, one batch a commit."""
    db.execute(f"""
        DROP TABLE IF EXISTS rollup;
        CREATE TABLE rollup AS SELECT hll_add_agg(-i) AS users FROM generate_series(1, {held}) AS i
    """)
    position = "SELECT pg_current_wal_insert_lsn() - '0/0'"
    [(start,)] = db.execute(position)
    for first in range(0, 1000, batch):
        db.execute(
            "UPDATE rollup SET users = hll_insert_all(users, %s::int[])",
            [list(range(first, first + batch))],
        )
    [(end,)] = db.execute(position)
    return int(end - start)


@pytest.mark.parametrize(("held", "ratio"), [(5_000, 40), (100_000, 7)])
def test_batches_write_a_fraction_of_the_wal(tree: Tree, held: int, ratio: int) -> None:
    with (
        tree.server(settings={"autovacuum": "off"}) as server,
        server.create_database().connect() as db,
    ):
        single, batched = (wal_of_adding(db, held, batch) for batch in (1, 50))
    print(f"\n{held:,} values: {single:,} bytes one at a time, {batched:,} in batches of 50")
    assert single / batched == pytest.approx(ratio, rel=0.15)
