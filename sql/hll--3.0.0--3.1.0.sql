-- What 3.1.0 adds to the catalog. A fresh install runs hll--3.0.0.sql and then this.
--
-- Any role may have this run as a superuser, in a schema where it has put objects of its own. So use CREATE without
-- OR REPLACE for what is new, give every function its exact argument types, and in a DO block set the search path.
\echo Use "ALTER EXTENSION hll UPDATE" to load this file. \quit

-- A database that came from postgresql-hll may have types that an ordinary role owns. That role could swap them for
-- others, and have C functions declared on those.
DO $$
DECLARE
    script_path CONSTANT pg_catalog.text := pg_catalog.current_setting('search_path');
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);

    IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = session_user) AND 3 <> (
        SELECT count(*)
        FROM pg_extension e JOIN pg_type t ON t.typnamespace = e.extnamespace JOIN pg_roles r ON r.oid = t.typowner
        WHERE e.extname = 'hll' AND t.typname IN ('hll', 'hll_hashval', 'cms') AND r.rolsuper
    ) THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'permission denied to update extension "hll"',
            DETAIL = 'Its types belong to a role that is not a superuser.',
            HINT = 'Run ALTER EXTENSION hll UPDATE as a superuser.';
    END IF;

    PERFORM set_config('search_path', script_path, true);
END
$$;

-- ---------------------------------------------------------------------------------------------------------------------
-- The fused scan of Count-Min sketches
-- ---------------------------------------------------------------------------------------------------------------------

ALTER FUNCTION cms_add_trans(internal, anycompatible) SUPPORT hll_planner_support;
ALTER FUNCTION cms_add_trans(internal, anycompatible, bigint) SUPPORT hll_planner_support;
ALTER FUNCTION cms_add_shaped_trans(internal, anycompatible, bigint, float8, float8) SUPPORT hll_planner_support;
ALTER FUNCTION cms_add_shaped_trans(internal, anycompatible, bigint, float8, float8, integer)
    SUPPORT hll_planner_support;

-- ---------------------------------------------------------------------------------------------------------------------
-- Compact sketches
-- ---------------------------------------------------------------------------------------------------------------------

CREATE FUNCTION hll_compact(sketch hll) RETURNS hll
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 1000;
COMMENT ON FUNCTION hll_compact(sketch hll) IS 'The same sketch in fewer bytes. What is made from it is compact too';

-- ---------------------------------------------------------------------------------------------------------------------
-- Error bars for the overlaps of HyperLogLog sketches
-- ---------------------------------------------------------------------------------------------------------------------

CREATE FUNCTION hll_intersection_bounds(
    a hll, b hll, confidence double precision DEFAULT 0.95,
    OUT estimate bigint, OUT lower_bound bigint, OUT upper_bound bigint
) AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 5000;
COMMENT ON FUNCTION hll_intersection_bounds(a hll, b hll, confidence double precision)
    IS 'The estimated number of values in both sketches, and an interval that holds it with this confidence';

CREATE FUNCTION hll_difference_bounds(
    a hll, b hll, confidence double precision DEFAULT 0.95,
    OUT estimate bigint, OUT lower_bound bigint, OUT upper_bound bigint
) AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 5000;
COMMENT ON FUNCTION hll_difference_bounds(a hll, b hll, confidence double precision)
    IS 'The estimated number of values in a and not in b, and an interval that holds it with this confidence';

-- ---------------------------------------------------------------------------------------------------------------------
-- The type theta
-- ---------------------------------------------------------------------------------------------------------------------

CREATE TYPE theta;

CREATE FUNCTION theta_in(cstring) RETURNS theta
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_in(cstring) IS 'Reads a theta in bytea''s text form';

CREATE FUNCTION theta_out(theta) RETURNS cstring
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_out(theta) IS 'Writes a theta in bytea''s text form';

CREATE FUNCTION theta_recv(internal) RETURNS theta
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_recv(internal) IS 'Reads a theta in binary form';

CREATE FUNCTION theta_send(theta) RETURNS bytea
    AS 'byteasend' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_send(theta) IS 'The stored bytes of a theta';

-- Hashes do not compress, so large values go out of line as they are.
CREATE TYPE theta (
    INPUT = theta_in, OUTPUT = theta_out, RECEIVE = theta_recv, SEND = theta_send,
    INTERNALLENGTH = VARIABLE, STORAGE = external
);
COMMENT ON TYPE theta IS 'A theta sketch: a sample of a set, with a tally for each member in it';

CREATE FUNCTION theta_from_bytea(bytea) RETURNS theta
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 1000;
COMMENT ON FUNCTION theta_from_bytea(bytea) IS 'Checks that bytes are a theta sketch';

CREATE CAST (bytea AS theta) WITH FUNCTION theta_from_bytea(bytea);
CREATE CAST (theta AS bytea) WITHOUT FUNCTION;

-- ---------------------------------------------------------------------------------------------------------------------
-- Equality and order of theta sketches by their bytes, so that DISTINCT and REPLICA IDENTITY FULL work
-- ---------------------------------------------------------------------------------------------------------------------

CREATE FUNCTION theta_eq(theta, theta) RETURNS boolean
    AS 'byteaeq' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_eq(theta, theta) IS 'Whether two sketches have the same bytes';

CREATE FUNCTION theta_ne(theta, theta) RETURNS boolean
    AS 'byteane' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_ne(theta, theta) IS 'Whether two sketches have different bytes';

CREATE FUNCTION theta_lt(theta, theta) RETURNS boolean
    AS 'bytealt' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_lt(theta, theta) IS 'Orders sketches by their bytes';

CREATE FUNCTION theta_le(theta, theta) RETURNS boolean
    AS 'byteale' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_le(theta, theta) IS 'Orders sketches by their bytes';

CREATE FUNCTION theta_gt(theta, theta) RETURNS boolean
    AS 'byteagt' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_gt(theta, theta) IS 'Orders sketches by their bytes';

CREATE FUNCTION theta_ge(theta, theta) RETURNS boolean
    AS 'byteage' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_ge(theta, theta) IS 'Orders sketches by their bytes';

CREATE FUNCTION theta_cmp(theta, theta) RETURNS integer
    AS 'byteacmp' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_cmp(theta, theta) IS 'Orders sketches by their bytes';

CREATE FUNCTION theta_bucket(theta) RETURNS integer
    AS 'hashvarlena' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_bucket(theta) IS 'For hash joins and hash indexes';

CREATE FUNCTION theta_bucket_extended(theta, bigint) RETURNS bigint
    AS 'hashvarlenaextended' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION theta_bucket_extended(theta, bigint) IS 'For hash partitioning';

CREATE OPERATOR = (
    LEFTARG = theta, RIGHTARG = theta, FUNCTION = theta_eq,
    COMMUTATOR = =, NEGATOR = <>, RESTRICT = eqsel, JOIN = eqjoinsel, MERGES, HASHES
);
CREATE OPERATOR <> (
    LEFTARG = theta, RIGHTARG = theta, FUNCTION = theta_ne,
    COMMUTATOR = <>, NEGATOR = =, RESTRICT = neqsel, JOIN = neqjoinsel
);
CREATE OPERATOR < (
    LEFTARG = theta, RIGHTARG = theta, FUNCTION = theta_lt,
    COMMUTATOR = >, NEGATOR = >=, RESTRICT = scalarltsel, JOIN = scalarltjoinsel
);
CREATE OPERATOR <= (
    LEFTARG = theta, RIGHTARG = theta, FUNCTION = theta_le,
    COMMUTATOR = >=, NEGATOR = >, RESTRICT = scalarlesel, JOIN = scalarlejoinsel
);
CREATE OPERATOR > (
    LEFTARG = theta, RIGHTARG = theta, FUNCTION = theta_gt,
    COMMUTATOR = <, NEGATOR = <=, RESTRICT = scalargtsel, JOIN = scalargtjoinsel
);
CREATE OPERATOR >= (
    LEFTARG = theta, RIGHTARG = theta, FUNCTION = theta_ge,
    COMMUTATOR = <=, NEGATOR = <, RESTRICT = scalargesel, JOIN = scalargejoinsel
);

CREATE OPERATOR CLASS theta_ops DEFAULT FOR TYPE theta USING btree AS
    OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
    FUNCTION 1 theta_cmp(theta, theta);
CREATE OPERATOR CLASS theta_ops DEFAULT FOR TYPE theta USING hash AS
    OPERATOR 1 =, FUNCTION 1 theta_bucket(theta), FUNCTION 2 theta_bucket_extended(theta, bigint);

-- ---------------------------------------------------------------------------------------------------------------------
-- Functions of theta sketches
-- ---------------------------------------------------------------------------------------------------------------------

-- COST is that of a full sketch of the default size. One unit stands for 10 ns.
CREATE FUNCTION theta_union(a theta, b theta) RETURNS theta
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 3000;
COMMENT ON FUNCTION theta_union(a theta, b theta) IS 'The members of either sketch. Tallies add. NULL is the empty set';

CREATE OPERATOR || (LEFTARG = theta, RIGHTARG = theta, FUNCTION = theta_union);

CREATE FUNCTION theta_intersect(a theta, b theta) RETURNS theta
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 3000;
COMMENT ON FUNCTION theta_intersect(a theta, b theta)
    IS 'The members of a that are in b, with the tallies of a. NULL is the empty set';

CREATE OPERATOR & (LEFTARG = theta, RIGHTARG = theta, FUNCTION = theta_intersect);

CREATE FUNCTION theta_except(a theta, b theta) RETURNS theta
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 3000;
COMMENT ON FUNCTION theta_except(a theta, b theta)
    IS 'The members of a that are not in b, with their tallies. NULL is the empty set';

CREATE OPERATOR - (LEFTARG = theta, RIGHTARG = theta, FUNCTION = theta_except);

CREATE FUNCTION theta_filter(sketch theta, lowest bigint, highest bigint DEFAULT NULL) RETURNS theta
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 2000;
COMMENT ON FUNCTION theta_filter(sketch theta, lowest bigint, highest bigint)
    IS 'The members whose tally is in this range, with both of its ends';

CREATE FUNCTION theta_count(sketch theta) RETURNS bigint
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 10;
COMMENT ON FUNCTION theta_count(sketch theta) IS 'The estimated number of members, and 0 for NULL';

CREATE FUNCTION theta_bounds(
    sketch theta, confidence double precision DEFAULT 0.95,
    OUT estimate bigint, OUT lower_bound bigint, OUT upper_bound bigint
) AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 3000;
COMMENT ON FUNCTION theta_bounds(sketch theta, confidence double precision)
    IS 'The estimated number of members, and an interval that holds the true number with this confidence';

CREATE FUNCTION theta_histogram(sketch theta, up_to integer DEFAULT 10)
    RETURNS TABLE (tally bigint, estimate bigint, lower_bound bigint, upper_bound bigint)
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 10000 ROWS 10;
COMMENT ON FUNCTION theta_histogram(sketch theta, up_to integer)
    IS 'How many members have each tally, with 95% intervals. The last row is for that tally or more';

CREATE FUNCTION theta_info(sketch theta) RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 100;
COMMENT ON FUNCTION theta_info(sketch theta) IS 'The hash, parameters, sample and size of a sketch';

CREATE FUNCTION theta_import(bytea, format text) RETURNS theta
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 2000;
COMMENT ON FUNCTION theta_import(bytea, text) IS 'Reads a compact Theta sketch from DataSketches';

CREATE FUNCTION theta_import(bytea, format text, log2k integer) RETURNS theta
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 2000;
COMMENT ON FUNCTION theta_import(bytea, text, integer)
    IS 'Reads a compact Theta sketch from DataSketches, with at least this log2k';

CREATE FUNCTION theta_export(theta, format text) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 2000;
COMMENT ON FUNCTION theta_export(theta, text) IS 'Writes a compact Theta sketch for DataSketches';

-- ---------------------------------------------------------------------------------------------------------------------
-- Aggregates of theta sketches
-- ---------------------------------------------------------------------------------------------------------------------

CREATE FUNCTION theta_add_trans(internal, anycompatible) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE SUPPORT hll_planner_support;
COMMENT ON FUNCTION theta_add_trans(internal, anycompatible) IS 'Adds a value to an aggregate''s state';

CREATE FUNCTION theta_add_trans(internal, anycompatible, bigint) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE SUPPORT hll_planner_support;
COMMENT ON FUNCTION theta_add_trans(internal, anycompatible, bigint) IS 'Adds a value to an aggregate''s state';

CREATE FUNCTION theta_add_shaped_trans(internal, anycompatible, bigint, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE SUPPORT hll_planner_support;
COMMENT ON FUNCTION theta_add_shaped_trans(internal, anycompatible, bigint, integer)
    IS 'Adds a value to an aggregate''s state';

CREATE FUNCTION theta_add_shaped_trans(internal, anycompatible, bigint, integer, text) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE SUPPORT hll_planner_support;
COMMENT ON FUNCTION theta_add_shaped_trans(internal, anycompatible, bigint, integer, text)
    IS 'Adds a value to an aggregate''s state';

CREATE FUNCTION theta_union_trans(internal, theta) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE COST 500;
COMMENT ON FUNCTION theta_union_trans(internal, theta) IS 'Unites an aggregate''s state with a sketch';

CREATE FUNCTION theta_intersect_trans(internal, theta) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE COST 500;
COMMENT ON FUNCTION theta_intersect_trans(internal, theta) IS 'Intersects an aggregate''s state with a sketch';

-- As for cms, what runs once for a group is costed for a small one.
CREATE FUNCTION theta_add_combine(internal, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE COST 50;
COMMENT ON FUNCTION theta_add_combine(internal, internal) IS 'Unites two states with the same parameters';

CREATE FUNCTION theta_union_combine(internal, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE COST 50;
COMMENT ON FUNCTION theta_union_combine(internal, internal) IS 'Unites two states';

CREATE FUNCTION theta_intersect_combine(internal, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE COST 50;
COMMENT ON FUNCTION theta_intersect_combine(internal, internal) IS 'Intersects two states';

CREATE FUNCTION theta_serialize(internal) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE c STRICT PARALLEL SAFE COST 50;
COMMENT ON FUNCTION theta_serialize(internal) IS 'A state as bytes for another process';

CREATE FUNCTION theta_deserialize(bytea, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c STRICT PARALLEL SAFE COST 50;
COMMENT ON FUNCTION theta_deserialize(bytea, internal) IS 'Checks and reads the bytes of a state';

CREATE FUNCTION theta_pack(internal) RETURNS theta
    AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE COST 50;
COMMENT ON FUNCTION theta_pack(internal) IS 'A state as a sketch';

CREATE FUNCTION theta_intersect_serialize(internal) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE c STRICT PARALLEL SAFE COST 50;
COMMENT ON FUNCTION theta_intersect_serialize(internal) IS 'The state of an intersection as bytes for another process';

CREATE FUNCTION theta_intersect_deserialize(bytea, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c STRICT PARALLEL SAFE COST 50;
COMMENT ON FUNCTION theta_intersect_deserialize(bytea, internal)
    IS 'Checks and reads the bytes of the state of an intersection';

CREATE FUNCTION theta_intersect_pack(internal) RETURNS theta
    AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE COST 50;
COMMENT ON FUNCTION theta_intersect_pack(internal) IS 'The state of an intersection as a sketch';

-- A state grows from 144 bytes to 197 kB at log2k 12. As for hll, SSPACE is nearer the large end, so that a hash
-- aggregate starts to spill in time where all groups appear at once and then grow.
CREATE AGGREGATE theta_add_agg(value anycompatible) (
    SFUNC = theta_add_trans, STYPE = internal, SSPACE = 65536, FINALFUNC = theta_pack,
    COMBINEFUNC = theta_add_combine, SERIALFUNC = theta_serialize, DESERIALFUNC = theta_deserialize,
    PARALLEL = SAFE
);
COMMENT ON AGGREGATE theta_add_agg(value anycompatible) IS 'A theta sketch of the values, with how often each occurred';

CREATE AGGREGATE theta_add_agg(value anycompatible, weight bigint) (
    SFUNC = theta_add_trans, STYPE = internal, SSPACE = 65536, FINALFUNC = theta_pack,
    COMBINEFUNC = theta_add_combine, SERIALFUNC = theta_serialize, DESERIALFUNC = theta_deserialize,
    PARALLEL = SAFE
);
COMMENT ON AGGREGATE theta_add_agg(value anycompatible, weight bigint)
    IS 'A theta sketch of the values, with the sum of the weights of each';

CREATE AGGREGATE theta_add_agg(value anycompatible, weight bigint, log2k integer) (
    SFUNC = theta_add_shaped_trans, STYPE = internal, SSPACE = 65536, FINALFUNC = theta_pack,
    COMBINEFUNC = theta_add_combine, SERIALFUNC = theta_serialize, DESERIALFUNC = theta_deserialize,
    PARALLEL = SAFE
);
COMMENT ON AGGREGATE theta_add_agg(value anycompatible, weight bigint, log2k integer)
    IS 'A theta sketch that keeps at most 2^log2k members';

CREATE AGGREGATE theta_add_agg(value anycompatible, weight bigint, log2k integer, hash text) (
    SFUNC = theta_add_shaped_trans, STYPE = internal, SSPACE = 65536, FINALFUNC = theta_pack,
    COMBINEFUNC = theta_add_combine, SERIALFUNC = theta_serialize, DESERIALFUNC = theta_deserialize,
    PARALLEL = SAFE
);
COMMENT ON AGGREGATE theta_add_agg(value anycompatible, weight bigint, log2k integer, hash text)
    IS 'A theta sketch with this hash: xxh3 or datasketches';

CREATE AGGREGATE theta_union_agg(theta) (
    SFUNC = theta_union_trans, STYPE = internal, SSPACE = 65536, FINALFUNC = theta_pack,
    COMBINEFUNC = theta_union_combine, SERIALFUNC = theta_serialize, DESERIALFUNC = theta_deserialize,
    PARALLEL = SAFE
);
COMMENT ON AGGREGATE theta_union_agg(theta) IS 'The members of any sketch. Tallies add';

CREATE AGGREGATE theta_intersect_agg(theta) (
    SFUNC = theta_intersect_trans, STYPE = internal, SSPACE = 65536, FINALFUNC = theta_intersect_pack,
    COMBINEFUNC = theta_intersect_combine, SERIALFUNC = theta_intersect_serialize,
    DESERIALFUNC = theta_intersect_deserialize, PARALLEL = SAFE
);
COMMENT ON AGGREGATE theta_intersect_agg(theta) IS 'The members of all sketches. Tallies add, and NULL is skipped';

-- ---------------------------------------------------------------------------------------------------------------------
-- Rollups that maintain themselves
-- ---------------------------------------------------------------------------------------------------------------------

CREATE FUNCTION hll_create_rollup(name text, query text, keep_history boolean DEFAULT false, populate boolean DEFAULT true)
    RETURNS regclass AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION hll_create_rollup(text, text, boolean, boolean)
    IS 'Creates a relation that always holds the result of a GROUP BY query';

CREATE FUNCTION hll_refresh_rollup(rollup regclass) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION hll_refresh_rollup(regclass) IS 'Computes all groups of a rollup again from its table';

CREATE FUNCTION hll_refresh_rollup(rollup regclass, lowest anycompatible, highest anycompatible) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION hll_refresh_rollup(regclass, anycompatible, anycompatible)
    IS 'Computes the groups whose first key is in this range again from the rollup''s table';

CREATE FUNCTION hll_vacuum_rollup(rollup regclass) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION hll_vacuum_rollup(regclass) IS 'Merges now all that waits in a rollup';

CREATE FUNCTION hll_drop_rollup(rollup regclass) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION hll_drop_rollup(regclass) IS 'Removes a rollup and all that was created for it';

CREATE FUNCTION hll_rollup_list() RETURNS TABLE (
    rollup regclass, parts regclass, problem text, source regclass, query regclass, keep_history boolean,
    time_zone text, pending bigint
) AS 'MODULE_PATHNAME' LANGUAGE c STABLE ROWS 10;
COMMENT ON FUNCTION hll_rollup_list() IS 'The rows of the view hll_rollups';

CREATE VIEW hll_rollups AS
SELECT rollup, source, pg_catalog.pg_get_viewdef(query::pg_catalog.oid, true) AS query, keep_history, time_zone, pending,
    pg_catalog.pg_total_relation_size(parts) AS bytes, problem
FROM hll_rollup_list();
COMMENT ON VIEW hll_rollups IS 'The rollups of this database';
GRANT SELECT ON hll_rollups TO PUBLIC;

-- What a rollup's triggers call.

CREATE FUNCTION hll_rollup_expects(parts regclass, rollup regclass) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE c STRICT;
COMMENT ON FUNCTION hll_rollup_expects(regclass, regclass) IS 'Notes that a row is on its way to a rollup';

CREATE FUNCTION hll_rollup_row() RETURNS trigger AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION hll_rollup_row() IS 'Passes a row that was written to a rollup';

CREATE FUNCTION hll_rollup_flush() RETURNS trigger AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION hll_rollup_flush() IS 'Stores the rows of a statement as parts of a rollup';

CREATE FUNCTION hll_rollup_guard() RETURNS trigger AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION hll_rollup_guard() IS 'Describes a rollup, and keeps SQL from changing its parts';

-- What a rollup's view calls.

CREATE FUNCTION hll_rollup_tables(parts regclass, token bigint) RETURNS TABLE (relation bigint, origin bigint)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 1;
COMMENT ON FUNCTION hll_rollup_tables(regclass, bigint) IS 'The tables of a rollup, and which of its parts count';

CREATE FUNCTION hll_rollup_scan(parts anyelement, token bigint, relation bigint) RETURNS SETOF anyelement
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 1;
COMMENT ON FUNCTION hll_rollup_scan(anyelement, bigint, bigint) IS 'The groups of a table that a rollup has no parts for';

CREATE FUNCTION hll_rollup_recount(parts anyelement, token bigint, relations bigint[], origins bigint[], mark tid)
    RETURNS SETOF anyelement AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 1;
COMMENT ON FUNCTION hll_rollup_recount(anyelement, bigint, bigint[], bigint[], tid)
    IS 'A group of a rollup in which rows were changed, from the table';

CREATE FUNCTION hll_rollup_column(result anyelement, parts regclass, token bigint, number integer, VARIADIC "any")
    RETURNS anyelement AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED COST 100;
COMMENT ON FUNCTION hll_rollup_column(anyelement, regclass, bigint, integer, VARIADIC "any")
    IS 'A column of a rollup, computed under the settings that it was created with';

CREATE FUNCTION hll_rollup_unite_trans(internal, hll) RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE;
COMMENT ON FUNCTION hll_rollup_unite_trans(internal, hll) IS 'Adds a part of a rollup to an aggregate''s state';

CREATE FUNCTION hll_rollup_unite_pack(internal) RETURNS hll AS 'MODULE_PATHNAME' LANGUAGE c PARALLEL SAFE;
COMMENT ON FUNCTION hll_rollup_unite_pack(internal) IS 'The sketch of the parts in an aggregate''s state';

CREATE AGGREGATE hll_rollup_unite(hll) (
    SFUNC = hll_rollup_unite_trans, STYPE = internal, SSPACE = 512, FINALFUNC = hll_rollup_unite_pack, PARALLEL = SAFE
);
COMMENT ON AGGREGATE hll_rollup_unite(hll) IS 'The union of the parts of a rollup''s group';
