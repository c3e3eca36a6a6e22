"""The `node` commands."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from cohabit.cli.commands.upkeep import EXIT_CODES, show_moves
from cohabit.cli.options import DryRun, JsonFlag, StoreOption, argument, flag, option
from cohabit.cli.repeats import App
from cohabit.cli.terminal import opened, print_json, print_table, say
from cohabit.common.units import counted, format_bytes

if TYPE_CHECKING:
    from cohabit.files.upkeep.membership import Measurements
    from cohabit.placement.inference import Proposal

app = App(name="node", help="Add, drain, remove and measure nodes.", no_args_is_help=True)

Text = str | None
Name = Annotated[str, argument("NAME", "The node.")]


@app.command()
def add(
    name: Name,
    path: Annotated[Text, option("--path", "DIR", "Else a directory inside the store.")] = None,
    location: Annotated[Text, option("--location", "/RACK/HOST", "Or /REGION/RACK/HOST.")] = None,
    speed: Annotated[float | None, option("--speed", "X", "Relative; 1 unless given.")] = None,
    capacity: Annotated[Text, option("--capacity", "SIZE", "Such as 500GB.")] = None,
    address: Annotated[Text, option("--address", "HOST:PORT", "Of a DataNode.")] = None,
    store: StoreOption = None,
) -> None:
    """Add an empty node."""
    with opened(store) as target:
        target.node_add(
            name, path=path, location=location, speed=speed, capacity=capacity, address=address
        )
    say(f"added {name}; `cohabit rebalance` gives it its share")


@app.command()
def drain(
    name: Name,
    cancel: Annotated[bool, flag("--cancel", "Let it take files again.")] = False,
    dry_run: DryRun = False,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """Move all replicas off a node, and give it no new ones."""
    with opened(store) as target:
        report = target.node_drain(name, cancel=cancel, dry_run=dry_run)
    if cancel:
        say(f"{name} {'would take' if dry_run else 'takes'} files again")
        return
    show_moves(report, dry_run, as_json)
    if not dry_run and not report["problems"]:
        say(f"{name} is empty; `cohabit node remove {name}` takes it out of the store")
    raise typer.Exit(EXIT_CODES[report["state"]])


@app.command()
def remove(
    name: Name,
    force: Annotated[
        bool, flag("--force", "Give up its replicas, unless one is the last.")
    ] = False,
    store: StoreOption = None,
) -> None:
    """Take a drained or dead node out of the store."""
    with opened(store) as target:
        target.node_remove(name, force=force)
    say(f"removed {name}")


@app.command()
def measure(
    seconds: Annotated[float, option("--seconds", "S", "How long to read; 2 unless given.")] = 2,
    set_locations: Annotated[
        bool, flag("--set-locations", "Record the hosts and racks that it proposes.")
    ] = False,
    dry_run: DryRun = False,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """Measure and record read speeds, and infer hosts and racks."""
    with opened(store) as target:
        found = target.node_measure(seconds=seconds, dry_run=dry_run, set_locations=set_locations)
    proposal = found.proposal
    # On HDFS there are locations, but no speeds.
    nodes: list[dict[str, Any]] = [dict(speed) for speed in found]
    nodes = nodes or [{"node": name} for name in proposal.locations]
    if as_json:
        for node in nodes:
            node["proposed_location"] = proposal.locations.get(node["node"])
            node["confidence"] = proposal.confidence
        print_json(nodes)
    elif nodes:
        _print_measured(found)
    _explain(proposal)
    if found.relocated:
        verb = "would change" if dry_run else "changed"
        say(
            f"{verb} the location of {counted(len(found.relocated), 'node')};"
            " `cohabit repair` then spreads the replicas that share a host"
        )
    elif proposal.locations and not set_locations:
        say("no location was changed; --set-locations records the proposal")


def _print_measured(found: "Measurements") -> None:
    speeds = {s["node"]: [f"{format_bytes(s['bytes_per_second'])}/s", s["speed"]] for s in found}
    locations = found.proposal.locations
    rows = [
        [name, *speeds.get(name, ["", ""]), locations.get(name, "")]
        for name in dict.fromkeys([*locations, *speeds])
    ]
    header = ["node", "reads", "speed", "proposed location" if locations else ""]
    print_table(header, rows, right=[1, 2])


def _explain(proposal: "Proposal") -> None:
    if not proposal.locations:
        say(f"no locations are proposed: {proposal.reason}")
        return
    say(proposal.reason)
    for level in proposal.levels:
        say(
            f"  {counted(len(level.groups), level.kind)}: {level.within_seconds * 1000:.3f} ms"
            f" within one, at least {level.between_seconds * 1000:.3f} ms between two"
        )
    say(
        f"confidence is {proposal.confidence}: {proposal.agreeing_rounds} of {proposal.rounds}"
        " rounds give these groups"
    )
