-- Import and export: names, errors, and an import as an ordinary hll.

CREATE TABLE formats AS SELECT unnest('{redis,datasketches,bigquery,trino,barebones}'::text[]) AS format;

-- An import has the family's defaults, and a column can say so.
CREATE TABLE days AS
SELECT format, day, hll_import(hll_export(hll_add_agg(i, format), format), format) AS users
FROM formats, generate_series(1, 3) AS day, generate_series(day * 5000 - 4999, day * 5000 + 5000) AS i
GROUP BY format, day;
SELECT format, hll_info(users) ->> 'hash' AS hash, hll_log2m(users), hll_regwidth(users), hll_expthresh(users)
FROM days WHERE day = 1 ORDER BY format;
SELECT users::hll(14, 6, 0) = users AS fits FROM days WHERE format = 'redis' AND day = 1;

-- It unites, folds, takes values, intersects, is bounded and slides. Each day has 10,000 values, and shares 5,000.
CREATE FUNCTION built(low int, high int, log2m int, family text) RETURNS hll LANGUAGE sql
    AS 'SELECT hll_add_agg(i, log2m, family) FROM generate_series(low, high) AS i';
SELECT format,
       a.users || b.users = built(1, 15000, hll_log2m(a.users), format) AS unites,
       hll_fold(a.users, 8) = built(1, 10000, 8, format) AS folds,
       hll_insert_all(hll_insert(a.users, 10001), ARRAY(SELECT generate_series(1, 15000)))
           = a.users || b.users AS takes,
       hll_intersection_cardinality(a.users, b.users) BETWEEN 4500 AND 5500 AS intersects,
       (SELECT 10000 BETWEEN lower_bound AND upper_bound FROM hll_bounds(a.users, 0.999)) AS is_bounded
FROM days AS a JOIN days AS b USING (format) WHERE a.day = 1 AND b.day = 2 ORDER BY format;
SELECT bool_and(last_two = built(5001, 20000, hll_log2m(last_two), format)) AS slides
FROM (SELECT format, day, hll_union_agg(users) OVER (PARTITION BY format ORDER BY day ROWS 1 PRECEDING) AS last_two
      FROM days) AS windows
WHERE day = 3;

-- Names ignore letter case, and an unknown one gets the list.
SELECT hll_import(hll_export(hll_add_agg(1, 'SPARK'), 'DataSketches'), 'Spark')
     = hll_add_agg(1, 'datasketches') AS same;
SELECT name, hll_info(hll_import(hll_export(hll_add_agg(1, name), name), name)) ->> 'hash' AS hash
FROM unnest('{valkey,databricks,presto,athena}'::text[]) AS name GROUP BY name ORDER BY name;
SELECT hll_import(hll_export(hll_add_agg(1, 'spark'), 'druid'), 'druid') = hll_add_agg(1, 'spark') AS druid;
SELECT hll_add_agg(1, 'druid');
\echo :LAST_ERROR_SQLSTATE
SELECT hll_add_agg(1, 'bigquery_int64');
SELECT hll_import('', 'snowflake');
SELECT hll_export(hll_empty(), 'xxh3');
\echo :LAST_ERROR_SQLSTATE

SELECT hll_import(NULL, 'redis') IS NULL AND hll_export(NULL, 'redis') IS NULL
   AND hll_export(hll_empty(), NULL) IS NULL AS nulls;

-- An EMPTY sketch of another family has the default precision there.
SELECT format, hll_export(hll_empty(), format)
FROM unnest('{redis,spark,bigquery,bigquery_int64,bigquery_string,trino}'::text[]) AS format;

-- Beam's empty sketch is no bytes, and unites with any other.
SELECT hll_import('', 'bigquery') AS beam,
       hll_count(hll_import('', 'bigquery') || hll_add_agg(1, 10, 'bigquery')) AS united;

-- Bytes that are something else.
SELECT hll_import('\x020c0100', 'trino');
\echo :LAST_ERROR_SQLSTATE
SELECT hll_import('\x020c00000000', 'trino');
SELECT hll_import('\x020c0000', 'spark');
SELECT hll_import(hll_add_agg(1)::bytea, 'redis');
SELECT hll_import('CHAQAhgCIAuCBw0QAhgKIA8yBfnkAc0I', 'bigquery');
SELECT hll_import('020c0000', 'trino');
SELECT hll_import('\x0870100018022007820702180a', 'bigquery');

-- Sketches that the other system would refuse or miscount.
SELECT hll_export(hll_add_agg(1), 'redis');
\echo :LAST_ERROR_SQLSTATE
SELECT hll_export(hll_add_agg(hll_hash_bigint(1)), 'trino');
SELECT hll_export(hll_add_agg(1, 12, 'redis'), 'redis');
SELECT hll_export(hll_add_agg(i, 4, 2, 'trino'), 'trino') FROM generate_series(1, 10000) AS i;
SELECT hll_export(hll_add_agg(1, 12, 3, 'barebones'), 'barebones');
SELECT hll_export('\x23ac400500000fc0', 'trino');
SELECT hll_export('\x20ae400200', 'redis');
SELECT hll_export(hll_add_agg(1, 30, 'barebones'), 'barebones');
\echo :LAST_ERROR_SQLSTATE
