-- A year of 30 million events, three rollups, and statements as dashboards send them. The time zone is UTC.
CREATE TABLE hits AS
SELECT timestamptz '2026-01-01' + i * interval '1.0512 s' AS at,
       1 + (hashint4(i) & 2147483647) % 100 AS site_id,
       (hashint4(i * 7) & 2147483647)::bigint % 3000000 AS user_id,
       (ARRAY['US','DE','FR','GB','IN','BR','JP','CA','MX','ES'])[1 + (hashint4(i + 1) & 2147483647) % 10] AS country,
       (ARRAY['view','view','view','click','cart','buy'])[1 + (hashint4(i + 2) & 2147483647) % 6] AS action,
       (hashint4(i + 5) & 2147483647) % 5000 AS cents
FROM generate_series(0, 29999999) AS i;
CREATE INDEX ON hits (at);
CREATE TABLE sites AS SELECT i AS site_id, 'site ' || i AS name, 'plan' || i % 4 AS plan FROM generate_series(1, 100) AS i;
ALTER TABLE sites ADD PRIMARY KEY (site_id);
VACUUM ANALYZE hits, sites;
SELECT hll_create_rollup('daily', $$
    SELECT at::date AS day, country, action, hll_add_agg(user_id) AS users, count(*) AS hits, sum(cents) AS cents
    FROM hits GROUP BY 1, 2, 3 $$);
SELECT hll_create_rollup('hourly', $$
    SELECT date_trunc('hour', at) AS hour, hll_add_agg(user_id) AS users, count(*) AS hits FROM hits GROUP BY 1 $$);
SELECT hll_create_rollup('by_site', $$
    SELECT site_id, date_trunc('month', at) AS month, hll_add_agg(user_id) AS users, count(*) AS hits FROM hits GROUP BY 1, 2 $$);

-- total
SELECT approx_count_distinct(user_id) FROM hits;
-- daily users
SELECT at::date, approx_count_distinct(user_id) FROM hits GROUP BY 1;
-- monthly by country
SELECT date_trunc('month', at), country, approx_count_distinct(user_id), sum(cents) FROM hits GROUP BY 1, 2;
-- one quarter
SELECT country, approx_count_distinct(user_id) FROM hits WHERE at >= '2026-04-01' AND at < '2026-07-01' GROUP BY 1;
-- ragged 90 days
SELECT approx_count_distinct(user_id) FROM hits WHERE at >= '2026-09-30 14:23:07' AND at < '2026-12-29 14:23:07';
-- another zone
SELECT (at AT TIME ZONE 'America/New_York')::date, approx_count_distinct(user_id) FROM hits GROUP BY 1;
-- epoch buckets
SELECT floor(extract(epoch FROM at) / 21600) * 21600, approx_count_distinct(user_id) FROM hits WHERE at BETWEEN '2026-11-01' AND '2026-11-30 23:59:59.999999' GROUP BY 1;
-- funnel
SELECT approx_count_distinct(user_id) FILTER (WHERE action = 'view'), approx_count_distinct(user_id) FILTER (WHERE action = 'buy') FROM hits WHERE country = 'DE';
-- join
SELECT plan, approx_count_distinct(user_id) FROM hits JOIN sites USING (site_id) GROUP BY 1;
-- counts only
SELECT country, count(*), sum(cents) FROM hits GROUP BY 1;
