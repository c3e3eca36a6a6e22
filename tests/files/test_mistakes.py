"""An operator's mistakes: old catalogs, old disks, and commands that cannot be meant."""

import io
import shutil
import struct
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from helpers import (
    bag,
    files_in_catalog,
    files_on_disk,
    lose_catalog,
    mount,
    rows,
    table_of,
    unmount,
)
from shapes import layer

import cohabit
from cohabit import InputError, StoreError, UsageError
from cohabit.filesystem import CohabitFileSystem

pytestmark = pytest.mark.slow


def load(store, name, *keys, **options):
    return store.load(name, pa.table({"k": keys}), key="k", buckets=2, **options)


def keys(store, name):
    return sorted(table_of(store, name)["k"].to_pylist())


def kinds(store):
    return {problem["kind"] for problem in store.check()["problems"]}


def back_up(store):
    """Gives the function that puts this catalog back."""
    saved = (store.path / "catalog.sqlite").read_bytes()

    def put_back():
        lose_catalog(store)
        (store.path / "catalog.sqlite").write_bytes(saved)

    return put_back


def back_up_disk(store, node):
    disk, copy = store.path / "nodes" / node, store.path.parent / "old-disk"
    shutil.copytree(disk, copy)
    return lambda: (shutil.rmtree(disk), shutil.copytree(copy, disk))


def keepers(store):
    paths = list(store.path.glob("nodes/*/journal/*.gz"))
    newest = max(path.name for path in paths)
    return sorted(path.parts[-3] for path in paths if path.name == newest)


def fork(store, lost, meanwhile):
    """`lost` is done, forgotten with the catalog, and out of sight during `meanwhile`."""
    put_back = back_up(store)
    lost()
    put_back()
    unmount(store, *(away := keepers(store)))
    meanwhile()
    mount(store, *away)


@pytest.fixture
def four(store):
    load(store.init(nodes=4, replicas=2), "a", 1, 2, 3)
    return store


def test_a_fork_is_reported_and_the_other_branch_brought_back(four, caplog):
    fork(four, lambda: load(four, "b", *range(50)), lambda: load(four, "c", 7))
    (problem,) = (each for each in four.check()["problems"] if each["kind"] == "fork")
    assert "changes to 'b'" in problem["detail"]
    assert four.repair()["state"] == four.check()["state"] == "degraded"
    before = files_on_disk(four)
    assert four.vacuum()["removed"] == four.vacuum(force=True)["removed"] == []
    assert files_on_disk(four) == before
    assert [(c["table"], c["rows"]) for c in four.history() if c["other_branch"]] == [("b", 50)]
    assert four.recover()["tables"] == ["a", "b", "c"]
    assert four.repair()["state"] == "healthy"
    four.vacuum()
    lose_catalog(four)
    four.recover()
    caplog.clear()
    assert [keys(four, name) for name in "abc"] == [[1, 2, 3], list(range(50)), [7]]
    assert files_on_disk(four) == files_in_catalog(four) and not caplog.text


@pytest.mark.embedded
@pytest.mark.parametrize("is_catalog_lost", [False, True])
def test_both_branches_of_one_table_and_one_file_are_kept(four, write, is_catalog_lost):
    load(four, "users", 1)
    four.put(b"first", name="both")
    four.put(b"first", name="one")
    shared, own = write("shared.csv", "k\n4\n"), write("own.csv", "k\n5\n")

    def lost():
        four.load("a", shared)
        four.load("a", own)
        load(four, "users", 2, replace=True)
        for name in ("both", "one", "new"):
            four.put(b"lost", name=name, replace=True)
        four.node_add("n5")

    def meanwhile():
        four.load("a", shared)
        load(four, "a", 6)
        load(four, "users", 3, replace=True)
        four.put(b"later", name="both", replace=True)

    fork(four, lost, meanwhile)
    if is_catalog_lost:
        lose_catalog(four)
    four.recover()
    four.vacuum()
    assert keys(four, "a") == [1, 2, 3, 4, 5, 6] and four.load("a", own).skipped_inputs == 1
    assert sorted(keys(four, "users") + keys(four, "users_recovered")) == [2, 3]
    read = CohabitFileSystem(four.path).cat_file
    assert {read("both"), read("both.recovered")} == {b"lost", b"later"}
    assert read("one") == read("new") == b"lost"
    assert four.repair()["state"] == "healthy" and len(four.status()["nodes"]) == 5


@pytest.mark.embedded
def test_rows_that_are_brought_back_keep_the_order_of_their_loading(four):
    def lost():
        for values in ([1, 2], [3], [4]):
            four.load("t", pa.table({"k": [0] * len(values), "v": values}), key="k", buckets=1)

    fork(four, lost, lambda: load(four, "c", 7))
    four.recover()
    four.delete("t", "v = 1")
    assert four.sql("SELECT list(v) FROM t GROUP BY k").to_arrow()[0].to_pylist() == [[2, 3, 4]]


def readers(store):
    files = CohabitFileSystem(store.path)
    return [
        lambda: store.get("f", io.BytesIO()),
        store.ls,
        store.status,
        store.history,
        lambda: store.locate("f"),
        lambda: store.sql("from a"),
        lambda: store.map_files(len, "f"),
        lambda: files.ls(""),
        lambda: files.cat_file("f"),
        lambda: store.delete("a", "k = 99"),
        lambda: store.vacuum(dry_run=True),
    ]


@pytest.mark.also_on_hdfs
def test_every_reader_refuses_a_stale_catalog(cluster):
    load(cluster, "a", 1)
    cluster.put(b"old", name="f")
    put_back = back_up(cluster)
    cluster.put(b"new", name="f", replace=True)
    for has_checkpoint in (False, True):
        put_back()
        for read in readers(cluster):
            with pytest.raises(StoreError, match="older than the data"):
                read()
        cluster.recover()
        assert CohabitFileSystem(cluster.path).cat_file("f") == b"new", has_checkpoint


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("kind", "said"), [("fork", "forked"), ("outdated", "old copy"), ("journal", "gap")]
)
def test_every_reader_tells_of_a_break_in_the_journal(four, caplog, kind, said):
    four.put(b"1", name="f")
    if kind == "fork":
        fork(four, lambda: load(four, "b", 1), lambda: load(four, "c", 1))
    elif kind == "outdated":
        put_back = back_up_disk(four, "n4")
        load(four, "b", 1)
        put_back()
        load(four, "c", 1)
    else:
        for path in four.path.glob("nodes/*/journal/0001-000000000002*"):
            path.unlink()
    for read in readers(four):
        caplog.clear()
        read()
        assert said in caplog.text
    assert kind in kinds(four)
    if kind != "fork":
        assert four.repair(dry_run=True)["state"] == four.repair()["state"] == "healthy"
        caplog.clear()
        assert four.ls() and not kinds(four) and not caplog.text


@pytest.mark.parametrize("is_catalog_lost", [False, True])
def test_a_table_that_an_old_disk_has_forgotten_is_named_and_kept(store, caplog, is_catalog_lost):
    load(store.init(nodes=3, replicas=1), "older", 1)
    put_back = back_up_disk(store, *keepers(store))
    store.load("newer", pa.table({"k": range(100)}), key="k", buckets=6)
    put_back()
    left = [path for path in files_on_disk(store) if "newer" in path]
    if is_catalog_lost:
        lose_catalog(store)
        with pytest.raises(StoreError, match="gap"):
            store.recover()
    store.recover(force=True)
    assert "newer" in caplog.text
    store.vacuum()
    assert left and set(left) <= set(files_on_disk(store))
    assert "newer" in str(store.check()["problems"])


@pytest.mark.embedded
def test_what_a_forced_recovery_left_out_comes_back_with_its_nodes(four):
    four.vacuum()
    unmount(four, "n1", "n2")
    four.repair()
    mount(four, "n1", "n2")
    load(four, "b", *range(20))
    unmount(four, *(away := keepers(four)))
    lose_catalog(four)
    assert four.recover(force=True)["tables"] == ["a"]
    assert four.vacuum(force=True)["removed"] == []
    mount(four, *away)
    assert "missed" in kinds(four)
    four.recover()
    assert keys(four, "b") == list(range(20)) and four.repair()["state"] == "healthy"


@pytest.mark.embedded
def test_a_catalog_copied_during_a_write_does_not_roll_that_write_back(four):
    saved = []

    def copy(stage, share):
        if (stage, share) == ("writing", 1):
            saved.append(back_up(four))

    load(type(four)(four.path, progress=copy), "b", *range(50))
    saved[0]()
    unmount(four, *(away := keepers(four)))
    load(four, "c", 1)
    mount(four, *away)
    load(four, "c", 2)
    four.recover()
    assert keys(four, "b") == list(range(50))


def test_repair_and_check_exit_alike(four, cli):
    def agree(code):
        for command in (["repair", "--dry-run"], ["repair"], ["check"]):
            cli(*command, code=code)

    put_back = back_up(four)
    fork(four, lambda: load(four, "b", 1), lambda: load(four, "c", 1))
    agree(1)
    unmount(four, "n1", "n2", "n3", "n4")
    agree(2)
    mount(four, "n1", "n2", "n3", "n4")
    put_back()
    agree(3)
    assert "brought back 1 row" in cli("recover").stderr
    agree(0)


@pytest.mark.embedded
def test_the_journal_stays_short_with_no_upkeep(store):
    for number in range(140):
        store.put(b"", name=str(number))
    assert len(list(store.path.glob("nodes/*/journal/*.gz"))) < 20
    lose_catalog(store)
    assert store.recover()["files"] == 140


@pytest.mark.embedded
@pytest.mark.parametrize(
    "where",
    [
        "42",
        "k",
        "'42'",
        "'true'",
        "1.5",
        "k + 1",
        "k = 1 or 2",
        "not k",
        "null",
        "k = k",
        '"K" = k',
    ],
)
def test_a_condition_that_is_none_deletes_nothing(store, where):
    load(store, "t", 1, 2, 42)
    with pytest.raises(UsageError, match="--where"):
        store.delete("t", where)
    assert keys(store, "t") == [1, 2, 42]


def test_all_rows_can_be_removed_on_purpose(store, write, tmp_path):
    store.load("t", pa.table({"k": [1, 2, 3], "done": [True, False, None]}), key="k")
    assert store.delete("t", "done").rows == 1
    assert store.delete("t", "true").rows == 2
    for empty in ("k\n", ""):
        load(store, "u", 1, replace=True)
        store.load("u", write("empty.csv", empty), replace=True)
        assert store.sql("select k from u").stats.rows == 0
    store.undo("u")
    (tmp_path / "nothing").mkdir()
    with pytest.raises(cohabit.CohabitError):
        store.load("u", tmp_path / "nothing", replace=True)
    assert keys(store, "u") == [1]


@pytest.mark.embedded
def test_a_replacement_with_only_bad_rows_is_refused(store, write, tmp_path):
    store.load("t", write("good.csv", "k,ts\n1,2024-01-01 10:00\n"), key="k", time="ts")
    store.load("parks", layer(shapely.box(0, 0, 1, 1)), spatial=True)
    rejects = tmp_path / "bad.csv"
    for name, text, crs in (
        ("t", "k,ts\n2,never\n3,soon\n", {}),
        ("parks", "n,wkt\n1,POINT (\n2,POINT\n", {"crs": 3857}),
    ):
        with pytest.raises(InputError, match="every row"):
            store.load(name, write("new.csv", text), replace=True, rejects=rejects, **crs)
        assert [change["action"] for change in store.history(name)] == ["append"]
    assert len(rejects.read_text().splitlines()) == 5


def every_byte(store):
    """What any file of the store holds, also when it is compressed."""
    for path in (path for path in store.path.rglob("*") if path.is_file()):
        yield path, path.read_bytes()
        if path.suffix == ".gz":
            yield path, pa.input_stream(path, "gzip").read()
        if path.suffix == ".parquet":
            file = pq.ParquetFile(path, read_dictionary=pq.read_schema(path).names)
            for column in file.read().columns:
                for chunk in column.chunks:
                    values = chunk.dictionary if pa.types.is_dictionary(chunk.type) else chunk
                    yield path, repr(values.to_pylist()).encode()


def test_an_erased_value_is_in_no_file_of_the_store(store, write):
    key, amount, when = 8_765_432_109_876, -7_654_321_098_765, datetime(2031, 7, 9, 8, 7, 6)
    lines = [f"{n % 50},{n},2024-01-01 10:00:00,city{n % 3}\n" for n in range(2000)]
    lines += [f"{key},{amount},{when},Secretville\n"] * 3
    day = write("day.csv", "k,amount,ts,city\n" + "".join(lines))
    store.init(nodes=3).load("t", day, key="k", time="ts", buckets=4)
    store.recover(force=True)
    store.compact()
    seconds = int((when - datetime(1970, 1, 1)).total_seconds())
    spellings = [b"Secretville", struct.pack(">i", seconds), str(seconds).encode()]
    for number in (key, amount):
        spellings += [
            str(number).encode(),
            struct.pack("<q", number),
            struct.pack(">q", number)[2:],
        ]

    def holders():
        return {path for path, data in every_byte(store) if any(s in data for s in spellings)}

    assert len(holders()) > 3
    store.delete("t", f"k = {key}")
    store.vacuum()
    assert holders() == set()
    assert table_of(store, "t").num_rows == 2000


@pytest.mark.embedded
def test_a_large_value_that_is_not_kept_still_bars_an_inexact_widening(store):
    store.load("t", pa.table({"k": [1], "n": [2**53 + 1], "m": [2**53]}), key="k")
    with pytest.raises(InputError, match="no type holds"):
        store.load("t", pa.table({"k": [2], "n": [0.5]}))
    store.load("t", pa.table({"k": [2], "m": [0.5]}))
    assert rows(store.sql("select m from t")) == bag((2.0**53,), (0.5,))


def test_a_catalog_on_a_network_file_system_gets_a_warning(store, write, monkeypatch, caplog):
    shared = store.path.parent / "my share"
    escaped = str(shared).replace(" ", "\\040")
    mounts = (
        f"/dev/a / ext4 rw 0 0\nhost:/x {escaped} nfs4 rw 0 0\n/dev/b {escaped}/own xfs rw 0 0\n"
    )
    monkeypatch.setattr("cohabit.common.system.mounts._MOUNTS", write("mounts", mounts))
    cohabit.open(shared / "own" / "store").init().ls()
    assert not caplog.text
    cohabit.open(shared / "store").init().ls()
    assert "is on nfs4" in caplog.text


@pytest.mark.embedded
def test_a_log_that_both_branches_have_loaded_is_not_doubled(four, write):
    def load_log(lines):
        four.load("a", write("log.csv", "k\n" + "".join(f"{n}\n" for n in range(10, 10 + lines))))

    fork(four, lambda: load_log(5), lambda: load_log(9))
    four.recover()
    assert keys(four, "a") == [1, 2, 3, *range(10, 19)]
    assert keys(four, "a_recovered") == [1, 2, 3, *range(10, 15)]


@pytest.mark.embedded
def test_branches_of_a_table_with_unique_columns_stay_apart(four):
    fork(four, lambda: load(four, "a", 4, 5), lambda: load(four, "a", 4, unique="k"))
    four.recover()
    assert keys(four, "a") == [1, 2, 3, 4]
    four.load("a", table_of(four, "a_recovered"))
    assert keys(four, "a") == [1, 2, 3, 4, 5]


@pytest.mark.embedded
def test_a_branch_that_has_merged_and_deleted_the_common_files(four):
    def lost():
        load(four, "a", 4, 5)
        four.compact()
        four.vacuum()

    fork(four, lost, lambda: load(four, "a", 6))
    four.recover()
    assert keys(four, "a") == [1, 2, 3, 4, 5, 6] and four.repair()["state"] == "healthy"


@pytest.mark.embedded
def test_a_dropped_table_does_not_return_under_its_name(four):
    fork(four, lambda: load(four, "a", 4), lambda: four.drop("a"))
    assert four.recover()["tables"] == ["a_recovered"]


@pytest.mark.embedded
def test_a_branch_outlives_the_other_ones_vacuum(four):
    fork(four, lambda: (load(four, "b", 1), four.vacuum()), lambda: load(four, "c", 2))
    lose_catalog(four)
    assert four.recover()["tables"] == ["a", "b", "c"]


@pytest.mark.embedded
def test_a_change_on_one_node_outlives_a_recovery_without_it(four):
    unmount(four, "n1", "n2", "n3")
    load(four, "b", 1)
    mount(four, "n1", "n2", "n3")
    unmount(four, "n4")
    lose_catalog(four)
    assert four.recover()["tables"] == ["a"]
    four.vacuum()
    mount(four, "n4")
    assert four.recover()["tables"] == ["a", "b"]
