"""How distances are measured: straight in the plane, or along the surface of an ellipsoid."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, floor, pi
from typing import Any

import numpy as np

from cohabit.common import arrays, crs
from cohabit.common.compiled import Float64s, Int64s, Mask
from cohabit.errors import UsageError
from cohabit.spatial.outlines import END, POINT, Outlines, blocks_of

TURN = 360.0
_LONGEST_SEGMENT = 0.5
"""In degrees. A longer one may come close to a point twice."""
_MARGIN = 1 + 1e-9


@dataclass(frozen=True)
class Metric:
    """A measure of distance: in the plane, or with `radii` in metres between places in degrees."""

    unit: float = 1.0
    """In the plane, the distance that a step of 1 in x or y is."""
    radii: tuple[float, float] | None = None
    """To the equator, and to the poles."""
    has_short_edges: bool = False
    """Whether an edge goes the short way round the globe, as in PostGIS's geography."""

    @classmethod
    def in_metres(cls, system: str) -> "Metric":
        if crs.is_in_degrees(system):
            return cls(radii=crs.radii(system))
        return cls(crs.metres_a_unit(system))

    @property
    def axes(self) -> int:
        return 3 if self.radii else 2

    def globe(self) -> Any:
        from pyproj import Geod

        assert self.radii is not None
        return Geod(a=self.radii[0], b=self.radii[1])

    def may_wrap(self, boxes: Float64s) -> Mask:
        """Mark the boxes that are so wide that their shapes may leave them by a short edge."""
        return np.asarray((boxes[2] - boxes[0] > TURN / 2) & self.has_short_edges)

    def covering(self, boxes: Float64s) -> Float64s:
        """Extend the boxes that `may_wrap` to all longitudes."""
        if self.has_short_edges and (is_wide := self.may_wrap(boxes)).any():
            boxes = boxes.copy()
            boxes[2, is_wide] = np.maximum(boxes[2], boxes[0] + TURN)[is_wide]
        return boxes

    def widened(self, boxes: Float64s, distance: float | Float64s) -> Float64s:
        """Widen boxes to hold all that is within a distance of them. Longitudes may pass 180."""
        if self.radii is None:
            east = north = distance / self.unit * _MARGIN
        else:
            equator, pole = self.radii
            north = np.degrees(distance * _MARGIN * equator / pole**2) + 1e-12
            furthest = np.maximum(-boxes[1], boxes[3]) + north
            parallel = equator * np.cos(np.radians(np.minimum(furthest, 90)))
            east = np.degrees(distance * _MARGIN / parallel) + 1e-12
            east = np.where((furthest >= 90) | (east >= TURN / 2), np.inf, east)
        # Rounding never takes an edge past a coordinate that is within the exact one.
        return np.vstack([boxes[0] - east, boxes[1] - north, boxes[2] + east, boxes[3] + north])

    def turned(self, boxes: Float64s, others: Float64s) -> Iterator[tuple[Int64s, Float64s]]:
        """Yield rows and their boxes: as they are, then moved by whole turns to meet `others`."""
        everything = np.arange(boxes.shape[1])
        yield everything, boxes
        finite = np.flatnonzero(np.isfinite(boxes[0])) if self.radii else everything[:0]
        west, east = (
            np.fmin.reduce(others[0], initial=np.inf),
            np.fmax.reduce(others[2], initial=-np.inf),
        )
        if not len(finite) or west > east:
            return
        low, high = boxes[0].take(finite), boxes[2].take(finite)
        for turns in range(ceil((west - high.max()) / TURN), floor((east - low.min()) / TURN) + 1):
            shift = turns * TURN
            rows = finite[(low + shift <= east) & (high + shift >= west)] if turns else finite[:0]
            if len(rows):
                yield rows, boxes.take(rows, 1) + np.c_[[shift, 0, shift, 0]]

    def spans(self, boxes: Float64s) -> Float64s:
        """Return an upper bound on the distance between two places in each box."""
        width, height = boxes[2:] - boxes[:2]
        if self.radii is None:
            return np.asarray(np.hypot(width, height) * self.unit)
        return np.asarray(np.radians(np.hypot(width, height)) * self.radii[0] ** 2 / self.radii[1])

    def places(self, x: Float64s, y: Float64s) -> Float64s:
        """Return Cartesian coordinates, a row a point. No chord is longer than the distance."""
        if self.radii is None:
            return np.column_stack([x, y])
        (from_axis, z), east = self._on_meridian(y), np.radians(x)
        return np.column_stack([from_axis * np.cos(east), from_axis * np.sin(east), z])

    def extents(self, boxes: Float64s) -> Float64s:
        """Return a row for each box, with the lowest and the highest corner of all its `places`."""
        if self.radii is None:
            return np.ascontiguousarray(boxes.T)
        (south, bottom), (north, top) = self._on_meridian(boxes[1]), self._on_meridian(boxes[3])
        nearest = np.minimum(south, north)
        furthest = np.where(boxes[1] * boxes[3] < 0, self.radii[0], np.maximum(south, north))
        lows, highs = [], []
        for west, east in np.radians(boxes[::2]), np.radians(boxes[::2] - 90):
            ends = np.cos(west), np.cos(east)
            low = np.where(_has_turn(west - pi, east - pi), -1, np.minimum(*ends))
            high = np.where(_has_turn(west, east), 1, np.maximum(*ends))
            lows.append(np.minimum(low * nearest, low * furthest))
            highs.append(np.maximum(high * nearest, high * furthest))
        return np.column_stack([*lows, bottom, *highs, top])

    def outlines(self, flat: Outlines) -> tuple[Outlines, Float64s]:
        """Move outlines' vertices to their `places`, and return them with their x and y."""
        if self.radii is None:
            return flat, flat.points
        starts, degrees, links = flat.starts, flat.points.reshape(-1, 2), flat.links
        is_linked = (links != END) & (links != POINT)
        if is_linked.any():
            steps = np.diff(degrees, axis=0, append=degrees[-1:]) * is_linked[:, None]
            longest = np.maximum(abs(steps[:, 0]), abs(steps[:, 1]))
            if longest.max() > _LONGEST_SEGMENT:
                parts = np.maximum(1, np.ceil(longest / _LONGEST_SEGMENT)).astype(np.int64)
                share = arrays.ranges(np.zeros_like(parts), parts) / parts.repeat(parts)
                degrees = degrees.repeat(parts, 0) + steps.repeat(parts, 0) * share[:, None]
                starts, links = np.append(0, np.cumsum(parts)).take(starts), links.repeat(parts)
        points, plain = self.places(degrees[:, 0], degrees[:, 1]).ravel(), degrees.ravel()
        blocks = blocks_of(points, plain, links, 3) if len(flat.blocks) else flat.blocks
        return Outlines(starts, points, links, blocks, flat.kinds), plain

    def check(self, boxes: Float64s) -> None:
        """Refuse boxes or points whose degrees are out of range, if distances are on the globe."""
        if self.radii and ((abs(boxes[::2]) > 2 * TURN).any() or (abs(boxes[1::2]) > 90.1).any()):
            raise UsageError(
                "a shape has a latitude beyond 90 or a longitude far beyond 180, so it has no"
                " distance in metres",
                "check its CRS, and that longitude comes before latitude",
            )

    def _on_meridian(self, latitudes: Float64s) -> tuple[Float64s, Float64s]:
        """Return each latitude's distance from the axis, and its height above the equator."""
        assert self.radii is not None
        north = np.radians(np.clip(latitudes, -90, 90))
        across, up = self.radii[0] * np.cos(north), self.radii[1] * np.sin(north)
        length = np.sqrt(across * across + up * up)
        return self.radii[0] * across / length, self.radii[1] * up / length


def _has_turn(low: Float64s, high: Float64s) -> Float64s:
    return np.asarray(np.floor(high / (2 * pi)) >= np.ceil(low / (2 * pi)))
