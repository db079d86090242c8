"""Decisions within bounds and linear constraints. HiGHS finds how far each variable can go."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jkengine._errors import Infeasible, InputError, SolverError
from jkengine._labels import Labels
from jkengine._types import Floats
from jkengine.sampling.laws import IdentityItem
from jkengine.solvers import highs
from jkengine.solvers.domains.region import FEASIBLE, PilotGradients, Region, Rows, moved_note, typed_rounding

if TYPE_CHECKING:
    from jkengine.solvers.domains.polytope_set import PolytopeSet

_TOLERANCE, _LOCAL_TOLERANCE = 1e-10, 1e-6
"""As for a box: relative to how much a scenario's loss changes across the set, and to what one scenario could gain."""
_ROUNDINGS = 256
_MARGIN, _LEAST_MARGIN = 0.01, 1e-6
"""A bound that the constraints imply is moved out by these shares of its width and size, so that it never binds."""


class Constraints(NamedTuple):
    """lower ≤ matrix·x ≤ upper."""

    matrix: Floats
    lower: Floats
    upper: Floats

    def as_rows(self) -> Rows:
        is_equality = self.lower == self.upper
        above, below = np.isfinite(self.upper) & ~is_equality, np.isfinite(self.lower) & ~is_equality
        normals = np.vstack([self.matrix[above], -self.matrix[below]])
        offsets = np.concatenate([self.upper[above], -self.lower[below]])
        return Rows(normals, offsets, self.matrix[is_equality], self.lower[is_equality])


class PolytopeRegion(Region):
    def __init__(self, constraints: Constraints, lower: Floats, upper: Floats, labels: Labels | None = None) -> None:
        super().__init__(lower, upper, labels)
        self.constraints, (matrix, least, most) = constraints, constraints
        self.has_weights = bool(((matrix == least[:, None]).all(axis=1) & (least == most) & (least != 0)).any())
        self._origin = self.vertex(np.zeros(self.dim))

    @functools.cached_property
    def _extremes(self) -> Floats:
        """Shape (2, dim, dim): for each variable a point where it is least, and one where it is greatest."""
        return self.vertex(np.array([np.eye(self.dim), -np.eye(self.dim)]))

    @property
    def extent(self) -> Floats:
        ends = np.diagonal(self._extremes, axis1=1, axis2=2)
        return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)

    def origin(self) -> Floats:
        return self._origin

    def with_bounds(self, lower: Floats, upper: Floats, labels: Labels | None) -> Region:
        return PolytopeRegion(self.constraints, lower, upper, labels)

    def _box(self) -> tuple[Floats, Floats]:
        least, most = np.diagonal(self._extremes, axis1=1, axis2=2)
        margin = _MARGIN * (most - least) + _LEAST_MARGIN * np.where(most != 0, np.abs(most), most == least)
        return np.maximum(least - margin, self.lower), np.minimum(most + margin, self.upper)

    def as_set(self, dtype: type = np.float64) -> "PolytopeSet":
        from jkengine.solvers.domains.polytope_set import PolytopeSet

        (lower, upper), rows = self._box(), self.constraints.as_rows()
        return PolytopeSet(lower.astype(dtype), upper.astype(dtype), Rows(*(part.astype(dtype) for part in rows)))

    def centre(self) -> Floats:
        return self._extremes.mean(axis=(0, 1))

    @highs.in_own_thread
    def vertex(self, costs: Floats) -> Floats:
        """NaN where there is no minimum."""
        matrix, least, most = self.constraints
        # HiGHS's tolerances are absolute, so each column and then each row gets a largest entry of 1.
        units = 1 / _largest(matrix / _largest(matrix)[:, None], axis=0)
        sizes = _largest(matrix * units)
        bounds, sides = np.array([self.lower, self.upper]) / units, np.array([least, most]) / sizes
        options: dict[str, str | float] = {"primal_feasibility_tolerance": 1e-10, "presolve": "off"}
        program = highs.load(np.zeros(self.dim), matrix * units / sizes[:, None], bounds, sides, **options)
        points = np.full(costs.shape, np.nan)
        for place in np.ndindex(costs.shape[:-1]):
            scaled = costs[place] * units
            program.changeColsCost(self.dim, np.arange(self.dim, dtype=np.int32), scaled / _largest(scaled))
            outcome = highs.solve(program)
            if outcome == highs.INFEASIBLE:
                raise InputError(
                    "The Polytope is empty: no point meets its constraints and bounds. Its default lower bound is 0; "
                    "pass lower=-np.inf for free variables."
                )
            if outcome == highs.UNKNOWN:
                raise SolverError("HiGHS could not find the Polytope's extent. Rescale its constraints.")
            if outcome == highs.OPTIMAL:
                points[place] = np.clip(units * program.getSolution().col_value, self.lower, self.upper)
        return points

    def tolerances(self, pilot: PilotGradients) -> tuple[float, float]:
        width = np.subtract(*self._box()[::-1])
        statistical = min(_TOLERANCE * pilot.size @ width, _LOCAL_TOLERANCE * pilot.size**2 @ pilot.metric)
        return float(statistical), float(_ROUNDINGS * pilot.unresolved @ width)

    def admit(self, name: str, x: Floats, names: tuple[str, ...]) -> tuple[Floats, list[str]]:
        rounding = typed_rounding(x)
        x, notes = super().admit(name, x, names)
        matrix, least, most = self.constraints
        activity = matrix @ x
        excess = np.maximum(least - activity, activity - most)
        # Dust in a zero is excused, but a large variable in other units excuses nothing.
        dust = np.minimum(min(np.abs(x).max(initial=0) / 100, 1.0), self.upper - self.lower)
        slack = FEASIBLE * np.abs(matrix) @ np.maximum(np.abs(x), dust)
        if (excess > slack).any():
            notes.append(moved_note(name, "a constraint"))
        if (is_broken := excess > slack + rounding * np.abs(matrix) @ (x != 0)).any():
            row = int(is_broken.argmax())
            raise Infeasible(
                f"{name} is infeasible: constraint {row} of the Polytope comes to {activity[row]:.9g}, outside "
                f"[{least[row]:g}, {most[row]:g}]."
            )
        # A candidate that is a hair outside would beat the optimum, which passes for a fault of the solver.
        for _ in range(self.dim if (excess > 0).any() else 0):
            activity = matrix @ x
            miss = np.clip(activity, least, most) - activity
            near = np.minimum(activity - least, most - activity) <= 4 * np.abs(miss).max()
            room = np.minimum(np.abs(x), np.minimum(x - self.lower, self.upper - x))
            x = np.clip(x + room * np.linalg.lstsq(matrix[near] * room, miss[near])[0], self.lower, self.upper)
        return x, notes

    def identity(self) -> list[IdentityItem]:
        return ["Polytope", *self.constraints, self.lower, self.upper]


def _largest(array: Floats, axis: int = -1) -> Floats:
    """The largest size along an axis, or 1 where all are zero."""
    largest = np.abs(array).max(axis=axis, initial=0)
    return np.where(largest > 0, largest, 1.0)
