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
-- What has stored the results that change
-- ---------------------------------------------------------------------------------------------------------------------

DO $$
DECLARE
    script_path CONSTANT pg_catalog.text := pg_catalog.current_setting('search_path');
    -- Objects with a lower OID came with PostgreSQL.
    first_user_oid CONSTANT pg_catalog.oid := 16384;
    members pg_catalog.oid[];
    keys pg_catalog.text;
    stale pg_catalog.text[];
    stale_parts pg_catalog.oid[];
    holder pg_catalog.text;
    feed record;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);

    -- If this same command made the type cms, it installs the extension or updates postgresql-hll. That has only
    -- sketches of version 1, whose results stay as they are. A GRANT rewrites the type's row, but not its membership.
    IF EXISTS (
        SELECT FROM pg_extension e JOIN pg_type t ON t.typnamespace = e.extnamespace
        JOIN pg_depend d ON (d.classid, d.objid, d.deptype) = (t.tableoid, t.oid, 'e')
        WHERE e.extname = 'hll' AND t.typname = 'cms' AND d.xmin = e.xmin
    ) THEN
        PERFORM set_config('search_path', script_path, true);
        RETURN;
    END IF;

    members := ARRAY(
        SELECT d.objid FROM pg_depend d JOIN pg_extension e ON (d.refclassid, d.refobjid) = (e.tableoid, e.oid)
        WHERE e.extname = 'hll' AND d.deptype = 'e' AND d.classid = 'pg_proc'::regclass);

    WITH RECURSIVE
    ours AS MATERIALIZED (SELECT oid, proname, prorettype FROM pg_proc WHERE oid = ANY (members)),
    -- A rollup's guard names two views. The one that users read depends on the parts, and the other holds the query.
    named AS MATERIALIZED (
        SELECT g.tgrelid AS parts, r.ev_class,
            split_part(encode(g.tgargs, 'escape'), E'\\000', 2) = 'live' AS is_live,
            EXISTS (
                SELECT FROM pg_depend d
                WHERE (d.classid, d.objid, d.refclassid, d.refobjid) = (r.tableoid, r.oid, n.refclassid, g.tgrelid)
            ) AS reads_parts
        FROM ours f JOIN pg_trigger g ON g.tgfoid = f.oid
        JOIN pg_depend n ON (n.classid, n.objid, n.refclassid) = (g.tableoid, g.oid, 'pg_class'::regclass)
        JOIN pg_rewrite r ON r.ev_class = n.refobjid AND r.ev_type = '1'
        WHERE f.proname = 'hll_rollup_guard'
    ),
    rollups AS MATERIALIZED (
        SELECT parts, v.is_live, v.ev_class AS view, q.ev_class AS query
        FROM named v JOIN named q USING (parts)
        WHERE v.reads_parts AND NOT q.reads_parts
    ),
    -- The types hll and theta, and the domains, arrays and rows that hold one.
    sketch_types (oid) AS (
        SELECT prorettype FROM ours WHERE proname IN ('hll_union', 'theta_union')
        UNION
        SELECT holding.oid
        FROM sketch_types s, LATERAL (
            SELECT d.objid AS oid
            FROM pg_depend d
            WHERE (d.refclassid, d.refobjid) = ('pg_type'::regclass, s.oid) AND d.classid = 'pg_type'::regclass
            UNION ALL
            SELECT c.reltype
            FROM pg_depend d JOIN pg_class c ON (d.classid, d.objid) = (c.tableoid, c.oid)
            WHERE (d.refclassid, d.refobjid) = ('pg_type'::regclass, s.oid) AND c.reltype <> 0
        ) AS holding
    ),
    -- PostgreSQL records no dependencies for a function whose body is a string, so go by the words in it.
    bodies AS MATERIALIZED (
        SELECT p.oid, regexp_split_to_array(lower(p.prosrc), '[^[:alnum:]_]+') AS words,
            -- Built-in types have a || too. To reach ours, a function takes a sketch or names its type.
            strpos(p.prosrc, '||') > 0
                AND (p.prosrc ~* 'hll|theta' OR p.proargtypes::oid[] && ARRAY(TABLE sketch_types)) AS has_operator
        FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang
        WHERE p.oid >= first_user_oid AND p.oid <> ALL (members) AND l.lanname NOT IN ('c', 'internal')
    ),
    -- All that may give another result, directly or through something else.
    changed (classid, objid) AS (
        SELECT 'pg_proc'::regclass, oid
        FROM ours
        WHERE proname IN ('hll_union', 'theta_union', 'theta_union_agg', 'theta_intersect_agg', 'cms_info')
        UNION
        SELECT caller.*
        FROM changed e, LATERAL (
            SELECT d.classid::regclass, d.objid
            FROM pg_depend d
            WHERE (d.refclassid, d.refobjid) = (e.classid, e.objid)
                AND d.classid IN ('pg_proc'::regclass, 'pg_operator'::regclass)
            UNION ALL
            -- A rollup's view changes only if its query does, whatever it merges its parts with.
            SELECT 'pg_class', r.ev_class
            FROM pg_depend d JOIN pg_rewrite r ON (d.classid, d.objid) = (r.tableoid, r.oid)
            WHERE (d.refclassid, d.refobjid) = (e.classid, e.objid) AND r.ev_type = '1'
                AND (e.classid = 'pg_class'::regclass OR r.ev_class NOT IN (SELECT view FROM rollups))
            UNION ALL
            SELECT 'pg_opclass', c.oid
            FROM pg_amproc a JOIN pg_opclass c ON c.opcfamily = a.amprocfamily
            WHERE e.classid = 'pg_proc'::regclass AND a.amproc = e.objid
            UNION ALL
            SELECT 'pg_proc', b.oid
            FROM pg_proc p JOIN bodies b ON lower(p.proname) = ANY (b.words) OR b.has_operator
            WHERE (p.tableoid, p.oid) = (e.classid, e.objid)
        ) AS caller
    ),
    dependents AS (
        SELECT d.classid, d.objid, d.objsubid
        FROM changed e JOIN pg_depend d ON (d.refclassid, d.refobjid) = (e.classid, e.objid)
        WHERE e.classid <> 'pg_class'::regclass
    ),
    holders (is_key, name) AS (
        SELECT true, CASE c.relkind WHEN 'p' THEN 'the partition key of ' ELSE 'index ' END || c.oid::regclass
        FROM dependents d JOIN pg_class c ON (d.classid, d.objid, d.objsubid) = (c.tableoid, c.oid, 0)
        WHERE c.relkind IN ('i', 'I', 'p') AND NOT (c.relkind = 'i' AND c.relispartition)
        UNION
        -- The dependency is the column's before PostgreSQL 15, and its expression's since.
        SELECT false, format('generated column %s.%I', a.attrelid::regclass, a.attname)
        FROM pg_attribute a JOIN pg_attrdef x ON (x.adrelid, x.adnum) = (a.attrelid, a.attnum)
        WHERE a.attgenerated <> '' AND ((x.tableoid, x.oid, 0) IN (TABLE dependents)
            OR ('pg_class'::regclass, a.attrelid, a.attnum) IN (TABLE dependents))
        UNION
        SELECT false, format('CHECK constraint %I on %s', c.conname,
            CASE c.contypid WHEN 0 THEN c.conrelid::regclass::text ELSE 'domain ' || c.contypid::regtype END)
        FROM dependents d JOIN pg_constraint c ON (d.classid, d.objid) = (c.tableoid, c.oid)
        WHERE c.contype = 'c'
        UNION
        SELECT false, 'materialized view ' || c.oid::regclass
        FROM changed e JOIN pg_class c ON (e.classid, e.objid) = (c.tableoid, c.oid)
        WHERE c.relkind = 'm'
    )
    SELECT string_agg(name, ', ' ORDER BY name) FILTER (WHERE is_key),
        coalesce(array_agg(name ORDER BY name) FILTER (WHERE NOT is_key), '{}'),
        ARRAY(SELECT parts FROM rollups WHERE is_live AND ('pg_class'::regclass, query) IN (TABLE changed))
    INTO keys, stale, stale_parts FROM holders;

    IF keys IS NOT NULL THEN
        RAISE dependent_objects_still_exist USING
            MESSAGE = format('cannot update hll while results that change are stored in %s', keys),
            DETAIL = 'Version 3.2.0 changes hll_union, theta_union, their operator ||, theta_union_agg, '
                'theta_intersect_agg and cms_info, so searches there could return wrong rows.',
            HINT = 'Drop such an index, update, and create it again. Partition such a table by a plain column.';
    END IF;
    -- PostgreSQL hides a script's notices.
    FOREACH holder IN ARRAY stale LOOP
        RAISE WARNING '% was computed with a function whose results change', holder
            USING HINT = 'Compute or check it again. See 3.2.0 in CHANGELOG.md.';
    END LOOP;

    -- A live rollup's parts stop counting when the trigger on their table gets a new version. The lock keeps writers
    -- out until the new hll_union is in force, and comes before the partitions are listed.
    FOR feed IN
        SELECT DISTINCT t.oid, t.tgrelid::regclass AS source
        FROM pg_depend d JOIN pg_trigger t ON (d.classid, d.objid) = (t.tableoid, t.oid) JOIN pg_proc f ON f.oid = t.tgfoid
        WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = ANY (stale_parts) AND t.tgparentid = 0
            AND f.oid = ANY (members) AND f.proname = 'hll_rollup_row'
        ORDER BY 2, 1
    LOOP
        EXECUTE format('LOCK TABLE %s IN SHARE ROW EXCLUSIVE MODE', feed.source);
        FOR holder IN
            WITH RECURSIVE family (oid) AS (
                SELECT feed.oid UNION SELECT t.oid FROM family JOIN pg_trigger t ON t.tgparentid = family.oid
            )
            SELECT format('ALTER TABLE ONLY %1$s DISABLE TRIGGER %2$I; ALTER TABLE ONLY %1$s ENABLE %3$s TRIGGER %2$I',
                c.oid::regclass, t.tgname, CASE t.tgenabled WHEN 'A' THEN 'ALWAYS' WHEN 'R' THEN 'REPLICA' END)
            FROM family JOIN pg_trigger t ON t.oid = family.oid JOIN pg_class c ON c.oid = t.tgrelid
            WHERE c.relkind = 'r' AND t.tgenabled <> 'D'
        LOOP
            EXECUTE holder;
        END LOOP;
    END LOOP;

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

-- ---------------------------------------------------------------------------------------------------------------------
-- Rollups
-- ---------------------------------------------------------------------------------------------------------------------

-- Beside the old function, a call that leaves out the new parameters would fit both.
ALTER FUNCTION hll_create_rollup(text, text, boolean, boolean) RENAME TO hll_create_rollup_3_1;
CREATE FUNCTION hll_create_rollup(
    name text, query text, keep_history boolean DEFAULT false, populate boolean DEFAULT true,
    history_after interval DEFAULT NULL, or_replace boolean DEFAULT false
) RETURNS regclass AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION hll_create_rollup(text, text, boolean, boolean, interval, boolean)
    IS 'Creates or replaces a relation that always holds the result of a GROUP BY query';

-- Those who could run the old one can run the new one, and no others.
DO $$
DECLARE
    script_path CONSTANT pg_catalog.text := pg_catalog.current_setting('search_path');
    home pg_catalog.regnamespace;
    successor pg_catalog.regprocedure;
    rights pg_catalog.aclitem[];
    command pg_catalog.text;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);

    SELECT extnamespace INTO home FROM pg_extension WHERE extname = 'hll';
    successor := format('%s.hll_create_rollup(text, text, boolean, boolean, interval, boolean)', home);
    SELECT proacl INTO rights FROM pg_proc
    WHERE oid = format('%s.hll_create_rollup_3_1(text, text, boolean, boolean)', home)::regprocedure;
    IF rights IS NOT NULL THEN
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', successor);
        FOR command IN
            SELECT format('GRANT EXECUTE ON FUNCTION %s TO %s %s', successor,
                CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
                CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END)
            FROM aclexplode(rights)
        LOOP
            EXECUTE command;
        END LOOP;
    END IF;

    PERFORM set_config('search_path', script_path, true);
END
$$;
DROP FUNCTION hll_create_rollup_3_1(text, text, boolean, boolean);

CREATE FUNCTION hll_refresh_rollup(rollup regclass, lowest anycompatible, highest anycompatible, discard_expired boolean)
    RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION hll_refresh_rollup(regclass, anycompatible, anycompatible, boolean)
    IS 'Computes a range of groups again from the rollup''s table, with discard_expired even if events have expired there';

CREATE FUNCTION hll_drop_rollup(rollup regclass, keep_table boolean) RETURNS void
    AS 'MODULE_PATHNAME', 'hll_drop_rollup_keeping' LANGUAGE c;
COMMENT ON FUNCTION hll_drop_rollup(regclass, boolean) IS 'Removes a rollup, and with keep_table leaves its rows in a table';

CREATE FUNCTION hll_rollup_support(internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION hll_rollup_support(internal) IS 'Lets the planner read a rollup with a scan of its own';

CREATE FUNCTION hll_rollup_groups(parts anyelement, token bigint) RETURNS SETOF anyelement
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED SUPPORT hll_rollup_support;
COMMENT ON FUNCTION hll_rollup_groups(anyelement, bigint) IS 'The groups of a rollup, for its view';

CREATE FUNCTION hll_explain_rollups(query text) RETURNS TABLE (rollup regclass, used boolean, reason text)
    AS 'MODULE_PATHNAME' LANGUAGE c STRICT ROWS 5;
COMMENT ON FUNCTION hll_explain_rollups(text) IS 'Plans a query, and tells for each rollup of its tables why that is not used';

CREATE FUNCTION hll_rollup_check_security(source regclass) RETURNS void AS 'MODULE_PATHNAME' LANGUAGE c STRICT;
COMMENT ON FUNCTION hll_rollup_check_security(regclass) IS 'Fails if a rollup of a table lacks the row security of that';

-- Once a rollup's table has row security, neither its parts nor the view of its query may show what that hides.
-- To give them row security at all times would stop pg_dump for a role that may only read. This is in PL/pgSQL, so that
-- no ALTER TABLE has to load the library.
CREATE FUNCTION hll_rollup_secure() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    has_invokers CONSTANT boolean := current_setting('server_version_num')::integer >= 150000;
    rollup record;
    reader text;
    altered regclass;
BEGIN
    FOR rollup IN
        SELECT DISTINCT parts.oid::regclass AS parts, query.oid::regclass AS query,
            ARRAY[parts.oid, query.oid, source.oid, guard.oid] AS objects,
            parts.relrowsecurity < source.relrowsecurity AS lacks_security,
            source.relrowsecurity AND source.relforcerowsecurity AS needs_force, parts.relforcerowsecurity AS has_force,
            source.relrowsecurity AND query.relowner = parts.relowner
                AND query.reloptions @> '{security_invoker=true}' IS NOT TRUE AS is_open
        FROM pg_proc f
        JOIN pg_depend calls ON (calls.refclassid, calls.refobjid, calls.classid) = (f.tableoid, f.oid, 'pg_trigger'::regclass)
        JOIN pg_trigger guard ON guard.oid = calls.objid
        JOIN pg_class parts ON parts.oid = guard.tgrelid AND parts.relkind = 'r' AND parts.relpersistence <> 't'
        -- The guards name two views. The one that users read depends on the parts, and the other holds the query.
        JOIN pg_depend names ON (names.classid, names.objid, names.refclassid) = (guard.tableoid, guard.oid, parts.tableoid)
        JOIN pg_class query ON query.oid = names.refobjid AND query.relkind = 'v' AND query.relpersistence <> 't'
        JOIN pg_rewrite r ON r.ev_class = query.oid AND r.ev_type = '1'
        JOIN pg_depend reads ON (reads.classid, reads.objid, reads.refclassid) = (r.tableoid, r.oid, parts.tableoid)
        JOIN pg_class source ON source.oid = reads.refobjid AND source.relkind IN ('r', 'p')
            AND (source.relrowsecurity OR parts.relforcerowsecurity)
        WHERE f.proname = 'hll_rollup_guard' AND f.probin = 'MODULE_PATHNAME' AND NOT EXISTS (
            SELECT FROM pg_depend d WHERE (d.classid, d.objid, d.refclassid, d.refobjid) = (r.tableoid, r.oid, parts.tableoid, parts.oid))
    LOOP
        -- A command waits for no rollup that it has not touched. An extension's script stands for all, as this one has to.
        IF EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE objid = ANY (rollup.objects) OR in_extension) THEN
            IF rollup.lacks_security OR rollup.needs_force <> rollup.has_force THEN
                EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, %s FORCE ROW LEVEL SECURITY',
                    rollup.parts, CASE WHEN NOT rollup.needs_force THEN 'NO' END);
            END IF;
        ELSIF has_invokers OR TG_TAG <> 'GRANT' THEN
            CONTINUE;
        END IF;
        CONTINUE WHEN NOT rollup.is_open;
        IF has_invokers THEN
            EXECUTE format('ALTER VIEW %s SET (security_invoker = true)', rollup.query);
            CONTINUE;
        END IF;
        -- Before that option, a view can only be kept from its readers.
        FOR reader IN
            SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
            FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid,
                LATERAL (SELECT * FROM aclexplode(c.relacl) UNION SELECT * FROM aclexplode(a.attacl)) AS rights
            WHERE c.oid = rollup.query AND grantee <> c.relowner
        LOOP
            EXECUTE format('REVOKE ALL ON %s FROM %s CASCADE', rollup.query, reader);
        END LOOP;
    END LOOP;

    -- Under an older snapshot, the query above may have missed a rollup.
    IF TG_TAG = 'ALTER TABLE' AND current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        FOR altered IN
            SELECT c.oid FROM pg_event_trigger_ddl_commands() JOIN pg_class c ON (c.tableoid, c.oid) = (classid, objid)
            WHERE c.relrowsecurity AND c.relhastriggers
        LOOP
            EXECUTE format('SELECT %s.hll_rollup_check_security($1)',
                (SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'hll')) USING altered;
        END LOOP;
    END IF;
END
$$;
COMMENT ON FUNCTION hll_rollup_secure() IS 'Extends the row security of a table to the relations of its rollups';

-- The view hll_rollups is replaced below, which fires it for the rollups that are there.
CREATE EVENT TRIGGER hll_rollup_secure ON ddl_command_end
    WHEN TAG IN ('ALTER TABLE', 'ALTER VIEW', 'CREATE TRIGGER', 'CREATE VIEW', 'GRANT')
    EXECUTE FUNCTION hll_rollup_secure();
ALTER EVENT TRIGGER hll_rollup_secure ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER hll_rollup_secure IS 'Extends the row security of a table to the relations of its rollups';

CREATE FUNCTION hll_rollup_write() RETURNS trigger AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION hll_rollup_write() IS 'Adds a row to the history of a rollup, or deletes a group of that';

CREATE FUNCTION hll_rollup_status(parts regclass)
    RETURNS TABLE (history_after interval, marked bigint, last_merge timestamptz, last_error text)
    AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT ROWS 1;
COMMENT ON FUNCTION hll_rollup_status(regclass) IS 'The last columns of the view hll_rollups';

CREATE FUNCTION hll_refresh_rollup(rollup regclass, keep_counts boolean) RETURNS void
    AS 'MODULE_PATHNAME', 'hll_refresh_rollup_keeping' LANGUAGE c;
COMMENT ON FUNCTION hll_refresh_rollup(regclass, boolean)
    IS 'Makes history that is in doubt readable again, with keep_counts as it was counted';

CREATE FUNCTION hll_rollup_fixed_time(text) RETURNS text
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION hll_rollup_fixed_time(text) IS 'Refuses a text such as ''today'' before a rollup casts it to a time';

CREATE FUNCTION hll_rollup_problem(rollup regclass) RETURNS text AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT COST 10000;
COMMENT ON FUNCTION hll_rollup_problem(regclass) IS 'Why a read of all of a rollup fails, or NULL';

-- A query that leaves out the column problem checks what each rollup covers, but reads none of its groups.
CREATE OR REPLACE VIEW hll_rollups AS
SELECT rollup, source, pg_catalog.pg_get_viewdef(query::pg_catalog.oid, true) AS query, keep_history, time_zone, pending,
    pg_catalog.pg_total_relation_size(parts) AS bytes, coalesce(problem, hll_rollup_problem(rollup)) AS problem,
    history_after, marked, last_merge, last_error
FROM hll_rollup_list() LEFT JOIN LATERAL hll_rollup_status(parts) ON true;

-- A merge upgrades a rollup to the present format. It runs as the rollup's owner, and outside of this script's extension.
DO $$
DECLARE
    script_path CONSTANT pg_catalog.text := pg_catalog.current_setting('search_path');
    home pg_catalog.regnamespace;
    rollup pg_catalog.regclass;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);

    SELECT extnamespace INTO home FROM pg_extension WHERE extname = 'hll';
    FOR rollup IN EXECUTE format('SELECT rollup FROM %s.hll_rollup_list()', home) LOOP
        BEGIN
            EXECUTE format('SELECT %s.hll_vacuum_rollup($1)', home) USING rollup;
        EXCEPTION WHEN OTHERS THEN
            RAISE WARNING 'rollup % was not upgraded: %', rollup, SQLERRM
                USING HINT = format('It is served as it is. Mend that, and call hll_vacuum_rollup(%L).', rollup);
        END;
    END LOOP;

    PERFORM set_config('search_path', script_path, true);
END
$$;

-- ---------------------------------------------------------------------------------------------------------------------
-- The extension's comment, which an update does not take from hll.control
-- ---------------------------------------------------------------------------------------------------------------------

COMMENT ON EXTENSION hll IS 'HyperLogLog, Theta and Count-Min sketches, live rollups and a fused scan';
