"""Histories in which a lake's position could repeat rows, or part a column's values."""

import shutil
from pathlib import Path

import pytest
from helpers import column
from lake_writers import Delta, Iceberg, numbered

from cohabit import InputError
from cohabit.tables.publish import Publisher

pytestmark = [pytest.mark.slow, pytest.mark.embedded]


def load(store, source, **options):
    store.load("t", source, key="k", buckets=1, **options)
    return column(store, "t", "k")


def test_an_upsert_of_an_earlier_version_does_not_set_the_position_back(store, tmp_path):
    (lake := Iceberg(tmp_path / "lake")).append(numbered(1))
    earlier = lake.table.metadata_location
    lake.append(numbered(2))
    load(store, lake.folder)
    with pytest.raises(InputError, match="older than the loaded one"):
        load(store, earlier)
    load(store, earlier, upsert=True)
    assert load(store, lake.folder) == [1, 2]
    lake.append(numbered(3))
    assert load(store, lake.folder) == [1, 2, 3]


def test_nor_does_an_upsert_that_is_overtaken(store, tmp_path, monkeypatch):
    def overtaken(*arguments):
        monkeypatch.undo()
        lake.append(numbered(2))
        load(store, lake.folder)
        return Publisher.publish(*arguments)

    (lake := Delta(tmp_path / "lake")).append(numbered(1))
    load(store, lake.folder)
    monkeypatch.setattr(Publisher, "publish", overtaken)
    load(store, lake.folder, upsert=True)
    lake.append(numbered(3))
    assert load(store, lake.folder) == [1, 2, 3]


def test_a_delta_commit_that_was_written_twice(store, tmp_path):
    (lake := Delta(tmp_path / "lake")).append(numbered(1))
    load(store, lake.folder)
    log = Path(lake.folder, "_delta_log")
    shutil.copy(log / f"{1:020}.json", log / f"{2:020}.json")
    lake.append(numbered(2))
    assert load(store, lake.folder) == sorted(key for key, _ in lake.rows().elements()) == [1, 2]
    (log / f"{4:020}.json").write_text(
        (log / f"{1:020}.json").read_text().replace('"size":', '"size":1')
    )
    with pytest.raises(InputError, match="overwritten a file"):
        load(store, lake.folder)


def test_a_delta_log_that_begins_just_after_the_position(store, tmp_path):
    (lake := Delta(tmp_path / "lake")).append(numbered(1))
    load(store, lake.folder)
    lake.append(numbered(2))
    lake.expire()
    assert load(store, lake.folder) == [1, 2]


def test_a_column_that_was_loaded_under_a_name_that_no_snapshot_has(store, tmp_path):
    def rename(old, new):
        with lake.table.update_schema() as schema:
            schema.rename_column(old, new)

    (lake := Iceberg(tmp_path / "lake")).append(numbered(1, a=1))
    rename("a", "b")
    load(store, lake.folder)
    rename("b", "c")
    lake.append(numbered(2, c=2))
    with pytest.raises(InputError, match="'b' is now called 'c'"):
        load(store, lake.folder)
    load(store, lake.folder, replace=True)
    lake.append(numbered(3, c=3))
    assert load(store, lake.folder) == column(store, "t", "c") == [1, 2, 3]


def test_the_place_of_a_lake_holds_in_any_working_directory(store, tmp_path, monkeypatch, caplog):
    for key, name in enumerate("ab"):
        Delta(tmp_path / name / "lake").append(numbered(key))
        monkeypatch.chdir(tmp_path / name)
        load(store, "lake")
    assert load(store, "lake") == [0, 1]
    assert "already loaded;" in caplog.text and "has changed" not in caplog.text
    shutil.rmtree(folder := tmp_path / "a" / "lake")
    Delta(folder).append(numbered(0))
    with pytest.raises(InputError, match="created anew"):
        load(store, folder)


def test_a_delta_table_that_was_loaded_while_empty(store, tmp_path):
    lake = Delta(tmp_path / "lake")
    assert store.load("t", lake.folder, key="k", buckets=1).rows == 0
    lake.append(numbered(1))
    assert load(store, lake.folder) == [1]
