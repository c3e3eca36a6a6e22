"""The subqueries of `delete`, and `load --where`, against DuckDB."""

from uuid import UUID

import pyarrow as pa
import pytest
from helpers import bag, oracle, rows, table_of

import cohabit
from cohabit.errors import InputError, UsageError

EVENTS = pa.table(
    {
        "user_id": [*(f"u{n % 20}" for n in range(99)), None],
        "n": range(100),
        "agent": ["bot" if n % 25 == 0 else "person" for n in range(100)],
    }
)
ERASED = pa.table({"user_id": ["u1", "u2", "u7", "nobody"], "since": [0, 50, 90, 0]})
CONDITIONS = [
    "user_id IN (SELECT user_id FROM erased)",
    "user_id NOT IN (SELECT user_id FROM erased)",
    "user_id NOT IN (SELECT nullif(user_id, 'u1') FROM erased)",
    "user_id IN (SELECT user_id FROM erased WHERE false) OR n < 3",
    "(user_id, n % 10) IN (SELECT user_id, 1 FROM erased)",
    "n > (SELECT avg(since) FROM erased) AND agent = 'person'",
    "n > ALL (SELECT since FROM erased)",
    "user_id = (SELECT min(user_id) FROM erased WHERE since > 0)",
    "events.user_id IN (WITH e AS (FROM erased) SELECT user_id FROM e ORDER BY since DESC LIMIT 2)",
    "EXISTS (SELECT * FROM erased e WHERE e.user_id = events.user_id AND events.n >= since)",
    "NOT EXISTS (FROM erased WHERE erased.user_id = events.user_id)",
    "upper(user_id) IN (SELECT user_id COLLATE NOCASE FROM erased)",
    "user_id IN (SELECT user_id FROM erased QUALIFY row_number() OVER (ORDER BY user_id) = 2)",
]


def expected(condition):
    return rows(oracle(f"FROM events WHERE {condition}", events=EVENTS, erased=ERASED))


@pytest.mark.embedded
@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_delete_and_a_load_take_the_rows_that_duckdb_does(store, condition):
    store.load("erased", ERASED, key="user_id", buckets=2)
    wanted = expected(condition)
    tried = store.load("events", EVENTS, key="user_id", where=condition, dry_run=True)
    report = store.load("events", EVENTS, colocate_with="erased", where=condition)
    assert rows(store.sql("FROM events")) == wanted
    assert (tried.rows, tried.filtered_rows) == (report.rows, report.filtered_rows)
    assert report.rows + report.filtered_rows == 100
    store.load("events", EVENTS, replace=True)
    assert store.delete("events", condition).rows == report.rows
    assert rows(store.sql("FROM events")) == expected(f"({condition}) IS NOT TRUE")


@pytest.mark.also_on_hdfs
def test_a_list_of_people_is_erased_at_once_and_stays_out(cluster, write):
    people = pa.table({"id": [UUID(int=n) for n in range(30_000)], "n": range(30_000)})
    for _ in range(2):
        cluster.load("t", people, key="id", buckets=3, compact=False)
    listed = write("list.csv", "who\n" + "".join(f"{UUID(int=3 * n)}\n" for n in range(10_000)))
    report = cluster.delete("t", "id IN (SELECT who::UUID FROM list)", tables={"list": listed})
    assert (report.rows, report.replaced_files, report.files) == (20_000, 6, 6)
    cluster.load("erased", listed, key="who", types={"who": "uuid"})
    report = cluster.load("t", people, where="id NOT IN (FROM erased)", compact=False)
    assert (report.rows, report.filtered_rows) == (20_000, 10_000)
    assert rows(cluster.sql("SELECT count(*), min(n % 3) FROM t")) == bag((60_000, 1))


@pytest.mark.embedded
def test_a_subquery_may_read_the_table_itself_and_views(store):
    store.load("events", EVENTS, key="user_id")
    store.sql("CREATE VIEW bots AS SELECT user_id FROM events WHERE agent = 'bot'")
    assert store.delete("events", "user_id IN (FROM bots)", dry_run=True).rows == 20
    condition = "n IN (SELECT max(events.n) FROM events GROUP BY user_id)"
    store.delete("events", condition)
    assert rows(store.sql("FROM events")) == expected(f"NOT {condition}")


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("agent IN (SELECT agent FROM erased)", "agent"),
        ("EXISTS (FROM erased WHERE events.n > 0 AND agent = 'bot')", "agent"),
        ("user_id IN (SELECT user_id FROM erasd)", "erasd"),
        ("user_id IN (FROM erased)", "2 columns"),
        ("(SELECT max(since) FROM erased)", "not a boolean"),
        ("user_id IN (FROM 'list.csv')", "--table NAME=FILE"),
        ("row_number() OVER () IN (SELECT since FROM erased)", "window"),
    ],
)
def test_a_mistake_deletes_nothing(store, condition, message):
    store.load("events", EVENTS, key="user_id", buckets=1)
    store.load("erased", ERASED, key="user_id", buckets=1)
    with pytest.raises(UsageError, match=message):
        store.delete("events", condition)
    assert len(store.history("events")) == 1


@pytest.mark.embedded
def test_a_list_without_a_header_or_of_another_type_is_pointed_out(store, write, caplog):
    store.load("events", EVENTS, key="user_id", buckets=1)

    def delete(condition, text):
        return store.delete("events", condition, tables={"list": write("list.csv", text)})

    delete("user_id IN (FROM list)", "user_id\nu1\n")
    delete("user_id IN (SELECT who FROM list)", "who\nu2\n")
    assert "header" not in caplog.text
    delete("user_id IN (FROM list)", "u3\nu4\n")
    assert "the first line of 'list', 'u3', is read as the name" in caplog.text
    with pytest.raises(UsageError) as caught:
        delete("user_id IN (FROM list)", "user_id\n7\n")
    assert "::VARCHAR" in caught.value.hint


@pytest.mark.embedded
def test_a_first_load_is_filtered_by_a_file_and_tells_of_nulls(store, write, caplog):
    condition = "user_id NOT IN (SELECT user_id FROM erased)"
    with pytest.raises(UsageError, match="erased"):
        store.load("events", EVENTS, key="user_id", where=condition, dry_run=True)
    tried = store.load("events", EVENTS, where=condition, tables={"erased": ERASED}, dry_run=True)
    store.load("events", EVENTS, key="user_id", where=condition, tables={"erased": ERASED})
    assert rows(store.sql("FROM events")) == expected(condition) and tried.filtered_rows == 16
    assert "leaves out 1 row for which it is null" in caplog.text


@pytest.mark.embedded
def test_a_failed_first_load_leaves_no_store(store):
    with pytest.raises(UsageError, match="no column 'agnet'"):
        store.load("events", EVENTS, key="user_id", where="agnet <> 'bot'")
    assert not store.path.exists()


@pytest.mark.embedded
def test_the_condition_sees_the_final_types_and_the_tables_columns(store, write, tiny_buffers):
    codes = [*map(str, range(1, 3000)), "0x"]
    source = write("1.csv", "k,code\n" + "".join(f"1,{code}\n" for code in codes))
    for dry_run in (True, False):
        assert store.load("t", source, key="k", where="code LIKE '0%'", dry_run=dry_run).rows == 1
    assert store.load("t", pa.table({"k": [2]}), where="code IS NULL").rows == 1
    assert store.load("t", source, where="true").skipped_inputs == 1


@pytest.mark.embedded
def test_the_filter_comes_before_the_other_options(store):
    batch = pa.table({"k": [1, 1, 1, 2], "id": [1, 1, 1, 2], "v": ["bot", "a", "b", "bot"]})
    report = store.load("t", batch, key="k", unique="id", where="v <> 'bot'")
    assert (report.rows, report.filtered_rows, report.duplicate_rows) == (1, 2, 1)
    store.load("t", batch, where="v = 'b'", replace_where="k = 1")
    store.load("t", pa.table({"k": [1, 2], "v": ["bot", "c"]}), where="v <> 'bot'", upsert=True)
    assert rows(store.sql("SELECT k, v FROM t")) == bag((1, "b"), (2, "c"))
    with pytest.raises(InputError, match="--replace-where is false"):
        store.load("t", batch, where="v = 'bot'", replace_where="k = 1")


@pytest.mark.embedded
def test_somebody_who_is_erased_during_a_load_stays_out(store):
    store.load("erased", ERASED, key="user_id")
    waiting = [pa.table({"user_id": ["u3"]})]

    def erase_meanwhile(stage, share):
        while stage == "writing" and waiting:
            store.load("erased", waiting.pop())

    loader = cohabit.open(store.path, progress=erase_meanwhile)
    loader.load(
        "events", EVENTS, key="user_id", where="user_id NOT IN (SELECT user_id FROM erased)"
    )
    assert not waiting and "u3" not in table_of(store, "events")["user_id"].to_pylist()


def test_the_commands(cli, write):
    write("events.csv", "user_id,n\n1,1\n2,2\n3,3\n")
    write("list.csv", "id\n1\n")
    done = cli("load", "t", "events.csv", "--key", "user_id", "--where", "n < 3")
    assert "loaded 2 rows" in done.stderr and "--where left out 1 row" in done.stderr
    done = cli("delete", "t", "--where", "user_id IN (FROM list)", "--table", "list=list.csv")
    assert "deleted 1 row" in done.stderr
