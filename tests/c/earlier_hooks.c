/* A library that installs both planner hooks before hll does, and says when they are called. */
#include "postgres.h"

#include "fmgr.h"
#include "optimizer/planner.h"

PG_MODULE_MAGIC;

void		_PG_init(void);

static PlannedStmt *
plan(Query *query, const char *text, int options, ParamListInfo parameters)
{
	elog(NOTICE, "earlier planner hook");
	return standard_planner(query, text, options, parameters);
}

static void
add_paths(PlannerInfo *root, UpperRelationKind stage, RelOptInfo *input, RelOptInfo *output, void *extra)
{
	if (stage == UPPERREL_GROUP_AGG)
		elog(NOTICE, "earlier grouping hook");
}

void
_PG_init(void)
{
	planner_hook = plan;
	create_upper_paths_hook = add_paths;
}
