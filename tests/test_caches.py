"""Whatever is wrong with a cache of machine code costs a compilation, and nothing else."""

import errno
import os
import re

import jax
import numba
import numpy as np
import pytest

from jkengine.compute import program_cache
from jkengine.compute.compiled import entry
from jkengine.compute.programs import JaxProgram
from tests.helpers import run_python

posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
COMPILED, LOADED = (42, 0), (42, 1)


def run_kernel():
    def double(x):
        return 2 * x

    kernel = entry(double)
    return kernel(21), sum(kernel.stats.cache_hits.values())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "numba"))
    monkeypatch.setenv("JKENGINE_CACHE", str(tmp_path / "own"))
    return tmp_path


def test_a_damaged_or_unwritable_kernel_costs_only_a_compilation(folder, monkeypatch):
    assert [run_kernel(), run_kernel()] == [COMPILED, LOADED]
    (path,) = folder.rglob("*.nbc")
    for damage in (lambda data: b"", lambda data: data[:40], lambda data: data[:99] + data[99:][::-1]):
        path.write_bytes(damage(path.read_bytes()))
        assert [run_kernel(), run_kernel()] == [COMPILED, LOADED]

    def full(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_bytes(b"")
    monkeypatch.setattr(os, "replace", full)
    assert [run_kernel(), run_kernel()] == [COMPILED, COMPILED] and list(folder.rglob("*.nbc")) == [path]


def test_one_processors_kernel_is_never_loaded_for_another(folder):
    code = "from tests.test_caches import run_kernel; print(*run_kernel())"
    run_kernel()
    (own,) = folder.rglob("*.nbc")
    assert run_python(code, NUMBA_CACHE_DIR=numba.config.CACHE_DIR, NUMBA_CPU_NAME="generic").split() == ["42", "0"]
    (other,) = set(folder.rglob("*.nbc")) - {own}
    assert run_kernel() == LOADED
    other.replace(own)
    assert [run_kernel(), run_kernel()] == [COMPILED, LOADED]


def test_kernels_of_old_versions_are_removed(folder):
    run_kernel()
    (path,) = folder.rglob("*.nbc")
    old = path.with_name(re.sub(r"_[0-9a-f]{12}-", "_0123456789ab-", path.name))
    foreign = path.with_name("theirs.kernel-7.py311.nbi")
    for file in (old, foreign, path):
        file.write_bytes(b"")
    run_kernel()
    assert set(path.parent.iterdir()) == {path, foreign}


@posix
def test_neither_cache_uses_a_folder_that_others_can_write_to(folder):
    run_kernel()
    (path,) = folder.rglob("*.nbc")
    path.parent.chmod(0o777)
    assert [run_kernel(), run_kernel()] == [COMPILED, LOADED] and len(list((folder / "own").rglob("*.nbc"))) == 1
    (folder / "own" / "programs").mkdir()
    (folder / "own" / "programs").chmod(0o775)
    assert JaxProgram(lambda x: x + 1)(1.0) == 2 and not list(folder.rglob("*.jkx"))


def test_a_stored_program_that_fails_to_run_is_compiled_again(folder, monkeypatch):
    def broken(*data):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function add_kernel not found")

    assert JaxProgram(lambda x: x + 2)(np.ones(2)).tolist() == [3, 3]
    monkeypatch.setattr(program_cache.serialize_executable, "deserialize_and_load", lambda *given: broken)
    program = JaxProgram(lambda x: x + 2)
    assert program(np.ones(2)).tolist() == [3, 3] and program(np.zeros(2)).tolist() == [2, 2]


PROGRAM = "from jkengine.compute.programs import JaxProgram; print(JaxProgram(lambda x: x * x - 1)(2.0))"


@pytest.mark.slow
def test_jaxs_own_cache_does_not_spoil_ours(folder):
    own = {"JAX_COMPILATION_CACHE_DIR": str(folder / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for run in range(3):
        assert run_python(PROGRAM, **own, JKENGINE_CACHE=str(folder / str(min(run, 1)))).strip() == "3.0"
    assert list((folder / "jax").iterdir()) and not list(folder.rglob("*.jkx"))


def test_jaxs_compile_options_are_part_of_the_key(folder):
    for is_slow, count in ((False, 1), (True, 2), (False, 2)):
        jax.config.update("jax_disable_most_optimizations", is_slow)
        JaxProgram(lambda x: x + 3)(1.0)
        assert len(list(folder.rglob("*.jkx"))) == count
