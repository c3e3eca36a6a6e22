"""Finds out which nodes share a host or a rack."""

from collections.abc import Collection

from cohabit.files.runtime.cluster import Cluster
from cohabit.placement.inference import Proposal, propose_locations

NOTHING_TO_TIME = "this store is not on Ray, so there are no round trips between nodes to time"


def infer_locations(cluster: Cluster, live: Collection[str]) -> Proposal:
    """Propose locations for the `live` nodes that have a worker, which a DataNode may lack."""
    if not cluster.engine.is_distributed:
        return Proposal(NOTHING_TO_TIME)
    from cohabit.engine.ray.engine import RayEngine
    from cohabit.engine.ray.round_trips import time_round_trips

    assert isinstance(cluster.engine, RayEngine)
    nodes = [node for node in cluster.config.nodes if node.name in live]
    regions: dict[str, list[str]] = {}
    for node in nodes:
        regions.setdefault(node.region, []).append(node.name)
    rounds = time_round_trips(cluster.engine, list(regions.values()))
    timed = {name for times in rounds for pair in times for name in pair}
    # One that is alone in its region has no peer to time.
    timed.update(own[0] for own in regions.values() if len(own) == 1)
    return propose_locations([node for node in nodes if node.name in timed], rounds)
