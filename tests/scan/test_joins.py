"""The fused scan aggregates a table ahead of its joins, and changes no row and no error.

In `t`, the sites 0 to 19 have 1,000 rows each. `sites` lacks site 0, and has site 1 twice. The rows
of site 0 hold all that can make an expression or a sum fail.
"""

import psycopg
import pytest

from runner import Connection, Database
from support.plans import PARALLEL, SERIAL, UNFUSED, explain, rows, same, settings, value

USERS = "approx_count_distinct(u)"
JOIN = "t JOIN sites s USING (site)"


@pytest.fixture(scope="module")
def loaded(module_database: Database) -> Database:
    module_database.psql("""
        CREATE TABLE t AS SELECT i AS id, i % 20 AS site, i % 3 AS land, i % 4001 AS u,
            timestamptz '2026-03-01' + i * interval '4 min' AS at, (i % 9)::text AS digit,
            (i % 7)::float8 AS f, (i % 5)::money AS m, i % 11 * interval '1 day' AS stay,
            jsonb_build_object('plan', i % 2) AS props
        FROM generate_series(1, 20000) i;
        UPDATE t SET at = '4714-11-24 00:00+00 BC', digit = 'x', f = 1e308, m = 9e16::money,
            stay = '2000000000 days' WHERE site = 0;
        CREATE TABLE sites AS
        SELECT site, 'plan' || site % 3 AS plan FROM generate_series(1, 19) site
        UNION ALL VALUES (1, 'plan1');
        CREATE TABLE lands (land int PRIMARY KEY, zone text);
        INSERT INTO lands VALUES (0, 'Europe/Paris'), (1, 'Asia/Kathmandu');
        CREATE TABLE days AS SELECT date '2026-03-01' + n AS day, n % 7 AS weekday
        FROM generate_series(0, 40) n;
        CREATE TABLE users AS SELECT id, id % 2 AS kind FROM t;
        VACUUM ANALYZE""")
    return module_database


@pytest.mark.parametrize("plan", [SERIAL, PARALLEL], ids=["serial", "parallel"])
@pytest.mark.parametrize(
    ("source", "keys"),
    [
        (JOIN, "plan"),
        (JOIN, "()"),
        (JOIN, "ROLLUP (plan, land)"),
        (JOIN, "plan, props ->> 'plan'"),
        (JOIN, "plan || land"),
        (f"{JOIN} JOIN lands USING (land) WHERE zone <> 'UTC' AND plan <> 'plan0'", "plan, zone"),
        ("t LEFT JOIN sites s USING (site)", "plan"),
        (
            "t LEFT JOIN sites s USING (site) LEFT JOIN lands USING (land) WHERE plan IS NULL",
            "zone",
        ),
        ("t WHERE site IN (SELECT site FROM sites)", "land"),
        ("t WHERE EXISTS (SELECT FROM sites s WHERE s.site = t.site AND plan = 'plan1')", "()"),
        ("t WHERE NOT EXISTS (SELECT FROM lands l WHERE l.land = t.land)", "site"),
        ("t JOIN days ON day = at::date WHERE site > 0", "weekday"),
        ("t, lands", "zone"),
    ],
)
def test_a_join_gets_the_node(t: Connection, plan: dict[str, str], source: str, keys: str) -> None:
    measures = f"{USERS}, hll_add_agg(u), theta_add_agg(u), count(*), sum(u), avg(u), max(id)"
    with settings(t, {**plan, "work_mem": "32MB", "cpu_tuple_cost": "0.1"}):
        same(t, f"SELECT {measures} FROM {source} GROUP BY {keys}")


def test_a_row_that_matches_twice_counts_twice(t: Connection) -> None:
    query = f"""SELECT count(*), sum(land), {USERS}, cms_total(cms_add_agg(land)),
                    theta_count(theta_filter(theta_add_agg(id, 3), 6, 6))
                FROM {JOIN} WHERE site < 3 AND plan = 'plan1'"""
    with settings(t, {**SERIAL, "work_mem": "32MB", "cpu_tuple_cost": "1"}):
        same(t, query)
        lands = value(t, "SELECT sum(land) FROM t WHERE site = 1")
        assert rows(t, query) == [(2000, 2 * lands, 1000, 2000, 1000)]


@pytest.mark.parametrize(
    ("key", "measure", "has_node"),
    [
        ("100 / t.site", "count(*)", True),
        ("digit::int", "count(*)", True),
        ("date_trunc('month', at)", "count(*)", True),
        ("plan", "sum(f), avg(f)", True),
        ("plan", "sum(m)", True),
        ("plan", "sum(stay)", True),
        ("plan", "sum(100 / t.site)", False),
        ("plan", "hll_add_agg(digit::int)", False),
        ("plan", "count(*) FILTER (WHERE 100 / t.site > 9)", False),
        ("plan", "cms_total(cms_add_agg(u, t.site - 1))", False),
    ],
)
def test_a_row_that_the_join_removes_raises_no_error(
    t: Connection, key: str, measure: str, has_node: bool
) -> None:
    query = f"SELECT {key}, {USERS}, {measure} FROM {{}} GROUP BY 1"
    with settings(t, {**SERIAL, "work_mem": "32MB", "cpu_tuple_cost": "1"}):
        assert ("SketchScan" in explain(t, query.format(JOIN))) == has_node
        found = rows(t, query.format(JOIN))
        with settings(t, UNFUSED):
            assert found == rows(t, query.format(JOIN))
        # It does fail where the rows stay.
        with pytest.raises(psycopg.DataError):
            t.execute(query.format("t LEFT JOIN sites s USING (site)"))


@pytest.mark.parametrize("zone", ["UTC", "America/St_Johns"])
@pytest.mark.parametrize(
    ("key", "stretches"),
    [
        ("date_trunc('month', at)", 3),
        ("date_trunc('week', at + interval '1 day'), extract(month FROM at)", 14),
        ("floor(extract(epoch FROM at) / 604800) + s.site", 9),
    ],
)
def test_a_time_is_told_apart_no_finer_than_its_buckets(
    t: Connection, zone: str, key: str, stretches: int
) -> None:
    query = f"SELECT {key}, hll_add_agg(u) FROM {JOIN} WHERE t.site > 0 GROUP BY plan, {key}"
    with settings(t, {**SERIAL, "work_mem": "32MB", "cpu_tuple_cost": "1", "timezone": zone}):
        [scan] = same(t, query)
    assert scan["Actual Rows"] <= 19 * (stretches + 1)


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT kind, {USERS} FROM t JOIN users USING (id) GROUP BY 1",
        f"SELECT (at AT TIME ZONE zone)::date, {USERS} FROM t JOIN lands USING (land) GROUP BY 1",
        f"SELECT plan, {USERS} FROM sites LEFT JOIN t USING (site) GROUP BY 1",
        f"SELECT plan, {USERS} FROM sites FULL JOIN t USING (site) GROUP BY 1",
        f"SELECT {USERS}, max(plan) FROM {JOIN}",
        f"SELECT {USERS} FROM t JOIN sites s ON s.site = t.site AND s.site + land < random() * 99",
        f"SELECT approx_count_distinct(md5(digit)) FROM {JOIN} WHERE plan <> 'plan7'",
        f"SELECT {USERS} FROM t JOIN users USING (id) WHERE t.land + 0 = t.land",
        f"SELECT {USERS} FROM t" + "".join(f" JOIN lands l{n} USING (land)" for n in range(7)),
    ],
)
def test_the_node_steps_aside(t: Connection, query: str) -> None:
    assert "SketchScan" not in explain(t, query)


def test_an_index_that_finds_the_rows_of_few_sites_is_kept(t: Connection) -> None:
    with t.transaction(force_rollback=True):
        t.execute("CREATE INDEX ON t (u); CREATE TABLE few (u) AS VALUES (1), (2); ANALYZE few")
        plan = explain(t, "SELECT hll_add_agg(id) FROM t JOIN few USING (u)")
    assert ("SketchScan" in plan, "Index" in plan) == (False, True)


@pytest.mark.parametrize(
    "source",
    [
        f"{JOIN} WHERE digit::int > 0",
        "t JOIN sites s ON s.site = t.site AND s.site > digit::int",
        f"{JOIN} JOIN users ON users.id = digit::int",
    ],
)
def test_no_condition_fails_on_a_row_that_another_plan_skips(t: Connection, source: str) -> None:
    with t.transaction(force_rollback=True), settings(t, {"cpu_tuple_cost": "1"}):
        t.execute("CREATE INDEX ON t (site)")
        assert "SketchScan" not in explain(t, f"SELECT {USERS} FROM {source}")


@pytest.mark.parametrize("plan", [SERIAL, PARALLEL], ids=["serial", "parallel"])
def test_the_table_is_read_once_though_its_partner_has_more_rows_than_expected(
    t: Connection, plan: dict[str, str]
) -> None:
    query = f"SELECT {USERS} FROM {JOIN} WHERE s.site + 0 = s.site AND plan || '' = plan"
    with settings(t, plan):
        assert "Nested Loop" not in explain(t, query)
        same(t, query)
