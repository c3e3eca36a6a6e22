"""`cohabit://`, under fsspec's own test suite and under the libraries that read through it."""

import pickle

import duckdb
import fsspec
import pandas as pd
import polars as pl
import pytest
from fsspec.tests import abstract
from helpers import flip, replicas


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, store):
        return fsspec.filesystem("cohabit", store=store.path)

    @pytest.fixture
    def fs_path(self):
        return "base"

    @pytest.fixture
    def supports_empty_directories(self):
        return False


@pytest.mark.embedded
@pytest.mark.slow
class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


@pytest.mark.embedded
@pytest.mark.slow
class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


@pytest.mark.embedded
@pytest.mark.slow
class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


@pytest.mark.slow
class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


@pytest.mark.slow
class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


@pytest.fixture
def system(cluster):
    return fsspec.filesystem("cohabit", store=cluster.path)


@pytest.mark.slow
def test_pandas_polars_and_duckdb_read_stored_files(cluster, system, monkeypatch):
    frame = pd.DataFrame({"k": range(50_000), "v": 1.5})
    frame.to_parquet("cohabit://d/a.parquet", storage_options={"store": cluster.path})
    cluster.put(frame.to_csv(index=False).encode(), name="d/a.csv")
    flip(replicas(cluster, "d/a.csv").popitem()[1])
    monkeypatch.setenv("COHABIT_STORE", str(cluster.path))
    assert pd.read_parquet("cohabit://d/a.parquet").equals(frame)
    assert pd.read_csv("cohabit://d/a.csv").equals(frame)
    with fsspec.open("cohabit://d/a.parquet") as file:
        assert pl.read_parquet(file).to_pandas().equals(frame)
    database = duckdb.connect()
    database.register_filesystem(system)
    for pattern in ("d/*.parquet", "d/a.csv"):
        assert database.sql(f"FROM 'cohabit://{pattern}'").df().equals(frame)
    assert cluster.load("t", "cohabit://d/a.csv", key="k").rows == 50_000
    files = "read_parquet('cohabit://tables/t/*.parquet')"
    assert database.sql(f"SELECT sum(k) FROM {files}").fetchall() == [(frame.k.sum(),)]


def test_listing_steps_over_directories(system):
    system.pipe(dict.fromkeys(["a", "a.b/x", "b/c/d", "b/c/e", "b/c0", "b0"], b"1"))
    assert system.ls("", detail=False) == ["a", "a.b", "b", "b0"]
    assert pickle.loads(pickle.dumps(system)).ls("cohabit:///b/", detail=False) == ["b/c", "b/c0"]


def test_an_open_file_outlives_its_removal(cluster, system):
    system.pipe("a", b"0123456789")
    with system.open("a", cache_type="none") as file:
        cluster.rm("a")
        assert cluster.vacuum()["kept_bytes"] == 30
        assert (file.seek(7), file.read(100)) == (7, b"789")
    assert cluster.vacuum()["bytes"] == 30


def test_a_write_that_fails_stores_nothing(system):
    with pytest.raises(KeyError), system.open("a", "wb") as file:
        file.write(b"half")
        raise KeyError
    del file
    assert not system.exists("a")
    with pytest.raises(ValueError, match="never change"):
        system.open("a", "ab")


def test_a_locator_is_given_when_writing_and_follows_a_move(cluster, system):
    with system.open("a", "wb", locator="mine") as file:
        file.write(b"1")
    system.mv("a", "b")
    assert [(file["name"], file["locator"]) for file in cluster.ls()] == [("b", "mine")]


@pytest.mark.parametrize(
    ("old", "new", "options", "after"),
    [
        ("d/a", "d/", {}, ["d/a", "d/sub/b", "r1", "r[1]"]),
        ("d/*", "d/", {}, ["d/a", "d/sub/b", "r1", "r[1]"]),
        ("cohabit://d/a", "d/a", {}, ["d/a", "d/sub/b", "r1", "r[1]"]),
        ("r[1]", "new", {}, ["d/a", "d/sub/b", "r1", "new"]),
        ("d", "d/old", {"recursive": True}, ["d/old/a", "d/old/sub/b", "r1", "r[1]"]),
        ("d/*", "e/", {"recursive": True, "maxdepth": 1}, ["e/a", "d/sub/b", "r1", "r[1]"]),
    ],
)
def test_a_move_removes_only_what_it_has_copied(system, old, new, options, after):
    before = ["d/a", "d/sub/b", "r1", "r[1]"]
    system.pipe({name: name.encode() for name in before})
    system.mv(old, new, **options)
    assert [system.cat_file(name).decode() for name in after] == before


def test_an_exception_in_a_text_wrapper_keeps_the_old_file_and_overwriting_its_locator(system):
    system.pipe("a", b"old", locator="mine")
    with pytest.raises(KeyError), system.open("a", "w") as file:
        file.write("half")
        raise KeyError
    assert system.cat("a") == b"old"
    system.pipe("a", b"new")
    assert system.info("a")["locator"] == "mine"
