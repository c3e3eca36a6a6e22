"""Cohabit keeps related data on the same machines, so that joins and sessions need no shuffle."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cohabit.errors import CohabitError, ConflictError, InputError, StoreError, UsageError

if TYPE_CHECKING:
    from cohabit.common.feedback import Progress
    from cohabit.grouping.plan import FilePlan
    from cohabit.query.derived.refresh import RefreshReport
    from cohabit.query.execution import Stats
    from cohabit.query.result import MapResult, Result
    from cohabit.query.sql.explain import Explanation
    from cohabit.query.sql.result import SqlResult
    from cohabit.store import Store
    from cohabit.tables.publish import LoadReport
    from cohabit.tables.rewrite import RewriteReport

__version__ = "0.1.0"

__all__ = [
    "CohabitError",
    "ConflictError",
    "Explanation",
    "FilePlan",
    "InputError",
    "LoadReport",
    "MapResult",
    "RefreshReport",
    "Result",
    "RewriteReport",
    "SqlResult",
    "Stats",
    "Store",
    "StoreError",
    "UsageError",
    "open",
]

# Imported on first use, so that `cohabit --help` does not wait for Arrow.
_HOMES = {
    "Explanation": "cohabit.query.sql.explain",
    "FilePlan": "cohabit.grouping.plan",
    "LoadReport": "cohabit.tables.publish",
    "MapResult": "cohabit.query.result",
    "RefreshReport": "cohabit.query.derived.refresh",
    "Result": "cohabit.query.result",
    "RewriteReport": "cohabit.tables.rewrite",
    "SqlResult": "cohabit.query.sql.result",
    "Stats": "cohabit.query.execution",
    "Store": "cohabit.store",
}


def open(
    path: str | os.PathLike[str] | None = None, *, progress: "Progress | None" = None
) -> "Store":
    """The store at `path`, else at COHABIT_STORE, else at `./.cohabit`. It need not exist yet.

    `progress` is called during long work, with a stage's name and the share of it that is done.
    """
    from cohabit.store import Store

    return Store(path, progress=progress)


def __getattr__(name: str) -> Any:
    if name == "dbapi":
        return import_module("cohabit.dbapi")
    if name not in _HOMES:
        raise AttributeError(f"module 'cohabit' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
