"""Kernels give Python's answers, and no cache can make them give others."""

import importlib.util
import os
import subprocess
import sys
import threading
from types import ModuleType

import numpy as np
import pytest

from cohabit.common import compiled

SOURCE = """
from cohabit.common.compiled import Int64s, kernel

def _scaled(value):
    return value * {factor}

@kernel
def total(values: Int64s, count: int) -> int:
    found = 0
    for index in range(count):
        found += _scaled(values[index])
    return found
"""
VALUES = np.array([3, -4, 2**40])


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports the kernel anew, as another process would, and counts the compilations."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    real = compiled._compile

    def counting(*arguments):
        load.compilations += 1
        return real(*arguments)

    def load(factor=2, source=SOURCE):
        (path := tmp_path / "kernels.py").write_text(source.format(factor=factor))
        spec = importlib.util.spec_from_file_location("kernels", path)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return module.total

    load.compilations = 0
    monkeypatch.setattr(compiled, "_compile", counting)
    return load


def assert_right(total, factor=2):
    assert total(VALUES, len(VALUES)) == factor * sum(VALUES.tolist())


def test_a_kernel_is_compiled_once_for_each_source(load):
    assert_right(load())
    assert_right(load())
    assert load.compilations == 1
    assert_right(load(factor=3), 3)
    assert load.compilations == 2


def test_a_process_says_once_that_it_compiles_and_only_if_it_does(load, monkeypatch, caplog):
    monkeypatch.setattr(compiled, "has_told", threading.Event())
    assert_right(load())
    assert_right(load(factor=3), 3)
    assert caplog.messages == [compiled.COMPILING]
    compiled.has_told.clear()
    assert_right(load())
    assert caplog.messages == [compiled.COMPILING]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-50], lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_cache_is_made_again(load, tmp_path, damage):
    assert_right(load())
    (cached,) = tmp_path.glob("__pycache__/*.o")
    cached.write_bytes(damage(cached.read_bytes()))
    for _ in range(2):
        assert_right(load())
    assert load.compilations == 2


def test_the_code_of_another_kernel_is_not_run(load, tmp_path):
    assert_right(load(factor=3), 3)
    (foreign,) = tmp_path.glob("__pycache__/*.o")
    assert_right(load())
    (own,) = set(tmp_path.glob("__pycache__/*.o")) - {foreign}
    foreign.replace(own)
    assert_right(load())


def test_the_code_of_another_processor_is_not_run(load, monkeypatch):
    assert_right(load())
    monkeypatch.setattr("llvmlite.binding.get_host_cpu_name", lambda: "generic")
    assert_right(load())
    assert load.compilations == 2


def test_a_source_that_is_upgraded_after_its_import_gets_code_of_its_own(load):
    old, new = load(factor=2), load(factor=3)
    assert_right(old, 2)
    assert_right(new, 3)
    assert_right(load(factor=3), 3)
    assert load.compilations == 2


@pytest.mark.parametrize(
    ("statement", "factor"),
    [("from settings import FACTOR", "FACTOR"), ("import settings", "settings.FACTOR")],
)
def test_an_imported_constant_is_part_of_the_code(load, monkeypatch, statement, factor):
    monkeypatch.setitem(sys.modules, "settings", settings := ModuleType("settings"))
    for settings.FACTOR in (2, 3, 2):
        assert_right(load(factor, statement + SOURCE), settings.FACTOR)
    assert load.compilations == 2


def test_a_shared_helper_does_not_keep_an_old_constant(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "shared", shared := ModuleType("shared"))
    exec("def scaled(value): return value * FACTOR", vars(shared))
    source = "from shared import scaled" + SOURCE.replace("+= _scaled", "+= scaled")
    for shared.FACTOR in (2, 3):
        assert_right(load(source=source), shared.FACTOR)


def test_the_code_of_another_compiler_is_not_run(load, monkeypatch):
    assert_right(load())
    monkeypatch.setattr("numba.__version__", "0.1")
    assert_right(load())
    assert load.compilations == 2


def run(script, **environment):
    command = [sys.executable, str(script)]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.slow
def test_another_process_loads_the_code_without_numba(tmp_path):
    use = "import sys, numpy\nprint(total(numpy.arange(4), 4), 'numba' in sys.modules)"
    (script := tmp_path / "kernels.py").write_text(SOURCE.format(factor=2) + use)
    assert run(script, PYTHONHASHSEED="1") == ["12 True"]
    assert run(script, PYTHONHASHSEED="2") == ["12 False"]


CHECKED = """
import numpy as np
from cohabit.common.compiled import Bytes, Int64s, kernel
from cohabit.common.pointers import OutOfBoundsError, address_of
from cohabit.common.words import copy, int64s_at, put_word, word

def _item(values, at):
    return values[at]

@kernel
def touch(how: int, at: int, values: Int64s, data: Bytes, address: int) -> int:
    if how == 1:
        values[at] = 1
    elif how == 3:
        put_word(data, at, 1)
    elif how == 4:
        copy(data, at, values, 0, 8)
    elif how == 5:
        copy(data, 0, values, at, 16)
    elif how == 6:
        return int64s_at(address)[at]
    return _item(values, at) if how == 0 else word(data, at) if how == 2 else 0

values, data, far = np.zeros(9, np.int64)[2:6], np.zeros(40, np.uint8)[8:28], np.zeros(3, np.int64)
for how in range(7):
    allowed = []
    for at in [*range(-3, 30), 2**61, -(2**63)]:
        try:
            touch(how, at, values, data, address_of(far, 10))
            allowed.append(at)
        except OutOfBoundsError as error:
            last = error
    print(min(allowed), max(allowed), len(allowed), str(last).partition(", at")[0])
"""


@pytest.mark.slow
def test_the_checked_mode_stops_each_kind_of_access_at_the_ends_of_its_array(tmp_path):
    (script := tmp_path / "kernels.py").write_text(CHECKED)
    assert run(script, COHABIT_CHECK_BOUNDS="1") == [
        *["0 3 4 touch has left `values`, of 4 items"] * 2,
        *["0 12 13 touch has left `data`, of 20 items"] * 3,
        "0 2 3 touch has left `values`, of 4 items",
        "10 12 3 touch has left an array that it reached by its address",
    ]


def test_the_users_cache_serves_where_the_package_cannot_be_written(load, tmp_path):
    (tmp_path / "__pycache__").touch()
    for _ in range(2):
        assert_right(load())
    assert load.compilations == 1 and list(tmp_path.glob("cache/cohabit/*.o"))


@pytest.mark.parametrize("values", [VALUES.astype(np.int32), np.arange(6)[::2]])
def test_an_array_that_would_be_misread_is_refused(load, values):
    with pytest.raises(TypeError, match="contiguous array of int64"):
        load()(values, 3)


def test_a_kernel_that_allocates_is_refused(load):
    source = SOURCE.replace("found = 0", "found = len([0] * count)")
    with pytest.raises(TypeError, match="allocates"):
        load(source=source)(VALUES, 3)
