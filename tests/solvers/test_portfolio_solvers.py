import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jkengine as jk
from jkengine.sampling import host
from jkengine.solvers.portfolio.utility import fused_kernel
from jkengine.solvers.portfolio.utility.utility_loss import RELATIVE_TOLERANCE
from tests.helpers import portfolio_objective, slsqp_value

UTILITIES = [jk.Power(0.2), jk.Power(1), jk.Log(), jk.CRRA(10), jk.CRRA(1), jk.Exponential(3), jk.Exponential(40)]
BACKENDS = ["numba", "jax"]


def market(rng, n, d, volatility):
    shocks = 0.7 * rng.standard_normal((n, 1)) + 0.7 * rng.standard_normal((n, d))
    return np.exp(volatility * rng.uniform(0.3, 1.7, d) * shocks + 0.4 * volatility**2)


def frank_wolfe_gap(problem, rows, x):
    gradient = portfolio_objective(problem, rows)[1](x)
    gradient = gradient - gradient.mean()
    bounds = np.stack([problem.domain.lower, problem.domain.upper], axis=1)
    scale = np.abs(gradient).max() + 1e-300
    tight = {"dual_feasibility_tolerance": 1e-10}
    best = optimize.linprog(-gradient / scale, A_eq=np.ones((1, len(x))), b_eq=[1], bounds=bounds, options=tight).x
    return gradient @ (best - x)


def check(problem, rows, backend):
    solved = jk.solve_batch(problem, rows[None], backend=backend)
    x, value, certificate = solved.x[0], solved.value[0], solved.certificate[0]
    rounding = 1e-13 * abs(value) + 1e-14
    assert solved.converged[0]
    assert abs(x.sum() - 1) < 1e-12
    assert (x >= problem.domain.lower).all() and (x <= problem.domain.upper).all()
    assert value == pytest.approx(portfolio_objective(problem, rows)[0](x), abs=10 * rounding)
    assert frank_wolfe_gap(problem, rows, x) <= certificate + 10 * rounding
    return value, certificate + 10 * rounding


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("n", "d"), [(60, 2), (120, 14), (12, 40), (250, 200)])
def test_values_match_slsqp(backend, n, d):
    rng = np.random.default_rng(d)
    cases = [(volatility, utility) for volatility in (0.005, 0.05, 0.25) for utility in UTILITIES]
    for index, (volatility, utility) in enumerate(cases[:: 5 if d > 100 else 1]):
        rows = market(rng, n, d, volatility)
        if index % 2:
            rows[:, 0] = 1 + 0.1 * volatility**2
        if index % 3 == 0 and d > 2:
            rows[:, 2] = rows[:, 1]
        options = [
            {},
            {"bounds": (0, 0.6 if d == 2 else 0.25)},
            {"target": np.full(d, 1 / d), "penalty": 0.01 * volatility},
        ]
        problem = jk.Portfolio(jk.Empirical(rows), utility, **options[index % 4 % 3])
        value, slack = check(problem, rows, backend)
        assert slsqp_value(problem, rows) <= value + slack


@pytest.mark.parametrize("backend", BACKENDS)
@given(seed=st.integers(0, 10**6), utility=st.sampled_from(UTILITIES), volatility=st.sampled_from([1e-4, 0.01, 0.1]))
def test_any_bounds_give_a_feasible_point_with_a_true_certificate(backend, seed, utility, volatility):
    rng = np.random.default_rng(seed)
    rows, inside = market(rng, 120, 14, volatility), rng.dirichlet(np.ones(14))
    lower, upper = (inside + sign * rng.choice([0, 0.02, 0.1], 14) * rng.integers(0, 3) / 2 for sign in (-1, 1))
    rows[:, 5] = rows[:, :5].mean(axis=1)
    check(jk.Portfolio(jk.Empirical(rows), utility, bounds=(lower, upper)), rows, backend)


@given(st.integers(1, 30), st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e3]))
def test_projection_matches_optax(d, seed, spread):
    import optax

    from jkengine.compute.jax_scope import scope

    point = np.resize(np.random.default_rng(seed).standard_normal(d) * spread, 30)
    with np.errstate(all="ignore"), scope():
        ours = jk.Simplex(30)._inner.as_set().project(point, 1.0, host.xp)
        np.testing.assert_allclose(ours, optax.projections.projection_simplex(point), atol=1e-11)


def test_one_unconverged_solve_is_reported_and_changes_no_other(monkeypatch):
    rng = np.random.default_rng(0)
    batch = np.stack([market(rng, 40, 6, 0.001) for _ in range(5)])
    batch[2] = market(rng, 40, 6, 0.3)
    problem = jk.Portfolio(jk.Empirical(batch[0]), jk.CRRA(10))
    monkeypatch.setattr("jkengine.solvers.portfolio.utility.lane_kernel.suits", lambda *arguments: False)
    full = jk.solve_batch(problem, batch)
    monkeypatch.setattr(fused_kernel, "MAX_ITERATIONS", 4)
    with pytest.warns(jk.JKWarning, match="1 of 5 solves did not converge"):
        cut = jk.solve_batch(problem, batch)
    assert cut.converged.tolist() == [True, True, False, True, True]
    assert np.array_equal(np.delete(cut.x, 2, axis=0), np.delete(full.x, 2, axis=0))
    assert cut.value[2] < full.value[2] <= cut.value[2] + cut.certificate[2]


@pytest.mark.may_warn("would distort")
def test_unconverged_replications_count_with_their_bounds(monkeypatch, etf14):
    full = jk.replicate(etf14, "equal", n=120, m=20)
    monkeypatch.setattr(fused_kernel, "MAX_ITERATIONS", 1)
    monkeypatch.setattr("jkengine.solvers.portfolio.utility.lane_kernel.suits", lambda *arguments: False)
    with pytest.warns(jk.JKWarning, match="did not converge"):
        cut = jk.gap(etf14, "equal", n=120, m=20, sampler="iid")
    assert cut.upper == cut.naive_upper and "unconverged" in cut.guarantee
    assert (cut.replications.levels >= full.levels - 1e-12).all()


@pytest.mark.may_warn("did not converge", "would distort")
def test_a_run_in_which_every_solve_failed_is_not_called_certified(monkeypatch, etf14):
    monkeypatch.setattr(fused_kernel, "MAX_ITERATIONS", 0)
    monkeypatch.setattr("jkengine.solvers.portfolio.utility.lane_kernel.suits", lambda *arguments: False)
    for result in (jk.gap(etf14, "equal", n=120, m=4), jk.solve(etf14, n=400)):
        assert result.guarantee == "unconverged" and "certified" not in str(result)


@pytest.mark.parametrize("seed", range(12))
def test_eight_lanes_agree_with_the_general_kernel_whatever_their_neighbours(seed, monkeypatch):
    """With twin assets, a riskless one, caps, short sales, and fewer scenarios than assets."""
    rng = np.random.default_rng(seed)
    assets = int(rng.integers(3, 21))
    table = 0.01 + 0.02 * rng.standard_normal((2000, 1)) + 0.02 * rng.standard_t(5, (2000, assets))
    table[:, 0], table[:, 1] = 0.005, table[:, 2]
    bounds = [(0, 1), (0, 2 / assets), (-0.1, 0.6), (0, 1 / assets)][seed % 4]
    utility = [jk.Log(), jk.CRRA(8), jk.Exponential(4)][seed % 3]
    problem = jk.Portfolio.from_returns(table, utility=utility, bounds=bounds)
    options = {
        "candidate": [None, "equal"][seed % 2],
        "n": [18, 144][seed > 5],
        "k": 3,
        "rotation": "balanced",
        "sampler": "lhs",
    }
    lanes, fewer = (jk.replicate(problem, m=m, **options) for m in (21, 3))
    monkeypatch.setattr("jkengine.solvers.portfolio.utility.lane_kernel.suits", lambda *arguments: False)
    assert problem._inner.solver._is_gentle and lanes.converged.all() and np.array_equal(lanes.levels[:3], fewer.levels)
    np.testing.assert_allclose(lanes.levels, jk.replicate(problem, m=21, **options).levels, rtol=0, atol=1e-9)


@pytest.mark.parametrize("seed", range(9))
def test_the_lanes_certificates_hold_where_they_are_coarse(seed, monkeypatch):
    """At a loose tolerance the errors are large enough to show, and the bound from curvature must cover them."""
    rng = np.random.default_rng(seed)
    utility = [jk.Log(), jk.CRRA(4), jk.Exponential(4)][seed % 3]
    table = 0.01 + 0.04 * rng.standard_normal((2000, 1)) + 0.04 * rng.standard_normal((2000, 9))
    problem = jk.Portfolio.from_returns(table, utility=utility, bounds=[(0, 1), (0, 0.3), (-0.1, 0.6)][seed // 3])
    exact = jk.replicate(problem, "equal", n=80, m=200)
    monkeypatch.setitem(RELATIVE_TOLERANCE, "float64", 1e-5)
    problem = jk.Portfolio.from_returns(table, utility=utility, bounds=[(0, 1), (0, 0.3), (-0.1, 0.6)][seed // 3])
    coarse = jk.replicate(problem, "equal", n=80, m=200)
    errors = np.abs(exact.levels - coarse.levels).max(axis=1)
    assert errors.max() > 1e-9 and (errors <= coarse.certificate + exact.certificate).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_penaltys_certificates_on_jax_hold_where_they_are_coarse(seed, monkeypatch):
    """Numba's Newton steps at the usual tolerance are the reference."""
    rng = np.random.default_rng(seed)
    table = 0.01 + 0.04 * rng.standard_normal((2000, 1)) + 0.04 * rng.standard_normal((2000, 9))
    options = {
        "utility": [jk.CRRA(4), jk.Exponential(2)][seed % 2],
        "bounds": [(0, 1), (0, 0.2), (-0.1, 0.6)][seed // 2],
        "target": rng.dirichlet(np.ones(9)),
        "penalty": [0.002, 0.05, 0.5][seed % 3],
    }
    exact = jk.replicate(jk.Portfolio.from_returns(table, **options), "equal", n=80, m=100)
    monkeypatch.setitem(RELATIVE_TOLERANCE, "float64", 1e-5)
    coarse = jk.replicate(jk.Portfolio.from_returns(table, **options), "equal", n=80, m=100, backend="jax")
    errors = np.abs(exact.levels - coarse.levels).max(axis=1)
    assert errors.max() > 1e-9 and (errors <= coarse.certificate + exact.certificate).all()
