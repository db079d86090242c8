"""A smooth objective with many variables, against scikit-learn."""

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import jkengine as jk
from benchmarks.timing import seconds

N, M, RIDGE = 1000, 6, 0.01


def signed_rows(variables, correlation, count=4000):
    """Features times their label, which is all that the loss needs."""
    rng = np.random.default_rng(0)
    features = np.sqrt(correlation) * rng.standard_normal((count, 1))
    features = features + np.sqrt(1 - correlation) * rng.standard_normal((count, variables))
    scores = features @ rng.standard_normal(variables) * 2 / np.sqrt(variables)
    return features * np.where(scores + rng.logistic(size=count) > 0, 1, -1)[:, None]


def logistic(x, row):
    return jnp.logaddexp(0, -row @ x) + RIDGE / 2 * x @ x


def fitted_value(rows, **options):
    labels = np.resize([1.0, -1.0], len(rows))
    features = rows * labels[:, None]
    model = LogisticRegression(C=1 / (RIDGE * len(rows)), fit_intercept=False, max_iter=10_000, **options)
    elapsed, x = seconds(lambda: model.fit(features, labels), 3), model.coef_[0]
    return elapsed, np.logaddexp(0, -rows @ x).mean() + RIDGE / 2 * x @ x


@pytest.mark.parametrize("correlation", [0, 0.9])
@pytest.mark.parametrize("variables", [200, 1000])
def test_a_replication_against_seven_fits(one_core, variables, correlation):
    """The peer is the quicker of two methods at a tolerance that gives our values, and Newton's at our gradient."""
    problem = jk.Problem(logistic, jk.Empirical(signed_rows(variables, correlation)), jk.Box(-10, [10] * variables))
    candidate, sample = np.zeros(variables), problem.scenarios.sample(N)
    assert jk.replicate(problem, candidate, n=N, m=M).converged.all()
    ours = seconds(lambda: jk.replicate(problem, candidate, n=N, m=M), 3) / M
    parts, times = [part for count in (1, 2, 4) for part in np.split(sample, count)], []
    for solver, tolerance in (("lbfgs", 1e-8), ("newton-cg", 1e-8), ("newton-cg", 1e-12)):
        elapsed, values = zip(*(fitted_value(part, solver=solver, tol=tolerance) for part in parts), strict=True)
        assert jk.solve_batch(problem, sample[None]).value[0] == pytest.approx(values[0], abs=1e-10)
        times.append(sum(elapsed))
    print(f"\n{1e3 * ours:.0f} ms; the peer takes {min(times) / ours:.2f} and {times[-1] / ours:.2f} times that")
