"""A theta sketch has the members that its rows give, and the same bytes on every plan."""

import random
from collections import Counter
from collections.abc import Iterator

import psycopg
import pytest
import xxhash

from runner import Connection, Database, Server
from support.plans import PARALLEL, SERIAL, UNFUSED, explain, nodes, rows, same, settings, value

TABLES = """
    CREATE TABLE events (n int, g int, id bigint, name text, weight bigint) PARTITION BY HASH (n);
    CREATE TABLE first PARTITION OF events FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE second PARTITION OF events FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO events
    SELECT n, n % 7, nullif(id, 0),
           CASE WHEN n % 7 > 0 THEN repeat('é', id % 3) || nullif(id, 1) END, nullif(n % 5, 4)
    FROM generate_series(1, 30000) AS n, abs(hashint4(n) % 12000) AS id;
    CREATE TABLE sketches AS
    SELECT n % 5 AS g, CASE WHEN n % 50 > 0 THEN (
        SELECT theta_add_agg(i, n % 3, 6 + n % 2)
        FROM generate_series(n % 9, 40 + n % 5 * n / 4) AS i
    ) END AS s FROM generate_series(1, 400) AS n;
    ANALYZE"""

CALLS = [
    "theta_add_agg(id)",
    "theta_add_agg(name, 3, 5)",
    "theta_add_agg((id, name), 0, 8)",
    "theta_add_agg(name, 1, 6, 'spark')",
    "theta_add_agg(id, weight, 7)",
    "theta_add_agg(name, weight)",
    "theta_add_agg(id) FILTER (WHERE g > 2 AND weight = 1)",
]


@pytest.fixture(scope="module")
def loaded(module_database: Database) -> Iterator[Connection]:
    with module_database.connect(options="-c jit=off") as connection:
        connection.execute(TABLES)
        yield connection


def members(stored: bytes) -> tuple[int, dict[int, int]]:
    """Theta and each hash's tally, read as docs/storage.md says."""
    count, theta = int.from_bytes(stored[6:10], "little"), int.from_bytes(stored[10:18], "little")

    def numbers(start: int, bits: int) -> list[int]:
        run = int.from_bytes(stored[start:], "little")
        return [run >> bits * i & (1 << bits) - 1 for i in range(count)]

    gaps, tallies = numbers(18, stored[4]), numbers(18 + (count * stored[4] + 7) // 8, stored[5])
    found, hashed = {}, -1
    for gap, tally in zip(gaps, tallies, strict=True):
        hashed += gap + 1
        found[hashed] = tally
    return theta, found


def test_a_sketch_holds_the_smallest_hashes_with_the_sums_of_their_weights(
    loaded: Connection,
) -> None:
    sums: Counter[int] = Counter()
    for key, weight in loaded.execute(
        "SELECT id, weight FROM events WHERE id + weight IS NOT NULL"
    ):
        sums[xxhash.xxh3_64_intdigest(key.to_bytes(8, "little")) >> 1] += weight
    *kept, (theta, _) = sorted(sums.items())[:4097]
    stored = value(loaded, "SELECT theta_add_agg(id, weight)::bytea FROM events")
    assert members(stored) == (theta, dict(kept))
    assert 0 in dict(kept).values()


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("grouping", ["", "GROUP BY g", "GROUP BY ROLLUP (g)"])
def test_every_plan_gives_the_same_bytes(loaded: Connection, call: str, grouping: str) -> None:
    query = f"SELECT {call} FROM events {grouping}"
    with settings(loaded, SERIAL | UNFUSED):
        expected = rows(loaded, query)
    for plan in [
        SERIAL,
        PARALLEL,
        PARALLEL | UNFUSED,
        SERIAL | UNFUSED | {"enable_partitionwise_aggregate": "on", "enable_hashagg": "off"},
        SERIAL | {"work_mem": "64kB", "enable_sort": "off"},
    ]:
        with settings(loaded, plan):
            assert rows(loaded, query) == expected, explain(loaded, query)


@pytest.mark.parametrize("call", CALLS)
def test_the_fused_scan_and_parallel_workers_take_it(loaded: Connection, call: str) -> None:
    with settings(loaded, SERIAL):
        same(loaded, f"SELECT {call} FROM events")
        same(loaded, f"SELECT g, {call} FROM events GROUP BY g")
    with settings(loaded, PARALLEL | UNFUSED):
        assert "Partial Aggregate" in explain(loaded, f"SELECT {call} FROM events")


def test_sketches_of_parts_unite_to_the_sketch_of_the_whole(loaded: Connection) -> None:
    query = """SELECT theta_union_agg(s) = (SELECT theta_add_agg(id, weight) FROM events)
               FROM (SELECT theta_add_agg(id, weight) FROM events GROUP BY n % 100) AS parts (s)"""
    assert value(loaded, query)


@pytest.mark.parametrize("aggregate", ["theta_union_agg", "theta_intersect_agg"])
def test_stored_sketches_combine_alike_in_parallel(loaded: Connection, aggregate: str) -> None:
    query = f"SELECT g, {aggregate}(s), theta_count({aggregate}(s)) FROM sketches GROUP BY g"
    with settings(loaded, SERIAL):
        expected = rows(loaded, query.replace("(s)", "(s ORDER BY s)"))
    with settings(loaded, PARALLEL):
        assert "Partial" in explain(loaded, query)
        assert rows(loaded, query) == expected
    # Group 0 has the NULLs.
    emptied = [g for g, _, count in expected if count == 0]
    assert emptied == ([0] if aggregate == "theta_intersect_agg" else [])


def test_the_intersection_of_exact_sets_and_nulls_is_that_of_the_operator(db: Connection) -> None:
    dice, outcomes = random.Random(1), Counter[str]()
    for _ in range(200):
        days = [dice.choice([None, [], *[dice.sample(range(12), 8)] * 4]) for _ in range(3)]
        sketch = "(SELECT theta_add_agg(v, 0) FROM unnest(%s::int[] || NULL::int) AS v)"
        sketches = ", ".join("NULL::theta" if day is None else sketch for day in days)
        [(aggregated, operated, count)] = db.execute(
            f"""SELECT together || nothing, (a & b & c) || nothing, theta_count(together)
                FROM (SELECT {sketches}) AS days (a, b, c),
                     (SELECT theta_add_agg(NULL::int)) AS e (nothing),
                     LATERAL (SELECT theta_intersect_agg(s) FROM unnest(ARRAY[a, b, c]) AS s)
                         AS t (together)""",
            [day for day in days if day is not None],
        )
        assert aggregated == operated, days
        assert count == len(set.intersection(*(set(day or []) for day in days))), days
        outcomes["null" if None in days else "shared" if count else "empty"] += 1
    assert min(outcomes[outcome] for outcome in ["null", "shared", "empty"]) > 20


@pytest.mark.parametrize(
    ("call", "source"),
    [
        ("theta_add_agg(id, weight, 4)", "SELECT * FROM events WHERE n <= 300"),
        ("theta_union_agg(s)", "SELECT row_number() OVER () AS n, s FROM sketches LIMIT 80"),
        ("theta_intersect_agg(s)", "SELECT row_number() OVER () AS n, s FROM sketches LIMIT 80"),
    ],
)
@pytest.mark.parametrize("reach", [0, 40, "UNBOUNDED"])
def test_a_window_gives_the_sketch_of_its_frame(
    loaded: Connection, call: str, source: str, reach: int | str
) -> None:
    back = 1000 if reach == "UNBOUNDED" else reach
    query = f"""
        WITH t AS MATERIALIZED ({source})
        SELECT bool_and(framed IS NOT DISTINCT FROM (
            SELECT {call} FROM t WHERE n BETWEEN w.n - {back} AND w.n))
        FROM (SELECT n, {call} OVER (ORDER BY n ROWS {reach} PRECEDING) AS framed FROM t) AS w"""
    assert value(loaded, query)


@pytest.mark.parametrize(
    ("call", "sqlstate"),
    [
        ("theta_add_agg(g, 4611686018427387904)", "22003"),
        ("theta_add_agg(id, 29999 - n)", "22023"),
        ("theta_add_agg(name, CASE WHEN name IS NULL THEN -1 END)", "22023"),
        ("theta_add_agg(id, -1)", "22023"),
        ("theta_add_agg(id, 1, 3)", "22023"),
        ("theta_add_agg(id, 1, 4 + (tableoid = 'first'::regclass)::int)", "22023"),
        ("theta_add_agg(id, 1, 4, CASE n WHEN 7 THEN 'spark' ELSE 'xxh3' END)", "22023"),
    ],
)
def test_every_plan_gives_the_same_error(loaded: Connection, call: str, sqlstate: str) -> None:
    partwise = SERIAL | UNFUSED | {"enable_partitionwise_aggregate": "on"}
    for plan in SERIAL, SERIAL | UNFUSED, PARALLEL, PARALLEL | UNFUSED, partwise:
        with settings(loaded, plan), pytest.raises(psycopg.Error) as error:
            loaded.execute(f"SELECT {call} FROM events")
        assert error.value.sqlstate == sqlstate


def test_a_hash_aggregate_spills_and_changes_nothing(loaded: Connection) -> None:
    query = "SELECT n / 3, theta_add_agg(id) FROM events GROUP BY 1"
    with settings(loaded, SERIAL | UNFUSED | {"enable_hashagg": "off"}):
        expected = rows(loaded, query)
    with settings(loaded, SERIAL | UNFUSED | {"enable_sort": "off", "work_mem": "256kB"}):
        assert nodes(loaded, query)[0]["HashAgg Batches"] > 1
        assert rows(loaded, query) == expected


def test_a_dump_restores_the_sketches_and_what_is_built_on_them(server: Server) -> None:
    source, target = server.create_database(), server.create_database(extension=False)
    source.psql("""
        CREATE TABLE t AS SELECT n, theta_add_agg(i, i) AS s
        FROM unnest(ARRAY[0, 1, 9000]) AS n LEFT JOIN generate_series(1, n) AS i ON true GROUP BY n;
        INSERT INTO t SELECT -n, s - s FROM t;
        CREATE INDEX ON t USING hash (s);
        CREATE MATERIALIZED VIEW m AS
        SELECT theta_union_agg((s || s) - (s & theta_filter(s, 5000))) FROM t""")
    target.psql(source.run("pg_dump").stdout)
    query = "SELECT * FROM t, m ORDER BY n, s"
    assert target.psql(query) == source.psql(query) != ""
