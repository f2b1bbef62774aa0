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
