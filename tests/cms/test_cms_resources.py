"""What a cms costs in fetches and memory, and that saving fetches never gives a stale answer."""

import psycopg
import pytest

from runner import Connection, Database
from support.backend import MIB, Backend

# Large enough for TOAST. Item 0 has the given count, and all counts near BASE give one size.
SKETCH = """
    CREATE FUNCTION sketch(count bigint) RETURNS cms LANGUAGE sql AS $$
        SELECT cms_add_agg(i, CASE i WHEN 0 THEN count ELSE 1000 END)
        FROM generate_series(0, 400) AS i
    $$
"""
BASE = 1 << 20


@pytest.fixture(params=["external", "main", "plain"])
def stored(db: Connection, request: pytest.FixtureRequest) -> Connection:
    """`t` has three sketches: out of line, compressed in line, or as they are."""
    text = "repeat('x', 300) || i" if request.param == "main" else "i"
    items = {"external": 400, "main": 40, "plain": 5}[request.param]
    db.execute(f"""
        CREATE FUNCTION key(i int) RETURNS text IMMUTABLE LANGUAGE sql AS $$SELECT ({text})::text$$;
        CREATE FUNCTION sketch(count bigint) RETURNS cms LANGUAGE sql AS $$
            SELECT cms_add_agg(key(i), CASE i WHEN 0 THEN count ELSE 1000 END)
            FROM generate_series(0, {items}) AS i
        $$;
        CREATE TABLE t (id int, s cms);
        ALTER TABLE t ALTER s SET STORAGE {request.param};
        INSERT INTO t SELECT id, sketch({BASE} + id) FROM generate_series(1, 3) AS id
    """)
    [(compressed, out_of_line)] = db.execute("""
        SELECT bool_and(pg_column_size(s) < length(s::bytea)),
               (SELECT pg_relation_size(reltoastrelid) > 0 FROM pg_class WHERE oid = 't'::regclass)
        FROM t
    """)
    assert (compressed, out_of_line) == (request.param == "main", request.param == "external")
    return db


def test_each_row_is_answered_from_its_own_sketch(stored: Connection) -> None:
    rows = stored.execute(f"""
        SELECT cms_estimate((SELECT s FROM t WHERE id = n % 3 + 1), key(0)) - {BASE}
        FROM generate_series(0, 8) AS n
    """).fetchall()
    assert rows == [(1,), (2,), (3,)] * 3


def test_a_long_lived_call_sees_every_change(stored: Connection) -> None:
    stored.execute(f"""
        DO $$
        DECLARE
            variable cms;
        BEGIN
            FOR n IN 1..30 LOOP
                IF n % 3 = 0 THEN
                    TRUNCATE t;
                    INSERT INTO t VALUES (1, sketch({BASE} + n));
                ELSE
                    UPDATE t SET s = sketch({BASE} + n);
                END IF;
                SELECT s INTO variable FROM t LIMIT 1;
                FOR again IN 0..1 LOOP
                    ASSERT cms_estimate(variable, key(0)) = {BASE} + n + again;
                    variable := cms_add(variable, key(0));
                END LOOP;
            END LOOP;
        END $$
    """)


def test_a_toast_id_that_comes_to_mean_another_sketch_is_fetched_again(
    database: Database, db: Connection
) -> None:
    """Real reuse takes four billion ids. Here two values swap chunks under their pointers."""
    db.execute(SKETCH)
    db.execute(f"""
        CREATE TABLE t AS SELECT id, sketch({BASE} + id) AS s FROM generate_series(1, 2) AS id;
        CREATE FUNCTION ask() RETURNS bigint LANGUAGE plpgsql AS $$
        DECLARE
            variable cms := (SELECT s FROM t WHERE id = 1);
        BEGIN
            RETURN cms_estimate(variable, 0) - {BASE};
        END $$
    """)
    [(toast,)] = db.execute(
        "SELECT reltoastrelid::regclass::text FROM pg_class WHERE oid = 't'::regclass"
    )
    swap = f"""
        SET LOCAL allow_system_table_mods = on;
        UPDATE pg_class SET relkind = 'r' WHERE oid = '{toast}'::regclass;
        UPDATE {toast} AS one SET chunk_data = other.chunk_data FROM {toast} AS other
        WHERE one.chunk_seq = other.chunk_seq AND one.chunk_id <> other.chunk_id;
        UPDATE pg_class SET relkind = 't' WHERE oid = '{toast}'::regclass
    """
    with db.transaction(), database.connect() as other:
        assert db.execute("SELECT ask()").fetchall() == [(1,)]
        with other.transaction():
            other.execute(swap)
        other.execute(f"VACUUM {toast}")
        assert db.execute("SELECT ask()").fetchall() == [(2,)]


@pytest.mark.parametrize("sketches", [1, 24])
def test_a_sketch_is_fetched_once_for_all_rows(db: Connection, sketches: int) -> None:
    db.execute(SKETCH)
    db.execute(
        f"CREATE TABLE t AS SELECT sketch(id) AS s FROM generate_series(1, {sketches}) AS id"
    )
    chunks_read = """
        SELECT pg_stat_get_xact_tuples_returned(indexrelid)
        FROM pg_class JOIN pg_index ON indrelid = reltoastrelid WHERE pg_class.oid = 't'::regclass
    """
    with db.transaction():
        [(before,)] = db.execute(chunks_read)
        db.execute(
            "SELECT (SELECT sum(cms_estimate(s, key)) FROM t) FROM generate_series(1, 1000) AS key"
        )
        [(after,)] = db.execute(chunks_read)
    # A sketch is about 9,000 bytes, and a chunk 2,000.
    assert 4 * sketches <= after - before <= 6 * sketches


def test_small_groups_take_little_memory(db: Connection) -> None:
    db.execute("""
        CREATE TABLE rows AS SELECT i % 200000 AS g, i FROM generate_series(1, 600000) AS i;
        ANALYZE rows;
        SET work_mem = '64GB'; SET enable_sort = off;
        SET max_parallel_workers_per_gather = 0; SET jit = off
    """)
    [([explained],)] = db.execute(
        "EXPLAIN (ANALYZE, FORMAT JSON) SELECT cms_add_agg(i) FROM rows GROUP BY g"
    )
    plan = explained["Plan"]
    print(f"bytes per group: {plan['Peak Memory Usage'] * 1024 / 200_000:.0f}")
    assert (plan["Actual Rows"], plan["HashAgg Batches"]) == (200_000, 1)
    # The lower limit is the 15 counters of a group: the executor sees the state, so it can spill.
    assert 15 * 16 < plan["Peak Memory Usage"] * 1024 / 200_000 < 2000


def test_a_wide_sketch_of_few_values_costs_only_its_content(db: Connection) -> None:
    db.execute("SET jit = off; SELECT cms_empty()")
    backend = Backend(db)
    before = backend.cpu_seconds()
    with backend.headroom(16 * MIB):
        rows = db.execute("""
            SELECT (cms_top(cms_union_agg(cms_add(part || part, 0, 1::bigint << 50)), 1)).*
            FROM (SELECT cms_add_agg(i, 1, 5e-7, 0.01) AS part
                  FROM generate_series(1, 1000) AS i GROUP BY i) AS parts
        """).fetchall()
    assert rows == [("0", 1000 << 50, 1000 << 50)]
    # One pass over 27 million counters for each of the thousand sketches would take minutes.
    assert backend.cpu_seconds() - before < 2


def test_running_out_of_memory_is_an_error(db: Connection) -> None:
    db.execute("SET jit = off; SELECT cms_empty()")
    with (
        Backend(db).headroom(32 * MIB),
        pytest.raises(psycopg.errors.OutOfMemory, match="for a sketch"),
    ):
        db.execute(
            "SELECT cms_add_agg(i, 1, 5e-7, 0.01) FROM (SELECT generate_series(1, 2000000) i) s"
        )
    assert db.execute("SELECT cms_total(cms_add_agg(1))").fetchall() == [(1,)]
