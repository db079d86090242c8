import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jkengine as jk
from jkengine.compute.jax_versions import enable_x64
from jkengine.estimators.parse import as_estimator
from tests.helpers import CANDIDATE, assert_covers, assert_share, repeated_levels, sharp_levels

LEVELS = np.cumsum(np.random.default_rng(0).exponential([1.0, 0.5, 1.2], (30, 3)), axis=1)[:, ::-1]
ALL = [
    jk.Naive(),
    jk.Jackknife(0.5),
    jk.EstimatedOrder(),
    jk.Adaptive(),
    jk.Adaptive(2, math.inf, True),
    jk.Adaptive(3, 5),
]


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [1, 2, 7, math.inf])
@pytest.mark.parametrize("family", [1, 2, 3])
def test_adaptive_matches_automatic_differentiation_of_its_definition(family, gamma):
    def g(means):
        q, h, t = means
        r, j = (h - t) / (q - t), jnp.arange(1, 1 + min(gamma, 400))
        return t - [r**j, j * r**j, (2 * r) ** j / 2][family - 1].sum() * (h - t)

    means, cov = LEVELS.mean(axis=0), np.cov(LEVELS.T)
    with enable_x64(True):
        value, gradient, hessian = map(np.asarray, (g(means), jax.grad(g)(means), jax.hessian(g)(means)))
    plain, corrected = (
        jk.estimate(LEVELS, jk.Adaptive(family, gamma, correct), k=2, confidence=0.9) for correct in (False, True)
    )
    stderr = np.sqrt(gradient @ cov @ gradient / 30)
    assert (plain.estimate, plain.stderr) == pytest.approx((float(value), stderr))
    assert plain.upper == pytest.approx(value + stats.t.ppf(0.9, 29) * stderr)
    assert plain.second_order == pytest.approx((hessian * cov).sum() / 60)
    assert corrected.estimate == pytest.approx(float(value) - plain.second_order)


@pytest.mark.parametrize(("k", "p"), [(2, 1), (3, 0.5), (4, 2)])
def test_an_exact_power_law_is_removed(k, p):
    levels = np.tile(5 + 3.0 * np.array([k * k, k, 1]) ** p, (4, 1))
    for estimator in (jk.Jackknife(p), jk.EstimatedOrder(), jk.Adaptive(3, math.inf), jk.Adaptive(3, 10**9)):
        result = jk.estimate(levels, estimator, k=k)
        assert (result.estimate, result.order) == pytest.approx((5, p))


def test_estimated_order_follows_equation_2_9():
    def order(means):
        return np.log2((means[0] - means[1]) / (means[1] - means[2]))

    means = LEVELS.mean(axis=0)
    gradient = np.array([(order(means + step) - order(means - step)) / 2e-6 for step in 1e-6 * np.eye(3)])
    q = max(order(means), 0.5) + stats.t.ppf(0.975, 29) * np.sqrt(gradient @ np.cov(LEVELS.T) @ gradient / 30)
    pseudo = LEVELS[:, 2] - (LEVELS[:, 1] - LEVELS[:, 2]) / (2**q - 1)
    result = jk.estimate(LEVELS, jk.EstimatedOrder(), k=2)
    assert (result.estimate, result.stderr) == pytest.approx((pseudo.mean(), stats.sem(pseudo)))


@given(st.sampled_from(ALL), st.floats(1e-9, 1e9), st.floats(-1e3, 1e3))
def test_estimates_mirror_scale_and_vectorise(estimator, scale, shift):
    base = jk.estimate(LEVELS, estimator, k=3)
    mirrored = jk.estimate(-LEVELS, estimator, k=3, sense="min")
    assert (mirrored.lower, mirrored.upper, base.lower) == (-base.upper, math.inf, -math.inf)
    stacked = jk.estimate(np.stack([[LEVELS, LEVELS * scale, LEVELS + shift]] * 2), estimator, k=3)
    np.testing.assert_allclose(
        stacked.upper, [[base.upper, base.upper * scale, base.upper + shift]] * 2, rtol=1e-9, atol=1e-10
    )
    assert as_estimator(str(estimator)) == estimator


@pytest.mark.parametrize(
    ("row", "estimator", "message"),
    [
        ([4, 3, 1], jk.Adaptive(3, math.inf), "diverges"),
        ([3, 3, 1], jk.Adaptive(1, math.inf), "diverges"),
        ([3, 3, 1], jk.Adaptive(2, math.inf), "diverges"),
        ([3, 3, 1], jk.EstimatedOrder(), "undefined"),
        ([0, 0.5, 1], jk.Adaptive(), "Check `sense`"),
    ],
)
def test_undefined_cases_give_the_naive_estimate_and_say_so(row, estimator, message):
    with pytest.warns(jk.JKWarning, match=message):
        assert jk.estimate([row, row], estimator, k=2).estimate == 1


@pytest.mark.may_warn("order is undefined")
@pytest.mark.parametrize("estimator", ALL)
def test_levels_that_agree_to_rounding_get_no_correction(estimator):
    result = jk.estimate(np.tile([1 + 4e-16, 1 + 4e-16, 1], (3, 1)), estimator, k=2)
    assert result.estimate == pytest.approx(1, abs=1e-14)
    assert result.order is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jk.estimate(LEVELS), "k is needed"),
        (lambda: jk.estimate(LEVELS[:1], k=2), "at least 2"),
        (lambda: jk.estimate(LEVELS.T, k=2), "shape"),
        (lambda: jk.estimate(np.where(LEVELS > 4, np.nan, LEVELS), k=2), "NaN"),
        (lambda: jk.estimate(LEVELS * [np.nan, 1, 1], "adaptive", k=2), "needs the level Q"),
        (lambda: jk.estimate(LEVELS, jk.DeleteOne(), k=2), "leave-one-out"),
        (lambda: jk.estimate(LEVELS, k=2, confidence=95), "write 0.95"),
        (lambda: jk.estimate(LEVELS, "adaptive:gama=2", k=2), "Did you mean 'gamma'"),
        (lambda: jk.Adaptive(family=4), "family"),
        (lambda: jk.Adaptive(gamma=1.5), "gamma"),
        (lambda: jk.Jackknife(0), "q"),
        (lambda: jk.EstimatedOrder(0.95), "beta=0.05"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jk.InputError, match=message):
        call()


SHARP = [(0.18, 0), (0.18, 0.01), (0.12, 1), (0.14, 0.01), (0.3, 0.01), (0.05, 0)]


@pytest.mark.may_warn("faster than a power")
@pytest.mark.parametrize(("mu", "x"), SHARP)
def test_on_the_sharp_problem_adaptive_covers_at_the_default_m(mu, x):
    assert_covers(
        jk.estimate(sharp_levels(np.random.default_rng(0), (2000, 30), mu, x), "adaptive", k=2).upper >= mu * x
    )


@pytest.mark.parametrize(("m", "runs"), [(300, 1000), (3000, 300)])
@pytest.mark.parametrize(("mu", "x"), SHARP)
def test_at_a_large_m_it_may_not_so_it_warns_and_the_naive_bound_covers(m, runs, mu, x):
    with pytest.warns(jk.JKWarning, match="faster than a power"):
        result = jk.estimate(sharp_levels(np.random.default_rng(0), (runs, m), mu, x), "adaptive", k=2)
    assert result.sharp.mean() >= 0.95
    assert_covers(result.naive_upper >= mu * x)


@pytest.mark.may_warn("faster than a power")
def test_adaptive_overcorrects_on_the_sharp_problem_as_m_grows():
    for m, coverage in ((30, 0.99), (300, 0.79)):
        assert_share(
            jk.estimate(sharp_levels(np.random.default_rng(1), (2000, m), 0.18, 0.01), "adaptive", k=2).upper >= 0.0018,
            coverage,
            3000,
        )


def test_on_power_laws_adaptive_covers_and_seldom_warns(etf14):
    for problem, candidate in ((etf14, CANDIDATE), (jk.examples.power_penalty(4 / 3), [0])):
        result = jk.estimate(repeated_levels(problem, candidate, 300, 30, n=144), "adaptive", k=2)
        assert_covers(result.upper >= jk.exact_gap(problem, candidate))
        assert result.sharp.mean() <= 0.1


@pytest.mark.may_warn("do not fall")
@pytest.mark.parametrize("levels", [[[5, 9, 3], [3, 7, 1]], [[9, 3, 5], [7, 1, 3]]])
def test_any_level_out_of_order_is_warned_of(levels):
    assert any("do not fall" in text for text in jk.estimate(levels, k=2).warnings)
