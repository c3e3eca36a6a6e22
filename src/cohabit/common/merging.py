"""What several kernels need for putting numbers in order, and for the distance between two."""

from cohabit.common.compiled import Int64s
from cohabit.common.words import copy

_SIGN = -(2**63)


def merge_stretches(
    values: Int64s,
    spare_values: Int64s,
    items: Int64s,
    spare_items: Int64s,
    bounds: Int64s,
    low: int,
    high: int,
) -> None:
    """Sort the values from `low` to `high`, each with its item. Equal ones keep their order.

    The stretches that are in order already are merged in pairs, so k of them take log k passes.
    """
    stretches, is_swapped, bounds[0] = 1, False, low
    for at in range(low + 1, high):
        bounds[stretches] = at
        stretches += values[at] < values[at - 1]
    while stretches > 1:
        bounds[stretches], bounds[stretches + 1] = high, high
        stretches = (stretches + 1) // 2
        for pair in range(stretches):
            left, middle, stop = bounds[2 * pair], bounds[2 * pair + 1], bounds[2 * pair + 2]
            right, at, bounds[pair] = middle, left, left
            while left < middle and right < stop:
                # Arithmetic stands in for a branch, which would be mispredicted half of the time.
                takes_right = values[right] < values[left]
                spare_values[at] = min(values[left], values[right])
                spare_items[at] = items[left + (right - left) * takes_right]
                left, right, at = left + 1 - takes_right, right + takes_right, at + 1
            rest = left if left < middle else right
            copy(spare_values, at, values, rest, 8 * (stop - at))
            copy(spare_items, at, items, rest, 8 * (stop - at))
        values, spare_values, items, spare_items = spare_values, values, spare_items, items
        is_swapped = not is_swapped
    if is_swapped:
        copy(spare_values, low, values, low, 8 * (high - low))
        copy(spare_items, low, items, low, 8 * (high - low))


def as_limit(distance: int | None) -> int:
    """Encode a distance in the form that `is_beyond` takes. None is no limit."""
    return min(2**64 - 1, 2**64 if distance is None else distance) + _SIGN


def is_beyond(before: int, after: int, limit: int) -> bool:
    # Flipping the sign bit compares as unsigned, so that no difference can overflow.
    return (after - before) ^ _SIGN > limit
