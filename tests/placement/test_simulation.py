"""CoHadoop's Tables 2 and 3, from its formulas and from the real placement code."""

from itertools import combinations
from random import Random
from statistics import fmean

import pytest
from helpers import TABLE_2, config_of

import cohabit
from cohabit.placement.balanced import rank_by_processing_time
from cohabit.placement.risk import Model, sampled_loss
from cohabit.placement.standings import Standings
from cohabit.placement.topology import Node
from cohabit.placement.usage import Usage

# For 40 nodes, 1,000 buckets and r = 3: the percent chance and the files lost if 3, 4 or 5 fail.
LOSSES = {
    (2, False): [(18, 1.1), (55, 1.5), (86, 2.3)],
    (2, True): [(10, 2.1), (33, 2.4), (63, 3.2)],
    (4, False): [(33, 1.2), (80, 2.0), (98, 4.1)],
    (4, True): [(10, 4.2), (33, 4.9), (63, 6.3)],
    (8, False): [(55, 1.5), (96, 3.4), (100, 8.1)],
    (8, True): [(10, 8.4), (33, 9.7), (63, 12.7)],
}
VARIATIONS = {(m, True): (11.1, 11.2) for m in (1, 2, 4, 8)}
VARIATIONS |= {(2, False): (7.8, 7.9), (4, False): (5.6, 5.6), (8, False): (3.9, 4.0)}


@pytest.fixture
def simulate(tmp_path):
    return cohabit.open(tmp_path / "none").simulate


def test_the_formulas_give_the_papers_tables():
    for (tables, is_colocated), expected in LOSSES.items():
        model = Model(40, 3, tables, 1000, is_colocated)
        assert model.loss(2).probability == 0
        for failed, (percent, files) in enumerate(expected, 3):
            # The paper cuts some figures off, and rounds others.
            assert 100 * model.loss(failed).probability == pytest.approx(percent, abs=1)
            assert model.loss(failed).files == pytest.approx(files, abs=0.06)
    for (tables, is_colocated), expected in VARIATIONS.items():
        model = Model(40, 3, tables, 1000, is_colocated)
        found = [100 * model.load_variation(after_failure=each) for each in (False, True)]
        assert found == pytest.approx(expected, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("tables", [2, 4, 8])
def test_sampling_gives_them_within_its_error(simulate, tables):
    runs = [simulate(40, racks=1, tables=tables, trials=1000, seed=seed) for seed in range(5)]
    for policy, is_colocated in (("hdfs", False), ("cohadoop", True)):
        own = [run["policies"][policy] for run in runs]
        for index, (percent, files) in enumerate(LOSSES[tables, is_colocated]):
            losses = [each["losses"][index] for each in own]
            error = fmean(loss["error"] for loss in losses) / 5**0.5
            chance = fmean(loss["probability"] for loss in losses)
            assert chance == pytest.approx(percent / 100, abs=3 * error + 0.01)
            assert fmean(loss["files"] for loss in losses) == pytest.approx(files, rel=0.06)
        names = "load_variation", "load_variation_after_failure"
        # A deviation that is taken from 200 nodes has a standard error of 5%.
        found = [100 * fmean(each[name] ** 2 for each in own) ** 0.5 for name in names]
        assert found == pytest.approx(VARIATIONS[tables, is_colocated], rel=0.15)


@pytest.mark.parametrize(("sets", "failed"), [(3, 3), (6, 4), (30, 5)])
def test_sampled_losses_against_all_failures(sets, failed):
    random, nodes = Random(sets), list("abcdefghijkl")
    files = [tuple(sorted(random.sample(nodes, random.choice([2, 3, 3])))) for _ in range(sets)] * 2
    lost = [sum(set(down) >= set(f) for f in files) for down in combinations(nodes, failed)]
    loss = sampled_loss(files, nodes, failed, 4000, random)
    assert loss.probability == pytest.approx(fmean(map(bool, lost)), abs=4 * loss.error + 1e-9)
    assert loss.files == pytest.approx(fmean(filter(None, lost)), rel=0.03)


def test_standings_keep_the_order_of_the_policy():
    random, usage = Random(0), Usage()
    nodes = [Node(f"n{n}", f"/r/h{n}", random.choice([1, 0.5])) for n in range(64)]
    standings = Standings(nodes, usage, "a")
    for _ in range(200):
        size = random.randrange(100)
        expected = rank_by_processing_time(nodes, usage.by_data_set["a"], usage.used, size)
        assert list(standings.ranked(size)) == list(expected)
        usage.add([n.name for n in random.sample(nodes, 3)], size, None, random.choice("ab"))


def test_the_policies_on_shared_hosts(simulate, write):
    speeds = [1 / TABLE_2.count(location) for location in TABLE_2]
    config = write("c.toml", config_of(TABLE_2, settings="replica_sets = 20", speed=speeds))
    found = simulate(config=config, buckets=200, trials=200)["policies"]
    hdfs, cohadoop, ldbas, ours, bounded = found.values()
    assert (
        hdfs["local_tasks"] < 0.2
        and cohadoop["local_tasks"] == ours["local_tasks_after_leave"] == 1
    )
    assert hdfs["host_safety"] < 0.9 and ldbas["host_safety"] == ours["host_safety"] == 1
    assert ours["time_variation"] < 0.03 < 0.3 < hdfs["time_variation"]
    assert bounded["replica_sets"] <= 20 < cohadoop["replica_sets"]
    assert 0 < ours["moved_on_join"] < 0.15 and 0 < ours["moved_on_leave"] < 0.15


@pytest.mark.parametrize(
    "options",
    [{}, {"nodes": 10_001}, {"nodes": 4, "fail": 5}, {"nodes": 4, "hosts": 5}, {"racks": 2}],
)
def test_mistakes(simulate, options):
    with pytest.raises(cohabit.UsageError):
        simulate(**options)


def test_the_command(cli):
    cli("init")
    assert "1 node, 1 host" in cli("simulate").stdout
    lines = cli(
        "simulate", "--nodes", 10_000, "--tables", 1, "--buckets", 2000, "--fail", 50
    ).stdout
    assert lines.startswith("10,000 nodes") and "loss if 50 fail" in lines
