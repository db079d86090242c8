"""Variances of very unlike sizes in float32, against SciPy's choice of face and the closed form on it."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jkengine as jk

THREE = (1e-4, 2e-4, 0.045)
EIGHT = (0.03, 1e-4, 0.045, 2e-4, 5e-4, 0.02, 3e-3, 0.04)
VARIANCE, DEVIATION, MEAN_RISK = jk.Variance(), jk.StandardDeviation(), jk.MeanRisk(jk.Variance(), 5)


def case(deviations, risk, bounds=(0, 1), **options):
    """A problem, and rows whose means differ so little that the variances matter under a mean too."""
    deviations = np.array(deviations)
    shocks = np.random.default_rng(0).standard_normal((240, len(deviations)))
    rows = 1.001 + (shocks - shocks.mean(axis=0)) * deviations + deviations**2
    market = jk.Normal(np.full(len(deviations), 1.001), np.diag(deviations**2))
    return jk.Portfolio(market, risk=risk, bounds=bounds, **options), rows.astype("float32")


def reference(rows, risk, bounds=(0, 1)):
    """In float64: the weights, the value, and the gradients in the rows of x·cos(0, 1, …) and of the value."""
    returns = rows.astype(float) - 1
    (n, count), means = returns.shape, returns.mean(axis=0)
    aversion, mean_weight = (5, 1) if risk is MEAN_RISK else (1, 0)
    centred = returns - means
    hessian, linear = 2 * aversion * centred.T @ centred / n, mean_weight * (means[0] - means)
    # As least squares with the budget as a heavy row, which shows the weights that are at a bound.
    root = np.linalg.cholesky(hessian + 1e-8).T
    sides = np.linalg.solve(root.T, -linear)
    x = optimize.lsq_linear(np.vstack([1e4 * root, np.full(count, 1e6)]), [*1e4 * sides, 1e6], bounds, "bvls", 1e-14).x
    free = (x > bounds[0] + 1e-12) & (x < bounds[1] - 1e-12)
    system = np.block([[hessian[free][:, free], np.ones((free.sum(), 1))], [np.ones(free.sum()), 0]])
    x[free] += np.linalg.solve(system, [*-(hessian @ x + linear)[free], 1 - x.sum()])[:-1]
    way = np.zeros(count)
    way[free] = np.linalg.solve(system, [*np.cos(np.arange(count))[free], 0])[:-1]
    of_x = (mean_weight * way - 2 * aversion * (np.outer(centred @ x, way) + np.outer(centred @ way, x))) / n
    value = mean_weight * means @ x - x @ hessian @ x / 2
    of_value = (mean_weight * x - 2 * aversion * np.outer(centred @ x, x)) / n
    if risk is DEVIATION:
        value = -np.sqrt(-value)
        of_value /= -2 * value
    return x, value, of_x, of_value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("deviations", "risk", "bounds", "options"),
    [
        (THREE, VARIANCE, (0, 1), {}),
        ((1e-5, 2e-5, 0.045), VARIANCE, (0, 1), {}),
        (THREE, MEAN_RISK, (0, 1), {}),
        (THREE, DEVIATION, (0, 1), {}),
        (THREE, VARIANCE, (0, 1), {"costs": 0.001, "previous": [0.3, 0.3, 0.4]}),
        (EIGHT, VARIANCE, (-1, 2), {}),
        (EIGHT, VARIANCE, (0, 0.2), {}),
        ((0, *EIGHT), VARIANCE, (0, 0.5), {}),
    ],
)
def test_the_layer_and_its_derivatives_match_the_closed_form(deviations, risk, bounds, options):
    problem, rows = case(deviations, risk, bounds, **options)
    x, value, *gradients = reference(rows, risk, bounds)

    def scores(rows):
        solved = jk.functional.solve(problem, rows)
        return (solved.x @ np.cos(np.arange(len(x), dtype="float32")), solved.value), solved

    found, solved = jax.jit(jax.jacrev(scores, has_aux=True))(rows)
    assert solved.converged and solved.x.dtype == "float32"
    np.testing.assert_allclose(solved.x, x, atol=1e-5 if risk is VARIANCE and not options else 1e-3)
    assert abs(float(solved.value) - value) <= solved.certificate < 0.05 * abs(value)
    for ours, exact in zip(found, gradients, strict=True):
        assert np.linalg.norm(ours - exact) < (1e-2 if risk is MEAN_RISK else 2e-3) * np.linalg.norm(exact)


def test_two_cash_like_assets_get_their_weights():
    problem, rows = case(THREE, VARIANCE)
    np.testing.assert_allclose(jk.functional.solve(problem, rows).x, reference(rows, VARIANCE)[0], atol=1e-5)


@pytest.mark.parametrize("deviations", [(0.02, 0.04, 0.045), pytest.param((0, 1e-4, 0.045), marks=pytest.mark.slow)])
def test_the_certificate_counts_rounding(deviations):
    problem, rows = case(deviations, VARIANCE)
    batch = rows[np.random.default_rng(1).integers(len(rows), size=(30, len(rows)))]
    solved = jax.vmap(lambda rows: jk.functional.solve(problem, rows))(batch)
    exact = [reference(rows, VARIANCE)[1] if deviations[0] else 0 for rows in batch]
    assert solved.converged.all() and (np.abs(np.array(solved.value, float) - exact) <= solved.certificate).all()


@pytest.mark.slow
@pytest.mark.parametrize("risk", [VARIANCE, MEAN_RISK])
def test_a_batch_in_float32_finds_the_weights(risk):
    problem, rows = case(THREE, risk)
    solved, (x, value, *_) = jk.solve_batch(problem, rows[None], dtype="float32"), reference(rows, risk)
    np.testing.assert_allclose(solved.x[0], x, atol=1e-3)
    assert solved.converged[0] and abs(solved.value[0] - value) <= solved.certificate[0]
