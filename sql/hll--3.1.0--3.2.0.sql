-- What 3.2.0 changes in the catalog. A fresh install runs hll--3.0.0.sql and then each update script.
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

    IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = session_user) AND 4 <> (
        SELECT count(*)
        FROM pg_extension e JOIN pg_type t ON t.typnamespace = e.extnamespace JOIN pg_roles r ON r.oid = t.typowner
        WHERE e.extname = 'hll' AND t.typname IN ('hll', 'hll_hashval', 'cms', 'theta') AND r.rolsuper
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
-- NULL is the empty set
-- ---------------------------------------------------------------------------------------------------------------------

CREATE OR REPLACE FUNCTION hll_union(hll, hll) RETURNS hll
    AS 'MODULE_PATHNAME', 'hll_union_nullable' LANGUAGE c IMMUTABLE PARALLEL SAFE COST 100;
COMMENT ON FUNCTION hll_union(hll, hll)
    IS 'The union of two sketches with the same parameters. NULL is skipped, except beside storage version 1';

COMMENT ON AGGREGATE theta_intersect_agg(theta) IS 'The members of all sketches. Tallies add. NULL is the empty set';

-- ---------------------------------------------------------------------------------------------------------------------
-- The bound on the items that cms_top does not list
-- ---------------------------------------------------------------------------------------------------------------------

ALTER FUNCTION cms_info(cms) COST 15000;
COMMENT ON FUNCTION cms_info(cms) IS 'The shape, total, error bounds and size of a sketch';
