"""A program with integer variables. HiGHS branches, and its solution is checked. Its bound can only be tested."""

import contextlib
import math
import time
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from jkengine._errors import SolverError
from jkengine._types import Floats
from jkengine.solvers import highs
from jkengine.solvers.lp.checked import CheckedProgram, Verified
from jkengine.solvers.lp.program import TYPICAL_COST

CLOSED = 1e-6
"""Bounds within this share of the objective have met."""
LARGE = 2.0**16
"""In the scaled program, a number above this strains HiGHS's tolerances."""
_NEIGHBOURS, _EASY_SECONDS = 12, 0.05
_WHOLE = 1e-10
_TOLERANCES = (1e-6, 1e-9)
"""Of integrality. The second is for a big-M coefficient, through which a nearly whole number can cheat."""
_STATUS = highspy.HighsModelStatus


class Limits(NamedTuple):
    """When a search may stop."""

    gap: float = CLOSED
    seconds: float = math.inf


class Clock:
    """Shares some seconds among several searches. Once they are spent, each gets time enough for an easy one."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._deadline, self._least = time.monotonic() + seconds, min(seconds, _EASY_SECONDS)
        self.has_cut_short = False
        """Whether a second stage was stopped before its bounds met."""

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self._deadline

    def limits(self, gap: float) -> Limits:
        return Limits(gap, max(self._deadline - time.monotonic(), self._least))


class Bracket(NamedTuple):
    """A feasible z and its cost, and a bound that no feasible point is below."""

    z: Floats
    upper: float
    lower: float


class MixedProgram(NamedTuple):
    """As ``CheckedProgram``, where z is a multiple of each step that is not zero."""

    costs: Floats
    matrix: sparse.sparray
    column_bounds: Floats
    row_bounds: Floats
    steps: Floats


def rounded(z: Floats, steps: Floats) -> Floats:
    return np.where(steps > 0, np.round(z / np.where(steps > 0, steps, 1.0)) * steps, z) + 0.0


def solve_mixed(
    program: MixedProgram, limits: Limits, start: Floats | None = None, lenient: bool = False, **options: float
) -> Bracket | str:
    """The optimum, or ``highs.INFEASIBLE`` or ``highs.UNBOUNDED``. ``start`` is a solution, or its first part."""
    costs, matrix, column_bounds, row_bounds, _ = program
    relaxed = CheckedProgram(costs, matrix, column_bounds, row_bounds, **options).solve(lenient=lenient)
    if not isinstance(relaxed, Verified):
        return relaxed
    whole, floor = rounded(relaxed.z, program.steps), float(costs @ relaxed.z) - relaxed.gap
    if (np.abs(whole - relaxed.z) * (1 + abs(matrix).sum(axis=0)) <= _WHOLE).all():
        return Bracket(whole, float(costs @ whole), floor)
    best, clock = None, Clock(limits.seconds)
    for tolerance in _TOLERANCES:
        claimed = _branch(program, clock.limits(limits.gap), start, tolerance)
        if claimed is None:
            return best or highs.INFEASIBLE
        z = _completed(program, claimed.z)
        if z is not None:
            z = min([z, *_rivals(program, z, start), *([] if best is None else [best.z])], key=costs.__matmul__)
            upper = float(costs @ z)
            slack = CLOSED * (abs(upper) + TYPICAL_COST) / 10
            is_credible = claimed.lower <= upper + 10 * slack
            best = Bracket(z, upper, min(max(claimed.lower, floor) if is_credible else floor, upper))
            if is_credible and upper - claimed.upper <= slack:
                break
    if best is None:
        raise SolverError(
            "HiGHS's integer solution is infeasible once it is rounded. Look for big-M coefficients, and make them "
            "as small as they can be."
        )
    return best


def _branch(program: MixedProgram, limits: Limits, start: Floats | None, tolerance: float) -> Bracket | None:
    """What HiGHS claims; None for infeasible."""
    is_integer = program.steps > 0
    units = np.where(is_integer, program.steps, 1.0)
    model = highs.load(
        program.costs * units,
        program.matrix @ sparse.diags_array(units),
        program.column_bounds / units,
        program.row_bounds,
        is_integer,
        primal_feasibility_tolerance=min(tolerance, 1e-7),
        dual_feasibility_tolerance=1e-7,
        mip_feasibility_tolerance=tolerance,
        mip_rel_gap=limits.gap,
        mip_abs_gap=limits.gap * CLOSED,
        mip_heuristic_run_feasibility_jump=False,  # It alone takes longer than a small second stage.
        time_limit=limits.seconds,
    )
    if start is not None:
        model.setSolution(len(start), np.arange(len(start), dtype=np.int32), start / units[: len(start)])
    if highs.run(model) == _STATUS.kTimeLimit and not math.isfinite(model.getInfo().objective_function_value):
        model.setOptionValue("time_limit", math.inf)  # There must be a decision to show.
        model.setOptionValue("mip_max_improving_sols", 1)
        highs.run(model)
    status, info = model.getModelStatus(), model.getInfo()
    if status in (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible):  # The relaxation is known to be bounded.
        return None
    if status not in (_STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kSolutionLimit):
        raise SolverError(f"HiGHS's branching failed: {model.modelStatusToString(status)}.")
    return Bracket(units * model.getSolution().col_value, info.objective_function_value, info.mip_dual_bound)


def _rivals(program: MixedProgram, z: Floats, start: Floats | None) -> list[Floats]:
    """Where numbers are large, solutions to test a bound on: the start, and z with one integer a step away."""
    units = np.where(program.steps > 0, program.steps, 1.0)
    if max((abs(program.matrix) @ sparse.diags_array(units)).max(), np.abs(program.costs * units).max()) <= LARGE:
        return []
    points = [] if start is None else [np.append(start, z[len(start) :])]
    for j in np.flatnonzero(program.steps)[:_NEIGHBOURS]:
        for value in (z[j] - program.steps[j], z[j] + program.steps[j]):
            if program.column_bounds[0, j] <= value <= program.column_bounds[1, j]:
                points.append(np.where(np.arange(len(z)) == j, value, z))
    found = []
    for point in points:
        with contextlib.suppress(SolverError):
            found.append(_completed(program, point))
    return [rival for rival in found if rival is not None]


def _completed(program: MixedProgram, z: Floats) -> Floats | None:
    """The integer variables rounded, and the others solved for them and checked."""
    fixed = np.where(program.steps > 0, rounded(z, program.steps), program.column_bounds)
    outcome = CheckedProgram(program.costs, program.matrix, fixed, program.row_bounds).solve(lenient=True)
    return outcome.z if isinstance(outcome, Verified) else None
