"""Gives a DuckDB the spatial functions, when it first meets a query that may call one."""

import re
from typing import Any

import duckdb

from cohabit.common.system.forks import process_lock
from cohabit.query.duck.databases import Connection, run

_CALL = re.compile(r'(?i)\b(?:cohabit_\w*)?st_\w+"?\s*[(/-]')
_installing = process_lock()


def prepare_for(connection: Connection, sql: str) -> None:
    if not _CALL.search(sql):
        return
    with _installing:
        try:
            run(connection, "SELECT cohabit_has_shapes()")
        except duckdb.CatalogException:
            from cohabit.query.duck.spatial.callbacks import CALLBACKS
            from cohabit.query.duck.spatial.catalog import definitions

            options: dict[str, Any] = {"type": "arrow", "null_handling": "special"}
            for name, (function, parameters, result) in CALLBACKS.items():
                connection.create_function(name, function, [*parameters], result, **options)
            run(connection, definitions())
