"""Tells whether two columns of coordinates look like longitude and latitude."""

import re
from collections.abc import Sequence

import numpy as np

from cohabit.common.compiled import Float64s

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_LONGITUDE = re.compile(r"lon|lng|long|.*longitude")
_LATITUDE = re.compile(r"lat|.*latitude")


def are_named_in_degrees(xy: Sequence[str]) -> bool:
    """Tell whether two columns are named like a longitude and a latitude, in either order."""
    return are_named_swapped(xy) or are_named_swapped(xy[::-1])


def are_named_swapped(xy: Sequence[str]) -> bool:
    return [_axes_in(name) for name in xy] == [(False, True), (True, False)]


def first_out_of_range(x: Float64s, y: Float64s) -> int | None:
    """Return the first row whose x and y are finite, but are no longitude and latitude."""
    is_beyond = (np.abs(x) > 180) | (np.abs(y) > 90)
    rows = np.flatnonzero(is_beyond & np.isfinite(x) & np.isfinite(y))
    return int(rows[0]) if len(rows) else None


def _axes_in(name: str) -> tuple[bool, bool]:
    """Tell whether a name has a word for longitude, and one for latitude. `plate` has none."""
    words = [word.lower() for word in _WORD.findall(name)]
    return any(map(_LONGITUDE.fullmatch, words)), any(map(_LATITUDE.fullmatch, words))
