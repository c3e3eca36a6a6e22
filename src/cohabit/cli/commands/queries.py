"""The `join` and `sql` commands."""

import json
import re
import sys
from dataclasses import asdict
from typing import Annotated

import typer

from cohabit.cli.options import Text, argument, flag, grouped, option
from cohabit.cli.query_options import IntoKey, IntoTime, QueryOptions, deliver
from cohabit.cli.terminal import opened
from cohabit.common.user_input import decoded_text
from cohabit.errors import UsageError

app = typer.Typer()


@app.command()
@grouped
def join(
    left: Annotated[str, argument("LEFT", "A table.")],
    right: Annotated[str, argument("RIGHT", "Another, or the same.")],
    how: Annotated[
        str, option("--how", "KIND", "inner (the default), left, right, full, semi or anti.")
    ] = "inner",
    on: Annotated[
        Text, option("--on", "A,B=C", "Join on these columns instead of the keys.")
    ] = None,
    columns: Annotated[Text, option("--columns", "A,B,...", "Give only these columns.")] = None,
    where: Annotated[
        Text, option("--where", "SQL", "Keep the joined rows for which this holds.")
    ] = None,
    left_where: Annotated[
        Text, option("--left-where", "SQL", "Filter LEFT before the join.")
    ] = None,
    right_where: Annotated[
        Text, option("--right-where", "SQL", "Filter RIGHT before the join.")
    ] = None,
    suffix: Annotated[
        str, option("--suffix", "TEXT", "For RIGHT's clashing names; _right unless given.")
    ] = "_right",
    *,
    options: QueryOptions,
) -> None:
    """Join two tables on their keys."""
    deliver(
        lambda target: target.join(
            left,
            right,
            how,
            on=on,
            columns=columns,
            where=where,
            left_where=left_where,
            right_where=right_where,
            suffix=suffix,
            **options.arguments(),
        ),
        options,
    )


@app.command()
@grouped
def sql(
    query: Annotated[str, argument("QUERY", "A DuckDB SELECT; - reads it from standard input.")],
    param: Annotated[
        list[str] | None, option("--param", "[NAME=]VALUE", "The value of $NAME, or of the next ?.")
    ] = None,
    explain: Annotated[bool, flag("--explain", "Show the plan instead of running it.")] = False,
    as_json: Annotated[bool, flag("--json", "Show the plan as JSON.")] = False,
    key: IntoKey = None,
    time: IntoTime = None,
    *,
    options: QueryOptions,
) -> None:
    """Run a SELECT over the tables."""
    text = _query_text(query)
    parameters = _parameters(param or [], text)
    if as_json and not explain:
        raise UsageError("--json goes with --explain", "-o FILE.jsonl writes the rows as JSON")
    if not explain:
        deliver(lambda s: s.sql(text, parameters, **options.arguments()), options, key, time)
        return
    with opened(options.store) as target:
        plan = target.sql(text, parameters, **options.arguments()).explain()
    print(json.dumps(asdict(plan), indent=2) if as_json else plan)


def _query_text(query: str) -> str:
    if query != "-":
        return query
    try:
        return decoded_text(sys.stdin.buffer.read())
    except UnicodeError as error:
        raise UsageError("the query is not UTF-8 text", "save it as UTF-8") from error


def _parameters(given: list[str], query: str) -> dict[str, str]:
    """`a=b` is a value of its own, unless the query has parameters with names."""
    pattern = r"(\w+)=(.*)" if re.search(r"\$\w", query) else "(?!)"
    named = [re.fullmatch(pattern, each, re.DOTALL) for each in given]
    others = [each for each, match in zip(given, named, strict=True) if match is None]
    numbered = {str(number): value for number, value in enumerate(others, 1)}
    return numbered | {match[1]: match[2] for match in named if match}
