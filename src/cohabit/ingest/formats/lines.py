"""Formats with one record on each line. A line becomes a row or a bad row, unless it is blank."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.compiled import Int64s
from cohabit.ingest.chunk import BadRow, Chunk, Ending, Job, Literal, RowOrigin
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.templates import Cut, Templates
from cohabit.ingest.text import LineBlock, Text

MOST_SPARSE_CELLS = 16_000_000
"""In a chunk whose records name their fields. Each column of each chunk has a fixed cost."""
_MOST_CELLS = 2_000_000


class Rows(NamedTuple):
    """Some of the lines that a format was given, as rows."""

    lines: Int64s
    """The place of each row's line, ascending."""
    columns: dict[str, pa.Array]
    untyped: Mapping[str, Literal]
    faults: Mapping[int, str] = {}
    """For some of the lines that gave no row, what is wrong with them."""

    def at(self, rows: Int64s) -> "Rows":
        if np.array_equal(rows, np.arange(len(self.lines))):
            return self
        columns = {name: each.take(arrays.arrow(rows)) for name, each in self.columns.items()}
        return Rows(self.lines.take(rows), columns, self.untyped)


class LineFormat(TextReader):
    """A format with one record on each line. A subclass need only say how lines become rows."""

    # Clients send any bytes, and Apache itself writes the unprintable ones as \xNN.
    keeps_any_bytes = True

    @abstractmethod
    def parse(self, lines: pa.Array) -> Iterator[Rows]:
        """Turn lines into rows, and leave out those that are not in this format."""

    @property
    def fault(self) -> str:
        return f"the line is not in the format of {self.name}"

    def count(self, lines: pa.Array) -> int:
        return sum(len(rows.lines) for rows in self.parse(lines))

    def fits(self, sample: Sample) -> bool:
        """Tell whether a sample's first line, or half of its first lines, are in this format."""
        lines = sample.first_lines
        # A file may begin with half a line, and may have few lines of its own format.
        return len(lines) > 0 and (self.count(lines[:1]) > 0 or 2 * self.count(lines) >= len(lines))

    def ending(self, tail: str) -> Ending:
        return Ending.PLAUSIBLE if self.count(pa.array([tail])) else Ending.CUT

    def jobs(self, text: Text) -> Iterator[Job]:
        blocks = text.blocks(escape_bad_bytes=self.keeps_any_bytes)
        return (partial(self.read, block) for block in blocks)

    def read(self, block: LineBlock) -> Iterator[Chunk]:
        lines = BlockLines.of(block)
        return lines.chunks(self.parse(lines.text), self.fault)


class TemplateFormat(LineFormat):
    """A format that cuts its lines by templates."""

    templates: Templates
    untyped: Mapping[str, Literal] = {"time": Literal.STRING}
    ignores_last_spaces = False

    def finished(self, cut: Cut) -> Cut:
        """Turn the cut fields into columns. That may find more lines not to match."""
        return cut

    def parse(self, lines: pa.Array) -> Iterator[Rows]:
        lines = pc.ascii_rtrim(lines, " ") if self.ignores_last_spaces else lines
        step = 1 + _MOST_CELLS // (len(self.templates.kinds) + 1)
        for start in range(0, len(lines), step):
            if not (cut := self.templates.cut(lines[start : start + step])).matched.any():
                continue
            matched, columns = self.finished(cut)
            untyped = {name: self.untyped[name] for name in self.untyped.keys() & columns}
            if matched.any():
                rows = Rows(np.arange(len(matched)) + start, columns, untyped)
                yield rows.at(np.flatnonzero(matched))


class BlockLines(NamedTuple):
    """The lines of a block that are not blank."""

    block: LineBlock
    text: pa.Array
    numbers: Int64s

    @classmethod
    def of(cls, block: LineBlock) -> "BlockLines":
        text = pc.ascii_rtrim(block.lines(), "\r\n")
        offsets, data = arrays.offsets_and_bytes(text)
        if len(text) and np.diff(offsets).all() and data.take(offsets[:-1]).min() > ord(" "):
            return cls(block, text, np.arange(len(text)) + block.first_line)
        filled = np.flatnonzero(arrays.mask(pc.match_substring_regex(text, r"\S")))
        text = text if len(filled) == len(text) else text.take(arrays.arrow(filled))
        return cls(block, text, filled + block.first_line)

    def chunks(
        self, parsed: Iterable[Rows], fault: str, accounted_for: Sequence[int] = ()
    ) -> Iterator[Chunk]:
        """Yield the parsed rows as chunks. The last has the lines that gave none, as bad rows."""
        is_left = np.ones(len(self.text), np.bool_)
        is_left[list(accounted_for)] = False
        chunk, faults = None, dict[int, str]()
        for rows in parsed:
            yield from [chunk] if chunk else []
            is_left[rows.lines] = False
            faults |= rows.faults
            origins = partial(self._origins, rows.lines)
            chunk = Chunk(pa.table(rows.columns), origins, 0, dict(rows.untyped))
        chunk = chunk or Chunk(pa.table({}), lambda rows: [], 0)
        left = np.flatnonzero(is_left)
        bad_rows = [
            BadRow(origin, faults.get(place, fault))
            for place, origin in zip(
                left.tolist(), self._origins(left, range(len(left))), strict=True
            )
        ]
        chunk.input_bytes, chunk.bad_rows = self.block.input_bytes, self.block.bad_rows + bad_rows
        yield chunk

    def _origins(self, places: Int64s, rows: Sequence[int]) -> list[RowOrigin]:
        own = places.take(np.array(rows, np.int64))
        texts = self.text.take(arrays.arrow(own)).to_pylist()
        return list(map(RowOrigin, self.numbers.take(own).tolist(), texts))


def other_lines(count: int, parsed: Iterable[Rows]) -> Int64s:
    is_left = np.ones(count, np.bool_)
    for rows in parsed:
        is_left[rows.lines] = False
    return np.flatnonzero(is_left)


def no_text(cut: Cut) -> pa.Array:
    return pa.nulls(len(cut.matched), pa.string())
