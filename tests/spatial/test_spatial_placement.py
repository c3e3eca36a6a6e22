"""How the plane is divided, the paper's rule for blocks, and regions."""

from collections import Counter
from itertools import combinations
from random import Random

import numpy as np
import pyarrow as pa
import pytest
import shapely
from helpers import config_of, unmount
from shapes import random_layer

import cohabit
from cohabit.common import wkb
from cohabit.common.geometry import PLANE, Box
from cohabit.placement.placer import Placer
from cohabit.placement.rules import Rules
from cohabit.placement.topology import Node
from cohabit.spatial import partitionings
from cohabit.spatial.block_rule import LocatorEntry, assign, choose_entry
from cohabit.spatial.cells import cell_of, centres, rectangles
from cohabit.spatial.sample import BoxSample

REGIONS = [f"/{region}/r{n}/h{n}" for region in ("eu", "us", "ap") for n in range(2)]


def placer(count=12, capacity=None):
    nodes = [Node(f"n{n}", f"/r{n % 2}/h{n}", capacity_bytes=capacity) for n in range(count)]
    return Placer(nodes, Rules(3, headroom=0), Random(0))


def halves(*blocks):
    sides = Box(0, -10, 10, 10), Box(-10, -10, 0, 10)
    return [LocatorEntry(f"L{n + 1}", sides[n], count) for n, count in enumerate(blocks)]


def test_the_papers_worked_example():
    """Figure 4 and Table 2: C9 is over 80% in L2, and C10 is so in neither."""
    corners = [(1, 1), (5, 1), (1, -5), (5, -5), (-4, 1), (-8, 1), (-4, -5), (-8, -5)]
    boxes = [Box(x, y, x + 3, y + 4) for x, y in corners] + [Box(-9, 6, 1, 8), Box(-6, -9, 4, -7)]
    chosen = assign([(box, 1) for box in boxes], halves(0, 0), placer(), "")
    assert [locator for _, locator in chosen] == ["L1"] * 4 + ["L2"] * 5 + ["L1"]


def test_which_entry_a_block_takes():
    def entry(box, table, full=()):
        return table[choose_entry(box, table, lambda each: each.name not in full)].name

    assert entry(Box(-8.1, 0, 1.9, 1), halves(0, 9)) == "L2"
    assert entry(Box(-8, 0, 2, 1), halves(0, 9)) == "L1"
    assert entry(Box(-9, 0, 1, 1), halves(0, 9), full=["L2"]) == "L1"
    assert entry(Box(-9, 0, 1, 1), halves(0, 9), full=["L1", "L2"]) == "L2"
    assert entry(Box(-3, 2, -3, 2), halves(0, 9)) == "L2"
    assert entry(Box(1, 1, 2, 2), [*halves(5, 0), LocatorEntry("L3", PLANE, 4)]) == "L3"


def test_a_twentieth_of_the_blocks_seed_the_nodes_of_their_neighbours():
    nodes, xs = placer(), Random(0).sample(range(60), 60)
    chosen = assign([(Box(x / 6, 1, x / 6 + 0.1, 2), 10) for x in xs], halves(0), nodes, "")
    assert chosen == [(0, ["L1", "L1.1", "L1.2"][x // 20]) for x in xs]
    assert sorted(nodes.usage.used.values()) == [200] * 9


def test_later_blocks_join_those_they_overlap_or_else_the_least_loaded():
    nodes, (entry,) = placer(), halves(2)
    entry.locators = {"L1": [Box(0, 0, 2, 2)], "L1.2": [Box(4, 0, 6, 2)]}
    nodes.place(900, "L1")
    nodes.place(100, "L1.2")
    on_first, on_both, apart = Box(1, 1, 3, 3), Box(1, 1, 5, 3), Box(8, 8, 9, 9)
    chosen = assign([(box, 1) for box in (on_first, on_both, apart, None)], [entry], nodes, "")
    assert [locator for _, locator in chosen] == ["L1", "L1.2", "L1.2", "L1.2"]
    # A node's even share of these is 20, so the others seed new nodes.
    chosen = assign([(on_first, 1)] * 80, [entry], nodes, "")
    assert Counter(name for _, name in chosen) == dict.fromkeys(["L1", "L1.3", "L1.4", "L1.5"], 20)


def scattered_blocks(seed, is_clustered, blocks):
    """The sample of a layer of small boxes, and the box and the size of each of its blocks."""
    random, sample = np.random.default_rng(seed), BoxSample()
    points = random.random((2, 40_000))
    if is_clustered:
        towns = np.random.default_rng(9).lognormal(size=(300, 2))
        points = random.normal(random.choice(towns, 40_000).T, 0.1)
    boxes = np.vstack([points, points + 0.001])
    sample.add(boxes, np.ones(40_000), 40_000)
    own = cell_of(partitionings.draw(sample, blocks, "disjoint"), centres(boxes))
    parts = (boxes[:, own == block] for block in range(blocks))
    return sample, [(wkb.bounds(part), part.shape[1]) for part in parts]


@pytest.mark.parametrize(
    ("count", "first", "second", "is_clustered"),
    [
        (20, 200, 200, True),
        (20, 1000, 1000, True),
        (20, 1000, 700, False),
        (7, 1000, 1000, False),
        (20, 50, 2000, True),
        pytest.param(20, 4000, 4000, True, marks=pytest.mark.slow),
        pytest.param(100, 4000, 4000, False, marks=pytest.mark.slow),
    ],
)
def test_as_many_pairs_of_blocks_are_local_as_in_the_paper(count, first, second, is_clustered):
    """Its Table 3 has 70.7%."""
    nodes = [Node(f"n{n}", f"/region{n % 2}/rack/h{n}") for n in range(count)]
    placed = Placer(nodes, Rules(3), Random(0))
    (sample, left), (_, right) = (
        scattered_blocks(seed, is_clustered, blocks) for seed, blocks in enumerate((first, second))
    )
    cells = rectangles(partitionings.draw(sample, count, "disjoint"))
    table, layers = [LocatorEntry(f"L{n}", cell) for n, cell in enumerate(cells)], []
    for blocks in (left, right):
        chosen = assign(blocks, table, placed, "")
        for (box, _), (entry, locator) in zip(blocks, chosen, strict=True):
            table[entry].locators[locator].append(box)
        layers.append([set(placed.usage.by_locator[locator]) for _, locator in chosen])
    shapes = [shapely.box(*np.array([box for box, _ in blocks]).T) for blocks in (left, right)]
    pairs = shapely.STRtree(shapes[1]).query(shapes[0]).T
    assert np.mean([bool(layers[0][a] & layers[1][b]) for a, b in pairs]) >= 0.707
    held = np.array([placed.usage.used[node.name] for node in nodes])
    assert held.std() < 0.12 * held.mean()


@pytest.mark.embedded
def test_a_second_layer_follows_the_patches_of_the_first(store, write):
    locations = [f"/region{n % 2}/rack/h{n}" for n in range(12)]
    store.init(config=write("c.toml", config_of(locations, replicas=2)))
    for seed, options in enumerate(
        [{"layout": "blocks", "buckets": 1, "block_size": 3000}, {"colocate_with": "t0"}]
    ):
        x, y = np.random.default_rng(seed).random((2, 8000))
        store.load(f"t{seed}", pa.table({"x": x, "y": y}), xy="x,y", crs="none", **options)
    first, second = ({file["locator"] for file in store.ls(name)} for name in ("t0", "t1"))
    assert first == second and len(first) >= 4
    assert store.sjoin("t0", "t1").stats.local_share >= 0.707
    assert store.check()["state"] == "healthy"


def test_an_entry_whose_nodes_are_full_gets_new_ones():
    chosen = assign([(Box(1, 1, 2, 2), 10)] * 5, halves(0, 0), placer(capacity=30), "")
    assert [locator for _, locator in chosen] == ["L1"] * 3 + ["L1.1"] * 2


@pytest.mark.parametrize("cells", [1, 7, 32])
@pytest.mark.parametrize("partitioning", ["disjoint", "rtree", "grid"])
def test_cells_tile_the_plane_and_balance_bytes(partitioning, cells):
    random = np.random.default_rng(0)
    points = random.lognormal(size=(2, 200_000))
    boxes, sizes = np.vstack([points, points + 0.01]), np.where(points[0] > 3, 900.0, 30.0)
    sample = BoxSample()
    for part in np.array_split(np.argsort(points[1]), 9):
        sample.add(boxes[:, part], sizes[part], sizes[part].sum())
    cuts = partitionings.draw(sample, cells, partitioning)
    tiles = [shapely.box(*np.clip(tile, -1e3, 1e3)) for tile in rectangles(cuts)]
    assert len(tiles) == cells and sum(tile.area for tile in tiles) == pytest.approx(4e6)
    assert not any(first.overlaps(second) for first, second in combinations(tiles, 2))
    held = np.bincount(cell_of(cuts, centres(boxes)), sizes, cells)
    assert (held.max() < 1.1 * held.mean()) == (partitioning != "grid" or cells == 1)


def regions_of(store, table):
    return [{REGIONS[int(n[1]) - 1].split("/")[1] for n in f["nodes"]} for f in store.ls(table)]


def test_a_region_keeps_one_replica(store, write):
    store.init(config=write("c.toml", config_of(REGIONS, replicas=2)))
    store.load("a", random_layer(0, 80), spatial=True, buckets=12, region="ap")
    store.load("b", random_layer(1, 80), colocate_with="a")
    for upkeep in (store.rebalance, lambda: store.rebucket("a", buckets=6), store.repair):
        upkeep()
        assert all(len(each) == 2 and "ap" in each for each in regions_of(store, "b"))
    unmount(store, "n5")
    assert store.repair()["state"] == "healthy"
    assert all("ap" in each for each in regions_of(store, "a"))
    with pytest.raises(cohabit.UsageError, match="no region 'mars'"):
        store.load("a", random_layer(0, 1), region="mars")


@pytest.mark.embedded
def test_repair_brings_earlier_files_to_a_new_region(store, write):
    store.init(config=write("c.toml", config_of(REGIONS, replicas=1)))
    store.load("t", pa.table({"k": range(99)}), key="k", buckets=6)
    store.load("t", pa.table({"k": [0]}), region="us")
    assert "no replica in the region /us" in str(store.check()["problems"])
    assert store.repair()["state"] == "healthy"
    assert regions_of(store, "t") == [{"us"}] * 7


def test_bytes_that_cross_regions_are_counted(store, write):
    store.init(config=write("c.toml", config_of(REGIONS, replicas=1)))
    for name, region in (("a", "eu"), ("near", "eu"), ("far", "us")):
        store.load(name, random_layer(len(name), 50), spatial=True, buckets=4, region=region)
    near, far = (store.sjoin("a", other).stats for other in ("near", "far"))
    assert near.bytes_across_regions == 0 < near.bytes_remote
    assert far.bytes_across_regions == far.bytes_remote > 0


@pytest.mark.embedded
def test_a_remote_read_prefers_its_own_region(store, write):
    store.init(config=write("c.toml", config_of(REGIONS[:4], replicas=2)))
    for name in "ab":
        store.load(name, random_layer(0, 80), spatial=True, buckets=8, colocate=False)
    stats = store.sjoin("a", "b").stats
    assert stats.bytes_across_regions == 0 < stats.bytes_remote
