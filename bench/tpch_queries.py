"""Queries of our own over the TPC-H tables, in the shapes of that benchmark."""

REVENUE = "l_extendedprice * (1 - l_discount)"

QUERIES = {
    "summary of a scan": f"""
        SELECT l_shipmode, l_returnflag, count(*) AS lines, sum(l_quantity) AS units,
               sum({REVENUE}) AS net, sum({REVENUE} * (1 + l_tax)) AS gross, avg(l_discount) AS cut
        FROM lineitem WHERE l_shipdate < DATE '1998-08-15' GROUP BY ALL ORDER BY ALL""",
    "selective sum": """
        SELECT sum(l_extendedprice * l_tax) AS tax FROM lineitem
        WHERE l_shipdate BETWEEN '1996-01-01' AND '1996-12-31'
          AND l_tax < 0.03 AND l_quantity > 25""",
    "join, few groups": """
        SELECT l_shipmode, count(*) FILTER (o_orderpriority < '3') AS pressing, count(*) AS lines
        FROM orders JOIN lineitem ON o_orderkey = l_orderkey
        WHERE l_receiptdate > l_commitdate AND year(l_receiptdate) = 1995
        GROUP BY ALL ORDER BY ALL""",
    "exists": """
        SELECT o_orderstatus, o_orderpriority, count(*) AS late FROM orders
        WHERE o_orderdate BETWEEN '1995-04-01' AND '1995-06-30' AND EXISTS (
            FROM lineitem WHERE l_orderkey = o_orderkey AND l_receiptdate > l_commitdate + 7)
        GROUP BY ALL ORDER BY ALL""",
    "top orders": f"""
        SELECT o_orderkey, o_clerk, sum({REVENUE}) AS open_value
        FROM orders JOIN lineitem ON o_orderkey = l_orderkey
        WHERE o_orderdate < '1996-06-01' AND l_shipdate >= '1996-06-01'
        GROUP BY ALL ORDER BY open_value DESC, o_orderkey LIMIT 25""",
    "in, with having": """
        SELECT o_orderkey, o_custkey, o_totalprice, count(*) AS lines
        FROM orders JOIN lineitem ON o_orderkey = l_orderkey
        WHERE o_orderkey IN (
            SELECT l_orderkey FROM lineitem GROUP BY 1 HAVING sum(l_quantity) > 290)
        GROUP BY ALL ORDER BY o_totalprice DESC, o_orderkey LIMIT 50""",
    "exists and not exists": """
        SELECT s_name, count(*) AS blamed
        FROM lineitem own JOIN orders ON o_orderkey = l_orderkey
             JOIN supplier ON s_suppkey = l_suppkey JOIN nation ON n_nationkey = s_nationkey
        WHERE n_name = 'KENYA' AND o_orderstatus <> 'O' AND l_returnflag = 'R'
          AND EXISTS (FROM lineitem o WHERE o.l_orderkey = own.l_orderkey
                      AND o.l_suppkey <> own.l_suppkey)
          AND NOT EXISTS (FROM lineitem o WHERE o.l_orderkey = own.l_orderkey
                          AND o.l_suppkey <> own.l_suppkey AND o.l_returnflag = 'R')
        GROUP BY ALL ORDER BY blamed DESC, s_name LIMIT 40""",
    "six tables": f"""
        SELECT n_name, year(o_orderdate) AS year, sum({REVENUE}) AS domestic
        FROM lineitem, orders, customer, supplier, nation, region
        WHERE o_orderkey = l_orderkey AND c_custkey = o_custkey AND s_suppkey = l_suppkey
          AND s_nationkey = c_nationkey AND n_nationkey = s_nationkey AND r_regionkey = n_regionkey
          AND r_name = 'EUROPE' AND o_orderdate BETWEEN '1996-01-01' AND '1997-06-30'
        GROUP BY ALL ORDER BY ALL""",
    "top customers": f"""
        SELECT c_custkey, c_name, n_name, sum({REVENUE}) AS returned
        FROM lineitem, orders, customer, nation
        WHERE o_orderkey = l_orderkey AND c_custkey = o_custkey AND n_nationkey = c_nationkey
          AND l_returnflag = 'R' AND o_orderdate BETWEEN '1994-02-01' AND '1994-05-31'
        GROUP BY ALL ORDER BY returned DESC, c_custkey LIMIT 30""",
    "join on another key": f"""
        SELECT p_mfgr, sum({REVENUE}) FILTER (p_type LIKE '%STEEL') AS steel, sum({REVENUE}) AS net
        FROM lineitem JOIN part ON p_partkey = l_partkey
        WHERE l_shipdate BETWEEN '1997-03-01' AND '1997-04-15' GROUP BY ALL ORDER BY ALL""",
    "correlated on another key": """
        SELECT count(*) AS lines, sum(l_extendedprice) AS value
        FROM lineitem own JOIN part ON p_partkey = l_partkey
        WHERE p_brand = 'Brand#41' AND p_size = 7
          AND l_quantity > (
              SELECT 1.5 * avg(l_quantity) FROM lineitem WHERE l_partkey = p_partkey)""",
    "outer join, two levels": """
        SELECT placed, count(*) AS customers FROM (
            SELECT c_custkey, count(o_orderkey) AS placed FROM customer
            LEFT JOIN orders ON c_custkey = o_custkey AND o_comment NOT LIKE '%express%' GROUP BY 1)
        GROUP BY ALL ORDER BY ALL""",
}
