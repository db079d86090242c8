import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jkengine as jk
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.logit.likelihood import halton
from tests.helpers import assert_mean, outside_data

EXPONENTIAL = jk.FromUniform(lambda u: -jnp.log(u), 1)


def inner(x, xi):
    return xi[0] * (2 - (x[0] - 0.3) ** 2)


def minus_log(mean):
    return -jnp.log(mean)


def composite(outer=minus_log, **options):
    return jk.Composite(inner, outer, EXPONENTIAL, jk.Box(-1, 1), **options)


@pytest.mark.slow
def test_the_bias_falls_as_one_over_r_and_faster_with_the_correction():
    """For R exponential draws, E −log(mean) = log R − ψ(R), and the correction's mean is 1/(2(R + 1))."""
    sizes = np.array([4, 8, 16])
    plain, corrected = (
        jk.replicate(composite(correct=correct), n=16, m=8_000).levels + np.log(2) for correct in (False, True)
    )
    bias = np.log(sizes) - special.digamma(sizes)
    assert_mean(plain, bias)
    assert_mean(plain - corrected, 1 / (2 * (sizes + 1)))
    left = bias - (plain - corrected).mean(axis=0)
    np.testing.assert_allclose(bias[:-1] / bias[1:], 2, rtol=0.03)
    assert (left[:-1] / left[1:] > 3).all()


@pytest.mark.slow
def test_the_bootstrap_measures_each_bias():
    result = jk.simulation_bias(composite(), n=200, resamples=2000)
    draws = composite()._inner.scenarios.law.draw(
        Stream.of(0, Purpose.SIMULATION_BIAS), Design(200), replication_ids(0, 1)
    )[0, :, 0]
    taylor = draws.var(ddof=1) / draws.mean() ** 2 / 400
    assert result.correction == pytest.approx(taylor) and result.value == pytest.approx(-np.log(2 * draws.mean()))
    assert (
        result.bias.improved == pytest.approx(taylor, rel=0.15) and abs(result.corrected_bias.improved) < 0.15 * taylor
    )
    assert abs(result.bias.plain - taylor) < 4 * np.sqrt(result.variance / 2000)
    assert result.variance == pytest.approx(2 * taylor, rel=0.15) and abs(result.optimisation_bias) < 1e-9
    assert result.corrected_variance == pytest.approx(
        result.variance + result.correction_variance - 2 * result.covariance
    )


def barrier(**options):
    return jk.Composite(
        lambda x, xi: jnp.array([(x[0] - 1) ** 2, 1 - x[0] * xi[0]]),
        lambda mean: mean[0] - 0.1 * jnp.log(mean[1]),
        jk.LogNormal(0, 0.25),
        jk.Box(0, 0.75),
        **options,
    )


@pytest.mark.slow
def test_the_log_barrier_problem_with_antithetic_draws():
    problem, mean = barrier(correct=True, correction_draws="antithetic"), np.exp(0.125)
    reference = optimize.minimize_scalar(
        lambda x: (x - 1) ** 2 - 0.1 * np.log(1 - x * mean), bounds=(0, 0.75), options={"xatol": 1e-9}
    )
    assert jk.exact(problem).value == pytest.approx(reference.fun)
    result = jk.simulation_bias(problem, [0.5], n=400, resamples=200)
    stream = Stream.of(0, Purpose.SIMULATION_BIAS)
    draws = jk.LogNormal(0, 0.25)._inner.draw(stream, Design(400), replication_ids(0, 1))[0, :, 0]
    mirrored = 1 - 0.5 / draws
    assert result.correction == pytest.approx(0.1 * mirrored.var(ddof=1) / mirrored.mean() ** 2 / 800)
    assert result.covariance < 0 and result.optimisation_bias < 0


@pytest.mark.slow
def test_bounds_are_given_only_where_they_are_valid():
    for call, message in (
        (lambda: jk.gap(composite(), [0]), "not linear"),
        (lambda: jk.optimal_value(composite()), "needs a smooth, concave outer"),
        (lambda: jk.evaluate(composite(lambda mean: jnp.abs(mean - 1)), [0]), "expectation"),
        (lambda: jk.optimal_value(composite(lambda mean: jnp.abs(mean - 1))), "needs a smooth"),
        (lambda: jk.evaluate(composite(), [0]), "expectation"),
        (lambda: jk.certify(composite(), [0], tolerance=1), "no valid gap bound"),
        (lambda: jk.replicate(composite(correct=True), sampler="lhs"), "independent draws"),
        (lambda: composite(lambda mean: jnp.ones(2)), "one number"),
    ):
        with pytest.raises(jk.InputError, match=message):
            call()
    linear = jk.gap(composite(lambda mean: 1 - 3 * mean), [0], n=400, estimator="naive")
    assert abs(linear.estimate - 0.27) < 4 * linear.stderr


LAWS = {"price": "lognormal", "quality": "normal", "brand": "fixed"}
COLUMNS = {"choice": "chosen", "situation": "task", "person": "who", "available": "offered"}


def simulated_choices(people, seed=0):
    """An unbalanced panel in shuffled order, with some alternatives not on offer."""
    rng = np.random.default_rng(seed)
    who = np.repeat(np.arange(people), rng.integers(3, 12, people))
    x = rng.normal(size=(len(who), 4, 3))
    betas = np.c_[
        np.exp(-0.3 + 0.5 * rng.normal(size=people)), 1 + 0.8 * rng.normal(size=people), np.full(people, -0.5)
    ]
    offered = (rng.random((len(who), 4)) < 0.8) | (np.arange(4) == 0)
    utility = np.where(offered, np.einsum("tjk,tk->tj", x, betas[who]) + rng.gumbel(size=offered.shape), -np.inf)
    columns = {
        "who": who.repeat(4),
        "task": np.arange(len(who)).repeat(4),
        "offered": offered.ravel(),
        "chosen": (utility == utility.max(axis=1, keepdims=True)).ravel(),
    }
    return pd.DataFrame(x.reshape(-1, 3), columns=list(LAWS)).assign(**columns).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("sampler", "correct"), [("halton", False), ("halton", True), ("iid", True), ("sobol", False), ("lattice", True)]
)
def test_known_parameters_are_recovered(sampler, correct):
    fit = jk.MixedLogit(simulated_choices(600), LAWS, **COLUMNS).fit(n=150, sampler=sampler, correct=correct)
    assert fit.converged and (np.abs(fit.estimate - [-0.3, 1, -0.5, 0.5, 0.8]) < 4 * fit.stderr).all()
    np.testing.assert_allclose(fit.clustered_stderr, fit.stderr, rtol=0.2)


def test_the_likelihood_and_its_correction_match_a_direct_computation():
    data = simulated_choices(40)
    fit = jk.MixedLogit(data, LAWS, **COLUMNS).fit(n=21, sampler="iid", correct=True)
    likelihood = fit._inner.likelihood
    m0, m1, m2, s0, s1 = fit._inner.theta * fit._inner.stretch + fit._inner.shift
    total = 0.0
    for z, (_, rows) in zip(likelihood._draws[..., :21], data[data["offered"]].groupby("who"), strict=True):
        betas, chance = np.array([np.exp(m0 + s0 * z[0]), m1 + s1 * z[1], np.full(21, m2)]), np.ones(21)
        for _, task in rows.groupby("task"):
            chance *= special.softmax(task[list(LAWS)].to_numpy() @ betas, axis=0)[task["chosen"].to_numpy()][0]
        total += np.log(chance.mean()) + chance.var(ddof=1) / (2 * 21 * chance.mean() ** 2)
    assert fit.log_likelihood == pytest.approx(total, rel=1e-12)
    weights, theta = np.ones(40), fit._inner.theta + 0.3
    assert (
        optimize.check_grad(
            lambda t: likelihood.misfit(t, weights)[0], lambda t: likelihood.misfit(t, weights)[1], theta
        )
        < 1e-4
    )
    assert np.isfinite(likelihood.misfit(theta * [1, 500, 500, 1, 1], weights)[0])


def test_halton_points_are_scipys():
    np.testing.assert_allclose(
        halton(100, 900, 6).T, stats.qmc.Halton(6, scramble=False).random(1000)[100:], atol=1e-15
    )


@pytest.mark.slow
def test_the_electricity_reference():
    names = ["pf", "cl", "loc", "wk", "tod", "seas"]
    fit = jk.MixedLogit(
        pd.read_csv(outside_data("electricity_long.csv")),
        dict.fromkeys(names, "normal"),
        choice="choice",
        situation="chid",
        person="id",
    ).fit()
    assert fit.converged and fit.log_likelihood == pytest.approx(-3888.465, abs=0.01)
    np.testing.assert_allclose(
        fit.estimate,
        [-0.9972, -0.2197, 2.2902, 1.6943, -9.6752, -9.6962, 0.2207, 0.4116, 1.784, 1.2296, 2.2757, 1.4862],
        rtol=1e-3,
    )
    np.testing.assert_allclose(
        fit.summary["stderr"][names], [0.0378, 0.0255, 0.1263, 0.0962, 0.3351, 0.3246], rtol=0.01
    )


def test_scaling_changes_nothing_and_a_short_fit_says_so():
    data = simulated_choices(150)
    model = jk.MixedLogit(data, LAWS, **COLUMNS)
    fit = model.fit(n=48)
    scaled = jk.MixedLogit(data.assign(quality=data["quality"] * 1e6, brand=data["brand"] * 1e-6), LAWS, **COLUMNS).fit(
        n=48
    )
    np.testing.assert_allclose(scaled.estimate * [1, 1e6, 1e-6, 1, 1e6], fit.estimate, rtol=1e-6)
    with pytest.warns(jk.JKWarning, match="did not converge"):
        assert not model.fit(n=48, max_iterations=1).converged


@pytest.mark.slow
def test_resampling_people_and_draws():
    fit = jk.MixedLogit(simulated_choices(200), LAWS, **COLUMNS).fit(n=64, sampler="iid")
    np.testing.assert_allclose(
        jk.bootstrap(fit, resamples=80).stderr[1:3], fit.clustered_stderr[1:3], rtol=4 / 160**0.5
    )
    result = jk.simulation_bias(fit, resamples=300)
    assert (result.value, result.correction) == pytest.approx((fit.log_likelihood, fit.simulation_bias))
    assert (
        result.bias.improved == pytest.approx(result.correction, rel=0.25)
        and abs(result.corrected_bias.improved) < abs(result.correction) / 3
    )
    assert result.optimisation_bias == pytest.approx(5 / 2, rel=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(chosen=d["chosen"] & (d["task"] != 3)), "task 3 has no chosen alternative"),
        (lambda d: d.assign(chosen=d["chosen"] | (d["task"] == 3)), "task 3 has 4 chosen"),
        (lambda d: d.assign(offered=d["task"] != 3), "not available"),
        (lambda d: d.assign(price=d["price"].mask(d["task"] == 3)), "'price' has a missing value in row"),
        (lambda d: d.assign(brand=d["who"]), "'brand' cannot be identified"),
        (lambda d: d.assign(brand=2 * d["price"]), "combination of the others"),
        (lambda d: d.assign(brand=d["chosen"] & (d["who"] < 5)), "'brand' cannot be identified: it predicts"),
        (lambda d: d.rename(columns={"brand": "Brand"}), "Did you mean 'Brand'"),
    ],
)
def test_bad_choices_are_refused(change, message):
    with pytest.raises(jk.InputError, match=message):
        jk.MixedLogit(change(simulated_choices(30)), LAWS, **COLUMNS)


@pytest.mark.may_warn("never chosen")
@pytest.mark.parametrize("code", [-99999, 999, 1e7])
def test_codes_in_unavailable_alternatives_change_nothing(code):
    data = simulated_choices(200)
    coded = data.assign(price=data["price"].where(data["offered"], code))
    marked, unmarked = (
        jk.MixedLogit(coded, LAWS, **{**COLUMNS, "available": column}).fit(n=50) for column in ("offered", None)
    )
    assert marked.converged and unmarked.converged and not marked.warnings and "not available" in unmarked.warnings[0]
    np.testing.assert_allclose(unmarked.estimate, marked.estimate)


def test_the_antithetic_correction_is_that_of_the_mirrored_draws():
    model = jk.MixedLogit(simulated_choices(100), LAWS, **COLUMNS)
    fit = model.fit(n=40, sampler="iid", correct=True, correction_draws="antithetic")
    theta, mirrored, common = fit._inner.theta, fit._inner.likelihood, model._likelihood(40, "iid", True, None, 0)
    flipped, weights = theta * np.where(np.arange(len(theta)) < len(LAWS), 1, -1), np.ones(100)
    expected = common(theta).values.sum() - common(flipped).biases.sum()
    assert fit.converged and fit.log_likelihood == pytest.approx(expected)
    slopes = optimize.approx_fprime(theta + 0.1, lambda point: mirrored.misfit(point, weights)[0], 1e-7)
    np.testing.assert_allclose(mirrored.misfit(theta + 0.1, weights)[1], slopes, atol=1e-3)
    assert jk.simulation_bias(fit, resamples=20).correction == pytest.approx(common(flipped).biases.sum())
