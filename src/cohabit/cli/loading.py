"""The `load` command."""

from typing import Annotated

import typer

from cohabit.cli import reading
from cohabit.cli.options import BlockSize, Layout, Partitioning, StoreOption, argument, flag, option
from cohabit.cli.reading import Text, Texts
from cohabit.cli.terminal import opened, say
from cohabit.common.units import counted, format_bytes

app = typer.Typer()


@app.command()
def load(
    table: Annotated[str, argument("TABLE", "The table to create or append to.")],
    sources: Annotated[
        list[str], argument("INPUT...", "Files, globs, directories, URLs, or - for standard input.")
    ],
    key: Annotated[
        Texts, option("--key", "COLUMNS", "The columns to partition and sort by.")
    ] = None,
    time: Annotated[Text, option("--time", "COLUMN", "The column with each event's time.")] = None,
    colocate_with: Annotated[Text, option("--with", "TABLE", "Keep it beside this table.")] = None,
    replace: Annotated[
        bool, flag("--replace", "Swap the table's rows for these, atomically.")
    ] = False,
    buckets: Annotated[int | None, option("--buckets", "N", "Else chosen from the data.")] = None,
    no_colocate: Annotated[
        bool, flag("--no-colocate", "Partition, but place without locators.")
    ] = False,
    everywhere: Annotated[
        bool, flag("--everywhere", "A small table, with a copy on every node.")
    ] = False,
    upsert: Annotated[bool, flag("--upsert", "Replace the rows that have the same keys.")] = False,
    no_compact: Annotated[bool, flag("--no-compact", "Leave small files unmerged.")] = False,
    region: Annotated[Text, option("--region", "NAME", "Keep one replica in this region.")] = None,
    spatial: Annotated[bool, flag("--spatial", "A layer of shapes, divided by place.")] = False,
    xy: Annotated[Text, option("--xy", "LON,LAT", "Make points of these two columns.")] = None,
    geometry: Annotated[Text, option("--geometry", "COLUMN", "The column of WKT or WKB.")] = None,
    crs: Annotated[Text, option("--crs", "CRS", "That of the input, such as EPSG:4326.")] = None,
    layer: Annotated[Text, option("--layer", "NAME", "The layer of a GeoPackage.")] = None,
    make_valid: Annotated[bool, flag("--make-valid", "Repair shapes that are not valid.")] = False,
    layout: Layout = None,
    partitioning: Partitioning = None,
    block_size: BlockSize = None,
    again: Annotated[bool, flag("--again", "Load content that the table already has.")] = False,
    rejects: reading.Rejects = None,
    types: reading.Types = None,
    null: reading.Null = None,
    timezone: reading.Timezone = None,
    time_format: reading.TimeFormat = None,
    dst: Annotated[
        Text, option("--dst", "earlier|later", "For the hour in which clocks change.")
    ] = None,
    format: reading.Format = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
    no_header: reading.NoHeader = False,
    names: reading.Names = None,
    pattern: Annotated[
        Text, option("--pattern", "REGEX", "Read lines by its named groups.")
    ] = None,
    sheet: reading.Sheet = None,
    store: StoreOption = None,
) -> None:
    """Add a batch of files to a table."""
    with opened(store) as target:
        report = target.load(
            table,
            sources,
            key=key[0] if key and len(key) == 1 else key,
            time=time,
            colocate_with=colocate_with,
            replace=replace,
            buckets=buckets,
            colocate=False if no_colocate else None,
            everywhere=everywhere or None,
            upsert=upsert,
            compact=not no_compact,
            region=region,
            spatial=spatial,
            xy=xy,
            geometry=geometry,
            crs=crs,
            layer=layer,
            make_valid=make_valid,
            layout=layout,
            partitioning=partitioning,
            block_size=block_size,
            again=again,
            rejects=rejects,
            types=reading.by_column(types),
            null=null,
            timezone=timezone,
            time_format=time_format,
            dst=dst,
            format=format,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            header=not no_header,
            names=names,
            pattern=pattern,
            sheet=sheet,
        )
    written = (
        f" as {counted(report.files, 'file')}, {format_bytes(report.bytes)},"
        if report.files
        else ""
    )
    rejected = f"; {counted(report.rejected_rows, 'bad row')} kept in {rejects}"
    if report.restored_rows:
        say(f"restored {counted(report.restored_rows, 'lost row')} of {report.table}")
    say(
        f"loaded {counted(report.rows, 'row')} into {report.table}{written}"
        f" in {report.seconds:.2f} s{rejected if report.rejected_rows else ''}"
        + f"; replaced {counted(report.replaced_rows, 'row')}"
        * upsert
    )
