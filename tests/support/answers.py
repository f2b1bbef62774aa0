"""Seeded random tables, rollups, writes and queries, with `hll.use_rollups` on and off.

A *world* is one table with a few rollups. Each of its queries is mostly one that a rollup fits,
and otherwise one that nearly fits.
"""

import random
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import psycopg

from runner import Connection

from .backend import wait_until
from .plans import value

ROWS = 3000
ZONES = ["UTC", "America/New_York", "Asia/Kolkata", "Australia/Lord_Howe", "Europe/Paris"]
# The planner is to take a rollup wherever it can.
EAGER = "SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off"

OWN_BUCKETS = ["at::date", "date_trunc('hour', at)", "date_trunc('week', at)"]
BUCKETS = [
    *OWN_BUCKETS,
    "date_trunc('month', at)",
    "date_trunc('month', at::date)",
    "(at AT TIME ZONE 'Asia/Tokyo')::date",
    "date_trunc('month', at AT TIME ZONE '-03:30')",
    "floor(extract(epoch FROM at) / 21600)",
    "extract(dow FROM at)",
    "to_char(at, 'YYYY-MM')",
    "at >= '2026-03-20 07:00Z'",
]
# What a rollup may group by, and what a query may make of each.
KEYS = {
    "site": ["site", "site % 2", "site::int8", "12 / site"],
    "land": ["land", "upper(land)", "land IS NULL", "coalesce(land, 'none')"],
    "lower(kind)": ["lower(kind)", "length(lower(kind))", "kind"],
    "price": ["price", "price::text", "price > 1"],
}
CONDITIONS = {
    "site": ["site = 2", "site IN (1, 3)", "site > $1", "site <> (SELECT max(site) FROM sites)"],
    "land": ["land = 'DE'", "land IS NULL", "land > 'E'", "land LIKE 'U%'", "land = ANY ('{US}')"],
    "lower(kind)": ["lower(kind) = 'buy'", "kind = 'buy'"],
    "price": ["price = 1", "price::text = '1.0'"],
}
# What a rollup may hold, and what a query may ask of each.
MEASURES = {
    "hll_add_agg(u)": [
        "hll_add_agg(u)",
        "approx_count_distinct(u)",
        "count(u)",
        "hll_add_agg(u, 9)",
    ],
    "hll_add_agg(u, 11, 5, 8)": ["hll_add_agg(u, 11, 5, 8)", "hll_add_agg(u, 8, 4, 8)"],
    "approx_count_distinct(u, 0.2)": ["approx_count_distinct(u, 0.2)", "approx_count_distinct(u)"],
    "hll_add_agg(hll_hash_bigint(u))": ["hll_add_agg(hll_hash_bigint(u))"],
    "theta_add_agg(u)": ["theta_add_agg(u)"],
    "cms_add_agg(small)": ["cms_total(cms_add_agg(small))"],
    "avg(small)": ["avg(small)", "sum(small)", "count(small)"],
    "avg(u)": ["avg(u)", "sum(u)"],
    "avg(cents)": ["avg(cents)", "sum(cents)"],
    "sum(cents)": ["sum(cents)", "avg(cents)"],
    "avg(ratio)": ["avg(ratio)", "sum(ratio)"],
    "avg(stay)": ["avg(stay)", "sum(stay)"],
    "max(kind), min(at)": ["max(kind)", "min(at)", "min(kind)"],
    "bool_or(small > 7)": ["bool_or(small > 7)"],
    "sum(small) FILTER (WHERE u % 2 = 0)": ["sum(small) FILTER (WHERE u % 2 = 0)", "sum(small)"],
}
ALWAYS = ["count(*)", "count(id)", "count(1)"]
NEVER = ["count(DISTINCT u)", "stddev(small)", "sum(small + 1)"]
OWN_CONDITIONS = ["true"] * 4 + ["small > 2", "site IN (1, 2, 3)"]


def new_rows(first: int, last: int, step: int = 1) -> str:
    """They cover six weeks, in which the clocks of four of the zones change."""
    return f"""SELECT i, CASE WHEN i % 499 > 0 THEN
            timestamptz '2026-03-01 00:00Z' + i % {ROWS} * interval '1207 s' END,
        abs(hashint4(i)) % 4, (ARRAY['US', 'DE', NULL])[1 + abs(hashint4(i + 1)) % 3],
        (ARRAY['buy', 'Buy', 'view'])[1 + i % 3], (ARRAY[1, 1.0, 2])[1 + i % 7 % 3],
        nullif(abs(hashint4(i + 2)) % 2500, i % 9), nullif(i % 11, 0),
        CASE WHEN i = 777 THEN 'NaN' ELSE (i % 37 - 9) / 8.0 END, i % 5 * 0.25,
        i % 4 * interval '1 day 1 hour'
        FROM generate_series({first}, {last}, {step}) AS i"""


@dataclass
class Rollup:
    bucket: str | None
    keys: list[str]
    measures: list[str]
    condition: str


@dataclass
class World:
    db: Connection
    dice: random.Random
    rollups: list[Rollup] = field(default_factory=list)
    is_partitioned: bool = False
    next_id: int = ROWS

    def create(self, reader: str) -> None:
        db, dice = self.db, self.dice
        self.is_partitioned = dice.random() < 0.4
        time_type = dice.choice(["timestamptz", "timestamptz", "timestamp"])
        db.execute(
            f"""RESET ALL; DROP TABLE IF EXISTS t, sites CASCADE;
                CREATE TABLE t (id int NOT NULL, at {time_type}, site int, land varchar(2),
                    kind text, price numeric, u int8, small int2, cents numeric, ratio float8,
                    stay interval) {"PARTITION BY RANGE (at)" * self.is_partitioned};
                CREATE TABLE sites (site, plan) AS VALUES (1, 'a'), (1, 'b'), (2, 'a'), (3, NULL)"""
        )
        if self.is_partitioned:
            db.execute(
                """CREATE TABLE t0 PARTITION OF t DEFAULT;
                   CREATE TABLE t1 PARTITION OF t
                       FOR VALUES FROM ('2026-03-09') TO ('2026-03-18 11:00');
                   CREATE TABLE t2 PARTITION OF t
                       FOR VALUES FROM ('2026-03-25') TO ('2026-04-02')"""
            )
        db.execute(
            f"INSERT INTO t {new_rows(0, ROWS - 1)}; CREATE INDEX ON t (at); ANALYZE t, sites"
        )
        for number in range(dice.randint(1, 3)):
            self.create_rollup(f"r{number}")
        db.execute(f"GRANT SELECT ON t, sites TO {reader}")
        if dice.random() < 0.3:
            policy = dice.choice(["site <> 3", "site > 0 AND land = 'US'", "small > 1"])
            db.execute(
                f"CREATE POLICY p ON t USING ({policy}); ALTER TABLE t ENABLE ROW LEVEL SECURITY"
            )

    def create_rollup(self, name: str) -> None:
        dice = self.dice
        rollup = Rollup(
            dice.choice([*OWN_BUCKETS, *OWN_BUCKETS[:2], None]),
            dice.sample(list(KEYS), dice.randint(0, 3)),
            dice.sample(list(MEASURES), dice.randint(2, 6)),
            dice.choice(OWN_CONDITIONS),
        )
        self.rollups.append(rollup)
        keys = [*filter(None, [rollup.bucket]), *rollup.keys]
        dice.shuffle(keys)
        named = ", ".join(f"{each} AS c{n}" for n, each in enumerate([*keys, *rollup.measures]))
        query = f"SELECT {named} FROM t WHERE {rollup.condition} GROUP BY {', '.join(keys) or '()'}"
        self.db.execute(f"SET timezone = '{dice.choice(ZONES[:2])}'")
        self.db.execute(
            "SELECT hll_create_rollup(%s, %s)", (name, query.replace(" GROUP BY ()", ""))
        )

    def write(self) -> str:
        dice = self.dice
        first, self.next_id = self.next_id + dice.randrange(ROWS), self.next_id + 2 * ROWS
        some = f"id % {ROWS} BETWEEN {first % ROWS} AND {first % ROWS + dice.choice([0, 3, 90])}"
        odd = dice.choice(["NULL", "'infinity'"])
        choices = [
            *[f"INSERT INTO t {new_rows(first, first + 200, 9)}"] * 2,
            f"DELETE FROM t WHERE {some}",
            f"DELETE FROM t WHERE site = 0 AND {some}",
            f"UPDATE t SET u = u + 1, land = 'FR', at = at + interval '30 hours' WHERE {some}",
            f"UPDATE t SET at = {odd} WHERE id = {first % ROWS}",
            *["SELECT hll_vacuum_rollup(rollup) FROM hll_rollups"] * 4,
        ]
        if self.is_partitioned:
            choices.append(
                f"TRUNCATE t{dice.randint(1, 2)}; INSERT INTO t {new_rows(first, first + ROWS, 7)}"
            )
        return dice.choice(choices)

    def moment(self) -> str:
        dice = self.dice
        days = ["03-08", "03-12", "03-29", "04-01", "04-05", f"03-{dice.randint(10, 28)}"]
        day = f"2026-{dice.choice(days)}"
        # A statement is parsed again when it is planned again, perhaps in another zone.
        return dice.choice(
            [
                *[f"'{day} 00:00{dice.choice(['Z', 'Z', '-04'])}'"] * 2,
                f"'{day} {dice.randrange(24)}:{dice.choice(['00', '30', '17:09'])}Z'",
                f"date '{day}'",
                f"timestamptz '{day} 07:30Z'",
                f"date '{day}' + $1",
                f"(SELECT timestamptz '{day} 05:00Z')",
                f"timestamp '{day}' + (now() - now())",
            ]
        )

    def on_time(self) -> str:
        dice = self.dice
        return dice.choice(
            [
                *[f"at {dice.choice(['<', '<=', '>', '>='])} {self.moment()}"] * 3,
                f"{self.moment()} > at",
                f"at BETWEEN {self.moment()} AND '2026-04-08 00:00Z'",
                f"at >= date '2026-03-09' + $1 AND at < {self.moment()}",
                f"(at < {self.moment()} OR at >= {self.moment()})",
                f"at::date = {self.moment()}",
                "at IS NOT NULL",
                "extract(dow FROM at) < 3",
            ]
        )

    def query(self) -> str:
        """It may have the parameter `$1`, an integer."""
        dice = self.dice
        rollup = dice.choice(self.rollups)

        def own_keys() -> list[str]:
            return list(KEYS) if dice.random() < 0.04 else rollup.keys

        def conditions(most: int) -> list[str]:
            found = [dice.choice(CONDITIONS[key]) for key in own_keys()]
            found += [self.on_time(), self.on_time()] if rollup.bucket else []
            return dice.sample(found, min(len(found), dice.randint(0, most)))

        keys = [dice.choice(KEYS[key]) for key in own_keys() if dice.random() < 0.4]
        keys += [dice.choice(BUCKETS)] if rollup.bucket and dice.random() < 0.6 else []
        measures = []
        for _ in range(dice.choice([1, 1, 2, 3]) - (keys != [] and dice.random() < 0.1)):
            choices = dice.choice([ALWAYS, *(MEASURES[each] for each in rollup.measures)])
            measure = dice.choice(NEVER if dice.random() < 0.02 else choices)
            filters = conditions(1) if dice.random() < 0.3 else []
            can_filter = filters and "FILTER" not in measure and "cms" not in measure
            measures.append(f"{measure} FILTER (WHERE {filters[0]})" if can_filter else measure)

        where = [*conditions(2), rollup.condition if dice.random() < 0.9 else "true"]
        source = "t"
        if "site" in rollup.keys and dice.random() < 0.3:
            source = f"t {dice.choice(['', 'LEFT'])} JOIN sites USING (site)"
            keys += ["plan"] * (dice.random() < 0.7)
        elif "site" in rollup.keys and dice.random() < 0.1:
            where.append("site IN (SELECT site FROM sites WHERE plan = 'a')")
        grouping = dice.choice(["{}"] * 6 + ["ROLLUP ({})", "CUBE ({})"]).format(", ".join(keys))
        # Of two equal prices, a group may show either.
        shown = ["price::int" if key == "price" else key for key in keys]
        sql = f"SELECT {', '.join([*shown, *measures])} FROM {source} WHERE {' AND '.join(where)}"
        sql += f" GROUP BY {grouping}" * bool(keys)
        return sql + " HAVING count(*) > 9" * (dice.random() < 0.1)

    def settings(self, reader: str) -> str:
        dice = self.dice
        choices = [
            f"SET timezone = '{dice.choice(ZONES)}'",
            f"SET timezone = '{dice.choice(ZONES)}'",
            f"SET ROLE {reader}",
            "SET work_mem = '64kB'",
            "SET hll.fused_scan = off",
            "SET enable_hashagg = off",
        ]
        choices += ["SET hll.default_log2m = 9"] * (dice.random() < 0.3)
        # With rows as dear as in a large table, a rollup pays even if it gives few of them.
        costs = f"SET cpu_operator_cost = {dice.choice([0.0025, 1, 1, 1])}"
        return "; ".join([EAGER, costs, *dice.sample(choices, dice.randint(0, 3))])


def outcome(db: Connection, sql: str) -> tuple[Any, ...]:
    """The types of the columns and the bytes of the rows, or the SQLSTATE."""
    try:
        with db.transaction():
            result = db.execute(sql, binary=True, prepare=False).pgresult
    except psycopg.DataError as error:
        return (error.sqlstate,)
    assert result is not None
    columns = range(result.nfields)
    lines = Counter(tuple(result.get_value(r, c) for c in columns) for r in range(result.ntuples))
    return [result.ftype(column) for column in columns], lines


def compare(db: Connection, sql: str, change: str = "SELECT") -> bool:
    """Whether a rollup was used. The plan is made before the change, and run after it."""
    db.execute(f"DEALLOCATE ALL; SET hll.use_rollups = on; PREPARE asked (int) AS {sql}")
    plan = db.execute("EXPLAIN EXECUTE asked (1)", prepare=False).fetchall()
    db.execute(change, prepare=False)
    found = outcome(db, "EXECUTE asked (1)")
    db.execute("SET hll.use_rollups = off", prepare=False)
    expected = outcome(db, "EXECUTE asked (1)")
    assert found == expected, f"{sql}\n{change}"
    return "RollupAnswer" in str(plan)


def campaign(db: Connection, reader: str, seeds: range, queries: int) -> float:
    """Runs so many queries in the world of each seed. Gives the share that used a rollup."""
    used = 0
    for seed in seeds:
        world = World(db, random.Random(seed))
        world.create(reader)
        for number in range(queries):
            dice, settings = world.dice, world.settings(reader)
            is_generic = dice.random() < 0.4
            # A write may come before the plan or under it, and may still be in progress.
            before, under = (world.write() if dice.random() < 0.15 else "SELECT" for _ in range(2))
            other_settings = world.settings(reader) if dice.random() < 0.2 else ""
            change = f"RESET ROLE; {under}; {settings}; {other_settings}"
            db.execute(f"{dice.choice(['', 'BEGIN;'])} RESET ROLE; RESET ALL; {before}; {settings}")
            db.execute(f"SET plan_cache_mode = {'force_generic_plan' if is_generic else 'auto'}")
            try:
                used += compare(db, world.query(), change)
            except Exception as error:
                error.add_note(f"seed {seed}, query {number}: {settings}\n{world.rollups}")
                raise
            db.commit()
        db.execute("RESET ROLE")
    return used / (len(seeds) * queries)


def campaign_on_standby(db: Connection, standby: Connection, seeds: range, queries: int) -> float:
    """The same, with the writes on the primary."""
    used = 0
    for seed in seeds:
        world = World(db, random.Random(seed))
        world.create("pg_monitor")
        for _ in range(queries):
            db.execute(world.write() if world.dice.random() < 0.2 else "SELECT")
            position = value(db, "SELECT pg_current_wal_flush_lsn()")
            caught_up = f"SELECT pg_last_wal_replay_lsn() >= '{position}'"
            standby.execute("RESET ROLE; RESET ALL")
            wait_until(partial(value, standby, caught_up))
            standby.execute(world.settings("pg_monitor"))
            used += compare(standby, world.query())
    return used / (len(seeds) * queries)
