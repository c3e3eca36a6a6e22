"""Tells the user which inputs a load passes over, and which may repeat rows of the table."""

from collections.abc import Sequence
from os.path import abspath
from typing import NamedTuple

from cohabit.catalog.records import Content
from cohabit.common.feedback import notice
from cohabit.common.units import counted
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.sources import is_stream
from cohabit.ingest.survey import Ledger


class Skipped(NamedTuple):
    """An input that the table has already, and the name under which it was loaded."""

    name: str
    loaded_as: str


def report_skipped(skipped: Sequence[Skipped]) -> None:
    if len(skipped) == 1:
        name, loaded_as = skipped[0]
        as_other = "" if loaded_as == name else f", as {loaded_as}"
        notice(f"skipped {name}: it is already loaded{as_other}; --again loads it twice")
    elif skipped:
        notice(
            f"skipped {counted(len(skipped), 'file')} that are already loaded;"
            " --again loads them twice"
        )


def report_changed(
    new: Sequence[Content],
    known: Sequence[Content],
    loaded: Sequence[Content],
    options: ReadOptions,
) -> None:
    """Name the new inputs that have taken the place of a loaded file of the same name.

    `known` is what the load has recognised of `loaded`. A log that was rotated is among it.
    """
    if options.again or not new:
        return
    stems = {_stem(content.source) for content in new if not is_stream(content.source)}
    last = {_full_name(each.source): each for each in loaded if _stem(each.source) in stems}
    found, digests = Ledger(known), {content.digest for content in known}

    def is_changed(content: Content) -> bool:
        if (old := last.get(_full_name(content.source))) is None or old.digest in digests:
            return False
        is_other_sheet = (options.sheet or options.layer) and old.size == content.size
        has_grown = any(each.size > old.size for each in found.starting_like(old.head_digest))
        return not (is_other_sheet or has_grown)

    if changed := [content.source for content in new if last and is_changed(content)]:
        more = f", like {counted(len(changed) - 1, 'other file')}," if changed[1:] else ""
        notice(
            f"{changed[0]}{more} has changed since it was loaded, so any rows that it had before"
            " may now be there twice; `cohabit undo` takes this load back, and --replace or"
            " --upsert swaps rows"
        )


def _stem(source: str) -> str:
    return source.rpartition("/")[2]


def _full_name(source: str) -> str:
    return source if "://" in source else abspath(source)  # noqa: PTH100 - Path keeps ".."
