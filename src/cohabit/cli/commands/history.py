"""The commands that show changes, and take them back."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

from cohabit.cli.options import JsonFlag, StoreOption, argument, option
from cohabit.cli.repeats import App
from cohabit.cli.terminal import opened, print_json, print_table, say
from cohabit.common.units import counted

if TYPE_CHECKING:
    from cohabit.tables.history import ChangeInfo

app = App()

_SHOWN_INPUTS = 2


@app.command()
def history(
    table: Annotated[
        str | None, argument("[TABLE]", "A table, file or directory; all, unless given.")
    ] = None,
    as_json: JsonFlag = False,
    store: StoreOption = None,
) -> None:
    """List the changes to tables and files."""
    with opened(store) as target:
        changes = target.history(table)
    if as_json:
        print_json(changes)
        return
    header = ["version", "time", "table", "change", "added", "removed", "rows", "restorable"]
    print_table([*header, "inputs"], list(map(_row, changes)), right=[0, 4, 5, 6])
    if any(change["other_branch"] for change in changes):
        say("hint: `cohabit recover` brings back the changes of the other branch")


@app.command()
def undo(
    table: Annotated[str, argument("TABLE", "A table, or a file or directory that was put.")],
    to: Annotated[
        str | None, option("--to", "VERSION", "Go back to this version, or to a time.")
    ] = None,
    store: StoreOption = None,
) -> None:
    """Take back the last change to a table or file."""
    with opened(store) as target:
        report = target.undo(table, to=to)
    name = ", ".join(report.tables) or table
    if report.tables and report.restored_version == report.version:
        say(f"{name} has not changed since then, so there is nothing to undo")
        return
    if not report.tables:
        restored = counted(report.restored_files, "file")
        outcome = f"restored {restored} and removed {report.removed_files:,}"
    elif report.restored_version is None:
        outcome = "there is no such table now"
    else:
        outcome = f"back at version {report.restored_version}, with {counted(report.rows, 'row')}"
    done = f"undid the last change to {name} ({report.undone})" if to is None else name
    say(f"{done}: {outcome}; another `cohabit undo` takes this back")


def _row(change: "ChangeInfo") -> Sequence[str]:
    counts = (change["added_rows"], change["removed_rows"], change["rows"])
    inputs, more = change["inputs"][:_SHOWN_INPUTS], len(change["inputs"]) - _SHOWN_INPUTS
    restorable = "yes" if change["restorable"] else "no"
    return (
        str(change["version"]),
        change["time"][:19].replace("T", " "),
        change["table"] or "-",
        change["action"] + (f" to {change['restores']}" if change["restores"] else ""),
        *("-" if count is None else f"{count:,}" for count in counts),
        "other branch" if change["other_branch"] else restorable,
        ", ".join(inputs) + (f" and {more:,} more" if more > 0 else ""),
    )
