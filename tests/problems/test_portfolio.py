import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jkengine as jk
from tests.helpers import CANDIDATE, CANDIDATE_GAP, assert_mean, assert_share, outside_data, repeated_levels

TABLE = pd.DataFrame(np.random.default_rng(0).standard_t(5, (400, 3)) * 0.03 + 0.006, columns=["a", "B", "c"])


def held(solution):
    return {name: weight for name, weight in zip(solution.names, solution.x, strict=True) if weight > 1e-7}


def test_etf14_has_the_reference_optimum(etf14):
    best, free = jk.exact(etf14), jk.exact(jk.examples.etf14(penalty=0))
    assert (best.value, free.value) == pytest.approx((1.00149503, 1.00154608), abs=1e-8)
    assert held(best) == pytest.approx({"MDY": 0.2650, "BTK": 0.5734, "GOX": 0.1616}, abs=1e-4)
    assert held(free) == pytest.approx({"MDY": 0.075, "BTK": 0.735, "GOX": 0.190}, abs=1e-3)
    assert jk.exact_gap(etf14, CANDIDATE) == pytest.approx(CANDIDATE_GAP, abs=1e-8)
    assert "ignoring ruin" in best.method


def test_etf14_has_the_published_inputs(etf14):
    table = pd.read_csv(outside_data("etf14.csv"), index_col=0)
    deviations = table["sd_pct"].to_numpy() / 100 / 12**0.5
    np.testing.assert_allclose(etf14.scenarios.cov, table.iloc[:, 2:] * np.outer(deviations, deviations))
    np.testing.assert_allclose(etf14.scenarios.mean, 1 + table["mean_pct"] / 1200)


def test_etf14_reproduces_the_reference_errors(etf14):
    """The reference values come from 600 or more repetitions, and have two or three digits."""
    levels = repeated_levels(etf14, CANDIDATE, 1000, 40, n=100)
    for estimator, mse in ((jk.Naive(), 5.1e-7), (jk.Jackknife(), 3.6e-8)):
        squares = (jk.estimate(levels, estimator, k=2).estimate - CANDIDATE_GAP) ** 2
        assert_mean(squares, mse, squares.std() / 600**0.5)
    assert_mean(jk.estimate(levels, k=2).order, 0.77, 0.29 / 600**0.5)
    levels = repeated_levels(etf14, CANDIDATE, 1000, 30, n=120)
    for estimator, bias in (
        ("naive", 5.87e-4),
        ("adaptive", 3.82e-4),
        ("adaptive:gamma=inf", 2.53e-4),
        ("jackknife", 0.39e-4),
    ):
        errors = jk.estimate(levels, estimator, k=2).estimate - CANDIDATE_GAP
        assert_mean(errors, bias, errors.std() / 600**0.5)


@pytest.mark.parametrize(
    ("estimator", "k", "rotation", "width", "coverage"),
    [
        ("jackknife", 2, "none", 0.42, 0.95),
        ("adaptive", 2, "none", 0.79, 1),
        ("adaptive", 3, "balanced", 0.64, 1),
        ("adaptive:family=3,gamma=5", 4, "balanced", 0.06, 0.588),
    ],
)
def test_etf14_reproduces_the_reference_widths_and_coverage(etf14, estimator, k, rotation, width, coverage):
    result = jk.estimate(repeated_levels(etf14, CANDIDATE, 600, 30, n=144, k=k, rotation=rotation), estimator, k=k)
    excess = (result.upper - CANDIDATE_GAP) / (result.naive_upper - CANDIDATE_GAP).mean()
    assert_mean(excess, width, excess.std() / 600**0.5)
    assert_share(result.upper >= CANDIDATE_GAP, coverage, 600)


@pytest.mark.parametrize(("n", "weight", "distance"), [(25, 0.362, 0.817), (100, 0.492, 0.636), (800, 0.658, 0.352)])
def test_etf14_reproduces_table_3(n, weight, distance):
    problem = jk.examples.etf14(penalty=0)
    x = jk.solve_batch(problem, problem.scenarios.sample(1000 * n).reshape(1000, n, 14)).x
    assert_mean(np.c_[x[:, 8], np.linalg.norm(x - jk.exact(problem).x, axis=1)], [weight, distance], 0.009)


@pytest.mark.parametrize(
    ("utility", "value", "weights", "gap"),
    [
        (jk.Power(0.2), 1.0021651919, {"Enrgy": 0.0205, "Hlth": 0.9795}, 2.322719e-4),
        (jk.Log(), 0.0105990112, {"Enrgy": 0.1025, "Hlth": 0.8975}, 1.109115e-3),
        (
            jk.CRRA(5),
            -0.2427403095,
            {"NoDur": 0.2952, "Enrgy": 0.1676, "Telcm": 0.0113, "Utils": 0.2198, "Hlth": 0.3061},
            1.313840e-3,
        ),
    ],
)
def test_industries_have_the_reference_optima(utility, value, weights, gap):
    problem = jk.Portfolio.from_returns(jk.read_returns(outside_data("industries12.csv")), utility=utility)
    best = jk.exact(problem)
    assert best.converged and best.value == pytest.approx(value, abs=1e-10)
    assert held(best) == pytest.approx(weights, abs=1e-4)
    assert jk.exact_gap(problem, "equal") == pytest.approx(gap, rel=1e-6)


def test_exponential_utility_of_normal_returns_has_the_mean_variance_optimum():
    problem = jk.Portfolio(jk.Normal([1.02, 1.08], np.diag([0, 0.09])), jk.Exponential(2))
    share = 0.06 / (2 * 0.09)
    assert jk.exact(problem).x[1] == pytest.approx(share)
    assert jk.exact(problem).value == pytest.approx(-np.exp(-2 * (1.02 + 0.06 * share - 0.09 * share**2)))
    result = jk.gap(problem, [1, 0], n=40_000)
    assert result.gap_bp == pytest.approx(1e4 * 0.06 * share / 2, rel=0.05)


def test_lognormal_quadrature_matches_scipy():
    problem = jk.Portfolio(jk.LogNormal([0, 0.02], np.diag([0, 0.09])), jk.CRRA(3))
    best = jk.exact(problem)
    value = integrate.quad(
        lambda z: stats.norm.pdf(z) * (best.x[0] + best.x[1] * np.exp(0.02 + 0.3 * z)) ** -2 / -2, -12, 12
    )[0]
    assert best.value == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize("model", ["empirical", "normal", "lognormal", "student"])
def test_a_horizon_compounds_independent_periods(model):
    logs = np.log(jk.Portfolio.from_returns(TABLE, model, 6, utility=jk.Log()).scenarios.sample(20_000))
    single = np.log1p(TABLE.to_numpy())
    assert_mean(logs, 6 * single.mean(axis=0))
    np.testing.assert_allclose(logs.var(axis=0), 6 * single.var(axis=0), rtol=0.06)


def test_exact_enumerates_a_short_horizon():
    problem = jk.Portfolio.from_returns([[0.3, 0], [-0.2, 0]], horizon=2, utility=jk.Log())
    outcomes = np.array([1.69, 1.04, 1.04, 0.64])
    assert jk.exact(problem).value - jk.exact_gap(problem, [0.5, 0.5]) == pytest.approx(
        np.log((outcomes + 1) / 2).mean()
    )


def test_student_fits_the_tails():
    assert 3.5 < jk.Portfolio.from_returns(TABLE, "student", utility=jk.Log()).scenarios.df < 8


@pytest.mark.parametrize(
    ("candidate", "weights", "note"),
    [
        ({" b": 0.4, "A ": 0.6}, [0.6, 0.4, 0], "taken as zero: c"),
        (pd.Series({"c": 0.2, "a": 0.5, "B": 0.3}), [0.5, 0.3, 0.2], None),
        ([0.3333] * 3, [1 / 3] * 3, "rescaled"),
    ],
)
def test_candidates_are_matched_by_name_and_rescaled(candidate, weights, note):
    result = jk.gap(jk.Portfolio.from_returns(TABLE), candidate, n=8, m=2)
    assert result.candidate == pytest.approx(dict(zip(TABLE.columns, weights, strict=True)), abs=1e-14)
    assert note in result.notes[0] if note else not result.notes


@pytest.mark.parametrize(
    ("candidate", "message"),
    [
        ([0.6, 0.6, 0], "sum to 1.2"),
        ([-0.1, 0.55, 0.55], "a is -0.1, below"),
        ([0.1, 0.8, 0.1], "B is 0.8, above"),
        ([0.5, 0.5], "2 entries"),
        ([np.nan, 0.5, 0.5], "NaN"),
        ({"a": 0.5, "bb": 0.5}, "Did you mean 'B'"),
        ({"a": 0.5, "A": 0.5}, "twice"),
    ],
)
def test_bad_candidates_are_refused(candidate, message):
    with pytest.raises(jk.InputError, match=message):
        jk.gap(jk.Portfolio.from_returns(TABLE, bounds=(0, 0.7)), candidate)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jk.Portfolio(jk.Normal([0.01, 0.02], np.eye(2))), "net returns"),
        (lambda: jk.Portfolio(TABLE), "distribution"),
        (lambda: jk.Portfolio.from_returns(100 * (1 + TABLE).cumprod()), "prices"),
        (lambda: jk.Portfolio.from_returns(1 + TABLE), "gross"),
        (lambda: jk.Portfolio.from_returns(100 * TABLE), "percent"),
        (lambda: jk.Portfolio.from_returns(TABLE.shift()), "NaN in column a, row 0"),
        (lambda: jk.Portfolio.from_returns(TABLE.assign(date="x")), "'date'"),
        (lambda: jk.Portfolio.from_returns(TABLE, "student"), "infinite"),
        (lambda: jk.Portfolio.from_returns(TABLE, bounds=(0, 0.3)), "at least 0.3333"),
        (lambda: jk.Portfolio.from_returns(TABLE, penalty=1), "needs a target"),
        (lambda: jk.Power(2), "CRRA"),
        (lambda: jk.exact(jk.Portfolio(jk.Normal([1, 1], 0.09 * np.eye(2)))), "lognormal"),
        (lambda: jk.exact(jk.Portfolio.from_returns(TABLE, horizon=12)), "cannot be computed"),
    ],
)
def test_bad_portfolios_are_refused(make, message):
    with pytest.raises(jk.InputError, match=message):
        make()


@pytest.mark.parametrize("backend", ["numba", "jax"])
@pytest.mark.slow
def test_wealth_below_zero_is_an_error_that_suggests_lognormal(backend):
    problem = jk.Portfolio(jk.Normal(np.ones(14), 0.25 * np.eye(14)), jk.Log())
    with pytest.raises(jk.InputError, match=r"wealth .* <= 0.*lognormal"):
        jk.gap(problem, "equal", n=120, m=5, backend=backend)


def test_a_total_loss_is_fine_where_no_portfolio_is_ruined():
    table = np.vstack([TABLE.to_numpy()[:20], [-1, 0, 0]])
    for options in ({"bounds": (0, 0.6)}, {"utility": jk.Exponential(2)}):
        problem = jk.Portfolio.from_returns(table, **options)
        assert jk.gap(problem, "equal", n=2000).estimate == pytest.approx(jk.exact_gap(problem, "equal"), rel=0.1)


@pytest.mark.parametrize("bounds", [[(0, 1), (0, 1)], ((0, 1), (0, 1)), [(0, 0.6), (0.2, 1)], [(0, None), (0, None)]])
def test_scipys_pair_for_each_of_two_variables_is_not_misread(bounds):
    returns = jk.Normal([1, 1], np.eye(2) / 100)
    for make in (
        lambda: jk.Portfolio(returns, bounds=bounds),
        lambda: jk.TwoStageLP([1, 1], [1], [[1, 1]], [[1]], [0], jk.Normal(0, 1), [("h", 0)], bounds=bounds),
    ):
        with pytest.raises(jk.InputError, match="a pair for each variable"):
            make()


@pytest.mark.may_warn("faster than a power")
def test_pandas_labels_are_matched_and_carried():
    table = pd.DataFrame(np.random.default_rng(0).normal(0, [0.01, 0.05, 0.02], (50, 3)), columns=["C", "A", "B"])
    returns = jk.Normal(1 + table.mean().sort_index(), table.cov())
    np.testing.assert_allclose(returns.cov, table.sort_index(axis=1).cov())
    assert jk.Portfolio(returns).names == ("A", "B", "C") and jk.Portfolio(jk.Empirical(1 + table)).names[0] == "C"
    weights = pd.DataFrame({"weight": [0.7, 0.3]}, ["B", "A"])
    for frame in (weights, weights.T):
        assert jk.gap(jk.Portfolio(returns), frame, n=8, m=2).candidate == {"A": 0.3, "B": 0.7, "C": 0}
    with pytest.raises(jk.InputError, match="same ones"):
        jk.Normal(table.mean().add_prefix("x"), table.cov())


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "jax"])
def test_a_steep_utility_keeps_its_digits_far_from_the_typical_asset(backend):
    """The third asset dominates."""
    problem = jk.Portfolio(jk.Empirical([[1, 1.1, 9], [1.1, 1, 11]]), jk.CRRA(20))
    for x in (jk.exact(problem).x, jk.solve(problem, n=8, backend=backend).x):
        np.testing.assert_allclose(x, [0, 0, 1], atol=1e-6)


def test_a_long_horizon_matches_slsqp_on_the_log_certainty_equivalent():
    table = 0.008 + 0.05 * np.random.default_rng(1).standard_t(5, (60, 5)).clip(-6, 6) * [1, 0.5, 1.3, 0.8, 0.3]
    problem = jk.Portfolio.from_returns(table, "lognormal", 360, utility=jk.CRRA(5))
    rows = problem.scenarios.sample(2000)

    def shortfall(x):
        return special.logsumexp(-4 * np.log(rows @ x)) / 4

    budget = {"type": "eq", "fun": lambda x: x.sum() - 1}
    best = optimize.minimize(shortfall, np.full(5, 0.2), bounds=[(0, 1)] * 5, constraints=budget, tol=1e-12)
    assert shortfall(jk.solve(problem, n=2000, sampler="iid").x) == pytest.approx(best.fun, abs=1e-5)
