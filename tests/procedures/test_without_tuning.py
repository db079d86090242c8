import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jkengine as jk
from jkengine.engine.partitions import groups
from jkengine.procedures.growing_solves import relative_width_size
from tests.helpers import (
    CANDIDATE,
    CANDIDATE_GAP,
    assert_covers,
    assert_mean,
    assert_seldom_warns,
    repeated_levels,
    sharp_levels,
)

QUADRATIC = jk.examples.power_penalty(2)
GUARDED = {"n": 144, "k": 3, "rotation": "balanced"}


def test_guarded_narrows_the_bound_on_etf14(etf14):
    result = jk.estimate(repeated_levels(etf14, CANDIDATE, 500, 30, **GUARDED), jk.Guarded(), k=3)
    assert (result.upper - CANDIDATE_GAP).mean() <= 0.65 * (result.naive_upper - CANDIDATE_GAP).mean()
    assert_covers(result.upper >= CANDIDATE_GAP)


@pytest.mark.may_warn("faster than a power")
@pytest.mark.parametrize("m", [30, 1000])
@pytest.mark.parametrize(("mu", "x"), [(0.18, 0.002), (0.18, 0.01), (0.12, 1), (0.06, 0.1), (0.09, 1)])
def test_guarded_covers_on_sharp_problems(m, mu, x):
    levels = sharp_levels(np.random.default_rng(0), (30_000 // m + 300, m), mu, x, k=3, groups=groups(3, "balanced"))
    assert_covers(jk.estimate(levels, jk.Guarded(), k=3).upper >= mu * x)


@pytest.mark.parametrize("delta", [4 / 3, 2, 5])
@pytest.mark.parametrize("share", [0.003, 0.03, 0.3, 3, 30])
def test_guarded_covers_on_power_penalties(delta, share):
    """Gaps are shares of the naive bias. Guarded's cap would cover a gap of zero whatever the levels."""
    bias = repeated_levels(jk.examples.power_penalty(delta), [0], 1, 4000, **GUARDED)[..., 2].mean()
    x = (share * bias) ** (1 / delta)
    levels = repeated_levels(jk.examples.power_penalty(delta), [x], 400, 30, **GUARDED)
    assert_covers(jk.estimate(levels, jk.Guarded(), k=3).upper >= x**delta)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "verdict"), [(2, "within"), (0.5, "outside")])
def test_certify_decides_clear_cases(etf14, factor, verdict):
    results = [
        jk.certify(etf14, CANDIDATE, tolerance=factor * CANDIDATE_GAP, max_scenarios=10**7, exact=False, seed=seed)
        for seed in range(300)
    ]
    assert_covers([result.verdict == verdict for result in results])
    assert_seldom_warns(results)
    if verdict == "outside":
        assert_covers([jk.exact_gap(etf14, result.better) < CANDIDATE_GAP * (1 - factor) for result in results])


@pytest.mark.may_warn("no variation")
@pytest.mark.slow
@pytest.mark.parametrize(("factor", "wrong"), [(0.999, "within"), (1.001, "outside")])
def test_certify_is_rarely_wrong_at_the_edge(factor, wrong):
    results = [
        jk.certify(
            QUADRATIC, [0.5], tolerance=0.25 * factor, max_scenarios=500_000, exact=False, sampler="iid", seed=seed
        )
        for seed in range(300)
    ]
    assert_covers([result.verdict != wrong for result in results])
    assert max(result.scenarios for result in results) <= 500_000 and max(result.looks for result in results) > 1


@pytest.mark.may_warn("candidate beats", "cannot be trusted", "no variation", "unchecked")
def test_certify_does_not_trust_a_solver_that_the_candidate_beats():
    problem = jk.ExternalProblem(
        lambda rng, n: rng.normal(size=n), lambda y: (3.0, ((y - 3) ** 2).mean()), lambda x, y: (y - x) ** 2
    )
    assert jk.certify(problem, 1.0, tolerance=0.1).verdict == "undecided"


@pytest.mark.may_warn("unchecked")
@pytest.mark.parametrize(("method", "parts"), [("srp", 1), ("a2rp", 2)])
def test_single_sample_bounds_follow_their_formulas(method, parts):
    samples = []
    problem = jk.ExternalProblem(
        jk.Normal(0, 1), lambda y: samples.append(y) or (y.mean(), y.var()), lambda x, y: (y - x) ** 2
    )
    result = jk.gap_single(problem, 0.3, n=100, method=method, plain=True)
    losses = np.array([(y - 0.3) ** 2 - (y - y.mean()) ** 2 for y in samples])[..., 0]
    assert losses.shape == (parts, 100 // parts)
    assert result.upper == pytest.approx(
        losses.mean() + stats.norm.ppf(0.95) * np.sqrt(losses.var(axis=1, ddof=1).mean() / 100)
    )


def test_a_bound_of_no_width_is_warned_of():
    problem = jk.examples.cep1()
    with pytest.warns(jk.JKWarning, match="no width"):
        jk.gap_single(problem, jk.exact(problem).x, n=1000)


@pytest.mark.parametrize(("tolerance", "relative"), [(0.002, False), (0.2, True)])
def test_sequential_procedures_cover_the_gap_of_their_own_candidate(tolerance, relative):
    results = [jk.solve_sequential(QUADRATIC, tolerance=tolerance, relative=relative, seed=seed) for seed in range(300)]
    assert all(result.converged for result in results)
    assert_covers([result.x[0] ** 2 <= result.upper for result in results])
    assert_seldom_warns(results)


def test_the_relative_schedule_and_the_budget():
    total = sum(j ** (-0.191 * np.log(j)) for j in range(1, 50_000))
    assert relative_width_size(3, 0.1, 0.9) == pytest.approx(
        (2 * np.log(total / (2 * np.pi) ** 0.5 / 0.1) + 0.382 * np.log(3) ** 2) / 0.01, rel=1e-4
    )
    with pytest.warns(jk.JKWarning, match="budget"):
        assert not jk.solve_sequential(QUADRATIC, tolerance=1e-9, max_scenarios=5000, plain=True).converged


def minimum_variance_weight(rows):
    cov = jnp.cov(rows.T)
    return (cov[1, 1] - cov[0, 1]) / (cov[0, 0] + cov[1, 1] - 2 * cov[0, 1])


def test_the_bootstrap_agrees_with_scipy():
    data = jk.Normal([0, 0], [[1, 0.5], [0.5, 1.25]]).sample(100)
    ours = jk.bootstrap(minimum_variance_weight, data, resamples=20_000)

    def weight(a, b, axis):
        difference = b - a
        return (np.mean(b * difference, axis) - b.mean(axis) * difference.mean(axis)) / difference.var(axis)

    for method in ("basic", "percentile"):
        theirs = stats.bootstrap(tuple(data.T), weight, paired=True, n_resamples=20_000, method=method, rng=0)
        # A 2.5% quantile of 20,000 has a standard error of 0.019 deviations.
        np.testing.assert_allclose(getattr(ours, method), theirs.confidence_interval, atol=4 * 0.027 * ours.stderr)
    assert ours.stderr == pytest.approx(theirs.standard_error, rel=0.03)


def test_the_bootstrap_of_a_mean_and_a_variance_has_its_closed_form():
    y = np.random.default_rng(0).exponential(size=20)
    result = jk.bootstrap(lambda y: np.array([y.mean(), y.var()]), y, resamples=5000)
    assert_mean(result.replicates - result.estimate, [0, -y.var() / 20])
    assert_mean((result.replicates[:, 0] - y.mean()) ** 2, y.var() / 20)
    assert result.mse[0] == pytest.approx(result.bias[0] ** 2 + result.stderr[0] ** 2, rel=1e-3)


def test_the_bootstrap_of_a_problem_solves_the_same_resamples(etf14):
    data = etf14.scenarios.sample(40)
    batched = jk.bootstrap(etf14, data - 1, resamples=30)
    looped = jk.bootstrap(lambda rows: jk.solve_batch(etf14, np.asarray(rows)[None]).value[0], data, resamples=30)
    np.testing.assert_allclose(batched.replicates, looped.replicates, atol=1e-9)
    assert batched.x.replicates.shape == (30, 14) and "BTK" in str(batched)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bagging", "bootstrap", "batches"])
def test_bounds_from_data_cover_the_gap_behind_it(method):
    options = {"method": method, "resamples": None if method == "batches" else 300}
    results = [
        jk.gap_from_data(QUADRATIC, [0.2], QUADRATIC.scenarios.sample(96, seed=seed), **options) for seed in range(300)
    ]
    assert_covers([result.upper >= 0.04 for result in results])
    assert np.mean([any("rests on" in text for text in result.warnings) for result in results]) <= 0.1
    # The optimum looks better than its true value by 2·E ξ̄²/4.
    assert_mean([result.optimism for result in results], 0.5 / 96 * 95 / 96)


@pytest.mark.slow
def test_bagging_has_the_standard_error_of_a_mean():
    data = np.random.default_rng(0).normal(5, 1, 60)
    problem = jk.ExternalProblem(jk.Normal(0, 1), lambda y: (0.0, 0.0, 0.0), lambda x, y: x * y)
    assert jk.gap_from_data(problem, 1.0, data, resamples=6000).stderr == pytest.approx(stats.sem(data), rel=0.08)


def test_a_candidate_fitted_on_the_rows_is_noticed(etf14):
    problem = jk.Portfolio(jk.Empirical(etf14.scenarios.sample(60)))
    with pytest.warns(jk.JKWarning, match="fitted on them"):
        jk.gap_from_data(problem, jk.exact(problem).x)
    with pytest.raises(jk.InputError, match="fixed rows"):
        jk.gap_from_data(etf14, CANDIDATE)


@pytest.mark.may_warn("no variation")
@pytest.mark.parametrize(("x", "wrong"), [(0, "within"), (1, "outside")])
@pytest.mark.slow
def test_certify_does_not_take_a_small_look_without_the_rare_event_for_proof(x, wrong):
    """Cover costs 1, and a loss of 3000 comes once in 1000: the gap is 2 without cover, and 0 with it."""
    loss = jk.Discrete([0, 1], [0.999, 0.001])
    problem = jk.TwoStageLP([1], [3000], [[1]], [[1]], [0], loss, [("h", 0)], bounds=(0, 1))
    verdicts = [jk.certify(problem, [x], tolerance=0.5, exact=False, seed=seed).verdict for seed in range(30)]
    assert verdicts.count(wrong) <= 1 and "undecided" not in verdicts


@pytest.mark.may_warn("no variation")
def test_certify_says_when_a_verdict_has_no_margin():
    result = jk.certify(jk.Portfolio(jk.Normal([1.1, 1.0], 1e-6 * np.eye(2))), [1, 0], tolerance=1e-6, exact=False)
    assert result.verdict == "within" and "no variation" in result.warnings[0]
