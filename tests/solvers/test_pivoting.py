"""The mean–variance layer, against the Numba kernel, a closed form and finite differences."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import jkengine as jk
from jkengine.compute.jax_versions import enable_x64
from tests import mandates

MARKET = jk.Normal(1.01 + 0.002 * np.arange(6), 0.002 * (np.diag(1 + np.arange(6) / 3) + 0.3))
GROSS = np.array(MARKET.sample(50))


@pytest.fixture(autouse=True)
def double_precision():
    with enable_x64(True):
        yield


@pytest.mark.parametrize("seed", [24, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 3, 8, 15, 34, 41))])
@pytest.mark.may_warn("")
def test_random_mandates_match_the_numba_kernel(seed):
    """With twins, cash, ties, and fewer rows than assets."""
    returns, options, _ = mandates.random_case(seed, "variance")
    problem = jk.Portfolio.from_returns(returns, **options)
    problem._inner.scenarios.law.basis = ""  # So that solve_batch keeps the table's means, as functional does.
    batch = 1 + returns[np.random.default_rng(0).integers(len(returns), size=(50, len(returns)))]
    found, exact = jax.vmap(lambda rows: jk.functional.solve(problem, rows))(batch), jk.solve_batch(problem, batch)
    assert found.converged.all() and found.certificate.max() < 1e-8
    assert (np.abs(found.value - exact.value) <= found.certificate + exact.certificate + 1e-14).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_least_variance_and_its_jacobian_have_a_closed_form(dtype):
    def closed(rows):
        direction = jax.numpy.linalg.solve(jax.numpy.cov(rows.T), np.ones(6))
        return direction / direction.sum()

    def layer(rows):
        return jk.functional.solve(problem, rows, start=np.asarray(closed(GROSS))).x

    problem, error = jk.Portfolio(MARKET, risk=jk.Variance(), bounds=(-2, 2)), 1e-9 if dtype == "float64" else 1e-4
    np.testing.assert_allclose(layer(GROSS.astype(dtype)), closed(GROSS), atol=error)
    np.testing.assert_allclose(jax.jacrev(layer)(GROSS.astype(dtype)), jax.jacrev(closed)(GROSS), atol=error)


@pytest.mark.slow
def test_two_orders_of_derivatives_where_a_cap_and_a_row_bind():
    problem = jk.Portfolio(MARKET, risk=jk.MeanRisk(jk.Variance(), 5), bounds=(0, 0.25), constraints="x4 + x5 <= 0.2")
    x = jk.functional.solve(problem, GROSS).x
    assert x.max() == 0.25 and x[4:].sum() == pytest.approx(0.2) and ((x > 0) & (x < 0.25)).sum() > 2
    check_grads(lambda rows: jk.functional.solve(problem, rows)[:2], (GROSS,), 2, eps=1e-7, atol=1e-5, rtol=1e-5)
    exported = jax.export.export(jax.jit(lambda rows: jk.functional.solve(problem, rows).x), platforms=["cpu", "cuda"])
    np.testing.assert_allclose(exported(GROSS).call(GROSS), x, atol=1e-12)


def test_a_missing_return_is_no_solution():
    problem = jk.Portfolio(MARKET, risk=jk.Variance())
    solved = jk.functional.solve(problem, np.where(np.arange(300).reshape(50, 6) == 7, np.nan, GROSS).astype("float32"))
    assert not solved.converged and np.isnan(solved.value)
