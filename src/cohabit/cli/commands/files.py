"""The commands that store, fetch, list and remove files."""

import sys
from typing import TYPE_CHECKING, Annotated

from cohabit.cli.options import JsonFlag, StoreOption, argument, flag, option
from cohabit.cli.repeats import App
from cohabit.cli.terminal import opened, print_json, print_table, say
from cohabit.common.units import counted, format_bytes
from cohabit.errors import UsageError
from cohabit.placement.cover import fewest_nodes

if TYPE_CHECKING:
    from cohabit.files.put import FileReport
    from cohabit.store import Store

app = App()

Text = str | None
Name = Annotated[Text, argument("[NAME]", "A table, a file or a directory.")]
Where = Annotated[Text, option("--where", "SQL", "Only the files with such attributes.")]
OnlyLocator = Annotated[Text, option("--locator", "NAME", "Only the files with this locator.")]


@app.command()
def put(
    sources: Annotated[
        list[str], argument("FILE...", "Files, directories, or - for standard input.")
    ],
    locator: Annotated[
        Text, option("--locator", "NAME", "Keep them with all that have it.")
    ] = None,
    prefix: Annotated[str, option("--prefix", "DIR", "Store them below this directory.")] = "",
    name: Annotated[Text, option("--name", "NAME", "Store one file under this name.")] = None,
    replace: Annotated[bool, flag("--replace", "Replace files that have these names.")] = False,
    plan: Annotated[
        Text, option("--plan", "PLAN", "A plan's file, or a stored plan's name.")
    ] = None,
    attributes: Annotated[
        Text, option("--attributes", "TABLE", "Of files that the plan lacks.")
    ] = None,
    partial: Annotated[bool, flag("--partial", "Some of the plan's files may be missing.")] = False,
    store: StoreOption = None,
) -> None:
    """Store files unchanged: all of them, or none."""
    with opened(store) as target:
        report = target.put(
            sources,
            locator=locator,
            prefix=prefix,
            name=name,
            replace=replace,
            plan=plan,
            attributes=attributes,
            partial=partial,
        )
    say(f"stored {_summary(report)}, in {report.seconds:.2f} s")


@app.command()
def get(
    name: Annotated[Text, argument("NAME", "A file or a directory; optional with --where.")] = None,
    destination: Annotated[Text, argument("[DEST]", "A path, or - for standard output.")] = None,
    where: Where = None,
    store: StoreOption = None,
) -> None:
    """Copy files out of the store."""
    if name is None and where is None:
        raise UsageError("name a file or a directory, or give --where")
    with opened(store) as target:
        if where is not None and destination is None and not _is_stored(target, name):
            name, destination = None, name
        sink = sys.stdout.buffer if destination == "-" else destination or "."
        report = target.get(name or "", sink, where=where)
    nodes = counted(len(report.nodes), "node")
    say(f"copied {_summary(report)}, from {nodes}, in {report.seconds:.2f} s")


@app.command()
def rm(
    names: Annotated[list[str], argument("NAME...", "Files that were put.")],
    recursive: Annotated[bool, flag("--recursive", "Remove directories too.", "-r")] = False,
    store: StoreOption = None,
) -> None:
    """Remove files."""
    with opened(store) as target:
        report = target.rm(names, recursive=recursive)
    say(f"removed {_summary(report)}; `cohabit vacuum` frees the room")


@app.command()
def ls(
    name: Name = None,
    locator: OnlyLocator = None,
    where: Where = None,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """List files, with their locators and nodes."""
    with opened(store) as target:
        files = target.ls(name, locator=locator, where=where)
    if where is not None:
        replicas = [file["nodes"] for file in files]
        few = sorted(fewest_nodes(replicas, {node for nodes in replicas for node in nodes}))
        nodes = f"{counted(len(few), 'node')}: {', '.join(few) or '-'}"
        say(f"{counted(len(files), 'file')}, all on {nodes}")
    if as_json:
        print_json(files)
        return
    rows = [
        (
            f["name"],
            f["table"] or "-",
            f["locator"] or "-",
            format_bytes(f["bytes"]),
            ",".join(f["nodes"]),
        )
        for f in files
    ]
    print_table(["name", "table", "locator", "size", "nodes"], rows, right=[3])


@app.command()
def locate(
    name: Name = None,
    locator: OnlyLocator = None,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """Show where each replica is."""
    with opened(store) as target:
        replicas = target.locate(name, locator=locator)
    if as_json:
        print_json(replicas)
        return
    rows = [
        (r["name"], r["node"], "up" if r["up"] else "DOWN", r["location"], r["path"])
        for r in replicas
    ]
    print_table(["name", "node", "state", "location", "path"], rows)


def _is_stored(store: "Store", name: str | None) -> bool:
    try:
        return name is not None and bool(store.locate(name))
    except UsageError:
        return False


def _summary(report: "FileReport") -> str:
    return f"{counted(report.files, 'file')}, {format_bytes(report.bytes)}"
