"""A filter that pins the key reads only its buckets, and changes no answer."""

from datetime import date

import pyarrow as pa
import pytest
from helpers import at, oracle, rows

import cohabit

pytestmark = pytest.mark.slow

LEFT = pa.table({"k": [*range(-5, 40), None], "v": range(46), "ts": [at("10:00")] * 46})
RIGHT = pa.table({"id": [*range(20, 60), None], "w": range(41)})


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    store = cohabit.open(tmp_path_factory.mktemp("pruning"))
    store.load("l", LEFT, key="k", time="ts", buckets=8)
    store.load("r", RIGHT, key="id", colocate_with="l")
    store.load("elsewhere", RIGHT, key="id", buckets=3)
    return store


@pytest.mark.parametrize(
    ("where", "most_tasks"),
    [
        ("k = 7", 1),
        ("-3 = K and v > 0", 1),
        ("(k = 1 or k in (2, 3)) and k in (3, 4)", 1),
        ("k = 1 and k = 2", 0),
        ("k = 1 or v = 20", 8),
        ("k not in (1, 2)", 8),
        ("not k = 1", 8),
        ("k = 7.0", 8),
        ("k = v - 5", 8),
        ("k in (1, null)", 1),
        ("k = '7'", 1),
        ("k = 3 + 4", 1),
        ("k = 9223372036854775808", 8),
    ],
)
def test_sessions(both, where, most_tasks):
    result = both.sessionize("l", where=where)
    assert rows(result.to_arrow().select(["k"])) == rows(
        oracle(f"SELECT k FROM l WHERE k IS NOT NULL AND ({where})", l=LEFT)
    )
    assert result.stats.tasks == most_tasks


@pytest.mark.parametrize("right", ["r", "elsewhere"])
@pytest.mark.parametrize("how", ["inner", "left", "right", "full", "semi", "anti"])
def test_joins(both, how, right):
    for ours, theirs in (
        ("k in (3, 25)", "true"),
        ("true", "id in (25, 50)"),
        ("k = 3", "id = 50"),
    ):
        result = both.join("l", right, how, left_where=ours, right_where=theirs, columns="v")
        sql = f"SELECT v FROM (FROM l WHERE {ours}) {how} JOIN (FROM r WHERE {theirs}) ON k = id"
        assert rows(result) == rows(oracle(sql, l=LEFT, r=RIGHT))
        assert how != "inner" or right != "r" or result.stats.tasks <= 2


def test_a_filter_on_the_joined_key(both):
    for where, expected in (("k = 50", [(None, 30)]), ("id = 25", [(30, 5)])):
        result = both.join("l", "r", "full", where=where, columns="v,w")
        assert list(rows(result)) == expected and result.stats.tasks == 1


def test_a_key_of_text_and_date_needs_both_pinned(store):
    table = {"s": ["é", "É", "b"], "d": [date(2024, 1, 2)] * 3, "ts": [at("10:00")] * 3}
    store.load("t", pa.table(table), key="s,d", time="ts", buckets=64)
    everything = len(store.ls())
    assert everything > 1
    for where, found, tasks in [
        ("s = 'é' and d = date '2024-01-02'", 1, 1),
        ("s = 'é'", 1, everything),
        ("s collate nocase = 'é' and d = '2024-01-02'", 2, everything),
    ]:
        stats = store.sessionize("t", where=where).stats
        assert (stats.rows, stats.tasks) == (found, tasks)
