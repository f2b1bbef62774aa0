"""For each release: tables of the sketches that it brought, and questions about them."""

from collections.abc import Sequence
from dataclasses import dataclass

from runner import Database


@dataclass(frozen=True)
class Application:
    sql: str
    """Creates it in the schema `app`, after the applications of earlier releases."""
    variety: dict[str, str]
    """Queries and their results, which show that it holds each stored form."""
    questions: dict[str, str]
    lookups: dict[str, str]
    """Each must find every row through the index that it is named after."""


FAMILIES = ["xxh3", "murmur3", "redis", "datasketches", "bigquery", "trino", "barebones"]
FORMATS = FAMILIES[2:]

# Each kind of key. Only xxh3 and cms take them all.
VALUES = {
    "integer": "i",
    "text": "'visitor-' || i",
    "float": "i / 7::float8",
    "numeric": "i / 8.0",
    "bytea": "int4send(i)",
    "uuid": "md5(i::text)::uuid",
    "date": "date '2020-01-01' + i",
    "timestamptz": "to_timestamp(i)",
    "jsonb": "jsonb_build_object('id', i)",
    "array": "ARRAY[i, 1]",
    "row": "(i, 'a'::text)",
}


def by_size(name: str, aggregate: str, largest: int = 20000) -> str:
    return (
        f"SELECT '{name}' AS name, n, {aggregate} AS s FROM events WHERE n <= {largest} GROUP BY n"
    )


HLLS = [
    by_size("hashes", "hll_add_agg(hll_hash_integer(i))"),
    by_size("wide hashes", "hll_add_agg(hll_hash_text(i::text), 17, 8, 0, 0)"),
    *(by_size(family, f"hll_add_agg(i, 14, 6, -1, 1, '{family}')") for family in FAMILIES),
    *(by_size(f"{family} text", f"hll_add_agg('v' || i, '{family}')") for family in FAMILIES),
    *(by_size(kind, f"hll_add_agg({value}, 8)", 3000) for kind, value in VALUES.items()),
    r"SELECT 'undefined', 0, '\x108b7f'::hll",
]
CMSS = [
    by_size("skewed", "cms_add_agg(n / i)"),
    by_size("weighted", "cms_add_agg(i % 500, i * 1000000::bigint, 0.01, 0.1, 5)"),
    *(by_size(kind, f"cms_add_agg({value})", 3000) for kind, value in VALUES.items()),
]

APPLICATION = f"""
    CREATE SCHEMA app;
    SET search_path = app, public;
    CREATE TABLE events AS
    SELECT n, i FROM unnest(ARRAY[0, 1, 20, 60, 3000, 20000]) AS n
        LEFT JOIN LATERAL generate_series(1, n) AS i ON true;
    CREATE VIEW built_hlls AS {" UNION ALL ".join(HLLS)};
    CREATE VIEW built_cmss AS {" UNION ALL ".join(CMSS)};
    CREATE TABLE hlls AS TABLE built_hlls;
    CREATE TABLE cmss AS TABLE built_cmss;
    CREATE INDEX by_estimate ON hlls ((#s));
    CREATE INDEX by_hash ON hlls USING hash (s);
    CREATE INDEX by_total ON cmss (cms_total(s));
    -- A later version may tell more.
    CREATE TABLE cms_info_keys AS SELECT DISTINCT jsonb_object_keys(cms_info(s)) FROM cmss;

    CREATE TABLE typed (
        n integer,
        hashes hll(8, 4, 16, 0) DEFAULT hll_empty(8, 4, 16, 0),
        users hll(8) CHECK (#users < 1e6),
        last hll_hashval,
        estimate bigint GENERATED ALWAYS AS (hll_count(users)) STORED
    ) PARTITION BY HASH (users);
    CREATE TABLE typed_0 PARTITION OF typed FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE typed_1 PARTITION OF typed FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    CREATE INDEX by_bytes ON typed (users);
    INSERT INTO typed
    SELECT n, hll_add_agg(hll_hash_integer(i), 8, 4, 16, 0), hll_add_agg(i, 8), hll_hash_integer(n)
    FROM events GROUP BY n;

    CREATE AGGREGATE uniques(hll)
        (SFUNC = hll_union_trans, STYPE = internal, FINALFUNC = hll_card_unpacked);
    CREATE VIEW totals AS
    SELECT name, hll_union_agg(s), hll_merge_agg(s), uniques(s) FROM hlls GROUP BY name;
    CREATE MATERIALIZED VIEW sums AS SELECT name, cms_union_agg(s) AS s FROM cmss GROUP BY name;
"""

QUESTIONS = {
    "hll bytes": "SELECT name, n, s FROM hlls",
    "cms bytes": "SELECT name, n, s FROM cmss",
    "hlls built again": "TABLE built_hlls",
    "cmss built again": "TABLE built_cmss",
    "typed": "SELECT tableoid::regclass, * FROM typed",
    "modifiers": """
        SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute
        WHERE attrelid = 'typed'::regclass AND attnum > 0""",
    "views": "SELECT * FROM totals FULL JOIN sums USING (name)",
    "estimates": """
        SELECT name, n, #s, hll_count(s), hll_cardinality_classic(s), (hll_bounds(s)).estimate,
            hll_info(s), md5(hll_print(s)::text), hll_fold(s, 6)
        FROM hlls""",
    "overlaps": """
        SELECT name, hll_intersection_cardinality(a.s, b.s), hll_difference_cardinality(b.s, a.s),
            hll_jaccard(a.s, b.s)
        FROM hlls a JOIN hlls b USING (name) WHERE (a.n, b.n) IN ((20, 60), (3000, 20000))""",
    "inserts": f"""
        SELECT name, n, hll_insert(s, 1) = s, hll_insert_all(s, ARRAY[-1, -2]) FROM hlls
        WHERE name = ANY (ARRAY{FAMILIES}) AND hll_schema_version(s) = 2""",
    "exports": f"""
        SELECT name, n, bytes, hll_import(bytes, name) FROM hlls, hll_export(s, name) AS bytes
        WHERE name = ANY (ARRAY{FORMATS})""",
    "windows": """
        SELECT n, #hll_union_agg(users) OVER w, approx_count_distinct(n) OVER w FROM typed
        WINDOW w AS (ORDER BY n ROWS 1 PRECEDING)""",
    "frequencies": """
        SELECT name, n, cms_total(s), cms_estimate(s, 1), cms_add(s, 1, 5),
            (SELECT jsonb_object_agg(key, value) FROM jsonb_each(cms_info(s))
             WHERE key IN (TABLE cms_info_keys))
        FROM cmss WHERE name IN ('skewed', 'weighted', 'integer')""",
    "leaders": "SELECT name, n, top.* FROM cmss, cms_top(s, 3) AS top",
}
LOOKUPS = {
    "by_estimate": "SELECT n, (SELECT count(*) FROM hlls b WHERE #b.s = #a.s) FROM hlls a",
    "by_hash": "SELECT n, (SELECT count(*) FROM hlls b WHERE b.s = a.s) FROM hlls a",
    "by_total": """
        SELECT n, (SELECT count(*) FROM cmss b WHERE cms_total(b.s) = cms_total(a.s))
        FROM cmss a""",
    "users_idx": "SELECT n, (SELECT b.n FROM typed b WHERE b.users = a.users) FROM typed a",
}


VARIETY = {
    """SELECT count(DISTINCT (hll_info(s) ->> 'hash', hll_type(s))) FROM app.hlls
        WHERE hll_type(s) > 1""": str(3 * len(FAMILIES)),
    # Byte 20 of a cms is 0 in the sparse form.
    "SELECT count(DISTINCT get_byte(s::bytea, 20) = 0) FROM app.cmss": "2",
}

COMPACTS = [
    *(
        by_size(family, f"hll_compact(hll_add_agg(i, 14, 6, -1, 1, '{family}'))")
        for family in ["xxh3", *FORMATS]
    ),
    *(by_size(f"log2m {p}", f"hll_compact(hll_add_agg(i, {p}))") for p in (4, 8, 11, 18)),
    by_size("no hashes", "hll_compact(hll_add_agg(i, 14, 5, 0))"),
]
THETAS = [
    by_size("tallies", "theta_add_agg(n / i)"),
    by_size("weighted", "theta_add_agg(i, i * 1000000::bigint, 8)"),
    by_size("datasketches", "theta_add_agg(i, 1, 12, 'datasketches')"),
    by_size("datasketches text", "theta_add_agg('v' || i, 1, 12, 'datasketches')"),
    *(by_size(kind, f"theta_add_agg({value}, 1, 8)", 3000) for kind, value in VALUES.items()),
]
PAIRS = "a JOIN {} b USING (name) WHERE (a.n, b.n) IN ((20, 60), (60, 3000), (3000, 20000))"

COMPACTS_AND_THETAS = Application(
    sql=f"""
        SET search_path = app, public;
        CREATE VIEW built_compacts AS {" UNION ALL ".join(COMPACTS)};
        CREATE VIEW built_thetas AS {" UNION ALL ".join(THETAS)};
        CREATE TABLE compacts AS TABLE built_compacts;
        CREATE TABLE thetas AS TABLE built_thetas;
        CREATE INDEX by_compact_count ON compacts (hll_count(s));
        CREATE INDEX by_theta_count ON thetas (theta_count(s));
        CREATE INDEX by_theta ON thetas USING hash (s);
        CREATE VIEW audiences AS
        SELECT name, theta_union_agg(s), theta_intersect_agg(s)
        FROM thetas WHERE n > 0 GROUP BY name;
        CREATE MATERIALIZED VIEW compact_totals AS
        SELECT name, hll_union_agg(s) AS s FROM compacts GROUP BY name;""",
    variety={
        # Short hashes, gaps and planes are the types 13 to 15.
        "SELECT count(DISTINCT hll_type(s)) FROM app.compacts WHERE hll_type(s) >= 13": "3",
        """SELECT count(DISTINCT (info ->> 'hash', (info -> 'theta')::float8 < 1))
           FROM app.thetas, theta_info(s) AS info""": "4",
    },
    questions={
        "compact bytes": "TABLE compacts",
        "theta bytes": "TABLE thetas",
        "compacts built again": "TABLE built_compacts",
        "thetas built again": "TABLE built_thetas",
        "audiences": "TABLE audiences",
        "compact totals": """
            SELECT * FROM compact_totals
            FULL JOIN (SELECT name, hll_union_agg(s) FROM compacts GROUP BY name) t USING (name)""",
        "bounds": "SELECT name, n, hll_bounds(s) FROM hlls",
        "compact estimates": """
            SELECT name, n, #s, hll_bounds(s), hll_info(s), hll_fold(s, 4), hll_insert(s, -1)
            FROM compacts""",
        "compact pairs": f"""
            SELECT name, a.s || b.s, hll_intersection_bounds(a.s, b.s),
                hll_difference_bounds(b.s, a.s)
            FROM compacts {PAIRS.format("compacts")}""",
        "compact with plain": f"SELECT name, a.s || b.s FROM compacts {PAIRS.format('hlls')}",
        "theta estimates": """
            SELECT name, n, theta_count(s), theta_bounds(s), theta_info(s), theta_filter(s, 2),
                ARRAY(SELECT theta_histogram(s, 3))
            FROM thetas""",
        "theta pairs": f"""
            SELECT name, a.s || b.s, a.s & b.s, b.s - a.s FROM thetas {PAIRS.format("thetas")}""",
        "theta exports": """
            SELECT name, n, bytes, theta_import(bytes, 'datasketches')
            FROM (SELECT * FROM thetas WHERE name ~ 'datasketches' OFFSET 0) AS chosen,
                theta_export(s, 'datasketches') AS bytes""",
    },
    lookups={
        "by_compact_count": """
            SELECT n, (SELECT count(*) FROM compacts b WHERE hll_count(b.s) = hll_count(a.s))
            FROM compacts a""",
        "by_theta_count": """
            SELECT n, (SELECT count(*) FROM thetas b WHERE theta_count(b.s) = theta_count(a.s))
            FROM thetas a""",
        "by_theta": "SELECT n, (SELECT count(*) FROM thetas b WHERE b.s = a.s) FROM thetas a",
    },
)

HLLS_AND_CMSS = Application(APPLICATION, VARIETY, QUESTIONS, LOOKUPS)
APPLICATIONS = {"3.0.0": [HLLS_AND_CMSS], "3.1.0": [HLLS_AND_CMSS, COMPACTS_AND_THETAS]}


def answers(database: Database, applications: Sequence[Application]) -> dict[str, list[str]]:
    """The rows of each question as text, in which a long value is replaced by its digest."""
    questions = {name: query for each in applications for name, query in each.questions.items()}
    lookups = {name: query for each in applications for name, query in each.lookups.items()}
    with database.connect() as db:

        def rows(query: str) -> list[str]:
            text = f"SELECT left(q::text, 80) || ' ' || md5(q::text) FROM ({query}) AS q ORDER BY 1"
            return [row for (row,) in db.execute(text.encode())]

        db.execute("SET search_path = app, public; SET jit = off")
        found = {name: rows(query) for name, query in questions.items()}
        db.execute("SET enable_seqscan = off")
        for index, query in lookups.items():
            assert index in str(db.execute(f"EXPLAIN {query}".encode()).fetchall())
            found[index] = rows(query)
    return found
