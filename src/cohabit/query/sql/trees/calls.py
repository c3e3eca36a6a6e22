"""Reads the calls of spatial functions in a syntax tree, and rewrites those that no macro can be.

DuckDB has no type `geography`, and takes no aggregate from Python:

    ST_Distance(a::geography, b::geography)  ->  ST_DistanceSpheroid(a, b)
    ST_Union(shape ORDER BY id)              ->  cohabit_st_union(list(shape ORDER BY id))
"""

import re
from typing import Any, NamedTuple

from cohabit.errors import UsageError
from cohabit.query.duck.spatial.names import (
    DISTANCES,
    FIGURES,
    KEPT,
    PREDICATES,
    WITHIN,
)
from cohabit.query.duck.text import fold
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import is_aggregate, volatile_in
from cohabit.query.sql.trees.syntax import Node

_OWN = "cohabit_"
_CONVERSES = {"st_contains": "st_within", "st_covers": "st_coveredby"}
_CONVERSES |= {second: first for first, second in _CONVERSES.items()}
_AGGREGATES = {
    **{f"st_{name}{end}": name for name in ("collect", "union", "extent") for end in ("", "_agg")},
    "st_makeline": "makeline",
}
_OF_TEXT = ("st_geomfromtext", "st_geomfromwkt")
_SRID = re.compile(r"(?i)\s*SRID=(\d+);")
_LISTS = ("list", "array_agg", "list_value", "array_value", "list_sort", "list_filter")
_OF_JSON = "st_geomfromgeojson"
_OF_GEOGRAPHY = {"st_distance": 2, "st_dwithin": 3, "st_area": 1, "st_length": 1, "st_perimeter": 1}
"""How many arguments each measure has, before the one that chooses the spheroid or the sphere."""
_VARYING = ("COLUMN_REF", "SUBQUERY", "STAR", "POSITIONAL_REFERENCE", "WINDOW")


class Nearness(NamedTuple):
    """A condition that holds only for two shapes that meet, or are near each other."""

    first: Node
    second: Node
    predicate: str | None = None
    measure: str = DISTANCES[0]
    distance: Node | None = None
    nearest: Node | None = None
    is_whole: bool = True
    """False if the condition is strict, so that pairs at exactly `distance` fail it."""


def nearness(condition: Node) -> Nearness | None:
    name, given = called(condition)
    if name in PREDICATES and len(given) == 2:
        return Nearness(given[0], given[1], PREDICATES[name])
    if name in WITHIN and len(given) == 3:
        return Nearness(given[0], given[1], None, WITHIN[name], given[2])
    if name == "st_knn" and 2 <= len(given) <= 4:
        is_round = len(given) == 4 and given[3] != syntax.constant(False)
        if is_round and given[3] != syntax.constant(True):
            return None
        count = given[2] if len(given) > 2 else syntax.constant(1)
        return Nearness(given[0], given[1], None, DISTANCES[is_round], None, count)
    for kind, (small, large) in ("LESS", ("left", "right")), ("GREATER", ("right", "left")):
        if condition["type"].startswith(f"COMPARE_{kind}THAN"):
            name, given = called(condition[small])
            if name in DISTANCES and len(given) == 2:
                is_whole = condition["type"].endswith("EQUALTO")
                return Nearness(given[0], given[1], None, name, condition[large], None, is_whole)
    return None


def called(node: Node) -> tuple[str | None, list[Node]]:
    """Return a plain call's folded name and arguments, or None and no arguments for other nodes."""
    if node.get("class") != "FUNCTION" or len(node["qualified_name"]["path"]) > 1:
        return None, []
    if any(argument["name"] for argument in node["arguments"]):
        return None, []
    return fold(node["function_name"]).removeprefix(KEPT), syntax.arguments(node)


def is_constant(node: Node) -> bool:
    varies = syntax.of_class(node, *_VARYING) or any(map(is_aggregate, syntax.walk(node)))
    return not varies and not volatile_in(node)


def has_foreign_calls(tree: Any) -> bool:
    """Return whether a tree has spatial SQL that DuckDB would not bind, or would type otherwise."""
    nodes = list(syntax.walk(tree))
    return any(
        _geometry_of(node)
        or _is_aggregate(node)
        or _has_figure(node)
        or called(node)[0] == _OF_JSON
        for node in nodes
    ) or (has_calls(tree) and any(map(_srid_in, nodes)))


def has_calls(tree: Any) -> bool:
    return any(
        _is_spatial(fold(node.get("function_name", ""))) or _geometry_of(node)
        for node in syntax.walk(tree)
    )


def translated(node: Node) -> Node | None:
    """Translate one spatial call or cast into what DuckDB can bind, for `syntax.rewritten`."""
    if _geometry_of(node):
        raise UsageError(
            "a cast to geography, or ST_GeogFromText, can only be a direct argument of ST_Distance,"
            " ST_DWithin, ST_KNN, ST_Length, ST_Perimeter or ST_Area",
            "other functions work in the plane; ST_Transform takes shapes to a CRS in metres",
        )
    if node.get("class") == "CAST" and _type_name(node) == "geometry" and _srid_in(node["child"]):
        return syntax.aliased(_with_srid(node["child"]), node["alias"])
    name, given = called(node)
    if node.get("class") == "WINDOW" and fold(node["function_name"]) in _AGGREGATES:
        raise UsageError(f"{node['function_name']} does not work with OVER", "use GROUP BY")
    if name is None or not _is_spatial(name):
        return None
    is_round = _has_figure(node) or (
        name in (*_OF_GEOGRAPHY, "st_knn") and any(map(_geometry_of, given))
    )
    if is_round:
        name, given = _on_globe(name, [_geometry_of(each) or each for each in given])
    elif name == "st_setsrid" and given and called(given[0])[0] == _OF_JSON:
        # The call states the SRID, so the rows may name any.
        given = [syntax.call(_OWN + _OF_JSON, *called(given[0])[1]), *given[1:]]
        return syntax.aliased(
            syntax.call(name, *syntax.rewritten(given, translated)), node["alias"]
        )
    elif name in _OF_TEXT and len(given) == 1 and (code := _srid_in(given[0])):
        return syntax.aliased(syntax.call(_OF_TEXT[0], given[0], code), node["alias"])
    has_literals = name not in _OF_TEXT and any(map(_srid_in, given))
    given = [_with_srid(each) for each in given] if has_literals else given
    given = syntax.rewritten(given, translated)
    if _is_aggregate(node):
        (shapes,) = given
        if not _is_list(shapes):
            clauses = {part: node[part] for part in ("distinct", "filter", "order_bys")}
            shapes = syntax.call("list", shapes) | syntax.rewritten(clauses, translated)
        name, given = f"{_OWN}st_{_AGGREGATES[name]}", [shapes]
    elif (name in PREDICATES or name in DISTANCES or name in WITHIN) and len(given) >= 2:
        if is_constant(given[0]) and not is_constant(given[1]):
            name, given = _CONVERSES.get(name, name), [given[1], given[0], *given[2:]]
        name = KEPT + name if is_constant(given[1]) else name
    elif name == _OF_JSON and all(map(is_constant, given)):
        name = KEPT + name
    elif not (is_round or has_literals):
        return None
    return syntax.aliased(syntax.call(name, *given), node["alias"])


def _is_spatial(name: str) -> bool:
    return name.removeprefix(KEPT).startswith(("st_", f"{_OWN}st_"))


def _is_aggregate(node: Node) -> bool:
    name, given = called(node)
    return name in _AGGREGATES and len(given) == 1


def _has_figure(node: Node) -> bool:
    """Return whether a measure chooses the spheroid or the sphere, which implies geography."""
    name, given = called(node)
    return name in _OF_GEOGRAPHY and len(given) == _OF_GEOGRAPHY[name] + 1


def _on_globe(name: str, given: list[Node]) -> tuple[str, list[Node]]:
    """Return the function and the arguments that stand for a call on geography."""
    if name == "st_knn":
        return name, [*[*given, syntax.constant(1)][:3], syntax.constant(True)]
    count, literals = _OF_GEOGRAPHY[name], [syntax.constant(b)["literal"] for b in (True, False)]
    choice = [each.get("literal") for each in given[count:]] or literals[:1]
    if len(given) < count or len(choice) > 1 or choice[0] not in literals:
        arguments = ", ".join(["a", "b", "metres"][:count])
        raise UsageError(
            f"geography is measured by {name}({arguments}), or on a sphere by"
            f" {name}({arguments}, false)",
            "that last argument must be written as true or false",
        )
    prefix = "" if name == DISTANCES[0] else _OWN
    return prefix + name + FIGURES[literals.index(choice[0])], given[:count]


def _type_name(cast: Node) -> str:
    return fold(cast["type_expr"].get("type_name", ""))


def _srid_in(node: Node) -> Node | None:
    """Return the SRID of a literal in PostGIS's extended WKT, which DuckDB would drop."""
    found = _SRID.match(node.get("literal", {}).get("text") or "")
    return found and syntax.constant(int(found[1]))


def _with_srid(node: Node) -> Node:
    return syntax.call(_OF_TEXT[0], node, code) if (code := _srid_in(node)) else node


def _is_list(node: Node) -> bool:
    is_cast = node["class"] == "CAST" and _type_name(node) == "list"
    return (
        is_cast or node["type"] in ("ARRAY_CONSTRUCTOR", "ARRAY_SLICE") or called(node)[0] in _LISTS
    )


def _geometry_of(node: Node) -> Node | None:
    """Return the geometry that a node converts to geography, or None if it does not."""
    if node.get("class") == "CAST" and _type_name(node) == "geography":
        child: Node = node["child"]
        return child
    name, given = called(node)
    if name in ("st_geogfromtext", "st_geographyfromtext") and len(given) == 1:
        return syntax.call("st_geomfromtext", *given)
    return None
