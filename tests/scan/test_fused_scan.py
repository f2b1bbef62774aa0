"""The fused scan never changes an answer: each query gives the same bytes with it and without."""

from collections.abc import Iterator
from pathlib import Path

import psycopg
import pytest

from runner import Connection, Database, Server, Tree
from support import modules
from support.plans import (
    PARALLEL,
    SERIAL,
    UNFUSED,
    explain,
    rows,
    same,
    settings,
    sketch_scans,
    value,
)

TABLE = """
CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
CREATE DOMAIN small AS int;
CREATE TABLE t (
    flag bool, gone text, tiny int2, id int8, label text, medium int4, code char(4), key uuid,
    lost int8, amount numeric, ratio float8, at timestamptz, raw bytea, mood mood, list int[],
    g small, hash hll_hashval, name varchar(40), big text,
    twice int8 GENERATED ALWAYS AS (id * 2) STORED
);
SELECT setseed(0.25);
CREATE FUNCTION maybe(anyelement, int) RETURNS anyelement LANGUAGE sql
    AS 'SELECT CASE WHEN $2 < 2500 OR random() > 0.1 THEN $1 END';
INSERT INTO t SELECT
    maybe(i % 3 = 0, i), maybe(repeat('x', i % 7), i), maybe(i % 50 - 25, i), maybe(i - 900, i),
    maybe(repeat('é', i % 150) || i % 400, i), maybe(i % 700 - 350, i), maybe(i % 9, i),
    maybe(md5((i % 800)::text)::uuid, i), i, maybe(round((i % 12) / 4.0, 2 + i % 2), i),
    maybe((i % 5 - 2) * 0.0::float8 + i % 2, i),
    maybe(timestamptz '2026-01-01' + i * interval '7 minutes', i), maybe(int4send(i % 300), i),
    maybe((enum_range(NULL::mood))[1 + i % 3], i), maybe(ARRAY[i % 4, i % 5], i), maybe(i % 11, i),
    maybe(hll_hash_integer(i), i), maybe(CASE WHEN i % 40 > 0 THEN 'n' || i % 90 ELSE '' END, i),
    CASE WHEN i % 500 = 1 THEN (SELECT string_agg(md5(j || '-' || i % 3), '')
                                FROM generate_series(1, 400) j)
         WHEN i % 500 = 2 THEN repeat('squeeze' || i % 3, 3000) ELSE maybe('b' || i % 3, i) END
FROM generate_series(1, 5000) i;
ALTER TABLE t DROP gone, DROP lost, ADD late int8 DEFAULT 7, ADD later text DEFAULT 'old',
    ADD unset int;
UPDATE t SET late = id, later = label, unset = tiny WHERE id % 9 = 0;
DELETE FROM t WHERE id % 13 = 0;
ANALYZE t;
"""

COLUMNS = [
    *["flag", "tiny", "id", "label", "medium", "code", "key", "amount", "ratio", "at", "raw"],
    *["mood", "list", "g", "name", "big", "twice", "late", "later", "unset"],
]
HASHES = [
    "hash",
    "id::hll_hashval",
    "hll_hash_boolean(flag)",
    "hll_hash_smallint(tiny)",
    "hll_hash_integer(medium)",
    "hll_hash_integer(tiny, 99)",
    "hll_hash_integer(g)",
    "hll_hash_bigint(id)",
    "hll_hash_bigint(medium)",
    "hll_hash_bigint(tiny)",
    "hll_hash_text(label, 12345)",
    "hll_hash_text(name)",
    "hll_hash_text(big)",
    "hll_hash_bytea(raw)",
    "hll_hash_uuid(key)",
    "hll_hash_any(at)",
    "hll_hash_any(key)",
    "hll_hash_any(tiny)",
    "hll_hash_any(list)",
]
KEYS = [
    *["flag", "tiny", "code", "amount", "ratio", "mood", "list", "g", "name", "big", "later"],
    "unset",
    "tableoid",
    "medium % 7",
    "date_trunc('week', at)",
    "at::date",
    "upper(name)",
    "id > 100",
    "list || 1",
    "(g, flag)",
]
CONDITIONS = [
    "flag",
    "id % 2 = 0",
    "medium % 7 = 3",
    "label LIKE '%1' OR g IS NULL",
    "length(big) > 10",
    "late <> 7",
    "g IN (SELECT generate_series(1, 4)) OR flag",
    "id > (SELECT 1000)",
    "tiny < (SELECT max(x) FROM generate_series(1, t.g) x)",
    "ctid > '(3,5)'",
    "t::text LIKE '%glad%'",
    "current_setting('work_mem') <> ''",
    "id < -10000 + medium",
]


@pytest.fixture(scope="module")
def loaded(module_database: Database) -> Database:
    module_database.psql(TABLE)
    return module_database


@pytest.fixture
def events(db: Connection) -> Connection:
    db.execute(
        "CREATE TABLE events AS SELECT i AS id, i % 10 AS g FROM generate_series(1, 20000) i"
    )
    db.execute("ANALYZE events")
    return db


@pytest.mark.parametrize("column", COLUMNS)
def test_each_column_is_read_as_the_executor_reads_it(t: Connection, column: str) -> None:
    same(t, f"SELECT hll_add_agg({column}), count({column}) FROM t")


@pytest.mark.parametrize("call", HASHES)
def test_each_hash_call_is_fused(t: Connection, call: str) -> None:
    same(t, f"SELECT g, hll_add_agg({call}) FROM t GROUP BY g")


@pytest.mark.parametrize("key", [key for key in KEYS if key != "ratio"])
def test_each_key_is_fused_and_keeps_its_first_spelling(t: Connection, key: str) -> None:
    with settings(t, {**SERIAL, "enable_sort": "off" if key != "(g, flag)" else "on"}):
        same(t, f"SELECT ({key})::text, hll_add_agg(id) FROM t GROUP BY {key}")


@pytest.mark.parametrize("condition", [*CONDITIONS, "random() < 2"])
def test_any_where_clause_is_fused(t: Connection, condition: str) -> None:
    with settings(t, {"cpu_tuple_cost": "1000", "enable_tidscan": "off"}):
        same(t, f"SELECT hll_add_agg(id), count(*) FROM t WHERE {condition}")


def test_the_table_holds_toasted_and_compressed_values(t: Connection) -> None:
    toast = value(t, "SELECT reltoastrelid::regclass::text FROM pg_class WHERE relname = 't'")
    assert value(t, f"SELECT count(*) FROM {toast}") > 0
    assert value(t, "SELECT count(*) FROM t WHERE pg_column_size(big) < length(big) / 10") > 0


@pytest.mark.parametrize(
    "query",
    [
        "SELECT count(*) FROM t",
        "SELECT sum(id), max(at) FROM t GROUP BY g",
        "SELECT hll_add_agg(id), json_agg(g) FROM t",
        "SELECT hll_add_agg(id), array_agg(g) FROM t",
        "SELECT hll_add_agg(id), count(DISTINCT g) FROM t GROUP BY ROLLUP (g)",
        "SELECT hll_add_agg(id + random()) FROM t",
        "SELECT hll_add_agg(medium) FROM t GROUP BY id",
        "SELECT hll_add_agg(DISTINCT id) FROM t",
        "SELECT hll_add_agg(id ORDER BY at) FROM t",
        "SELECT hll_add_agg(id) FILTER (WHERE random() < 2) FROM t",
        "SELECT hll_add_agg(id) FROM t GROUP BY random() < 2",
        "SELECT hll_add_agg(id) FROM t GROUP BY unnest(list)",
        "SELECT hll_add_agg(id) FROM t TABLESAMPLE SYSTEM (50)",
        "SELECT hll_add_agg(t.id) FROM t JOIN t u USING (id)",
        "SELECT hll_add_agg(id) FROM (SELECT id FROM t LIMIT 4000) some_rows",
        "SELECT hll_add_agg(id) FROM (SELECT id FROM t UNION ALL SELECT late FROM t) twice",
    ],
)
def test_any_other_query_gets_the_ordinary_plan(t: Connection, query: str) -> None:
    assert "SketchScan" not in explain(t, query)


def test_the_first_query_of_a_session_gets_the_node(loaded: Database) -> None:
    for call in ["hll_add_agg(id)", "approx_count_distinct(id)", "hll_add_agg(hash, 10)"]:
        assert "Custom Scan (SketchScan)" in loaded.psql(f"EXPLAIN SELECT {call} FROM t")


def test_explain_counts_the_rows_and_the_memory(events: Connection) -> None:
    query = "SELECT g, hll_add_agg(id) FROM events WHERE id > 5000 GROUP BY g"
    [scan] = same(events, query)
    assert (scan["Rows Read"], scan["Rows Removed by Filter"]) == (20000, 5000)
    assert (scan["Group Key"], scan["Filter"]) == (["g"], "(id > 5000)")
    assert scan["Peak Memory Usage"] >= 10 * 16
    with settings(events, PARALLEL):
        [scan] = same(events, query)
    assert scan["Parallel Aware"]
    assert scan["Actual Loops"] > 1
    assert abs(scan["Rows Read"] * scan["Actual Loops"] - 20000) <= scan["Actual Loops"]


def test_a_selective_index_and_a_tiny_table_keep_their_plans(events: Connection) -> None:
    events.execute(
        "CREATE INDEX ON events (id); CREATE TABLE few AS TABLE events LIMIT 100; ANALYZE"
    )
    assert "Index" in explain(events, "SELECT hll_add_agg(g) FROM events WHERE id < 50")
    assert "Seq Scan" in explain(events, "SELECT hll_add_agg(g) FROM few")


@pytest.mark.parametrize("kilobytes", [64, 1024])
@pytest.mark.parametrize("key", ["g", "g::text", "g % 40"])
def test_more_groups_than_expected_stay_within_the_limit(
    db: Connection, kilobytes: int, key: str
) -> None:
    db.execute(
        """CREATE TABLE events WITH (autovacuum_enabled = off) AS
               SELECT i AS id, 0 AS g FROM generate_series(1, 60000) i;
           ANALYZE events;
           UPDATE events SET g = id % 20000"""
    )
    memory = {"work_mem": f"{kilobytes}kB", "hash_mem_multiplier": "1"}
    # So little memory makes the batches small, and the node is worth it only where tuples are dear.
    with settings(db, {**SERIAL, **memory, "cpu_tuple_cost": "1"}):
        [scan] = same(db, f"SELECT {key}, hll_add_agg(id), count(*) FROM events GROUP BY 1")
    assert scan["Peak Memory Usage"] <= kilobytes
    if kilobytes == 64 or key != "g % 40":
        assert scan["Actual Rows"] > value(db, f"SELECT count(DISTINCT {key}) FROM events")


@pytest.mark.parametrize("mode", [SERIAL, PARALLEL], ids=["serial", "parallel"])
@pytest.mark.parametrize("key", ["g", "name", "g, key", "tag"])
def test_many_scattered_groups_go_through_files(
    db: Connection, key: str, mode: dict[str, str]
) -> None:
    db.execute(
        """CREATE TABLE events AS
           SELECT nullif(i % 9000, 7) AS g, repeat('n', i % 9000 % 140) || i % 9000 AS name,
                  md5((i % 3)::text)::uuid AS key, ('t' || i % 9000)::name AS tag,
                  nullif(i, i / 10 * 10) AS id,
                  CASE WHEN i % 5000 = 0 THEN repeat(i::text, 9000)
                       WHEN i % 2 = 0 THEN '' END AS big
           FROM generate_series(1, 108000) i;
           CREATE STATISTICS related (ndistinct) ON g, key FROM events;
           ANALYZE events"""
    )
    inner = f"""SELECT {key}, hll_add_agg(id), count(big),
                       approx_count_distinct(big) FILTER (WHERE id > n)
                FROM events GROUP BY {key}"""
    limits = {"work_mem": "2MB", "hash_mem_multiplier": "1", "cpu_tuple_cost": "0.001"}
    with settings(db, {**mode, **limits, "random_page_cost": "100", "enable_sort": "off"}):
        if mode == SERIAL:
            [scan] = same(db, f"SELECT * FROM generate_series(500, 501) n, LATERAL ({inner}) twice")
        else:
            [scan] = same(db, inner.replace("> n", "> 500"))
        buffers = explain(db, inner.replace("> n", "> 500"), "ANALYZE, BUFFERS")
    assert "temp read" in buffers[buffers.index("SketchScan") :]
    assert scan["Peak Memory Usage"] <= 1024


def test_no_rows_no_values_and_no_matches_differ_as_ever(events: Connection) -> None:
    events.execute("UPDATE events SET id = NULL WHERE g = 1; ANALYZE events")
    both = "hll_add_agg(id), approx_count_distinct(id), count(id)"
    same(events, f"SELECT {both} FROM events WHERE g + 0 = 99")
    same(events, f"SELECT {both} FROM events WHERE g = 1")
    same(events, f"SELECT g, {both} FROM events WHERE g = 99 GROUP BY g")
    same(events, f"SELECT g, {both} FROM events WHERE g = 2 GROUP BY g")
    same(events, "SELECT g, hll_add_agg(id) FILTER (WHERE g < 3) FROM events GROUP BY g")


def test_columns_that_the_keys_determine_are_carried(t: Connection) -> None:
    same(t, "SELECT (medium % 5) + 1, hll_add_agg(id) FROM t GROUP BY medium % 5")
    same(t, "SELECT lower(name) || '!', hll_add_agg(id) FROM t GROUP BY lower(name)")
    same(t, "SELECT name, g, hll_add_agg(id) FROM t WHERE name = 'n5' GROUP BY name, g")


def test_dead_and_uncommitted_rows_are_not_counted(events: Connection, database: Database) -> None:
    query = "SELECT hll_add_agg(id), count(*) FROM events"
    events.execute("VACUUM events")
    events.execute("DELETE FROM events WHERE id % 3 = 0 OR id BETWEEN 2000 AND 4000")
    with database.connect() as writer, writer.transaction():
        writer.execute("INSERT INTO events SELECT -i, 1 FROM generate_series(1, 500) i")
        writer.execute("UPDATE events SET id = id + 100000 WHERE g = 2")
        same(events, query)
        same(writer, query)
        assert rows(writer, query)[0][1] == rows(events, query)[0][1] + 500
        with writer.transaction(force_rollback=True):
            writer.execute("DELETE FROM events WHERE g = 5")
        same(writer, query)


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_a_concurrent_writer_is_seen_as_the_level_says(
    events: Connection, database: Database, level: str
) -> None:
    query = "SELECT count(*), hll_add_agg(id) FROM events"
    events.execute(f"BEGIN ISOLATION LEVEL {level}")
    same(events, query)
    database.psql("INSERT INTO events SELECT -i, 1 FROM generate_series(1, 77) i")
    same(events, query)
    assert rows(events, query)[0][0] == 20000 + (77 if level == "READ COMMITTED" else 0)
    events.execute("COMMIT")


@pytest.mark.parametrize("write_first", [False, True])
def test_serializable_detects_write_skew(
    events: Connection, database: Database, write_first: bool
) -> None:
    read = "SELECT approx_count_distinct(id) FROM events"
    assert "SketchScan" in explain(events, read)
    steps = [read, "INSERT INTO events VALUES (0, 0)"]
    first, second = reversed(steps) if write_first else steps

    def interleave(other: Connection) -> None:
        for step in ["BEGIN ISOLATION LEVEL SERIALIZABLE", first, second, "COMMIT"]:
            events.execute(step)
            other.execute(step)

    with database.connect() as other, pytest.raises(psycopg.errors.SerializationFailure):
        interleave(other)


@pytest.fixture
def reader(events: Connection) -> Iterator[str]:
    events.execute("CREATE ROLE reader")
    yield "reader"
    events.execute("RESET ROLE; DROP OWNED BY reader; DROP ROLE reader")


def test_row_security_comes_before_any_condition(events: Connection, reader: str) -> None:
    events.execute(
        f"""GRANT SELECT ON events TO {reader};
            ALTER TABLE events ENABLE ROW LEVEL SECURITY;
            CREATE POLICY some_rows ON events USING (g + g + g + g < 12);
            CREATE FUNCTION peek(g int) RETURNS bool LANGUAGE plpgsql COST 0.0001
                AS 'BEGIN ASSERT g < 3; RETURN true; END';
            CREATE VIEW walled WITH (security_barrier) AS SELECT * FROM events WHERE g < 3;
            CREATE VIEW counted WITH (security_barrier) AS
                SELECT g, hll_add_agg(id) FROM events WHERE g < 3 GROUP BY g;
            GRANT SELECT ON walled, counted TO {reader};
            SET ROLE {reader}"""
    )
    query = "SELECT count(*), hll_add_agg(id) FROM events WHERE peek(g)"
    same(events, query)
    assert rows(events, query)[0][0] == 6000
    behind_barrier = query.replace("events", "walled")
    assert "SketchScan" not in explain(events, behind_barrier)
    assert rows(events, behind_barrier) == rows(events, query)
    same(events, "SELECT * FROM counted WHERE peek(g)")


def test_privileges_on_columns_and_functions_hold(events: Connection, reader: str) -> None:
    events.execute(
        f"""GRANT SELECT (g) ON events TO {reader};
            REVOKE EXECUTE ON FUNCTION hll_hash_integer, approx_count_distinct(anyelement)
                FROM public;
            SET ROLE {reader}"""
    )
    same(events, "SELECT hll_add_agg(g) FROM events")
    for call in ["hll_add_agg(id)", "hll_add_agg(hll_hash_integer(g))", "approx_count_distinct(g)"]:
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            events.execute(f"SELECT {call} FROM events")


@pytest.fixture
def parts(db: Connection) -> Connection:
    db.execute(
        """CREATE TABLE parts (day int, id int8, name text) PARTITION BY RANGE (day);
           CREATE TABLE a PARTITION OF parts FOR VALUES FROM (0) TO (3);
           CREATE TABLE b (name text, gone int, id int8, day int);
           ALTER TABLE b DROP gone;
           ALTER TABLE parts ATTACH PARTITION b FOR VALUES FROM (3) TO (6);
           CREATE TABLE c (id int8, day int, name text) PARTITION BY HASH (id);
           CREATE TABLE c0 PARTITION OF c FOR VALUES WITH (MODULUS 2, REMAINDER 0);
           CREATE TABLE c1 PARTITION OF c FOR VALUES WITH (MODULUS 2, REMAINDER 1);
           ALTER TABLE parts ATTACH PARTITION c FOR VALUES FROM (6) TO (9);
           INSERT INTO parts SELECT i % 9, i, 'n' || i % 20 FROM generate_series(1, 30000) i;
           ANALYZE parts"""
    )
    return db


@pytest.mark.parametrize(
    "mode",
    [
        SERIAL,
        PARALLEL,
        {**PARALLEL, "enable_parallel_append": "off"},
        {"enable_partitionwise_aggregate": "on"},
    ],
)
def test_partitions_are_scanned_and_pruned(parts: Connection, mode: dict[str, str]) -> None:
    def scanned(where: str) -> set[str]:
        query = f"SELECT name, hll_add_agg(id), count(*) FROM parts WHERE {where} GROUP BY name"
        return {scan["Relation Name"] for scan in same(parts, query)}

    with settings(parts, mode):
        assert scanned("true") == {"a", "b", "c0", "c1"}
        assert scanned("day >= 4") == {"b", "c0", "c1"}
        assert scanned("day = 4") == {"b"}
        assert scanned("day < length(current_user) - 3") == {"a", "b"}
        assert scanned("day = (SELECT 7)") == {"c0", "c1"}
        assert scanned("parts::text LIKE '%1)'") == {"a", "b", "c0", "c1"}


def test_inheritance_is_fused_and_a_foreign_partition_is_not(parts: Connection) -> None:
    parts.execute(
        """CREATE TABLE parent AS TABLE parts;
           CREATE TABLE child (extra text) INHERITS (parent);
           INSERT INTO child SELECT day, -id, name, 'x' FROM parts;
           ANALYZE parent, child;
           CREATE EXTENSION postgres_fdw;
           CREATE SERVER unused FOREIGN DATA WRAPPER postgres_fdw;
           CREATE FOREIGN TABLE far PARTITION OF parts FOR VALUES FROM (9) TO (12) SERVER unused"""
    )
    assert len(same(parts, "SELECT hll_add_agg(id) FROM parent")) == 2
    assert len(same(parts, "SELECT hll_add_agg(id) FROM ONLY parent")) == 1
    assert "SketchScan" not in explain(parts, "SELECT hll_add_agg(id) FROM parts")
    same(parts, "SELECT hll_add_agg(id) FROM parts WHERE day < 9")


def test_temporary_tables_and_materialized_views_are_fused(events: Connection) -> None:
    events.execute(
        "CREATE TEMP TABLE brief AS TABLE events; CREATE MATERIALIZED VIEW kept AS TABLE events"
    )
    same(events, "SELECT hll_add_agg(id) FROM brief")
    same(events, "SELECT hll_add_agg(id) FROM kept")


@pytest.mark.parametrize(
    "inner",
    [
        "SELECT hll_add_agg(id) FROM events WHERE g = n",
        "SELECT hll_add_agg(id) FILTER (WHERE g < n) FROM events",
        "SELECT g, hll_add_agg(id) FROM events WHERE id > 5000 * n GROUP BY g",
        "SELECT g = n, hll_add_agg(id) FROM events GROUP BY 1",
        "SELECT g, hll_add_agg(id) FROM events WHERE n > 1 GROUP BY g ORDER BY g LIMIT n",
    ],
)
def test_a_rescan_starts_afresh(events: Connection, inner: str) -> None:
    [scan] = same(events, f"SELECT * FROM generate_series(1, 4) n, LATERAL ({inner}) each_n")
    assert scan["Actual Loops"] >= 3


def test_a_parallel_scan_is_rescanned(events: Connection) -> None:
    query = """SELECT * FROM (SELECT hll_add_agg(id) FROM events) counted
               RIGHT JOIN (VALUES (1), (2), (3)) three (n) ON true"""
    with settings(events, {**PARALLEL, "enable_material": "off"}):
        [scan] = same(events, query)
    assert scan["Parallel Aware"]
    assert scan["Actual Loops"] > 3


def test_a_prepared_statement_follows_its_parameters_and_the_settings(events: Connection) -> None:
    events.execute("SET plan_cache_mode = force_generic_plan")
    events.execute(
        "PREPARE one (int) AS SELECT hll_add_agg(hll_hash_integer(id)) FROM events WHERE g = $1"
    )
    for g in [1, 2, 99]:
        same(events, f"EXECUTE one ({g})")
    rows(events, "EXECUTE one (1)")
    events.execute("SET hll.default_log2m = 9; ALTER TABLE events ADD more int DEFAULT 1")
    same(events, "EXECUTE one (1)")
    assert value(events, "EXECUTE one (1)").startswith("\\x1489")


@pytest.mark.parametrize("kind", ["NO SCROLL", "SCROLL", "NO SCROLL CURSOR WITH HOLD"])
def test_a_cursor_keeps_its_snapshot_between_fetches(events: Connection, kind: str) -> None:
    query = "SELECT g, hll_add_agg(id) FROM events GROUP BY g ORDER BY g"
    with settings(events, UNFUSED):
        expected = events.execute(query).fetchall()
    declare = f"DECLARE c {kind if 'CURSOR' in kind else kind + ' CURSOR'} FOR {query}"
    assert "SketchScan" in explain(events, declare)
    events.execute(f"BEGIN; {declare}; DELETE FROM events")
    fetched = events.execute("FETCH 3 FROM c").fetchall()
    if "HOLD" in kind:
        events.execute("COMMIT")
    assert fetched + events.execute("FETCH ALL FROM c").fetchall() == expected
    if kind == "SCROLL":
        assert events.execute("FETCH BACKWARD ALL FROM c").fetchall() == expected[::-1]


def test_a_volatile_condition_runs_once_for_each_row_in_order(events: Connection) -> None:
    events.execute("CREATE SEQUENCE calls")
    query = "SELECT count(*), hll_add_agg(id) FROM events WHERE nextval('calls') = id"
    assert "SketchScan" in explain(events, query)
    assert rows(events, query)[0][0] == value(events, "SELECT currval('calls')") == 20000


def test_an_error_in_a_condition_arrives_whole(events: Connection) -> None:
    events.execute(
        """CREATE FUNCTION picky(id int) RETURNS bool LANGUAGE plpgsql COST 1 AS $$
           BEGIN IF id = 15000 THEN RAISE 'no' USING ERRCODE = 'HL001'; END IF;
           RETURN true; END $$"""
    )
    query = "SELECT hll_add_agg(id) FROM events WHERE picky(id)"
    assert "SketchScan" in explain(events, query)
    with pytest.raises(psycopg.Error) as raised:
        events.execute(query)
    assert raised.value.sqlstate == "HL001"
    assert "picky" in (raised.value.diag.context or "")
    same(events, "SELECT hll_add_agg(id) FROM events")


def test_expressions_may_be_compiled(t: Connection) -> None:
    compiled = {"jit": "on", "jit_above_cost": "0", "jit_inline_above_cost": "-1"}
    with settings(t, {**compiled, "enable_tidscan": "off"}):
        same(t, "SELECT medium % 7, hll_add_agg(id) FROM t WHERE later <> label GROUP BY 1")
        same(t, "SELECT hll_add_agg(id) FROM t WHERE ctid > '(2,1)' AND unset IS NULL")


@pytest.mark.parametrize("where", ["", "WHERE length(md5(repeat(big, 2))) > 0"])
def test_a_timeout_ends_the_scan(db: Connection, where: str) -> None:
    # Each row unpacks to 8 MB, so the whole scan would take many seconds.
    db.execute(
        """CREATE TABLE one AS SELECT repeat('x', 8000000) AS big;
           CREATE TABLE many AS SELECT big FROM one, generate_series(1, 600);
           ANALYZE many"""
    )
    query = f"SELECT {', '.join(f'hll_add_agg(big, {p})' for p in range(4, 15))} FROM many {where}"
    db.execute("SET cpu_tuple_cost = 1")
    assert "SketchScan" in explain(db, query)
    db.execute("SET statement_timeout = '100ms'")
    stat = Path(f"/proc/{db.info.backend_pid}/schedstat")
    before = int(stat.read_text().split()[0])
    with pytest.raises(psycopg.errors.QueryCanceled):
        db.execute(query)
    assert int(stat.read_text().split()[0]) - before < 1e9, "nanoseconds of the backend's CPU"


def test_the_rows_count_in_the_statistics(events: Connection) -> None:
    read = "SELECT seq_tup_read FROM pg_stat_xact_user_tables WHERE relname = 'events'"
    with events.transaction(), settings(events, SERIAL):
        before = value(events, read)
        assert sketch_scans(events, "SELECT hll_add_agg(id) FROM events")
        assert value(events, read) - before == 20000


def test_a_database_without_the_extension_is_left_alone(server: Server) -> None:
    database = server.create_database(extension=False)
    with database.connect() as db:
        db.execute(
            """LOAD 'hll';
               SET hll.approximate_count_distinct = on;
               CREATE TABLE events AS SELECT i AS id FROM generate_series(1, 20000) i;
               CREATE AGGREGATE hll_add_agg(int)
                   (SFUNC = int4larger, STYPE = int, COMBINEFUNC = int4larger)"""
        )
        assert "SketchScan" not in explain(db, "SELECT hll_add_agg(id), count(*) FROM events")
        assert value(db, "SELECT count(DISTINCT id) FROM events") == 20000
    database.drop()


def test_hooks_installed_earlier_are_still_called(tree: Tree) -> None:
    modules.install(tree, "earlier_hooks")
    preloading = {"session_preload_libraries": "earlier_hooks"}
    with tree.server(settings=preloading) as server, server.create_database().connect() as db:
        db.execute("CREATE TABLE events AS SELECT i AS id FROM generate_series(1, 20000) i")
        db.execute("SELECT hll_empty()")
        notices: list[str | None] = []
        db.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        assert "SketchScan" in explain(db, "SELECT hll_add_agg(id) FROM events")
        assert notices == ["earlier planner hook", "earlier grouping hook"]
