"""History is counted once, whatever is restored, and in whichever order."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from runner import Connection, Database, Server, Tree, scratch_directory
from runner.process import run
from support.backend import wait_until
from support.plans import rows, value
from support.rollups import (
    COLUMNS,
    DAILY,
    both_kinds,
    bounds,
    check,
    check_both,
    create,
    differences,
    events,
    follow_remedy,
    insert,
    keep_counts,
    late,
    plain_table,
    refused,
)

UNCOUNTED = "may not have counted all rows"
SHAPES = pytest.mark.parametrize("partitioned", [False, True], ids=["plain", "partitioned"])
EVENTS_ALONE = ("--data-only", "--table=events", "--table=d[0-9]")


def dump(database: Database, *options: str) -> str:
    return database.run("pg_dump", *options).stdout


def archive(database: Database, *options: str) -> Path:
    file = scratch_directory() / "dump"
    database.run("pg_dump", "--format=custom", "--file", file, *options)
    return file


def restored(server: Server, script: str) -> Database:
    copy = server.create_database(extension=False)
    copy.psql(script)
    return copy


@SHAPES
@pytest.mark.parametrize("is_merged", [False, True])
@pytest.mark.parametrize("options", [[], ["--disable-triggers"]], ids=["triggers", "no triggers"])
def test_events_that_are_truncated_and_restored_count_once(
    database: Database, db: Connection, partitioned: bool, is_merged: bool, options: list[str]
) -> None:
    both_kinds(db, partitioned)
    script = dump(database, *EVENTS_ALONE, *options)
    db.execute("TRUNCATE events")
    if is_merged:
        db.execute("SELECT hll_vacuum_rollup('kept')")
    database.psql(script)
    assert value(db, "SELECT count(*) FROM events") == 350
    check_both(db)


@SHAPES
@pytest.mark.parametrize("options", [[], ["--inserts"]], ids=["copy", "inserts"])
def test_a_dump_from_before_the_last_events_is_not_counted_again(
    database: Database, db: Connection, partitioned: bool, options: list[str]
) -> None:
    both_kinds(db, partitioned)
    script = dump(database, *EVENTS_ALONE, *options)
    db.execute(f"{late(450, 460)}; {late(450, 460, 'ever')}; TRUNCATE events")
    database.psql(script)
    keep_counts(db, refused(db, "TABLE kept").message_hint)
    check_both(db)


def test_history_is_restored_into_a_rollup_that_was_never_populated(
    server: Server, database: Database, db: Connection
) -> None:
    both_kinds(db)
    copy = server.create_database()
    with copy.connect() as target:
        target.execute(f"CREATE TABLE events {COLUMNS}; CREATE TABLE ever (LIKE events)")
        create(target, populate=False)
        create(target, name="kept", keep_history=True, populate=False)
        copy.psql(dump(database, "--data-only", "--disable-triggers"))
        check_both(target)


def test_a_clone_that_has_a_row_of_its_own_is_no_shard(
    server: Server, database: Database, db: Connection
) -> None:
    both_kinds(db)
    clone = restored(server, dump(database))
    clone.psql(f"SELECT hll_vacuum_rollup('kept'); DELETE FROM events; {late(600, 600)}")
    clone.psql(f"TRUNCATE ever; {late(600, 600, 'ever')}")
    clone.psql(dump(database, "--data-only", "--disable-triggers"))
    with clone.connect() as cloned:
        follow_remedy(cloned, "kept", "had some already")
        check_both(cloned)


def test_rows_that_the_query_leaves_out_do_not_vouch_for_the_rest_of_a_dump(
    database: Database, db: Connection
) -> None:
    plain_table(db)
    create(db, "SELECT country, count(*) FROM events WHERE id >= 10 GROUP BY 1", keep_history=True)
    script = dump(database, *EVENTS_ALONE, "--inserts")
    db.execute("TRUNCATE events")
    database.psql(script)
    db.execute("SELECT hll_refresh_rollup('daily', keep_counts => true)")
    assert value(db, "SELECT sum(count) FROM daily") == 490


@pytest.mark.parametrize("has_events", [True, False])
def test_the_history_of_two_shards_is_put_together(
    server: Server, database: Database, db: Connection, has_events: bool
) -> None:
    both_kinds(db)
    shard = server.create_database()
    with shard.connect() as other:
        other.execute(f"CREATE TABLE events {COLUMNS}; {late(100, 300)}")
        other.execute("CREATE TABLE ever AS TABLE events")
        create(other)
        create(other, name="kept", keep_history=True)
        other.execute(f"DELETE FROM events WHERE id < 1200 OR {not has_events}")
    database.psql(dump(shard, "--data-only", "--disable-triggers"))
    if has_events:
        follow_remedy(db, "kept", "had some already")
    else:
        hint = refused(db, "TABLE kept").message_hint
        assert "as shards do" in str(hint)
        keep_counts(db, hint)
    check_both(db)


@pytest.mark.parametrize("options", [[], ["--disable-triggers"]], ids=["triggers", "no triggers"])
def test_other_events_that_a_dump_brings_are_counted(
    server: Server, database: Database, db: Connection, options: list[str]
) -> None:
    both_kinds(db)
    other = server.create_database()
    other.psql(f"CREATE TABLE events (id, at, country, user_id, revenue) AS {events(1000, 1349)}")
    db.execute("TRUNCATE events")
    database.psql(dump(other, *EVENTS_ALONE, *options))
    insert(db, 1000, 1349, "ever")
    if options:
        db.execute("SELECT hll_vacuum_rollup('kept')")
        follow_remedy(db, "kept", UNCOUNTED)
    check_both(db)


@SHAPES
@pytest.mark.parametrize("newer", ["the dump", "the database"])
def test_parts_that_are_restored_beside_their_originals_count_once(
    server: Server, database: Database, db: Connection, partitioned: bool, newer: str
) -> None:
    both_kinds(db, partitioned)
    data = ("--data-only", "--disable-triggers", "--exclude-table=ever")
    target = restored(server, dump(database)) if newer == "the dump" else database
    script = dump(database, *data)
    db.execute(f"INSERT INTO events SELECT -i, at, 'FR', i FROM ({events(90, 210)}) AS new (i, at)")
    late = rows(db, "SELECT * FROM events WHERE id < 0")
    with target.connect() as copy:
        copy.cursor().executemany("INSERT INTO ever VALUES (%s, %s, %s, %s, %s)", late)
        script = dump(database, *data) if newer == "the dump" else script
        copy.execute("TRUNCATE events")
        target.psql(script)
        assert differences(copy) == []
        assert refused(copy, "SELECT hll_vacuum_rollup('kept')").sqlstate == "55000"
        follow_remedy(copy, "kept", "which had some already")
        check_both(copy)


def test_parts_that_were_loaded_row_by_row_are_not_guessed_at(
    database: Database, db: Connection
) -> None:
    both_kinds(db)
    script = dump(database, "--data-only", "--disable-triggers", "--inserts", "-T", "ever")
    db.execute("TRUNCATE events")
    database.psql(script)
    assert refused(db, "TABLE kept").sqlstate == "55000"
    assert "truncate the table and" in str(
        refused(db, "SELECT hll_refresh_rollup('kept')").message_hint
    )
    db.execute("TRUNCATE events, kept_hll_parts")
    database.psql(script)
    check_both(db)


@SHAPES
def test_data_is_restored_into_a_schema_that_migrations_built(
    server: Server, database: Database, db: Connection, partitioned: bool
) -> None:
    both_kinds(db, partitioned)
    copy = restored(server, dump(database, "--schema-only"))
    copy.psql("SELECT hll_vacuum_rollup('daily'), hll_vacuum_rollup('kept')")
    copy.psql(dump(database, "--data-only", "--disable-triggers"))
    check_both(copy.connect())


@SHAPES
def test_a_dump_without_the_parts_says_so(
    server: Server, database: Database, db: Connection, partitioned: bool
) -> None:
    both_kinds(db, partitioned)
    with restored(server, dump(database, "--exclude-table-data=*_hll_parts")).connect() as copy:
        insert(copy, 0, 0)
        follow_remedy(copy, "kept", "parts were not restored")
        check(copy, DAILY, "kept")


@SHAPES
def test_a_dump_without_the_events_keeps_history_and_counts_new_ones(
    server: Server, database: Database, db: Connection, partitioned: bool
) -> None:
    both_kinds(db, partitioned)
    script = dump(database, "--exclude-table-data=events", "--exclude-table-data=d[0-9]")
    with restored(server, script).connect() as copy:
        for table in ("events", "ever"):
            insert(copy, 400, 420, table)
        check_both(copy)


@pytest.mark.parametrize(
    "between", ["SELECT count(*) FROM kept", "SELECT hll_vacuum_rollup('kept')"]
)
@pytest.mark.parametrize(
    "options",
    [[], ["--load-via-partition-root"], ["--load-via-partition-root", "--rows-per-insert=7"]],
    ids=["copy", "through the root", "inserts"],
)
def test_a_partition_that_is_loaded_after_the_trigger_counts_once(
    server: Server, database: Database, db: Connection, options: list[str], between: str
) -> None:
    """A parallel restore may take these steps in this order. The last is not `pg_restore`'s."""
    both_kinds(db, partitioned=True)
    file, listing = archive(database, *options), scratch_directory() / "list"
    items = database.run("pg_restore", "--list", file).stdout.splitlines()
    listing.write_text("\n".join(item for item in items if "DATA public d3 " not in item))
    copy = server.create_database(extension=False)
    copy.run("pg_restore", "--exit-on-error", "--dbname", copy.name, "--use-list", listing, file)
    copy.psql(between)
    script = database.run("pg_restore", "--file=-", "--data-only", "--table=d3", file).stdout
    copy.psql(script if options else f"BEGIN; TRUNCATE ONLY d3;\n{script}\nCOMMIT")
    check_both(copy.connect())


def test_a_partition_is_loaded_while_the_guard_is_made(
    server: Server, database: Database, db: Connection
) -> None:
    """A parallel restore may make the triggers of the parts one by one beside that load."""
    both_kinds(db, partitioned=True)
    file, listing = archive(database), scratch_directory() / "list"
    items = database.run("pg_restore", "--list", file).stdout.splitlines()

    def script(*words: str, wanted: bool = True) -> str:
        chosen = [item for item in items if any(word in item for word in words) == wanted]
        listing.write_text("\n".join(chosen))
        return database.run("pg_restore", "--file=-", "--use-list", listing, file).stdout

    load = "DATA public d3 "
    guard, link = (f"TRIGGER public kept_hll_parts hll_rollup_{end} " for end in ("guard", "query"))
    copy = restored(server, script(load, guard, link, wanted=False))
    with copy.connect() as other, ThreadPoolExecutor() as pool:
        with other.transaction():
            other.execute(re.sub(r"(?m)^\\.*", "", script(guard)))
            loading = pool.submit(copy.psql, script(load))
            wait_until(lambda: value(other, "SELECT bool_or(NOT granted) FROM pg_locks"))
        loading.result()
    copy.psql(script(link))
    check_both(copy.connect())


@pytest.mark.parametrize("options", [[], ["--inserts"]], ids=["copy", "inserts"])
def test_a_second_dump_is_counted_after_the_first(
    server: Server, database: Database, db: Connection, options: list[str]
) -> None:
    both_kinds(db, partitioned=True)
    first = dump(database)
    db.execute("TRUNCATE events, ever")
    for table in ("events", "ever"):
        insert(db, 20, 350, table)
    copy = restored(server, first)
    copy.psql(dump(database, *EVENTS_ALONE, "--table=ever", *options))
    check_both(copy.connect())


def test_a_partition_that_was_swapped_before_a_dump_is_not_taken_for_the_old_one(
    server: Server, database: Database, db: Connection
) -> None:
    both_kinds(db, partitioned=True)
    db.execute(
        f"""CREATE TABLE other AS TABLE d3; UPDATE other SET user_id = -id; DROP TABLE d3;
            ALTER TABLE events ATTACH PARTITION other {bounds(3)};
            UPDATE ever SET user_id = -id WHERE id / 100 = 3"""
    )
    with restored(server, dump(database)).connect() as copy:
        assert UNCOUNTED in str(refused(copy, "TABLE kept").message_primary)
        copy.execute("SELECT hll_refresh_rollup('kept', '2026-01-04', '2026-01-04')")
        check_both(copy)


def test_a_partition_is_known_after_the_label_in_its_bounds_was_renamed(
    server: Server, database: Database, db: Connection
) -> None:
    db.execute(
        """CREATE TYPE side AS ENUM ('a', 'b');
           CREATE TABLE events (id int, side side) PARTITION BY LIST (side);
           CREATE TABLE a PARTITION OF events FOR VALUES IN ('a');
           INSERT INTO events SELECT generate_series(1, 9), 'a'"""
    )
    create(db, "SELECT sum(id) FROM events GROUP BY side", keep_history=True)
    db.execute("ALTER TYPE side RENAME VALUE 'a' TO 'c'")
    with restored(server, dump(database)).connect() as copy:
        for _ in range(2):
            assert value(copy, "TABLE daily") == 45
            copy.execute("SELECT hll_vacuum_rollup('daily')")


@SHAPES
def test_a_dump_is_restored_over_the_database_that_made_the_rollup(
    server: Server, database: Database, db: Connection, partitioned: bool
) -> None:
    both_kinds(db, partitioned)
    for source in (restored(server, dump(database)), database):
        target = server.create_database()
        both_kinds(target.connect(), partitioned)
        target.run("pg_restore", "--exit-on-error", "--clean", "-d", target.name, archive(source))
        check_both(target.connect())


def test_history_is_restored_into_a_clone_of_its_cluster(tree: Tree) -> None:
    """The parts have one OID in both, and a partition does not."""
    with tree.server() as one, tree.server(start=False) as other:
        database = one.create_database()
        one.stop()
        shutil.rmtree(other.data_dir)
        run("cp", "-a", one.data_dir, other.data_dir)
        one.start()
        other.start()
        clone, oid = other.database(database.name), "SELECT 'kept_hll_parts'::regclass::oid"
        both_kinds(database.connect(), partitioned=True)
        both_kinds(clone.connect(), partitioned=True)
        assert clone.psql(oid) == database.psql(oid)
        database.psql(f"DROP TABLE d0; CREATE TABLE d0 PARTITION OF events {bounds(0)}")
        database.psql("SELECT hll_vacuum_rollup('kept')")
        clone.psql("TRUNCATE events, ever, daily_hll_parts, kept_hll_parts")
        clone.psql(dump(database, "--data-only", "--disable-triggers"))
        check_both(clone.connect())
