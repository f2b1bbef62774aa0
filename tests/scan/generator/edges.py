"""A table that is dense around each edge of time, and a comparison of buckets on it.

The node computes one row of a stretch and trusts that for the others. So a stretch that is a
microsecond too long shows only where rows lie on both sides of its end, in either order.
"""

from collections.abc import Iterable
from random import Random

import psycopg

from runner import Connection

from .buckets import EPOCHS, YEARS

COLUMNS = {"at": "tstz", "local": "ts", "day": "date"} | {n: k for n, (k, _) in EPOCHS.items()}


def load(db: Connection) -> None:
    """Each zone's rows lie around its changes, the start of 1970 and 2000, and a leap day."""
    changes = ", ".join(f"('{zone}', {year})" for zone, years in YEARS.items() for year in years)
    epochs = ", ".join(f"({value})::{kind} AS {name}" for name, (kind, value) in EPOCHS.items())
    db.execute(f"""
        CREATE TABLE edges AS
        WITH hours AS (
            SELECT zone, hour FROM (VALUES {changes}) years (zone, year), generate_series(
                make_date(year, 1, 1) - interval '1 day', make_date(year + 1, 1, 2), '1 h') hour
            WHERE timezone(zone, hour + '1 h') - timezone(zone, hour) <> '1 h'
            UNION SELECT zone, hour FROM (VALUES {changes}) years (zone, year),
                unnest('{{1970-01-01, 2000-01-01, 2024-03-01}}'::timestamp[]) hour
        ), times AS (
            SELECT zone, timezone('UTC', hour) + quarter * interval '15 min' + step AS at
            FROM hours, generate_series(-160, 160) quarter,
                unnest('{{-1 s, -0.5 s, -1 us, 0, 1 us, 7 min 30 s}}'::interval[]) step
            WHERE step IN ('-1 us', '0') OR quarter % 7 = 0
        )
        SELECT zone, direction, row_number() OVER () AS id, at, timezone(zone, at) AS local,
            timezone(zone, at)::date AS day, {epochs}
        FROM times, unnest('{{1, -1}}'::int[]) direction
        ORDER BY zone, direction, direction * date_part('epoch', at);
        CREATE INDEX ON edges (zone);
        ALTER TABLE edges {", ".join(f"ALTER {name} SET (n_distinct = 4)" for name in COLUMNS)};
        ANALYZE edges;
        SET cpu_tuple_cost = 100; SET enable_indexscan = off; SET work_mem = '64MB';
        SET max_parallel_workers_per_gather = 0; SET jit = off""")


def _outcome(db: Connection, query: str, fused: bool) -> object:
    db.execute(f"SET hll.fused_scan = {fused}")
    try:
        return db.execute(f"SELECT count(*), sum(hashtext(q::text)) FROM ({query}) q").fetchall()
    except psycopg.Error as error:
        return error.sqlstate


def compare(db: Connection, dice: Random, keys: Iterable[str]) -> float:
    """Gives the share of the keys that ran to their end in the node."""
    ran = []
    for key in keys:
        named = [zone for zone in YEARS if zone in key]
        zone = dice.choice(named or list(YEARS))
        session = zone if dice.random() < 0.7 else dice.choice([*YEARS, "UTC"])
        db.execute(f"SET timezone = '{session}'")
        # As text, the two zeros of a float differ, and so do 1.0 and 1.00.
        query = f"""SELECT ({key})::text, hll_add_agg(id), count(*) FROM edges
                    WHERE zone = '{zone}' AND direction = {dice.choice([1, -1])} GROUP BY 1"""
        expected, found = _outcome(db, query, False), _outcome(db, query, True)
        assert found == expected, f"in {session}: {query}"
        plan = str(db.execute(f"EXPLAIN {query}").fetchall())
        ran.append(isinstance(found, list) and "SketchScan" in plan)
    return sum(ran) / len(ran)
