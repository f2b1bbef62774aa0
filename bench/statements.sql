-- Statements that people run on an event table, each after its name. bench/data.py makes the tables.

-- daily rollup
SELECT at::date, country, approx_count_distinct(user_id), count(*), sum(ms) FROM visits GROUP BY 1, 2;
-- bigint
SELECT approx_count_distinct(user_id) FROM visits;
-- uuid
SELECT approx_count_distinct(session_id) FROM visits;
-- text after a nullable column
SELECT approx_count_distinct(url) FROM visits;
-- hashed
SELECT hll_cardinality(hll_add_agg(hll_hash_any(user_id))) FROM visits;
-- hashed as text
SELECT hll_cardinality(hll_add_agg(hll_hash_any(user_id::text))) FROM visits;
-- date_trunc
SELECT date_trunc('day', at), approx_count_distinct(user_id) FROM visits GROUP BY 1;
-- cast to date
SELECT at::date, approx_count_distinct(user_id) FROM visits GROUP BY 1;
-- date_bin
SELECT date_bin('1 hour', at, '2020-01-01'), approx_count_distinct(user_id) FROM visits GROUP BY 1;
-- day in a time zone
SELECT (at AT TIME ZONE 'Europe/Paris')::date, approx_count_distinct(user_id) FROM visits GROUP BY 1;
-- to_char
SELECT to_char(at, 'YYYY-MM'), approx_count_distinct(user_id) FROM visits GROUP BY 1;
-- two keys
SELECT at::date, country, hll_count(hll_add_agg(user_id)) FROM visits GROUP BY 1, 2;
-- nearly a group for each row
SELECT at::date, country, action, site_id, hll_count(hll_add_agg(user_id)) FROM visits GROUP BY 1, 2, 3, 4;
-- revenue
SELECT country, approx_count_distinct(user_id), sum(revenue), max(at) FROM visits GROUP BY 1;
-- last month
SELECT country, approx_count_distinct(user_id) FROM visits WHERE at >= '2026-03-01' GROUP BY 1;
-- one week
SELECT country, approx_count_distinct(user_id) FROM visits WHERE at >= '2026-03-01' AND at < '2026-03-08' GROUP BY 1;
-- text conditions
SELECT approx_count_distinct(user_id) FROM visits WHERE country IN ('US', 'DE') AND action = 'view';
-- funnel
SELECT approx_count_distinct(user_id) FILTER (WHERE action = 'view'), approx_count_distinct(user_id) FILTER (WHERE action = 'cart'), approx_count_distinct(user_id) FILTER (WHERE action = 'buy') FROM visits;
-- CASE
SELECT approx_count_distinct(CASE WHEN action = 'buy' THEN user_id END) FROM visits;
-- jsonb
SELECT approx_count_distinct(props ->> 'uid') FROM visits;
-- row
SELECT approx_count_distinct((user_id, site_id)) FROM visits;
-- ROLLUP
SELECT country, action, approx_count_distinct(user_id) FROM visits GROUP BY ROLLUP (1, 2);
-- CUBE
SELECT country, action, campaign, approx_count_distinct(user_id) FROM visits GROUP BY CUBE (1, 2, 3);
-- join
SELECT plan, approx_count_distinct(user_id) FROM visits JOIN sites USING (site_id) GROUP BY 1;
-- with Count-Min
SELECT at::date, hll_count(hll_add_agg(user_id)), cms_total(cms_add_agg(url)) FROM visits GROUP BY 1;
