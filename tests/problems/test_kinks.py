"""Convex objectives that gradient steps cannot solve, against CVXPY and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jkengine as jk
from jkengine.solvers.smooth import calibration
from tests.objectives import HEAVY, NAMED

CASES = {
    "quantile with twin columns": NAMED["quantile"]._replace(rows=HEAVY[:, [0, 0, 2, 3, 4, 5]]),
    "lasso on a simplex": NAMED["lasso"]._replace(domain=jk.Simplex(5, lower=-0.2, upper=0.6)),
    "hinge": NAMED["hinge"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_values_match_cvxpy(name):
    case = CASES[name]
    samples = case.rows[:600].reshape(10, 60, -1)
    solved = jk.solve_batch(case.problem(), samples)
    assert solved.converged.all() and solved.certificate.max() < 1e-6
    error = solved.value - [case.optimum(sample) for sample in samples]
    assert (error > -1e-9).all() and (error < solved.certificate + 1e-9).all()


@pytest.mark.parametrize("n", [100, 4404])
def test_a_newsvendor_has_the_levels_and_the_optimum_of_its_linear_program(n):
    """The larger samples are padded, and solved one at a time."""
    demand = jk.LogNormal(3, 0.25)
    problem = jk.Problem(NAMED["newsvendor"].objective, demand, jk.Box(0, 1000))
    program = jk.TwoStageLP([1], [4], [[1]], [[1]], [0], demand, [("h", 0)])
    result, reference = (jk.replicate(one, [22], n=n) for one in (problem, program))
    assert result.converged.all() and not result.warnings
    np.testing.assert_allclose(result.levels, reference.levels, atol=1e-6)
    # The order is the 75% quantile, and the cost four times the expected demand beyond it.
    z = special.ndtri(0.75)
    assert jk.exact(problem).value == pytest.approx(4 * np.exp(3.125) * special.ndtr(0.5 - z), rel=1e-7)


@pytest.mark.parametrize("most", [1000, 20])
def test_a_kink_is_compiled_for_the_job_alone_where_gradient_steps_give_a_good_start(most, monkeypatch):
    monkeypatch.setattr(calibration, "solve_weighted", None)
    problem = jk.Problem(
        lambda x, row: x.sum() + 4 * jnp.maximum(row - x, 0).sum(),
        jk.LogNormal([3, 2], 0.25 * np.eye(2)),
        jk.Box(0, [most, 1000]),
    )
    samples = np.random.default_rng(0).lognormal([3, 2], 0.5, (4, 101, 2))
    solved = jk.solve_batch(problem, samples)
    assert solved.converged.all()
    np.testing.assert_allclose(solved.x, np.minimum(np.quantile(samples, 0.75, axis=1), [most, 1000]), atol=1e-3)


@pytest.mark.slow
def test_a_stronger_method_finishes_what_the_pilot_did_not_foresee():
    """Curvature without bound at zero stalls a few solves in a hundred."""
    problem = jk.Problem(lambda x, xi: xi[0] * x[0] + jnp.abs(x[0]) ** 1.2, jk.Normal(0, 1), jk.Box(-10, 10))
    result, reference = (
        jk.optimal_value(one, n=16, m=200).replications for one in (problem, jk.examples.power_penalty(1.2))
    )
    assert result.converged.all()
    np.testing.assert_allclose(result.levels, reference.levels, rtol=1e-12, atol=result.certificate.max())
