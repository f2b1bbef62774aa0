"""What it costs to expire events under history, and to ask for a rollup that is already there."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from runner import Connection, Server, Tree

from .floors import COST, Line
from .lab import SETTINGS, Lab
from .rollup_changes import BY_SITE, HEADING, by_site, connected, milliseconds
from .run import Cells, Measure, Section, Wanted

EXPIRED = 1_000_000
WORK_MEM_MB = 4
ROUNDS = 5
KEEPINGS = ["keep_history => true", "history_after => '30 days'"]
REPLACEMENT = "or_replace with no change, at 3,000,000 rows / 300,000"


def load(db: Connection, rows: int, keeping: str) -> str:
    """Gives the call that has made the rollup."""
    db.execute(
        f"CREATE TABLE events AS {by_site(rows // 10_000, 100)}; CREATE INDEX ON events (at)"
    )
    db.execute("VACUUM (FREEZE, ANALYZE) events")
    create = f"SELECT hll_create_rollup('rollup', $${BY_SITE}$$, {keeping})"
    db.execute(create)
    return create


def peak_megabytes(db: Connection) -> float:
    status = Path(f"/proc/{db.info.backend_pid}/status").read_text()
    return int(re.findall(r"VmPeak:\s*(\d+)", status)[0]) / 1024


def expiry(ours: Server, released: Server, name: str, keeping: str) -> Cells:
    """The two sides take turns. The memory is what the `DELETE` adds to a new backend's peak."""
    sides = [server.create_database() for server in (ours, released)]
    for database, its_keeping in zip(sides, (keeping, KEEPINGS[0]), strict=True):
        with database.connect() as db:
            load(db, 2 * EXPIRED, its_keeping)
    times: list[list[float]] = [[], []]
    growths: list[list[float]] = [[], []]
    for side in [0, 1] * ROUNDS:
        with sides[side].connect() as db:
            db.execute(f"SET work_mem = '{WORK_MEM_MB}MB'")
            db.execute("VACUUM events")
            with db.transaction(force_rollback=True):
                db.execute("DELETE FROM events WHERE at = '2000-01-01'")
                before = peak_megabytes(db)
                times[side].append(milliseconds(db, f"DELETE FROM events WHERE id <= {EXPIRED}"))
                growths[side].append(peak_megabytes(db) - before)
    for database in sides:
        database.drop()
    time, old_time = map(min, times)
    growth, old_growth = map(max, growths)
    more = Line(
        f"{name}, memory",
        (growth - old_growth) / WORK_MEM_MB,
        COST,
        1,
        timed=False,
        is_promised=True,
    )
    slower = Line(name, time / old_time, COST, 1.5)
    return [
        name,
        f"{time:,.0f} ms",
        f"{old_time:,.0f} ms",
        slower,
        f"{growth:.1f} MB",
        f"{old_growth:.1f} MB",
        more,
    ]


def replacement(server: Server) -> Cells:
    times = []
    for rows in (3_000_000, 300_000):
        with connected(server.create_database) as db:
            again = load(db, rows, f"{KEEPINGS[1]}, or_replace => true")
            times.append(min(milliseconds(db, again) for _ in range(200)))
    large, small = times
    return [
        REPLACEMENT,
        f"{large:.2f} ms",
        f"{small:.2f} ms",
        Line(REPLACEMENT, large / small, COST, 1.2),
        *[""] * 5,
    ]


def sections(lab: Lab) -> list[Section]:
    def rows(wanted: Wanted) -> Iterator[Measure]:
        names = {
            f"An expiring DELETE with {keeping.split()[0]} / in 3.1.0": keeping
            for keeping in KEEPINGS
        }
        chosen = [name for name in [*names, REPLACEMENT] if wanted(name)]
        if not chosen:
            return
        ours = lab.stack.enter_context(Tree.ours().server(settings=SETTINGS))
        for name in chosen:
            yield (
                partial(expiry, ours, lab.released, name, names[name])
                if name in names
                else partial(replacement, ours)
            )

    return [
        Section(
            "History", f"{HEADING} | Memory | Baseline | More / work_mem | Floor | Target", rows
        )
    ]
