"""fit and frontier where people overfit, against markets whose truth is known."""

import numpy as np
import pytest
from scipy import stats

import jkengine as jk
from jkengine._front import inner_of
from jkengine.engine.settings import Settings
from jkengine.estimators.dependence import Spells
from jkengine.procedures.fitting.refits import Refits
from tests.helpers import assert_covers
from tests.markets import Market, best_names, hierarchical, measured, objective, regression, shocks, shrunk

LEAST = 0.95 - 3 * (0.95 * 0.05 / 300) ** 0.5


@pytest.mark.parametrize(
    ("aim", "market"),
    [
        ("log utility", Market(12, 240, means=2.6)),
        pytest.param("log utility", Market(50, 120, means=2.6), marks=pytest.mark.slow),
        pytest.param("variance", Market(5, 240, "own GARCH"), marks=pytest.mark.slow),
    ],
)
def test_ordinary_markets_are_covered_with_few_warnings(aim, market):
    found = measured(market.case(aim), 300, seed=7, resamples=100)
    assert min(found.covers, found.value_covers, found.lead_covers) >= LEAST
    assert found.warns <= 0.1 and found.false_lead <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: Market(50, 40, floor=-0.15).case("variance"),
        lambda: Market(25, 60, floor=-1).case("shortfall"),
        lambda: regression(33, 30),
    ],
    ids=["variance", "shortfall", "regression"],
)
def test_a_perfect_fit_is_covered(make):
    found = measured(make(), 300, seed=7, resamples=20)
    assert min(found.covers, found.value_covers, found.lead_covers) >= LEAST and found.false_lead <= 0.05


def test_more_assets_than_rows_is_said_in_plain_words():
    market = Market(150, 120, floor=-0.05)
    with pytest.warns(jk.JKWarning, match="fitted almost perfectly.*more rows, fewer assets, no short sales"):
        result = jk.fit(market.case("variance").draw(np.random.default_rng(0)), resamples=20)
    truth = objective("variance", *market.returns(result.x))
    assert result.in_sample_value > truth / 20 and 0.5 < result.held_out_value / truth < 2
    assert 0.5 < result.value / truth < 2 and result.advantage_interval[0] < 0


@pytest.mark.parametrize("risk", [jk.Variance(), jk.CVaR(0.9)])
def test_the_held_out_value_is_that_of_cross_validation_by_hand(risk):
    rows = 1 + Market(6, 200).sample(np.random.default_rng(0))
    parts = np.split(np.arange(200), 10)
    xs = [jk.exact(jk.Portfolio(jk.Empirical(np.delete(rows, part, axis=0)), risk=risk)).x for part in parts]
    losses = np.sort(np.concatenate([1 - rows[part] @ x for part, x in zip(parts, xs, strict=True)]))
    result = jk.fit(jk.Portfolio(jk.Empirical(rows), risk=risk), resamples=20)
    assert -result.held_out_value == pytest.approx(losses.var() if risk == jk.Variance() else losses[-20:].mean())


def test_no_refit_depends_on_a_row_that_it_lacks():
    """Many portfolios have no shortfall on these rows, so a start would decide among them."""
    rows = 1 + Market(30, 40).sample(np.random.default_rng(0))
    found = []
    for first in (rows[0], rows[0, ::-1]):
        changed = np.vstack([first, rows[1:]])
        model = inner_of(jk.Portfolio(jk.Empirical(changed), risk=jk.Shortfall(0, 1), bounds=(-1, 1)))
        refits = Refits.of(changed, 40, 0, Settings())
        lacks = np.concatenate([(picks != 0).all(axis=1) for _, picks in refits.picks()])
        found.append(np.vstack([refits.solve(model).x[lacks], refits.folds(30).solve(model, Settings()).x[:1]]))
    assert len(found[0]) > 5
    np.testing.assert_allclose(*found, atol=1e-9)


def test_a_frontier_with_more_assets_than_rows_delivers_a_risk():
    market = Market(44, 40, floor=-0.5)
    problem = market.portfolio(jk.Empirical(1 + market.sample(np.random.default_rng(0))))
    with pytest.warns(jk.JKWarning, match="fitted almost perfectly|rows are few"):
        result = jk.frontier(problem, points=3, resamples=20, candidate=market.efficient(1e4))
    least, truth = result.table.iloc[0], market.returns(result.weights.iloc[0].to_numpy())[1] ** 0.5
    assert least["promised_risk"] < truth / 10 and truth / 2 < least["delivered_risk"]
    assert least["risk_low"] < truth < least["risk_high"] and not result.distinguishable


@pytest.mark.slow
def test_an_efficient_candidate_between_two_points_is_not_rejected():
    market, rng = Market(2, 4000, means=10), np.random.default_rng(0)
    verdicts = {0.8: [], 0.2: []}
    for run in range(40):
        problem = market.portfolio(jk.Empirical(1 + market.sample(rng)), risk=jk.Variance())
        for share in [0.8, 0.2][: 1 + (run < 5)]:
            result = jk.frontier(problem, points=3, resamples=20, candidate=[share, 1 - share], block=1, seed=run)
            verdicts[share].append(result.distinguishable)
    assert np.mean(verdicts[0.8]) <= 0.05
    assert all(verdicts[0.2])  # It has more risk and a lower mean than equal weights.


@pytest.mark.parametrize(
    ("aim", "market", "words"),
    [("variance", Market(3, 2000, "t(3)"), "heavy tail"), ("CRRA 20", Market(3, 120), "too few for their tail")],
)
def test_tails_that_the_rows_may_lack_are_warned_of(aim, market, words):
    with pytest.warns(jk.JKWarning, match=words):
        jk.fit(market.case(aim).draw(np.random.default_rng(0)), resamples=20)


def test_memory_in_an_asset_that_is_not_held_is_found():
    rng = np.random.default_rng(0)
    smoothed = -0.05 + 0.01 * shocks(rng, "AR(1)", 240, 1)
    rows = 1 + np.c_[rng.normal(0.005, 0.01, (240, 2)), smoothed]
    result = jk.fit(jk.Portfolio(jk.Empirical(rows), risk=jk.MeanRisk(jk.Variance(), 5)), resamples=20)
    assert result.stability["held"][2] == 0 and result.block > 1


def test_each_fold_meets_a_least_return_on_its_own_means():
    rows = Market(20, 100).sample(np.random.default_rng(0))

    def make(rows, least):
        return jk.Portfolio.from_returns(rows, risk=jk.Variance(), min_return=least)

    least, parts = np.sort(rows.mean(axis=0))[-6], np.split(np.arange(100), 10)
    held = np.concatenate([rows[part] @ jk.exact(make(np.delete(rows, part, axis=0), least)).x for part in parts])
    with pytest.warns(jk.JKWarning, match="mean returns"):
        result = jk.fit(make(rows, least), resamples=20)
    eased = jk.exact(make(rows, least - 1.64 * (rows @ result.x).std() / 10))
    assert (
        -result.held_out_value == pytest.approx(held.var()) and result.upper > eased.value - result.in_sample_value > 0
    )


@pytest.mark.may_warn("fitted almost perfectly")
def test_a_far_target_leaves_no_confidence():
    market = Market(5, 100)
    problem = market.portfolio(jk.Empirical(1 + market.sample(np.random.default_rng(0))), risk=jk.Shortfall(-0.08, 2))
    with pytest.warns(jk.JKWarning, match="too few for their tail|Every resample"):
        assert "Roughly" in str(jk.fit(problem, resamples=20))
    with pytest.warns(jk.JKWarning, match="too few for their tail"):
        jk.frontier(problem, points=2, resamples=20)


def test_spells_are_told_apart_by_whether_assets_share_them():
    rng = np.random.default_rng(0)
    calm, shared, own = (Spells.of(shocks(rng, law, 4000, 10)) for law in ("normal", "GARCH", "own GARCH"))
    assert max(calm.common, calm.own, shared.own) < 1.5 < 2.5 < min(shared.common, own.own)


def test_the_exposure_of_a_variance_to_all_volatilities_is_twice_itself():
    rows, x = Market(4, 300).sample(np.random.default_rng(0)), np.array([0.5, 0.4, 0.3, -0.2])
    assert Spells.exposure(rows, x, 2 * (rows - rows.mean(axis=0)) @ x).sum() == pytest.approx(2 * (rows @ x).var())


@pytest.mark.slow
@pytest.mark.parametrize(("method", "aim"), [(shrunk, "variance"), (best_names, "CVaR"), (hierarchical, "deviation")])
def test_a_method_is_covered(method, aim):
    found = measured(Market(8, 240).case(aim), 300, seed=7, resamples=20, method=method)
    assert min(found.covers, found.value_covers) >= LEAST and found.width < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "market"), [(lambda table: [0.6, 0.4], Market(2, 240)), (best_names, Market(50, 120, means="equal"))]
)
def test_a_method_near_the_optimum_or_among_ties_is_covered(method, market):
    found = measured(market.case("mean–variance"), 300, seed=7, resamples=40, method=method)
    assert found.covers >= LEAST and found.false_lead <= 0.05


@pytest.mark.may_warn("fitted almost perfectly")
def test_folds_keep_more_rows_than_variables():
    """Ten folds would leave exactly 90 rows, on which least squares is thousands of times worse."""
    case = regression(90, 100)
    result = jk.fit(case.draw(np.random.default_rng(0)), resamples=20, block=1)
    assert 1 < result.upper / (case.value(result.x) - case.best) < 30


@pytest.mark.slow
def test_a_heavy_tail_is_found_under_importance_sampling_too():
    problem = jk.Problem(lambda x, z: (x[0] - z[0]) ** 2, stats.pareto(1.5), jk.Box(0, 10))
    with pytest.warns(jk.JKWarning) as caught:
        jk.solve_sequential(problem, tolerance=5.0, sampler="iid+importance", max_scenarios=20_000)
    assert any("variance is infinite" in str(one.message) for one in caught)


@pytest.mark.slow
@pytest.mark.may_warn("fitted almost perfectly", "rows are few")
def test_a_frontier_of_noise_reaches_down_to_the_common_mean():
    """Every portfolio has the same true mean, so all that a point promises beyond it is luck."""
    market, hits = Market(30, 60, means="equal", floor=-0.5), []
    for run in range(300):
        rows = jk.Empirical(1 + market.sample(np.random.default_rng([7, run])))
        result = jk.frontier(market.portfolio(rows, risk=jk.StandardDeviation()), points=3, resamples=20, block=1)
        mean = market.returns(result.weights.to_numpy()[1])[0].mean()
        hits.append(result.table["return_low"][1] <= mean)
    assert_covers(hits, 0.975)
