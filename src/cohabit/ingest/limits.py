"""Bounds on input, far above real use, that keep a load's memory bounded too."""

from cohabit.common.units import MIB
from cohabit.errors import InputError

LINE_BYTES = 16 * MIB
COLUMNS = 4096
NESTING = 32
TOO_DEEP = f"values are nested deeper than the limit of {NESTING} levels"
SHEET_CELLS = 50_000_000
SHEET_BYTES = 2048 * MIB


def line_too_long(source: str, line: int) -> InputError:
    return InputError(
        f"{source}, line {line}: a line or record is longer than the limit"
        f" of {LINE_BYTES // MIB} MiB"
    )


def check_columns(count: int, where: str) -> None:
    if count > COLUMNS:
        raise InputError(
            f"{where}: there are more columns than the limit of {COLUMNS:,}",
            "if a JSON object holds data in its field names, keep it whole with --type NAME=text",
        )


def too_deep(where: str) -> InputError:
    return InputError(f"{where}: {TOO_DEEP}")
