"""Gives each chunk its columns of valid shapes, as WKB in the CRS that the table has for each."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely

from cohabit.common import arrays, crs, names, wkb
from cohabit.common.column_types import cast_or_null, is_bytes, is_text
from cohabit.common.compiled import Float64s, Mask
from cohabit.common.feedback import notice
from cohabit.common.geometry import shape_field
from cohabit.common.units import counted
from cohabit.errors import InputError, UsageError
from cohabit.ingest.chunk import Chunk
from cohabit.ingest.geo import axes
from cohabit.ingest.geo.columns import GIVE_CRS, ShapeColumn, ShapeFinder
from cohabit.ingest.geo.decoding import Shapes, decoded
from cohabit.ingest.geo.metadata import GeometryMetadata
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.ingest.values.converter import Misfits, without

_REPAIR = "--make-valid repairs such shapes"
_CHECK_AXES = "check --crs, and that longitude comes before latitude"


class GeometryConverter:
    """Converts the shapes in one pass over an input. Several threads may call `shaped`."""

    def __init__(
        self,
        options: ReadOptions,
        expected: TableConstraints,
        declarations: Sequence[GeometryMetadata | None],
    ) -> None:
        self._options = options
        self._notices: dict[str, None] = {}
        self._repaired: dict[str, int] = {}
        self._lock = threading.Lock()
        self._finder = ShapeFinder(options, expected, declarations, self._tell)
        self.crs = self._finder.crs

    def shaped(self, chunk: Chunk, declared: GeometryMetadata | None) -> Chunk:
        table, misfits = chunk.table, Misfits()
        found = self._finder.find(chunk.source, table.column_names, declared)
        columns = {field.name: (field, table[index]) for index, field in enumerate(table.schema)}
        main = []
        for column in found:
            shapes = shape_field(column.stored_as, column.target), self._wkb(chunk, column, misfits)
            for name in column.helpers:
                columns.pop(name, None)
            if not column.is_main:
                columns[column.inputs[0]] = shapes
                continue
            main.append(shapes)
            if len(column.inputs) == 1:
                del columns[column.inputs[0]]
        # Another column with the main one's name gets a number.
        labels = names.distinct(field.name for field, _ in [*main, *columns.values()])[len(main) :]
        fields = [f.with_name(n) for (f, _), n in zip(columns.values(), labels, strict=True)]
        fields += [field for field, _ in main]
        values = [values for _, values in [*columns.values(), *main]]
        table = pa.Table.from_arrays(values, schema=pa.schema(fields))
        chunk = without(misfits, replace(chunk, table=table), {})[0]
        # Setting rows aside may have changed the types, and dropped the marks.
        kept = pa.schema(map(pa.Field.with_type, fields, chunk.table.schema.types))
        return replace(chunk, table=pa.Table.from_arrays(chunk.table.columns, schema=kept))

    def report(self) -> None:
        for message in self._notices:
            notice(message)
        for source, count in self._repaired.items():
            notice(f"{source}: repaired {counted(count, 'shape')}")

    def _tell(self, message: str) -> None:
        self._notices[message] = None

    def _wkb(self, chunk: Chunk, column: ShapeColumn, bad: Misfits) -> pa.Array:
        if len(column.inputs) == 2:
            x, y, present = _coordinates(chunk.table, column.inputs, bad)
            self._check_axes(chunk, column, x, y)
            values = _points(x, y, present, column, bad)
        else:
            values = self._from_column(chunk, column, bad)
        box = crs.is_in_degrees(column.target) and wkb.bounds(wkb.boxes(values))
        if box and max(-box.ymin, box.ymax) > 90.1:
            self._tell(f"{chunk.source} has latitudes beyond 90{_in(column)}; {_CHECK_AXES}")
        return values

    def _check_axes(self, chunk: Chunk, column: ShapeColumn, x: Float64s, y: Float64s) -> None:
        xy, beyond = column.inputs, axes.first_out_of_range(x, y)
        both, in_degrees = " and ".join(map(names.show, xy)), crs.is_in_degrees(column.stated)
        swap = f"--xy takes the longitude first, as in --xy {xy[1]},{xy[0]}"
        fit_swapped = beyond is not None and axes.first_out_of_range(y, x) is None
        if column.is_assumed and beyond is not None:
            where = chunk.where(chunk.origins([beyond])[0])
            raise UsageError(
                f"{chunk.source} does not say which coordinate system it is in, and"
                f" {x[beyond]}, {y[beyond]} ({where}) is no longitude and latitude",
                f"{both} look swapped: {swap}; or {GIVE_CRS}" if fit_swapped else GIVE_CRS,
            )
        if column.is_assumed:
            self._tell(f"{both} are taken to be degrees in EPSG:4326; --crs says otherwise")
        if axes.are_named_swapped(xy):
            self._tell(f"{both} look swapped, by their names; {swap}")
        elif fit_swapped and in_degrees:
            self._tell(f"{both} look swapped, as their values fit only the other way round; {swap}")
        look_like_degrees = len(x) and beyond is None and axes.are_named_in_degrees(xy)
        if look_like_degrees and not in_degrees and self._finder.is_crs_left_over(xy):
            self._tell(
                f"{both} look like degrees, but are taken to have {crs.shown(column.stated)}, as"
                " an earlier batch had; --crs EPSG:4326 says otherwise"
            )

    def _from_column(self, chunk: Chunk, column: ShapeColumn, bad: Misfits) -> pa.Array:
        (name,) = column.inputs
        values = arrays.contiguous(arrays.decoded(chunk.table[name]))
        encoding = column.declared.encoding if column.declared else "wkb"
        if values.null_count == len(values):
            return pa.nulls(len(values), pa.binary())
        if is_text(values.type):
            values = pc.if_else(pc.equal(pc.utf8_trim_whitespace(values), ""), None, values)
        elif values.type == pa.binary() and (points := wkb.as_points(values)):
            return _points(*points, np.ones(len(values), np.bool_), column, bad)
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
        self._compare_codes(shapes, chunk.source, column)
        if column.source is not None:
            if shapely.has_m(shapes).any():
                self._tell(f"{chunk.source}: reprojecting drops the measures (M)")
            shapes = crs.reprojected(shapes, column.source, str(column.target))
        self._check_valid(shapes, chunk.source, column, bad)
        return pa.array(shapely.to_wkb(shapes, byte_order=1, flavor="iso"), pa.binary())

    def _compare_codes(self, shapes: Shapes, source: str, column: ShapeColumn) -> None:
        for code in (code for code in np.unique(shapely.get_srid(shapes)).tolist() if code > 0):
            if not _has_code(column.stated, code):
                says = f"{source} has shapes with SRID {code}{_in(column)}"
                self._tell(f"{says}, but is taken to be in {crs.shown(column.stated)}")

    def _check_valid(self, shapes: Shapes, source: str, column: ShapeColumn, bad: Misfits) -> None:
        rows = np.flatnonzero(~shapely.is_valid(shapes) & ~shapely.is_missing(shapes))
        for row, reason in zip(rows.tolist(), shapely.is_valid_reason(shapes[rows]), strict=True):
            if reason.startswith("Invalid Coordinate"):
                bad[row], shapes[row] = _no_place(column), None
            elif self._options.make_valid:
                shapes[row] = shapely.make_valid(shapes[row])
                with self._lock:
                    self._repaired[source] = self._repaired.get(source, 0) + 1
            else:
                bad[row] = f"the shape{_in(column)} is not valid: {reason}", _REPAIR


def _points(x: Float64s, y: Float64s, present: Mask, column: ShapeColumn, bad: Misfits) -> pa.Array:
    if column.source is not None:
        x, y = crs.reprojected_points(x, y, column.source, str(column.target))
    is_placed = (np.isfinite(x) & np.isfinite(y)) | (np.isnan(x) & np.isnan(y))
    for row in np.flatnonzero(present & ~is_placed).tolist():
        bad[row] = _no_place(column)
    return wkb.points(x, y, present & is_placed)


def _in(column: ShapeColumn) -> str:
    return "" if column.is_main else f" in column {names.show(column.inputs[0])}"


def _no_place(column: ShapeColumn) -> tuple[str, str]:
    owner = "group" if column.is_main else "column"
    reason = f"its coordinates{_in(column)} are not finite, or have no place in the {owner}'s CRS"
    return reason, _CHECK_AXES


@lru_cache(16)
def _has_code(stated: str | None, code: int) -> bool:
    try:
        return crs.is_same(crs.parsed(code), stated)
    except UsageError:
        return False


def _coordinates(
    table: pa.Table, xy: Sequence[str], bad: Misfits
) -> tuple[Float64s, Float64s, Mask]:
    """Return the columns x and y as numbers, and a mask of the rows that have both."""
    found = []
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
        found.append(numbers.to_numpy(zero_copy_only=False))
    x, y = found
    return x, y, ~np.isnan(x) & ~np.isnan(y)
