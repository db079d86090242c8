"""A portfolio's objective in each scenario, for any risk or utility and with its costs."""

from typing import NamedTuple

import numpy as np

from jkengine._types import Array, Floats, Namespace
from jkengine.solvers.portfolio.utility.utility_loss import utility_terms
from jkengine.solvers.risk_measure import UTILITY, Measure

_NO_FLOOR = -1e300
_LEAST_WEALTH, _LARGEST_SLOPE_DIGITS = 1e-8, 100


class Curve(NamedTuple):
    """The utility v of ``utility_loss``. Below a floor near ruin it goes on as a parabola.

    That lies above v, so a solution that stays above the floor is the true one, and no step is ever undefined.
    """

    exponent: float = 1.0
    exponential: float = 1.0
    floor: float = _NO_FLOOR

    @classmethod
    def of(cls, exponent: float, exponential: bool) -> "Curve":
        least_wealth = max(_LEAST_WEALTH, 10 ** (-_LARGEST_SLOPE_DIGITS / max(1 - exponent, 1)))
        return cls(float(exponent), float(exponential), _NO_FLOOR if exponential else least_wealth - 1)


def curve_terms(
    loss: Array, exponent: Array, exponential: Array, floor: Array, xp: Namespace
) -> tuple[Array, Array, Array]:
    """−v(−loss), with its first two derivatives."""
    gain = 0.0 - loss
    safe = xp.maximum(gain, floor)
    utility, slope, curvature = utility_terms(safe, exponent, exponential, xp)
    below = safe - gain
    return below * (slope + 0.5 * curvature * below) - utility, slope + curvature * below, curvature


class Loss(NamedTuple):
    """A scenario's loss is 1 − (ξ·x − costs)/wealth. The objective is its measure + penalty·‖x − target‖²."""

    measure: Measure
    curve: Curve
    wealth: float
    penalty: float
    target: Floats
    costs: Floats
    previous: Floats
    cost_of_sales: float = 0.0
    """What every decision pays."""

    def of_weights(self, x: Array, gross: Array, xp: Namespace) -> Array:
        """Shape (..., n), from weights (..., assets) and gross returns (..., assets, n)."""
        paid = (xp.abs(x - self.previous) @ self.costs)[..., None] + self.cost_of_sales
        return x.sum(axis=-1, keepdims=True) - ((x[..., None, :] @ gross)[..., 0, :] - paid) / self.wealth

    def terms(self, decision: Array, gross: Array, xp: Namespace) -> Array:
        """The objective in each scenario, for weights followed by their auxiliaries. Ruin gives NaN."""
        x, auxiliaries = decision[: len(self.target)], decision[len(self.target) :]
        losses, penalty = self.of_weights(x, gross, xp), self.penalty * ((x - self.target) ** 2).sum()
        if self.measure.kind == UTILITY:
            utilities = utility_terms(-losses, self.curve.exponent, self.curve.exponential, xp)[0]
            # The vectorised logarithm gives no NaN of its own.
            return xp.where((self.curve.exponential < 0.5) & (losses >= 1), np.nan, penalty - utilities)
        return penalty + self.measure.terms(losses, auxiliaries, xp)
