/*
 * A library that plans as TimescaleDB does for a compressed chunk. A table whose name starts with "packed" is an
 * empty heap, and only this library's scan finds its rows: every column, an integer, counts from 1 to 1,000.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "fmgr.h"
#include "nodes/extensible.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "utils/lsyscache.h"

PG_MODULE_MAGIC;

void		_PG_init(void);

#define PACKED_ROWS 1000

typedef struct
{
	CustomScanState scan;
	int			returned;
} Unpacking;

static set_rel_pathlist_hook_type earlier_scan_hook;

static TupleTableSlot *
next_row(ScanState *node)
{
	Unpacking  *state = (Unpacking *) node;
	TupleTableSlot *slot = ExecClearTuple(node->ss_ScanTupleSlot);

	if (state->returned == PACKED_ROWS)
		return slot;
	state->returned++;
	for (int column = 0; column < slot->tts_tupleDescriptor->natts; column++)
	{
		slot->tts_values[column] = Int32GetDatum(state->returned);
		slot->tts_isnull[column] = false;
	}
	return ExecStoreVirtualTuple(slot);
}

static void
begin(CustomScanState *node, EState *estate, int flags)
{
}

static TupleTableSlot *
execute(CustomScanState *node)
{
	return ExecScan(&node->ss, next_row, NULL);
}

static void
restart(CustomScanState *node)
{
	((Unpacking *) node)->returned = 0;
}

static const CustomExecMethods exec_methods = {
	.CustomName = "Unpack", .BeginCustomScan = begin, .ExecCustomScan = execute,
	.EndCustomScan = restart, .ReScanCustomScan = restart,
};

static Node *
create_state(CustomScan *plan)
{
	Unpacking  *state = (Unpacking *) newNode(sizeof(Unpacking), T_CustomScanState);

	state->scan.methods = &exec_methods;
	return (Node *) state;
}

static const CustomScanMethods scan_methods = {.CustomName = "Unpack", .CreateCustomScanState = create_state};

static Plan *
create_scan(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *targets, List *clauses, List *children)
{
	CustomScan *scan = makeNode(CustomScan);

	scan->scan.plan.targetlist = targets;
	scan->scan.plan.qual = extract_actual_clauses(clauses, false);
	scan->scan.scanrelid = rel->relid;
	scan->methods = &scan_methods;
	return &scan->scan.plan;
}

static const CustomPathMethods path_methods = {.CustomName = "Unpack", .PlanCustomPath = create_scan};

static bool
is_named(RangeTblEntry *entry, const char *prefix)
{
	return entry->rtekind == RTE_RELATION && strncmp(get_rel_name(entry->relid), prefix, strlen(prefix)) == 0;
}

static void
replace_scans(PlannerInfo *root, RelOptInfo *rel, Index number, RangeTblEntry *entry)
{
	CustomPath *path;

	if (earlier_scan_hook)
		earlier_scan_hook(root, rel, number, entry);
	if (entry->inh || IS_DUMMY_REL(rel) || !is_named(entry, "packed"))
		return;

	path = makeNode(CustomPath);
	path->path.pathtype = T_CustomScan;
	path->path.parent = rel;
	path->path.pathtarget = rel->reltarget;
	path->path.rows = PACKED_ROWS;
	path->path.total_cost = PACKED_ROWS;
	path->methods = &path_methods;
	rel->pathlist = rel->partial_pathlist = NIL;
	add_path(rel, &path->path);
}

void
_PG_init(void)
{
	earlier_scan_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = replace_scans;
}
