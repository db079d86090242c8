"""Problems on which a plain bound tends to miss. Each comes with its true objective, from a closed form."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

import jkengine as jk


class Case(NamedTuple):
    problem: Any
    candidate: np.ndarray
    best: np.ndarray
    value: Callable[[np.ndarray], float]

    def gap_of(self, x):
        return abs(self.value(np.asarray(x, float)) - self.value(self.best))

    @property
    def gap(self):
        return self.gap_of(self.candidate)


def _linear(x, xi):
    return xi @ x


def _by_enumeration(problem, candidate):
    """These truths are checked against the papers elsewhere."""
    x = problem._inner.decisions.admit("candidate", candidate)[0]
    return Case(problem, x, jk.exact(problem).x, problem._inner.truth.value)


def smooth():
    return _by_enumeration(jk.examples.etf14(), {"MDY": 0.1, "BTK": 0.5, "GOX": 0.4})


def pgp2():
    return _by_enumeration(jk.examples.pgp2(), [1.5, 5.5, 5, 4.5])


def corners(count, mean=0.18):
    """Each cost is positive on average, but negative in one sample of 144 in 65."""
    problem = jk.Problem(_linear, jk.Normal(np.full(count, mean), np.eye(count)), jk.Box(0, [1] * count))
    return Case(problem, np.full(count, 0.01), np.zeros(count), lambda x: mean * x.sum())


def near_rivals(lead=0.0017):
    """The first of 50 assets is the best, and the calmest. In a sample, one of the others often looks better."""
    means, variances = np.r_[1.005 + lead, [1.005] * 49], np.r_[0.01, [0.05] * 49] ** 2
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)

    def value(x):
        return float(np.log(means @ x + np.sqrt(variances @ x**2) * nodes) @ weights / weights.sum())

    problem = jk.Portfolio(jk.Normal(means, np.diag(variances)), jk.Log())
    return Case(problem, np.r_[0.9, [0.1 / 49] * 49], np.eye(50)[0], value)


def purchases(count=20, mean=0.18):
    """Yes or no to each of some purchases, whose net costs are normal. None is worth making."""
    one, costs = np.eye(count), jk.Normal(np.full(count, mean), np.eye(count))
    problem = jk.TwoStageLP(
        np.zeros(count), np.zeros(count), -one, one, np.zeros(count), costs, [("q", j) for j in range(count)],
        recourse_senses="=", bounds=(0, 1), integer=True,
    )  # fmt: skip
    return Case(problem, one[0], np.zeros(count), lambda x: mean * x.sum())


def _buy_what_gains(rows):
    means = rows.mean(axis=0)
    value = float(np.minimum(means, 0).sum())
    return (means < 0).astype(float), value, value


def purchases_in_closed_form(count=20, mean=0.18):
    """The same problem, for studies of many replications."""
    costs = jk.Normal(np.full(count, mean), np.eye(count))
    return purchases(count, mean)._replace(problem=jk.ExternalProblem(costs, _buy_what_gains, _linear))


def stock_program(demand, penalty, cost=1, **options):
    return jk.TwoStageLP([cost], [penalty], [[1]], [[1]], [0], demand, [("h", 0)], **options)


def _newsvendor(problem, candidate, value, least, most):
    best = optimize.minimize_scalar(lambda x: value([x]), bounds=(least, most), options={"xatol": 1e-9}).x
    return Case(problem, np.array([candidate], float), np.array([best]), value)


def _short_of_normal(mean, deviation, stock):
    z = (mean - stock) / deviation
    return deviation * (stats.norm.pdf(z) + z * stats.norm.cdf(z))


DEMANDS, CHANCES = np.array([80, 100, 120, 300]), np.array([0.3, 0.4, 0.3 - 1e-6, 1e-6])


def rare_outcome():
    """The manual's program. Stocking 120 costs 1020, and stocking 300 is best."""
    problem = stock_program(jk.Discrete(DEMANDS, CHANCES), 5e6)
    return Case(
        problem, np.array([120.0]), np.array([300.0]), lambda x: x[0] + 5e6 * (DEMANDS - x[0]).clip(0) @ CHANCES
    )


def rare_outcome_with_noise():
    """Its demand gains a normal error, so that no exact answer is at hand."""
    problem = jk.TwoStageLP(
        [1], [5e6, 0], [[1], [0]], [[1, -1], [0, 1]], [0, 0],
        jk.Independent(jk.Discrete(DEMANDS, CHANCES), jk.Normal(0, 4)), [("h", 0), ("h", 1)],
        recourse_senses=[">=", "="], recourse_bounds=([0, -np.inf], np.inf),
    )  # fmt: skip
    return _newsvendor(problem, 140, lambda x: x[0] + 5e6 * _short_of_normal(DEMANDS, 2, x[0]) @ CHANCES, 290, 310)


def skewed():
    """A service level of 98% under lognormal demand."""

    def value(x):
        log = np.log(x[0])
        return float(x[0] + 50 * (np.exp(0.5) * special.ndtr(1 - log) - x[0] * special.ndtr(-log)))

    return _newsvendor(stock_program(jk.LogNormal(0, 1), 50), 5, value, 1, 20)


def _normal_demand(rng, n):
    return rng.normal(100, 10, (n, 1))


def simulated(candidate=138, **options):
    """A shortage costs 1e5 a unit, and the demand's quantiles are not known, so its tail cannot be drawn on purpose."""
    problem = stock_program(jk.Simulator(_normal_demand, 1), 1e5, **options)
    return _newsvendor(problem, candidate, lambda x: x[0] + 1e5 * _short_of_normal(100, 10, x[0]), 137, 150)


CASES = {
    "smooth": smooth,
    "one corner": functools.partial(corners, 1),
    "20 corners": functools.partial(corners, 20),
    "near rivals": near_rivals,
    "integers": purchases,
    "PGP2": pgp2,
    "rare outcome": rare_outcome_with_noise,
    "skewed": skewed,
    "simulated tail": simulated,
}
