"""What a rule makes of a query whose top is not local."""

from dataclasses import dataclass

from cohabit.query.duck import syntax
from cohabit.query.duck.binder import by_position
from cohabit.query.duck.syntax import Node


@dataclass(frozen=True)
class Split:
    """A query as a part for each bucket and a merge of those."""

    part: Node
    """The query that runs on each bucket."""
    merge: Node
    """The query that gives the result from the rows of all the parts."""
    must_be_local: Node
    """The query that has to be local for the split to be right."""


def part_column(table: str, index: int) -> Node:
    return syntax.column(table, by_position(index))


def all_columns(table: str, names: list[str]) -> Node:
    items = [syntax.aliased(part_column(table, at), name) for at, name in enumerate(names)]
    return syntax.select(items, syntax.table(table))
