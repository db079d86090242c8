"""The coverage of fit and frontier, for docs/fixed-data.md. Usage: python -m benchmarks.fitted RUNS SEED [WORD...]

A word keeps the cells whose rows hold it, and ``frontier`` runs that procedure's cells.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import jkengine as jk
from tests.markets import AIMS, Case, Market, measured, newsvendors, objective, regression

RESAMPLES = 100
LEADS = np.arange(0.5, 6.1, 0.5)
PORTFOLIOS = [
    # The method was developed on cells like these.
    ("variance", Market(150, 120, floor=-0.05)),
    ("variance", Market(125, 120, floor=-1)),
    ("shortfall", Market(50, 120, floor=-1)),
    ("log utility", Market(50, 120, means="lead")),
    ("log utility", Market(12, 240, means="lead")),
    ("log utility", Market(2, 240, means="lead")),
    ("log utility", Market(12, 240, "AR(1)", "lead")),
    ("mean–variance", Market(30, 120)),
    ("mean–variance", Market(12, 240, means="equal")),
    ("variance", Market(12, 240)),
    ("variance", Market(12, 240, "t(3)")),
    ("variance", Market(12, 120, "GARCH")),
    ("variance", Market(5, 240, "GARCH")),
    ("variance", Market(12, 1000, "GARCH")),
    ("variance", Market(12, 240, "AR(1)")),
    ("variance", Market(10, 120, "own GARCH")),
    ("variance", Market(12, 120, "real")),
    ("CVaR", Market(10, 500, "t(4)")),
    ("CVaR", Market(50, 120, floor=-0.2)),
    ("CVaR", Market(5, 240, "GARCH")),
    ("utility", Market(12, 120, "real")),
    ("CRRA 20", Market(12, 120, "real")),
    ("utility", Market(300, 240, means="equal")),
    ("utility", Market(100, 500, means="lead")),
    ("utility", Market(12, 2000, "real")),
    ("utility", Market(12, 60, "real")),
    ("utility", Market(20, 240, "GARCH", floor=-0.1)),
    ("utility", Market(5, 100, "AR(1)")),
    ("mean–variance", Market(3, 2000, "t(4)", "lead")),
    ("mean–variance", Market(60, 100, "GARCH", floor=-0.3)),
    ("variance", Market(300, 100)),
    ("variance", Market(2, 60)),
    ("variance", Market(3, 500, "own GARCH")),
    ("variance", Market(25, 240, "own GARCH", floor=-0.2)),
    ("variance", Market(40, 500, "t(4)", floor=-0.5)),
    ("deviation", Market(12, 240, "real", floor=-0.5)),
    ("CVaR", Market(2, 2000, means="equal")),
    ("CVaR", Market(12, 240, "real")),
    ("CVaR", Market(20, 100, "AR(1)")),
    ("CVaR", Market(100, 60, "t(4)")),
    ("shortfall", Market(12, 500, "real")),
    ("shortfall", Market(30, 240, "t(4)", "equal", -0.2)),
    ("shortfall", Market(5, 1000, "GARCH")),
]
UNSEEN = [
    ("mean–variance", Market(25, 160, means="lead")),
    ("utility", Market(8, 360, "AR(1)", "lead")),
    ("utility", Market(6, 180, "real", floor=-0.3)),
    ("variance", Market(2, 360, "own GARCH")),
    ("deviation", Market(4, 150, "own GARCH")),
    ("variance", Market(90, 110, floor=-0.5)),
    ("CVaR", Market(4, 300, "t(4)", "lead")),
    ("shortfall", Market(8, 100, "AR(1)", "equal")),
]
FRONTIERS = [
    ("variance", Market(2, 10_000)),
    ("deviation", Market(12, 240)),
    ("variance", Market(5, 240, "GARCH")),
    ("CVaR", Market(8, 240, "AR(1)")),
    ("CVaR", Market(12, 240, "real")),
    ("deviation", Market(44, 40, floor=-0.5)),
    ("deviation", Market(130, 120, floor=-0.5)),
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
    details = [market.law, *[f"{market.means} means".replace("lead means", "one mean leads")] * (market.law != "real")]
    details += [f"floor {market.floor}"] * bool(market.floor)
    return f"{aim} | {market.assets} | {market.rows} | {', '.join(details)}"


def cells() -> Iterator[tuple[str, Callable[[], Case]]]:
    for cell in PORTFOLIOS + UNSEEN:
        yield described(*cell) + " †" * (cell in UNSEEN), partial(least_favourable, *cell)
    yield "regression | 66 | 60 | normal", partial(regression, 66, 60)
    yield "regression | 90 | 100 | normal", partial(regression, 90, 100)
    yield "regression | 140 | 150 | normal †", partial(regression, 140, 150)
    yield "two-stage program | 3 | 120 | lognormal", partial(newsvendors, 3, 120)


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
    for name, make in cells():
        if not words or any(word in name for word in words):
            print(f"| {name} |", " | ".join(f"{share:.3f}" for share in measured(make(), runs, seed, RESAMPLES)), "|")
            sys.stdout.flush()
    for cell in FRONTIERS * (not words or "frontier" in words):
        print(f"| {described(*cell)} |", " | ".join(f"{share:.3f}" for share in frontier(*cell, runs, seed)), "|")
        sys.stdout.flush()
