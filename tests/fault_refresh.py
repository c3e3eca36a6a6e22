"""Queries that the fault machine refreshes in part, each with its key and its plain definition."""

from collections import Counter, defaultdict


def _by_value(events):
    return Counter((v, ts) for _, v, ts in events.elements())


def _sums_by_key(events):
    values = defaultdict(list)
    for k, v, _ in events.elements():
        values[k].append(v)
    return Counter((k, len(own), max(own)) for k, own in values.items())


def _keys_by_day(events):
    keys = defaultdict(set)
    for k, _, ts in events:
        keys[ts.date()].add(k)
    return Counter((day, len(own - {None})) for day, own in keys.items())


QUERIES = [
    ("SELECT v, ts FROM events", "v", _by_value),
    ("SELECT k, count(*) AS n, max(v) AS v FROM events GROUP BY k", None, _sums_by_key),
    ("SELECT ts::date AS d, count(DISTINCT k) AS n FROM events GROUP BY d", "d", _keys_by_day),
]
