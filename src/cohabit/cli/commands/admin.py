"""The commands that create and describe a store."""

import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from cohabit.cli.options import JsonFlag, StoreOption, flag, option
from cohabit.cli.repeats import App
from cohabit.cli.terminal import opened, print_json, print_table, printable, say
from cohabit.common.units import counted, format_bytes

if TYPE_CHECKING:
    from cohabit.tables.describe import Status

app = App()

Replicas = Annotated[
    int | None, option("--replicas", "R", "Copies of each file; at first up to 3.")
]
Policy = Annotated[str | None, option("--policy", "NAME", "balanced (at first) or random.")]
Headroom = Annotated[
    float | None, option("--headroom", "SHARE", "Kept for growth on each node; at first 0.1.")
]
ReplicaSets = Annotated[
    int | None, option("--replica-sets", "N", "The most distinct sets of nodes.")
]


@app.command()
def init(
    nodes: Annotated[
        int | None, option("--nodes", "N", "Directories inside the store; 1 unless given.")
    ] = None,
    replicas: Replicas = None,
    config: Annotated[
        str | None, option("--config", "FILE", "A TOML file that lists the nodes.")
    ] = None,
    policy: Policy = None,
    headroom: Headroom = None,
    replica_sets: ReplicaSets = None,
    store: StoreOption = None,
) -> None:
    """Create a store with several nodes."""
    with opened(store) as target:
        made = target.init(
            nodes,
            replicas,
            config=config,
            policy=policy,
            headroom=headroom,
            replica_sets=replica_sets,
        ).status()
    say(f"created {_summary(made)}")


@app.command()
def configure(
    replicas: Replicas = None,
    policy: Policy = None,
    headroom: Headroom = None,
    replica_sets: ReplicaSets = None,
    engine: Annotated[str | None, option("--engine", "NAME", "local or ray.")] = None,
    ray_address: Annotated[
        str | None, option("--ray-address", "HOST:PORT", "For when RAY_ADDRESS is not set.")
    ] = None,
    query_notes: Annotated[
        bool | None, flag("--query-notes/--no-query-notes", "Keep notes of queries, for `advise`.")
    ] = None,
    store: StoreOption = None,
) -> None:
    """Change a store's settings."""
    with opened(store) as target:
        target.configure(
            replicas=replicas,
            policy=policy,
            headroom=headroom,
            replica_sets=replica_sets,
            engine=engine,
            ray_address=ray_address,
            query_notes=query_notes,
        )
    say("changed" + ("; `cohabit repair` adds or drops replicas" if replicas is not None else ""))


@app.command()
def status(as_json: JsonFlag = False, store: StoreOption = None) -> None:
    """Show the nodes and tables."""
    from cohabit.tables.describe import backup_summary

    with opened(store) as target:
        found = target.status()
    if as_json:
        print_json(found)
        return
    print(printable(_summary(found)), end="\n\n")
    _print_nodes(found)
    if found["tables"]:
        print()
        _print_tables(found)
        if derived := [table for table in found["tables"] if table["query"]]:
            print()
            for table in derived:
                first, *rest = str(table["query"]).splitlines()
                lines = [f"{table['name']} is made by {first}", *(f"    {line}" for line in rest)]
                print(*map(printable, lines), sep="\n")
        if advice := list(_advice(found)):
            print("", *map(printable, advice), sep="\n")
    for kind, stored in ("views", found["views"]), ("macros", found["macros"]):
        if stored:
            print(f"\n{kind}: {printable(', '.join(stored))}")
    if put := found["put_files"]:
        print(f"\n{counted(put, 'file')} in no table, {format_bytes(found['put_bytes'])}")
    if gain := found["rebalance"]:
        print(
            f"\n`cohabit rebalance` would pay: it moves {format_bytes(gain['bytes'])}, and the"
            f" slowest node then needs {gain['time_saved']:.0%} less time to read what it holds"
        )
    if backup := backup_summary(found):
        print(f"\n{printable(backup)}")
    if replaced := found["history_bytes"]:
        print(f"\nhistory takes {format_bytes(replaced)} in replaced files, until `cohabit vacuum`")


def _summary(found: "Status") -> str:
    nodes, replicas = counted(len(found["nodes"]), "node"), counted(found["replicas"], "replica")
    return f"{found['store']}: {nodes}, {replicas} of each file"


def _advice(found: "Status") -> Iterator[str]:
    advised = set()
    for table in found["tables"]:
        if reason := table["stale_reason"]:
            first = " once that is loaded again," if reason.endswith(" is gone") else ""
            yield (
                f"{table['name']} is stale, as {reason};{first}"
                f" `cohabit refresh {shlex.quote(table['name'])}` brings it up to date"
            )
        for hot in table["hot_buckets"][:3]:
            yield (
                f"hot bucket {hot['bucket']} has {hot['share']:.0%} of the rows of {table['name']};"
                " queries wait for its task"
            )
        if table["rebucket_to"] and table["group"] not in advised:
            advised.add(table["group"])
            yield (
                f"group {table['group']} has outgrown {counted(table['buckets'], 'bucket')};"
                f" `cohabit rebucket {shlex.quote(table['name'])}` makes {table['rebucket_to']:,}"
            )


def _print_nodes(found: "Status") -> None:
    rows = [
        (
            node["name"],
            ("up" if node["up"] else "DOWN") + (", draining" if node["draining"] else ""),
            node["location"],
            f"{learnt:.3g} (set: {node['speed']:.3g})"
            if (learnt := node["learnt_speed"])
            else f"{node['speed']:.3g}",
            format_bytes(node["bytes"]),
            "-" if node["capacity"] is None else format_bytes(node["capacity"]),
            node["path"].removeprefix(f"{found['store']}/"),
        )
        for node in found["nodes"]
    ]
    print_table(
        ["node", "state", "location", "speed", "used", "capacity", "path"], rows, right=[3, 4, 5]
    )


def _print_tables(found: "Status") -> None:
    rows = [
        (
            table["name"],
            "(everywhere)" if table["everywhere"] else table["group"],
            f"({space['layout']})" if (space := table["space"]) else ",".join(table["key"]) or "-",
            table["time"] or "-",
            *(f"{count:,}" for count in (table["rows"], table["buckets"], table["batches"])),
            format_bytes(table["bytes"]),
            f"{int(100 * table['colocated'])}%",
        )
        for table in found["tables"]
    ]
    header = ["table", "group", "key", "time", "rows", "buckets", "batches", "size", "colocated"]
    print_table(header, rows, right=range(4, 9))
    for table in found["tables"]:
        if table["unique"]:
            print(printable(f"{table['name']} has --unique {','.join(table['unique'])}"))
