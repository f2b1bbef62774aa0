"""The keys that BI tools group by, each beside a plain bucket that has as many groups."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from .floors import COST, Line
from .lab import Lab
from .output import milliseconds
from .run import Cells, Measure, Section, Wanted
from .statements import Statement

TARGET = 1.3
SECONDS = {
    "minute": 60,
    "5 minutes": 300,
    "hour": 3600,
    "day": 86_400,
    "week": 604_800,
    "month": 2_592_000,
    "year": 31_536_000,
}
_SUNDAY = "date_trunc('week', at + interval '1 day')::timestamp + interval '-1 day'"


@dataclass(frozen=True)
class Key:
    """It reads the table `stamps`."""

    name: str
    sql: str
    plain: str


def _plain(grain: str) -> str:
    if grain == "5 minutes":
        return f"date_bin('{grain}', at, '2000-01-01')"
    return f"date_trunc('{grain}', at)"


def _by_grain(tool: str, sql: str, *grains: str) -> list[Key]:
    return [
        Key(f"{tool}, {grain}", sql.format(unit=grain, seconds=SECONDS.get(grain)), _plain(grain))
        for grain in grains
    ]


_ENDS = ["minute", "day", "year"]
KEYS = [
    *_by_grain("Grafana", "floor(extract(epoch FROM at) / {seconds}) * {seconds}", *SECONDS),
    *_by_grain("Grafana on seconds", "floor(seconds / {seconds}) * {seconds}", *_ENDS),
    *_by_grain("Metabase", _SUNDAY, "week"),
    *_by_grain("Metabase", "date_trunc('{unit}', at)::date", "month", "quarter"),
    *_by_grain(
        "Metabase on milliseconds", "date_trunc('{unit}', to_timestamp(ms / 1000.0))", *_ENDS
    ),
    Key("Metabase, hour of the day", "extract(hour FROM at)::int", "date_part('hour', at)"),
    Key(
        "Metabase, day of the week",
        "coalesce(nullif((extract(dow FROM at)::int + 1) % 7, 0), 7)",
        "date_part('dow', at)",
    ),
    Key(
        "Metabase, week of the year",
        f"ceil(extract(doy FROM {_SUNDAY})::int / 7.0)",
        _plain("week"),
    ),
    *_by_grain(
        "Superset",
        "date_trunc('hour', at) + interval '5 minutes' * floor(extract(minute FROM at) / 5)",
        "5 minutes",
    ),
    *_by_grain(
        "Superset on milliseconds",
        "date_trunc('{unit}', timestamp 'epoch' + (ms / 1000) * interval '1 second')",
        *_ENDS,
    ),
    *_by_grain(
        "to_timestamp",
        "to_timestamp(trunc(date_part('epoch', at) / {seconds}) * {seconds})",
        "hour",
    ),
    *_by_grain("Less its remainder", "seconds - seconds % {seconds}", "hour"),
    *_by_grain(
        "Stored in UTC",
        "(utc AT TIME ZONE 'UTC' AT TIME ZONE 'America/New_York')::date",
        "day",
    ),
]


def statement(key: str) -> Statement:
    return Statement(key, f"SELECT {key}, approx_count_distinct(user_id) FROM stamps GROUP BY 1")


def _measure(lab: Lab, key: Key) -> Cells:
    ours, plain = statement(key.sql).query(True), statement(key.plain).query(True)
    time, baseline = lab.times([(ours, 1), (plain, 1)])
    groups = [f"{lab.result(query)[0][0]:,}" for query in (ours, plain)]
    ratio = Line(key.name, time / baseline, COST, TARGET)
    return [key.name, groups[0], milliseconds(time), groups[1], milliseconds(baseline), ratio]


def sections(lab: Lab) -> list[Section]:
    def rows(wanted: Wanted) -> Iterator[Measure]:
        return (partial(_measure, lab, key) for key in KEYS if wanted(key.name))

    heading = "Key | Groups | ms | Plain groups | Plain, ms | Ratio | Floor | Target"
    return [Section("Buckets that tools send", heading, rows)]
