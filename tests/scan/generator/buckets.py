"""Buckets of time, and the instants at which they are easy to get wrong."""

from random import Random

# Each zone, with years in which its clocks did something unusual.
YEARS = {
    "America/St_Johns": [1935, 1988, 2006],  # By 52 seconds, by two hours, and at 00:01.
    "Australia/Lord_Howe": [2026],  # By half an hour.
    "Pacific/Apia": [1892, 2011],  # A day came twice, and a day was left out.
    "America/Sao_Paulo": [1914, 2018],  # Midnight was left out.
    "America/Havana": [2026],  # Midnight came twice.
    "Asia/Kathmandu": [1986],
    "Europe/Paris": [2026],
}
ZONES = [*YEARS, "UTC", "<+0530>-5:30"]

_PAIRS = ", ".join(f"('{zone}', {year})" for zone, years in YEARS.items() for year in years)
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
# Next to a change of the clocks, time_bucket steps through the change one width at a time.
_WIDTHS = [*(stride for stride in _STRIDES if stride != "1 us"), "45 min", "1 mon", "1 year"]
_ORIGINS = ["2020-01-01", "2000-01-01 00:00:00.000001", "2030-06-01 07:11", "0100-01-01 BC"]
_SHIFTS = ["1 us", "6 hours", "1 day", "-1 day", "1 mon", "-90 min", "-1 mon 2 days -3 hours"]
_DIVISORS = [2, 5, 7, 60, 300, 1000, 3600, 3600, 5400, 86_400, 86_400, 604_800, 3_600_000]
_TERMS = ["1", "(-1)", "1800", "19800", "(-86399)"]
# The columns that count from 1970, with their values in a row whose time is `at`.
EPOCHS = {
    "seconds": ("int8", "floor(date_part('epoch', at))"),
    "ms": ("int8", "floor(date_part('epoch', at) * 1000)"),
    "short_seconds": (
        "int",
        "least(greatest(floor(date_part('epoch', at)), -2147483648), 2147483647)",
    ),
}
# What arithmetic raises on an infinite or a far time.
OVERFLOWS = {"22003", "22008", "0A000"}

# The type that each step gives, and the step.
_ON_INSTANTS = [
    ("same", "date_trunc('{unit}', {})"),
    ("same", "date_trunc('{unit}', {})"),
    ("same", "date_bin('{stride}', {}, '{origin}')"),
    ("same", "({} + interval '{shift}')"),
    ("same", "({} - interval '{shift}')"),
    ("same", "(date_trunc('hour', {0}) + interval '5 min' * floor(extract(minute FROM {0}) / 5))"),
    ("same", "(date_trunc('minute', {0}) + interval '5 s' * floor(extract(second FROM {0}) / 5))"),
    ("num", "extract(epoch FROM {})"),
    ("num", "extract(epoch FROM {} - {origin_as_typed})"),
    ("num", "{rounding}(extract(epoch FROM {}) / {divisor})"),
    ("f8", "date_part('epoch', {})"),
    ("f8", "{rounding}(date_part('epoch', {}) / {divisor})"),
    ("int8", "(extract(epoch FROM {})::int8 / {divisor})"),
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
_ON_NUMBERS = [
    ("same", "({} / {divisor})"),
    ("same", "({} / {divisor})"),
    ("same", "({} * {divisor})"),
    ("same", "({} + {term})"),
    ("same", "({} - {term})"),
    ("f8", "{}::float8"),
    ("num", "{}::numeric"),
    ("int8", "{}::int8"),
    ("int", "{}::int"),
    ("tstz", "to_timestamp({})"),
    ("date", "to_timestamp({})::date"),
    ("tstz", "date_trunc('{unit}', to_timestamp({} / 1000.0))"),
    ("ts", "date_trunc('{unit}', timestamp 'epoch' + {} * interval '1 s')"),
    ("tstz", "(timestamptz 'epoch' + interval '1 ms' * {})"),
]
_ON_FRACTIONS = [
    *_ON_NUMBERS,
    *[("same", "{rounding}({})"), ("same", "{rounding}({} / {divisor})")] * 3,
]
_ON_INTEGERS = [
    *_ON_NUMBERS,
    ("same", "({0} - {0} % {divisor})"),
    ("same", "({} % 86400 / {divisor})"),
    ("num", "{rounding}({} * 0.001 / {divisor})"),
    ("f8", "{rounding}({}::float8 / {divisor})"),
]
_STEPS = {
    "int": _ON_INTEGERS,
    "int8": _ON_INTEGERS,
    "f8": _ON_FRACTIONS,
    "num": [
        *_ON_FRACTIONS,
        ("num", "round({}::numeric, -3)"),
        ("num", "trunc({}::numeric / {divisor}, 1)"),
        ("num", "div({}::numeric, {divisor})"),
        ("num", "floor({}::numeric % 86400 / {divisor})"),
    ],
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
        ("int", "(({} - date '2026-01-05') / 7)"),
        ("ts", "({} + interval '{shift}')"),
        ("text", "to_char({}, '{format}')"),
        ("num", "extract({day_field} FROM {})"),
        ("bool", "({} >= '2011-12-31')"),
    ],
}


_TIME_BUCKETS = [
    ("same", "time_bucket('{width}', {})"),
    ("same", "time_bucket('{width}', {}, {origin_as_typed})"),
    ("same", "time_bucket('{width}', {}, interval '{shift}')"),
]
# The same for TimescaleDB's steps.
TIME_BUCKETS = {
    "ts": _TIME_BUCKETS,
    "tstz": [
        *_TIME_BUCKETS,
        ("same", "time_bucket('{width}', {}, '{zone}')"),
        ("same", "time_bucket('{width}', {}, '{zone}', {origin_as_typed})"),
        ("same", "time_bucket('{width}', {}, '{zone}', \"offset\" => '{shift}')"),
    ],
    "date": [("same", "time_bucket('7 days', {})"), ("same", "time_bucket('2 mon', {})")],
    "int8": [
        ("same", "time_bucket({divisor}, {})"),
        ("same", "time_bucket({divisor}, {}, {term})"),
    ],
    "int": [("same", "time_bucket({divisor}, {}, {term})")],
}


def step(dice: Random, steps: list[tuple[str, str]], sql: str, kind: str) -> tuple[str, str]:
    """One of these steps on an expression: the SQL, and the name of its type."""
    result, form = dice.choice(steps)
    origin = dice.choice(_ORIGINS)
    sql = form.format(
        sql,
        unit=dice.choice(_UNITS + _DAY_UNITS),
        field=dice.choice([*_DAY_FIELDS, "hour", "hour", "minute", "second"]),
        day_field=dice.choice(_DAY_FIELDS),
        zone=dice.choice([*ZONES, "EST", "MSK", "UTC+2", "-03:30"]),
        format=dice.choice(_FORMATS),
        stride=dice.choice(_STRIDES),
        width=dice.choice(_WIDTHS),
        origin=origin,
        origin_as_typed=f"timestamp{'tz' * (kind == 'tstz')} '{origin}'",
        shift=dice.choice(_SHIFTS),
        rounding=dice.choice(["floor", "floor", "trunc", "ceil", "round"]),
        divisor=dice.choice(_DIVISORS),
        term=dice.choice(_TERMS),
    )
    return sql, {"same": kind, "other": "ts" if kind == "tstz" else "tstz"}.get(result, result)


def bucket(dice: Random, version: int, column: str, kind: str) -> tuple[str, str]:
    """One to four steps on a time or a number: the SQL, and the name of its type."""
    sql = column
    for _ in range(dice.choice([1, 1, 2, 2, 3, 4])):
        steps = [each for each in _STEPS.get(kind, []) if version >= 14 or "_bin" not in each[1]]
        if not steps:
            break
        sql, kind = step(dice, steps, sql, kind)
        # Before 14, extract gives a float.
        if kind == "num" and version < 14:
            sql = f"{sql}::numeric" if dice.random() < 0.3 else f"{sql}::float8"
            kind = "num" if sql.endswith("numeric") else "f8"
    return sql, kind
