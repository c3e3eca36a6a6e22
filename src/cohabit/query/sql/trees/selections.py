"""Tells whether a query does nothing but pick columns of one table."""

from functools import lru_cache

from cohabit.query.duck.databases import sealed
from cohabit.query.duck.text import fold
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node


@lru_cache(256)
def only_picks_columns(text: str, table: str) -> bool:
    """Return whether a query gives each row of `table` once, with columns under their own names."""
    try:
        with sealed() as connection:
            (query,) = syntax.parse(connection, text)
    except (syntax.NotParsedError, ValueError):
        return False
    source, items = query.get("from_table", {}), query.get("select_list", [])
    orders = [each for each in query["modifiers"] if each["type"] == "ORDER_MODIFIER"]
    if query != syntax.select(items, source, modifiers=orders) or source["type"] != "BASE_TABLE":
        return False
    if source != syntax.table(source["table_name"], source["alias"]):
        return False
    owner = fold(source["alias"] or source["table_name"])
    return fold(source["table_name"]) == fold(table) and all(_is_own(i, owner) for i in items)


def _is_own(item: Node, owner: str) -> bool:
    if item["class"] == "STAR":
        left_out = {name: item[name] for name in item if name.endswith("exclude_list")}
        star = syntax.star(item["relation_name"]) | left_out
        return item == star and fold(item["relation_name"]) in ("", owner)
    if item["class"] != "COLUMN_REF":
        return False
    *path, name = map(fold, item["column_names"])
    return path in ([], [owner]) and fold(item["alias"]) in ("", name)
