"""The smaller models of Partani (2007)."""

from typing import TYPE_CHECKING

from jkengine._errors import InputError
from jkengine.problems.power_penalty import PowerPenalty

if TYPE_CHECKING:
    from jkengine.problems.bermudan import Bermudan


def power_penalty(delta: float = 4 / 3) -> PowerPenalty:
    """Example 1: min E[ξx + abs(x)^delta] with ξ standard normal. Its bias has order delta/(2(delta − 1)).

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


def bermudan(exercise_now: bool = False) -> "Bermudan":
    """The call of section 3.6.4, worth 11.341. The text gives a strike of 110, but that price needs 100.

    Parameters
    ----------
    exercise_now : bool
        Whether it may also be exercised at time 0, as in the dissertation. That keeps the price, and adds to the bias.

    Returns
    -------
    Bermudan

    Examples
    --------
    >>> round(jk.exact(jk.examples.bermudan()).value, 3)
    11.341
    """
    from jkengine.problems.bermudan import Bermudan

    if exercise_now not in (False, True):
        raise InputError(f"exercise_now must be true or false, not {exercise_now!r}.")
    dates = [0.0, 1 / 3, 2 / 3, 1] if exercise_now else [1 / 3, 2 / 3, 1]
    return Bermudan(spot=110, strike=100, rate=0.05, dividend=0.10, volatility=0.2, dates=dates)
