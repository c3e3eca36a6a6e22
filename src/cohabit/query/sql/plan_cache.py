"""Keeps the plans of recent queries, as planning takes longer than a short query runs.

A plan serves again after commits to other tables, and for other values in its filters. Those are
parameters, or the literals in which a query differs from the last one like it.
"""

from bisect import bisect
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import NamedTuple
from uuid import UUID

from cohabit.errors import UsageError
from cohabit.files.runtime.caches import Caches, RecentItems
from cohabit.query.duck.queries import Literal
from cohabit.query.duck.text import placeholder, split_at_literals
from cohabit.query.sql.analyze.statement import Parameters, by_name
from cohabit.query.sql.rebinding import KeptPlan, Planned
from cohabit.query.sql.rules.planning import Machines
from cohabit.tables.read.snapshot import StoreSnapshot

_PLAIN_VALUES = {
    *(type(None), bool, int, float, Decimal, str, bytes, UUID),
    *(date, datetime, time, timedelta),
}
_INTEGER_BOUNDS = [-(2**127), -(2**63), -(2**31), 2**31, 2**32, 2**63, 2**64, 2**127]


class SqlRequest(NamedTuple):
    """A query as the user gave it."""

    text: str
    parameters: Parameters = None
    timezone: str | None = None


class _Plans(RecentItems[KeptPlan | None]):
    """Plans by their query. None stands for a text whose literals cannot be made parameters."""

    most = 128


class _Literals(RecentItems[tuple[list[str | int], set[int]]]):
    """By the text around them, the last literals that were seen, and which of them vary."""

    most = 128


class PlanCache:
    """Finds a plan for a query of one snapshot, or has one made."""

    def __init__(
        self,
        caches: Caches,
        tables: StoreSnapshot,
        machines: Machines,
        make: Callable[[SqlRequest], Planned],
    ) -> None:
        self._plans, self._literals = caches.get(_Plans), caches.get(_Literals)
        self._tables, self._machines, self._make = tables, machines, make

    def planned(self, request: SqlRequest) -> Planned:
        if not (self._tables.identity and _is_plain(request)):
            return self._make(request)
        values = by_name(request.parameters)
        exact, general = self._key(request, repr(values)), self._general_key(request)
        if found := self._reused(exact, values):
            return found
        if found := self._reused(general, values) if values else self._by_literals(request):
            return found
        found = self._make(request)
        if found.is_lasting:
            self._plans[exact] = kept = KeptPlan(found, values, self._tables.identity)
            if values:
                self._plans[general] = kept
        return found

    def _by_literals(self, request: SqlRequest) -> Planned | None:
        """Return a plan in which the literals that vary are parameters, if there can be one."""
        around, literals = split_at_literals(request.text)
        if not (varying := self._varying(around, literals)):
            return None
        values = {placeholder(at): Literal(literals[at]) for at in sorted(varying)}
        spelled = [
            f"${placeholder(at)}" if at in varying else Literal(each).text
            for at, each in enumerate(literals)
        ]
        text = "".join(part + each for part, each in zip(around, [*spelled, ""], strict=True))
        key = self._general_key(request := SqlRequest(text, values, request.timezone))
        with suppress(KeyError):
            if self._plans[key] is None:
                return None
        if found := self._reused(key, values):
            return found
        # If the query is at fault, planning its own text says so in its own words.
        with suppress(UsageError):
            if (made := self._make(request)).is_lasting and self._tables.identity:
                kept = KeptPlan(made, values, self._tables.identity)
                if kept.free == values.keys() and (found := kept.with_values(values)):
                    self._plans[key] = kept
                    return found
        self._plans[key] = None
        return None

    def _varying(self, around: tuple[str, ...], literals: list[str | int]) -> set[int]:
        """Record a query's literals, and return the places of those that have been changing."""
        try:
            last, varying = self._literals[around]
        except KeyError:
            last, varying = literals, set()
        changed = {at for at, each in enumerate(literals) if each != last[at]}
        varying = varying if changed <= varying else changed
        self._literals[around] = literals, varying
        return varying

    def _reused(self, key: Hashable, values: Mapping[str, object]) -> Planned | None:
        try:
            kept = self._plans[key]
        except KeyError:
            return None
        if kept is not None and kept.identity != self._tables.identity:
            kept = kept.moved_to(self._tables)
            if kept is not None:
                self._plans[key] = kept
        return None if kept is None else kept.with_values(values)

    def _general_key(self, request: SqlRequest) -> Hashable:
        values = by_name(request.parameters)
        return self._key(request, tuple((name, _kind(each)) for name, each in values.items()))

    def _key(self, request: SqlRequest, values: Hashable) -> Hashable:
        return request.text, values, request.timezone, self._machines


def _is_plain(request: SqlRequest) -> bool:
    """Return whether a query's values cannot change, and are told apart by their `repr`."""
    text, parameters, _ = request
    if not (isinstance(text, str) and isinstance(parameters, dict | list | tuple | None)):
        return False
    return all(type(each) in _PLAIN_VALUES for each in by_name(parameters).values())


def _kind(value: object) -> tuple[type, object]:
    """Return what DuckDB chooses a value's type by."""
    value = value.value if isinstance(value, Literal) else value
    if isinstance(value, int):
        return type(value), bisect(_INTEGER_BOUNDS, value)
    if isinstance(value, Decimal):
        return Decimal, (len(value.as_tuple().digits), value.as_tuple().exponent)
    return type(value), getattr(value, "tzinfo", None) is None
