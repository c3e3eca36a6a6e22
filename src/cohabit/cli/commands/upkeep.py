"""The commands that keep a store healthy."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cohabit.cli.options import DryRun, JsonFlag, StoreOption, flag, option
from cohabit.cli.repeats import App, Command
from cohabit.cli.terminal import opened, print_json, print_table, printable, say
from cohabit.common.units import counted, format_bytes
from cohabit.errors import CohabitError

if TYPE_CHECKING:
    from cohabit.files.upkeep.check import Problem
    from cohabit.files.upkeep.repair import MoveReport
    from cohabit.tables.maintain.give_up import GivenUp

app = App()

# As monitoring plugins have them.
EXIT_CODES = {"healthy": 0, "degraded": 1, "lost": 2, "unknown": 3}
_SHOWN_OF_A_KIND = 10

Quick = Annotated[bool, flag("--quick", "Look at the replicas' sizes, not at their checksums.")]
Limit = Annotated[int, option("--limit", "N", "Copies at once from one node; 2 unless given.")]


class _Monitored(Command):
    """A command whose exit codes 1 and 2 describe the store, so its own failure has another."""

    def parse_args(self, context: Any, arguments: list[str]) -> list[str]:
        try:
            return super().parse_args(context, arguments)
        except Exception as error:
            if getattr(error, "exit_code", 0):
                setattr(error, "exit_code", EXIT_CODES["unknown"])  # noqa: B010 - of a private class
            raise

    def invoke(self, context: Any) -> Any:
        try:
            return super().invoke(context)
        except (CohabitError, OSError) as error:
            say(f"error: {error}")
            raise typer.Exit(EXIT_CODES["unknown"]) from error


@app.command(cls=_Monitored)
def check(quick: Quick = False, as_json: JsonFlag = False, store: StoreOption = None) -> None:
    """Verify replicas, safety and colocation.

    Exits with 0 if all is well, 1 if a repair is due, 2 if a file cannot be read, and 3 if the
    store cannot be checked.
    """
    with opened(store) as target:
        report = target.check(quick=quick)
    if as_json:
        print_json(report)
    else:
        down = f"; down: {', '.join(report['nodes_down'])}" if report["nodes_down"] else ""
        counts = f"{counted(report['files'], 'file')}, {counted(report['replicas'], 'replica')}"
        print(f"{report['state']}: {counts}, {counted(len(report['problems']), 'problem')}{down}")
        _print_problems(report["problems"])
        if _is_repair_due(report["problems"]):
            say("hint: `cohabit repair` mends what it can")
        _hint_if_lost(report["state"])
    raise typer.Exit(EXIT_CODES[report["state"]])


@app.command(cls=_Monitored)
def repair(
    dry_run: DryRun = False,
    quick: Quick = False,
    limit: Limit = 2,
    source: Annotated[
        str | None, option("--from", "BACKUP", "Fetch the files that cannot be read from there.")
    ] = None,
    give_up: Annotated[
        bool, flag("--give-up", "Drop the files that cannot be read, and say what they had.")
    ] = False,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """Restore replicas, safety and colocation. Exits as `check` would afterwards."""
    with opened(store) as target:
        report = target.repair(
            dry_run=dry_run, quick=quick, limit=limit, give_up=give_up, from_=source
        )
    if fetched := report["fetched"]:
        verb = "would fetch" if dry_run else "fetched"
        say(f"{verb} {counted(len(fetched), 'file')} from the backup")
    if not as_json:
        print_given_up(report["given_up"], dry_run)
    show_moves(report, dry_run, as_json)
    if report["state"] == "degraded" and _is_repair_due(report["problems"]):
        say("too few nodes are up and have room; a later `cohabit repair` finishes the work")
    _hint_if_lost(report["state"])
    raise typer.Exit(EXIT_CODES[report["state"]])


def _is_repair_due(problems: "Sequence[Problem]") -> bool:
    return any(problem["kind"] not in ("lost", "fork", "missed", "text") for problem in problems)


def _hint_if_lost(state: str) -> None:
    if state == "lost":
        say(
            "hint: bring back the nodes that are down, run `cohabit repair --from BACKUP`,"
            " or load or put the lost input again;"
            " `cohabit repair --give-up` goes on without it"
        )


def print_given_up(given_up: "Sequence[GivenUp]", dry_run: bool) -> None:
    verb = "would give up" if dry_run else "gave up"
    for each in given_up:
        if each["table"] is None:
            print(printable(f"{verb} the file {each['name']}"))
        else:
            rows, inputs = counted(each["rows"] or 0, "row"), ", ".join(each["inputs"])
            where = f"bucket {each['bucket']} of {each['table']}"
            print(printable(f"{verb} {rows} in {where}" + (f", from {inputs}" if inputs else "")))
    if rows_in_all := sum(each["rows"] or 0 for each in given_up):
        say(
            f"{verb} {counted(rows_in_all, 'row')} in all; loading their input again restores them,"
            " or for a derived table `cohabit refresh`"
        )


@app.command()
def rebalance(
    dry_run: DryRun = False, limit: Limit = 2, as_json: JsonFlag = False, store: StoreOption = None
) -> None:
    """Move whole locators, until each node's bytes suit its speed."""
    with opened(store) as target:
        report = target.rebalance(dry_run=dry_run, limit=limit)
    show_moves(report, dry_run, as_json)
    if report["problems"]:
        say("hint: locators with a problem do not move; run `cohabit repair` first")


@app.command()
def vacuum(
    keep: Annotated[
        str | None, option("--keep", "DURATION", "Spare this much history, such as 7d.")
    ] = None,
    dry_run: DryRun = False,
    force: Annotated[
        bool, flag("--force", "Also the files of changes that a recovery may have left out.")
    ] = False,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """End history, and delete replaced files and orphans."""
    with opened(store) as target:
        report = target.vacuum(dry_run=dry_run, force=force, keep=keep)
    if as_json:
        print_json(report)
    elif dry_run and report["removed"]:
        rows = [(r["node"], r["path"], format_bytes(r["bytes"])) for r in report["removed"]]
        print_table(["node", "path", "size"], rows, right=[2])
    kept = (
        f"; {format_bytes(report['kept_bytes'])} may still be needed"
        if report["kept_bytes"]
        else ""
    )
    say(
        f"{'would delete' if dry_run else 'deleted'} {counted(len(report['removed']), 'replica')},"
        f" {format_bytes(report['bytes'])}{kept}"
    )


@app.command()
def recover(
    config: Annotated[
        str | None, option("--config", "FILE", "Where the nodes are, if the store has forgotten.")
    ] = None,
    force: Annotated[bool, flag("--force", "Even if the last changes may be missing.")] = False,
    store: StoreOption = None,
) -> None:
    """Rebuild a lost or stale catalog from the nodes."""
    with opened(store) as target:
        report = target.recover(config=config, force=force)
    say(f"recovered {counted(len(report['tables']), 'table')}, {counted(report['files'], 'file')}")
    if report["nodes_down"]:
        say(f"down: {', '.join(report['nodes_down'])}; `cohabit repair` replaces their replicas")


def show_moves(report: "MoveReport", dry_run: bool, as_json: bool) -> None:
    if as_json:
        print_json(report)
    else:
        if dry_run and report["copies"]:
            rows = [
                (c["name"], c["locator"] or "-", c["source"], c["target"], format_bytes(c["bytes"]))
                for c in report["copies"]
            ]
            print_table(["name", "locator", "from", "to", "size"], rows, right=[4])
        _print_problems(report["problems"])
    say(
        f"{'would copy' if dry_run else 'copied'} {counted(len(report['copies']), 'replica')},"
        f" {format_bytes(report['bytes'])}; {counted(len(report['problems']), 'problem')} left"
    )
    if deferred := report["deferred_bytes"]:
        say(f"{format_bytes(deferred)} stay for running queries; `cohabit vacuum` deletes them")


def _print_problems(problems: "Sequence[Problem]") -> None:
    seen: Counter[str] = Counter()
    for problem in problems:
        kind, node = problem["kind"], problem["node"]
        seen[kind] += 1
        if kind == "lost":
            print(printable(f"lost: {problem['detail']}"))
        elif seen[kind] <= _SHOWN_OF_A_KIND:
            where = f" on {node}" if node else ""
            print(printable(f"{kind}: {problem['name']}{where}: {problem['detail']}"))
    for name, count in seen.items():
        if name != "lost" and count > _SHOWN_OF_A_KIND:
            print(f"{name}: {count - _SHOWN_OF_A_KIND:,} more, which --json lists")
