"""The `sessionize` and `join` commands."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from cohabit.cli.options import StoreOption, argument, flag, option
from cohabit.cli.terminal import opened, say
from cohabit.common.units import counted
from cohabit.errors import UsageError

if TYPE_CHECKING:
    from cohabit.query.result import Result
    from cohabit.store import Store

app = typer.Typer()

Text = str | None
Output = Annotated[Text, option("--output", "FILE", "Write a .parquet, .csv or .jsonl file.", "-o")]
Into = Annotated[Text, option("--into", "TABLE", "Store the result, beside its inputs.")]
Replace = Annotated[bool, flag("--replace", "Let --into replace a table.")]
Escape = Annotated[
    bool, flag("--escape-formulas", "Put ' before CSV cells that a spreadsheet would run.")
]


@dataclass(frozen=True)
class _Delivery:
    output: str | None
    into: str | None
    replace: bool
    escape_formulas: bool


@app.command()
def sessionize(
    tables: Annotated[list[str], argument("TABLE...", "One or more tables of events.")],
    gap: Annotated[
        str, option("--gap", "DURATION", "A longer pause ends a session; 30m unless given.")
    ] = "30m",
    agg: Annotated[
        list[str] | None, option("--agg", "SQL", 'Such as "sum(amount) as spent".')
    ] = None,
    label: Annotated[
        bool, flag("--label", "Give the events, each with its session's number.")
    ] = False,
    where: Annotated[
        Text, option("--where", "SQL", "Use only the events for which this holds.")
    ] = None,
    output: Output = None,
    into: Into = None,
    replace: Replace = False,
    escape_formulas: Escape = False,
    store: StoreOption = None,
) -> None:
    """Cut each key's events into sessions."""
    _deliver(
        store,
        lambda target: target.sessionize(tables, gap=gap, agg=agg or (), label=label, where=where),
        _Delivery(output, into, replace, escape_formulas),
    )


@app.command()
def join(
    left: Annotated[str, argument("LEFT", "A table.")],
    right: Annotated[str, argument("RIGHT", "Another, or the same.")],
    how: Annotated[
        str, option("--how", "KIND", "inner (the default), left, right, full, semi or anti.")
    ] = "inner",
    on: Annotated[
        Text, option("--on", "A,B=C", "Join on these columns instead of the keys.")
    ] = None,
    columns: Annotated[Text, option("--columns", "A,B,...", "Give only these columns.")] = None,
    where: Annotated[
        Text, option("--where", "SQL", "Keep the joined rows for which this holds.")
    ] = None,
    left_where: Annotated[
        Text, option("--left-where", "SQL", "Filter LEFT before the join.")
    ] = None,
    right_where: Annotated[
        Text, option("--right-where", "SQL", "Filter RIGHT before the join.")
    ] = None,
    suffix: Annotated[
        str, option("--suffix", "TEXT", "For RIGHT's clashing names; _right unless given.")
    ] = "_right",
    output: Output = None,
    into: Into = None,
    replace: Replace = False,
    escape_formulas: Escape = False,
    store: StoreOption = None,
) -> None:
    """Join two tables on their keys."""
    _deliver(
        store,
        lambda target: target.join(
            left,
            right,
            how,
            on=on,
            columns=columns,
            where=where,
            left_where=left_where,
            right_where=right_where,
            suffix=suffix,
        ),
        _Delivery(output, into, replace, escape_formulas),
    )


def _deliver(store: str | None, query: "Callable[[Store], Result]", delivery: _Delivery) -> None:
    if delivery.output is not None and delivery.into is not None:
        raise UsageError("-o and --into both say where the result goes", "give one of them")
    if delivery.replace and delivery.into is None:
        raise UsageError("--replace goes with --into")
    preview = None
    with opened(store) as target:
        result = query(target)
        if delivery.into is not None:
            result.into(delivery.into, replace=delivery.replace)
        elif delivery.output not in (None, "-"):
            result.write(str(delivery.output), escape_formulas=delivery.escape_formulas)
        elif delivery.output == "-" or not sys.stdout.isatty():
            result.write(sys.stdout.buffer, escape_formulas=delivery.escape_formulas)
        else:
            from cohabit.cli.preview import Preview

            preview = Preview(result)
        stats = result.stats
    if preview is not None:
        preview.show()
    sys.stdout.flush()
    # Rounded down, so that 100% means every task.
    local = 100 * stats.local_tasks // stats.tasks if stats.tasks else 100
    say(
        f"{counted(stats.rows, 'row')} in {stats.seconds:.2f} s,"
        f" {local}% of {counted(stats.tasks, 'task')} local"
    )
