"""A call of a query method, in the form in which a derived table remembers it."""

import base64
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from cohabit.catalog.records import Derivation
from cohabit.common import arrays, names
from cohabit.common.feedback import notice
from cohabit.common.units import with_minutes
from cohabit.tables.derived import from_json, input_version, is_made_from

if TYPE_CHECKING:
    from cohabit.query.plan.layout import ResultLayout

_MAY_VARY = re.compile(r"\(|current_|localtime|sample", re.IGNORECASE)
_DURATIONS = {"gap", "max_length", "within"}


class Recipe(NamedTuple):
    """A method of the `Store`, and the arguments that it was given."""

    method: str
    arguments: Mapping[str, Any]

    @classmethod
    def of(cls, derivation: Derivation) -> "Recipe":
        arguments = from_json(derivation.arguments)
        # A table that was made with a gap of 30M keeps its minutes, though that is refused now.
        for name in _DURATIONS & arguments.keys():
            if isinstance(arguments[name], str):
                arguments[name] = arguments[name].lower()
        if derivation.method == "sql" and arguments["*"]:
            arguments["*"][0] = with_minutes(arguments["*"][0])
        return cls(derivation.method, arguments)

    def derivation(
        self, table: str, layout: "ResultLayout", key: list[str] | None, time: str | None
    ) -> Derivation | None:
        """Build the record by which `table` is refreshed.

        Return None, with a notice, if the query cannot be run again.
        """
        inputs = layout.inputs
        if self.arguments.get("tables") and self.method == "sql":
            notice(f"{names.show(table)} cannot be refreshed, as a table came with its query")
            return None
        try:
            arguments = _to_json(self.arguments)
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            notice(f"{names.show(table)} cannot be refreshed, as a parameter cannot be stored")
            return None
        for source in inputs:
            with source.view.read() as db:
                if is_made_from(db, source.record.name, table):
                    notice(f"{names.show(table)} cannot be refreshed, as it is made from itself")
                    return None
        read = {each.record.name: input_version(each) for each in inputs}
        is_repeatable = not any(map(_may_vary, _texts([self.arguments, layout.stored_sql])))
        return Derivation(self.method, arguments, key, time, read, is_repeatable, layout.stored_sql)


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _may_vary(text: str) -> bool:
    """Return whether text may be SQL whose value varies. A false yes only slows a refresh."""
    if not _MAY_VARY.search(text):
        return False
    from cohabit.query.sql.trees.functions import may_vary

    return may_vary(text)


def _to_json(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return list(map(_to_json, value))
    if isinstance(value, Mapping):
        return {"items": [[_to_json(key), _to_json(item)] for key, item in value.items()]}
    column = pa.array([value])
    if column[0].as_py() != value:
        raise ValueError(value)
    return {"arrow": base64.b64encode(arrays.to_ipc(pa.table([column], [""]), None)).decode()}
