"""Writes docs/reference.md from the commands and the classes: `python tests/write_reference.py`."""

import inspect
from pathlib import Path

import typer

import cohabit
from cohabit.cli.main import app

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
CLASSES = cohabit.Store, cohabit.Result, cohabit.SqlResult, cohabit.FilePlan


def commands(group=None, prefix=""):
    for name, command in (group or typer.main.get_command(app)).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} ")
        else:
            yield prefix + name, command


def text():
    lines = ["# Reference", "", "Every command also takes `--store DIR` and `--help`."]
    lines[-1] += " `cohabit --version` shows the version, and\n`cohabit --install-completion`"
    lines[-1] += " sets up the shell's completion."
    for name, command in commands():
        options = [each for each in command.params if each.opts[0].startswith("-")]
        arguments = [each.metavar for each in command.params if each not in options]
        lines += ["", f"## {' '.join(['cohabit', name, *arguments])}", ""]
        lines.append(command.help.partition("\n")[0])
        rows = [_row(each) for each in options if each.opts[0] != "--store"]
        lines += ["", "| Option | Meaning |", "|---|---|", *rows] if rows else []
    for kind in CLASSES:
        lines += ["", f"## cohabit.{kind.__name__}", "", "```"]
        inherited = dir(cohabit.Result) if kind is cohabit.SqlResult else ()
        for name, member in inspect.getmembers(kind):
            if not name.startswith("_") and name not in inherited:
                lines.append(name + (_parameters(member) if callable(member) else ""))
        lines.append("```")
    return "\n".join(lines) + "\n"


def _row(option):
    spelled = f"{', '.join(option.opts)} {option.metavar or ''}".strip().replace("|", "\\|")
    return f"| `{spelled}` | {option.help} |"


def _parameters(function):
    _, *own = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in own]))


if __name__ == "__main__":
    PAGE.write_text(text())
