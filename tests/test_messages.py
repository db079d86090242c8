"""Slips get a message that names their cause, and a keyword without effect gets a warning."""

import ast
from pathlib import Path

import numpy as np
import pytest

import jkengine as jk

ROWS = np.random.default_rng(0).normal(0.01, 0.04, (128, 3))
DEMAND = jk.Discrete([[1.0], [2.0], [4.0]], [0.5, 0.3, 0.2])


def program(random=(("h", 0),), **options):
    return jk.TwoStageLP([1, 1], [3], [[1, 1]], [[1]], [0], DEMAND, random, **options)


def portfolio():
    return jk.Portfolio.from_returns(ROWS)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: jk.Problem(lambda x, xi: x @ xi, jk.Empirical(ROWS), jk.Box(0, 1)),
            "Box of two numbers has one variable",
        ),
        (lambda: jk.Problem(lambda x, xi: x[2] * xi[0], DEMAND, jk.Box(0, 1)), "Box of two numbers has one variable"),
        (lambda: jk.Problem(lambda x, xi: x.sum(), DEMAND, jk.Box(0, 1), names=["a", "b"]), "Box of two numbers"),
        (lambda: jk.gap(jk.Problem(lambda x, xi: x.sum(), DEMAND, jk.Box(0, 1)), [0, 0]), "Box of two numbers"),
        (lambda: program(("h", 0)), r"write \[\('h', 0\)\]"),
        (lambda: jk.fit(program()), "probabilities of their own.*jk.exact"),
        (lambda: jk.fit(portfolio(), resamples=900_000_000), "resamples = 900,000,000 the result needs"),
        (lambda: jk.frontier(portfolio(), resamples=10**6, max_memory="64MB"), "the result needs"),
        (lambda: jk.gap(portfolio(), "equal", m=900_000_000), "m = 900,000,000 the result needs"),
        (lambda: jk.bootstrap(np.mean, ROWS, resamples=900_000_000), "the result needs"),
        (lambda: jk.gap_from_data(portfolio(), "equal", resamples=900_000_000), "the result needs"),
        (lambda: program(A=[[1, 0], [0, 1], [1, 1], [1, -1]], b=[9, 9, -1, 5]), "Look at first-stage constraint 2.$"),
        (lambda: jk.exact(program(bounds=(0, 1), recourse_bounds=(0, 1))), r"in the scenario \[4.\]"),
    ],
)
def test_an_error_names_its_cause(call, words):
    with pytest.raises(jk.InputError, match=words):
        call()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: program(integer=[1, 0]), r"both variables are integer. For a mask write \[True, False\]"),
        (lambda: setattr(program(), "solve_seconds", 5), "solve_seconds has no effect"),
        (lambda: jk.gap_from_data(portfolio(), "equal", estimator="naive", k=3), "estimator and k have no effect"),
        (lambda: jk.gap_from_data(portfolio(), "equal", method="bootstrap", plain=True), "plain has no effect"),
        (lambda: jk.gap(portfolio(), "equal", estimator="naive", rotation="all"), "rotation has no effect"),
        (
            lambda: jk.evaluate(portfolio(), "equal", n=1000, relative=True),
            "relative has no effect without a tolerance",
        ),
        (lambda: jk.jackknife(np.var, ROWS[:, 0], k=4), "k has no effect"),
    ],
)
def test_a_likely_slip_is_warned_of(call, words):
    with pytest.warns(jk.JKWarning, match=words):
        call()


def test_every_message_prints_in_the_code_page_of_windows():
    for path in Path(jk.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Raise):
                ast.unparse(node).encode("cp1252")
