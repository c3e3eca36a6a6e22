"""Spares a command the imports and waits that take longer than most queries."""

import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any


class _NoPandas:
    """An import hook that says that pandas is not installed."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def keep_arrow_from_pandas() -> None:
    """Make Arrow believe that pandas is not installed.

    Arrow looks for it once, at its first conversion from Python, and remembers.
    """
    import pyarrow as pa

    sys.meta_path.insert(0, hook := _NoPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(hook)


class _PlainValues:
    """Stands in for Typer's validator of one option, and makes that only for a value to convert."""

    def __init__(self, param: Any) -> None:
        self._validator = param.get_runtime_param
        self._kind = param.type_descriptor.validation_annotation

    def __call__(self) -> "_PlainValues":
        return self

    def __getattr__(self, name: str) -> Any:
        return getattr(self._validator(), name)

    def coerce(self, value: Any, **context: Any) -> Any:
        is_text = self._kind is str and isinstance(value, str) and value.isascii()
        return value if value is None or is_text else self._validator().coerce(value, **context)


def spare_plain_values(params: Iterable[Any]) -> None:
    """Keep Typer from importing pydantic for options that are absent, or are plain text."""
    for param in params:
        # Another Typer may work otherwise, and is then only slower.
        with suppress(AttributeError):
            if not isinstance(param.get_runtime_param, _PlainValues):
                param.get_runtime_param = _PlainValues(param)


def start_duckdb() -> None:
    """Have another core start DuckDB and list its functions, while this one imports the planner."""
    from cohabit.query.sql.trees.functions import function_catalog

    def start() -> None:
        # The query will meet the same error, and report it.
        with suppress(Exception):
            function_catalog()

    threading.Thread(target=start).start()
