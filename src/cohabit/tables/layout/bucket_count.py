"""How many buckets a new group gets."""

from cohabit.common.units import MIB
from cohabit.errors import UsageError

MOST_BUCKETS = 99_999
"""A file's name has five digits for its bucket."""

_MOST_CHOSEN = 4096
_ROOM_TO_GROW = 64


def choose_buckets(memory_bytes: float, nodes: int) -> int:
    """Choose a power of two for the number of buckets, from the first batch's size in memory.

    Small buckets fit the processor's cache and leave room for later batches, but each batch adds
    a file to every bucket. So they are 8 MiB until there are 64 of them, and then up to 64 MiB.
    """
    for_size = max(min(memory_bytes / (8 * MIB), _ROOM_TO_GROW), memory_bytes / (64 * MIB))
    # Several buckets a node keep every node, and each core of a lone one, busy.
    wanted = min(max(for_size, 4 * nodes, 8), _MOST_CHOSEN)
    return 1 << (int(wanted) - 1).bit_length()


def check_buckets(buckets: object) -> None:
    if buckets is not None and (type(buckets) is not int or not 1 <= buckets <= MOST_BUCKETS):
        raise UsageError(
            f"--buckets must be a whole number from 1 to {MOST_BUCKETS:,}, not {buckets}"
        )
