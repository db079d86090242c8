"""Every path that can run on a card, against the CPU's result from Numba, NumPy or SciPy.

These need neither an installed jkengine nor any extra. Each case is a compilation, so one case covers several paths.
"""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkengine as jk
from jkengine import functional
from jkengine.cli.bench import throughput
from jkengine.compute import accelerators, programs
from jkengine.compute.jax_versions import enable_x64
from jkengine.engine import devices
from tests.helpers import CANDIDATE, run_python

pytestmark = pytest.mark.gpu

SMALL = {"n": 120, "m": 30, "seed": 3}
ROUNDING = {"float64": 1e-11, "float32": 2e-6}
MARKET = jk.Normal([1.004, 1.008, 1.01, 1.006], np.diag([0.02, 0.04, 0.06, 0.03]) ** 2 + 0.0002)
NAMES = ["A", "B", "C", "D"]
LIMITS = {
    "bounds": (-0.2, 0.7),
    "constraints": ["A + B <= 0.6", "C - D == 0.05"],
    "previous": [0.25] * 4,
    "costs": 0.001,
    "turnover": 0.8,
    "leverage": 1.2,
}


def assert_as_on_the_cpu(problem, candidate, twin=None, dtype="float64", **options):
    found = jk.replicate(problem, candidate, backend="jax", dtype=dtype, **SMALL | options)
    right = jk.replicate(twin or problem, candidate, backend="auto" if twin else "numba", **SMALL | options)
    assert found.backend == "jax" != right.backend and found.converged.all()
    allowed = found.certificate.max() + np.nan_to_num(right.certificate).max() + ROUNDING[dtype]
    assert np.abs(found.levels - right.levels).max() <= allowed < 0.02 * np.abs(right.levels).mean()


@pytest.mark.parametrize("utility", [jk.Power(0.2), jk.Log(), jk.CRRA(6), jk.Exponential(5)], ids=repr)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_utilities(etf14, utility, dtype):
    problem = jk.Portfolio(etf14.scenarios, utility, bounds=(0, 0.6), names=etf14.names)
    assert_as_on_the_cpu(problem, CANDIDATE, dtype=dtype)


def test_a_job_of_several_tiles_on_every_card(etf14):
    assert_as_on_the_cpu(etf14, CANDIDATE, m=3000, max_memory="64MB")


def test_large_samples_and_rotated_blocks():
    assert_as_on_the_cpu(jk.Portfolio(MARKET), "equal", n=1800, k=3, rotation="balanced")


@pytest.mark.parametrize(
    ("aim", "dtype"),
    [
        ({"risk": jk.CVaR(0.9)}, "float64"),
        ({"risk": jk.CVaR(0.9), **LIMITS}, "float32"),
        ({"risk": jk.MeanRisk(jk.Variance(), 3), **LIMITS}, "float64"),
        ({"risk": jk.StandardDeviation(), "min_return": 0.007}, "float64"),
        ({"risk": jk.Shortfall()}, "float64"),
        ({"risk": jk.Entropic(8)}, "float64"),
        ({"utility": jk.CRRA(6), **LIMITS}, "float64"),
    ],
    ids=[
        "cvar",
        "cvar with limits",
        "variance with limits",
        "deviation",
        "shortfall",
        "entropic",
        "limited utility",
    ],
)
def test_risks_and_constraints(aim, dtype):
    assert_as_on_the_cpu(jk.Portfolio(MARKET, names=NAMES, **aim), [0.1, 0.15, 0.4, 0.35], dtype=dtype)


@pytest.mark.parametrize(
    ("sampler", "law"),
    [
        ("lhs", jk.StudentT(0, 1, 5)),
        ("antithetic", jk.LogNormal(0, 0.3)),
        ("sobol", jk.Empirical(np.cos(np.arange(50.0))[:, None])),
        ("lattice", jk.Normal(0, 1)),
    ],
    ids=["lhs", "antithetic", "sobol", "lattice"],
)
def test_samplers_and_distributions(sampler, law):
    from jkengine.compute.programs import JaxProgram
    from jkengine.sampling import device
    from jkengine.sampling.samplers import Design
    from jkengine.sampling.stream import Purpose, Stream, replication_ids

    inner, design, stream = law._inner, Design(128, 4, sampler), Stream.of(3, Purpose.REPLICATE)
    source, ids = (
        device.DeviceDraws(stream, inner.transform, design.points(inner.transform.width)),
        replication_ids([5]),
    )
    drawn = JaxProgram(lambda source, item: device.draw(source, design, item, np.float64))(source, ids[0])
    np.testing.assert_allclose(drawn.T, inner.draw(stream, design, ids)[0], rtol=1e-9, atol=1e-11)


def twin_of(law, best, losses):
    """The same problem for NumPy."""

    def solve(rows):
        value = losses(x := best(rows), rows).mean()
        return x, value, value

    return jk.ExternalProblem(law, solve, losses)


def first_method(problem):
    return problem._inner.solver.objective.calibration.methods[0].__name__


def test_gradient_steps():
    problem = jk.Problem(lambda x, xi: ((x - xi) ** 2).sum(), MARKET, jk.Box(0, [1.007] * 4))
    twin = twin_of(MARKET, lambda rows: rows.mean(axis=0).clip(0, 1.007), lambda x, rows: ((x - rows) ** 2).sum(axis=1))
    assert first_method(problem) == "plain_steps"
    assert_as_on_the_cpu(problem, [0.9] * 4, twin)


def test_newtons_method():
    law = jk.Normal(np.zeros(7), 0.9999 + 0.0001 * np.diag([1, 2, 4, 8, 16, 32, 1e4]))
    problem = jk.Problem(lambda x, xi: (xi[:6] @ x - xi[6]) ** 2, law, jk.Box(-1000, [1000] * 6))

    def best(rows):
        return np.linalg.lstsq(rows[:, :6], rows[:, 6])[0]

    assert first_method(problem) == "newton"
    assert_as_on_the_cpu(problem, np.zeros(6), twin_of(law, best, lambda x, rows: (rows[:, :6] @ x - rows[:, 6]) ** 2))


def test_cutting_planes():
    problem = jk.Problem(lambda x, xi: jnp.abs(x - xi).sum(), MARKET, jk.Box(0, [2] * 4))
    twin = twin_of(MARKET, lambda rows: np.median(rows, axis=0), lambda x, rows: np.abs(x - rows).sum(axis=1))
    assert first_method(problem) == "cut_down"
    assert_as_on_the_cpu(problem, [1.0] * 4, twin)


def test_a_closed_form():
    assert_as_on_the_cpu(jk.examples.power_penalty(2), [0.5])


def test_the_default_gap_and_an_evaluation(etf14):
    for call in (jk.gap, jk.evaluate):
        on_card, on_cpu = (call(etf14, CANDIDATE, n=1024, backend=backend) for backend in ("jax", "numba"))
        assert on_card.upper == pytest.approx(on_cpu.upper, abs=1e-8)


@pytest.mark.parametrize(
    ("aim", "dtype"),
    [({"risk": jk.MeanRisk(jk.Variance(), 30)}, "float32"), ({"utility": jk.CRRA(30)}, "float64")],
    ids=["variance", "utility"],
)
def test_functional_and_its_derivatives(aim, dtype):
    """Against central differences of Numba's solves."""
    problem, batch = jk.Portfolio(MARKET, **aim), MARKET.sample(240).reshape(3, 80, 4)
    way, step = 0.01 * np.cos(np.arange(batch.size)).reshape(batch.shape), 1e-2

    def solved(shift):
        found = jax.vmap(lambda rows: functional.solve(problem, rows))((batch + shift * way).astype(dtype))
        return jnp.column_stack([found.value, found.x])

    def on_cpu(shift):
        found = jk.solve_batch(problem, batch + shift * way, backend="numba")
        return np.column_stack([found.value, found.x])

    with enable_x64(dtype == "float64"):
        found, slopes = jax.jit(lambda shift: (solved(shift), jax.jacrev(solved)(shift)))(0.0)
    np.testing.assert_allclose(found, on_cpu(0), atol=1e-4)
    np.testing.assert_allclose(slopes, (on_cpu(step) - on_cpu(-step)) / (2 * step), rtol=0.02, atol=2e-4)
    assert np.abs(slopes).max() > 0.01


def test_a_statistic_of_resamples():
    rows = MARKET.sample(200)[:, 0]
    on_card, on_cpu = (jk.bootstrap(spread, rows, block=1) for spread in (jnp.std, lambda x: float(np.std(x))))
    np.testing.assert_allclose(on_card.replicates, on_cpu.replicates, rtol=1e-9)


def test_a_sweep():
    spec = {"grid": {"n": [120], "m": [6]}, "repetitions": 20}
    on_card, on_cpu = (jk.sweep("etf14", CANDIDATE, backend=name, **spec).levels() for name in ("jax", "numba"))
    np.testing.assert_allclose(on_card, on_cpu, rtol=0, atol=1e-8)


def test_bench_fills_its_tiles_and_agrees_with_its_baseline():
    row = throughput.measure("utility", 14, 120, "jax", "float32", 1e-6, 0)
    assert row["agrees"] and row["m"] % 32 == 0
    assert throughput.measure_baseline("utility", 14, 120, "float32", 1e-6, 0)["baseline_agrees"]


SECOND_PROCESS = """
import json, jkengine as jk
from jkengine.compute import program_cache
from tests.gpu.simulated import simulate_cards
if {is_simulated}:
    simulate_cards()
compiled = []
program_cache.announce_compilation = compiled.append
print(json.dumps([jk.replicate(jk.examples.power_penalty(2), [0.5], n=8, backend="jax").levels.tolist(), compiled]))
"""


def test_a_second_process_finds_the_program_on_disk(is_simulated, tmp_path, card):
    one_card = {"JKENGINE_CACHE": str(tmp_path), "CUDA_VISIBLE_DEVICES": str(card.local_hardware_id)}
    code, right = (
        SECOND_PROCESS.format(is_simulated=is_simulated),
        jk.replicate(jk.examples.power_penalty(2), [0.5], n=8),
    )
    for expected in (["JAX"], []):
        levels, compiled = json.loads(run_python(code, **one_card))
        assert compiled == expected
        np.testing.assert_allclose(levels, right.levels, rtol=1e-9)


def test_a_replication_too_large_for_the_card_is_refused(etf14, card):
    with pytest.raises(jk.InputError, match="on the GPU, which may use .* GB. Lower n"):
        jk.replicate(etf14, CANDIDATE, n=9 * 10**7, m=2, k=3, rotation="balanced", backend="jax")


def test_tiles_are_halved_when_the_card_is_fuller_than_it_says(is_simulated, card, monkeypatch):
    """A real card is filled with ballast. A simulated one raises what JAX raises after a program's first call."""
    problem, sizes, call = jk.examples.power_penalty(2), [], programs.JaxProgram.__call__
    options = {"n": 128 if is_simulated else 2**17, "m": 128, "seed": 1}

    def spied(self, *given):
        if self is devices.compiled_solver:
            sizes.append(given[3].shape[1])
            if is_simulated and sizes[-1] > sizes[0] // 2:
                with programs.naming_lack_of_memory():
                    raise ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1073741824 bytes.")
        return call(self, *given)

    needed = []
    monkeypatch.setattr(programs.JaxProgram, "__call__", spied)
    if not is_simulated:
        bytes_for = programs.JaxProgram.bytes_for
        monkeypatch.setattr(programs.JaxProgram, "bytes_for", lambda *given: needed.append(bytes_for(*given)) or 0)
        jk.replicate(problem, [0.5], backend="jax", **options)
    ballast = filled(card, needed[0] // 4) if needed else []
    found = jk.replicate(problem, [0.5], backend="jax", **options)
    del ballast
    assert sizes[-1] < sizes[0]
    np.testing.assert_allclose(found.levels, jk.replicate(problem, [0.5], **options).levels, rtol=1e-9)


def filled(card, spare):
    """Arrays that leave two or three times these bytes of the card's memory."""
    arrays, size = [], accelerators.memory_of(card)["bytes_limit"]
    reserve = jnp.zeros(2 * spare, np.uint8, device=card).block_until_ready()
    while size >= spare:
        try:
            with programs.naming_lack_of_memory():
                arrays.append(jnp.zeros((size // 2**10, 2**10), np.uint8, device=card).block_until_ready())
        except programs.OutOfDeviceMemory:
            size //= 2
    reserve.delete()
    return arrays
