"""The `load` command."""

from typing import Annotated

from cohabit.cli.input_options import InputOptions
from cohabit.cli.options import (
    BlockSize,
    Compression,
    GivenTables,
    Layout,
    Partitioning,
    StoreOption,
    Text,
    Texts,
    argument,
    flag,
    given_tables,
    grouped,
    option,
)
from cohabit.cli.repeats import App
from cohabit.cli.startup import keep_arrow_from_pandas
from cohabit.cli.terminal import opened, say
from cohabit.common.units import counted, format_bytes

app = App()


@app.command()
@grouped
def load(
    table: Annotated[str, argument("TABLE", "The table to create or append to.")],
    sources: Annotated[
        list[str], argument("INPUT...", "Files, globs, directories, URLs, or - for standard input.")
    ],
    key: Annotated[
        Texts, option("--key", "COLUMNS", "The columns to partition and sort by.")
    ] = None,
    time: Annotated[
        Text, option("--time", "COLUMN", "The column with each event's time, or two: DATE,CLOCK.")
    ] = None,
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
    replace_where: Annotated[
        Text, option("--replace-where", "SQL", "Swap the rows for which this holds for these.")
    ] = None,
    where: Annotated[
        Text, option("--where", "SQL", "Load only the rows for which this holds.")
    ] = None,
    tables: GivenTables = None,
    unique: Annotated[
        Texts,
        option("--unique", "COLUMNS", "Never hold two rows with the same key and these."),
    ] = None,
    no_compact: Annotated[bool, flag("--no-compact", "Leave small files unmerged.")] = False,
    compression: Compression = None,
    region: Annotated[Text, option("--region", "NAME", "Keep one replica in this region.")] = None,
    spatial: Annotated[bool, flag("--spatial", "A layer of shapes, divided by place.")] = False,
    xy: Annotated[Text, option("--xy", "LON,LAT", "Make points of these two columns.")] = None,
    geometry: Annotated[
        Text, option("--geometry", "COLUMNS", "Of WKT or WKB, the main one first.")
    ] = None,
    crs: Annotated[Text, option("--crs", "CRS", "That of the input, such as EPSG:4326.")] = None,
    layer: Annotated[Text, option("--layer", "NAME", "The layer of a GeoPackage.")] = None,
    make_valid: Annotated[bool, flag("--make-valid", "Repair shapes that are not valid.")] = False,
    layout: Layout = None,
    partitioning: Partitioning = None,
    block_size: BlockSize = None,
    again: Annotated[bool, flag("--again", "Load content that the table already has.")] = False,
    *,
    reading: InputOptions,
    dst: Annotated[
        Text, option("--dst", "earlier|later", "For the hour in which clocks change.")
    ] = None,
    pattern: Annotated[
        Text, option("--pattern", "REGEX", "Read lines by its named groups.")
    ] = None,
    log_format: Annotated[
        Text, option("--log-format", "LINE", "The format from nginx's or Apache's configuration.")
    ] = None,
    dry_run: Annotated[bool, flag("--dry-run", "Show how it is read, and store nothing.")] = False,
    store: StoreOption = None,
) -> None:
    """Add a batch of files to a table."""
    keep_arrow_from_pandas()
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
            unique=unique[0] if unique and len(unique) == 1 else unique,
            replace_where=replace_where,
            where=where,
            tables=given_tables(tables),
            compact=not no_compact,
            compression=compression,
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
            dst=dst,
            pattern=pattern,
            log_format=log_format,
            dry_run=dry_run,
            **reading.arguments(),
        )
    if dry_run:
        from cohabit.cli.preview import show_dry_run

        show_dry_run(report)
        return
    if report.restored_rows:
        say(f"restored {counted(report.restored_rows, 'lost row')} of {report.table}")
    summary = f"loaded {counted(report.rows, 'row')} into {report.table}"
    if report.files:
        summary += f" as {counted(report.files, 'file')}, {format_bytes(report.bytes)},"
    summary += f" in {report.seconds:.2f} s"
    if report.rejected_rows:
        summary += f"; {counted(report.rejected_rows, 'bad row')} kept in {reading.rejects}"
    if report.filtered_rows:
        summary += f"; --where left out {counted(report.filtered_rows, 'row')}"
    if report.duplicate_rows:
        summary += f"; left out {counted(report.duplicate_rows, 'duplicate')}"
    if upsert or replace_where is not None:
        summary += f"; replaced {counted(report.replaced_rows, 'row')}"
    say(summary)
