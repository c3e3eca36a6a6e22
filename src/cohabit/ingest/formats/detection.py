"""Finds the format of a text file: the first in the list that knows the file's start."""

import re
from collections.abc import Callable

from cohabit.common import names
from cohabit.ingest.formats import json_documents, pattern
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.logs import (
    aws,
    azure,
    envelopes,
    flows,
    haproxy,
    log_format,
    logfmt,
    proxies,
    w3c,
    web,
    zeek,
)

FORMATS: list[tuple[str, Callable[[Sample], TextReader | None]]] = [
    ("log", pattern.detect),
    ("log", envelopes.detect),
    ("log", log_format.given),
    ("json", json_documents.detect),
    ("log", zeek.detect),
    ("log", w3c.detect),
    ("log", web.detect),
    ("log", aws.detect),
    ("log", haproxy.detect),
    ("log", logfmt.detect),
    ("log", flows.detect),
    ("log", proxies.detect),
    ("log", azure.detect),
]
"""Each with the `--format` that it belongs to."""


def reader_for(sample: Sample) -> TextReader | None:
    """Return the reader for a text's format, or None for CSV, which is any other text."""
    options = sample.options
    wanted = "log" if options.pattern or options.log_format else options.format
    is_delimited = options.delimiter or options.names or not options.header or _has_header(sample)
    has_json_cells = any(re.match(r"\{.*\}\t[^\s{]", line[:100_000]) for line in sample.lines[:5])
    for kind, detect in FORMATS:
        # CSV may have lines of a log in a column, and Zeek's may be meant to be read as CSV.
        is_meant = (
            not is_delimited or (kind == "json" and not has_json_cells) or detect is web.detect
        )
        if (kind == wanted or (wanted is None and is_meant)) and (reader := detect(sample)):
            if kind == "json" and wanted is None and envelopes.is_docker(sample):
                reader.remark = "it looks like Docker's log; --format log reads the lines within it"
            return reader
    return web.WebLog(sample) if wanted == "log" else None


def _has_header(sample: Sample) -> bool:
    """Tell whether an early line names the key, or with no key, the first has plain names."""
    if not sample.expected.key:
        return any(
            re.fullmatch(r'[\w" .]+(?:[,;\t|][\w" .]+)+', line[:1000]) for line in sample.lines[:1]
        )
    lines = (line for line in sample.lines[:5] if not line.startswith("#"))
    cells = [cell.strip('" ') for line in lines for cell in re.split("[,;\t|]", line[:100_000])]
    return any(names.find(name, cells) for name in sample.expected.key_names)
