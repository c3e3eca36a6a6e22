"""An operator that is only registered works from SQL, with pruning and `--explain`."""

from datetime import datetime

import pyarrow as pa
import pytest
from helpers import oracle, rows

from cohabit import UsageError
from cohabit.query.operators.interface import KeyRows, Operator, OperatorTask
from cohabit.query.operators.registry import OPERATORS

EVENTS = pa.table(
    {
        "k": [None if n == 0 else n % 7 if n % 2 else 3 for n in range(600)],
        "ts": [datetime(2024, 1, 1 + n % 20, n % 24, n // 24) for n in range(600)],
        "v": range(600),
    }
)


class Latest(Operator):
    name = activity = "latest"
    purpose = "history"
    defaults = {"of": "v"}  # noqa: RUF012

    def __init__(self, available, options):
        self.columns = [options["of"]]

    def bind(self, events):
        return LatestTask(events, *self.columns)


class LatestTask(OperatorTask):
    def __init__(self, events, column):
        self.events, self.column, self.time = events, column, None
        self.schema = pa.schema(map(events.schema.field, [*events.key, column]))

    def of_keys(self, rows):
        ordered = pa.concat_tables(rows.runs).sort_by(self.events.time)
        by_key = ordered.group_by(self.events.key, use_threads=False)
        return by_key.aggregate([(self.column, "last")]).rename_columns(self.schema.names)

    def of_hot_key(self, hot, attributes, context):
        stretches = list(self.events.stretches(hot, context.counts))
        yield from (self.of_keys(KeyRows(runs, [], context.counts)) for runs in stretches[-1:])


@pytest.fixture
def loaded(store, monkeypatch, tiny_buffers):
    monkeypatch.setitem(OPERATORS, "latest", Latest)
    for half in (EVENTS[:300], EVENTS[300:]):
        store.load("events", half, key="k", time="ts", buckets=4)
    return store


@pytest.mark.embedded
def test_it_is_a_table_function_that_runs_bucket_by_bucket(loaded, caplog):
    result = loaded.sql("from latest('events', of := 'v', filter := 'v < 500')")
    expected = "select k, arg_max(v, ts) from e where v < 500 and k is not null group by k"
    assert rows(result) == rows(oracle(expected, e=EVENTS))
    assert result.explain().tier == 2 and result.stats.ignored_rows == 1
    assert "in no history" in caplog.text
    with pytest.raises(UsageError, match="latest has no option"):
        loaded.sql("from latest('events', gap := '1m')")


@pytest.mark.embedded
def test_a_filter_on_its_key_prunes_buckets(loaded):
    result = loaded.sql("select v from latest('events') where k = 5")
    (read,) = result.explain().steps[0]["reads"]
    assert result.explain().tier == 1 and len(read["buckets"]) == 1
    assert rows(result) == rows(oracle("select arg_max(v, ts) from e where k = 5", e=EVENTS))
