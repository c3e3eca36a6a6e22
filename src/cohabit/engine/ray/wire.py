"""How functions and their results travel. A table is compressed, and a slice cut to its rows."""

import io
import pickle
from typing import Any

import pyarrow as pa
import ray
from ray import cloudpickle

from cohabit.common import arrays

Message = tuple[bytes, list[Any]]
"""A pickle, and its references to Ray's objects, which stay outside it so Ray can count them."""


def pack(value: Any) -> Message:
    sink = io.BytesIO()
    pickler = _Pickler(sink, pickle.HIGHEST_PROTOCOL)
    pickler.references = []
    pickler.dump(value)
    return sink.getvalue(), pickler.references


def unpack(message: Message) -> Any:
    unpickler = _Unpickler(io.BytesIO(message[0]))
    unpickler.references = message[1]
    return unpickler.load()


class _Pickler(cloudpickle.CloudPickler):  # type: ignore[misc]
    """Compresses tables, and leaves Ray's references outside the pickle."""

    references: list[Any]

    def persistent_id(self, value: Any) -> int | None:
        if type(value) is not ray.ObjectRef:
            return None
        self.references.append(value)
        return len(self.references) - 1

    def reducer_override(self, value: Any) -> Any:
        if type(value) is pa.Table:
            return arrays.from_ipc, (arrays.to_ipc(value, "lz4"),)
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    """Puts back the references that `_Pickler` has left out."""

    references: list[Any]

    def persistent_load(self, index: int) -> Any:
        return self.references[index]
