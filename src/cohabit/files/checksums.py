"""A file's checksums: one XXH3-64 digest a block, so that a reader verifies only what it reads."""

import xxhash

from cohabit.common.units import KIB

BLOCK_BYTES = 64 * KIB
_DIGEST_BYTES = 8


def checksums(data: memoryview) -> bytes:
    return b"".join(
        xxhash.xxh3_64_digest(data[start : start + BLOCK_BYTES])
        for start in range(0, len(data), BLOCK_BYTES)
    )


def blocks_match(blocks: memoryview, offset: int, expected: bytes) -> bool:
    """Whether the whole blocks read at `offset` are those of the file with these checksums."""
    return expected.startswith(checksums(blocks), offset // BLOCK_BYTES * _DIGEST_BYTES)
