"""The spatial functions as DuckDB macros, which keep track of each shape's CRS."""

from cohabit.query.duck.spatial.callbacks import BY_SHAPELY
from cohabit.query.duck.spatial.names import (
    BETWEEN_POINTS,
    DISTANCES,
    FIGURES,
    KEPT,
    PREDICATES,
    RANGE_JOIN,
    WITHIN,
)

_ONE, _BOTH = "cohabit_crs(st_crs(a), NULL)", "cohabit_crs(st_crs(a), st_crs(b))"


def _in_crs(shape: str, of: str = "a") -> str:
    system = " ".join(f"st_crs({each})," for each in of.split())
    return f"cohabit_setcrs({shape}, coalesce({system} ''))"


def _with_srid(shape: str) -> str:
    return f"cohabit_setcrs({shape}, CASE WHEN srid > 0 THEN 'EPSG:' || srid ELSE '' END)"


def _unless_srid(has_srid: str, example: str, shape: str) -> str:
    """Wrap the SQL for `shape` so that it fails for a value that has an SRID of its own.

    A CRS is part of a column's type, so it cannot come from the rows.
    """
    return f"CASE WHEN {has_srid} THEN cohabit_refuse_srid('{example}') ELSE {shape} END"


def _squared(axis: str) -> str:
    step = f"(vertex_extract(a, '{axis}') - vertex_extract(b, '{axis}'))"
    return f"{step} * {step}"


def _plain(name: str, signature: str) -> list[str]:
    kinds, result = signature.split(":")
    parameters, shapes = ", ".join("abcd"[: len(kinds)]), " ".join("ab"[: kinds.count("g")])
    body = f"cohabit_{name}({parameters})"
    if kinds == "gg":
        body = f"CASE WHEN {_BOTH} >= 0 THEN {body} END"
    return [f"({parameters}) AS {_in_crs(body, shapes) if result == 'g' else body}"]


MACROS = {
    f"st_{name}": _plain(name, signature)
    for name, signature in [
        *((name, signature) for name, (signature, _) in BY_SHAPELY.items()),
        *((name, "g:d") for name in ("length", "perimeter", "xmin", "ymin", "xmax", "ymax", "z")),
        *((name, "gg:g") for name in ("makeline", "collect")),
    ]
}
"""Each macro's overloads, by name. `calls` rewrites queries to those that begin with `cohabit_`."""

for _prefix, _b in ("", "st_aswkb(b)"), (KEPT, "cohabit_keep(b)"):
    for _name, _own in [*PREDICATES.items(), *((name, name[3:]) for name in DISTANCES)]:
        MACROS[_prefix + _name] = [f"(a, b) AS cohabit_{_own}(a, {_b}, {_BOTH})"]
    for _name, _own in WITHIN.items():
        # An empty shape has no distance, and is within none.
        _distance = f"{_prefix}{_own}(a, b)"
        _else = "CASE WHEN a IS NOT NULL AND b IS NOT NULL AND d IS NOT NULL THEN false END"
        MACROS[_prefix + _name] = [f"(a, b, d) AS coalesce({_distance} <= d, {_else})"]

_NO_JOIN = "error('ST_KNN is only for a join of a stored table with a layer')::BOOLEAN"
_BOX = "cohabit_makeenvelope(a, b, c, d)"
_FROM_WKB = "system.main.st_geomfromwkb(a)"
_IS_EWKB = "hex(CASE WHEN a[:1] = '\\x01' THEN a[5:5] ELSE a[2:2] END) IN ('20', '60', 'A0', 'E0')"
_FROM_TEXT = "(a VARCHAR) AS " + _unless_srid(
    "ltrim(a)[:5] ILIKE 'SRID='", "ST_GeomFromText(text, 4326)", "a::GEOMETRY"
)
_FROM_JSON = "system.main.st_geomfromgeojson(a)"
_JSON_CRS = (
    """CASE WHEN contains(a::VARCHAR, '"crs"') THEN regexp_replace("""
    r"a::JSON ->> '$.crs.properties.name', '(?i).*EPSG.*\D(\d+)$', 'EPSG:\1') END"
)
_HAS_OTHER_CRS = f"NOT regexp_matches({_JSON_CRS}, '(?i)(CRS:?84|^EPSG:4326)$')"
_JSON_EXAMPLE = "ST_SetSRID(ST_GeomFromGeoJSON(text), 3857)"
_STYLE = "coalesce(TRY_CAST(style AS INTEGER)::VARCHAR, style::VARCHAR)"
_TO_JSON = "system.main.st_asgeojson(a)"
_CRS_MEMBER = """',"crs":{"type":"name","properties":{"name":"EPSG:' || srid || '"}},'"""
MACROS |= {
    RANGE_JOIN: [f"(a, b) AS cohabit_setcrs(a, CASE WHEN {_BOTH} >= 0 THEN '' END) IS NOT NULL"],
    "cohabit_st_less": ["(edge, distance, step) AS edge - distance::DOUBLE * 1.000000001 / step"],
    BETWEEN_POINTS: [
        f"(a, b, otherwise) AS CASE WHEN {_BOTH} >= 0"
        f" THEN coalesce(sqrt({_squared('x')} + {_squared('y')}), otherwise) END"
    ],
    "st_disjoint": ["(a, b) AS NOT st_intersects(a, b)"],
    "st_knn": [f"(a, b) AS {_NO_JOIN}", f"(a, b, k) AS {_NO_JOIN}", f"(a, b, k, c) AS {_NO_JOIN}"],
    "st_x": ["(a) AS coalesce(vertex_extract(a, 'x'), cohabit_x(a))"],
    "st_y": ["(a) AS coalesce(vertex_extract(a, 'y'), cohabit_y(a))"],
    "st_srid": [f"(a) AS CASE WHEN a IS NOT NULL THEN cohabit_srid({_ONE}) END"],
    "st_setsrid": [f"(a, srid) AS {_with_srid('a')}"],
    "cohabit_st_transform": [
        f"(a, target) AS cohabit_setcrs("
        f"cohabit_transform(a, {_ONE}, cohabit_crs(target, NULL)), target)"
    ],
    "st_transform": [
        "(a, srid BIGINT) AS cohabit_st_transform(a, 'EPSG:' || srid)",
        "(a, target VARCHAR) AS cohabit_st_transform(a, target)",
    ],
    "st_point": [
        "(x, y) AS cohabit_point(x, y)",
        f"(x, y, srid) AS {_with_srid('cohabit_point(x, y)')}",
    ],
    "st_makepoint": ["(x, y) AS cohabit_point(x, y)", "(x, y, z) AS cohabit_makepoint(x, y, z)"],
    "st_makeenvelope": [f"(a, b, c, d) AS {_BOX}", f"(a, b, c, d, srid) AS {_with_srid(_BOX)}"],
    "st_geomfromtext": [
        _FROM_TEXT,
        f"(a VARCHAR, srid) AS {_with_srid('a::GEOMETRY')}",
    ],
    "st_geomfromwkt": [_FROM_TEXT],
    "st_geomfromgeojson": [
        f"(a) AS cohabit_setcrs({_unless_srid(_HAS_OTHER_CRS, _JSON_EXAMPLE, _FROM_JSON)},"
        " 'EPSG:4326')"
    ],
    f"{KEPT}st_geomfromgeojson": [
        f"(a) AS cohabit_setcrs({_FROM_JSON},"
        f" CASE WHEN {_HAS_OTHER_CRS} THEN {_JSON_CRS} ELSE 'EPSG:4326' END)"
    ],
    "cohabit_st_geomfromgeojson": [f"(a) AS {_FROM_JSON}"],
    # GeoJSON that names no CRS is in EPSG:4326.
    "cohabit_st_named": [
        "(text, srid) AS CASE WHEN srid IN (0, 4326) THEN text::JSON"
        f" ELSE regexp_replace(text, ',', {_CRS_MEMBER})::JSON END"
    ],
    "st_asgeojson": [
        f"(a) AS cohabit_st_named({_TO_JSON}, cohabit_srid({_ONE}))",
        f"(a, digits) AS cohabit_st_named(cohabit_asgeojson({_TO_JSON}, digits),"
        f" cohabit_srid({_ONE}))",
    ],
    "st_relate": [
        *MACROS["st_relate"],
        f"(a, b, pattern) AS CASE WHEN {_BOTH} >= 0 THEN cohabit_relatepattern(a, b, pattern) END",
    ],
    # A column that was loaded from WKB is a shape already.
    "st_geomfromwkb": [
        f"(a BLOB) AS {_unless_srid(_IS_EWKB, 'ST_GeomFromWKB(bytes, 4326)', _FROM_WKB)}",
        "(a) AS a",
        f"(a BLOB, srid) AS {_with_srid(_FROM_WKB)}",
    ],
    "st_buffer": [
        "(a, radius) AS " + _in_crs("cohabit_buffer(a, radius, '')"),
        f"(a, radius, style) AS {_in_crs(f'cohabit_buffer(a, radius, {_STYLE})')}",
    ],
    "cohabit_st_collect": [f"(l) AS {_in_crs('cohabit_collect_list(l)', 'l[1]')}"],
    "cohabit_st_makeline": [f"(l) AS {_in_crs('cohabit_makeline_list(l)', 'l[1]')}"],
    "cohabit_st_union": ["(l) AS st_unaryunion(cohabit_st_collect(l))"],
    "cohabit_st_extent": [f"(l) AS {_in_crs('cohabit_extent_list(l)', 'l[1]')}"],
    **{
        f"cohabit_st_{name}{figure}": [f"(a) AS cohabit_{name}{figure}(a, {_ONE})"]
        for name in ("area", "length", "perimeter")
        for figure in FIGURES
    },
}


def definitions() -> str:
    """Return the SQL that creates all the macros.

    `cohabit_setcrs` starts as a stub: DuckDB checks a new macro with no constants, and so would
    refuse one that sets a CRS.
    """
    return "; ".join(
        [
            "CREATE MACRO cohabit_setcrs(a, system) AS a",
            *(f"CREATE MACRO {name}{', '.join(forms)}" for name, forms in MACROS.items()),
            "CREATE OR REPLACE MACRO cohabit_setcrs(a, system) AS st_setcrs(a, system)",
            "CREATE MACRO cohabit_has_shapes() AS true",
        ]
    )
