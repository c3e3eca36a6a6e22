"""Lets a kernel work on bytes eight at a time. Each function compiles to a few instructions.

A word is a little-endian int64 at any offset. The caller sees to it that its array has eight
bytes there.
"""

import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cohabit.common import pointers

Bytes = NDArray[Any]
"""A kernel may pass wider items too. Offsets then count those, and lengths still count bytes."""


def word(data: Bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 8].tobytes(), "little", signed=True)


def put_word(data: Bytes, at: int, value: int) -> None:
    data[at : at + 8] = list(value.to_bytes(8, "little", signed=True))


def put_eight(target: Bytes, at: int, lower: int, upper: int, step: int, mask: int) -> None:
    """Store eight int32s: four from each of two words, whose bits are `step` apart."""
    target[at : at + 8] = [each >> n * step & mask for each in (lower, upper) for n in range(4)]


def copy(target: Bytes, at: int, source: Bytes, start: int, length: int) -> None:
    """Copy `length` bytes between two places, which may overlap."""
    target[at : at + length] = source[start : start + length]


def called(function: int, data: Bytes, at: int, length: int) -> int:
    """Call the C function at an address, with a pointer to some bytes and their count."""
    raise NotImplementedError("only a kernel can follow an address")


def int64s_at(address: int) -> NDArray[np.int64]:
    """Follow an address from `pointers.address_of`, so a kernel can reach any number of arrays."""
    raise NotImplementedError("only a kernel can follow an address")


def int32s_at(address: int) -> NDArray[np.int32]:
    raise NotImplementedError("only a kernel can follow an address")


def swapped(value: int) -> int:
    """Reverse the bytes of a word."""
    return int.from_bytes(value.to_bytes(8, "little", signed=True), "big", signed=True)


def ones(value: int) -> int:
    return (value % 2**64).bit_count()


def lowest_one(value: int) -> int:
    """Return the place of the lowest bit that is set, in a value other than 0."""
    return (value & -value).bit_length() - 1


@cache
def teach_numba() -> None:
    """Give each function above its machine code."""
    from llvmlite import ir
    from numba import int32, int64, none
    from numba.core import cgutils
    from numba.extending import lower_builtin, type_callable
    from numba.types import Any as AnyType
    from numba.types import VarArg

    def lower(function: Callable[..., Any], result: Any, emit: Callable[..., Any]) -> None:
        def typer(*arguments: Any) -> Any:
            return result

        typer.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(function)(lambda context: typer)

        @lower_builtin(function, VarArg(AnyType))  # type: ignore[untyped-decorator]
        def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # An array becomes a function from an index and a size to their address.
            arguments = [
                partial(pointers.emit_place, context, builder, kind, value)
                if value.type.is_pointer
                else context.cast(builder, value, kind, int64)
                for value, kind in zip(values, signature.args, strict=True)
            ]
            emitted = emit(builder, *arguments)
            return context.get_dummy_value() if result is none else emitted

    def address(builder: Any, data: Any, at: Any) -> Any:
        return builder.bitcast(data(at, at.type(8)), at.type.as_pointer())

    def memmove(builder: Any, target: Any, at: Any, source: Any, start: Any, length: Any) -> None:
        cgutils.raw_memmove(builder, target(at, length), source(start, length), length, 1)

    def eight(builder: Any, target: Any, at: Any, *numbers: Any) -> None:
        wide, narrow = (ir.VectorType(ir.IntType(bits), 8) for bits in (64, 32))

        def lanes(*values: Any) -> Any:
            vector = wide(ir.Undefined)
            for lane in range(8):
                vector = builder.insert_element(
                    vector, values[lane * len(values) // 8], at.type(lane)
                )
            return vector

        shifts = builder.mul(lanes(numbers[2]), wide([0, 1, 2, 3] * 2))
        values = builder.and_(builder.lshr(lanes(*numbers[:2]), shifts), lanes(numbers[3]))
        place = builder.bitcast(target(at, at.type(32)), narrow.as_pointer())
        builder.store(builder.trunc(values, narrow), place, align=1)

    def call(builder: Any, function: Any, data: Any, at: Any, length: Any) -> Any:
        start = data(at, length)
        kind = ir.FunctionType(at.type, [start.type, at.type]).as_pointer()
        return builder.call(builder.inttoptr(function, kind), [start, length])

    pointer = pointers.pointer_type()
    lower(word, int64, lambda b, data, at: b.load(address(b, data, at), align=1))
    lower(put_word, none, lambda b, data, at, value: b.store(value, address(b, data, at), align=1))
    lower(put_eight, none, eight)
    lower(called, int64, call)
    lower(copy, none, memmove)
    lower(int64s_at, pointer(int64), lambda b, at: b.inttoptr(at, ir.IntType(64).as_pointer()))
    lower(int32s_at, pointer(int32), lambda b, at: b.inttoptr(at, ir.IntType(32).as_pointer()))
    lower(swapped, int64, lambda b, value: b.bswap(value))
    lower(ones, int64, lambda b, value: b.ctpop(value))
    lower(lowest_one, int64, lambda b, value: b.cttz(value, ir.Constant(ir.IntType(1), 1)))
