"""Count-Min sketches against exact counts, on a skewed stream and on a flat one."""

from collections.abc import Iterator

import numpy as np
import pytest

from runner import Connection, Database

ROWS, ITEMS = 1_000_000, 100_000
PARALLEL = """SET LOCAL parallel_setup_cost = 0; SET LOCAL min_parallel_table_scan_size = 0;
              SET LOCAL parallel_leader_participation = off"""
BUILDS = {
    "serial": "SELECT cms_add_agg(item) FROM zipf",
    "parallel": "SELECT cms_add_agg(item) FROM zipf",
    "weights": "SELECT cms_add_agg(item, n) FROM exact",
    "hourly": """SELECT cms_union_agg(part)
                 FROM (SELECT cms_add_agg(item) AS part FROM zipf GROUP BY hour) AS hours""",
    "ascending": "SELECT cms_add_agg(item ORDER BY item) FROM zipf",
    "descending": "SELECT cms_add_agg(item ORDER BY item DESC) FROM zipf",
    "hourly_sorted": """SELECT cms_union_agg(part)
                        FROM (SELECT cms_add_agg(item ORDER BY item) AS part
                              FROM zipf GROUP BY hour) AS hours""",
}


@pytest.fixture(scope="module")
def zipf(module_database: Database) -> Iterator[Connection]:
    """Item i has a chance in proportion to i^-1.1. `sketches` has a row for each way to build."""
    chances = np.arange(1, ITEMS + 1) ** -1.1
    items = np.random.default_rng(5).choice(ITEMS, ROWS, p=chances / chances.sum()) + 1
    with module_database.connect() as db:
        db.execute("CREATE TABLE zipf (hour int, item bigint)")
        with db.cursor().copy("COPY zipf FROM STDIN") as copy:
            copy.write(
                "".join(f"{row * 24 // ROWS}\t{item}\n" for row, item in enumerate(items.tolist()))
            )
        db.execute("""
            CREATE TABLE exact AS SELECT item, count(*) AS n FROM zipf GROUP BY item;
            CREATE TABLE sketches (build text, sketch cms);
            ANALYZE
        """)
        for build, query in BUILDS.items():
            with db.transaction():
                db.execute(
                    PARALLEL
                    if build == "parallel"
                    else "SET LOCAL max_parallel_workers_per_gather = 0"
                )
                assert ("Gather" in str(db.execute(f"EXPLAIN {query}").fetchall())) == (
                    build == "parallel"
                )
                [(sketch,)] = db.execute(query)
            db.execute("INSERT INTO sketches VALUES (%s, %s)", [build, sketch])
        yield db


def test_no_estimate_is_low_and_99_percent_are_within_the_bound(zipf: Connection) -> None:
    [(least, within)] = zipf.execute(f"""
        SELECT min(excess), avg((excess <= 0.001 * {ROWS})::int)
        FROM sketches, generate_series(1::bigint, {ITEMS}) AS item LEFT JOIN exact USING (item),
             LATERAL (SELECT cms_estimate(sketch, item) - coalesce(n, 0) AS excess) AS e
        WHERE build = 'serial'
    """)
    print(f"least excess {least}, within the bound {within:.5f}")
    assert least >= 0
    assert within >= 0.99


@pytest.mark.parametrize("build", BUILDS)
def test_97_of_the_top_100_are_found(zipf: Connection, build: str) -> None:
    [(found,)] = zipf.execute(f"""
        SELECT count(*) FROM sketches, cms_top(sketch)
        WHERE build = '{build}'
          AND item::bigint IN (SELECT item FROM exact ORDER BY n DESC, item LIMIT 100)
    """)
    print(f"{build}: {found}")
    assert found >= 97


def test_estimates_do_not_depend_on_row_order_or_plan(zipf: Connection) -> None:
    assert zipf.execute("""
        SELECT count(*), count(DISTINCT estimates)
        FROM (SELECT array_agg(cms_estimate(sketch, item) ORDER BY item) AS estimates
              FROM sketches, generate_series(1, 20000) AS item GROUP BY build) AS builds
    """).fetchall() == [(len(BUILDS), 1)]


def test_counters_take_few_bytes(zipf: Connection) -> None:
    size = "SELECT pg_column_size(cms_add_agg(item, %s, 0.001, 0.01, 0)) FROM %s"
    sources = [("n", "exact"), ("10 * n", "exact"), ("1", "generate_series(1, 10) AS item")]
    [(million,)], [(ten_million,)], [(ten,)] = (zipf.execute(size % source) for source in sources)
    print(f"bytes: {million}, {ten_million}, {ten}")
    assert million < ten_million <= 28_000
    assert ten < 200


def test_lower_bounds_hold_on_a_flat_stream(db: Connection) -> None:
    items = (500_000 * np.random.default_rng(5).random(10_000_000) ** 2).astype(np.int64)
    counts = np.bincount(items)
    [(sketch,)] = db.execute(
        "SELECT cms_add_agg(item - 1, n) FROM unnest(%s::int[]) WITH ORDINALITY AS exact (n, item)",
        ["{" + ",".join(map(str, counts.tolist())) + "}"],
    )
    top = db.execute(
        "SELECT item::int, estimate, lower_bound FROM cms_top(%s::cms)", [sketch]
    ).fetchall()
    too_high = sum(lower > counts[item] for item, _, lower in top)
    print(f"too high: {too_high}, above 0: {sum(lower > 0 for _, _, lower in top)}")
    assert len(top) == 100
    assert all(estimate >= counts[item] for item, estimate, _ in top)
    assert too_high <= 2
    # The leader stands out from the noise, and its bound says so.
    assert top[0][0] == 0
    assert top[0][2] > 0.9 * counts[0]


@pytest.mark.slow
def test_lower_bounds_hold_on_a_flat_stream_counted_row_by_row(db: Connection) -> None:
    db.execute("""
        SELECT setseed(0.5);
        CREATE UNLOGGED TABLE flat AS
        SELECT floor(500000 * random() ^ 2)::int AS item
        FROM (SELECT generate_series(1, 10000000)) AS rows;
        CREATE TABLE top AS
        SELECT item::int, lower_bound FROM cms_top((SELECT cms_add_agg(item) FROM flat));
        ANALYZE
    """)
    too_high = db.execute(
        "SELECT lower_bound > count(*) FROM top JOIN flat USING (item) GROUP BY item, lower_bound"
    ).fetchall()
    print(f"too high: {too_high.count((True,))}")
    assert len(too_high) == 100
    assert too_high.count((True,)) <= 2


def test_no_unlisted_item_has_more_than_the_bound_which_is_near(zipf: Connection) -> None:
    found = zipf.execute("""
        SELECT (cms_info(sketch) -> 'unlisted_bound')::bigint,
               (SELECT max(n) FROM exact
                WHERE item NOT IN (SELECT item::bigint FROM cms_top(sketch)))
        FROM sketches""").fetchall()
    assert len(found) == len(BUILDS)
    assert all(most <= bound <= 3 * most for bound, most in found), found


def test_the_bound_shows_that_a_union_has_missed_its_leader(db: Connection) -> None:
    """Each of 24 hours has 500 items of its own with 10 each, and the steady one with 9."""
    [(first, bound)] = db.execute("""
        SELECT (SELECT estimate FROM cms_top(day, 1) WHERE item <> '0'),
               (cms_info(day) -> 'unlisted_bound')::bigint
        FROM (SELECT cms_union_agg(part) AS day FROM (
            SELECT cms_add_agg(own * (hour * 1000 + i), 9 + own, 0.0001, 0.01) AS part
            FROM generate_series(1, 24) AS hour, generate_series(0, 500) AS i, least(i, 1) AS own
            GROUP BY hour
        ) AS hours) AS span""")
    assert first < 24 * 9 <= bound


@pytest.mark.parametrize("items", [500, 20000])
def test_a_lower_epsilon_and_then_a_higher_top_k_lower_the_bound(
    db: Connection, items: int
) -> None:
    query = """SELECT (cms_info(cms_add_agg(i, 1000000 / i, %s, 0.01, %s)) -> 'unlisted_bound')::int
        FROM generate_series(1, %s::int) AS i"""
    steps = [(0.001, 150), (0.0001, 150), (0.0001, 1000)]
    bounds = [db.execute(query, [*step, items]).fetchall()[0][0] for step in steps]
    assert bounds[0] > bounds[1] > bounds[2]
    most_unlisted = 0 if items == 500 else 1000000 // 1001
    assert most_unlisted <= bounds[2] <= 10 * most_unlisted
