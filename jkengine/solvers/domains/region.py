"""What solvers and models may ask of a feasible set. Nothing else knows its shape."""

from typing import NamedTuple, Protocol

import numpy as np

from jkengine._errors import InputError
from jkengine._labels import Labels
from jkengine._types import Array, Floats, Namespace
from jkengine.sampling.laws import IdentityItem

FEASIBLE = 1e-7
"""The share by which a candidate may be outside, as rounding or a solver leaves it."""


class FeasibleSet(Protocol):
    """A region inside a kernel: a pytree of arrays, with methods for NumPy and JAX alike."""

    def assess(self, x: Array, gradient: Array, xp: Namespace) -> tuple[Array, Array]:
        """The direction to step against, and a bound on f(x) − min f for a convex f with this gradient."""

    def project(self, point: Array, metric: Array, xp: Namespace) -> Array:
        """The nearest feasible point, where ``metric`` is the inverse weight of each coordinate."""

    def widths(self) -> Array:
        """How far each coordinate can move."""

    def inward(self, x: Array, lengths: Array, xp: Namespace) -> Array:
        """For each coordinate, a step of this length that stays in its range."""

    def room(self, x: Array, direction: Array, xp: Namespace) -> Array:
        """How far each coordinate can go the way that this direction points."""

    def within_bounds(self, x: Array, xp: Namespace) -> Array:
        """x, without the rounding that a step as long as its room has left."""

    def equalities(self, xp: Namespace) -> Array:
        """Rows whose products with x every step must keep."""


class PilotGradients(NamedTuple):
    """Means over the scenarios of a pilot, at its solution. Each has an entry for each coordinate."""

    x: Floats
    slope: Floats
    size: Floats
    """Of the gradients' absolute values."""
    relative_size: Floats
    """The same, after each gradient's product with x is taken from its entries."""
    metric: Floats
    unresolved: Floats
    """The gradient's rounding, in units of the precision."""


class Region:
    """A bounded convex set of decisions."""

    has_weights = False
    """Whether its decisions are weights that sum to 1."""

    def __init__(self, lower: Floats, upper: Floats, labels: Labels | None = None) -> None:
        if (lower > upper).any():
            j = int(np.argmax(lower > upper))
            raise InputError(f"The lower bound {lower[j]:g} is above the upper bound {upper[j]:g} at index {j}.")
        self.lower, self.upper, self.dim, self.labels = lower, upper, len(lower), labels

    def as_set(self, dtype: type = np.float64) -> FeasibleSet:
        raise NotImplementedError

    def centre(self) -> Floats:
        raise NotImplementedError

    def vertex(self, costs: Floats) -> Floats:
        """The minimiser of costs·x for each row of costs."""
        raise NotImplementedError

    def tolerances(self, pilot: PilotGradients) -> tuple[float, float]:
        """The certificate that is negligible beside sampling error, and the least one in units of the precision."""
        raise NotImplementedError

    def admit(self, name: str, x: Floats, names: tuple[str, ...]) -> tuple[Floats, list[str]]:
        """``x`` with its rounding removed, and notes on that; an error if it is infeasible."""
        # A wide box must not excuse a wide miss.
        slack = FEASIBLE * np.maximum(np.minimum(self.upper - self.lower, 1.0), np.abs(x))
        for outside, side, bound in (
            (x < self.lower - slack, "below its lower", self.lower),
            (x > self.upper + slack, "above its upper", self.upper),
        ):
            if outside.any():
                j = int(np.argmax(outside))
                raise InputError(f"{name} is infeasible: {names[j]} is {x[j]:g}, {side} bound of {bound[j]:g}.")
        return np.clip(x, self.lower, self.upper), []

    def remarks(self, solutions: Floats, names: tuple[str, ...]) -> list[str]:
        """What a user should know about where these solutions lie."""
        return []

    def reordered(self, order: list[int], labels: Labels) -> "Region":
        return type(self)(self.lower[order], self.upper[order], labels)

    def identity(self) -> list[IdentityItem]:
        raise NotImplementedError
