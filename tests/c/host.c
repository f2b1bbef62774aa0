/*
 * A library that changes plans in the ways that TimescaleDB does. The start of a table's name chooses the way:
 *
 *   packed     The heap is empty, as a compressed chunk's is. Only this library's scan finds the rows: every column,
 *              an integer, counts from 1 to 1,000.
 *   appended   A node over the parent's Append adds a row of NULLs. The children keep PostgreSQL's scans.
 *   filled     A node over the grouping step adds a row of NULLs, as filling a gap does.
 *   split      The relation is marked as this library's, and each aggregate over its Append is planned anew, with a
 *              partial aggregate over each child. That takes for granted that the children give the table's rows.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "fmgr.h"
#include "nodes/extensible.h"
#include "optimizer/appendinfo.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"
#include "optimizer/restrictinfo.h"
#include "optimizer/tlist.h"
#include "utils/lsyscache.h"

PG_MODULE_MAGIC;

void		_PG_init(void);

#define PACKED_ROWS 1000

/* Without a child, the node gives the packed rows. With one, it gives a row of NULLs and then the child's rows. */
typedef struct
{
	CustomScanState scan;
	PlanState  *child;
	int			returned;
} HostScan;

static set_rel_pathlist_hook_type earlier_scan_hook;
static create_upper_paths_hook_type earlier_upper_hook;
static char mark;

static TupleTableSlot *
next_packed_row(ScanState *node)
{
	HostScan   *state = (HostScan *) node;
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

static TupleTableSlot *
next_padded_row(ScanState *node)
{
	HostScan   *state = (HostScan *) node;
	TupleTableSlot *row;

	if (state->returned++ == 0)
		return ExecStoreAllNullTuple(node->ss_ScanTupleSlot);
	row = ExecProcNode(state->child);
	return TupIsNull(row) ? NULL : ExecCopySlot(node->ss_ScanTupleSlot, row);
}

static void
begin(CustomScanState *node, EState *estate, int flags)
{
	HostScan   *state = (HostScan *) node;
	List	   *children = ((CustomScan *) node->ss.ps.plan)->custom_plans;

	if (children == NIL)
		return;
	state->child = ExecInitNode(linitial(children), estate, flags);
	node->custom_ps = list_make1(state->child);
}

static TupleTableSlot *
execute(CustomScanState *node)
{
	return ExecScan(&node->ss, ((HostScan *) node)->child ? next_padded_row : next_packed_row, NULL);
}

static void
restart(CustomScanState *node)
{
	HostScan   *state = (HostScan *) node;

	state->returned = 0;
	if (state->child)
		ExecReScan(state->child);
}

static void
end(CustomScanState *node)
{
	ExecEndNode(((HostScan *) node)->child);
}

static const CustomExecMethods exec_methods = {
	.CustomName = "Host", .BeginCustomScan = begin, .ExecCustomScan = execute,
	.EndCustomScan = end, .ReScanCustomScan = restart,
};

static Node *
create_state(CustomScan *plan)
{
	HostScan   *state = (HostScan *) newNode(sizeof(HostScan), T_CustomScanState);

	state->scan.methods = &exec_methods;
	return (Node *) state;
}

static const CustomScanMethods scan_methods = {.CustomName = "Host", .CreateCustomScanState = create_state};

static Plan *
create_scan(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *targets, List *clauses, List *children)
{
	CustomScan *scan = makeNode(CustomScan);

	scan->scan.plan.targetlist = targets;
	scan->methods = &scan_methods;
	scan->custom_plans = children;
	if (children)
		scan->custom_scan_tlist = copyObjectImpl(((Plan *) linitial(children))->targetlist);
	else
	{
		scan->scan.plan.qual = extract_actual_clauses(clauses, false);
		scan->scan.scanrelid = rel->relid;
	}
	return &scan->scan.plan;
}

static const CustomPathMethods path_methods = {.CustomName = "Host", .PlanCustomPath = create_scan};

/* Makes the node the only way to a relation's rows. */
static void
replace_paths(RelOptInfo *rel, Path *child)
{
	CustomPath *path = makeNode(CustomPath);

	path->path.pathtype = T_CustomScan;
	path->path.parent = rel;
	path->path.pathtarget = rel->reltarget;
	path->path.rows = child ? child->rows + 1 : PACKED_ROWS;
	path->path.total_cost = child ? child->total_cost : PACKED_ROWS;
	path->custom_paths = child ? list_make1(child) : NIL;
	path->methods = &path_methods;
	rel->pathlist = rel->partial_pathlist = NIL;
	add_path(rel, &path->path);
}

static bool
is_named(RangeTblEntry *entry, const char *prefix)
{
	return entry->rtekind == RTE_RELATION && strncmp(get_rel_name(entry->relid), prefix, strlen(prefix)) == 0;
}

static void
change_scans(PlannerInfo *root, RelOptInfo *rel, Index number, RangeTblEntry *entry)
{
	if (earlier_scan_hook)
		earlier_scan_hook(root, rel, number, entry);
	if (IS_DUMMY_REL(rel))
		return;
	if (!entry->inh && is_named(entry, "packed"))
		replace_paths(rel, NULL);
	else if (entry->inh && is_named(entry, "appended"))
		replace_paths(rel, linitial(rel->pathlist));
	else if (is_named(entry, "split"))
		rel->fdw_private = &mark;
}

static AppendPath *
append_below(Path *path)
{
	switch (nodeTag(path))
	{
		case T_AppendPath:
			return (AppendPath *) path;
		case T_AggPath:
			return append_below(((AggPath *) path)->subpath);
		case T_SortPath:
			return append_below(((SortPath *) path)->subpath);
		case T_ProjectionPath:
			return append_below(((ProjectionPath *) path)->subpath);
		default:
			return NULL;
	}
}

/* The keys, and the first half of each aggregate. The input holds only keys and the aggregates' columns. */
static PathTarget *
partial_target(PathTarget *input, AggPath *whole)
{
	PathTarget *target = create_empty_pathtarget();
	List	   *results = list_make2(whole->path.pathtarget->exprs, whole->qual);
	ListCell   *cell;

	for (int column = 0; column < list_length(input->exprs); column++)
		if (get_pathtarget_sortgroupref(input, column))
			add_column_to_pathtarget(target, list_nth(input->exprs, column), input->sortgrouprefs[column]);
	foreach(cell, pull_var_clause((Node *) results, PVC_INCLUDE_AGGREGATES))
	{
		Aggref	   *half = copyObjectImpl(lfirst(cell));

		if (!IsA(half, Aggref))
			continue;
		mark_partial_aggref(half, AGGSPLIT_INITIAL_SERIAL);
		add_new_column_to_pathtarget(target, (Expr *) half);
	}
	return target;
}

static PathTarget *
for_child(PlannerInfo *root, PathTarget *target, RelOptInfo *child)
{
	PathTarget *copy = copy_pathtarget(target);

	copy->exprs = (List *) adjust_appendrel_attrs(root, (Node *) target->exprs, 1, &root->append_rel_array[child->relid]);
	return copy;
}

static void
split_aggregate(PlannerInfo *root, RelOptInfo *input, RelOptInfo *output)
{
	AggPath    *whole = linitial(output->pathlist);
	AppendPath *append = append_below(&whole->path);
	AppendPath *parts = makeNode(AppendPath);
	AggStrategy strategy;
	AggPath    *final;
	ListCell   *cell;

	if (!IsA(whole, AggPath) || append == NULL)
		return;
	strategy = whole->groupClause ? AGG_HASHED : AGG_PLAIN;
	*parts = *append;
	parts->path.pathtarget = partial_target(input->reltarget, whole);
	parts->subpaths = NIL;
	foreach(cell, append->subpaths)
	{
		Path	   *rows = lfirst(cell);
		RelOptInfo *child = rows->parent;

		rows = (Path *) create_projection_path(root, child, rows, for_child(root, input->reltarget, child));
		parts->subpaths = lappend(parts->subpaths,
								  create_agg_path(root, child, rows, for_child(root, parts->path.pathtarget, child),
												  strategy, AGGSPLIT_INITIAL_SERIAL, whole->groupClause, NIL, NULL,
												  whole->numGroups));
	}
	final = create_agg_path(root, output, &parts->path, output->reltarget, strategy, AGGSPLIT_FINAL_DESERIAL,
							whole->groupClause, whole->qual, NULL, whole->numGroups);
	final->path.startup_cost = whole->path.startup_cost;
	final->path.total_cost = whole->path.total_cost;
	output->pathlist = list_make1(final);
}

static void
change_grouping(PlannerInfo *root, UpperRelationKind stage, RelOptInfo *input, RelOptInfo *output, void *extra)
{
	if (earlier_upper_hook)
		earlier_upper_hook(root, stage, input, output, extra);
	if (stage != UPPERREL_GROUP_AGG || input->reloptkind != RELOPT_BASEREL)
		return;
	if (input->fdw_private == &mark)
		split_aggregate(root, input, output);
	else if (is_named(root->simple_rte_array[input->relid], "filled"))
		replace_paths(output, linitial(output->pathlist));
}

void
_PG_init(void)
{
	earlier_scan_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = change_scans;
	earlier_upper_hook = create_upper_paths_hook;
	create_upper_paths_hook = change_grouping;
}
