"""Tells the user which inputs a load passes over, and which may repeat rows of the table."""

import shlex
from collections.abc import Sequence
from os.path import abspath
from typing import NamedTuple

from cohabit.catalog.records import Content
from cohabit.common.feedback import notice
from cohabit.common.units import counted
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.sources import is_stream
from cohabit.ingest.survey import DIGESTED_HEAD_BYTES, Head, Ledger

_FEW_NAMES = 8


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


def changed_files(
    new: Sequence[Content],
    heads: Sequence[Head],
    known: Sequence[Content],
    loaded: Sequence[Content],
    options: ReadOptions,
) -> list[str]:
    """Name the new inputs that have taken the place of a loaded file of the same name.

    `known` is what the load has recognised of `loaded`. A log that was rotated is among it.
    """
    if options.again or not new:
        return []
    sources = {content.source for content in new if not is_stream(content.source)}
    stems = set(map(_stem, sources))
    endings = tuple(stems) if len(stems) <= _FEW_NAMES else ""  # a quick first sieve
    alike = [each for each in loaded if each.source.endswith(endings)]
    last = {_full_name(each.source): each for each in alike if _stem(each.source) in stems}
    found, digests = Ledger(known), {content.digest for content in known}

    def was_rotated_here(content: Content, head: Head) -> bool:
        # A short prefix proves little, so it must have rows, and a successor under its own name.
        return any(
            each.size >= DIGESTED_HEAD_BYTES
            or (each.source in sources and head.data.count(b"\n", 0, each.size) > 1)
            for each in found.possible_prefixes(head, content.size)
            if each.source != content.source
        )

    def is_changed(content: Content, head: Head) -> bool:
        if (old := last.get(_full_name(content.source))) is None or old.digest in digests:
            return False
        is_other_sheet = (options.sheet or options.layer) and old.size == content.size
        has_grown = any(each.size > old.size for each in found.starting_like(old.head_digest))
        is_other_log = old.head_digest != content.head_digest and was_rotated_here(content, head)
        return not (is_other_sheet or has_grown or is_other_log)

    inputs = zip(new, heads, strict=True)
    return [content.source for content, head in inputs if last and is_changed(content, head)]


def report_changed(changed: Sequence[str], table: str | None) -> None:
    """Warn of changed files once `table` has their rows. It is None in a dry run."""
    if not changed:
        return
    more = f", like {counted(len(changed) - 1, 'other file')}," if changed[1:] else ""
    outcome = "would be there twice;"
    if table is not None:
        undo = f"cohabit undo {shlex.quote(table)}"
        outcome = f"may now be there twice; `{undo}` takes this load back, and"
    notice(
        f"{changed[0]}{more} has changed since it was loaded, so any rows that it had before"
        f" {outcome} --replace or --upsert swaps rows"
    )


def _stem(source: str) -> str:
    return source.rpartition("/")[2]


def _full_name(source: str) -> str:
    return source if "://" in source else abspath(source)  # noqa: PTH100 - Path keeps ".."
