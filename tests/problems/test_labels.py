"""Whatever can carry labels is matched by name."""

import numpy as np
import pandas as pd
import pytest

import jkengine as jk

NAMES = ["AAA", "BBB", "CCC"]
TABLE = pd.DataFrame(np.random.default_rng(0).normal([0.03, 0.02, 0.01], 0.01, (60, 3)), columns=NAMES)
CAPS = {"CCC": 0.9, "BBB": 0.5, "AAA": 0.1}


@pytest.mark.parametrize("caps", [pd.Series(CAPS), CAPS, {"bbb ": 0.5, "AAA": 0.1}])
def test_bounds_of_a_portfolio(caps):
    assert jk.exact(jk.Portfolio.from_returns(TABLE, bounds=(0, caps))).x == pytest.approx([0.1, 0.5, 0.4])
    assert jk.FixedMix(jk.Empirical(1 + TABLE), 2, jk.Log(), bounds=(0, caps)).domain.upper[:2].tolist() == [0.1, 0.5]


@pytest.mark.parametrize("caps", [pd.Series({"AAA": 1, "BBB": 1, "CCD": 1}), pd.Series({"X": 1, "Y": 1, "Z": 1})])
def test_a_bound_on_an_unknown_asset_is_refused(caps):
    with pytest.raises(jk.InputError, match="not one of AAA, BBB, CCC"):
        jk.Portfolio.from_returns(TABLE, bounds=(0, caps))


def test_names_in_another_order_reorder_the_assets_and_new_ones_rename_them():
    problems = [
        jk.Portfolio.from_returns(TABLE, names=NAMES[::-1]),
        jk.Portfolio(jk.Empirical(1 + TABLE), names=NAMES[::-1]),
        jk.Portfolio(jk.Normal(1 + TABLE.mean(), TABLE.cov()), names=NAMES[::-1]),
        jk.Portfolio(jk.LogNormal(TABLE.mean(), TABLE.cov()), names=NAMES[::-1]),
    ]
    for problem in problems:
        assert jk.exact(problem).x.tolist() == jk.solve(problem, n=400).x.tolist() == [0, 0, 1]
    assert jk.exact(jk.Portfolio.from_returns(TABLE, names=["x", "y", "z"])).x.tolist() == [1, 0, 0]


def test_a_solution_of_the_same_assets_in_another_order():
    best = jk.exact(jk.Portfolio.from_returns(TABLE[NAMES[::-1]]))
    assert jk.exact_gap(jk.Portfolio.from_returns(TABLE), best) == 0


def test_weights_follow_the_rows_index():
    values, chances = pd.Series({"low": 1.0, "high": 5.0}), pd.Series({"high": 0.9, "low": 0.1})
    assert jk.Discrete(values, chances).weights.tolist() == [0.1, 0.9]
    assert jk.Empirical(values.to_frame(), chances).weights.tolist() == [0.1, 0.9]
    assert jk.Empirical(pd.DataFrame([1.0, 5.0]), pd.Series([0.1, 0.9]).sort_values(ascending=False)).weights[1] == 0.9
    with pytest.raises(jk.InputError, match="'hihg'"):
        jk.Discrete(values, pd.Series({"hihg": 0.9, "low": 0.1}))


def test_a_covariance_follows_its_mean():
    cov = pd.DataFrame(np.diag([1.0, 2.0, 3.0]))
    assert np.diag(jk.Normal(pd.Series([0.0, 0, 0]), cov.iloc[[2, 0, 1], [1, 2, 0]]).cov).tolist() == [1, 2, 3]


def distance(x, xi, centre):
    return ((x - centre - xi) ** 2).sum()


@pytest.mark.slow
def test_a_problems_domain_parameters_and_data():
    lower, upper = pd.Series({"b": -1.0, "a": -2.0}), pd.Series({"a": 3.0, "b": 30.0})
    noise = jk.Empirical(pd.DataFrame({"u": [0.0], "v": [0.0]}))
    problem = jk.Problem(
        distance, noise, jk.Box(lower, upper), parameters=pd.Series({"b": 7, "a": 5}), names=["a", "b"]
    )
    assert (problem.domain.lower.tolist(), problem.domain.upper.tolist()) == ([-2, -1], [3, 30])
    assert jk.solve_batch(problem, [pd.DataFrame({"v": [10.0], "u": [-4.0]})]).x[0] == pytest.approx([1, 17])
    unnamed = jk.Problem(distance, noise, jk.Box(lower, upper), parameters=pd.Series({"a": 5, "b": 7}))
    for candidate in ({"a": 3, "b": 7}, {"x0": 7, "x1": 3}):
        assert jk.evaluate(unnamed, candidate, n=2).estimate == 4


def test_every_array_of_a_linear_program():
    """The farmer, with each argument in an order of its own."""
    crops, rows, trades = ["wheat", "corn", "beet"], ["need wheat", "need corn", "sell beet"], list("abcdef")
    w = pd.DataFrame([[1, 0, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 0, 0, -1, -1]], rows, trades)
    yields = pd.DataFrame([[3.0, 3.6, 24], [2.5, 3.0, 20], [2.0, 2.4, 16]], columns=crops)
    problem = jk.TwoStageLP(
        c=pd.Series({"beet": 260, "wheat": 150, "corn": 230}),
        q=pd.Series([238, 210, -170, -150, -36, -10], trades),
        T=pd.DataFrame(0, rows[::-1], crops[::-1]),
        W=w.iloc[[2, 0, 1], ::-1],
        h=pd.Series([200, 240, 0], rows),
        scenarios=jk.Empirical(yields),
        random={"corn": ("T", 1, 1), "beet": ("T", 2, 2), "wheat": ("T", 0, 0)},
        recourse_bounds=(0, {"e": 6000}),
        A=pd.DataFrame([[1, 1, 1], [1, 0, 0]], ["land", "rule"], ["corn", "beet", "wheat"]),
        b=pd.Series({"rule": 10, "land": 500}),
        senses=pd.Series({"land": "<=", "rule": ">="}),
        bounds=(0, pd.Series({"corn": 90, "beet": 300, "wheat": 200})),
        names=crops,
    )
    best = jk.exact(problem)
    assert best.value == pytest.approx(-108390) and best.x == pytest.approx([170, 80, 250])


def test_levels_with_named_columns():
    levels = pd.DataFrame({"t": [3, 1], "q": [9, 7], "h": [5, 3]})
    assert jk.estimate(levels, "adaptive", k=2).estimate == pytest.approx(4 / 3)
