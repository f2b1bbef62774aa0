-- The catalog of postgresql-hll 2.10, for migrations that name a version, and for a new worker of a Citus cluster that
-- has not updated yet. Later versions are reached by updates. scripts/install writes those that change nothing.
\echo Use "CREATE EXTENSION hll VERSION '2.10'" to load this file. \quit

-- The type hll

CREATE TYPE hll;
CREATE FUNCTION hll_in(cstring, oid, integer) RETURNS hll AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_out(hll) RETURNS cstring AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_recv(internal) RETURNS hll AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_send(hll) RETURNS bytea AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_typmod_in(cstring[]) RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_typmod_out(integer) RETURNS cstring AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE TYPE hll (
    INPUT = hll_in, OUTPUT = hll_out, RECEIVE = hll_recv, SEND = hll_send,
    TYPMOD_IN = hll_typmod_in, TYPMOD_OUT = hll_typmod_out, INTERNALLENGTH = VARIABLE, STORAGE = external
);

CREATE FUNCTION hll(hll, integer, boolean) RETURNS hll AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE CAST (hll AS hll) WITH FUNCTION hll(hll, integer, boolean) AS IMPLICIT;
CREATE CAST (bytea AS hll) WITHOUT FUNCTION;

-- The type hll_hashval

CREATE TYPE hll_hashval;
CREATE FUNCTION hll_hashval_in(cstring, oid, integer) RETURNS hll_hashval
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_hashval_out(hll_hashval) RETURNS cstring AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE TYPE hll_hashval (
    INPUT = hll_hashval_in, OUTPUT = hll_hashval_out, INTERNALLENGTH = 8, PASSEDBYVALUE, ALIGNMENT = double
);

CREATE FUNCTION hll_hashval(bigint) RETURNS hll_hashval AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_hashval_int4(integer) RETURNS hll_hashval AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE CAST (bigint AS hll_hashval) WITHOUT FUNCTION;
CREATE CAST (integer AS hll_hashval) WITH FUNCTION hll_hashval_int4(integer);

-- Equality

CREATE FUNCTION hll_eq(hll, hll) RETURNS boolean AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_ne(hll, hll) RETURNS boolean AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE OPERATOR = (
    LEFTARG = hll, RIGHTARG = hll, FUNCTION = hll_eq,
    COMMUTATOR = =, NEGATOR = <>, RESTRICT = eqsel, JOIN = eqjoinsel, MERGES
);
CREATE OPERATOR <> (
    LEFTARG = hll, RIGHTARG = hll, FUNCTION = hll_ne,
    COMMUTATOR = <>, NEGATOR = =, RESTRICT = neqsel, JOIN = neqjoinsel
);

CREATE FUNCTION hll_hashval_eq(hll_hashval, hll_hashval) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_hashval_ne(hll_hashval, hll_hashval) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE OPERATOR = (
    LEFTARG = hll_hashval, RIGHTARG = hll_hashval, FUNCTION = hll_hashval_eq,
    COMMUTATOR = =, NEGATOR = <>, RESTRICT = eqsel, JOIN = eqjoinsel, MERGES
);
CREATE OPERATOR <> (
    LEFTARG = hll_hashval, RIGHTARG = hll_hashval, FUNCTION = hll_hashval_ne,
    COMMUTATOR = <>, NEGATOR = =, RESTRICT = neqsel, JOIN = neqjoinsel
);

-- Hashing

CREATE FUNCTION hll_hash_boolean(boolean, integer DEFAULT 0) RETURNS hll_hashval
    AS 'MODULE_PATHNAME', 'hll_hash_1byte' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_hash_smallint(smallint, integer DEFAULT 0) RETURNS hll_hashval
    AS 'MODULE_PATHNAME', 'hll_hash_2byte' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_hash_integer(integer, integer DEFAULT 0) RETURNS hll_hashval
    AS 'MODULE_PATHNAME', 'hll_hash_4byte' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_hash_bigint(bigint, integer DEFAULT 0) RETURNS hll_hashval
    AS 'MODULE_PATHNAME', 'hll_hash_8byte' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_hash_bytea(bytea, integer DEFAULT 0) RETURNS hll_hashval
    AS 'MODULE_PATHNAME', 'hll_hash_varlena' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_hash_text(text, integer DEFAULT 0) RETURNS hll_hashval
    AS 'MODULE_PATHNAME', 'hll_hash_varlena' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_hash_any(anyelement, integer DEFAULT 0) RETURNS hll_hashval
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;

-- Sketches of hashes. The symbol hll_cardinality is the classic estimator.

CREATE FUNCTION hll_empty() RETURNS hll AS 'MODULE_PATHNAME', 'hll_empty0' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_empty(integer) RETURNS hll AS 'MODULE_PATHNAME', 'hll_empty1' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_empty(integer, integer) RETURNS hll AS 'MODULE_PATHNAME', 'hll_empty2' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_empty(integer, integer, bigint) RETURNS hll
    AS 'MODULE_PATHNAME', 'hll_empty3' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_empty(integer, integer, bigint, integer) RETURNS hll
    AS 'MODULE_PATHNAME', 'hll_empty4' LANGUAGE c IMMUTABLE STRICT;

CREATE FUNCTION hll_add(hll, hll_hashval) RETURNS hll AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_add_rev(hll_hashval, hll) RETURNS hll AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_union(hll, hll) RETURNS hll AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_cardinality(hll) RETURNS double precision AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;

CREATE OPERATOR || (LEFTARG = hll, RIGHTARG = hll, FUNCTION = hll_union);
CREATE OPERATOR || (LEFTARG = hll, RIGHTARG = hll_hashval, FUNCTION = hll_add);
CREATE OPERATOR || (LEFTARG = hll_hashval, RIGHTARG = hll, FUNCTION = hll_add_rev);
CREATE OPERATOR # (RIGHTARG = hll, FUNCTION = hll_cardinality);

-- What a sketch says about itself

CREATE FUNCTION hll_schema_version(hll) RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_type(hll) RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_log2m(hll) RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_regwidth(hll) RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_expthresh(hll, OUT specified bigint, OUT effective bigint)
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_sparseon(hll) RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_print(hll) RETURNS cstring AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;

-- Settings. They are IMMUTABLE in every version before 3.0.0.

CREATE FUNCTION hll_set_output_version(integer) RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_set_max_sparse(integer) RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION hll_set_defaults(
    i_log2m integer, i_regwidth integer, i_expthresh bigint, i_sparseon integer,
    OUT o_log2m integer, OUT o_regwidth integer, OUT o_expthresh bigint, OUT o_sparseon integer
) AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT;

-- Aggregates

CREATE FUNCTION hll_add_trans0(internal, hll_hashval) RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c;
CREATE FUNCTION hll_add_trans1(internal, hll_hashval, integer) RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c;
CREATE FUNCTION hll_add_trans2(internal, hll_hashval, integer, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c;
CREATE FUNCTION hll_add_trans3(internal, hll_hashval, integer, integer, bigint) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c;
CREATE FUNCTION hll_add_trans4(internal, hll_hashval, integer, integer, bigint, integer) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c;
CREATE FUNCTION hll_union_trans(internal, hll) RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c;

CREATE FUNCTION hll_pack(internal) RETURNS hll AS 'MODULE_PATHNAME' LANGUAGE c;
CREATE FUNCTION hll_card_unpacked(internal) RETURNS double precision AS 'MODULE_PATHNAME' LANGUAGE c;
CREATE FUNCTION hll_floor_card_unpacked(internal) RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c;
CREATE FUNCTION hll_ceil_card_unpacked(internal) RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c;

CREATE AGGREGATE hll_add_agg(hll_hashval) (SFUNC = hll_add_trans0, STYPE = internal, FINALFUNC = hll_pack);
CREATE AGGREGATE hll_add_agg(hll_hashval, integer) (SFUNC = hll_add_trans1, STYPE = internal, FINALFUNC = hll_pack);
CREATE AGGREGATE hll_add_agg(hll_hashval, integer, integer)
    (SFUNC = hll_add_trans2, STYPE = internal, FINALFUNC = hll_pack);
CREATE AGGREGATE hll_add_agg(hll_hashval, integer, integer, bigint)
    (SFUNC = hll_add_trans3, STYPE = internal, FINALFUNC = hll_pack);
CREATE AGGREGATE hll_add_agg(hll_hashval, integer, integer, bigint, integer)
    (SFUNC = hll_add_trans4, STYPE = internal, FINALFUNC = hll_pack);
CREATE AGGREGATE hll_union_agg(hll) (SFUNC = hll_union_trans, STYPE = internal, FINALFUNC = hll_pack);
