"""A node's directory that cannot be listed is never taken for an empty one."""

import errno
import os
from contextlib import contextmanager

import pyarrow as pa
import pytest
from helpers import lose_catalog, mount, table_of, unmount

import cohabit
from cohabit.catalog import formats
from cohabit.catalog.nodes import set_setting
from cohabit.files.commit import journal

pytestmark = pytest.mark.embedded


@contextmanager
def unreadable(directory):
    """Listing the directory fails, and so does reading a file in it."""

    def failing(function):
        def call(path=".", *arguments, **options):
            if str(path).startswith(str(directory)):
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return function(path, *arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("os.scandir", failing(os.scandir))
        patch.setattr("pathlib.Path.read_bytes", failing(type(directory).read_bytes))
        yield


def load(store, name):
    store.load(name, pa.table({"k": range(8)}), key="k", buckets=4)


def test_a_vacuum_says_where_it_could_not_erase(store, caplog):
    load(store, "t")
    store.delete("t", "k = 1")
    with unreadable(store.path / "nodes/n1/tables"):
        assert store.vacuum()["removed"] == []
    assert "nothing is erased in tables/, as it cannot be listed on n1" in caplog.text
    assert len(store.vacuum()["removed"]) == 1


def test_a_recovery_does_not_go_on_without_a_journal_that_it_cannot_read(store):
    store.init(nodes=2, replicas=1)
    load(store, "a")
    # This leaves a whole journal on n2, which the next load then passes by.
    unmount(store, "n1")
    store.vacuum()
    mount(store, "n1")
    unmount(store, "n2")
    load(store, "b")
    mount(store, "n2")
    lose_catalog(store)
    with (
        unreadable(store.path / "nodes/n1/journal"),
        pytest.raises(cohabit.StoreError, match="down"),
    ):
        store.recover()
    assert store.recover()["tables"] == ["a", "b"] and len(table_of(store, "b")) == 8


def test_a_failed_listing_does_not_prove_that_no_file_is_unknown(store):
    load(store, "t")
    with journal.changing(store._cluster()) as db:
        set_setting(db, formats.UNPROVEN, formats.FORCED)
    (unknown := store.path / f"nodes/n1/tables/t/part-{'0' * 16}-0_00000.parquet").touch()
    with unreadable(unknown.parent), pytest.raises(cohabit.StoreError, match="cannot list"):
        store.vacuum()
    store.vacuum()
    assert unknown.exists()
