"""Our own decoding of a run's key gives what Arrow's does, and never leaves its buffers."""

from random import Random
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import oracle, rows, table_of

from cohabit.common import arrays
from cohabit.tables.read.sorted_text import sorted_text

SORTED = [pq.SortingColumn(0, nulls_first=True)]


def keys(seed, count, longest_run):
    random = Random(seed)
    words = {"", "é", "a" * 300, "a" * 301}
    words |= {"".join(random.choices("ab", k=random.randrange(14))) for _ in range(count)}
    return [word for word in sorted(words) for _ in range(random.randint(1, longest_run))]


def written(values, **options):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table({"k": values}), sink, **{"sorting_columns": SORTED, **options})
    return sink.getvalue()


def decoded(data, footer=None):
    reader = SimpleNamespace(read=lambda file, start, stop: data[start:stop])
    return sorted_text(reader, None, pq.ParquetFile(pa.BufferReader(footer or data)), "k")


@pytest.fixture(autouse=True)
def also_small_runs(monkeypatch):
    monkeypatch.setattr("cohabit.tables.read.sorted_text.FEWEST_ROWS", 1)


@pytest.mark.parametrize("longest_run", [1, 3, 40])
@pytest.mark.parametrize(
    "options",
    [
        {"compression": "lz4"},
        {"compression": "zstd", "use_dictionary": False},
        {"row_group_size": 777, "max_rows_per_page": 100},
        {"dictionary_pagesize_limit": 2000, "write_batch_size": 50},
    ],
)
def test_it_gives_the_same_values_with_each_key_once(longest_run, options):
    values = keys(longest_run, 3000, longest_run)
    for column in (pa.array(values), pa.array(values, pa.binary()), pa.array(values[:1] * 50)):
        found = decoded(written(column, **options))
        found.validate(full=True)
        assert arrays.decoded(found).equals(column)
        assert getattr(found, "dictionary", found).equals(column.unique())


@pytest.mark.parametrize(
    ("values", "options"),
    [
        ([None, "a"], {}),
        ([1, 2], {}),
        (["b", "a"], {"sorting_columns": None}),
        (["a", "b"], {"write_statistics": False}),
        (["a", "b"], {"compression": "gzip"}),
        (["a", "b"], {"data_page_version": "2.0"}),
        (["a", "b"], {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}),
    ],
)
def test_anything_else_is_left_to_arrow(values, options):
    assert decoded(written(values, **options)) is None


@pytest.mark.parametrize("use_dictionary", [True, False])
def test_wrong_bytes_in_a_page_stay_within_the_buffers(monkeypatch, use_dictionary):
    random, codec = Random(1), pa.Codec("snappy")

    def spoiling(data, size):
        page = bytearray(codec.decompress(data, size))
        page[random.randrange(len(page))] = random.randrange(256)
        return page

    data = written(keys(1, 40, 12), use_dictionary=use_dictionary)
    monkeypatch.setattr(pa, "Codec", lambda name: SimpleNamespace(decompress=spoiling))
    outcomes = [decoded(data) for _ in range(500)]
    assert None in outcomes
    for found in filter(None, outcomes):
        arrays.decoded(found.cast(pa.dictionary(pa.int32(), pa.binary()))).validate(full=True)


@pytest.mark.embedded
def test_queries_and_rewrites_of_such_runs(store):
    first, second = keys(1, 500, 9), [None, *keys(2, 500, 9)]
    batches = [pa.table({"k": each, "n": range(len(each))}) for each in (first, second)]
    for batch in batches:
        store.load("t", batch, key="k", buckets=2)
    whole = pa.concat_tables(batches)
    query = "select k, count(*), sum(n)::bigint, max(n) from t group by k"
    assert rows(store.sql(query)) == rows(oracle(query, t=whole))
    assert store.join("t", "t").stats.rows == oracle("from t join t u using (k)", t=whole).num_rows
    store.compact()
    store.delete("t", "k = 'a'")
    left = oracle("from t where k is distinct from 'a'", t=whole)
    assert rows(table_of(store, "t")) == rows(left)
