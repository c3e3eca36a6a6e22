"""The notes of recent queries of tables, as `advise` reads them."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cohabit.files.runtime import query_notes
from cohabit.query.needs import Need


class Noted(NamedTuple):
    """One need, with the time of its query, which also tells queries apart."""

    time: float
    need: Need


class Read(NamedTuple):
    """The tables that one query has named, and the copies that it has read for them."""

    time: float
    tables: list[str]
    copies: dict[str, list[str]]
    """The key of each copy, by its name."""


class History:
    """What queries have read and needed, oldest first."""

    def __init__(self, store: Path) -> None:
        reads = query_notes.read(store, "reads", {"tables": list, "copies": dict})
        self.reads = [
            Read(each["time"], each["tables"], each["copies"])
            for each in reads
            if _are_names(each["tables"], *each["copies"].values())
        ]
        self._needs: list[Noted] = []
        for note in query_notes.read(store, "needs", {"needs": list}):
            with suppress(TypeError):
                needs = [Need(**each) for each in note["needs"]]
                self._needs += [Noted(note["time"], need) for need in needs if _is_whole(need)]

    def needs(self, kind: str) -> Iterator[Noted]:
        return (each for each in self._needs if each.need.kind == kind)


def figures(noted: list[Noted]) -> tuple[int, int]:
    """Return the number of queries among some needs, and their bytes."""
    return len({each.time for each in noted}), sum(each.need.bytes for each in noted)


def _is_whole(need: Need) -> bool:
    """Return whether a need's values have their types, as its line may have been damaged."""
    tables = [need.table, need.partner or ""]
    return isinstance(need.bytes, int) and _are_names(tables, need.columns, need.keys)


def _are_names(*lists: object) -> bool:
    return all(isinstance(each, list) and all(isinstance(n, str) for n in each) for each in lists)
