"""Objectives on which gradient steps stall, against direct solvers."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from sklearn.linear_model import LogisticRegression

import jkengine as jk
from tests.objectives import DIABETES as ROWS
from tests.objectives import squared_error

FEATURES, PROGRESSION = ROWS[:, 1:-1], ROWS[:, -1]


def least_squares(rows):
    x = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    value = np.mean((rows[:, :-1] @ x - rows[:, -1]) ** 2)
    return x, value, value


@pytest.mark.slow
def test_least_squares_on_unscaled_data_has_the_bound_of_exact_solves():
    problem = jk.Problem(squared_error, jk.Empirical(ROWS), jk.Box(-5000, [5000] * 11))
    direct = jk.ExternalProblem(
        jk.Empirical(ROWS), least_squares, lambda x, rows: (rows[:, :-1] @ x - rows[:, -1]) ** 2
    )
    candidate = least_squares(ROWS[:60])[0]
    result, reference = (jk.gap(one, candidate, n=400, sampler="iid") for one in (problem, direct))
    assert result.replications.converged.all() and not result.warnings
    np.testing.assert_allclose(
        result.replications.levels, reference.replications.levels, atol=result.replications.certificate.max() + 1e-7
    )
    assert result.upper == pytest.approx(reference.upper, rel=1e-4) and result.upper > jk.exact_gap(problem, candidate)


@pytest.mark.slow
def test_bounds_that_bind():
    lower, upper = np.array([-400, *[-0.3] * 10]), np.array([400, *[30] * 10])
    problem = jk.Problem(squared_error, jk.Empirical(ROWS), jk.Box(lower, upper))
    samples = problem.scenarios.sample(3000).reshape(30, 100, 12)
    solved = jk.solve_batch(problem, samples)
    fits = [
        optimize.lsq_linear(rows[:, :-1], rows[:, -1], (lower, upper), method="bvls", tol=1e-14) for rows in samples
    ]
    assert solved.converged.all() and (solved.x == lower).any(axis=1).mean() > 0.5
    np.testing.assert_allclose(solved.value, [2 * fit.cost / 100 for fit in fits], atol=solved.certificate.max() + 1e-8)


@pytest.mark.slow
def test_logistic_regression():
    labelled = np.c_[ROWS[:, :-1], np.sign(PROGRESSION - 140.5)]
    problem = jk.Problem(
        lambda x, row: jnp.logaddexp(0, -row[-1] * (row[:-1] @ x)),
        jk.Empirical(labelled),
        jk.Box(-np.inf, [np.inf] * 11),
    )
    fit = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(FEATURES, labelled[:, -1])
    best = jk.exact(problem)
    assert best.converged and best.x == pytest.approx([*fit.intercept_, *fit.coef_[0]], rel=1e-3)
    assert jk.replicate(problem, best, n=1600, m=10).converged.all()


def test_tracking_with_nearly_equal_funds():
    rng = np.random.default_rng(0)
    funds = rng.standard_normal((300, 8)) * np.logspace(0, -4, 8) @ np.linalg.qr(rng.standard_normal((8, 8)))[0]
    rows = np.c_[funds, funds @ [0.3, 0.3, 0.2, 0.1, 0.1, 0.1, -0.1, 0] + 1e-4 * rng.standard_normal(300)]
    solved = jk.solve_batch(jk.Problem(squared_error, jk.Empirical(rows), jk.Simplex(8)), rows[None])
    x = cp.Variable(8, nonneg=True)
    reference = cp.Problem(cp.Minimize(cp.norm2(1e3 * (funds @ x - rows[:, -1]))), [cp.sum(x) == 1]).solve("CLARABEL")
    assert solved.converged.all() and solved.x.sum() == pytest.approx(1, abs=1e-10)
    assert solved.value[0] == pytest.approx(reference**2 / 3e8, rel=1e-6, abs=solved.certificate[0])
