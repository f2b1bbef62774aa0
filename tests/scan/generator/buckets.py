"""Buckets of time, and the instants at which they are easy to get wrong."""

from random import Random

# Each zone, with years in which its clocks did something unusual.
_YEARS = {
    "America/St_Johns": [1935, 1988, 2006],  # By 52 seconds, by two hours, and at 00:01.
    "Australia/Lord_Howe": [2026],  # By half an hour.
    "Pacific/Apia": [1892, 2011],  # A day came twice, and a day was left out.
    "America/Sao_Paulo": [1914, 2018],  # Midnight was left out.
    "America/Havana": [2026],  # Midnight came twice.
    "Asia/Kathmandu": [1986],
    "Europe/Paris": [2026],
}
ZONES = [*_YEARS, "UTC", "<+0530>-5:30"]

_PAIRS = ", ".join(f"('{zone}', {year})" for zone, years in _YEARS.items() for year in years)
MOMENTS = f"""
CREATE TABLE moments AS
WITH changes AS (
    SELECT zone, clock_changes(zone, year) AS at FROM (VALUES {_PAIRS}) years (zone, year)
), edges (zone, edge) AS (
    TABLE changes
    UNION SELECT zone, at + step FROM changes, unnest('{{-1 h, -30 min, 1 h}}'::interval[]) step
    UNION SELECT zone, date_trunc('day', at + step, zone)
          FROM changes, unnest('{{-24 h, 0, 24 h}}'::interval[]) step
    UNION SELECT zone, date_trunc(unit, at, zone)
          FROM changes, unnest('{{week, month}}'::text[]) unit
    UNION SELECT zone, timezone(zone, day)
          FROM (SELECT DISTINCT zone FROM changes UNION SELECT 'UTC') zones,
               unnest('{{2000-01-01, 2001-01-01, 1970-01-01, 2024-02-29, 2026-04-01, 0001-01-01,
                        0001-01-01 BC, 0101-01-01 BC, 1582-10-10, 12000-01-01}}'::timestamp[]) day
)
SELECT edge, edge + step AS at, timezone(zone, edge + step) AS local
FROM edges, unnest('{{-1 us, 0, 1 us, 17 min}}'::interval[]) step"""

# A timestamptz, a timestamp and a date in each row.
EXTREMES = [
    ("4714-11-24 00:00+00 BC", "4714-11-24 00:00 BC", "4714-11-24 BC"),
    ("4714-11-25 12:00+00 BC", "4714-11-25 12:00 BC", "4714-11-25 BC"),
    ("294276-12-30 12:00+00", "294276-12-30 12:00", "294276-12-31"),
    ("294276-12-31 23:59:59.999999+00", "294276-12-31 23:59:59.999999", "5874897-12-31"),
]

_DAY_UNITS = ["day", "week", "month", "quarter", "year", "decade", "century", "millennium"]
_UNITS = ["microseconds", "milliseconds", "second", "minute", "hour", "hour", "day", "DAY", "days"]
_DAY_FIELDS = [*_DAY_UNITS, "dow", "isodow", "doy", "isoyear", "epoch"]
_FORMATS = ["YYYY-MM", "YYYY-MM-DD", "IYYY-IW", "YYYY-MM-DD HH24", "Dy", "HH24:MI TZ", "Q BC", "US"]
_STRIDES = ["1 hour", "15 min", "1 day", "7 days", "90 min", "1 us", "25 hours", "7 s"]
_ORIGINS = ["2020-01-01", "2000-01-01 00:00:00.000001", "2030-06-01 07:11", "0100-01-01 BC"]
_SHIFTS = ["1 us", "6 hours", "1 day", "-1 day", "1 mon", "-90 min"]

# The type that each step gives, and the step.
_ON_INSTANTS = [
    ("same", "date_trunc('{unit}', {})"),
    ("same", "date_trunc('{unit}', {})"),
    ("same", "date_bin('{stride}', {}, '{origin}')"),
    ("same", "({} + interval '{shift}')"),
    ("date", "{}::date"),
    ("date", "date({})"),
    ("other", "({} AT TIME ZONE '{zone}')"),
    ("other", "({} AT TIME ZONE '{zone}')"),
    ("other", "({} AT TIME ZONE INTERVAL '-03:30')"),
    ("text", "to_char({}, '{format}')"),
    ("num", "extract({field} FROM {})"),
    ("num", "floor(extract(epoch FROM {}) / 3600)"),
    ("f8", "date_part('{field}', {})"),
    ("time", "{}::time"),
]
_STEPS = {
    "tstz": [
        *_ON_INSTANTS,
        ("tstz", "date_trunc('{unit}', {}, '{zone}')"),
        ("tstz", "date_trunc('{unit}', {}, '{zone}')"),
        ("ts", "{}::timestamp"),
        ("f8", "date_part('timezone', {})"),
    ],
    "ts": [*_ON_INSTANTS, ("tstz", "{}::timestamptz")],
    "date": [
        ("tstz", "date_trunc('{unit}', {})"),
        ("ts", "date_trunc('{unit}', {}::timestamp)"),
        ("tstz", "{}::timestamptz"),
        ("date", "({} + 1)"),
        ("ts", "({} + interval '{shift}')"),
        ("text", "to_char({}, '{format}')"),
        ("num", "extract({day_field} FROM {})"),
        ("bool", "({} >= '2011-12-31')"),
    ],
}


def bucket(dice: Random, version: int, column: str, kind: str) -> tuple[str, str]:
    """One to three steps on a time: the SQL, and the name of its type."""
    sql = column
    for _ in range(dice.choice([1, 1, 1, 2, 2, 3])):
        steps = [step for step in _STEPS.get(kind, []) if version >= 14 or "_bin" not in step[1]]
        if not steps:
            break
        result, step = dice.choice(steps)
        kind = {"same": kind, "other": "ts" if kind == "tstz" else "tstz"}.get(result, result)
        # Before 14, extract gives a float.
        kind = "f8" if kind == "num" and version < 14 else kind
        sql = step.format(
            sql,
            unit=dice.choice(_UNITS + _DAY_UNITS),
            field=dice.choice([*_DAY_FIELDS, "hour", "hour", "minute", "second"]),
            day_field=dice.choice(_DAY_FIELDS),
            zone=dice.choice([*ZONES, "EST", "MSK"]),
            format=dice.choice(_FORMATS),
            stride=dice.choice(_STRIDES),
            origin=dice.choice(_ORIGINS),
            shift=dice.choice(_SHIFTS),
        )
    return sql, kind
