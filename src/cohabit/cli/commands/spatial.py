"""The `sjoin` and `extract` commands."""

from typing import Annotated

import typer

from cohabit.cli.options import Text, argument, grouped, option
from cohabit.cli.query_options import IntoKey, QueryOptions, deliver

app = typer.Typer()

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
    how: Annotated[str, option("--how", "KIND", "inner (the default) or left.")] = "inner",
    columns: Columns = None,
    where: Where = None,
    suffix: Annotated[
        str,
        option("--suffix", "TEXT", "For the right layer's clashing names; _right unless given."),
    ] = "_right",
    key: IntoKey = None,
    *,
    options: QueryOptions,
) -> None:
    """Join two layers by how their shapes lie."""
    deliver(
        lambda target: target.sjoin(
            left,
            right,
            how,
            predicate=predicate,
            columns=columns,
            where=where,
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
