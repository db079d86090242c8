"""Fourteen exchange-traded funds, 1999 to 2004."""

import math

import numpy as np

from jkengine.problems.portfolio.front import Portfolio
from jkengine.problems.utilities import Power
from jkengine.sampling.distributions import Normal

# Partani, Morton and Popova (2006), Tables 1 and 2, all in percent: the annual mean, the annual
# standard deviation, and the correlations with the funds above.
_FUNDS: dict[str, tuple[float, float, list[int]]] = {
    "QQQ": (-7.9, 40.4, []),
    "SPX": (-4.3, 16.1, [82]),
    "OEX": (-5.1, 17.5, [84, 99]),
    "MDY": (6.3, 17.9, [77, 85, 80]),
    "RTY": (5.4, 21.8, [80, 68, 63, 85]),
    "MSH": (-1.1, 40.9, [97, 83, 84, 79, 82]),
    "TXX": (0.9, 41.2, [97, 82, 83, 75, 80, 98]),
    "IIX": (-11.7, 51.7, [97, 79, 81, 72, 77, 95, 95]),
    "BTK": (19.3, 52.1, [69, 37, 38, 55, 74, 65, 64, 64]),
    "GOX": (5.5, 39.2, [15, 15, 13, 25, 21, 15, 17, 20, 2]),
    "XAU": (0.8, 36.0, [9, 13, 10, 24, 19, 10, 12, 13, 3, 96]),
    "OSX": (3.0, 34.6, [45, 55, 51, 66, 53, 45, 43, 39, 42, 8, 14]),
    "BKX": (-0.8, 23.4, [19, 61, 57, 50, 15, 24, 19, 18, -22, 5, 4, 36]),
    "DRG": (-4.1, 17.5, [5, 41, 43, 19, -10, 4, 0, 5, -14, -5, 1, 20, 47]),
}


def etf14(penalty: float = 0.002) -> Portfolio:
    """The portfolio of Partani, Morton and Popova (2006): normal monthly returns and utility w^0.2.

    The paper does not print its target, so this one is ours: MDY 0.3, BTK 0.5 and GOX 0.2.

    Parameters
    ----------
    penalty : float
        The cost of squared distance from the target.

    Returns
    -------
    Portfolio

    Examples
    --------
    >>> round(jk.exact_gap(jk.examples.etf14(), {"MDY": 0.1, "BTK": 0.5, "GOX": 0.4}), 6)
    0.000251
    """
    means, deviations, triangle = zip(*_FUNDS.values(), strict=True)
    below = np.array([row + [0] * (len(_FUNDS) - len(row)) for row in triangle]) / 100
    monthly = np.array(deviations) / (100 * math.sqrt(12))
    returns = Normal(1 + np.array(means) / 1200, (below + below.T + np.eye(len(_FUNDS))) * np.outer(monthly, monthly))
    return Portfolio(returns, Power(0.2), {"MDY": 0.3, "BTK": 0.5, "GOX": 0.2}, penalty, names=_FUNDS)
