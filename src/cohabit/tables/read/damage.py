"""Turns whatever is wrong with a run's content into an error that names the file.

Checksums prove only that a file is the one that was stored. It may have been damaged before, as
in someone else's backup.
"""

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import names, wkb
from cohabit.errors import StoreError
from cohabit.tables.layout.key_directory import DamageError

_OF_DECODING = (DamageError, pa.ArrowException, OSError, UnicodeDecodeError)
_ADVICE = "delete those rows by their other columns, or replace the table"


class DamagedRunError(StoreError):
    """A run's content is not valid, though its checksums match."""

    def __init__(self, file: str, reason: str) -> None:
        super().__init__(
            f"{file} is damaged, though its checksums match: {reason}",
            "`cohabit repair` writes it again if its rows are intact;"
            " otherwise `cohabit repair --give-up` goes on without it",
        )
        self.reason = reason
        self.args = file, reason


def invalid_text(column: str) -> str:
    """Describe text that is not UTF-8. That is no proof of damage: earlier releases stored it."""
    return f"text that is not UTF-8 in column {names.show(column)}; {_ADVICE}"


def deep_shape(column: str) -> str:
    """Describe a shape that might overflow the stack in GEOS. Earlier releases stored those too."""
    return f"shapes nested over {wkb.MOST_LEVELS:,} deep in column {names.show(column)}; {_ADVICE}"


class blaming:
    """Reports the errors of decoding as damage to a run. It is faster than a generator."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not isinstance(error, _OF_DECODING):
            return
        # `repair --give-up` drops damaged files, so no passing fault may be taken for damage.
        # Parquet's own errors are plain OSErrors with no number.
        is_passing = isinstance(error, OSError) and (type(error) is not OSError or error.errno)
        if not (is_passing or isinstance(error, MemoryError)):
            raise DamagedRunError(self._run.file.name, str(error).partition("\n")[0]) from None
