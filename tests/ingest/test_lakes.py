"""Repeated loads of Delta and Iceberg tables, against what their own libraries read."""

import json
import shutil
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import pytest
import xxhash
from helpers import flip, lose_catalog, replicas, rows, table_of, types
from lake_writers import Delta, Iceberg, numbered
from s3_server import KEY, SECRET

import cohabit
from cohabit import InputError, UsageError
from cohabit.catalog.records import Content
from cohabit.tables.publish import Publisher

pytestmark = pytest.mark.slow
embedded = pytest.mark.embedded


@pytest.fixture(params=[Delta, Iceberg])
def lake(request, tmp_path):
    lake = request.param(tmp_path / "a lake")
    lake.append(numbered(1, 2))
    return lake


def load(store, lake, source=None, **options):
    """Load the lake, check that the table then has its rows, and count those that came."""
    report = store.load("t", source or lake.folder, key="k", buckets=1, **options)
    assert rows(table_of(store, "t")) == lake.rows()
    return report.rows


def check_refusal(store, lake, cause):
    before = store.history("t")
    with pytest.raises(InputError, match=rf"has changed.*{cause}(?s:.*)--replace"):
        store.load("t", lake.folder)
    assert store.history("t") == before
    load(store, lake, replace=True)


@pytest.mark.also_on_hdfs
def test_only_appended_rows_are_added(store, lake, caplog):
    url = f"file://{lake.folder}"
    assert load(store, lake, url) == 2
    lake.append(numbered(2, 3))
    lake.append(numbered(4, day=None))
    assert load(store, lake, [url, url]) == 3
    assert store.load("t", url).skipped_inputs == 1
    lake.append(numbered(5, more=1.5))
    assert load(store, lake) == 1
    assert "twice" not in caplog.text.replace("loads it twice", "")
    lake.delete(2)
    with pytest.raises(InputError, match="deleted or replaced rows"):
        store.load("t", url)


@embedded
def test_loaded_files_are_not_read_again(store, lake):
    load(store, lake)
    for path in Path(lake.folder).rglob("*.parquet"):
        path.unlink()
    lake.append(numbered(3))
    assert store.load("t", lake.folder).rows == 1


@embedded
def test_compactions_add_nothing(store, lake):
    load(store, lake)
    lake.append(numbered(3))
    lake.compact()
    lake.append(numbered(4))
    assert load(store, lake) == 2
    lake.compact()
    lake.vacuum()
    assert load(store, lake) == 0
    # The position has moved past the compaction, so the history before it may go.
    lake.expire()
    lake.append(numbered(5, day="new"))
    lake.append(numbered(6, day="new"))
    lake.compact()
    lake.vacuum()
    assert load(store, lake) == 2
    lake.append(numbered(7))
    lake.compact()
    lake.vacuum()
    check_refusal(store, lake, "mixed new rows with loaded ones")


@embedded
def test_other_changes_are_refused(store, lake):
    load(store, lake)
    for change, argument in (lake.delete, 1), (lake.update, 2), (lake.overwrite, numbered(7)):
        change(argument)
        lake.append(numbered(8))
        check_refusal(store, lake, "deleted or replaced rows")
    lake.append(numbered(9))
    assert load(store, lake) == 1
    lake.roll_back()
    check_refusal(store, lake, "(restored|rolled back)")
    lake.append(numbered(10))
    lake.append(numbered(11))
    lake.expire()
    check_refusal(store, lake, "expired")
    shutil.rmtree(lake.folder)
    (lake := type(lake)(lake.folder)).append(numbered(1))
    check_refusal(store, lake, "created anew")


@embedded
def test_files_that_were_loaded_as_they_are_do_not_double(store, lake):
    store.load("t", f"{lake.folder}/**/*.parquet", key="k", buckets=1, format="parquet")
    check_refusal(store, lake, "loaded as they are")


@embedded
def test_the_position_follows_the_table(store, lake, tmp_path):
    load(store, lake)
    lake.append(numbered(3))
    load(store, lake)
    store.undo("t")
    lake.append(numbered(4))
    assert store.load("t", lake.folder, dry_run=True).rows == 2
    assert load(store, lake) == 2
    store.backup(tmp_path / "backup")
    lose_catalog(store)
    store.recover()
    lake.append(numbered(5))
    assert load(store, lake) == 1
    (copy := cohabit.open(tmp_path / "copy")).restore(tmp_path / "backup")
    assert load(copy, lake) == 1
    assert load(store, lake, replace=True) == 5
    store.undo("t")
    assert load(store, lake) == 0


@embedded
def test_a_load_that_is_overtaken_adds_only_the_rest(store, lake, monkeypatch):
    def overtaken(*arguments):
        monkeypatch.undo()
        lake.append(numbered(4))
        assert load(cohabit.open(store.path), lake) == 2
        lake.append(numbered(5))
        return Publisher.publish(*arguments)

    load(store, lake)
    lake.append(numbered(3))
    monkeypatch.setattr(Publisher, "publish", overtaken)
    assert load(store, lake) == 1


@embedded
def test_lost_rows_come_back_from_the_history(store, lake):
    load(store, lake)
    lake.append(numbered(3))
    load(store, lake)
    for file in store.ls():
        flip(*replicas(store, file["name"]).values())
    lake.append(numbered(4, more=1))
    store.load("t", lake.folder, compact=False)
    assert store.load("t", lake.folder).restored_rows == 3
    assert rows(table_of(store, "t")) == lake.rows()


@embedded
def test_the_record_of_an_earlier_release_is_a_position(store, lake, monkeypatch):
    if isinstance(lake, Delta):
        identity, version = lake.table.metadata().id, lake.table.version()
    else:
        identity, version = lake.table.metadata.table_uuid, lake.table.metadata.current_snapshot_id
    head = b"[]" + f"{identity!s:<4096}".encode()
    digests = map(xxhash.xxh3_128_digest, (head + f"{version:>32}".encode(), head))
    record, add = Content(lake.folder, 4128, *digests, None), cohabit.catalog.tables.add_contents
    with monkeypatch.context() as patch:
        patch.setattr("cohabit.catalog.tables.add_contents", lambda db, t, _: add(db, t, [record]))
        store.load("t", numbered(1, 2), key="k", buckets=1)
    lake.append(numbered(3))
    assert load(store, lake) == 1


@embedded
@pytest.mark.parametrize("feature", [{}, {"delta.enableDeletionVectors": "true"}])
def test_appended_rows_have_the_types_of_a_whole_load(store, tmp_path, feature):
    from deltalake import write_deltalake

    parts = {"d": date(2025, 3, 1), "ts": datetime(2025, 3, 1, 5, tzinfo=UTC), "Is On": True}
    values = {"n": Decimal("1.50"), "b": b"\0", "s": {"x": ["y"]}, "at": datetime(2025, 1, 1)}
    folder = tmp_path / "lake"
    for key in range(2):
        batch = numbered(key, **parts, **values)
        options = {"partition_by": list(parts), "configuration": None if key else feature}
        write_deltalake(folder, batch, mode="append", **options)
        assert store.load("t", folder, key="k").rows == 1
    store.load("whole", folder, key="k")
    assert types(store, "t") == types(store, "whole")
    assert table_of(store, "t").sort_by("k") == table_of(store, "whole").sort_by("k")


@embedded
def test_delta_with_column_mapping(store, tmp_path):
    lake = Delta(tmp_path / "lake", configuration={"delta.columnMapping.mode": "name"})
    for key in range(2):
        lake.append(numbered(key))
        assert load(store, lake) == 1
    log = tmp_path / "lake" / "_delta_log"
    lines = (log / f"{0:020}.json").read_text().splitlines()
    (metadata,) = (line for line in lines if "metaData" in json.loads(line))
    (log / f"{3:020}.json").write_text(metadata.replace('"day', '"date'))
    check_refusal(store, lake, "'day' is now called 'date'")


@embedded
def test_a_delta_log_that_was_set_back(store, tmp_path):
    (lake := Delta(tmp_path / "lake")).append(numbered(1))
    load(store, lake)
    (tmp_path / "lake" / "_delta_log" / f"{1:020}.json").unlink()
    with pytest.raises(InputError, match="set back"):
        store.load("t", lake.folder)
    lake.append(numbered(2))
    check_refusal(store, lake, "no longer the one that was loaded")


@embedded
def test_iceberg_from_empty_through_overwrites_and_renames(store, tmp_path):
    lake = Iceberg(tmp_path / "lake")
    assert load(store, lake) == 0
    lake.append(numbered(1))
    lake.append(numbered(2, old=1))
    lake.expire()
    assert load(store, lake, first := lake.table.metadata_location) == 2
    lake.fill_partition(numbered(3, day="new", old=2))
    assert load(store, lake, lake.table.metadata_location) == 1
    assert load(store, lake, first) == 0
    with lake.table.update_schema() as schema:
        schema.rename_column("old", "new")
    lake.append(numbered(4, new=3))
    check_refusal(store, lake, "'old' is now called 'new'")
    with lake.table.update_schema() as schema:
        schema.delete_column("new")
    lake.append(numbered(5, new=4))
    check_refusal(store, lake, "dropped and added again")
    lake.add_delete_file()
    with pytest.raises(InputError, match=r"\(delete\) has deleted"):
        store.load("t", lake.folder)


@pytest.fixture
def home(engine, request, tmp_path, monkeypatch):
    """The home folder of whoever reads the lake."""
    if engine == "ray":
        yield (folder := Path(request.getfixturevalue("ray_cluster").environment["HOME"]))
        shutil.rmtree(folder / ".aws", ignore_errors=True)
        (folder / ".pyiceberg.yaml").unlink(missing_ok=True)
    else:
        monkeypatch.setenv("HOME", str(tmp_path))
        yield tmp_path


def test_an_iceberg_catalog(store, home, tmp_path):
    lake = Iceberg(tmp_path / "lake", uri=(uri := f"sqlite:///{tmp_path}/catalog.db"))
    (home / ".pyiceberg.yaml").write_text(f"catalog:\n  lake:\n    uri: {uri}\n")
    for key, source in enumerate(["iceberg://lake/db.t", "iceberg://lake/db.t", lake.folder]):
        lake.append(numbered(key))
        assert load(store, lake, source) == 1
    for wrong, cause in ("lake/db.u", "no table"), ("lakes/db.t", "lake"), ("t", "NAMESPACE"):
        with pytest.raises(UsageError, match=cause):
            store.load("t", f"iceberg://{wrong}")


@pytest.mark.on_ray
def test_two_versions_on_two_nodes_do_not_double(cluster, tmp_path):
    lake, versions = Iceberg(tmp_path / "lake"), []
    for key in range(2):
        lake.append(numbered(key))
        versions.append(f"file://{lake.table.metadata_location}")
    with pytest.raises(UsageError, match="versions of one table"):
        cluster.load("t", versions, key="k")


@pytest.fixture
def s3(s3, monkeypatch):
    """The server without its proxy, which cannot answer while deltalake holds Python's lock."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    return s3


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_lake_on_s3(store, home, s3, kind):
    (home / ".aws").mkdir(exist_ok=True)
    (home / ".aws" / "config").write_text(
        f"[default]\nendpoint_url = {s3.endpoint}\nregion = us-east-1\n"
        f"aws_access_key_id = {KEY}\naws_secret_access_key = {SECRET}\n"
    )
    store.init(nodes=1)
    (lake := kind(f"{s3.url}/lake", s3)).append(numbered(1, 2))
    assert load(store, lake) == 2
    lake.append(numbered(3))
    lake.compact()
    assert load(store, lake) == 1
    lake.append(numbered(4))
    before = set(s3.files.glob(f"{lake.folder}/**/*.parquet"))
    lake.compact()
    s3.files.rm(sorted(before))
    check_refusal(store, lake, "mixed new rows")
