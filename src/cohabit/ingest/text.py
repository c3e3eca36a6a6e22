"""A text input as blocks of whole lines in UTF-8, whatever its encoding and line ends."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from cohabit.common.arrays import arrow
from cohabit.errors import InputError
from cohabit.ingest import limits
from cohabit.ingest.chunk import BadRow, RowOrigin
from cohabit.ingest.sources import InputFile
from cohabit.ingest.survey import (
    HOLE,
    READ_BYTES,
    Prefix,
    count_lines,
    is_ascii,
    new_hash,
    split_at_last_line,
)

_BYTE_ORDER_MARK = "\ufeff".encode()
_DOS_END_OF_FILE = b"\x1a"


@dataclass
class LineBlock:
    """Whole lines of an input, in UTF-8."""

    data: bytes
    first_line: int
    input_bytes: int
    bad_rows: list[BadRow] = field(default_factory=list)
    """Lines that could not be decoded. Each is left in `data` as a blank line."""
    is_loaded: bool = False

    def lines(self) -> pa.Array:
        """Return the lines, each with its line end."""
        ends = np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord("\n")) + 1
        offsets = arrow(np.concatenate([[0], ends]).astype(np.int32)).buffers()[1]
        return pa.Array.from_buffers(
            pa.string(), len(ends), [None, offsets, pa.py_buffer(self.data)]
        )


@dataclass(frozen=True)
class Text:
    """The new part of a text file, from `start` to `end`."""

    source: InputFile
    encoding: str
    line_end: bytes | None
    """The encoded line end, or None for a JSON document, which may be all on one line."""
    start: int
    """Where the new part begins."""
    end: Prefix
    earlier: "Text | None" = None
    """An earlier export of a JSON document, whose records the table has."""

    def blocks(
        self, *, escape_bad_bytes: bool = False, with_loaded: bool = False
    ) -> Iterator[LineBlock]:
        """Yield the new lines, and `with_loaded` the earlier ones. Blocks end with a line feed."""
        line, position, tail = 1, 0, b""
        for data in self.raw():
            raw, tail = split_at_last_line(data, self.line_end, tail)
            if len(tail) > limits.LINE_BYTES:
                raise limits.line_too_long(self.source.name, line)
            if position + len(raw) + len(tail) == self.end.size:
                raw += tail
            skipped = max(0, self.start - position)
            if with_loaded and skipped:
                yield replace(self._decode(raw[:skipped], line, True), is_loaded=True)
            line += count_lines(raw[:skipped], self.line_end or b"\n")
            if new := raw[skipped:]:
                # Only a block's first line can be longer than one read.
                if self.line_end and _first_line_bytes(new, self.line_end) > limits.LINE_BYTES:
                    raise limits.line_too_long(self.source.name, line)
                block = self._decode(new, line, escape_bad_bytes)
                line += count_lines(block.data) - (1 if new.endswith(HOLE) else 0)
                if position + skipped == self.start and self.start:
                    self._reject_continued_line(block, raw[:skipped])
                yield block
            position += len(raw)

    def raw(self) -> Iterator[bytes]:
        """Yield the bytes that were surveyed, and raise at the end if they have changed."""
        hasher, left = new_hash(self.source), self.end.size
        with self.source.open() as stream:
            while data := stream.read(min(left, READ_BYTES)):
                hasher.update(data)
                left -= len(data)
                yield data
        if hasher.digest() != self.end.digest:
            raise InputError(f"{self.source.name} changed while it was read", "load it again")

    def _decode(self, raw: bytes, line: int, escape_bad_bytes: bool) -> LineBlock:
        bad_rows: list[BadRow] = []
        try:
            is_ready = self.encoding == "utf-8" and is_ascii(raw)
            errors = "backslashreplace" if escape_bad_bytes else "strict"
            data = raw if is_ready else raw.decode(self.encoding, errors).encode()
        except UnicodeError:
            data = self._decode_each_line(raw, line, bad_rows)
        if self.line_end is not None and self.line_end.strip(b"\0") == b"\r":
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not np.frombuffer(data, np.uint8).min(initial=1):
            data = re.sub(rb"(?m)^%s\0*" % HOLE, b"", data)
        data = data.removeprefix(_BYTE_ORDER_MARK).removesuffix(_DOS_END_OF_FILE)
        return LineBlock(data if data.endswith(b"\n") else data + b"\n", line, len(raw), bad_rows)

    def _decode_each_line(self, raw: bytes, first_line: int, bad_rows: list[BadRow]) -> bytes:
        line_end = self.line_end or b"\n"
        lines = []
        for number, line in enumerate(raw.split(line_end), first_line):
            try:
                lines.append(line.decode(self.encoding))
            except UnicodeError:
                lines.append("")
                bad_rows.append(
                    BadRow(
                        RowOrigin(
                            number, line.decode(self.encoding, "backslashreplace").rstrip("\r")
                        ),
                        f"the text is not valid {self.encoding.upper()}",
                        "name the file's encoding, as in --encoding cp1250 or --encoding shift_jis",
                    )
                )
        return line_end.decode(self.encoding).join(lines).encode()

    def _reject_continued_line(self, block: LineBlock, before: bytes) -> None:
        """Reject the rest of a line whose start the last load took for a whole line."""
        if not before or before.endswith((self.line_end or b"", HOLE)):
            return
        rest, _, others = block.data.partition(b"\n")
        if rest.strip():
            begun = split_at_last_line(before, self.line_end)[1].decode(self.encoding, "replace")
            block.data = b"\n" + others
            block.bad_rows.append(
                BadRow(
                    RowOrigin(block.first_line, begun + rest.decode().rstrip("\r")),
                    "an earlier load stored this line while it was only partly written",
                )
            )


def _first_line_bytes(data: bytes, line_end: bytes) -> int:
    end = data.find(line_end)
    return len(data) if end < 0 else end


def find_line_end(head: str, encoding: str) -> bytes:
    is_classic_mac = "\r" in head.rstrip("\r") and head.count("\r") > 2 * head.count("\n")
    return ("\r" if is_classic_mac else "\n").encode(encoding)
