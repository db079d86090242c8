"""Made-up problems of any size, the same on every machine."""

import numpy as np

from jkengine._types import Array, Floats
from jkengine.problems.model import ProblemFront
from jkengine.problems.portfolio.front import Portfolio
from jkengine.problems.risks import CVaR
from jkengine.problems.two_stage.front import TwoStageLP
from jkengine.sampling.distributions import LogNormal, Normal

CVAR_LEVEL = 0.95


def factor_market(assets: int) -> Portfolio:
    """Monthly returns with three common factors."""
    u = Normal(np.zeros(5), np.eye(5)).sample(assets)
    loadings = np.array([0.04, 0, 0]) + 0.015 * u[:, :3]
    own = 0.06 * np.exp(0.2 * u[:, 3].clip(-2, 2))
    return Portfolio(Normal(1.008 + 0.003 * u[:, 4], loadings @ loadings.T + np.diag(own**2)))


def power_utility(x: Array, gross: Array) -> Array:
    """That of ``factor_market``."""
    return (x @ gross) ** 0.2


def plant_arrays(plants: int) -> tuple[Floats, Floats, Floats, Floats]:
    """c, q, T and W. Each plant serves its own market, and at a higher cost the next. Unmet demand costs most.

    The first rows are capacities, and the last are demands.
    """
    own, none, spread = np.eye(plants), np.zeros((plants, plants)), np.cos(np.arange(plants))
    q = np.concatenate([1 + 0.1 * spread, 1.5 - 0.1 * spread, 8 + spread])
    w = np.block([[-own, -own, none], [own, np.roll(own, 1, axis=0), own]])
    return 2 + 0.5 * spread, q, np.vstack([own, none]), w


def problems(name: str, variables: int) -> tuple[ProblemFront, Portfolio | TwoStageLP]:
    """The one to time, and one with the same levels that is solved on the CPU."""
    if name == "program":
        demands = LogNormal(np.full(variables, 4.0), 0.06 * np.eye(variables) + 0.02)
        random = [("h", variables + market) for market in range(variables)]
        program = TwoStageLP(*plant_arrays(variables), np.zeros(2 * variables), demands, random)
        return program, program
    market = factor_market(variables)
    if name == "own":
        from jkengine.problems.smooth.front import Problem
        from jkengine.solvers.domains.fronts import Simplex

        return Problem(power_utility, market.scenarios, Simplex(variables), sense="max"), market
    problem = Portfolio(market.scenarios, risk=CVaR(CVAR_LEVEL)) if name == "cvar" else market
    return problem, problem
