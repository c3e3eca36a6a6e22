"""Makes an edge from 179 to -179 degrees go the short way round, by ending it at 181."""

import numpy as np

from cohabit.common.compiled import Float64s
from cohabit.errors import UsageError
from cohabit.spatial import parts
from cohabit.spatial.metrics import TURN
from cohabit.spatial.parts import POLYGON, Geos


def unwrapped(shapes: Geos) -> Geos:
    """Move vertices by whole turns, so that no edge spans more than 180 degrees of longitude."""
    import shapely

    longitudes = [np.empty(0)]
    for part in parts.simple_parts(shapes)[0]:
        is_polygon = shapely.get_type_id(part) == POLYGON
        lines = map(shapely.get_coordinates, shapely.get_rings(part) if is_polygon else [part])
        own = [_longitudes(line, is_ring=is_polygon) for line in lines if len(line)]
        # A hole has to be in the same turn as its shell.
        longitudes += [x - TURN * np.floor((x.min() - own[0].min()) / TURN) for x in own]
    x = np.concatenate(longitudes)
    return np.asarray(shapely.transform(shapes, lambda old: np.column_stack([x, old[:, 1]])))


def _longitudes(line: Float64s, *, is_ring: bool) -> Float64s:
    x, y = line.T
    steps = np.diff(x)
    turns = np.where(abs(steps) > TURN / 2, np.round(steps / TURN), 0)
    moved: Float64s = x - TURN * np.append(0, np.cumsum(turns))
    if not is_ring or not turns.any() or (turns.sum() == 0 and np.ptp(moved) > 1e-6):
        return moved
    # A ring that is drawn along the map's rim, as Antarctica's is, means what the map shows.
    is_rim = (abs(abs(steps) - TURN) < 1e-6) | (np.minimum(abs(y[1:]), abs(y[:-1])) >= 90)
    if not is_rim[turns != 0].all():
        raise UsageError(
            "a polygon goes around a pole, and so has no distance in metres",
            "cut it at the 180th meridian, and close it along the latitude of 90 or -90",
        )
    return np.asarray(x)
