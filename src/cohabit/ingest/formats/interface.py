"""What a format of text files is shown to know its own, and the reader that it gives for one."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import pyarrow as pa

from cohabit.ingest.chunk import Ending, Job
from cohabit.ingest.formats.json_values import JsonStructure
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.ingest.text import Text

FIRST_LINES = 20


@dataclass(frozen=True)
class Sample:
    """The start of a file, with the load's options and what it knows of the table."""

    source: str
    head: str
    modified: datetime
    options: ReadOptions
    expected: TableConstraints
    structure: JsonStructure

    @cached_property
    def lines(self) -> list[str]:
        """The lines that are not blank, of which the last may be cut."""
        return [line for line in self.head.replace("\r", "\n").split("\n") if line.strip()]

    @property
    def first_lines(self) -> pa.Array:
        return pa.array(self.lines[:FIRST_LINES], pa.string())

    def looks_like(self, pattern: str) -> bool:
        """Tell whether the first line, or half of the first lines, begin with a pattern."""
        alike = [bool(re.match(pattern, line[:1000])) for line in self.lines[:FIRST_LINES]]
        return bool(alike) and (alike[0] or 2 * sum(alike) >= len(alike))


class TextReader(ABC):
    """Reads one text file. Its jobs may run at once, and their chunks come in order."""

    name: str
    """The format, as in "it is read as a web log"."""
    has_fixed_columns = True
    """False if each record names its fields, and may leave out those that are null."""
    header_lines = 0
    """How many lines come before the first row."""
    is_document = False
    """Whether records have nothing to do with lines."""
    is_list = False
    """Whether the records are the items of a JSON list."""
    keeps_any_bytes = False
    """Whether bytes that are not text are kept as escapes."""
    keeps_messages = False
    """Whether lines that are no records are rows, so that a whole file may lack the key."""
    remark: str | None = None
    """What the user is told when the file is loaded."""

    @abstractmethod
    def ending(self, tail: str) -> Ending:
        """Judge whether a last line that has no line end is complete."""

    def is_unfinished(self, line: str) -> bool:
        """Tell whether a later line has the rest of this one."""
        return False

    @abstractmethod
    def jobs(self, text: Text) -> Iterator[Job]: ...
