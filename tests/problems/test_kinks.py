"""Convex objectives with kinks, against closed forms and CVXPY."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import jkengine as jk

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
FEATURES = RNG.standard_t(5, (120, 5)) * [1, 10, 0.1, 1, 1]
ROWS = np.c_[FEATURES, FEATURES @ [1, 0.2, 0, 0, -1] + RNG.standard_t(3, 120)]
TWINS = ROWS[:, [0, 0, 2, 3, 4, 5]]
BOX = jk.Box(-50, [50] * 5)


def residual(x, row):
    return row[-1] - row[:-1] @ x


CASES = {
    "quantile with twin columns": (
        lambda x, row: jnp.maximum(0.9 * residual(x, row), -0.1 * residual(x, row)),
        lambda x, a, y: cp.mean(cp.maximum(0.9 * (y - a @ x), -0.1 * (y - a @ x))),
        TWINS,
        BOX,
    ),
    "lasso": (
        lambda x, row: residual(x, row) ** 2 + jnp.abs(x).sum(),
        lambda x, a, y: cp.mean((y - a @ x) ** 2) + cp.norm1(x),
        ROWS,
        BOX,
    ),
    "hinge": (
        lambda x, row: jnp.maximum(1 - jnp.sign(row[-1]) * (row[:-1] @ x), 0) + 0.01 * x @ x,
        lambda x, a, y: cp.mean(cp.pos(1 - cp.multiply(np.sign(y), a @ x))) + 0.01 * cp.sum_squares(x),
        ROWS,
        BOX,
    ),
    "absolute error on a simplex": (
        lambda x, row: jnp.abs(residual(x, row)),
        lambda x, a, y: cp.mean(cp.abs(y - a @ x)),
        ROWS,
        jk.Simplex(5, upper=0.6),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_match_cvxpy(name):
    objective, written_out, rows, domain = CASES[name]
    problem = jk.Problem(objective, jk.Empirical(rows), domain)
    samples = problem.scenarios.sample(600).reshape(10, 60, 6)
    solved, x = jk.solve_batch(problem, samples), cp.Variable(5)
    limits = [x >= domain.lower, x <= domain.upper] + [cp.sum(x) == 1] * isinstance(domain, jk.Simplex)
    programs = [cp.Problem(cp.Minimize(written_out(x, sample[:, :-1], sample[:, -1])), limits) for sample in samples]
    reference = [
        program.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11) for program in programs
    ]
    assert solved.converged.all() and solved.certificate.max() < 1e-6
    np.testing.assert_allclose(solved.value, reference, rtol=0, atol=solved.certificate.max() + 1e-9)


def test_a_newsvendor_whose_pilot_is_flat_at_its_optimum():
    """A quarter of the pilot's 256 demands is a whole number. A quarter of 25 is not."""
    demand = jk.LogNormal(3, 0.25)
    problem = jk.Problem(lambda x, xi: x[0] + 4 * jnp.maximum(xi[0] - x[0], 0), demand, jk.Box(0, 1000))
    program = jk.TwoStageLP([1], [4], [[1]], [[1]], [0], demand, [("h", 0)])
    result, reference = (jk.replicate(one, [22], n=100) for one in (problem, program))
    assert result.converged.all() and not result.warnings
    np.testing.assert_allclose(result.levels, reference.levels, atol=1e-6)
