"""A query of a very wide table keeps to its memory limit, or says that it cannot."""

import io
import re
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import rows

from bench.measure import whole
from cohabit import UsageError
from cohabit.common.units import MIB
from cohabit.files.runtime import budget
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.query.execute import wide_tables

pytestmark = pytest.mark.embedded


def wide(keys, columns):
    chance = np.random.default_rng(0)
    values = {f"c{n}": chance.integers(10**9, size=len(keys)) for n in range(columns - 1)}
    return pa.table({"k": keys, **values})


def load(store, *batches):
    store.init(nodes=1, replicas=1)
    for batch in batches:
        store.load("t", batch, key="k", buckets=1, again=True)
    store.load("keys", pa.table({"k": range(1000)}), colocate_with="t")


def peak_of_join(store, output, limit):
    command = [sys.executable, "-m", "cohabit", "join", "t", "keys", "--store", store.path]
    return whole([*command, "-o", output, "--memory-limit", limit], None, repeats=0).peak_bytes


@pytest.mark.slow
@pytest.mark.parametrize("count", [50, 300], ids=["read whole", "read in slices"])
def test_the_widest_table_keeps_to_the_smallest_limit(store, tmp_path, count):
    load(store, table := wide(range(count), 4096))
    assert peak_of_join(store, tmp_path / "out.parquet", "400MB") < 400e6
    assert pq.read_table(tmp_path / "out.parquet").equals(table)


@pytest.mark.slow
def test_a_limit_that_is_too_low_is_refused_with_one_that_is_kept(store, tmp_path):
    load(store, *(wide(range(first, 120, 6), 4096) for first in range(6)))
    output = tmp_path / "out.parquet"
    with pytest.raises(UsageError, match="4,096 columns, with 6 files") as refusal:
        store.join("t", "keys", memory_limit="400MB").write(output)
    assert not output.exists()
    assert len(store.join("t", "keys", columns="k,c7", memory_limit="400MB").to_arrow()) == 120
    enough = int(re.search(r"at least (\d+)MB", str(refusal.value))[1])
    assert peak_of_join(store, output, f"{enough}MB") < enough * 1e6
    assert pq.read_metadata(output).num_rows == 120


@pytest.mark.slow
def test_wide_runs_read_in_slices_give_all_their_rows(store, monkeypatch):
    """With a hot key, several row groups, and a name that is also the path of a nested field."""
    monkeypatch.setattr("cohabit.common.parquet._ROW_GROUP_ROWS", 70)
    monkeypatch.setattr("cohabit.tables.read.slices.SLICE_BYTES", 40_000)
    monkeypatch.setattr("cohabit.tables.read.slices._FEWEST_ROWS_BYTES", 10_000)
    monkeypatch.setattr("cohabit.query.output.stitch._FOOTER_BYTES_IN_MEMORY", 100)
    table = wide([*range(100), *[7] * 100], 130)
    table = table.add_column(1, "a", pa.array([{"b": n, "c": 1} for n in range(200)]))
    table = table.append_column("a.b", pa.array(["x", "y"] * 100))
    load(store, table, table[:150])
    store.join("t", "keys").write(sink := io.BytesIO(), format="parquet")
    found, expected = pq.read_table(sink), pa.concat_tables([table, table[:150]])
    assert found.schema == table.schema
    assert rows(found.flatten()) == rows(expected.flatten())


def test_small_reads_do_not_each_fetch_a_block(store):
    load(store, wide(range(10), 500))
    size = sum(path.stat().st_size for path in store.path.rglob("*.parquet"))
    assert store.join("t", "keys").stats.bytes_local < 4 * size


def test_what_a_task_holds_leaves_fewer_tasks_and_less_for_rows():
    plain = MemoryBudget(1000 * MIB)
    left = plain.reserving(300 * MIB, 8, "", "")
    assert (plain.tasks(8), left.tasks(8), left.bytes) == (6, 2, 400 * MIB)


def test_duckdb_runs_fewer_tasks_on_wide_tables_only():
    tasks = [wide_tables.for_duckdb(MemoryBudget(1000 * MIB), n).tasks(8) for n in (10, 1024, 4096)]
    assert tasks == [6, 3, 1]


@pytest.mark.parametrize(
    ("before", "after", "is_told"), [(100, 450, True), (100, 390, False), (420, 450, False)]
)
def test_a_peak_above_the_limit_is_told(store, monkeypatch, caplog, before, after, is_told):
    load(store, wide(range(10), 2))
    monkeypatch.setattr(budget, "_peak_bytes", iter([before * 10**6, after * 10**6]).__next__)
    store.sql("FROM t", memory_limit="400MB").write(io.BytesIO())
    assert ("limit of 400MB: the process took 450MB" in caplog.text) == is_told
