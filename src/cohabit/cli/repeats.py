"""The one rule for an option that is given several times: its values are combined, or refused.

An option that takes a list gets all of them. Conditions, whose metavar is SQL, are joined by AND.
Any other option may only repeat its value.
"""

from collections.abc import Callable, Iterable
from copy import copy
from typing import Any, TypeVar

import typer
from typer.core import TyperCommand, TyperGroup, TyperOption

from cohabit.cli.startup import spare_plain_values
from cohabit.common import names
from cohabit.errors import UsageError

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")


class Command(TyperCommand):
    """A command that drops no value of a repeated option."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return _parsed(self, super().parse_args, ctx, args)


class CommandGroup(TyperGroup):
    """A group of commands that drops no value of a repeated option."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return _parsed(self, super().parse_args, ctx, args)


class App(typer.Typer):
    """A Typer app whose commands drop no value of a repeated option."""

    def command(self, *arguments: Any, **options: Any) -> Callable[[Function], Function]:
        return super().command(*arguments, **{"cls": Command, **options})


def by_name(option: str, pairs: Iterable[tuple[str, Value]]) -> dict[str, Value]:
    """Collect the values of an option such as NAME=VALUE, and refuse two for one name."""
    found: dict[str, Value] = {}
    for name, value in pairs:
        if found.setdefault(names.find(name, found) or name, value) != value:
            raise UsageError(f"{option} has {names.show(name)} twice, with different values")
    return found


def named_values(option: str, given: list[str] | None, form: str, example: str) -> dict[str, str]:
    pairs = [each.partition("=") for each in given or []]
    if not all(name and value for name, _, value in pairs):
        raise UsageError(f"{option} takes {form}", f"as in {option} {example}")
    return by_name(option, ((name, value) for name, _, value in pairs))


def _parsed(
    command: Any, parse: Callable[[Any, list[str]], list[str]], ctx: Any, args: list[str]
) -> list[str]:
    spare_plain_values(command.get_params(ctx))
    rest = parse(ctx, list(args))
    if ctx.resilient_parsing:
        return rest
    # The parser keeps only an option's last value, unless it is told that there may be many.
    lenient = copy(command)
    lenient.params = list(map(copy, command.params))
    single = [
        p for p in lenient.params if isinstance(p, TyperOption) and not (p.multiple or p.is_flag)
    ]
    for option in single:
        option.multiple = True
    given = lenient.make_parser(ctx).parse_args(list(args))[0]
    for option in (option for option in single if option.name in given):
        # Only --store can also stand before the command's name.
        before = ctx.parent and ctx.find_root().params.get(option.name)
        values = list(dict.fromkeys([*([before] if before else []), *given[option.name]]))
        if len(values) > 1 and option.metavar == "SQL":
            # A comment runs to the end of its line.
            parts = (f"({value}\n)" if "--" in value else f"({value})" for value in values)
            ctx.params[option.name] = " AND ".join(parts)
        elif len(values) > 1:
            listed = " and ".join(map(names.show, values))
            ctx.fail(f"{option.opts[0]} takes one value, but was given {listed}")
    return rest
