"""fit with a method of the user's own, and what its result and page show."""

from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.feature_selection import VarianceThreshold
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline

import jkengine as jk
from tests.helpers import ROOT
from tests.markets import best_names

TABLE = jk.examples.returns()
OPTIONS = {"risk": jk.CVaR(0.9), "bounds": (0, 0.5)}
PROBLEM = jk.Portfolio.from_returns(TABLE, **OPTIONS)


class InverseVariance:
    steps = 100  # As an iterative method might have. That makes it no pipeline.

    def fit(self, table):
        weights = (1 / table.var()).iloc[::-1] ** 0.25
        self.weights_ = weights / weights.sum()


def test_the_solver_as_a_method_gives_the_plain_result():
    plain = jk.fit(PROBLEM, resamples=40)
    own = jk.fit(PROBLEM, method=lambda table: jk.exact(jk.Portfolio.from_returns(table, **OPTIONS)), resamples=40)
    assert own.x == pytest.approx(plain.x, abs=1e-9) and own.more_rows is None and own.method == "the method"
    assert (own.value, own.held_out_value) == pytest.approx((plain.value, plain.held_out_value), rel=1e-4)
    assert plain.upper <= own.upper < 2 * plain.upper


def test_a_method_is_cross_validated_as_by_hand():
    result, parts = jk.fit(PROBLEM, method=best_names, resamples=20), np.split(np.arange(240), 10)
    losses = np.concatenate([-TABLE.iloc[part] @ best_names(TABLE.drop(TABLE.index[part])) for part in parts])
    assert -result.held_out_value == pytest.approx(np.sort(losses)[-24:].mean())
    assert result.upper > jk.exact_gap(PROBLEM, result.x) > 0 and "from best_names" in str(result)


def test_an_estimator_may_be_the_rival_and_is_left_unfitted():
    estimator = InverseVariance()
    ahead = jk.fit(PROBLEM, method=best_names, rival=estimator, resamples=40)
    behind = jk.fit(PROBLEM, method=estimator, rival=best_names, resamples=40)
    assert ahead.advantage == pytest.approx(-behind.advantage, rel=0.2) and not hasattr(estimator, "weights_")
    assert ahead.rival == "InverseVariance" and behind.weights.idxmax() == TABLE.var().idxmin()
    assert ahead.rival_x == pytest.approx(behind.x)


def test_a_pipeline_holds_nothing_of_the_assets_that_it_drops():
    class Equal(BaseEstimator):
        def fit(self, table, y=None):
            self.weights_ = np.full(table.shape[1], 1 / table.shape[1])

    least = 0.03**2
    found = jk.fit(PROBLEM, method=make_pipeline(VarianceThreshold(least), Equal()), resamples=20)
    is_kept = TABLE.var(ddof=0) > least
    assert not is_kept.all() and list(found.weights) == pytest.approx(list(is_kept / is_kept.sum()))


def test_a_method_sees_the_assets_own_returns_beside_a_benchmark():
    seen = []
    problem = jk.Portfolio.from_returns(TABLE, benchmark="Stocks", risk=jk.StandardDeviation())
    jk.fit(problem, method=lambda table: seen.append(table) or "equal", resamples=20)
    assert seen[0].to_numpy() == pytest.approx(TABLE.drop(columns="Stocks").to_numpy()) and len(seen) == 41


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda table: 1 / 0 if table.duplicated().any() else "equal", "On resample 1 of 20.*ZeroDivisionError"),
        (lambda table: {"Gold": 1} if 200 < len(table) < 240 else "equal", "without fold 1 of 10.*Gold is 1, above"),
        (lambda table: np.full(6, np.nan), "On all the rows"),
        ([0.5, 0.5], "method must be a function"),
        (InverseVariance, "method must be a function"),
    ],
)
def test_a_method_that_fails_is_told_where(method, message):
    with pytest.raises(jk.JKError, match=message):
        jk.fit(PROBLEM, method=method, resamples=20)


def test_the_page_shows_dates_limits_the_rival_and_years(tmp_path):
    problem = jk.Portfolio.from_returns(TABLE, constraints="Gold <= 5%", max_assets=4, **OPTIONS)
    result = jk.fit(problem, rival={"Stocks": 0.5, "Property": 0.5}, resamples=20)
    returns = TABLE @ result.weights
    assert result.yearly["return"]["2008"] == pytest.approx((1 + returns["2008"]).prod() - 1)
    assert result.yearly["volatility"]["all"] == pytest.approx(returns.std() * 12**0.5, rel=1e-3)
    assert result.yearly["return"]["all"] == pytest.approx((1 + returns).prod() ** (1 / 20) - 1, rel=1e-3)
    page = jk.plots.page(result, tmp_path / "fit.html").read_text(encoding="utf-8")
    for words in ("2001-01-01 to 2020-12-01", "Gold &lt;= 5%", "max_assets = 4", "from 0% to 50%", "the rival: return"):
        assert words in page
    assert jk.fit(problem, TABLE.to_numpy()[:200], resamples=20).yearly is None


def test_years_are_the_portfolios_own_and_skip_holes():
    table = pd.concat([TABLE[:60], TABLE[150:]])
    result = jk.fit(jk.Portfolio.from_returns(table, benchmark="Stocks", risk=jk.StandardDeviation()), resamples=20)
    returns = table[list(result.names)] @ result.weights
    assert result.yearly["return"]["2002"] == pytest.approx((1 + returns["2002"]).prod() - 1)
    assert result.yearly["volatility"]["all"] == pytest.approx(returns.std() * 12**0.5, rel=1e-2)


def test_weights_that_were_fitted_beforehand_are_warned_of():
    best = jk.exact(PROBLEM).x
    with pytest.warns(jk.JKWarning, match="Do all the fitting inside"):
        assert jk.fit(PROBLEM, method=lambda table: best, resamples=40).upper > jk.fit(PROBLEM, resamples=40).upper / 3


def test_a_rival_may_break_the_limits():
    assert "Gold is 1, above its upper bound" in jk.fit(PROBLEM, rival={"Gold": 1}, resamples=20).notes[1]


def test_the_manuals_walk_forward_recipe():
    """Where skfolio is not installed, scikit-learn's splitter gives the same windows."""
    page = (ROOT / "docs" / "fixed-data.md").read_text(encoding="utf-8")
    recipe, names = page.split("```python needs-skfolio\n")[1].split("```")[0], {"jk": jk, "table": TABLE}
    if find_spec("skfolio") is None:
        recipe = recipe.replace("from skfolio.model_selection import WalkForward", "")
        names["WalkForward"] = lambda test_size, train_size: TimeSeriesSplit(
            10, max_train_size=train_size, test_size=test_size
        )
    exec(recipe, names := names | {"problem": PROBLEM})
    last = jk.exact(jk.Portfolio.from_returns(TABLE[-132:-12], **OPTIONS)).weights
    assert len(names["earned"]) == 120
    pd.testing.assert_series_equal(names["earned"][-12:], TABLE[-12:] @ last, atol=1e-8)
