"""The `demo` command: a tour of the other commands, each run as a user would run it."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Annotated

from cohabit.cli.options import argument
from cohabit.cli.repeats import App
from cohabit.cli.terminal import say
from cohabit.errors import CohabitError, UsageError

app = App()

_MARKER = ".made-by-cohabit-demo"
_TOUR = [
    ("Six nodes, and three replicas of every file.", "init --nodes 6 --replicas 3"),
    (
        "Six days of clicks, bucketed by user and sorted by time.",
        "load clicks 'logs/clicks-2026-03-0[2-7].csv.gz' --key user_id --time ts",
    ),
    (
        "Each user's row goes to the nodes that have the clicks.",
        "load users users.csv --with clicks",
    ),
    (
        "Sessions, merged from the sorted runs with no shuffle.",
        "sessionize clicks --gap 30m --agg 'sum(amount) as spent' --into sessions",
    ),
    ("The next night: only the new day is written.", "load clicks logs/clicks-2026-03-08.csv.gz"),
    ("The sessions are computed again from that day alone.", "refresh"),
    (
        "The sessions lie beside the users, so this join is local too.",
        "join sessions users --where 'spent > 230' --columns user_id,country,event_count,spent",
    ),
    ("Any result can go to a file.", "join clicks users --how left -o clicks-with-users.parquet"),
    (
        "SQL finds out by itself that it needs no shuffle.",
        "sql 'select country, count(*) from clicks join users using (user_id) group by 1'",
    ),
    (
        "Which accounts came back? They are not the key, so the rows move.",
        "retention clicks --unit account_id",
    ),
    (
        "How did the accounts convert, day by day?",
        """funnel clicks --step "page = '/cart'" --step "page = '/checkout'" --label cart"""
        " --label bought --within 5m --unit account_id --trend day",
    ),
    ("The store has noticed that.", "advise"),
    ("What did they do next?", "paths clicks --column page --from /product -o paths.html"),
    ("Where everything is.", "status"),
    ("The same as a page, with the store's health.", "report -o report.html"),
    (
        "Who bought, on each plan?",
        """funnel clicks --step "page = '/product'" --step "page = '/cart'" """
        """--step "page = '/checkout'" --within 1h --by plan""",
    ),
]


@app.command()
def demo(
    directory: Annotated[
        Path, argument("[DIR]", "Where to work; cohabit-demo unless given.")
    ] = Path("cohabit-demo"),
) -> None:
    """Go from a week of generated click logs to sessions and a funnel."""
    from cohabit.cli.commands.demo_data import write_week

    _make_room(directory)
    say(f"# Writing a week of generated click logs to {directory}/logs")
    write_week(directory)
    environment = {name: value for name, value in os.environ.items() if name != "COHABIT_STORE"}
    for remark, command in _TOUR:
        say(f"\n# {remark}\n$ cohabit {command}")
        arguments = [sys.executable, "-m", "cohabit", *shlex.split(command)]
        if subprocess.run(arguments, cwd=directory, env=environment, check=False).returncode:
            raise CohabitError("the demo stopped, as that command failed")
    say(f"\n# To try more: cd {shlex.quote(str(directory))}; cohabit sessionize clicks")


def _make_room(directory: Path) -> None:
    """Prepare the demo's directory. Only an earlier demo's store and logs are ever replaced."""
    if (directory / _MARKER).exists():
        shutil.rmtree(directory / ".cohabit", ignore_errors=True)
    elif directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise UsageError(
            f"{directory} is not an empty directory", "name a new one: cohabit demo DIR"
        )
    (directory / "logs").mkdir(parents=True, exist_ok=True)
    (directory / _MARKER).touch()
