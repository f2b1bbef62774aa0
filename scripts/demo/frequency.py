"""The demo's step on theta sketches: how many aircraft flew often."""

from runner import Database

from . import screen

_ROLLUP = """\
CREATE TABLE fleets AS
SELECT date_trunc('month', day)::date AS month, theta_add_agg(tailnum) AS aircraft
FROM flights GROUP BY 1;"""

_FREQUENT = "SELECT (theta_bounds(theta_filter(theta_union_agg(aircraft), 100))).* FROM fleets;"
_FREQUENT_EXACT = """\
SELECT count(*) FROM (
    SELECT FROM flights WHERE tailnum IS NOT NULL GROUP BY tailnum HAVING count(*) >= 100
) AS aircraft;"""


def count_frequent_aircraft(database: Database) -> None:
    screen.heading("How many aircraft flew at least 100 times?")
    screen.text(
        "A theta sketch keeps a sample of up to 4,096 aircraft, each with its number of flights. "
        "Those numbers add up when sketches unite. While every aircraft fits, the answer is exact."
    )
    screen.code(f"{_ROLLUP}\n\n{_FREQUENT}")
    database.psql(_ROLLUP)
    estimate, lower, upper = map(int, database.psql(_FREQUENT).split("|"))
    exact = int(database.psql(_FREQUENT_EXACT))
    row = [f"{estimate:,}", f"{lower:,} to {upper:,}", f"{exact:,}"]
    screen.table(">>>", ["estimate", "95% interval", "exact"], [row])
