"""How dark the cell of a share is."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

_LEAST_RATIO = 4
_FAINTEST = 0.08


@dataclass(frozen=True)
class Shading:
    """A logarithmic scale from `low` to `high`, on which 1% and 2% differ as 20% and 40% do."""

    low: float
    high: float

    @classmethod
    def of(cls, shares: Iterable[float]) -> "Shading":
        """Fit a scale to `shares`, without the extremes, which tend to come from tiny cohorts."""
        low, high = np.quantile([share for share in shares if share] or [1], [0.05, 0.95])
        # Shares that are nearly equal should look so.
        return cls(min(low, high / _LEAST_RATIO), high)

    def depth(self, share: float) -> float:
        """Return how dark a share is, from 0 to 1. Any share above zero has some shade."""
        if not share:
            return 0
        depth = math.log(share / self.low) / math.log(self.high / self.low)
        return _FAINTEST + (1 - _FAINTEST) * min(max(depth, 0), 1)
