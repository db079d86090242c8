"""The rules of the engine, and the hardware paths."""

import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest

import jkengine as jk
from jkengine.compute.jax_scope import scope
from jkengine.compute.jax_versions import enable_x64
from jkengine.engine import devices
from jkengine.engine.chunks import Run
from jkengine.engine.partitions import nested_partition
from jkengine.engine.settings import Settings
from jkengine.engine.study import Study
from jkengine.sampling.stream import Stream
from tests.helpers import CANDIDATE, run_python

SMALL = {"n": 120, "m": 50, "seed": 3}


@pytest.mark.parametrize("backend", ["numba", "jax"])
def test_certificates_follow_the_scale_of_the_problem(etf14, backend):
    monthly = etf14.scenarios
    for shrink in (1, 1e-3):
        problem = jk.Portfolio(jk.Normal(1 + (monthly.mean - 1) * shrink**2, monthly.cov * shrink**2))
        result = jk.replicate(problem, "equal", backend=backend, **SMALL)
        assert result.converged.all()
        assert result.certificate.max() < 1e-6 * result.levels.mean()


def test_a_seed_fixes_the_scenarios(etf14, monkeypatch):
    levels = jk.replicate(etf14, CANDIDATE, **SMALL).levels
    on_jax = jk.replicate(etf14, CANDIDATE, backend="jax", **SMALL)
    assert np.abs(on_jax.levels - levels).max() <= on_jax.certificate.max()
    assert np.array_equal(jk.replicate(etf14, CANDIDATE, max_memory=40_000, **SMALL).levels, levels)
    assert np.array_equal(jk.replicate(etf14, CANDIDATE, **{**SMALL, "m": 3000}).levels[:50], levels)
    for other in ({"seed": 4}, {"repetition": 1}):
        assert not np.isin(jk.replicate(etf14, CANDIDATE, **{**SMALL, **other}).levels, levels).any()
    assert jk.solve(etf14, n=120, seed=3).value not in jk.replicate(etf14, None, **SMALL).levels
    monkeypatch.setenv("JKENGINE_THREADS", "1")
    assert np.array_equal(jk.replicate(etf14, CANDIDATE, **SMALL).levels, levels)
    assert np.array_equal(jk.replicate(etf14, CANDIDATE, backend="jax", **SMALL).levels, on_jax.levels)


@pytest.mark.slow
def test_several_devices_give_the_same_levels_and_the_host_is_left_alone(etf14):
    code = f"""
import json, jax, jkengine as jk
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
before = dict(jax.config.values)
for name in jk.__all__:
    getattr(jk, name)
problem = jk.examples.etf14()
assert not jax.live_arrays() and jax.local_device_count() == 3
levels = jk.replicate(problem, {CANDIDATE}, backend="jax", **{SMALL}).levels
assert dict(jax.config.values) == before and jax.numpy.ones(1).dtype == "float32"
print(json.dumps(levels.tolist()))
"""
    sharded = json.loads(run_python(code, JAX_NUM_CPU_DEVICES="3", JAX_ENABLE_X64="0"))
    with enable_x64(True):
        here = jk.replicate(etf14, CANDIDATE, backend="jax", **SMALL).levels
    np.testing.assert_allclose(sharded, here, rtol=0, atol=1e-12)


def test_parameters_candidates_seeds_and_m_share_one_compilation(etf14):
    jk.replicate(etf14, CANDIDATE, backend="jax", **SMALL)
    compiled = devices.compiled_solver.builds
    other = jk.Portfolio(jk.Normal(np.full(14, 1.01), 0.002 * np.eye(14)), jk.Exponential(3), bounds=(0, 0.3))
    jk.replicate(other, "equal", n=120, m=1000, seed=2**40, backend="jax")
    assert devices.compiled_solver.builds == compiled


def test_memory_grows_only_by_the_output(etf14):
    def peak(m):
        tracemalloc.start()
        jk.replicate(etf14, CANDIDATE, n=8, m=m, max_memory="1MB")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(100_000)  # A rare replication loads the general kernel too.
    assert peak(100_000) - peak(10_000) < 90_000 * 40 + 2**20
    with pytest.raises(jk.InputError, match="Raise max_memory or lower n"):
        jk.replicate(etf14, CANDIDATE, n=10**8, m=2)


def test_calls_from_several_threads_agree(etf14):
    def levels(seed):
        return jk.replicate(etf14, CANDIDATE, n=120, m=500, seed=seed).levels

    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(levels, range(8))), [levels(seed) for seed in range(8)])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_kernel_lowers_for_accelerators_with_no_host_callback(etf14, dtype):
    model, samples = etf14._inner, Study(144, 2, 3, "balanced", "lhs", 0).samples()
    job = Run(model, samples, Settings("jax", dtype), nested_partition(3, "balanced"), np.full(14, 1 / 14)).job
    kernel = model.solver.kernel(job, model)
    function = jax.jit(lambda *arguments: tuple(devices.solve_tiles(kernel.function, *arguments)))
    with scope():
        exported = jax.export.export(function, platforms=["cuda"])(
            kernel.arguments, np.zeros((1, 64, 2), int), np.int32(1)
        )
    module = exported.mlir_module()
    assert "stablehlo.while" in module and "stablehlo.log_plus_one" in module  # The solver, with the native logarithm.
    assert "custom_call" not in module


@pytest.mark.slow
def test_float32_gives_the_same_bound_and_warns_where_it_cannot(etf14):
    double, single = (jk.gap(etf14, CANDIDATE, dtype=dtype, **SMALL) for dtype in ("float64", "float32"))
    assert single.upper == pytest.approx(double.upper, rel=1e-3)
    assert not single.warnings
    pinned = jk.Portfolio(etf14.scenarios, target=etf14.target, penalty=2000)
    with pytest.warns(jk.JKWarning, match="float32"):
        jk.gap(pinned, etf14.target, dtype="float32", **SMALL)
    held = jk.Portfolio(etf14.scenarios, target=etf14.target, penalty=0.1)
    double, single = (
        jk.gap(held, etf14.target, dtype=dtype, sampler="iid", **SMALL) for dtype in ("float64", "float32")
    )
    assert double.estimate < 3e-5
    assert single.estimate == pytest.approx(double.estimate, rel=1e-2)


@pytest.mark.slow
def test_the_numba_cache_works_where_the_package_cannot_be_written(tmp_path):
    import shutil

    from tests.helpers import ROOT

    shutil.copytree(ROOT / "jkengine", tmp_path / "jkengine", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "jkengine/sampling/__pycache__").touch()  # A file in its place stops even root.
    code = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
import jkengine as jk
from jkengine.sampling import fused
jk.Normal(0, 1).sample(3)
assert "jax" not in sys.modules
print(sum(fused.normal_quantiles.stats.cache_hits.values()))
"""
    assert [run_python(code, XDG_CACHE_HOME=str(tmp_path / "cache")).strip() for _ in range(2)] == ["0", "1"]


@pytest.mark.may_warn("fit did not converge", "no variation", "plainly depend")
@pytest.mark.slow
def test_no_two_procedures_share_a_draw(monkeypatch):
    """Every counter holds its stream's purpose, so procedures that open different streams share none."""
    opened, of = [], Stream.of
    monkeypatch.setattr(Stream, "of", lambda seed, purpose: opened.append((seed, int(purpose))) or of(seed, purpose))
    problem, rows = jk.examples.power_penalty(2), np.linspace(-1, 1, 32)
    composite = jk.Composite(lambda x, xi: (x - xi) ** 2, lambda mean: mean[0] ** 2, jk.Normal(0, 1), jk.Box(-1, 1))
    choices = pd.DataFrame({"task": np.arange(80) // 2, "x": np.sin(np.arange(80)), "chosen": np.arange(80) % 2})
    logit = jk.MixedLogit(choices, {"x": "normal"}, choice="chosen", situation="task")
    procedures = [
        lambda: jk.gap(problem, [0.5], n=8, seed=7),
        lambda: jk.solve(problem, n=8, seed=7),
        lambda: jk.evaluate(problem, [0.5], n=8, seed=7),
        lambda: jk.certify(problem, [0.5], tolerance=0.1, exact=False, seed=7),
        lambda: jk.solve_sequential(problem, tolerance=0.1, seed=7),
        lambda: jk.gap_single(problem, [0.5], n=8, seed=7),
        lambda: jk.gap_from_data(problem, [0.5], rows, resamples=8, block=1, seed=7),
        lambda: jk.bootstrap(problem, rows, resamples=8, block=1, seed=7),
        lambda: jk.stratified(problem, [0.5], stderr=1, pilot=100, seed=7),
        lambda: jk.simulation_bias(composite, n=8, resamples=8, seed=7),
        lambda: logit.fit(n=8, sampler="iid", seed=7),
    ]
    streams = []
    for procedure in procedures:
        opened.clear()
        procedure()
        streams.append({stream for stream in opened if stream[0] == 7})
    assert all(streams) and sum(map(len, streams)) == len(set().union(*streams))


def test_a_sequential_solution_is_certified_on_other_scenarios():
    seen = []
    problem = jk.ExternalProblem(
        jk.Normal(0, 1),
        lambda y: seen.append(y) or (y.mean(), y.var(), y.var()),
        lambda x, y: seen.append(y) or (y - x) ** 2,
    )
    x = jk.solve_sequential(problem, tolerance=0.02).x
    fitted = np.concatenate(seen)
    seen.clear()
    jk.certify(problem, x, tolerance=0.005, max_scenarios=50_000)
    assert not np.isin(np.concatenate(seen), fitted).any()
