"""The commands that go through each key's events in time order."""

from typing import Annotated

from cohabit.cli.options import Text, argument, flag, grouped, option
from cohabit.cli.query_options import QueryOptions, deliver
from cohabit.cli.repeats import App

app = App()

Tables = Annotated[list[str], argument("TABLE...", "One or more tables of events, or a view.")]
Where = Annotated[Text, option("--where", "SQL", "Use only the events for which this holds.")]
Gap = Annotated[
    str, option("--gap", "DURATION", "A longer pause ends a session; 30m unless given.")
]
By = Annotated[
    list[str] | None,
    option("--by", "EXPR", "Count by a column or an expression, also of a table beside."),
]
Unit = Annotated[
    list[str] | None, option("--unit", "COLUMN,...", "Follow these columns instead of the key.")
]
Zone = Annotated[Text, option("--timezone", "ZONE", "The zone of the periods; UTC unless given.")]


@app.command()
@grouped
def sessionize(
    tables: Tables,
    gap: Gap = "30m",
    agg: Annotated[
        list[str] | None, option("--agg", "SQL", 'Such as "sum(amount) as spent".')
    ] = None,
    label: Annotated[
        bool, flag("--label", "Give the events, each with its session's number.")
    ] = False,
    max_length: Annotated[
        Text, option("--max-length", "DURATION", "No session lasts longer than this.")
    ] = None,
    split_days: Annotated[
        Text, option("--split-days", "ZONE", "Midnight in this time zone ends a session.")
    ] = None,
    split_on: Annotated[
        Text, option("--split-on", "EXPR", "A new value of this column or SQL starts a session.")
    ] = None,
    start_when: Annotated[
        Text, option("--start-when", "SQL", "Such an event is the first of its session.")
    ] = None,
    end_when: Annotated[
        Text, option("--end-when", "SQL", "Such an event is the last of its session.")
    ] = None,
    unit: Unit = None,
    where: Where = None,
    *,
    options: QueryOptions,
) -> None:
    """Cut each key's events into sessions."""
    deliver(
        lambda target: target.sessionize(
            tables,
            gap=gap,
            agg=agg or (),
            label=label,
            max_length=max_length,
            split_days=split_days,
            split_on=split_on,
            start_when=start_when,
            end_when=end_when,
            unit=unit,
            where=where,
            **options.arguments(),
        ),
        options,
    )


@app.command()
@grouped
def funnel(
    tables: Tables,
    step: Annotated[list[str], option("--step", "SQL", "A step's condition; give one for each.")],
    within: Annotated[
        Text, option("--within", "DURATION", "The longest time from the first step to the last.")
    ] = None,
    order: Annotated[
        str, option("--order", "KIND", "sequential (the default), strict or any.")
    ] = "sequential",
    exclude: Annotated[
        list[str] | None, option("--exclude", "SQL", "No such event may lie between the steps.")
    ] = None,
    by: By = None,
    attribute: Annotated[
        str, option("--attribute", "KIND", "Count under the best try's value, the first, or each.")
    ] = "best",
    trend: Annotated[
        Text, option("--trend", "KIND", "Give a funnel for each day, week or month.")
    ] = None,
    timezone: Zone = None,
    label: Annotated[
        list[str] | None, option("--label", "NAME", "A step's name; give one for each, or none.")
    ] = None,
    per_key: Annotated[bool, flag("--per-key", "Give each key's steps, not the totals.")] = False,
    unit: Unit = None,
    where: Where = None,
    *,
    options: QueryOptions,
) -> None:
    """Count the keys that get through each of some steps."""
    deliver(
        lambda target: target.funnel(
            tables,
            step,
            within=within,
            order=order,
            exclude=exclude,
            by=by,
            attribute=attribute,
            trend=trend,
            timezone=timezone,
            label=label,
            per_key=per_key,
            unit=unit,
            where=where,
            **options.arguments(),
        ),
        options,
    )


@app.command()
@grouped
def retention(
    tables: Tables,
    first: Annotated[
        Text, option("--first", "SQL", "The event that puts a key in its cohort; any unless given.")
    ] = None,
    then: Annotated[
        Text, option("--then", "SQL", "The event that counts as coming back; any unless given.")
    ] = None,
    period: Annotated[str, option("--period", "KIND", "day (the default), week or month.")] = "day",
    timezone: Zone = None,
    by: By = None,
    unit: Unit = None,
    where: Where = None,
    *,
    options: QueryOptions,
) -> None:
    """Count the keys of each cohort that come back."""
    deliver(
        lambda target: target.retention(
            tables,
            first=first,
            then=then,
            period=period,
            timezone=timezone,
            by=by,
            unit=unit,
            where=where,
            **options.arguments(),
        ),
        options,
    )


@app.command()
@grouped
def paths(
    tables: Tables,
    column: Annotated[str, option("--column", "COLUMN", "The column whose values make a path.")],
    from_: Annotated[Text, option("--from", "VALUE", "Paths begin at this value.")] = None,
    to: Annotated[Text, option("--to", "VALUE", "Paths end at this value.")] = None,
    length: Annotated[
        int, option("--length", "N", "The most values in a path; 5 unless given.")
    ] = 5,
    gap: Gap = "30m",
    fold_repeats: Annotated[
        bool, flag("--fold-repeats", "A value that follows itself counts once.")
    ] = False,
    top: Annotated[int | None, option("--top", "N", "Give only the most frequent paths.")] = None,
    by: By = None,
    unit: Unit = None,
    where: Where = None,
    *,
    options: QueryOptions,
) -> None:
    """Find the most frequent sequences of values in sessions."""
    deliver(
        lambda target: target.paths(
            tables,
            column,
            from_=from_,
            to=to,
            length=length,
            gap=gap,
            fold_repeats=fold_repeats,
            top=top,
            by=by,
            unit=unit,
            where=where,
            **options.arguments(),
        ),
        options,
    )
