"""Whether a rebalance would pay, from the catalog alone."""

from collections import Counter
from collections.abc import Mapping
from typing import TypedDict

from cohabit.catalog import files as catalog
from cohabit.catalog import usage
from cohabit.common.units import MIB
from cohabit.files.commit.write import placer_for
from cohabit.files.runtime.cluster import Cluster, as_found
from cohabit.placement.rebalancing import plan_rebalance
from cohabit.placement.recovery import Placed
from cohabit.storage.interface import NodeState

_LEAST_SAVED = 0.2
_LEAST_BYTES = MIB


class RebalanceGain(TypedDict):
    """What `rebalance` would move, and the share of the slowest node's time that this saves."""

    bytes: int
    time_saved: float


def rebalance_gain(cluster: Cluster, states: Mapping[str, NodeState]) -> RebalanceGain | None:
    """Return what a rebalance would move and save, or None if that would not pay.

    Also return None while a node is down or draining, as `repair` comes first.
    """
    config = cluster.config
    if len(states) < len(config.nodes) or config.draining or len(states) <= config.rules.replicas:
        return None
    speeds = {node.name: as_found(node, states[node.name]).speed for node in config.nodes}

    def slowest(held: Counter[str]) -> float:
        return max(held[name] / speed for name, speed in speeds.items())

    with cluster.catalog.read() as db:
        # Planning reads every file's record, so it is spared where even the ideal gains little.
        used = Counter(usage.used_bytes(db))
        ideal = used.total() / sum(speeds.values())
        if used.total() < _LEAST_BYTES or ideal > (1 - _LEAST_SAVED) * slowest(used):
            return None
        files = catalog.live_files(db)
        placer = placer_for(db, states, {file.data_set for file in files})
    before: Counter[str] = Counter()
    for file in files:
        before.update(dict.fromkeys(file.nodes, file.size))
    after, moved = before.copy(), 0
    placed = (Placed(f.path, f.size, f.locator, f.data_set, *[f.nodes] * 3) for f in files)
    for each, targets in plan_rebalance(placed, placer):
        after.subtract(dict.fromkeys(each.nodes, each.size))
        after.update(dict.fromkeys(targets, each.size))
        moved += each.size * len(set(targets) - set(each.nodes))
    if not moved or slowest(after) > (1 - _LEAST_SAVED) * slowest(before):
        return None
    return RebalanceGain(bytes=moved, time_saved=1 - slowest(after) / slowest(before))
