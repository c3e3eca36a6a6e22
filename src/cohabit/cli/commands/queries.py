"""The `join` and `sql` commands."""

import json
import re
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import cohabit
from cohabit.cli.options import GivenTables, Text, argument, flag, given_tables, grouped, option
from cohabit.cli.query_options import IntoKey, IntoTime, QueryOptions, deliver
from cohabit.cli.repeats import App, by_name
from cohabit.cli.startup import start_duckdb
from cohabit.cli.terminal import opened, say
from cohabit.common.user_input import decoded_text
from cohabit.errors import UsageError

if TYPE_CHECKING:
    from cohabit.query.sql.result import SqlResult
    from cohabit.store import Store

app = App()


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
    query: Annotated[
        Text, argument("[QUERY]", "A DuckDB SELECT; - reads standard input. With none, a shell.")
    ] = None,
    param: Annotated[
        list[str] | None, option("--param", "[NAME=]VALUE", "The value of $NAME, or of the next ?.")
    ] = None,
    table: GivenTables = None,
    timezone: Annotated[
        Text, option("--timezone", "ZONE", "The query's; UTC unless given.")
    ] = None,
    explain: Annotated[bool, flag("--explain", "Show the plan instead of running it.")] = False,
    as_json: Annotated[bool, flag("--json", "Show the plan as JSON.")] = False,
    key: IntoKey = None,
    time: IntoTime = None,
    *,
    options: QueryOptions,
) -> None:
    """Run a SELECT over the tables, or open a shell."""
    if as_json and not explain:
        raise UsageError("--json goes with --explain", "-o FILE.jsonl writes the rows as JSON")
    lent = given_tables(table)
    start_duckdb()

    def execute(text: str) -> None:
        from cohabit.query.sql.commands import Definition, command_of

        def result(target: "Store") -> "SqlResult":
            given = {"tables": lent or None, "timezone": timezone, **options.arguments()}
            return target.sql(text, _parameters(param or [], text), **given)

        command, has_target = command_of(text), (options.output, options.into) != (None, None)
        if isinstance(command, Definition) and (explain or has_target):
            raise UsageError("a view or a macro has no rows or plan, for -o, --into or --explain")
        if not explain and (command is None or has_target):
            deliver(result, options, key, time)
            return
        with opened(options.store) as target:
            if isinstance(command, Definition):
                say(str(target.sql(text, param, as_of=options.as_of)._outcome))
            elif explain:
                plan = result(target).explain()
                print(json.dumps(asdict(plan), indent=2) if as_json else plan)
            else:
                print(result(target).to_arrow()["explain_value"][0].as_py())

    if query is not None or not sys.stdin.isatty():
        execute(_query_text("-" if query is None else query))
    elif param or options.output or options.into:
        raise UsageError("--param, -o and --into go with one query", "give it after `cohabit sql`")
    else:
        from cohabit.cli.shell import shell

        shell(cohabit.open(options.store), lent, execute)


def _query_text(query: str) -> str:
    if query != "-":
        return query
    try:
        return decoded_text(sys.stdin.buffer.read())
    except UnicodeError as error:
        raise UsageError("the query is not UTF-8 text", "save it as UTF-8") from error


def _parameters(given: list[str], query: str) -> dict[str, str]:
    """Key --param values by name or number. `a=b` is a name only if the query has a `$word`."""
    pattern = r"(\w+)=(.*)" if re.search(r"\$\w", query) else "(?!)"
    named = [re.fullmatch(pattern, each, re.DOTALL) for each in given]
    others = [each for each, match in zip(given, named, strict=True) if match is None]
    numbered = [(str(number), value) for number, value in enumerate(others, 1)]
    return by_name("--param", [*numbered, *((match[1], match[2]) for match in named if match)])
