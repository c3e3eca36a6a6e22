"""Random queries give DuckDB's answer, however the rows lie in files."""

from dataclasses import fields

import pyarrow as pa
import pytest
from layouts import Layout
from query_generator import compare, difference

LAYOUTS = {
    "one file": Layout(buckets=1, loads=1),
    "empty buckets": Layout(buckets=16, loads=1, time_type=("ns",), exchanges="shuffles"),
    "everywhere": Layout(everywhere=("every", "twin"), merges="all", time_type=("us", "UTC")),
    "restored": Layout(buckets=2, is_restored=True, merges="never", memory_limit="400MB"),
    "added columns": Layout(
        buckets=2,
        loads=6,
        adds_columns=True,
        everywhere=("few", "twin"),
        time_type=("ms",),
        exchanges="small",
    ),
    "with a past": Layout(has_past=True, is_divided=True, exchanges="in files"),
}
QUERIES = 150


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYOUTS)
def test_random_queries(tmp_path, name):
    layout, first = LAYOUTS[name], QUERIES * list(LAYOUTS).index(name)
    tiers, differences = set(), []
    with layout.stored(tmp_path) as (store, database):
        for seed in range(first, first + QUERIES):
            try:
                tiers.add(compare(layout, store, database, seed))
            except AssertionError as error:
                differences.append(str(error))
    assert not differences, "\n\n".join(differences)
    assert tiers >= {1, 2, 3, 4}


def test_these_layouts_have_every_choice():
    for field in fields(Layout):
        chosen = {getattr(layout, field.name) for layout in LAYOUTS.values()}
        assert chosen == set(field.metadata["values"]), field.name


def test_the_comparison_sees_a_difference():
    table = pa.table({"a": [1, 2]})
    assert difference(table, table.take([1, 0])) is None
    for other in (table[:1], pa.table({"a": [1, 3]}), pa.table({"A": [1, 2]})):
        assert difference(table, other)
    assert difference(table, table.take([1, 0]), is_ordered=True)
    assert difference(pa.table({"a": [4.0]}), pa.table({"a": [float("nan")]}))
