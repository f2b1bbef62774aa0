-- The theta type. Every sketch here is exact unless it says otherwise, so the counts follow from the rows.
CREATE TABLE sets AS
SELECT theta_add_agg(i) FILTER (WHERE i <= 60) AS a,
       theta_add_agg(i, 2) FILTER (WHERE i > 40) AS b,
       theta_add_agg(i, i % 4) AS weighted,
       theta_add_agg(i, 1, 4) AS sampled,
       theta_add_agg(NULL::int) AS empty,
       NULL::theta AS nothing
FROM generate_series(1, 100) AS i;

-- The algebra, and its tallies
SELECT theta_count(a || b) AS either, theta_count(a & b) AS both, theta_count(a - b) AS only_a,
       theta_count(b - a) AS only_b, theta_count(((a || b) & weighted) - (a & b)) AS just_one
FROM sets;
SELECT name, array_agg(estimate ORDER BY tally) AS by_tally
FROM sets,
     LATERAL (VALUES ('a || b', a || b), ('a || a', a || a), ('a & b', a & b), ('b & a', b & a), ('b - a', b - a),
                     ('all of a, b', (SELECT theta_intersect_agg(s) FROM unnest(ARRAY[a, b]) AS s)),
                     ('any of a, b', (SELECT theta_union_agg(s) FROM unnest(ARRAY[a, NULL, b]) AS s)),
                     ('weighted', weighted), ('nothing', nothing)) AS results (name, s),
     theta_histogram(s, 4)
GROUP BY name ORDER BY name COLLATE "C";
SELECT theta_count(weighted) AS members, theta_count(theta_filter(weighted, 0, 0)) AS zero,
       theta_count(theta_filter(weighted, 2)) AS from_2, theta_count(theta_filter(weighted, 1, 2)) AS one_or_2,
       theta_count(theta_filter(weighted, NULL, 2)) AS up_to_2, theta_count(theta_filter(weighted, 3, 2)) AS none
FROM sets;
SELECT histogram.* FROM sets, theta_histogram(weighted, 2) AS histogram;
SELECT count(*) AS default_rows, (SELECT count(*) FROM theta_histogram(NULL, NULL)) AS null_rows
FROM sets, theta_histogram(a);

-- NULL is the empty set, and an empty result is exact
SELECT a || nothing = a AND nothing || a = a AND a - nothing = a AND a - empty = a AS unchanged,
       a & nothing = empty AND nothing & a = empty AND nothing - a = empty AND a - a = empty AS emptied,
       num_nulls(nothing || nothing, nothing & nothing, nothing - nothing, theta_filter(nothing, 1)) AS nulls,
       theta_count(nothing), theta_bounds(nothing) AS of_null, theta_bounds(sampled & empty) AS of_empty,
       theta_bounds(a, NULL) IS NULL AS no_confidence
FROM sets;
SELECT (SELECT theta_bounds(theta_intersect_agg(s)) FROM unnest(ARRAY[a, nothing, sampled]) AS s)
           = theta_bounds(a & nothing & sampled) AS as_the_operator,
       (SELECT theta_intersect_agg(s) FROM unnest(ARRAY[nothing, nothing]) AS s) IS NULL AS only_nulls
FROM sets;
SELECT theta_count(exact || coarse), coarse || exact = exact AS unchanged,
       (SELECT theta_union_agg(s) FROM unnest(ARRAY[coarse, exact, coarse]) AS s) = exact AS aggregated
FROM (SELECT theta_add_agg(i, 1, 16) AS exact, theta_add_agg(NULL::int) AS coarse
      FROM generate_series(1, 60000) AS i) AS sketches;
SELECT theta_add_agg(1) IS NULL AS add, theta_union_agg(a) IS NULL AS unite, theta_intersect_agg(a) IS NULL AS intersect
FROM sets WHERE false;
SELECT theta_count(theta_add_agg(v, w)) AS with_a_value_and_a_weight
FROM (VALUES (1, 0), (2, NULL), (NULL, 3)) AS t (v, w);

-- Precision: & and - keep that of the left, and the others take the lowest
SELECT name, theta_info(s) -> 'log2k' AS log2k, theta_info(s) -> 'theta' = theta_info(sampled) -> 'theta' AS same_theta
FROM sets, LATERAL (VALUES ('||', a || sampled), ('&', a & sampled), ('-', a - sampled),
                           ('all', (SELECT theta_intersect_agg(s) FROM unnest(ARRAY[a, sampled]) AS s))) AS r (name, s);
SELECT lower_bound < 100 AND 100 < upper_bound AS holds, estimate = theta_count(sampled) AS is_the_count,
       (theta_bounds(sampled, 0.999)).upper_bound > upper_bound AS widens,
       (theta_bounds(sampled - sampled)).upper_bound > 0 AS caught_nothing
FROM sets, theta_bounds(sampled);

-- The stored bytes, which never change.
SELECT theta_add_agg(NULL::int) AS empty, theta_add_agg(1, 5) AS one;
SELECT theta_info(theta_add_agg(1, 5));
SELECT theta_info(theta_add_agg(NULL::text, 1, 24, 'Spark'));
SELECT md5(theta_send(weighted)) AS weighted, md5(theta_send(sampled)) AS sampled FROM sets;
SELECT a::text::theta = a AS text, a::bytea::theta = a AS bytea, a <> b AS differ,
       (SELECT count(DISTINCT s) FROM unnest(ARRAY[a, b, a]) AS s) AS distinct_sketches
FROM sets;

-- Values are those of hll_add_agg
SELECT theta_add_agg(i::int2) = theta_add_agg(i::int8) AS widths, theta_count(theta_add_agg('literal')) AS literal,
       theta_count(theta_add_agg((i % 2, i % 3))) AS rows, theta_count(theta_add_agg(ARRAY[i % 4])) AS arrays,
       theta_count(theta_add_agg(round(i % 5, i % 3))) AS numerics, theta_count(theta_add_agg(to_jsonb(i))) AS jsonb
FROM generate_series(1, 30) AS i;
SELECT g, theta_info(theta_add_agg(i, 1, 4 + g, (ARRAY['xxh3', 'spark'])[g + 1])) - '{theta,bytes,estimate}'::text[] AS info
FROM generate_series(1, 100) AS i, LATERAL (SELECT i % 2) AS t (g) GROUP BY g ORDER BY g;
SELECT a || (SELECT theta_add_agg(NULL::text, 1, 12, 'spark')) = a AS empty_goes_with_any,
       theta_export(empty, 'spark') AS empty_export
FROM sets;

-- Errors
CREATE FUNCTION refusal(expression text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('SELECT %s FROM sets', expression);
    RETURN 'accepted';
EXCEPTION WHEN OTHERS THEN RETURN SQLSTATE || ' ' || SQLERRM;
END $$;
\pset tuples_only on
\pset format unaligned
SELECT expression, refusal(expression) FROM unnest(ARRAY[
    $$theta_add_agg(1, -1)$$,
    $$theta_add_agg(1, 1, 3)$$,
    $$theta_add_agg(1, 1, 25)$$,
    $$theta_add_agg(1, 1, NULL)$$,
    $$theta_add_agg(1, 1, 12, NULL)$$,
    $$theta_add_agg(1, 1, 12, 'redis')$$,
    $$theta_add_agg(1.5, 1, 12, 'spark')$$,
    $$theta_add_agg(point(0, 0))$$,
    $$theta_add_agg(a)$$,
    $$hll_add_agg(a)$$,
    $$(SELECT theta_add_agg(1, 1, k) FROM generate_series(4, 5) AS k)$$,
    $$(SELECT theta_add_agg(1, 9223372036854775807))$$,
    $$(SELECT theta_add_agg(1, 9223372036854775807)) || a$$,
    $$(SELECT theta_intersect_agg(s) FROM unnest(ARRAY[a, (SELECT theta_add_agg(1, 9223372036854775807))]) AS s)$$,
    $$a & (SELECT theta_add_agg('1'::text))$$,
    $$a - (SELECT theta_add_agg(1, 1, 12, 'spark'))$$,
    $$theta_bounds(a, 1)$$,
    $$theta_histogram(a, 0)$$,
    $$theta_histogram(a, 2147483647)$$,
    $$theta_export(a, 'spark')$$,
    $$theta_export(empty, 'redis')$$,
    $$theta_import('\x01030300001ecc93', 'trino')$$,
    $$theta_import('\x01030300001ecc93', 'spark', 3)$$,
    $$theta_import('', 'spark')$$,
    $$'\x01030300001ecc93'::theta$$,
    $$''::theta$$,
    $$(a::bytea || '\x00'::bytea)::theta$$,
    $$hll_intersection_bounds(NULL, NULL, 0)$$,
    $$hll_difference_bounds((SELECT hll_add_agg(1)), (SELECT hll_add_agg('1'::text)))$$
]) AS expression;
\pset tuples_only off
\pset format aligned

-- The intervals for overlaps of hll sketches
SELECT hll_intersection_bounds(a, b) AS exact, hll_difference_bounds(a, b) AS only_a,
       hll_intersection_bounds(a, NULL) AS with_null, hll_difference_bounds(large, NULL) = hll_bounds(large) AS less_null,
       num_nulls(hll_intersection_bounds(a, b, NULL), hll_difference_bounds(a, '\x108b7f')) AS nulls,
       (hll_intersection_bounds(large, odd)).estimate = round(hll_intersection_cardinality(large, odd))
           AND (hll_difference_bounds(large, odd)).estimate = round(hll_difference_cardinality(large, odd)) AS rounded
FROM (SELECT hll_add_agg(hash) FILTER (WHERE i <= 60) AS a, hll_add_agg(hash) FILTER (WHERE i BETWEEN 41 AND 99) AS b,
             hll_add_agg(hash) FILTER (WHERE i <= 20000) AS large, hll_add_agg(hash) FILTER (WHERE i % 2 = 1) AS odd
      FROM generate_series(1, 30000) AS i, hll_hash_integer(i) AS hash) AS sketches;
