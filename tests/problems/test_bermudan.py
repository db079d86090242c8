import numpy as np
import pytest
from scipy import stats

import jkengine as jk
from jkengine.sampling.samplers import SAMPLERS
from tests.helpers import assert_mean

MARKET = {"spot": 110, "strike": 100, "rate": 0.05, "dividend": 0.1, "volatility": 0.2}


def binomial_price(option, steps=3000):
    dt = option.dates[-1] / steps
    up = np.exp(option.volatility * dt**0.5)
    chance = (np.exp((option.rate - option.dividend) * dt) - 1 / up) / (up - 1 / up)
    value, sign = np.zeros(steps + 2), 1 if option.kind == "call" else -1
    for step in range(steps, -1, -1):
        value = np.exp(-option.rate * dt) * (chance * value[1:] + (1 - chance) * value[:-1])
        if np.isclose(step * dt, option.dates).any():
            value = np.maximum(value, sign * (option.spot * up ** np.arange(-step, step + 1, 2) - option.strike))
    return value[0]


def test_exact_prices():
    assert jk.exact(jk.examples.bermudan()).value == pytest.approx(11.341, abs=5e-4)
    high = (np.log(1.1) - 0.05 + 0.02) / 0.2
    european = 110 * np.exp(-0.1) * stats.norm.cdf(high) - 100 * np.exp(-0.05) * stats.norm.cdf(high - 0.2)
    assert jk.exact(jk.Bermudan(**MARKET, dates=[1])).value == pytest.approx(european, abs=1e-5)
    put = jk.Bermudan(90, 100, 0.08, 0, 0.3, [0, 0.1, 0.5, 2], "put")
    assert jk.exact(put).value == pytest.approx(binomial_price(put), abs=3e-3)


@pytest.mark.slow
def test_the_tree_has_the_reference_levels():
    q, h, t = jk.replicate(jk.examples.bermudan(), n=48, m=1500).levels.T
    assert_mean(t, 11.52, 0.03)
    assert_mean(h - t, 0.177, 0.002)
    assert (h - t).mean() / (q - t).mean() == pytest.approx(0.37, abs=0.015)
    assert (q >= h - 1e-12).all() and (h >= t - 1e-12).all()
    _, h, t = jk.replicate(jk.Bermudan(**MARKET, dates=[0, 1 / 3, 2 / 3, 1]), n=48, m=1500).levels.T
    assert_mean(np.c_[t, h - t], [11.60, 0.273], np.array([0.03, 0.005]))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.may_warn("rotation has no effect")
def test_high_and_low_estimates_bracket_the_price(sampler):
    option = jk.Bermudan(95, 100, 0.1, 0, 0.3, [0.5, 1], "put")
    price = jk.exact(option).value
    result = jk.optimal_value(option, n=9, k=3, rotation="balanced", m=3000, sampler=sampler, estimator="naive")
    assert result.replications.opposite.mean() < price < result.estimate
    assert result.interval[0] < result.lower < price < result.upper < result.interval[1]


def test_with_one_date_every_estimate_is_the_sample_mean():
    result = jk.replicate(jk.Bermudan(**MARKET, dates=[1]), n=100, m=500)
    np.testing.assert_allclose(result.levels, np.tile(result.opposite, (3, 1)).T)
    assert_mean(result.opposite, jk.exact(jk.Bermudan(**MARKET, dates=[1])).value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jk.Bermudan(**MARKET, dates=[1, 0.5]), "increasing"),
        (lambda: jk.Bermudan(**{**MARKET, "volatility": 20}, dates=[1]), "20% as 0.2"),
        (lambda: jk.gap(jk.examples.bermudan(), [1]), "optimal_value"),
        (lambda: jk.optimal_value(jk.examples.bermudan(), n=10_000), "n <= 4641"),
    ],
)
def test_bad_options_are_refused(call, message):
    with pytest.raises(jk.InputError, match=message):
        call()


def test_exercise_at_time_0_keeps_the_price_and_adds_bias():
    """The dissertation's call has D = 0.273 at n = 48, where it is 0.177 without that date."""
    for exercise_now, difference in ((False, 0.177), (True, 0.273)):
        option = jk.examples.bermudan(exercise_now)
        levels = jk.replicate(option, n=48, m=300).levels
        assert jk.exact(option).value == pytest.approx(11.341, abs=1e-3)
        assert_mean(levels[:, 1] - levels[:, 2], difference, 0.005)


@pytest.mark.filterwarnings("error::jkengine.JKWarning")
def test_a_tree_that_would_take_hours_says_so_before_it_starts():
    with pytest.raises(jk.JKWarning, match="16 dates .* hours"):
        jk.optimal_value(jk.Bermudan(110, 100, 0.05, 0.1, 0.2, np.arange(1, 17) / 16))
    with pytest.raises(jk.JKWarning, match="30,000 trees .* hours"):
        jk.sweep("bermudan", grid={"n": 240}, repetitions=1000)
