"""Weights that sum to 1, each between two bounds."""

from typing import NamedTuple

import numpy as np

from jkengine._errors import Infeasible, InputError
from jkengine._labels import Labels
from jkengine._types import Array, Floats, Namespace
from jkengine.sampling.laws import IdentityItem
from jkengine.solvers.domains.region import FEASIBLE, PilotGradients, Region, Rows

_ROUNDED_SUM = 2e-3
_PROJECTION_TURNS, _MOST_WITHOUT_A_LOOP = 300, 256
_TOLERANCE = 2e-9
"""Relative to how much a scenario's loss changes across the simplex."""
_ROUNDINGS = 32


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
        return reduced - excess / xp.maximum(count, 1), xp.where(multiplier == np.inf, 0.0 * gap, gap)

    def project(self, point: Array, metric: Array, xp: Namespace) -> Array:
        """The nearest feasible point, which is clip(point − shift·metric) for some shift."""
        if len(point) > _MOST_WITHOUT_A_LOOP:
            return self._by_newton(point, metric, xp)
        return xp.by_platform(lambda: self._by_newton(point, metric, xp), lambda: self._by_kinks(point, metric, xp))

    def _by_kinks(self, point: Array, metric: Array, xp: Namespace) -> Array:
        """With no loop, because an accelerator waits for the host at every turn of one.

        The sum is piecewise linear in the shift. It is tried at every kink, and solved on the piece that holds 1.
        """
        to_upper, to_lower = (point - self.upper) / metric, (point - self.lower) / metric
        kinks = xp.concatenate([to_upper, to_lower])
        totals = xp.clip(point - kinks[:, None] * metric, self.lower, self.upper).sum(axis=1)
        start = xp.where(totals >= 1, kinks, kinks.min()).max()
        is_free = (to_upper <= start) & (to_lower > start)
        x = xp.where(is_free, point - start * metric, xp.where(to_upper > start, self.upper, self.lower))
        shares = is_free.astype(point.dtype) * metric
        return xp.clip(x + (1 - x.sum()) * shares / xp.where(is_free.any(), shares.sum(), 1), self.lower, self.upper)

    def _by_newton(self, point: Array, metric: Array, xp: Namespace) -> Array:
        """Newton's method on the shift.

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

    @property
    def rows(self) -> Rows:
        budget = np.ones((1, len(self.lower)), self.lower.dtype)
        return Rows.none(self.lower)._replace(equalities=budget, sides=budget[:, 0])


class SimplexRegion(Region):
    has_weights, set_of_bounds = True, SimplexSet

    def __init__(self, lower: Floats, upper: Floats, labels: Labels | None = None) -> None:
        super().__init__(lower, upper, labels)
        if lower.sum() > 1 + 1e-12 or upper.sum() < 1 - 1e-12:
            raise InputError(
                f"No weights within the bounds sum to 1: the lower bounds sum to {lower.sum():g} and the upper "
                f"bounds to {upper.sum():g}. With {self.dim} weights a common cap must be at least {1 / self.dim:.4g}."
            )

    @property
    def short(self) -> float:
        """The most that may be sold short, in all."""
        return float(-self.lower.clip(max=0).sum())

    def centre(self) -> Floats:
        room = self.upper - self.lower
        return np.clip(self.lower + room * (1 - self.lower.sum()) / (room.sum() or 1), self.lower, self.upper)

    def vertex(self, costs: Floats) -> Floats:
        """Fill the cheapest weights first."""
        order = np.argsort(costs, axis=-1, kind="stable")
        room = (self.upper - self.lower)[order]
        filled = np.clip(1 - self.lower.sum() - (np.cumsum(room, axis=-1) - room), 0, room)
        return np.minimum(self.lower + np.take_along_axis(filled, np.argsort(order, axis=-1), axis=-1), self.upper)

    def tolerances(self, pilot: PilotGradients) -> tuple[float, float]:
        mass = max(1 - self.lower.sum(), 1e-3)
        return float(_TOLERANCE * mass * pilot.relative_size.max()), float(_ROUNDINGS * mass * pilot.unresolved.max())

    def identity(self) -> list[IdentityItem]:
        return ["Simplex", self.lower, self.upper]

    def admit(self, name: str, x: Floats, names: tuple[str, ...]) -> tuple[Floats, list[str]]:
        total = x.sum()
        if abs(total - 1) > _ROUNDED_SUM:
            hint = " Divide percentages by 100." if abs(total - 100) < 1 else ""
            raise Infeasible(f"{name} is infeasible: its weights sum to {total:g}, not 1.{hint}")
        x, notes = super().admit(name, x, names)
        if abs(total - 1) > FEASIBLE:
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
