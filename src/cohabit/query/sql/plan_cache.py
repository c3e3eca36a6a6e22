"""Keeps the plans of recent queries, as planning takes longer than a short query runs."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

from cohabit.files.runtime.caches import Caches, RecentItems
from cohabit.query.plan.layout import ResultLayout
from cohabit.query.sql.analyze.statement import Parameters
from cohabit.query.sql.rules.planner import Tiered
from cohabit.tables.read.snapshot import StoreSnapshot

_PLAIN_VALUES = (type(None), bool, int, float, str, bytes, date, datetime)


class SqlRequest(NamedTuple):
    """A query as the user gave it."""

    text: str
    parameters: Parameters = None
    timezone: str | None = None


class Planned(NamedTuple):
    """A plan and its result's layout. They hold no lease, so they keep no file from `vacuum`."""

    plan: Tiered
    layout: ResultLayout
    is_lasting: bool
    """Whether the plan stays right until the store changes."""
    is_analysed: bool


class _Plans(RecentItems[Planned]):
    """Plans by their query and the version of the store."""

    most = 64


def planned(
    caches: Caches,
    request: SqlRequest,
    tables: StoreSnapshot,
    is_distributed: bool,
    make: Callable[[], Planned],
) -> Planned:
    text, parameters, timezone = request
    if not (isinstance(text, str) and isinstance(parameters, dict | list | tuple | None)):
        return make()
    given = parameters.values() if isinstance(parameters, Mapping) else parameters or ()
    if not (tables.identity and all(type(each) in _PLAIN_VALUES for each in given)):
        return make()
    key = (text, repr(parameters), timezone, tables.identity, is_distributed)
    plans = caches.get(_Plans)
    with suppress(KeyError):
        return plans[key]
    found = make()
    if found.is_lasting:
        plans[key] = found
    return found
