"""Prints what programs may rely on, a line for each thing: `python tests/public_interface.py`."""

import dataclasses
import inspect
import pkgutil
import typing
from importlib import import_module

import typer

import cohabit
import cohabit.placement
import cohabit.store
from cohabit.cli.main import app

RETURNED = {
    "advice.records": "Advice",
    "backup.restoring": "RestoreReport",
    "backup.saving": "BackupReport",
    "files.listing": "FileInfo ReplicaInfo",
    "files.put": "FileReport",
    "files.upkeep.check": "CheckReport Problem",
    "files.upkeep.membership": "Measurements Speed",
    "files.upkeep.mover": "Copy",
    "files.upkeep.recover": "RecoverReport",
    "files.upkeep.repair": "MoveReport",
    "files.upkeep.vacuum": "Removed VacuumReport",
    "grouping.plan": "FilePlan MethodFigures PlanSummary",
    "grouping.replanning": "ReplanReport",
    "query.derived.refresh": "RefreshReport",
    "query.execution": "Stats",
    "query.map_files": "LocalPaths Mapped",
    "query.result": "MapResult Result",
    "query.sql.explain": "Explanation Step TableRead",
    "query.sql.result": "SqlResult",
    "tables.adopt": "AdoptReport",
    "tables.balance": "HotBucket",
    "tables.describe": "BackupInfo NodeInfo SpaceInfo Status TableInfo",
    "tables.history": "ChangeInfo",
    "tables.maintain.give_up": "GivenUp RepairReport",
    "tables.maintain.undo": "UndoReport",
    "tables.publish": "LoadReport",
    "tables.rewrite": "RewriteReport",
}
"""The types that methods return, by their modules."""


def lines():
    yield from _commands(typer.main.get_command(app), "cohabit")
    for name in cohabit.__all__:
        yield f"cohabit.{name}"
    yield from _described("cohabit.open", cohabit.open)
    for module, names in RETURNED.items():
        for name in names.split():
            found = getattr(import_module(f"cohabit.{module}"), name)
            yield from _described(f"cohabit.{module}.{name}", found)
    modules = ["cohabit.dbapi", "cohabit.errors", "cohabit.filesystem", "cohabit.store"]
    modules += [
        m.name for m in pkgutil.iter_modules(cohabit.placement.__path__, "cohabit.placement.")
    ]
    for module in map(import_module, modules):
        for name, found in vars(module).items():
            if not name.startswith("_") and getattr(found, "__module__", "") == module.__name__:
                yield from _described(f"{module.__name__}.{name}", found)


def _commands(command, name):
    options = [each for each in command.params if each.opts[0].startswith("-")]
    usage = " ".join([name, *(each.metavar for each in command.params if each not in options)])
    # An argument that has become optional can still be given.
    yield from (usage, usage.replace("[", "").replace("]", ""))
    yield from (f"{name} {flag}" for each in options for flag in each.opts)
    for word, inner in getattr(command, "commands", {}).items():
        yield from _commands(inner, f"{name} {word}")


def _described(name, thing):
    yield name
    if inspect.isfunction(thing):
        for place, each in enumerate(inspect.signature(thing).parameters.values()):
            default = "" if each.default is each.empty else f"={each.default!r}"
            place = "named" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else place
            if each.name != "self":
                yield f"{name}({place}: {each.name}{default})"
    elif typing.is_typeddict(thing):
        yield from (f"{name}[{key}]" for key in thing.__annotations__)
    elif inspect.isclass(thing):
        if dataclasses.is_dataclass(thing):
            yield from (f"{name}.{each.name}" for each in dataclasses.fields(thing))
        for owner in (each for each in thing.__mro__ if each.__module__.startswith("cohabit")):
            for member, value in vars(owner).items():
                if not member.startswith("_") and isinstance(value, property | type(lines)):
                    yield from _described(f"{name}.{member}", value)


if __name__ == "__main__":
    print("\n".join(sorted(set(lines()))))
