"""Keeps the plans of recent queries, as planning takes longer than a short query runs."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from datetime import date, datetime
from typing import NamedTuple

from cohabit.common.system.forks import process_lock
from cohabit.query.execution import ResultLayout
from cohabit.query.sql.analyze.statement import Parameters
from cohabit.query.sql.rules.planner import QueryPlan
from cohabit.tables.read.snapshot import StoreSnapshot

_MOST_PLANS = 64
_PLAIN_VALUES = (type(None), bool, int, float, str, bytes, date, datetime)


class SqlRequest(NamedTuple):
    """A query as the user gave it."""

    text: str
    parameters: Parameters = None
    timezone: str | None = None


class Planned(NamedTuple):
    """A plan and its result's layout. They hold no lease, so they keep no file from `vacuum`."""

    plan: QueryPlan
    layout: ResultLayout
    is_lasting: bool
    """Whether the plan stays right until the store changes."""
    is_analysed: bool


_plans: OrderedDict[Hashable, Planned] = OrderedDict()
_lock = process_lock()


def planned(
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
    with _lock:
        found = _plans.pop(key, None)
    found = found or make()
    with _lock:
        if found.is_lasting:
            _plans[key] = found
        if len(_plans) > _MOST_PLANS:
            _plans.popitem(last=False)
    return found
