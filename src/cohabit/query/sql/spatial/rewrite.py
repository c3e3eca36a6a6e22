"""The rewrites for shapes, in their order. Each must leave a query with the same types."""

from collections.abc import Callable
from dataclasses import replace

import pyarrow as pa

from cohabit.common.geometry import crs_by_column
from cohabit.errors import UsageError
from cohabit.query.duck.spatial.names import DISTANCES, PREDICATES, WITHIN
from cohabit.query.sql.analyze.ctes import definitions_by_name, without_unused_ctes
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.spatial.joins import joined
from cohabit.query.sql.spatial.points import with_point_formulas
from cohabit.query.sql.spatial.ranges import with_ranges
from cohabit.query.sql.trees import calls, syntax
from cohabit.query.sql.trees.syntax import Node

RunQuery = Callable[[Node, Statement], pa.Table]


def with_spatial_plans(statement: Statement, run: RunQuery) -> Statement:
    """Apply the spatial rewrites. `run` gives the rows of another query on the same snapshot."""
    if statement.query is None or not calls.has_calls(statement.query):
        return statement
    statement = (
        _accepted(statement, _with_shapes_found(statement, statement.query, run)) or statement
    )
    tried = 0
    while tried < len(selects := _selects(statement)):
        if (found := joined(statement, selects[tried])) is not None:
            select, source = found
            statement.binder.declare(source.name, source.schema)
            larger = replace(statement, sources=statement.sources | {source.name: source})
            if better := _accepted(larger, _replaced(statement.query, selects[tried], select)):
                statement, tried = better, -1
        tried += 1
    assert statement.query is not None
    if any(calls.called(node)[0] == "st_knn" for node in syntax.walk(statement.query)):
        raise UsageError(
            "ST_KNN(a.shape, b.geometry, K) must be a condition of a join, where a is a stored"
            " table, b a layer and K a constant",
            "either may be filtered by its own columns; store any other rows first, with --into."
            " The same SELECT may have only inner and left joins with ON, and only a plain *",
        )
    for rewrite in with_ranges, with_point_formulas:
        assert statement.query is not None
        statement = _accepted(statement, rewrite(statement.query)) or statement
    return statement


def _selects(statement: Statement) -> list[Node]:
    nodes = syntax.walk(statement.query)
    return [node for node in nodes if (node.get("from_table") or {}).get("type") == "JOIN"]


def _replaced(query: Node | None, old: Node, new: Node) -> Node:
    found: Node = syntax.rewritten(query, lambda node: new if node is old else None)
    return found


def _accepted(statement: Statement, query: Node) -> Statement | None:
    query = without_unused_ctes(query)
    bound = statement.binder.bind(query)
    if bound is None or not bound.has_types_of(statement.bound):
        return None
    return replace(statement, query=query, ctes=definitions_by_name(query))


def _with_shapes_found(statement: Statement, query: Node, run: RunQuery) -> Node:
    """Run each subquery that gives a predicate its one shape, so that files can be skipped."""

    def shape(node: Node) -> Node | None:
        if node.get("class") != "SUBQUERY" or node["subquery_type"] != "SCALAR":
            return None
        inner = syntax.limited(syntax.select([syntax.column("shape")], _named(node)), 2)
        bound = statement.binder.bind(inner := statement.standalone(inner))
        if bound is None or bound.types[0].id != "geometry":
            return node
        own = replace(statement, query=inner, bound=bound, ctes=definitions_by_name(inner))
        own = with_spatial_plans(own, run)
        rows = run(own.query or inner, own)
        if rows.num_rows > 1:
            return node
        given = statement.binder.parameter(rows[0][0].as_py() if rows.num_rows else None)
        found = syntax.call("st_geomfromwkb", syntax.cast(given, "BLOB"))
        if (system := crs_by_column(rows.schema).get("shape")) is None:
            return found
        return syntax.call("st_setcrs", found, statement.binder.parameter(system))

    def change(node: Node) -> Node | None:
        name, given = calls.called(node)
        if name in (*PREDICATES, *DISTANCES, *WITHIN) and syntax.of_class(given, "SUBQUERY"):
            return node | {"arguments": syntax.rewritten(node["arguments"], shape)}
        return None

    found: Node = syntax.rewritten(syntax.rewritten(query, change), calls.translated)
    return found


def _named(subquery: Node) -> Node:
    return syntax.subquery(subquery["subquery"]["node"], "one") | {"column_name_alias": ["shape"]}
