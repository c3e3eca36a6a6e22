"""The `sjoin` and `extract` commands."""

from typing import Annotated

import typer

from cohabit.cli.delivery import (
    AsOf,
    Delivery,
    Escape,
    Into,
    IntoKey,
    MemoryLimit,
    Output,
    Replace,
    Text,
    deliver,
)
from cohabit.cli.options import StoreOption, argument, option

app = typer.Typer()

Columns = Annotated[Text, option("--columns", "A,B,...", "Give only these columns.")]
Where = Annotated[Text, option("--where", "SQL", "Give only the rows for which this holds.")]


@app.command()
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
    output: Output = None,
    into: Into = None,
    key: IntoKey = None,
    replace: Replace = False,
    escape_formulas: Escape = False,
    memory_limit: MemoryLimit = None,
    as_of: AsOf = None,
    store: StoreOption = None,
) -> None:
    """Join two layers by how their shapes lie."""
    deliver(
        store,
        lambda target: target.sjoin(
            left,
            right,
            how,
            predicate=predicate,
            columns=columns,
            where=where,
            suffix=suffix,
            memory_limit=memory_limit,
            as_of=as_of,
        ),
        Delivery(output, into, replace, escape_formulas, key),
    )


@app.command()
def extract(
    layer: Annotated[str, argument("LAYER", "A spatial layer.")],
    bbox: Annotated[
        Text, option("--bbox", "XMIN,YMIN,XMAX,YMAX", "Only shapes that meet this, in its CRS.")
    ] = None,
    columns: Columns = None,
    where: Where = None,
    output: Output = None,
    into: Into = None,
    key: IntoKey = None,
    replace: Replace = False,
    escape_formulas: Escape = False,
    memory_limit: MemoryLimit = None,
    as_of: AsOf = None,
    store: StoreOption = None,
) -> None:
    """Give a layer's rows, or those in a box."""
    deliver(
        store,
        lambda target: target.extract(
            layer, bbox, columns=columns, where=where, memory_limit=memory_limit, as_of=as_of
        ),
        Delivery(output, into, replace, escape_formulas, key),
    )
