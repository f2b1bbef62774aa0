-- The hash of a value is stored data. A change to the expected output breaks every stored sketch.
-- tests/values/test_values.py checks that output against an independent implementation of docs/hashing.md.
\set ECHO none
\pset format unaligned
\pset fieldsep ' '
\pset tuples_only on
SET client_min_messages = warning;
SET lc_monetary = 'C';

CREATE TYPE mood AS ENUM ('sad', 'ok', 'très bien');
CREATE DOMAIN amount AS numeric;
CREATE DOMAIN price AS amount;
CREATE DOMAIN tags AS text[];
CREATE TYPE pair AS (a int, gone text, b numeric);
ALTER TYPE pair DROP ATTRIBUTE gone;
CREATE DOMAIN checked_pair AS pair;
CREATE TYPE floatrange AS RANGE (subtype = float8);
CREATE TYPE textrange AS RANGE (subtype = text, subtype_opclass = text_pattern_ops);

CREATE FUNCTION sketch_of(expression text, OUT sketch hll) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('SELECT hll_add_agg(%s)', expression) INTO sketch;
END $$;

SELECT encode(substr(sketch::bytea, 6), 'hex'), hll_info(sketch) ->> 'key', expression
FROM unnest(string_to_array(btrim($values$
'0'::int2
'1'::int2
'-1'::int2
'32767'::int2
'-32768'::int2
'0'::int4
'1'::int4
'-1'::int4
'2147483647'::int4
'-2147483648'::int4
'0'::int8
'1'::int8
'-1'::int8
'9223372036854775807'::int8
'-9223372036854775808'::int8
'4294967296'::int8
'1'::oid
'4294967295'::oid
'1'::regclass
'4294967295'::regclass
'1'::regcollation
'4294967295'::regcollation
'1'::regconfig
'4294967295'::regconfig
'1'::regdictionary
'4294967295'::regdictionary
'1'::regnamespace
'4294967295'::regnamespace
'1'::regoper
'4294967295'::regoper
'1'::regoperator
'4294967295'::regoperator
'1'::regproc
'4294967295'::regproc
'1'::regprocedure
'4294967295'::regprocedure
'1'::regrole
'4294967295'::regrole
'1'::regtype
'4294967295'::regtype
'1'::xid
'4294967295'::xid
'1'::cid
'4294967295'::cid
'1'::xid8
'4294967297'::xid8
'18446744073709551615'::xid8
true
false
''::text
' '::text
'a'::text
'a '::text
'A'::text
'é'::text
'naïve ☃'::text
'xxxxxxxxxxxxxxxxx'::text
''::varchar
' '::varchar
'a'::varchar
'a '::varchar
'A'::varchar
'é'::varchar
'naïve ☃'::varchar
'xxxxxxxxxxxxxxxxx'::varchar
''::bpchar
' '::bpchar
'a'::bpchar
'a '::bpchar
'A'::bpchar
'é'::bpchar
'naïve ☃'::bpchar
'xxxxxxxxxxxxxxxxx'::bpchar
''::name
' '::name
'a'::name
'a '::name
'A'::name
'é'::name
'naïve ☃'::name
'xxxxxxxxxxxxxxxxx'::name
'a'::char(3)
'a  '::char(3)
' a'::char(3)
'a	'::char(3)
''::"char"
'a'::"char"
'\'::"char"
(-23)::"char"
'\x'::bytea
'\x00'::bytea
'\x0000'::bytea
'\xff'::bytea
'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a1f'::uuid
'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a1F'::uuid
'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a20'::uuid
'0'::float4
'-0'::float4
'NaN'::float4
'-NaN'::float4
'1.5'::float4
'-1.5'::float4
'0.1'::float4
'Infinity'::float4
'-Infinity'::float4
'0'::float8
'-0'::float8
'NaN'::float8
'-NaN'::float8
'1.5'::float8
'-1.5'::float8
'0.1'::float8
'Infinity'::float8
'-Infinity'::float8
'0'::numeric
'0.000'::numeric
'1'::numeric
'1.00'::numeric
'-1'::numeric
'10000'::numeric
'0.0001'::numeric
'12345.6789'::numeric
'NaN'::numeric
'1e-70'::numeric
'1e300'::numeric
'-1e300'::numeric
'1e-300'::numeric
'1.0000000000000000000000000000000000000000000000000000000000000000'::numeric
'0.00'::money
'1.50'::money
'-1.50'::money
'1999-12-31'::date
'2024-02-29'::date
'infinity'::date
'-infinity'::date
'00:00'::time
'12:34:56.789'::time
'24:00'::time
'12:00+00'::timetz
'13:00+01'::timetz
'12:00-08'::timetz
'1999-12-31 23:59:59.999999'::timestamp
'2024-02-29 12:00'::timestamp
'infinity'::timestamp
'-infinity'::timestamp
'2024-02-29 12:00+00'::timestamptz
'2024-02-29 13:00+01'::timestamptz
'1970-01-01 00:00+00'::timestamptz
'infinity'::timestamptz
'+0 months +1 days +0 seconds'::interval
'+0 months +0 days +86400 seconds'::interval
'+1 months -29 days +0 seconds'::interval
'+0 months -1 days +0 seconds'::interval
'+0 months +0 days +0 seconds'::interval
'+2147483647 months +0 days +0 seconds'::interval
'+0 months +213503982 days +28909.551616 seconds'::interval
'10.0.0.1'::inet
'10.0.0.1/32'::inet
'10.0.0.1/8'::inet
'10.0.0.0/8'::inet
'a00:1::/32'::inet
'::ffff:a00:1'::inet
'10.0.0.0/8'::cidr
'10.0.0.0/9'::cidr
'::/0'::cidr
'0.0.0.0/0'::cidr
'08:00:2b:01:02:03'::macaddr
'08:00:2b:01:02:04'::macaddr
'08:00:2b:01:02:03'::macaddr8
'08:00:2b:ff:fe:01:02:03'::macaddr8
'08:00:2b:01:02:03:04:05'::macaddr8
'1'::bit(1)
'10'::bit(2)
'0'::bit(1)
''::varbit
'0'::varbit
'1'::varbit
'10'::varbit
'10000000'::varbit
'100000001'::varbit
'(0,1)'::tid
'(1,0)'::tid
'(65536,0)'::tid
'(4294967295,7)'::tid
'0/0'::pg_lsn
'1/0'::pg_lsn
'FFFFFFFF/FFFFFFFF'::pg_lsn
makeaclitem(10, 10, 'SELECT', false)
makeaclitem(10, 10, 'SELECT', true)
makeaclitem(0, 10, 'SELECT', false)
'null'::jsonb
'[null]'::jsonb
'[]'::jsonb
'{}'::jsonb
'[[]]'::jsonb
'1'::jsonb
'1.0'::jsonb
'-1'::jsonb
'[1]'::jsonb
'"1"'::jsonb
'true'::jsonb
'false'::jsonb
'["a", 1]'::jsonb
'{"a": 1}'::jsonb
'{"a": 1.00}'::jsonb
'{"a": 2, "a": 1}'::jsonb
'[[1], 2]'::jsonb
'[[1, 2]]'::jsonb
'{"bb": [1e300, "x", {}], "c": null, "é": 0}'::jsonb
'{"é": 0.0, "c": null, "bb": [1e300, "x", {}]}'::jsonb
''::tsvector
'a'::tsvector
'a b'::tsvector
'b a'::tsvector
'ab'::tsvector
'a:1'::tsvector
'a:1A'::tsvector
'a:1,2'::tsvector
'ab:1B,9 é:3C z'::tsvector
'a'::tsquery
'a:*'::tsquery
'a:AB'::tsquery
'!a'::tsquery
'a | é'::tsquery
'a & b'::tsquery
'b & a'::tsquery
'a <-> b'::tsquery
'a <2> b'::tsquery
'(a & b) & c'::tsquery
'a & (b & c)'::tsquery
('a'::tsquery && 'b')
'b & c'::tsquery
to_tsquery('english', 'b & the & c')
to_tsquery('english', 'the')
''::int2vector
'1 2'::int2vector
'2 1'::int2vector
'-1'::int2vector
''::oidvector
'1 2'::oidvector
'2 1'::oidvector
'0'::oidvector
'empty'::int4range
int4range('1'::int4, '2'::int4, '[)')
int4range(NULL, '1'::int4, '[)')
int4range('1'::int4, NULL, '[)')
int4range(NULL, NULL, '[)')
'empty'::int8range
int8range('-1'::int8, '0'::int8, '[)')
int8range(NULL, '-1'::int8, '[)')
int8range('-1'::int8, NULL, '[)')
int8range(NULL, NULL, '[)')
'empty'::numrange
numrange('-1'::numeric, '1'::numeric, '[)')
numrange(NULL, '-1'::numeric, '[)')
numrange('-1'::numeric, NULL, '[)')
numrange(NULL, NULL, '[)')
'empty'::daterange
daterange('2024-01-01'::date, '2024-01-02'::date, '[)')
daterange(NULL, '2024-01-01'::date, '[)')
daterange('2024-01-01'::date, NULL, '[)')
daterange(NULL, NULL, '[)')
'empty'::tsrange
tsrange('2024-01-01 00:00'::timestamp, '2024-01-02 00:00'::timestamp, '[)')
tsrange(NULL, '2024-01-01 00:00'::timestamp, '[)')
tsrange('2024-01-01 00:00'::timestamp, NULL, '[)')
tsrange(NULL, NULL, '[)')
'empty'::tstzrange
tstzrange('2024-01-01 00:00+00'::timestamptz, '2024-01-02 00:00+00'::timestamptz, '[)')
tstzrange(NULL, '2024-01-01 00:00+00'::timestamptz, '[)')
tstzrange('2024-01-01 00:00+00'::timestamptz, NULL, '[)')
tstzrange(NULL, NULL, '[)')
'empty'::textrange
textrange('a'::text, 'é'::text, '[)')
textrange(NULL, 'a'::text, '[)')
textrange('a'::text, NULL, '[)')
textrange(NULL, NULL, '[)')
floatrange('0'::float8, 'Infinity'::float8, '[)')
floatrange('-0'::float8, 'Infinity'::float8, '[)')
floatrange('0'::float8, 'Infinity'::float8, '()')
floatrange('0'::float8, 'Infinity'::float8, '[]')
floatrange('0'::float8, 'Infinity'::float8, '(]')
'sad'::mood
'ok'::mood
'très bien'::mood
'1'::numeric::price
'1.0'::numeric::price
'2'::numeric::price
ARRAY[]::int4[]
ARRAY[NULL]::int4[]
ARRAY['1'::int4]::int4[]
ARRAY['1'::int4, NULL]::int4[]
ARRAY[NULL, '1'::int4]::int4[]
ARRAY['1'::int4, '2'::int4]::int4[]
'[0:1]={1,2}'::int4[]
'{{1,2}}'::int4[]
'{{1},{2}}'::int4[]
ARRAY['ab'::text, 'c'::text]::text[]::tags
ARRAY['a'::text, 'bc'::text]::text[]::tags
ARRAY['abc'::text]::text[]::tags
ARRAY['abc'::text, ''::text]::text[]::tags
ROW('1'::int4, '1'::numeric)::pair
ROW('1'::int4, '1.0'::numeric)::pair
ROW('1'::int4, NULL)::pair
ROW(NULL, '1'::numeric)::pair
ROW(NULL, NULL)::pair
ROW('1'::int4, '1'::numeric)::pair::checked_pair
ROW('1'::int4, '1.0'::numeric)::pair::checked_pair
ROW('1'::int4, '2'::numeric)::pair::checked_pair
ROW('ab'::text, ROW('c'::text, '0'::float8))
ROW('a'::text, ROW('bc'::text, '0'::float8))
ROW('a'::text, ROW('bc'::text, '-0'::float8))
$values$, E'\n'), E'\n')) WITH ORDINALITY AS pinned (expression, line), sketch_of(expression)
ORDER BY line;
