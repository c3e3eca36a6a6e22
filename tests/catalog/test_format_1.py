"""What becomes of a store of format 1, which had no history and no chain in its journal."""

from pathlib import Path

import pyarrow as pa
import pytest
from frozen_stores import assert_whole, unpacked
from helpers import lose_catalog

import cohabit

pytestmark = pytest.mark.slow


@pytest.fixture
def frozen(tmp_path):
    return unpacked(1, tmp_path)


def test_reading_it_does_not_migrate_it(frozen):
    def stored():
        return {path: path.read_bytes() for path in frozen.path.glob("nodes/*/journal/*")}

    before = stored()
    assert_whole(frozen)
    assert frozen.join("users", "users", on="name").stats.rows
    (first,) = frozen.history("users")
    assert (first["action"], first["rows"], first["inputs"]) == ("earlier", 2, ["users.csv"])
    assert frozen.sql("from users", as_of=first["version"]).stats.rows == 2
    assert frozen.status()["format"] == 1 and stored() == before


@pytest.mark.parametrize("is_recovered", [False, True])
def test_its_first_change_can_be_undone(frozen, write, is_recovered):
    with pytest.raises(cohabit.UsageError, match="begins with"):
        frozen.undo("users")
    frozen.drop("users", "parks")
    frozen.rm("notes/a.txt")
    assert frozen.status()["format"] == 2
    if is_recovered:
        lose_catalog(frozen)
        frozen.recover()
    for name in ("users", "parks", "notes/a.txt"):
        frozen.undo(name)
    assert frozen.load("users", write("u.csv", "k,name\n1,ann\n2,bob\n")).skipped_inputs == 1
    assert_whole(frozen)


def test_its_own_catalog_is_stale_once_it_has_changed(frozen):
    old = (frozen.path / "catalog.sqlite").read_bytes()
    frozen.put(b"1", name="new")
    for _ in ("with entries", "with a checkpoint"):
        lose_catalog(frozen)
        (frozen.path / "catalog.sqlite").write_bytes(old)
        with pytest.raises(cohabit.StoreError, match="older than the data"):
            frozen.ls()
        frozen.recover()
        assert frozen.ls("new")


def test_a_vacuum_erases_the_values_that_it_kept_in_its_statistics(frozen):
    nanoseconds = b"1709251200000000000"
    assert nanoseconds in (frozen.path / "catalog.sqlite").read_bytes()
    frozen.vacuum()
    for path in (frozen.path / "catalog.sqlite", *frozen.path.glob("nodes/*/journal/*.gz")):
        assert nanoseconds not in pa.input_stream(path).read()


@pytest.mark.parametrize("first", ["nothing", "put", "recover"])
def test_files_of_a_fork_that_its_journal_cannot_show_are_kept(frozen, write, first):
    run = next(frozen.path.glob("nodes/n1/tables/*/*.parquet")).read_bytes()
    unknown = write(f"format-1/nodes/n1/tables/b/part-{'ab' * 8}-0_00000.parquet", run)
    if first == "put":
        frozen.put(b"1", name="new")
    elif first == "recover":
        lose_catalog(frozen)
        frozen.recover()
    frozen.vacuum()
    assert unknown.exists() and "of table b" in frozen.check()["problems"][0]["detail"]
    frozen.vacuum(force=True)
    assert not unknown.exists()
    assert_whole(frozen)


def test_its_lost_runs_are_not_guessed_from_their_input(frozen, write, caplog):
    for replica in frozen.locate("users"):
        Path(replica["path"]).unlink()
    assert frozen.load("users", write("u.csv", "k,name\n1,ann\n2,bob\n")).restored_rows == 0
    assert "format 1" in caplog.text
