"""Joins the parts into which a container runtime has split a long line."""

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Int64s
from cohabit.ingest import limits
from cohabit.ingest.chunk import BadRow, Chunk, RowOrigin
from cohabit.ingest.formats.lines import Rows
from cohabit.ingest.formats.logs.containers import GOES_ON


class SplitLines:
    """Joins split lines, for standard output and standard error separately."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._begun: dict[str | None, tuple[int, bytearray]] = {}
        """For each stream, the number of the first part's line, and the text so far."""

    def joined(self, rows: Rows, numbers: Int64s, *, is_last: bool) -> tuple[Rows, list[int]]:
        """Give each message the row of its last part. Also return the lines of the other parts."""
        columns = dict(rows.columns)
        goes_on = columns.pop(GOES_ON, None)
        if goes_on is None or not (self._begun or goes_on.true_count):
            return rows._replace(columns=columns), []
        nothing = pa.nulls(len(goes_on), pa.string())
        streams, texts = (columns.get(name, nothing).to_pylist() for name in ("stream", "message"))
        is_part = arrays.mask(goes_on).copy()
        if is_last:
            is_part[list({stream: row for row, stream in enumerate(streams)}.values())] = False
        for row, stream in enumerate(streams):
            if is_part[row] or stream in self._begun:
                line = int(numbers[rows.lines[row]])
                first_line, begun = self._begun.setdefault(stream, (line, bytearray()))
                begun += (texts[row] or "").encode()
                if len(begun) > limits.LINE_BYTES:
                    raise limits.line_too_long(self._source, first_line)
                if not is_part[row]:
                    texts[row] = self._begun.pop(stream)[1].decode()
        whole = rows._replace(columns=columns | {"message": pa.array(texts, pa.string())})
        return whole.at(np.flatnonzero(~is_part)), rows.lines[is_part].tolist()

    def unfinished(self) -> Chunk | None:
        """Return as bad rows the parts whose stream had no line in the rest of the file."""
        reason = "the rest of this split line is missing"
        bad_rows = [BadRow(RowOrigin(n, text.decode()), reason) for n, text in self._begun.values()]
        return Chunk(pa.table({}), lambda rows: [], 0, bad_rows=bad_rows) if bad_rows else None
