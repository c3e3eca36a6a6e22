"""Each call to a backup's place fails, or gives too little, in turn. Nothing is lost by that."""

import itertools
import shutil
from contextlib import suppress

import pyarrow as pa
import pytest
from failing_filesystem import FailingDisk, FailingFileSystem
from helpers import replicas
from small_stores import age, change_marker, manifests, objects

import cohabit
from cohabit import CohabitError

pytestmark = pytest.mark.slow

FAULTS = ["broken", "missing", "short", "short listing"]


@pytest.fixture
def disk(tmp_path, monkeypatch):
    monkeypatch.setattr("cohabit.common.remote.FIRST_PAUSE_SECONDS", 0)
    return FailingDisk(tmp_path / "disk")


@pytest.fixture
def saved(tmp_path, disk):
    """A store with three backups, of which the first has expired. No two have the same file."""
    store = cohabit.open(tmp_path / "store")
    for number in range(3):
        replace_rows(store, number)
        store.backup(disk.url)
    age(disk.files, 40, count=2)
    return store


@pytest.fixture
def each_fault(disk, monkeypatch):
    """Yields once without a fault, and then once for each call that the first run has made."""

    def spoil(fault):
        disk.heal()
        yield None
        if fault != "short listing":
            yield from disk.each_call(fault)
            return
        count, ls = sum(call.kind == "list" for call in disk.calls), FailingFileSystem.ls
        for number, kept in itertools.product(range(count), [slice(1, None), slice(-1)]):

            def short(*arguments, number=number, kept=kept, calls=itertools.count(), **options):  # noqa: B008
                return ls(*arguments, **options)[kept if next(calls) == number else slice(None)]

            monkeypatch.setattr(FailingFileSystem, "ls", short)
            yield number, kept
        monkeypatch.setattr(FailingFileSystem, "ls", ls)

    return spoil


def replace_rows(store, number):
    store.load("t", pa.table({"k": [number]}), key="k", buckets=1, replace=True)


def held(place):
    return {path: path.read_bytes() for path in (*manifests(place), *objects(place))}


def file_bytes(store):
    return [
        path.read_bytes() for file in store.ls() for path in replicas(store, file["name"]).values()
    ]


@pytest.mark.parametrize("fault", [*FAULTS, "down"])
def test_a_backup_deletes_only_what_has_expired(saved, disk, each_fault, tmp_path, fault):
    place, start = disk.files, tmp_path / "start"
    if fault == "short listing":
        change_marker(place)
    shutil.copytree(place, start)
    replace_rows(saved, 3)
    before, expired, failures = held(place), set(), 0
    for call in each_fault(fault):
        try:
            report = saved.backup(disk.url)
        except CohabitError:
            report, failures = None, failures + 1
        now = held(place)
        if call is None:
            expired = before.keys() - now.keys()
            assert len(expired) == 2
        assert all(now.get(path) == before[path] for path in before.keys() - expired), call
        assert expired <= now.keys() or manifests(place)[0] not in expired, call
        if report:
            assert not report.partial and len(set(manifests(place)) - before.keys()) == 1, call
            assert manifests(place)[-1].name.startswith("00000004"), call
            assert cohabit.open(tmp_path / "none").backup(place, verify=True).verified, call
        shutil.rmtree(place)
        shutil.copytree(start, place)
    assert failures or fault.startswith("short")


@pytest.mark.parametrize("fault", ["broken", "missing"])
def test_an_erasure_is_complete_or_fails(saved, disk, each_fault, tmp_path, fault):
    place, start = disk.files, shutil.copytree(disk.files, tmp_path / "start")
    for call in each_fault(fault):
        with suppress(CohabitError):
            saved.backup(disk.url, keep="0")
            assert len(held(place)) == 2, call
        assert cohabit.open(tmp_path / "none").backup(place, verify=True).verified, call
        shutil.rmtree(place)
        shutil.copytree(start, place)


@pytest.mark.parametrize(
    ("fault", "give_up"), [*((fault, False) for fault in FAULTS), ("broken", True), ("down", True)]
)
def test_a_restore_gives_the_last_backup_or_fails(
    saved, disk, each_fault, tmp_path, fault, give_up
):
    new, expected = cohabit.open(tmp_path / "new"), file_bytes(saved)
    for call in each_fault(fault):
        try:
            assert not new.restore(disk.url, give_up=give_up).partial, call
        except CohabitError:
            assert call is not None and fault not in ("short", "short listing"), call
            assert not new.path.exists() or not new.ls(), call
        else:
            assert file_bytes(new) == expected, call
            shutil.rmtree(new.path)


@pytest.mark.parametrize("fault", [*FAULTS, "down"])
def test_repair_never_gives_up_a_file_that_the_backup_has(saved, disk, each_fault, fault):
    (path,) = replicas(saved, saved.ls()[0]["name"]).values()
    expected = file_bytes(saved)
    for call in each_fault(fault):
        path.unlink(missing_ok=True)
        try:
            report = saved.repair(from_=disk.url, give_up=True)
        except CohabitError:
            assert call is not None and len(saved.ls()) == 1
        else:
            assert (len(report["fetched"]), report["given_up"]) == (1, []), call
            assert file_bytes(saved) == expected
