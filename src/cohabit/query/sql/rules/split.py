"""What a rule makes of a query whose top is not local."""

from dataclasses import dataclass

from cohabit.query.duck import syntax
from cohabit.query.duck.binder import by_position
from cohabit.query.duck.syntax import Node


@dataclass(frozen=True)
class Split:
    """A query as a part for each bucket and a merge of those."""

    part: Node
    """Runs on each bucket."""
    merge: Node
    """Gives the query's result from the rows of all the parts."""
    must_be_local: Node
    """The split is right if this is."""


def part_column(table: str, index: int) -> Node:
    return syntax.column(table, by_position(index))


def all_columns(table: str, names: list[str]) -> Node:
    items = [syntax.aliased(part_column(table, at), name) for at, name in enumerate(names)]
    return syntax.select(items, syntax.table(table))
