"""Programs with many stages."""

import numpy as np

from jkengine import _checks
from jkengine.problems.multistage.front import MultistageLP
from jkengine.problems.multistage.stage import Stage
from jkengine.sampling.distributions import Discrete, LogNormal


def reservoir(months: int = 12) -> MultistageLP:
    """A made-up reservoir that helps to meet a demand of 100 a month, with wet and dry seasons.

    It holds up to 300 and starts with 200. Water is free, gas gives up to 50 at 20 each, and a shortfall costs 100.
    Inflows are lognormal, with medians from 20 to 100. Water that is left at the end is worth nothing.

    Parameters
    ----------
    months : int
        The stages.

    Returns
    -------
    MultistageLP

    Examples
    --------
    >>> jk.examples.reservoir().names
    ('stored', 'hydro', 'spill', 'gas', 'short')
    """
    costs, rows, names = (
        [0, 0, 0, 20, 100],
        [[1, 1, 1, 0, 0], [0, 1, 0, 1, 1]],
        ["stored", "hydro", "spill", "gas", "short"],
    )
    bounds = (0, [300, 100, np.inf, 50, np.inf])
    stages = [Stage(costs, rows, [200, 100], senses="=", bounds=bounds, names=names)]
    for month in range(1, _checks.integer("months", months, 2, 10_000)):
        inflow, before = LogNormal(np.log(60 + 40 * np.cos(np.pi * month / 6)), 0.25), -np.eye(2, 5) * [[1], [0]]
        stages.append(
            Stage(
                costs,
                rows,
                [0, 100],
                T=before,
                senses="=",
                bounds=bounds,
                names=names,
                scenarios=inflow,
                random=[("h", 0)],
            )
        )
    return MultistageLP(stages)


def financial_plan() -> MultistageLP:
    """Invest 55 in stocks and bonds for three periods, towards a goal of 80 (Birge and Louveaux 2011, section 1.2).

    They return 1.25 and 1.14, or 1.06 and 1.12, evenly. Each unit short costs 4, and each unit over gains 1.

    Returns
    -------
    MultistageLP

    Examples
    --------
    >>> round(jk.exact(jk.examples.financial_plan()).value, 3)
    1.514
    """
    returns, held = Discrete([[1.25, 1.14], [1.06, 1.12]], [0.5, 0.5]), ["stocks", "bonds"]

    def later(costs: list[float], row: list[float], goal: float, names: list[str]) -> Stage:
        random: list[tuple[str | int, ...]] = [("T", 0, 0), ("T", 0, 1)]
        return Stage(costs, [row], [goal], T=[[1, 1]], senses="=", names=names, scenarios=returns, random=random)

    first, reinvest = Stage([0, 0], [[1, 1]], [55], senses="=", names=held), later([0, 0], [-1, -1], 0, held)
    return MultistageLP([first, reinvest, reinvest, later([4, -1], [1, -1], 80, ["short", "over"])])
