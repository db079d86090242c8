"""The smaller models of Partani (2007)."""

from typing import TYPE_CHECKING

from jkengine.problems.power_penalty import PowerPenalty

if TYPE_CHECKING:
    from jkengine.problems.bermudan import Bermudan


def power_penalty(delta: float = 4 / 3) -> PowerPenalty:
    """Example 1: min E[ξx + |x|^delta] with ξ standard normal. Its bias has order delta/(2(delta − 1)).

    Parameters
    ----------
    delta : float
        Above 1.

    Returns
    -------
    a problem

    Examples
    --------
    >>> jk.exact_gap(jk.examples.power_penalty(2), [0.5])
    0.25
    """
    return PowerPenalty(delta)


def bermudan() -> "Bermudan":
    """The call of section 3.6.4, worth 11.341. The text gives a strike of 110, but that price needs 100.

    Returns
    -------
    Bermudan

    Examples
    --------
    >>> round(jk.exact(jk.examples.bermudan()).value, 3)
    11.341
    """
    from jkengine.problems.bermudan import Bermudan

    return Bermudan(spot=110, strike=100, rate=0.05, dividend=0.10, volatility=0.2, dates=[1 / 3, 2 / 3, 1])
