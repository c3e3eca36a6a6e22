"""Seeded damage to runs and inputs, of a kind that no checksum shows."""

import sqlite3
import struct
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cohabit.common import arrays
from cohabit.files.runtime.reader import checksums
from cohabit.tables.layout.key_directory import MAGIC, footer_start

_NUMBERS = [0, 1, -1, 2, 5, 8, 127, 255, 2**16, 2**24, 2**31 - 1, -(2**31), 2**40, 2**62, -(2**63)]
_FLOATS = [np.nan, np.inf, -np.inf, 1e308, -1e308, 5e-324, 0.0]


def in_catalog(store, statement, *values):
    with closing(sqlite3.connect(store.path / "catalog.sqlite")) as db, db:
        db.execute(statement, values)


def replace_file(store, name, data):
    """Give all replicas other bytes, and the catalog their checksums."""
    for replica in store.locate(name):
        (path := Path(replica["path"])).chmod(0o644)
        path.write_bytes(data)
    update = "UPDATE files SET bytes = ?, checksums = ? WHERE name = ?"
    in_catalog(store, update, len(data), checksums(memoryview(data)), name)


def index_span(data):
    """Find the Arrow stream of a run's key directory."""
    end = footer_start(data, len(data)) - len(MAGIC) - 4
    return range(end - int.from_bytes(data[end : end + 4], "little"), end)


def index_lists(data):
    span = index_span(data)
    row = arrays.from_ipc(bytearray(data[span.start : span.stop]))
    return {name: row[name].chunk(0).values for name in row.column_names}, row.schema.metadata


def with_index(data, lists, settings):
    columns = {name: pa.ListArray.from_arrays([0, len(own)], own) for name, own in lists.items()}
    index, span = arrays.to_ipc(pa.table(columns, metadata=settings), None), index_span(data)
    length = index.size.to_bytes(4, "little")
    return data[: span.start] + index.to_pybytes() + length + data[span.stop + 4 :]


def with_number(data, name, at, change):
    """Change one number in a list of a run's directory."""
    lists, settings = index_lists(data)
    numbers = lists[name].to_pylist()
    numbers[at] = change(numbers[at])
    return with_index(data, lists | {name: pa.array(numbers, pa.int64())}, settings)


def other_number(number, random):
    near = [number + 1, number - 1, number + random.randint(-40, 40), 2 * number, -number]
    return (random.choice(near if random.random() < 0.6 else _NUMBERS) + 2**63) % 2**64 - 2**63


def mutated(data, span, random):
    """Make a few changes within `span`, and keep the length."""
    changed = bytearray(data)
    for _ in range(random.choice([1, 1, 1, 2, 5])):
        at, how = random.choice(span), random.randrange(6)
        if how == 0:
            new = bytes([data[at] ^ 1 << random.randrange(8)])
        elif how == 1:
            new = random.randbytes(random.choice([1, 1, 2, 16]))
        elif how == 2:
            new = random.choice([b"\0", b"\xff", b"\x80"]) * random.choice([1, 4, 9]) + b"\x07"
        elif how == 3:
            new = data[random.choice(span) :][: random.randrange(1, 24)]
        elif how == 4:
            new = struct.pack("<d", random.choice(_FLOATS))
        else:
            at -= (at - span.start) % 4
            number = other_number(int.from_bytes(data[at : at + 4], "little"), random)
            new = struct.pack("<q", number)[:4]
        new = new[: span.stop - at]
        changed[at : at + len(new)] = new
    return bytes(changed)


def parts_of(data, random):
    """Choose some stretches of a Parquet file that are worth damaging, by name."""
    metadata, footer = pq.read_metadata(pa.BufferReader(data)), footer_start(data, len(data))
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    starts = [chunk.dictionary_page_offset or chunk.data_page_offset for chunk in chunks]
    spans = [range(at, at + c.total_compressed_size) for at, c in zip(starts, chunks, strict=True)]
    head = random.choice([*starts, *(chunk.data_page_offset for chunk in chunks)])
    parts = {
        "pages": random.choice(spans),
        "large pages": range(4, spans[-1].stop),
        "page header": range(head, min(head + 60, spans[-1].stop)),
        "footer": range(footer, len(data)),
    }
    if data[:footer].endswith(MAGIC):
        index = index_span(data)
        parts["directory's stream"] = range(index.start, footer)
        parts["directory's keys"] = range(spans[-1].stop, index.start)
    return {name: span for name, span in parts.items() if span}


def damaged_run(data, random):
    """Damage one part of a run, and return the part's name and the new bytes."""
    parts = parts_of(data, random)
    if "directory's stream" not in parts or random.random() < 0.7:
        part = random.choice(sorted(parts))
        return part, mutated(data, parts[part], random)
    lists = index_lists(data)[0]
    numeric = [name for name, own in lists.items() if own.type == pa.int64() and len(own)]
    name = random.choice([*numeric, "groups", "groups"])
    at = random.randrange(len(lists[name]))
    return "directory's numbers", with_number(data, name, at, lambda n: other_number(n, random))
