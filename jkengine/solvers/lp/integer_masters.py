"""The master problem over integer decisions: the least of c·x + Σ w_b·(the greatest cut of bundle b)."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jkengine._errors import SolverError
from jkengine._types import Bools, Floats, Ints
from jkengine.solvers import highs
from jkengine.solvers.lp.big_m import TRUSTED
from jkengine.solvers.lp.mixed import CLOSED, Bracket, Clock, MixedProgram, solve_mixed
from jkengine.solvers.lp.program import BACKWARD_ERROR, TYPICAL_COST, TYPICAL_SIDE, TwoStageProgram, rounding_of

_MOST_LISTED = 2**16
_MOST_WIDENINGS = 12
_MASTER_GAP = CLOSED / 10


class Cut(NamedTuple):
    """For each bundle, a row (slope, intercept): a lower bound on its recourse, or at most zero where it has any."""

    rows: Floats
    is_feasibility: Bools


def listed_decisions(program: TwoStageProgram) -> Floats | None:
    """Every feasible decision, one a row, if all are integer and they are few."""
    steps = program.x_steps
    if not steps.all():
        return None
    lowest, highest = program.x_bounds / steps
    if math.prod(float(count) for count in highest - lowest + 1) > _MOST_LISTED:
        return None
    points = np.zeros((1, 0))
    for low, high, step in zip(lowest, highest, steps, strict=True):
        levels = step * np.arange(low, high + 1) + 0.0
        points = np.column_stack([np.repeat(points, len(levels), axis=0), np.tile(levels, len(points))])
    activities, rounding = (program.a @ points.T).T, rounding_of((abs(program.a) @ np.abs(points).T).T, BACKWARD_ERROR)
    is_inside = (activities >= program.row_bounds[0] - rounding) & (activities <= program.row_bounds[1] + rounding)
    return points[is_inside.all(axis=1)]


class ListedMaster:
    """Keeps a bound for every decision, which is far faster than branching where they are few."""

    def __init__(self, program: TwoStageProgram, decisions: Floats, bundles: Ints, weights: Floats) -> None:
        self._c, self._decisions, self._bundles, self._weights = program.c, decisions, bundles, weights
        self._bounds = np.full(len(decisions), -math.inf)

    def add(self, cut: Cut) -> None:
        rows, is_feasibility = cut.rows[self._bundles], cut.is_feasibility[self._bundles]
        for row in rows[is_feasibility]:
            sizes = np.abs(self._decisions) @ np.abs(row[:-1]) + abs(row[-1])
            self._bounds[self._decisions @ row[:-1] + row[-1] > BACKWARD_ERROR * sizes] = math.inf
        if not is_feasibility.any():
            mean = self._weights @ rows
            slopes = self._c + mean[:-1]
            rounding = rounding_of(np.abs(self._decisions).max(axis=0) @ np.abs(slopes) + abs(mean[-1]), 0)
            np.maximum(self._bounds, self._decisions @ slopes + (mean[-1] - rounding), out=self._bounds)

    def exclude(self, x: Floats) -> None:
        self._bounds[(self._decisions == x).all(axis=1)] = math.inf

    def best(self, near: Floats) -> tuple[Floats, float]:
        """A decision to try, and a bound on all that are not excluded."""
        place = self._bounds.argmin()
        return self._decisions[place], float(self._bounds[place])


class BranchedMaster:
    """HiGHS branches over x and a variable for each bundle."""

    def __init__(self, program: TwoStageProgram, bundles: Ints, weights: Floats, clock: Clock) -> None:
        self._program, self._bundles, self._weights, self._clock = program, bundles, weights, clock
        self._rows: dict[bytes, Floats] = {}
        """Rows (slope, bundles' coefficients, intercept) that are at most zero. Many cuts repeat."""
        self._is_bounded = np.zeros(len(bundles), bool)
        self._widenings = 0

    @property
    def size(self) -> int:
        return len(self._rows) * (len(self._program.c) + 1)

    def add(self, cut: Cut) -> None:
        rows, is_optimality = cut.rows[self._bundles], ~cut.is_feasibility[self._bundles]
        self._is_bounded |= is_optimality
        for row in np.column_stack([rows[:, :-1], -np.diag(is_optimality * 1.0), rows[:, -1]]):
            self._rows.setdefault(row.astype(np.float32).tobytes(), row)

    def exclude(self, x: Floats) -> None:
        """For variables of two values each: at least one must take its other."""
        program = self._program
        slope = np.where(x > program.x_bounds[0], 1.0, -1.0) / program.x_steps
        row = TYPICAL_SIDE * np.concatenate([slope, np.zeros(len(self._bundles)), [1 - slope @ x]])
        self._rows[row.tobytes()] = row

    def best(self, near: Floats, is_relaxed: bool = False) -> tuple[Floats, float]:
        """A decision to try, and a bound on all that are not excluded. The bound is NaN if cuts never give one."""
        program, d = self._program, len(near)
        found = self._solve(program.x_bounds, is_relaxed)
        if isinstance(found, Bracket):
            return found.z[:d], found.lower if self._is_bounded.all() else -math.inf
        if found == highs.INFEASIBLE:
            return near, math.inf
        self._widenings += 1
        radius = 4.0**self._widenings * np.maximum(program.x_steps, 1.0)
        found = self._solve(np.clip([near - radius, near + radius], *program.x_bounds), is_relaxed)
        if self._widenings > _MOST_WIDENINGS or not isinstance(found, Bracket):
            return near, math.nan
        return found.z[:d], -math.inf

    def _solve(self, x_bounds: Floats, is_relaxed: bool) -> Bracket | str:
        program, rows, count = self._program, np.array(list(self._rows.values())), len(self._bundles)
        if np.abs(rows[:, : len(program.c)] * program.x_steps).max() > TRUSTED * TYPICAL_COST:
            raise SolverError("These cuts are too steep to branch on.")
        first = sparse.hstack([program.a, sparse.csc_array((program.a.shape[0], count))])
        master = MixedProgram(
            np.concatenate([program.c, self._weights * self._is_bounded]),
            sparse.vstack([first, sparse.csc_array(rows[:, :-1])]),
            np.hstack([x_bounds, np.tile([[-math.inf], [math.inf]], count)]),
            np.hstack([program.row_bounds, [np.full(len(rows), -math.inf), -rows[:, -1]]]),
            np.concatenate([program.x_steps * (not is_relaxed), np.zeros(count)]),
        )
        return solve_mixed(master, self._clock.limits(_MASTER_GAP))
