"""Tells, without a download, that a table has all that a remote object holds."""

from collections.abc import Iterable, Mapping, Sequence

import xxhash

from cohabit.catalog.records import Content
from cohabit.common.feedback import notice
from cohabit.common.units import counted
from cohabit.ingest.options import ReadOptions


class SeenObjects:
    """It only saves work: an object that it does not know is downloaded, and known by its bytes."""

    def __init__(
        self, seen: Mapping[str, Sequence[str]], loaded: Iterable[Content], options: ReadOptions
    ) -> None:
        """`seen` has the digests of each object's contents, and `loaded` is what the table has."""
        self._seen = {} if options.again else seen
        self._loaded = {content.digest.hex(): content for content in loaded}
        self._choices = (options.sheet, options.format)

    def key(self, version: str) -> str:
        return xxhash.xxh3_128_hexdigest(repr((version, self._choices)).encode())

    def contents(self, version: str | None) -> list[Content] | None:
        """None unless the table has all of them."""
        digests = self._seen.get(self.key(version)) if version else None
        if digests is None or not all(digest in self._loaded for digest in digests):
            return None
        return [self._loaded[digest] for digest in digests]

    def has(self, version: str | None) -> bool:
        return self.contents(version) is not None


def report_unread(count: int) -> None:
    if count:
        notice(
            f"skipped {counted(count, 'remote file')} that the table has, as unchanged;"
            " --again loads everything twice"
        )


NONE_SEEN = SeenObjects({}, (), ReadOptions())
