"""The `advise`, `simulate` and `report` commands."""

from typing import TYPE_CHECKING, Annotated, Any

from cohabit.cli.commands.admin import Replicas, ReplicaSets
from cohabit.cli.commands.upkeep import Quick
from cohabit.cli.options import JsonFlag, StoreOption, option
from cohabit.cli.repeats import App
from cohabit.cli.terminal import opened, print_json, print_table, printable, say
from cohabit.common.units import counted, format_bytes, format_chance

if TYPE_CHECKING:
    from cohabit.placement.simulation import LossFigures, Simulation

app = App()

Count = int | None
_ROWS = {
    "local_tasks": "local tasks",
    "bytes_variation": "variation of stored bytes",
    "time_variation": "variation of processing time",
    "host_safety": "files on distinct hosts",
    "moved_on_join": "moved when a node comes",
    "moved_on_leave": "moved when a node goes",
    "local_tasks_after_leave": "  local tasks after that",
    "load_variation": "variation of reads",
    "formula_load_variation": "  by the formula",
    "load_variation_after_failure": "variation of reads, a node down",
    "formula_load_variation_after_failure": "  by the formula",
}


@app.command()
def advise(as_json: JsonFlag = False, store: StoreOption = None) -> None:
    """Suggest a layout that suits the recent queries."""
    with opened(store) as target:
        found = target.advise()
    if as_json:
        print_json(found)
        return
    for number, each in enumerate(found):
        room = f"{'frees' if each['room_bytes'] < 0 else 'takes'} about"
        room = f"{room} {format_bytes(abs(each['room_bytes']))}"
        figures = [room if each["room_bytes"] else "takes no more room"]
        if each["saved_bytes"]:
            queries = f"{each['queries']:,} {'query' if each['queries'] == 1 else 'queries'}"
            figures.insert(0, f"would have saved {format_bytes(each['saved_bytes'])} in {queries}")
        lines = [f"# {each['reason']}", f"# This {', and '.join(figures)}.", *each["commands"]]
        print("\n" * bool(number) + "\n".join(map(printable, lines)))
    if not found:
        say("no change of the layout would have saved the recent queries much")


@app.command()
def simulate(
    nodes: Annotated[
        Count, option("--nodes", "N", "A made-up cluster, instead of the store's.")
    ] = None,
    hosts: Annotated[Count, option("--hosts", "N", "That its nodes share; else one each.")] = None,
    racks: Annotated[Count, option("--racks", "N", "Else one for ten hosts.")] = None,
    config: Annotated[str | None, option("--config", "FILE", "The nodes of this file.")] = None,
    replicas: Replicas = None,
    replica_sets: ReplicaSets = None,
    tables: Annotated[int, option("--tables", "N", "That are joined; 4 unless given.")] = 4,
    buckets: Annotated[Count, option("--buckets", "N", "1,000, or one for each node.")] = None,
    skew: Annotated[float, option("--skew", "SIGMA", "Of the buckets' log-normal sizes.")] = 0,
    fail: Annotated[list[int] | None, option("--fail", "K", "Nodes that fail together.")] = None,
    trials: Annotated[int, option("--trials", "N", "Failures to draw; 5,000 unless given.")] = 5000,
    seed: Annotated[int, option("--seed", "N", "For all that is random.")] = 0,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """Compare placement policies, without storing anything."""
    with opened(store) as target:
        found = target.simulate(
            nodes,
            replicas,
            hosts=hosts,
            racks=racks,
            config=config,
            replica_sets=replica_sets,
            tables=tables,
            buckets=buckets,
            skew=skew,
            fail=fail or (),
            trials=trials,
            seed=seed,
        )
    (print_json if as_json else _print_simulation)(found)


@app.command()
def report(
    output: Annotated[
        str, option("--output", "FILE", "report.html unless given.", "-o")
    ] = "report.html",
    quick: Quick = False,
    store: StoreOption = None,
) -> None:
    """Write one page with the store's health, placement and risk."""
    with opened(store) as target:
        page = target.report(None if output == "-" else output, quick=quick)
    if output == "-":
        print(page, end="")
    else:
        say(f"wrote {output}")


def _print_simulation(found: "Simulation") -> None:
    sizes = {"node": found["nodes"], "host": found["hosts"], "rack": found["racks"]}
    sizes |= {"replica": found["replicas"], "table": found["tables"], "bucket": found["buckets"]}
    print(", ".join(counted(count, noun) for noun, count in sizes.items()), end="\n\n")
    policies: list[Any] = list(found["policies"].values())
    rows = [
        (title, *(format_chance(each[name]) for each in policies)) for name, title in _ROWS.items()
    ]
    rows.append(("distinct sets of nodes", *(f"{each['replica_sets']:,}" for each in policies)))
    for losses in zip(*(each["losses"] for each in policies), strict=True):
        rows.append((f"loss if {losses[0]['failed']} fail (files lost)", *map(_sampled, losses)))
        rows.append(
            (
                "  by the formula",
                *(_loss(e["formula_probability"], e["formula_files"]) for e in losses),
            )
        )
    print_table(["", *found["policies"]], rows, right=range(1, len(policies) + 1))
    print(
        "\nThe formulas are CoHadoop's, for nodes that are drawn at random with no regard to racks."
    )


def _sampled(loss: "LossFigures") -> str:
    return _loss(loss["probability"], loss["files"])


def _loss(probability: float, files: float) -> str:
    return format_chance(probability) + (f" ({files:,.1f})" if files else "")
