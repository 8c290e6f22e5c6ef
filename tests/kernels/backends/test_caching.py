"""Each import of the little module below stands for a new process."""

import runpy
import shutil
from pathlib import Path

import pytest

from torchgpd.kernels.backends.compiled import caching

SOURCE = """
from torchgpd.kernels.backends.compiled.caching import jit

@jit()
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "little.py").write_text(SOURCE)

    def load(factor=2.0):
        loop = runpy.run_path(str(tmp_path / "little.py"), run_name="builtins")["scaled"]
        loop.py_func.__globals__["FACTOR"] = factor
        return loop

    return load


def was_cached(loop, factor=2.0):
    assert loop(3.0) == 3 * factor
    return bool(loop.stats.cache_hits)


def test_a_new_constant_or_library_compiles_the_loop_again(load, monkeypatch):
    assert not was_cached(load())
    assert was_cached(load())
    assert not was_cached(load(5.0), 5.0)
    assert was_cached(load(5.0), 5.0)
    monkeypatch.setattr(caching, "_VERSIONS", ["another"])
    assert not was_cached(load(5.0), 5.0)


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[:-99], lambda data: data[:999] + b"junk" + data[1003:]],
)
def test_a_damaged_file_is_replaced(load, damage):
    was_cached(loop := load())
    (path,) = Path(loop.stats.cache_path).glob("little.*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert not was_cached(load())
    assert was_cached(load())


def test_a_folder_that_cannot_be_written_is_done_without(load):
    loop = load()
    shutil.rmtree(loop.stats.cache_path)
    Path(loop.stats.cache_path).write_text("A file is in the way.")
    assert not was_cached(loop)
