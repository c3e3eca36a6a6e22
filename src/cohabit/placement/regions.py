"""Keeps one replica of a data set in the region that its owner has named."""

from collections.abc import Iterable, Iterator

from cohabit.placement.topology import Node


def led_by_region(ranked: Iterator[Node], region: str | None) -> Iterator[Node]:
    """Move the region's best node to the front, where no safety rule passes it over."""
    passed = []
    for node in ranked if region is not None else ():
        if node.region == region:
            yield node
            break
        passed.append(node)
    yield from passed
    yield from ranked


def has_region(names: Iterable[str], region: str | None, usable: Iterable[Node]) -> bool:
    """Return whether a named node is in the region, or none of the `usable` nodes is."""
    there = {node.name for node in usable if node.region == region} if region else set()
    return not there or not there.isdisjoint(names)
