"""Where the result of a query goes."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from cohabit.cli.options import flag, option
from cohabit.cli.terminal import opened, say
from cohabit.common.units import counted, format_bytes
from cohabit.errors import UsageError

if TYPE_CHECKING:
    from cohabit.query.result import Result
    from cohabit.store import Store

Text = str | None
Output = Annotated[
    Text, option("--output", "FILE", "Write .parquet, .csv, .jsonl, .geojson or .gpkg.", "-o")
]
Into = Annotated[Text, option("--into", "TABLE", "Store the result, beside its inputs.")]
Replace = Annotated[bool, flag("--replace", "Let --into replace a table.")]
Escape = Annotated[
    bool, flag("--escape-formulas", "Put ' before CSV cells that a spreadsheet would run.")
]
IntoKey = Annotated[Text, option("--key", "COLUMN,...", "The key of the --into table.")]
IntoTime = Annotated[Text, option("--time", "COLUMN", "The time of the --into table.")]
AsOf = Annotated[Text, option("--as-of", "VERSION|TIME", "Read the tables as they were then.")]
MemoryLimit = Annotated[
    Text, option("--memory-limit", "SIZE", "Use no more than this, such as 2GB.")
]


@dataclass(frozen=True)
class Delivery:
    output: str | None
    into: str | None
    replace: bool
    escape_formulas: bool
    key: str | None = None
    time: str | None = None


def deliver(store: str | None, query: "Callable[[Store], Result]", delivery: Delivery) -> None:
    if delivery.output is not None and delivery.into is not None:
        raise UsageError("-o and --into both say where the result goes", "give one of them")
    of_table = {"--replace": delivery.replace, "--key": delivery.key, "--time": delivery.time}
    for name in (name for name, given in of_table.items() if given and delivery.into is None):
        raise UsageError(f"{name} goes with --into")
    preview = None
    with opened(store) as target:
        result = query(target)
        if delivery.into is not None:
            result.into(
                delivery.into, replace=delivery.replace, key=delivery.key, time=delivery.time
            )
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
    crossed = f", {format_bytes(stats.bytes_across_regions)} across regions"
    say(
        f"{counted(stats.rows, 'row')} in {stats.seconds:.2f} s,"
        f" {local}% of {counted(stats.tasks, 'task')} local"
        + crossed
        * bool(stats.bytes_across_regions)
    )
