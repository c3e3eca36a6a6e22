"""A warm query is not planned again and reads no catalog again, and yet gives the right rows."""

import os
import subprocess
import sys
from datetime import date, datetime, timedelta

import pyarrow as pa
import pytest
from helpers import oracle, rows, unmount

import cohabit
from cohabit import dbapi
from cohabit.catalog import tables
from cohabit.common.system.stamps import Stamp
from cohabit.files.commit import continuity
from cohabit.query.duck.databases import DatabasePool
from cohabit.query.duck.queries import Literal
from cohabit.query.sql import execution

NAMES = ["ann", "o'neil", "$1", "a -- b", "", "é", *(f"u{n}" for n in range(6))]
EVENTS = pa.table(
    {
        "k": NAMES * 6,
        "ts": [datetime(2026, 1, 1) + timedelta(hours=n) for n in range(72)],
        "v": range(72),
    }
)
NUMBERS = pa.table({"id": range(30), "w": range(100, 130)})
DAYS = [datetime(2026, 1, day) for day in (1, 3, 2, 9)]
KEYS = [[name] for name in NAMES[:6]]


def filled(path):
    store = cohabit.open(path)
    for start in range(0, 72, 24):
        store.load("e", EVENTS[start : start + 24], key="k", time="ts", buckets=4)
    store.load("n", NUMBERS, key="id", buckets=4)
    return store


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    with filled(tmp_path_factory.mktemp("short")) as store:
        return store.path


@pytest.fixture
def fresh(path):
    with cohabit.open(path) as store:
        store._state.caches.close()
        yield store


@pytest.fixture
def calls(monkeypatch):
    def counted(owner, name):
        real, made = getattr(owner, name), []
        monkeypatch.setattr(owner, name, lambda *a, **k: made.append(a) or real(*a, **k))
        return made

    return counted


@pytest.fixture
def plans(calls):
    return calls(execution, "prepare")


def spelled(sql, values):
    for value in values:
        is_plain = type(value) in (str, int)
        text = Literal(value).text if is_plain else f"'{value}'::{type(value).__name__}"
        sql = sql.replace("?", "NULL" if value is None else text, 1)
    return sql


def assert_right(result, text):
    expected, found = oracle(text, e=EVENTS, n=NUMBERS), result.to_arrow()
    assert rows(found) == rows(expected), text
    assert found.schema.types == expected.schema.types


REUSED = [
    ("from e where k = ?", KEYS),
    ("from n where id = ? and w > ?", [[3, 0], [4, 1], [5, 200], [99, 2]]),
    ("select k, max(v) from e where k = ? group by k order by 2", KEYS),
    ("select v from e where ts >= ? and k like ?", [[str(d), f"u{d.day}%"] for d in DAYS]),
    ("select v % 3, median(v) from e where v > ? + 1 group by 1", [[3], [40], [99]]),
    ("select k, count(*) from e where ts >= ? group by k", [[str(day)] for day in DAYS]),
    ("select v, lag(v) over (partition by k order by ts) from e where v < ?", [[9], [50], [30]]),
    ("select count(*) from e having count(*) > ?", [[1], [100], [2]]),
    ("with c as (from e where k = ?) select v, w from c join n on v = id", KEYS),
    ("select v, w from e left join n on v = id and w < ?", [[105], [120], [0]]),
]


@pytest.mark.parametrize(("sql", "given"), REUSED)
def test_one_plan_serves_other_parameters_and_literals(fresh, plans, sql, given):
    for values in given:
        assert_right(fresh.sql(sql, values), spelled(sql, values))
    assert len(plans) == 1
    for values in given:
        assert_right(fresh.sql(spelled(sql, values)), spelled(sql, values))
    assert len(plans) == 3


@pytest.mark.parametrize(
    ("sql", "given"),
    [
        ("select v from e order by v limit ?", [[1], [5], [3]]),
        ("select ? as x from n where id = 1", [[1], [2**40], [2]]),
        ("select struct_extract({a: id, b: 'x'}, ?) from n", [["a"], ["b"], ["a"]]),
        ("from n where id = ?", [[1], ["2"], [None], [3.0], [4.5], [2**40], [5]]),
        ("from e where ts < ?", [[DAYS[1]], [date(2026, 1, 2)], [DAYS[3]], [DAYS[2]]]),
        ("select sum(w)::int from n where id in (?, ?)", [[1, n] for n in range(1, 8)]),
        (
            "select a.w, b.w from (select max(w) w from n where id = ?) a, n b where b.id = ?",
            [[1, 2], [2, 1], [3, 3], [4, 9], [9, 4]],
        ),
        ("select w from n /* it's ? */ where id = 2 -- '", [[1], [2], [3]]),
    ],
)
def test_values_that_a_plan_depends_on_give_the_right_rows(fresh, sql, given):
    for values in given:
        assert_right(fresh.sql(spelled(sql, values)), spelled(sql, values))
    for values in given if "/*" not in sql else ():
        assert_right(fresh.sql(sql, values), spelled(sql, values))


def test_a_parameter_that_is_also_outside_a_filter_is_built_in(fresh):
    for value in (1, 5, 3):
        sql = "select v from e where v >= $n order by v limit $n"
        assert_right(fresh.sql(sql, {"n": value}), sql.replace("$n", str(value)))


def test_names_plans_and_errors_have_the_literals_of_their_own_query(fresh):
    for value in range(3):
        result = fresh.sql(f"select (select max(w) from n where id = {value})")
        assert f"= {value})" in result.schema.names[0]
        assert f"id = {value}" in str(fresh.sql(f"from n where id = {value}").explain())
    for text in ("1", "2"):
        assert fresh.sql(f"from n where id = '{text}'").stats.rows == 1
    with pytest.raises(cohabit.UsageError, match="three"):
        fresh.sql("from n where id = 'three'").to_arrow()


def test_a_reused_plan_reads_only_the_files_of_its_own_values(fresh, plans):
    sql = "select v from e where ts >= ?"
    read = [fresh.sql(sql, [day]).stats.bytes_local for day in DAYS]
    assert read[0] > read[2] > read[1] > read[3] == 0
    assert len(plans) == 1


@pytest.mark.parametrize(
    ("sql", "is_direct"),
    [
        ("from e where k = 'ann'", True),
        ("select v as k, ts, v from e x where x.k in ('é', '', 'an', null)", True),
        ("select * exclude (id) from n where '7' = id", True),
        ("select * replace (w + 1 as w) from n where id = 7", False),
        ("select * replace (w as id) from n where id = 7", None),
        ("select columns('w') from n where id = 7", None),
        ("select distinct k from e where k = 'ann'", False),
        ("from e where k = 'ann' and v > 20", False),
        ("from e where k = 'ANN' collate nocase", False),
        ("from e where k = 'ann' limit 0", False),
        ("from n t(w, id) where id = 107", False),
        (f"from n where id in {tuple(range(0, 40, 2))}", False),
    ],
)
def test_only_the_plain_rows_of_a_few_keys_need_no_duckdb(fresh, calls, sql, is_direct):
    started = calls(DatabasePool, "working")
    assert_right(fresh.sql(sql), sql)
    assert is_direct in (None, not started)


def test_a_cursor_reuses_plans(fresh, plans):
    with dbapi.connect(fresh.path) as connection:
        cursor = connection.cursor()
        found = [cursor.execute("select w from n where id = ?", [n]).fetchall() for n in range(3)]
    assert found == [[(100,)], [(101,)], [(102,)]]
    assert len(plans) == 1


def test_a_plan_outlasts_commits_to_other_tables_only(tmp_path, plans):
    store, other = filled(tmp_path), cohabit.open(tmp_path)

    def totals():
        queries = "count(*) from e", "max(ts) from e", "count(*) from e where k = 'ann'"
        return [store.sql(f"select {each}").to_arrow()[0][0].as_py() for each in queries]

    expected = [72, EVENTS["ts"][71].as_py(), 6]
    assert totals() == expected
    other.load("n", NUMBERS[:1])
    other.load("new", NUMBERS, key="id", buckets=1)
    assert totals() == expected
    assert len(plans) == 3
    other.compact("e")
    other.vacuum()
    assert totals() == expected
    other.load("e", pa.table({"k": ["ann"], "ts": [DAYS[3]], "v": [0]}))
    assert totals() == [73, DAYS[3], 7]
    other.undo("e")
    assert totals() == expected
    for value in (1, 2):
        other.sql(f"create or replace view some_n as from n where id = {value}")
        assert store.sql("select w from some_n").to_arrow()[0].to_pylist() == [100 + value]


def test_a_warm_count_reads_no_table_record_or_journal_and_needs_no_duckdb(
    tmp_path, monkeypatch, calls, caplog
):
    store = cohabit.open(tmp_path / "store")
    store.init(nodes=2, replicas=2)
    store.load("n", NUMBERS, key="id", buckets=1)
    journals = list(store.path.glob("nodes/*/journal"))
    for journal in journals:
        os.utime(journal, (0, 0))
    monkeypatch.setattr(Stamp, "is_settled", True)

    def count():
        return store.sql("select count(*) from n").to_arrow()[0].to_pylist()

    assert [count() for _ in range(3)] == [[30]] * 3
    slow = (tables, "table_record"), (continuity, "JournalListing"), (DatabasePool, "working")
    made = [calls(*each) for each in slow]
    assert count() == [30]
    assert made == [[], [], []]
    monkeypatch.undo()
    for journal in journals:
        max(journal.glob("*.gz")).unlink()
    assert count() == [30]
    assert "the journal has a gap" in caplog.text
    unmount(store, *(node.name for node in (store.path / "nodes").iterdir()))
    with pytest.raises(cohabit.StoreError, match="every node is down"):
        count()


@pytest.mark.slow
def test_a_command_with_plain_options_does_not_import_pydantic(path):
    command = ["-X", "importtime", "-m", "cohabit", "--store", path, "sql", "select 1 as one"]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True)
    assert done.stdout == "one\n1\n"
    assert "pydantic" not in done.stderr
