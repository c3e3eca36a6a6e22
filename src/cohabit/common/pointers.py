"""The pointers through which kernels reach arrays: bare ones, or checked ones for development.

With COHABIT_CHECK_BOUNDS=1, an array's address is that of a descriptor, and each access is
compared with the length there. numba's own `boundscheck` does nothing for pointers.
"""

import ctypes
import os
import weakref
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

ARE_CHECKED = os.environ.get("COHABIT_CHECK_BOUNDS", "0") not in ("", "0")

_ADDRESS, _FIRST, _BYTES, _IS_VIOLATED, _BAD_INDEX = range(5)
_pointer_at = ctypes.c_ssize_t.from_address
_descriptors: dict[tuple[int, int], NDArray[np.int64]] = {}


class OutOfBoundsError(BaseException):
    """A kernel has left an array. No handler of ordinary errors may take that for bad input."""


def address_of(array: NDArray[Any], first: int = 0) -> int:
    """Return the address at which a kernel finds the array's items, numbered from `first`.

    The address is valid while this very object lives, and not just another view of its memory.
    """
    # This is what numpy's `PyArray_DATA` does in C, and ten times as fast as `ctypes.data`.
    address = _pointer_at(id(array) + object.__basicsize__).value
    if not ARE_CHECKED:
        return address - first * array.itemsize
    if (identity := (id(array), first)) not in _descriptors:
        _descriptors.setdefault(identity, np.array([address, first, array.nbytes, 0, 0]))
        weakref.finalize(array, _descriptors.pop, identity, None)
    return _descriptors[identity].ctypes.data


def violation(kernel: str, arguments: dict[str, Any]) -> OutOfBoundsError:
    """Describe the access at which a checked kernel has stopped."""
    for name, array in arguments.items():
        descriptor = _descriptors.get((id(array), 0))
        if descriptor is not None and descriptor[_IS_VIOLATED]:
            descriptor[_IS_VIOLATED] = 0
            return OutOfBoundsError(
                f"{kernel} has left `{name}`, of {array.size} items, at {descriptor[_BAD_INDEX]}"
            )
    return OutOfBoundsError(f"{kernel} has left an array that it reached by its address")


@cache
def pointer_type() -> Any:
    """Return the class of numba's types for a kernel's arrays."""
    import operator

    from numba import types
    from numba.extending import lower_builtin, models, register_model

    if not ARE_CHECKED:
        return types.CPointer

    class CheckedPointer(types.CPointer):  # type: ignore[misc]
        """Points to a descriptor."""

    def item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = context.cast(builder, values[1], signature.args[1], types.int64)
        size = context.get_constant(types.int64, signature.args[0].dtype.bitwidth // 8)
        return emit_place(context, builder, signature.args[0], values[0], index, size)

    def load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(item(context, builder, signature, values))

    def store(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], item(context, builder, signature, values))

    register_model(CheckedPointer)(models.PointerModel)
    lower_builtin(operator.getitem, CheckedPointer, types.Integer)(load)
    lower_builtin(operator.setitem, CheckedPointer, types.Integer, types.Any)(store)
    return CheckedPointer


def emit_place(context: Any, builder: Any, kind: Any, pointer: Any, index: Any, size: Any) -> Any:
    """Emit the address of `size` bytes at an index. A checked kernel stops if they are outside."""
    if not ARE_CHECKED:
        return builder.gep(pointer, [index])
    number = index.type
    descriptor = builder.bitcast(pointer, number.as_pointer())
    fields = [builder.gep(descriptor, [number(field)]) for field in range(_BAD_INDEX + 1)]
    item, length = builder.sub(index, builder.load(fields[_FIRST])), builder.load(fields[_BYTES])
    start = builder.mul(item, number(kind.dtype.bitwidth // 8))
    # As unsigned numbers, negative ones are too large. The first two rule out an overflow.
    is_outside = builder.icmp_unsigned(">", item, length)
    for extent in (size, builder.add(start, size)):
        is_outside = builder.or_(is_outside, builder.icmp_unsigned(">", extent, length))
    with builder.if_then(is_outside, likely=False):
        builder.store(number(1), fields[_IS_VIOLATED])
        builder.store(index, fields[_BAD_INDEX])
        context.call_conv.return_user_exc(builder, IndexError)
    return builder.inttoptr(builder.add(builder.load(fields[_ADDRESS]), start), pointer.type)
