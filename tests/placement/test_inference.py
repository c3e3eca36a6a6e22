"""Hosts and racks from made-up round trips."""

from itertools import permutations
from random import Random

import pytest

from cohabit.placement.inference import propose_locations
from cohabit.placement.topology import Node, distance

SECONDS = {2: 60e-6, 4: 200e-6, 6: 600e-6, 8: 30e-3}


def standing(*locations):
    return [Node(f"n{number}", place) for number, place in enumerate(locations, 1)]


def unknown(nodes):
    return [Node(node.name, f"{node.region}/default/default") for node in nodes]


def timed(nodes, seed=0, seconds=SECONDS, noise=0.15, spikes=0.0):
    """Each link has a bias of its own, and each round adds to it."""
    random = Random(seed)
    links = {
        (a.name, b.name): seconds[distance(a, b)] * random.uniform(1, 1 + noise)
        for a, b in permutations(nodes, 2)
    }
    return [
        {
            pair: base * random.uniform(1, 1 + noise) + 0.01 * (random.random() < spikes)
            for pair, base in links.items()
        }
        for _ in range(5)
    ]


def distances(nodes, locations=None):
    nodes = [Node(node.name, locations[node.name]) for node in nodes] if locations else nodes
    return [distance(a, b) for a, b in permutations(nodes, 2)]


SIX = standing("/a/1", "/a/1", "/a/2", "/b/3", "/b/3", "/b/4")


@pytest.mark.parametrize("seed", range(25))
def test_random_clouds_are_recovered_through_noise_and_spikes(seed):
    random = Random(seed)
    places = [
        f"/r{rack}/h{host}"
        for rack in range(random.randint(2, 4))
        for host in range(random.randint(2, 5))
        for _ in range(random.randint(1 + (host == 0), 3))
    ]
    nodes = standing(*random.sample(places, len(places)))
    proposal = propose_locations(unknown(nodes), timed(nodes, seed, spikes=0.03))
    assert distances(nodes, proposal.locations) == distances(nodes)
    assert [level.kind for level in proposal.levels] == ["host", "rack"]


@pytest.mark.parametrize("noise", [0.1, 1, 5])
@pytest.mark.parametrize("count", [6, 12, 30])
def test_a_flat_network_gives_no_proposal(count, noise):
    nodes = standing(*(f"/a/{host}" for host in range(count)))
    for seed in range(20):
        # No pair is nearer than another for longer than a round.
        rounds = [timed(nodes, seed * 5 + each, noise=noise)[0] for each in range(5)]
        proposal = propose_locations(unknown(nodes), rounds)
        assert not proposal.locations and "do not separate" in proposal.reason
        assert proposal.confidence is None


def test_microseconds_are_no_level_whatever_their_ratio():
    rounds = timed(SIX, seconds={2: 3e-6, 4: 8e-6, 6: 20e-6})
    assert not propose_locations(unknown(SIX), rounds).locations


def test_a_chain_of_near_nodes_is_no_host():
    nodes = standing(*["/a/a"] * 4)
    times = {(a.name, b.name): 1e-3 for a, b in permutations(nodes, 2)}
    times |= {("n1", "n2"): 1e-4, ("n2", "n3"): 1e-4}
    assert not propose_locations(nodes, [times] * 5).locations
    found = propose_locations(nodes, [times | {("n3", "n1"): 1e-4}] * 5)
    assert found.levels[0].groups == [["n1", "n2", "n3"], ["n4"]]


def test_confidence_needs_wide_gaps_and_rounds_that_agree():
    def proposed(rounds):
        found = propose_locations(unknown(SIX), rounds)
        return found.confidence, found.agreeing_rounds, bool(found.locations)

    clear, flat = timed(SIX), timed(SIX, seconds=dict.fromkeys(SECONDS, 1e-3))
    assert proposed(clear) == ("high", 5, True)
    assert proposed(clear[:4] + flat[:1]) == ("low", 4, True)
    assert proposed(clear[:2] + flat[:3]) == (None, 2, False)
    assert proposed(timed(SIX, seconds={2: 1e-4, 4: 1.8e-4, 6: 1e-3}, noise=0)) == ("low", 5, True)


def test_one_level_is_taken_for_hosts_unless_it_is_the_known_racks():
    nodes = standing("/a/1", "/a/2", "/b/3", "/b/4")
    blind = propose_locations(unknown(nodes), timed(nodes))
    assert list(blind.locations.values()) == ["/rack1/host1"] * 2 + ["/rack1/host2"] * 2
    assert "may be racks" in blind.reason
    knowing = propose_locations(nodes, timed(nodes))
    assert knowing.locations == {node.name: node.location for node in nodes}
    assert [level.kind for level in knowing.levels] == ["rack"]


def test_true_locations_keep_their_names():
    assert propose_locations(SIX, timed(SIX)).locations == {n.name: n.location for n in SIX}


def test_regions_are_kept_and_not_taken_for_racks():
    nodes = standing(*(f"/{region}{node.location}" for region in ("eu", "us") for node in SIX))
    found = propose_locations(unknown(nodes), timed(nodes)).locations
    assert distances(nodes, found) == distances(nodes)
    assert found["n1"].startswith("/eu/") and found["n12"].startswith("/us/")


def test_of_three_levels_the_highest_gives_the_racks():
    nodes = standing(*(f"/{region}{node.location}" for region in ("eu", "us") for node in SIX))
    found = propose_locations(standing(*["/a/a"] * 12), timed(nodes))
    assert [len(level.groups) for level in found.levels] == [8, 2]


def test_too_few_nodes_and_pairs_that_were_not_timed():
    assert "three nodes" in propose_locations(SIX[:2], timed(SIX)).reason
    one_way = [{(a, b): t for (a, b), t in times.items() if a > b} for times in timed(SIX)]
    assert propose_locations(unknown(SIX), one_way).confidence == "high"
    for times in one_way:
        del times["n4", "n2"]
    assert propose_locations(SIX, one_way).reason == "n2 and n4 cannot reach each other"
