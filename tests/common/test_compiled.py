"""Kernels give Python's answers, and no cache can make them give others."""

import importlib.util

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


def test_it_is_compiled_once_for_each_source(load):
    assert_right(load())
    assert_right(load())
    assert load.compilations == 1
    assert_right(load(factor=3), 3)
    assert load.compilations == 2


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
