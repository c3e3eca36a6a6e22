"""A sample of a layer's boxes, each standing for some of the layer's bytes."""

import numpy as np
import pyarrow as pa

from cohabit.common import arrays, wkb
from cohabit.common.compiled import Float64s
from cohabit.common.geometry import GEOMETRY

SIZE = 50_000


class BoxSample:
    """A sample of boxes. A shape's chance follows its bytes, so that no large one is missed."""

    def __init__(self, whole_bytes: float = 0) -> None:
        """Start a sample. If it is of a part of `whole_bytes`, it keeps that share of the boxes."""
        self._whole_bytes = whole_bytes
        self.boxes: Float64s = np.empty((4, 0))
        self.weights: Float64s = np.empty(0)
        self.bytes = 0.0
        self._random = np.random.default_rng(0)

    def add_rows(self, table: pa.Table, other_bytes: float | None = None) -> None:
        """Sample a table's shapes. `other_bytes` is the size of a row's columns that it lacks."""
        shapes = arrays.contiguous(arrays.decoded(table[GEOMETRY]))
        if other_bytes is None:
            other_bytes = arrays.decoded_bytes(table.drop_columns(GEOMETRY)) / max(1, len(shapes))
        weights = wkb.lengths(shapes).astype(np.float64) + (4.0 + other_bytes)
        self.add(wkb.boxes(shapes), weights, float(weights.sum()))

    def add(self, boxes: Float64s, weights: Float64s, size: float) -> None:
        self.bytes += size
        boxes, weights = np.hstack([self.boxes, boxes]), np.append(self.weights, weights)
        least = max(self.bytes, self._whole_bytes) / SIZE
        kept = np.flatnonzero(self._random.random(len(weights)) * least < weights)
        kept = kept[~np.isnan(boxes[0, kept])]
        self.boxes, self.weights = boxes[:, kept], np.maximum(weights[kept], least)
