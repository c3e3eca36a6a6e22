"""put, get, rm, ls, locate and map_files."""

import io
import json
import os
import random
import tracemalloc

import pyarrow as pa
import pytest
from helpers import files_in_catalog, files_on_disk, flip, replicas, unmount

from cohabit import InputError, StoreError, UsageError
from cohabit.files import local_files


def fetched(store, name):
    store.get(name, sink := io.BytesIO())
    return sink.getvalue()


def names(store, *arguments, **options):
    return [file["name"] for file in store.ls(*arguments, **options)]


@pytest.mark.parametrize("size", [0, 1, 65_536, 65_537, (4 << 20) + 1])
def test_bytes_are_stored_unchanged(cluster, write, size):
    data = random.Random(size).randbytes(size)
    report = cluster.put(write("a b é.bin", data))
    assert (report.files, report.bytes) == (1, size)
    assert fetched(cluster, "a b é.bin") == data
    assert [path.read_bytes() for path in replicas(cluster, "a b é.bin").values()] == [data] * 3


def test_a_large_file_is_streamed(store, tmp_path):
    with (tmp_path / "big").open("wb") as file:
        file.truncate(100 << 20)
    tracemalloc.start()
    store.put(tmp_path / "big")
    store.get("big", tmp_path / "back")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 << 20 and (tmp_path / "back").stat().st_size == 100 << 20


def test_a_directory_goes_in_and_comes_out(store, write, tmp_path):
    tree = {"a.txt": b"1", ".hidden": b"2", "sub/a.txt": b"3", "sub/" + "é" * 127: b"4"}
    for name, data in tree.items():
        write(f"in/{name}", data)
    (tmp_path / "in/sub/circle").symlink_to(tmp_path / "in")
    store.put(tmp_path / "in")
    assert names(store) == sorted(tree)
    store.put(tmp_path / "in", prefix="/copy/")
    store.get("copy", tmp_path / "out")
    assert {name: (tmp_path / "out" / name).read_bytes() for name in tree} == tree
    assert names(store, "copy/sub/") == ["copy/sub/a.txt", "copy/sub/" + "é" * 127]


def test_putting_the_directory_that_holds_the_store_leaves_the_store_out(store, write, tmp_path):
    store.put(write("a", "1"))
    assert store.put(tmp_path).skipped_files == 1
    assert names(store) == ["a"]


def test_files_with_one_locator_share_their_nodes_across_commits(cluster):
    for number in range(24):
        cluster.put(
            b"x" * 100, name=f"f{number}", locator=f"l{number % 6}" if number < 18 else None
        )
    for locator in range(6):
        files = cluster.ls(locator=f"l{locator}")
        assert len(files) == 3 and len({tuple(file["nodes"]) for file in files}) == 1
    assert {node["bytes"] for node in cluster.status()["nodes"]} <= set(range(1000, 1401))


def test_a_file_can_join_a_bucket_of_a_table(cluster):
    cluster.load("t", pa.table({"k": range(100)}), key="k", buckets=8)
    cluster.put(b"model", name="model", locator="t/00005")
    assert len({tuple(file["nodes"]) for file in cluster.ls(locator="t/00005")}) == 1


def test_a_taken_name_needs_replace_unless_nothing_differs(store, write):
    store.put(write("a", "old"))
    assert store.put(write("a", "old")).skipped_files == 1
    for source, locator in ((write("x/a", "new"), None), (write("a", "old"), "other")):
        with pytest.raises(UsageError, match="--replace"):
            store.put([write("b", "2"), source], locator=locator)
    assert names(store) == ["a"]
    store.put(write("a", "new"), replace=True)
    assert fetched(store, "a") == b"new" and names(store) == ["a"]


def test_putting_a_lost_file_again_stores_it(store, write):
    store.put(write("a", "data"))
    flip(replicas(store, "a")["n1"])
    assert store.put(write("a", "data")).files == 1
    assert fetched(store, "a") == b"data"


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("../up", r"\.\."),
        ("", "empty"),
        ("a\nb", "control"),
        ("\udcff", "UTF-8"),
        ("x" * 256, "longer"),
        ("dir", "directory"),
        ("dir/file/below", "is a file"),
    ],
)
def test_names_that_could_not_come_out_again_are_refused(store, name, complaint):
    store.put(b"1", name="dir/file")
    with pytest.raises(UsageError, match=complaint):
        store.put(b"2", name=name)
    assert files_on_disk(store) == files_in_catalog(store) and names(store) == ["dir/file"]


def test_bad_sources_store_nothing(store, write, tmp_path):
    with pytest.raises(UsageError, match="both need the name"):
        store.put([write("x/a", "1"), write("y/a", "2")])
    with pytest.raises(InputError, match="missing"):
        store.put([write("a", "1"), tmp_path / "missing"])
    os.mkfifo(tmp_path / "x/pipe")
    with pytest.raises(InputError, match="not an ordinary file"):
        store.put(tmp_path / "x")
    with pytest.raises(UsageError, match="--name"):
        store.put(b"nameless")
    assert not store.path.exists()


def test_a_file_that_changes_while_it_is_read_is_refused(store, write, monkeypatch):
    path, chunks = write("a", "12"), local_files.LocalFile.chunks

    def growing(file):
        for chunk in chunks(file):
            os.utime(path, (1, 1))
            yield chunk

    monkeypatch.setattr(local_files.LocalFile, "chunks", growing)
    with pytest.raises(InputError, match="changed"):
        store.put(path)
    assert files_on_disk(store) == []


def test_rm_is_all_or_nothing_and_spares_tables(store):
    store.load("t", pa.table({"k": [1]}), key="k")
    for name in ("a", "d/b", "d/c", "d2"):
        store.put(b"1", name=name)
    for given, complaint in (
        (["a", "nope"], "no file"),
        ("d", "--recursive"),
        ("", "all of the store"),
        (names(store, "t"), "table"),
    ):
        with pytest.raises(UsageError, match=complaint):
            store.rm(given)
    assert store.rm("a", "d", recursive=True).files == 3
    assert names(store) == ["d2", *names(store, "t")]


def test_get_never_gives_corrupt_bytes_and_leaves_no_part(cluster, write, tmp_path):
    data = random.Random(1).randbytes(200_000)
    cluster.put(data, name="a")
    paths = list(replicas(cluster, "a").values())
    for block, path in enumerate(paths):
        flip(path, block * 65_536)
    assert fetched(cluster, "a") == data
    for path in paths:
        flip(path, -1)
    with pytest.raises(StoreError, match="no replica of a"):
        cluster.get("a", write("out/a", "before"))
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["before"]


def test_a_tilde_in_a_stored_name_is_no_home_directory(store, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    for name in ("d/~/a", "d/~$b"):
        store.put(b"1", name=name)
    store.get("d")
    assert (tmp_path / "~/a").exists() and not (tmp_path / "home").exists()
    assert store.put("~$b").files == 1


def test_get_does_not_write_into_the_store(store):
    store.put(b"1", name="catalog.sqlite")
    with pytest.raises(UsageError, match="own files"):
        store.get("catalog.sqlite", store.path)


def test_map_files_calls_once_a_locator_with_local_paths(cluster):
    cluster.load("t", pa.table({"k": [1]}), key="k")
    for name, locator in (
        ("b/2.txt", "b"),
        ("b/1.txt", "b"),
        ("a.txt", "a"),
        ("x", None),
        ("y", None),
    ):
        cluster.put(name.encode(), name=name, locator=locator)
    found = cluster.map_files(lambda paths: [(path.name, path.read_text()) for path in paths])
    assert found == [
        [("a.txt", "a.txt")],
        [("1.txt", "b/1.txt"), ("2.txt", "b/2.txt")],
        [("x", "x")],
        [("y", "y")],
    ]
    assert found.locators == ["a", "b", None, None]
    assert (found.stats.tasks, found.stats.local_share, found.stats.bytes_remote) == (4, 1, 0)
    assert cluster.map_files(lambda paths: paths.names, locator="b") == [["b/1.txt", "b/2.txt"]]
    assert cluster.map_files(lambda paths: paths.locator, "b/1.txt", "x") == ["b", None]
    assert files_on_disk(cluster) == files_in_catalog(cluster)


@pytest.mark.parametrize("may_link", [False, True])
def test_map_files_goes_round_bad_replicas(cluster, monkeypatch, may_link):
    monkeypatch.setattr(os, "access", lambda *_: not may_link)
    cluster.put(b"data", name="a")
    assert cluster.map_files(lambda paths: paths[0].stat().st_nlink) == [1 + may_link]
    first, second, _ = replicas(cluster, "a").items()
    unmount(cluster, first[0])
    flip(second[1])
    assert cluster.map_files(lambda paths: paths[0].read_bytes()) == [b"data"]


def test_a_careless_function_harms_no_replica(cluster):
    cluster.put(b"data", name="a")

    def careless(paths):
        try:
            paths[0].write_text("oops")
        finally:
            paths[0].unlink()
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        cluster.map_files(careless)
    assert cluster.check()["state"] == "healthy"
    assert files_on_disk(cluster) == files_in_catalog(cluster)


def test_from_the_command_line(cli, write, tmp_path):
    write("docs/a.txt", "alpha")
    cli("put", "docs", "--locator", "letters")
    cli("put", "-", "--name", "b.txt", stdin="beta")
    listed = json.loads(cli("ls", "--json").stdout)
    assert [(f["name"], f["table"], f["locator"], f["bytes"], f["nodes"]) for f in listed] == [
        ("a.txt", None, "letters", 5, ["n1"]),
        ("b.txt", None, None, 4, ["n1"]),
    ]
    assert cli("get", "b.txt", "-").stdout == "beta"
    cli("get", "a.txt", "new/")
    assert (tmp_path / "new/a.txt").read_text() == "alpha"
    assert "nodes/n1/files/" in cli("locate", "--locator", "letters").stdout
    assert "did you mean 'a.txt'" in cli("get", "a.text", code=2).stderr
    cli("put", "docs/a.txt", "--name", "é")
    cli.environment["PYTHONIOENCODING"] = "ascii"
    assert r"\xe9" in cli("ls").stdout
    cli("rm", "a.txt")
    assert "a.txt" not in cli("ls").stdout
