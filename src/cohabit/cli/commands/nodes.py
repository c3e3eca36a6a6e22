"""The `node` commands."""

from typing import Annotated

import typer

from cohabit.cli.commands.upkeep import EXIT_CODES, show_moves
from cohabit.cli.options import DryRun, JsonFlag, StoreOption, argument, flag, option
from cohabit.cli.terminal import opened, print_json, print_table, say
from cohabit.common.units import format_bytes

app = typer.Typer(name="node", help="Add, drain, remove and measure nodes.", no_args_is_help=True)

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
    dry_run: DryRun = False,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """Measure read speed on all nodes at once, and record it."""
    with opened(store) as target:
        speeds = target.node_measure(seconds=seconds, dry_run=dry_run)
    if as_json:
        print_json(speeds)
        return
    rows = [(s["node"], f"{format_bytes(s['bytes_per_second'])}/s", s["speed"]) for s in speeds]
    print_table(["node", "reads", "speed"], rows, right=[1, 2])
