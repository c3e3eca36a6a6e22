"""The `cohabit` command. Nothing that is slow to import is imported before a command runs."""

import gc
import io
import os
import signal
import sys
from typing import Annotated, Any

import typer

import cohabit
from cohabit.cli.commands import (
    admin,
    backups,
    demo,
    events,
    files,
    hadoop,
    history,
    insight,
    loading,
    nodes,
    planning,
    queries,
    serving,
    spatial,
    tables,
    upkeep,
)
from cohabit.cli.options import StoreOption
from cohabit.cli.repeats import CommandGroup
from cohabit.cli.terminal import OnlyOurOutput, say
from cohabit.errors import CohabitError, UsageError

_PURPOSES = {
    "Load and query": "demo load sql sessionize funnel retention paths join status serve",
    "Query spatial layers": "sjoin extract",
    "Change tables, and undo changes": (
        "refresh delete alter drop history undo compact rebucket vacuum"
    ),
    "Store any files": "put get ls rm locate plan replan",
    "Keep a store healthy": "backup restore check repair recover rebalance report advise",
    "Set up nodes and clusters": "init configure node simulate adopt spark-ddl",
}


class _Commands(CommandGroup):
    """Lists the commands by purpose, the everyday ones first."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for purpose, names in _PURPOSES.items():
            rows = [
                (
                    name.ljust(width),
                    self.commands[name].get_short_help_str(formatter.width - 6 - width),
                )
                for name in names.split()
            ]
            with formatter.section(purpose):
                formatter.write_dl(rows)


app = typer.Typer(
    cls=_Commands,
    add_completion=True,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for commands in (
    loading,
    events,
    queries,
    serving,
    spatial,
    tables,
    history,
    files,
    planning,
    admin,
    upkeep,
    backups,
    nodes,
    insight,
    hadoop,
    demo,
):
    app.add_typer(commands.app)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"cohabit {cohabit.__version__}")
        raise typer.Exit


@app.callback()
def _before_command(
    store: StoreOption = None,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Keep related data on the same machines, so that joins and sessions need no shuffle."""
    if store is not None:
        os.environ["COHABIT_STORE"] = store


def main() -> None:
    # A service manager's request to stop is cleaned up after as Ctrl-C is.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Together these save a quarter of a short command: numpy would start threads for linear
    # algebra, and the collector would keep walking the objects that imports create.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the locale cannot spell must not end a listing.
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.stdout = OnlyOurOutput(sys.stdout)
    try:
        try:
            app(prog_name="cohabit")
        finally:
            gc.freeze()
            sys.stdout.flush()
    except CohabitError as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except MemoryError:
        say("error: out of memory\nhint: a lower COHABIT_THREADS needs less")
        sys.exit(1)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            say(f"error: {error}")
        # Python would flush standard output again as it exits, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)


def run_as_process() -> None:
    """Run the command in a process that does nothing else, and so may end without delay."""
    try:
        main()
    except SystemExit as ending:
        connection = sys.modules.get("cohabit.engine.ray.connection")
        if connection is not None and not ending.code:
            connection.exit_at_once()
        raise
