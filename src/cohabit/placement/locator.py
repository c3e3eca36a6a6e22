"""CoHadoop's locator policy (Eltabakh et al., section 3)."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from cohabit.placement.topology import Node


def rank_by_locator(
    eligible: Sequence[Node], held_bytes: Mapping[str, int], base_ranking: Iterable[Node]
) -> Iterator[Node]:
    """Yield the nodes that hold most of a locator first, then the base policy's ranking.

    A locator's first file has no holders, so the base policy places it. A holder that is down or
    full is not eligible, so the base policy fills the shortfall: no write fails for colocation.
    """
    holders = [node for node in eligible if node.name in held_bytes]
    yield from sorted(holders, key=lambda node: -held_bytes[node.name])
    yield from base_ranking
