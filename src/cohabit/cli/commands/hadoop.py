"""The `adopt` and `spark-ddl` commands."""

from typing import Annotated

from cohabit.cli.options import JsonFlag, StoreOption, Text, argument, flag, option
from cohabit.cli.repeats import App
from cohabit.cli.terminal import opened, print_json, say
from cohabit.common.units import counted, format_bytes

app = App()


@app.command()
def adopt(
    paths: Annotated[list[str], argument("PATH...", "Files or directories on the store's HDFS.")],
    locator: Annotated[Text, option("--locator", "NAME", "Keep them all together.")] = None,
    colocate_with: Annotated[Text, option("--with", "TABLE", "Keep buckets beside its.")] = None,
    key: Annotated[Text, option("--key", "COLUMNS", "What a table is bucketed by.")] = None,
    time: Annotated[Text, option("--time", "COLUMN", "The column with each event's time.")] = None,
    buckets: Annotated[int | None, option("--buckets", "N", "Else from the files' names.")] = None,
    replace: Annotated[bool, flag("--replace", "Adopt them anew, after a change.")] = False,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """Register what is on HDFS already."""
    with opened(store) as target:
        report = target.adopt(
            paths,
            locator=locator,
            colocate_with=colocate_with,
            key=key,
            time=time,
            buckets=buckets,
            replace=replace,
        )
    if as_json:
        print_json(report)
        return
    tables = f", as {', '.join(report['tables'])}" if report["tables"] else ""
    say(f"adopted {counted(report['files'], 'file')}, {format_bytes(report['bytes'])}{tables}")
    if report["locators"]:
        share = f"{int(100 * report['colocated'])}% of {counted(report['locators'], 'locator')}"
        say(f"one node has all files of {share}; `cohabit repair` gathers all replicas")


@app.command()
def spark_ddl(
    table: Annotated[str, argument("TABLE", "A table.")], store: StoreOption = None
) -> None:
    """Print the statement that declares a table to Spark."""
    with opened(store) as target:
        print(target.spark_ddl(table))
