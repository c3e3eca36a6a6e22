"""The input that a table has, kept between loads so that each reads only what was added since.

That rests on one rule: only a commit that records a version changes a table's input, and an append
on the version before it adds just what it records.
"""

from itertools import pairwise
from typing import ClassVar, NamedTuple

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Content
from cohabit.catalog.versions import Version
from cohabit.files.runtime.caches import Caches, RecentItems
from cohabit.ingest.survey import IndexedContents


class _Known(NamedTuple):
    """A table's input as of one version."""

    version: Version
    contents: IndexedContents


class _KnownInputs(RecentItems[_Known]):
    """The input of the tables that were loaded last, by their ids."""

    most: ClassVar[int] = 500_000

    def size_of(self, value: _Known) -> int:
        return len(value.contents)


def loaded_input(caches: Caches, db: Transaction, table: str) -> list[Content]:
    """Return a table's input. Later callers may get the same list, so it must not be changed."""
    if not catalog.has_contents(db, table) or (last := versions.latest(db, table)) is None:
        return catalog.contents(db, table)
    cache = caches.get(_KnownInputs)
    known = cache.get(last.table_id)
    found = None if known is None else _with_appends(db, known, last)
    if found is None:
        found = IndexedContents(catalog.contents(db, table))
    cache[last.table_id] = _Known(last, found)
    return found


def _with_appends(db: Transaction, known: _Known, last: Version) -> IndexedContents | None:
    """Bring known input up to the last version, or return None unless only appends lead there."""
    if known.version.identity == last.identity:
        return known.contents
    steps = versions.between(db, last.table, known.version.number, last.number)
    if not steps or steps[0].identity != known.version.identity:
        return None
    if any(new.action != "append" or new.base != old.number for old, new in pairwise(steps)):
        return None
    return known.contents.followed_by([each for step in steps[1:] for each in step.contents])
