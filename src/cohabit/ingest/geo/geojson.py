"""Turns GeoJSON into JSON Lines, a feature a line, so that its properties are read as any JSON is.

GDAL would pass over a feature that it does not understand, and round long numbers.
"""

import io
import json
import re
from collections.abc import Iterator
from typing import IO, Any

from cohabit.common import crs, names
from cohabit.common.units import MIB
from cohabit.errors import InputError, UsageError
from cohabit.ingest.geo.metadata import GeometryMetadata

SHAPES = "GeoJSON geometry"

_FEATURES = re.compile(r'"type"\s*:\s*"Feature(Collection)?"|"features"\s*:\s*\[')
_BLANK = re.compile(r"[\s\x1e\ufeff]*")
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str)


def is_geojson(head: str) -> bool:
    return head.lstrip("\x1e \t\r\n").startswith("{") and bool(_FEATURES.search(head))


class Features(io.RawIOBase):
    """A stream of GeoJSON's features as lines. `declared` is known once it has been read."""

    def __init__(self, name: str, stream: IO[bytes], encoding: str) -> None:
        self._name, self._file = name, io.TextIOWrapper(stream, encoding)
        self._text, self._at, self._count = "", 0, 0
        self._crs: Any = None
        self._lines = self._converted()

    def read(self, size: int = -1) -> bytes:
        try:
            return next(self._lines, "").encode(errors="backslashreplace")
        except UnicodeError as error:
            raise InputError(
                f"{self._name} is not UTF-8", "--encoding names its code page"
            ) from error
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", error)
            raise InputError(
                f"{self._name}, feature {self._count + 1}: not GeoJSON: {cause}"
            ) from error

    @property
    def declared(self) -> GeometryMetadata:
        try:
            given = self._crs["properties"] if self._crs else {"name": crs.LONGITUDE_LATITUDE}
            found = crs.parsed(given["name"] if "name" in given else f"EPSG:{given['code']}")
        except (LookupError, TypeError, UsageError):
            found = None
        return GeometryMetadata(SHAPES, found, "geojson")

    def _converted(self) -> Iterator[str]:
        """Yield a line for each feature of a collection, or of features that follow each other."""
        while self._peek():
            members, is_collection = {}, False
            for name in self._members():
                if name == "features":
                    is_collection = True
                    for _ in self._items("[", "]"):
                        yield self._line({each: self._value() for each in self._members()})
                else:
                    members[name] = self._value()
            self._crs = members.get("crs", [self._crs])[0]
            if not is_collection:
                yield self._line(members)

    def _line(self, feature: dict[str, tuple[Any, str]]) -> str:
        properties, text = feature.get("properties", (None, ""))
        if not isinstance(properties, dict | None) or not feature.keys() & {
            "geometry",
            "properties",
        }:
            raise ValueError("a feature has a geometry, and an object of properties")
        fields = [text[1:-1]] if properties else []
        if "id" in feature:
            fields.append(
                f'"{names.distinct([*(properties or ()), "id"])[-1]}": {feature["id"][1]}'
            )
        shape, text = feature.get("geometry", (None, ""))
        fields.append(f'"{SHAPES}": {json.dumps("" if shape is None else text)}')
        self._count += 1
        return "{" + re.sub("[\r\n]", " ", ",".join(fields)) + "}\n"

    def _members(self) -> Iterator[str]:
        """Yield the names in the next object. The caller takes each one's value."""
        for _ in self._items("{", "}"):
            name = self._value()[0]
            self._take(":")
            yield str(name)

    def _items(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        while self._peek() != closing:
            yield
            if self._peek() != closing:
                self._take(",")
        self._take(closing)

    def _take(self, sign: str) -> None:
        if (found := self._peek()) != sign:
            raise ValueError(
                f"{names.show(found) if found else 'the end'} is in the place of '{sign}'"
            )
        self._at += 1

    def _value(self) -> tuple[Any, str]:
        """Parse the next value, and return it with its text."""
        self._peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
                # A number near the end of what is read may go on.
                if end < len(self._text) - 2 or not self._read_more():
                    text, self._at = self._text[self._at : end], end
                    return value, text
            except json.JSONDecodeError as error:
                is_cut = error.pos > len(self._text) - 16 or error.msg.startswith("Unterminated")
                if not (is_cut and self._read_more()):
                    raise

    def _peek(self) -> str:
        while (blank := _BLANK.match(self._text, self._at)) and blank.end() == len(self._text):
            if not self._read_more():
                return ""
        self._at = blank.end() if blank else self._at
        return self._text[self._at]

    def _read_more(self) -> bool:
        if more := self._file.read(max(MIB, len(self._text) - self._at)):
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)
