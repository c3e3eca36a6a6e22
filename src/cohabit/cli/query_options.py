"""Where the result of a query goes."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from cohabit.cli.options import Compression, MemoryLimit, StoreOption, Text, flag, option
from cohabit.cli.startup import keep_arrow_from_pandas
from cohabit.cli.terminal import opened, say
from cohabit.common.units import counted, format_bytes
from cohabit.errors import UsageError

if TYPE_CHECKING:
    from cohabit.query.result import Result
    from cohabit.store import Store

IntoKey = Annotated[Text, option("--key", "COLUMN,...", "The key of the --into table.")]
IntoTime = Annotated[Text, option("--time", "COLUMN", "The time of the --into table.")]


@dataclass(frozen=True)
class QueryOptions:
    """What every query takes: where its result goes, its memory, and the version that it reads."""

    output: Annotated[
        Text,
        option("--output", "FILE", "Write .parquet, .csv, .jsonl, .geojson, .gpkg or .html.", "-o"),
    ] = None
    into: Annotated[Text, option("--into", "TABLE", "Store the result, beside its inputs.")] = None
    replace: Annotated[bool, flag("--replace", "Let --into replace a table.")] = False
    escape_formulas: Annotated[
        bool, flag("--escape-formulas", "Put ' before CSV cells that a spreadsheet would run.")
    ] = False
    compression: Compression = None
    memory_limit: MemoryLimit = None
    as_of: Annotated[
        Text, option("--as-of", "VERSION|TIME", "Read the tables as they were then.")
    ] = None
    store: StoreOption = None

    def arguments(self) -> dict[str, Any]:
        """Return the options that the query's `Store` method takes."""
        return {"memory_limit": self.memory_limit, "as_of": self.as_of}


def deliver(
    query: "Callable[[Store], Result]", options: QueryOptions, key: Text = None, time: Text = None
) -> None:
    if options.output is not None and options.into is not None:
        raise UsageError("-o and --into both say where the result goes", "give one of them")
    of_table = {"--replace": options.replace, "--key": key, "--time": time}
    if options.into is None and (given := [name for name in of_table if of_table[name]]):
        raise UsageError(f"{given[0]} goes with --into")
    if options.compression and options.into is None and options.output in (None, "-"):
        raise UsageError("--compression goes with --into, or with -o and a Parquet file")
    keep_arrow_from_pandas()
    preview = None
    with opened(options.store) as target:
        result = query(target)
        if options.into is not None:
            result.into(
                options.into,
                replace=options.replace,
                key=key,
                time=time,
                compression=options.compression,
            )
        elif options.output not in (None, "-"):
            result.write(
                str(options.output),
                escape_formulas=options.escape_formulas,
                compression=options.compression,
            )
        elif options.output == "-" or not sys.stdout.isatty():
            result.write(sys.stdout.buffer, escape_formulas=options.escape_formulas)
        else:
            from cohabit.cli.preview import Preview

            preview = Preview(result)
        stats = result.stats
    if preview is not None:
        preview.show()
    sys.stdout.flush()
    # Rounded down, so that 100% means every task.
    local = 100 * stats.local_tasks // stats.tasks if stats.tasks else 100
    summary = f"{counted(stats.rows, 'row')} in {stats.seconds:.2f} s"
    summary += f", {local}% of {counted(stats.tasks, 'task')} local"
    if stats.bytes_across_regions:
        summary += f", {format_bytes(stats.bytes_across_regions)} across regions"
    say(summary)
