"""Decides which columns of an input have shapes, which CRS each is in, and which it is to have."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from cohabit.common import crs, names
from cohabit.common.feedback import notice
from cohabit.common.geometry import GEOMETRY, crs_by_column
from cohabit.errors import InputError, UsageError
from cohabit.ingest.geo import axes
from cohabit.ingest.geo.metadata import GeometryMetadata
from cohabit.ingest.options import ReadOptions, TableConstraints

GIVE_CRS = (
    "give --crs, such as --crs EPSG:4326 for longitude and latitude,"
    " or --crs none for a plane of your own"
)
_USUAL_NAMES = (GEOMETRY, "geom", "wkt", "the_geom", "wkb_geometry")
_ASSUMED = "EPSG:4326"


class ShapeColumn(NamedTuple):
    """One column of shapes, on its way from an input to a table."""

    inputs: Sequence[str]
    """The input's column, or its two of x and y."""
    stored_as: str
    stated: str | None
    target: str | None
    declared: GeometryMetadata | None = None
    is_main: bool = False
    is_assumed: bool = False
    """Only the names of x and y speak for the `stated` CRS."""

    @property
    def source(self) -> str | None:
        """The CRS to reproject from, or None if the shapes stay as they are."""
        return None if crs.is_same(self.stated, self.target) else self.stated

    @property
    def helpers(self) -> tuple[str, ...]:
        return self.declared.helpers if self.declared else ()


class ShapeFinder:
    """Finds a chunk's columns of shapes. It ignores earlier chunks, so that all nodes agree."""

    def __init__(
        self,
        options: ReadOptions,
        expected: TableConstraints,
        declarations: Sequence[GeometryMetadata | None],
        tell: Callable[[str], None],
    ) -> None:
        """Settle the CRSs. A new group or column takes that of the first declaration with one."""
        self._options, self._expected, self._tell = options, expected, tell
        self._remembered = expected.shape_options
        self._stored = {names.fold(n): own for n, own in crs_by_column(expected.schema).items()}
        self._plain = {
            names.fold(field.name) for field in expected.schema if not pa.types.is_null(field.type)
        } - self._stored.keys()
        self._declared: dict[str, str | None] = {}
        for declared in filter(None, declarations):
            named = list(map(names.fold, self._named(declared, declared.names)))
            for own in declared.columns:
                if (name := names.fold(own.column)) not in named[:1]:
                    self._declared.setdefault(name, self._further_crs(own, name in named))
        self.crs: str | None = None
        """That of a layer's main column."""
        if expected.group_crs:
            (self.crs,) = expected.group_crs
        elif expected.is_layer:
            first = declarations[0] if declarations else None
            named = self._named(first, first.names if first else ())
            main = first.for_main(named[0]) if first and named else None
            self.crs = crs.parsed(_ASSUMED) if self._is_assumed(first) else self._stated(main)

    def find(
        self, source: str, columns: list[str], declared: GeometryMetadata | None
    ) -> list[ShapeColumn]:
        """Return an input's columns of shapes, with a layer's main column first."""
        if not self._expected.is_layer:
            return list(self._further(source, {name: name for name in columns}, declared, [], None))
        named = self._resolved(source, columns, declared)
        main = self._main(source, columns, declared, named)
        used = [*named[:1], *main.helpers]
        rest = [name for name in columns if name not in used]
        # Another column with the main one's name gets a number.
        stored_as = dict(zip(rest, names.distinct([GEOMETRY, *rest])[1:], strict=True))
        return [main, *self._further(source, stored_as, declared, named, main)]

    def is_crs_left_over(self, xy: Sequence[str]) -> bool:
        """Tell whether x and y get the CRS that an earlier batch gave to other columns."""
        before = list(map(names.fold, names.split(self._remembered.get("xy", ""))))
        is_remembered = self._options.crs is None and "crs" in self._remembered
        return is_remembered and before != list(map(names.fold, xy))

    def _places(self, declared: GeometryMetadata | None) -> Mapping[str, str]:
        """Return the options that say where an input's shapes are."""
        if self._options.of_shapes.keys() & {"xy", "geometry"}:
            return self._options.of_shapes
        if declared is None:
            return self._remembered
        before = self._remembered.get("geometry")
        fits = before is not None and declared.of(_listed(before, declared.names)[0])
        return self._remembered if fits else {"geometry": declared.column}

    def _named(self, declared: GeometryMetadata | None, columns: Sequence[str]) -> list[str]:
        given = self._places(declared).get("geometry") if self._expected.is_layer else None
        return [] if given is None else _listed(given, columns)

    def _resolved(
        self, source: str, columns: list[str], declared: GeometryMetadata | None
    ) -> list[str]:
        """Return the main column and the others that `--geometry` names, or none with `--xy`."""
        if "xy" in self._places(declared):
            return []
        if named := self._named(declared, columns):
            if self._options.geometry is None:
                # A later batch may lack a further column, as it may any other.
                named[1:] = [name for name in named[1:] if names.find(name, columns)]
            return names.resolve_columns(named, columns, source)
        if found := next(filter(None, (names.find(n, columns) for n in _USUAL_NAMES)), None):
            return [found]
        raise UsageError(
            f"{source} has no column of shapes among {names.listing(columns[:12])}",
            "name the coordinates with --xy LON,LAT, or a column of WKT or WKB with --geometry",
        )

    def _main(
        self, source: str, columns: list[str], declared: GeometryMetadata | None, named: list[str]
    ) -> ShapeColumn:
        inputs = named[:1] or names.resolve_columns(self._places(declared)["xy"], columns, source)
        own = declared.for_main(named[0]) if declared and named else None
        is_assumed = self._is_assumed(declared)
        stated = crs.parsed(_ASSUMED) if is_assumed else self._demanded(source, own)
        self._compare(source, stated, "its group", self.crs, "give both the same --crs")
        return ShapeColumn(inputs, GEOMETRY, stated, self.crs, own, True, is_assumed)

    def _further(
        self,
        source: str,
        stored_as: Mapping[str, str],
        declared: GeometryMetadata | None,
        named: list[str],
        main: ShapeColumn | None,
    ) -> Iterator[ShapeColumn]:
        for name, stored in stored_as.items():
            own, is_named = declared.of(name) if declared else None, name in named
            folded, is_stored = names.fold(name), names.fold(stored) in self._stored
            if not (own or is_named or is_stored or folded in self._declared):
                continue
            if names.fold(stored) in self._plain:
                self._tell(
                    f"{source}: the shapes in {names.show(name)} are kept as plain values, with no"
                    " CRS, as the table has them so; --replace loads it anew"
                )
                continue
            if folded in self._options.column_types and not (is_named or is_stored):
                continue
            what = f"column {names.show(name)} of {source}"
            new = self._declared.get(folded, self._stated(None))
            target = self._stored.get(names.fold(stored), new)
            if is_named:
                stated = self._demanded(what, own)
            elif own is None:
                stated = self._unstated(what, target, main)
            else:
                stated = own.crs if target is None else self._further_crs(own, False)
            hint = "give the input's column the table's CRS, or load it all again with --replace"
            self._compare(what, stated, "the table's column", target, hint)
            yield ShapeColumn([name], stored, stated, target, own)

    def _unstated(self, what: str, target: str | None, main: ShapeColumn | None) -> str | None:
        """Return the CRS of a column that states none, which has to be that of the table's."""
        if main is not None and main.source is not None:
            raise UsageError(
                f"{what} does not say which coordinate system it is in",
                "name it in --geometry after the main column, and give --crs",
            )
        if target is not None and not (main and crs.is_same(main.stated, target)):
            self._tell(f"{what} is taken to be in {crs.shown(target)}, as the table's column is")
        return target

    def _is_assumed(self, declared: GeometryMetadata | None) -> bool:
        xy = names.split(self._places(declared).get("xy", ""))
        return self._given_crs(None) is None and axes.are_named_in_degrees(xy)

    def _given_crs(self, own: GeometryMetadata | None) -> str | None:
        return self._options.of_shapes.get("crs", None if own else self._remembered.get("crs"))

    def _stated(self, own: GeometryMetadata | None) -> str | None:
        if (given := self._given_crs(own)) is None:
            return own.crs if own else None
        return None if names.fold(given) == "none" else crs.parsed(given)

    def _further_crs(self, own: GeometryMetadata, is_named: bool) -> str | None:
        """Return a further column's CRS. `--crs` overrides it only if `--geometry` names it."""
        return own.crs if own.crs and not is_named else self._stated(own)

    def _demanded(self, what: str, own: GeometryMetadata | None) -> str | None:
        stated = self._stated(own)
        if stated is None and self._given_crs(own) is None:
            raise UsageError(f"{what} does not say which coordinate system it is in", GIVE_CRS)
        if own and own.crs and not crs.is_same(own.crs, stated):
            says = f"{what} says {crs.shown(own.crs)}"
            self._tell(f"{says}, but is taken to be in {crs.shown(stated)}")
        return stated

    def _compare(
        self, what: str, stated: str | None, owner: str, target: str | None, hint: str
    ) -> None:
        if crs.is_same(stated, target):
            return
        both = f"{what} has {crs.shown(stated)}, and {owner} {crs.shown(target)}"
        if stated is None or target is None:
            raise InputError(both, hint)
        self._tell(f"{both}, so it is reprojected")


def layer_crs(
    options: ReadOptions,
    expected: TableConstraints,
    declarations: Sequence[GeometryMetadata | None],
) -> str | None:
    """Return the CRS that every reader of these inputs gives the main column."""
    return ShapeFinder(options, expected, declarations, notice).crs


def _listed(given: str, columns: Sequence[str]) -> list[str]:
    """Split at the commas that are no part of a column's name."""
    parts, found = given.split(","), []
    while parts:
        counts = range(len(parts), 1, -1)
        count = next((n for n in counts if names.find(",".join(parts[:n]), columns)), 1)
        found.append(",".join(parts[:count]).strip())
        del parts[:count]
    return found
