"""What is known of a relation's columns, and which of them a name in a query means.

Each row of a bucketed relation has a partition key, whose bucket's task produces the row.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pyarrow as pa

from cohabit.query.duck.text import fold
from cohabit.query.plan.steps import Partitioning
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.run_filter import ALL, RunFilter


@dataclass(eq=False)
class TableUse:
    """One mention of a table, and the runs that can matter to it."""

    source: TableSource
    selection: RunFilter = ALL


@dataclass(eq=False)
class CopartitionedSet:
    """The rows of some tables that are known to meet only within a bucket."""

    partitioning: Partitioning
    uses: list[TableUse]
    selection: RunFilter = ALL
    name: str = field(kw_only=True)
    """The first of the tables, for messages."""
    key: Sequence[str] = field(kw_only=True)
    merged_into: "CopartitionedSet | None" = None

    @property
    def root(self) -> "CopartitionedSet":
        return self if self.merged_into is None else self.merged_into.root

    def restrict(self, selection: RunFilter) -> None:
        """Narrow the set and its tables to `selection`, as other rows will be thrown away."""
        self.selection &= selection
        for use in self.uses:
            use.selection &= selection

    def serve(self, other: "CopartitionedSet") -> None:
        """Take in `other`, which is read only for this set's rows, and only in their buckets."""
        other.restrict(self.selection)
        self.uses += other.uses


@dataclass(frozen=True)
class KeyPart:
    """The part of its row's partition key that a column holds."""

    copartition: CopartitionedSet
    part: int
    is_strong: bool = True
    """False if the column may be null instead, as after an outer join or a ROLLUP."""


@dataclass(frozen=True, eq=False)
class Column:
    """What is known of one column of a relation."""

    name: str | None
    """The folded name, or None if only DuckDB knows it."""
    key_part: KeyPart | None = None
    stored: tuple[TableUse, pa.Field] | None = None
    """The stored column behind this one, while a filter could as well be applied to that."""
    table: str = ""
    needs_table: bool = False
    """Whether USING has put another column in this one's place, for its bare name and for `*`."""

    def weakened(self) -> "Column":
        return replace(self, key_part=self.key_part and replace(self.key_part, is_strong=False))

    def unknown(self) -> "Column":
        return replace(self, key_part=None, stored=None)


class ComputedKey(NamedTuple):
    """An expression that the rows of a table in FROM have been shuffled by."""

    identity: Node
    key_part: KeyPart
    columns: Sequence[Column]
    """The columns that the identity knows by their ids, which must therefore stay alive."""


@dataclass(frozen=True)
class Relation:
    """What is known of a table, a join or a subquery, without running it."""

    columns: list[Column]
    copartitions: list[CopartitionedSet] = field(default_factory=list)
    """The bucketed parts. With none, any task can compute it all. Several await a key join."""
    refusal: str | None = None
    """Why the relation cannot be computed bucket by bucket."""
    is_open: bool = False
    """Whether the relation has more columns after those that are listed."""
    has_gaps: bool = False
    """Whether unlisted columns may also come earlier, as in a join whose left side is open."""
    computed: Sequence[ComputedKey] = ()

    @property
    def is_local(self) -> bool:
        return self.refusal is None and len(self.copartitions) == 1

    def named(self, table: str, given: Sequence[str] = ()) -> "Relation":
        """Return the relation as a FROM clause sees it, under the name `table`.

        A repeated column name becomes unknown, as DuckDB adds a number to it.
        """
        columns: list[Column] = []
        seen: set[str | None] = set()
        has_repeats = has_unnamed = False
        for index, column in enumerate(self.columns):
            name = fold(given[index]) if index < len(given) else column.name
            seen_before = name is not None and name in seen
            has_repeats |= seen_before
            seen.add(name)
            if name and (
                seen_before
                or (has_repeats and re.search(r"\d$", name))
                or (has_unnamed and not name.isidentifier())
            ):
                name = None
            has_unnamed |= name is None
            columns.append(replace(column, name=name, table=fold(table), needs_table=False))
        return replace(self, columns=columns, is_open=self.is_open or has_repeats, computed=())


@dataclass(frozen=True)
class Scope:
    """The columns that the names in one SELECT can mean."""

    relation: Relation
    outer: "Scope | None" = None
    aliases: frozenset[str] = frozenset()
    """The aliases of the select list, which hide the outer scopes."""

    def own(self, node: Node) -> Column | None:
        """Return the column of this scope's FROM clause that `node` is, or None if unsure."""
        if node["class"] != "COLUMN_REF" or len(node["column_names"]) > 2:
            return None
        *table, name = map(fold, node["column_names"])
        found = [
            column
            for column in self.relation.columns
            if column.name == name
            and (column.table == table[0] if table else not column.needs_table)
        ]
        return found[0] if len(found) == 1 else None

    def enclosing(self, node: Node) -> Column | None:
        """Return the column of an outer scope that `node` is, or None if unsure."""
        if node["class"] != "COLUMN_REF" or self.outer is None or self.relation.is_open:
            return None
        first = fold(node["column_names"][0])
        taken = {name for column in self.relation.columns for name in (column.name, column.table)}
        if first in taken or first in self.aliases or not first.isidentifier():
            return None
        # From a subquery, a name that is both a column and an alias could be either.
        if first in self.outer.aliases and len(node["column_names"]) == 1:
            return None
        return self.outer.own(node) or self.outer.enclosing(node)

    def key_part(self, node: Node) -> KeyPart | None:
        """Return the key part that a column holds, or one like `coalesce(a.key, b.key)`."""
        for each in self.relation.computed:
            if each.identity == self.identity(node):
                return each.key_part
        if node["type"] == "OPERATOR_COALESCE":
            key_parts = [self.key_part(child) for child in node["children"]]
            first = key_parts[0]
            if first and all(
                r and (r.copartition.root, r.part) == (first.copartition.root, first.part)
                for r in key_parts
            ):
                return first
            return None
        column = self.own(node)
        return column.key_part if column else None

    def identity(self, expression: Node) -> Node:
        """Return a form of an expression that is equal for all spellings of its columns."""

        def plain(node: Node) -> Node | None:
            if node.get("class") != "COLUMN_REF":
                return None
            path = list(map(fold, node["column_names"]))
            is_table = any(column.table == path[0] for column in self.relation.columns)
            # What follows a column's name are fields of a struct.
            start = 2 if is_table and len(path) > 1 else 1
            column = self.own(node | {"column_names": path[:start]})
            return {"column": [id(column), *path[start:]] if column else path}

        found: Node = syntax.rewritten(syntax.aliased(expression, ""), plain)
        return found


def has_whole_key(copartition: CopartitionedSet, key_parts: Iterable[KeyPart | None]) -> bool:
    """Whether rows that agree on these columns, nulls included, are in one bucket."""
    parts = {
        r.part for r in key_parts if r and r.is_strong and r.copartition.root is copartition.root
    }
    return len(parts) == len(copartition.partitioning.key_kinds)
