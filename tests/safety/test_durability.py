"""Sketches of both types keep their bytes through dumps, COPY, replication, a crash and LATIN1."""

import itertools
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from runner import Connection, Database, Server, Tree, scratch_directory
from support.backend import wait_until

# No key, so that replication must find rows by their sketches.
SCHEMA = """CREATE TABLE sketches (
    old hll(11, 5), new hll, wide hll(18, 8), hash hll_hashval, hits cms,
    small hll, sample theta)"""

# From NULL and EMPTY to values that are stored out of line.
ROWS = """
    INSERT INTO sketches
    SELECT hll_add_agg(hll_hash_integer(i)), hll_add_agg('é' || i), hll_add_agg(i, 18, 8),
           hll_hash_integer(n), cms_add_agg('é' || i % 300), hll_compact(hll_add_agg(i)),
           theta_add_agg(i % 7000)
    FROM unnest(ARRAY[0, 3, 200, 1500, 90000]) AS n LEFT JOIN generate_series(1, n) AS i ON true
    GROUP BY n;
    INSERT INTO sketches (new) SELECT hll_add_agg(i, 'redis') FROM generate_series(1, 99) AS i;
    INSERT INTO sketches (new) VALUES ('\\x108b7f'), (NULL)"""
ROW_COUNT = 8


def contents(database: Database, table: str = "sketches") -> list[str]:
    return sorted(database.psql(f"SELECT md5(row::text) FROM {table} AS row").splitlines())


@pytest.fixture
def source(database: Database) -> Database:
    database.psql(f"{SCHEMA}; {ROWS}")
    assert len(set(contents(database))) == ROW_COUNT
    return database


@pytest.mark.parametrize("form", ["--format=plain", "--column-inserts", "--format=custom"])
def test_a_dump_restores_every_sketch_and_what_rests_on_it(
    server: Server, source: Database, form: str
) -> None:
    source.psql("""
        CREATE INDEX ON sketches (hll_count(new), hash);
        CREATE INDEX ON sketches USING hash (old);
        ALTER TABLE sketches ALTER new SET DEFAULT hll_empty(), ALTER hits SET DEFAULT cms_empty(),
            ADD users bigint GENERATED ALWAYS AS (hll_count(hll_insert(wide, 0))) STORED;
        CREATE MATERIALIZED VIEW totals AS
            SELECT hll_union_agg(old) AS old, #hll_merge_agg(wide) AS wide, cms_union_agg(hits),
                   hll_add_agg(users, 12, 'trino'), approx_count_distinct((users, 1), 0.1),
                   hll_add_agg(hash, 9) || 1::hll_hashval AS hashes, hll_add_agg(NULL) AS none
            FROM sketches""")
    # Settings of the session that dumps or restores must not reach the bytes.
    settings = {"PGOPTIONS": "-c bytea_output=escape -c hll.max_sparse=0"}
    dump = scratch_directory() / "dump"
    source.run("pg_dump", form, "--file", dump, env=settings)

    restored = server.create_database(extension=False)
    if form == "--format=custom":
        restored.run("pg_restore", "--exit-on-error", "--jobs=2", "--dbname", restored.name, dump)
    else:
        restored.run("psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", "--file", dump)
    for table in ["sketches", "totals"]:
        assert contents(restored, table) == contents(source, table)
    assert restored.psql("\\d sketches") == source.psql("\\d sketches")
    restored.drop()


@pytest.mark.parametrize("form", ["binary", "text", "csv"])
def test_copy_keeps_every_sketch(source: Database, form: str) -> None:
    file = scratch_directory() / "sketches"
    source.psql(f"""
        CREATE TABLE copied (LIKE sketches);
        COPY sketches TO '{file}' (FORMAT {form});
        COPY copied FROM '{file}' (FORMAT {form})""")
    assert contents(source, "copied") == contents(source)


@pytest.mark.parametrize("binary", [False, True], ids=["text", "binary"])
def test_logical_replication_finds_rows_by_their_sketches(tree: Tree, binary: bool) -> None:
    with (
        tree.server(settings={"wal_level": "logical"}) as primary,
        tree.server(settings={"wal_retrieve_retry_interval": "50ms"}) as replica,
    ):
        publisher, subscriber = primary.create_database(), replica.create_database()
        for side in [publisher, subscriber]:
            side.psql(f"{SCHEMA}; ALTER TABLE sketches REPLICA IDENTITY FULL")
        publisher.psql(f"{ROWS}; CREATE PUBLICATION everything FOR ALL TABLES")
        subscriber.psql(f"""
            CREATE SUBSCRIPTION mirror CONNECTION '{publisher.conninfo}' PUBLICATION everything
            {"WITH (binary)" if binary else ""}""")
        wait_until(
            lambda: subscriber.psql("SELECT srsubstate FROM pg_subscription_rel") in ["s", "r"]
        )
        for change in [
            ROWS,
            "UPDATE sketches SET old = old || hll_hash_text('x'), hits = cms_add(hits, 'x'::text)",
            # A value that is there already returns the stored datum, which is not sent again.
            "UPDATE sketches SET wide = hll_insert(wide, 1) WHERE wide IS NOT NULL",
            "DELETE FROM sketches WHERE hll_count(new) BETWEEN 100 AND 2000",
        ]:
            before = contents(publisher)
            publisher.psql(change)
            assert contents(publisher) != before
            wait_until(lambda: contents(subscriber) == contents(publisher))


UPSERT = """
    WITH batch AS (
        INSERT INTO events SELECT %(day)s, unnest(%(users)s::bigint[]), %(batch)s RETURNING *)
    INSERT INTO rollup
    SELECT day, hll_add_agg(hll_hash_bigint(user_id)), hll_add_agg(user_id),
           cms_add_agg(user_id %% 50)
    FROM batch GROUP BY day
    ON CONFLICT (day) DO UPDATE
    SET old = rollup.old || excluded.old, new = rollup.new || excluded.new,
        hits = rollup.hits || excluded.hits"""


def test_a_rollup_equals_its_committed_rows_after_a_backend_is_killed_under_load(
    tree: Tree,
) -> None:
    clients, kills, commits_between_kills = 8, 2, 200
    committed: list[int] = []
    batches = itertools.count()
    backends: dict[int, int] = {}
    lost_connections: list[int] = []
    done = threading.Event()

    def upsert_until_done(connection: Connection, generator: random.Random) -> None:
        while not done.is_set():
            users = [generator.randrange(30_000) for _ in range(40)]
            batch, abandoned = next(batches), generator.random() < 0.1
            with connection.transaction(force_rollback=abandoned):
                connection.execute(UPSERT, {"day": batch % 3, "users": users, "batch": batch})
            if not abandoned:
                committed.append(batch)

    def client(database: Database, number: int) -> None:
        generator = random.Random(number)
        while not done.is_set():
            try:
                with database.connect() as connection:
                    backends[number] = connection.info.backend_pid
                    upsert_until_done(connection, generator)
            except psycopg.OperationalError:
                if backends.pop(number, None):
                    lost_connections.append(number)
                time.sleep(0.05)

    with tree.server() as server, ThreadPoolExecutor(clients) as pool:
        database = server.create_database()
        database.psql("""
            CREATE TABLE events (day int, user_id bigint, batch int);
            CREATE TABLE rollup (day int PRIMARY KEY, old hll, new hll, hits cms)""")
        running = [pool.submit(client, database, number) for number in range(clients)]
        try:
            for phase in range(kills + 1):
                goal = len(committed) + commits_between_kills
                wait_until(lambda goal=goal: len(committed) >= goal and len(backends) == clients)
                if phase < kills:
                    server.kill_backend(backends[phase])
        finally:
            done.set()
            for future in running:
                future.result()

        assert len(lost_connections) == clients * kills
        stored = {
            int(batch) for batch in database.psql("SELECT DISTINCT batch FROM events").split()
        }
        assert stored >= set(committed)
        # Fifty items all fit among a cms's candidates, so its bytes too follow from the rows alone.
        database.psql("""
            CREATE TABLE rebuilt AS
            SELECT day, hll_add_agg(hll_hash_bigint(user_id)) AS old, hll_add_agg(user_id) AS new,
                   cms_add_agg(user_id % 50)
            FROM events GROUP BY day""")
        assert contents(database, "rollup") == contents(database, "rebuilt")


WORDS = "unnest(ARRAY['déjà', 'déjà', 'Ærø', 'ÿ', 'plain']) AS word"


@pytest.fixture
def latin1(server: Server) -> Database:
    return server.create_database(options="ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0")


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT hll_add_agg(word::char(9)), hll_add_agg(word::name) FROM {WORDS}",
        f"SELECT hll_add_agg((word, ARRAY[word])), hll_add_agg(to_jsonb(word)) FROM {WORDS}",
        f"SELECT hll_add_agg(word, 'redis'), hll_add_agg(word, 'bigquery') FROM {WORDS}",
        f"SELECT hll_insert_all(hll_insert(NULL, 'ñ'::text), array_agg(word)) FROM {WORDS}",
        f"SELECT cms_add_agg(word), cms_estimate(cms_add_agg(word), 'déjà'::text) FROM {WORDS}",
        f"SELECT * FROM cms_top((SELECT cms_add_agg(word) FROM {WORDS}))",
        f"SELECT hll_info(hll_add_agg(word)), cms_info(cms_add_agg(word)) FROM {WORDS}",
    ],
)
def test_a_latin1_database_answers_as_a_utf8_one(
    latin1: Database, db: Connection, query: str
) -> None:
    with latin1.connect(client_encoding="UTF8") as connection:
        assert connection.execute(query).fetchall() == db.execute(query).fetchall()


def test_the_hash_tier_hashes_the_bytes_of_latin1_text(latin1: Database) -> None:
    assert latin1.psql("SELECT hll_hash_text(chr(233)) = hll_hash_bytea('\\xe9')") == "t"


def test_errors_in_a_latin1_database_are_in_its_encoding(latin1: Database) -> None:
    with latin1.connect(client_encoding="UTF8") as connection:
        connection.execute('CREATE TYPE "café" AS (position point)')
        with pytest.raises(psycopg.errors.InvalidParameterValue, match='"café"'):
            connection.execute('SELECT hll_add_agg(1, ROW(point(0, 0))::"café")')


def test_an_item_that_latin1_lacks_is_an_error_and_not_a_wrong_item(
    latin1: Database, db: Connection
) -> None:
    [(sketch,)] = db.execute("SELECT cms_add_agg('東京'::text)").fetchall()
    with latin1.connect() as connection:
        assert connection.execute("SELECT cms_total(%s::cms)", [sketch]).fetchall() == [(1,)]
        with pytest.raises(psycopg.errors.UntranslatableCharacter):
            connection.execute("SELECT * FROM cms_top(%s::cms)", [sketch])
