"""Made-up markets whose true objectives are known, and two problems that are no portfolios.

Returns are elliptical, so a portfolio's return is its mean plus its deviation times one standard variable.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal, stats
from scipy.cluster import hierarchy

import jkengine as jk
from tests.helpers import outside_data

AIMS = {
    "utility": {"utility": jk.CRRA(5)},
    "log utility": {"utility": jk.Log()},
    "CRRA 20": {"utility": jk.CRRA(20)},
    "variance": {"risk": jk.Variance()},
    "deviation": {"risk": jk.StandardDeviation()},
    "mean–variance": {"risk": jk.MeanRisk(jk.Variance(), 2.5)},
    "CVaR": {"risk": jk.CVaR(0.95)},
    "shortfall": {"risk": jk.Shortfall(0, 1)},
}
_POINTS = 200_000


def garch_scales(rng, rows):
    """The deviations of GARCH(1, 1) with coefficients 0.1 and 0.85 and variance 1, and its own shocks."""
    shocks, variances, variance = rng.standard_normal(rows + 200), np.empty(rows + 200), 1.0
    for day, shock in enumerate(shocks.tolist()):
        variances[day], variance = variance, 0.05 + (0.1 * shock**2 + 0.85) * variance
    return np.sqrt(variances[200:]), shocks[200:]


def shocks(rng, law, rows, count):
    """Of variance 1. Under GARCH the first drives the volatility of all, unless each has its own."""
    if law == "AR(1)":
        return signal.lfilter([0.8], [1, -0.6], rng.standard_normal((rows + 50, count)), axis=0)[50:]
    if law == "own GARCH":  # A portfolio's return is then not elliptical, but its variance is known.
        return np.transpose([np.multiply(*garch_scales(rng, rows)) for _ in range(count)])
    drawn = rng.standard_normal((rows, count))
    if law == "GARCH":
        scales, drawn[:, 0] = garch_scales(rng, rows)
        return scales[:, None] * drawn
    df = int(law[2:-1]) if law.startswith("t(") else 0
    return drawn * np.sqrt((df - 2) / rng.chisquare(df, (rows, 1))) if df else drawn


@functools.cache
def _standard(law):
    """Sorted, equally likely values of the standard variable."""
    chances = (np.arange(_POINTS) + 0.5) / _POINTS
    if law == "GARCH":
        rng = np.random.default_rng(0)
        drawn = (
            np.sort(garch_scales(rng, 5 * _POINTS)[0] * rng.standard_normal(5 * _POINTS)).reshape(-1, 5).mean(axis=1)
        )
        return (drawn - drawn[::-1]) / 2 / drawn.std()
    df = int(law[2:-1]) if law.startswith("t(") else 0
    return stats.t.ppf(chances, df) * np.sqrt((df - 2) / df) if df else stats.norm.ppf(chances)


def objective(aim, net, variance=None):
    """Of sorted, equally likely net returns."""
    variance = net.var() if variance is None else variance
    match aim:
        case "utility" | "CRRA 20":
            power = 1 - AIMS[aim]["utility"].risk_aversion
            return ((1 + net) ** power).mean() / power
        case "log utility":
            return np.log1p(net).mean()
        case "CVaR":
            return np.diff(np.minimum(np.arange(len(net) + 1) / len(net), 0.05)) @ net / 0.05
        case "shortfall":
            return np.minimum(net, 0).mean()
    return {"variance": -variance, "deviation": -np.sqrt(variance), "mean–variance": net.mean() - 2.5 * variance}[aim]


class Case(NamedTuple):
    draw: Callable
    """Of a generator: a problem that was built on fresh rows."""
    value: Callable
    """The true objective of a decision."""
    best: float
    rival: np.ndarray


class Market(NamedTuple):
    """``means`` is 'equal', 'spread', "industries'", or by how many standard errors one asset's mean leads."""

    assets: int
    rows: int
    law: str = "normal"
    means: object = "spread"
    floor: float = 0.0
    cap: float = 1.0

    def moments(self):
        rng, count = np.random.default_rng(self.assets), self.assets
        if self.means == "industries'":
            return self.table().mean(axis=0), np.linalg.cholesky(np.cov(self.table().T))
        is_lead = not isinstance(self.means, str)
        betas, own = np.full((2, count), [[0.03], [0.04]]) * (1 if is_lead else rng.uniform(0.6, 1.4, (2, count)))
        mean = 0.008 + 0.004 * rng.standard_normal(count) * (self.means == "spread")
        mean[0] += self.means * own[0] / np.sqrt(self.rows) if is_lead else 0
        return mean, np.column_stack([betas, np.diag(own)])

    @functools.cache  # noqa: B019
    def table(self):
        return jk.read_returns(outside_data("industries12.csv")).to_numpy()[:, : self.assets]

    def sample(self, rng):
        """Net returns."""
        if self.law == "real":
            return self.table()[rng.integers(len(self.table()), size=self.rows)]
        mean, factor = self.moments()
        return mean + shocks(rng, self.law, self.rows, factor.shape[1]) @ factor.T

    def portfolio(self, law, **aim):
        return jk.Portfolio(law, bounds=(self.floor, self.cap), **aim)

    def returns(self, x):
        """The true net returns of x, as ``objective`` takes them."""
        if self.law == "real":
            return np.sort(self.table() @ x), None
        mean, factor = self.moments()
        variance = ((x @ factor) ** 2).sum()
        return mean @ x + np.sqrt(variance) * _standard(self.law), variance

    def efficient(self, aversion):
        """The truly best portfolio for the mean less this many variances."""
        mean, factor = self.moments()
        law = jk.Empirical(1 + self.table()) if self.law == "real" else jk.Normal(1 + mean, factor @ factor.T)
        return jk.exact(self.portfolio(law, risk=jk.MeanRisk(jk.Variance(), aversion))).x

    def case(self, aim):
        def value(x):
            return objective(aim, *self.returns(x))

        if self.law == "real":
            best = value(jk.exact(self.portfolio(jk.Empirical(1 + self.table()), **AIMS[aim])).x)
        else:  # Every aim likes a higher mean and a lower variance, so its optimum is efficient.
            search = optimize.minimize_scalar(lambda power: -value(self.efficient(10**power)), bounds=(-0.5, 7))
            best = max(-search.fun, *(value(self.efficient(aversion)) for aversion in (0.5, 2.5, 1e7)))
        equal = np.full(self.assets, 1 / self.assets)
        return Case(lambda rng: self.portfolio(jk.Empirical(1 + self.sample(rng)), **AIMS[aim]), value, best, equal)


def shrunk(table):
    """The least variance for covariances that are shrunk halfway to their diagonal, without its short positions."""
    cov = np.cov(table.to_numpy().T)
    weights = np.linalg.solve(cov + np.diag(np.diag(cov)), np.ones(len(cov))).clip(min=0)
    return weights / weights.sum()


def best_names(table):
    """Equal weights on the three assets with the best mean over deviation."""
    rows = table.to_numpy()
    return np.isin(np.arange(rows.shape[1]), np.argsort(rows.mean(axis=0) / rows.std(axis=0))[-3:]) / 3


def hierarchical(table):
    """López de Prado's (2016) hierarchical risk parity."""
    cov, weights = np.cov(table.to_numpy().T), np.ones(table.shape[1])
    deviations = np.sqrt(np.diag(cov))
    distances = np.sqrt(np.clip(1 - cov / np.outer(deviations, deviations), 0, None))[np.triu_indices(len(cov), 1)]
    groups = [hierarchy.leaves_list(hierarchy.linkage(distances))]
    while groups:
        halves = np.array_split(groups.pop(), 2)
        risks = [(w := deviations[one] ** -2) @ cov[np.ix_(one, one)] @ w / w.sum() ** 2 for one in halves]
        for half, other in zip(halves, risks[::-1], strict=True):
            weights[half] *= other / sum(risks)
        groups += [half for half in halves if len(half) > 1]
    return weights


def _errors(x, rows):
    return (rows[:, -1] - rows[:, :-1] @ x) ** 2


def _least_squares(rows):
    distinct = rows[np.unique(rows[:, 0], return_index=True)[1]]
    features = distinct[:, :-1]
    if len(features) > features.shape[1]:
        x = np.linalg.solve(rows[:, :-1].T @ rows[:, :-1], rows[:, :-1].T @ rows[:, -1])
    else:  # The shortest of the perfect fits.
        x = features.T @ np.linalg.solve(features @ features.T, distinct[:, -1])
    return x, *[_errors(x, rows).mean()] * 2


def regression(variables, rows):
    """Least squares on standard normal features and errors."""
    truth = np.full(variables, variables**-0.5)

    def draw(rng):
        features = rng.standard_normal((rows, variables))
        table = np.column_stack([features, features @ truth + rng.standard_normal(rows)])
        return jk.ExternalProblem(jk.Empirical(table), _least_squares, _errors)

    return Case(draw, lambda x: 1 + ((x - truth) ** 2).sum(), 1.0, 0 * truth)


def newsvendors(products, rows):
    """A two-stage program: each order costs 1 now or 5 later, and demands are lognormal(0, ½)."""

    def value(x):
        score = 2 * np.log(x)
        return (x + 5 * (np.exp(0.125) * stats.norm.sf(score - 0.5) - x * stats.norm.sf(score))).sum()

    def draw(rng):
        demands, ones, eye = jk.Empirical(rng.lognormal(0, 0.5, (rows, products))), np.ones(products), np.eye(products)
        return jk.TwoStageLP(ones, 5 * ones, eye, eye, 0 * ones, demands, [("h", j) for j in range(products)])

    return Case(draw, value, value(np.full(products, np.exp(stats.norm.ppf(0.8) / 2))), np.ones(products))


class Measured(NamedTuple):
    """Shares of runs, but for the width: the mean bound over the true gap's 95% quantile."""

    covers: float
    width: float
    value_covers: float
    lead_covers: float
    lead_shown: float
    """Among the runs in which the lead is true."""
    false_lead: float
    warns: float


def measured(case, runs, seed, resamples, method=None):
    found, theirs = [], case.value(case.rival)
    for run in range(runs):
        problem = case.draw(np.random.default_rng([seed, run]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jk.JKWarning)
            result = jk.fit(problem, method=method, rival=case.rival, resamples=resamples, seed=run)
        sign, value = 1 if problem.sense == "max" else -1, case.value(result.x)
        lead, (low, high) = sign * (value - theirs), result.advantage_interval
        inside = result.interval[0] <= value <= result.interval[1], low <= lead <= high
        found.append((sign * (case.best - value), result.upper, *inside, low > 0, lead > 0, bool(result.warnings)))
    gaps, uppers, value_covers, lead_covers, shown, leads, warns = np.array(found).T
    width = uppers.mean() / max(np.quantile(gaps, 0.95), 1e-300)
    return Measured(
        (uppers >= gaps - 1e-12).mean(),
        width,
        value_covers.mean(),
        lead_covers.mean(),
        shown @ leads / max(leads.sum(), 1),
        (shown > leads).mean(),
        warns.mean(),
    )
