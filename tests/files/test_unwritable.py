"""Full disks, users who may only read, and forked readers."""

import os
import shutil
import subprocess
import sys
import textwrap

import pyarrow as pa
import pytest
from helpers import bag, rows

pytestmark = [pytest.mark.embedded, pytest.mark.slow]

PRELUDE = """
import io, os, shutil, sqlite3, subprocess, sys
import pyarrow as pa, pytest, cohabit
store = cohabit.open(sys.argv[1])

def read_all():
    assert store.sql("select count(*) as n from t").to_arrow()["n"].to_pylist() == [3]
    assert store.join("t", "other", on="v=k").stats.rows == 2
    store.get("f", sink := io.BytesIO())
    assert sink.getvalue() == b"data" and store.ls() and store.history() and store.status()
    assert store.check()["state"] == "healthy"
"""


def fill(store):
    store.load("t", pa.table({"k": [1, 2, 3], "v": [5, 6, 7]}), key="k")
    store.load("other", pa.table({"k": [5, 6]}), key="k", buckets=3)
    store.put(b"data", name="f")
    return store


def start(code, path, *wrapper):
    command = [*wrapper, sys.executable, "-c", PRELUDE + textwrap.dedent(code), path]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True)


def finish(process):
    out, err = process.communicate("\n", timeout=120)
    assert process.returncode == 0 and "Traceback" not in err, err
    return out


def set_writable(store, is_writable):
    for path in (store.path, *store.path.rglob("*")):
        path.chmod((0o555 if path.is_dir() else 0o444) | (0o200 if is_writable else 0))


@pytest.fixture
def powerless():
    """Starts a process that file modes hold back, as they do not hold back root."""
    if os.geteuid():
        return []
    if not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to give up its power")
    return ["setpriv", "--bounding-set=-dac_override,-fowner", "--inh-caps=-all"]


@pytest.fixture
def own_mounts():
    wrapper = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
    probe = [*wrapper, "mount", "-t", "tmpfs", "none", "/mnt"]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("a disk that fills up needs a mount namespace")
    return wrapper


@pytest.mark.parametrize("is_log_left", [False, True])
def test_a_user_who_may_only_read(store, powerless, is_log_left):
    fill(store)
    if is_log_left:
        crash = """
            held = sqlite3.connect(store.path / "catalog.sqlite")
            held.execute("select * from tables").fetchall()
            store.put(b"1", name="late")
            os._exit(0)
        """
        finish(start(crash, store.path))
        (store.path / "catalog.sqlite-shm").unlink()
    set_writable(store, False)
    code = f"""
        read_all()
        assert ("late" in str(store.ls())) == {is_log_left}
        for change in (lambda: store.drop("t"), lambda: store.put(b"", name="g"), store.vacuum):
            with pytest.raises(cohabit.StoreError, match="cannot write to the store"):
                change()
    """
    finish(start(code, store.path, *powerless))
    set_writable(store, True)


def test_such_a_user_keeps_the_files_of_a_running_query(store, powerless):
    set_writable(fill(store), False)
    code = """
        result = store.sql("select k from t order by k")
        print(flush=True)
        input()
        print(result.to_arrow()["k"].to_pylist())
    """
    reader = start(code, store.path, *powerless)
    reader.stdout.readline()
    set_writable(store, True)
    store.drop("t")
    assert store.vacuum()["removed"] == []
    assert finish(reader) == "[1, 2, 3]\n"
    assert store.vacuum()["removed"]


def test_an_open_store_notices_that_it_has_become_read_only_and_writable(store, powerless):
    code = """
        def set_writable(is_writable):
            for path in (store.path, *store.path.rglob("*")):
                path.chmod((0o555 if path.is_dir() else 0o444) | (0o200 if is_writable else 0))

        read_all()
        set_writable(False)
        read_all()
        with pytest.raises(cohabit.StoreError, match="cannot write to the store"):
            store.put(b"", name="g")
        set_writable(True)
        store.put(b"", name="g")
        assert store.ls("g")
    """
    finish(start(code, fill(store).path, *powerless))


def test_a_full_disk(store, tmp_path, own_mounts):
    fill(store).put(os.urandom(2 << 20), name="old")
    store.put(os.urandom(2 << 20), name="large")
    store.rm("old")
    (tmp_path / "disk").mkdir()
    code = f"""
        disk = store.path.parent
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=12m", "none", disk], check=True)
        shutil.copytree({str(store.path)!r}, store.path)

        def fill_up():
            with open(disk / "filler", "ab", buffering=0) as file, pytest.raises(OSError):
                while True:
                    file.write(bytes(4096))

        fill_up()
        read_all()
        place, restored = disk.parent / "backup", cohabit.open(disk.parent / "restored")
        assert store.backup(place).copied_files and store.backup(place, verify=True).verified
        assert cohabit.open(disk / "none").backup(place, verify=True).verified
        assert restored.restore(place).files == len(store.ls())
        with pytest.raises(cohabit.StoreError, match=f"the disk {{disk}} is full"):
            store.load("t", pa.table({{"k": [4]}}))
        (store.path / "catalog.reserve").rename(disk / "not ours")
        assert store.vacuum()["bytes"] == 2 << 20
        (disk / "not ours").rename(store.path / "catalog.reserve")
        fill_up()
        store.rm("large")
        fill_up()
        assert store.vacuum()["bytes"] == 2 << 20
        read_all()
        store.load("t", pa.table({{"k": [4]}}))
    """
    finish(start(code, tmp_path / "disk" / "store", *own_mounts))


def test_a_forked_child_keeps_its_files_when_its_parent_ends(store):
    code = """
        result = store.sql("select k from t order by k")
        if os.fork():
            sys.exit()
        input()
        print(result.to_arrow()["k"].to_pylist(), flush=True)
    """
    parent = start(code, fill(store).path)
    assert parent.wait(60) == 0
    store.load("t", pa.table({"k": [9]}), replace=True)
    assert store.vacuum()["removed"] == []
    assert finish(parent) == "[1, 2, 3]\n"
    assert store.vacuum()["removed"]


def test_a_child_that_is_forked_during_a_write_neither_undoes_nor_blocks_it(store):
    code = """
        def fork(stage, share):
            if (stage, share) == ("writing", 1):
                if (child := os.fork()) == 0:
                    sys.exit()
                os.waitpid(child, 0)

        cohabit.open(store.path, progress=fork).load("t", pa.table({"k": [4], "v": [8]}))
        store.vacuum()
    """
    finish(start(code, fill(store).path))
    assert rows(store.sql("select count(*), sum(v)::int from t")) == bag((4, 26))
