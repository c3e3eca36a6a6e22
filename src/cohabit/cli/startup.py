"""Spares a command the import of pandas, which takes longer than most queries."""

import sys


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
