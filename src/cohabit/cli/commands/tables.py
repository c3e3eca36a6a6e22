"""The commands that change what a table has stored."""

from typing import TYPE_CHECKING, Annotated

from cohabit.cli.input_options import TYPES, column_types
from cohabit.cli.options import (
    BlockSize,
    DryRun,
    GivenTables,
    Layout,
    MemoryLimit,
    Partitioning,
    StoreOption,
    Texts,
    argument,
    flag,
    given_tables,
    option,
)
from cohabit.cli.repeats import App, named_values
from cohabit.cli.startup import keep_arrow_from_pandas
from cohabit.cli.terminal import opened, say
from cohabit.common.units import counted, format_bytes

if TYPE_CHECKING:
    from cohabit.tables.rewrite import RewriteReport

app = App()

_VACUUM = "the old files stay on the disks until `cohabit vacuum`"
_UNDO = "`cohabit undo` takes it back, as the old files stay until `cohabit vacuum`"


@app.command()
def refresh(
    tables: Annotated[list[str] | None, argument("[TABLE...]", "All, unless given.")] = None,
    full: Annotated[bool, flag("--full", "Run the whole query again.")] = False,
    memory_limit: MemoryLimit = None,
    store: StoreOption = None,
) -> None:
    """Bring the tables that were made with --into up to date."""
    keep_arrow_from_pandas()
    with opened(store) as target:
        reports = target.refresh(tables or [], full=full, memory_limit=memory_limit)
    for report in reports:
        if report.how == "current":
            say(f"{report.table} is up to date")
        else:
            say(
                f"refreshed {report.table} {'in part' if report.how == 'part' else 'whole'}:"
                f" {counted(report.rows, 'row')} in place of {report.replaced_rows:,},"
                f" in {report.seconds:.2f} s"
            )
    if not reports:
        say("there is nothing to refresh, as no table was made with --into")


@app.command()
def compact(
    tables: Annotated[list[str] | None, argument("[TABLE...]", "All, unless given.")] = None,
    store: StoreOption = None,
) -> None:
    """Merge each bucket's small files."""
    with opened(store) as target:
        report = target.compact(tables or [])
    say(f"merged {_rewritten(report)}" if report.files else "there is nothing to merge")


@app.command()
def delete(
    table: Annotated[str, argument("TABLE", "The table to delete from.")],
    where: Annotated[str, option("--where", "SQL", "Delete the rows for which this holds.")],
    tables: GivenTables = None,
    dry_run: DryRun = False,
    store: StoreOption = None,
) -> None:
    """Delete some rows of a table."""
    with opened(store) as target:
        report = target.delete(table, where, dry_run=dry_run, tables=given_tables(tables))
    say(
        f"{'would delete' if dry_run else 'deleted'} {counted(report.rows, 'row')}"
        f" from {counted(report.replaced_files, 'file')} of {report.tables[0]}"
        + (f"; {_UNDO}" if report.rows and not dry_run else "")
    )


@app.command()
def alter(
    table: Annotated[str, argument("TABLE", "The table to change.")],
    drop: Annotated[Texts, option("--drop", "COLUMN", "Remove a column.")] = None,
    rename: Annotated[Texts, option("--rename", "OLD=NEW", "Give a column another name.")] = None,
    types: Annotated[Texts, option("--type", "COLUMN=TYPE", TYPES)] = None,
    null: Annotated[
        Texts, option("--null", "[COLUMN=]TEXT", "With --type, a value that becomes null.")
    ] = None,
    dry_run: DryRun = False,
    store: StoreOption = None,
) -> None:
    """Drop, rename or retype columns."""
    new_names = named_values("--rename", rename, "OLD=NEW", "uid=user_id")
    with opened(store) as target:
        report = target.alter(
            table,
            drop=drop[0] if drop and len(drop) == 1 else drop or (),
            rename=new_names,
            types=column_types(types),
            null=null or (),
            dry_run=dry_run,
        )
    rewritten = f"{counted(report.rows, 'row')} in {counted(report.replaced_files, 'file')}"
    if dry_run:
        say(f"would alter {report.tables[0]}, and rewrite {rewritten}")
    else:
        say(f"altered {report.tables[0]}, and rewrote {rewritten}; {_UNDO}")


@app.command()
def drop(
    tables: Annotated[list[str], argument("TABLE...", "The tables to remove.")],
    store: StoreOption = None,
) -> None:
    """Remove tables."""
    with opened(store) as target:
        report = target.drop(tables)
    say(f"dropped {', '.join(report.tables)}, with {counted(report.rows, 'row')}; {_UNDO}")


@app.command()
def rebucket(
    table: Annotated[str, argument("TABLE", "Any table of the group.")],
    buckets: Annotated[int | None, option("--buckets", "N", "Else chosen from the data.")] = None,
    key_type: Annotated[
        str | None, option("--key-type", "TYPE,...", "integer, text, uuid, binary or date.")
    ] = None,
    colocate_with: Annotated[
        str | None, option("--with", "TABLE", "Make the group part of this table's.")
    ] = None,
    everywhere: Annotated[bool, flag("--everywhere", "Put this table on every node.")] = False,
    layout: Layout = None,
    partitioning: Partitioning = None,
    block_size: BlockSize = None,
    store: StoreOption = None,
) -> None:
    """Change a group's buckets, key type or cells, or its partners."""
    with opened(store) as target:
        report = target.rebucket(
            table,
            buckets=buckets,
            key_type=key_type,
            colocate_with=colocate_with,
            everywhere=everywhere,
            layout=layout,
            partitioning=partitioning,
            block_size=block_size,
        )
        now = next(each for each in target.status()["tables"] if each["name"] in report.tables)
    outcome = f"rewrote {_rewritten(report)}" if report.files else "no file had to be rewritten"
    place = "everywhere" if everywhere else counted(now["buckets"], "bucket")
    say(f"{', '.join(report.tables)}: {place}; {outcome}")


def _rewritten(report: "RewriteReport") -> str:
    return (
        f"{counted(report.replaced_files, 'file')} into {report.files:,},"
        f" {format_bytes(report.bytes)}; {_VACUUM}"
    )
