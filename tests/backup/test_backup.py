"""A backup restores to one version, anywhere, and nothing that is done to it passes unseen."""

import gzip
import json
import shutil
import tarfile
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest
import xxhash
from helpers import config_of, flip, replicas, rows, table_of, unmount
from small_stores import age, contents, day, load, objects

import cohabit
from cohabit import StoreError, UsageError
from cohabit.backup.places import Directory

pytestmark = pytest.mark.slow


@pytest.mark.also_on_hdfs
def test_a_store_goes_from_a_laptop_to_a_cluster_and_back(cluster, tmp_path, write):
    laptop, users = cohabit.open(tmp_path / "laptop"), write("users.csv", "k,land\n1,Peru\n")
    load(laptop, 0)
    laptop.load("users", users, colocate_with="events")
    laptop.load("lands", pa.table({"land": ["Peru"]}), everywhere=True)
    laptop.sql("CREATE VIEW known AS FROM events JOIN users USING (k)")
    laptop.sessionize("events").into("sessions")
    for name in ("a", "b"):
        laptop.put(b"same", name=f"notes/{name}", locator="notes")
    laptop.backup(tmp_path / "there")
    cluster.restore(tmp_path / "there")
    assert contents(cluster) == contents(laptop) and cluster.check()["problems"] == []
    assert {table["colocated"] for table in cluster.status()["tables"]} == {1}
    assert cluster.sql("FROM known").stats.rows == 2 and cluster.refresh()[0].how == "current"
    assert cluster.load("users", users).skipped_inputs == 1
    load(cluster, 1)
    assert cluster.refresh()[0].how == "part"
    assert rows(table_of(cluster, "sessions")) == rows(cluster.sessionize("events"))
    report = cluster.backup(f"file://{tmp_path}/there", verify=True)
    assert 0 < report.copied_files < report.files
    (back := cohabit.open(tmp_path / "back")).restore(tmp_path / "there")
    (back.path / "catalog.sqlite").unlink()
    back.recover()
    assert contents(back) == contents(cluster)
    assert back.vacuum()["removed"] == []


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_every_kind_of_table_of_every_format(tmp_path, place, restored, write, name):
    with tarfile.open(Path(__file__).parent.parent / "fixtures" / f"{name}.tar.gz") as archive:
        archive.extractall(tmp_path / "old", filter="data")
    old = cohabit.open(next((tmp_path / "old").rglob("catalog.sqlite")).parent)
    old.backup(place, verify=True)
    new = restored(config=write("nodes.toml", config_of(["/a/h1", "/a/h2", "/b/h3", "/b/h4"])))
    assert contents(new) == contents(old) and new.check()["problems"] == []
    described = [
        [(f["name"], f.get("attributes")) for f in each.ls() if f["table"] is None]
        for each in (old, new)
    ]
    assert described[0] == described[1]


def test_only_what_is_lacking_is_copied(small, place):
    assert small.status()["unprotected"] and "neither a second replica" in small.report()
    first, again = small.backup(place), small.backup(place)
    assert (first.copied_files, again.copied_files) == (first.files, 0)
    assert len(list(place.glob("manifests/*"))) == 1
    load(small, 1)
    assert small.backup(place).copied_files == first.files
    status = small.status()
    assert not status["unprotected"] and status["backup"]["age_seconds"] < 60
    assert "The last backup is" in small.report()


def test_loads_merges_and_a_vacuum_go_on_meanwhile(small, place, restored):
    load(small, 1)
    before = contents(small)

    def meanwhile(stage, share):
        if share == 0:
            load(small, 2)
            small.rebucket("events", buckets=2)
            small.vacuum()

    cohabit.open(small.path, progress=meanwhile).backup(place)
    assert contents(restored()) == before != contents(small)


def test_an_interrupted_backup_leaves_the_earlier_one_and_resumes(
    small, place, restored, monkeypatch
):
    small.backup(place)
    before, write = contents(small), Directory.write
    load(small, 1)

    def failing(self, path, *rest):
        if path.startswith("manifests"):
            raise KeyboardInterrupt
        write(self, path, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Directory, "write", failing)
        small.backup(place, keep="0")
    assert contents(restored()) == before
    assert small.backup(place).copied_files == 0
    assert contents(restored()) == contents(small)


def test_old_backups_are_kept_by_the_rule_and_erased_on_request(small, place, restored):
    first, before = small.backup(place, keep="2d").version, contents(small)
    small.delete("events", "k = 1")
    assert small.backup(place).pruned == 0 and contents(restored(as_of=first)) == before
    assert small.backup(place, keep="0").pruned == 1
    assert duckdb.sql(f"FROM '{place}/tables/*/*.parquet' WHERE k = 1").fetchall() == []
    with pytest.raises(UsageError, match="no backup as of"):
        restored(as_of=first)
    load(small, 1, replace=True)
    assert small.backup(place).pruned == 0
    age(place, 3)
    report = small.backup(place)
    assert report.pruned == 1 and len(objects(place)) == report.files


def test_another_store_or_a_diverged_copy_is_refused(small, place, restored, tmp_path, write):
    small.backup(place)
    copy = cohabit.open(shutil.copytree(small.path, tmp_path / "copy"))
    load(other := cohabit.open(tmp_path / "other"), 0)
    part, whole = restored(tables="events"), restored()
    for store in (small, copy):
        load(store, 1)
    small.backup(place)
    kept = sorted(place.rglob("*"))
    for store, reason in (other, "another"), (part, "another"), (copy, "diverg"), (whole, "diverg"):
        with pytest.raises(UsageError, match=reason):
            store.backup(place, keep="0")
    assert sorted(place.rglob("*")) == kept
    for wrong in (small.path / "backup", other.path, write("mine/notes.txt", "").parent):
        with pytest.raises(UsageError, match=r"inside the store|is no backup"):
            small.backup(wrong)


def test_a_copy_cannot_prune_beside_a_running_backup(small, place, restored, tmp_path):
    small.backup(place)
    copy, refusals = cohabit.open(shutil.copytree(small.path, tmp_path / "copy")), []
    load(small, 1)

    def meanwhile(stage, share):
        with pytest.raises(StoreError, match="is backing up") as refusal:
            copy.backup(place, keep="0")
        refusals.append(refusal)

    cohabit.open(small.path, progress=meanwhile).backup(place)
    assert refusals and contents(restored()) == contents(small)


@pytest.mark.parametrize("harm", [flip, Path.unlink, lambda path: path.write_bytes(b"")])
def test_verify_finds_a_bad_file_and_the_next_backup_mends_it(small, place, tmp_path, harm):
    small.backup(place)
    harm(bad := objects(place)[0])
    new = cohabit.open(tmp_path / "new")
    for attempt in (small.backup, new.backup):
        with pytest.raises(StoreError, match=bad.name):
            attempt(place, verify=True)
    with pytest.raises(StoreError, match=bad.name):
        new.restore(place)
    assert small.backup(place).copied_files == 1 and small.backup(place, verify=True).verified
    new.restore(place)
    assert contents(new) == contents(small)


def test_only_a_good_replica_is_copied(cluster, place, restored):
    load(cluster, 0)
    before, copies = contents(cluster), list(replicas(cluster, cluster.ls()[0]["name"]).values())
    for path in copies:
        flip(path)
    assert cluster.backup(place).partial and len(objects(place)) == len(cluster.ls()) - 1
    flip(copies[-1])
    cluster.backup(place)
    assert contents(restored()) == before


def test_restore_overwrites_nothing_and_takes_chosen_tables(small, place, restored):
    small.load("users", day(0), colocate_with="events")
    small.backup(place)
    with pytest.raises(UsageError, match="overwrites none"):
        small.restore(place)
    with pytest.raises(UsageError, match="did you mean 'users'"):
        restored(tables="user")
    assert contents(restored(tables=["users"])) == {"users": contents(small)["users"]}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"name":"note"', '"name":"../../../outside"'),
        ('"path":"files/', '"path":"../files/'),
        ('"bucket":0,', '"bucket":"/../../outside",'),
        ('"catalog":"groups"', '"catalog":"nodes"'),
        ('"bucket":0,"rows":', '"bucket":0,"rows":1'),
    ],
)
def test_a_manifest_that_was_tampered_with_is_refused(small, place, tmp_path, old, new):
    small.put(b"text", name="note")
    small.backup(place)
    (path,) = place.glob("manifests/*")
    header, _, body = gzip.decompress(path.read_bytes()).decode().partition("\n")
    assert old in body
    body = body.replace(old, new).encode()
    path.write_bytes(gzip.compress(f"{header}\n".encode() + body))
    signed = f"{path.name.rpartition('-')[0]}-{xxhash.xxh3_64_hexdigest(body)}.jsonl.gz"
    for name in (path.name, signed):
        path = path.rename(path.with_name(name))
        with pytest.raises(StoreError, match="is damaged"):
            cohabit.open(tmp_path / "new").restore(place)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["backup", "store"]


def test_repair_fetches_just_the_lost_files(store, place):
    store.init(nodes=3, replicas=1)
    load(store, 0)
    store.backup(place)
    before, (first, second, _) = contents(store), store.ls()
    flip(*replicas(store, first["name"]).values())
    unmount(store, *second["nodes"])
    lost = sorted([first["name"], second["name"]])
    assert sorted(store.repair(from_=place, dry_run=True)["fetched"]) == lost
    assert store.check()["state"] == "lost"
    assert sorted(store.repair(from_=f"file://{place}")["fetched"]) == lost
    assert contents(store) == before


@pytest.mark.on_hdfs
def test_repair_fetches_a_file_that_hdfs_has_lost(store, place):
    from urllib.parse import urlsplit

    from helpers import hdfs, path_of

    load(store, 0)
    store.backup(place)
    before, url = contents(store), path_of(store, store.ls()[0]["name"])
    hdfs(url).delete(urlsplit(url).path)
    assert len(store.repair(from_=place)["fetched"]) == 1 and contents(store) == before


def test_the_rows_can_be_had_without_cohabit(small, place):
    small.backup(place)
    load(small, 1, replace=True)
    small.backup(place)
    with gzip.open(max(place.glob("manifests/*"))) as manifest:
        paths = [f"{place}/{line['path']}" for line in map(json.loads, manifest) if "path" in line]
    assert rows(duckdb.read_parquet(paths).to_arrow_table()) == rows(day(1))


def test_the_commands(cli, store, place, tmp_path):
    load(store, 0)
    assert "neither a second replica nor a backup" in cli("status").stdout
    assert "copied 3 of them" in cli("backup", place).stderr
    assert "the last backup is" in cli("status").stdout
    flip(*replicas(store, store.ls()[0]["name"]).values())
    assert "fetched 1 file" in cli("repair", "--from", place).stderr
    assert "restored version" in cli("restore", place, "--store", tmp_path / "new").stderr
    flip(objects(place)[0])
    assert "cannot be restored" in cli("backup", place, "--verify", code=1).stderr


def test_a_frozen_store_and_its_backup_still_open(tmp_path, restored):
    """Do not regenerate the fixture: it proves that old backups still restore."""
    with tarfile.open(
        Path(__file__).parent.parent / "fixtures" / "format-2-backup.tar.gz"
    ) as archive:
        archive.extractall(tmp_path, filter="data")
    for store in (cohabit.open(tmp_path / "store"), restored()):
        query = (
            "SELECT typeof(u), j->>'n', typeof(v), tz::text, typeof(s.id) FROM typed WHERE v[1] = 3"
        )
        assert list(rows(store.sql(query))) == [("UUID", "3", "FLOAT[2]", "03:00:00+02", "UUID")]
        doubled = store.sql("FROM doubled")
        assert sorted(doubled.to_arrow()[1].to_pylist()) == [0, 2, 4, 6]
        assert doubled.explain().tier == 2 and contents(store)["notes/a.txt"] == (None, b"a note")
