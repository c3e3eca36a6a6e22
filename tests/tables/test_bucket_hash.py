import csv
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cohabit.tables.layout.bucket_hash import spark_hashes
from cohabit.tables.layout.ordering import key_codes, stable_order

TYPES = {"bigint": pa.int64(), "string": pa.string(), "date": pa.date32()}
PARSERS = {
    "bigint": int,
    "string": lambda s: s[1:-1],
    "date": lambda s: date.fromisoformat(s[1:-1]),
}


def test_hashes_are_sparks(data):
    cases = list(csv.DictReader((data / "spark-hash-values.csv").open(encoding="utf-8")))
    assert len(cases) > 20
    for case in cases:
        pairs = zip(case["sql_types"].split(","), case["sql_literals"].split(","), strict=True)
        key = [pa.array([None if v == "NULL" else PARSERS[t](v)], TYPES[t]) for t, v in pairs]
        assert spark_hashes(key)[0] == int(case["hash"]), case


@pytest.mark.parametrize(
    ("key", "spark"),
    [(42, 1316951768), (-1, -939490007), ("naïve", -950767612), (date(1969, 12, 31), -1604776387)],
)
@pytest.mark.parametrize("buckets", [7, 32])
def test_a_file_is_named_for_sparks_bucket(store, key, spark, buckets):
    store.load("t", pa.table({"k": [key]}), key="k", buckets=buckets)
    assert store.ls()[0]["name"].endswith(f"_{spark % buckets:05d}.parquet")


def test_files_are_plain_parquet_and_sorted_as_they_say(store):
    random = np.random.default_rng(0)
    times = pa.array(
        random.integers(-(10**15), 10**15, 5000), pa.timestamp("us"), mask=random.random(5000) < 0.1
    )
    keys = [f"é{k}" if k else None for k in random.integers(0, 200, 5000)]
    store.load("t", pa.table({"ts": times, "k": keys}), key="k", time="ts")
    for file in store.ls():
        parquet = pq.ParquetFile(store.path / "nodes/n1" / file["name"])
        order = [("k", "ascending", "at_start"), ("ts", "ascending", "at_start")]
        assert parquet.read() == parquet.read().sort_by(order)
        said = parquet.metadata.row_group(0).sorting_columns
        assert [(c.column_index, c.nulls_first) for c in said] == [(1, True), (0, True)]


@pytest.mark.parametrize("seed", range(20))
def test_the_packed_sort_is_a_stable_sort(seed):
    random = np.random.default_rng(seed)
    count = int(random.choice([1, 2, 100, 5000]))
    pools = [
        random.integers(-(2**bits), 2**bits - 1, 30)
        for bits in random.choice([1, 20, 63], 3).tolist()
    ]
    table = pa.table(
        {
            f"c{i}": pa.array(random.choice(pool, count), mask=random.random(count) < seed % 3 / 10)
            for i, pool in enumerate(pools)
        }
    )
    expected = pa.compute.sort_indices(
        table, [(name, "ascending", "at_start") for name in table.column_names]
    )
    assert stable_order(key_codes(table.columns)).tolist() == expected.to_pylist()
