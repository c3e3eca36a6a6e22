"""An analyst's own SQL on the month of clicks, against ClickHouse and DuckDB with the data loaded.

The queries are in `analyst_queries.sql`. Each peer gets the fastest of its tables and settings.
"""

import re
import time
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

from bench import month
from bench.clicks import Clicks
from bench.measure import Measured, compare, warm
from bench.workload import Workload

_BY_HAND = ", by hand"
_best: list[str] = []


class Query(NamedTuple):
    kind: str
    title: str
    sql: str
    others: dict[str, str]
    """Other texts, by their headings."""


class Ratios(NamedTuple):
    """The faster peer's time over Cohabit's."""

    same_sql: float
    by_hand: float


def queries() -> list[Query]:
    found = []
    for part in Path(__file__).with_name("analyst_queries.sql").read_text().split("\n== ")[1:]:
        heading, _, texts = part.partition("\n")
        sql, *others = (text.strip() for text in re.split(r"(?m)^-- (.*)$", texts))
        kind, _, title = heading.partition(": ")
        found.append(Query(kind, title, sql, dict(zip(others[::2], others[1::2], strict=True))))
    return found


def by_key(workload: Workload) -> None:
    _run(workload, [query for query in queries() if query.kind != "scans"])


def scans(workload: Workload) -> None:
    _run(workload, [query for query in queries() if query.kind == "scans"])


def _run(workload: Workload, wanted: list[Query]) -> None:
    homes = month.homes(Clicks(workload.root, workload.scale))
    by_kind: dict[str, dict[str, Ratios]] = defaultdict(dict)
    for query in (each for each in wanted if re.search(workload.only, each.title)):
        results = _measured(query, homes)
        compare(f"{query.kind}: {query.title}", results)
        ours = results.pop("Cohabit").seconds
        plain = min(results[peer].seconds for peer in ("DuckDB", "ClickHouse"))
        ratios = Ratios(plain / ours, min(each.seconds for each in results.values()) / ours)
        by_kind[query.kind][query.title] = ratios
    everything = {title: each for own in by_kind.values() for title, each in own.items()}
    print("\nThe faster peer's time over Cohabit's: the geometric mean, and the worst case")
    for kind, own in (by_kind | {"all": everything}).items():
        for index, way in enumerate(("the same SQL", "any formulation")):
            mean = geometric_mean(each[index] for each in own.values())
            worst, title = min((each[index], title) for title, each in own.items())
            print(f"  {kind:14} {len(own):3} queries, {way:16} {mean:6.2f} {worst:6.2f} ({title})")


def _measured(query: Query, homes: dict[str, Path]) -> dict[str, Measured]:
    timed = partial(warm, repeats=5, most_seconds=1.5)
    results = {"Cohabit": timed(month.cohabit_query, homes["Cohabit"], query.sql)}
    for peer in ("DuckDB", "ClickHouse"):
        texts = {peer: query.others.get(peer.lower(), query.sql)}
        if by_hand := query.others.get(peer.lower() + _BY_HAND):
            texts[peer + _BY_HAND] = by_hand
        for name, sql in texts.items():
            ways = [sql, sql.replace("FROM events", "FROM by_day")]
            if peer == "ClickHouse" and re.search(r"GROUP BY user_id", sql):
                ways.append(sql + month.IN_ORDER)
            results[name] = timed(fastest_way, peer, homes[peer], ways)
    return results


def fastest_way(peer: str, home: str, ways: list[str]) -> Any:
    """Try each way at the first call, which is not timed, and take the fastest from then on."""
    query = month.duckdb_query if peer == "DuckDB" else month.clickhouse_query

    def seconds(sql: str) -> float:
        started = time.perf_counter()
        query(home, sql)
        first = time.perf_counter() - started
        # The first run of a short query mostly measures the reading of its columns.
        if first > 1:
            return first
        query(home, sql)
        return time.perf_counter() - started - first

    if _best:
        return query(home, _best[0])
    _best.append(min(ways, key=seconds))
    return None
