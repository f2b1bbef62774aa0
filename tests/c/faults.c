/* Faults that fail no statement, and that only a server's log or Valgrind shows. */
#include "postgres.h"

#include "access/relation.h"
#include "catalog/pg_class.h"
#include "fmgr.h"
#include "miscadmin.h"
#include "postmaster/bgworker.h"

PG_MODULE_MAGIC;

PG_FUNCTION_INFO_V1(leak_a_relation);
PG_FUNCTION_INFO_V1(warn_in_a_worker);
PG_FUNCTION_INFO_V1(read_freed_memory);
PGDLLEXPORT void warning_worker(Datum argument);

Datum
leak_a_relation(PG_FUNCTION_ARGS)
{
	relation_open(RelationRelationId, AccessShareLock);
	PG_RETURN_VOID();
}

void
warning_worker(Datum argument)
{
	elog(WARNING, "no client hears this");
}

/* Returns when the worker has ended. */
Datum
warn_in_a_worker(PG_FUNCTION_ARGS)
{
	BackgroundWorkerHandle *handle;
	BackgroundWorker worker = {
		.bgw_name = "warning worker",
		.bgw_flags = BGWORKER_SHMEM_ACCESS,
		.bgw_start_time = BgWorkerStart_ConsistentState,
		.bgw_restart_time = BGW_NEVER_RESTART,
		.bgw_library_name = "faults",
		.bgw_function_name = "warning_worker",
		.bgw_notify_pid = MyProcPid,
	};

	if (!RegisterDynamicBackgroundWorker(&worker, &handle))
		elog(ERROR, "no room for a worker");
	WaitForBackgroundWorkerShutdown(handle);
	PG_RETURN_VOID();
}

Datum
read_freed_memory(PG_FUNCTION_ARGS)
{
	char	   *volatile block = calloc(1, 1);
	volatile char byte;

	free(block);
	byte = *block;
	(void) byte;
	PG_RETURN_VOID();
}
