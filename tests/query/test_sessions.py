from datetime import UTC, timedelta

import pyarrow as pa
import pytest
from helpers import at, bag, records, rows

from cohabit import UsageError


def load(store, *times, table="events", **more):
    frame = pa.table({"user": [1] * len(times), "ts": [at(t) for t in times], **more})
    store.load(table, frame, key="user", time="ts")


def counts(store, *tables, gap="30m"):
    return store.sessionize(*tables or ["events"], gap=gap).to_arrow()["event_count"].to_pylist()


def test_columns_and_values(store):
    load(store, "10:00", "10:10", "12:00")
    result = store.sessionize("events", gap="30m")
    assert result.schema.names == [
        "user",
        "session_number",
        "session_start",
        "session_end",
        "event_count",
    ]
    assert rows(result) == bag(
        (1, 1, at("10:00"), at("10:10"), 2), (1, 2, at("12:00"), at("12:00"), 1)
    )


@pytest.mark.parametrize(("second", "expected"), [("10:30:00", [2]), ("10:30:00.000001", [1, 1])])
def test_a_pause_of_exactly_the_gap_stays_in_the_session(store, second, expected):
    load(store, "10:00:00", second)
    assert counts(store) == counts(store, gap=timedelta(minutes=30)) == expected


def test_a_session_spans_daily_files(store):
    load(store, "2024-03-01 23:50")
    load(store, "2024-03-02 00:10")
    assert counts(store) == [2]


def test_a_late_batch_joins_two_sessions(store):
    load(store, "10:00", "10:50")
    assert counts(store) == [1, 1]
    load(store, "10:25")
    assert counts(store) == [3]


def test_the_night_that_clocks_go_back(store, write):
    text = "user,ts\n1,2024-10-27T02:20:00+02:00\n1,2024-10-27T02:05:00+01:00\n"
    store.load("events", write("a.csv", text), key="user", time="ts")
    starts = store.sessionize("events").to_arrow()["session_start"].to_pylist()
    assert starts == [at(f"2024-10-27 {t}").replace(tzinfo=UTC) for t in ("00:20", "01:05")]


def test_equal_times_come_in_the_order_of_loading(store):
    load(store, "10:00", "10:01", "10:00", page=["a", "d", "b"])
    load(store, "10:00", "10:01", page=["c", "e"])
    assert store.sessionize("events", label=True).to_arrow()["page"].to_pylist() == list("abcde")
    assert (
        store.sessionize("events", agg="string_agg(page, '') as path").to_arrow()["path"][0].as_py()
        == "abcde"
    )


def test_null_keys_and_times_are_in_no_session_and_are_counted(store, caplog):
    frame = pa.table({"user": [1, None, 1, None], "ts": [at("10:00"), at("10:00"), None, None]})
    store.load("events", frame, key="user", time="ts")
    result = store.sessionize("events")
    assert result.to_arrow()["event_count"].to_pylist() == [1]
    assert result.stats.ignored_rows == 3
    assert "3 rows" in caplog.text


def test_units_may_differ_between_batches_and_times_may_precede_1970(store):
    for unit, value in [("s", -1800), ("ms", 0), ("ns", 1800 * 10**9), ("ns", 3600 * 10**9 + 1)]:
        store.load(
            "events",
            pa.table({"user": [1], "ts": pa.array([value], pa.timestamp(unit))}),
            key="user",
            time="ts",
        )
    assert counts(store) == [3, 1]


def test_times_that_are_centuries_apart_do_not_overflow(store):
    times = pa.array([-(2**63) + 10**12, 2**63 - 10**12], pa.timestamp("ns"))
    store.load("events", pa.table({"user": [1, 1], "ts": times}), key="user", time="ts")
    assert counts(store) == [1, 1]
    assert counts(store, gap="99999w") == [2]


def test_several_tables_make_one_stream_of_events(store):
    load(store, "10:00", "10:50", page=["a", "b"])
    orders = pa.table(
        {"buyer": [1], "paid_at": pa.array([at("10:25")], pa.timestamp("ms")), "amount": [9]}
    )
    store.load("orders", orders, key="buyer", time="paid_at", colocate_with="events")
    assert counts(store, "events", "orders") == [3]
    labelled = store.sessionize("events", "orders", label=True).to_arrow()
    assert labelled.column_names == [
        "user",
        "ts",
        "page",
        "amount",
        "source_table",
        "session_number",
    ]
    assert labelled["source_table"].to_pylist() == ["events", "orders", "events"]
    spent = store.sessionize(
        "events", "orders", agg=["sum(amount) as spent", "count(page) as pages"]
    ).to_arrow()
    assert spent.select(["spent", "pages"]).to_pylist() == [{"spent": 9, "pages": 2}]
    assert spent["spent"].type == pa.int64()


def test_into_stores_sessions_beside_their_events(cluster):
    frame = pa.table({"user": range(300), "ts": [at("10:00")] * 300})
    cluster.load("events", frame, key="user", time="ts")
    assert cluster.sessionize("events").into("visits").rows == 300
    assert len(records(cluster, "visits")) == 300
    assert {(f["locator"], *f["nodes"]) for f in cluster.ls("visits")} == {
        (f["locator"], *f["nodes"]) for f in cluster.ls("events")
    }
    with pytest.raises(UsageError, match="--replace"):
        cluster.sessionize("events").into("visits")
    cluster.sessionize("events", label=True).into("visits", replace=True)
    assert list(records(cluster, "visits")[0]) == ["user", "ts", "session_number"]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("evnts", {}, "did you mean 'events'"),
        ("events", {"gap": "30"}, "such as 30m"),
        ("events", {"gap": "0s"}, "not a positive duration"),
        ("events", {"agg": "sum(amont)"}, "did you mean 'amount'"),
        ("events", {"agg": "amount"}, "outside an aggregate"),
        ("events", {"agg": "sum(amount"}, "not valid SQL"),
        ("events", {"agg": "sum(count(*)) over ()"}, "window functions"),
        ("events", {"agg": "1 from events; select 1"}, "not a whole query"),
        ("plain", {}, "--time"),
    ],
)
def test_mistakes_name_their_fix(store, table, options, message):
    load(store, "10:00", amount=[1])
    store.load("plain", pa.table({"k": [1]}), key="k")
    with pytest.raises(UsageError, match=message):
        store.sessionize(table, **options)
