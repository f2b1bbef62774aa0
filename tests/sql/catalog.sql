-- Everything that the extension declares. A change to what this prints needs an update script once it is released.
\pset tuples_only on
\pset format unaligned

CREATE VIEW members AS
SELECT d.classid::regclass, d.objid
FROM pg_depend d JOIN pg_extension e ON (d.refclassid, d.refobjid) = (e.tableoid, e.oid)
WHERE d.deptype = 'e' AND e.extname = 'hll';
CREATE VIEW functions AS
SELECT p.oid, format('%s(%s)', proname, pg_get_function_arguments(p.oid)) COLLATE "C" AS signature
FROM pg_proc p JOIN members ON (classid, objid) = (p.tableoid, p.oid);

SELECT DISTINCT classid::text COLLATE "C" FROM members ORDER BY 1;

-- Every function has a comment. None is in SQL or PL/pgSQL, whose names would depend on the caller's search path.
SELECT signature FROM functions WHERE obj_description(oid, 'pg_proc') IS NULL;
SELECT signature FROM functions JOIN pg_proc USING (oid) JOIN pg_language l ON l.oid = prolang
WHERE lanname NOT IN ('c', 'internal') OR prosecdef;

-- Citus tells these apart by their number of arguments alone.
SELECT proname, pronargs FROM pg_proc
WHERE proname ~ '^hll_(hash_(integer|bigint|text|any)|union_agg|cardinality)$' OR (proname, pronargs) = ('hll_add_agg', 2)
GROUP BY 1, 2 HAVING count(*) > 1;

-- Types
SELECT typname, typlen, typbyval, typalign, typstorage, typinput, typoutput, typreceive, typsend, typmodin, typmodout
FROM pg_type t JOIN members ON (classid, objid) = (t.tableoid, t.oid) WHERE typelem = 0 AND typtype <> 'c' ORDER BY 1;

-- Casts
SELECT castsource::regtype::text COLLATE "C", casttarget::regtype::text COLLATE "C", castcontext, castfunc::regproc
FROM pg_cast c JOIN members ON (classid, objid) = (c.tableoid, c.oid) ORDER BY 1, 2;

-- Operators
SELECT o.oid::regoperator::text COLLATE "C", oprcode, oprcom::regoperator, oprnegate::regoperator, oprcanmerge, oprcanhash
FROM pg_operator o JOIN members ON (classid, objid) = (o.tableoid, o.oid) ORDER BY 1;

-- Operator classes
SELECT pg_describe_object(classid, objid, 0) COLLATE "C" FROM members WHERE classid = 'pg_opclass'::regclass ORDER BY 1;

-- Functions: result, volatility, strictness, parallel safety, cost, symbol, planner support
SELECT signature, pg_get_function_result(oid), provolatile, proisstrict, proparallel, procost, prosrc, prosupport
FROM functions JOIN pg_proc USING (oid) WHERE prokind = 'f' ORDER BY 1;

-- Aggregates
SELECT signature, pg_get_function_result(oid), proparallel, aggtransspace,
    concat_ws(' ', aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn, aggmtransfn, aggminvtransfn, aggmfinalfn)
FROM functions JOIN pg_proc USING (oid) JOIN pg_aggregate ON aggfnoid = oid ORDER BY 1;

-- Settings
LOAD 'hll';
SELECT name COLLATE "C", vartype, boot_val, context FROM pg_settings WHERE name LIKE 'hll.%' ORDER BY 1;
