"""Polytopes, unbounded domains and risks for a user's objective."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse, stats
from scipy.optimize import LinearConstraint

import jkengine as jk
from jkengine.compute.jax_arrays import xp
from jkengine.compute.jax_scope import scope
from tests.objectives import HEAVY, NAMED

INF = np.inf


@pytest.mark.slow
def test_projections_and_certificates_on_random_polytopes_in_wild_units():
    """With repeated rows, an equality hidden in two inequalities, and a fixed variable."""
    both = jax.jit(
        lambda domain, point, metric: (
            x := domain.project(point, metric, xp),
            domain.assess(x, point * -1 / metric, xp)[1],
        )
    )
    for seed in range(25):
        rng = np.random.default_rng(seed)
        units, rows, inside = 10.0 ** rng.integers(-4, 5, 6), rng.standard_normal((6, 6)), rng.random(6)
        rows[1], rows[3] = 2 * rows[0], -rows[2]
        least, most = rows @ inside - [0, 0, INF, INF, INF, 0.1], rows @ inside + [0, 0, 0, 0, 0.2, 0.1]
        lower, upper = np.r_[inside[0], np.zeros(5)], np.r_[inside[0], np.ones(5)]
        region = jk.Polytope(LinearConstraint(rows / units, least, most), lower * units, upper * units)._inner
        point, y = 3 * rng.standard_normal(6), cp.Variable(6)
        limits = [rows @ y <= most, (rows @ y)[[0, 5]] >= least[[0, 5]], y >= lower, y <= upper]
        cp.Problem(cp.Minimize(cp.sum_squares(y - point)), limits).solve("CLARABEL")
        with scope():
            x, certificate = map(np.array, both(region.as_set(), point * units, units**2))
        np.testing.assert_allclose(x / units, y.value, atol=1e-4)
        best = optimize.milp(-point, constraints=(rows, least, most), bounds=(lower, upper)).fun
        assert -point @ (x / units) - best - 1e-9 <= certificate < INF


@pytest.mark.slow
def test_kinks_on_an_unbounded_polytope():
    rows = [LinearConstraint(np.ones(5), 0.5, 0.5), LinearConstraint(sparse.csr_array([[1, -2, 0, 0, 0]]), ub=0.3)]
    case = NAMED["quantile"]._replace(domain=jk.Polytope(rows, lower=[-INF, 0, -1, -INF, -INF]))
    samples = HEAVY[:600].reshape(10, 60, 6)
    solved = jk.solve_batch(case.problem(), samples)
    assert solved.converged.all() and "domain is unbounded" in solved.guarantee
    np.testing.assert_allclose(
        solved.value, [case.optimum(rows) for rows in samples], rtol=0, atol=solved.certificate.max() + 1e-9
    )


@pytest.mark.slow
def test_an_unbounded_box_at_any_scale_and_beyond_the_pilots():
    for scale in (1e-7, 1e7):
        problem = jk.Problem(
            NAMED["least squares"].objective,
            jk.Empirical(np.c_[np.ones(2000), scale * (3 + HEAVY[:, 0])]),
            jk.Box(-INF, INF),
        )
        samples = np.array([np.c_[np.ones(8), scale * (shift + HEAVY[:8, 0])] for shift in (0, 3, 3e4)])
        solved = jk.solve_batch(problem, samples)
        assert solved.converged.all()
        np.testing.assert_allclose(solved.x[:, 0], samples[..., 1].mean(axis=1), atol=1e-4 * scale)


def test_unbounded_sample_problems_are_named():
    rng = np.random.default_rng(0)
    logistic = jk.Problem(
        lambda x, row: jnp.logaddexp(0, -row @ x), jk.Normal([0.5, 0.2], np.eye(2)), jk.Box(-INF, [INF] * 2)
    )
    mixed = rng.standard_normal((40, 2))
    with pytest.warns(jk.JKWarning, match="1 of 2 sample problems are unbounded.*separable"):
        assert jk.solve_batch(
            logistic, [mixed, np.abs(mixed) * [1, 0] + [0.1, 0] + mixed * [0, 0.1]]
        ).converged.tolist() == [True, False]
    with pytest.raises(jk.InputError, match="unbounded: its objective keeps improving"):
        jk.solve(jk.Problem(lambda x, xi: x[0] * xi[0], jk.Normal(-1, 1), jk.Box(0, INF)))


def test_bad_polytopes_and_candidates():
    row = LinearConstraint([1, 1], 1, 1)
    calls = {
        "empty.*default lower": lambda: jk.Polytope(LinearConstraint([1, 1], ub=-1)),
        "constraint 1 must lie": lambda: jk.Polytope([row, LinearConstraint([1, 0], 2, 1)]),
        r"\[2, 3\] columns": lambda: jk.Polytope([row, LinearConstraint([1, 0, 0])]),
        "LinearConstraint": lambda: jk.Polytope("x + y <= 1"),
        "NaN": lambda: jk.Polytope(LinearConstraint([1, np.nan])),
        "both inf": lambda: jk.Box(INF, INF),
        "constraint 0 of the Polytope comes to 2": lambda: jk.evaluate(
            jk.Problem(jnp.dot, jk.Normal([0, 0], np.eye(2)), jk.Polytope(row)), [1, 1]
        ),
    }
    for words, call in calls.items():
        with pytest.raises(jk.InputError, match=words):
            call()
    admitted = jk.Polytope(row)._inner.admit("x", np.array([0.3, 0.7 + 1e-8]), ("a", "b"))[0]
    assert admitted.sum() == pytest.approx(1, abs=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("risk", [jk.MeanRisk(jk.CVaR(0.9), 2), jk.StandardDeviation(), jk.Entropic(5)], ids=repr)
def test_a_risk_of_a_return_is_the_portfolios(risk):
    """Few distinct rows, so that losses tie at the threshold."""
    returns = jk.Empirical(1 + np.random.default_rng(0).normal(0.01, [0.03, 0.05, 0.08], (30, 3)))
    own = jk.Problem(lambda x, gross: gross @ x - 1, returns, jk.Simplex(3), "max", risk=risk)
    result, reference = (
        jk.gap(one, "equal", n=100, m=6, sampler="iid") for one in (own, jk.Portfolio(returns, risk=risk))
    )
    assert result.replications.converged.all() and not result.warnings
    np.testing.assert_allclose(result.replications.levels, reference.replications.levels, atol=1e-8)


def test_the_risk_of_a_given_decision():
    problem = jk.Problem(lambda x, xi: x[0] * xi[0], jk.Normal(1, 4), jk.Box(1, 2), risk=jk.CVaR(0.9))
    result = jk.evaluate(problem, [1], n=40_000)
    assert abs(result.estimate - (1 + 2 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1)) < 4 * result.stderr
