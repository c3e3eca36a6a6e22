"""Few buckets give work to many cores, and the rows stay the same."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import table_of

from cohabit.common.units import MIB
from cohabit.tables.read.key_ranges import shares
from cohabit.tables.write import run_writer


@pytest.mark.parametrize(
    ("mebibytes", "slots", "tasks"),
    [
        (120, 2, 8),
        (120, 8, 16),
        (120, 64, 64),
        (40, 64, 64),
        (8, 64, 16),
        (1, 64, 8),
        (4096, 64, 128),
    ],
)
def test_a_query_of_eight_buckets_has_a_task_for_each_slot(mebibytes, slots, tasks):
    divided = shares(dict.fromkeys(range(8), mebibytes * MIB), slots)
    assert sum(map(len, divided.values())) == tasks


@pytest.mark.embedded
def test_loads_and_merges_divide_their_buckets_for_idle_cores(store, monkeypatch):
    monkeypatch.setattr(run_writer, "RUN_BYTES", 40_000)
    monkeypatch.setattr("cohabit.ingest.formats.columnar._CHUNK_ROWS", 500)
    monkeypatch.setattr("cohabit.tables.shuffle.partitioner._BLOCK_BYTES", 1)
    monkeypatch.setattr("cohabit.tables.shuffle.partitioner._SLICE_BYTES", 1)
    monkeypatch.setattr("cohabit.tables.layout.key_directory.MARK_ROWS", 20)
    numbers = np.arange(18_000)
    given = pa.table({"k": pa.array(numbers % 900, mask=numbers % 99 == 0), "n": numbers})
    files = {}
    for threads in (2, 64):
        monkeypatch.setenv("COHABIT_THREADS", str(threads))
        store.load(name := f"t{threads}", given, key="k", buckets=8)
        loaded = len(store.ls(name))
        store.load(name, given[:4000])
        files[threads] = loaded, store.compact(name).files
    assert files[2][0] < 12 < 20 < files[64][0]
    assert files[2][1] < 20 < files[64][1]
    assert table_of(store, "t2").equals(table_of(store, "t64"))
    assert store.compact().files == 0
