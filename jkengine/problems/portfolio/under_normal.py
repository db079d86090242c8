"""A portfolio's true objective under normal returns. Its loss is then normal too, so a risk has a closed form, and a
utility needs a quadrature in one dimension."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkengine._errors import NoValue
from jkengine._types import DecisionVector, Floats
from jkengine.problems.integrated import CAUTION, with_error
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.truth import Optimum
from jkengine.sampling import host
from jkengine.sampling.quadrature import gauss_hermite
from jkengine.solvers.batch import Units
from jkengine.solvers.portfolio.loss import Loss, curve_terms
from jkengine.solvers.risk_measure import UTILITY

_NODES = 12
NEGLIGIBLE_RUIN = 1e-9

Solved = tuple[Floats, float, bool]
"""The weights, their certificate, and whether that is small."""


class NormalLoss(NamedTuple):
    """A convex function of the loss's mean and deviation, which rises with both; and the penalty."""

    loss: Loss
    mean: Floats
    cov: Floats
    """Of the gross returns."""
    nodes: int = _NODES

    @property
    def needs_quadrature(self) -> bool:
        return self.loss.measure.kind == UTILITY and not self.loss.curve.exponential

    @property
    def spread(self) -> float:
        """The size of the most volatile asset's loss."""
        return math.sqrt((np.diag(self.cov) + (self.loss.wealth - self.mean) ** 2).max()) / self.loss.wealth

    def moments(self, x: Floats) -> tuple[float, float]:
        deviation = math.sqrt(max(float(x @ self.cov @ x), 0.0)) / self.loss.wealth
        return float(self.loss.of_weights(x, self.mean[:, None], np)[0]), deviation

    def ruin(self, x: Floats) -> float:
        mean, deviation = self.moments(x)
        return math.erfc((1 - mean) / max(math.sqrt(2) * deviation, 1e-300)) / 2 if self.needs_quadrature else 0.0

    def value(self, x: Floats) -> float:
        return self.tangent(*self.moments(x))[0] + self.loss.penalty * float(((x - self.loss.target) ** 2).sum())

    def gradient(self, x: Floats) -> Floats:
        """Where there are no costs."""
        (mean, deviation), wealth = self.moments(x), self.loss.wealth
        _, by_mean, by_deviation = self.tangent(mean, deviation)
        of_deviation = self.cov @ x / (wealth**2 * deviation) if deviation else 0.0
        of_penalty = 2 * self.loss.penalty * (x - self.loss.target)
        return by_mean * (1 - self.mean / wealth) + by_deviation * of_deviation + of_penalty

    def tangent(self, mean: float, deviation: float) -> tuple[float, float, float]:
        """The objective without the penalty, and its derivatives in the mean and the deviation."""
        measure, curve = self.loss.measure, self.loss.curve
        if measure.kind != UTILITY:
            value, by_mean, by_deviation = measure.of_normal(mean, deviation)
        elif curve.exponential:
            value, by_mean, _ = curve_terms(np.float64(mean - curve.exponent * deviation**2 / 2), *curve, host.xp)
            by_deviation = -by_mean * curve.exponent * deviation
        else:
            nodes, weights = gauss_hermite(self.nodes)
            values, slopes, _ = curve_terms(mean + deviation * nodes, *curve, host.xp)
            value, by_mean, by_deviation = values @ weights, slopes @ weights, max(slopes * nodes @ weights, 0.0)
        return (
            float(measure.mean_weight * mean + measure.aversion * value),
            float(measure.mean_weight + measure.aversion * by_mean),
            float(measure.aversion * by_deviation),
        )


class NormalTruth:
    is_cheap = True

    def __init__(
        self, normal: NormalLoss, units: Units, decisions: Decisions, solve: Callable[[NormalLoss], Solved]
    ) -> None:
        self._normal, self._units, self._decisions, self._solve = normal, units, decisions, solve

    @functools.cached_property
    def _solved(self) -> Solved:
        return self._solve(self._normal)

    def optimum(self) -> Optimum:
        (x, certificate, converged), gain = self._solved, abs(self._units.gain)
        method = "the closed form under normal returns"
        best = Optimum(self._decisions.completed(x), self.value(x), method, float(gain * certificate), bool(converged))
        if not self._normal.needs_quadrature:
            return best
        ignored = f"ignoring ruin (probability {self._normal.ruin(x):.1g})"
        best = best._replace(method=f"Gauss–Hermite quadrature with {_NODES} nodes, {ignored}")
        return with_error(best, self._error(x), gain * self._normal.moments(x)[1], self._error)

    def value(self, x: DecisionVector) -> float:
        """With the best auxiliaries, whatever x brings."""
        x = self._decisions.visible(x)
        if (ruin := self._normal.ruin(x)) > NEGLIGIBLE_RUIN:
            raise NoValue(
                f"Under this normal model wealth is <= 0 with probability {ruin:.2g}, and the utility is undefined "
                "there, so there is no true value. Use model='lognormal' or jk.LogNormal, or less leverage."
            )
        return float(self._units.of(self._normal.value(x)))

    def _error(self, x: DecisionVector) -> float:
        x, rougher = self._decisions.visible(x), self._normal._replace(nodes=_NODES - 1)
        return CAUTION * abs(self._units.gain * (self._normal.value(x) - rougher.value(x)))
