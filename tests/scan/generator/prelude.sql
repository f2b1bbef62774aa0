-- The types, functions, aggregates and small tables that generated queries refer to.

DO $$ BEGIN
    CREATE COLLATION ci (provider = icu, locale = '@colStrength=secondary', deterministic = false);
EXCEPTION WHEN feature_not_supported THEN
    -- A build without ICU, such as conda-forge's of 13, has no nondeterministic collations.
    CREATE COLLATION ci FROM "C";
END $$;
CREATE TYPE mood AS ENUM ('sad', 'glad');
ALTER TYPE mood ADD VALUE 'fine' BEFORE 'glad';
CREATE TYPE pair AS (n int, s text);
CREATE DOMAIN small AS int CHECK (VALUE BETWEEN -1000 AND 1000);
CREATE DOMAIN word AS text CHECK (VALUE <> 'forbidden');
CREATE DOMAIN few AS int[] CHECK (cardinality(VALUE) < 1000);
CREATE TABLE base (n int, s text);
CREATE TABLE derived (extra int8, s text, n int);
ALTER TABLE derived INHERIT base;
CREATE ROLE reader;
ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO reader;

-- Text of 32 bytes for each piece, which does not compress.
CREATE FUNCTION noise(salt int, pieces int) RETURNS text LANGUAGE sql IMMUTABLE
    RETURNS NULL ON NULL INPUT
    AS $$ SELECT string_agg(md5(salt || '-' || i), '') FROM generate_series(1, pieces) i $$;

CREATE TABLE dim AS
SELECT i AS id, CASE i WHEN 3 THEN noise(i, 100) WHEN 5 THEN NULL ELSE 'name-' || i END AS name,
       ARRAY[i, i % 2] AS list
FROM generate_series(0, 6) i;
ANALYZE dim;
-- A subquery on it must not seem so dear that the choice of the scan no longer matters.
UPDATE pg_class SET reltuples = 1 WHERE oid = 'dim'::regclass;

-- The planner inlines the first two, and calls the others. With JIT forced, it would compile those
-- anew for each row.
CREATE FUNCTION sql_inlined(int) RETURNS int LANGUAGE sql IMMUTABLE PARALLEL SAFE
    AS 'SELECT $1 % 5';
CREATE FUNCTION sql_joined(text, int) RETURNS text LANGUAGE sql STABLE PARALLEL SAFE
    AS 'SELECT left($1, 4) || $2 % 3';
CREATE FUNCTION sql_same(anyelement) RETURNS anyelement LANGUAGE sql STABLE PARALLEL SAFE COST 1
    SET jit = off AS 'SELECT $1';
CREATE FUNCTION sql_name(int) RETURNS text LANGUAGE sql STABLE PARALLEL SAFE COST 1
    SET jit = off AS 'SELECT name FROM dim WHERE id = $1 % 8';

CREATE FUNCTION pl_same(anyelement) RETURNS anyelement LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE
    COST 1 AS 'BEGIN RETURN $1; END';
CREATE FUNCTION pl_id(r record) RETURNS int LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE COST 1
    AS 'BEGIN RETURN r.id; END';
CREATE FUNCTION pl_derived(n int) RETURNS derived LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE COST 1
    AS $$ BEGIN RETURN ROW(n::int8, 's' || n % 3, n % 4)::derived; END $$;
-- A subtransaction for each call, which no parallel plan may start.
CREATE FUNCTION pl_caught(n int) RETURNS int LANGUAGE plpgsql STABLE COST 1
    AS 'BEGIN RETURN 12 / (n % 13); EXCEPTION WHEN division_by_zero THEN RETURN -1; END';
CREATE FUNCTION pl_raise(fails bool, code text) RETURNS bool LANGUAGE plpgsql IMMUTABLE
    PARALLEL SAFE COST 1
    AS $$ BEGIN IF fails THEN RAISE 'refused' USING ERRCODE = code; END IF; RETURN true; END $$;

CREATE FUNCTION pl_pause(int) RETURNS bool LANGUAGE plpgsql STABLE PARALLEL SAFE COST 1
    AS 'BEGIN PERFORM pg_sleep(0.003); RETURN true; END';

-- These return expanded objects, which the caller may change in place or free.
CREATE FUNCTION pl_list(n int) RETURNS int[] LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE COST 1
    AS 'DECLARE a int[] := ARRAY[1]; BEGIN a[2] := n % 4; RETURN a; END';
CREATE FUNCTION pl_changed(a int[]) RETURNS int[] LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE COST 1
    AS 'BEGIN a[1] := coalesce(a[1] % 3, 0) + 1; RETURN a; END';
CREATE FUNCTION pl_pair(n int, s text) RETURNS pair LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE COST 1
    AS 'DECLARE p pair; BEGIN p.n := n % 3; p.s := s; RETURN p; END';

-- Aggregates whose result does not depend on the order of the rows.
CREATE AGGREGATE xor_all(int) (SFUNC = int4xor, STYPE = int, COMBINEFUNC = int4xor, PARALLEL = SAFE);
CREATE AGGREGATE uncombined(int) (SFUNC = int4xor, STYPE = int);
CREATE AGGREGATE last_word(text) (
    SFUNC = text_larger, STYPE = text, COMBINEFUNC = text_larger, INITCOND = '', PARALLEL = SAFE
);
CREATE AGGREGATE exact_mean(numeric) (
    SFUNC = numeric_avg_accum, STYPE = internal, FINALFUNC = numeric_avg,
    COMBINEFUNC = numeric_avg_combine, SERIALFUNC = numeric_avg_serialize,
    DESERIALFUNC = numeric_avg_deserialize, PARALLEL = SAFE
);
-- Its state can be combined, but cannot leave the node that holds it.
CREATE AGGREGATE unserialized(numeric) (
    SFUNC = numeric_avg_accum, STYPE = internal, FINALFUNC = numeric_sum,
    COMBINEFUNC = numeric_avg_combine
);

CREATE FUNCTION tally_step(state int[], n int) RETURNS int[] LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE
    COST 1 AS 'DECLARE i int := coalesce(abs(n % 3), 3) + 1;
               BEGIN state[i] := state[i] + 1; RETURN state; END';
CREATE FUNCTION tally_both(a int[], b int[]) RETURNS int[] LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE
    COST 1 AS 'BEGIN FOR i IN 1..4 LOOP a[i] := a[i] + b[i]; END LOOP; RETURN a; END';
CREATE AGGREGATE tally(int) (
    SFUNC = tally_step, STYPE = int[], COMBINEFUNC = tally_both, INITCOND = '{0,0,0,0}',
    PARALLEL = SAFE
);

CREATE FUNCTION best_step(state pair, n int, s text) RETURNS pair LANGUAGE sql IMMUTABLE PARALLEL SAFE
    SET jit = off AS 'SELECT ROW(greatest(state.n, n), least(state.s, s))::pair';
CREATE FUNCTION best_both(a pair, b pair) RETURNS pair LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
    SET jit = off AS 'SELECT best_step(a, b.n, b.s)';
CREATE AGGREGATE best(int, text) (
    SFUNC = best_step, STYPE = pair, COMBINEFUNC = best_both, PARALLEL = SAFE
);

CREATE FUNCTION larger(anyelement, anyelement) RETURNS anyelement LANGUAGE plpgsql IMMUTABLE STRICT
    PARALLEL SAFE COST 1 AS 'BEGIN RETURN greatest($1, $2); END';
CREATE AGGREGATE largest(anyelement) (
    SFUNC = larger, STYPE = anyelement, COMBINEFUNC = larger, PARALLEL = SAFE
);

-- A strict function that returns NULL ends the aggregate for good.
CREATE FUNCTION sum_or_null(a int8, b int8) RETURNS int8 LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
    SET jit = off AS 'SELECT CASE WHEN b % 97 <> 0 THEN a + b % 1000 END';
CREATE FUNCTION sum_both(a int8, b int8) RETURNS int8 LANGUAGE sql IMMUTABLE PARALLEL SAFE
    SET jit = off AS 'SELECT a + b';
CREATE AGGREGATE spoilable(int8) (
    SFUNC = sum_or_null, STYPE = int8, COMBINEFUNC = sum_both, INITCOND = '0', PARALLEL = SAFE
);

CREATE AGGREGATE checked_sum(int) (SFUNC = int4pl, STYPE = int, COMBINEFUNC = int4pl, PARALLEL = SAFE);

-- The first instant of each new offset from UTC in that year.
CREATE FUNCTION clock_changes(zone text, year int) RETURNS SETOF timestamptz LANGUAGE plpgsql AS $$
DECLARE
    low timestamptz;
    step int;
BEGIN
    FOR low IN
        SELECT make_timestamptz(year, 1, 1, 0, 0, 0, 'UTC') + d * interval '24 h'
        FROM generate_series(-1, 365) d
    LOOP
        CONTINUE WHEN timezone(zone, low + '24 h') - timezone(zone, low) = '24 h';
        FOR power IN REVERSE 16..0 LOOP
            step := 1 << power;
            IF timezone(zone, low + step * interval '1 s') - timezone(zone, low) = step * interval '1 s'
            THEN
                low := low + step * interval '1 s';
            END IF;
        END LOOP;
        RETURN NEXT low + '1 s';
    END LOOP;
END $$;
