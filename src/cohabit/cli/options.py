"""The options that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Annotated, Any

import typer

from cohabit.cli.repeats import named_values

Text = str | None
Texts = list[str] | None


def option(name: str, metavar: str, description: str, *more_names: str) -> Any:
    return typer.Option(name, *more_names, metavar=metavar, help=description, show_default=False)


def flag(name: str, description: str, *more_names: str) -> Any:
    return typer.Option(name, *more_names, help=description, show_default=False)


def argument(metavar: str, description: str) -> Any:
    return typer.Argument(metavar=metavar, help=description, show_default=False)


StoreOption = Annotated[
    str | None, option("--store", "DIR", "The store; else COHABIT_STORE, else ./.cohabit.")
]
DryRun = Annotated[bool, flag("--dry-run", "Show what would be done, and change nothing.")]
Compression = Annotated[
    str | None,
    option("--compression", "CODEC", "Of Parquet: snappy unless zstd, lz4, gzip or none."),
]
MemoryLimit = Annotated[
    str | None, option("--memory-limit", "SIZE", "Use no more than this, such as 2GB.")
]
Layout = Annotated[
    str | None, option("--layout", "cells|blocks", "How layers are stored; cells unless given.")
]
Partitioning = Annotated[
    str | None, option("--partitioning", "KIND", "disjoint (the default), rtree or grid.")
]
BlockSize = Annotated[str | None, option("--block-size", "SIZE", "Of blocks; 8MiB unless given.")]
JsonFlag = Annotated[bool, flag("--json", "Print JSON.")]
GivenTables = Annotated[Texts, option("--table", "NAME=FILE", "Read a file as a table, unloaded.")]


def given_tables(given: Texts) -> dict[str, str]:
    return named_values("--table", given, "NAME=FILE", "mine=mine.csv")


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options, whose fields Typer then sees as its own."""
    declared = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in declared if is_dataclass(p.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @wraps(command)
    def call(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{member: given.pop(member) for member in members[name]})
        command(**given)

    flat = [each for p in declared for each in members.get(p.name, {p.name: p}).values()]
    flat = [each.replace(kind=each.KEYWORD_ONLY) for each in flat]
    call.__annotations__ = {each.name: each.annotation for each in flat}
    vars(call)["__signature__"] = inspect.Signature(flat)
    return call
