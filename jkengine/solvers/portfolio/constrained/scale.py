"""The size of an objective's gradient, and the certificate that counts as converged. For both backends."""

from jkengine._types import Array, Namespace
from jkengine.solvers.risk_measure import DEVIATION, SQUARED_SHORTFALL, UTILITY, VARIANCE, Measure

_ACCEPTED, _ACCEPTED_FOR_DEVIATION = 1e-7, 1e-6
"""Solvers aim far lower. Near a sure loss, a deviation has only half the digits."""
LEAST_SPREAD = 1e-9
"""Keeps the scale positive where no asset ever moves."""


def gradient_scale(measure: Measure, penalty: Array, spread: Array) -> Array:
    """``spread`` is the usual size of a loss."""
    is_square = measure.kind == VARIANCE or measure.kind == SQUARED_SHORTFALL
    return (measure.mean_weight + measure.aversion * (spread if is_square else 1.0)) * spread + 2 * penalty


def quiet_share(variances: Array, xp: Namespace) -> Array:
    """The least variance as a share of the greatest, among the assets that move at all."""
    return xp.where(variances > LEAST_SPREAD**2, variances / variances.max(), 1).min()


def accepted(measure: Measure, exponent: Array, scale: Array, value: Array) -> Array:
    """A utility's mean slope is about 1 − exponent·value."""
    steepness = 1 + abs(exponent * value) if measure.kind == UTILITY else 1.0
    return (_ACCEPTED_FOR_DEVIATION if measure.kind == DEVIATION else _ACCEPTED) * scale * steepness
