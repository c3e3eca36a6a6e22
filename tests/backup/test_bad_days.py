"""Backup and restore save all that can be had when something is broken, and say what is missing."""

import errno
import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest
from helpers import files_in_catalog, files_on_disk, flip, lose_catalog, replicas, rows, unmount
from small_stores import age, change_marker, contents, day, load, manifests, objects

import cohabit
from cohabit import StoreError, UsageError
from cohabit.backup.places import Directory
from cohabit.backup.repository import Repository
from cohabit.common.system import durable

pytestmark = pytest.mark.slow


def lose(store, file):
    for path in replicas(store, file["name"]).values():
        path.unlink()


def killed(*arguments, **options):
    raise KeyboardInterrupt


@pytest.mark.also_on_hdfs
def test_give_up_restores_all_but_the_bad_files(store, tmp_path, place, write):
    old = cohabit.open(tmp_path / "old")
    source = write("a.csv", "k\n" + "".join(f"{k}\n" for k in range(80)))
    old.load("t", source, key="k", buckets=8)
    for name in ("kept", "gone"):
        old.put(name.encode(), name=name)
    old.backup(place)
    flip(next(place.glob("tables/t/*_00003.parquet")), 20)
    with pytest.raises(StoreError, match=r"(?s)checksum is wrong.*--give-up"):
        store.restore(place)
    next(path for path in objects(place) if path.read_bytes() == b"gone").unlink()
    with pytest.raises(StoreError, match=r"(?s)it is missing.*--give-up"):
        store.restore(place)
    report = store.restore(f"file://{place}", give_up=True)
    lost = next(file["rows"] for file in old.ls() if file["bucket"] == 3)
    assert report.partial and report.files == 8
    assert [(each["table"], each["bucket"], each["rows"]) for each in report.given_up] == [
        (None, None, None),
        ("t", 3, lost),
    ]
    assert report.given_up[0]["name"] == "gone" and report.given_up[1]["inputs"] == [str(source)]
    assert store.check()["problems"] == [] and files_on_disk(store) == files_in_catalog(store)
    with pytest.raises(UsageError, match="another store"):
        store.backup(place, keep="0")
    lose_catalog(store)
    store.recover()
    assert store.sql("FROM t").to_arrow().num_rows == 80 - lost
    assert store.load("t", source).restored_rows == lost
    old.rm("gone")
    assert contents(store) == contents(old)


def test_give_up_draws_a_layer_again(tmp_path, place, restored):
    old = cohabit.open(tmp_path / "old")
    lines = [f"LINESTRING ({n} 0, {n + 9} 9)" for n in range(40)]
    old.load(
        "roads", pa.table({"n": range(40), "wkt": lines}), geometry="wkt", crs="none", buckets=4
    )
    old.backup(place)
    for directory in ("roads", "roads.copies"):
        flip(min(place.glob(f"tables/{directory}/*")))
    new = restored(give_up=True)
    left = set(new.sql("SELECT n FROM roads").to_arrow()["n"].to_pylist())
    pairs = [rows(each.sjoin("roads", "roads").to_arrow().select([0, 2])) for each in (old, new)]
    assert 0 < len(left) < 40
    assert pairs[1] == {pair: 1 for pair in pairs[0] if left.issuperset(pair)}


@pytest.mark.parametrize("harm", [lambda path: flip(path, 30), lambda path: path.unlink()])
def test_give_up_goes_back_past_a_bad_manifest(small, place, tmp_path, harm):
    first, before = small.backup(place).version, contents(small)
    load(small, 1)
    small.backup(place)
    harm(manifests(place)[-1])
    new = cohabit.open(tmp_path / "new")
    with pytest.raises(StoreError, match=f"(?s)is (damaged|missing).*--as-of {first}"):
        new.restore(place)
    report = new.restore(place, give_up=True)
    assert (report.version, report.partial, report.given_up) == (first, True, ())
    assert contents(new) == before


def test_give_up_goes_past_files_that_the_disk_cannot_read(small, place, tmp_path, monkeypatch):
    first, (*_, run) = small.backup(place).version, objects(place)
    load(small, 1)
    small.backup(place)
    bad, read = {run, manifests(place)[-1], place / "cohabit-backup.json"}, Directory.read

    def failing(self, path, size):
        if place / path in bad:
            raise StoreError("Input/output error")
        return read(self, path, size)

    monkeypatch.setattr(Directory, "read", failing)
    new = cohabit.open(tmp_path / "new")
    with pytest.raises(StoreError, match="Input/output error"):
        new.restore(place)
    report = new.restore(place, give_up=True)
    assert (report.version, report.files, len(report.given_up)) == (first, 2, 1)


def test_a_store_with_a_lost_file_makes_a_partial_backup(store, place, restored):
    store.init(nodes=3, replicas=1)
    load(store, 0)
    before, (file, *others) = contents(store), store.ls()
    unmount(store, *file["nodes"])
    report = store.backup(f"file://{place}")
    assert (report.partial, report.missing, report.files) == (True, (file["name"],), len(others))
    assert store.status()["backup"] is None
    for attempt in (store.backup, cohabit.open(place.parent / "none").backup):
        with pytest.raises(StoreError, match="is partial"):
            attempt(place, verify=True)
    with pytest.raises(StoreError, match=r"(?s)is partial.*--give-up"):
        restored()
    assert len(contents(restored(give_up=True))["events"]) == 12 - file["rows"]
    store.load("events", day(0), replace=True)
    assert not store.backup(place, verify=True).partial and contents(restored()) == before


def test_a_partial_backup_supersedes_none(small, place, restored):
    whole, before = small.backup(place).version, contents(small)
    load(small, 1)
    small.compact()
    lose(small, small.ls()[0])
    for _ in range(2):
        assert small.backup(place, keep="0").partial
        age(place, 90)
        small.put(b"", name=f"note {len(manifests(place))}")
    assert small.backup(place).pruned == 0 and contents(restored(as_of=whole)) == before


def test_a_lost_file_that_the_place_has_stays_there(small, place, restored):
    small.backup(place)
    for name in ("a", "b"):
        small.put(b"twins", name=name)
    before = contents(small)
    for file in small.ls():
        if file["name"] != "b":
            lose(small, file)
    report = small.backup(place, keep="0", verify=True)
    assert not report.partial and contents(restored()) == before


@pytest.mark.parametrize("is_listed_in_marker", [True, False])
def test_removed_manifests_are_reported_and_their_files_kept(small, place, is_listed_in_marker):
    small.backup(place)
    kept = objects(place)
    load(small, 1, replace=True)
    shutil.rmtree(place / "manifests")
    if not is_listed_in_marker:
        change_marker(place)
    for store in (cohabit.open(place.parent / "none"), small):
        with pytest.raises(StoreError, match="backups are missing"):
            store.backup(place, verify=True)
    assert small.backup(place, verify=True).copied_files == 0
    assert set(kept) < set(objects(place))
    age(place, 31)
    assert small.backup(place).files == len(objects(place))


def test_no_file_is_deleted_while_a_manifest_between_others_is_unknown(small, place, caplog):
    small.backup(place)
    age(place, 40)
    for number in (1, 2):
        load(small, number, replace=True)
        small.backup(place)
    kept = objects(place)
    manifests(place)[1].unlink()
    change_marker(place)
    small.backup(place)
    assert objects(place) == kept and "a manifest is missing" in caplog.text


@pytest.mark.parametrize("takes_empty_files", [True, False])
def test_a_full_place_is_pruned_first(small, place, restored, monkeypatch, takes_empty_files):
    small.backup(place)
    load(small, 1, replace=True)
    small.backup(place)
    room, replacing = len(objects(place)), durable.replacing

    def limited(path, sync):
        is_limited = "part-" in path.name or (not takes_empty_files and "running" in path.parts)
        if path.is_relative_to(place) and is_limited and len(objects(place)) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replacing(path, sync=sync)

    monkeypatch.setattr(durable, "replacing", limited)
    load(small, 2, replace=True)
    with pytest.raises(StoreError, match="No space left"):
        small.backup(place)
    assert len(manifests(place)) == 2
    assert small.backup(place, keep="0").pruned == 2 and contents(restored()) == contents(small)
    good, before = small.backup(place).version, contents(small)
    room = len(objects(place))
    load(small, 3)
    with pytest.raises(StoreError, match="No space left"):
        small.backup(place, keep="0")
    assert contents(restored(as_of=good)) == before


def test_the_last_good_backup_stays_though_a_later_one_is_damaged(
    small, place, restored, monkeypatch
):
    good, before, old = small.backup(place).version, contents(small), objects(place)
    load(small, 1, replace=True)
    small.backup(place)
    flip(min(set(objects(place)) - set(old)))
    with pytest.raises(StoreError, match="1 bad file"):
        small.backup(place, verify=True)
    load(small, 2, replace=True)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("cohabit.backup.transfer.upload", killed)
        small.backup(place, keep="0")
    assert contents(restored(as_of=good)) == before


def test_a_key_that_may_not_delete(small, place, restored, monkeypatch, caplog):
    def refuse(self, paths):
        if paths:
            raise StoreError("access is refused")

    monkeypatch.setattr(Directory, "delete", refuse)
    for number in range(3):
        earlier = set(objects(place))
        monkeypatch.setattr("socket.gethostname", lambda number=number: f"container-{number}")
        load(small, number, replace=True)
        small.backup(place)
    assert caplog.text == ""
    flip(min(set(objects(place)) - earlier))
    with pytest.raises(StoreError, match="1 bad file"):
        small.backup(place, verify=True)
    age(place, 40)
    assert [small.backup(place).copied_files for _ in range(2)] == [1, 0]
    assert "expired backups stay: access is refused" in caplog.text
    with pytest.raises(StoreError, match="are not erased"):
        small.backup(place, keep="0")
    assert contents(restored()) == contents(small)


@pytest.mark.parametrize("command", ["restore", "check", "ls", "status"])
def test_the_next_command_completes_a_killed_restore(small, place, tmp_path, monkeypatch, command):
    small.backup(place)
    new = cohabit.open(tmp_path / "new").init()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("cohabit.files.commit.journal.ship", killed)
        new.restore(place)
    getattr(new, command)(*[place] * (command == "restore"))
    assert len(list(new.path.glob("nodes/*/tables/events/part-*"))) == len(small.ls())
    lose_catalog(new)
    new.recover()
    assert new.restore(place).files == len(small.ls()) and contents(new) == contents(small)
    load(new, 1)
    with pytest.raises(UsageError, match="overwrites none"):
        new.restore(place)


def test_a_restore_that_is_killed_before_it_gives_up_hides_no_loss(
    small, place, tmp_path, monkeypatch
):
    small.backup(place)
    flip(objects(place)[0])
    new = cohabit.open(tmp_path / "new")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("cohabit.backup.restoring.give_up_files", killed)
        new.restore(place, give_up=True)
    assert new.check()["state"] == "lost"
    with pytest.raises(StoreError, match="no replica"):
        contents(new)
    with pytest.raises(StoreError, match="--give-up"):
        new.restore(place)
    assert len(new.restore(place, give_up=True).given_up) == 1
    assert new.check()["state"] == "healthy"


def test_of_two_first_backups_at_once_one_owns_the_place(small, place, tmp_path, monkeypatch):
    load(other := cohabit.open(tmp_path / "other"), 1)
    both, waited, listing = threading.Barrier(2, timeout=60), set(), Directory.listing

    def in_step(self, directory):
        # Each has found the place empty and written its claim, and then sees the other's.
        if directory != "running" or threading.get_ident() in waited:
            return listing(self, directory)
        waited.add(threading.get_ident())
        both.wait()
        found = listing(self, directory)
        both.wait()
        return found

    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(Directory, "listing", in_step)
        patch.setattr("cohabit.backup.claims._PAUSES_SECONDS", [0.01] * 6000)
        attempts = {store: pool.submit(store.backup, place) for store in (small, other)}
    (owner,) = (store for store in attempts if not attempts[store].exception())
    assert owner.backup(place, verify=True).copied_files == 0
    with pytest.raises(UsageError, match="backups of another store"):
        (other if owner is small else small).backup(place)


def test_a_first_backup_that_is_overtaken_leaves_the_place_to_the_other(
    small, place, tmp_path, monkeypatch
):
    load(other := cohabit.open(tmp_path / "other"), 1)
    owner = Repository.owner

    def overtaken(self, inventory):
        monkeypatch.undo()
        found = owner(self, inventory)
        other.backup(place)
        return found

    monkeypatch.setattr(Repository, "owner", overtaken)
    with pytest.raises(UsageError, match="backups of another store"):
        small.backup(place)
    # An earlier release has left the marker of the store that lost.
    change_marker(place, store="another")
    assert other.backup(place).copied_files == 0


@pytest.mark.parametrize("time", ["0001-01-01", "0001-01-01T00:00+14:00", "2001-01-01"])
def test_a_time_before_all_backups_is_refused(small, place, restored, time):
    small.backup(place)
    with pytest.raises(UsageError, match=r"out of range|no backup as of"):
        restored(as_of=time)


def test_the_advice_for_a_derived_table_without_its_input_works(
    cli, store, place, tmp_path, caplog
):
    load(old := cohabit.open(tmp_path / "old"), 0)
    old.sessionize("events").into("sessions")
    old.sql("SELECT k, count(*) AS n FROM sessions GROUP BY k").into("counts")
    old.backup(place)
    store.restore(place, tables=["sessions", "counts"])
    assert "'counts' cannot be refreshed without 'events'" in caplog.text
    advice = "counts is stale, as 'events' is gone; once that is loaded again, `cohabit refresh"
    assert advice in cli("status").stdout
    load(store, 1)
    assert [each.how for each in store.refresh("counts")] == ["whole", "whole"]


def test_a_partial_result_has_its_own_exit_code(cli, store, place, tmp_path):
    load(store, 0)
    lose(store, file := store.ls()[0])
    saved = cli("backup", place, "--json", code=3)
    assert json.loads(saved.stdout)["missing"] == [file["name"]] and "is partial" in saved.stderr
    brought = cli("restore", place, "--store", tmp_path / "new", "--give-up", code=3)
    assert f"gave up {file['rows']} rows in bucket {file['bucket']} of events" in brought.stdout


def test_keeping_nothing_clears_a_place_that_a_first_backup_has_filled(small, place, monkeypatch):
    def interrupted(step, **options):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(f"cohabit.backup.{step}", killed)
            small.backup(place, **options)

    interrupted("saving.packed_body")
    wanted = objects(place)
    small.put(b"too large", name="large")
    interrupted("saving.packed_body")
    small.rm("large")
    small.put(b"small", name="small")
    interrupted("transfer.upload")
    assert len(objects(place)) == len(wanted) + 1
    interrupted("transfer.upload", keep="0")
    assert objects(place) == wanted


def test_an_erasure_deletes_a_manifest_that_was_cut_off(small, place):
    small.backup(place)
    (whole,) = manifests(place)
    shutil.copy(whole, durable.partial_path(whole, "0a1b2c3d"))
    small.backup(place, keep="0")
    assert list(whole.parent.iterdir()) == [whole]


def test_an_erasure_that_is_put_off_says_so(small, place, caplog):
    small.backup(place)
    load(small, 1, replace=True)
    manifests(place)[0].unlink()
    with pytest.raises(StoreError, match=r"(?s)backups are missing.*a second `--keep 0`"):
        small.backup(place, keep="0")
    assert small.backup(place, keep="0").files == len(objects(place))
    load(small, 2, replace=True)
    lose(small, small.ls()[0])
    assert small.backup(place, keep="0").partial and "are not all erased" in caplog.text
    manifests(place)[-1].unlink()
    with pytest.raises(StoreError, match="is partial"):
        small.backup(place, keep="0")


def test_the_advice_for_a_bad_file_works_in_a_place_that_takes_no_note(small, place, monkeypatch):
    def full(self, paths):
        raise StoreError("No space left on device")

    small.backup(place)
    flip(bad := objects(place)[0])
    monkeypatch.setattr(Repository, "set_damaged", full)
    with pytest.raises(StoreError, match="once they are deleted there"):
        small.backup(place, verify=True)
    bad.unlink()
    assert small.backup(place).copied_files == 1 and small.backup(place, verify=True).verified


@pytest.mark.parametrize("damaged", ["a", "b"])
def test_repair_takes_any_good_file_with_the_same_bytes(tmp_path, place, damaged):
    store = cohabit.open(tmp_path / "store")
    for name in "ab":
        store.load(name, day(0), key="k", buckets=1)
    store.backup(place)
    before = contents(store)
    flip(*place.glob(f"tables/{damaged}/*"))
    for file in store.ls():
        lose(store, file)
    assert store.repair(from_=place, give_up=True)["given_up"] == [] and contents(store) == before


def test_a_name_with_an_impossible_date_is_no_manifest(small, place, restored):
    small.backup(place)
    (place / f"manifests/00000009-20251399T000000Z-{'0' * 16}.jsonl.gz").touch()
    assert contents(restored()) == contents(small)


@pytest.mark.parametrize("name", ["events", "note"])
def test_undo_names_the_restore_that_has_ended_history(small, place, restored, name):
    small.put(b"", name="note")
    small.backup(place)
    with pytest.raises(UsageError, match=r"(?s)a restore .* has ended the history.*--as-of"):
        restored().undo(name)
