"""Queries on which a released fused scan went wrong, each with its right result."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from runner import Connection, Database
from support.backend import MIB, Backend
from support.plans import PARALLEL, SERIAL, explain, rows, settings, sketch_scans, value


@pytest.mark.parametrize("padding", [0, 300_000])
def test_a_key_outlives_the_subquery_that_gave_it(db: Connection, padding: int) -> None:
    total = 2000 if padding else 100_000
    db.execute(
        f"""CREATE TABLE dim (id int, name text);
            ALTER TABLE dim ALTER name SET STORAGE EXTERNAL;
            INSERT INTO dim SELECT i, i || repeat('x', {padding}) FROM generate_series(0, 4) i;
            CREATE TABLE ev AS
                SELECT i % 1000 AS id, (i % 10 = 0)::int AS g FROM generate_series(1, {total}) i;
            ANALYZE"""
    )
    query = """SELECT left(name, 9), ids, total FROM (
                   SELECT (SELECT 'country-' || name FROM dim WHERE dim.id = ev.g) AS name,
                          approx_count_distinct(id) AS ids, count(*) AS total
                   FROM ev GROUP BY 1) groups"""
    with settings(db, SERIAL):
        assert sketch_scans(db, query)
        assert rows(db, query) == [
            ("country-0", 900, total // 10 * 9),
            ("country-1", 100, total // 10),
        ]


def test_each_row_has_a_ctid_of_its_own(db: Connection) -> None:
    db.execute("CREATE TABLE ev AS SELECT i AS id FROM generate_series(1, 20000) i; ANALYZE ev")
    key = "CASE WHEN id % 2 = 0 THEN ctid END"
    query = f"SELECT approx_count_distinct(id), count(*) FROM ev WHERE id <= 600 GROUP BY {key}"
    with settings(db, {**SERIAL, "cpu_tuple_cost": "1"}):
        assert sketch_scans(db, query)
        assert rows(db, query) == [(1, 1)] * 300 + [(300, 300)]


def growth(database: Database, query: str) -> int:
    """The most bytes by which the query makes a new backend grow. It must use the node."""
    with database.connect() as db, settings(db, {**SERIAL, "jit": "off"}):
        assert "SketchScan" in explain(db, query)
        before = Backend(db).memory("VmSize")
        db.execute(query)
        return Backend(db).memory("VmPeak") - before


def test_a_finished_partition_frees_its_groups(database: Database) -> None:
    database.psql(
        r"""CREATE TABLE parts (day int, g int, id int) PARTITION BY LIST (day);
            SELECT format('CREATE TABLE part_%s PARTITION OF parts FOR VALUES IN (%1$s)', day)
            FROM generate_series(0, 29) day \gexec
            INSERT INTO parts SELECT i / 20000, i % 50, i FROM generate_series(0, 599999) i;
            ANALYZE"""
    )
    sketches = ", ".join(f"hll_count(hll_add_agg(id, 13, {width}, 0))" for width in range(4, 8))
    # The node and the step above it each hold 200 states of 8 kB. All partitions' would be 48 MB.
    assert growth(database, f"SELECT g, {sketches} FROM parts GROUP BY g") < 8 * MIB


@pytest.mark.parametrize(
    "rest",
    [
        "FILTER (WHERE length(repeat('x', 4000000 + g)) > 0) FROM ev",
        "FROM ev WHERE length(repeat('x', 4000000 + g)) > 0",
        "FROM ev GROUP BY length(repeat('x', 4000000 + g))",
        "FROM ev GROUP BY repeat('x', 4000000 + g)::bytea",
    ],
)
def test_what_a_row_builds_is_freed_before_the_next(database: Database, rest: str) -> None:
    database.psql(
        "CREATE TABLE ev AS SELECT i AS id, 0 AS g FROM generate_series(1, 60) i; ANALYZE ev;"
        f"ALTER DATABASE {database.name} SET cpu_operator_cost = 0;"
        f"ALTER DATABASE {database.name} SET seq_page_cost = 0"
    )
    database.psql("UPDATE pg_class SET reltuples = 30000 WHERE relname = 'ev'")
    assert growth(database, f"SELECT approx_count_distinct(id) {rest}") < 40 * MIB


@pytest.mark.parametrize(
    "query",
    [
        "SELECT approx_count_distinct(id) FROM ev WHERE picky(id)",
        "SELECT g, approx_count_distinct(id) FILTER (WHERE picky(id)) FROM ev GROUP BY g",
        # Outside the node, the leader is mostly fetching, hashing or printing values.
        "SELECT hll_union_agg(stored) FROM ev WHERE picky(id)",
        "SELECT count(hll_insert_all(NULL, list)) FROM ev WHERE picky(id)",
        "SELECT cms_add_agg((id, list)) FROM ev WHERE picky(id)",
    ],
)
def test_the_error_of_a_worker_arrives_whole(db: Connection, query: str) -> None:
    db.execute(
        """CREATE TABLE seed AS SELECT hll_add_agg(i) AS stored FROM generate_series(1, 20000) i;
           CREATE TABLE ev AS
               SELECT i AS id, i % 5 AS g, CASE WHEN i % 50 = 0 THEN stored END AS stored,
                      array_fill(i, ARRAY[40]) AS list
               FROM generate_series(1, 40000) i, seed;
           ANALYZE ev;
           CREATE FUNCTION picky(id int) RETURNS bool
           LANGUAGE plpgsql STABLE PARALLEL SAFE COST 1 AS $$
           BEGIN
               IF pg_backend_pid() <> current_setting('test.leader')::int THEN
                   RAISE 'no' USING ERRCODE = 'HL001';
               END IF;
               RETURN true;
           END $$;
           SELECT set_config('test.leader', pg_backend_pid()::text, false)"""
    )
    errors = []
    with settings(db, {**PARALLEL, "jit": "off"}):
        assert ("SketchScan" in explain(db, query)) or "approx" not in query
        for _ in range(60):
            try:
                db.execute(query)
                # The leader finished before any worker had a row, so give it more to do.
                db.execute("INSERT INTO ev SELECT * FROM ev LIMIT 40000")
            except psycopg.Error as error:
                errors.append((error.sqlstate, "picky" in (error.diag.context or "")))
            if len(errors) == 12:
                break
    assert errors == [("HL001", True)] * 12


@pytest.mark.parametrize("key", ["id", "big"])
def test_a_column_that_is_carried_or_a_key_stays_as_it_is_stored(db: Connection, key: str) -> None:
    db.execute(
        """CREATE TABLE ev (id int PRIMARY KEY, big text);
           INSERT INTO ev SELECT i, i || repeat('squeeze', 3000 + i % 3 * 40000)
           FROM generate_series(1, 60) i;
           INSERT INTO ev SELECT i, i FROM generate_series(61, 3000) i;
           ANALYZE ev"""
    )
    # The planner expects few rows to pass this condition, and so few groups.
    query = f"""SELECT md5(big), pg_column_size(big), approx_count_distinct(id)
                FROM ev WHERE id / id = 1 GROUP BY {key}"""
    with settings(db, SERIAL):
        assert sketch_scans(db, query)
        assert rows(db, query) == rows(db, "SELECT md5(big), pg_column_size(big), 1 FROM ev")


def test_a_subquery_runs_again_for_a_row_that_changed_meanwhile(database: Database) -> None:
    database.psql(
        """CREATE TABLE ev AS SELECT i % 2 AS site, i % 7 AS day, i % 1000 AS u
           FROM generate_series(1, 20000) i;
           CREATE TABLE rep (site int, total bigint, by_day bigint);
           INSERT INTO rep VALUES (1, 0, 0);
           ANALYZE"""
    )
    count = "SELECT approx_count_distinct(u) FROM ev WHERE site = r.site"
    update = f"""UPDATE rep r SET total = ({count} GROUP BY ROLLUP (day) ORDER BY 1 DESC LIMIT 1),
                                  by_day = ({count} GROUP BY day ORDER BY 1 DESC LIMIT 1)"""
    with database.connect() as first, database.connect() as second, ThreadPoolExecutor() as pool:
        plan = explain(second, update)
        assert (plan.count("SketchSets"), plan.count("SketchScan")) == (1, 2)
        with first.transaction():
            first.execute("UPDATE rep SET total = -1")
            waiting = pool.submit(second.execute, update)
            blocked = f"SELECT pg_blocking_pids({second.info.backend_pid}) <> '{{}}'"
            while not value(first, blocked):
                assert not waiting.done()
        waiting.result()
        assert rows(first, "TABLE rep") == [(1, 500, 500)]


ZONED = """
    CREATE TABLE ev AS
    SELECT i AS u, timestamptz '2026-01-01 12:00Z' AS at,
           CASE WHEN i <= 5000 THEN 'UTC' ELSE 'Pacific/Kiritimati' END AS tz
    FROM generate_series(1, 10000) i;
    CREATE TABLE log (tz text);
    ANALYZE ev"""
EAST = "set_config('timezone', 'Pacific/Kiritimati', true)"
DAYS = "SELECT at::date::text AS day, count(*) AS events, hll_add_agg(u) AS users FROM ev"


@pytest.mark.parametrize(
    "query",
    [
        f"{DAYS} WHERE (SELECT set_config('timezone', tz, true)) IS NOT NULL GROUP BY at::date",
        f"{DAYS} WHERE (SELECT (SELECT set_config('timezone', tz, true))) > '' GROUP BY at::date",
        f"{DAYS} WHERE u <= 5000 OR (SELECT {EAST}) IS NOT NULL GROUP BY at::date",
        f"{DAYS} WHERE u <= 5000 OR tz IN (SELECT {EAST}) GROUP BY at::date",
        f"WITH east AS (SELECT {EAST}) {DAYS}"
        " WHERE u <= 5000 OR EXISTS (TABLE east) GROUP BY at::date",
    ],
)
def test_a_subquery_in_where_may_change_the_time_zone(db: Connection, query: str) -> None:
    db.execute(ZONED)
    # Sorting would read all rows before it computed the first key of any plan.
    with settings(db, {**SERIAL, "cpu_tuple_cost": "1", "enable_sort": "off"}):
        assert "SketchScan" in explain(db, query)
        assert [row[:2] for row in rows(db, query)] == [("2026-01-01", 5000), ("2026-01-02", 5000)]


@pytest.mark.parametrize(
    "rest",
    [
        "hll_add_agg((SELECT set_config('timezone', tz, true))) FROM ev GROUP BY 1",
        f"hll_add_agg(u) FILTER (WHERE u < 5000 OR (SELECT {EAST}) > '') FROM ev GROUP BY 1",
        "hll_add_agg(u) FROM ev GROUP BY 1, (SELECT set_config('timezone', tz, true))",
        # The first row of each group decides its precision.
        "hll_add_agg(hll_hash_integer(u)) FROM ev"
        " WHERE (SELECT set_config('hll.default_log2m', (9 + sign(u - 1))::text, true)) > ''"
        " GROUP BY 1",
    ],
)
def test_any_other_volatile_subquery_keeps_the_ordinary_plan(db: Connection, rest: str) -> None:
    db.execute(ZONED)
    query = f"SELECT at::date, {rest}"
    with settings(db, {**SERIAL, "cpu_tuple_cost": "1"}):
        assert "SketchScan" not in explain(db, query)
        assert "SketchScan" in explain(db, query.replace("set_config", "concat"))


@pytest.mark.parametrize(
    "key",
    [
        "day > (SELECT 3)",
        "(SELECT day > 3)",
        "day IN (SELECT generate_series(4, 6))",
        "EXISTS (SELECT FROM generate_series(4, 6) AS late WHERE late = day)",
    ],
)
def test_grouping_names_a_key_that_has_a_subquery(db: Connection, key: str) -> None:
    db.execute(
        "CREATE TABLE ev AS SELECT i % 7 AS day, i % 700 AS u FROM generate_series(1, 21000) i;"
        "ANALYZE ev"
    )
    count = "approx_count_distinct(u)"
    with settings(db, {**SERIAL, "cpu_tuple_cost": "1"}):
        for query, expected in [
            (
                f"SELECT GROUPING({key}), {count} FROM ev GROUP BY ROLLUP ({key})",
                [(0, 300), (0, 400), (1, 700)],
            ),
            (
                f"SELECT {count} FROM ev GROUP BY ROLLUP ({key}) HAVING GROUPING({key}) = 1",
                [(700,)],
            ),
            (f"SELECT GROUPING({key}), {count} FROM ev GROUP BY {key}", [(0, 300), (0, 400)]),
        ]:
            assert sketch_scans(db, query)
            assert rows(db, query) == expected


def nested_logic(depth: int) -> str:
    """True for the ids up to 100. Its parentheses open on the left, which the parser takes."""
    steps = (" AND id <= 100)" if level % 2 else " OR id < 0)" for level in range(depth))
    return "(" * depth + "id <= 200" + "".join(steps)


@pytest.mark.parametrize(
    "form",
    [
        "SELECT approx_count_distinct(id) FILTER (WHERE {}) FROM ev",
        "SELECT approx_count_distinct(id) FROM ev WHERE {}",
        "SELECT approx_count_distinct(CASE WHEN {} THEN id END) FROM ev",
    ],
)
def test_no_depth_of_a_condition_overruns_the_stack(db: Connection, form: str) -> None:
    db.execute("CREATE TABLE ev AS SELECT i AS id FROM generate_series(1, 600) i; ANALYZE ev")
    with settings(db, {**SERIAL, "jit": "off", "cpu_tuple_cost": "100", "max_stack_depth": "3MB"}):
        for depth in [30, 34, 5200]:
            query = form.format(nested_logic(depth))
            assert "SketchScan" in explain(db, query)
            assert value(db, query) == 100
        db.execute("SET max_stack_depth = '200kB'")
        with pytest.raises(psycopg.errors.StatementTooComplex):
            db.execute(form.format(nested_logic(5200)))


def test_no_depth_of_a_row_overruns_the_stack(db: Connection) -> None:
    db.execute("CREATE TABLE ev AS SELECT i AS id FROM generate_series(1, 600) i; ANALYZE ev")
    with settings(db, {**SERIAL, "jit": "off", "cpu_tuple_cost": "100", "max_stack_depth": "3MB"}):
        row = "ROW(" * 2000 + "id % 2" + ")" * 2000
        query = f"SELECT approx_count_distinct({row}) FILTER (WHERE id < 20) FROM ev"
        assert "SketchScan" in explain(db, query)
        assert value(db, query) == 2


@pytest.mark.parametrize(("aggregates", "has_node"), [(1663, True), (1664, False), (1700, False)])
def test_a_query_may_have_more_aggregates_than_a_row_has_columns(
    db: Connection, aggregates: int, has_node: bool
) -> None:
    db.execute("CREATE TABLE ev AS SELECT i % 2 AS g, i AS id FROM generate_series(0, 1999) i")
    db.execute("ANALYZE ev")
    counts = ", ".join(f"count(*) FILTER (WHERE id < {2 * n})" for n in range(1, aggregates))
    query = f"SELECT g, ARRAY[approx_count_distinct(id), {counts}] FROM ev GROUP BY g"
    expected = [1000, *(min(n, 1000) for n in range(1, aggregates))]
    with settings(db, {**SERIAL, "jit": "off", "cpu_tuple_cost": "100"}):
        assert ("SketchScan" in explain(db, query)) == has_node
        assert rows(db, query) == [(0, expected), (1, expected)]
