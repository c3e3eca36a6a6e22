"""What a driver sends and keeps, counted on simulated nodes. `test_parcels.py` has the faults."""

from contextlib import ExitStack

import pandas
import pyarrow as pa
import pytest

from cohabit.query.execute.executor import Executor
from cohabit.query.operators.map_buckets import ReturnValue
from cohabit.tables.shuffle.relay import Relay

# No test uses the real cluster, but Ray may be imported only once that has been set up.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("ray"),
    pytest.mark.usefixtures("ray_cluster"),
]

NODES, BUCKETS = 40, 1200


def experiment_in(stack, directory, nodes, buckets):
    from bench.simulated import simulated
    from bench.thousand import Experiment

    transport = stack.enter_context(simulated(nodes, directory))
    return Experiment(directory, directory, transport, nodes, buckets), transport


@pytest.fixture(scope="module")
def wide(tmp_path_factory, ray_cluster):
    with ExitStack() as stack:
        experiment, transport = experiment_in(stack, tmp_path_factory.mktemp("w"), NODES, BUCKETS)
        transport.requests.clear()
        experiment.batch()
        yield experiment, transport, transport.requests.total()


def as_tuples(table):
    return sorted(tuple(row.values()) for row in table.to_pylist())


def test_a_tasks_size_does_not_follow_the_clusters(tmp_path):
    largest = []
    for nodes in (150, 450):
        (directory := tmp_path / str(nodes)).mkdir()
        with ExitStack() as stack:
            experiment, transport = experiment_in(stack, directory, nodes, 8)
            transport.sizes.clear()
            assert sum(experiment.store.map_buckets(len, "t")) == 64
            largest.append(max(transport.sizes))
    assert largest[1] < largest[0] + 50 < 4000


def test_a_node_gets_its_tasks_in_a_few_messages_and_their_outputs_keep_their_order(wide):
    experiment, transport, for_batch = wide
    transport.requests.clear()
    firsts = list(experiment.store.map_buckets(lambda rows: min(rows["page"].to_pylist()), "t"))
    expected = experiment.expected("SELECT bucket, min(page) FROM t GROUP BY 1")
    assert list(enumerate(firsts)) == as_tuples(expected)
    assert transport.requests.total() <= 8 * NODES < BUCKETS / 3
    assert for_batch <= 16 * NODES


@pytest.mark.parametrize(
    "value",
    [b"x" * 10**7, [b"x" * 10**7], {"frame": pandas.DataFrame()}],
    ids=["bytes", "list", "frame"],
)
def test_a_functions_values_count_towards_what_may_wait(value):
    assert ReturnValue(value).nbytes > 4 * 2**20 > 1000 * ReturnValue((1, "a", None)).nbytes


@pytest.mark.parametrize(
    ("sql", "rows_a_task"),
    [
        ("SELECT count(*), sum(v), avg(v), max(page) FROM t", 1),
        ("SELECT page, v FROM t ORDER BY v DESC, page LIMIT 3", 3),
    ],
)
def test_partial_rows_are_merged_on_the_nodes(wide, monkeypatch, sql, rows_a_task):
    experiment, gathered = wide[0], spy_on_gathers(monkeypatch)
    result = experiment.store.sql(sql)
    assert as_tuples(result.to_arrow()) == as_tuples(experiment.expected(sql))
    assert result.stats.local_tasks == result.stats.tasks <= 3 * NODES
    assert 0 < sum(map(len, gathered)) <= 3 * NODES * rows_a_task


def test_an_operators_totals_are_merged_on_the_nodes(wide, monkeypatch):
    experiment, gathered = wide[0], spy_on_gathers(monkeypatch)
    found = experiment.store.funnel("t", ["step = 0", "step = 1"]).to_arrow()
    expected = experiment.expected("SELECT count(DISTINCT (bucket, k)) FROM t WHERE step = 0")
    assert found["keys"][0].as_py() == expected[0][0].as_py()
    assert 0 < len(gathered) <= 3 * NODES


def spy_on_gathers(monkeypatch):
    tables, gather = list[pa.Table](), Executor._gathered

    def gathered(*arguments):
        for table in gather(*arguments):
            tables.append(table)
            yield table

    monkeypatch.setattr(Executor, "_gathered", gathered)
    return tables


@pytest.fixture
def levels(monkeypatch):
    """The rows after the first and the last step of each exchange."""
    found, finish = [], Relay.finish

    def finishing(relay, runner):
        found.extend([relay.first, finish(relay, runner)])
        return found[-1]

    monkeypatch.setattr(Relay, "finish", finishing)
    monkeypatch.setattr("cohabit.tables.shuffle.relay.MOST_PAIRS", 1000)
    return found


@pytest.mark.parametrize("key", [None, "page"])
def test_a_result_is_relayed_only_if_it_gets_another_key(wide, levels, key):
    store, sql = wide[0].store, 'SELECT k, page, v AS " slot" FROM t WHERE step = 0'
    store.sql(sql).into("u", key=key)
    first, last = levels
    try:
        assert as_tuples(store.sql("FROM u").to_arrow()) == as_tuples(wide[0].expected(sql))
    finally:
        store.drop("u")
    assert (first is last) if key is None else (first.buckets**2 <= 2 * last.buckets)


def test_a_wide_shuffle_has_no_slice_for_each_pair_of_a_sender_and_a_bucket(
    wide, levels, monkeypatch
):
    experiment = wide[0]
    monkeypatch.setattr("cohabit.query.execute.deliveries.HELD_SHUFFLE_BYTES", 0)
    sql = "SELECT page, count(*), median(v) FROM t GROUP BY 1"
    assert as_tuples(experiment.store.sql(sql).to_arrow()) == as_tuples(experiment.expected(sql))
    first, last = levels
    slices = sum(len(block.filled) for rows in levels for block in rows.blocks)
    assert last.buckets == 256 and len(first.blocks) + len(last.blocks) <= 5 * NODES
    assert slices < len(first.blocks) * last.buckets / 8
