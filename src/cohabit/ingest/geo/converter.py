"""Gives each chunk a column of valid shapes, as WKB in the group's CRS."""

import threading
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely

from cohabit.common import arrays, crs, names, wkb
from cohabit.common.column_types import cast_or_null, is_bytes, is_text
from cohabit.common.compiled import Float64s, Mask
from cohabit.common.feedback import notice
from cohabit.common.geometry import GEOMETRY
from cohabit.common.units import counted
from cohabit.errors import InputError, UsageError
from cohabit.ingest.chunk import Chunk
from cohabit.ingest.geo.decoding import Shapes, decoded
from cohabit.ingest.geo.metadata import GeometryMetadata
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.ingest.values.converter import Misfits, without

_USUAL_NAMES = (GEOMETRY, "geom", "wkt", "the_geom", "wkb_geometry")
_REPAIR = "--make-valid repairs such shapes"
_NO_PLACE = "its coordinates are not finite, or have no place in the group's CRS"
_CHECK_AXES = "check --crs, and that longitude comes before latitude"


class GeometryConverter:
    """`shaped` may be called from several threads."""

    def __init__(
        self, options: ReadOptions, expected: TableConstraints, group_crs: list[str | None]
    ) -> None:
        """`group_crs` is empty for a new group, which takes that of the first input."""
        self._options = options
        self._remembered = dict(expected.shape_options)
        self._target = group_crs
        self._notices: dict[str, None] = {}
        self._repaired: dict[str, int] = {}
        self._lock = threading.Lock()

    @property
    def crs(self) -> str | None:
        return self._target[0]

    def begin(self, first: GeometryMetadata | None) -> None:
        self._repaired = {}
        if not self._target:
            self._target = [self._stated(first)]

    def shaped(self, chunk: Chunk, declared: GeometryMetadata | None) -> Chunk:
        table, misfits = chunk.table, Misfits()
        xy, column = self._located(chunk, declared)
        source = self._source_crs(chunk.source, None if xy else declared)
        if xy:
            values = self._points(*_coordinates(table, xy, misfits), source, misfits)
        else:
            values = self._from_column(chunk, str(column), declared, source, misfits)
            helpers = set(declared.helpers if declared else ()) & set(table.column_names)
            table = table.drop_columns([column, *helpers])
        box = self._is_in_degrees and wkb.bounds(wkb.boxes(values))
        if box and max(-box.ymin, box.ymax) > 90.1:
            self._notices[f"{chunk.source} has latitudes beyond 90; {_CHECK_AXES}"] = None
        # Another column of that name gets a number.
        others = names.distinct([GEOMETRY, *table.column_names])[1:]
        table = pa.Table.from_arrays([*table.columns, values], names=[*others, GEOMETRY])
        return without(misfits, replace(chunk, table=table), {})[0]

    def report(self) -> None:
        for message in self._notices:
            notice(message)
        for source, count in self._repaired.items():
            notice(f"{source}: repaired {counted(count, 'shape')}")

    @cached_property
    def _is_in_degrees(self) -> bool:
        return crs.is_in_degrees(self.crs)

    def _located(
        self, chunk: Chunk, declared: GeometryMetadata | None
    ) -> tuple[list[str], str | None]:
        """The columns of x and y, or else the column of shapes."""
        columns, given = chunk.table.column_names, self._options.of_shapes
        if not given.keys() & {"xy", "geometry"}:
            if declared is not None:
                return [], names.resolve(declared.column, columns, "column", chunk.source)
            given = self._remembered
        if "xy" in given:
            return names.resolve_columns(given["xy"], columns, chunk.source), None
        if "geometry" in given:
            return [], names.resolve(given["geometry"], columns, "column", chunk.source)
        if found := next(filter(None, (names.find(n, columns) for n in _USUAL_NAMES)), None):
            return [], found
        raise UsageError(
            f"{chunk.source} has no column of shapes among {names.listing(columns[:12])}",
            "name the coordinates with --xy LON,LAT, or a column of WKT or WKB with --geometry",
        )

    def _given_crs(self, declared: GeometryMetadata | None) -> str | None:
        return self._options.of_shapes.get("crs", None if declared else self._remembered.get("crs"))

    def _stated(self, declared: GeometryMetadata | None) -> str | None:
        if (given := self._given_crs(declared)) is None:
            return declared.crs if declared else None
        return None if names.fold(given) == "none" else crs.parsed(given)

    def _source_crs(self, source: str, declared: GeometryMetadata | None) -> str | None:
        """None if nothing is to be reprojected."""
        with self._lock:
            stated = self._stated(declared)
            if stated is None and self._given_crs(declared) is None:
                raise UsageError(
                    f"{source} does not say which coordinate system it is in",
                    "give --crs, such as --crs EPSG:4326 for longitude and latitude,"
                    " or --crs none for a plane of your own",
                )
            if declared and declared.crs and not crs.is_same(declared.crs, stated):
                says = f"{source} says {crs.shown(declared.crs)}"
                self._notices[f"{says}, but is taken to be in {crs.shown(stated)}"] = None
            if crs.is_same(stated, self.crs):
                return None
            both = f"{source} has {crs.shown(stated)}, and its group {crs.shown(self.crs)}"
            if stated is None or self.crs is None:
                raise InputError(both, "give both the same --crs")
            self._notices[f"{both}, so it is reprojected"] = None
            return stated

    def _from_column(
        self,
        chunk: Chunk,
        name: str,
        declared: GeometryMetadata | None,
        source: str | None,
        bad: Misfits,
    ) -> pa.Array:
        values = arrays.contiguous(arrays.decoded(chunk.table[name]))
        encoding = declared.encoding if declared else "wkb"
        if values.null_count == len(values):
            return pa.nulls(len(values), pa.binary())
        if is_text(values.type):
            values = pc.if_else(pc.equal(pc.utf8_trim_whitespace(values), ""), None, values)
        elif values.type == pa.binary() and (points := wkb.as_points(values)):
            return self._points(*points, np.ones(len(values), np.bool_), source, bad)
        try:
            if not is_bytes(values.type) and encoding in ("wkb", "wkt"):
                raise TypeError(f"it is {values.type}")
            shapes = decoded(values, encoding)
        except (KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
            raise InputError(
                f"{chunk.source}: column {names.show(name)} holds no shapes: {error}",
                "name a column of WKT or WKB with --geometry",
            ) from error
        for row in np.flatnonzero(arrays.valid(values) & shapely.is_missing(shapes)).tolist():
            bad[row] = (
                f"{names.show(values[row].as_py())} in column {names.show(name)} is not a shape",
                "a shape is WKT, WKB or GeoJSON, with closed rings and no curves",
            )
        self._compare_codes(shapes, chunk.source, source or self.crs)
        if source is not None:
            if shapely.has_m(shapes).any():
                self._notices[f"{chunk.source}: reprojecting drops the measures (M)"] = None
            shapes = crs.reprojected(shapes, source, str(self.crs))
        self._check_valid(shapes, chunk.source, bad)
        return pa.array(shapely.to_wkb(shapes, byte_order=1, flavor="iso"), pa.binary())

    def _compare_codes(self, shapes: Shapes, source: str, stated: str | None) -> None:
        for code in (code for code in np.unique(shapely.get_srid(shapes)).tolist() if code > 0):
            if not _has_code(stated, code):
                says = f"{source} has shapes with SRID {code}"
                self._notices[f"{says}, but is taken to be in {crs.shown(stated)}"] = None

    def _check_valid(self, shapes: Shapes, source: str, bad: Misfits) -> None:
        rows = np.flatnonzero(~shapely.is_valid(shapes) & ~shapely.is_missing(shapes))
        for row, reason in zip(rows.tolist(), shapely.is_valid_reason(shapes[rows]), strict=True):
            if reason.startswith("Invalid Coordinate"):
                bad[row], shapes[row] = (_NO_PLACE, _CHECK_AXES), None
            elif self._options.make_valid:
                shapes[row] = shapely.make_valid(shapes[row])
                with self._lock:
                    self._repaired[source] = self._repaired.get(source, 0) + 1
            else:
                bad[row] = f"the shape is not valid: {reason}", _REPAIR

    def _points(
        self, x: Float64s, y: Float64s, present: Mask, source: str | None, bad: Misfits
    ) -> pa.Array:
        if source is not None:
            x, y = crs.reprojected_points(x, y, source, str(self.crs))
        is_placed = (np.isfinite(x) & np.isfinite(y)) | (np.isnan(x) & np.isnan(y))
        for row in np.flatnonzero(present & ~is_placed).tolist():
            bad[row] = _NO_PLACE, _CHECK_AXES
        return wkb.points(x, y, present & is_placed)


@lru_cache(16)
def _has_code(stated: str | None, code: int) -> bool:
    try:
        return crs.is_same(crs.parsed(code), stated)
    except UsageError:
        return False


def _coordinates(table: pa.Table, xy: list[str], bad: Misfits) -> tuple[Float64s, Float64s, Mask]:
    """A row that lacks either has no shape."""
    axes = []
    for name in xy:
        given = arrays.contiguous(arrays.decoded(table[name]))
        if is_text(given.type):
            given = pc.utf8_trim_whitespace(given)
            given = pc.if_else(pc.equal(given, ""), None, given)
        # A decimal's own cast may be off in the last bit.
        exact = given.cast(pa.string()) if pa.types.is_decimal(given.type) else given
        numbers = cast_or_null(exact, pa.float64())
        for row in np.flatnonzero(arrays.valid(given) & ~arrays.valid(numbers)).tolist():
            reason = f"{names.show(given[row].as_py())} in column {names.show(name)} is no number"
            bad[row] = reason, "--null TEXT makes such a value null"
        axes.append(numbers.to_numpy(zero_copy_only=False))
    return axes[0], axes[1], ~np.isnan(axes[0]) & ~np.isnan(axes[1])
