"""Rows that no trigger saw. A live rollup reads them, and history says so until it is mended."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from runner import Connection, Database, Server, Tree
from support.backend import wait_until
from support.plans import rows, value
from support.rollups import (
    DAILY,
    EVER,
    both_kinds,
    bounds,
    check,
    check_both,
    create,
    differences,
    follow_remedy,
    insert,
    keep_counts,
    late,
    partitioned_table,
    plain_table,
    problem,
    refused,
    rows_read,
    unseen,
)

OFF, ON = "ALTER TABLE events DISABLE TRIGGER ALL", "ALTER TABLE events ENABLE TRIGGER ALL"
UNCOUNTED = "may not have counted all rows"
LOST = "was truncated, dropped or detached"
ALWAYS = "SELECT bool_and(tgenabled = 'A') FROM pg_trigger WHERE tgname ~ '^hll_(?!rollup_write)'"
SHAPES = pytest.mark.parametrize("partitioned", [False, True], ids=["plain", "partitioned"])


@SHAPES
@pytest.mark.parametrize("in_one_transaction", [False, True])
def test_rows_written_while_the_trigger_was_off_are_added_to_what_has_expired(
    db: Connection, partitioned: bool, in_one_transaction: bool
) -> None:
    db.execute("BEGIN" if in_one_transaction else "")
    both_kinds(db, partitioned)
    db.execute(late(490, 494))
    unseen(db, f"{late(50, 120)}; {late(140, 260)}")
    db.execute(late(495, 499))
    db.execute("COMMIT" if in_one_transaction else "")
    db.execute("INSERT INTO ever SELECT * FROM events WHERE id >= 1000")
    assert differences(db) == []
    db.execute("SELECT hll_vacuum_rollup('kept')")
    # The merge has noted it, so a read fails with no scan.
    assert rows_read(db, "DO 'BEGIN PERFORM FROM kept; EXCEPTION WHEN OTHERS THEN END'") == 0
    follow_remedy(db, "kept", UNCOUNTED)
    check_both(db)
    assert "discard its history" in str(
        refused(db, "SELECT hll_refresh_rollup('kept')").message_primary
    )


def test_a_rollup_with_no_key_takes_in_the_rows_that_it_missed(db: Connection) -> None:
    plain_table(db)
    create(db, "SELECT count(*) FROM events", keep_history=True)
    db.execute("DELETE FROM events WHERE id < 400")
    unseen(db, late(0, 98))
    follow_remedy(db, "daily", UNCOUNTED)
    assert value(db, "TABLE daily") == 599


def test_a_second_gap_in_the_transaction_of_a_merge_shows(db: Connection) -> None:
    both_kinds(db)
    always = "; ".join(
        f"ALTER TABLE events ENABLE ALWAYS TRIGGER {name}"
        for (name,) in rows(db, "SELECT tgname FROM pg_trigger WHERE tgrelid = 'events'::regclass")
    )
    with db.transaction():
        db.execute(f"{OFF}; {always}; SELECT hll_vacuum_rollup('daily'), hll_vacuum_rollup('kept')")
        db.execute(f"{OFF}; {late(300, 320)}; {late(300, 320, 'ever')}; {always}")
    follow_remedy(db, "kept", UNCOUNTED)
    check_both(db)


@SHAPES
@pytest.mark.parametrize(
    "meanwhile", ["SELECT", "TRUNCATE events", "VACUUM FULL events", "UPDATE events SET id = -id"]
)
def test_where_nothing_was_missed_it_carries_on_by_itself(
    db: Connection, partitioned: bool, meanwhile: str
) -> None:
    both_kinds(db, partitioned)
    db.execute("UPDATE events SET user_id = 0, at = at + '1 day' WHERE id BETWEEN 200 AND 220")
    for table in ("daily_hll_parts", "kept_hll_parts"):
        unseen(db, "SELECT", table)
    unseen(db, meanwhile)
    db.execute(f"{late(300, 320)}; {late(300, 320, 'ever')}")
    wait_until(
        lambda: (
            differences(db) + differences(db, EVER, "kept") == []
            and rows_read(db) + rows_read(db, "TABLE kept") == 0
        )
    )
    assert value(db, ALWAYS)
    assert (differences(db), differences(db, EVER, "kept")) == ([], [])


@pytest.mark.parametrize(
    "change", ["DELETE FROM events WHERE id < 300", "UPDATE events SET user_id = 0 WHERE id > 400"]
)
def test_other_unseen_changes_lose_no_history(db: Connection, change: str) -> None:
    both_kinds(db)
    unseen(db, change)
    follow_remedy(db, "kept", UNCOUNTED)
    check_both(db)


def test_a_refresh_of_the_range_that_was_written_mends_it_and_no_other_does(db: Connection) -> None:
    both_kinds(db)
    unseen(db, f"{late(250, 350)}; {late(250, 350, 'ever')}")
    with db.transaction(force_rollback=True):
        db.execute("SELECT hll_refresh_rollup('kept', '2026-01-03', '2026-01-04')")
        check(db, EVER, "kept")
    for day in (5, 3):
        db.execute(f"SELECT hll_refresh_rollup('kept', '2026-01-0{day}', '2026-01-0{day}')")
        assert UNCOUNTED in str(problem(db, "kept"))
    db.execute("SELECT hll_refresh_rollup('kept', '2026-01-04', '2026-01-04')")
    keep_counts(db, problem(db, "kept"))
    check_both(db)


@SHAPES
def test_two_gaps_in_groups_that_are_whole_are_mended_by_one_call(
    db: Connection, partitioned: bool
) -> None:
    both_kinds(db, partitioned)
    unseen(db, late(250, 260))
    db.execute(late(261, 262))
    unseen(db, late(263, 350))
    db.execute("INSERT INTO ever SELECT * FROM events WHERE id >= 1000")
    follow_remedy(db, "kept", UNCOUNTED)
    check_both(db)


@pytest.mark.parametrize("keys", ["at::date, country", "country"])
@pytest.mark.parametrize(
    "steps",
    [
        [f"!{late(150, 159)}", late(160, 160), f"!{late(161, 170)}"],
        [f"!{late(150, 199)}; {late(100, 149)}; {late(150, 199).replace('1000', '2000')}",
         "DELETE FROM events WHERE id = 1150"],
        ["DELETE FROM events", f"!{late(0, 249)}", late(250, 250), f"!{late(251, 700)}"],
        ["!UPDATE events SET at = at + '1 day', country = 'FR' WHERE id BETWEEN 390 AND 399"],
    ],
    ids=["two gaps", "one has gone", "more than have expired", "moved"],
)  # fmt: skip
def test_rows_that_cannot_be_traced_never_replace_history_or_pass_unsaid(
    db: Connection, keys: str, steps: list[str]
) -> None:
    """A step with a `!` is unseen."""
    query = f"SELECT {keys}, hll_add_agg(user_id), count(*) FROM {{}} GROUP BY {keys}"
    partitioned_table(db)
    db.execute(f"CREATE TABLE later PARTITION OF events DEFAULT; {late(0, 0)}")
    db.execute("CREATE TABLE ever AS TABLE events")
    create(db, query.format("events"), "kept", keep_history=True)
    db.execute("DELETE FROM events WHERE id < 150 OR id = 1000")
    for step in steps:
        if step.startswith("!"):
            unseen(db, step[1:])
        else:
            db.execute(f"{step}; {step.replace('INTO events', 'INTO ever') * ('INSERT' in step)}")
    error = refused(db, "SELECT hll_refresh_rollup('kept')")
    assert (error.sqlstate, "cannot tell" in str(error.message_primary)) == ("55000", True)
    db.execute("SELECT hll_refresh_rollup('kept', '1999-01-01', '1999-01-02')")
    assert UNCOUNTED in str(problem(db, "kept"))
    keep_counts(db, error.message_hint)
    check(db, query.format("ever"), "kept")


@pytest.mark.parametrize("query", ["country, count(*) FROM {} GROUP BY 1", "count(*) FROM {}"])
@pytest.mark.parametrize("count", [99, 500, 700])
@pytest.mark.parametrize("is_merged", [False, True])
def test_rows_that_come_unseen_after_a_truncation_are_added(
    db: Connection, query: str, count: int, is_merged: bool
) -> None:
    plain_table(db)
    db.execute("CREATE TABLE ever AS TABLE events")
    create(db, f"SELECT {query.format('events')}", keep_history=True)
    db.execute("TRUNCATE events")
    db.execute("SELECT hll_vacuum_rollup('daily')" if is_merged else "")
    unseen(db, f"{late(1, count)}; {late(1, count, 'ever')}")
    follow_remedy(db, "daily", UNCOUNTED)
    check(db, f"SELECT {query.format('ever')}")


def test_a_partition_of_as_many_rows_does_not_pass_for_the_one_it_replaced(db: Connection) -> None:
    partitioned_table(db)
    create(db, "SELECT count(*) FROM events", keep_history=True)
    db.execute(f"DROP TABLE d3; CREATE TABLE d3 (LIKE events); {late(300, 399, 'd3')}")
    db.execute(f"ALTER TABLE events ATTACH PARTITION d3 {bounds(3)}")
    follow_remedy(db, "daily", UNCOUNTED)
    assert value(db, "TABLE daily") == 600


def test_rows_that_were_rewritten_and_then_updated_unseen_are_not_added_again(
    db: Connection,
) -> None:
    both_kinds(db)
    db.execute("VACUUM FULL events")
    unseen(db, "UPDATE events SET user_id = -1")
    keep_counts(db, refused(db, "SELECT hll_refresh_rollup('kept')").message_hint)
    check_both(db)


@pytest.mark.parametrize("is_merged", [False, True])
@pytest.mark.parametrize("is_dumped", [False, True])
@pytest.mark.parametrize("expiry", ["TRUNCATE events", "TRUNCATE d2", "DROP TABLE d2"])
def test_missed_rows_that_expire_before_they_are_mended_are_not_forgotten(
    database: Database, db: Connection, expiry: str, is_merged: bool, is_dumped: bool
) -> None:
    both_kinds(db, partitioned=True)
    db.execute("SELECT hll_vacuum_rollup('kept')")
    unseen(db, late(210, 260))
    db.execute("SELECT hll_vacuum_rollup('kept')" if is_merged else "")
    db.execute(expiry)
    with db.transaction(force_rollback=True):
        assert LOST in str(problem(db, "kept"))
    db.execute("SELECT hll_vacuum_rollup('kept')")
    copy = database.server.create_database(extension=False) if is_dumped else database
    copy.psql(database.run("pg_dump").stdout if is_dumped else "SELECT")
    with copy.connect() as mended:
        follow_remedy(mended, "kept", LOST)
        check_both(mended)


def test_a_gap_is_remembered_through_a_merge_in_its_midst(db: Connection) -> None:
    both_kinds(db)
    db.execute("SELECT hll_vacuum_rollup('kept')")
    unseen(db, f"{late(210, 260)}; SELECT hll_vacuum_rollup('kept')")
    db.execute("TRUNCATE events")
    follow_remedy(db, "kept", LOST)
    check_both(db)


def test_a_loss_shows_under_a_snapshot_from_before_the_merge_that_noted_it(
    database: Database, db: Connection
) -> None:
    both_kinds(db)
    db.execute("SELECT hll_vacuum_rollup('kept')")
    unseen(db, late(210, 260))
    db.execute("TRUNCATE events")
    with database.connect() as reader:
        reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        db.execute("SELECT hll_vacuum_rollup('kept')")
        assert LOST in str(problem(reader, "kept"))


def test_a_partition_that_left_with_missed_rows_can_bring_them_back(db: Connection) -> None:
    both_kinds(db, partitioned=True)
    unseen(db, f"{late(210, 260)}; {late(210, 260, 'ever')}")
    db.execute("SELECT hll_vacuum_rollup('kept')")
    db.execute("ALTER TABLE events DETACH PARTITION d2; SELECT hll_vacuum_rollup('kept')")
    assert "attach it again" in str(problem(db, "kept"))
    db.execute(f"ALTER TABLE events ATTACH PARTITION d2 {bounds(2)}")
    follow_remedy(db, "kept", UNCOUNTED)
    check_both(db)


def test_two_merges_after_a_gap_and_a_rewrite_find_no_loss(
    database: Database, db: Connection
) -> None:
    both_kinds(db)
    vacuum = "SELECT hll_vacuum_rollup('kept')"
    db.execute(vacuum)
    unseen(db, "SELECT")
    db.execute("VACUUM FULL events")
    with database.connect() as other, ThreadPoolExecutor() as pool:
        with db.transaction():
            db.execute(vacuum)
            second = pool.submit(other.execute, vacuum)
            waiting = f"SELECT pg_blocking_pids({other.info.backend_pid}) <> '{{}}'"
            wait_until(lambda: value(db, waiting))
        second.result()
    check_both(db)


def test_a_rewrite_after_a_gap_loses_nothing(db: Connection) -> None:
    both_kinds(db)
    db.execute("SELECT hll_vacuum_rollup('kept')")
    unseen(db, "SELECT")
    db.execute("VACUUM FULL events")
    check_both(db)


OWN_TYPES = """CREATE TYPE mood AS ENUM ('low', 'high'); CREATE TYPE pair AS (a int, b mood);
    CREATE DOMAIN feeling AS mood; CREATE EXTENSION citext"""
OWN_VALUES = pytest.mark.parametrize(
    ("of_type", "one", "other"),
    [
        ("mood", "low", "high"),
        ("feeling", "low", "high"),
        ("mood[]", "{low}", "{high}"),
        ("pair", "(1,low)", "(2,low)"),
        ("citext", "a", "b"),
    ],
)


def own_type_table(db: Connection, of_type: str, first: str) -> None:
    db.execute(f"{OWN_TYPES}; CREATE TABLE events (day int, own {of_type})")
    db.execute(f"INSERT INTO events SELECT 1, '{first}'::{of_type} FROM generate_series(1, 9)")
    create(db, "SELECT day, own, count(*) FROM events GROUP BY 1, 2", keep_history=True)


@OWN_VALUES
def test_rows_that_differ_only_in_a_users_type_do_not_pass_for_each_other(
    db: Connection, of_type: str, one: str, other: str
) -> None:
    own_type_table(db, of_type, one)
    unseen(
        db, f"DELETE FROM events; INSERT INTO events SELECT 1, '{other}' FROM generate_series(1, 9)"
    )
    assert UNCOUNTED in str(problem(db))


@OWN_VALUES
def test_a_tally_follows_a_type_that_is_altered(
    server: Server, database: Database, db: Connection, of_type: str, one: str, other: str
) -> None:
    own_type_table(db, of_type, one)
    db.execute(f"INSERT INTO events VALUES (1, '{other}')")
    db.execute("ALTER TYPE mood ADD VALUE 'none' BEFORE 'low'")
    db.execute("ALTER TYPE mood RENAME VALUE 'high' TO 'up'; SELECT hll_vacuum_rollup('daily')")
    unseen(db, "SELECT")
    copy = server.create_database(extension=False)
    copy.psql(database.run("pg_dump").stdout)
    for each in (database, copy):
        assert each.psql("SELECT sum(count) FROM daily") == "10"


def test_a_refresh_of_other_days_does_not_end_the_doubt(db: Connection) -> None:
    both_kinds(db)
    unseen(db, late(150, 159))
    db.execute(late(160, 160))
    unseen(db, late(161, 170))
    db.execute("SELECT hll_refresh_rollup('kept', '2026-01-05', '2026-01-05')")
    assert UNCOUNTED in str(problem(db, "kept"))


def test_rows_that_replaced_others_unseen_do_not_replace_their_history(db: Connection) -> None:
    plain_table(db)
    create(db, "SELECT country, hll_add_agg(id) FROM events GROUP BY 1", keep_history=True)
    history = rows(db, "TABLE daily ORDER BY 1")
    unseen(db, f"DELETE FROM events; {late(0, 700)}")
    keep_counts(db, refused(db, "SELECT hll_refresh_rollup('daily')").message_hint)
    assert rows(db, "TABLE daily ORDER BY 1") == history


@pytest.mark.parametrize("is_merged", [False, True])
def test_a_table_that_has_lost_rows_unseen_is_not_promised_its_new_ones(
    db: Connection, is_merged: bool
) -> None:
    both_kinds(db)
    unseen(db, f"DELETE FROM events WHERE id >= 490; {late(250, 259)}; {late(250, 259, 'ever')}")
    db.execute("SELECT hll_vacuum_rollup('kept')" if is_merged else "")
    assert "If some were inserted too, give it a range" in str(problem(db, "kept"))
    db.execute("SELECT hll_refresh_rollup('kept', '2026-01-03', '2026-01-03')")
    keep_counts(db, problem(db, "kept"))
    check_both(db)


def test_an_owner_who_may_read_only_some_columns_mends_a_gap(db: Connection) -> None:
    plain_table(db)
    db.execute(
        """CREATE ROLE narrow; GRANT CREATE ON SCHEMA public TO narrow;
           GRANT SELECT (at, country, user_id, revenue), TRIGGER ON events TO narrow"""
    )
    db.execute("SET ROLE narrow")
    create(db, keep_history=True)
    db.execute("RESET ROLE")
    unseen(db, late(0, 98))
    follow_remedy(db, "daily", UNCOUNTED)
    check(db)


@SHAPES
def test_rows_of_a_replica_session_are_not_missed_after_enable_trigger(
    database: Database, db: Connection, partitioned: bool
) -> None:
    both_kinds(db, partitioned)
    unseen(db, "SELECT")
    with database.connect() as replica:
        replica.execute("SET session_replication_role = replica")
        # Its transaction keeps the worker from arming the trigger.
        with replica.transaction():
            replica.execute(f"{late(50, 260)}; {late(50, 260, 'ever')}")
            assert (differences(db), differences(db, EVER, "kept")) == ([], [])
        assert differences(db) == []
        follow_remedy(db, "kept", UNCOUNTED)
        check_both(db)
        replica.execute(f"{late(270, 280)}; {late(270, 280, 'ever')}")
    check_both(db)


def test_rows_of_a_subscription_are_not_missed_after_enable_trigger(tree: Tree) -> None:
    with tree.server(settings={"wal_level": "logical"}) as primary, tree.server() as server:
        publisher = primary.create_database()
        db, replica = publisher.connect(), server.create_database().connect()
        both_kinds(replica)
        plain_table(db)
        db.execute("CREATE PUBLICATION everything FOR TABLE events")
        replica.execute(
            f"""CREATE SUBSCRIPTION s CONNECTION '{publisher.conninfo}' PUBLICATION everything
                WITH (copy_data = false)"""
        )
        replica.execute(f"{OFF}; {ON}; {late(0, 98, 'ever')}")
        db.execute(late(0, 98))
        wait_until(lambda: value(replica, "SELECT count(*) FROM events") == 449)
        assert differences(replica) == []
        follow_remedy(replica, "kept", UNCOUNTED)
        check_both(replica)
        replica.execute("DROP SUBSCRIPTION s")


def test_a_partition_that_is_attached_again_is_known_by_its_rows(db: Connection) -> None:
    both_kinds(db, partitioned=True)
    db.execute("ALTER TABLE events DETACH PARTITION d1; SELECT hll_vacuum_rollup('kept')")
    db.execute(f"ALTER TABLE events ATTACH PARTITION d1 {bounds(1)}")
    check_both(db)


@pytest.mark.parametrize("is_merged", [False, True])
@pytest.mark.parametrize(
    "meanwhile",
    ["SELECT", "DROP TABLE d3; CREATE TABLE d3 (LIKE events)", "VACUUM FULL d3"],
    ids=["the same", "another", "rewritten"],
)
def test_only_the_new_rows_of_a_partition_that_was_away_are_added(
    db: Connection, meanwhile: str, is_merged: bool
) -> None:
    both_kinds(db, partitioned=True)
    db.execute("ALTER TABLE events DETACH PARTITION d3")
    db.execute("SELECT hll_vacuum_rollup('kept')" if is_merged else "")
    db.execute(meanwhile)
    db.execute(f"{late(310, 330, 'd3')}; {late(310, 330, 'ever')}")
    db.execute(f"ALTER TABLE events ATTACH PARTITION d3 {bounds(3)}")
    follow_remedy(db, "kept", UNCOUNTED)
    check_both(db)


def test_a_partition_is_known_under_wider_bounds(db: Connection) -> None:
    both_kinds(db, partitioned=True)
    db.execute("ALTER TABLE events DETACH PARTITION d4; SELECT hll_vacuum_rollup('kept')")
    db.execute(
        "ALTER TABLE events ATTACH PARTITION d4 FOR VALUES FROM ('2026-01-05') TO (MAXVALUE)"
    )
    check_both(db)


def test_later_rows_that_come_unseen_into_a_truncated_table_are_added(db: Connection) -> None:
    both_kinds(db)
    for table in ("events", "ever"):
        insert(db, 500, 549, table)
    unseen(db, f"TRUNCATE events; {late(550, 560)}; {late(550, 560, 'ever')}")
    follow_remedy(db, "kept", UNCOUNTED)
    check_both(db)


def test_the_rows_of_a_new_partition_are_added_by_one_call(db: Connection) -> None:
    both_kinds(db, partitioned=True)
    db.execute("CREATE TABLE d5 (LIKE events)")
    insert(db, 500, 550, "d5")
    db.execute(f"ALTER TABLE events ATTACH PARTITION d5 {bounds(5)}")
    insert(db, 551, 560)
    insert(db, 500, 560, "ever")
    follow_remedy(db, "kept", "partition public.d5")
    check_both(db)


@pytest.mark.parametrize("source", ["events", "early"])
def test_an_insert_counts_after_a_move_that_never_arrived(db: Connection, source: str) -> None:
    """A trigger skips the row, or it leaves the rollup's tables."""
    db.execute(
        """CREATE TABLE events (id int, n int) PARTITION BY RANGE (n);
           CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (2) PARTITION BY LIST (n);
           CREATE TABLE n0 PARTITION OF early FOR VALUES IN (0);
           CREATE TABLE n1 PARTITION OF early FOR VALUES IN (1);
           CREATE TABLE n2 PARTITION OF events FOR VALUES FROM (2) TO (3);
           CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
           INSERT INTO events SELECT generate_series(1, 10), 0"""
    )
    if source == "events":
        db.execute("CREATE TRIGGER skip BEFORE INSERT ON n2 FOR EACH ROW EXECUTE FUNCTION skip()")
    create(db, f"SELECT count(*) FROM {source}", keep_history=True)
    db.execute("UPDATE events SET n = 1 + id / 10 WHERE id > 7")
    assert value(db, "TABLE daily") == 10
    for chosen in ("id = 1", "id IN (2, 3)"):
        db.execute(
            f"""WITH inserted AS (INSERT INTO events VALUES (20, 1), (21, 1))
                UPDATE events SET n = 1 + id % 2 WHERE {chosen}"""
        )
    assert value(db, "TABLE daily") == 14


def test_history_cannot_be_truncated_but_with_its_table(db: Connection) -> None:
    both_kinds(db)
    for statement in ["", "DELETE FROM events; "]:
        assert refused(db, f"{statement}TRUNCATE kept_hll_parts").sqlstate == "42809"
    check_both(db)
    db.execute("TRUNCATE events, ever, daily_hll_parts, kept_hll_parts")
    db.execute(f"{late(0, 9)}; {late(0, 9, 'ever')}")
    check_both(db)


def test_history_that_was_truncated_past_its_guard_says_so(db: Connection) -> None:
    partitioned_table(db)
    create(db, keep_history=True)
    unseen(db, "TRUNCATE daily_hll_parts", "daily_hll_parts")
    db.execute(late(0, 0))
    follow_remedy(db, "daily", UNCOUNTED)
    check(db, DAILY)
