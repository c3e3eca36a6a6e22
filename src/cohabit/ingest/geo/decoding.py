"""Makes Shapely's shapes of WKB, WKT, GeoJSON and GeoArrow. What is unreadable gives None."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely
from numpy.typing import NDArray

from cohabit.common import arrays, wkb
from cohabit.common.column_types import cast_or_null, is_text, only

Shapes = NDArray[Any]

_STEPS = bytes.maketrans(b"([{)]}", b"\x01\x01\x01\xff\xff\xff")
_NO_BRACKETS = bytes(set(range(256)) - set(b"([{)]}"))


def decoded(values: pa.Array, encoding: str) -> Shapes:
    if pa.types.is_nested(values.type):
        return _from_lists(values, encoding)
    values = _without_deep(values)
    cells = values.to_numpy(zero_copy_only=False)
    if encoding == "geojson":
        return _parsed(shapely.from_geojson, cells)
    if not is_text(values.type):
        return _parsed(shapely.from_wkb, cells)
    # PostGIS exports WKB as hexadecimal text, and begins WKT with the code of its CRS.
    is_hex = arrays.mask(pc.fill_null(pc.starts_with(values, "0"), False))
    shapes = np.full(len(values), None, object)
    shapes[is_hex] = _parsed(shapely.from_wkb, cells[is_hex])
    parts = pc.extract_regex(values, r"(?is)^(?:SRID=(?P<code>\d{1,9});)?(?P<text>.*)")
    shapes[~is_hex] = _parsed(shapely.from_wkt, parts.flatten()[1].to_numpy(False)[~is_hex])
    codes = arrays.integers(pc.fill_null(cast_or_null(parts.flatten()[0], pa.int32()), 0))
    shapes[codes > 0] = shapely.set_srid(shapes[codes > 0], codes[codes > 0])
    return shapes


def _without_deep(values: pa.Array) -> pa.Array:
    """Replace with nulls the values that nest so deeply that GEOS would overflow the stack."""
    is_long = pc.fill_null(pc.greater(pc.binary_length(values), wkb.MOST_LEVELS), False)
    is_kept = np.ones(len(values), np.bool_)
    for row in np.flatnonzero(arrays.mask(is_long)).tolist():
        is_kept[row] = not _is_too_deep(values[row].as_buffer().to_pybytes(), is_text(values.type))
    return values if is_kept.all() else only(values, arrays.arrow(is_kept))


def _is_too_deep(value: bytes, is_of_text: bool) -> bool:
    # Shapely takes bytes for hexadecimal too, if they begin with such a digit.
    if value.startswith((b"0", b"1")):
        try:
            return wkb.is_too_deep(bytes.fromhex(value.decode()))
        except ValueError:
            return True
    if not is_of_text:
        return wkb.is_too_deep(value)
    brackets = np.frombuffer(value.translate(_STEPS, _NO_BRACKETS), np.int8)
    return bool(brackets.cumsum().max(initial=0) > wkb.MOST_LEVELS)


def _parsed(parse: Any, cells: NDArray[Any]) -> Shapes:
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            shapes = np.asarray(parse(cells, on_invalid="ignore"))
    except NotImplementedError:
        # One curve fails them all.
        if len(cells) == 1:
            return np.full(1, None, object)
        return np.concatenate([_parsed(parse, half) for half in np.array_split(cells, 2)])
    shapes[shapely.get_type_id(shapes) > shapely.GeometryType.GEOMETRYCOLLECTION] = None
    return shapes


def _from_lists(values: pa.Array, encoding: str) -> Shapes:
    present, offsets = arrays.valid(values), []
    level = values.drop_null()
    while pa.types.is_list(level.type) and pa.types.is_nested(level.type.value_type):
        offsets.append(np.append(0, np.cumsum(arrays.integers(level.value_lengths()))))
        level = level.flatten()
    shapes = np.full(len(values), None, object)
    if present.any():
        kind = shapely.GeometryType[encoding.upper()]
        shapes[present] = shapely.from_ragged_array(kind, _points(level), offsets[::-1] or None)
    return shapes


def _points(values: pa.Array) -> NDArray[np.float64]:
    if pa.types.is_struct(values.type):
        axes = (values.field(name) for name in "xyz" if name in values.type.names)
        return np.column_stack([axis.to_numpy(zero_copy_only=False) for axis in axes])
    flat = values.flatten().to_numpy(zero_copy_only=False)
    return np.array(flat.reshape(len(values), -1) if len(values) else np.empty((0, 2)))
