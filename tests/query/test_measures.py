"""The aggregates that need no DuckDB give DuckDB's values and types."""

from datetime import date, datetime, timedelta
from random import Random

import pyarrow as pa
import pytest

from cohabit import UsageError
from cohabit.query.sql.trees.expressions import Aggregates

VALUES = {
    "small": (pa.int8(), [-128, 127, 0, 3]),
    "large": (pa.int64(), [-(2**55) - 1, 2**55 + 1, 1, 7]),
    "real": (pa.float64(), [0.5, -2.25, 1e300, float("nan"), float("inf"), -float("inf")]),
    "day": (pa.date32(), [date(1969, 1, 1), date(2024, 2, 29)]),
    "moment": (pa.timestamp("us", "UTC"), [datetime(1950, 1, 1), datetime(2024, 1, 1, 1)]),
    "text": (pa.string(), ["", "a", "é"]),
}
COMMON = ["count(*)", *(f"{f}({c})" for f in ("count", "first", "last") for c in VALUES)]
COMMON += [f"{f}({c})" for f in ("min", "max") for c in VALUES if c != "text"]
COMMON += [f"{f}({c})" for f in ("sum", "avg") for c in ("small", "large", "real")]


def events(seed, count=400):
    random = Random(seed)
    times = [datetime(2024, 1, 1) + timedelta(minutes=random.randrange(3000)) for _ in range(count)]
    table = pa.table({"k": random.choices("abcde", k=count), "ts": times})
    for name, (kind, values) in VALUES.items():
        chosen = random.choices([*values, *[None] * (seed % 3)], k=count)
        table = table.append_column(name, pa.array(chosen, kind))
    return table


@pytest.mark.parametrize("label", [False, True])
def test_they_equal_duckdbs(store, label):
    for seed in range(3):
        store.load("e", events(seed), key="k", time="ts", buckets=2)
    schema = events(0).schema
    # One aggregate that is not common sends all of them to DuckDB.
    by_duckdb = [*COMMON, "median(small)"]
    assert Aggregates.checked(COMMON, schema).measures
    assert Aggregates.checked(by_duckdb, schema).measures is None
    ours = store.sessionize("e", gap="20m", agg=COMMON, label=label).to_arrow()
    theirs = store.sessionize("e", gap="20m", agg=by_duckdb, label=label).to_arrow()
    assert ours.num_rows > 100 and ours.schema == theirs.select(ours.column_names).schema
    for name in ours.column_names:
        assert repr(ours[name].to_pylist()) == repr(theirs[name].to_pylist()), name


@pytest.mark.parametrize(
    "given",
    [
        "count(distinct small)",
        "sum(small) filter (small > 0)",
        "first(small order by real)",
        "max(small, 2)",
        "sum(small + 1)",
        "min(text)",
        "any_value(small)",
    ],
)
def test_the_others_are_left_to_duckdb(given):
    assert Aggregates.checked([given], events(0).schema).measures is None


@pytest.mark.embedded
def test_a_sum_never_wraps_around(store):
    times = [datetime(2024, 1, 1)] * 3
    table = pa.table({"k": [1] * 3, "ts": times, "fits": [2**62, 2**62, -5], "over": [2**62] * 3})
    store.load("e", table, key="k", time="ts")
    assert store.sessionize("e", agg="sum(fits)").to_arrow()[-1].to_pylist() == [2**63 - 5]
    assert store.sessionize("e", agg="count(*)").to_arrow()[-1].to_pylist() == [3]
    with pytest.raises(UsageError, match="64-bit"):
        store.sessionize("e", agg="sum(over)").to_arrow()
