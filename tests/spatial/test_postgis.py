"""The spatial functions, against the values that `postgis_values.py` has taken from PostGIS."""

import gzip
import json
import re
from math import isclose

import numpy as np
import pyarrow as pa
import pytest
import shapely
from helpers import bag, rows
from postgis_cases import SUITES, query
from postgis_values import REFUSED, VALUES
from shapes import layer

import cohabit
from cohabit.common.crs import without_measures
from cohabit.query.duck.spatial.catalog import MACROS

pytestmark = pytest.mark.embedded

POSTGIS = json.loads(gzip.decompress(VALUES.read_bytes()))
NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"
INTERNAL = re.compile("(?i)cohabit_|macro|exception|python|install|UDF")

# The manual lists all that follow. Each is a pattern for the form, and one for the case.
DIFFERENT = {
    (r"ST_(Contains|Within|Covers|CoveredBy)\(", "bow tie, bow tie"),
    (r"ST_Touches\(", "overlap, point"),
    (r"ST_Boundary\(", "lines|half empty|mixed"),
    (r"ST_(ClosestPoint|ShortestLine)\(", "holed, (line|line z)|(holed|bow tie|mixed), mixed"),
    (r"ST_(ClosestPoint|ShortestLine)\(", "lines, bow tie"),
    (r"ST_Union\(ARRAY", r"\w+ zm?"),
    (r"ST_MakeLine\(ARRAY", r"point( z| m)?|no \w+"),
    (r"ST_MakeLine\(a", r"(point( z| m)?|no \w+), no \w+|no \w+, point"),
    (r"ST_LineLocatePoint\(", ".*no (point|line).*|stuck, point"),
    (r"ST_Area\(a::geography, false", "island|atoll|cap"),
    (r"ST_Length\(ST_Collect", ""),
    (r"ST_DistanceSpheroid\(", ".*no po.*"),
    (r"ST_Distance", "(island|atoll), pole|long, (pole|point z)"),
    (r"ST_DWithin\(a::geography", "long, point z"),
}
REFUSED_BY_COHABIT = {
    (r"ST_(Distance|DWithin)", "cap.*"),
    (r"ST_Azimuth|ST_GeoHash|'POINT \(1 2 3\)'|ST_AsText\(.*, 2\)$|ST_Point\(0, 95\)", ""),
}
REFUSED_BY_POSTGIS = {
    (r"ST_MakePolygon\(", "line|line z|no line"),
    (r"ST_MakeLine\(a, b", ".*"),
    (r"ST_LineLocatePoint\(", ".*(no |nothing|lines|one line).*"),
    (r"'LINESTRING \(1 2\)'|ST_DWithin\(.*, -1\)", ""),
}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    store = cohabit.open(tmp_path_factory.mktemp("postgis") / "store")
    store.load("t", pa.table({"id": [1]}), key="id")
    return store


def tokens(value):
    """Split a value into numbers and words, as the two space and bracket their text differently."""
    if not isinstance(value, str):
        return [value]
    for _ in range(2):
        value = re.sub(r"\(([-+\d.e ]+)\)", r" \1", value)
    found = re.findall(rf"({NUMBER})|(\w+|\S)", value)
    return [float(number) if number else word.lower() for number, word in found]


def are_equal(ours, theirs):
    ours, theirs = tokens(ours), tokens(theirs)
    return len(ours) == len(theirs) and all(
        a == b or ({type(a), type(b)} <= {int, float} and isclose(a, b, rel_tol=1e-8, abs_tol=1e-8))
        for a, b in zip(ours, theirs, strict=True)
    )


def bare(text):
    """Return a shape's text without its measures, and an empty one's without its type."""
    (shape,) = without_measures(shapely.from_wkt([text]))
    return "EMPTY" if shape.is_empty else shape.wkt


def evaluated(store, suite, form, where="true"):
    try:
        return store.sql(query(suite, [form], where)).to_arrow()[0].to_pylist()
    except cohabit.UsageError as error:
        assert not INTERNAL.search(str(error)), form
        return [REFUSED]


def listed(known, form, case):
    return {(f, c) for f, c in known if re.search(f, form) and re.fullmatch(c, case)}


def values_of_case(store, suite, number):
    """Return each form's value for one case, with a query of its own if it may be refused."""
    (forms, cases, _), where = SUITES[suite], f"i = {number}"
    found = {
        form: evaluated(store, suite, form, where)[0]
        for form in forms
        if POSTGIS[suite][form][number] == REFUSED
        or listed(REFUSED_BY_COHABIT, form, cases[number])
    }
    rest = [form for form in forms if form not in found]
    (row,) = rows(store.sql(query(suite, rest, where)))
    found |= zip(rest, row, strict=True)
    return [found[form] for form in forms]


def our_values(store, suite):
    """Return each form's values. TRY keeps a refusal to its row, but only one at run time."""
    forms, cases, _ = SUITES[suite]
    if suite in ("constants", "aggregates"):
        return zip(*(values_of_case(store, suite, n) for n in range(len(cases))), strict=True)
    table = store.sql(query(suite, [f"TRY([{form}])" for form in forms])).to_arrow()
    found = [[each[0] if each else REFUSED for each in own.to_pylist()] for own in table.columns]
    for form, values in zip(forms, found, strict=True):
        if REFUSED in values:
            assert evaluated(store, suite, form) == [REFUSED]
    return found


def test_each_value_is_postgis_s_or_a_listed_difference(plain):
    unlisted, used = [], set()
    for suite, (forms, cases, _) in SUITES.items():
        assert list(POSTGIS[suite]) == forms, "run tests/postgis_values.py"
        for form, values in zip(forms, our_values(plain, suite), strict=True):
            for case, ours, theirs in zip(cases, values, POSTGIS[suite][form], strict=True):
                are_texts = isinstance(ours, str) and isinstance(theirs, str)
                if are_equal(ours, theirs) or (
                    are_texts and "ST_AsText" in form and are_equal(bare(ours), bare(theirs))
                ):
                    continue
                known = REFUSED_BY_POSTGIS if theirs == REFUSED else DIFFERENT
                known = REFUSED_BY_COHABIT if ours == REFUSED else known
                used |= (reasons := listed(known, form, case))
                unlisted += [] if reasons else [(form, case, ours, theirs)]
    assert unlisted == []
    assert used == DIFFERENT | REFUSED_BY_COHABIT | REFUSED_BY_POSTGIS


def test_every_function_is_compared():
    forms = " ".join(form for forms, _, _ in SUITES.values() for form in forms)
    compared = set(re.findall(r"st_\w+", forms.lower()))
    # PostGIS has neither.
    assert {name for name in MACROS if name.startswith("st_")} - compared == {
        "st_knn",
        "st_geomfromwkt",
    }


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("ST_Azimuth(a, a)", "Cohabit has no function st_azimuth;"),
        ("ST_Contains(id, a)", "takes a shape, not BIGINT"),
        ("ST_GeoHash(a)", "Cohabit has no function st_geohash;"),
        ("ST_Intersects(a, ST_Point(1, 2), 3)", "st_intersects takes other arguments"),
        ("ST_Distance(a::geography, a::geography, id > 0)", "written as true or false"),
        ("ST_Distance(a::geography)", r"st_distance\(a, b, false\)"),
    ],
)
def test_a_refusal_is_in_the_user_s_terms(plain, expression, message):
    expression = re.sub(r"\ba\b", "ST_Point(id, 2)", expression)
    for call in (
        lambda: plain.sql(f"SELECT {expression} FROM t"),
        lambda: plain.delete("t", where=f"{expression} IS NULL"),
    ):
        with pytest.raises(cohabit.UsageError, match=message) as caught:
            call()
        assert not INTERNAL.search(str(caught.value))


def test_geojson_keeps_its_crs_or_is_refused(plain):
    def text(name):
        crs = {"type": "name", "properties": {"name": name}}
        return json.dumps({"type": "Point", "coordinates": [1, 2], "crs": crs})

    # The later ones could be given the plan of an earlier one.
    codes = {f"EPSG:{code}": code for code in (3857, 25832, 3395, 4326, 2154)}
    for name, code in {**codes, "urn:ogc:def:crs:OGC:1.3:CRS84": 4326}.items():
        for given, values in (f"'{text(name)}'", None), ("$1", [text(name)]):
            found = plain.sql(f"SELECT ST_GeomFromGeoJSON({given}) AS g FROM t", values)
            assert found.to_geopandas().crs.to_epsg() == code
    shape = "ST_GeomFromGeoJSON(ST_AsGeoJSON(ST_Point(id, 2, {})))"
    assert rows(plain.sql(f"SELECT ST_SRID({shape.format(4326)}) FROM t")) == bag((4326,))
    assert rows(plain.sql("SELECT TRY(ST_GeomFromGeoJSON(id::TEXT)) FROM t")) == bag((None,))
    stated = f"SELECT ST_X(ST_SetSRID({shape.format(3857)}, 3857)) FROM t"
    assert rows(plain.sql(stated)) == bag((1,))
    with pytest.raises(cohabit.UsageError, match="ST_SetSRID"):
        plain.sql(f"SELECT {shape.format(3857)} FROM t").to_arrow()


def test_a_polygon_along_the_map_s_rim_means_what_the_map_shows(plain):
    south = "POLYGON ((-180 -90, -180 -70, -60 -70, 60 -70, 180 -70, 180 -90, -180 -90))"
    shapes = f"'{south}'", "ST_MakeEnvelope(-180, -85, 180, 85)"
    distances = (f"ST_Distance(ST_Point(5, -80), {each}, true)" for each in shapes)
    assert rows(plain.sql(f"SELECT {', '.join(distances)}")) == bag((0, 0))


def test_joins_and_filters_take_edges_the_short_way_round(store):
    """The crossing shapes' boxes reach none of the cells in which they have their matches."""
    x, y = np.meshgrid([*range(-178, -140, 4), *range(142, 180, 4)], [-9, 0, 9])
    crossing = "LINESTRING (150 0.1, -150 0.1)", "POLYGON ((160 8, -160 8, -160 10, 160 10, 160 8))"
    points = shapely.points(x.ravel(), y.ravel())
    store.load("a", layer(*points, crs=4326), spatial=True, buckets=12)
    beside = shapely.points(x.ravel() + 0.5, y.ravel())
    store.load("b", layer(*crossing, *beside, crs=4326), colocate_with="a")
    near = [(i, 0) for i in np.flatnonzero((y == 0) & (abs(x) >= 150)).tolist()]
    near += [(i, 1) for i in np.flatnonzero((y == 9) & (abs(x) >= 160)).tolist()]
    both = "a.geometry::geography, b.geometry::geography"
    within = f"ST_DWithin({both}, 20000)"
    for tables, plan in (
        (f"a LEFT JOIN b ON {within}", "its border"),
        (f"b LEFT JOIN a ON ST_DWithin({both}, 20000, false)", "its border"),
        (f"a JOIN b ON ST_KNN({both}, 1)", "its border"),
        (f"a FULL JOIN b ON {within}", "by DuckDB"),
    ):
        result = store.sql(f"SELECT a.id, b.id FROM {tables} WHERE a.id + b.id >= 0 AND b.id < 2")
        assert rows(result) == bag(*near) and plan in str(result.explain()), tables
    near_constant = (
        "SELECT id FROM {} WHERE ST_DWithin(geometry::geography, '{}'::geography, 20000)"
    )
    assert rows(store.sql(near_constant.format("b", "POINT (179.9 0)"))) == bag((0,))
    found = store.sql(near_constant.format("a", crossing[0]))
    assert rows(found) == bag(*((i,) for i, shape in near if shape == 0))


def test_each_shape_s_nearest_other_one_as_the_manual_has_it(store):
    manual = (VALUES.parents[2] / "docs" / "spatial-sql.md").read_text()
    (advised,) = (each for each in re.findall("(?s)```sql\n(.*?)```", manual) if "qualify" in each)
    store.load("parks", layer(*["POINT (1 1)"] * 3, "POINT (5 5)"), spatial=True)
    assert rows(store.sql(advised)) == bag((0, 1), (1, 0), (2, 0), (3, 0))
