"""The fewest nodes from which all of some files can be read."""

from collections import Counter
from collections.abc import Collection, Iterable

_MOST_STEPS = 300_000


def fewest_nodes(replicas: Iterable[Iterable[str]], live: Collection[str]) -> set[str]:
    """Return the fewest live nodes that hold a replica of each file that has a live one.

    The search tries the greedy choice first, and is exact unless it runs out of tries.
    """
    needs = {frozenset(nodes).intersection(live) for nodes in replicas} - {frozenset[str]()}
    best = {node for need in needs for node in need}
    waiting = [(set[str](), sorted(needs, key=lambda need: (len(need), sorted(need))))]
    for _ in range(_MOST_STEPS // (len(needs) + 30) + len(best) + 1):
        if not waiting:
            break
        chosen, left = waiting.pop()
        if not left:
            best = min(best, chosen, key=len)
        elif len(chosen) + 1 < len(best):
            serves = Counter(node for need in left for node in need)
            need = max(left, key=lambda each: max(map(serves.__getitem__, each)))
            for node in sorted(need, key=lambda each: (serves[each], each)):
                waiting.append((chosen | {node}, [each for each in left if node not in each]))
    return best
