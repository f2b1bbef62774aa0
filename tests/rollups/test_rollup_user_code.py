"""A change to anything that a user's function or type reaches is a change of meaning."""

import pytest

from runner import Connection, Database, Server
from support.plans import value
from support.rollups import check, create, differences, follow_remedy, problem, refused

CHANGED = "no longer means what it did"
QUERY = "SELECT id / 50 AS batch, {} AS key, count(*) FROM events GROUP BY 1, 2"


def function(head: str, body: str, result: str = "int") -> str:
    return f"""CREATE OR REPLACE FUNCTION {head} RETURNS {result} IMMUTABLE LANGUAGE sql
        AS $$SELECT {body}$$;"""


def start(db: Connection, objects: str, key: str) -> str:
    """Makes both kinds of rollup by this key, and gives their query."""
    db.execute("CREATE TYPE pair AS (a int, b int); CREATE TABLE events (id int, pair pair)")
    db.execute(objects)
    add(db, 0)
    for name in ("daily", "kept"):
        create(db, QUERY.format(key), name, keep_history=name == "kept")
    return QUERY.format(key)


def add(db: Connection, first: int) -> None:
    db.execute(
        f"""INSERT INTO events
            SELECT i, jsonb_populate_record(NULL::pair, jsonb_build_object('a', i % 5, 'b', i % 3))
            FROM generate_series({first}, {first + 99}) AS i"""
    )


MODULO = function("modulo(n int, m int)", "n % m")
SEARCH = """CREATE TEXT SEARCH CONFIGURATION mine (COPY = english);
    CREATE TEXT SEARCH DICTIONARY stems
        (TEMPLATE = snowball, language = english, stopwords = english);
    ALTER TEXT SEARCH CONFIGURATION mine ALTER MAPPING FOR asciiword WITH stems;"""
CASES = {
    "a default": (
        function("f(n int, m int DEFAULT 3)", "n % m"),
        "f(id)",
        function("f(n int, m int DEFAULT 2)", "n % m"),
    ),
    "the callee of a default": (
        function("m()", "3") + function("f(n int, m int DEFAULT m())", "n % m"),
        "f(id)",
        function("m()", "2"),
    ),
    "an overload": (
        function("g(n numeric)", "1") + function("f(n int)", "g(n)"),
        "f(id)",
        function("g(n int)", "n % 2"),
    ),
    "an operator": (
        f"{MODULO} CREATE OPERATOR %%% (LEFTARG = int, RIGHTARG = int, FUNCTION = modulo);"
        + function("f(n int)", "n %%% 3"),
        "f(id)",
        function("modulo(n int, m int)", "n % (m + 1)"),
    ),
    "an overload of a built-in name": (
        function("f(n int)", "length(n::varchar)"),
        "f(id)",
        function("length(t varchar)", "7"),
    ),
    "an overload of a built-in operator": (
        function("plus(p pair, n int)", "p.a + n")
        + "CREATE OPERATOR + (LEFTARG = pair, RIGHTARG = int, FUNCTION = plus);"
        + function("f(p pair)", "p + 1"),
        "f(pair)",
        function("plus(p pair, n int)", "p.b + n"),
    ),
    "a text search configuration": (
        SEARCH,
        "to_tsvector('mine', id || ' cats')",
        "ALTER TEXT SEARCH CONFIGURATION mine ALTER MAPPING FOR asciiword WITH simple",
    ),
    "the dictionary of one that a function names": (
        SEARCH + function("f(n int)", "length(to_tsvector('mine', n || ' the'))"),
        "f(id)",
        "ALTER TEXT SEARCH DICTIONARY stems (stopwords = german)",
    ),
    "an enum that only the body names": (
        "CREATE TYPE size AS ENUM ('small', 'large');"
        + function("f(n int)", "(enum_range(NULL::size))[1 + n % 2]::text", "text"),
        "f(id)",
        "ALTER TYPE size RENAME VALUE 'small' TO 'tiny'",
    ),
    "the name of a field": (
        function("f(p pair)", "to_jsonb(p)::text", "text"),
        "f(pair)",
        "ALTER TYPE pair RENAME ATTRIBUTE a TO c",
    ),
    "a field that gives way to its like": (
        function("f(p pair)", "p::text", "text"),
        "f(pair)",
        "ALTER TYPE pair DROP ATTRIBUTE b, ADD ATTRIBUTE b int",
    ),
    "a field of a key": ("SELECT", "pair", "ALTER TYPE pair DROP ATTRIBUTE a"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_change_shows_in_a_session_that_was_open(db: Connection, case: str) -> None:
    objects, key, change = CASES[case]
    query = start(db, objects, key)
    assert differences(db, query) == differences(db, query, "kept") == []
    db.execute(change)
    add(db, 100)
    check(db, query)
    follow_remedy(db, "kept", CHANGED)
    check(db, query, "kept")
    db.execute("DELETE FROM events WHERE id = 7")
    check(db, query)


@pytest.mark.parametrize("case", CASES)
def test_a_dump_shows_the_change_and_invents_none(
    server: Server, database: Database, db: Connection, case: str
) -> None:
    objects, key, change = CASES[case]
    start(db, objects, key)
    for is_changed in (False, True):
        copy = server.create_database(extension=False)
        copy.psql(database.run("pg_dump").stdout)
        with copy.connect() as restored:
            assert (CHANGED in str(problem(restored, "kept"))) == is_changed
        db.execute("" if is_changed else change)
        add(db, 100)


def replaced(key: str, by: str) -> tuple[str, str, str]:
    return "SELECT", key, f"CREATE OR REPLACE VIEW kept_hll_query AS {QUERY.format(by)}"


@pytest.mark.parametrize(
    ("objects", "key", "change"),
    [
        CASES["a default"],
        CASES["an overload"],
        replaced("lower(id::text)", "upper(id::text)"),
        replaced("id + 3", "id - 3"),
        replaced("(pair).a + id", "(pair).a + (pair).a"),
    ],
    ids=["a default", "an overload", "a function", "an operator", "a column"],
)
def test_a_dump_shows_a_change_that_no_write_has_met(
    server: Server, database: Database, db: Connection, objects: str, key: str, change: str
) -> None:
    start(db, objects, key)
    db.execute(change)
    copy = server.create_database(extension=False)
    copy.psql(database.run("pg_dump").stdout)
    with copy.connect() as restored:
        assert CHANGED in str(problem(restored, "kept"))


@pytest.mark.parametrize(
    ("key", "follows_rules"),
    [("upper(id::text COLLATE own)", True), ("id::text COLLATE own", False)],
)
def test_another_version_of_a_collation_matters_where_its_rules_do(
    server: Server, database: Database, db: Connection, key: str, follows_rules: bool
) -> None:
    """ICU gives a language that has rules of its own another version."""
    collation = "CREATE COLLATION own (provider = icu, locale = 'en')"
    if not db.execute("SELECT FROM pg_collation WHERE collname = 'und-x-icu'").rowcount:
        # This build of PostgreSQL has no ICU, and so no such collation.
        assert refused(db, collation).sqlstate == "0A000"
        return
    query = start(db, collation, key)
    script = database.run("pg_dump").stdout
    for locale in ("en", "tr"):
        copy = server.create_database(extension=False)
        copy.psql(script.replace("locale = 'en'", f"locale = '{locale}'"))
        with copy.connect() as restored:
            if follows_rules and locale != "en":
                follow_remedy(restored, "kept", "has other rules")
            check(restored, query, "kept")


def test_objects_that_only_share_a_word_with_a_function_do_not_matter(db: Connection) -> None:
    body = "CASE WHEN n = 1 THEN lower(replace(n::text, 'x', 'y')) ELSE 'status' END /* kind */"
    objects = f"""CREATE EXTENSION citext; CREATE TYPE status AS ENUM ('a');
        CREATE TYPE kind AS ENUM ('a'); {function("f(n int)", body, "text")}"""
    query = start(db, objects, "f(id)")
    db.execute(
        f"""{function("same(l pair, r pair)", "true", "bool")}
            CREATE OPERATOR = (LEFTARG = pair, RIGHTARG = pair, FUNCTION = same);
            {function("lower(a int, b int, c int)", "1")}
            ALTER TYPE status RENAME VALUE 'a' TO 'b'; DROP TYPE kind; DROP EXTENSION citext"""
    )
    check(db, query, "kept")


def test_another_aggregate_shows_after_a_dump(
    server: Server, database: Database, db: Connection
) -> None:
    query = "SELECT id / 50 AS batch, {}(id) AS id FROM events GROUP BY 1"
    start(db, "SELECT", "id")
    create(db, query.format("min"), "ends")
    db.execute(f"CREATE OR REPLACE VIEW ends_hll_query AS {query.format('max')}")
    copy = server.create_database(extension=False)
    copy.psql(database.run("pg_dump").stdout)
    with copy.connect() as restored:
        restored.execute("SELECT hll_vacuum_rollup('ends')")
        add(restored, 20)
        check(restored, query.format("max"), "ends")


@pytest.mark.parametrize("column", ["count(*) * 2", "max(id)"])
def test_a_column_that_is_added_to_the_view_of_the_query_is_ignored(
    db: Connection, column: str
) -> None:
    query = start(db, "SELECT", "id % 3")
    for name in ("daily", "kept"):
        wider = query.replace(" FROM", f", {column} AS more FROM")
        db.execute(f"CREATE OR REPLACE VIEW {name}_hll_query AS {wider}")
    add(db, 100)
    check(db, query)
    check(db, query, "kept")


def test_a_change_shows_though_it_and_a_merge_were_undone(db: Connection) -> None:
    start(db, function("f(n int)", "n % 3"), "f(id)")
    db.execute(function("f(n int)", "n % 2"))
    with db.transaction(force_rollback=True):
        db.execute("SELECT hll_vacuum_rollup('kept')")
        add(db, 100)
    add(db, 100)
    db.execute(function("f(n int)", "n % 3"))
    assert CHANGED in str(problem(db, "kept"))


def test_a_change_shows_that_came_between_a_row_and_its_part(db: Connection) -> None:
    """The user's trigger fires after the rollup's, and before the statement's parts are written."""
    in_plpgsql = """CREATE OR REPLACE FUNCTION f(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN n % {}; END'"""
    query = start(db, in_plpgsql.format(3), "f(id)")
    db.execute(
        f"""CREATE FUNCTION replace_f() RETURNS trigger LANGUAGE plpgsql AS $$
                BEGIN {in_plpgsql.format(2)}; RETURN NULL; END $$;
            CREATE TRIGGER z AFTER INSERT ON events FOR EACH ROW EXECUTE FUNCTION replace_f()"""
    )
    db.execute("INSERT INTO events VALUES (5)")
    db.execute(in_plpgsql.format(3))
    assert CHANGED in str(problem(db, "kept"))
    check(db, query)


def test_an_index_on_a_function_is_planned_under_the_rollups_search_path(
    database: Database,
) -> None:
    with database.connect() as db:
        query = start(db, function("m()", "3") + function("f(n int)", "n % m()"), "f(id)")
        # From PostgreSQL 17, no such index can be made.
        if value(db, "SELECT current_setting('server_version_num')::int") < 170000:
            db.execute("CREATE INDEX ON events (f(id))")
        db.execute("DELETE FROM events WHERE id % 20 = 0")
    with database.connect() as db:
        check(db, query)
