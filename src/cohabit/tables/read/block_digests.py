"""Computes the checksums of many blocks in one call, which does not hold Python's lock."""

import ctypes
from functools import cache
from importlib import import_module

import numpy as np

from cohabit.common.compiled import Bytes, Int64s, kernel
from cohabit.common.words import called, swapped
from cohabit.files.runtime.reader import BLOCK_BYTES, checksums

_FEWEST_BLOCKS = 4


def checksums_at_once(data: memoryview) -> bytes:
    """Return what `checksums` does."""
    blocks = -(-len(data) // BLOCK_BYTES)
    if blocks < _FEWEST_BLOCKS or not _hash_function():
        return checksums(data)
    digests = np.empty(blocks, np.int64)
    _hash_blocks(_hash_function(), np.frombuffer(data, np.uint8), len(data), digests)
    return digests.tobytes()


@cache
def _hash_function() -> int:
    """Return the address of XXH3-64 in the `xxhash` package, or 0 if its build hides that."""
    try:
        library = ctypes.CDLL(import_module("xxhash._xxhash").__file__)
    except (ImportError, OSError):
        return 0
    # The first picks the processor's widest instructions, and exists only on x86.
    for name in ("XXH3_64bits_dispatch", "XXH3_64bits"):
        if function := getattr(library, name, None):
            return ctypes.cast(function, ctypes.c_void_p).value or 0
    return 0


@kernel
def _hash_blocks(function: int, data: Bytes, size: int, digests: Int64s) -> int:
    for at in range(0, size, BLOCK_BYTES):
        digests[at // BLOCK_BYTES] = swapped(
            called(function, data, at, min(BLOCK_BYTES, size - at))
        )
    return 0
