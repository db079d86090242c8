"""The portfolio's objective in the one form that all its solvers use.

Wealth is w₀(1 + y), with w₀ a typical wealth. Every utility is then an increasing affine map of
v(y) = (exp(p·L) − 1)/p, with L = log(1 + y) for power, log and CRRA utility and L = y for exponential
utility. As v(0) = 0 and v′(0) = 1, v keeps its digits at any scale of returns, also in float32.
"""

from typing import NamedTuple

import numpy as np

from jkengine._types import Array, Namespace
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.smooth.spectral import Minimum, Subsample, minimise

RELATIVE_TOLERANCE = {"float64": 1e-9, "float32": 1e-6}
LOG_EXPONENT = 1e-20
"""Log utility is the limit p → 0, which this p reaches to rounding."""
_WHOLE_VECTORS = 16


def utility_terms(y: Array, exponent: Array, exponential: Array, xp: Namespace) -> tuple[Array, Array, Array]:
    """v, v′ and −v″. ``exponential`` is 1 for exponential utility and 0 for the others."""
    return terms_from_level(y, utility_level(y, exponential, xp), exponent, exponential, xp)


def utility_level(y: Array, exponential: Array, xp: Namespace) -> Array:
    return xp.where(exponential > 0.5, y, xp.log1p(y))


def terms_from_level(
    y: Array, level: Array, exponent: Array, exponential: Array, xp: Namespace, reciprocal: Array = None
) -> tuple[Array, Array, Array]:
    """The exponent's ``reciprocal`` spares a Numba kernel a division."""
    # XLA stores the result of a division, where it would compute a cheaper last step's chain twice.
    growth = xp.expm1(exponent * level)
    utility = growth / exponent if reciprocal is None else growth * reciprocal
    inverse = 1.0 / (1.0 + (1.0 - exponential) * y)
    slope = (1.0 + exponent * utility) * inverse
    return utility, slope, slope * inverse * (1.0 - exponential - exponent)


def tolerance_for(rtol: Array, scale: Array, exponent: Array, loss: Array) -> Array:
    """Gradients are about scale·mean(v′), and mean(v′) is about 1 − p·loss."""
    return rtol * scale * (1.0 + abs(exponent * loss))


def may_be_ruinous(least: Array, greatest: Array, short: Array, exponential: Array) -> Array:
    """Whether returns in this range could leave no wealth, given the total that may be sold short."""
    return (exponential < 0.5) & (1.0 + least - short * (greatest - least) <= 1e-6)


class Control(NamedTuple):
    """Control variates: (x, 1)·slopes·(r − means) comes off each scenario's loss. Its mean is zero at every x."""

    slopes: Array
    means: Array

    @classmethod
    def none(cls) -> "Control":
        return cls(np.empty((0, 0)), np.empty(0))


class UtilityLoss(NamedTuple):
    """The loss −v(r·x) + penalty·‖x − target‖² on relative returns r = ξ/w₀ − 1."""

    wealth: Array
    exponent: Array
    exponential: Array
    penalty: Array
    target: Array
    short: Array
    rtol: Array
    convexity: Array = None
    """The penalty's curvature, where solves are wanted for their values and not for every digit of x."""

    def prepare(self, scenarios: Array, xp: Namespace) -> tuple[Array, Array, Array]:
        returns = (scenarios - self.wealth) * (1 / self.wealth)
        least, greatest = returns.min(), returns.max()
        suspect = may_be_ruinous(least, greatest, self.short, self.exponential)
        return returns, xp.maximum(-least, greatest), suspect

    def losses(self, x: Array, returns: Array, xp: Namespace) -> Array:
        utility = utility_terms(x @ returns, self.exponent, self.exponential, xp)[0]
        return self.penalty * ((x - self.target) ** 2).sum() - utility

    def scenario_losses(self, x: Array, returns: Array, xp: Namespace) -> Array:
        return self.losses(x, returns, xp)

    def value_and_gradient(
        self, x: Array, returns: Array, baseline: Array, weights: Array, xp: Namespace
    ) -> tuple[Array, Array]:
        utility, slope, _ = utility_terms(x @ returns, self.exponent, self.exponential, xp)
        deviation = x - self.target
        value = self.penalty * (deviation * deviation).sum() - (utility + baseline) @ weights
        return value, 2 * self.penalty * deviation - returns @ (slope * weights)

    def mean(self, x: Array, returns: Array, weights: Array, baseline: Array = 0.0) -> Array:
        """With JAX's own logarithm, which has a derivative and gives NaN at ruin."""
        return (self.losses(x, returns, returns.__array_namespace__()) - baseline) @ weights

    def solve(
        self, sample: Subsample, domain: FeasibleSet, start: Array, xp: Namespace, linear: Array = None
    ) -> Minimum:
        # Scenarios of no return add nothing, and spare XLA's loops a scalar remainder that costs more than they do.
        spare, scale = -len(sample.weights) % _WHOLE_VECTORS, sample.scale
        returns = xp.pad(sample.data, ((0, 0), (0, spare)))
        weights, baseline = xp.pad(sample.weights, (0, spare)), xp.pad(sample.baseline, (0, spare))
        shift, spread = baseline @ weights, scale + 2 * self.penalty
        # The largest return is about four deviations, which gives the curvature's size.
        curvature = (1 - self.exponential - self.exponent + 1e-3) * (scale / 4) ** 2 + 2 * self.penalty

        def objective(x: Array) -> tuple[Array, Array]:
            value, gradient = self.value_and_gradient(x, returns, baseline, weights, xp)
            return (value, gradient) if linear is None else (value + linear @ x, gradient + linear)

        return minimise(
            objective,
            domain,
            start,
            lambda value: tolerance_for(self.rtol, spread, self.exponent, value + shift),
            1 / curvature,
            xp,
            convexity=self.convexity,
        )


class ControlledLoss(NamedTuple):
    plain: UtilityLoss
    control: Control

    @classmethod
    def fitted(cls, plain: UtilityLoss, x: Array, returns: Array, means: Array, xp: Namespace) -> "ControlledLoss":
        """By regressing the loss and its gradient at x on a pilot's returns, of shape (dim, n)."""
        utility, slope, _ = utility_terms(x @ returns, plain.exponent, plain.exponential, xp)
        explained = np.vstack([-slope * returns, slope * (x @ returns) - utility])
        centred = returns - returns.mean(axis=1, keepdims=True)
        return cls(plain, Control(np.linalg.lstsq(centred.T, explained.T, rcond=1e-7)[0].T.copy(), means))

    def prepare(self, scenarios: Array, xp: Namespace) -> tuple[Array, Array, Array]:
        return self.plain.prepare(scenarios, xp)

    def losses(self, x: Array, returns: Array, xp: Namespace) -> Array:
        slopes, means = self.control
        return self.plain.losses(x, returns, xp) - (x @ slopes[:-1] + slopes[-1]) @ (returns - means[:, None])

    def scenario_losses(self, x: Array, returns: Array, xp: Namespace) -> Array:
        return self.losses(x, returns, xp)

    def solve(self, sample: Subsample, domain: FeasibleSet, start: Array, xp: Namespace) -> Minimum:
        tilt = self.control.slopes @ (self.control.means - sample.data @ sample.weights)
        best = self.plain.solve(sample, domain, start, xp, tilt[:-1])
        return best._replace(value=best.value + tilt[-1])
