"""Groups rows by bucket, with a counting sort."""

from collections.abc import Sequence

import numpy as np

from cohabit.common import arrays
from cohabit.common.arrays import Column
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.tables.bucket_hash import spark_hashes


def order_by_bucket(key: Sequence[Column], buckets: int) -> tuple[Int32s, Int64s]:
    """Row numbers, by bucket and then as they came; and the bounds of the buckets among them."""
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
