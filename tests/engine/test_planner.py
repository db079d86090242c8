"""Plans for accelerators, on simulated cards."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jkengine as jk
from jkengine.compute.cluster import worker_environment
from jkengine.compute.jax_arrays import xp
from jkengine.compute.jax_scope import scope
from jkengine.compute.programs import JaxProgram
from jkengine.engine import devices
from jkengine.engine.chunks import Run
from jkengine.engine.partitions import nested_partition
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.sampling.stream import Purpose, Stream
from jkengine.solvers.domains.simplex import SimplexSet

STREAM = Stream.of(0, Purpose.SOLVE)


@pytest.fixture
def cards(monkeypatch):
    def install(count, gigabytes, kind="NVIDIA A100-SXM4-80GB"):
        card = SimpleNamespace(
            platform="gpu", device_kind=kind, memory_stats=lambda: {"bytes_limit": gigabytes * 2**30}
        )
        monkeypatch.setattr(jax, "local_devices", lambda: [card] * count)
        monkeypatch.setattr(jax, "device_put", lambda arguments, where: arguments)
        monkeypatch.setattr(devices, "Mesh", lambda *arguments: None)
        monkeypatch.setattr("jkengine.compute.accelerators.accelerator_present", lambda: True)

    return install


def test_a_large_batch_is_cut_to_the_hosts_memory(cards, etf14):
    cards(2, 80)
    run = Run(etf14._inner, Samples.given(np.broadcast_to(1.0, (40_000, 1000, 14))), Settings("jax"))
    assert 2**26 < run._size * 1000 * 14 * 8 < 2**32


def test_one_solve_is_solved_once(cards, etf14):
    cards(2, 80)
    assert Run(etf14._inner, Samples.drawn(STREAM, 1000), Settings("jax"))._kernel.chunk == 1


def test_a_replication_must_fit_the_card(cards, etf14):
    cards(1, 16)
    with pytest.raises(jk.InputError, match=r"on the GPU, which may use 16 GB\. Lower n"):
        Run(etf14._inner, Samples.drawn(STREAM, 10**8, 2), Settings("jax"), nested_partition(2, "none"))


def test_small_jobs_stay_on_numba(cards, etf14):
    cards(1, 16)
    backends = [Run(etf14._inner, Samples.drawn(STREAM, 120, m), Settings()).backend for m in (30, 10**7)]
    assert backends == ["numba", "jax"]


@pytest.mark.parametrize(
    ("kind", "backend"),
    [("NVIDIA H100 PCIe", "jax"), ("Tesla V100-SXM2-16GB", "jax"), ("AMD Instinct MI300X", "jax"),
     ("NVIDIA A10", "numba"), ("NVIDIA RTX A1000", "numba"), ("NVIDIA GeForce RTX 4090", "numba"), ("TPU v4", "numba")],
)  # fmt: skip
def test_float64_goes_only_to_cards_that_are_fast_at_it(cards, etf14, kind, backend):
    cards(1, 16, kind)
    assert Run(etf14._inner, Samples.drawn(STREAM, 120, 10**7), Settings()).backend == backend


def test_tiles_follow_the_cards_memory_and_not_m(cards, etf14):
    def tile(gigabytes, m, **settings):
        cards(1, gigabytes)
        return Run(etf14._inner, Samples.drawn(STREAM, 1000, m), Settings("jax", **settings))._kernel.chunk

    assert tile(80, 2) == tile(80, 30) == tile(80, 10**6) == 4 * tile(1, 30) == 64 * tile(80, 30, max_memory=2**24)


def softplus(x, xi):
    return jax.nn.softplus(np.cos(np.arange(512)).reshape(256, 2) @ (x * xi)).mean() + 0.1 * x @ x


@pytest.mark.slow
def test_tiles_shrink_to_the_compilers_figure_and_when_memory_runs_out(monkeypatch):
    problem, program, calls = (
        jk.Problem(softplus, jk.Normal([1, 2], np.eye(2)), jk.Box(-1, [1, 1])),
        JaxProgram.__call__,
        [],
    )

    def spied(self, *given):
        if self is devices.compiled_solver:
            calls.append((given[3].shape[1], self.bytes_for(*given)))
            if calls[-1][0] > most:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return program(self, *given)

    def levels(**options):
        return jk.replicate(problem, [0, 0], n=128, m=50, **options).levels

    monkeypatch.setattr(JaxProgram, "__call__", spied)
    most = 100
    whole = levels()
    assert calls[-1][1] > 2**23
    np.testing.assert_allclose(levels(max_memory="8MB"), whole, atol=1e-9)
    assert calls[-1][1] <= 2**23
    most = calls[0][0] // 2
    np.testing.assert_allclose(levels(), whole, atol=1e-9)
    most = 0
    with pytest.raises(jk.InputError, match="does not fit in the CPU's free memory"):
        levels(max_memory="1MB")


@pytest.mark.slow
def test_an_accelerators_single_loop_gives_the_same_levels(monkeypatch, etf14):
    monkeypatch.setattr("jkengine.compute.accelerators.accelerator_present", lambda: True)
    found, exact = (jk.replicate(etf14, "equal", n=120, m=20, backend=backend) for backend in ("jax", "numba"))
    np.testing.assert_allclose(found.levels, exact.levels, rtol=0, atol=1e-9)


def test_local_workers_share_a_card(monkeypatch):
    monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", "0.8")
    environment = worker_environment(4, 1)
    assert (environment["XLA_PYTHON_CLIENT_PREALLOCATE"], environment["XLA_PYTHON_CLIENT_MEM_FRACTION"]) == (
        "false",
        "0.2",
    )


def test_the_projection_without_a_loop_is_the_one_with():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((600, 6)).round(1) * 10.0 ** rng.integers(-3, 3, (600, 1))
    metrics = 10.0 ** rng.integers(-1, 2, (600, 6))
    both = jax.jit(jax.vmap(lambda own, *given: (own._by_kinks(*given, xp), own._by_newton(*given, xp)), (None, 0, 0)))
    for lower, upper in ((0, 1), (-0.5, 0.25), (0, 1 / 6), ([0.2, 0, 0, 0, 0, 0], [0.2, 1, 1, 0, 1, 1])):
        with scope():
            ours, theirs = both(SimplexSet(np.full(6, lower, float), np.full(6, upper, float)), points, metrics)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11)
