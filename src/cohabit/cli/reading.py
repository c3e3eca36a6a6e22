"""The options that say how to read a table, for all commands that take one."""

from typing import Annotated

from cohabit.cli.options import flag, option
from cohabit.errors import UsageError

Text = str | None
Texts = list[str] | None

Types = Annotated[
    Texts,
    option(
        "--type",
        "COLUMN=TYPE",
        "text, integer, float, decimal(P,S), boolean, date or timestamp.",
    ),
]
Null = Annotated[Texts, option("--null", "[COLUMN=]TEXT", "A spelling of null.")]
TimeFormat = Annotated[
    Text,
    option(
        "--time-format",
        "FORMAT",
        "Like '%d/%m/%Y %H:%M'; day-first, month-first; epoch_s, _ms, _us, _ns; excel.",
    ),
]
Format = Annotated[
    Text,
    option("--format", "FORMAT", "csv, json, log, parquet, arrow or xlsx; else by content."),
]
Encoding = Annotated[Text, option("--encoding", "NAME", "Such as cp1250 or shift_jis.")]
Delimiter = Annotated[Text, option("--delimiter", "CHAR", "One character, or tab.")]
Decimal = Annotated[Text, option("--decimal", ".|,", "The decimal mark.")]
NoHeader = Annotated[bool, flag("--no-header", "The first row is data.")]
Names = Annotated[Text, option("--names", "A,B,...", "Names for the columns.")]
Timezone = Annotated[Text, option("--timezone", "ZONE", "The zone of times that name none.")]
Rejects = Annotated[Text, option("--rejects", "FILE", "Keep bad rows here, and read the rest.")]
Sheet = Annotated[Text, option("--sheet", "NAME", "The sheet of a workbook.")]


def by_column(types: Texts) -> dict[str, str]:
    return dict(map(_column_and_type, types or []))


def _column_and_type(given: str) -> tuple[str, str]:
    column, _, kind = given.rpartition("=")
    if not column:
        raise UsageError(f"--type {given} names no column", "write it like --type zip=text")
    return column, kind
