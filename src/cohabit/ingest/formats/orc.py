"""Reads ORC, a stripe at a time."""

from collections.abc import Iterator
from itertools import chain

from cohabit.ingest.chunk import Chunk, Job
from cohabit.ingest.formats.columnar import check_schema, chunks_of, no_rows, opened
from cohabit.ingest.sources import InputFile


def jobs(source: InputFile, size: int) -> Iterator[Job]:
    from pyarrow import orc

    def read() -> Iterator[Chunk]:
        with opened(source) as stream:
            file = orc.ORCFile(stream)
            check_schema(file.schema, source.name)
            stripes = map(file.read_stripe, range(file.nstripes))
            yield from chunks_of(
                chain([no_rows(file.schema)], stripes), 1, size / max(1, file.nrows)
            )

    yield read
