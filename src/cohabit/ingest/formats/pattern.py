"""Lines that the user describes with a regular expression."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.errors import UsageError
from cohabit.ingest.chunk import Literal
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.lines import LineFormat, Rows
from cohabit.ingest.formats.templates import dash_as_null, groups_of


def detect(sample: Sample) -> TextReader | None:
    return Pattern(sample.options.pattern) if sample.options.pattern else None


class Pattern(LineFormat):
    """The format of `--pattern`: a column for each named group, null if empty or `-`."""

    name = "lines that match --pattern"
    fault = "the line does not match --pattern"

    def __init__(self, pattern: str) -> None:
        self._pattern = _only_named_groups(pattern)

    def parse(self, lines: pa.Array) -> Iterator[Rows]:
        matches = pc.extract_regex(lines, self._pattern)
        columns = {name: dash_as_null(each) for name, each in groups_of(matches.drop_null())}
        untyped = dict.fromkeys(columns, Literal.ANY)
        yield Rows(np.flatnonzero(arrays.valid(matches)), columns, untyped)


def _only_named_groups(pattern: str) -> str:
    """Check a user's pattern, and make its unnamed groups non-capturing, as Arrow demands."""
    skipped = r"\\.|\[\^?\]?(?:\\.|\[:\w+:\]|[^\]\\])*\]"
    converted = re.sub(
        rf"{skipped}|(\((?!\?))|(\(\?<(?=\w))",
        lambda match: "(?:" if match[1] else "(?P<" if match[2] else match[0],
        pattern,
    )
    try:
        groups = [field.name for field in pc.extract_regex(pa.array([""]), converted).type]
    except pa.ArrowInvalid as error:
        raise UsageError(f"--pattern is not valid: {error}", "it uses RE2's syntax") from error
    if not groups or groups != names.distinct(groups):
        raise UsageError(
            "--pattern needs a group with a name of its own for each column",
            r"for example: '(?P<time>\S+) (?P<user>\S+) (?P<message>.*)'",
        )
    return converted
