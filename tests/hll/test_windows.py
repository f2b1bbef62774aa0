"""An aggregate over a sliding frame has the bytes of the plain aggregate over that frame's rows."""

import random

import psycopg
import pytest

from runner import Connection, Database
from support.plans import value

CALLS = [
    "hll_union_agg(same)",
    "hll_union_agg(hashed)",
    "hll_merge_agg(mixed)",
    "hll_add_agg(id)",
    "hll_add_agg(id::text, 6, 4)",
    "hll_add_agg(id, 8, 'bigquery')",
    "hll_add_agg(hll_hash_integer(id))",
    "hll_add_agg(hll_hash_integer(id), 7)",
    "hll_add_agg(hll_hash_integer(id), 7, 3, 8, 0)",
    "approx_count_distinct(id)",
    "approx_count_distinct(id, 0.2)",
]


@pytest.fixture(scope="module")
def loaded(module_database: Database) -> Database:
    """Rows with ties and gaps in time, NULLs, and sketches of every representation."""
    module_database.psql(
        """SELECT setseed(0.5);
           CREATE TABLE t AS
           SELECT n, n / 100 AS part, n / 3 + n / 40 * 25 AS at,
                  CASE WHEN random() > 0.15 THEN (random() * 70)::int END AS id,
                  CASE WHEN random() > 0.15 THEN same END AS same,
                  CASE WHEN random() > 0.15 THEN hashed END AS hashed,
                  CASE WHEN random() > 0.15 THEN mixed END AS mixed
           FROM (SELECT n, (2 ^ (random() ^ 3 * 11))::int - 1 AS size
                 FROM generate_series(1, 160) n) sizes,
           LATERAL (SELECT hll_add_agg(v, 9) AS same, hll_add_agg(hll_hash_integer(v), 9) AS hashed,
                           hll_add_agg(v, 7 + n % 4, 4 + n % 3,
                                       CASE WHEN n % 31 = 0 THEN 4 ELSE -1 END) AS mixed
                    FROM (SELECT nullif(n + i, n) AS v
                          FROM generate_series(0, size) i) each_value) sketches"""
    )
    return module_database


def random_frame(dice: random.Random) -> str:
    def bound(offset: int) -> str:
        side = "PRECEDING" if offset < 0 else "FOLLOWING"
        return (
            "CURRENT ROW"
            if offset == 0
            else f"{'UNBOUNDED' if abs(offset) == 99 else abs(offset)} {side}"
        )

    start = dice.choice([-99, -40, -12, -12, -5, -5, -2, -1, 0, 3])
    end = dice.choice([offset for offset in [-3, 0, 0, 0, 1, 4, 30, 99] if offset >= start])
    mode = dice.choice(["ROWS", "RANGE", "GROUPS"])
    exclusion = dice.choice([""] * 5 + ["EXCLUDE CURRENT ROW", "EXCLUDE GROUP", "EXCLUDE TIES"])
    order = "at, n" if mode == "ROWS" else "at"
    extent = f"{mode} BETWEEN {bound(start)} AND {bound(end)}"
    return f"PARTITION BY part ORDER BY {order} {extent} {exclusion}"


@pytest.mark.parametrize("call", CALLS)
def test_random_frames_equal_the_plain_aggregate(t: Connection, call: str) -> None:
    dice = random.Random(call)
    for _ in range(16):
        frame, condition = random_frame(dice), dice.choice(["", "", "FILTER (WHERE n % 7 > 2)"])
        query = f"""SELECT sliding, (SELECT {call} {condition} FROM t WHERE n = ANY (members))
                    FROM (SELECT {call} {condition} OVER w AS sliding,
                                 array_agg(n) OVER w AS members
                          FROM t WINDOW w AS ({frame})) frames"""
        pairs = t.execute(query).fetchall()
        assert len(pairs) == 160
        assert [sliding for sliding, _ in pairs] == [plain for _, plain in pairs], query


@pytest.mark.parametrize("call", CALLS)
def test_a_row_is_read_twice_however_long_the_frame(t: Connection, call: str) -> None:
    t.execute(
        """CREATE FUNCTION pg_temp.seen() RETURNS bool LANGUAGE plpgsql STABLE
           AS $$ BEGIN RAISE NOTICE 'seen'; RETURN true; END $$"""
    )
    notices: list[object] = []
    t.add_notice_handler(notices.append)
    t.execute(
        f"SELECT {call} FILTER (WHERE pg_temp.seen()) OVER (ORDER BY n ROWS 49 PRECEDING) FROM t"
    )
    assert len(notices) == 160 + (160 - 50), "each row enters, and all but the last frame's leave"


def test_a_mismatch_is_an_error_only_in_a_frame_that_holds_it(t: Connection) -> None:
    query = """SELECT count(h) FROM (
                   SELECT hll_union_agg(hll_empty(10 + n / 5) || n::hll_hashval)
                          OVER (ORDER BY n + n / 5 * {} RANGE 3 PRECEDING) h
                   FROM generate_series(1, 9) n) frames"""
    assert value(t, query.format(10)) == 9
    with pytest.raises(psycopg.errors.DataException, match="different precision"):
        t.execute(query.format(0))


@pytest.mark.parametrize("error", [0.002, 0.01])
def test_the_count_of_a_long_frame_equals_the_plain_aggregate(t: Connection, error: float) -> None:
    """The values are all new, then repeat, then are new again: exact and estimated by turns."""
    t.execute("""CREATE TEMP TABLE long AS
                 SELECT n, CASE WHEN n BETWEEN 30000 AND 55000 THEN n % 900 ELSE n END AS id
                 FROM generate_series(1, 90000) AS n""")
    call = f"approx_count_distinct(id, {error})"
    pairs = t.execute(f"""
        SELECT sliding, (SELECT {call} FROM long WHERE n BETWEEN last - 20000 AND last)
        FROM (SELECT n AS last, {call} OVER (ORDER BY n ROWS 20000 PRECEDING) AS sliding
              FROM long) frames
        WHERE last % 4096 = 0 OR last = 16383""").fetchall()
    assert len(pairs) == 22
    assert [sliding for sliding, _ in pairs] == [plain for _, plain in pairs]
