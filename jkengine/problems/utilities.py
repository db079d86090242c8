"""Utilities of wealth."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import Floats
from jkengine.solvers.portfolio.utility.utility_loss import LOG_EXPONENT


class Expansion(NamedTuple):
    """u(w₀(1 + y)) = level + slope·v(y), with v as in ``solvers.portfolio.utility.utility_loss``."""

    level: float
    slope: float
    exponent: float
    exponential: bool = False

    def growth(self, v: Floats) -> Floats:
        """1 + y from v(y); NaN where no wealth has that utility."""
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            level = np.log1p(self.exponent * v) / self.exponent
            return 1 + level if self.exponential else np.exp(level)


class Utility:
    """An increasing, concave function of wealth."""

    def _expansion(self, wealth: float) -> Expansion:
        raise NotImplementedError

    @property
    def _inner(self) -> Callable[[float], Expansion]:
        return self._expansion


def expansion_of(utility: Utility, wealth: float) -> Expansion:
    """The utility near this wealth."""
    return inner_of(utility)(wealth)


@dataclass(frozen=True)
class Power(Utility):
    """The utility u(w) = w^gamma of Partani, Morton and Popova (2006).

    Parameters
    ----------
    gamma : float
        In (0, 1]. The relative risk aversion is 1 − gamma.

    Raises
    ------
    InputError
        If ``gamma`` is outside that range.

    Examples
    --------
    >>> jk.Portfolio(jk.LogNormal([0, 0.01], np.diag([0, 0.02])), jk.Power(0.5))
    Portfolio(LogNormal(dim=2), Power(gamma=0.5))
    """

    gamma: float

    def __post_init__(self) -> None:
        if not 0 < _checks.number("gamma", self.gamma) <= 1:
            raise InputError(
                f"gamma must be in (0, 1] for w^gamma to be increasing and concave, not {self.gamma}. "
                "For a relative risk aversion use jk.CRRA."
            )

    def _expansion(self, wealth: float) -> Expansion:
        return Expansion(wealth**self.gamma, self.gamma * wealth**self.gamma, self.gamma)


@dataclass(frozen=True)
class Log(Utility):
    """The utility u(w) = log w, whose optimum grows fastest (Kelly 1956).

    Examples
    --------
    Bet a fifth of the wealth on a coin that wins 60% of the time:

    >>> bet = jk.Discrete([[1, 2], [1, 1e-9]], [0.6, 0.4])
    >>> jk.exact(jk.Portfolio(bet, jk.Log())).x.round(3)
    array([0.8, 0.2])
    """

    def _expansion(self, wealth: float) -> Expansion:
        return _logarithm(wealth)


def _logarithm(wealth: float) -> Expansion:
    return Expansion(math.log(wealth), 1.0, LOG_EXPONENT)


@dataclass(frozen=True)
class CRRA(Utility):
    """Constant relative risk aversion a: u(w) = w^(1 − a)/(1 − a), and log w for a = 1.

    Parameters
    ----------
    risk_aversion : float
        At least 0. Investors are usually put between 2 and 10.

    Raises
    ------
    InputError
        If ``risk_aversion`` is negative.

    Examples
    --------
    >>> jk.exact(jk.Portfolio(jk.LogNormal([0, 0.02], np.diag([0, 0.04])), jk.CRRA(5))).x.round(2)
    array([0.8, 0.2])
    """

    risk_aversion: float

    def __post_init__(self) -> None:
        _checks.number("risk_aversion", self.risk_aversion, least=0)

    def _expansion(self, wealth: float) -> Expansion:
        power = 1.0 - self.risk_aversion
        if abs(power) < 1e-9:  # The constant 1/power would swallow every digit.
            return _logarithm(wealth)
        return Expansion(wealth**power / power, wealth**power, power)


@dataclass(frozen=True)
class Exponential(Utility):
    """Constant absolute risk aversion a: u(w) = −exp(−a·w). It allows any wealth, even a negative one.

    Parameters
    ----------
    risk_aversion : float
        Above 0.

    Raises
    ------
    InputError
        If ``risk_aversion`` is not positive.

    Examples
    --------
    The risky weight is the excess return over a times the variance:

    >>> jk.exact(jk.Portfolio(jk.Normal([1, 1.04], np.diag([0, 0.04])), jk.Exponential(4))).x.round(2)
    array([0.75, 0.25])
    """

    risk_aversion: float

    def __post_init__(self) -> None:
        _checks.number("risk_aversion", self.risk_aversion, above=0)

    def _expansion(self, wealth: float) -> Expansion:
        rate = self.risk_aversion * wealth
        if rate > 300:
            raise InputError(f"risk_aversion = {self.risk_aversion:g} makes exp(-a*w) underflow. Use jk.CRRA.")
        return Expansion(-math.exp(-rate), rate * math.exp(-rate), -rate, exponential=True)


def parse_utility(text: str) -> Utility:
    """From 'power:0.2', 'log', 'crra:5' or 'exponential:3'."""
    kinds = {"power": Power, "log": Log, "crra": CRRA, "exponential": Exponential}
    utility: Utility = _checks.made_from_text("utility", text, kinds, "power:0.2, log, crra:5 or exponential:3")
    return utility
