"""The expressions that are compared with PostGIS: each form, on each shape or pair of its kind."""

from itertools import product

PLANE = {
    "point": "POINT (1 2)",
    "line": "LINESTRING (0 0, 3 4, 3 9)",
    "loop": "LINESTRING (0 0, 4 0, 4 0.05, 4 3, 0 0)",
    "square": "POLYGON ((0 0, 4 0, 4 4, 0 4, 0 0))",
    "holed": "POLYGON ((0 0, 9 0, 9 8, 0 8, 0 0), (0.5 1, 2 1, 2 3, 0.5 3, 0.5 1))",
    "upright": "LINESTRING (1 5, 1 2)",
    "no point": "POINT EMPTY",
    "no line": "LINESTRING EMPTY",
    "no polygon": "POLYGON EMPTY",
    "no polygons": "MULTIPOLYGON EMPTY",
    "nothing": "GEOMETRYCOLLECTION EMPTY",
    "no height": "POINT Z EMPTY",
    "half empty": "GEOMETRYCOLLECTION (POINT EMPTY, LINESTRING (1 1, 2 5))",
    "bow tie": "POLYGON ((0 0, 10 10, 10 0, 0 10, 0 0))",
    "flat": "POLYGON ((0 0, 2 2, 5 5, 0 0))",
    "overlap": "MULTIPOLYGON (((0 0, 3 0, 3 3, 0 3, 0 0)), ((1 1, 5 1, 5 5, 1 5, 1 1)))",
    "stuck": "LINESTRING (1 2, 1 2)",
    "points": "MULTIPOINT ((1 2), (7 3), (1 2))",
    "lines": "MULTILINESTRING ((5 1, 6 2, 8 2), (0 3, 2 3))",
    "one line": "MULTILINESTRING ((0 1, 2 1, 2 6))",
    "polygons": "MULTIPOLYGON (((0 0, 2 0, 2 3, 0 0)), ((5 5, 9 5, 9 8, 5 8, 5 5)))",
    "mixed": "GEOMETRYCOLLECTION (POINT (8 1), LINESTRING (0 5, 2 7),"
    " POLYGON ((0 0, 3 0, 3 3, 0 0)))",
    "point z": "POINT Z (1 2 3)",
    "line z": "LINESTRING Z (0 0 1, 3 4 11, 3 9 5)",
    "polygon z": "POLYGON Z ((0 0 1, 5 0 2, 5 3 3, 0 3 4, 0 0 1))",
    "point m": "POINT M (1 2 7)",
    "line zm": "LINESTRING ZM (0 1 1 10, 2 1 2 20, 2 5 3 40)",
    "null": None,
}
GLOBE = {
    "point": "POINT (170 0)",
    "on 180": "POINT (180 0)",
    "west": "POINT (-179.5 0.25)",
    "pole": "POINT (0 90)",
    "point z": "POINT Z (10 50 120)",
    "points": "MULTIPOINT ((179 1), (-178 -1))",
    "meridian": "LINESTRING (10 49, 10 52)",
    "line z": "LINESTRING Z (10 50 0, 10 50.01 900)",
    "across": "LINESTRING (179 0, -179 0)",
    "cut": "MULTILINESTRING ((178 0, 180 0), (-180 0, -177 0))",
    "beyond": "LINESTRING (179 0, 181 0)",
    "island": "POLYGON ((179 -1, -179 -1, -179 1, 179 1, 179 -1))",
    "atoll": "POLYGON ((178 -2, -178 -2, -178 2, 178 2, 178 -2),"
    " (-179.7 -1, -179.7 1, 179.7 1, 179.7 -1, -179.7 -1))",
    "cap": "POLYGON ((0 80, 90 80, 180 80, -90 80, 0 80))",
    "long": "LINESTRING (-60 50, 60 50)",
    "no point": "POINT EMPTY",
    "no polygon": "POLYGON EMPTY",
    "null": None,
}
_PARTNERS = ["point", "line", "square", "no point", "bow tie", "mixed", "line z", "null"]
_GLOBE_PARTNERS = ["point", "on 180", "west", "pole", "point z", "across", "no point"]

# A form that begins with `=` gives a shape, which is compared as text.
_OF_ONE = """
    ST_Area(a); ST_Length(a); ST_Perimeter(a); ST_X(a); ST_Y(a); ST_Z(a); ST_XMin(a); ST_YMin(a)
    ST_XMax(a); ST_YMax(a); ST_GeometryType(a); ST_Dimension(a); ST_NPoints(a); ST_NumGeometries(a)
    ST_IsEmpty(a); ST_IsSimple(a); ST_IsValid(a); ST_IsValidReason(a); ST_SRID(a)
    =ST_GeometryN(a, 1); =ST_GeometryN(a, 2); =ST_GeometryN(a, 0); =ST_PointN(a, 2)
    =ST_PointN(a, -1); =ST_PointN(a, 9); =ST_StartPoint(a); =ST_EndPoint(a); =ST_ExteriorRing(a)
    =ST_Centroid(a); =ST_PointOnSurface(a); =ST_Boundary(a); =ST_Envelope(a); =ST_Expand(a, 1)
    =ST_ConvexHull(a); =ST_UnaryUnion(a); =ST_MakeValid(a); =ST_MakePolygon(a)
    =ST_Simplify(a, 0.1); =ST_Simplify(a, 2); =ST_Simplify(a, 20); =ST_Simplify(a, 0)
    =ST_SimplifyPreserveTopology(a, 2); =ST_Segmentize(a, 4); =ST_LineInterpolatePoint(a, 0.3)
    =ST_Reverse(a); =ST_FlipCoordinates(a); =ST_Force2D(a); =ST_GeomFromWKB(ST_AsBinary(a))
    ST_Area(ST_Buffer(a, 1)); =ST_Buffer(a, 0); =ST_Buffer(a, -1); =ST_Buffer(a, 1, 1)
    =ST_Buffer(a, 1, 'quad_segs=2'); =ST_Buffer(a, 1, 'endcap=flat join=mitre mitre_limit=2')
    =ST_Buffer(a, 1, 'endcap=square join=bevel'); =ST_Buffer(a, 1, 'side=right quad_segs=1')
    ST_Perimeter(ST_Simplify(a, 0.1))
    ST_AsGeoJSON(a); ST_AsGeoJSON(ST_Centroid(a), 2); ST_SRID(ST_Centroid(ST_SetSRID(a, 3857)))
    =ST_Collect(ARRAY[a]); =ST_Union(ARRAY[a]); =ST_MakeLine(ARRAY[a])
"""
_OF_TWO = """
    ST_Intersects(a, b); ST_Disjoint(a, b); ST_Contains(a, b); ST_ContainsProperly(a, b)
    ST_Within(a, b); ST_Covers(a, b); ST_CoveredBy(a, b); ST_Touches(a, b); ST_Crosses(a, b)
    ST_Overlaps(a, b); ST_Equals(a, b); ST_DWithin(a, b, 1); ST_Relate(a, b)
    ST_Relate(a, b, 'T*F**F***'); ST_Distance(a, b); ST_HausdorffDistance(a, b)
    ST_LineLocatePoint(a, b); =ST_MakeLine(a, b); =ST_Collect(a, b)
    =ST_Intersection(a, b); =ST_Union(a, b); =ST_Difference(a, b); =ST_SymDifference(a, b)
    =ST_ClosestPoint(a, b); =ST_ShortestLine(a, b); ST_Length(ST_MakeLine(a, b))
"""
_OF_ONE_ON_GLOBE = """
    ST_Area(a::geography); ST_Length(a::geography); ST_Perimeter(a::geography)
    ST_Area(a::geography, false); ST_Length(a::geography, false); ST_Perimeter(a::geography, true)
    =ST_Transform(a, 3857); =ST_Transform(ST_SetSRID(a, 4979), 4978); =ST_Transform(a, 4326)
    ST_Distance(a, ST_Point(170, 0, 4326), false); ST_Perimeter(a, false)
"""
_OF_TWO_ON_GLOBE = """
    ST_Distance(a::geography, b::geography); ST_Distance(a::geography, b::geography, false)
    ST_DWithin(a::geography, b::geography, 60000); ST_DistanceSphere(a, b)
    ST_DWithin(a::geography, b::geography, 1112500, false); ST_DistanceSpheroid(a, b)
"""
_NAMED = '"crs": {"type": "name", "properties": {"name": "%s"}}'
_JSON = """ST_GeomFromGeoJSON('{"type": "Point", "coordinates": [1, 2]%s}')"""
_OF_NONE = f"""
    =ST_Point(1, 2); =ST_MakePoint(1, 2); =ST_MakePoint(1, 2, 3); =ST_Point(1, NULL)
    ST_SRID(ST_Point(1, 2, 4326)); =ST_MakeEnvelope(0, 1, 2, 3); =ST_MakeEnvelope(2, 3, 0, 3)
    ST_SRID(ST_MakeEnvelope(0, 1, 2, 3, 3857)); ST_SRID(ST_GeomFromText('SRID=3857;POINT(1 2)'))
    =ST_GeomFromText('point(1 2)'); =ST_GeomFromText('POINT (1 2 3)'); =ST_GeomFromText('POINT (1)')
    =ST_GeomFromText('MULTIPOINT (1 2, 3 4)', 4326); =ST_GeomFromText('LINESTRING (1 2)')
    ST_Length(ST_GeogFromText('LINESTRING (179 5, -179 6)'))
    ST_Length(ST_GeographyFromText('SRID=4326;LINESTRING (0 0, 1 1)'))
    ={_JSON % ""}; ST_SRID({_JSON % ""}); ST_SRID({_JSON % (", " + _NAMED % "EPSG:3857")})
    ST_SRID({_JSON % (", " + _NAMED % "urn:ogc:def:crs:EPSG::25832")})
    =ST_GeomFromGeoJSON('{{"type": "LineString", "coordinates": [[1, 2, 3], [4, 5, 6]]}}')
    =ST_GeomFromGeoJSON('{{"type": "Polygon", "coordinates": []}}'); =ST_GeomFromGeoJSON('{{}}')
    ST_AsGeoJSON(ST_Point(1.23456789012, -0.00000000004)); ST_AsGeoJSON(ST_Point(1.23456789, 2), 6)
    ST_AsGeoJSON(ST_MakePoint(2.235, -0.025, 1200), 2); ST_AsGeoJSON(ST_Point(-0.004, 1e15), 0)
    ST_DistanceSphere(ST_Point(0, 0, 4267), ST_Point(1, 1, 4267))
    ST_Length(ST_Collect(ST_MakeEnvelope(0, 0, 1, 1), ST_Point(0, 0))::geography)
    ST_AsGeoJSON(ST_Point(1, 2, 3857)); ST_AsGeoJSON(ST_Point(1, 2, 4326))
    ST_AsGeoJSON(ST_Point(1, 2, 3857), 3); ST_AsText(ST_Point(1.23456, 2), 2)
    =ST_Transform(ST_Transform(ST_GeomFromText('POINT Z (10 50 120)', 4979), 4978), 4979)
    =ST_Transform(ST_Point(10, 50, 4979), 4978); =ST_Transform(ST_Point(10, 50), 3857)
    =ST_Transform(ST_GeomFromText('POINT M (10 50 7)', 4326), 25832)
    ST_Distance(ST_Point(0, 0, 4326), ST_Point(1, 1, 3857)); ST_GeoHash(ST_Point(20, 0), 5)
    ST_Azimuth(ST_Point(0, 0), ST_Point(1, 1))
    ST_DWithin(ST_Point(0, 0), ST_Point(0, 0), -1); =ST_Segmentize(ST_MakeEnvelope(0, 0, 1, 1), 0)
    =ST_Buffer(ST_Point(0, 0), 1, 'colour=red'); =ST_Expand(ST_MakeEnvelope(0, 0, 1, 1), -2)
    ST_Relate(ST_Point(0, 0), ST_Point(0, 0), 'T*')
    ST_Relate(ST_Point(0, 0), ST_Point(0, 0), 't*f**fff*')
    =ST_LineInterpolatePoint(ST_MakeLine(ST_Point(0, 0), ST_Point(1, 1)), 2)
    ST_Distance(ST_Point(0, 95)::geography, ST_Point(0, 0)::geography)
"""
_OF_ALL = """
    =ST_Collect(a ORDER BY n); =ST_Union(a ORDER BY n); =ST_MakeLine(a ORDER BY n)
    =ST_Extent(a)::geometry
"""
_GROUPS = [
    ("point", "point"),
    ("point", "null", "points"),
    ("line", "loop", "lines"),
    ("square", "polygons", "no polygon"),
    ("point z", "line z"),
    ("point", "point z"),
    ("no point", "no line"),
    ("upright", "no point"),
    ("null", "null"),
]


def _forms(text):
    forms = (each.strip() for line in text.splitlines() for each in line.split("; "))
    return [f"ST_AsText({each[1:]})" if each[0] == "=" else each for each in forms if each]


def _rows(shapes, *sides, srid=0):
    """Return the SQL for a table of named shapes, and the name of each row."""
    chosen = list(product(*sides))
    return [", ".join(names) for names in chosen], _table(shapes, enumerate(chosen), srid)


def _table(shapes, rows, srid=0):
    rows = list(rows)
    columns = "ab"[: len(rows[0][1])]
    values = ", ".join(
        f"({case}, {n}, {', '.join(repr(shapes[each] or '') for each in names)})"
        for n, (case, names) in enumerate(rows)
    )
    parsed = ", ".join(f"ST_GeomFromText(nullif({c}, ''), {srid}) AS {c}" for c in columns)
    return f"(SELECT i, n, {parsed} FROM (VALUES {values}) v(i, n, {', '.join(columns)})) shapes"


_GROUPED = _table(PLANE, ((i, [name]) for i, names in enumerate(_GROUPS) for name in names))
SUITES = {
    "one shape": (_forms(_OF_ONE), *_rows(PLANE, PLANE)),
    "two shapes": (_forms(_OF_TWO), *_rows(PLANE, PLANE, _PARTNERS)),
    "one on the globe": (_forms(_OF_ONE_ON_GLOBE), *_rows(GLOBE, GLOBE, srid=4326)),
    "two on the globe": (
        _forms(_OF_TWO_ON_GLOBE),
        *_rows(GLOBE, GLOBE, _GLOBE_PARTNERS, srid=4326),
    ),
    "constants": (_forms(_OF_NONE), [""], "(SELECT 0 AS i) shapes"),
    "aggregates": (_forms(_OF_ALL), [", ".join(each) for each in _GROUPS], _GROUPED),
}
"""Each suite's forms, the names of its cases, and a table in which `i` numbers those."""


def query(suite, items, where="true"):
    grouping = "GROUP BY i" if suite == "aggregates" else ""
    return f"SELECT {', '.join(items)} FROM {SUITES[suite][2]} WHERE {where} {grouping} ORDER BY i"
