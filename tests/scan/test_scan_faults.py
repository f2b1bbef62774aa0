"""Queries on which the fused scan of 3.0.0 went wrong, each with its right result."""

import psycopg
import pytest

from runner import Connection, Database
from support.backend import MIB, Backend
from support.plans import PARALLEL, SERIAL, explain, rows, settings, sketch_scans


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
