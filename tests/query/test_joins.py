import pandas as pd
import pyarrow as pa
import pytest
from helpers import bag, column, files_in_catalog, files_on_disk, rows, types

from cohabit import InputError, UsageError


def load_pair(store, left, right, **options):
    store.load("a", pa.table(left), key="k", **options)
    store.load("b", pa.table(right), colocate_with="a")


def test_seven_is_one_key_in_any_type(store, write):
    load_pair(store, {"k": pa.array([7], pa.int8())}, {"k": pa.array([7], pa.int64())})
    store.load("c", write("c.csv", "k,v\n7.0,x\n"), colocate_with="a")
    assert len({file["locator"] for file in store.ls()}) == 1
    assert rows(store.join("a", "b")) == bag((7,))
    assert rows(store.join("a", "c")) == bag((7, "x"))


def test_pandas_floats_beside_a_null_are_integers(store):
    store.load("a", pd.DataFrame({"k": [42]}), key="k")
    store.load("a", pd.DataFrame({"k": [42, None]}))
    assert column(store, "a", "k") == [42, 42, None]
    assert rows(store.join("a", "a")) == bag(*[(42,)] * 4)


def test_the_layout_of_strings_does_not_matter(store):
    plain = pa.array([f"key {n}" for n in range(50)])
    for keys in (
        plain,
        plain.dictionary_encode(),
        plain.cast(pa.string_view()),
        plain.cast(pa.large_string()),
    ):
        store.load("a", pa.table({"k": keys}), key="k")
    assert store.join("a", "a").to_arrow().num_rows == 50 * 16


def test_keys_with_leading_zeros_are_text(store, write):
    store.load("a", write("a.csv", "k\n001\n1\n"), key="k")
    assert rows(store.join("a", "a")) == bag(("001",), ("1",))


def test_a_long_id_beside_a_blank_is_exact(store, write):
    store.load("a", write("a.csv", "k,v\n1582218195625938945,1\n,2\n"), key="k")
    assert column(store, "a", "k") == [1582218195625938945, None]
    assert 1582218195625938945 in store.join("a", "a", "left").to_pandas()["k"].dropna().tolist()


def test_an_integer_group_refuses_text(store, write):
    store.load("a", pa.table({"k": [1]}), key="k")
    for batch in (write("a.csv", "k\nC17\n"), pa.table({"k": ["C17"]})):
        with pytest.raises(InputError, match=r"(?s)C17.*rebucket TABLE --key-type text"):
            store.load("a", batch)
    assert column(store, "a", "k") == [1]


def test_the_remedy_for_a_text_key_works(store, write):
    load_pair(store, {"k": [1]}, {"k": [1]})
    store.load("a", write("a.csv", "k\n1\nC17\n"), replace=True, types={"k": "text"})
    store.load("b", pa.table({"k": [1]}), replace=True, types={"k": "text"}, colocate_with="a")
    assert rows(store.join("a", "b")) == bag(("1",))
    assert types(store, "b") == {"k": "text"}


def test_a_fraction_is_no_key(store, write):
    for batch in (write("a.csv", "k\n1\n1.5\n"), pa.table({"k": [1.5]})):
        with pytest.raises(InputError, match=r"(?s)1\.5.*--type k=text"):
            store.load("a", batch, key="k")
    assert not store.path.exists()


@pytest.mark.parametrize(
    ("how", "expected"),
    [
        ("inner", [(1, "a1", "b1")]),
        ("left", [(1, "a1", "b1"), (2, "a2", None), (None, "a0", None)]),
        ("right", [(1, "a1", "b1"), (3, None, "b3"), (None, None, "b0")]),
        (
            "full",
            [
                (1, "a1", "b1"),
                (2, "a2", None),
                (3, None, "b3"),
                (None, "a0", None),
                (None, None, "b0"),
            ],
        ),
        ("semi", [(1, "a1")]),
        ("anti", [(2, "a2"), (None, "a0")]),
    ],
)
@pytest.mark.parametrize("buckets", [1, 64])
def test_null_keys_and_empty_buckets(store, how, expected, buckets):
    left, right = (
        {"k": [1, 2, None], "v": ["a1", "a2", "a0"]},
        {"k": [1, 3, None], "v": ["b1", "b3", "b0"]},
    )
    load_pair(store, left, right, buckets=buckets)
    result = store.join("a", "b", how)
    assert rows(result) == bag(*expected)
    assert result.schema.names == ["k", "v", "v_right"][: len(expected[0])]


def test_joining_on_part_of_the_key(store, caplog):
    store.load("x", pa.table({"a": [1], "b": [7]}), key="a,b")
    store.load("y", pa.table({"a": [2], "b": [7]}), colocate_with="x")
    result = store.join("x", "y", on="b")
    assert rows(result) == bag((1, 7, 2))
    assert result.stats.bytes_shuffled > 0 and "shuffled" in caplog.text
    assert files_on_disk(store) == files_in_catalog(store)


def test_a_full_join_has_one_row_a_key(store):
    load_pair(store, {"k": [1]}, {"k": [2, 3]})
    assert rows(store.join("a", "b", "full", columns="k,b.k")) == bag((1, None), (2, 2), (3, 3))


def test_filtering_one_side_of_a_right_join(store):
    load_pair(store, {"k": [1, 2], "v": [10, 20]}, {"k": [1, 2]})
    assert rows(store.join("a", "b", "right", left_where="k = 1")) == bag((1, 10), (2, None))
    assert rows(store.join("a", "b", "right", where="v = 10")) == bag((1, 10))


@pytest.mark.also_on_hdfs
def test_groups_with_different_bucket_counts(cluster):
    cluster.load("a", pa.table({"k": range(100)}), key="k", buckets=5)
    cluster.load("b", pa.table({"id": range(50, 150)}), key="id", buckets=8)
    assert rows(cluster.join("a", "b")) == bag(*((k,) for k in range(50, 100)))


def test_columns_filter_and_suffix(store):
    load_pair(store, {"k": [1, 2], "Year": [2001, 2002]}, {"k": [1, 2], "year": [1991, 1992]})
    result = store.join("a", "b", columns=["year_built"], where="YEAR > 2001", suffix="_built")
    assert result.to_arrow().to_pylist() == [{"year_built": 1992}]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"how": "lfet"}, "did you mean 'left'"),
        ({"columns": "valeu"}, "did you mean 'value'"),
        ({"where": "valeu > 1"}, "did you mean 'value'"),
        ({"on": "k=value"}, "cannot match"),
        ({"on": "nope"}, "no column 'nope'"),
    ],
)
def test_mistakes_name_their_fix(store, options, message):
    load_pair(store, {"k": [1]}, {"k": [1], "value": ["x"]})
    with pytest.raises(UsageError, match=message):
        store.join("a", "b", **options)
