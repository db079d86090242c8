import dataclasses
import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jkengine as jk
from jkengine.sampling.samplers import SAMPLERS, Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from tests.helpers import CANDIDATE, CANDIDATE_GAP, assert_covers, assert_seldom_warns, assert_share


def test_gap_is_estimate_on_replicate_and_solves_only_what_it_needs(etf14):
    full = jk.replicate(etf14, CANDIDATE, n=120, m=30, seed=1)
    for estimator, solved in ((jk.Naive(), 1), (jk.Jackknife(), 2), (jk.Adaptive(), 3)):
        result = jk.gap(etf14, CANDIDATE, n=120, m=30, seed=1, estimator=estimator, sampler="iid")
        assert result.upper == pytest.approx(jk.estimate(full, estimator).upper, rel=1e-12)
        assert np.isnan(result.replications.levels).all(axis=0).sum() == 3 - solved
        assert (result.order is None) == (solved < 3)
        assert result.naive_estimate - result.bias == pytest.approx(result.estimate)


def test_the_defaults_give_a_tight_bound(etf14):
    result = jk.gap(etf14, CANDIDATE)
    assert abs(result.estimate - CANDIDATE_GAP) < 4 * result.stderr < 0.15 * CANDIDATE_GAP
    assert result.upper_bp == pytest.approx(1e4 * result.upper / 0.2, rel=0.02)


def test_a_corner_portfolio_is_warned_of():
    problem = jk.Portfolio(jk.Normal([1.0, 1.012], 0.0016 * np.eye(2)), jk.Power(0.9))
    with pytest.warns(jk.JKWarning, match="faster than a power"):
        result = jk.gap(problem, [0, 1], n=100, m=400, estimator="adaptive", sampler="iid")
    assert result.sharp and result.interval == (0, max(0, result.upper))


def test_results_are_frozen_plain_and_safe_to_show():
    problem = jk.Portfolio(jk.Normal([1, 1], 0.001 * np.eye(2)), names=["<script>", "\x1b[2J"])
    result = jk.gap(problem, "equal", n=8, m=3)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["lower"] is None
    assert "<script>" not in result._repr_html_() and "\x1b" not in str(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.upper = 0
    with pytest.raises(ValueError, match="read-only"):
        result.replications.levels[0] = 0


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "jax"])
def test_delete_one_matches_separate_solves(etf14, backend):
    result = jk.optimal_value(etf14, n=21, m=3, estimator=jk.DeleteOne(), backend=backend)
    samples = etf14._inner.scenarios.law.draw(
        Stream.of(0, Purpose.REPLICATE), Design(21), replication_ids(np.arange(3))
    )
    left_out = np.concatenate([np.delete(samples, i, axis=1) for i in range(21)])
    expected = 21 * jk.solve_batch(etf14, samples).value.mean() - 20 * jk.solve_batch(etf14, left_out).value.mean()
    assert result.estimate == pytest.approx(expected, abs=1e-9)
    assert np.isnan(result.replications.levels[:, :2]).all()


def test_examples_2_to_4_of_the_dissertation():
    rng = np.random.default_rng(0)
    y, successes = np.sort(rng.random(12)), rng.random(12) < 0.4
    assert jk.jackknife(jnp.var, y).estimate == pytest.approx(y.var(ddof=1))
    assert jk.jackknife(lambda y: y.mean() ** 2, successes).estimate == pytest.approx(
        successes.sum() * (successes.sum() - 1) / 132
    )
    assert jk.jackknife(jnp.max, y).estimate == pytest.approx(y[-1] + 11 / 12 * (y[-1] - y[-2]))
    assert jk.jackknife(lambda y: float(np.mean(y)), y).stderr == pytest.approx(y.std(ddof=1) / 12**0.5)


def test_example_5_needs_the_right_order():
    data = jk.Normal(0, 1).sample(8 * 100_000)
    for estimator, mean in (
        (jk.DeleteOne(1), -3 / 56),
        (jk.DeleteOne(2), 0),
        (jk.Jackknife(2), 0),
        (jk.Adaptive(), 0.4 * 3 / 64),
    ):
        result = jk.jackknife(lambda y: y.mean() ** 4, data, m=100_000, estimator=estimator)
        assert abs(result.estimate - mean) < 4 * result.stderr


def test_a_downward_bias_is_recognised():
    result = jk.jackknife(
        jnp.var, jk.Normal(0, 1).sample(16 * 20_000), m=20_000, estimator="adaptive:family=3,gamma=inf"
    )
    assert result.sense == "min" and abs(result.estimate - 1) < 4 * result.stderr < 1 - result.naive_estimate


@pytest.mark.may_warn("rests on about")
@pytest.mark.slow
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_evaluate_covers_the_true_value(etf14, sampler):
    truth = jk.exact(etf14).value - CANDIDATE_GAP
    results = [jk.evaluate(etf14, CANDIDATE, n=512, sampler=sampler, seed=seed) for seed in range(300)]
    assert_covers([result.lower <= truth <= result.upper for result in results])
    assert_seldom_warns(results)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sequential", "two-stage"])
@pytest.mark.parametrize("relative", [False, True])
def test_run_length_control_meets_its_tolerance_on_a_european_call(method, relative):
    prices = jk.LogNormal(np.log(100) + 0.03 * 0.5, 0.04 * 0.5)
    error = 0.05 * 2.9065

    def payoff(final):
        return np.exp(-0.025) * np.maximum(final[:, 0] - 110, 0)

    options = {"tolerance": 0.05 if relative else error, "relative": relative, "method": method, "sampler": "iid"}
    results = [jk.evaluate(payoff, prices, seed=seed, **options) for seed in range(300)]
    assert_share([abs(result.estimate - 2.9065) <= error for result in results], 0.95)
    assert np.mean([result.n for result in results]) < 1.35 * (1.96 * payoff(prices.sample(10**5)).std() / error) ** 2


def test_a_budget_ends_run_length_control():
    with pytest.warns(jk.JKWarning, match="budget"):
        result = jk.evaluate(
            lambda x: x, jk.Normal(0, 1), tolerance=0.01, relative=True, max_scenarios=5000, sampler="iid"
        )
    assert (result.n, result.converged) == (5000, False)


def test_streaming_moments_survive_a_large_mean():
    assert jk.evaluate(lambda x: 1e9 + x, jk.Normal(0, 1), n=40_000, sampler="iid").stderr == pytest.approx(
        0.005, rel=0.02
    )


@pytest.mark.may_warn("A budget ended", "is not available")
@pytest.mark.slow
@pytest.mark.parametrize("procedure", [jk.evaluate, functools.partial(jk.stratified, stderr=1, pilot=256)])
def test_means_follow_backend_and_dtype_or_say_that_they_cannot(etf14, procedure):
    options = {"n": 256} if procedure is jk.evaluate else {}
    plain, double, single = (
        procedure(etf14, CANDIDATE, **options, **engine) for engine in ({}, {"backend": "jax"}, {"dtype": "float32"})
    )
    assert (double.backend, single.backend, single.dtype) == ("jax", "jax", "float32")
    assert abs(double.estimate - plain.estimate) < 1e-14 < abs(single.estimate - plain.estimate) < 1e-7
    kinds = set()
    procedure(lambda z: kinds.add(z.dtype.name) or z, jk.Normal(0, 1), dtype="float32", **options)
    assert kinds == {"float32"}
    unmet = procedure(jk.examples.farmer(), [170, 80, 250], backend="jax", dtype="float32", **options)
    assert sum("is not available" in text for text in unmet.warnings) == 2


@pytest.mark.may_warn("rests on about")
@pytest.mark.parametrize("tolerance", [0.1, 0.3, 0.6])
def test_a_skewed_mean_is_covered_at_a_loose_tolerance(tolerance):
    results = [
        jk.evaluate(lambda z: np.exp(1.5 * z[:, 0]), jk.Normal(0, 1), tolerance=tolerance, seed=seed)
        for seed in range(1000, 1400)
    ]
    assert_covers([result.lower <= np.exp(1.125) <= result.upper for result in results])
    assert all(result.upper - result.estimate <= tolerance for result in results)


@pytest.mark.may_warn("rests on about", "tail is so heavy")
@pytest.mark.parametrize(
    ("law", "is_infinite"),
    [
        (stats.pareto(1.5), True),
        (stats.t(2), True),
        (jk.Simulator(lambda rng, n: rng.pareto(1.5, n), 1), True),
        (stats.pareto(2.5), False),
        (stats.lognorm(2), False),
        (jk.Simulator(lambda rng, n: rng.lognormal(0, 1, n), 1), False),
    ],
)
def test_an_infinite_variance_is_warned_of(law, is_infinite):
    """An order's gap is bounded in each scenario, however wild the demand."""
    stock = jk.TwoStageLP([1], [3], [[1]], [[1]], [0], law, [("h", 0)])
    results = jk.evaluate(lambda z: z[:, 0], law), jk.optimal_value(stock, n=40), jk.gap(stock, [1], n=40)
    found = [any("variance is infinite" in text for text in result.warnings) for result in results]
    assert found == [is_infinite, is_infinite, False]
