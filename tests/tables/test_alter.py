"""`alter` changes columns in one commit, and later loads follow it."""

import json
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest
from frozen_stores import unpacked
from helpers import at, bag, column, lose_catalog, oracle, rows, table_of, types

import cohabit
from cohabit.errors import InputError, UsageError
from cohabit.tables.maintain import alter

HEADER = "uid,ts,email,amount\n"
FIRST = HEADER + "".join(
    f"{n % 7},2026-03-01 10:{n:02}:00,p{n}@secret.example,{n}\n" for n in range(40)
)
CHANGES = {"drop": "email", "rename": {"uid": "user_id", "ts": "at"}, "types": {"amount": "float"}}
ALTERED = 'SELECT uid AS user_id, ts AS "at", amount::DOUBLE AS amount FROM before'


def one_column(store, values, name="t"):
    store.load(name, pa.table({"k": range(len(values)), "v": values}), key="k", buckets=2)


def holds(directory, text):
    return [path for path in directory.rglob("*") if path.is_file() and text in path.read_bytes()]


@pytest.mark.also_on_hdfs
def test_one_commit_drops_renames_and_retypes_and_survives_all(cluster, write, tmp_path, caplog):
    cluster.load("t", write("1.csv", FIRST), key="uid", time="ts", buckets=3)
    before = table_of(cluster, "t")
    report = cluster.alter("t", **CHANGES)
    assert (report.rows, report.replaced_files) == (40, report.files)
    assert types(cluster, "t") == {"user_id": "int64", "at": "timestamp[us]", "amount": "double"}
    assert rows(cluster.sql("FROM t")) == rows(oracle(ALTERED, before=before))
    assert [each["action"] for each in cluster.history("t")] == ["append", "alter"]
    assert cluster.sql("FROM t", as_of=cluster.history("t")[0]["version"]).schema == before.schema
    cluster.undo("t")
    assert table_of(cluster, "t") == before
    cluster.undo("t")
    cluster.backup(tmp_path / "backup")
    second = write("2.csv", HEADER + "3,2026-03-02 09:00:00,new@secret.example,5\n")
    assert cluster.load("t", [tmp_path / "1.csv", second], key="uid", time="ts").rows == 1
    assert "column 'email' is left out" in caplog.text
    assert "column 'uid' is loaded as 'user_id'" in caplog.text
    assert cluster.sessionize("t").stats.rows == 8 and cluster.check()["problems"] == []
    assert table_of(cluster, "t").column_names == ["user_id", "at", "amount"]


@pytest.mark.embedded
def test_later_loads_follow_after_a_recovery_and_a_restore(store, write, tmp_path):
    store.load("t", write("1.csv", FIRST), key="uid", time="ts", compression="none")
    store.alter("t", **CHANGES)
    assert holds(store.path, b"secret.example")
    store.vacuum()
    store.backup(tmp_path / "backup")
    assert not holds(store.path, b"secret.example") + holds(tmp_path / "backup", b"secret.example")
    lose_catalog(store)
    store.recover()
    restored = cohabit.open(tmp_path / "restored")
    restored.restore(tmp_path / "backup")
    second = write("2.csv", HEADER + "3,2026-03-02 09:00:00,new@secret.example,5\n")
    for each in (store, restored):
        assert each.load("t", [tmp_path / "1.csv", second]).rows == 1
        assert table_of(each, "t").column_names == ["user_id", "at", "amount"]
    store.load("t", second, replace=True)
    assert rows(store.sql("FROM t")) == bag((3, datetime(2026, 3, 2, 9), 5))


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        (["1", " 20.0", "+3", "007", None], "integer", [1, 20, 3, 7, None]),
        (["9.5", "100", "1e3", "1,234.5"], "float", [9.5, 100.0, 1000.0, 1234.5]),
        ([1.0, float("nan"), 1e15], "integer", [1, None, 10**15]),
        ([0.1, 2.25], "decimal(6,2)", [Decimal("0.10"), Decimal("2.25")]),
        ([Decimal("1.50"), Decimal("2.00")], "float", [1.5, 2.0]),
        ([1, 0], "boolean", [True, False]),
        ([True, False], "integer", [1, 0]),
        ([5, None], "text", ["5", None]),
        ([[1, 2]], "text", ["[1,2]"]),
        (["2026-03-01", "31/03/2026"], "date", [date(2026, 3, 1), date(2026, 3, 31)]),
        ([date(2026, 3, 1)], "timestamp", [datetime(2026, 3, 1)]),
        ([1772445660], "timestamptz", [datetime(2026, 3, 2, 10, 1, tzinfo=UTC)]),
        (["2026-03-01T10:00:00+02:00"], "timestamptz", [datetime(2026, 3, 1, 8, tzinfo=UTC)]),
        (pa.array([1000], pa.timestamp("ns")), "timestamp", [datetime(1970, 1, 1, 0, 0, 0, 1)]),
        (["AB" * 16], "uuid", ["abababab-abab-abab-abab-abababababab"]),
        (pa.nulls(1), "integer", [None]),
        ([timedelta(seconds=90), None], "text", ["90000000us", None]),
        ([12345678901.0, 1e300, None], "text", ["12345678901", "1e+300", None]),
        ([12345678901.5], "decimal(18,2)", [Decimal("12345678901.50")]),
        (pa.array([Decimal(0)], pa.decimal128(20, 10)), "text", ["0.0000000000"]),
        (["inf", "1e30", "+1,024.0"], "float", [float("inf"), 1e30, 1024.0]),
    ],
)
def test_values_convert(store, values, kind, expected):
    one_column(store, values)
    store.alter("t", types={"v": kind})
    assert column(store, "t", "v") == expected


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("values", "kind", "named"),
    [
        (["1", "n/a"], "integer", "'n/a'"),
        (["1", ""], "float", "''"),
        ([1.0, 1.5], "integer", "1.5"),
        ([1, 2**53 + 1], "float", str(2**53 + 1)),
        ([1, 300], "int8", "300"),
        ([1, 2], "boolean", "2"),
        ([0.5, 0.125], "decimal(6,2)", "0.125"),
        (["2026-03-01", "03/04/2026"], "date", "'03/04/2026'"),
        ([datetime(2026, 3, 1), at("10:00")], "date", "10:00"),
        (["2026-03-01 10:00", "2026-03-01 10:00Z"], "timestamp", "10:00Z'"),
        (pa.array([0, 1], pa.timestamp("ns")), "timestamp", "000001"),
        ([b"a", b"\xff"], "text", "xff"),
        (["{}", "{"], "json", "'{'"),
        ([None, timedelta(seconds=90)], "integer", "90000000us"),
        ([None, timedelta(seconds=90)], "timestamptz", "90000000us"),
        (["1", "+9,007,199,254,740,993"], "float", "993"),
        ([Decimal(1), Decimal("9007199254740993.00")], "float", "993"),
        (["1", "1e400"], "float", "1e400"),
        ([1.5, 1e300], "float32", "1e+300"),
        (pa.array([0, 2**63 - 1], pa.timestamp("us")), "text", "beyond the calendar"),
        ([None, [1]], "binary", "[1]"),
    ],
)
def test_a_value_that_does_not_convert_stops_it_and_is_named(store, values, kind, named):
    one_column(store, values)
    before = table_of(store, "t")
    for dry_run in (True, False):
        with pytest.raises(InputError, match="for k 1,") as caught:
            store.alter("t", types={"v": kind}, dry_run=dry_run)
        assert named in caught.value.message
    assert table_of(store, "t") == before and len(store.history("t")) == 1


@pytest.mark.embedded
def test_null_takes_a_value_as_the_error_names_it_and_a_column_by_either_name(store):
    one_column(store, [datetime(2026, 3, 1), datetime(2026, 3, 1, 10)])
    with pytest.raises(InputError) as caught:
        store.alter("t", types={"v": "date"})
    named = caught.value.message.split("'")[5]
    store.alter("t", types={"w": "date"}, rename={"v": "w"}, null=["-", f"w={named}"])
    assert column(store, "t", "w") == [date(2026, 3, 1), None]
    one_column(store, ["1", ""], "blank")
    store.alter("blank", types={"v": "integer"}, null="")
    assert column(store, "blank", "v") == [1, None]


@pytest.mark.embedded
def test_a_wider_float_keeps_nan(store):
    one_column(store, pa.array([float("nan")], pa.float32()))
    store.alter("t", types={"v": "float"})
    assert str(column(store, "t", "v")) == "[nan]"


@pytest.mark.embedded
def test_a_retyped_column_keeps_its_type_in_later_loads(store, write):
    store.load("t", write("1.jsonl", '{"k": 1, "v": 5}\n{"k": 2, "v": "oops"}\n'), key="k")
    store.alter("t", types={"v": "integer"}, null="oops")
    store.load("t", pa.table({"k": [3], "v": ["7"]}))
    with pytest.raises(InputError, match="'oops'"):
        store.load("t", write("2.jsonl", '{"k": 4, "v": "oops"}\n'))
    assert column(store, "t", "v") == [5, None, 7]
    store.load("t", write("3.csv", "k,v\n5,0.5\n"), types={"v": "float"})
    store.load("t", write("4.csv", "k,v\n6,1.5\n"))
    assert column(store, "t", "v") == [5, None, 7, 0.5, 1.5]


@pytest.mark.embedded
def test_a_retyped_column_cannot_widen_beyond_its_values(store):
    one_column(store, [str(2**53 + 1)])
    store.alter("t", types={"v": "integer"}, rename={"v": "w"})
    with pytest.raises(InputError, match="no type holds"):
        store.load("t", pa.table({"k": [1], "v": [0.5]}), types={"v": "float"})


@pytest.mark.embedded
def test_json_follows_with_nested_keys_and_fields_that_change_their_names(store, write):
    def lines(name, *records):
        return write(name, "".join(json.dumps(each) + "\n" for each in records))

    first = lines("1.jsonl", {"user": {"id": 1}, "zip": "01234", "who": "x"})
    store.load("t", first, key="user.id")
    store.alter("t", rename={"user.id": "user_id", "zip": "postcode"}, drop="who")
    old = {"user": {"id": 2}, "zip": 10115, "who": {"name": "y"}}
    store.load("t", lines("2.jsonl", old, {"user_id": 3, "postcode": "00100"}))
    store.load("t", pa.table({"user": [{"id": 4}]}).select(["user"]))
    assert rows(store.sql("SELECT * EXCLUDE (user) FROM t")) == bag(
        (1, "01234"), (2, "10115"), (3, "00100"), (4, None)
    )
    with pytest.raises(InputError, match="they differ"):
        store.load("t", lines("3.jsonl", {"user_id": 5, "zip": "1", "postcode": "2"}))


@pytest.mark.embedded
def test_a_name_that_another_column_has_taken(store, write):
    store.load("t", write("1.csv", "k,v,fixed\n1,bad,10\n"), key="k")
    store.alter("t", drop="v", rename={"fixed": "v"})
    store.load("t", write("old.csv", "k,v,fixed\n2,bad,20\n"))
    store.load("t", write("new.csv", "k,v\n3,30\n"))
    unsure = write("4.jsonl", '{"k": 4, "v": 40}\n')
    with pytest.raises(InputError, match="may be the former column"):
        store.load("t", unsure)
    assert store.alter("t", rename={"v": "v"}).files == 0
    store.load("t", unsure)
    assert rows(store.sql("FROM t")) == bag((1, 10), (2, 20), (3, 30), (4, 40))


@pytest.mark.embedded
def test_renamings_chain_and_a_dropped_name_can_be_released(store):
    batch = pa.table({"k": [1], "a": [1], "b": [2], "gone": [3]})
    store.load("t", batch, key="k")
    store.alter("t", rename={"a": "b", "b": "a"}, drop="gone")
    store.alter("t", rename={"k": "key"})
    store.alter("t", rename={"key": "id"})
    store.load("t", batch)
    assert table_of(store, "t").to_pylist() == [{"id": 1, "b": 1, "a": 2}] * 2
    with pytest.raises(UsageError, match="an earlier column of that name"):
        store.alter("t", rename={"a": "c"})
    store.alter("t", rename={"gone": "gone"})
    store.load("t", batch)
    assert column(store, "t", "gone") == [None, None, 3]


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "nothing to alter"),
        ({"drop": "emial"}, "no column 'emial'"),
        ({"drop": "uid"}, "is a key"),
        ({"drop": "ts"}, "is a time"),
        ({"drop": "amount"}, "is a unique column"),
        ({"types": {"uid": "text"}}, "decides the buckets"),
        ({"types": {"ts": "text"}}, "stays a timestamp"),
        ({"types": {"email": "blob"}}, "is not a type"),
        ({"types": {"email": "text"}, "drop": "email"}, "only once"),
        ({"rename": {"email": "x"}, "drop": "email"}, "only once"),
        ({"rename": {"email": "Amount"}}, "two columns"),
        ({"rename": {"email": " "}}, "cannot name a column"),
        ({"rename": "email=x"}, "takes a dict"),
        ({"drop": "email", "null": "x"}, "goes with --type"),
        ({"types": {"amount": "float"}, "null": "email=x"}, "not a column with a --type"),
        ({"types": {"amount": "float"}, "null": [-1]}, "takes text"),
        ({"types": {"amount": float}}, "is not a type"),
    ],
)
def test_refusals(store, write, changes, message):
    store.load("t", write("1.csv", FIRST), key="uid", time="ts", unique="amount", buckets=1)
    with pytest.raises(UsageError, match=message):
        store.alter("t", **changes)


@pytest.mark.embedded
def test_unique_columns_stay_unique(store):
    store.load("t", pa.table({"k": [1, 1, 1], "id": ["1", "01", "2"]}), key="k", unique="id")
    with pytest.raises(InputError, match="1 duplicate"):
        store.alter("t", types={"id": "integer"})
    store.delete("t", "id = '01'")
    store.alter("t", types={"id": "integer"}, rename={"id": "event"})
    report = store.load("t", pa.table({"k": [1, 1], "id": ["2", "3"]}), unique="id")
    assert report.duplicate_rows == 1 and column(store, "t", "event") == [1, 2, 3]
    assert store.check()["problems"] == []


@pytest.mark.embedded
def test_what_it_breaks_is_named_first_and_copies_follow(store, write, caplog):
    store.load("t", write("1.csv", FIRST), key="uid", time="ts")
    store.sql("CREATE VIEW mails AS SELECT email FROM t")
    store.sql("CREATE VIEW above AS FROM mails")
    store.sql("CREATE VIEW fine AS SELECT * FROM t WHERE amount > 1")
    store.sessionize("t", agg="first(email) AS email").into("sessions")
    store.sql("FROM t").into("by_amount", key="amount")
    store.sql("FROM t").into("by_email", key="email")
    store.sql("FROM t WHERE amount > 1").into("large")
    caplog.clear()
    store.alter("t", drop="email", dry_run=True)
    named = [message.split("'")[1] for message in caplog.messages]
    assert named == ["above", "mails", "by_email", "sessions"] and "email" in types(store, "t")
    store.alter("t", drop="email")
    assert "stays in 'large' until" in caplog.text and "email" not in types(store, "by_amount")
    store.refresh("large")
    assert "email" not in types(store, "large")
    store.alter("sessions", drop="email")
    assert "has forgotten its query" in caplog.text


@pytest.mark.embedded
def test_loads_that_overlap_an_alter_follow_it(store, monkeypatch):
    def batch(key):
        return pa.table({"k": [key], "secret": ["s"], "v": [str(key)]})

    store.load("t", batch(1), key="k")
    publish, waiting = alter._Altering.publish, [batch(2)]

    def after_a_load(work, record):
        while waiting:
            cohabit.open(store.path).load("t", waiting.pop(), compact=False)
        return publish(work, record)

    def stream():
        yield from batch(3).to_batches()
        cohabit.open(store.path).alter("t", drop="secret", types={"v": "integer"})

    monkeypatch.setattr(alter._Altering, "publish", after_a_load)
    store.load("t", pa.RecordBatchReader.from_batches(batch(3).schema, stream()))
    assert rows(store.sql("FROM t")) == bag((1, 1), (2, 2), (3, 3))


@pytest.mark.embedded
def test_a_lost_file_is_made_again_from_input_with_the_old_columns(store, write):
    source = write("1.csv", FIRST)
    store.load("t", source, key="uid", time="ts", buckets=1)
    store.alter("t", drop="email", rename={"uid": "user_id"})
    before = table_of(store, "t")
    for path in store.path.glob("nodes/n1/tables/t/*.parquet"):
        path.unlink()
    assert store.load("t", source).restored_rows == 40 and table_of(store, "t") == before


@pytest.mark.embedded
def test_a_layer_keeps_its_shapes_and_their_copies(store, write):
    boxes = "".join(
        f'{n},o{n},"POLYGON (({n} 0, {n + 9} 0, {n + 9} 1, {n} 1, {n} 0))"\n' for n in range(30)
    )
    source = write("boxes.csv", "id,owner,wkt\n" + boxes)
    store.load("boxes", source, spatial=True, buckets=4, crs="none")
    pairs = store.sjoin("boxes", "boxes").stats.rows
    with pytest.raises(UsageError, match="has its shapes from"):
        store.alter("boxes", drop="geometry")
    store.alter("boxes", drop="owner", rename={"id": "n"})
    assert store.sjoin("boxes", "boxes").stats.rows == pairs and store.check()["problems"] == []
    assert store.load("boxes", source, again=True, where="n < 10").filtered_rows == 20
    assert sorted(types(store, "boxes")) == ["geometry", "n"]
    found = store.sjoin("boxes", "boxes", left_where="n = 0", columns="n_right").to_arrow()
    assert sorted(found["n_right"].to_pylist()) == sorted([*range(10)] * 4)


def test_a_frozen_store_still_follows_its_alterations(tmp_path):
    store = unpacked("3-altered", tmp_path)
    store.load("t", pa.table({"uid": [2], "email": ["b"], "amount": ["6"]}))
    assert table_of(store, "t").to_pydict() == {"user_id": [1, 2], "amount": [5, 6]}
    assert rows(store.sql("FROM t", as_of=1)) == bag((1, "a", "5"))


def test_the_command(cli, write):
    write("1.csv", FIRST + "1,2026-03-01 11:00:00,x,oops\n")
    cli("load", "t", "1.csv", "--key", "uid")
    done = cli(
        *("alter", "t", "--drop", "email", "--rename", "uid=user_id"),
        *("--type", "amount=integer", "--null", "oops"),
    )
    assert "altered t, and rewrote 41 rows" in done.stderr
    assert cli("sql", "SELECT sum(amount), max(user_id) FROM t").stdout.splitlines()[1] == "780,6"
