"""Every supported major version of PostgreSQL gives the same answers and reads the same data."""

import shutil
import sys

import pytest

from runner import (
    MAJORS,
    OLDEST_MINOR,
    ROOT,
    Database,
    Postgres,
    RunnerError,
    Server,
    Tree,
    logs,
    regress,
)
from runner.process import run
from support import rollups
from support.plans import rows, value

pytestmark = pytest.mark.slow

# One expected file serves all versions, so passing tests/sql/pinned_hashes.sql on each shows that
# their hashes are equal.
ON_EVERY_VERSION = [
    "tests/sql/test_regress.py",
    "tests/scan/test_fused_scan.py",
    "tests/scan/test_everyday_statements.py",
    "tests/scan/test_scan_faults.py",
    "tests/scan/test_scan_work.py",
    "tests/scan/test_generated.py",
    "tests/rollups",
    "--deselect=tests/scan/test_generated.py::test_valgrind_finds_no_bad_access",
]

# Sizes that give every representation, and values large enough to be TOASTed.
SIZES = "unnest(ARRAY[0, 1, 50, 400, 3000, 100000]) AS n"
VALUES = "LEFT JOIN LATERAL generate_series(1, n) AS i ON true GROUP BY n"
VERSION_1 = f"SELECT n, hll_add_agg(hll_hash_integer(i)) AS hashed FROM {SIZES} {VALUES}"
EVERY_KIND = f"""
    SELECT n, hll_add_agg(hll_hash_integer(i)) AS hashed, hll_add_agg(i) AS integers,
           hll_add_agg('visitor-' || i, 12, 6) AS texts, cms_add_agg(i % 70) AS counts,
           hll_compact(hll_add_agg(i)) AS small, theta_add_agg(i) AS sample
    FROM {SIZES} {VALUES}"""


@pytest.mark.parametrize("version", [*MAJORS, OLDEST_MINOR])
def test_the_suite_passes(version: int | str) -> None:
    assert "pinned_hashes" in regress.names()
    run(sys.executable, "-m", "pytest", "--quiet", f"--pg={version}", *ON_EVERY_VERSION, cwd=ROOT)


def upgrade(old: Server, new: Server) -> Database:
    """Moves the cluster with pg_upgrade, and returns its database `rollups`."""
    # PostgreSQL 15.20 keeps a version in each column's options, which 18.6 and earlier refuse to
    # restore, with or without an extension. These tables have no other option.
    old.database("rollups").psql(
        "UPDATE pg_attribute SET attoptions = NULL FROM pg_class"
        " WHERE attrelid = pg_class.oid AND relnamespace = 'public'::regnamespace"
    )
    old.stop()
    # 18 has checksums by default, and the two clusters must agree.
    old.run_as_owner("pg_checksums", "--enable", "--no-sync", "--pgdata", old.data_dir)
    try:
        new.run_as_owner(
            "pg_upgrade",
            *("--old-bindir", old.tree.bin_dir, "--old-datadir", old.data_dir),
            *("--new-bindir", new.tree.bin_dir, "--new-datadir", new.data_dir),
            *("--username", new.user, "--no-sync", "--retain"),
        )
    except RunnerError as error:
        # It leaves the cause in a log, which goes with the cluster.
        for log in new.data_dir.glob("pg_upgrade_output.d/*/log/pg_upgrade_dump_*.log"):
            error.add_note(log.read_text()[-2000:])
        raise
    # It starts both servers itself. Their warnings count like those of any other.
    [log] = new.data_dir.glob("pg_upgrade_output.d/*/log/pg_upgrade_server.log")
    shutil.copy(log, f"{logs.shared_folder()}/{new.directory.name}-pg_upgrade.log")
    new.start()
    return new.database("rollups")


def test_pg_upgrade_from_15_to_18_keeps_every_sketch() -> None:
    read = """
        SELECT *, #hashed, #integers, #texts, cms_estimate(counts, 7) FROM sketches ORDER BY n;
        SELECT * FROM everyone;
        SELECT (cms_top(counts)).* FROM everyone;
    """
    with (
        Tree.ours(Postgres.of_version(15)).server() as old,
        Tree.ours(Postgres.of_version(18)).server(start=False) as new,
    ):
        before = old.create_database("rollups")
        before.psql(f"""
            CREATE TABLE sketches AS {EVERY_KIND};
            ALTER TABLE sketches ALTER texts TYPE hll(12, 6);
            CREATE INDEX ON sketches (hll_cardinality(integers));
            CREATE VIEW everyone AS
            SELECT hll_union_agg(integers) AS integers, cms_union_agg(counts) AS counts
            FROM sketches;
        """)
        assert before.psql("SELECT count(DISTINCT hll_type(hashed)) FROM sketches") == "4"
        expected = before.psql(read)

        after = upgrade(old, new)

        assert after.psql("SHOW server_version").startswith("18")
        assert after.psql(read) == expected
        stored = after.psql("SELECT * FROM sketches ORDER BY n")
        assert after.psql(f"{EVERY_KIND} ORDER BY n") == stored


def test_pg_upgrade_from_15_to_18_keeps_rollups() -> None:
    with (
        Tree.ours(Postgres.of_version(15)).server() as old,
        Tree.ours(Postgres.of_version(18)).server(start=False) as new,
    ):
        with old.create_database("rollups").connect() as db:
            rollups.partitioned_table(db)
            rollups.create(db)
            rollups.create(db, name="kept", keep_history=True)
            db.execute("DROP TABLE d0; DELETE FROM events WHERE id % 2 = 0")
            history = rows(db, "TABLE kept")

        with upgrade(old, new).connect() as db:
            assert rows(db, "TABLE kept") == history
            rollups.insert(db, 100, 199)
            rollups.check(db)
            assert value(db, "SELECT sum(events) FROM kept") == 600


@pytest.mark.parametrize("release", [None, "3.1.0"], ids=["current", "3.1.0"])
def test_a_sum_beside_its_average_comes_from_13_to_18(release: str | None) -> None:
    """PostgreSQL 13 finds the sum in the average equal to the other, and later versions do not."""
    query = """SELECT at::date AS day, sum(user_id), avg(user_id), count(user_id),
        approx_count_distinct(user_id) FROM {} GROUP BY 1"""
    on_13 = Tree(Postgres.of_version(13))
    if release:
        on_13.install_release(release)
    else:
        on_13.install_ours()
    with on_13.server() as old, Tree.ours(Postgres.of_version(18)).server(start=False) as new:
        before = old.create_database("rollups")
        with before.connect() as db:
            rollups.plain_table(db)
            db.execute("CREATE TABLE ever AS TABLE events")
            rollups.create(db, query.format("events"))
            rollups.create(db, query.format("events"), "kept", keep_history=True)
            db.execute("DELETE FROM events WHERE id < 150")
        dump = before.run("pg_dump").stdout

        upgraded = upgrade(old, new)
        restored = new.create_database(extension=False)
        restored.psql(dump)
        for database in (upgraded, restored):
            with database.connect() as db:
                for first in (500, 600):
                    for table in ("events", "ever"):
                        rollups.insert(db, first, first + 50, table)
                    rollups.check(db, query.format("events"))
                    rollups.check(db, query.format("ever"), "kept")
                    db.execute("ALTER EXTENSION hll UPDATE")


def test_pg_upgrade_carries_postgresql_hll_over_to_this_extension(peer_tree: Tree) -> None:
    read = "SELECT *, #hashed FROM sketches ORDER BY n"
    with peer_tree.server() as old, Tree.ours(Postgres.of_version(18)).server(start=False) as new:
        before = old.create_database("rollups")
        before.psql(f"CREATE TABLE sketches AS {VERSION_1}")
        expected = before.psql(read)

        after = upgrade(old, new)

        assert after.psql(read) == expected
        after.psql("ALTER EXTENSION hll UPDATE")
        assert after.psql(read.replace("#hashed", "hll_cardinality_classic(hashed)")) == expected
