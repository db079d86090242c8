"""A linear program whose solutions are checked against its data, and not taken on HiGHS's word."""

import math
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from jkengine._errors import SolverError
from jkengine._types import Floats, Ints
from jkengine.compute.compiled import entry
from jkengine.compute.simd import pointer
from jkengine.solvers import highs
from jkengine.solvers.lp.program import BACKWARD_ERROR, TYPICAL_SIDE

_DUAL_ROUNDING = 1e-13
"""Of the largest dual value: what a factorisation leaves in all of them."""
_LENIENT = 1e-7
_MAGNIFICATIONS = ((2.0**12, 1.0), (1.0, 2.0**12), (2.0**24, 1.0), (2.0**12, 2.0**12), (2.0**-12, 1.0))
"""Factors on the costs and on the bounds. HiGHS's tolerances are absolute, so these tighten or ease them."""


class Arrays(NamedTuple):
    costs: Floats
    starts: Ints
    rows: Ints
    entries: Floats
    """With ``starts`` and ``rows``, the matrix by columns."""
    column_bounds: Floats
    row_bounds: Floats

    @classmethod
    def of(cls, costs: Floats, matrix: sparse.csc_array, column_bounds: Floats, row_bounds: Floats) -> "Arrays":
        starts, rows = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        bounds = np.array(column_bounds, order="C"), np.array(row_bounds, order="C")
        return cls(np.array(costs), starts, rows, matrix.data, *bounds)


@entry
def duality_gap(lp: Arrays, z: Floats, duals: Floats, feasibility: float) -> float:
    """costs·z less the duals' bound; infinite unless both are feasible. Both are first put within their bounds.

    Each row and column is judged by the size of its own terms, so that large numbers elsewhere excuse nothing.
    """
    largest, activities, sizes = 0.0, np.empty(len(duals)), np.empty(len(duals))
    for i in range(len(duals)):
        activities[i] = sizes[i] = 0.0
        if not math.isfinite(lp.row_bounds[0 if duals[i] > 0 else 1, i]):
            duals[i] = 0.0
        largest = max(largest, abs(duals[i]))
    rows, entries, prices = pointer(lp.rows), pointer(lp.entries), pointer(duals)
    gap = objective_size = 0.0
    for j in range(len(z)):
        z[j] = min(max(z[j], lp.column_bounds[0, j]), lp.column_bounds[1, j])
        reduced, rounding = lp.costs[j], BACKWARD_ERROR * abs(lp.costs[j])
        for place in range(lp.starts[j], lp.starts[j + 1]):
            price, coefficient = prices[rows[place]], entries[place]
            reduced -= coefficient * price
            rounding += abs(coefficient) * (BACKWARD_ERROR * abs(price) + _DUAL_ROUNDING * largest)
        if z[j] != 0:
            for place in range(lp.starts[j], lp.starts[j + 1]):
                activities[rows[place]] += entries[place] * z[j]
                sizes[rows[place]] += abs(entries[place] * z[j])
        distance = abs(z[j] - lp.column_bounds[0 if reduced > 0 else 1, j])
        gap += abs(reduced) * (distance if abs(reduced) > rounding else min(distance, abs(z[j]) + TYPICAL_SIDE))
        objective_size += abs(lp.costs[j] * z[j])
    for i in range(len(duals)):
        excess = max(lp.row_bounds[0, i] - activities[i], activities[i] - lp.row_bounds[1, i])
        if not excess <= BACKWARD_ERROR * sizes[i] + feasibility:
            return math.inf
        if duals[i] != 0:
            gap += abs(duals[i] * (activities[i] - lp.row_bounds[0 if duals[i] > 0 else 1, i]))
            objective_size += abs(duals[i]) * (sizes[i] + feasibility / BACKWARD_ERROR)
    return gap if gap <= BACKWARD_ERROR * (objective_size + 1) else math.inf


class Verified(NamedTuple):
    z: Floats
    duals: Floats
    gap: float
    """costs·z is at most this far above the optimum."""
    has_basis: bool
    """Whether ``model`` holds this solution's basis."""


class CheckedProgram:
    """min costs·z, with z and matrix·z between bounds of shape (2, count). ``options`` go to HiGHS."""

    def __init__(
        self, costs: Floats, matrix: sparse.sparray, column_bounds: Floats, row_bounds: Floats, **options: str | float
    ) -> None:
        self.costs, self._matrix = costs, matrix.tocsc()
        self._arrays = Arrays.of(costs, self._matrix, column_bounds, row_bounds)
        self._rows = np.arange(self._matrix.shape[0], dtype=np.int32)
        self.model = highs.load(costs, self._matrix, column_bounds, row_bounds, **options)

    def set_row_bounds(self, bounds: Floats) -> None:
        self._arrays.row_bounds[:] = bounds
        self.model.changeRowsBounds(len(self._rows), self._rows, *self._arrays.row_bounds)

    def solve(self, *, lenient: bool = False) -> Verified | str:
        """The optimum, or ``highs.INFEASIBLE`` or ``highs.UNBOUNDED``.

        An optimal decision often lies on the edge of feasibility, to rounding, so a second stage is ``lenient``.
        """
        outcome, feasibility = highs.solve(self.model), highs.TOLERANCE
        if outcome == highs.INFEASIBLE and lenient:
            feasibility = _LENIENT
            self.model.setOptionValue("primal_feasibility_tolerance", feasibility)
            outcome = highs.solve(self.model)
            self.model.setOptionValue("primal_feasibility_tolerance", highs.TOLERANCE)
        if outcome in (highs.INFEASIBLE, highs.UNBOUNDED):
            return outcome
        found = self._checked(self.model, 1.0, 1.0, feasibility) if outcome == highs.OPTIMAL else None
        return found or self._solve_magnified(feasibility)

    def _checked(
        self, model: highspy.Highs, cost_factor: float, bound_factor: float, feasibility: float
    ) -> Verified | None:
        solution = model.getSolution()
        z, duals = np.array(solution.col_value) / bound_factor, np.array(solution.row_dual) / cost_factor
        gap = duality_gap(self._arrays, z, duals, 2 * feasibility)
        return Verified(z, duals, gap, model is self.model) if math.isfinite(gap) else None

    def _solve_magnified(self, feasibility: float) -> Verified:
        lp, basis = self._arrays, self.model.getBasis()
        for cost_factor, bound_factor in _MAGNIFICATIONS:
            model = highs.load(
                cost_factor * lp.costs,
                self._matrix,
                bound_factor * lp.column_bounds,
                bound_factor * lp.row_bounds,
                presolve="off",
                primal_feasibility_tolerance=feasibility,
            )
            if basis.valid:
                model.setBasis(basis)
            if highs.solve(model) == highs.OPTIMAL and (
                found := self._checked(model, cost_factor, bound_factor, feasibility)
            ):
                return found
        raise SolverError(
            "HiGHS found no solution that passes a check against the program's data. Even in the best units its "
            "numbers span too many orders of magnitude: look for huge penalties or bounds, and for coefficients "
            "that should be zero."
        )
