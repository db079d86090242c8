"""A conic program whose solution is checked against its data, and not taken on Clarabel's word."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jkengine._errors import SolverError
from jkengine._types import Floats
from jkengine.solvers.conic.cones import Cones

INFEASIBLE, UNBOUNDED = "infeasible", "unbounded"
_AIM, _CLOSED, _RESIDUAL = 1e-9, 1e-6, 1e-7
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"iterative_refinement_enable": False, "equilibrate_enable": False},
    {},
    {"max_step_fraction": 0.8, "equilibrate_enable": False, "static_regularization_constant": 1e-10},
)
"""The program is scaled already, and our own check shows when refinement is needed."""


class Solved(NamedTuple):
    z: Floats
    duals: Floats
    value: float
    gap: float
    """Between the value and the duals' bound, with what both residuals are worth at this solution."""
    converged: bool


class ConicProgram(NamedTuple):
    """min ½ z·P z + costs·z, with matrix·z + sides in the cones. Its numbers should be near 1."""

    quadratic: sparse.csc_array
    costs: Floats
    matrix: sparse.csc_array
    sides: Floats
    cones: Cones

    def solve(self) -> Solved | str:
        """The optimum, or ``INFEASIBLE`` or ``UNBOUNDED``."""
        import clarabel

        data = self.quadratic, self.costs, -self.matrix, self.sides
        cones, found, statuses = self.cones.for_clarabel(), [], []
        for attempt in _ATTEMPTS:
            settings = clarabel.DefaultSettings()
            aims = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), _AIM)
            for name, value in {"verbose": False, "max_threads": 1, **aims, **attempt}.items():
                setattr(settings, name, value)
            answer = clarabel.DefaultSolver(*data, cones, settings).solve()
            statuses.append(str(answer.status))
            if "Infeasible" not in statuses[-1] and (
                solved := self._checked(*map(np.array, (answer.x, answer.z, answer.s)))
            ):
                if solved.converged:
                    return solved
                found.append(solved)
        if found:
            return min(found, key=lambda solved: solved.gap)
        for status, outcome in (("PrimalInfeasible", INFEASIBLE), ("DualInfeasible", UNBOUNDED)):
            if status in " ".join(statuses):
                return outcome
        raise SolverError(
            "Clarabel found no solution that passes a check against the model's data. Write the model in units in "
            "which its variables and costs are near 1, and look for huge penalties or bounds."
        )

    def _checked(self, z: Floats, duals: Floats, slacks: Floats) -> Solved | None:
        """None unless both solutions are feasible, each row and column within a share of its own terms."""
        rows, columns = self.matrix.indices, np.repeat(np.arange(len(z)), np.diff(self.matrix.indptr))
        by_row, by_column, curved = self.matrix.data * z[columns], self.matrix.data * duals[rows], self.quadratic @ z
        primal_residual = np.abs(np.bincount(rows, by_row, len(duals)) + self.sides - slacks)
        dual_residual = np.abs(curved + self.costs - np.bincount(columns, by_column, len(z)))
        row_sizes = np.bincount(rows, np.abs(by_row), len(duals)) + np.abs(self.sides) + 1
        column_sizes = abs(self.quadratic) @ np.abs(z) + np.abs(self.costs) + 1
        column_sizes += np.bincount(columns, np.abs(by_column), len(z))
        outside = [self.cones.excess(slacks, False) / row_sizes.max(initial=1)]
        outside.append(self.cones.excess(duals, True) / column_sizes.max())
        if not (np.r_[primal_residual / row_sizes, dual_residual / column_sizes, outside] <= _RESIDUAL).all():
            return None
        value, bound = z @ curved / 2 + self.costs @ z, -z @ curved / 2 - self.sides @ duals
        gap = abs(value - bound) + dual_residual @ (np.abs(z) + 1) + primal_residual @ np.abs(duals)
        size = z @ curved + np.abs(self.costs) @ np.abs(z) + np.abs(self.sides) @ np.abs(duals) + 1
        return Solved(z, duals, float(value), float(gap), bool(gap <= _CLOSED * size))
