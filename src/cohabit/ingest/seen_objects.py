"""Tells, without a download, that a table has all that a remote object holds."""

from collections.abc import Iterable, Mapping, Sequence

import xxhash

from cohabit.catalog.records import Content
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.urls import RemoteFile


class SeenObjects:
    """The versions of remote objects that a table has. Others are known by their bytes."""

    def __init__(
        self, seen: Mapping[str, Sequence[str]], loaded: Iterable[Content], options: ReadOptions
    ) -> None:
        """Take the digests of each object's contents, and the contents that the table has."""
        self._seen = {} if options.again else seen
        self._loaded = {content.digest.hex(): content for content in loaded}
        self._choices = (options.sheet, options.format)

    def key(self, version: str) -> str:
        return xxhash.xxh3_128_hexdigest(repr((version, self._choices)).encode())

    def contents(self, version: str | None) -> list[Content] | None:
        """Return the contents of an object, or None unless the table has all of them."""
        digests = self._seen.get(self.key(version)) if version else None
        if digests is None or not all(digest in self._loaded for digest in digests):
            return None
        return [self._loaded[digest] for digest in digests]

    def contents_of(self, files: Iterable[RemoteFile]) -> list[Content]:
        return [content for file in files for content in self.contents(file.version) or ()]

    def has(self, version: str | None) -> bool:
        return self.contents(version) is not None


NONE_SEEN = SeenObjects({}, (), ReadOptions())
