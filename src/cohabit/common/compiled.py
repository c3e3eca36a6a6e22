"""Compiles hot loops with numba, and keeps their machine code on disk.

numba's own cache needs numba to load it, which takes longer than sessionizing thirty million
events. So a kernel is compiled to a C function once, and later processes load the object code
with llvmlite alone. Calls go through ctypes, which releases the GIL.

A kernel takes integers and arrays and returns an integer. Arrays arrive as bare pointers: it
may index them, with no bounds check, and may not allocate or raise. It may call plain functions
that keep to the same rules, and those of `words`. Whatever comes from a file must be validated
before a kernel indexes with it. `pointers` has a mode that checks every access.
"""

import ctypes
import inspect
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, ParamSpec

import numpy as np
import xxhash
from numpy.typing import NDArray

from cohabit.common import pointers, words
from cohabit.common.feedback import notice
from cohabit.common.system.durable import replacing
from cohabit.common.system.forks import process_lock

Int64s = NDArray[np.int64]
Int32s = NDArray[np.int32]
Float64s = NDArray[np.float64]
Bytes = NDArray[np.uint8]
Mask = NDArray[np.bool_]

_Element = np.dtype[Any] | None
_ELEMENT_TYPES: dict[object, _Element] = {
    int: None,
    Int64s: np.dtype("int64"),
    Int32s: np.dtype("int32"),
    Float64s: np.dtype("float64"),
    Bytes: np.dtype("uint8"),
}
_DIGEST_BYTES = 16
_OF_LIBM = {"asin", "sqrt"}
"""The functions of the C library that kernels may call. Python itself has loaded them."""

COMPILING = "compiling for this machine, which takes some seconds; later runs reuse the code"
has_told = threading.Event()
"""Set once this process has given that notice, or by a process that is not to give it."""

_llvm_lock = process_lock()
# The machine code lives only as long as the engine that loaded it.
_engines: list[Any] = []
_helpers: dict[str, Callable[..., Any]] = {}
"""The copies that numba knows, by their digests."""

Arguments = ParamSpec("Arguments")


def kernel(function: Callable[Arguments, int]) -> Callable[Arguments, int]:
    """Run `function` as machine code, compiled or loaded at its first call."""
    parameters = inspect.signature(function).parameters
    elements = [_ELEMENT_TYPES[parameter.annotation] for parameter in parameters.values()]
    loaded: list[Callable[..., int]] = []

    @wraps(function)
    def call(*arguments: Arguments.args, **_: Arguments.kwargs) -> int:
        if not loaded:
            with _llvm_lock:
                if not loaded:
                    loaded.append(_load(function, elements))
        raw = _raw(arguments, elements)
        if not pointers.ARE_CHECKED:
            return loaded[0](*raw)
        result, exception = ctypes.c_int64(), ctypes.c_void_p()
        if loaded[0](ctypes.byref(result), ctypes.byref(exception), *raw):
            raise pointers.violation(
                function.__name__, dict(zip(parameters, arguments, strict=True))
            )
        return result.value

    return call


def _raw(arguments: tuple[Any, ...], elements: list[_Element]) -> list[int]:
    raw = []
    for argument, element in zip(arguments, elements, strict=True):
        if element is None:
            raw.append(int(argument))
        elif argument.dtype == element and argument.flags.c_contiguous:
            raw.append(pointers.address_of(argument))
        else:
            raise TypeError(f"a kernel needs a contiguous array of {element}, not {argument.dtype}")
    return raw


def _load(function: Callable[..., int], elements: list[_Element]) -> Callable[..., int]:
    import llvmlite
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=processor, features=features, opt=3, jit=True
    )
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 - Path.home() raises where there is no home
    folders = [Path(inspect.getfile(function)).parent / "__pycache__", user_cache / "cohabit"]

    def paths() -> list[Path]:
        target = processor, features, pointers.ARE_CHECKED, [each and each.str for each in elements]
        tools = _own_digest(), _numba_version(), llvmlite.__version__, np.__version__, sys.version
        version = _hashed((_function_digest(function), target, tools))
        return [folder / f"{function.__name__}-{version}.o" for folder in folders]

    code = _read_cached(paths())
    if code is None:
        if not has_told.is_set():
            has_told.set()
            notice(COMPILING)
        code = machine.emit_object(_compile(function, elements))
        # Only now is it certain which numba has done the work.
        _write_cached(paths(), code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    c_types = [ctypes.c_int64 if each is None else ctypes.c_void_p for each in elements]
    address = engine.get_function_address(f"cohabit_{function.__name__}")
    if pointers.ARE_CHECKED:
        # numba's own convention: the result and the exception come first, and a status is returned.
        return ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, *c_types)(address)
    return ctypes.CFUNCTYPE(ctypes.c_int64, *c_types)(address)


def _compile(function: Callable[..., int], elements: list[_Element]) -> Any:
    """Compile a kernel to an LLVM module that needs nothing from numba or Python to run."""
    import llvmlite.binding as llvm
    import numba

    words.teach_numba()
    pointer = pointers.pointer_type()
    types = [numba.int64 if e is None else pointer(numba.from_dtype(e)) for e in elements]
    signature, frozen = numba.int64(*types), _frozen(function)
    if pointers.ARE_CHECKED:
        bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        (result,) = numba.njit(signature, error_model="numpy", **bare)(frozen).overloads.values()
        text, name = result.library.get_llvm_str(), result.fndesc.mangled_name
    else:
        # Only once it is inlined into its C wrapper does the wrapper's handling of errors vanish.
        compiled = numba.cfunc(signature, error_model="numpy", forceinline=True)(frozen)
        text, name = compiled.inspect_llvm(), compiled.native_name
    module = llvm.parse_assembly(text)
    module.get_function(name).name = f"cohabit_{function.__name__}"
    # LLVM aborts the process on a symbol that it cannot resolve, so look before loading.
    needed = [f.name for f in module.functions if f.is_declaration and f.name not in _OF_LIBM]
    if outside := [name for name in needed if not name.startswith("llvm.")]:
        raise TypeError(f"the kernel {function.__name__} allocates or raises: it needs {outside}")
    return module


def _frozen(function: Any) -> Callable[..., Any]:
    """Copy a function for numba, with its globals as they are now and copies of its helpers.

    numba compiles a helper only once, and would keep the constants that it saw at that time.
    """
    from numba.extending import register_jitable

    scope = dict(function.__globals__)
    for name in _names(function.__code__):
        if _is_helper(helper := scope.get(name)):
            if (digest := _function_digest(helper)) not in _helpers:
                jitable = register_jitable(forceinline=True, error_model="numpy")
                _helpers[digest] = jitable(_frozen(helper))
            scope[name] = _helpers[digest]
    return FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)


def _is_helper(value: object) -> bool:
    return inspect.isfunction(value) and value.__module__ != words.__name__


def _names(code: CodeType) -> list[str]:
    """List the globals and attributes that some code names, also in its nested functions."""
    nested = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return sorted(set(code.co_names).union(*nested))


def _function_digest(function: Any) -> str:
    """Hash a loaded function with all the constants and helpers that it uses.

    Its source is no guide: an upgrade may have replaced the file since it was imported.
    """
    names = _names(function.__code__)

    def used(scope: Any, seen: tuple[object, ...]) -> Iterator[object]:
        for name, value in ((name, scope[name]) for name in names if name in scope):
            if not isinstance(value, ModuleType | type):
                yield name, _described(value)
            elif value not in seen:
                # What numpy has is told by its version, and depends on what was imported so far.
                inner = () if value is np else used(vars(value), (*seen, value))
                yield name, value.__name__, list(inner)

    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    own = _described((function.__code__, function.__defaults__, cells))
    return _hashed((own, list(used(function.__globals__, ()))))


def _described(value: Any) -> object:
    """Reduce a value to one whose `repr` is complete, and the same in every process."""
    if isinstance(value, CodeType):
        shape = value.co_argcount, value.co_varnames, value.co_freevars, value.co_names
        return value.co_name, shape, value.co_code, _described(value.co_consts)
    if inspect.isfunction(value):
        return _function_digest(value) if _is_helper(value) else value.__name__
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    return tuple(map(_described, value)) if type(value) is tuple else value


@cache
def _own_digest() -> str:
    """Hash the loaded code that turns a function into machine code, and its numbers."""
    values = [v for scope in (globals(), vars(words), vars(pointers)) for v in scope.values()]
    functions = [inspect.unwrap(each) for each in values if inspect.isroutine(each)]
    modules = (__name__, words.__name__, pointers.__name__)
    codes = tuple(each.__code__ for each in functions if each.__module__ in modules)
    return _hashed((_described(codes), [each for each in values if type(each) is int]))


def _numba_version() -> str:
    """Return the version of the numba that is loaded, or else of the one that would be."""
    if version := getattr(sys.modules.get("numba"), "__version__", None):
        return str(version)
    # This takes a hundredth of the time that importing `importlib.metadata` does.
    origin = getattr(find_spec("numba"), "origin", None) or "numba"
    with suppress(OSError):
        text = Path(origin).with_name("_version.py").read_bytes()
        if found := re.search(rb'"version": "(.+?)"', text):
            return found[1].decode()
    from importlib import metadata

    return metadata.version("numba")


def _hashed(value: object) -> str:
    return xxhash.xxh3_128_hexdigest(repr(value).encode())


def _read_cached(paths: list[Path]) -> bytes | None:
    for path in paths:
        with suppress(OSError):
            content = path.read_bytes()
            if _digest(path, content[_DIGEST_BYTES:]) == content[:_DIGEST_BYTES]:
                return content[_DIGEST_BYTES:]
    return None


def _write_cached(paths: list[Path], code: bytes) -> None:
    for path in paths:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path, sync=False) as file:
                file.write(_digest(path, code) + code)
            return


def _digest(path: Path, code: bytes) -> bytes:
    """Hash machine code with its file's name, which says what it was compiled from and for."""
    return xxhash.xxh3_128_digest(path.name.encode() + code)
