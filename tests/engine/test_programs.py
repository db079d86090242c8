"""Compiled programs: shared between sizes, kept on disk, and safe to run from two threads."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkengine as jk
from jkengine.compute import program_cache, programs, vectorised
from jkengine.compute.jax_arrays import linear_solver
from jkengine.compute.jax_scope import scope
from jkengine.compute.programs import JaxProgram
from jkengine.engine.devices import compiled_solver

X = np.arange(3.0)


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    monkeypatch.setenv("JKENGINE_CACHE", str(tmp_path))
    announced = []
    monkeypatch.setattr(program_cache, "announce_compilation", announced.append)
    return announced


def scaled_by(constants):
    """A new JaxProgram knows nothing but the disk, like one in another process."""
    return JaxProgram(lambda x: x.sum() * constants)(X)


def test_a_program_is_read_back_only_for_the_same_computation(compilations):
    constants = np.arange(5000.0)
    other = np.where(constants == 2500, 7, constants)
    for given in (constants, constants, other, other):
        assert np.array_equal(scaled_by(given), 3 * given)
    assert len(compilations) == 2 and jax.config.jax_compilation_cache_dir is None


def test_a_damaged_or_misplaced_file_costs_only_a_compilation(compilations, tmp_path):
    scaled_by(2.0), scaled_by(5.0)
    first, second = tmp_path.glob("programs/*")
    second.write_bytes(first.read_bytes())
    first.write_bytes(first.read_bytes()[:-9])
    assert [scaled_by(factor) for factor in (2.0, 5.0, 2.0, 5.0)] == [6, 15, 6, 15] and len(compilations) == 4


def test_the_cache_is_bounded_and_keeps_what_was_used_last(compilations, tmp_path, monkeypatch):
    scaled_by(2.0)
    monkeypatch.setattr(program_cache, "MOST_BYTES", 2.5 * next(tmp_path.glob("programs/*")).stat().st_size)
    for factor in (3.0, 2.0, 5.0, 2.0):
        scaled_by(factor)
    assert len(list(tmp_path.glob("programs/*"))) == 2 and len(compilations) == 3


@pytest.mark.parametrize("cause", ["off", "not a folder", "shared", "callback"])
def test_when_nothing_is_kept(cause, compilations, tmp_path, monkeypatch):
    if cause == "shared":
        (tmp_path / "programs").mkdir()
        (tmp_path / "programs").chmod(0o777)
    elif cause != "callback":
        monkeypatch.setenv("JKENGINE_CACHE", "off" if cause == "off" else os.devnull)
    for _ in range(2):
        assert (
            JaxProgram(lambda x: jax.pure_callback(np.sum, x[0], x) if cause == "callback" else x.sum())(X.astype("f"))
            == 3
        )
    assert len(compilations) == 2 and not list(tmp_path.glob("programs/*"))


def test_batched_lapack_calls_from_two_threads_end():
    program = JaxProgram(lambda a: jax.lax.fori_loop(0, 5, lambda _, a: jnp.linalg.solve(a @ a, a), a))
    identities, pool = np.tile(np.eye(60), (64, 1, 1)), ThreadPoolExecutor(2)
    for future in [pool.submit(program, identities) for _ in range(4)]:
        assert np.array_equal(future.result(timeout=120), identities)


def test_threads_wait_for_each_other_only_where_lapack_takes_a_batch():
    rng = np.random.default_rng(0)
    matrices, sides = rng.normal(size=(64, 60, 60)), rng.normal(size=(64, 60))
    expected, pool = np.linalg.solve(matrices, sides[..., None])[..., 0], ThreadPoolExecutor(2)
    for solve, waits in ((lambda a, b: linear_solver(a)(b), False), (jnp.linalg.solve, True)):
        program = JaxProgram(jax.vmap(solve))
        for future in [pool.submit(program, matrices, sides) for _ in range(8)]:
            np.testing.assert_allclose(future.result(timeout=120), expected, atol=1e-8)
        assert [built.lock is not None for built in program._executables.values()] == [waits]


@pytest.mark.slow
def test_nearby_sizes_share_a_compilation_and_keep_their_scenarios(etf14):
    jk.replicate(etf14, "equal", n=1000, m=2, backend="jax")
    builds = compiled_solver.builds
    for n in (900, 1024):
        levels = [jk.replicate(etf14, "equal", n=n, m=4, backend=backend).levels for backend in ("jax", "numba")]
        np.testing.assert_allclose(*levels, rtol=0, atol=1e-9)
    assert compiled_solver.builds == builds


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_vector_powers_and_logarithms_are_numpys():
    bases = np.array([-3, -1, 0, 1e-300, 0.3, 1, 1 + 1e-12, 7, 1e200, np.inf, np.nan])[:, None]
    exponents = np.array([-3, -0.8, 0, 0.2, 1, 2])
    with scope():
        powers, logs = vectorised.vectorised(lambda x: (jnp.power(x, exponents), jnp.log(x)), bases)
    np.testing.assert_allclose(powers, bases**exponents, rtol=3e-13)
    np.testing.assert_allclose(logs, np.log(bases), rtol=1e-15)


def test_executables_are_dropped_before_memory_mappings_run_out(monkeypatch):
    double, triple = programs.JaxProgram(lambda x: 2 * x), programs.JaxProgram(lambda x: 3 * x)
    monkeypatch.setattr(programs, "_programs", {double, triple})
    double(1.0)
    monkeypatch.setattr(programs, "is_short_of_mappings", lambda: True)
    assert (triple(1.0), double(1.0), double.builds) == (3, 2, 2)


def test_what_some_versions_of_xla_miscompile_is_right():
    rng = np.random.default_rng(0)
    rows, left, right = rng.normal(size=(16_385, 3)), rng.normal(size=(24, 4, 5)), rng.normal(size=(24, 4, 1))
    squares = JaxProgram(jax.vmap(lambda row: ((np.eye(3) @ row) ** 2).sum()))(rows)
    np.testing.assert_allclose(squares, (rows**2).sum(axis=1), rtol=1e-12)
    joined = JaxProgram(lambda a, b, c: jnp.concatenate([-a * b, c * c], axis=-1))(left, left + 1, right)
    np.testing.assert_allclose(joined, np.concatenate([-left * (left + 1), right**2], axis=-1), rtol=1e-12)
