"""The `plan` and `replan` commands."""

from typing import TYPE_CHECKING, Annotated

from cohabit.cli.input_options import InputOptions
from cohabit.cli.options import (
    DryRun,
    JsonFlag,
    StoreOption,
    Text,
    Texts,
    argument,
    grouped,
    option,
)
from cohabit.cli.repeats import App
from cohabit.cli.terminal import opened, print_json, print_table, printable, say
from cohabit.common.units import counted, format_bytes

if TYPE_CHECKING:
    from cohabit.grouping.plan import PlanSummary

app = App()

Subspaces = Annotated[
    Texts, option("--subspace", "A,B", "Columns that files are read by, such as genre,year:10@2.")
]
Queries = Annotated[Text, option("--queries", "FILE", "Take the subspaces from this SQL log.")]


@app.command()
@grouped
def plan(
    sources: Annotated[list[str], argument("INPUT...", "A table with a row for each file.")],
    id: Annotated[str, option("--id", "COLUMN", "The column that names the file.")],
    subspace: Subspaces = None,
    queries: Queries = None,
    size: Annotated[Text, option("--size", "COLUMN", "The column with its bytes.")] = None,
    method: Annotated[str, option("--method", "NAME", "search (the default) or paper.")] = "search",
    nodes: Annotated[int | None, option("--nodes", "N", "Else the store's, or 16.")] = None,
    locator_size: Annotated[
        Text, option("--locator-size", "SIZE", "The most for a locator.")
    ] = None,
    name: Annotated[Text, option("--name", "NAME", "Of the plan; else the input's.")] = None,
    output: Annotated[
        Text, option("--output", "FILE", "Write .parquet, .csv or .jsonl.", "-o")
    ] = None,
    as_json: JsonFlag = False,
    *,
    reading: InputOptions,
    store: StoreOption = None,
) -> None:
    """Work out which files to keep together."""
    with opened(store) as target:
        found = target.plan(
            sources,
            id=id,
            subspaces=subspace or (),
            queries=queries,
            size=size,
            method=method,
            nodes=nodes,
            locator_size=locator_size,
            name=name,
            **reading.arguments(),
        )
        if output is not None:
            found.write(output)
    (print_json if as_json else _print_summary)(found.summary)
    if output is None:
        say("-o FILE writes the plan, for `cohabit put --plan FILE`")


@app.command()
def replan(
    budget: Annotated[str, option("--budget", "SIZE", "Copy no more than this, such as 50GB.")],
    name: Annotated[Text, argument("[PLAN]", "Its name, if the store has several.")] = None,
    subspace: Subspaces = None,
    queries: Queries = None,
    dry_run: DryRun = False,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """Move stored files to suit other queries."""
    with opened(store) as target:
        report = target.replan(
            name, budget=budget, subspaces=subspace or (), queries=queries, dry_run=dry_run
        )
    if as_json:
        print_json(report)
        return
    print(
        f"{'would move' if dry_run else 'moved'} {counted(report['files'], 'file')},"
        f" copying {format_bytes(report['bytes'])}\n"
        f"locators for each query: {report['locators_before']:.2f} before,"
        f" {report['locators_after']:.2f} after, {report['locators_at_best']:.2f} with no limit"
    )


def _print_summary(summary: "PlanSummary") -> None:
    titles = {
        "unplanned": "unplanned",
        "single": f"best single subspace ({summary['best_subspace']})",
        "paper": "the paper's method",
        "search": "ours (search)",
    }
    print(printable(f"subspaces: {'; '.join(summary['subspaces'])}"), end="\n\n")
    rows = [
        (
            titles[name],
            f"{each['cost']:,.2f}",
            f"{each['groups']:,}",
            f"{each['nodes_per_query']:.2f}",
            f"{each['imbalance']:.2f}",
        )
        for name, each in summary["methods"].items()
    ]
    print_table(
        ["", "cost", "groups", "nodes per query", "fullest over mean"], rows, right=range(1, 5)
    )
    print(
        f"\n{counted(summary['files'], 'file')} in {counted(summary['locators'], 'locator')},"
        f" for {counted(summary['nodes'], 'node')}"
    )
