-- The operators and operator classes of hll and hll_hashval.
\pset tuples_only on
\pset format unaligned

SELECT hll_empty() || 2::hll_hashval, 1::hll_hashval || hll_empty();
SELECT (hll_empty() || 2::hll_hashval) || (1::hll_hashval || hll_empty());
SELECT #(hll_empty() || 2::hll_hashval || 1::hll_hashval || 2::hll_hashval);

-- Sketches compare by their bytes, so the same values under other parameters are not equal.
SELECT a, b, a = b, a <> b, a < b, a <= b, a > b, a >= b
FROM (VALUES (hll_empty(), hll_empty()), (hll_empty(11), hll_empty(12)), (hll_empty() || 1::hll_hashval, hll_empty()))
    AS pairs (a, b);

-- Hashes compare as signed numbers.
SELECT a, b, a = b, a <> b, a < b, a <= b, a > b, a >= b
FROM (VALUES ('1'::hll_hashval, '1'::hll_hashval), ('-1', '1'), ('4294967296', '0')) AS pairs (a, b);

SELECT opcname, amname, amvalidate(c.oid)
FROM pg_opclass c JOIN pg_am a ON a.oid = opcmethod WHERE opcname LIKE 'hll%' ORDER BY 1, 2;

-- Ten different sketches and hashes, 100 times each.
CREATE TABLE t AS
SELECT hll_empty() || hll_hash_integer(i % 10) AS s, hll_hash_integer(i % 10) AS h FROM generate_series(1, 1000) AS i;
ANALYZE t;

CREATE FUNCTION run(node text, query text, OUT planned boolean, OUT answer bigint) LANGUAGE plpgsql AS $$
DECLARE
    plan text;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT json) ' || query INTO plan;
    planned := strpos(plan, node) > 0;
    EXECUTE query INTO answer;
END
$$;
CREATE VIEW columns (c) AS VALUES ('s'), ('h');
\set groups '''SELECT count(*) FROM (SELECT DISTINCT '' || c || '' FROM t) AS groups'''
\set pairs '''SELECT count(*) FROM t JOIN t AS u USING ('' || c || '')'''
\set lookup 'format(''SELECT count(*) FROM t WHERE %s = (SELECT %1$s FROM t LIMIT 1)'', c)'

SET enable_nestloop = off;
SET enable_sort = off;
SET enable_mergejoin = off;
SELECT c, run('Hashed', :groups), run('Hash Join', :pairs) FROM columns;
RESET enable_sort;
RESET enable_mergejoin;
SET enable_hashagg = off;
SET enable_hashjoin = off;
SELECT c, run('Sort', :groups), run('Merge Join', :pairs) FROM columns;

SET enable_seqscan = off;
CREATE INDEX hash_s ON t USING hash (s);
CREATE INDEX hash_h ON t USING hash (h);
SELECT c, run('hash_' || c, :lookup) FROM columns;
DROP INDEX hash_s, hash_h;
CREATE INDEX btree_s ON t (s);
CREATE INDEX btree_h ON t (h);
SELECT c, run('btree_' || c, :lookup) FROM columns;
RESET ALL;

-- Hash partitioning is stored, so the hashes are pinned: they are those of bytea and bigint.
CREATE TABLE by_sketch (s hll, h hll_hashval) PARTITION BY HASH (s, h);
CREATE TABLE by_bytes (s bytea, h bigint) PARTITION BY HASH (s, h);
SELECT bool_and(satisfies_hash_partition('by_sketch'::regclass, 4, remainder, s, h)
    = satisfies_hash_partition('by_bytes'::regclass, 4, remainder, s::bytea, h::text::bigint))
FROM t, generate_series(0, 3) AS remainder;

-- A sketch in a table and the same one fresh from a function are stored differently, and are still equal.
CREATE TABLE large AS SELECT hll_empty(17, 5, 0, 0) || hll_hash_integer(1) AS s;
SELECT count(*) FROM (TABLE large UNION SELECT hll_empty(17, 5, 0, 0) || hll_hash_integer(1)) AS both_forms;

-- NULL is the empty set beside version 2. Beside version 1 it gives NULL, as in postgresql-hll.
SELECT name, s || NULL = s AS on_the_right, NULL || s = s AS on_the_left, hll_union(s, NULL) IS NULL AS is_null
FROM (VALUES ('values', hll_insert(NULL, 1)), ('compact', hll_compact(hll_insert(NULL, 1))),
             ('no values', (SELECT hll_add_agg(NULL::int))), ('redis', (SELECT hll_add_agg(1, 'redis'))),
             ('hashes', hll_empty() || hll_hash_integer(1)), ('no hashes', hll_empty()), ('null', NULL)) AS t (name, s);
