"""Finds how far a table has loaded a lake, and the rows that follow.

The position is the last content that the table has of the lake, or one that builds on it. That is a
digest of the lake's id and version, so the version is found by trying those that the lake has had.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from os.path import abspath, realpath
from typing import NamedTuple

import pyarrow as pa
import xxhash

from cohabit.catalog.records import Content
from cohabit.common import names
from cohabit.common.remote import is_url
from cohabit.errors import InputError
from cohabit.ingest.lakes.history import EMPTY, Lake, LakeRows, NotAppendedError, appended_rows
from cohabit.ingest.lakes.tables import LakeTable
from cohabit.ingest.survey import DIGESTED_HEAD_BYTES, Head, Ledger

_VERSION_BYTES = 32


class Increment(NamedTuple):
    """The rows that a table lacks of a lake, and the content that records them as loaded."""

    rows: LakeRows
    content: Content


class Position:
    """One table's place in the history of one lake."""

    def __init__(self, name: str, table: LakeTable, ledger: Ledger, columns: pa.Schema) -> None:
        self._name, self._table, self._ledger, self._columns = name, table, ledger, columns
        self._lake: Lake = table.open(name)
        whole = name if is_url(name) else abspath(name)  # noqa: PTH100 - Path keeps ".."
        self.source = whole.encode(errors="backslashreplace").decode()
        """The lake's name in the table's contents, which holds in any working directory."""
        # The id fills the head, so all versions of a lake start alike.
        self.head = Head(b"[]", self._lake.table_id.ljust(DIGESTED_HEAD_BYTES).encode())
        self.loaded = list(ledger.starting_like(self.head.digest()))
        """What the table has had of the lake, in the order of its loads."""

    def increment(self) -> Increment | None:
        """Return what the lake has gained, or None if it has no later version."""
        with self._table.reading(self._name):
            try:
                return self._increment()
            except NotAppendedError as cause:
                raise InputError(
                    f"the {self._table.kind} table {self._name} has changed since it was loaded:"
                    f" {cause}",
                    "nothing was loaded; --replace swaps all of the table's rows for its present"
                    " ones, and --again adds those to what is there",
                ) from None

    def repeated(self, contents: Sequence[Content]) -> Increment | None:
        """Return the rows of the earlier load of `contents`, if the lake still has them."""
        own = [each for each in contents if each.head_digest == self.head.digest()]
        if not own:
            return None
        content = next((each for each in own if each.source == self.source), own[0])
        with suppress(NotAppendedError, InputError), self._table.reading(self._name):
            end = self._version_of(content)
            if not self._lake.columns(end) <= self._lake.columns(None):
                return None
            rows = self._rows(self._start(end) if self.loaded else None, end)
            # Only reading shows whether a vacuum has left the files.
            for _ in rows.batches():
                pass
            return Increment(rows, content)
        return None

    def _increment(self) -> Increment | None:
        lake, start = self._lake, None
        if not self.loaded:
            self._check_is_first()
        elif self._is_earlier_file() or (start := self._start(lake.version)) == lake.version:
            return None
        rows = self._rows(start, lake.version)
        if start is not None:
            self._check_columns(start)
        content = Content(
            self.source,
            len(self.head.data) + _VERSION_BYTES,
            self._digest(lake.version),
            self.head.digest(),
            lake.seal(lake.version),
        )
        return Increment(rows, content)

    def _start(self, end: str) -> str:
        """Return the loaded version from which the rows up to `end` follow."""
        # An upsert or --again may have read an earlier version than a load before it.
        last, furthest = self._version_of(self.loaded[-1]), None
        seals = {each.digest: each.packed_digest for each in self.loaded}
        for version in self._lake.ancestry(end):
            if version == last:
                return furthest or last
            digest = self._digest(version)
            if not furthest and digest in seals and seals[digest] == self._lake.seal(version):
                furthest = version
        return furthest if furthest and last == EMPTY else last

    def _rows(self, start: str | None, end: str) -> LakeRows:
        # An expiry can leave any snapshot with no parent, so none is known to be the first.
        if start is None or start == EMPTY:
            return self._lake.whole(end)
        return appended_rows(self._lake, start, end)

    def _digest(self, version: str) -> bytes:
        identity = self.head.data + version.rjust(_VERSION_BYTES).encode()
        return xxhash.xxh3_128_digest(self.head.seed + identity)

    def _find(self, content: Content) -> str | None:
        return next((v for v in self._lake.versions() if self._digest(v) == content.digest), None)

    def _version_of(self, content: Content) -> str:
        if (version := self._find(content)) is None:
            older = "this metadata file is older than the loaded one, or "
            raise NotAppendedError(older * self._table.is_one_version + self._lake.lost_version())
        if content.packed_digest and self._lake.seal(version) not in (None, content.packed_digest):
            raise NotAppendedError(f"its version {version} is no longer the one that was loaded")
        return version

    def _is_earlier_file(self) -> bool:
        """Tell whether this is a loaded metadata file, which knows nothing of later loads."""
        if not self._table.is_one_version or self._find(self.loaded[-1]) is not None:
            return False
        return self._digest(self._lake.version) in {each.digest for each in self.loaded}

    def _check_is_first(self) -> None:
        """Refuse a lake whose rows the table may have, as it has loaded from the same place."""
        places = {_place(self._name), _place(self._lake.folder)}
        folders = tuple(f"{place}/" for place in places)
        for source in self._ledger.sources():
            is_within = (place := _place(source)).startswith(folders)
            if place in places or (is_within and ".metadata.json" in place):
                raise NotAppendedError("it has been created anew in the same place")
            if is_within and place.endswith((".parquet", ".orc", ".avro")):
                raise NotAppendedError(f"its files were loaded as they are, such as {source}")

    def _check_columns(self, start: str) -> None:
        """Refuse a change that would leave a column's old and new values under different names."""
        present = dict(self._lake.columns(None))
        paths = set(present.values())
        for identity, old in sorted(self._lake.columns(start), key=lambda each: each[1]):
            new = present.get(identity)
            if new == old or names.find(old[0], self._columns.names) is None:
                continue
            column = f"its column {names.show('.'.join(old))}"
            if new is not None and list(map(names.fold, new)) != list(map(names.fold, old)):
                raise NotAppendedError(f"{column} is now called {names.show('.'.join(new))}")
            if new is None and old in paths:
                raise NotAppendedError(f"{column} has been dropped and added again")


def _place(name: str) -> str:
    """Spell a path or a URL in one way."""
    name = re.sub(r"^s3a://", "s3://", re.sub(r"^file:(//)?(?=/)", "", name))
    return name.rstrip("/") if is_url(name) else realpath(name)
