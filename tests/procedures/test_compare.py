"""compare, against closed forms, SciPy and its own stated confidence."""

import json
import math
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jkengine as jk
from benchmarks import choosing
from jkengine.estimators.selection import select

PLANS = {"mean yield": [120, 80, 300], "textbook": [170, 80, 250], "too large": [300, 300, 300]}
MARKET = jk.Normal([1.01, 1.008, 1.002], np.diag([0.004, 0.002, 0.0001]))
MIXES = {"bold": [0.7, 0.3, 0], "mixed": [0.2, 0.3, 0.5], "timid": [0, 0.05, 0.95]}


def must_meet(demand, **more):
    """Buy x at 1. Up to 2 more can be bought at 3, and the demand must be met."""
    return jk.TwoStageLP(
        [1], [3], [[1]], [[1]], [0], demand, [("h", 0)], recourse_senses=">=", recourse_bounds=(0, 2), bounds=(0, 20),
        **more,
    )  # fmt: skip


def test_exact_values_and_a_broken_constraint():
    result = jk.compare(jk.examples.farmer(), PLANS)
    assert result.exact and result.best == "textbook" and result.contenders == ("textbook",)
    np.testing.assert_allclose(result.table["value"], [-107_240, -108_390, np.nan])
    np.testing.assert_allclose(result.table["upper"], [1150, 0, np.nan], atol=1e-6)
    assert "is 900, outside" in result.table.loc["too large", "reason"] and "1,150" in str(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["table"][2]["value"] is None


def test_a_portfolio_names_its_constraint_and_has_basis_points():
    problem = jk.Portfolio(MARKET, names=list("ABC"), risk=jk.CVaR(0.9), constraints="A <= 50%")
    table = jk.compare(problem, pd.DataFrame(MIXES, index=list("ABC"))[::-1]).table
    mean, cov, x = [0.01, 0.008, 0.002], np.array([0.004, 0.002, 0.0001]), np.array(list(MIXES.values()))
    cvar = -x @ mean + np.sqrt(x**2 @ cov) * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert "A <= 50%" in table.loc["bold", "reason"] and table["contender"].tolist() == [False, False, True]
    assert table.loc["mixed", "gap_bp"] == pytest.approx(1e4 * (cvar[1] - cvar[2]), rel=0.02)


@pytest.mark.parametrize("sampler", ["iid", "auto", "lhs"])
@pytest.mark.parametrize("risk", [jk.CVaR(0.9), jk.Variance(), jk.StandardDeviation(), jk.Entropic(4), None], ids=str)
def test_sampled_values_agree_with_the_truth(risk, sampler):
    problem = jk.Portfolio(MARKET, **({"risk": risk} if risk else {"utility": jk.Exponential(9)}))
    table = jk.compare(problem, MIXES, n=20_000, sampler=sampler).table
    truth = np.array([jk.exact(problem).value - jk.exact_gap(problem, x) for x in MIXES.values()])
    assert (abs(table["value"] - truth) < 4.5 * table["stderr"]).all()
    assert table["contender"].iloc[truth.argmax()]


def test_two_decisions_get_scipys_paired_test_when_their_difference_is_symmetric():
    noise = stats.norm.ppf((np.arange(60) + 0.5) / 60)
    own = np.random.default_rng(0).normal(size=60)
    for lead in (0.2, 0.23):
        found, test = select(np.array([own + lead + noise, own]), 0.05, np.zeros(2)), stats.ttest_1samp(lead + noise, 0)
        assert found.is_contender.tolist() == [test.pvalue / 2 > 0.05, True]
        assert found.upper[0] == pytest.approx(test.confidence_interval(0.9).high, rel=1e-3)


def test_selection_agrees_with_a_plain_loop_and_ignores_order_units_and_copies():
    rng = np.random.default_rng(1)
    losses = rng.exponential(size=(300, 40)) + rng.normal(size=40) + rng.uniform(0, 2, (300, 1))
    found = select(losses, 0.05, np.zeros(300))
    margins = np.zeros((300, 300))
    for best in np.flatnonzero(found.is_contender):
        lag = np.delete(losses - losses[best], best, axis=0)
        quantile = stats.t.isf(0.05 / 299, 2 / np.maximum((stats.kurtosis(lag, axis=1) + 2) / 40, 2 / 39))
        quantile += np.maximum(stats.skew(lag, axis=1), 0) * (2 * quantile**2 + 1) / (6 * 40**0.5)
        margins[best] = np.insert(lag.mean(axis=1) + quantile * stats.sem(lag, axis=1), best, 0)
    assert 1 < found.is_contender.sum() < 300
    np.testing.assert_allclose(found.upper, margins.max(axis=0), rtol=0.02)
    turned = select(1e-9 * losses[::-1] + 1e-5, 0.05, np.zeros(300))
    np.testing.assert_allclose(turned.upper[::-1], 1e-9 * found.upper, rtol=1e-6)
    assert select(losses[[0, 0, 0]], 0.05, np.zeros(3)).is_contender.all()


@pytest.mark.parametrize("more", [{}, {"risk": jk.CVaR(0.5)}, {"method": "extensive"}, {"integer": True}], ids=str)
def test_no_recourse_is_listed_with_its_share_and_gap_says_the_same(more):
    problem = must_meet(jk.Discrete([1, 4, 7, 9], [0.4, 0.3, 0.18, 0.12]), **more)
    for n in (None, 400):
        result = jk.compare(problem, {"short": [3], "enough": [7], "ample": [9]}, n=n)
        short = result.table.loc["short"]
        assert short["failure_share"] == short["failure_upper"] == pytest.approx(0.3) and not short["contender"]
        assert result.best == "enough" and "30%" in str(result)
    for call in (jk.gap, jk.exact_gap, lambda *given: jk.certify(*given, tolerance=1)):
        with pytest.raises(jk.InputError, match="no feasible recourse.* 30% of scenarios"):
            call(problem, [3])


@pytest.mark.slow
def test_a_sampled_share_has_a_binomial_bound():
    problem = must_meet(stats.uniform(0, 10))
    short = jk.compare(problem, {"short": [7], "enough": [8]}, seed=5).table.loc["short"]
    assert abs(short["failure_share"] - 0.1) < 4 * math.sqrt(0.09 / 1000)
    assert stats.binom.cdf(round(1000 * short["failure_share"]), 1000, short["failure_upper"]) == pytest.approx(0.005)
    with pytest.raises(jk.InputError, match=f"{100 * short['failure_share']:.3g}% of 1,000"):
        jk.gap(problem, [7], n=40)
    nobody = jk.compare(problem, {"a": [1], "b": [21]})
    assert nobody.best is None and not nobody.contenders and "None of these" in str(nobody)


@pytest.mark.may_warn("too few for their tail")
def test_ruin_in_a_row_does_not_stop_the_others():
    rows = np.array(jk.Normal([0.01, 0.0], np.diag([0.002, 1e-6])).sample(200))
    rows[7, 0] = -0.6
    problem = jk.Portfolio.from_returns(rows, utility=jk.Log(), bounds=(-1, 2))
    table = jk.compare(problem, {"levered": [2, -1], "plain": [1, 0], "cash": [0, 1]}, data=rows).table
    assert table.loc["levered", "failure_share"] == 1 / 200 and table["value"].notna().sum() == 2


def test_a_listed_scenario_too_rare_to_draw_still_counts():
    demand = jk.Discrete([1, 2, 9], [0.5, 0.5 - 1e-6, 1e-6])
    result = jk.compare(must_meet(demand), {"lean": [2], "safe": [7]}, n=200, sampler="iid")
    assert result.best == "safe" and result.table.loc["lean", "failure_share"] == pytest.approx(1e-6)
    costly = jk.TwoStageLP([1], [1e7], [[1]], [[1]], [0], demand, [("h", 0)])
    with pytest.warns(jk.JKWarning, match="listed outcome 9"):
        jk.compare(costly, {"lean": [2], "safe": [9]}, n=200, sampler="iid")


@pytest.mark.parametrize("offset", [0, 1e11])
def test_only_true_ties_are_ties(offset):
    demand = jk.Discrete([2, 5, 9], [1 / 3] * 3)
    problem = jk.TwoStageLP([1], [3], [[1]], [[1]], [0], demand, [("h", 0)], offset=offset)
    result = jk.compare(problem, {"a": [5], "b": [6.1], "c": [4.9], "d": [5]})
    assert set(result.contenders) == set("abd") and result.table["gap"].tolist() == pytest.approx(
        [0, 0, 0.1, 0], abs=1e-4
    )
    assert "“a” and “d” are the same decision." in result.notes


def test_fixed_rows_give_each_decisions_own_cvar_and_a_fitted_one_warns():
    rows = np.array(MARKET.sample(200)) - 1
    problem = jk.Portfolio.from_returns(rows, risk=jk.CVaR(0.9))
    result = jk.compare(problem, {name: MIXES[name] for name in ("bold", "mixed")}, data=rows)
    worst = np.sort(rows @ np.transpose([MIXES["bold"], MIXES["mixed"]]), axis=0)[:20].mean(axis=0)
    np.testing.assert_allclose(result.table["value"], worst)
    assert not result.exact and result.contenders == ("mixed",) and "hindsight" in jk.compare(problem, MIXES).notes[0]
    capped = jk.Portfolio.from_returns(rows, risk=jk.CVaR(0.9), bounds=(0, 0.6))
    with pytest.warns(jk.JKWarning, match="“fitted” is almost the best portfolio on these very rows"):
        jk.compare(capped, {"fitted": jk.exact(capped).x.round(2), "equal": "equal"}, block=1)


@pytest.mark.slow
def test_own_objectives_composites_and_outside_solvers():
    law, points = jk.Normal(1, 1), {"low": [0.0], "right": [1.0], "high": [1.5]}
    problems = {
        1: jk.Problem(lambda x, y: (x[0] - y[0]) ** 2, law, jk.Box(-5, 5)),
        0: jk.Composite(lambda x, y: y - x, lambda mean: jnp.sum(mean**2), law, jk.Box(-5, 5)),
        2: jk.ExternalProblem(law, lambda y: (y.mean(), y.var() + 1), lambda x, y: (y[:, 0] - x) ** 2 + 1),
    }
    for least, problem in problems.items():
        result = jk.compare(problem, points, n=4000)
        assert result.contenders == ("right",)
        assert (abs(result.table["value"] - least - np.array([1, 0, 0.25])) < 4 * result.table["stderr"] + 2e-3).all()


def test_memory_does_not_grow_with_decisions_times_scenarios():
    problem = jk.Portfolio(MARKET, risk=jk.Variance())
    many = dict(enumerate(np.random.default_rng(0).dirichlet(np.ones(3), 400)))
    jk.compare(problem, MIXES, n=100)
    tracemalloc.start()
    jk.compare(problem, many, n=100_000, sampler="iid")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * 100_000 * 8 / 10


@pytest.mark.parametrize(
    ("decisions", "keywords", "text"),
    [
        ([[1, 2, 3]] * 2, {}, "dict of two or more"),
        ({"a": [1, 2, 3]}, {}, "dict of two or more"),
        ({1: [1, 2, 3], "1": [1, 2, 3]}, {}, "both named '1'"),
        ({"a": [1, 2], "b": [1, 2, 3]}, {}, "“a” has 2 entries"),
        (PLANS, {"n": 3}, "n must be"),
        (PLANS, {"sampler": "best"}, "sampler"),
    ],
)
def test_bad_input_names_its_cause(decisions, keywords, text):
    with pytest.raises(jk.InputError, match=text):
        jk.compare(jk.examples.farmer(), decisions, **keywords)


@pytest.mark.slow
@pytest.mark.may_warn("")
@pytest.mark.parametrize(
    ("case", "count"), [("utility", 10), ("cvar", 2), ("cvar on garch", 10), ("program on garch", 2)]
)
def test_the_true_best_stays_and_a_clearly_worse_one_goes(case, count):
    runs = 300
    measured = choosing.contenders(case, count, runs, first_seed=10**6)
    assert min(measured["best stays"], measured["all hold"]) >= 0.95 - 2.5 * math.sqrt(0.05 * 0.95 / runs)
    assert measured["worse goes"] >= 0.9
