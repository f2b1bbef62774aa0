"""The tables that the benchmark reads. Both servers get the same rows."""

import numpy as np

from runner import Connection

TABLESPACE = "scattered"
FORMATS = ["redis", "datasketches", "bigquery", "trino", "barebones"]

# Each statement makes the table of its name. {n} is its number of rows.
# Multiplying by a large odd number scatters the ids, as users arrive in no order.
SCATTERED = "(i::int8 * 2654435761 % 4294967296)"
QUERIES: dict[str, tuple[int, str]] = {
    "events": (
        5_000_000,
        f"""SELECT {SCATTERED} % ({{n}} * 2 / 5) AS id, (hashint4(i) & 65535) % 100 AS g
            FROM generate_series(1, {{n}}) i""",
    ),
    "names": (
        5_000_000,
        f"""SELECT 'visitor-' || {SCATTERED} % ({{n}} * 2 / 5) AS name
            FROM generate_series(1, {{n}}) i""",
    ),
    "small_groups": (
        3_000_000,
        f"""SELECT (i::int8 * 7919 % ({{n}} / 15))::int AS g, {SCATTERED} AS id
            FROM generate_series(1, {{n}}) i""",
    ),
    "few": (100, "SELECT i::int8 AS id FROM generate_series(1, 100) i"),
    "indexed": (1_000_000, "SELECT i::int8 AS id FROM generate_series(1, {n}) i"),
    "sparse": (
        50_000,
        """SELECT n, (SELECT hll_add_agg(hll_hash_integer(i), 14, 5, 0)
                      FROM generate_series(n * 20, n * 20 + 19) i) AS h
           FROM generate_series(1, {n}) n""",
    ),
    # Zipf(1.1) over 100,000 items, by the inverse of its integral.
    "zipf": (
        2_400_000,
        """SELECT i % 24 AS hour,
                  floor((1 - random() * (1 - 100001 ^ -0.1)::float8) ^ -10)::int8 AS item
           FROM generate_series(1, {n}) i""",
    ),
    "hourly": (24, "SELECT hour, cms_add_agg(item) AS c FROM zipf GROUP BY hour"),
    "whole_day": (1, "SELECT cms_add_agg(item::text) AS c FROM zipf"),
    "keys": (100_000, "SELECT i::text AS key FROM generate_series(1, {n}) i"),
}


def _draw(seed: str, values: int) -> str:
    return f"(hashint4({seed}) & 2147483647) % {values}"


# The table of statements.sql: 90 days of events, in time order.
QUERIES["visits"] = (
    3_000_000,
    f"""SELECT i::bigint AS id,
               timestamptz '2026-01-01' + i * (interval '7776000 s' / {{n}}) AS at,
               1 + {_draw("i", 500)} AS site_id,
               ({_draw("i * 7", 600_000)})::bigint AS user_id,
               md5(({_draw("i * 3", 900_000)})::text)::uuid AS session_id,
               (ARRAY['US', 'DE', 'FR', 'GB', 'IN', 'BR', 'JP', 'CA', 'MX', 'ES'])
                   [1 + {_draw("i + 1", 10)}] AS country,
               (ARRAY['view', 'view', 'view', 'click', 'cart', 'buy'])
                   [1 + {_draw("i + 2", 6)}] AS action,
               CASE WHEN i % 3 > 0 THEN 'camp-' || {_draw("i + 3", 40)} END AS campaign,
               '/p/' || {_draw("i + 4", 20_000)} AS url,
               {_draw("i + 5", 5000)} AS ms,
               ({_draw("i + 6", 10_000)} / 100.0)::numeric(10, 2) AS revenue,
               jsonb_build_object('uid', 'u' || {_draw("i * 7", 600_000)}) AS props
        FROM generate_series(1, {{n}}) AS i""",
)
# The times of those events, in each form that people store them in.
QUERIES["stamps"] = (
    3_000_000,
    f"""SELECT at, at AT TIME ZONE 'UTC' AS utc, ms, ms / 1000 AS seconds,
               ({_draw("i * 7", 600_000)})::bigint AS user_id
        FROM generate_series(1, {{n}}) AS i,
            LATERAL (SELECT timestamptz '2026-01-01' + i * (interval '7776000 s' / {{n}})) t (at),
            LATERAL (SELECT (date_part('epoch', at) * 1000)::bigint) e (ms)""",
)
QUERIES["sites"] = (
    500,
    "SELECT i AS site_id, 'plan' || i % 4 AS plan FROM generate_series(1, 500) AS i",
)
QUERIES["countries"] = (
    10,
    """SELECT unnest(codes) AS country, region FROM (VALUES
           ('{{US, CA, MX, BR}}'::text[], 'Americas'), ('{{DE, FR, GB, ES}}', 'Europe'),
           ('{{IN, JP}}', 'Asia')) regions (codes, region)""",
)
# Ten times the events, with the columns of the daily rollup. Whole, they would not fit the buffers.
QUERIES["many_visits"] = (
    30_000_000,
    f"SELECT at, country, user_id, ms FROM ({QUERIES['visits'][1]}) visits",
)
INDEXES = {"indexed": "id", "visits": "at"}
# Rows, log2m, and the columns that hold a sketch.
DENSE = {
    "dense11": (40_000, 11, ["h"]),
    "dense14": (5_000, 14, ["h"]),
    "pairs14": (5_000, 14, ["h", "other"]),
}
NEEDS = {"hourly": ["zipf"], "whole_day": ["zipf"], **{f"imported_{f}": [f] for f in FORMATS}}


def create(db: Connection, table: str, share: float) -> None:
    """Makes and caches a table with this share of its rows, unless it is there."""
    if db.execute("SELECT to_regclass(%s)", (table,)).fetchone() != (None,):
        return
    for needed in NEEDS.get(table, []):
        create(db, needed, share)
    db.execute("SELECT setseed(0)")
    if table in DENSE:
        rows, log2m, columns = DENSE[table]
        _dense(db, table, round(rows * share), log2m, columns)
    elif table in FORMATS:
        _foreign(db, table, round(10_000 * share))
    elif table.startswith("imported_"):
        name = table.removeprefix("imported_")
        db.execute(f"CREATE TABLE {table} AS SELECT hll_import(b, '{name}') AS h FROM {name}")
    else:
        rows, query = QUERIES[table]
        db.execute(f"CREATE TABLE {table} AS {query.format(n=round(rows * share))}")
    if table in INDEXES:
        db.execute(f"CREATE INDEX ON {table} ({INDEXES[table]})")
    db.execute(f"VACUUM (FREEZE, ANALYZE) {table}")
    _scatter(db, table)


def _scatter(db: Connection, table: str) -> None:
    """Caches a table's pages in random order, as a server that has run for a while holds them."""
    # The move copies the files, and leaves none of their pages in the buffers.
    db.execute(f"ALTER TABLE {table} SET TABLESPACE {TABLESPACE}")
    db.execute(
        """SELECT count(pg_prewarm(part, 'buffer', 'main', page, page)) FROM (
               SELECT part, page FROM pg_class, unnest(ARRAY[oid, reltoastrelid]) part,
                   generate_series(0, pg_relation_size(part) / 8192 - 1) page
               WHERE oid = %s::regclass AND part <> 0 ORDER BY random()) pages""",
        (table,),
    )


def _dense(db: Connection, table: str, rows: int, log2m: int, columns: list[str]) -> None:
    """Independent FULL sketches, with the registers that 8 values each leave."""
    dice = np.random.default_rng(log2m)

    def sketch() -> str:
        ranks = np.ceil(np.log2(8 / dice.exponential(size=1 << log2m))).clip(0, 31).astype(np.uint8)
        body = np.packbits(np.unpackbits(ranks[:, None], axis=1)[:, 3:])
        return "\\x" + bytes([0x14, 0x80 | log2m, 0x7F]).hex() + body.tobytes().hex()

    db.execute(f"CREATE TABLE {table} (n int, {', '.join(f'{name} hll' for name in columns)})")
    with db.cursor().copy(f"COPY {table} FROM STDIN") as copy:
        for n in range(rows):
            copy.write_row((n, *(sketch() for _ in columns)))


def _foreign(db: Connection, name: str, rows: int) -> None:
    """Dense sketches in another system's format, at its default precision."""
    db.execute(
        f"""CREATE TABLE {name} (b bytea);
            ALTER TABLE {name} ALTER b SET STORAGE EXTERNAL;
            INSERT INTO {name}
            SELECT b FROM generate_series(1, {rows // 10}), (
                SELECT hll_export(hll_add_agg(i, '{name}'), '{name}') AS b
                FROM generate_series(1, 2000000) i GROUP BY i % 10) ten"""
    )
