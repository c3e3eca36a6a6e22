"""Gives placement its view of the store: which nodes take files, and what they hold."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from random import Random

from cohabit.catalog import files, usage
from cohabit.catalog.database import Transaction
from cohabit.catalog.nodes import read_config
from cohabit.placement.placer import Placer
from cohabit.storage.interface import NodeState


def placer_for(
    db: Transaction,
    states: Mapping[str, NodeState],
    data_sets: Iterable[str] = (),
    locators: Iterable[str] = (),
    *,
    avoid: Collection[str] = (),
    full: Collection[str] = (),
    replicas: int | None = None,
    regions: Mapping[str, str] | None = None,
) -> Placer:
    """A node's capacity is the lesser of its setting and what its disk leaves it."""
    config, used = read_config(db), usage.used_bytes(db)
    nodes = []
    for node in config.nodes:
        if node.name in states and node.name not in config.draining and node.name not in avoid:
            free = 0 if node.name in full else states[node.name].free_bytes
            on_disk = used.get(node.name, 0) + free
            capacity = on_disk if node.capacity_bytes is None else min(node.capacity_bytes, on_disk)
            nodes.append(replace(node, capacity_bytes=capacity))
    rules = config.rules
    if replicas is not None:
        rules = replace(rules, replicas=replicas, replica_sets=None)
    sets = [*usage.live_sets(db), *usage.reserved_sets(db)] if rules.replica_sets else []
    # A larger set is that of a table which is everywhere.
    sets = [nodes for nodes in sets if len(nodes) <= config.rules.replicas]
    random = Random(files.commit_count(db))
    held = usage.usage(db, data_sets, locators)
    return Placer(nodes, rules, random, held, sets, {**config.regions, **(regions or {})})
