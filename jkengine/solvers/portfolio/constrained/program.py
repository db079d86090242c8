"""A constrained portfolio as both backends take it, and its objective in each scenario."""

from typing import NamedTuple

import numpy as np

from jkengine._types import Array, Floats, Ints, Namespace
from jkengine.solvers.portfolio.constrained.segments import Segments
from jkengine.solvers.portfolio.utility.utility_loss import utility_terms
from jkengine.solvers.risk_measure import UTILITY, Measure

NO_FLOOR = -1e300
FEASIBLE = 1e-9
"""A solution that misses a row by more does not count as one."""
_LEAST_WEALTH, _LARGEST_SLOPE_DIGITS = 1e-8, 100


class Curve(NamedTuple):
    """The utility v of ``utility_loss``. Below a floor near ruin it goes on as a parabola.

    That lies above v, so a solution that stays above the floor is the true one, and no step is ever undefined.
    """

    exponent: float = 1.0
    exponential: float = 1.0
    floor: float = NO_FLOOR

    @classmethod
    def of(cls, exponent: float, exponential: bool) -> "Curve":
        least_wealth = max(_LEAST_WEALTH, 10 ** (-_LARGEST_SLOPE_DIGITS / max(1 - exponent, 1)))
        return cls(float(exponent), float(exponential), NO_FLOOR if exponential else least_wealth - 1)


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


class SegmentProgram(NamedTuple):
    """Minimise linear·z + constant + mean_weight·E Y + E φ(Y) + the penalty, where Y is linear in the features.

    The variables are the polytope's segments and then, for some measures, minus the threshold. Its bounds are
    for the solver to set from the sample.
    """

    feature: Ints
    """That each variable adds to."""
    shift: Floats
    """What it adds to the shift besides."""
    linear: Floats
    constant: float
    lower: Floats
    upper: Floats
    anchor: Floats
    """The features at z = 0."""
    rows: Floats
    row_lower: Floats
    row_upper: Floats
    exposure: float
    """A bound on Σ|x|."""
    most_shift: float
    steepest_shift: float

    @classmethod
    def of(cls, polytope: Segments, loss: Loss, centres_itself: bool) -> "SegmentProgram":
        """A solver that ``centres_itself`` needs no variable for the mean in a variance."""
        measure, assets = loss.measure, len(polytope.anchor)
        traits = measure.traits
        extra = np.zeros(int(traits.adds_threshold or (traits.is_centred and not centres_itself)))
        target = measure.parameter if traits.has_target else 0.0
        # The threshold u comes off Y, so the mean term gives it back. CVaR and the entropic risk also add it.
        by_threshold = measure.mean_weight + measure.aversion * traits.adds_threshold
        widths, shift = polytope.upper - polytope.lower, polytope.costs / loss.wealth
        short = -polytope.bounds[0].clip(max=0).sum()
        return cls(
            feature=np.append(polytope.asset, extra + assets).astype(np.int64),
            shift=np.append(shift, extra),
            linear=np.append(0 * shift, extra - by_threshold),
            constant=-measure.mean_weight * target + 0.0,
            lower=np.append(polytope.lower, extra),
            upper=np.append(polytope.upper, extra),
            anchor=np.append(polytope.anchor, polytope.anchor_cost / loss.wealth + target),
            rows=np.ascontiguousarray(np.pad(polytope.rows, ((0, 0), (0, len(extra))))),
            row_lower=np.array(polytope.row_lower),
            row_upper=np.array(polytope.row_upper),
            exposure=float(1 + 2 * short),
            most_shift=float(polytope.anchor_cost / loss.wealth + np.abs(shift) @ widths),
            steepest_shift=float(np.abs(shift).max()),
        )
