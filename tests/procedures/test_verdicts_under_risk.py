"""Verdicts allow for the error of a threshold, and for a tail that a sample lacks."""

import warnings

import numpy as np
import pytest

import jkengine as jk
from tests import tail_cases


def verdicts(problem, x, runs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jk.JKWarning)
        return np.array([jk.certify(problem, x, seed=seed, exact=False, **options).verdict for seed in range(runs)])


@pytest.mark.slow
def test_the_exact_optimum_is_not_outside():
    problem, x, gap = tail_cases.products(0.999, order=1, count=20)
    assert gap == 0 and "outside" not in verdicts(problem, x, 20, tolerance=0.6, max_scenarios=40_000)


def test_a_budget_that_cannot_hold_the_tail_decides_nothing():
    problem, x, gap = tail_cases.heavy_portfolio(0.999)
    with pytest.warns(jk.JKWarning, match="too little of this risk's tail"):
        result = jk.certify(problem, x, tolerance=100 * gap, max_scenarios=10_000)
    assert (result.verdict, result.lower, result.upper) == ("undecided", 0, np.inf)


def test_false_verdicts_are_rare_and_clear_cases_are_decided():
    problem, x, gap = tail_cases.heavy_portfolio(0.95)
    options = {"max_scenarios": 2**14, "sampler": "iid"}
    assert np.mean(verdicts(problem, x, 150, tolerance=1.0001 * gap, **options) == "outside") <= 0.05
    assert np.mean(verdicts(problem, x, 150, tolerance=0.9999 * gap, **options) == "within") <= 0.05
    assert np.mean(verdicts(problem, x, 20, tolerance=gap / 10, max_scenarios=2**17) == "outside") >= 0.9


def test_a_poor_threshold_is_no_gap(monkeypatch):
    """The candidate is optimal, but its threshold comes from a handful of scenarios."""
    monkeypatch.setattr("jkengine.sampling.laws._REFERENCE", (1, 8, 8))
    problem = tail_cases.heavy_portfolio(0.99)[0]
    best = np.array([4, 2, 1]) / 7
    assert "outside" not in verdicts(problem, best, 20, tolerance=1e-4, max_scenarios=2**16)
