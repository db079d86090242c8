"""Plans for accelerators, on simulated cards."""

import math
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jkengine as jk
from jkengine.compute import accelerators, programs
from jkengine.compute.jax_arrays import xp
from jkengine.compute.jax_scope import scope
from jkengine.compute.programs import JaxProgram
from jkengine.engine import devices
from jkengine.engine.chunks import Run
from jkengine.engine.partitions import nested_partition
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.study import Study
from jkengine.sampling.stream import Purpose, Stream
from jkengine.solvers.domains.simplex import SimplexSet
from jkengine.sweeps.store import Span
from jkengine.sweeps.tasks import Pacer, Task
from tests.helpers import run_python

STREAM = Stream.of(0, Purpose.SOLVE)


@pytest.fixture
def cards(monkeypatch):
    def install(count, gigabytes, kind="NVIDIA A100-SXM4-80GB", held=0):
        card = SimpleNamespace(
            platform="gpu",
            device_kind=kind,
            memory_stats=lambda: {"bytes_limit": gigabytes * 2**30, "pool_bytes": held * 2**30},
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
     ("NVIDIA H800", "numba"), ("NVIDIA H20", "numba"), ("NVIDIA A10", "numba"),
     ("NVIDIA RTX A1000", "numba"), ("NVIDIA GeForce RTX 4090", "numba"), ("TPU v4", "numba")],
)  # fmt: skip
def test_float64_goes_only_to_cards_that_are_fast_at_it(cards, etf14, kind, backend):
    cards(1, 16, kind)
    assert Run(etf14._inner, Samples.drawn(STREAM, 120, 10**7), Settings()).backend == backend


def test_a_small_job_gets_a_small_tile_and_a_large_one_follows_the_cards_memory(cards, etf14):
    def tile(m, gigabytes=80, count=1, **settings):
        cards(count, gigabytes)
        return Run(etf14._inner, Samples.drawn(STREAM, 120, m), Settings("jax", **settings)).granule

    assert [tile(m) for m in (2, 30, 33, 512, 513, 10**6)] == [32, 32, 512, 512, 8192, 8192]
    assert tile(10**6) == 4 * tile(10**6, gigabytes=1) == 64 * tile(10**6, max_memory=2**24)
    assert (tile(30, count=8), tile(10**6, count=8)) == (32, 8 * 8192)


@pytest.mark.parametrize("m", [30, 1000])
@pytest.mark.parametrize("seconds_each", [1e-6, 1e-3])
def test_a_sweeps_tasks_fill_their_tiles(cards, etf14, m, seconds_each):
    """A tile takes the same time, however few of its places are used."""
    cards(1, 80)
    pacer, paid, study = Pacer([], None), 0, Study(120, m, 2, "none", "iid", 0)
    for task in pacer.cut(Task(Span("cell", 0, 300_000 // m), "case", None, study)):
        tile = Run(etf14._inner, study.samples(0, task.span.stop - task.span.first), Settings("jax")).granule
        paid += (places := tile * math.ceil(task.replications / tile))
        pacer.record(task, tile, 0.01 + places * seconds_each)
    assert paid <= 1.1 * 300_000


def test_an_own_objective_runs_on_any_card_as_the_manual_says(cards):
    problem = jk.Problem(lambda x, xi: (x[0] - xi[0]) ** 2, jk.Normal(0, 1), jk.Box(-1, 1))
    on_cpu = Run(problem._inner, Samples.drawn(STREAM, 120, 30), Settings()).granule
    cards(1, 16, "NVIDIA GeForce RTX 4090")
    assert Run(problem._inner, Samples.drawn(STREAM, 120, 30), Settings()).granule == 32 != on_cpu


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_a_lack_of_memory_is_named_whatever_jax_raises(kind):
    with pytest.raises(programs.OutOfDeviceMemory, match="Lower n"), programs.naming_lack_of_memory():
        raise kind("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 17179869184 bytes.")
    with pytest.raises(kind, match="shapes"), programs.naming_lack_of_memory():
        raise kind("Incompatible shapes")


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
                with programs.naming_lack_of_memory():
                    raise ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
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


@pytest.mark.parametrize(("allowed", "held", "share"), [(None, 0, 0.1875), ("0.8", 0, 0.2), (None, 60, 0.0375)])
def test_local_workers_share_what_the_caller_has_left_of_a_card(cards, monkeypatch, allowed, held, share):
    cards(1, 60, held=held)
    monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", allowed or "")
    assert accelerators.shared_between(4) == {
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "XLA_PYTHON_CLIENT_MEM_FRACTION": str(share),
    }


PLUGIN = """
import os
def initialize():
    with open(os.environ["STARTS"], "a") as file:
        print(*(os.environ.get(f"XLA_PYTHON_CLIENT_{name}") for name in ("PREALLOCATE", "MEM_FRACTION")), file=file)
"""
SCRIPT = """
import os, jax.numpy as jnp, jkengine as jk
if __name__ == "__main__":
    jk.Problem(lambda x, xi: x[0] * xi[0], jk.Normal(0, 1), jk.Box(0, 1))
WEIGHTS = jnp.ones(3)
if __name__ == "__main__":
    jk.replicate(jk.examples.power_penalty(2), n=8, m=4, workers=2)
    assert not [name for name in os.environ if name.startswith("XLA_PYTHON")]
"""


@pytest.mark.slow
def test_no_process_takes_a_card_in_advance_though_the_script_makes_an_array(tmp_path):
    """The plugin notes what a card's own would read as JAX starts."""
    pytest.importorskip("distributed")
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "card.py").write_text(PLUGIN)
    (tmp_path / "script.py").write_text(SCRIPT)
    code = f"import subprocess, sys; subprocess.check_call([sys.executable, {str(tmp_path / 'script.py')!r}])"
    run_python(code, STARTS=str(tmp_path / "starts"))
    assert (tmp_path / "starts").read_text().splitlines() == ["false None", "false 0.375", "false 0.375"]


def test_the_projection_without_a_loop_is_the_one_with():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((600, 6)).round(1) * 10.0 ** rng.integers(-3, 3, (600, 1))
    metrics = 10.0 ** rng.integers(-1, 2, (600, 6))
    both = jax.jit(jax.vmap(lambda own, *given: (own._by_kinks(*given, xp), own._by_newton(*given, xp)), (None, 0, 0)))
    for lower, upper in ((0, 1), (-0.5, 0.25), (0, 1 / 6), ([0.2, 0, 0, 0, 0, 0], [0.2, 1, 1, 0, 1, 1])):
        with scope():
            ours, theirs = both(SimplexSet(np.full(6, lower, float), np.full(6, upper, float)), points, metrics)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11)
