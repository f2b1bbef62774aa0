"""Queries on which the fused scan of 3.0.0 went wrong, each with its right result."""

import pytest

from runner import Connection
from support.plans import SERIAL, rows, settings, sketch_scans


@pytest.mark.parametrize("padding", [0, 300_000])
def test_a_key_outlives_the_subquery_that_gave_it(db: Connection, padding: int) -> None:
    total = 2000 if padding else 100_000
    db.execute(
        f"""CREATE TABLE dim (id int, name text);
            ALTER TABLE dim ALTER name SET STORAGE EXTERNAL;
            INSERT INTO dim SELECT i, i || repeat('x', {padding}) FROM generate_series(0, 4) i;
            CREATE TABLE ev AS
                SELECT i % 1000 AS id, (i % 10 = 0)::int AS g FROM generate_series(1, {total}) i;
            ANALYZE"""
    )
    query = """SELECT left(name, 9), ids, total FROM (
                   SELECT (SELECT 'country-' || name FROM dim WHERE dim.id = ev.g) AS name,
                          approx_count_distinct(id) AS ids, count(*) AS total
                   FROM ev GROUP BY 1) groups"""
    with settings(db, SERIAL):
        assert sketch_scans(db, query)
        assert rows(db, query) == [
            ("country-0", 900, total // 10 * 9),
            ("country-1", 100, total // 10),
        ]


def test_each_row_has_a_ctid_of_its_own(db: Connection) -> None:
    db.execute("CREATE TABLE ev AS SELECT i AS id FROM generate_series(1, 20000) i; ANALYZE ev")
    key = "CASE WHEN id % 2 = 0 THEN ctid END"
    query = f"SELECT approx_count_distinct(id), count(*) FROM ev WHERE id <= 600 GROUP BY {key}"
    with settings(db, {**SERIAL, "cpu_tuple_cost": "1"}):
        assert sketch_scans(db, query)
        assert rows(db, query) == [(1, 1)] * 300 + [(300, 300)]
