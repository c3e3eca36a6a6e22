"""Cuts a table or a join out of a FROM clause, so that its rows can be moved by themselves.

    SELECT b.y, median(a.x) FROM a JOIN b USING (k) WHERE a.x > 0 GROUP BY 1
    rows:  SELECT b.y AS y, a.x AS x FROM a JOIN b USING (k) WHERE a.x > 0
    rest:  SELECT p.y, median(p.x) FROM "part #1" p GROUP BY 1

The rows take the conditions that need nothing else, and have only the columns that the rest uses.
A bare name means what it did, as a column keeps its name exactly if that was unambiguous.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from cohabit.query.duck.text import fold
from cohabit.query.plan.steps import Partitioning
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.scope import Scope
from cohabit.query.sql.rules import estimates
from cohabit.query.sql.rules.planning import Move, Planning
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Bound
from cohabit.query.sql.trees.from_parts import (
    Path,
    alias_of,
    keeps,
    leaves,
    only_matches,
    part_at,
    with_part,
)
from cohabit.query.sql.trees.functions import is_aggregate, is_expanding, volatile_in
from cohabit.query.sql.trees.normalize import named_like
from cohabit.query.sql.trees.syntax import Node


class _Column(NamedTuple):
    """A column of the rows."""

    name: str
    source: tuple[str, ...]
    """The column's name, and any table before it, in the part that is cut out."""


class Cut:
    """One part of a SELECT's FROM clause, which means something by itself."""

    def __init__(
        self, planning: Planning, select: Node, path: Path, star: Bound, left_out: Collection[int]
    ) -> None:
        self._planning, self._path, self._left_out = planning, path, left_out
        self.part = part_at(select, path)
        self._is_join = self.part["type"] == "JOIN"
        self._select = (self._is_join and with_stars_spelled(planning, select)) or select
        self._star = star
        self._counts = Counter(map(fold, star.names))
        self._aliases = {alias_of(leaf) for leaf, _ in leaves(self.part)} - {""}
        self._other_aliases = {alias_of(t) for t, _ in leaves(select["from_table"])} - self._aliases

    @classmethod
    def of(
        cls, planning: Planning, select: Node, path: Path = (), left_out: Collection[int] = ()
    ) -> "Cut | None":
        """Cut out a part, unless it needs others. The conditions with ids in `left_out` stay."""
        star = planning.bind(syntax.select([syntax.star()], part_at(select, path)))
        return cls(planning, select, path, star, left_out) if star else None

    def has(self, expression: Node) -> bool:
        """Return whether an expression is a function of one of the rows, and of nothing else."""
        others = syntax.of_class(expression, "SUBQUERY", "WINDOW")
        if others or any(is_aggregate(n) or is_expanding(n) for n in syntax.walk(expression)):
            return False
        return bool(syntax.of_class(expression, "COLUMN_REF")) and self._evaluates(expression)

    def may_name(self, expression: Node) -> bool:
        references = syntax.of_class(expression, "COLUMN_REF")
        return any(self._column(each["column_names"]) for each in references)

    def types(self, expressions: Sequence[Node]) -> list[Any] | None:
        bound = self._planning.bind(syntax.select(expressions, self.part))
        return bound.types if bound else None

    @cached_property
    def scope(self) -> Scope:
        return self._analysed[0]

    @property
    def partitioning(self) -> Partitioning | None:
        return self._analysed[1]

    @property
    def names(self) -> list[str]:
        """The names of all of the part's columns."""
        return self._star.names

    @property
    def can_move(self) -> bool:
        return not (self._is_join and self._is_wide)

    @cached_property
    def size(self) -> float:
        types = dict(zip(self._star.names, self._star.types, strict=True))
        width = estimates.row_bytes(
            [types.get(c.source[-1], self._star.types[0]) for c in self._used]
        )
        return estimates.rows(self._planning.statement, self.rows()) * max(1, width)

    def rows(self, further: Sequence[Node] = ()) -> Node:
        items = [syntax.aliased(syntax.column(*each.source), each.name) for each in self._used]
        items = [*items, *further] or [syntax.aliased(syntax.constant(True), "row #0")]
        return syntax.select(items, self.part, where_clause=syntax.all_of(self._conditions))

    def moved(self, move: Move) -> Node | str:
        """Return the SELECT with an exchange in place of this part, or why that cannot be."""
        if not self.can_move:
            return "it uses the columns of a join without naming them"
        name, rows = self._planning.new_name(), self.rows()
        keys = [self._renamed(syntax.aliased(key, ""), (), set()) for key in move.keys]
        columns = [item["alias"] for item in rows["select_list"]]
        refusal = self._planning.exchange(name, rows, columns, move._replace(keys=keys))
        if refusal:
            return refusal
        rest = self.rest(syntax.table(name, name))
        # A name that has become ambiguous would be taken for its own by the next part that is cut.
        is_spoiled = (
            self._is_join and self._planning.bind(self._select) and not self._planning.bind(rest)
        )
        return "a name would lose its meaning" if is_spoiled else rest

    def rest(self, table: Node) -> Node:
        """Return the SELECT with a table of the rows, which has an alias, in place of this part."""
        if not self._is_join:
            return with_part(
                self._rest, self._path, syntax.aliased(table, alias_of(self.part) or table["alias"])
            )
        renamed: Node = self._renamed(self._rest, (table["alias"],), set(), is_own=True)
        return with_part(self._with_using_qualified(renamed, table["alias"]), self._path, table)

    def _with_using_qualified(self, select: Node, table: str) -> Node:
        """Give the part's USING columns their table, as their names no longer outrank others."""
        joins = (node for node in syntax.own(self.part) if node.get("type") == "JOIN")
        own = {fold(name) for join in joins for name in join["using_columns"]}
        outside = syntax.own(select["from_table"])
        own -= {fold(name) for node in outside for name in node.get("using_columns", ())}
        own -= outputs.aliases(select).keys()
        if not self._path or any(self._counts[name] != 1 for name in own):
            return select

        def change(node: Node) -> Node | None:
            if node.get("class") == "COLUMN_REF" and syntax.bare_name(node) in own:
                return node | {"column_names": [table, *node["column_names"]]}
            return node if syntax.is_query(node) else None

        for path in (self._path[:at] for at in range(len(self._path))):
            join = part_at(select, path)
            condition = syntax.rewritten(join["condition"], change)
            select = with_part(select, path, join | {"condition": condition})
        clauses = select.keys() - {"from_table", "cte_map"}
        return select | {name: syntax.rewritten(select[name], change) for name in clauses}

    @cached_property
    def _analysed(self) -> tuple[Scope, Partitioning | None]:
        plain = [
            each for each in self._conditions if each["class"] == "COMPARISON" and self.has(each)
        ]
        rows = syntax.select([syntax.constant(1)], self.part, where_clause=syntax.all_of(plain))
        analysis = self._planning.analysis(rows)
        scope, relation = analysis.scope_of(rows), analysis.relation
        assert scope is not None
        return scope, relation.copartitions[0].partitioning if relation.is_local else None

    @cached_property
    def _conditions(self) -> list[Node]:
        """The conditions of WHERE, and of the join above, that can be applied to the rows."""
        joins = [part_at(self._select, self._path[:at]) for at in range(len(self._path))]
        found = []
        if all(map(keeps, joins, self._path)) and not self._select["sample"]:
            found += syntax.conjuncts(self._select["where_clause"])
        if joins and joins[-1]["ref_type"] == "REGULAR" and only_matches(joins[-1], self._path[-1]):
            found += syntax.conjuncts(joins[-1]["condition"])
        return [
            each
            for each in found
            if id(each) not in self._left_out and self._evaluates(each)
            if self._shared.isdisjoint(map(syntax.bare_name, syntax.of_class(each, "COLUMN_REF")))
        ]

    @cached_property
    def _shared(self) -> set[str]:
        """The names that may mean a column of USING or NATURAL, rather than the part's own."""
        paths = {
            path[:at] for _, path in leaves(self._select["from_table"]) for at in range(len(path))
        }
        # The first table of a join has the column that such a name means.
        first = set() if "right" in self._path else {self._path[:n] for n in range(len(self._path))}
        outside = (path for path in paths - first if path[: len(self._path)] != self._path)
        joins = [part_at(self._select, path) for path in outside]
        if any(join["ref_type"] == "NATURAL" for join in joins):
            return set(self._counts)
        return {fold(name) for join in joins for name in join["using_columns"]}

    @cached_property
    def _rest(self) -> Node:
        """The SELECT without the conditions that the rows take, and with nothing for the part."""
        select, taken = self._select, set(map(id, self._conditions))

        def without(condition: Node | None) -> Node | None:
            return syntax.all_of([c for c in syntax.conjuncts(condition) if id(c) not in taken])

        if self._path and (join := part_at(select, self._path[:-1]))["condition"]:
            join = join | {"condition": without(join["condition"]) or syntax.constant(True)}
            select = with_part(select, self._path[:-1], join)
        nothing = syntax.select([])["from_table"]
        return with_part(select, self._path, nothing) | {
            "where_clause": without(select["where_clause"])
        }

    @cached_property
    def _is_wide(self) -> bool:
        """Whether the rest may use a column without naming it."""
        if uses_unnamed_columns(self._rest):
            return True
        bare = set(map(syntax.bare_name, syntax.of_class(self._rest, "COLUMN_REF")))
        stars = {fold(n["relation_name"]) for n in syntax.of_class(self._rest, "STAR")}
        return bool(self._aliases & (stars | (bare - self._counts.keys())))

    @cached_property
    def _used(self) -> list[_Column]:
        if self._is_wide:
            return [_Column(name, (name,)) for name in self._star.names]
        paths = [node["column_names"] for node in syntax.of_class(self._rest, "COLUMN_REF")]
        paths += [
            [name] for node in syntax.walk(self._rest) for name in node.get("using_columns", ())
        ]
        return list({c.name: c for c in map(self._column, paths) if c}.values())

    def _evaluates(self, expression: Node) -> bool:
        references = syntax.of_class(expression, "COLUMN_REF")
        wide = any(
            n.get("class") in ("STAR", "POSITIONAL_REFERENCE") for n in syntax.own(expression)
        )
        if wide or volatile_in(expression) or syntax.of_class(expression, "COLLATE"):
            return False
        paths = [each["column_names"] for each in references]
        if any(len(path) > 1 and fold(path[0]) in self._other_aliases for path in paths):
            return False
        if syntax.of_class(expression, "SUBQUERY", "LAMBDA"):
            return self.may_name(expression) and self.types([expression]) is not None
        return all(map(self._column, paths))

    def _column(self, path: Sequence[str]) -> _Column | None:
        """Return the column that a name starts with, as `t.c`, `c` or `c.field` do."""
        first = fold(path[0])
        if len(path) > 1 and first in self._aliases:
            own = self._planning.bind(syntax.select([syntax.star(first)], self.part))
            if name := _spelling(path[1], own.names if own else ()):
                exposed = name if self._is_bare(first, name) else f"{name} #{first}"
                return _Column(exposed, (first, name))
        name = _spelling(first, self._star.names) if self._counts[first] == 1 else None
        return _Column(name, (name,)) if name else None

    def _is_bare(self, table: str, name: str) -> bool:
        """Return whether a table's column is the one that its bare name means."""
        if self._counts[fold(name)] != 1:
            return False
        joins = (node for node in syntax.own(self.part) if node.get("type") == "JOIN")
        if not any(join["using_columns"] or join["ref_type"] == "NATURAL" for join in joins):
            return True
        rows = syntax.select([syntax.constant(1)], self.part)
        scope = self._planning.analysis(rows).scope_of(rows)
        column = scope.own(syntax.column(name)) if scope else None
        return column is not None and column.table == table

    def _renamed(self, tree: Node, table: Path, hidden: set[str], *, is_own: bool = False) -> Any:
        """Spell the qualified names of the part's columns as those of `table`."""
        connection = self._planning.statement.binder.connection

        def change(node: Node) -> Node | None:
            if node.get("class") == "COLUMN_REF":
                path = node["column_names"]
                column = None if fold(path[0]) in hidden else self._column(path)
                is_qualified = column is not None and len(column.source) == 2
                return (
                    node | {"column_names": [*table, column.name, *path[2:]]}
                    if column and is_qualified
                    else node
                )
            if node.get("type") != "SELECT_NODE":
                return None
            own = (
                set()
                if is_own and node is tree
                else {alias_of(t) for t, _ in leaves(node["from_table"])}
            )
            parts = {n: self._renamed(part, table, hidden | own) for n, part in node.items()}
            pairs = zip(node["select_list"], parts["select_list"], strict=True)
            return parts | {"select_list": [named(old, new) for old, new in pairs]}

        def named(old: Node, new: Node) -> Node:
            if old["class"] != "COLUMN_REF" or old["alias"]:
                return new if old == new else named_like(connection, old, new)
            name = old["column_names"][-1]
            return new if fold(name) == fold(new["column_names"][-1]) else syntax.aliased(new, name)

        return syntax.rewritten(tree, change)


def uses_unnamed_columns(select: Node) -> bool:
    return any(
        node.get("class") in ("STAR", "POSITIONAL_REFERENCE") or node.get("ref_type") == "NATURAL"
        for node in syntax.own(list(select.values()))
    )


def with_stars_spelled(planning: Planning, select: Node) -> Node | None:
    """Replace the stars of a select list with their columns, or return None if that is unsure."""
    if all(item["class"] != "STAR" for item in select["select_list"]):
        return select
    bound, scope = planning.bind(select), planning.analysis(select).scope_of(select)
    if bound is None or scope is None or scope.relation.is_open:
        return None
    items: list[Node] = []
    for item in select["select_list"]:
        columns = outputs.starred(item, scope.relation) if item["class"] == "STAR" else []
        if columns is None or item.get("replace_list") or not all(c.name for c in columns):
            return None
        paths = [filter(None, (column.table, column.name)) for column in columns]
        items += [syntax.column(*path) for path in paths] if item["class"] == "STAR" else [item]
    if len(items) != len(bound.names):
        return None
    pairs = zip(items, bound.names, strict=True)
    named = [syntax.aliased(i, name) if i["class"] == "COLUMN_REF" else i for i, name in pairs]
    return select | {"select_list": named}


def _spelling(name: str, names: Sequence[str]) -> str | None:
    return next((each for each in names if fold(each) == fold(name)), None)
