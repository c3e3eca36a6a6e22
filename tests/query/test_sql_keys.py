"""Keys that could mislead a planner. Each case asserts the plan beside the rows."""

import pandas as pd
import pyarrow as pa
import pytest
from helpers import bag, rows

pytestmark = pytest.mark.embedded


def answer(store, sql):
    result = store.sql(sql)
    return result.explain().tier, rows(result)


def load(store, left, right, **options):
    store.load("l", pa.table({"k": left}), key="k", buckets=8)
    store.load("r", pa.table({"k": right}), **options or {"colocate_with": "l"})


def test_seven_in_any_type(store, write):
    load(store, pa.array([7], pa.int8()), [7])
    store.load("c", write("c.csv", "k\n7.0\n"), colocate_with="l")
    joined = "SELECT l.k FROM l JOIN r USING (k) JOIN c USING (k)"
    assert answer(store, joined) == (2, bag((7,)))
    assert answer(store, f"{joined} WHERE k = 7") == (1, bag((7,)))


def test_floats_from_pandas(store):
    store.load("t", pd.DataFrame({"k": [42]}), key="k")
    store.load("t", pd.DataFrame({"k": [42, None]}))
    assert answer(store, "SELECT k, count(*) FROM t GROUP BY k") == (2, bag((42, 2), (None, 1)))


def test_layouts_of_strings(store):
    plain = pa.array(["a", "b"])
    for keys in (plain, plain.dictionary_encode(), plain.cast(pa.string_view())):
        store.load("t", pa.table({"k": keys}), key="k")
    assert answer(store, "SELECT k, count(*) FROM t GROUP BY k") == (2, bag(("a", 3), ("b", 3)))


def test_leading_zeros(store, write):
    store.load("t", write("t.csv", "k\n001\n1\n"), key="k")
    assert answer(store, "FROM t WHERE k = '001'") == (1, bag(("001",)))
    assert answer(store, "FROM t WHERE k::int = 1") == (2, bag(("001",), ("1",)))


def test_a_long_id(store, write):
    store.load("t", write("t.csv", "k,v\n1234567890123456789,1\n,2\n"), key="k")
    assert answer(store, "SELECT v FROM t WHERE k = 1234567890123456789") == (1, bag((1,)))
    assert answer(store, "SELECT v FROM t WHERE k IS NULL")[1] == bag((2,))


def test_null_keys(store):
    load(store, [1, None], [1, None])
    assert answer(store, "FROM l, r WHERE l.k = r.k") == (2, bag((1, 1)))
    full = bag((1, 1), (None, None), (None, None))
    assert answer(store, "FROM l FULL JOIN r ON l.k = r.k") == (2, full)


def test_a_join_on_part_of_the_key(store):
    store.load("l", pa.table({"a": [1], "b": [7]}), key="a,b", buckets=8)
    store.load("r", pa.table({"a": [2], "b": [7]}), colocate_with="l")
    assert answer(store, "SELECT l.a, r.a FROM l JOIN r USING (b)") == (4, bag((1, 2)))
    assert answer(store, "FROM l JOIN r USING (b, a)") == (2, bag())


def test_the_nulls_of_an_outer_join_are_one_group(store):
    load(store, [1], [2, 3])
    sql = "SELECT DISTINCT l.k FROM l FULL JOIN r ON l.k = r.k"
    assert answer(store, sql) == (3, bag((1,), (None,)))


def test_a_filtered_side_of_a_right_join(store):
    load(store, [1, 2], [1, 2])
    for sql in (
        "FROM (FROM l WHERE k = 1) l RIGHT JOIN r ON l.k = r.k",
        "FROM l RIGHT JOIN r ON l.k = r.k AND l.k = 1",
    ):
        assert answer(store, sql) == (2, bag((1, 1), (None, 2)))


def test_a_bucket_that_is_empty_on_one_side(store):
    load(store, range(20), [0])
    rest = [(k,) for k in range(1, 20)]
    assert answer(store, "FROM l ANTI JOIN r USING (k)") == (2, bag(*rest))
    assert answer(store, "FROM r FULL JOIN l USING (k)") == (2, bag((0,), *rest))


def test_different_bucket_counts(store):
    load(store, range(9), range(9), key="k", buckets=3)
    assert answer(store, "FROM l JOIN r USING (k)") == (4, bag(*[(k,) for k in range(9)]))


@pytest.mark.parametrize(
    ("left", "right", "condition"),
    [
        ("ABCDE", "abcde", "lower(l.k) = r.k"),
        ("ABCDE", "abcde", "l.k COLLATE nocase = r.k"),
        (["01", "02", "03", "04", "05"], "12345", "l.k::int = r.k::int"),
    ],
)
def test_a_join_on_a_changed_key(store, left, right, condition):
    load(store, list(left), list(right))
    assert answer(store, f"FROM l JOIN r ON {condition}") == (
        4,
        bag(*zip(left, right, strict=True)),
    )


def test_not_in_with_a_null_in_another_bucket(store):
    load(store, range(9), [1, None])
    assert answer(store, "FROM l WHERE k NOT IN (FROM r)") == (4, bag())
