"""The `backup` and `restore` commands."""

from dataclasses import asdict
from typing import Annotated

from cohabit.cli.options import JsonFlag, StoreOption, Text, Texts, argument, flag, option
from cohabit.cli.repeats import App
from cohabit.cli.terminal import opened, print_json, say
from cohabit.common.units import counted, format_bytes

app = App()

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
    """Copy the store to a directory or a bucket."""
    with opened(store) as target:
        report = target.backup(dest, keep=keep, verify=verify)
    if as_json:
        print_json(asdict(report))
    say(
        f"{report.destination} has version {report.version}, with {counted(report.files, 'file')}"
        f" and {format_bytes(report.bytes)}; copied {report.copied_files:,} of them,"
        f" {format_bytes(report.copied_bytes)}, in {report.seconds:.2f} s"
        + (f"; pruned {counted(report.pruned, 'old backup')}" if report.pruned else "")
        + ("; verified" if report.verified else "")
    )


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
    store: StoreOption = None,
) -> None:
    """Fill a new store from a backup."""
    with opened(store) as target:
        report = target.restore(dest, config=config, tables=table, as_of=as_of)
    say(
        f"restored version {report.version}: {counted(len(report.tables), 'table')},"
        f" {counted(report.files, 'file')}, {format_bytes(report.bytes)}, in {report.seconds:.2f} s"
    )
