"""The options that several commands share."""

from typing import Annotated, Any

import typer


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
Layout = Annotated[
    str | None, option("--layout", "cells|blocks", "How layers are stored; cells unless given.")
]
Partitioning = Annotated[
    str | None, option("--partitioning", "KIND", "disjoint (the default), rtree or grid.")
]
BlockSize = Annotated[str | None, option("--block-size", "SIZE", "Of blocks; 8MiB unless given.")]
JsonFlag = Annotated[bool, flag("--json", "Print JSON.")]
