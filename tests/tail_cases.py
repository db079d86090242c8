"""Problems under CVaR whose gaps have closed forms. Each function gives a problem, a candidate and its gap."""

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jkengine as jk


def normal_multiple(level):
    return stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)


def _products(x, demand):
    return (x + 3 * jnp.maximum(demand - x, 0)).sum()


def products(level, order=0.85, count=2):
    """Demand is never as low as the largest order, so each unit saves 2."""
    demand = jk.Normal(np.full(count, 10), np.eye(count))
    problem = jk.Problem(_products, demand, jk.Box(0, [1] * count), risk=jk.CVaR(level))
    return problem, np.full(count, order), 2 * count * (1 - order)


def _position(x, z):
    return x[0] * z[0] + x[0] ** 2 / 2 - 4 * x[0]


def position(level, dim=1):
    """The candidate takes too little risk, so a rival whose tail is unseen looks better than it is."""
    problem = jk.Problem(_position, jk.Normal(np.zeros(dim), np.eye(dim)), jk.Box(0, 5), risk=jk.CVaR(level))
    return problem, [4 - normal_multiple(level) - 0.5], 0.125


def heavy_portfolio(level, df=4):
    variances, point = np.array([1, 2, 4]) * 1e-3, stats.t.ppf(level, df)
    multiple = stats.t.pdf(point, df) * (df + point**2) / (df - 1) / (1 - level) * np.sqrt((df - 2) / df)
    problem = jk.Portfolio(jk.StudentT(np.full(3, 1.01), np.diag(variances), df), risk=jk.CVaR(level))
    return problem, np.full(3, 1 / 3), multiple * (np.sqrt(variances.sum()) / 3 - (1 / variances).sum() ** -0.5)


def newsvendor(level):
    def risk(order):
        start = max((order - 100) / 20, stats.norm.ppf(level))
        return order + 3 * (20 * stats.norm.pdf(start) + (100 - order) * stats.norm.sf(start)) / (1 - level)

    problem = jk.TwoStageLP([1], [3], [[1]], [[1]], [0], jk.Normal(100, 400), [("h", 0)], risk=jk.CVaR(level))
    best = optimize.minimize_scalar(risk, bounds=(100, 200), options={"xatol": 1e-9})
    return problem, [best.x - 10], risk(best.x - 10) - best.fun


CASES = {
    "two products": products,
    "one position": position,
    "a portfolio under t(4)": heavy_portfolio,
    "a newsvendor's linear program": newsvendor,
}
