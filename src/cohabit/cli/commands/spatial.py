"""The `sjoin` and `extract` commands."""

from typing import Annotated

from cohabit.cli.options import Text, argument, grouped, option
from cohabit.cli.query_options import IntoKey, QueryOptions, deliver
from cohabit.cli.repeats import App

app = App()

Columns = Annotated[Text, option("--columns", "A,B,...", "Give only these columns.")]
Where = Annotated[Text, option("--where", "SQL", "Give only the rows for which this holds.")]


@app.command()
@grouped
def sjoin(
    left: Annotated[str, argument("LEFT", "A layer. The result has its shapes.")],
    right: Annotated[str, argument("RIGHT", "Another, or the same.")],
    predicate: Annotated[
        str,
        option(
            "--predicate",
            "NAME",
            "intersects (the default), contains, within, covers, touches, crosses or overlaps.",
        ),
    ] = "intersects",
    distance: Annotated[
        Text, option("--distance", "LENGTH", "Join shapes that are no further apart, such as 500m.")
    ] = None,
    nearest: Annotated[
        int | None, option("--nearest", "K", "Join each left shape with its K nearest right ones.")
    ] = None,
    how: Annotated[str, option("--how", "KIND", "inner (the default) or left.")] = "inner",
    columns: Columns = None,
    where: Where = None,
    left_where: Annotated[
        Text, option("--left-where", "SQL", "Filter the left layer before the join.")
    ] = None,
    right_where: Annotated[
        Text, option("--right-where", "SQL", "Filter the right layer before the join.")
    ] = None,
    suffix: Annotated[
        str,
        option("--suffix", "TEXT", "For the right layer's clashing names; _right unless given."),
    ] = "_right",
    key: IntoKey = None,
    *,
    options: QueryOptions,
) -> None:
    """Join two layers by how their shapes lie, or by how far apart they are."""
    deliver(
        lambda target: target.sjoin(
            left,
            right,
            how,
            predicate=predicate,
            distance=distance,
            nearest=nearest,
            columns=columns,
            where=where,
            left_where=left_where,
            right_where=right_where,
            suffix=suffix,
            **options.arguments(),
        ),
        options,
        key,
    )


@app.command()
@grouped
def extract(
    layer: Annotated[str, argument("LAYER", "A spatial layer.")],
    bbox: Annotated[
        Text, option("--bbox", "XMIN,YMIN,XMAX,YMAX", "Only shapes that meet this, in its CRS.")
    ] = None,
    columns: Columns = None,
    where: Where = None,
    key: IntoKey = None,
    *,
    options: QueryOptions,
) -> None:
    """Give a layer's rows, or those in a box."""
    deliver(
        lambda target: target.extract(
            layer, bbox, columns=columns, where=where, **options.arguments()
        ),
        options,
        key,
    )
