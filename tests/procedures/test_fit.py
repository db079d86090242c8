"""fit, frontier and dependent rows, against closed forms, SciPy and arch."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal

import jkengine as jk
from jkengine.engine.resampling import Resampler
from jkengine.estimators.dependence import Dependence, politis_white
from jkengine.sampling.stream import Purpose, Stream
from tests.helpers import assert_covers, assert_mean, assert_seldom_warns

MEANS, DEVIATIONS = np.array([0.012, 0.008, 0.004, 0.002]), np.array([0.06, 0.04, 0.02, 0.01])
NAMES = ["stocks", "credit", "bonds", "bills"]


def returns(rows, seed=0, memory=0.0):
    shocks = np.random.default_rng(seed).standard_normal((rows, 4))
    return pd.DataFrame(MEANS + DEVIATIONS * autoregressive(shocks, memory), columns=NAMES)


def autoregressive(shocks, memory):
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], shocks, axis=0)


def mean_problem(sense="min"):
    """The gap of the rows' mean is its squared error, and the truth is 0 with variance 1."""
    sign = 1 if sense == "min" else -1

    def values(x, rows):
        return sign * (rows[:, 0] - x[0]) ** 2

    return jk.ExternalProblem(
        jk.Normal(0, 1), lambda rows: (rows.mean(axis=0), *[sign * rows.var()] * 2), values, sense, names=["x"]
    )


@pytest.mark.parametrize("sense", ["min", "max"])
def test_the_mean_of_normal_rows_has_the_textbook_optimism_and_gap(sense):
    rows, sign = np.random.default_rng(0).standard_normal((400, 1)), 1 if sense == "min" else -1
    result = jk.fit(mean_problem(sense), rows, rival=[1.0], resamples=2000)
    unit, noise = rows.var() / 400, 4 * (2 / 2000) ** 0.5
    assert result.x == pytest.approx([rows.mean()]) and result.in_sample_value == pytest.approx(sign * rows.var())
    assert sign * (result.value - result.in_sample_value) == pytest.approx(2 * unit, rel=1.5 * noise)
    assert result.gap == pytest.approx(unit, rel=noise) and 3.84 * unit < result.upper < 3 * 3.84 * unit
    assert 300 <= result.more_rows <= 600 and result.stability["stderr"][0] == pytest.approx(unit**0.5, rel=noise)
    assert result.interval[0] < sign < result.interval[1] and not result.warnings and result.block == 1
    assert result.advantage_interval[0] < 1 - rows.mean() ** 2 < result.advantage_interval[1]
    assert np.ptp(result.advantage_interval) == pytest.approx(2 * 1.96 * 2 / 20, rel=0.25)


@pytest.mark.may_warn("hold only")
@pytest.mark.parametrize("memory", [0.0, pytest.param(0.6, marks=pytest.mark.slow)])
def test_the_bound_covers_and_the_delivered_value_loses_its_bias(memory):
    def true_value(x):
        return MEANS @ x - 3 * ((DEVIATIONS * x) ** 2).sum()

    risk = jk.MeanRisk(jk.Variance(), 3)
    best = jk.exact(jk.Portfolio(jk.Normal(1 + MEANS, np.diag(DEVIATIONS**2)), risk=risk)).x
    results, covers, errors = [], [], []
    for seed in range(300):
        table = returns(400, seed, memory)
        result = jk.fit(jk.Portfolio.from_returns(table, risk=risk), resamples=60, seed=seed)
        results.append(result)
        covers.append(true_value(best) - true_value(result.x) <= result.upper)
        noise = (table @ best).mean() - 3 * (table @ best).var() - true_value(best)  # Its mean is zero.
        errors.append(np.array([result.value, result.in_sample_value]) - true_value(result.x) - noise)
    assert_covers(covers)
    assert_seldom_warns(results)
    errors = np.array(errors)
    assert (
        abs(errors[:, 0].mean()) < errors[:, 1].mean() / 3 and errors[:, 1].mean() > 4 * errors[:, 1].std() / 300**0.5
    )


def test_fit_takes_constraints_costs_and_labels_in_any_order():
    table, held = returns(200), {"stocks": 0.5, "bonds": 0.5}
    options = {"risk": jk.MeanRisk(jk.CVaR(0.9), 0.1), "previous": held, "costs": 0.001, "constraints": "bills <= 0.1"}
    problem = jk.Portfolio.from_returns(table, **options)
    result, shuffled = (jk.fit(problem, data, rival=held, resamples=50) for data in (None, table[NAMES[::-1]]))
    assert result.x == pytest.approx(jk.exact(problem).x, abs=1e-7)
    assert shuffled.upper == pytest.approx(result.upper) and result.stability["high"][3] <= 0.1 + 1e-9
    assert result.upper_bp == pytest.approx(1e4 * result.upper) and json.dumps(result.to_dict())
    promised = jk.exact_gap(problem, held)  # The rows flatter the rival's CVaR a little too.
    assert promised - (result.in_sample_value - result.value) < result.advantage < promised


@pytest.mark.may_warn("mean returns", "rows are few")
@pytest.mark.parametrize(
    ("options", "rows", "warning"),
    [({"min_return": 0.007, "risk": jk.Variance()}, 400, "rows' mean returns"), ({}, 40, "40 rows are few")],
)
def test_fit_warns(options, rows, warning):
    assert warning in " ".join(jk.fit(jk.Portfolio.from_returns(returns(rows), **options), resamples=20).warnings)


@pytest.mark.may_warn("have a heavy tail", "have no recourse")
def test_a_decision_that_may_have_no_recourse_has_no_bound():
    demands = np.random.default_rng(0).exponential(1, (120, 1))
    problem = jk.TwoStageLP([1], [1.5], [[1]], [[1]], [0], jk.Empirical(demands), [("h", 0)], recourse_bounds=(0, 1))
    result = jk.fit(problem, resamples=40)
    assert result.upper == np.inf and "no recourse" in result.warnings[0] and np.isfinite(result.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"block": "long"}, "block must be"), ({"block": 90}, "block is 90"), ({"resamples": 3}, "at least 20")],
)
def test_bad_arguments(arguments, message):
    for procedure in (jk.fit, jk.frontier):
        with pytest.raises(jk.InputError, match=message):
            procedure(jk.Portfolio.from_returns(returns(100)), **arguments)
    with pytest.raises(jk.InputError, match="needs a jk.Portfolio"):
        jk.frontier(jk.examples.farmer())


def least_cvar(table, least_return, cap):
    n, d = table.shape
    rows = np.vstack([np.c_[-table, -np.ones(n), -np.eye(n)], np.r_[-table.mean(), np.zeros(n + 1)]])
    costs, bounds = np.r_[np.zeros(d), 1, np.full(n, 1 / (0.1 * n))], [(0, cap)] * d + [(None, None)] + [(0, None)] * n
    budget = [np.r_[np.ones(d), np.zeros(n + 1)]]
    return optimize.linprog(costs, rows, np.r_[np.zeros(n), 1e-12 - least_return], budget, [1], bounds).fun


def test_the_promised_frontier_is_the_samples_and_it_promises_too_much():
    table = returns(150)
    result = jk.frontier(jk.Portfolio.from_returns(table, risk=jk.CVaR(0.9), bounds=(0, 0.7)), points=5, resamples=80)
    points = result.table
    assert list(result.weights) == NAMES and points["promised_return"].to_numpy() == pytest.approx(
        result.weights @ table.mean()
    )
    assert np.ptp(np.diff(points["promised_return"])) < 1e-9
    assert points["promised_return"][4] == pytest.approx(table.mean().nlargest(2) @ [0.7, 0.3])
    expected = [least_cvar(table, least, 0.7) for least in (-1, *points["promised_return"][1:])]
    assert points["promised_risk"].to_numpy() == pytest.approx(expected, rel=1e-6)
    assert points["delivered_risk"][0] > points["promised_risk"][0]
    assert (points["delivered_return"] < points["promised_return"])[1:].all()
    errors = (table @ result.weights.T).std() / 150**0.5
    assert (
        ((points["return_high"] - points["return_low"]) / (2 * 1.96 * errors))
        .between(0.7, [1.5, 2.5, 2.5, 2.5, 1.5])
        .all()
    )
    assert result.distinguishable is None and json.dumps(result.to_dict())


@pytest.mark.parametrize(("candidate", "verdict"), [(MEANS / DEVIATIONS**2, False), (np.array([1.0, 0, 0, 0]), True)])
def test_whether_a_portfolio_can_be_told_from_an_efficient_one(candidate, verdict):
    """The tangency portfolio is efficient. The stocks alone are not, once their mean is the lowest."""
    table = returns(600) - [0.03 * verdict, 0, 0, 0]
    result = jk.frontier(
        jk.Portfolio.from_returns(table), points=6, candidate=candidate / candidate.sum(), resamples=60
    )
    assert result.distinguishable is verdict and "standard deviation" in result.notes[0]


def test_a_frontier_of_one_point_and_a_candidate_beyond_the_constraints():
    problem = jk.Portfolio.from_returns(returns(100), risk=jk.Variance(), bounds=(0, 0.25))
    result = jk.frontier(problem, points=3, candidate={"stocks": 1}, resamples=20)
    assert result.weights.to_numpy() == pytest.approx(0.25) and "beyond the frontier" in result.notes[1]
    assert result.candidate_risk == pytest.approx(returns(100)["stocks"].var(ddof=0))


@pytest.mark.parametrize(("memory", "rows"), [(0.6, 1000), (0.3, 3000), (0.85, 2000)])
def test_the_block_length_is_that_of_arch(memory, rows):
    """Its autocorrelations have another divisor, which now and then moves the last lag that counts."""
    from arch.bootstrap import optimal_block_length

    series = autoregressive(np.random.default_rng(0).standard_normal((rows, 10)), memory)
    ratios = [politis_white(one) for one in series.T] / optimal_block_length(series)["circular"]
    assert np.isclose(ratios, 1).mean() >= 0.8


def test_the_block_bootstrap_has_archs_standard_error():
    from arch.bootstrap import CircularBlockBootstrap

    series = autoregressive(np.random.default_rng(1).standard_normal(500), 0.6)
    theirs = CircularBlockBootstrap(14, series, seed=0).var(np.mean, reps=2000) ** 0.5
    ours = jk.bootstrap(lambda rows: float(np.mean(rows)), series, block=14)
    assert ours.stderr == pytest.approx(theirs, rel=4 * (1 / 2000) ** 0.5) and not ours.warnings
    counts = Resampler(Stream.of(0, Purpose.BOOTSTRAP), 23, 5).counts(0, 2000)
    assert_mean(counts, 1)


def test_independent_rows_seldom_look_dependent_even_with_heavy_tails_or_rare_events():
    rng = np.random.default_rng(0)
    found = [
        Dependence.of(np.array([rng.standard_t(2, 200), rng.random(200) < 0.03, rng.lognormal(0, 2, 200)]))
        for _ in range(300)
    ]
    assert np.mean([one.block > 1 for one in found]) < 0.08 and np.mean([one.is_plain for one in found]) < 0.01


@pytest.mark.may_warn("plainly depend")
@pytest.mark.parametrize("method", ["bagging", "bootstrap", "batches", "a bootstrap of the problem", "fit"])
def test_plain_dependence_warns_or_widens(method):
    problem = jk.Portfolio.from_returns(returns(1003, memory=0.7), utility=jk.CRRA(3))

    def run(block):
        if method == "fit":
            return (result := jk.fit(problem, block=block, resamples=100)), result.interval[1] - result.value
        if method.startswith("a "):
            return (result := jk.bootstrap(problem, block=block, resamples=200)), result.stderr
        count = None if method == "batches" else 400 if method == "bootstrap" else 3000
        result = jk.gap_from_data(problem, "equal", method=method, block=block, resamples=count)
        return result, result.upper - result.estimate if method == "bagging" else result.stderr

    (single, narrow), (blocked, wide) = run(1), run("auto")
    assert "plainly depend" in " ".join(single.warnings) and "depend" not in " ".join(blocked.warnings)
    assert blocked.block > 10 and wide > 1.3 * narrow


def test_the_bound_in_basis_points_is_not_capped_by_the_rows_own_means():
    table = returns(120)
    result = jk.fit(jk.Portfolio.from_returns(table, utility=jk.Log()), resamples=40)
    sure = np.exp(result.in_sample_value)
    assert result.upper_bp == pytest.approx(1e4 * sure * np.expm1(result.upper)) and result.gap_bp < result.upper_bp


@pytest.mark.may_warn("Every resample")
def test_a_decision_has_no_lead_over_itself():
    problem = jk.Portfolio.from_returns(returns(120), utility=jk.CRRA(5), previous="equal", costs=0.05)
    assert jk.fit(problem, resamples=20).advantage_interval == (0, 0)


def test_each_point_of_a_coarse_frontier_is_best_at_its_aversion():
    table, limits = returns(200), {"bounds": (-1, 1)}
    result = jk.frontier(jk.Portfolio.from_returns(table, risk=jk.Variance(), **limits), points=3, resamples=20)
    risk = jk.MeanRisk(jk.Variance(), result.table["aversion"][1])
    best = jk.exact(jk.Portfolio.from_returns(table, risk=risk, **limits))
    assert best.x == pytest.approx(result.weights.iloc[1], abs=0.02) and (result.table["risk_low"] >= 0).all()
