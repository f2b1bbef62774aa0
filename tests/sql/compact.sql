-- hll_compact. crates/sketch/tests/hll/compact_model.rs checks the bytes against docs/storage.md.
\pset tuples_only on
\pset format unaligned

CREATE TABLE sketches AS
SELECT n, hll_add_agg(i) AS plain, hll_compact(hll_add_agg(i)) AS compact
FROM unnest(ARRAY[0, 1, 3, 100, 1280, 3000, 10000, 100000]) AS n LEFT JOIN generate_series(1, n) AS i ON true
GROUP BY n;

-- The bytes are stored data.
SELECT n, hll_type(compact), hll_info(compact) ->> 'representation', length(plain::bytea), length(compact::bytea),
    md5(compact::bytea), #compact = #plain, hll_compact(compact) = compact
FROM sketches ORDER BY n;

-- The integer 1 has the hash 2fbc593564db792e. Its low 25 bits stay, and the next bit that is set.
SELECT hll_print(compact)::text LIKE '%0: % ' || x'04db792e'::integer || ' ' FROM sketches WHERE n = 1;

-- Two of 1,280 values share a short hash in one sketch of 123.
SELECT hll_bounds(compact, 0.99), hll_bounds(compact, 0.999), hll_bounds(plain, 0.999),
    round((hll_info(compact) ->> 'standard_error')::numeric, 7)
FROM sketches WHERE n = 1280;

-- A compact EMPTY sketch makes a union compact, and is neutral beside version 1.
SELECT empty.compact || three.plain = three.compact,
    empty.compact || (hll_empty() || hll_hash_integer(1)) = hll_empty() || hll_hash_integer(1)
FROM sketches AS empty, sketches AS three WHERE empty.n = 0 AND three.n = 3;

SELECT hll_compact(NULL) IS NULL, hll_compact('\x208e7f0100'), #hll_compact('\x208e7f0100') IS NULL;

-- Version 1 has no compact form.
SELECT hll_compact(hll_add_agg(hll_hash_integer(1)));
\echo :SQLSTATE
SELECT '\x198b7f'::bytea::hll;
\echo :SQLSTATE

-- The coded forms are compact only, and are validated whole.
SELECT set_byte(compact::bytea, 0, x'25'::integer)::hll FROM sketches WHERE n = 3;
\echo :SQLSTATE
SELECT substr(compact::bytea, 1, 100)::hll FROM sketches WHERE n = 100;
\echo :SQLSTATE
SELECT substr(compact::bytea, 1, 100)::hll FROM sketches WHERE n = 10000;
\echo :SQLSTATE
