"""What a user asks of a load other than how to read its input, and which loads are for a layer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from cohabit.catalog.records import Derivation, TableRecord
from cohabit.catalog.versions import Version
from cohabit.common import names
from cohabit.common.column_types import conform
from cohabit.common.compiled import Int64s
from cohabit.common.names import Names
from cohabit.errors import UsageError
from cohabit.tables.read.run_filter import RunFilter

LAYOUTS = ("cells", "blocks")
PARTITIONINGS = ("disjoint", "rtree", "grid")
MOST_CELLS = 4096


class SpaceOptions(NamedTuple):
    """How the user asks for a layer to be divided. None keeps what it has."""

    layout: str | None
    partitioning: str | None
    block_bytes: int | None


class Condition(NamedTuple):
    """A test of a table's rows, which the package `query` makes from SQL."""

    schema: pa.Schema
    """The columns that it reads."""
    rows: Callable[[pa.Table, int], Int64s]
    """Returns the numbers of the rows that pass, given those columns and the count of all rows."""
    selection: RunFilter
    """The runs that can have such rows."""
    undecided: Callable[[pa.Table, int], int]
    """Counts the rows for which it is null, given the same as `rows`."""
    read: Mapping[str, int]
    """The version of each table that its subqueries have read."""

    def passing(self, table: pa.Table) -> Int64s:
        """Return the numbers of a batch's rows that pass. A column that it lacks is null."""
        return self.rows(conform(table, self.schema, keep_dictionaries=True), table.num_rows)


MakeCondition = Callable[[TableRecord], Condition]


@dataclass(frozen=True)
class LoadRequest:
    """The arguments of `Store.load`, as given. `resolve` turns them into a `LoadTarget`."""

    table: str
    key: Names | None = None
    time: str | None = None
    colocate_with: str | None = None
    replace: bool = False
    buckets: int | None = None
    colocate: bool | None = None
    """None keeps what the table has."""
    everywhere: bool | None = None
    upsert: bool = False
    unique: Names | None = None
    """None keeps what the table has, and no names end that."""
    replace_where: MakeCondition | None = None
    """Makes the condition, for the table with the columns that it has after the load."""
    where: MakeCondition | None = None
    """Makes the condition that the batch's rows have to meet, for those columns too."""
    region: str | None = None
    spatial: bool = False
    layout: str | None = None
    partitioning: str | None = None
    block_bytes: int | None = None
    compact: bool = True
    compression: str | None = None
    """None keeps what the table has."""
    must_be_new: bool = False
    is_dry_run: bool = False
    key_kinds: Mapping[str, str | None] = field(default_factory=dict)
    """The kind of key that each column with a given type would be, by folded name."""
    derivation: Derivation | None = None
    refreshes: int | None = None
    """The version of a derived table that it takes the place of, which must still be the last."""
    made_from: Version | None = None
    """The version of the table itself that its new rows come from, whose input stays known."""
    follows: int | None = None
    """The version that a query of the table itself has read, which must still be the last."""

    @property
    def space_options(self) -> SpaceOptions:
        return SpaceOptions(self.layout, self.partitioning, self.block_bytes)


def is_for_layer(request: LoadRequest, model: TableRecord | None, is_bound: bool) -> bool:
    """Tell whether a load makes a layer, given the table that it goes beside or into.

    A load that replaces `model` is not `is_bound` to its kind.
    """
    keyed = {"--key": request.key, "--everywhere": request.everywhere, "--upsert": request.upsert}
    clashing = [option for option, given in keyed.items() if given]
    follows = model is not None and model.group.space is not None and (is_bound or not clashing)
    if not (request.spatial or follows):
        return False
    if clashing:
        raise UsageError(f"a spatial layer is divided by its shapes, and takes no {clashing[0]}")
    check_space_options(request.buckets, request.space_options)
    return True


def check_space_options(cells: int | None, options: SpaceOptions) -> None:
    layout, partitioning, block_bytes = options
    for option, given, choices in (
        ("--layout", layout, LAYOUTS),
        ("--partitioning", partitioning, PARTITIONINGS),
    ):
        if given is not None and given not in choices:
            raise UsageError(f"{option} cannot be {given!r}", f"use {names.listing(choices)}")
    if cells is not None and cells > MOST_CELLS:
        raise UsageError(f"layers have at most {MOST_CELLS:,} buckets")
    if block_bytes is not None and block_bytes < 1:
        raise UsageError("--block-size must be above zero")


def check_space_fits(table: TableRecord, request: LoadRequest) -> None:
    name, space = names.show(table.name), table.group.space
    if space is None:
        raise UsageError(
            f"table {name} is no spatial layer", "load it again with --spatial --replace"
        )
    for option, given, has in (
        ("--layout", request.layout, space.layout),
        ("--partitioning", request.partitioning, space.partitioning),
        ("--buckets", request.buckets, table.group.buckets),
        ("--block-size", request.block_bytes, space.block_bytes),
    ):
        if given not in (None, has):
            raise UsageError(
                f"the group of {name} has {f'{option} {has}' if has else f'no {option}'}",
                "leave the option out; `cohabit rebucket` changes it for the whole group",
            )
