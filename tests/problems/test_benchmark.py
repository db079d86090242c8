"""A benchmark and a budget, against CVXPY and against subtracting by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jkengine as jk
from jkengine.cli.main import app
from tests.mandates import RISKS, cvxpy_optimum, market, random_case

TABLE = jk.examples.returns()
ASSETS, INDEX = TABLE.drop(columns="Stocks"), TABLE["Stocks"]
TRACKING = {"risk": jk.StandardDeviation()}


@pytest.mark.may_warn("no effect")
@pytest.mark.parametrize("name", RISKS)
def test_weights_make_every_risk_an_active_one(name):
    for seed in range(4):
        returns, options, rows = random_case(seed, name, d=6, n=80)
        options = {key: value for key, value in options.items() if key != "min_return"}
        options |= {"benchmark": np.array([0.9, -0.2, 0.1, 0.1, 0.1, 0]), "min_return": -returns.std()}
        ours = jk.exact(jk.Portfolio.from_returns(returns, **options)).value
        assert ours == pytest.approx(cvxpy_optimum(returns, options, rows)[0], abs=1e-6 * returns.std())


@pytest.mark.parametrize("name", RISKS)
def test_a_market_neutral_book(name):
    returns = market(np.random.default_rng(0), 120, 6)
    options = {"risk": RISKS[name], "budget": 0, "bounds": (-0.5, 0.5), "leverage": 1.5, "min_return": 0.002}
    best = jk.exact(jk.Portfolio.from_returns(returns, **options))
    assert best.value == pytest.approx(cvxpy_optimum(returns, options, [])[0], abs=1e-7) and abs(best.x.sum()) < 1e-12


@pytest.mark.may_warn("rival is about optimal")
def test_procedures_take_a_market_neutral_book():
    problem = jk.Portfolio.from_returns(TABLE, risk=jk.MeanRisk(jk.Variance(), 3), budget=0, bounds=(-1, 1))
    best, nothing = jk.exact(problem), np.zeros(6)
    assert jk.exact_gap(problem, nothing) == pytest.approx(best.value) and jk.gap(problem, nothing).upper >= best.value
    assert jk.fit(problem, rival=nothing, resamples=20).x == pytest.approx(best.x, abs=1e-7)
    assert np.abs(jk.frontier(problem, points=3, resamples=20, candidate=nothing).weights.sum(axis=1)).max() < 1e-9
    with pytest.raises(jk.InputError, match="breaks the constraint budget = 0 by 1"):
        jk.gap(problem, "equal")


def test_a_series_is_matched_by_date_wherever_rows_come_in():
    by_hand = jk.Portfolio.from_returns(ASSETS.sub(INDEX, axis=0), **TRACKING)
    late = jk.exact(jk.Portfolio.from_returns(ASSETS.sub(INDEX, axis=0)[100:], **TRACKING)).x
    for table, benchmark in ((ASSETS, INDEX[::-1]), (TABLE, "stocks"), (ASSETS, INDEX.to_numpy())):
        problem = jk.Portfolio.from_returns(table, benchmark=benchmark, **TRACKING)
        best = jk.exact(problem)
        assert best.x == pytest.approx(jk.exact(by_hand).x) and "tracking error" in str(best)
    problem = jk.Portfolio.from_returns(ASSETS[:100], benchmark=INDEX, **TRACKING)
    assert jk.fit(problem, ASSETS[100:], resamples=20).x == pytest.approx(late, abs=1e-6)
    assert jk.solve_batch(problem, [ASSETS[100:]]).x[0] == pytest.approx(late, abs=1e-6)


def test_other_rows_need_their_dates_or_their_own_column():
    early, late = (part.reset_index(drop=True) for part in (TABLE[:120], TABLE[120:]))
    problem = jk.Portfolio.from_returns(early, benchmark="Stocks", **TRACKING)
    expected = jk.exact(jk.Portfolio.from_returns(late, benchmark="Stocks", **TRACKING)).value
    assert jk.solve_batch(problem, [late]).value[0] == pytest.approx(expected)
    assert jk.fit(problem, 1 + late, resamples=20).in_sample_value == pytest.approx(expected)
    with pytest.raises(jk.InputError, match="both need dates"):
        jk.fit(problem, late.drop(columns="Stocks"))
    with pytest.raises(jk.InputError, match="1 dates between the table's rows"):
        jk.Portfolio.from_returns(ASSETS.drop(ASSETS.index[9]), benchmark=INDEX, **TRACKING)


@pytest.mark.parametrize("model", ["empirical", "normal", "lognormal"])
def test_draws_and_truth_are_active_under_every_model(model):
    weights = {"Stocks": 0.6, "Bonds": 0.4}
    problem = jk.Portfolio.from_returns(TABLE, model, benchmark=weights, **TRACKING)
    expected = (TABLE.mean(axis=1) - TABLE[list(weights)] @ pd.Series(weights)).std()
    assert jk.gap(problem, "equal").estimate == pytest.approx(expected, rel=0.03)
    assert jk.solve(problem).weights[list(weights)].to_dict() == pytest.approx(weights, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"benchmark": INDEX[3:]}, "no return for 3 of the dates"),
        ({"benchmark": INDEX.resample("D").ffill()}, "Compound it"),
        ({"benchmark": (1 + INDEX).cumprod()}, "benchmark must hold net returns"),
        ({"benchmark": INDEX, "horizon": 3}, "horizon=1"),
        ({"benchmark": "SPY"}, "neither 'equal' nor a column"),
        ({"benchmark": {"Bonds": 60, "Gold": 40}}, "must sum to 1, not 100"),
        ({"benchmark": "equal", "risk": None}, "needs a risk"),
        ({"budget": 0}, r"such as \(-1, 1\)"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jk.InputError, match=message):
        jk.Portfolio.from_returns(ASSETS, **TRACKING | options)


def test_the_flags(tmp_path):
    TABLE.to_csv(tmp_path / "all.csv")
    ASSETS.to_csv(tmp_path / "assets.csv")
    INDEX.to_csv(tmp_path / "index.csv")
    (tmp_path / "weights.csv").write_text("asset,weight,index weight\nStocks,0,1\nGold,1,0\n")
    expected = jk.exact(jk.Portfolio.from_returns(ASSETS, benchmark=INDEX, risk=jk.CVaR(), max_assets=2)).value
    for table, *flags in (
        ("assets.csv", "--benchmark", tmp_path / "index.csv"),
        ("all.csv", "--benchmark", "Stocks"),
        ("all.csv", "--benchmark", tmp_path / "weights.csv", "--constraint", "Stocks <= 0"),
    ):
        arguments = ["solve", tmp_path / table, "--risk", "cvar:0.95", "--max-assets", 2, "--json", *flags]
        printed = CliRunner().invoke(app, list(map(str, arguments))).stdout
        assert json.loads(printed)["value"] == pytest.approx(expected)
