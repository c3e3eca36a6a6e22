-- The queries of the suites `by-key` and `scans`, over the month of clicks.
--
-- "== kind: title" begins a query. All contenders run its first text, unless "-- clickhouse" gives
-- the same in that dialect. "-- clickhouse, by hand" and "-- duckdb, by hand" are other ways to the
-- same rows, which an expert in that system would try.

== windows: time since the last event, by event
SELECT event, count(*) AS events, round(avg(gap), 1) AS mean_gap
FROM (
    SELECT event, date_diff('second', lag(ts) OVER (PARTITION BY user_id ORDER BY ts), ts) AS gap
    FROM events
) WHERE gap < 1800 GROUP BY event
-- clickhouse
SELECT event, count(*) AS events, round(avg(gap), 1) AS mean_gap
FROM (
    SELECT event, dateDiff('second', lag(toNullable(ts)) OVER (PARTITION BY user_id ORDER BY ts), ts) AS gap
    FROM events
) WHERE gap < 1800 GROUP BY event
-- clickhouse, by hand
SELECT event, count(*) AS events, round(avg(gap), 1) AS mean_gap
FROM (SELECT arraySort(groupArray((toUnixTimestamp64Micro(ts), event))) AS rows FROM events GROUP BY user_id)
ARRAY JOIN arrayPopFront(rows.2) AS event,
    arrayPopFront(arrayDifference(arrayMap(t -> intDiv(t, 1000000), rows.1))) AS gap
WHERE gap < 1800 GROUP BY event

== windows: which event follows which
WITH steps AS (
    SELECT event, lead(event) OVER (PARTITION BY user_id ORDER BY ts) AS next_event FROM events
)
SELECT event, next_event, count(*) AS moves FROM steps WHERE next_event IS NOT NULL GROUP BY ALL
-- clickhouse
WITH steps AS (
    SELECT event, lead(event) OVER (PARTITION BY user_id ORDER BY ts) AS next_event FROM events
)
SELECT event, next_event, count(*) AS moves FROM steps WHERE next_event != '' GROUP BY ALL
-- clickhouse, by hand
SELECT event, next_event, count(*) AS moves
FROM (SELECT arraySort(groupArray((ts, event))).2 AS kinds FROM events GROUP BY user_id)
ARRAY JOIN arrayPopBack(kinds) AS event, arrayPopFront(kinds) AS next_event GROUP BY ALL

== windows: the pages before a purchase
SELECT previous, count(*) AS purchases
FROM (SELECT event, lag(page, 1, '') OVER (PARTITION BY user_id ORDER BY ts) AS previous FROM events)
WHERE event = 'buy' GROUP BY previous ORDER BY purchases DESC, previous LIMIT 20

== windows: sessions from lag and a running sum
WITH marked AS (
    SELECT user_id, ts,
        CASE WHEN ts - lag(ts) OVER (PARTITION BY user_id ORDER BY ts) <= INTERVAL 30 MINUTE
            THEN 0 ELSE 1 END AS is_new
    FROM events
), numbered AS (
    SELECT user_id, ts, sum(is_new) OVER (PARTITION BY user_id ORDER BY ts) AS visit FROM marked
)
SELECT user_id, visit, min(ts) AS began, max(ts) AS ended, count(*) AS events
FROM numbered GROUP BY user_id, visit
-- clickhouse
WITH marked AS (
    SELECT user_id, ts,
        if(lag(ts) OVER (PARTITION BY user_id ORDER BY ts) >= ts - INTERVAL 30 MINUTE, 0, 1) AS is_new
    FROM events
), numbered AS (
    SELECT user_id, ts, sum(is_new) OVER (PARTITION BY user_id ORDER BY ts) AS visit FROM marked
)
SELECT user_id, visit, min(ts) AS began, max(ts) AS ended, count(*) AS events
FROM numbered GROUP BY user_id, visit
-- clickhouse, by hand
SELECT user_id, visit, fromUnixTimestamp64Micro(own[1]) AS began,
    fromUnixTimestamp64Micro(own[-1]) AS ended, length(own) AS events
FROM (
    SELECT user_id, arraySort(groupArray(toUnixTimestamp64Micro(ts))) AS times,
        arraySplit((t, pause) -> pause > 1800000000, times, arrayDifference(times)) AS visits
    FROM events GROUP BY user_id
) ARRAY JOIN visits AS own, arrayEnumerate(visits) AS visit

== windows: bounces by landing page, in the style of dbt
WITH source AS (SELECT * FROM events), lagged AS (
    SELECT *, lag(ts) OVER (PARTITION BY user_id ORDER BY ts) AS previous_ts FROM source
), flagged AS (
    SELECT *, CASE WHEN date_diff('second', previous_ts, ts) <= 1800 THEN 0 ELSE 1 END AS is_new
    FROM lagged
), numbered AS (
    SELECT *, sum(is_new) OVER (
        PARTITION BY user_id ORDER BY ts ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS visit
    FROM flagged
), placed AS (
    SELECT *, row_number() OVER (PARTITION BY user_id, visit ORDER BY ts) AS place,
        count(*) OVER (PARTITION BY user_id, visit) AS views
    FROM numbered
)
SELECT page, count(*) AS visits, sum(CASE WHEN views = 1 THEN 1 ELSE 0 END) AS bounces
FROM placed WHERE place = 1 GROUP BY page
-- clickhouse, by hand
SELECT own[1].2 AS page, count(*) AS visits, countIf(length(own) = 1) AS bounces
FROM (
    SELECT arraySort(groupArray((toUnixTimestamp64Micro(ts), page))) AS rows,
        arraySplit((row, pause) -> pause > 1800, rows,
            arrayDifference(arrayMap(t -> intDiv(t, 1000000), rows.1))) AS all_visits
    FROM events GROUP BY user_id
) ARRAY JOIN all_visits AS own GROUP BY page

== windows: when each user's spending passed 1,000
SELECT user_id, min(ts) AS passed
FROM (
    SELECT user_id, ts, sum(amount) OVER (PARTITION BY user_id ORDER BY ts) AS spent FROM events
) WHERE spent > 1000.001 GROUP BY user_id

== windows: slow stretches, by a moving average
SELECT agent, count(*) AS slow
FROM (
    SELECT agent, avg(load_ms) OVER (
        PARTITION BY user_id ORDER BY ts ROWS BETWEEN 4 PRECEDING AND CURRENT ROW
    ) AS recent
    FROM events
) WHERE recent > 600 GROUP BY agent

== windows: bursts, by a range of time
SELECT user_id, max(burst) AS busiest
FROM (
    SELECT user_id, count(*) OVER (
        PARTITION BY user_id ORDER BY ts RANGE BETWEEN INTERVAL 5 MINUTE PRECEDING AND CURRENT ROW
    ) AS burst
    FROM events
) GROUP BY user_id HAVING max(burst) >= 12
-- clickhouse
SELECT user_id, max(burst) AS busiest
FROM (
    SELECT user_id, count(*) OVER (
        PARTITION BY user_id ORDER BY toUnixTimestamp64Micro(ts)
        RANGE BETWEEN 300000000 PRECEDING AND CURRENT ROW
    ) AS burst
    FROM events
) GROUP BY user_id HAVING max(burst) >= 12

== windows: revenue by the last page searched from
SELECT searched, round(sum(amount), 2) AS revenue
FROM (
    SELECT amount, last_value(CASE WHEN event = 'search' THEN page END IGNORE NULLS)
        OVER (PARTITION BY user_id ORDER BY ts) AS searched
    FROM events
) WHERE amount IS NOT NULL AND searched IS NOT NULL GROUP BY searched
-- clickhouse
SELECT searched, round(sum(amount), 2) AS revenue
FROM (
    SELECT amount, anyLast(if(event = 'search', page, NULL))
        OVER (PARTITION BY user_id ORDER BY ts) AS searched
    FROM events
) WHERE amount IS NOT NULL AND searched IS NOT NULL GROUP BY searched

== windows: revenue by first referrer
SELECT origin, round(sum(amount), 2) AS revenue
FROM (
    SELECT amount, first_value(referrer) OVER (PARTITION BY user_id ORDER BY ts) AS origin FROM events
) GROUP BY origin
-- clickhouse, by hand
SELECT origin, round(sum(spent), 2) AS revenue
FROM (SELECT argMin(referrer, ts) AS origin, sum(amount) AS spent FROM events GROUP BY user_id)
GROUP BY origin
-- duckdb, by hand
SELECT origin, round(sum(spent), 2) AS revenue
FROM (SELECT arg_min(referrer, ts) AS origin, sum(amount) AS spent FROM events GROUP BY user_id)
GROUP BY origin

== windows: the mean of each user's nth purchase
SELECT nth, count(*) AS purchases, round(avg(amount), 1) AS mean
FROM (
    SELECT amount, row_number() OVER (PARTITION BY user_id ORDER BY ts) AS nth
    FROM events WHERE event = 'buy'
) WHERE nth <= 10 GROUP BY nth

== windows: the longest streak of days
WITH days AS (SELECT DISTINCT user_id, CAST(ts AS DATE) AS day FROM events), islands AS (
    SELECT user_id, day - CAST(row_number() OVER (PARTITION BY user_id ORDER BY day) AS INTEGER) AS island
    FROM days
), streaks AS (SELECT user_id, count(*) AS days FROM islands GROUP BY user_id, island)
SELECT longest, count(*) AS users
FROM (SELECT max(days) AS longest FROM streaks GROUP BY user_id) GROUP BY longest

== windows: events of a user's last day, ranked from the end
SELECT event, count(*) AS events
FROM (
    SELECT event, dense_rank() OVER (PARTITION BY user_id ORDER BY CAST(ts AS DATE) DESC) AS recency
    FROM events
) WHERE recency = 1 GROUP BY event

== picks: each user's last event
SELECT user_id, ts, event, page FROM events
QUALIFY row_number() OVER (PARTITION BY user_id ORDER BY ts DESC) = 1
-- clickhouse, by hand
SELECT user_id, seen AS ts, found.1 AS event, found.2 AS page
FROM (SELECT user_id, max(ts) AS seen, argMax((event, page), ts) AS found FROM events GROUP BY user_id)
-- duckdb, by hand
SELECT user_id, max(ts) AS ts, arg_max(event, ts) AS event, arg_max(page, ts) AS page
FROM events GROUP BY user_id

== picks: each user's first three pages
SELECT user_id, page, row_number() OVER (PARTITION BY user_id ORDER BY ts) AS place
FROM events QUALIFY place <= 3

== picks: each user's first purchase
SELECT DISTINCT ON (user_id) user_id, ts, amount FROM events WHERE event = 'buy' ORDER BY user_id, ts

== picks: first and last touch
SELECT user_id, arg_min(referrer, ts) AS first_touch, arg_max(referrer, ts) AS last_touch
FROM events GROUP BY user_id
-- clickhouse
SELECT user_id, argMin(referrer, ts) AS first_touch, argMax(referrer, ts) AS last_touch
FROM events GROUP BY user_id

== groups: a profile of each user
SELECT user_id, count(*) AS events, count(*) FILTER (WHERE event = 'cart') AS carts,
    count(*) FILTER (WHERE event = 'buy') AS purchases, round(sum(amount), 2) AS spent, max(ts) AS seen
FROM events GROUP BY user_id

== groups: users who put things in a cart and never bought
SELECT user_id FROM events GROUP BY user_id
HAVING sum(CASE WHEN event = 'cart' THEN 1 ELSE 0 END) >= 3
    AND sum(CASE WHEN event = 'buy' THEN 1 ELSE 0 END) = 0

== groups: the hundred best customers
SELECT user_id, round(sum(amount * 0.8 - 0.3), 3) AS margin, count(amount) AS purchases
FROM events GROUP BY user_id HAVING count(amount) > 0 ORDER BY margin DESC, user_id LIMIT 100

== groups: a funnel from first times
WITH firsts AS (
    SELECT user_id, min(CASE WHEN event = 'search' THEN ts END) AS searched,
        min(CASE WHEN event = 'cart' THEN ts END) AS carted,
        min(CASE WHEN event = 'buy' THEN ts END) AS bought
    FROM events GROUP BY user_id
)
SELECT count(searched) AS searches, count(*) FILTER (WHERE carted > searched) AS carts,
    count(*) FILTER (WHERE carted > searched AND bought > carted) AS purchases
FROM firsts

== groups: users by their number of active days
SELECT days, count(*) AS users
FROM (SELECT user_id, count(DISTINCT CAST(ts AS DATE)) AS days FROM events GROUP BY user_id)
GROUP BY days

== groups: each user's favourite page
SELECT user_id, page, count(*) AS views FROM events GROUP BY user_id, page
QUALIFY row_number() OVER (PARTITION BY user_id ORDER BY count(*) DESC, page) = 1

== groups: each buyer's path of events
SELECT user_id, string_agg(event, '>' ORDER BY ts) AS path
FROM events WHERE event IN ('cart', 'buy') GROUP BY user_id
-- clickhouse
SELECT user_id, arrayStringConcat(arraySort(groupArray((ts, event))).2, '>') AS path
FROM events WHERE event IN ('cart', 'buy') GROUP BY user_id

== distinct keys: for each page
SELECT page, count(DISTINCT user_id) AS users FROM events GROUP BY page

== distinct keys: for each day and event
SELECT CAST(ts AS DATE) AS day, event, count(DISTINCT user_id) AS users, count(*) AS events
FROM events GROUP BY ALL

== distinct keys: visitors and buyers for each referrer
SELECT referrer, count(DISTINCT user_id) AS users,
    count(DISTINCT CASE WHEN event = 'buy' THEN user_id END) AS buyers
FROM events GROUP BY referrer

== joins: revenue and buyers by country
SELECT country, round(sum(amount), 2) AS revenue, count(DISTINCT e.user_id) AS buyers
FROM events e JOIN users u ON u.user_id = e.user_id WHERE event = 'buy' GROUP BY country

== joins: weekly retention by cohort
WITH cohorts AS (SELECT user_id, min(CAST(ts AS DATE)) AS cohort FROM events GROUP BY user_id)
SELECT cohort, CAST(floor(date_diff('day', cohort, CAST(ts AS DATE)) / 7) AS INTEGER) AS week,
    count(DISTINCT user_id) AS users
FROM events JOIN cohorts USING (user_id) GROUP BY ALL

== joins: the last search before each purchase
SELECT s.page AS page, count(*) AS purchases, round(sum(b.amount), 2) AS revenue
FROM (SELECT user_id, ts, amount FROM events WHERE event = 'buy') b
ASOF JOIN (SELECT user_id, ts, page FROM events WHERE event = 'search') s
    ON b.user_id = s.user_id AND b.ts >= s.ts
GROUP BY s.page

== joins: what the big spenders do
SELECT event, count(*) AS events FROM events
WHERE user_id IN (SELECT user_id FROM events WHERE amount > 495) GROUP BY event

== joins: carts with no purchase within the hour
SELECT CAST(c.ts AS DATE) AS day, count(*) AS abandoned FROM events c
WHERE c.event = 'cart' AND NOT EXISTS (
    SELECT 1 FROM events b
    WHERE b.user_id = c.user_id AND b.event = 'buy' AND b.ts > c.ts AND b.ts <= c.ts + INTERVAL 1 HOUR
) GROUP BY day
-- clickhouse
SELECT CAST(c.ts AS DATE) AS day, count(*) AS abandoned
FROM (SELECT user_id, ts FROM events WHERE event = 'cart') c
ASOF LEFT JOIN (SELECT user_id, ts FROM events WHERE event = 'buy') b
    ON b.user_id = c.user_id AND b.ts > c.ts
WHERE b.ts < c.ts OR b.ts > c.ts + INTERVAL 1 HOUR GROUP BY day

== joins: users by country, with those who never bought
SELECT country, count(*) AS users, count(*) FILTER (WHERE spent IS NULL) AS never_bought
FROM users LEFT JOIN (
    SELECT user_id, sum(amount) AS spent FROM events WHERE event = 'buy' GROUP BY user_id
) buyers USING (user_id) GROUP BY country

== joins: pauses in one country
SELECT count(*) AS returns FROM (
    SELECT ts, lag(ts, 1, ts) OVER (PARTITION BY user_id ORDER BY ts) AS previous
    FROM events JOIN users USING (user_id) WHERE country = 'country-2'
) WHERE ts > previous + INTERVAL 1 DAY

== scans: events that match a filter
SELECT count(*) AS events FROM events WHERE event = 'buy'

== scans: totals and means
SELECT count(*) AS events, round(sum(amount), 2) AS revenue, round(avg(load_ms), 2) AS mean_ms FROM events

== scans: top pages
SELECT page, count(*) AS views FROM events GROUP BY page ORDER BY views DESC, page LIMIT 10

== scans: a pattern in the page
SELECT count(*) AS views FROM events WHERE page LIKE '%/7/item-%'

== scans: pages for some browsers
SELECT page, count(*) AS views FROM events
WHERE agent LIKE '%system 3%' AND referrer <> 'https://site-1.example/from'
GROUP BY page ORDER BY views DESC, page LIMIT 10

== scans: revenue by day
SELECT CAST(ts AS DATE) AS day, count(amount) AS purchases, round(sum(amount), 2) AS revenue
FROM events GROUP BY day

== scans: events by hour of the day
SELECT hour(ts) AS hour, event, count(*) AS events FROM events GROUP BY ALL

== scans: speed by browser
SELECT agent, round(avg(load_ms), 2) AS mean_ms, max(load_ms) AS worst_ms FROM events GROUP BY agent

== scans: pairs of page and referrer
SELECT page, referrer, count(*) AS views FROM events GROUP BY page, referrer
ORDER BY views DESC, page, referrer LIMIT 20

== scans: referrers' hosts, by a regular expression
SELECT regexp_replace(referrer, '^https://([^/]+)/.*$', '\1') AS host, count(*) AS views,
    round(avg(length(page)), 2) AS mean_length
FROM events GROUP BY host HAVING count(*) > 10000

== scans: distinct pages for each event
SELECT event, count(DISTINCT page) AS pages FROM events GROUP BY event

== scans: a histogram of load times
SELECT CAST(floor(load_ms / 100) AS INTEGER) AS band, count(*) AS events FROM events GROUP BY band

== scans: the slowest events
SELECT ts, page, load_ms FROM events ORDER BY load_ms DESC, ts LIMIT 10

== scans: rare rows
SELECT user_id, ts, page, amount FROM events WHERE page = '/catalog/39/item-4999' AND event = 'buy'

== scans: one week, by referrer
SELECT referrer, count(*) AS views FROM events
WHERE ts >= '2026-01-12 00:00:00' AND ts < '2026-01-19 00:00:00' AND event = 'view' GROUP BY referrer

== scans: the median load time of each event
SELECT event, median(load_ms) AS median_ms FROM events GROUP BY event
-- clickhouse
SELECT event, quantileExactInclusive(0.5)(load_ms) AS median_ms FROM events GROUP BY event
