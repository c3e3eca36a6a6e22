"""The options that say how to read a table, for all commands that take one."""

from dataclasses import dataclass
from typing import Annotated, Any

from cohabit.cli.options import Text, Texts, flag, option
from cohabit.cli.repeats import by_name
from cohabit.errors import UsageError

TYPES = "text, integer, float, decimal(P,S), boolean, date or timestamp."
_TIME_FORMATS = "Like '%d/%m/%Y %H:%M'; day-first, month-first; epoch_s, _ms, _us, _ns; excel."
_FORMATS = "csv, json, log, parquet, arrow, orc, avro or xlsx; else by content."


@dataclass(frozen=True)
class InputOptions:
    """The options for reading input, which become arguments of `Store.load` and `Store.plan`."""

    rejects: Annotated[
        Text, option("--rejects", "FILE", "Keep bad rows here, and read the rest.")
    ] = None
    types: Annotated[Texts, option("--type", "COLUMN=TYPE", TYPES)] = None
    null: Annotated[Texts, option("--null", "[COLUMN=]TEXT", "A spelling of null.")] = None
    timezone: Annotated[Text, option("--timezone", "ZONE", "The zone of times that name none.")] = (
        None
    )
    time_format: Annotated[Text, option("--time-format", "FORMAT", _TIME_FORMATS)] = None
    format: Annotated[Text, option("--format", "FORMAT", _FORMATS)] = None
    encoding: Annotated[Text, option("--encoding", "NAME", "Such as cp1250 or shift_jis.")] = None
    delimiter: Annotated[Text, option("--delimiter", "CHAR", "One character, or tab.")] = None
    decimal: Annotated[Text, option("--decimal", ".|,", "The decimal mark.")] = None
    no_header: Annotated[bool, flag("--no-header", "The first row is data.")] = False
    no_quotes: Annotated[bool, flag("--no-quotes", "Quotes do not enclose fields.")] = False
    names: Annotated[Text, option("--names", "A,B,...", "Names for the columns.")] = None
    sheet: Annotated[Text, option("--sheet", "NAME", "The sheet of a workbook.")] = None

    def arguments(self) -> dict[str, Any]:
        given = {name: value for name, value in vars(self).items() if not name.startswith("no_")}
        types = column_types(self.types)
        return given | {"types": types, "header": not self.no_header, "quotes": not self.no_quotes}


def column_types(given: list[str] | None) -> dict[str, str]:
    return by_name("--type", map(_column_and_type, given or []))


def _column_and_type(given: str) -> tuple[str, str]:
    column, _, kind = given.rpartition("=")
    if not column:
        raise UsageError(f"--type {given} names no column", "write it like --type zip=text")
    return column, kind
