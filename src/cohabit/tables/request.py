"""What a user asks of a load, other than how to read its input."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cohabit.common.names import Names


@dataclass(frozen=True)
class Request:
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
    region: str | None = None
    spatial: bool = False
    layout: str | None = None
    partitioning: str | None = None
    block_bytes: int | None = None
    compact: bool = True
    must_be_new: bool = False
    key_kinds: Mapping[str, str | None] = field(default_factory=dict)
    """The kind of key that each column with a given type would be, by folded name."""
