"""Many first-stage variables, many variables in an own objective, and a variance on the JAX backend."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jkengine as jk
from benchmarks import families
from jkengine._errors import LongRunWarning
from jkengine.solvers.lp import extensive
from jkengine.solvers.smooth.quasi_newton import quasi_newton


def by_linprog(problem, rows):
    whole = extensive._whole(problem._lp.given, rows, np.full(len(rows), 1 / len(rows)))
    limits = optimize.LinearConstraint(whole[1], *whole[3])
    return optimize.milp(whole[0], constraints=limits, bounds=optimize.Bounds(*whole[2])).fun


@pytest.mark.parametrize(("family", "variables"), [("schedule", 240), ("storage", 48), ("network", 200)])
def test_a_wide_first_stage_with_few_scenarios_is_handed_over_and_keeps_its_optima(family, variables):
    problem = getattr(families, family)(variables)
    levels = jk.replicate(problem, n=4, m=2).levels
    assert problem._lp.path()._too_slow
    alone = jk.replicate(getattr(families, family)(variables, method="extensive"), n=4, m=2).levels
    np.testing.assert_allclose(levels, alone, rtol=1e-7)
    rows = problem.scenarios.sample(6)
    assert jk.solve_batch(problem, rows[None]).value[0] == pytest.approx(by_linprog(problem, rows), rel=1e-7)


def test_cuts_keep_the_samples_on_which_they_win_and_a_method_that_is_named():
    for problem, n in ((families.network(48), 100), (families.network(48, method="lshaped"), 4)):
        assert jk.replicate(problem, n=n, m=2).converged.all() and not problem._lp.path()._too_slow


def test_forms_that_start_from_their_parts_bases_equal_those_solved_alone():
    problem = families.schedule(48, method="extensive")
    rows = problem.scenarios.sample(12)
    rows[5] = rows[2]  # A scenario that two parts share.
    partition = jk.engine.partitions.nested_partition(2, "balanced")
    found = problem._lp.path().parts_first(partition, None, problem._lp.scaled(rows), np.ones(12))
    expected = [by_linprog(problem, rows.reshape(4, 3, -1)[blocks].reshape(-1, 24)) for blocks in partition.subsamples]
    np.testing.assert_allclose([problem._lp.scales.cost * one.value for one in found], expected, rtol=1e-7)


def test_a_networks_matrix_stays_uniform_after_scaling():
    program = families.network(48)._lp.program
    assert len(np.unique(np.abs(np.r_[program.w.data, program.t.data]))) == 1


@pytest.mark.slow
def test_a_correlated_regression_with_active_bounds_matches_scipy():
    rng, d = np.random.default_rng(0), 250
    rows = 0.9 * rng.standard_normal((400, 1)) + 0.4 * rng.standard_normal((400, d)) + rng.uniform(-0.1, 0.1, d)
    problem = jk.Problem(
        lambda x, row: jnp.logaddexp(0, -row @ x) + 0.005 * x @ x, jk.Empirical(rows), jk.Box(-0.1, [10] * d)
    )

    def objective(x):
        return np.logaddexp(0, -rows @ x).mean() + 0.005 * x @ x, 0.01 * x - special.expit(-rows @ x) @ rows / 400

    options = {"ftol": 1e-15, "gtol": 1e-11}
    best = optimize.minimize(objective, np.zeros(d), jac=True, bounds=[(-0.1, 10)] * d, options=options)
    found = jk.solve_batch(problem, rows[None])
    assert problem._inner.solver.objective.calibration.methods[0] is quasi_newton and (best.x == -0.1).sum() > 10
    assert found.converged.all() and found.value[0] == pytest.approx(best.fun, abs=1e-9)


@pytest.mark.slow
@pytest.mark.may_warn("did not converge")
def test_kinks_among_many_variables_are_named_before_the_work():
    rows = np.random.default_rng(0).normal(0.1, 1, (200, 120))
    problem = jk.Problem(
        lambda x, row: jnp.maximum(1 - row @ x, 0) + 0.01 * jnp.abs(x).sum(), jk.Empirical(rows), jk.Box(-5, [5] * 120)
    )
    with pytest.raises(LongRunWarning, match="from_cvxpy"):
        jk.solve_batch(problem, rows[None])


def test_few_variables_are_not_told_that_they_may_be_many():
    problem = jk.Problem(
        lambda x, row: jnp.abs(x - row).sum(), jk.Normal(np.zeros(12), np.eye(12)), jk.Box(-5, [5] * 12)
    )
    assert "100" not in problem._inner.solver.promise().advice and not problem._inner.solver.long_run(100, 30)
