"""Every type is counted as count(DISTINCT) counts it, and hashed as docs/hashing.md says."""

import re
from collections.abc import Iterator, Sequence

import psycopg
import pytest

from runner import ROOT, Connection
from support import hashing as h
from support.value_samples import PORTABLE, SCHEMA, samples

# Types that have no literals, with a query for some values. They borrow another type's equality.
STATISTICS = """
CREATE TABLE measured AS SELECT i % 10 AS a, i % 20 AS b, i % 7 AS c FROM generate_series(1, 500) i;
CREATE STATISTICS ab ON a, b FROM measured;
CREATE STATISTICS ab_again ON a, b FROM measured;
CREATE STATISTICS abc ON a, b, c FROM measured;
ANALYZE measured;
"""
FROM_CATALOGS = {
    "pg_node_tree": "SELECT ev_action FROM pg_rewrite ORDER BY oid LIMIT 20",
    "pg_ndistinct": "SELECT stxdndistinct FROM pg_statistic_ext_data",
    "pg_dependencies": "SELECT stxddependencies FROM pg_statistic_ext_data",
    "pg_mcv_list": "SELECT stxdmcv FROM pg_statistic_ext_data",
}
# They can be hashed but not sorted, so SELECT DISTINCT takes them and count(DISTINCT) does not.
UNSORTABLE = {"xid", "cid", "aclitem"}
NO_PLAIN_ARRAY = {"record", "int4[]", "int2vector", "oidvector"}


@pytest.fixture
def typed(db: Connection) -> Connection:
    """A database with the types that the samples use."""
    db.execute(SCHEMA)
    return db


def all_samples(db: Connection) -> dict[str, list[h.Value]]:
    return samples(db.info.server_version // 10_000)


def values_of(expressions: Sequence[str]) -> str:
    return "VALUES " + ", ".join(f"({expression})" for expression in expressions)


def sources(db: Connection) -> Iterator[tuple[str, str]]:
    """Each type, and then its array type, with a query for values of it."""
    db.execute(STATISTICS + "CREATE EXTENSION citext")
    yield from FROM_CATALOGS.items()
    yield "citext", values_of([h.literal(word, "citext") for word in ("a", "A", "a ", "É", "é")])
    for name, values in all_samples(db).items():
        query = values_of([value.sql for value in values])
        # A table cannot hold an anonymous row.
        if name != "record":
            yield name, query
        if name not in NO_PLAIN_ARRAY:
            pairs = f"({query}) a(a), ({query}) b(b)"
            yield f"{name}[]", f"SELECT ARRAY[a, NULL::{name}, b] FROM {pairs}"


def test_every_built_in_type_with_an_equality_has_samples_and_the_rest_are_refused(
    typed: Connection,
) -> None:
    sampled = {*all_samples(typed), *FROM_CATALOGS}
    built_in = typed.execute(
        """SELECT quote_ident(typname), format_type(oid, NULL) FROM pg_type t
           WHERE typnamespace = 'pg_catalog'::regnamespace AND typtype NOT IN ('c', 'p')
             AND NOT EXISTS (SELECT FROM pg_type e WHERE e.typarray = t.oid)"""
    ).fetchall()
    unsampled = [(name, title) for name, title in built_in if not {name, name.strip('"')} & sampled]
    assert {"json", "point", "xml"} <= {title for _, title in unsampled}
    for name, title in unsampled:
        with pytest.raises(psycopg.errors.UndefinedFunction):
            typed.execute(f"SELECT DISTINCT NULL::{name}")
        with pytest.raises(psycopg.errors.UndefinedFunction, match=f"of type {title}\n") as refusal:
            typed.execute(f"SELECT approx_count_distinct(NULL::{name})")
        assert "Cast" in (refusal.value.diag.message_hint or "")


def test_each_sample_has_the_documented_kind_and_hash(typed: Connection) -> None:
    for name, values in all_samples(typed).items():
        arrays = [] if name in NO_PLAIN_ARRAY else [h.array([*values, None], name)]
        for value in [*values, *arrays, h.row(*values)]:
            found = typed.execute(
                f"SELECT hll_info(hll_add_agg({value.sql})) ->> 'key', {h.hash_of(value.sql)}"
            ).fetchone()
            assert found == (value.kind, value.hash), value.sql


def test_the_pinned_hashes_are_the_documented_ones() -> None:
    output = (ROOT / "tests/expected/pinned_hashes.out").read_text()
    pinned = re.findall(r"^([0-9a-f]{16}) (\w+) (.*)$", output, re.MULTILINE)
    assert pinned == [(v.hash, v.kind, v.sql) for values in PORTABLE.values() for v in values]


def test_the_manual_numbers_the_kinds_as_they_are_stored() -> None:
    page = (ROOT / "docs/hashing.md").read_text()
    rows = re.findall(r"^\| (\d+) \| `([\w ]+)` \|", page, re.MULTILINE)
    assert {int(number): name for number, name in rows} == dict(list(enumerate(h.KINDS))[1:])


def assert_counted_exactly(db: Connection, name: str, source: str) -> None:
    """In serial and parallel plans, in a sliding window and under GROUPING SETS."""
    db.execute(
        f"""DROP TABLE IF EXISTS t;
            CREATE TABLE t WITH (parallel_workers = 2) AS
            SELECT row_number() OVER () AS id, g, v FROM ({source}) s(v), generate_series(0, 2) g"""
    )
    exact = "count(DISTINCT v::text)" if name.rstrip("[]") in UNSORTABLE else "count(DISTINCT v)"
    ours = "approx_count_distinct(v), hll_count(hll_add_agg(v))"
    grouped = db.execute(
        f"SELECT {exact}, {ours} FROM t GROUP BY GROUPING SETS ((), (g), (id % 4))"
    ).fetchall()
    windows = db.execute(
        f"""SELECT (SELECT {exact} FROM t WHERE id BETWEEN o.id - 7 AND o.id),
                   approx_count_distinct(v) OVER w, hll_count(hll_add_agg(v) OVER w)
            FROM t o WINDOW w AS (ORDER BY id ROWS 7 PRECEDING) ORDER BY id LIMIT 40"""
    ).fetchall()
    assert all(len(set(counts)) == 1 for counts in grouped + windows), name
    total = max(grouped)[0]
    assert total > 1, name
    assert db.execute(f"SELECT {ours} FROM t").fetchone() == (total, total), name
    assert db.execute("SELECT theta_count(theta_add_agg(v)) FROM t").fetchone() == (total,), name

    with db.transaction():
        db.execute(
            """SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;
               SET LOCAL parallel_leader_participation = off"""
        )
        assert "Gather" in str(db.execute(f"EXPLAIN SELECT {ours} FROM t").fetchall()), name
        assert db.execute(f"SELECT {ours} FROM t").fetchone() == (total, total), name


def test_every_type_is_counted_exactly_in_every_kind_of_plan(typed: Connection) -> None:
    for name, source in sources(typed):
        assert_counted_exactly(typed, name, source)


ANYCASE = """CREATE COLLATION anycase
    (provider = icu, locale = '@colStrength=secondary', deterministic = false)"""


def test_text_is_counted_by_a_nondeterministic_collation(db: Connection) -> None:
    if not db.execute("SELECT FROM pg_collation WHERE collname = 'und-x-icu'").rowcount:
        # This build of PostgreSQL has no ICU, and so no such collation.
        with pytest.raises(psycopg.errors.FeatureNotSupported):
            db.execute(ANYCASE)
        return
    db.execute(
        f"""{ANYCASE};
            CREATE DOMAIN word AS text COLLATE anycase;
            CREATE TYPE both_ways AS (loose text COLLATE anycase, strict text);
            CREATE TYPE wordrange AS RANGE (subtype = text, collation = anycase);
            CREATE TYPE byterange AS RANGE
                (subtype = text, collation = anycase, subtype_opclass = text_pattern_ops);
            CREATE TABLE words (w) AS
                SELECT unnest(ARRAY['a', 'A', 'a ', 'é', U&'e\\0301', 'É', 'e'])"""
    )
    types = ["text", "varchar", "char(4)", "name"]
    for expression in [
        *(f"w::{name} COLLATE anycase" for name in types),
        *["w::word", "ARRAY[w] COLLATE anycase", "wordrange(w, NULL)"],
        *["(w, 'x')::both_ways", "('x', w)::both_ways"],
    ]:
        assert_counted_exactly(db, expression, f"SELECT {expression} FROM words")

    found = db.execute(
        """SELECT approx_count_distinct((w COLLATE anycase, 1)), approx_count_distinct((w, 1)),
                  hll_info(hll_add_agg(w::word)) ->> 'key' FROM words"""
    )
    assert found.fetchone() == (4, 7, "collated text")
    theirs = db.execute("SELECT hashtextextended('a' COLLATE anycase, 0)").fetchall()[0][0]
    hashes = ", ".join(h.hash_of(f"'A'::{name} COLLATE anycase") for name in types)
    assert set(db.execute(f"SELECT {hashes}").fetchall()[0]) == {h.integer(theirs).hash}
    with pytest.raises(psycopg.errors.UndefinedFunction, match="type byterange"):
        db.execute("SELECT approx_count_distinct(byterange('a', 'b'))")
