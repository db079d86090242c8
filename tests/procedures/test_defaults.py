"""The plain call, on problems where a plain bound tends to miss. benchmarks/defaults.py has the full study."""

import json
import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import jkengine as jk
from jkengine._wording import to_digits, to_error
from jkengine.engine.hidden import Subject
from jkengine.engine.sampler_choice import sampling_for
from tests import hard_cases
from tests.hard_cases import stock_program
from tests.helpers import CANDIDATE, CANDIDATE_GAP, assert_covers, assert_seldom_warns

SEEDS = range(300)


def bounds(procedure, case, seeds=SEEDS, **options):
    return [procedure(case.problem, case.candidate, seed=seed, **options) for seed in seeds]


def assert_bounds_cover(procedure, case, **options):
    results = bounds(procedure, case, **options)
    assert_covers([result.upper >= case.gap * (1 - 1e-9) for result in results])
    return results


def test_the_readmes_bound_is_within_three_percent_of_the_gap(etf14):
    result = jk.gap(etf14, "equal", n=120)
    assert 0.99 < result.upper / jk.exact_gap(etf14, "equal") < 1.03 and result.estimator == "auto"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"sampler": "iid"}, {"sampler": "iid", "m": 100}], ids=str)
def test_one_best_asset_among_fifty(options):
    assert_seldom_warns(assert_bounds_cover(jk.gap, hard_cases.near_rivals(0.0137), n=120, **options))


def test_the_check_mends_what_a_named_estimator_still_gets_wrong():
    case, options = hard_cases.near_rivals(0.0137), {"n": 120, "m": 1000, "sampler": "iid"}
    named, checked = (jk.gap(case.problem, case.candidate, estimator=one, **options) for one in ("adaptive", "auto"))
    assert named.upper < case.gap < checked.upper <= checked.naive_upper == pytest.approx(named.naive_upper)
    best = case.value(case.best)
    assert jk.optimal_value(case.problem, **options).upper > best


def test_the_default_sample_on_near_rivals_is_tight():
    case = hard_cases.near_rivals()
    assert jk.gap(case.problem, case.candidate).upper == pytest.approx(case.gap, rel=0.01)


def test_an_integer_program_gets_the_naive_bound_from_whole_samples_alone():
    case = hard_cases.purchases()
    result = jk.gap(case.problem, case.candidate, n=144, sampler="iid")
    assert result.upper == result.naive_upper > case.gap and result.replications.solves == 30


@pytest.mark.slow
def test_twenty_yes_or_no_purchases():
    assert_bounds_cover(jk.gap, hard_cases.purchases_in_closed_form(), n=144, sampler="iid")


def test_the_check_keeps_the_gain_on_a_smooth_problem(etf14):
    results = [jk.gap(etf14, CANDIDATE, n=144, sampler="iid", seed=seed) for seed in SEEDS]
    excess, naive = np.mean([(one.upper, one.naive_upper) for one in results], axis=0) - CANDIDATE_GAP
    assert excess / naive <= 0.82
    assert_covers([one.upper >= CANDIDATE_GAP for one in results])


def test_pgp2_gets_no_warning_by_default():
    case = hard_cases.pgp2()
    assert all(1 - 0.1 < one.upper / case.gap < 1.5 for one in bounds(jk.gap, case, range(3)))
    assert "Several plans" in jk.value_of_information(case.problem).notes[0]


def test_bare_levels_get_the_naive_bound():
    levels = np.array([[9.0, 5, 3], [7, 3, 1]])
    upper = 2 + stats.t.ppf(0.95, 1)
    assert jk.estimate(levels, k=2).upper == pytest.approx(upper)
    assert jk.functional.estimate(levels, k=2).upper == pytest.approx(upper, rel=1e-5)


def test_solve_and_evaluate_are_exact_where_that_is_cheap():
    problem = hard_cases.rare_outcome().problem
    best, value = jk.solve(problem), jk.evaluate(problem, [120])
    assert (best.x.tolist(), best.value) == ([300], pytest.approx(300))
    assert value.interval == pytest.approx((1020, 1020)) and "exact" in str(value) and value.n == 0
    assert all(jk.exact_gap(jk.examples.apl1p(), jk.solve(jk.examples.apl1p(), seed=seed)) < 1e-6 for seed in (1, 2))


def test_a_sample_weights_its_rare_outcomes():
    case = hard_cases.rare_outcome()
    assert jk.solve(case.problem, n=400).x.tolist() == [300]
    assert jk.evaluate(case.problem, [120], n=4000).estimate == pytest.approx(1020, rel=0.02)
    noisy = hard_cases.rare_outcome_with_noise()
    assert noisy.gap_of(jk.solve(noisy.problem).x) < 0.1


@pytest.mark.parametrize("n", [None, 400, 2000])
def test_replications_that_agree_are_no_estimate_of_error(n):
    for result in bounds(jk.gap, hard_cases.rare_outcome(), range(10), n=n):
        assert result.stderr < 1e-9 and 720 <= result.upper < 722


def test_designs_that_agree_on_a_jump_have_a_margin():
    """Each design of 125 holds 50 points above the jump, but for one in 400."""
    chance = (50 + 1 / 400) / 125
    result = jk.evaluate(lambda u: u[:, 0] < chance, stats.uniform(), n=4000, sampler="lhs")
    assert result.stderr == 0 and result.lower < chance < result.upper < chance + 0.001


@pytest.mark.may_warn("listed outcome")
def test_without_weights_the_bound_allows_for_a_rare_outcome():
    case = hard_cases.rare_outcome()
    assert jk.gap(case.problem, [120], sampler="iid").upper >= 720
    assert "probability 1e-06" in jk.solve(case.problem, sampler="iid").warnings[0]


def test_a_portfolio_is_valued_with_weights_too():
    rows, chances = np.array([[1.0, 1.03], [1.0, 1.01], [1.0, 0.01]]), np.array([0.5, 0.5 - 1e-6, 1e-6])
    problem = jk.Portfolio(jk.Empirical(rows, chances), jk.CRRA(4))
    truth = chances @ (-(rows[:, 1] ** -3) / 3)
    assert jk.evaluate(problem, [0, 1], n=4000).estimate == pytest.approx(truth, rel=0.02)


def calm_and_wild(seed, rows=250):
    rng = np.random.default_rng(seed)
    return np.c_[0.0195 * rng.standard_normal(rows), 0.01 * rng.standard_t(4, rows)]


@pytest.mark.may_warn("too few for their tail")
def test_compare_counts_the_rows_in_the_tail():
    """At 0.99 the normal asset's CVaR is 5.197%, and the other's 5.221%."""
    problem = jk.Portfolio.from_returns(calm_and_wild(0), risk=jk.CVaR(0.99))
    decisions = {"normal": [1, 0], "wild": [0, 1]}
    results = [jk.compare(problem, decisions, data=calm_and_wild(seed), seed=seed) for seed in SEEDS]
    assert_covers(["normal" in one.contenders for one in results])
    assert not any("95%" in str(one).partition("\n\n")[0] for one in results)
    assert "95% confidence" in str(jk.compare(problem, decisions, data=calm_and_wild(0, 1000)))


@pytest.mark.slow
@pytest.mark.may_warn("too few for their tail")
def test_compare_makes_few_false_claims_under_a_steep_utility():
    """The truth is a long table, in which a few crashes make the wild asset the worse one."""
    table = calm_and_wild(1, 20_000).clip(-0.25)
    losses = ((1 + table) ** -19.0).mean(axis=0)
    problem, rng = jk.Portfolio.from_returns(table, utility=jk.CRRA(20)), np.random.default_rng(2)
    names, held = ["normal", "wild"], []
    for seed in SEEDS:
        result = jk.compare(problem, dict(zip(names, np.eye(2), strict=True)), data=rng.choice(table, 250), seed=seed)
        is_true = (result.table["upper"] >= (losses - losses.min()) / 19).all()
        held.append((is_true and names[losses.argmin()] in result.contenders) or "95%" not in str(result))
    assert_covers(held)


@pytest.mark.may_warn("rests on about")
def test_compare_draws_until_it_sees_a_simulators_tail():
    case = hard_cases.simulated()
    assert case.value([138]) == pytest.approx(155.0, abs=0.1) and case.value([143]) == pytest.approx(144.8, abs=0.1)
    results = [jk.compare(case.problem, {"138": [138], "143": [143]}, seed=seed) for seed in range(12)]
    assert all("143" in one.contenders for one in results)  # With one sample, a third of the seeds ruled it out.


@pytest.mark.slow
@pytest.mark.may_warn("rests on about")
def test_the_vss_draws_until_it_sees_a_simulators_tail():
    case = hard_cases.simulated(137, bounds=(137, np.inf))
    assert case.gap == pytest.approx(18.13, abs=0.01)
    intervals = [jk.value_of_information(case.problem, seed=seed).vss_interval for seed in range(4)]
    assert all(low > 0 and high > 12 for low, high in intervals)


@pytest.mark.slow
@pytest.mark.may_warn("listed outcome", "rests on about", "candidate itself")
def test_gap_single_covers():
    assert_seldom_warns(assert_bounds_cover(jk.gap_single, hard_cases.skewed()))
    assert_bounds_cover(jk.gap_single, hard_cases.pgp2(), n=128)


@pytest.mark.slow
def test_two_stage_evaluate_covers_under_rare_outcomes():
    demand = jk.Independent(jk.Discrete([0, 500], [1 - 1e-3, 1e-3]), jk.Normal(0, 1))
    options = {"tolerance": 0.05, "method": "two-stage"}
    results = [jk.evaluate(lambda z: z.sum(axis=1), demand, seed=seed, **options) for seed in SEEDS]
    assert_covers([abs(one.estimate - 0.5) <= 0.05 for one in results])


def autoregressive(seed, rows=250):
    return signal.lfilter([0.8], [1, -0.6], np.random.default_rng(seed).standard_normal(rows + 50))[50:]


@pytest.mark.slow
@pytest.mark.parametrize("procedure", [jk.gap, jk.gap_single])
def test_a_nearly_optimal_plan_for_pgp2_gets_a_bound_and_no_warning(procedure):
    problem, plan = jk.examples.pgp2(), [1.5, 5, 5, 6]
    result = procedure(problem, plan)
    assert jk.exact_gap(problem, plan) <= result.upper < 0.5 and not result.warnings


def test_a_reserve_that_no_row_calls_on_is_not_ruled_out_with_confidence():
    problem, plans = hard_cases.simulated().problem, {"lean": [138], "safe": [143]}
    rows = np.random.default_rng(0).normal(100, 10, (250, 1))
    assert rows.max() < 138
    with pytest.warns(jk.JKWarning, match="the same amount in every row"):
        assert "confidence" not in str(jk.compare(problem, plans, data=rows)).splitlines()[0]


@pytest.mark.slow
def test_the_bootstrap_allows_for_near_rivals():
    case = hard_cases.near_rivals()
    samples = (case.problem.scenarios.sample(250, seed=seed) for seed in SEEDS)
    ends = [jk.bootstrap(case.problem, rows, resamples=500, block=1).interval for rows in samples]
    assert_covers([low <= case.value(case.best) <= high for low, high in ends], 0.97)


@pytest.mark.slow
@pytest.mark.may_warn("too few to show")
def test_the_bootstrap_covers_on_dependent_and_on_skewed_rows():
    def covers(rows, truth, seed):
        low, high = jk.bootstrap(np.mean, rows, resamples=500, seed=seed).interval
        return low <= truth <= high

    assert_covers([covers(autoregressive(seed), 0, seed) for seed in SEEDS], 0.93)
    skewed = np.random.default_rng(0).lognormal(size=(len(SEEDS), 30))
    assert_covers([covers(skewed[seed], math.exp(0.5), seed) for seed in SEEDS], 0.93)


def test_the_interval_of_a_mean_spans_the_bootstrap_t():
    rows, rng = np.exp(stats.norm.ppf((np.arange(30) + 0.5) / 30)), np.random.default_rng(4)
    resampled = rng.choice(rows, (100_000, 30))
    t = (resampled.mean(axis=1) - rows.mean()) / resampled.std(axis=1)
    result = jk.bootstrap(np.mean, rows, resamples=20_000, block=1)
    level = stats.norm.cdf(stats.t.ppf(0.025, 29) * math.sqrt(30 / 29))
    assert result.interval[1] - rows.mean() == pytest.approx(-np.quantile(t, level) * rows.std(), rel=0.05)


@pytest.mark.slow
@pytest.mark.may_warn("too few to show", "about optimal")
def test_gap_from_data_covers_on_dependent_rows():
    problem = hard_cases.corners(1).problem
    results = [jk.gap_from_data(problem, [1], 0.18 + autoregressive(seed), resamples=400, seed=seed) for seed in SEEDS]
    assert_covers([one.upper >= 0.18 for one in results])


@pytest.mark.may_warn("rests on about")
@pytest.mark.parametrize("stock", [120, 126, 130, 150])
def test_a_far_kink_is_no_infinite_variance(stock):
    problem = hard_cases.simulated().problem
    assert not any("infinite" in text for text in jk.gap(problem, [stock], n=400).warnings)
    assert not any("infinite" in text for text in jk.evaluate(problem, [stock], n=400).warnings)


def lazy_solver(rows):
    x = np.array([rows.mean() + 3])
    return x, squared_error(x, rows).mean()


def squared_error(x, rows):
    return (rows[:, 0] - x[0]) ** 2


@pytest.mark.may_warn("unchecked", "beats the solver", "ordering", "cannot be trusted", "no variation", "about optimal")
@pytest.mark.parametrize(
    "procedure",
    [
        jk.gap,
        jk.gap_single,
        lambda problem, x: jk.gap_from_data(problem, x, np.arange(40.0)[:, None] % 3 - 1, resamples=20),
        lambda problem, x: jk.certify(problem, x, tolerance=0.1, max_scenarios=2000),
        lambda problem, x: jk.estimate(jk.replicate(problem, x)),
    ],
)
def test_a_result_that_is_not_valid_gives_no_bound(procedure):
    result = procedure(jk.ExternalProblem(jk.Normal(0, 1), lazy_solver, squared_error), [1])
    assert result.upper == math.inf and json.loads(json.dumps(result.to_dict()))["upper"] is None
    assert "at most" not in str(result) and "confidence" not in str(result)


def loose_solver(rows):
    x = rows.mean(axis=0)
    return x, (value := squared_error(x, rows).mean()), value - 50


@pytest.mark.may_warn("did not converge")
def test_no_estimate_is_shown_that_is_mostly_slack():
    result = jk.gap(jk.ExternalProblem(jk.Normal(0, 1), loose_solver, squared_error), [1])
    assert math.isnan(result.estimate) and math.isnan(result.gap) and 51 <= result.upper < 52
    assert re.search("estimate +none", str(result))


@given(
    st.floats(-1e9, 1e9).map(lambda v: round(v, 12)),
    st.sampled_from([0, 1e-9, 0.02, 0.7, 400]),
    st.sampled_from([-1, 1]),
)
def test_a_printed_bound_is_rounded_outwards(value, error, side):
    for text in (to_digits(value, 3, side), to_error(value, error, side=side)):
        assert side * (float(text.replace(",", "")) - value) >= -1e-10 * abs(value)


def test_the_sentence_and_the_table_show_one_bound():
    for seed in range(5):
        result = jk.gap(jk.examples.apl1p(), [1000, 1000], n=40, sampler="iid", seed=seed)
        shown = re.search(r"at most (\S+) from", str(result))[1]
        assert re.search(rf"upper bound \(95%\) +{shown}\n", str(result))
        assert result.upper <= float(shown.replace(",", "")) <= 1.01 * result.upper


def first_sentence(result):
    return str(result).partition("\n")[0]


def test_the_first_sentence_says_what_the_best_is_best_on():
    table = jk.examples.returns()
    problem = jk.Portfolio.from_returns(table, utility=jk.CRRA(5))
    for result in (
        jk.gap(problem, "equal", n=400),
        jk.optimal_value(problem, n=400),
        jk.gap_single(problem, "equal"),
        jk.certify(problem, "equal", tolerance="5bp"),
        jk.solve(problem),
        jk.compare(problem, {"equal": "equal", "bonds": {"Bonds": 1}}),
    ):
        assert "in hindsight on the table's 240 rows" in first_sentence(result)
    assert "normal model of the table's 240 rows" in first_sentence(
        jk.solve(jk.Portfolio.from_returns(table, "normal"))
    )
    assert "hindsight" not in str(jk.gap_from_data(problem, "equal", resamples=50))
    assert first_sentence(jk.fit(problem, resamples=50)).startswith("If the future is like these 240 rows")


def test_fit_does_not_measure_its_lead_against_an_earlier_fit():
    table = jk.examples.returns()
    held = jk.solve(jk.Portfolio.from_returns(table[:-6], utility=jk.CRRA(5)))
    problem = jk.Portfolio.from_returns(table, utility=jk.CRRA(5), previous=held.x, turnover=2)
    assert jk.fit(problem, resamples=50).rival == "equal weights"
    with pytest.warns(jk.JKWarning, match="rival is about optimal on these rows"):
        assert "cannot tell which is better" in str(jk.fit(problem, rival=held, resamples=50))


def test_fit_says_that_data_replace_a_given_distribution():
    problem = jk.Portfolio(jk.Normal([1.01, 1.0], 0.001 * np.eye(2)), jk.CRRA(5))
    assert "means and covariances are not used" in jk.fit(problem, calm_and_wild(0), resamples=50).notes[0]


def test_solve_batch_takes_net_returns_and_each_samples_means():
    table = jk.examples.returns()
    halves, options = [table[:120], table[120:]], {"risk": jk.Variance(), "min_return": 0.006}
    result = jk.solve_batch(jk.Portfolio.from_returns(table, **options), halves)
    for half, x in zip(halves, result.x, strict=True):
        np.testing.assert_allclose(x, jk.exact(jk.Portfolio.from_returns(half, **options)).x, atol=1e-6)
        assert half.mean() @ x >= 0.006 - 1e-9
    utility = jk.Portfolio.from_returns(table, utility=jk.CRRA(5))
    np.testing.assert_allclose(
        jk.solve_batch(utility, halves).x, jk.solve_batch(utility, [1 + one for one in halves]).x
    )
    with pytest.raises(jk.InputError, match="sample 1"):
        jk.solve_batch(jk.Portfolio.from_returns(table, **options), [table[:120], table[120:] - 0.05])


def test_one_terrible_decision_ties_no_others():
    problem = stock_program(jk.Discrete([1e4, 2e4, 1e5], [0.3, 0.4, 0.3]), 1e9)
    result = jk.compare(problem, {"none": [0], "enough": [1e5], "more": [1e5 + 3000]})
    assert result.contenders == ("enough",) and result.table["gap"]["more"] == pytest.approx(3000)


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12])
def test_an_exact_vss_with_costs_far_apart(penalty):
    result = jk.value_of_information(stock_program(jk.Discrete([90, 100, 110], [0.3, 0.4, 0.3]), penalty, 0.001))
    assert result.vss == pytest.approx(3 * penalty - 0.01, rel=1e-9) and result.evpi == pytest.approx(0.01)


def test_a_warning_quotes_the_models_own_probability():
    """With so few draws, even the sampler's larger share leaves the outcome rare."""
    model = hard_cases.rare_outcome().problem._inner
    subject = Subject(
        model, sampling_for(model, "lhs+importance", np.array([120.0]), of_gap=False), 16, np.array([120.0])
    )
    unseen = subject.hidden_in_mean(120).unseen
    assert "probability 1e-06" in unseen.doubt and unseen.effect == pytest.approx(900, rel=0.01)


def test_a_seeded_comparison_does_not_depend_on_earlier_calls():
    """Many rows tie in their difference, so a solver's last digits could order them."""
    rows = np.random.default_rng(0).uniform(50, 150, (200, 2))

    def made():
        return jk.TwoStageLP([1, 1], [3.1, 2.3], np.eye(2), np.eye(2), [0, 0], jk.Empirical(rows), [("h", 0), ("h", 1)])

    used, decisions = made(), {"low": [90.3, 99.1], "high": [110.7, 104.9]}
    jk.gap(used, [60, 140], n=40)
    jk.compare(used, {"other": [70, 70], "high": decisions["high"]}, n=500)
    first, second = (jk.compare(problem, decisions, n=500) for problem in (made(), used))
    np.testing.assert_allclose(first.table["upper"], second.table["upper"], rtol=1e-9)
