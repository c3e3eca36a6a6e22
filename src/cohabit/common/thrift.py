"""Just enough of Thrift's compact protocol for Parquet's page headers and footers."""

from typing import Any

I16, I32, I64, BINARY, LIST, STRUCT = 4, 5, 6, 8, 9, 12
TRUE, _FALSE, _BYTE, _DOUBLE = 1, 2, 3, 7

Struct = dict[int, list[Any]]
"""By field id, the type and the value. A list's value is the type of its items, and the items."""


class Decoder:
    """Reads Thrift structures from a buffer, one after another."""

    def __init__(self, data: bytes | memoryview) -> None:
        self._data = data
        self.position = 0

    def struct(self) -> Struct:
        fields: Struct = {}
        data, field = self._data, 0
        while header := data[self.position]:
            kind, self.position = header & 15, self.position + 1
            field = field + (header >> 4) if header >> 4 else self._value(I16)
            if kind == I32 and (zigzag := data[self.position]) < 128:  # most of a page's header
                fields[field], self.position = (
                    [kind, zigzag >> 1 ^ -(zigzag & 1)],
                    self.position + 1,
                )
            else:
                # A boolean field has its value in its type.
                fields[field] = [kind, b"" if kind in (TRUE, _FALSE) else self._value(kind)]
        self.position += 1
        return fields

    def _value(self, kind: int) -> Any:
        if kind in (I16, I32, I64):
            zigzag = self._varint()
            return (zigzag >> 1) ^ -(zigzag & 1)
        if kind == STRUCT:
            return self.struct()
        if kind == LIST:
            header = self._take(1)[0]
            count = header >> 4 if header >> 4 < 15 else self._varint()
            return header & 15, [self._value(header & 15) for _ in range(count)]
        return self._take(
            self._varint() if kind == BINARY else {TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}[kind]
        )

    def _varint(self) -> int:
        data, at, value, shift = self._data, self.position, 0, 0
        while (byte := data[at]) > 127:
            value, shift, at = value | (byte & 127) << shift, shift + 7, at + 1
        self.position = at + 1
        return value | byte << shift

    def _take(self, count: int) -> bytes | memoryview:
        self.position += count
        return self._data[self.position - count : self.position]


def encode(kind: int, value: Any) -> bytes:
    if kind in (I16, I32, I64):
        return _varint((value << 1) ^ (value >> 63))
    if kind == BINARY:
        return _varint(len(value)) + bytes(value)
    if kind == LIST:
        item_kind, items = value
        header = bytes([min(len(items), 15) << 4 | item_kind])
        count = _varint(len(items)) if len(items) >= 15 else b""
        return header + count + b"".join(encode(item_kind, item) for item in items)
    if kind != STRUCT or isinstance(value, bytes):
        return bytes(value)
    parts, previous = [], 0
    for field, (field_kind, field_value) in sorted(value.items()):
        step, previous = field - previous, field
        header = (
            bytes([step << 4 | field_kind])
            if step <= 15
            else bytes([field_kind]) + encode(I16, field)
        )
        parts += [header, encode(field_kind, field_value)]
    return b"".join(parts) + b"\0"


def _varint(value: int) -> bytes:
    parts = bytearray()
    while value > 127:
        parts.append(value & 127 | 128)
        value >>= 7
    return bytes([*parts, value])
