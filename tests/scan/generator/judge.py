"""Decides whether the node changed what a query gives, or took too much memory for it."""

import re
from dataclasses import dataclass

from support.backend import MIB

from .draft import Query
from .modes import ROOMY
from .session import Outcome, Row, Session

# For a batch, the buffers of files, and blocks that are partly used.
ALLOWANCE = 2 * MIB
# A partition's node keeps the first block of its memory contexts until the query ends.
PER_NODE = 16 << 10
# The segments that a leader shares with its workers, which the ordinary plan may not have needed.
SHARED = 2 * MIB


@dataclass(frozen=True)
class Verdict:
    # The plan with the node allowed.
    plan: str
    # What the ordinary plan gave.
    expected: list[Outcome]
    # What kind of difference there is, and the details.
    fault: tuple[str, str] | None

    @property
    def fused(self) -> bool:
        return "SketchScan" in self.plan


def _hash_memory(query: Query) -> int:
    size = query.settings["work_mem"]
    unit = MIB if size.endswith("MB") else 1024
    return int(size[:-2]) * unit * int(query.settings["hash_mem_multiplier"])


def _order_is_open(query: Query, ordinary: str, fused: str) -> bool:
    """Whether either plan may meet the rows in another order than the table's."""
    grouped = "Group Key" in ordinary or "Hash Key" in ordinary
    return bool(
        query.family == "joins"
        or re.search("Gather|GroupAggregate|Index (Only )?Scan( Backward)? using", ordinary)
        or "Sort" in ordinary.partition("Aggregate")[2]
        # With partitions aggregated apart, one's HAVING comes before the next one's rows.
        or any(plan.count("Aggregate") > 1 for plan in (ordinary, fused))
        or re.search("Gather|Index (Only )?Scan( Backward)? using", fused)
        or (grouped and query.settings["work_mem"] != ROOMY)
    )


def _errors_agree(session: Session, query: Query, plan: str, off: Outcome, on: Outcome) -> bool:
    if not {off.sqlstate, on.sqlstate} - {None} <= query.raises:
        return False
    ordinary = session.explain(query, fused=False)
    indexes = [re.findall(r"Index Cond: .*", each) for each in (ordinary, plan)]
    if query.where_raises and indexes[0] != indexes[1]:
        return True
    # Each partition is summed apart, so a total overflows only once all rows have been read.
    if on.sqlstate and off.sqlstate in query.overflows and plan.count("SketchScan") > 1:
        return True
    return bool(off.sqlstate and on.sqlstate) and _order_is_open(query, ordinary, plan)


def _describe(outcome: Outcome, other: Outcome) -> str:
    if outcome.sqlstate:
        return f"{outcome.sqlstate} {outcome.message}"

    def line(row: Row) -> str:
        cells = ["NULL" if cell is None else cell.decode(errors="replace") for cell in row]
        return " | ".join(c if len(c) < 70 else f"{c[:40]}…{c[-12:]} ({len(c)})" for c in cells)

    own = sorted(map(line, (outcome.rows - other.rows).elements()))
    heading = f"{outcome.rows.total()} rows, of which the other lacks {len(own)}"
    return "\n    ".join([heading, *own[:4]])


def judge(session: Session, query: Query, weigh: bool) -> Verdict:
    """The peak of a process never falls, so what the second plan adds to it is its excess."""
    with session.transaction(query):
        expected = session.run(query, fused=False)
        # The plan has a node for each partition. Making it here leaves its size out of the excess.
        plan = session.explain(query, fused=True)
        # LLVM can grow by megabytes the second time that it compiles the very same plan.
        if weigh and "jit" in query.settings:
            session.run(query, fused=False)
        before = session.peak()
        found = session.run(query, fused=True)
        excess = session.peak() - before
        for off, on in zip(expected, found, strict=True):
            if off.sqlstate != on.sqlstate:
                kind = None if _errors_agree(session, query, plan, off, on) else "SQLSTATE"
            else:
                kind = None if off.rows == on.rows else "rows"
            if kind:
                details = f"off: {_describe(off, on)}\non:  {_describe(on, off)}"
                return Verdict(plan, expected, (kind, details))
    allowed = ALLOWANCE + PER_NODE * plan.count("SketchScan") + SHARED * ("Gather" in plan)
    if weigh and excess > _hash_memory(query) + allowed:
        details = (
            f"on took {excess >> 10} kB more than off; the limit is {_hash_memory(query) >> 10}"
        )
        return Verdict(plan, expected, ("memory", details))
    return Verdict(plan, expected, None)
