"""What solvers and models may ask of a feasible set. Nothing else knows its shape."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jkengine._errors import Infeasible, InputError
from jkengine._labels import Labels
from jkengine._types import Array, Bools, Floats, Namespace
from jkengine.sampling.laws import IdentityItem

FEASIBLE = 1e-7
"""The share by which a candidate may be outside, as rounding or a solver leaves it."""
_TYPED_DECIMALS, _MOST_ROUNDING = range(4, 8), 1e-3


def typed_rounding(x: Floats) -> float:
    """How far each entry may have been moved by rounding it to four decimals or more, if it looks so rounded."""
    decimals = (count for count in _TYPED_DECIMALS if np.allclose(x.round(count), x, rtol=1e-13, atol=0))
    return min(0.5 * 10.0 ** -next(decimals, np.inf), _MOST_ROUNDING * float(np.abs(x).max(initial=0)))


def moved_note(name: str, missed: str) -> str:
    return f"{name} misses {missed} by no more than its rounding, and was moved to meet it."


class Rows(NamedTuple):
    """What holds beside the bounds: normals·x ≤ offsets, and equalities·x = sides."""

    normals: Array
    offsets: Array
    equalities: Array
    sides: Array

    @classmethod
    def none(cls, like: Array) -> "Rows":
        matrix, vector = np.zeros((0, len(like)), like.dtype), np.zeros(0, like.dtype)
        return cls(matrix, vector, matrix, vector)


class FeasibleSet(Protocol):
    """A bounded region inside a kernel: a named tuple of arrays, and so a pytree."""

    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...
    @property
    def rows(self) -> Rows: ...

    def assess(self, x: Array, gradient: Array, xp: Namespace) -> tuple[Array, Array]:
        """The direction to step against, and a bound on f(x) − min f for a convex f with this gradient."""

    def project(self, point: Array, metric: Array, xp: Namespace) -> Array:
        """The nearest feasible point, where ``metric`` is the inverse weight of each coordinate."""


def fall_within_bounds(domain: FeasibleSet, x: Array, gradient: Array, xp: Namespace) -> Array:
    """How far the tangent at x falls within the bounds alone: their Frank–Wolfe gap."""
    return xp.maximum(gradient * (x - domain.lower), gradient * (x - domain.upper)).sum()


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
    """A convex set of decisions. Where it is unbounded, solvers work on ``within`` some box."""

    has_weights = False
    """Whether its decisions are weights that sum to 1."""
    set_of_bounds: Callable[[Array, Array], FeasibleSet]
    """Its form inside a kernel, where that needs its bounds alone."""

    def __init__(self, lower: Floats, upper: Floats, labels: Labels | None = None) -> None:
        if (lower > upper).any():
            j = int(np.argmax(lower > upper))
            raise InputError(f"The lower bound {lower[j]:g} is above the upper bound {upper[j]:g} at index {j}.")
        if (is_nowhere := (lower == np.inf) | (upper == -np.inf)).any():
            raise InputError(f"The bounds at index {is_nowhere.argmax()} are both {lower[is_nowhere][0]:g}.")
        self.lower, self.upper, self.dim, self.labels = lower, upper, len(lower), labels

    @property
    def extent(self) -> Floats:
        """Shape (2, dim): the least and the greatest that each variable can be."""
        return np.array([self.lower, self.upper])

    @property
    def open_sides(self) -> Bools:
        """Shape (2, dim): whether each variable can fall, and whether it can rise, without end."""
        return np.isinf(self.extent)

    def origin(self) -> Floats:
        """A feasible point that is near zero where the region is unbounded."""
        return np.clip(0.0, self.lower, self.upper)

    def within(self, reach: Floats, sides: Bools | None = None) -> "Region":
        """With these sides, by default the open ones, this far from the origin."""
        if not (sides := self.open_sides if sides is None else sides).any():
            return self
        closed = self.origin() + np.outer([-1, 1], reach)
        lower, upper = np.where(sides, closed, [self.lower, self.upper])
        return self.with_bounds(lower, upper, self.labels)

    def with_bounds(self, lower: Floats, upper: Floats, labels: Labels | None) -> "Region":
        return type(self)(lower, upper, labels)

    def as_set(self, dtype: type = np.float64) -> FeasibleSet:
        return self.set_of_bounds(self.lower.astype(dtype), self.upper.astype(dtype))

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
        notes = [moved_note(name, "a bound")] if (np.abs(np.clip(x, self.lower, self.upper) - x) > slack).any() else []
        slack += typed_rounding(x)
        for outside, side, bound in (
            (x < self.lower - slack, "below its lower", self.lower),
            (x > self.upper + slack, "above its upper", self.upper),
        ):
            if outside.any():
                j = int(np.argmax(outside))
                raise Infeasible(f"{name} is infeasible: {names[j]} is {x[j]:g}, {side} bound of {bound[j]:g}.")
        return np.clip(x, self.lower, self.upper), notes

    def remarks(self, solutions: Floats, names: tuple[str, ...]) -> list[str]:
        """What a user should know about where these solutions lie."""
        return []

    def identity(self) -> list[IdentityItem]:
        raise NotImplementedError
