/*
 * A stand-in for the aggregate inside which Citus runs another one on a shard. Its arguments are the OID of the
 * real aggregate, and that one's input or a row of its inputs. As there, the real transition function is looked
 * up anew for each row, and has no expression from which to learn the types of its arguments.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_aggregate.h"
#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "fmgr.h"
#include "utils/syscache.h"

PG_MODULE_MAGIC;

typedef struct
{
	Oid			transition;
	Oid			final;
	NullableDatum state;
} Wrapped;

/* Calls a function of the real aggregate with its state, and with the other arguments that `inner` holds. */
static NullableDatum
call(Oid function, Wrapped *wrapped, FunctionCallInfo inner, int arity, FunctionCallInfo outer)
{
	FmgrInfo	info;
	Datum		result;

	fmgr_info(function, &info);
	InitFunctionCallInfoData(*inner, &info, arity, outer->fncollation, outer->context, NULL);
	inner->args[0] = wrapped->state;
	result = FunctionCallInvoke(inner);
	return (NullableDatum) {result, inner->isnull};
}

static Wrapped *
start(FunctionCallInfo fcinfo)
{
	HeapTuple	tuple = SearchSysCache1(AGGFNOID, PG_GETARG_DATUM(1));
	Form_pg_aggregate real = (Form_pg_aggregate) GETSTRUCT(tuple);
	MemoryContext context;
	Wrapped    *wrapped;

	AggCheckCallContext(fcinfo, &context);
	wrapped = MemoryContextAlloc(context, sizeof(Wrapped));
	*wrapped = (Wrapped) {real->aggtransfn, real->aggfinalfn, {0, true}};
	ReleaseSysCache(tuple);
	return wrapped;
}

PG_FUNCTION_INFO_V1(wrapper_step);
Datum
wrapper_step(PG_FUNCTION_ARGS)
{
	LOCAL_FCINFO(inner, FUNC_MAX_ARGS);
	Wrapped    *wrapped = PG_ARGISNULL(0) ? start(fcinfo) : (Wrapped *) PG_GETARG_POINTER(0);
	int			inputs = 1;

	inner->args[1] = fcinfo->args[2];
	if (get_fn_expr_argtype(fcinfo->flinfo, 2) == RECORDOID)
	{
		HeapTupleHeader row = PG_GETARG_HEAPTUPLEHEADER(2);

		inputs = HeapTupleHeaderGetNatts(row);
		for (int i = 1; i <= inputs; i++)
			inner->args[i].value = GetAttributeByNum(row, i, &inner->args[i].isnull);
	}
	wrapped->state = call(wrapped->transition, wrapped, inner, 1 + inputs, fcinfo);
	PG_RETURN_POINTER(wrapped);
}

/* The real aggregate's result, which is a sketch, as bytea. */
PG_FUNCTION_INFO_V1(wrapper_result);
Datum
wrapper_result(PG_FUNCTION_ARGS)
{
	LOCAL_FCINFO(inner, 1);
	Wrapped    *wrapped = (Wrapped *) PG_GETARG_POINTER(0);
	NullableDatum result = call(wrapped->final, wrapped, inner, 1, fcinfo);

	fcinfo->isnull = result.isnull;
	return result.value;
}
