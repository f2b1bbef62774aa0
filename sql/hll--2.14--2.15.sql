-- From postgresql-hll 2.15 on, everything but the settings can run in parallel workers.
\echo Use "ALTER EXTENSION hll UPDATE TO '2.15'" to load this file. \quit

CREATE FUNCTION hll_union_internal(internal, internal) RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c;
CREATE FUNCTION hll_serialize(internal) RETURNS bytea AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_deserialize(bytea, internal) RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;

DO $$
DECLARE
    script_path CONSTANT pg_catalog.text := pg_catalog.current_setting('search_path');
    member pg_catalog.regprocedure;
BEGIN
    -- This runs as a superuser, and others may have put functions and operators in the extension's schema.
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);

    FOR member IN
        SELECT p.oid
        FROM pg_proc p JOIN pg_depend d ON (d.classid, d.objid) = (p.tableoid, p.oid)
            JOIN pg_extension e ON (d.refclassid, d.refobjid) = (e.tableoid, e.oid)
        WHERE d.deptype = 'e' AND e.extname = 'hll' AND p.probin ~ '(^|/)hll$' AND p.prosrc !~ '^hll_set_'
    LOOP
        EXECUTE format('ALTER FUNCTION %s PARALLEL SAFE', member);
    END LOOP;

    PERFORM set_config('search_path', script_path, true);
END
$$;

CREATE OR REPLACE AGGREGATE hll_add_agg(hll_hashval) (
    SFUNC = hll_add_trans0, STYPE = internal, SSPACE = 131120, FINALFUNC = hll_pack,
    COMBINEFUNC = hll_union_internal, SERIALFUNC = hll_serialize, DESERIALFUNC = hll_deserialize, PARALLEL = SAFE
);
CREATE OR REPLACE AGGREGATE hll_add_agg(hll_hashval, integer) (
    SFUNC = hll_add_trans1, STYPE = internal, SSPACE = 131120, FINALFUNC = hll_pack,
    COMBINEFUNC = hll_union_internal, SERIALFUNC = hll_serialize, DESERIALFUNC = hll_deserialize, PARALLEL = SAFE
);
CREATE OR REPLACE AGGREGATE hll_add_agg(hll_hashval, integer, integer) (
    SFUNC = hll_add_trans2, STYPE = internal, SSPACE = 131120, FINALFUNC = hll_pack,
    COMBINEFUNC = hll_union_internal, SERIALFUNC = hll_serialize, DESERIALFUNC = hll_deserialize, PARALLEL = SAFE
);
CREATE OR REPLACE AGGREGATE hll_add_agg(hll_hashval, integer, integer, bigint) (
    SFUNC = hll_add_trans3, STYPE = internal, SSPACE = 131120, FINALFUNC = hll_pack,
    COMBINEFUNC = hll_union_internal, SERIALFUNC = hll_serialize, DESERIALFUNC = hll_deserialize, PARALLEL = SAFE
);
CREATE OR REPLACE AGGREGATE hll_add_agg(hll_hashval, integer, integer, bigint, integer) (
    SFUNC = hll_add_trans4, STYPE = internal, SSPACE = 131120, FINALFUNC = hll_pack,
    COMBINEFUNC = hll_union_internal, SERIALFUNC = hll_serialize, DESERIALFUNC = hll_deserialize, PARALLEL = SAFE
);
CREATE OR REPLACE AGGREGATE hll_union_agg(hll) (
    SFUNC = hll_union_trans, STYPE = internal, FINALFUNC = hll_pack,
    COMBINEFUNC = hll_union_internal, SERIALFUNC = hll_serialize, DESERIALFUNC = hll_deserialize, PARALLEL = SAFE
);
