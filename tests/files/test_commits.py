"""A commit is all or nothing, whatever stops it and whoever else is writing."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pyarrow as pa
import pytest
from helpers import column, files_in_catalog, files_on_disk, table_of

import cohabit
from cohabit import StoreError
from cohabit.errors import NodeError
from cohabit.storage.disks import DiskStorage

# The process kills itself at its nth rename or sync: every step of a commit has one.
KILLED_LOAD = """
import itertools, os, signal, sys
import pyarrow as pa, cohabit
steps = itertools.count()
def fatal(function):
    def call(*arguments):
        if next(steps) == int(sys.argv[2]):
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)
    return call
os.fsync, os.replace = fatal(os.fsync), fatal(os.replace)
cohabit.open(sys.argv[1]).load("t", pa.table({"k": range(100, 200)}), replace=sys.argv[3] == "True")
"""
# The command sends itself a signal as it begins its tenth file.
SIGNALLED_COMMAND = """
import itertools, os, sys
from cohabit.cli.main import main
from cohabit.storage.disks import DiskStorage
stop, files, write = int(sys.argv.pop()), itertools.count(1), DiskStorage.write
def signalling(*arguments, **options):
    if next(files) == 10:
        os.kill(os.getpid(), stop)
    write(*arguments, **options)
DiskStorage.write = signalling
main()
"""


@pytest.mark.slow
@pytest.mark.embedded
@pytest.mark.parametrize("replace", [False, True])
def test_kill_9_at_each_step(store, replace):
    store.init(nodes=2, replicas=2).load("t", pa.table({"k": range(100)}), key="k", buckets=1)
    for step in range(100):
        code = subprocess.run(
            [sys.executable, "-c", KILLED_LOAD, store.path, str(step), str(replace)]
        ).returncode
        if (found := column(store, "t", "k")) != list(range(100)):
            break
        assert code == -signal.SIGKILL
    assert step >= 6
    assert found == list(range(100 if replace else 0, 200))
    assert len(files_on_disk(store)) == 4


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_while_files_are_written(cluster, cli, write, stop):
    cluster.load("t", pa.table({"k": [1]}), key="k", buckets=40)
    path = write("big.csv", "\n".join(map(str, ["k", *range(10_000), ""])))
    command = [sys.executable, "-c", SIGNALLED_COMMAND, "load", "t", path, str(stop.value)]
    done = subprocess.run(command, env=cli.environment, capture_output=True, text=True)
    assert done.returncode in (130, -signal.SIGKILL) and "Traceback" not in done.stderr
    assert column(cluster, "t", "k") == [1]
    if stop == signal.SIGKILL:
        cluster.load("t", pa.table({"k": [2]}))
    assert files_on_disk(cluster) == files_in_catalog(cluster)


def test_a_full_disk_commits_nothing(store, monkeypatch):
    store.load("t", pa.table({"k": [1]}), key="k")
    write, budget = DiskStorage.write, iter(range(3))

    def filling(storage, nodes, *arguments, **options):
        if next(budget, None) is None:
            raise NodeError(nodes[0], "No space left on device")
        write(storage, nodes, *arguments, **options)

    monkeypatch.setattr(DiskStorage, "write", filling)
    with pytest.raises(StoreError, match="No space left"):
        store.load("t", pa.table({"k": range(100)}))
    assert column(store, "t", "k") == [1]
    assert files_on_disk(store) == files_in_catalog(store)


def test_two_processes_load_while_a_reader_sees_only_whole_batches(cluster, cli, write):
    cluster.load("t", pa.table({"k": range(500), "batch": [0] * 500}), key="k")
    paths = [
        write(f"{n}.csv", "k,batch\n" + "".join(f"{k},{n}\n" for k in range(500)))
        for n in (1, 2, 3)
    ]
    loads = [cli.start("load", "t", path) for path in paths]
    while any(load.poll() is None for load in loads):
        assert set(table_of(cluster, "t")["batch"].value_counts().field(1).to_pylist()) == {500}
    assert [load.communicate() and load.returncode for load in loads] == [0, 0, 0]
    assert table_of(cluster, "t").num_rows == 2000
    assert len({(file["locator"], *file["nodes"]) for file in cluster.ls()}) == 32


def race(store, *loads):
    """Each load has read all of its input before any of them commits."""
    barrier = Barrier(len(loads))

    def run(load):
        waiting = [barrier]
        meet = lambda stage, share: stage == "writing" and waiting and waiting.pop().wait(30)  # noqa: E731
        return load(cohabit.open(store.path, progress=meet))

    with ThreadPoolExecutor(len(loads)) as pool:
        return list(pool.map(run, loads))


def test_racing_first_loads_agree_on_one_table(store):
    small = pa.table({"k": range(100), "a": range(100)})
    large = pa.table({"k": range(100, 100_100), "b": ["x" * 1000] * 100_000})
    race(store, *(lambda s, t=t: s.load("t", t.to_reader(), key="k") for t in (small, large)))
    assert sorted(table_of(store, "t")["k"].to_pylist()) == list(range(100_100))
    store.load("all", pa.table({"k": range(100_100)}), colocate_with="t")
    assert store.join("all", "t", "semi").stats.rows == 100_100


def test_racing_loads_of_one_file_store_it_once(store, write):
    path = write("a.csv", "k\n1\n2\n")
    reports = race(store, *[lambda s: s.load("t", path, key="k")] * 2)
    assert sorted(report.rows for report in reports) == [0, 2]
    assert column(store, "t", "k") == [1, 2]
    assert files_on_disk(store) == files_in_catalog(store)
