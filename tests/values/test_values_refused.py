"""Types that bring their own equality, and those that get an error in place of a wrong count."""

import psycopg
import pytest
from psycopg.errors import Diagnostic

from runner import Connection
from support import hashing as h
from support.value_samples import SCHEMA, samples

FOREIGN = ["redis", "datasketches", "bigquery", "trino", "barebones"]
FAMILIES = ["xxh3", "murmur3", *FOREIGN]


def refusal(db: Connection, query: str) -> Diagnostic:
    with pytest.raises(psycopg.Error) as error:
        db.execute(query)
    return error.value.diag


@pytest.mark.parametrize(
    ("name", "value", "fix"),
    [
        ("hll", "hll_empty()", "hll_union_agg"),
        ("cms", "cms_empty()", "cms_union_agg"),
        ("theta", "(SELECT theta_add_agg(1))", "theta_union_agg"),
        ("hll_hashval", "hll_hash_integer(1)", "plain value"),
    ],
)
def test_a_sketch_or_a_hash_is_no_value(db: Connection, name: str, value: str, fix: str) -> None:
    db.execute(f"CREATE DOMAIN wrapped AS {name}; CREATE SCHEMA elsewhere")
    db.execute("ALTER EXTENSION hll SET SCHEMA elsewhere; SET search_path = elsewhere, public")
    for call in [
        *(f"approx_count_distinct({v})" for v in (value, f"ARRAY[{value}]", f"(1, {value})")),
        *(f"hll_add_agg({value}::wrapped, '{family}'::text)" for family in FAMILIES),
        f"hll_insert(NULL, {value})",
        f"hll_insert_all(NULL, ARRAY[{value}])",
        f"hll_insert_all(NULL, ARRAY[{value}::wrapped])",
    ]:
        error = refusal(db, f"SELECT {call}")
        assert error.sqlstate == "42804", call
        assert fix in (error.message_hint or ""), call


def test_another_type_named_hll_is_a_value(db: Connection) -> None:
    db.execute("CREATE SCHEMA other; CREATE TYPE other.hll AS ENUM ('a')")
    assert db.execute("SELECT approx_count_distinct('a'::other.hll)").fetchone() == (1,)


def test_an_extension_type_goes_through_its_own_hash_function(db: Connection) -> None:
    db.execute("CREATE EXTENSION citext")
    theirs, *ours = db.execute(
        f"""SELECT citext_hash_extended('a', 0), {h.hash_of("'A'::citext")},
                   hll_info(hll_add_agg('A'::citext)) ->> 'key'"""
    ).fetchall()[0]
    assert ours == [h.integer(theirs).hash, "extension"]


# A row type whose own operator class holds 1.0 and 1.00 apart, as the class for all rows does not.
IMAGE = """
CREATE TYPE image AS (n numeric);
CREATE FUNCTION image_cmp(a image, b image) RETURNS int LANGUAGE sql IMMUTABLE
    AS 'SELECT bttextcmp(a.n::text, b.n::text)';
CREATE FUNCTION image_eq(a image, b image) RETURNS bool LANGUAGE sql IMMUTABLE
    AS 'SELECT image_cmp(a, b) = 0';
CREATE FUNCTION image_lt(a image, b image) RETURNS bool LANGUAGE sql IMMUTABLE
    AS 'SELECT image_cmp(a, b) < 0';
CREATE OPERATOR = (LEFTARG = image, RIGHTARG = image, FUNCTION = image_eq);
CREATE OPERATOR < (LEFTARG = image, RIGHTARG = image, FUNCTION = image_lt);
CREATE OPERATOR CLASS image_ops DEFAULT FOR TYPE image USING btree
    AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 image_cmp(image, image);
"""


def test_a_type_with_its_own_equality_needs_a_hash_function_that_agrees(db: Connection) -> None:
    db.execute(IMAGE)
    query = """SELECT count(DISTINCT v), approx_count_distinct(v)
               FROM (VALUES ('(1.0)'::image), ('(1.00)'), ('(1.0)')) t(v)"""
    error = refusal(db, query)
    assert (error.sqlstate, error.message_primary) == ("42883", "cannot hash values of type image")
    assert "::text" in (error.message_hint or "")

    db.execute(
        """CREATE FUNCTION image_hash(a image, seed int8) RETURNS int8 LANGUAGE sql IMMUTABLE
               AS 'SELECT hashtextextended(a.n::text, seed)';
           CREATE OPERATOR CLASS image_ops DEFAULT FOR TYPE image USING hash
               AS OPERATOR 1 =, FUNCTION 2 image_hash(image, int8)"""
    )
    assert db.execute(query).fetchone() == (2, 2)


@pytest.mark.parametrize(
    ("value", "sqlstate", "named"),
    [
        ("NULL::json[]", "42883", "json within json[]"),
        ("NULL::place", "42883", "point within place"),
        ("(1, '{}'::json)", "42883", "json"),
        ("'a'::cstring", "42883", "cstring"),
        ("NULL::imagerange", "42883", "imagerange"),
        ("a || b", "42P22", "text"),
    ],
)
def test_a_refusal_names_the_type(db: Connection, value: str, sqlstate: str, named: str) -> None:
    db.execute(
        """CREATE TYPE place AS (at point); CREATE TYPE amount AS (n numeric);
           CREATE TYPE imagerange AS RANGE (subtype = amount, subtype_opclass = record_image_ops);
           CREATE TABLE t AS SELECT 'a' COLLATE "C" AS a, 'b' COLLATE "POSIX" AS b"""
    )
    error = refusal(db, f"SELECT approx_count_distinct({value}) FROM t")
    assert error.sqlstate == sqlstate
    assert error.message_primary == f"cannot hash values of type {named}"


def test_a_literal_is_text(db: Connection) -> None:
    for family in FAMILIES:
        same = f"SELECT hll_add_agg('é', '{family}'::text) = hll_add_agg('é'::text, '{family}')"
        assert db.execute(same).fetchone() == (True,), family


def test_murmur3_is_hll_hash_any_which_has_a_value_or_an_error_for_every_type(
    db: Connection,
) -> None:
    db.execute(SCHEMA)
    found = samples(db.info.server_version // 10_000)
    expressions = [values[-1].sql for name, values in found.items() if name != "aclitem"]
    expressions += ["'a'::cstring", "point(1, 2)", "'{}'::json", "pg_sleep(0)", "box(point(1, 2))"]
    for value in expressions:
        same = f"SELECT hll_add_agg({value}, 11, 'murmur3') = hll_add_agg(hll_hash_any({value}))"
        assert db.execute(same).fetchone() == (True,), value
    error = refusal(db, f"SELECT hll_hash_any({found['aclitem'][0].sql})")
    assert (error.sqlstate, "aclitem" in (error.message_primary or "")) == ("42883", True)


@pytest.mark.parametrize("family", FOREIGN)
def test_a_foreign_family_takes_only_the_types_that_its_system_has(
    db: Connection, family: str
) -> None:
    db.execute("CREATE DOMAIN id AS int2")
    alike = [
        ["(-7)::id", "-7", "(-7)::int8"],
        ["'a'::char(3)", "'a'::name", "'a'::varchar", "'a'::bytea"],
    ]
    refused = ["1.5", "true", "gen_random_uuid()", "ARRAY[1]"]
    takes_floats = family in ("trino", "datasketches")
    if takes_floats:
        alike.append(["1.5::float4", "1.5::float8"])
    else:
        refused.append("1.5::float8")
    for values in alike:
        sketches = ", ".join(f"hll_add_agg({value}, '{family}')" for value in values)
        assert len(set(db.execute(f"SELECT {sketches}").fetchall()[0])) == 1, values
    for value in refused:
        error = refusal(db, f"SELECT hll_add_agg({value}, '{family}')")
        assert error.sqlstate == "0A000", value
        assert ("double precision" in (error.message_detail or "")) == takes_floats
        assert "in both systems" in (error.message_hint or "")
