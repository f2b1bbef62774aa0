"""What 3.0.0 stored and declared is kept through the swap of files, the update and a dump."""

import hashlib
from pathlib import Path

from runner import Database, Server, Tree
from support import catalog

RELEASE = "3.0.0"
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
        SELECT name, n, cms_total(s), cms_info(s), cms_estimate(s, 1), cms_add(s, 1, 5)
        FROM cmss WHERE name IN ('skewed', 'weighted', 'integer')""",
    "leaders": "SELECT name, n, top.* FROM cmss, cms_top(s, 3) AS top",
}
# Each must find every row through its index.
LOOKUPS = {
    "by_estimate": "SELECT n, (SELECT count(*) FROM hlls b WHERE #b.s = #a.s) FROM hlls a",
    "by_hash": "SELECT n, (SELECT count(*) FROM hlls b WHERE b.s = a.s) FROM hlls a",
    "by_total": """
        SELECT n, (SELECT count(*) FROM cmss b WHERE cms_total(b.s) = cms_total(a.s))
        FROM cmss a""",
    "users_idx": "SELECT n, (SELECT b.n FROM typed b WHERE b.users = a.users) FROM typed a",
}


def answers(database: Database) -> dict[str, list[str]]:
    """The rows of each question as text, in which a long value is replaced by its digest."""
    with database.connect() as db:

        def rows(query: str) -> list[str]:
            text = f"SELECT left(q::text, 80) || ' ' || md5(q::text) FROM ({query}) AS q ORDER BY 1"
            return [row for (row,) in db.execute(text.encode())]

        db.execute("SET search_path = app, public; SET jit = off")
        found = {name: rows(query) for name, query in QUESTIONS.items()}
        db.execute("SET enable_seqscan = off")
        for index, query in LOOKUPS.items():
            assert index in str(db.execute(f"EXPLAIN {query}".encode()).fetchall())
            found[index] = rows(query)
    return found


def restored(dump: str, server: Server) -> Database:
    database = server.create_database(extension=False)
    database.psql(dump)
    return database


def test_released_scripts_are_installed_byte_for_byte(tree: Tree) -> None:
    lines = Path(__file__).with_name("released.sha256").read_text().splitlines()
    released = {name: digest for digest, name in map(str.split, lines)}
    assert f"hll--{RELEASE}.sql" in released
    files = {name: (tree.extension_dir / name).read_bytes() for name in released}
    assert {name: hashlib.sha256(text).hexdigest() for name, text in files.items()} == released


def test_what_the_release_stored_gives_the_same_bytes_and_answers_at_each_step() -> None:
    tree = Tree()
    tree.install_release(RELEASE)
    released_library = (tree.lib_dir / "hll.so").read_bytes()
    with tree.server() as server:
        database = server.create_database()
        database.psql(APPLICATION)
        kinds = "SELECT hll_info(s) ->> 'hash', count(DISTINCT hll_type(s)) FROM app.hlls"
        kinds += " WHERE hll_type(s) > 1 GROUP BY 1"
        assert set(database.psql(kinds).split()) == {f"{family}|3" for family in FAMILIES}
        # Byte 20 of a cms is 0 in the sparse form.
        forms = "SELECT count(DISTINCT get_byte(s::bytea, 20) = 0) FROM app.cmss"
        assert database.psql(forms) == "2"
        expected = answers(database)
        assert all(expected.values())
        old_dump = database.run("pg_dump").stdout
        old_catalog = catalog.fresh(server)

        server.stop()
        tree.install_ours()
        assert (tree.lib_dir / "hll.so").read_bytes() != released_library
        server.start()
        assert database.psql(catalog.VERSION) == RELEASE
        assert answers(database) == expected

        pinned = server.create_database(extension=False)
        pinned.psql(f"CREATE EXTENSION hll VERSION '{RELEASE}'")
        catalog.assert_equals(pinned, old_catalog)

        database.psql("ALTER EXTENSION hll UPDATE")
        assert answers(database) == expected
        for dump in (old_dump, database.run("pg_dump").stdout):
            assert answers(restored(dump, server)) == expected

        database.psql("DROP SCHEMA app CASCADE")
        catalog.assert_equals(database, catalog.fresh(server))
