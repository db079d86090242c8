import matplotlib.figure
import numpy as np
import pytest

import jkengine as jk
from jkengine.procedures.stratification import design, strata
from jkengine.procedures.stratification.filters import Logistic
from tests.helpers import assert_covers, assert_mean, assert_seldom_warns

PLANE, MEAN = jk.Normal([0, 0], np.eye(2)), -np.exp(1)


def disaster(z):
    return -np.exp(z.sum(axis=1))


def test_the_papers_table_3_follows_from_its_table_2():
    counts = np.array([25, 34, 139, 224, 330, 474, 552, 512, 821, 1392, 2289, 2596, 612])
    deviations = np.array([189.23, 9.89, 8.67, 2.77, 1.44, 0.71, 0.36, 0.19, 0.17, 0.15, 0.14, 0.14, 0.13])
    sizes = strata.neyman(counts / 10_000, deviations, 1335)
    # The deviations are printed to two decimals, which can move a size by one or two.
    np.testing.assert_allclose(sizes, [693, 49, 177, 91, 70, 49, 29, 14, 21, 30, 48, 53, 11], atol=1)
    needed, ratios = strata.difficulty(sizes, counts)
    assert needed[:4].tolist() == [668, 15, 38, 0] and ratios[:3].round().tolist() == [267200, 4412, 2734]
    np.testing.assert_allclose(strata.variation(counts)[[0, 12]], [0.19975, 0.03917], atol=1e-5)
    assert strata.within_strata_stderr(counts / 10_000, deviations, sizes) == pytest.approx(0.025, abs=1e-3)


@pytest.mark.may_warn("rests on about")
@pytest.mark.slow
@pytest.mark.parametrize("features", [None, lambda z: z[:, 0] + 0.3 * z[:, 1]])
def test_the_estimate_is_unbiased_and_its_interval_covers(features):
    results = [
        jk.stratified(disaster, PLANE, stderr=0.04, features=features, pilot=2000, seed=seed) for seed in range(300)
    ]
    assert_mean([result.estimate for result in results], MEAN)
    assert_covers([result.interval[0] <= MEAN <= result.interval[1] for result in results])
    assert np.mean([abs(result.paper_estimate - MEAN) <= 1.96 * result.paper_stderr for result in results]) < 0.7
    assert all(result.stderr <= 0.04 for result in results) and sum(result.screened > 0 for result in results) > 150


def test_evaluations_are_counted_and_saved():
    calls = []
    result = jk.stratified(lambda z: calls.append(len(z)) or -disaster(z), PLANE, stderr=0.01)
    assert sum(calls) == result.evaluations < result.plain_evaluations / 2 and result.plan["filtered"].iloc[-1]
    assert abs(result.estimate + MEAN) < 4 * result.stderr and result.miss_rate < 0.1
    ax = jk.plots.strata(result, ax=matplotlib.figure.Figure().add_subplot())
    assert [bar.get_height() for bar in ax.containers[2]] == result.plan["found"].tolist()


def test_the_logistic_filter_matches_scikit_learn_and_can_be_replaced():
    from sklearn.linear_model import LogisticRegression
    from sklearn.naive_bayes import GaussianNB

    z = PLANE.sample(3000)
    labels = (z @ [2, 1] + np.random.default_rng(0).logistic(size=3000) > 3).astype(int)
    np.testing.assert_allclose(
        Logistic().fit(z, labels).slopes, LogisticRegression(C=10).fit(z, labels).coef_[0], rtol=0.01
    )
    result = jk.stratified(disaster, PLANE, stderr=0.02, classifier=GaussianNB(), strata=[-50, -20, -10, -1])
    assert result.screened and abs(result.estimate - MEAN) < 4 * result.stderr and len(result.plan) == 5


@pytest.mark.may_warn("was the same in every scenario")
@pytest.mark.parametrize(
    ("performance", "options", "mean"),
    [
        (lambda z: np.full(len(z), 7.0), {}, 7),
        (lambda z: -100.0 * (z[:, 0] > 2.326348), {}, -1),
        (lambda z: np.round(z[:, 0]), {"strata": [-1, 0, 1]}, 0),
        (disaster, {"features": lambda z: np.zeros(len(z))}, MEAN),
        (disaster, {"search": "naive"}, MEAN),
    ],
)
def test_constants_ties_and_useless_filters_work(performance, options, mean):
    result = jk.stratified(performance, PLANE, stderr=0.04, **options)
    assert result.converged and abs(result.estimate - mean) <= 4 * result.stderr


@pytest.mark.may_warn("precision check", "rests on about")
@pytest.mark.parametrize(
    "budget",
    [
        {"max_evaluations": 9000},
        {"max_scenarios": 9000},
        {"max_evaluations": 500},
        {"max_evaluations": 9000, "strata": [5.0]},
    ],
)
def test_a_budget_ends_the_search_with_its_true_error(budget):
    with pytest.warns(jk.JKWarning, match="budget"):
        result = jk.stratified(disaster, PLANE, stderr=1e-5, **budget)
    assert not result.converged and result.evaluations <= 9000 and abs(result.estimate - MEAN) < 4 * result.stderr


@pytest.mark.slow
def test_the_insurer():
    problem, x = jk.examples.insurer(), np.array([0.4, 0.4, 0.2])
    scenarios = problem.scenarios.sample(500)
    wealth = np.ones(500)
    for year in np.moveaxis(scenarios.reshape(500, 5, 4), 1, 0):
        wealth = wealth * (year[:, :3] @ x) - year[:, 3]
    np.testing.assert_allclose(problem._inner.values(x, scenarios), wealth - 1 - 10 * np.exp(4 - 4 * wealth))
    result = jk.stratified(problem, x, stderr=0.02)
    assert result.screened_evaluations <= 0.1 * result.screened
    with pytest.warns(jk.JKWarning, match="need not be concave"):
        bound = jk.gap(problem, x, n=400, estimator="naive")
    assert bound.replications.converged.all() and bound.estimate > 0 and "local" in bound.guarantee


@pytest.mark.may_warn("need not be concave")
@pytest.mark.slow
def test_several_starts_escape_a_local_optimum():
    returns = jk.Empirical([[1.5, 1.0], [0.6, 1.0]])

    def two_humps(wealth):
        import jax.numpy as jnp

        return jnp.exp(-(((wealth - 1.25) / 0.05) ** 2)) + 2 * jnp.exp(-(((wealth - 1.48) / 0.05) ** 2))

    best = jk.solve_batch(jk.FixedMix(returns, 1, two_humps), [[[1.5, 1.0, 0], [0.6, 1.0, 0]]])
    assert best.x[0, 0] == pytest.approx(0.96, abs=1e-3)
    logarithmic = jk.FixedMix(returns, 3, jk.Log(), wealth=2)
    assert logarithmic._inner.truth.value(np.array([0.25, 0.75])) == pytest.approx(
        np.log(2) + 1.5 * np.log(1.125 * 0.9)
    )


def test_a_rare_outcome_that_only_the_audit_meets_reaches_the_variance():
    blind, screened, tail = strata.Tally(np.array([50.0]), 0.0), strata.Tally(np.array([50.0]), 0.0), [False, True]
    blind.add(np.zeros(1000), np.ones(1000), 1000)
    screened.add(np.r_[np.zeros(999), -300], np.full(1000, 50.0), 50_000)
    assert design.pooled_variances(blind, screened, np.array(tail)).blind == pytest.approx(300**2 / 2000)


@pytest.mark.may_warn("A budget ended")
def test_a_budget_just_above_the_pilot_does_not_spoil_it():
    def error(budget):
        return jk.stratified(lambda z: z[:, 1] - 100.0 * (z[:, 0] > 2), plane, stderr=0.01, max_scenarios=budget).stderr

    plane = jk.Normal([0, 0], np.eye(2))
    assert error(5050) < 1.1 * error(5000)


def rare_loss(z):
    """Its mean is −exp(1.44), and a few of the pilot's values carry its variance."""
    return -np.exp(1.2 * z.sum(axis=1))


def test_a_thin_sample_grows_by_screened_draws_and_does_not_warn():
    results = [jk.stratified(rare_loss, PLANE, stderr=0.3, seed=seed) for seed in range(10)]
    assert_mean([result.estimate for result in results], -np.exp(1.44))
    assert all(result.stderr < 0.15 and result.evaluations < result.plain_evaluations / 2 for result in results)


def test_plain_stops_at_the_target():
    with pytest.warns(jk.JKWarning, match="rests on about"):
        result = jk.stratified(rare_loss, PLANE, stderr=0.3, plain=True)
    assert (result.evaluations, result.screened) == (8031, 0) and result.estimate == pytest.approx(-4.5541156)


def test_a_normal_sample_does_not_grow():
    default, plain = (jk.stratified(lambda z: z[:, 0], PLANE, stderr=0.01, plain=flag) for flag in (False, True))
    assert (default.estimate, default.evaluations) == (plain.estimate, plain.evaluations)


@pytest.mark.parametrize(("budget", "most"), [({"max_evaluations": 9000}, 9000), ({}, 32 * 7000)])
def test_growth_ends_with_a_budget_or_at_its_own_limit(budget, most):
    with pytest.warns(jk.JKWarning, match="Raise the budget" if budget else "smaller stderr"):
        result = jk.stratified(lambda z: np.exp(3 * z[:, 0]), PLANE, stderr=1e3, search="naive", **budget)
    assert result.converged and most / 2 <= result.evaluations <= most


@pytest.mark.may_warn("rests on about")
@pytest.mark.slow
def test_a_loose_target_covers_and_seldom_warns():
    results = [jk.stratified(rare_loss, PLANE, stderr=0.3, pilot=1000, seed=seed) for seed in range(300)]
    assert_covers([result.interval[0] <= -np.exp(1.44) <= result.interval[1] for result in results])
    assert_seldom_warns(results)
