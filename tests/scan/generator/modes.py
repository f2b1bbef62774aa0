"""The settings under which a query is planned and run."""

from support.plans import PARALLEL, SERIAL

from .buckets import ZONES
from .draft import Draft

# No plan spills with this much.
ROOMY = "32MB"


def choose(draft: Draft) -> dict[str, str]:
    """What the query's family has set already stays. A parallel plan may get one more condition."""
    dice = draft.dice
    # With tuples this dear, the planner takes the node wherever it is offered.
    chosen = {"cpu_tuple_cost": dice.choice(["1", "1", "1", "100", "100", "0.01"]), **SERIAL}
    chosen["work_mem"] = dice.choice([ROOMY, ROOMY, ROOMY, "64kB", "64kB", "256kB", "1MB"])
    chosen["hash_mem_multiplier"] = dice.choice(["1", "1", "2"])
    if draft.chance(0.2):
        chosen |= PARALLEL | {"max_parallel_workers_per_gather": dice.choice(["1", "2"])}
        # On so small a table, one process would be done before the next has started. So the leader
        # stays out, or whoever reads the table is held up now and then.
        chosen["parallel_leader_participation"] = dice.choice(["on", "off"])
        if chosen["parallel_leader_participation"] == "on" or draft.chance(0.3):
            draft.where.insert(0, f"(t.id % {draft.table.rows // 4} <> 5 OR pl_pause(t.id))")
        chosen["enable_parallel_append"] = dice.choice(["on", "on", "off"])
    for name, value, probability in [
        ("enable_sort", "off", 0.3),
        ("enable_hashagg", "off", 0.1),
        ("enable_partitionwise_aggregate", "on", 0.15),
        ("timezone", dice.choice(ZONES), 0.3),
        ("hll.default_log2m", "9", 0.05),
    ]:
        if draft.chance(probability):
            chosen[name] = value
    if draft.chance(0.01) and draft.table.name not in ("sliced", "parted"):
        chosen |= {"jit": "on", "jit_above_cost": "0"}
    if draft.parameters:
        generic = draft.chance(0.85) or any(kind == "extern Param" for kind, _ in draft.nodes)
        chosen["plan_cache_mode"] = "force_generic_plan" if generic else "force_custom_plan"
    if draft.table.row_security:
        chosen["role"] = "reader"
    return chosen | draft.settings
