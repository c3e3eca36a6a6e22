"""Spark's bucket hash: Murmur3 (x86, 32 bits) with the seed 42, each key column seeding the next.

These values are part of the stored format. The kernels work in the low 32 bits of an int64.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.arrays import Column
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel

_SEED = 42
_LOW = 0xFFFFFFFF


def spark_hashes(key: Sequence[Column]) -> Int32s:
    """Return Spark's `hash(...)` of each row, for int64, date32, text and binary columns."""
    hashes = np.full(len(key[0]), _SEED, np.int32)
    for column in key:
        if column.null_count == len(column):
            continue
        values = arrays.contiguous(column)
        before = hashes.copy() if values.null_count else hashes
        if is_bytes(values.type):
            _hash_bytes(*arrays.offsets_and_bytes(values), hashes, len(values))
        elif pa.types.is_date32(values.type):
            _hash_ints(arrays.integers(values), hashes, len(values))
        else:
            _hash_longs(arrays.integers(values), hashes, len(values))
        if values.null_count:
            hashes = np.where(arrays.valid(values), hashes, before)
    return hashes


def buckets_of(key: Sequence[Column], buckets: int) -> set[int]:
    return set((spark_hashes(key) % buckets).tolist())


def _rotate(value: int, bits: int) -> int:
    return ((value << bits) | (value >> (32 - bits))) & _LOW


def _mix(state: int, word: int) -> int:
    word = (_rotate((word * 0xCC9E2D51) & _LOW, 15) * 0x1B873593) & _LOW
    return (_rotate((state ^ word) & _LOW, 13) * 5 + 0xE6546B64) & _LOW


def _finish(state: int, length: int) -> int:
    state ^= length
    state = ((state ^ (state >> 16)) * 0x85EBCA6B) & _LOW
    state = ((state ^ (state >> 13)) * 0xC2B2AE35) & _LOW
    return state ^ (state >> 16)


@kernel
def _hash_ints(values: Int32s, hashes: Int32s, rows: int) -> int:
    for row in range(rows):
        hashes[row] = _finish(_mix(hashes[row], values[row] & _LOW), 4)
    return 0


@kernel
def _hash_longs(values: Int64s, hashes: Int32s, rows: int) -> int:
    for row in range(rows):
        state = _mix(hashes[row], values[row] & _LOW)
        hashes[row] = _finish(_mix(state, (values[row] >> 32) & _LOW), 8)
    return 0


@kernel
def _hash_bytes(offsets: Int32s, data: Bytes, hashes: Int32s, rows: int) -> int:
    for row in range(rows):
        state, at, stop = hashes[row] & _LOW, offsets[row] + 0, offsets[row + 1]
        while at + 4 <= stop:
            word = data[at] + 256 * (data[at + 1] + 256 * (data[at + 2] + 256 * data[at + 3]))
            state = _mix(state, word)
            at += 4
        # Unlike standard Murmur3, Spark gives each last byte a full round, sign-extended.
        while at < stop:
            state = _mix(state, ((data[at] + 128) % 256 - 128) & _LOW)
            at += 1
        hashes[row] = _finish(state, stop - offsets[row])
    return 0


def order_by_bucket(key: Sequence[Column], buckets: int) -> tuple[Int32s, Int64s]:
    """Return the row numbers in stable order of bucket, and the buckets' bounds among them."""
    hashes = spark_hashes(key)
    # numpy's modulus, like Spark's pmod, is never negative.
    bucket_of = hashes & (buckets - 1) if buckets & (buckets - 1) == 0 else hashes % buckets
    return order_by(bucket_of, buckets)


def order_by(bucket_of: Int32s, buckets: int) -> tuple[Int32s, Int64s]:
    order = arrays.scratch(len(bucket_of) // 2 + 1).view(np.int32)[: len(bucket_of)]
    bounds = np.zeros(buckets + 2, np.int64)
    _scatter(bucket_of, len(bucket_of), bounds, buckets, order)
    return order, bounds[:-1]


@kernel
def _scatter(bucket_of: Int32s, rows: int, bounds: Int64s, buckets: int, order: Int32s) -> int:
    for row in range(rows):
        bounds[bucket_of[row] + 2] += 1
    for bucket in range(buckets):
        bounds[bucket + 2] += bounds[bucket + 1]
    # Each bucket's cursor moves from its start to its end, which is the next one's start.
    for row in range(rows):
        cursor = bucket_of[row] + 1
        order[bounds[cursor]] = row
        bounds[cursor] += 1
    return 0
