"""Makes one table of the tables that a FROM clause joins by their shapes.

    SELECT z.name, count(*) FROM trips t JOIN zones z ON ST_Within(t.geometry, z.geometry)
    WHERE t.tip > 0 GROUP BY 1
    ->  SELECT j.name, count(*) FROM "spatial join #1" j GROUP BY 1

Tasks compute its rows from the filtered sides, so the other rules see a table like any other. It is
safe where the clause has only inner and left joins, and each name's table is known.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.column_types import conform
from cohabit.errors import UsageError
from cohabit.query.duck.databases import sealed
from cohabit.query.duck.queries import Sql
from cohabit.query.duck.spatial.names import DISTANCES
from cohabit.query.duck.streams import ArrowStream, DeferredErrors
from cohabit.query.duck.text import fold
from cohabit.query.operators.spatial_join.chain import ChainTask, JoinChain
from cohabit.query.operators.spatial_join.pairings import LayerJoin
from cohabit.query.operators.spatial_join.sides import SpatialSide, columns_read
from cohabit.query.operators.spatial_join.task import DISTANCE, LEFT, NO_COLUMN, RIGHT, SpatialJoin
from cohabit.query.plan.steps import TableScan
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.spatial.from_clause import (
    Condition,
    FromClause,
    Item,
    is_plain_star,
    may_name,
    on_stored,
    starred,
)
from cohabit.query.sql.spatial.steps import JoinStep, shapes_of, steps_of
from cohabit.query.sql.trees import calls, syntax
from cohabit.query.sql.trees.normalize import with_names
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.run_filter import ALL

_ROWS, _NUMBER = "side #1", "row #1"


def joined(statement: Statement, select: Node) -> tuple[Node, TableSource] | None:
    """Rewrite a SELECT to read its spatial joins as one new table. Return both, or None."""
    clause = FromClause(statement, select)
    if not clause.is_plain or select["sample"] or not (steps := steps_of(clause, statement.binder)):
        return None
    earlier = sum(each.startswith("spatial join #") for each in statement.sources)
    name = f"spatial join #{1 + earlier}"
    table = _JoinedTable(statement, clause, steps, name)
    rest = table.rest_of(select)
    return None if rest is None else (rest, table.source(rest))


@dataclass(frozen=True)
class _Filter:
    """The conditions on one side, which its rows pass before they are joined."""

    sql: Sql
    schema: pa.Schema

    @property
    def columns(self) -> list[str]:
        return list(self.schema.names)

    def apply(self, table: pa.Table) -> pa.Table:
        numbers = pa.field(_NUMBER, pa.int64())
        rows = conform(table, self.schema).append_column(
            numbers, arrays.arrow(np.arange(len(table)))
        )
        with sealed() as connection, DeferredErrors().raised("the query"):
            connection.register(_ROWS, ArrowStream(self.schema.append(numbers), lambda: [rows]))
            return table.take(self.sql.on(connection).to_arrow_table()[0])


class _JoinedTable:
    """The table that replaces the spatially joined tables of a FROM clause."""

    def __init__(
        self, statement: Statement, clause: FromClause, steps: list[JoinStep], name: str
    ) -> None:
        self._statement, self._clause, self._steps, self._name = statement, clause, steps, name
        self._items = [steps[0].probe, *(step.layer for step in steps)]
        counts = Counter(fold(own) for item in self._items for own in item.columns)
        self._names = {
            (item, own): own if counts[fold(own)] == 1 else f"{own} #{place}"
            for place, item in enumerate(self._items)
            for own in item.columns
        }
        """Each column's name in the joined table. A unique one stays, and needs no rewriting."""
        self._filters = {item: list(item.filters) for item in self._items}
        for step in steps:
            self._filters[step.layer] += step.filters
        self._left: list[Node] = []
        for condition in clause.conditions:
            if any(step.condition is condition for step in steps):
                self._check_is_late(condition)
            else:
                self._place(condition)

    def _place(self, condition: Condition) -> None:
        late = [step.layer for step in self._steps if _comes_after(condition, step)]
        for item in (item for item in self._items if item.on is None and item not in late):
            if stored := on_stored(condition.node, item, condition.visible):
                self._filters[item].append(stored)
                return
        self._check_is_late(condition)
        self._left.append(condition.node)

    def _check_is_late(self, condition: Condition) -> None:
        """Refuse a condition that limits the candidates, but would run after the nearest join."""
        for step in (s for s in self._steps if s.match.nearest and s.condition is not condition):
            if may_name(condition, step.layer) and not _comes_after(condition, step):
                raise UsageError(
                    f"which rows of {names.show(step.layer.alias)} can be nearest is said only by a"
                    " condition on its own columns, with no subquery",
                    "to choose among the nearest, raise K and put the condition in WHERE;"
                    " or store the candidates first, with --into",
                )

    def rest_of(self, select: Node) -> Node | None:
        source = syntax.table(self._name)
        for item in (item for item in self._clause.items if item not in self._items):
            source = syntax.join(source, item.node, item.on)
        items = [found for each in select["select_list"] for found in self._expanded(each)]
        rest = select | {
            "select_list": items,
            "from_table": source,
            "where_clause": syntax.all_of(self._left),
        }
        for node in syntax.own([part for name, part in rest.items() if name != "modifiers"]):
            is_other = node.get("class") == "STAR" and node.get("relation_name")
            if node.get("class") in ("STAR", "POSITIONAL_REFERENCE") and not is_other:
                return None
        aliases = {fold(item.alias): item for item in self._items}
        rest = with_names(
            self._statement.binder.connection,
            rest,
            lambda each: self._renamed(each, aliases) != each,
        )
        return {name: self._renamed(part, aliases) for name, part in rest.items()}

    def _expanded(self, item: Node) -> list[Node]:
        if item["class"] == "COLUMN_REF" and len(item["column_names"]) == 2 and not item["alias"]:
            table, name = item["column_names"]
            own = (each.find(name) for each in self._items if fold(each.alias) == fold(table))
            return [syntax.aliased(item, next(own, None) or "")]
        if not is_plain_star(item):
            return [item]
        found = []
        for table in self._clause.written:
            if item["relation_name"] and fold(item["relation_name"]) != fold(table.alias):
                continue
            if table in self._items:
                found += [
                    syntax.aliased(syntax.column(table.alias, n), n) for n in starred(item, table)
                ]
            else:
                known = [n for n in item["exclude_list"] if table.find(n) or not table.source]
                found.append(item | {"relation_name": table.alias, "exclude_list": known})
        return found or [item]

    def _renamed(self, tree: Node, aliases: dict[str, Item], *, is_top: bool = True) -> Node:
        def change(node: Node) -> Node | None:
            if syntax.is_query(node):
                tables = syntax.own(node.get("from_table"))
                own = {
                    fold(n.get("alias") or n.get("table_name", "")) for n in tables if "sample" in n
                }
                outer = {name: item for name, item in aliases.items() if name not in own}
                return {n: self._renamed(part, outer, is_top=False) for n, part in node.items()}
            if is_top and (number := self._step_that_measures(node)) is not None:
                return syntax.aliased(syntax.column(self._name, _distance(number)), node["alias"])
            path: list[str] = [*node.get("column_names", ()), "", ""]
            table, name, *fields = path
            if (item := aliases.get(fold(table))) and (column := item.find(name)):
                return node | {
                    "column_names": [self._name, self._names[item, column], *fields[:-2]]
                }
            return None

        found: Node = syntax.rewritten(tree, change)
        return found

    def _step_that_measures(self, node: Node) -> int | None:
        function, given = calls.called(node)
        if function not in DISTANCES:
            return None
        found = [shapes_of(each, self._items) for each in given]
        for number, step in enumerate(self._steps):
            is_layer = [f and f[0] is step.layer and _stored(*f[:2]) == ["geometry"] for f in found]
            is_probe = [f and f[:2] == (step.probe, step.shapes) for f in found]
            is_pair = (is_probe[0] and is_layer[1]) or (is_layer[0] and is_probe[1])
            if function == step.measure and is_pair:
                return number
        return None

    def source(self, rest: Node) -> TableSource:
        used, steps = syntax.mentioned(rest | {"cte_map": {"map": []}}), self._steps
        if used is None:
            # A star is in a subquery, or of another table.
            used = {
                fold(n) for ref in syntax.of_class(rest, "COLUMN_REF") for n in ref["column_names"]
            }
        kept = [column for column, name in self._names.items() if fold(name) in used]
        fields = [_field(*column).with_name(self._names[column]) for column in kept]
        measured = [n for n in range(len(steps)) if fold(_distance(n)) in used]
        fields += [pa.field(_distance(number), pa.float64()) for number in measured]
        carried = list(
            dict.fromkeys([*kept, *((s.probe, own) for s in steps[1:] for own in s.shapes)])
        )
        first, scanned = self._side(steps[0].probe, carried, steps[0].shapes)
        left, inputs, jobs = first, [scanned], []
        outputs = {
            self._names[c]: (LEFT, c[0].columns[c[1]]) for c in carried if c[0] is steps[0].probe
        }
        for number, step in enumerate(steps):
            if number:
                outputs = {name: (LEFT, name) for name in outputs}
                left = SpatialSide(
                    pa.schema([]), shapes=tuple(self._names[step.probe, n] for n in step.shapes)
                )
            right, read = self._side(step.layer, carried, (), breaks_ties=bool(step.match.nearest))
            outputs |= {
                self._names[c]: (RIGHT, c[0].columns[c[1]]) for c in carried if c[0] is step.layer
            }
            outputs |= {_distance(number): (DISTANCE, "")} if number in measured else {}
            jobs.append(SpatialJoin(step.match, step.layer.on is not None, left, right, outputs))
            inputs.append(read)
        notes = [
            _note(step, probes=bool(n) or not step.is_by_layers) for n, step in enumerate(steps)
        ]
        task, chain = ChainTask(first, jobs), JoinChain(scanned, inputs[1:], notes)
        if steps[0].is_by_layers:
            selections = inputs[0].selection, inputs[1].selection
            pair = LayerJoin(jobs[0], inputs[0].table, inputs[1].table, selections).larger_first()
            notes[0] += _how(pair)
            task, chain = ChainTask(pair.job, jobs[1:]), JoinChain(pair, inputs[2:], notes)
        joined = chain.step(task, inputs, pa.schema(fields or [NO_COLUMN]))
        return TableSource(self._name, scanned.table, joined)

    def _side(
        self,
        item: Item,
        carried: Sequence[tuple[Item, str]],
        shapes: tuple[str, ...],
        *,
        breaks_ties: bool = False,
    ) -> tuple[SpatialSide, TableScan]:
        source, where, selection = item.source, None, ALL
        assert source is not None
        if condition := syntax.all_of(self._filters[item]):
            rows = syntax.select(
                [syntax.column(_NUMBER)], syntax.table(_ROWS), where_clause=condition
            )
            named = syntax.mentioned(condition) or ()
            schema = pa.schema(each for each in source.schema if fold(each.name) in named)
            where = _Filter(self._statement.binder.sql(rows), schema)
            stored = rows | {"from_table": syntax.table(source.name)}
            selection = Locality(self._statement, stored).selection(source)
        side = SpatialSide(pa.schema([]), where)
        side = replace(side, shapes=tuple(_stored(item, shapes))) if shapes else side
        used = [*side.shapes, *(item.columns[own] for of, own in carried if of is item)]
        schema = columns_read(source.schema, used, where, breaks_ties=breaks_ties)
        return replace(side, schema=schema), TableScan.of(source.table, schema, selection)


def _comes_after(condition: Condition, step: JoinStep) -> bool:
    """Return whether a condition filters the nearest rows, rather than the candidates.

    Those of WHERE and of later joins do.
    """
    if not step.match.nearest:
        return False
    assert step.condition is not None
    return not condition.is_of_join or set(step.condition.visible) < set(condition.visible)


def _stored(item: Item, columns: Sequence[str]) -> list[str]:
    return [item.columns[name] for name in columns]


def _field(item: Item, column: str) -> pa.Field:
    assert item.source is not None
    return item.source.schema.field(item.columns[column])


def _distance(step: int) -> str:
    return f"distance #j{step + 1}"


def _note(step: JoinStep, *, probes: bool) -> str:
    match = step.match
    test = match.predicate or (
        f"{match.nearest} nearest" if match.nearest else f"within {match.distance:g}"
    )
    test += " on the ellipsoid" if match.metric.radii else ""
    first, second = (names.show(item.alias) for item in (step.probe, step.layer))
    note = f"spatial join of {first} and {second} ({test})"
    return f"{note}, where each task reads the files of {second} that it needs" if probes else note


def _how(join: LayerJoin) -> str:
    if not join.shares_cells:
        return ", where their files overlap, as they share no cells"
    return ", local to each cell" + ("" if join.job.match.predicate else " but for its border")
