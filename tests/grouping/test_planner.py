"""The planner's cost and methods, against the paper's own definitions and against enumeration."""

import itertools
from random import Random

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import cohabit
from cohabit.grouping.partition import methods, paper, search
from cohabit.grouping.partition.classes import classes_of, combined
from cohabit.grouping.partition.cost import cost, unplanned_cost
from cohabit.placement.cover import fewest_nodes


def groups_of(labels):
    return [{n for n, own in enumerate(labels) if own == label} for label in set(labels)]


def literal_cost(partition, subspaces, weights):
    """Equations (1) to (3), word for word."""
    total = 0
    for labels, weight in zip(subspaces, weights, strict=True):
        alpha = len(set(labels)) - 1
        for wanted in groups_of(labels):
            cover = [group for group in partition if group & wanted]
            total += weight * (len(set().union(*cover) - wanted) + alpha * (len(cover) - 1))
    return total / sum(weights)


def problem(seed, files):
    random = Random(seed)
    sizes = [random.randint(1, 5) for _ in range(random.randint(2, 4))]
    subspaces = [combined([np.array(random.choices(range(k), k=files))]) for k in sizes]
    return subspaces, random.choices([1, 1, 2.5], k=len(sizes))


def all_partitions(count):
    if count == 0:
        yield []
        return
    for rest in all_partitions(count - 1):
        yield [*rest, {count - 1}]
        for at, group in enumerate(rest):
            yield [*rest[:at], group | {count - 1}, *rest[at + 1 :]]


def found(subspaces, weights):
    classes, class_of = classes_of(subspaces, weights)
    by_method = methods.partitions(classes, with_search=True)[1]
    return {name: (groups_of(each.labels[class_of]), each.cost) for name, each in by_method.items()}


@pytest.mark.parametrize("seed", range(30))
def test_the_cost_is_the_papers_and_ours_is_the_least(seed):
    subspaces, weights = problem(seed, 40)
    classes, class_of = classes_of(subspaces, weights)

    def literal(partition):
        return pytest.approx(literal_cost(partition, subspaces, weights), abs=1e-5)

    labels = combined([np.random.default_rng(seed).integers(0, 6, len(classes))])
    assert cost(classes, labels) == literal(groups_of(labels[class_of]))
    assert unplanned_cost(classes) == literal(groups_of(range(40)))
    by_method = found(subspaces, weights)
    assert all(price == literal(partition) for partition, price in by_method.values())
    singles = [literal(groups_of(each)).expected for each in subspaces]
    single, papers, ours = (price for _, price in by_method.values())
    assert single == pytest.approx(min(singles)) and ours <= papers <= single
    assert ours <= literal(groups_of(class_of)).expected + 1e-5


def test_the_papers_worked_example():
    """Figure 5 and Table 2, where costs are sums over the three subspaces."""
    given = ["0000011122", "0011221012", "0101232323"]
    classes, class_of = classes_of([np.array(list(map(int, each))) for each in given], [1] * 3)
    assert 3 * cost(classes, classes.codes[2]) == pytest.approx(37)
    gains = {tuple(sorted(c.bases)): 3 * c.gain for c in paper.suggestions(classes, 2, 0)}
    assert gains[0, 1] == pytest.approx(37 - 35) and gains[2,] == pytest.approx(37 - 33)
    # The paper also applies t8, which loses 1 by its own equations, as its mirror image t7 does.
    expected = [[1, 2, 3, 4], [5], [6, 8, 10], [7, 9]]
    result = groups_of(paper.improved(classes, 2)[class_of])
    assert sorted(sorted(n + 1 for n in group) for group in result) == expected


def distances(seeds, files):
    """For each method and input, how much it costs over the optimum, as a share of that."""
    excess = {"paper": [], "search": []}
    for seed in seeds:
        subspaces, weights = problem(seed, files)
        best = min(literal_cost(each, subspaces, weights) for each in all_partitions(files))
        for name, (_, price) in found(subspaces, weights).items():
            excess.get(name, []).append(price / best - 1 if best else price)
    return excess


def test_the_distance_from_the_optimum():
    excess = distances(range(15), 7)
    assert excess["search"] == pytest.approx([0] * 15, abs=1e-5) and min(excess["paper"]) > -1e-5


def test_a_search_in_blocks_and_threads(monkeypatch):
    monkeypatch.setattr(search, "_TABLE_CELLS", 1)
    monkeypatch.setattr("cohabit.grouping.partition.classes._WORTH_THREADS", 1)
    random = np.random.default_rng(0)
    subspaces = [combined([random.integers(0, k, 700)]) for k in (3, 9, 8, 200)]
    by_method = found(subspaces, [1] * 4)
    partition, price = by_method["search"]
    assert price == pytest.approx(literal_cost(partition, subspaces, [1] * 4))
    assert price < by_method["paper"][1] and found(subspaces, [1] * 4) == by_method


@pytest.mark.parametrize("seed", range(10))
def test_the_fewest_nodes(seed):
    random, nodes = Random(seed), list("abcdefghi")
    replicas = [random.sample(nodes, 3) for _ in range(14)]

    def covers(chosen):
        return all(set(chosen) & set(each) for each in replicas)

    least = next(n for n in range(9) if any(map(covers, itertools.combinations(nodes[1:], n))))
    chosen = fewest_nodes(replicas, nodes[1:])
    assert covers(chosen) and len(chosen) == least and "a" not in chosen


@pytest.mark.slow
def test_flights(data, tmp_path):
    sql = f"SELECT row_number() OVER () AS id, * FROM '{data}/flights/flights.csv.gz'"
    subspaces = ["carrier", "origin,month", "dest", "hour"]
    table = pa.table(duckdb.sql(sql))
    summary = cohabit.open(tmp_path).plan(table, id="id", subspaces=subspaces, nodes=28).summary
    by_method = summary["methods"]
    assert by_method["single"]["cost"] == 4_211_930.25 > by_method["paper"]["cost"]
    assert summary["cost"] < 562_636.75 and by_method["search"]["imbalance"] < 1.1
    assert summary["nodes_per_query"] < by_method["single"]["nodes_per_query"]
