"""Queries over the TPC-H tables: twelve in the shapes of that benchmark, and its 22 questions."""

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

_NUMBERED = [
    f"""
    SELECT l_returnflag, l_linestatus, sum(l_quantity) AS units, sum(l_extendedprice) AS list_price,
           sum({REVENUE}) AS net, sum({REVENUE} * (1 + l_tax)) AS gross,
           avg(l_quantity) AS mean_units, avg(l_extendedprice) AS mean_price,
           avg(l_discount) AS mean_discount, count(*) AS lines
    FROM lineitem WHERE l_shipdate <= DATE '1998-09-02'
    GROUP BY l_returnflag, l_linestatus ORDER BY l_returnflag, l_linestatus""",
    """
    SELECT s_acctbal, s_name, n_name, p_partkey, p_mfgr, s_address, s_phone, s_comment
    FROM part, partsupp, supplier, nation, region
    WHERE ps_partkey = p_partkey AND s_suppkey = ps_suppkey AND n_nationkey = s_nationkey
      AND r_regionkey = n_regionkey AND r_name = 'EUROPE' AND p_size = 15 AND p_type LIKE '%BRASS'
      AND ps_supplycost = (
          SELECT min(ps_supplycost) FROM partsupp, supplier, nation, region
          WHERE ps_partkey = p_partkey AND s_suppkey = ps_suppkey AND n_nationkey = s_nationkey
            AND r_regionkey = n_regionkey AND r_name = 'EUROPE')
    ORDER BY s_acctbal DESC, n_name, s_name, p_partkey LIMIT 100""",
    f"""
    SELECT l_orderkey, sum({REVENUE}) AS revenue, o_orderdate, o_shippriority
    FROM customer, orders, lineitem
    WHERE o_custkey = c_custkey AND l_orderkey = o_orderkey AND c_mktsegment = 'BUILDING'
      AND o_orderdate < DATE '1995-03-15' AND l_shipdate > DATE '1995-03-15'
    GROUP BY l_orderkey, o_orderdate, o_shippriority ORDER BY revenue DESC, o_orderdate LIMIT 10""",
    """
    SELECT o_orderpriority, count(*) AS late FROM orders
    WHERE o_orderdate >= DATE '1993-07-01' AND o_orderdate < DATE '1993-10-01' AND EXISTS (
        SELECT * FROM lineitem WHERE l_orderkey = o_orderkey AND l_commitdate < l_receiptdate)
    GROUP BY o_orderpriority ORDER BY o_orderpriority""",
    f"""
    SELECT n_name, sum({REVENUE}) AS revenue
    FROM customer, orders, lineitem, supplier, nation, region
    WHERE o_custkey = c_custkey AND l_orderkey = o_orderkey AND s_suppkey = l_suppkey
      AND s_nationkey = c_nationkey AND n_nationkey = s_nationkey AND r_regionkey = n_regionkey
      AND r_name = 'ASIA' AND o_orderdate >= DATE '1994-01-01' AND o_orderdate < DATE '1995-01-01'
    GROUP BY n_name ORDER BY revenue DESC""",
    """
    SELECT sum(l_extendedprice * l_discount) AS forgone FROM lineitem
    WHERE l_shipdate >= DATE '1994-01-01' AND l_shipdate < DATE '1995-01-01'
      AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24""",
    f"""
    SELECT seller, buyer, ship_year, sum(volume) AS revenue FROM (
        SELECT n1.n_name AS seller, n2.n_name AS buyer, extract(year FROM l_shipdate) AS ship_year,
               {REVENUE} AS volume
        FROM supplier, lineitem, orders, customer, nation n1, nation n2
        WHERE l_suppkey = s_suppkey AND o_orderkey = l_orderkey AND c_custkey = o_custkey
          AND n1.n_nationkey = s_nationkey AND n2.n_nationkey = c_nationkey
          AND (n1.n_name = 'FRANCE' AND n2.n_name = 'GERMANY'
               OR n1.n_name = 'GERMANY' AND n2.n_name = 'FRANCE')
          AND l_shipdate BETWEEN DATE '1995-01-01' AND DATE '1996-12-31') AS shipped
    GROUP BY seller, buyer, ship_year ORDER BY seller, buyer, ship_year""",
    f"""
    SELECT order_year, sum(CASE WHEN seller = 'BRAZIL' THEN volume ELSE 0 END) / sum(volume) AS part
    FROM (
        SELECT extract(year FROM o_orderdate) AS order_year, {REVENUE} AS volume,
               n2.n_name AS seller
        FROM part, lineitem, supplier, orders, customer, nation n1, nation n2, region
        WHERE l_partkey = p_partkey AND s_suppkey = l_suppkey AND o_orderkey = l_orderkey
          AND c_custkey = o_custkey AND n1.n_nationkey = c_nationkey
          AND r_regionkey = n1.n_regionkey AND n2.n_nationkey = s_nationkey AND r_name = 'AMERICA'
          AND o_orderdate BETWEEN DATE '1995-01-01' AND DATE '1996-12-31'
          AND p_type = 'ECONOMY ANODIZED STEEL') AS sold
    GROUP BY order_year ORDER BY order_year""",
    f"""
    SELECT seller, order_year, sum(amount) AS profit FROM (
        SELECT n_name AS seller, extract(year FROM o_orderdate) AS order_year,
               {REVENUE} - ps_supplycost * l_quantity AS amount
        FROM part, lineitem, supplier, partsupp, orders, nation
        WHERE l_partkey = p_partkey AND s_suppkey = l_suppkey AND ps_suppkey = l_suppkey
          AND ps_partkey = l_partkey AND o_orderkey = l_orderkey AND n_nationkey = s_nationkey
          AND p_name LIKE '%green%') AS sold
    GROUP BY seller, order_year ORDER BY seller, order_year DESC""",
    f"""
    SELECT c_custkey, c_name, sum({REVENUE}) AS lost, c_acctbal, n_name, c_address, c_phone,
           c_comment
    FROM customer, orders, lineitem, nation
    WHERE o_custkey = c_custkey AND l_orderkey = o_orderkey AND n_nationkey = c_nationkey
      AND o_orderdate >= DATE '1993-10-01' AND o_orderdate < DATE '1994-01-01'
      AND l_returnflag = 'R'
    GROUP BY c_custkey, c_name, c_acctbal, n_name, c_address, c_phone, c_comment
    ORDER BY lost DESC LIMIT 20""",
    """
    SELECT ps_partkey, sum(ps_supplycost * ps_availqty) AS worth FROM partsupp, supplier, nation
    WHERE s_suppkey = ps_suppkey AND n_nationkey = s_nationkey AND n_name = 'GERMANY'
    GROUP BY ps_partkey HAVING sum(ps_supplycost * ps_availqty) > (
        SELECT sum(ps_supplycost * ps_availqty) * {fraction} FROM partsupp, supplier, nation
        WHERE s_suppkey = ps_suppkey AND n_nationkey = s_nationkey AND n_name = 'GERMANY')
    ORDER BY worth DESC""",
    """
    SELECT l_shipmode,
           sum(CASE WHEN o_orderpriority IN ('1-URGENT', '2-HIGH') THEN 1 ELSE 0 END) AS pressing,
           sum(CASE WHEN o_orderpriority NOT IN ('1-URGENT', '2-HIGH') THEN 1 ELSE 0 END) AS others
    FROM orders, lineitem
    WHERE l_orderkey = o_orderkey AND l_shipmode IN ('MAIL', 'SHIP')
      AND l_shipdate < l_commitdate AND l_commitdate < l_receiptdate
      AND l_receiptdate >= DATE '1994-01-01' AND l_receiptdate < DATE '1995-01-01'
    GROUP BY l_shipmode ORDER BY l_shipmode""",
    """
    SELECT placed, count(*) AS customers FROM (
        SELECT c_custkey, count(o_orderkey) AS placed FROM customer
        LEFT JOIN orders ON o_custkey = c_custkey AND o_comment NOT LIKE '%special%requests%'
        GROUP BY c_custkey) AS counted
    GROUP BY placed ORDER BY customers DESC, placed DESC""",
    f"""
    SELECT 100.00 * sum(CASE WHEN p_type LIKE 'PROMO%' THEN {REVENUE} ELSE 0 END)
           / sum({REVENUE}) AS promoted
    FROM lineitem, part
    WHERE p_partkey = l_partkey
      AND l_shipdate >= DATE '1995-09-01' AND l_shipdate < DATE '1995-10-01'""",
    f"""
    WITH earned AS (
        SELECT l_suppkey, sum({REVENUE}) AS revenue FROM lineitem
        WHERE l_shipdate >= DATE '1996-01-01' AND l_shipdate < DATE '1996-04-01' GROUP BY l_suppkey)
    SELECT s_suppkey, s_name, s_address, s_phone, revenue FROM supplier, earned
    WHERE l_suppkey = s_suppkey AND revenue = (SELECT max(revenue) FROM earned)
    ORDER BY s_suppkey""",
    """
    SELECT p_brand, p_type, p_size, count(DISTINCT ps_suppkey) AS suppliers FROM partsupp, part
    WHERE p_partkey = ps_partkey AND p_brand <> 'Brand#45' AND p_type NOT LIKE 'MEDIUM POLISHED%'
      AND p_size IN (3, 9, 14, 19, 23, 36, 45, 49) AND ps_suppkey NOT IN (
          SELECT s_suppkey FROM supplier WHERE s_comment LIKE '%Customer%Complaints%')
    GROUP BY p_brand, p_type, p_size ORDER BY suppliers DESC, p_brand, p_type, p_size""",
    """
    SELECT sum(l_extendedprice) / 7.0 AS yearly FROM lineitem, part
    WHERE p_partkey = l_partkey AND p_brand = 'Brand#23' AND p_container = 'MED BOX'
      AND l_quantity < (SELECT 0.2 * avg(l_quantity) FROM lineitem WHERE l_partkey = p_partkey)""",
    """
    SELECT c_name, c_custkey, o_orderkey, o_orderdate, o_totalprice, sum(l_quantity) AS units
    FROM customer, orders, lineitem
    WHERE o_custkey = c_custkey AND l_orderkey = o_orderkey AND o_orderkey IN (
        SELECT l_orderkey FROM lineitem GROUP BY l_orderkey HAVING sum(l_quantity) > 300)
    GROUP BY c_name, c_custkey, o_orderkey, o_orderdate, o_totalprice
    ORDER BY o_totalprice DESC, o_orderdate LIMIT 100""",
    f"""
    SELECT sum({REVENUE}) AS revenue FROM lineitem, part
    WHERE p_partkey = l_partkey AND l_shipmode IN ('AIR', 'AIR REG')
      AND l_shipinstruct = 'DELIVER IN PERSON' AND (
        p_brand = 'Brand#12' AND p_container IN ('SM CASE', 'SM BOX', 'SM PACK', 'SM PKG')
            AND l_quantity BETWEEN 1 AND 11 AND p_size BETWEEN 1 AND 5
        OR p_brand = 'Brand#23' AND p_container IN ('MED BAG', 'MED BOX', 'MED PKG', 'MED PACK')
            AND l_quantity BETWEEN 10 AND 20 AND p_size BETWEEN 1 AND 10
        OR p_brand = 'Brand#34' AND p_container IN ('LG CASE', 'LG BOX', 'LG PACK', 'LG PKG')
            AND l_quantity BETWEEN 20 AND 30 AND p_size BETWEEN 1 AND 15)""",
    """
    SELECT s_name, s_address FROM supplier, nation
    WHERE n_nationkey = s_nationkey AND n_name = 'CANADA' AND s_suppkey IN (
        SELECT ps_suppkey FROM partsupp
        WHERE ps_partkey IN (SELECT p_partkey FROM part WHERE p_name LIKE 'forest%')
          AND ps_availqty > (
              SELECT 0.5 * sum(l_quantity) FROM lineitem
              WHERE l_partkey = ps_partkey AND l_suppkey = ps_suppkey
                AND l_shipdate >= DATE '1994-01-01' AND l_shipdate < DATE '1995-01-01'))
    ORDER BY s_name""",
    """
    SELECT s_name, count(*) AS delayed FROM supplier, lineitem l1, orders, nation
    WHERE l1.l_suppkey = s_suppkey AND o_orderkey = l1.l_orderkey AND n_nationkey = s_nationkey
      AND n_name = 'SAUDI ARABIA' AND o_orderstatus = 'F' AND l1.l_receiptdate > l1.l_commitdate
      AND EXISTS (
          SELECT * FROM lineitem l2
          WHERE l2.l_orderkey = l1.l_orderkey AND l2.l_suppkey <> l1.l_suppkey)
      AND NOT EXISTS (
          SELECT * FROM lineitem l3
          WHERE l3.l_orderkey = l1.l_orderkey AND l3.l_suppkey <> l1.l_suppkey
            AND l3.l_receiptdate > l3.l_commitdate)
    GROUP BY s_name ORDER BY delayed DESC, s_name LIMIT 100""",
    """
    SELECT code, count(*) AS customers, sum(c_acctbal) AS balance FROM (
        SELECT substring(c_phone, 1, 2) AS code, c_acctbal FROM customer
        WHERE substring(c_phone, 1, 2) IN ('13', '17', '18', '23', '29', '30', '31')
          AND c_acctbal > (
              SELECT avg(c_acctbal) FROM customer WHERE c_acctbal > 0
                AND substring(c_phone, 1, 2) IN ('13', '17', '18', '23', '29', '30', '31'))
          AND NOT EXISTS (SELECT * FROM orders WHERE o_custkey = c_custkey)) AS idle
    GROUP BY code ORDER BY code""",
]


def numbered(scale: float) -> dict[str, str]:
    """Return the benchmark's 22 questions with its validation parameters, for DuckDB and Spark."""
    fraction = f"{0.0001 / scale:.10f}"
    return {f"Q{n}": sql.format(fraction=fraction) for n, sql in enumerate(_NUMBERED, 1)}
