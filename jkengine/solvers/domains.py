"""Feasible sets: what users write, and the projection and certificate that the solver needs of each."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks, _labels, _limits
from jkengine._errors import InputError
from jkengine._types import Array, Floats, Namespace

_ROUNDED_SUM = 2e-3
_FEASIBLE = 1e-7
_PROJECTION_TURNS = 300
_MOST_FACES = 4


class SimplexSet(NamedTuple):
    lower: Array
    upper: Array

    def assess(self, x: Array, gradient: Array, xp: Namespace) -> tuple[Array, Array]:
        """The gradient less the budget's multiplier, and a bound on f(x) − min f for convex f.

        Any multiplier gives a bound, by weak duality. With the least gradient among the weights that
        can grow, it is the Frank–Wolfe gap if no cap binds, needs no sort, and is zero at an optimum.
        """
        can_grow = x < self.upper - 512 * np.finfo(x.dtype).eps
        multiplier = xp.where(can_grow, gradient, np.inf).min()
        reduced = gradient - xp.where(multiplier < np.inf, multiplier, gradient[0])
        free = (can_grow & (x > self.lower)).astype(x.dtype)
        gap, excess, count = xp.sums(
            reduced * (x - xp.where(reduced > 0, self.lower, self.upper)), reduced * free, free
        )
        # Centred on the free weights, a step that keeps them free needs no projection.
        return reduced - excess / xp.maximum(count, 1), xp.where(multiplier < np.inf, gap, 0.0)

    def project(self, point: Array, metric: Any, xp: Namespace) -> Array:
        """The nearest feasible point, clip(point − shift·metric), by Newton's method on the shift.

        The sum is piecewise linear in the shift, so a step that stays on its piece is exact. A step
        that leaves the bracket is replaced by bisection, or by doubling until there is a bracket.
        """
        eps = float(np.finfo(point.dtype).eps)
        precision = 8 * eps * len(point) ** 0.5

        # The state is one array, because on a CPU each separate one costs a kernel launch a turn.
        def improve(state: Array) -> Array:
            shift, low, high, turns = state
            moved = point - shift * metric
            inside = ((moved > self.lower) & (moved <= self.upper)).astype(point.dtype)
            total, slope = xp.sums(xp.clip(moved, self.lower, self.upper), inside * metric)
            excess = total - 1
            settled = ~(xp.abs(excess) > precision + eps * xp.abs(shift) * slope)
            low, high = xp.where(excess > 0, shift, low), xp.where(excess < 0, shift, high)
            newton = xp.where(
                slope > 0, shift + excess / slope, 2 * shift + excess / xp.max(xp.asarray(metric, point.dtype))
            )
            better = xp.where((newton > low) & (newton < high), newton, (low + high) / 2)
            return xp.stack([xp.where(settled, shift, better), low, high, xp.where(settled, 0, turns - 1)])

        first = np.array([0, -np.inf, np.inf, _PROJECTION_TURNS], point.dtype)
        shift = xp.while_loop(lambda state: state[3] > 0, improve, xp.asarray(first))[0]
        return xp.clip(point - shift * metric, self.lower, self.upper)


class BoxSet(NamedTuple):
    lower: Array
    upper: Array

    def assess(self, x: Array, gradient: Array, xp: Namespace) -> tuple[Array, Array]:
        """The gradient, and the Frank–Wolfe gap."""
        return gradient, xp.maximum(gradient * (x - self.lower), gradient * (x - self.upper)).sum()

    def project(self, point: Array, metric: Any, xp: Namespace) -> Array:
        return xp.clip(point, self.lower, self.upper)


class Domain:
    """A bounded convex set of decisions."""

    def __init__(self, dim: int | None, given_lower: Any, given_upper: Any) -> None:
        self._labels = _labels.first_labels((given_lower, 0), (given_upper, 0))
        lower, upper = _bounds(
            dim,
            _labels.aligned("lower", given_lower, self._labels),
            _labels.aligned("upper", given_upper, self._labels),
        )
        if (lower > upper).any():
            j = int(np.argmax(lower > upper))
            raise InputError(f"The lower bound {lower[j]:g} is above the upper bound {upper[j]:g} at index {j}.")
        self.lower, self.upper, self.dim = lower, upper, len(lower)

    def _in_order_of(self, names: Sequence[str]) -> "Domain":
        """With labelled bounds put in the order of the variables' names."""
        if self._labels is None:
            return self
        if all(place is None for place in _labels.positions(self._labels, names)):
            return self  # The names replace the labels.
        twin, places = copy.copy(self), dict(zip(self._labels, range(self.dim), strict=True))
        order = _labels.aligned("domain", places, names)
        twin.lower, twin.upper, twin._labels = self.lower[order], self.upper[order], list(names)
        return twin

    def _remarks(self, solutions: Floats, names: tuple[str, ...]) -> list[str]:
        """What a user should know about where these solutions lie."""
        return []

    def _set(self, dtype: Any = np.float64) -> SimplexSet | BoxSet:
        raise NotImplementedError

    def _centre(self) -> Floats:
        raise NotImplementedError

    def _vertex(self, costs: Floats) -> Floats:
        """The minimiser of costs·x for each row of costs."""
        raise NotImplementedError

    def _admit(self, name: str, x: Floats, names: tuple[str, ...]) -> tuple[Floats, list[str]]:
        """``x`` with its rounding removed, and notes on that; an error if it is infeasible."""
        # A wide box must not excuse a wide miss.
        slack = _FEASIBLE * np.maximum(np.minimum(self.upper - self.lower, 1.0), np.abs(x))
        for outside, side, bound in (
            (x < self.lower - slack, "below its lower", self.lower),
            (x > self.upper + slack, "above its upper", self.upper),
        ):
            if outside.any():
                j = int(np.argmax(outside))
                raise InputError(f"{name} is infeasible: {names[j]} is {x[j]:g}, {side} bound of {bound[j]:g}.")
        return np.clip(x, self.lower, self.upper), []

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"


def _bounds(dim: int | None, lower: ArrayLike, upper: ArrayLike) -> list[Floats]:
    pair = [np.atleast_1d(_checks.finite_array(*named, 0, 1)) for named in (("lower", lower), ("upper", upper))]
    dim = dim or max(map(len, pair))
    if any(len(bound) not in (1, dim) for bound in pair):
        raise InputError(f"Bounds must be one number or {dim} numbers each, not {len(pair[0])} and {len(pair[1])}.")
    return [np.broadcast_to(bound, dim).copy() for bound in pair]


class Box(Domain):
    """lower ≤ x ≤ upper. The bounds are finite, because the certificate needs that."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        sides = (
            _checks.floats(name, _labels.aligned(name, side, None))
            for name, side in (("lower", lower), ("upper", upper))
        )
        if any(np.isinf(side).any() for side in sides):
            raise InputError("A Box needs finite bounds for its certificate. Give ones that surely hold the optimum.")
        super().__init__(None, lower, upper)

    def _set(self, dtype: Any = np.float64) -> BoxSet:
        return BoxSet(self.lower.astype(dtype), self.upper.astype(dtype))

    def _centre(self) -> Floats:
        return (self.lower + self.upper) / 2

    def _vertex(self, costs: Floats) -> Floats:
        return np.where(costs > 0, self.lower, self.upper)

    def _remarks(self, solutions: Floats, names: tuple[str, ...]) -> list[str]:
        """Bounds are often meant only to enclose the optimum, and then one that binds changes the problem."""
        faces = [
            f"{names[j]} at its {side} bound {bound[j]:g}"
            for side, bound in (("lower", self.lower), ("upper", self.upper))
            # In single precision a solution meets the rounded bound.
            for on_face in [(solutions == bound) | (solutions == bound.astype(np.float32))]
            for j in np.flatnonzero((on_face.mean(axis=0) >= 0.5) & (self.lower < self.upper))
        ]
        shown = ", ".join(faces[:_MOST_FACES]) + (", ..." if len(faces) > _MOST_FACES else "")
        return [f"The optimum lies on a face of the Box: {shown}. If that is no real limit, widen the Box."] * bool(
            faces
        )


class Simplex(Domain):
    """``d`` weights that sum to 1, each between its bounds. A negative lower bound allows short sales."""

    def __init__(self, d: int, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0) -> None:
        super().__init__(_checks.integer("d", d, 1, _limits.MAX_ASSETS), lower, upper)
        if self.lower.sum() > 1 + 1e-12 or self.upper.sum() < 1 - 1e-12:
            raise InputError(
                f"No weights within the bounds sum to 1: the lower bounds sum to {self.lower.sum():g} and the "
                f"upper bounds to {self.upper.sum():g}. With {d} weights a common cap must be at least {1 / d:.4g}."
            )

    def _set(self, dtype: Any = np.float64) -> SimplexSet:
        return SimplexSet(self.lower.astype(dtype), self.upper.astype(dtype))

    def _centre(self) -> Floats:
        room = self.upper - self.lower
        return np.clip(self.lower + room * (1 - self.lower.sum()) / (room.sum() or 1), self.lower, self.upper)

    def _vertex(self, costs: Floats) -> Floats:
        """Fill the cheapest weights first."""
        order = np.argsort(costs, axis=-1, kind="stable")
        room = (self.upper - self.lower)[order]
        filled = np.clip(1 - self.lower.sum() - (np.cumsum(room, axis=-1) - room), 0, room)
        return np.minimum(self.lower + np.take_along_axis(filled, np.argsort(order, axis=-1), axis=-1), self.upper)

    def _admit(self, name: str, x: Floats, names: tuple[str, ...]) -> tuple[Floats, list[str]]:
        total = x.sum()
        if abs(total - 1) > _ROUNDED_SUM:
            hint = " Divide percentages by 100." if abs(total - 100) < 1 else ""
            raise InputError(f"{name} is infeasible: its weights sum to {total:g}, not 1.{hint}")
        x, notes = super()._admit(name, x, names)
        if abs(total - 1) > _FEASIBLE:
            notes.append(f"The weights of {name} summed to {total:.7g} and were rescaled to sum to 1.")
        # Rescaling can push a weight past its bound; the others make up for it, and zeros stay zero.
        for _ in range(self.dim):
            movable = np.abs(x) * ((x < self.upper) if x.sum() < 1 else (x > self.lower))
            if abs(x.sum() - 1) < 1e-14:
                break
            if not movable.any():
                movable = self.upper - x if x.sum() < 1 else x - self.lower
            x = np.clip(x + (1 - x.sum()) * movable / (movable.sum() or 1), self.lower, self.upper)
        return x, notes
