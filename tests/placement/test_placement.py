"""Placement as pure functions, against the papers' constraints and an exhaustive search."""

from collections import Counter
from itertools import combinations
from random import Random

import pytest
from helpers import TABLE_2

from cohabit.placement.placer import Placer
from cohabit.placement.rebalancing import plan_rebalance
from cohabit.placement.recovery import Placed, plan_recovery, schedule
from cohabit.placement.rules import Rules
from cohabit.placement.topology import Node
from cohabit.placement.usage import Usage


def nodes_at(locations, **options):
    return [Node(f"n{i}", location, **options) for i, location in enumerate(locations)]


def table_2():
    return [Node(f"n{i}", place, 1 / TABLE_2.count(place)) for i, place in enumerate(TABLE_2)]


def racks_of(count, a_rack=5):
    return nodes_at(f"/r{i // a_rack}/h{i}" for i in range(count))


def domains(nodes):
    """Distinct hosts, and racks and regions up to two."""
    paths = [node.location.split("/") for node in nodes]
    hosts, racks, regions = (len({tuple(p[: len(p) - up]) for p in paths}) for up in range(3))
    return hosts, min(racks, 2), min(regions, 2)


def placed(placer, sizes, locator=lambda number: None):
    files = []
    for number, size in enumerate(sizes):
        on = placer.place(size, locator(number))
        files.append(Placed(str(number), size, locator(number), "", on, on, on))
    return files


def without(files, dead):
    alive = lambda file: tuple(node for node in file.nodes if node not in dead)  # noqa: E731
    return [Placed(f.key, f.size, f.locator, "", f.nodes, alive(f), alive(f)) for f in files]


def after(files, moves):
    return {file.key: file.nodes for file in files} | {m.file.key: m.targets for m in moves}


@pytest.mark.parametrize("policy", ["balanced", "random"])
@pytest.mark.parametrize("sets", [None, 9])
def test_every_choice_is_as_safe_as_the_best_there_is(policy, sets):
    for seed in range(150):
        random = Random(seed)
        place = lambda: "/{}/{}/{}".format(*(random.choice("aab") for _ in range(3)))  # noqa: B023, E731
        nodes = nodes_at([place() for _ in range(random.randint(1, 8))])
        replicas = random.randint(1, 4)
        placer = Placer(nodes, Rules(replicas, policy, replica_sets=sets), random)
        count = min(replicas, len(nodes))
        best = tuple(map(max, zip(*map(domains, combinations(nodes, count)), strict=True)))
        for file in placed(placer, range(1, 13), lambda number: f"l{number % 5}"):
            assert len(set(file.nodes)) == count
            assert domains([placer.nodes[name] for name in file.nodes]) == best, seed


@pytest.mark.parametrize("host", sorted(set(TABLE_2)))
def test_table_2_has_three_hosts_and_two_racks_before_and_after_losing_a_host(host):
    placer = Placer(table_2(), Rules(3), Random(0))
    files = placed(placer, [64] * 256, lambda number: f"l{number % 100}")
    dead = {name for name, node in placer.nodes.items() if node.location == host}
    live = [node for node in table_2() if node.name not in dead]
    moves = plan_recovery(without(files, dead), Placer(live, Rules(3), Random(0), placer.usage))
    for sets in (after(files, []), after(files, moves)):
        assert {domains([placer.nodes[n] for n in on]) for on in sets.values()} == {(3, 2, 1)}
        assert len({(file.locator, sets[file.key]) for file in files}) == 100
    assert not dead & {node for move in moves for node in move.targets}
    assert all(set(move.file.good) < set(move.targets) for move in moves)


def algorithm_1(nodes, blocks):
    """For each block, the safe triple that leaves the least variance of processing time."""
    held = Counter()
    safe = [triple for triple in combinations(nodes, 3) if domains(triple) == (3, 2, 1)]

    def variance(triple):
        times = [(held[node.name] + (node in triple)) / node.speed for node in nodes]
        return sum((time - sum(times) / len(times)) ** 2 for time in times)

    for _ in range(blocks):
        held.update(node.name for node in min(safe, key=variance))
    return max(held[node.name] / node.speed for node in nodes)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("blocks", [16, 64])
def test_balance_is_close_to_the_exhaustive_algorithm(seed, blocks):
    random = Random(seed)
    nodes = [
        Node(f"n{i}", f"/r{i % 2}/h{i % 6}", random.choice([1, 1 / 2, 1 / 3])) for i in range(8)
    ]
    nodes = nodes if seed else table_2()
    placer = Placer(nodes, Rules(3), random)
    placed(placer, [1] * blocks)
    slowest = max(placer.usage.used.get(node.name, 0) / node.speed for node in nodes)
    assert slowest <= 1.1 * algorithm_1(nodes, blocks)


def test_each_data_set_is_balanced_by_itself():
    placer = Placer(racks_of(6, 3), Rules(2), Random(0), Usage({"n0": 10**6}))
    chosen = Counter(node for _ in range(30) for node in placer.place(10, None, "new"))
    assert set(chosen.values()) == {10}


def test_the_random_policy_is_rack_aware():
    placer = Placer(racks_of(20), Rules(3, "random"), Random(0))
    sets = [file.nodes for file in placed(placer, [1] * 500)]
    assert {len({placer.nodes[name].rack for name in on}) for on in sets} == {2}
    assert len(set(sets)) > 300


def test_headroom_is_kept_for_the_locators_that_a_node_has():
    nodes = [Node("small", "/r/a", 100, 1000), Node("slow", "/r/b", 1, 10**6)]
    placer = Placer(nodes, Rules(1, headroom=0.2), Random(0))
    assert placer.place(790, "old") == ("small",)
    assert placer.place(20, "new") == ("slow",)
    assert placer.place(200, "old") == ("small",)
    assert placer.is_crowded_out("old", 20) and placer.place(20, "old") == ("slow",)
    assert placer.place(10**6) == ()


def test_safety_outranks_colocation():
    usage = Usage()
    usage.add(["n0", "n1"], 100, "l", "")
    placer = Placer(nodes_at(["/a/1", "/a/2", "/b/3"]), Rules(2), Random(0), usage)
    assert placer.place(1, "l") in (("n0", "n2"), ("n1", "n2"))


@pytest.mark.parametrize("policy", ["balanced", "random"])
def test_replica_sets_stay_bounded_through_recovery(policy):
    rules = Rules(3, policy, replica_sets=24)
    placer = Placer(racks_of(12, 4), rules, Random(0))
    files = placed(placer, [10] * 600)
    sets = {file.nodes for file in files}
    assert len(sets) <= 24 and len(placer.usage.used) == 12
    survivors = Placer(racks_of(12, 4)[1:], rules, Random(0), placer.usage, sets)
    assert len(set(after(files, plan_recovery(without(files, {"n0"}), survivors)).values())) <= 24


@pytest.mark.parametrize("limit", [1, 3])
def test_the_most_endangered_are_copied_first_and_no_source_is_swamped(limit):
    nodes, dead = racks_of(10), {"n0", "n5"}
    placer = Placer(nodes, Rules(3, "random"), Random(0))
    files = without(placed(placer, [1] * 300), dead)
    live = Placer([n for n in nodes if n.name not in dead], Rules(3), Random(0), placer.usage)
    rounds = list(schedule(plan_recovery(files, live), placer.nodes, limit))
    assert max(max(Counter(s.source for s in streams).values()) for streams in rounds) == limit
    copied = [(file, s.source) for streams in rounds for s in streams for file in s.files]
    dangers = [len(file.good) for file, _ in copied]
    assert dangers == sorted(dangers) and dangers[0] == 1
    assert len(copied) == sum(3 - len(file.good) for file in files)
    assert all(source in file.good for file, source in copied)


@pytest.mark.parametrize("speed", [0.5, 1, 2])
def test_a_new_node_gets_its_share_and_little_else_moves(speed):
    random = Random(0)
    placer = Placer(racks_of(10), Rules(3), random)
    files = placed(placer, [random.randint(50, 150) for _ in range(800)], lambda n: f"l{n % 400}")
    grown = [*racks_of(10), Node("new", "/r0/new", speed)]
    moves = plan_rebalance(files, Placer(grown, Rules(3), random, placer.usage))
    fair = 3 * sum(file.size for file in files) * speed / (10 + speed)
    assert sum(m.file.size * len(set(m.targets) - set(m.file.nodes)) for m in moves) < 1.2 * fair
    sets = after(files, moves)
    assert sum(file.size for file in files if "new" in sets[file.key]) > 0.9 * fair
    assert len({(file.locator, sets[file.key]) for file in files}) == 400
    by_name = {node.name: node for node in grown}
    assert {domains([by_name[name] for name in on]) for on in sets.values()} == {(3, 2, 1)}
    moved = [Placed(f.key, f.size, f.locator, "", *[sets[f.key]] * 3) for f in files]
    assert plan_rebalance(moved, Placer(grown, Rules(3), random)) == []
