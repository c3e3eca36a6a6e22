"""For any split into batches, buckets and nodes, the rows are those of plain DuckDB."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest
from helpers import oracle, rows

pytestmark = pytest.mark.slow

KEYS = {
    "integer": lambda n: {"k": pa.array(n * 1_000_003 - 5_000_000)},
    "text": lambda n: {"k": pa.array([f"ü{v}" * (v % 3) for v in n.tolist()], pa.string())},
    "binary": lambda n: {"k": pa.array([bytes([255 - v, v]) for v in n.tolist()], pa.binary())},
    "date": lambda n: {"k": pa.array((n - 9).astype(np.int32), pa.date32())},
    "pair": lambda n: {
        "k": pa.array(n % 5),
        "j": pa.array([f"j{v // 5}" for v in n.tolist()], pa.string()),
    },
}
SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 6)) for seed in range(30)]


class Case:
    def __init__(self, seed, store, request):
        self.random = random = np.random.default_rng(seed)
        self.store = store.init(
            nodes=(nodes := int(random.integers(1, 5))), replicas=int(random.integers(1, nodes + 1))
        )
        self.make_keys = list(KEYS.values())[seed % len(KEYS)]
        self.key = list(self.make_keys(np.arange(1)))
        self.first = None
        if seed % 2:
            request.getfixturevalue("tiny_buffers")

    def table(self, name, most_rows):
        random = self.random
        count = int(random.integers(0, most_rows))
        numbers = np.minimum(random.zipf(1.3, count), random.integers(1, 60, count))
        columns = self.make_keys(numbers) | {
            "ts": pa.array(random.integers(-200, 200, count) * 600 * 10**6, pa.timestamp("us")),
            f"{name}_value": pa.array(random.integers(0, 100, count)),
            f"{name}_page": pa.array([f"/{v}" for v in random.integers(0, 4, count)], pa.string()),
        }
        nothing = {n: pa.scalar(None, c.type) for n, c in columns.items()}
        table = pa.table(
            {
                n: pa.compute.if_else(random.random(count) < 0.04, nothing[n], c)
                for n, c in columns.items()
            }
        )
        beside = self.first if random.random() < 0.7 else None
        options = {"colocate_with": beside} if beside else {"buckets": int(random.integers(1, 9))}
        options["colocate"] = bool(random.random() < 0.8)
        for start, stop in pairwise(
            [0, *sorted(random.integers(0, count + 1, random.integers(0, 6))), count]
        ):
            self.store.load(name, table[start:stop], key=self.key, time="ts", **options)
        self.first = self.first or name
        return table


@pytest.mark.embedded
@pytest.mark.parametrize("seed", SEEDS)
def test_sessions(seed, store, request):
    case = Case(seed, store, request)
    a, b = case.table("a", 1500), case.table("b", 200)
    key, minutes = ", ".join(case.key), int(case.random.choice([9, 10, 30, 600]))
    complete = " AND ".join(f"{name} IS NOT NULL" for name in [*case.key, "ts"])
    window = f"(PARTITION BY {key} ORDER BY ts)"
    labelled = f"""
        WITH events AS (
            FROM (FROM a UNION ALL BY NAME FROM b) WHERE {complete}
        ), flagged AS (
            SELECT *, coalesce(ts - lag(ts) OVER {window} > INTERVAL {minutes} MINUTE, true)
                AS starts
            FROM events
        )
        SELECT * EXCLUDE starts, sum(starts::INT) OVER {window}::BIGINT AS session_number
        FROM flagged"""
    aggregates = (
        "sum(a_value)::BIGINT AS total, count(DISTINCT a_page) AS pages, max(b_page) AS last"
    )
    summary = f"FROM ({labelled}) SELECT {key}, session_number, min(ts), max(ts), count(*) %s"
    summary += " GROUP BY ALL"
    gap = f"{minutes}m"
    assert rows(store.sessionize("a", "b", gap=gap)) == rows(oracle(summary % "", a=a, b=b))
    assert rows(store.sessionize("a", "b", gap=gap, agg=aggregates)) == rows(
        oracle(summary % f", {aggregates}", a=a, b=b)
    )
    ours = store.sessionize("a", "b", gap=gap, label=True).to_arrow().drop_columns("source_table")
    assert rows(ours) == rows(oracle(labelled, a=a, b=b))


@pytest.mark.embedded
@pytest.mark.parametrize("seed", SEEDS)
def test_joins(seed, store, request):
    case = Case(seed, store, request)
    a, b = case.table("a", 500), case.table("b", 90)
    for how in ("inner", "left", "right", "full", "semi", "anti"):
        on = case.key if case.random.random() < 0.8 else case.key[-1:]
        where = "a_value % 3 > 0 OR a_page IS NULL" if case.random.random() < 0.5 else None
        columns = [
            *on,
            "a_value",
            "a_page",
            *([] if how in ("semi", "anti") else ["b_value", "b_page"]),
        ]
        sql = f"SELECT {', '.join(columns)} FROM a {how} JOIN b USING ({', '.join(on)})"
        sql += f" WHERE {where or 'true'}"
        ours, theirs = (
            store.join("a", "b", how, on=on, columns=columns, where=where),
            oracle(sql, a=a, b=b),
        )
        assert rows(ours) == rows(theirs), sql
        assert ours.schema == theirs.schema


@pytest.mark.on_ray
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("compare", [test_sessions, test_joins])
def test_on_ray(compare, seed, store, request):
    compare(seed, store, request)
