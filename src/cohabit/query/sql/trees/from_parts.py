"""Finds and replaces the tables and joins of a FROM clause."""

from collections.abc import Iterator

from cohabit.query.duck.text import fold
from cohabit.query.sql.trees.syntax import Node

Path = tuple[str, ...]
"""The way from a FROM clause to one of its parts, as `left` and `right`."""

_KEPT_SIDES = {"INNER": ("left", "right"), "RIGHT": ("right",), "FULL": ()}
"""The sides of a join that a later filter may as well be applied to. For the others it is left."""
_MATCHED_SIDES = {"INNER": ("left", "right"), "RIGHT": ("left",), "FULL": ()}
"""The sides of a join whose rows count only if they match. For the others it is right."""


def part_at(select: Node, path: Path) -> Node:
    node: Node = select["from_table"]
    for side in path:
        node = node[side]
    return node


def leaves(node: Node, path: Path = ()) -> Iterator[tuple[Node, Path]]:
    """Yield the tables and subqueries of a FROM clause."""
    if node["type"] != "JOIN":
        yield node, path
    for side in ("left", "right") if node["type"] == "JOIN" else ():
        yield from leaves(node[side], (*path, side))


def alias_of(table: Node) -> str:
    called = table.get("function", {}).get("function_name", "")
    return fold(table["alias"] or table.get("table_name", called))


def keeps(join: Node, side: str) -> bool:
    """Return whether a filter after a join may be applied to one of its sides first."""
    is_plain = join["ref_type"] in ("REGULAR", "CROSS", "NATURAL")
    is_plain = is_plain or (join["ref_type"], side) == ("ASOF", "left")
    return is_plain and not join["sample"] and side in _KEPT_SIDES.get(join["join_type"], ("left",))


def only_matches(join: Node, side: str) -> bool:
    """Return whether the rows of one side of a join have no effect unless they match."""
    return side in _MATCHED_SIDES.get(join["join_type"], ("right",))


def with_part(select: Node, path: Path, part: Node) -> Node:
    if not path:
        return select | {"from_table": part}
    return with_part(select, path[:-1], part_at(select, path[:-1]) | {path[-1]: part})
