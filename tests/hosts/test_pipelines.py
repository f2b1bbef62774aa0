"""History under the real dbt, Django, Alembic and pg_partman, as docs/pipelines.md has them."""

import sys
from pathlib import Path

import pytest

from runner import ROOT, Connection, Database, Postgres, Tree, manual
from runner.process import run, script
from support.plans import rows, value
from support.rollups import problem

pytestmark = pytest.mark.slow

PAGE = ROOT / "docs/pipelines.md"
PROGRAMS = manual.programs(PAGE)
NO_TELEMETRY = "send_anonymous_usage_stats: false"
TOTAL = "SELECT sum(events) FROM daily"
# An event every two minutes, over so many days until today began.
EVENTS = """SELECT current_date - i * interval '2 min' AS at, i % 500 AS user_id
    FROM generate_series(1, {} * 720) AS i"""


def write_files(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.mark.parametrize("keeping", ["history_after => '30 days'", "keep_history => true"])
def test_dbt_looks_back_and_refreshes_in_full(
    database: Database, db: Connection, tmp_path: Path, keeping: str
) -> None:
    env = database.env
    profile = f"""type: postgres, host: "{env["PGHOST"]}", port: {env["PGPORT"]},
        user: {env["PGUSER"]}, password: "{env.get("PGPASSWORD", "")}",
        dbname: {database.name}, schema: public"""
    write_files(
        tmp_path,
        {
            "dbt_project.yml": f"{{name: shop, profile: shop, flags: {{{NO_TELEMETRY}}}}}",
            "profiles.yml": f"{{shop: {{target: test, outputs: {{test: {{{profile}}}}}}}}}",
            "models/events.sql": PROGRAMS["dbt"].replace("history_after => '30 days'", keeping),
        },
    )

    def dbt_run(*options: str) -> None:
        folders = ("--project-dir", tmp_path, "--profiles-dir", tmp_path)
        run(script("fetch", "dbt"), "run", *folders, *options, env={"DO_NOT_TRACK": "1"})

    db.execute(f"CREATE TABLE raw_events AS {EVENTS.format(60)}")
    for _ in range(3):
        dbt_run()
        assert value(db, TOTAL) == 43_200
    db.execute("DELETE FROM raw_events WHERE at < current_date - interval '40 days 12 hours'")
    db.execute("INSERT INTO raw_events VALUES (now(), 7)")
    for options in (["--full-refresh"], []):
        dbt_run(*options)
        assert (value(db, TOTAL), value(db, "SELECT count(*) FROM events")) == (43_201, 29_161)


DJANGO = """
import django
from django.conf import settings
from django.core.management import call_command

settings.configure(INSTALLED_APPS=["shop"], TIME_ZONE="UTC",
    DATABASES={{"default": {{"ENGINE": "django.db.backends.postgresql", "NAME": "{}"}}}})
django.setup()
call_command("migrate", "shop", "{}", verbosity=0)
"""
FIRST_MIGRATION = """
from django.db import migrations, models

class Migration(migrations.Migration):
    operations = [
        migrations.CreateModel("Event", [("id", models.BigAutoField(primary_key=True)),
            ("at", models.DateTimeField()), ("user_id", models.IntegerField()),
            ("country", models.TextField(db_default="DE"))]),
    ]
"""


def test_django_removes_a_field_and_widens_another(
    database: Database, db: Connection, tmp_path: Path
) -> None:
    migrations = {
        "0001_initial": FIRST_MIGRATION,
        "0002_fields": PROGRAMS["Django"],
        "__init__": "",
    }
    write_files(tmp_path, {f"shop/migrations/{name}.py": text for name, text in migrations.items()})

    def migrate(target: str) -> None:
        program = DJANGO.format(database.name, target)
        run(sys.executable, "-c", program, env=database.env | {"PYTHONPATH": str(tmp_path)})

    migrate("0001")
    db.execute(
        f"""SELECT hll_create_rollup('daily', 'SELECT at::date AS day, country,
                hll_add_agg(user_id) AS users, count(*) AS events FROM shop_event GROUP BY 1, 2',
                history_after => '30 days');
            INSERT INTO shop_event (at, user_id) {EVENTS.format(60)};
            DELETE FROM shop_event WHERE at < current_date - 40"""
    )
    migrate("0002")
    db.execute("INSERT INTO shop_event (at, user_id) VALUES (current_date - 50, 5000000000)")
    assert rows(db, "SELECT sum(events), hll_count(hll_union_agg(users)) FROM daily") == [
        (43_201, 501)
    ]


ALEMBIC = """
import sqlalchemy
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

{}

with sqlalchemy.create_engine("postgresql+psycopg://").connect() as db:
    for options in ({{}}, {{"include_name": include_name}}):
        context = MigrationContext.configure(db, opts=options)
        changes = compare_metadata(context, sqlalchemy.MetaData())
        print(*sorted(change[1].name for change in changes if change[0] == "remove_table"))
"""


def test_alembic_is_told_to_leave_the_parts_alone(database: Database, db: Connection) -> None:
    db.execute("CREATE TABLE events (at date)")
    db.execute(
        "SELECT hll_create_rollup('daily', 'SELECT count(*) FROM events', keep_history => true)"
    )
    printed = run(
        sys.executable, "-c", ALEMBIC.format(PROGRAMS["Alembic"]), env=database.env
    ).stdout
    assert printed.splitlines() == ["daily_hll_parts events", "events"]


@pytest.mark.parametrize("keeping", ["history_after => '30 days'", "keep_history => true"])
def test_pg_partman_moves_rows_and_drops_partitions(keeping: str) -> None:
    tree = Tree.ours(Postgres.system())
    package = script("fetch", "partman", env={"PG_CONFIG": tree.postgres.pg_config})
    run("dpkg-deb", "--extract", package, tree.root)
    with tree.server(settings={"max_locks_per_transaction": 1024}) as server:
        database = server.create_database()
        with database.connect() as db:
            db.execute(
                f"""CREATE SCHEMA partman; CREATE EXTENSION pg_partman SCHEMA partman;
                    CREATE TABLE events (at timestamptz NOT NULL, user_id bigint)
                        PARTITION BY RANGE (at);
                    SELECT partman.create_parent('public.events', 'at', 'native', 'daily');
                    SELECT hll_create_rollup('daily', 'SELECT at::date AS day, count(*) AS events
                        FROM events GROUP BY 1', {keeping});
                    INSERT INTO events {EVENTS.format(50)}"""
            )
            assert value(db, "SELECT count(*) FROM events_default") > 30_000
            manual.check(database, [example for example in manual.examples(PAGE) if example.test])
            assert value(db, "SELECT count(*) FROM events_default") == 0
            assert value(db, "SELECT count(*) FROM events") < 30_000
            assert (value(db, TOTAL), problem(db)) == (36_000, None)
