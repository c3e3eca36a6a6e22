"""Whichever call of a file system fails or ends early, a load has all rows or commits nothing."""

import errno
import glob
import gzip
import os
from itertools import count
from pathlib import Path

import failing_filesystem
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from failing_filesystem import FAULTS, FailingDisk, FailingFileSystem
from helpers import bag, rows

from cohabit import CohabitError, InputError
from cohabit.common.user_input import matching_paths

NAMES = ["a/1.csv", "a/b/2.csv", "c/3.csv"]
ALL = bag((300, sum(range(300))))


@pytest.fixture(autouse=True)
def no_pauses():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cohabit.common.remote.FIRST_PAUSE_SECONDS", 0)
        yield


def fill(folder):
    for number, name in enumerate(NAMES):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        keys = range(100 * number, 100 * number + 100)
        (folder / name).write_text("k\n" + "".join(f"{key}\n" for key in keys))
    (folder / "a/_temporary").mkdir()


def load_with_each_fault(store, disk, pattern, fault, kinds=None):
    """Return the calls whose fault has stopped the load."""
    url, stopped = disk.url + pattern, []
    disk.heal()
    assert store.load("t", url, key="k", buckets=1, replace=True).rows == 300
    for call in disk.each_call(fault, kinds=kinds):
        before = store.history("t")
        try:
            store.load("t", url, replace=True)
        except CohabitError as error:
            assert error.message.startswith("cannot read failing://"), call
            assert store.history("t") == before
            stopped.append(call)
        else:
            assert rows(store.sql("SELECT count(*), sum(k) FROM t")) == ALL, call
    return stopped


@pytest.mark.embedded
@pytest.mark.slow
@pytest.mark.parametrize(("pattern", "etags"), [("", False), ("/*", True)])
def test_each_call_fails_in_turn(store, tmp_path, pattern, etags):
    fill((disk := FailingDisk(tmp_path, etags=etags)).files)
    for fault in FAULTS:
        stopped = load_with_each_fault(store, disk, pattern, fault)
        assert bool(stopped) == (fault not in ("once", "short")), fault
    assert not any("_temporary" in call.path for call in disk.calls)


@pytest.mark.on_ray
@pytest.mark.parametrize(("fault", "stopped"), [("short", 0), ("broken", 3)])
def test_each_read_on_the_nodes_fails_in_turn(cluster, tmp_path, fault, stopped):
    fill((disk := FailingDisk(tmp_path, etags=True)).files)
    assert len(load_with_each_fault(cluster, disk, "", fault, ["read"])) == stopped


@pytest.mark.embedded
def test_a_file_that_has_shrunk_since_it_was_listed_is_read_as_it_is(store, tmp_path, monkeypatch):
    fill((disk := FailingDisk(tmp_path)).files)
    opened = FailingFileSystem._open

    def shrinking(system, path, **options):
        Path(path).write_text("k\n7\n")
        return opened(system, path, **options)

    monkeypatch.setattr(FailingFileSystem, "_open", shrinking)
    assert store.load("t", f"{disk.url}/c", key="k").rows == 1


@pytest.mark.embedded
@pytest.mark.parametrize("count", [1, 5000])
def test_an_object_that_the_server_unpacks(store, tmp_path, monkeypatch, count):
    """Google Cloud Storage lists the packed size, ignores ranges, and sends the plain bytes."""
    disk, listed = FailingDisk(tmp_path, etags=True), failing_filesystem._info
    (disk.files / "a.csv").write_bytes(gzip.compress(b"k\n" + b"7\n" * count))
    monkeypatch.setattr(
        FailingFileSystem,
        "cat_file",
        lambda system, path, **span: gzip.decompress(Path(path).read_bytes()),
    )
    with pytest.raises(InputError, match=r"bytes"):
        store.load("t", disk.url, key="k")
    monkeypatch.setattr(
        failing_filesystem, "_info", lambda path: listed(path) | {"contentEncoding": "gzip"}
    )
    assert [store.load("t", disk.url, key="k").rows for _ in range(2)] == [count, 0]


@pytest.mark.embedded
@pytest.mark.parametrize("pattern", ["", "/t/*.parquet"])
@pytest.mark.parametrize("fault", ["once", "broken", "denied"])
def test_a_lake_table_is_never_taken_for_plain_files(store, tmp_path, pattern, fault):
    disk = FailingDisk(tmp_path)
    (disk.files / "t/.hoodie").mkdir(parents=True)
    (disk.files / "t/.hoodie/hoodie.properties").write_text("")
    pq.write_table(pa.table({"k": [1]}), disk.files / "t/a.parquet")
    with pytest.raises(CohabitError, match="Hudi"):
        store.load("t", disk.url + pattern, key="k")
    for _ in disk.each_call(fault):
        with pytest.raises(CohabitError, match=r"Hudi|cannot read|may not be listed"):
            store.load("t", disk.url + pattern, key="k")


@pytest.mark.embedded
def test_one_file_needs_no_right_to_list(store, tmp_path, monkeypatch, caplog):
    def denied(system, path, **options):
        raise PermissionError(path)

    disk = FailingDisk(tmp_path)
    pq.write_table(pa.table({"k": [1]}), disk.files / "a.parquet")
    monkeypatch.setattr(FailingFileSystem, "ls", denied)
    assert store.load("t", f"{disk.url}/a.parquet", key="k").rows == 1
    assert caplog.text.count("may not be listed") == 1


@pytest.mark.embedded
def test_a_link_to_a_folder_is_followed_at_a_url(store, tmp_path):
    fill(tmp_path / "real")
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a").symlink_to(tmp_path / "real/c")
    assert store.load("t", f"file://{tmp_path}/in/*/*.csv", key="k").rows == 100


COMMANDS = {
    "load": lambda store, path: store.load("t", path, key="k", replace=True, buckets=1).rows / 100,
    "put": lambda store, path: store.put(path, replace=True).files,
    "table": lambda store, path: store.sql("FROM g", tables={"g": path}).to_arrow().num_rows / 100,
}


@pytest.mark.embedded
@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(("pattern", "files"), [("", 3), ("/*/*.csv", 2), ("/**/*.csv", 3)])
def test_a_local_folder_that_cannot_be_read(store, tmp_path, monkeypatch, command, pattern, files):
    fill(root := tmp_path / "input")
    store.init()
    calls, failing = count(), -1

    def spoiled(real):
        def call(path, *arguments, **options):
            if str(path).startswith(f"{root}/") and next(calls) == failing:
                raise OSError(errno.EACCES, "Permission denied", str(path))
            return real(path, *arguments, **options)

        return call

    for name in ("listdir", "scandir", "stat"):
        monkeypatch.setattr(os, name, spoiled(getattr(os, name)))
    assert COMMANDS[command](store, f"{root}{pattern}") == files
    messages = []
    for failing in range(next(calls)):  # noqa: B007 - `spoiled` reads it
        calls = count()
        try:
            assert COMMANDS[command](store, f"{root}{pattern}") == files
        except InputError as error:
            messages.append(error.message)
    assert f"cannot read {root}/c: Permission denied" in messages


@pytest.mark.parametrize(
    "pattern", ["*", "**", "**/*.csv", "a/**", "*/b/?.csv", "[ac]/*", ".*/*", "**/b/**", "x/*"]
)
def test_local_globs_match_what_pythons_do(tmp_path, monkeypatch, pattern):
    fill(tmp_path)
    (tmp_path / ".git").mkdir()
    (tmp_path / ".git/4.csv").touch()
    (tmp_path / "link").symlink_to(tmp_path / "a")
    monkeypatch.chdir(tmp_path)
    for given in (pattern, f"{tmp_path}/{pattern}"):
        expected = {Path(match) for match in glob.glob(given, recursive=True)}  # noqa: PTH207
        assert matching_paths(Path(given)) == sorted(expected, key=str)
