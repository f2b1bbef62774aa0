"""A value's hash does not depend on how it is stored, and hashing it is safe at any size."""

import re
from pathlib import Path

import psycopg
import pytest

from runner import Connection, Database, Server
from support import hashing as h


def one(db: Connection, query: str) -> object:
    return db.execute(query).fetchall()[0][0]


def texts(word: str) -> list[h.Value]:
    """Every place for a string. The keys and lexemes sort otherwise in some encodings."""
    return [
        *(h.text(word, name) for name in ("text", "varchar", "char(9)", "name", "mood")),
        h.array([h.text(word)], "text"),
        h.row(h.text(word)),
        h.jsonb("{" + ", ".join(f'"{key}": "{word}"' for key in [*word, "zz"]) + "}"),
        h.tsvector(" ".join(word)),
        h.tsquery(word, word),
    ]


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("LATIN1", "aéÿ"),
        ("WIN1252", "€éa"),
        ("KOI8R", "юабz"),
        ("EUC_JP", "亜一a"),
        ("SQL_ASCII", "aé"),
    ],
)
def test_text_is_hashed_as_utf8_in_any_database(server: Server, encoding: str, word: str) -> None:
    database = server.create_database(options=f"ENCODING {encoding} LOCALE 'C' TEMPLATE template0")
    with database.connect(client_encoding="UTF8") as db:
        db.execute(f"CREATE TYPE mood AS ENUM ('{word}')")
        for value in texts(word):
            assert one(db, f"SELECT {h.hash_of(value.sql)}") == value.hash, value.sql
        foreign = f"SELECT hll_add_agg('{word}'::text, 'redis')::bytea"
        with server.create_database().connect() as utf8:
            assert one(db, foreign) == one(utf8, foreign)
    database.drop()


def test_bytes_that_stand_for_no_character_are_counted_too(server: Server) -> None:
    database = server.create_database(options="ENCODING WIN1252 LOCALE 'C' TEMPLATE template0")
    with database.connect(client_encoding="UTF8") as db:
        assert one(db, "SELECT approx_count_distinct(chr(i)) FROM generate_series(1, 255) i") == 255
        assert one(db, f"SELECT {h.hash_of('chr(129)')}") == h.bytea(b"\xff\x81").hash
    database.drop()


@pytest.mark.parametrize("storage", ["extended", "external", "main"])
def test_a_toasted_value_hashes_as_a_plain_one(db: Connection, storage: str) -> None:
    long = h.text("ab" * 20_000)
    values = [
        *[
            long,
            h.text("ab" * 20_000 + "  ", "bpchar"),
            h.bits("10" * 40_000),
            h.numeric("12" * 2_000 + "e0"),
        ],
        *[h.array([h.integer(7)] * 3_000, "int4"), h.jsonb(str([1] * 3_000))],
        *[h.row(long, h.integer(1)).cast("holder"), h.span("textrange", long, None)],
    ]
    db.execute(
        "CREATE TYPE holder AS (a text, b int); CREATE TYPE textrange AS RANGE (subtype = text)"
    )
    for value in values:
        db.execute(
            f"""DROP TABLE IF EXISTS t; CREATE TABLE t AS SELECT {value.sql} AS v WITH NO DATA;
                ALTER TABLE t ALTER v SET STORAGE {storage}; INSERT INTO t SELECT {value.sql}"""
        )
        found = db.execute(f"SELECT {h.hash_of('v')}, {h.hash_of('t')} FROM t").fetchone()
        assert found == (value.hash, h.row(value).hash), value.kind


def test_expanded_arrays_and_rows_hash_as_flat_ones(db: Connection) -> None:
    db.execute(
        f"""CREATE TYPE pair AS (a int, b int[]);
            CREATE FUNCTION hashes() RETURNS text[] LANGUAGE plpgsql AS $$
            DECLARE a int[] := '{{1}}'; p pair;
            BEGIN
                a[3] := 3; p.a := 1; p.b := a;
                RETURN ARRAY[{h.hash_of("a")}, {h.hash_of("p")},
                             hll_count(hll_insert_all(NULL, a))::text];
            END $$"""
    )
    array = h.array([h.integer(1), None, h.integer(3)], "int4")
    assert one(db, "SELECT hashes()") == [array.hash, h.row(h.integer(1), array).hash, "2"]


def test_a_cached_expression_follows_changes_to_its_types(db: Connection) -> None:
    db.execute(
        f"""CREATE TYPE mood AS ENUM ('sad'); CREATE TYPE inner_row AS (a int);
            CREATE TYPE outer_row AS (r inner_row, m mood);
            CREATE FUNCTION hash(v outer_row) RETURNS text LANGUAGE plpgsql
                AS $$ BEGIN RETURN {h.hash_of("v")}; END $$"""
    )
    number, word = h.integer(1), h.text("x")
    with db.transaction():
        assert (
            one(db, "SELECT hash(ROW(ROW(1), 'sad'))") == h.row(h.row(number), h.text("sad")).hash
        )
        db.execute(
            """ALTER TYPE mood RENAME VALUE 'sad' TO 'x';
               ALTER TYPE inner_row DROP ATTRIBUTE a, ADD ATTRIBUTE b text"""
        )
        assert one(db, "SELECT hash(ROW(ROW('x'), 'x'))") == h.row(h.row(word), word).hash


def test_a_row_stored_before_a_column_was_added_has_it_as_null(db: Connection) -> None:
    db.execute(
        """CREATE TYPE grows AS (a int); CREATE TABLE t AS SELECT ROW(1)::grows AS v;
           ALTER TYPE grows ADD ATTRIBUTE b text; INSERT INTO t VALUES (ROW(1, NULL))"""
    )
    assert one(db, "SELECT approx_count_distinct(v) FROM t") == 1


def test_values_that_name_their_own_types_may_differ_from_row_to_row(db: Connection) -> None:
    rows = "VALUES (ROW(1)), (ROW('1'::text)), (ROW(1::int8)), (ROW(1, 2)), (ROW('1')), (ROW())"
    assert one(db, f"SELECT approx_count_distinct(v) FROM ({rows}) t(v)") == 4
    db.execute("CREATE TABLE t (a, b, c) AS VALUES (1, 1.5, 1::int8), (1, 1.5, 1); ANALYZE t")
    assert (
        one(
            db,
            "SELECT approx_count_distinct(most_common_vals) FROM pg_stats WHERE tablename = 't'",
        )
        == 2
    )


@pytest.mark.parametrize(
    ("type_name", "start", "wrap"),
    [("jsonb", "'1'::jsonb", "jsonb_build_array(v)"), ("record", "ROW(1)", "ROW(v)")],
)
def test_too_deep_a_value_is_an_error(
    db: Connection, type_name: str, start: str, wrap: str
) -> None:
    body = f"""CREATE FUNCTION deep(depth int) RETURNS bigint LANGUAGE plpgsql AS $$
               DECLARE v {type_name} := {start};
               BEGIN
                   FOR i IN 1..depth LOOP v := {wrap}; END LOOP;
                   SET LOCAL max_stack_depth = '100kB';
                   RETURN hll_count(hll_insert(NULL, v));
               END $$"""
    db.execute(body)
    assert one(db, "SELECT deep(20)") == 1
    with pytest.raises(psycopg.errors.StatementTooComplex) as error:
        db.execute("SELECT deep(2000)")
    assert "at RETURN" in (error.value.diag.context or "")


def peak_memory(db: Connection) -> int:
    status = Path(f"/proc/{db.info.backend_pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+) kB", status)[0]) * 1024


def test_a_value_far_larger_than_it_is_stored_takes_little_memory_and_can_be_cancelled(
    db: Connection,
) -> None:
    db.execute("CREATE TABLE t AS SELECT repeat('a', 100000) AS v; CREATE SEQUENCE finished")
    huge = "SELECT setval('finished', hll_count(hll_insert(NULL, array_fill(t, ARRAY[{}])))) FROM t"
    db.execute(huge.format(1))
    before = peak_memory(db)
    assert one(db, huge.format(3_000)) == 1
    assert peak_memory(db) - before < 30 << 20

    db.execute("SELECT setval('finished', 2); SET statement_timeout = '200ms'")
    with pytest.raises(psycopg.errors.QueryCanceled):
        db.execute(huge.format(50_000))
    db.execute("RESET statement_timeout")
    assert one(db, "SELECT last_value FROM finished") == 2


def test_memory_stays_flat_over_a_million_rows(database: Database) -> None:
    values = (
        "(i, i::numeric, ARRAY[i::text], to_jsonb(i), int4range(i, NULL), 'ok'::mood, 'a'::citext)"
    )
    query = f"""SELECT approx_count_distinct({values}), hll_add_agg(i::text::name, 'murmur3')
                FROM (SELECT generate_series(1, %s) AS i) s"""
    with database.connect() as db:
        db.execute("CREATE TYPE mood AS ENUM ('ok'); CREATE EXTENSION citext; SET jit = off")
        db.execute(query, [50_000])
        before = peak_memory(db)
        count = db.execute(query, [1_000_000]).fetchall()[0][0]
        assert peak_memory(db) - before < 2 << 20
    assert count == pytest.approx(1_000_000, rel=0.03)
