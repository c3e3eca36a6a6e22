"""Logs in which some lines say what fields the following lines have. That may change halfway."""

import re
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from cohabit.ingest import limits
from cohabit.ingest.chunk import Chunk, Ending, Job
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.lines import BlockLines, LineFormat
from cohabit.ingest.survey import count_lines
from cohabit.ingest.text import LineBlock, Text

_DIRECTIVE = re.compile(r"#([\w-]+):?[ \t]?(.*)")


class DirectedLog(TextReader):
    """A log whose directives list its fields. A grown file is searched for them from its start."""

    keeps_any_bytes = True
    directive_start = b"#"
    directive_line = re.compile(rb"\n(#[^\r\n]*)")

    def __init__(self, sample: Sample) -> None:
        self._source = sample.source
        self._in_head = self.directives_in(sample.lines)

    def directives_in(self, lines: list[str]) -> dict[str, str]:
        return directives_of(lines)

    @abstractmethod
    def format_of(self, directives: dict[str, str]) -> LineFormat | None:
        """Return the format that directives give, or None if they list no fields.

        The directives' names are in lower case.
        """

    def ending(self, tail: str) -> Ending:
        lines = self._format(self._in_head)
        return Ending.PLAUSIBLE if tail.startswith("#") or not lines else lines.ending(tail)

    def jobs(self, text: Text) -> Iterator[Job]:
        directives: dict[str, str] = {}
        for block in text.blocks(escape_bad_bytes=True, with_loaded=True):
            start, line = 0, block.first_line
            may_direct = self.directive_start in block.data
            marks = self.directive_line.finditer(b"\n" + block.data) if may_direct else ()
            for mark in (*marks, None):
                data = block.data[start : mark.start() if mark else None]
                if not block.is_loaded and (mark is None or data.strip()):
                    part = LineBlock(data, line, 0)
                    part = part if mark else replace(block, data=data, first_line=line)
                    yield partial(self._read, dict(directives), part)
                if mark:
                    directives |= self.directives_in([mark[1].decode()])
                    start, line = mark.end() - 1, line + count_lines(data)

    def _format(self, directives: dict[str, str]) -> LineFormat | None:
        limits.check_columns(len(directives.get("fields", "").split()), self._source)
        return self.format_of(directives)

    def _read(self, directives: dict[str, str], block: LineBlock) -> Iterator[Chunk]:
        if lines := self._format(directives):
            return lines.read(block)
        return BlockLines.of(block).chunks([], "no line before it lists the fields")


def directives_of(lines: list[str]) -> dict[str, str]:
    found = filter(None, map(_DIRECTIVE.match, lines))
    return {match[1].lower(): match[2] for match in found}
