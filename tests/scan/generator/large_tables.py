"""Tables for comparing work: large enough to time, with true statistics, indexes and views."""

from pathlib import Path
from random import Random

from . import tables
from .tables import Table

EVENTS = 600_000
DAYS = 120
SITES = 400
WORDS = 500

# In the order of their time. `spread` has nothing to do with that order.
_EVENTS = f"""
    CREATE TABLE events AS
    SELECT i AS id, date '2026-01-01' + (i / {EVENTS // DAYS}) AS day,
           timestamptz '2026-01-01' + i * interval '{DAYS} days' / {EVENTS} AS at,
           (hashint4(i) & 2147483647) % {SITES} AS site,
           (hashint4(i + 1) & 2147483647) % 1000 AS spread,
           (hashint4(i + 2) & 2147483647)::bigint % 90000 AS u,
           (ARRAY['view', 'view', 'click', 'buy'])[1 + (hashint4(i + 3) & 3)] AS action,
           '/item/' || (hashint4(i + 4) & 2147483647) % 5000 AS url
    FROM generate_series(0, {EVENTS - 1}) i;
    CREATE INDEX ON events (day);
    CREATE INDEX ON events ((id / 1500));
    CREATE INDEX ON events (site, spread);
    CREATE INDEX ON events USING brin (at);
    CREATE INDEX ON events (md5(url));
    CREATE INDEX ON events (spread) WHERE action = 'buy';

    CREATE TABLE posts AS
    SELECT i AS id, i % 7 AS g, i % 9000 AS u, ARRAY[i % 11, i % 97] AS tags,
           (SELECT string_agg('word' || (hashint4(i * 16 + n) & 2147483647) % {WORDS}, ' ')
            FROM generate_series(1, 10) n) AS body
    FROM generate_series(1, 60000) i;
    CREATE INDEX ON posts USING gin (to_tsvector('english', body));
    CREATE INDEX ON posts USING gin (tags);

    -- Its groups are so small that PostgreSQL goes through the index even for all of them.
    CREATE TABLE ticks AS SELECT i / 100 AS day, i % 50000 AS u FROM generate_series(0, 399999) i;
    CREATE INDEX ON ticks (day);
    CREATE TABLE days AS SELECT i AS day, 'day ' || i AS name FROM generate_series(0, 999) i;
    CREATE UNIQUE INDEX ON days (day);
    CREATE VIEW ticked AS SELECT day, approx_count_distinct(u) AS users FROM ticks GROUP BY day;

    CREATE VIEW daily AS SELECT day, approx_count_distinct(u) AS users FROM events GROUP BY day;
    CREATE VIEW daily_in_order AS TABLE daily ORDER BY day;
    CREATE VIEW running AS SELECT day, sum(users) OVER (ORDER BY day) AS users FROM daily;
    CREATE VIEW daily_sites AS
    SELECT day, site, approx_count_distinct(u) AS users FROM events GROUP BY day, site;
    CREATE VIEW daily_sets AS
    SELECT day, approx_count_distinct(u) AS users FROM events GROUP BY ROLLUP (day);
    CREATE VIEW daily_twice AS TABLE daily UNION ALL TABLE daily;
"""


def generate(seed: int) -> dict[str, Table]:
    """Those that the families of queries read. `plans.py` has the statements on the others."""
    dice = Random(f"large tables {seed}")
    usual = ["tstz", "int8", "text"]
    made = [
        tables.heap(dice, tables.new(dice, "narrow", 200_000, ["int8"], 1), 0),
        tables.heap(dice, tables.new(dice, "btree", 100_000, [*usual, "f8", "date"], 2), 1),
        tables.heap(dice, tables.new(dice, "brin", 100_000, [*usual, "ts", "uuid"], 2), 1),
        tables.partitioned(dice, tables.new(dice, "parted", 100_000, usual, 3)),
        tables.sliced(dice, tables.new(dice, "sliced", 100_000, usual, 0), 40),
    ]
    named = {table.name: table for table in made}
    tables.index(named["btree"], "btree", "tstz", "int8", "f8", "date", "text", "g", "id")
    tables.index(named["brin"], "brin", "tstz", "ts", "id")
    tables.index(named["parted"], "btree", "tstz")
    tables.index(named["parted"], "brin", "id")
    return named


def script(generated: dict[str, Table]) -> str:
    prelude = Path(__file__).with_name("prelude.sql").read_text()
    steps = [step for table in generated.values() for step in table.script]
    return prelude + ";\n".join([*steps, _EVENTS, "VACUUM ANALYZE", "CHECKPOINT;"])
