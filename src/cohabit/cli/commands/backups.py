"""The `backup` and `restore` commands."""

from dataclasses import asdict
from typing import Annotated

import typer

from cohabit.cli.commands.upkeep import print_given_up
from cohabit.cli.options import JsonFlag, StoreOption, Text, Texts, argument, flag, option
from cohabit.cli.repeats import App
from cohabit.cli.terminal import opened, print_json, say
from cohabit.common.units import counted, format_bytes

app = App()

_PARTIAL_EXIT_CODE = 3

Dest = Annotated[str, argument("DEST", "A directory, or a URL such as s3://bucket/backup.")]


@app.command()
def backup(
    dest: Dest,
    keep: Annotated[
        Text, option("--keep", "DURATION", "How long superseded backups stay; at first 30d.")
    ] = None,
    verify: Annotated[bool, flag("--verify", "Read all of the backup, to prove it whole.")] = False,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """Copy the store to a directory or a bucket.

    Exits with 3 if the backup is partial, as the store could not read some of its files.
    """
    with opened(store) as target:
        report = target.backup(dest, keep=keep, verify=verify)
    if as_json:
        print_json(asdict(report))
    say(
        f"{report.destination} has {'a part of ' * report.partial}version {report.version},"
        f" with {counted(report.files, 'file')} and {format_bytes(report.bytes)};"
        f" copied {report.copied_files:,} of them,"
        f" {format_bytes(report.copied_bytes)}, in {report.seconds:.2f} s"
        + (f"; pruned {counted(report.pruned, 'old backup')}" if report.pruned else "")
        + ("; verified" if report.verified else "")
    )
    if report.partial:
        raise typer.Exit(_PARTIAL_EXIT_CODE)


@app.command()
def restore(
    dest: Dest,
    config: Annotated[
        Text, option("--config", "FILE", "A TOML file that lists the new store's nodes.")
    ] = None,
    table: Annotated[Texts, option("--table", "TABLE", "Only this one; may be repeated.")] = None,
    as_of: Annotated[
        Text, option("--as-of", "VERSION|TIME", "An earlier backup than the last.")
    ] = None,
    give_up: Annotated[
        bool, flag("--give-up", "Go on without what cannot be read, and say what that was.")
    ] = False,
    store: StoreOption = None,
) -> None:
    """Fill a new store from a backup.

    Exits with 3 if --give-up has had to leave something out.
    """
    with opened(store) as target:
        report = target.restore(dest, config=config, tables=table, as_of=as_of, give_up=give_up)
    print_given_up(report.given_up, dry_run=False)
    say(
        f"restored {'a part of ' * bool(report.given_up)}version {report.version}:"
        f" {counted(len(report.tables), 'table')}, {counted(report.files, 'file')},"
        f" {format_bytes(report.bytes)}, in {report.seconds:.2f} s"
    )
    if report.partial:
        raise typer.Exit(_PARTIAL_EXIT_CODE)
