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
from cohabit.common.geometry import PLANE, Box
from cohabit.placement.placer import Placer
from cohabit.placement.rules import Rules
from cohabit.placement.topology import Node
from cohabit.spatial import partitionings
from cohabit.spatial.block_rule import LocatorEntry, assign, choose_entry
from cohabit.spatial.cells import cell_of, centres, rectangles
from cohabit.spatial.sample import Sample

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


def test_the_first_twentieth_of_the_blocks_seed_the_nodes():
    nodes = placer()
    chosen = assign([(Box(1, 1, 2, 2), 10)] * 60, halves(0), nodes, "")
    assert [locator for _, locator in chosen[:3]] == ["L1", "L1.1", "L1.2"]
    assert Counter(locator for _, locator in chosen) == {"L1": 20, "L1.1": 20, "L1.2": 20}
    assert sorted(nodes.usage.used.values()) == [200] * 9


def test_an_entry_whose_nodes_are_full_gets_new_ones():
    chosen = assign([(Box(1, 1, 2, 2), 10)] * 5, halves(0, 0), placer(capacity=30), "")
    assert [locator for _, locator in chosen] == ["L1"] * 3 + ["L1.1"] * 2


@pytest.mark.parametrize("cells", [1, 7, 32])
@pytest.mark.parametrize("partitioning", ["disjoint", "rtree", "grid"])
def test_cells_tile_the_plane_and_balance_bytes(partitioning, cells):
    random = np.random.default_rng(0)
    points = random.lognormal(size=(2, 200_000))
    boxes, sizes = np.vstack([points, points + 0.01]), np.where(points[0] > 3, 900.0, 30.0)
    sample = Sample()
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
