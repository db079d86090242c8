"""The coverage of fit and frontier, for docs/evidence.md. Usage: python -m benchmarks.fitted RUNS SEED [WORD...]

A word keeps the cells whose rows hold it, and ``frontier`` runs that procedure's cells.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import jkengine as jk
from tests.markets import (
    AIMS,
    Case,
    Market,
    best_names,
    hierarchical,
    measured,
    newsvendors,
    objective,
    regression,
    shrunk,
)

RESAMPLES = 100
LEADS = np.arange(0.5, 6.1, 0.5)
INDUSTRIES = Market(12, 240, "GARCH", "industries'", cap=0.3)
PORTFOLIOS = [
    # The method was developed on cells like these.
    ("CVaR", INDUSTRIES),
    ("variance", Market(50, 40, floor=-0.15)),
    ("shortfall", Market(25, 60, floor=-1)),
    ("log utility", Market(50, 120, means="lead")),
    ("log utility", Market(2, 240, means="lead")),
    ("log utility", Market(12, 240, "AR(1)", "lead")),
    ("mean–variance", Market(12, 240, means="equal")),
    ("variance", Market(12, 240)),
    ("variance", Market(12, 240, "t(3)")),
    ("variance", Market(12, 120, "GARCH")),
    ("variance", Market(12, 240, "AR(1)")),
    ("variance", Market(10, 120, "own GARCH")),
    ("variance", Market(3, 500, "own GARCH")),
    ("CVaR", Market(10, 500, "t(4)")),
    ("CVaR", Market(12, 240, "real")),
    ("CVaR", Market(20, 100, "AR(1)")),
    ("utility", Market(12, 120, "real")),
    ("CRRA 20", Market(12, 120, "real")),
    ("utility", Market(20, 240, "GARCH", floor=-0.1)),
    ("utility", Market(5, 100, "AR(1)")),
    ("shortfall", Market(5, 1000, "GARCH")),
]
UNSEEN = [
    ("mean–variance", Market(18, 200, "GARCH", "lead")),
    ("mean–variance", Market(7, 300, "AR(1)", floor=-0.2)),
    ("mean–variance", Market(6, 400, "own GARCH")),
    ("utility", Market(80, 150, means="equal")),
    ("utility", Market(9, 600, "real", cap=0.4)),
    ("deviation", Market(30, 360, "GARCH", cap=0.1)),
    ("deviation", Market(6, 200, "own GARCH", floor=-0.3)),
    ("variance", Market(8, 180, "real")),
    ("variance", Market(15, 700, "t(5)", floor=-0.2)),
    ("CVaR", Market(3, 1200, "GARCH")),
    ("CVaR", Market(25, 300, "AR(1)", cap=0.2)),
    ("shortfall", Market(14, 160, "GARCH", "equal")),
]
METHODS = [
    (shrunk, "variance", Market(40, 60)),
    (shrunk, "variance", Market(12, 240, "real")),
    (best_names, "CVaR", Market(12, 240, "real")),
    (best_names, "utility", Market(30, 120)),
    (best_names, "mean–variance", Market(60, 120, means="equal")),
    (hierarchical, "variance", Market(2, 240)),
    (hierarchical, "deviation", Market(10, 240, "GARCH")),
    (hierarchical, "CVaR", Market(8, 240, "AR(1)")),
]
FRONTIERS = [
    ("deviation", Market(12, 240)),
    ("variance", Market(5, 240, "GARCH")),
    ("CVaR", Market(8, 240, "AR(1)")),
    ("CVaR", Market(12, 240, "real")),
    ("deviation", Market(44, 40, floor=-0.5)),
    ("variance", Market(35, 90, means="equal", floor=-0.4)),
]


def least_favourable(aim: str, market: Market) -> Case:
    """With the lead at which the bound covers least, and else is narrowest, on seeds of the search's own."""
    if market.means != "lead":
        return market.case(aim)

    def score(case: Case) -> tuple[float, float]:
        found = measured(case, 40, seed=0, resamples=50)
        return found.covers, found.width

    return min((market._replace(means=lead).case(aim) for lead in LEADS), key=score)


def described(aim: str, market: Market) -> str:
    means = {"lead": "one mean leads", "equal": "equal means", "industries'": "the industries' moments"}
    details = [market.law, means.get(market.means), market.floor and f"floor {market.floor}"]
    details.append(market.cap < 1 and f"cap {market.cap}")
    return f"{aim} | {market.assets} | {market.rows} | {', '.join(filter(None, details))}"


def cells() -> Iterator[tuple[str, Callable[[], Case], Callable | None]]:
    for cell in PORTFOLIOS + UNSEEN:
        yield described(*cell) + (" †" if cell in UNSEEN else ""), partial(least_favourable, *cell), None
    yield "regression | 66 | 60 | normal", partial(regression, 66, 60), None
    yield "regression | 90 | 100 | normal", partial(regression, 90, 100), None
    yield "two-stage program | 3 | 120 | lognormal", partial(newsvendors, 3, 120), None
    for method, aim, market in METHODS:
        yield described(f"{aim}, by `{method.__name__}`", market), partial(market.case, aim), method


def frontier(aim: str, market: Market, runs: int, seed: int) -> list[float]:
    """The worst coverage among five points, of the return and of the risk; and verdicts on an efficient candidate."""
    candidate, found = market.efficient(7), []
    if market.law == "real":  # It is not elliptical, so each risk has its own frontier.
        whole = market.portfolio(jk.Empirical(1 + market.table()), **AIMS[aim])
        candidate = jk.frontier(whole, points=7, resamples=20).weights.iloc[2]
    for run in range(runs):
        problem = market.portfolio(jk.Empirical(1 + market.sample(np.random.default_rng([seed, run]))), **AIMS[aim])
        result = jk.frontier(problem, points=5, candidate=np.asarray(candidate), resamples=50, seed=run)
        table, truths = result.table, [market.returns(x) for x in result.weights.to_numpy()]
        means, risks = np.array([(truth[0].mean(), -objective(aim, *truth)) for truth in truths]).T
        covers = (table["return_low"] <= means) & (means <= table["return_high"])
        found.append([*covers, *((table["risk_low"] <= risks) & (risks <= table["risk_high"])), result.distinguishable])
    shares = np.mean(found, axis=0)
    return [shares[:5].min(), shares[5:10].min(), shares[10]]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jk.JKWarning)
    runs, seed, words = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
    for name, make, method in cells():
        if not words or any(word in name for word in words):
            shares = [f"{share:.2f}" for share in measured(make(), runs, seed, RESAMPLES, method)]
            print(f"| {name} |", " | ".join(shares), "|", flush=True)
    for cell in FRONTIERS if not words or "frontier" in words else []:
        shares = [f"{share:.2f}" for share in frontier(*cell, runs, seed)]
        print(f"| {described(*cell)} |", " | ".join(shares), "|", flush=True)
