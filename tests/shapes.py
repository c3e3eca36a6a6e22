"""Layers for tests, and a plain Shapely join to compare with."""

from collections import Counter

import geopandas
import numpy as np
import shapely
from helpers import rows


def layer(*shapes, crs="EPSG:3857"):
    shapes = [shapely.from_wkt(each) if isinstance(each, str) else each for each in shapes]
    return geopandas.GeoDataFrame({"id": range(len(shapes))}, geometry=shapes, crs=crs)


def random_layer(seed, count, kinds=range(9)):
    """On a coarse grid, so that shapes touch, repeat, and lie on the edges of cells."""
    random = np.random.default_rng(seed)

    def shape(kind):
        (x, y), (w, h) = random.integers(-8, 8, 2), random.geometric(0.35, 2)
        box, point = shapely.box(x, y, x + w, y + h), shapely.Point(x, y)
        return [
            point,
            box,
            shapely.LineString([(x, y), (x + w, y), (x - h, y + h)]),
            shapely.Polygon([(x, y), (x + 2 * w, y), (x, y + 2 * h)]),
            shapely.MultiPoint([(x, y), (x + w, y - h)]),
            box.buffer(1, join_style="mitre").difference(box),
            shapely.MultiPolygon([box, shapely.box(x - 5, y - 5, x - 3, y - 3)]),
            shapely.Point(x, y, 5),
            [None, shapely.Point(), shapely.Polygon()][w % 3],
        ][kind]

    return layer(*map(shape, random.choice(kinds, count)))


def plain_join(left, right, predicate="intersects", how="inner"):
    holds = getattr(shapely, predicate)(
        left.geometry.to_numpy()[:, None], right.geometry.to_numpy()
    )
    pairs = Counter((int(i), int(j)) for i, j in zip(*np.nonzero(holds), strict=True))
    alone = np.flatnonzero(~holds.any(axis=1)) if how == "left" else ()
    return pairs + Counter((int(i), None) for i in alone)


def pairs(store, predicate="intersects", how="inner", left="a", right="b"):
    return rows(store.sjoin(left, right, how, predicate=predicate, columns="id,id_right"))
