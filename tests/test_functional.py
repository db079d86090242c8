"""The pure functions, against the engine and against finite differences."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import LinearConstraint

import jkengine as jk
from jkengine import functional
from jkengine.compute.jax_versions import enable_x64
from tests.objectives import HEAVY, NAMED

RNG = np.random.default_rng(0)
RETURNS = jk.LogNormal([0.01, 0.02, 0.03, -0.02], np.diag([0.002, 0.004, 0.01, 0.01]))
GROSS = np.array(RETURNS.sample(160))


def ridge(x, row, parameters):
    return (row[-1] - row[:-1] @ x) ** 2 + parameters["weight"] * jnp.sum(jnp.cosh(x - parameters["centre"]))


def ridge_on(domain):
    return jk.Problem(ridge, jk.Empirical(HEAVY), domain, parameters={"weight": 0.1, "centre": np.zeros(5)})


def mandated(risk):
    return jk.Portfolio(
        RETURNS, risk=risk, names=list("abcd"), constraints=["a + b <= 0.6"], previous="equal", costs=0.001
    )


@pytest.fixture
def float64():
    with enable_x64(True):
        yield


def assert_derivative(function, point, step=1e-5, rtol=1e-3):
    """Along a random direction, in reverse mode."""
    direction = jax.tree.map(lambda leaf: np.random.default_rng(1).standard_normal(np.shape(leaf)), point)
    ahead, behind = (function(jax.tree.map(lambda at, by, h=h: at + h * by, point, direction)) for h in (step, -step))
    slope = float(sum(jax.tree.leaves(jax.tree.map(jnp.vdot, jax.grad(function)(point), direction))))
    assert abs(slope) > 1e-6 and slope == pytest.approx(float(ahead - behind) / (2 * step), rel=rtol)


def test_a_portfolio_under_jit_vmap_and_scan_in_single_precision():
    problem, batch = jk.Portfolio(RETURNS, jk.CRRA(5), bounds=(0, 0.5)), GROSS.reshape(4, 40, 4)
    reference = jk.solve_batch(problem, batch)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        mapped = jax.jit(jax.vmap(lambda rows: functional.solve(problem, rows)))(batch)

    def warm(x, rows):
        solved = functional.solve(problem, rows, start=x)
        return solved.x, solved

    for solved in (mapped, jax.lax.scan(warm, jnp.ones(4), batch)[1]):
        assert solved.x.dtype == solved.value.dtype == np.float32 and solved.converged.all()
        np.testing.assert_allclose(solved.value, reference.value, atol=1e-6)
        np.testing.assert_allclose(solved.x, reference.x, atol=1e-3)
    for bad in (np.nan, -1.0):
        failed = functional.solve(problem, np.r_[batch[0, 1:], [[bad] * 4]])
        assert not failed.converged and np.isnan(failed.value)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_derivatives_on_a_polytope_with_active_constraints():
    rows = [LinearConstraint(np.ones(5), 0.5, 0.5), LinearConstraint([[1, -2, 0, 0, 0], [0, 0, 1, 1, -1]], ub=[0.3, 9])]
    problem = ridge_on(jk.Polytope(rows, lower=[-9, -9, -9, 0.3, -9], upper=9))
    point = {"scenarios": HEAVY[:50], "parameters": {"weight": 0.2, "centre": np.full(5, 0.1)}}
    solved = functional.solve(problem, **point)
    assert solved.converged and solved.x[3] == 0.3 and solved.x[0] - 2 * solved.x[1] == pytest.approx(0.3)
    assert_derivative(
        lambda given: (best := functional.solve(problem, **given)).x @ np.arange(5.0) + best.value / 9, point
    )


@pytest.mark.usefixtures("float64")
def test_first_and_second_derivatives_of_a_portfolio():
    problem = jk.Portfolio(RETURNS, jk.CRRA(10), bounds=(0, [1, 0.3, 1, 1]))
    assert functional.solve(problem, GROSS).x[1::2].tolist() == [0.3, 0]
    assert_derivative(lambda rows: functional.solve(problem, rows).x @ np.arange(4.0), GROSS)
    value = jax.jit(lambda rows: functional.solve(problem, rows).value)
    assert_derivative(jax.jit(lambda rows: jax.grad(value)(rows)[:, 0].sum()), GROSS)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_value_has_a_derivative_at_a_kink_and_the_solution_has_none():
    problem, rows = NAMED["quantile"].problem(), HEAVY[:30]
    assert_derivative(lambda rows: functional.solve(problem, rows).value, rows)
    assert np.isnan(jax.jvp(lambda rows: functional.solve(problem, rows).x, (rows,), (rows,))[1]).all()


@pytest.mark.usefixtures("float64")
def test_a_vertex_stands_still():
    problem = jk.Problem(lambda x, costs: x @ costs, jk.Normal([1, 2, 3], np.eye(3)), jk.Simplex(3))
    assert not np.any(jax.jacobian(lambda rows: functional.solve(problem, rows).x)(np.array([[1.0, 2, 3]])))


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("built_with", [0.01, 0.7])
def test_a_kink_is_a_fact_about_each_solve(built_with):
    """With orthonormal columns the lasso shrinks each coefficient by half the penalty, until it is zero."""
    columns, truth = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 3)))[0] * 60**0.5, np.array([2, 1, 0.3])
    rows = np.c_[columns, columns @ truth]

    def lasso(x, row, penalty):
        return (row[-1] - row[:-1] @ x) ** 2 + penalty * jnp.abs(x).sum()

    problem = jk.Problem(lasso, jk.Empirical(rows), jk.Box(-9, [9] * 3), parameters=built_with)
    slopes = jax.jit(jax.jacfwd(lambda penalty: functional.solve(problem, rows, parameters=penalty)[:2]))
    for penalty, expected in ((0.01, -0.5), (0.7, np.nan)):
        of_x, of_value = slopes(penalty)
        np.testing.assert_allclose(of_x, np.full(3, expected), rtol=1e-6)
        assert of_value == pytest.approx(np.maximum(truth - penalty / 2, 0).sum(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_a_values_gradient_at_a_kink_that_the_pilot_did_not_meet():
    def cost(x, demand, prices):
        return prices[0] * x[0] - prices[1] * jnp.minimum(x[0], demand[0])

    problem = jk.Problem(cost, jk.Normal(5, 1), jk.Box(0, 100), parameters=np.array([1, 0.5]))
    by_prices, by_demands = jax.grad(
        lambda prices, demands: functional.solve(problem, demands, parameters=prices).value, (0, 1)
    )(np.array([1, 1.5]), np.array([2.0, 4, 6, 8]))
    np.testing.assert_allclose(by_prices, [4, -3.5], rtol=1e-8)
    np.testing.assert_allclose(by_demands, [-1.5 / 4, 1 - 1.5 * 3 / 4, 0, 0], atol=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_a_kink_gives_nan_in_reverse_mode_and_where_curvature_fades():
    def cost(x, demand, least):
        return demand[0] / x[0] + x[0] + 3 * jnp.maximum(least - x[0], 0)

    problem = jk.Problem(cost, jk.LogNormal(0, 0.01), jk.Box(0.1, 100), parameters=2.0)
    slope = jax.grad(lambda least: functional.solve(problem, np.ones((4, 1)), parameters=least).x[0])
    slopes = jax.vmap(slope)(np.r_[0.5, np.linspace(1.2, 20, 30)])
    assert slopes[0] == 0 and np.isnan(slopes[1:]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_cash_makes_up_what_the_other_weights_change():
    rows = np.c_[GROSS[:, :3], np.full(len(GROSS), 1.001)]
    problem = jk.Portfolio(jk.Empirical(rows), risk=jk.MeanRisk(jk.Variance(), 20))
    change = jax.jvp(lambda rows: functional.solve(problem, rows).x, (rows,), (np.eye(4)[[1] * len(rows)],))[1]
    free = np.flatnonzero(jk.exact(problem).x[:3] > 0)
    expected = np.linalg.solve(40 * np.cov(rows[:, free].T, ddof=0), np.eye(4)[1, free])
    np.testing.assert_allclose(change[np.r_[free, 3]], np.r_[expected, -expected.sum()], rtol=1e-6)


@pytest.mark.slow
def test_single_precision_with_correlated_columns_and_a_wide_box():
    kelvin = RNG.normal(290, 5, 50)
    rows = np.c_[np.ones(50), kelvin, kelvin / 2 + RNG.normal(size=50)]
    problem = jk.Problem(lambda x, row: (row[2] - row[:2] @ x) ** 2, jk.Empirical(rows), jk.Box(-999, [999, 999]))
    slopes = jax.grad(lambda rows: functional.solve(problem, rows).x[1])(rows.astype(np.float32))[:, 2]
    np.testing.assert_allclose(slopes, np.linalg.pinv(rows[:, :2])[1], rtol=0.03, atol=1e-4)
    stock = jk.Problem(lambda x, d: x[0] + 3 * jnp.maximum(d[0] - x[0], 0), jk.Normal(10, 4), jk.Box(0, 1e6))
    demands = RNG.normal(10, 2, (8, 16, 1))
    costs = (demands.swapaxes(1, 2) + 3 * np.maximum(demands - demands.swapaxes(1, 2), 0)).mean(axis=1)
    gaps = 11 + 3 * np.maximum(demands - 11, 0).mean(axis=(1, 2)) - costs.min(axis=1)
    assert (functional.levels(stock, [11], demands.astype(np.float32))[:, 2] >= gaps - 1e-4).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_levels_take_a_threshold_from_the_callers_scenarios():
    problem, rows = jk.Portfolio(RETURNS, risk=jk.Variance()), GROSS + 0.03
    best = jk.solve_batch(problem, rows[None]).x[0]
    assert functional.levels(problem, best, rows[None], threshold_scenarios=GROSS)[0, 2] == pytest.approx(0.03**2)
    assert abs(functional.levels(problem, best, rows[None], threshold_scenarios=rows)[0, 2]) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("risk", [jk.MeanRisk(jk.Variance(), 2), jk.CVaR(0.9)], ids=["variance", "cvar"])
def test_a_constrained_portfolio_in_single_precision(risk):
    problem = mandated(risk)
    weights = np.arange(4.0) * isinstance(risk, jk.MeanRisk)
    direction = np.random.default_rng(0).standard_normal(GROSS.shape)

    def score(rows):
        solved = functional.solve(problem, rows)
        return solved.value + (solved.x @ weights if weights.any() else 0), solved

    (_, solved), gradients = jax.vmap(jax.jit(jax.value_and_grad(score, has_aux=True)))(GROSS[None])
    reference = jk.solve_batch(problem, [GROSS, GROSS + 1e-5 * direction, GROSS - 1e-5 * direction])
    assert solved.converged.all() and solved.x.dtype == np.float32
    np.testing.assert_allclose(solved.x[0], reference.x[0], atol=2e-3)
    ahead, behind = (reference.value + reference.x @ weights)[1:]
    usual = float(np.linalg.norm(gradients[0]))  # The deviation of a random direction's slope, which may be near 0.
    assert np.vdot(gradients[0], direction) == pytest.approx((ahead - behind) / 2e-5, abs=0.01 * usual)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_derivative_of_a_least_cvar():
    problem = mandated(jk.MeanRisk(jk.CVaR(0.9), 2))
    assert_derivative(lambda rows: functional.solve(problem, rows).value, GROSS)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("optimizer", [optax.adam(0.01), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_optimisers_are_projected_and_certified(optimizer):
    problem = jk.Portfolio(RETURNS, jk.CRRA(5), bounds=(0, 0.45))
    solved, reference = functional.solve(problem, GROSS, optimizer=optimizer), jk.solve_batch(problem, GROSS[None])
    assert solved.converged and abs(solved.value - reference.value[0]) <= solved.certificate + reference.certificate[0]
    np.testing.assert_allclose(solved.x, reference.x[0], atol=1e-5)


@pytest.mark.usefixtures("float64")
def test_an_optimiser_that_stands_still_keeps_its_start_and_an_honest_certificate():
    problem = jk.Portfolio(RETURNS, jk.CRRA(5))
    solved = functional.solve(problem, GROSS, start=[0, 0, 0, 7], optimizer=optax.set_to_zero())
    assert solved.x.tolist() == [0, 0, 0, 1] and not solved.converged
    assert 0 < jk.solve_batch(problem, GROSS[None]).value[0] - solved.value <= solved.certificate


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_levels_are_those_of_whole_solves(etf14):
    rows, equal = np.array(etf14.scenarios.sample(72)).reshape(2, 36, 14), np.full(14, 1 / 14)
    best = [jk.solve_batch(etf14, rows.reshape(-1, size, 14)).value.reshape(2, -1).mean(axis=1) for size in (4, 12, 36)]
    own = ((rows @ equal) ** 0.2).mean(axis=1) - 0.002 * ((equal - etf14.target) ** 2).sum()
    found = jax.jit(jax.vmap(lambda x: functional.levels(etf14, x, rows, k=3)))(np.array([equal, 2 * equal]))
    np.testing.assert_allclose(found[0], (best - own).T, atol=1e-9)
    assert np.isnan(found[1]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("sense", ["max", "min"])
@pytest.mark.parametrize(
    "name",
    [
        "naive",
        "jackknife",
        "estimated-order",
        "adaptive:family=3,gamma=5,correct=true",
        "adaptive:gamma=inf",
        "guarded",
    ],
)
@pytest.mark.may_warn("order is undefined", "diverges")
def test_estimates_are_the_ordinary_ones(name, sense):
    levels = np.cumsum(RNG.exponential([1, 1, 2], (4, 12, 3)), axis=-1)[..., ::-1] * (1 if sense == "max" else -1)
    levels[1] = 1.0
    reference = jk.estimate(levels[:3], name, k=2, sense=sense)
    levels[3, 0, 2] = np.nan
    found = jax.jit(lambda levels: functional.estimate(levels, name, k=2, sense=sense))(levels)
    for field, values in found._asdict().items():
        np.testing.assert_allclose(values[:3], getattr(reference, field), rtol=1e-10, atol=1e-14)
    assert np.isnan(found.estimate[3])


def test_faults_of_shape_and_kind_are_named(etf14):
    problem = ridge_on(jk.Box(-9, [9] * 5))
    calls = {
        r"shape \(n, 14\)": lambda: functional.solve(etf14, GROSS),
        "not a TwoStageLP": lambda: functional.solve(jk.examples.apl1p(), np.ones((4, 5))),
        "no parameters": lambda: functional.solve(etf14, np.ones((4, 14)), parameters=1),
        "weight": lambda: functional.solve(problem, HEAVY, parameters={"wieght": 1}),
        r"shape \(2,\)": lambda: functional.solve(problem, HEAVY, parameters={"centre": [1, 2]}),
        "optax": lambda: functional.solve(etf14, np.ones((4, 14)), optimizer="adam"),
        "multiple of k": lambda: functional.levels(etf14, "equal", np.ones((2, 6, 14))),
        "infeasible": lambda: functional.levels(etf14, np.ones(14), np.ones((2, 8, 14))),
    }
    for words, call in calls.items():
        with pytest.raises(jk.InputError, match=words):
            call()


@pytest.mark.slow
def test_ordinary_functions_under_a_trace(etf14):
    def concrete():
        problem = jk.Problem(lambda x, xi: (x[0] - xi[0]) ** 2, jk.Normal(0, 1), jk.Box(-5, 5))
        return jk.solve(problem, n=16).value + jk.gap(etf14, "equal", n=16, m=4).upper

    assert jax.jit(lambda scale: scale * concrete())(1.0) == pytest.approx(concrete())
    calls = [
        lambda x: jk.gap(etf14, x * jnp.ones(14) / 14),
        lambda x: jk.gap(etf14, {"MDY": x}),
        lambda x: jk.gap(etf14, "equal", seed=x.astype(int)),
        lambda x: jk.solve_batch(etf14, x * jnp.ones((1, 4, 14))),
        lambda x: jk.estimate(x * jnp.ones((4, 3)), k=2),
        lambda x: jk.CRRA(x),
        lambda x: jk.Normal(x, 1),
        lambda x: jk.Problem(lambda y, xi: x * y[0], jk.Normal(0, 1), jk.Box(0, 1)),
        lambda x: jk.Problem(lambda y, xi, p: p * y[0], jk.Normal(0, 1), jk.Box(0, 1), parameters=x),
    ]
    for call in calls:
        with pytest.raises(jk.InputError, match="jkengine.functional"):
            jax.jit(call)(1.0)


ON_A_MESH = """
import jax; jax.config.update("jax_num_cpu_devices", 2)
import numpy as np, jkengine as jk
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
batch = np.random.default_rng(0).normal(size=(4, 8, 1)).astype("float32")
problem = jk.Problem(lambda x, xi: (x[0] - xi[0]) ** 2, jk.Normal(0, 1), jk.Box(-5, 5))
solve = jax.vmap(lambda rows: jk.functional.solve(problem, rows).x)
with jax.set_mesh(mesh := jax.make_mesh((2,), ("i",), (AxisType.Explicit,))):
    spread = jax.device_put(batch, NamedSharding(mesh, P("i")))
    by_shard = jax.shard_map(solve, in_specs=P("i"), out_specs=P("i"))
    slopes = jax.jit(jax.grad(lambda rows: by_shard(rows).sum()))(spread)
    np.testing.assert_allclose(slopes, np.full_like(batch, 1 / 8), atol=1e-4)
    np.testing.assert_allclose(jax.jit(solve)(spread), batch.mean(axis=1), atol=1e-4)
"""


@pytest.mark.slow
def test_on_a_users_mesh():
    done = subprocess.run([sys.executable, "-c", ON_A_MESH], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
