"""Risk measures of a loss. For a portfolio the loss is minus the net return, after costs."""

import math
from dataclasses import dataclass

import numpy as np

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import Floats
from jkengine.solvers.risk_measure import DEVIATION, ENTROPIC, SHORTFALL, SQUARED_SHORTFALL, TAIL, VARIANCE, Measure

_EXAMPLES = "jk.CVaR(0.95), jk.Variance(), jk.StandardDeviation(), jk.Shortfall() or jk.Entropic(5)"


class Risk:
    """A frozen dataclass of parameters, and the front of a ``Measure``."""

    @property
    def _inner(self) -> Measure:
        raise NotImplementedError


def measure_of(risk: object) -> Measure:
    if not isinstance(risk, Risk):
        hint = " Call it first." if isinstance(risk, type) else ""
        raise InputError(f"risk must be one such as {_EXAMPLES}, not {risk!r}.{hint}")
    return inner_of(risk)


def best_terms(measure: Measure, losses: Floats) -> Floats:
    """The terms whose mean is the measure of equally likely losses, which lie along the last axis."""
    count = losses.shape[-1]
    if measure.kind == TAIL:  # A selection, which is several times as fast as a sort.
        place = min(math.ceil(measure.parameter * count), count) - 1
        return measure.terms(losses, np.partition(losses, place, axis=-1)[None, ..., place, None], np)
    auxiliaries = measure.best_auxiliaries(losses, np.full(count, 1 / count), np)
    return measure.terms(losses, np.moveaxis(auxiliaries, -1, 0)[..., None], np)


@dataclass(frozen=True)
class CVaR(Risk):
    """The mean of the worst 1 − alpha of the losses Y: min over u of u + E(Y − u)₊/(1 − alpha).

    Parameters
    ----------
    alpha : float
        The level, between 0 and 1. With 0.95 it is the mean of the worst 5%.

    Raises
    ------
    InputError
        If ``alpha`` is out of range.

    References
    ----------
    Rockafellar and Uryasev (2000), Optimization of conditional value-at-risk.

    Examples
    --------
    >>> returns = [[-0.04], [-0.02], [0.01], [0.09]]
    >>> round(jk.exact(jk.Portfolio.from_returns(returns, risk=jk.CVaR(0.5))).value, 9)
    -0.03
    """

    alpha: float = 0.95

    def __post_init__(self) -> None:
        _checks.probability("alpha", self.alpha)

    @property
    def _inner(self) -> Measure:
        return Measure(TAIL, float(self.alpha))


@dataclass(frozen=True)
class Variance(Risk):
    """E(Y − E Y)². On a sample its divisor is n.

    Examples
    --------
    Independent assets are held in inverse proportion to their variances:

    >>> jk.exact(jk.Portfolio(jk.Normal([1, 1], np.diag([0.01, 0.03])), risk=jk.Variance())).x.round(6)
    array([0.75, 0.25])
    """

    @property
    def _inner(self) -> Measure:
        return Measure(VARIANCE)


@dataclass(frozen=True)
class StandardDeviation(Risk):
    """The root of the variance. Its gaps are in the units of the loss.

    Examples
    --------
    >>> problem = jk.Portfolio(jk.Normal([1, 1], np.diag([0.02, 0.02])), risk=jk.StandardDeviation())
    >>> round(jk.exact(problem).value, 9)
    -0.1
    """

    @property
    def _inner(self) -> Measure:
        return Measure(DEVIATION)


@dataclass(frozen=True)
class Shortfall(Risk):
    """How far the return falls short of a target: E(Y + target)₊ to a power. It is the lower partial moment.

    Parameters
    ----------
    target : float
        The net return below which there is a shortfall.
    power : {1, 2}
        With 2 it is the semivariance about the target.

    Raises
    ------
    InputError
        For any other power.

    Examples
    --------
    >>> returns = [[-0.04], [-0.02], [0.01], [0.09]]
    >>> round(jk.exact(jk.Portfolio.from_returns(returns, risk=jk.Shortfall(power=1))).value, 9)
    -0.015
    """

    target: float = 0.0
    power: int = 2

    def __post_init__(self) -> None:
        _checks.number("target", self.target)
        if isinstance(self.power, bool) or self.power not in (1, 2):
            raise InputError(f"power must be 1 or 2, not {self.power!r}.")

    @property
    def _inner(self) -> Measure:
        return Measure(SHORTFALL if self.power == 1 else SQUARED_SHORTFALL, float(self.target))


@dataclass(frozen=True)
class Entropic(Risk):
    """log E exp(aversion·Y)/aversion: the sure loss that exponential utility finds as bad as Y.

    Parameters
    ----------
    aversion : float
        Above 0. For a normal loss the risk is the mean plus aversion/2 times the variance.

    Raises
    ------
    InputError
        If ``aversion`` is not positive.

    Examples
    --------
    >>> round(jk.exact(jk.Portfolio(jk.Normal(1.05, 0.01), risk=jk.Entropic(4))).value, 9)
    0.03
    """

    aversion: float

    def __post_init__(self) -> None:
        _checks.number("aversion", self.aversion, above=0)

    @property
    def _inner(self) -> Measure:
        return Measure(ENTROPIC, float(self.aversion))


@dataclass(frozen=True)
class MeanRisk(Risk):
    """The mean loss plus aversion times a risk. With ``Variance`` it is Markowitz's objective.

    Parameters
    ----------
    risk : CVaR, Variance, StandardDeviation, Shortfall or Entropic
        What is weighed against the mean.
    aversion : float
        At least 0.

    Raises
    ------
    InputError
        If ``risk`` is no such measure, or ``aversion`` is negative.

    Examples
    --------
    >>> returns = jk.Normal([1, 1.04], np.diag([0, 0.04]))
    >>> jk.exact(jk.Portfolio(returns, risk=jk.MeanRisk(jk.Variance(), aversion=2))).x.round(6)
    array([0.75, 0.25])
    """

    risk: Risk
    aversion: float = 1.0

    def __post_init__(self) -> None:
        if measure_of(self.risk).mean_weight:
            raise InputError(f"The risk in a MeanRisk must be one such as {_EXAMPLES}, not another MeanRisk.")
        _checks.number("aversion", self.aversion, least=0)

    @property
    def _inner(self) -> Measure:
        if self.aversion == 0:  # The mean alone needs no threshold. A shortfall has none, and its kinks cost nothing.
            return Measure(SQUARED_SHORTFALL, 0.0, 0.0, 1.0)
        return inner_of(self.risk)._replace(aversion=float(self.aversion), mean_weight=1.0)


def parse_risk(text: str, aversion: float | None = None) -> Risk:
    """From 'cvar:0.95', 'variance', 'deviation', 'shortfall:0,2' or 'entropic:5'. An aversion makes it a MeanRisk."""
    kinds = {
        "cvar": CVaR,
        "variance": Variance,
        "deviation": StandardDeviation,
        "shortfall": Shortfall,
        "entropic": Entropic,
    }
    risk: Risk = _checks.made_from_text(
        "risk", text, kinds, "cvar:0.95, variance, deviation, shortfall:0,2 or entropic:5"
    )
    return risk if aversion is None else MeanRisk(risk, aversion)
