"""The general path: all scenarios in one linear program."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.solvers.lp import highs
from jkengine.solvers.lp.checked import CheckedProgram, Verified
from jkengine.solvers.lp.program import TYPICAL_SIDE, Program, merged

_COLUMNS_AT_ONCE = 5_000
_ROUNDING = 1e-13


class Answer(NamedTuple):
    x: Floats
    value: float
    certificate: float


@highs.in_own_thread
def first_stage_point(program: Program) -> Floats:
    model = highs.load(np.zeros_like(program.c), program.a, program.x_bounds, program.row_bounds)
    if highs.solve(model) == highs.INFEASIBLE:
        raise InputError("The problem is infeasible: no decision meets the first stage's own constraints and bounds.")
    return np.array(model.getSolution().col_value)


def _recourse_bounds(program: Program, right_sides: Floats) -> tuple[Floats, Floats]:
    rows = (right_sides + program.slack_bounds[:, None]).reshape(2, -1)
    return np.tile(program.y_bounds, len(right_sides)), rows


@highs.in_own_thread
def solve_extensive(program: Program, scenarios: Floats, weights: Floats | None = None) -> Answer:
    distinct, index = merged(scenarios)
    mass = np.bincount(index, weights).astype(float)
    # The likeliest scenario gets weight 1: HiGHS's tolerances are absolute, and would swallow small weights.
    scale, mass = mass.sum() / mass.max(), mass / mass.max()
    columns, rows = _recourse_bounds(program, program.vectors("h", distinct))
    columns, rows = np.hstack([program.x_bounds, columns]), np.hstack([program.row_bounds, rows])
    costs = np.concatenate([scale * program.c, (mass[:, None] * program.vectors("q", distinct)).ravel()])
    outcome = CheckedProgram(
        costs,
        sparse.block_array([[program.a, None], [program.stacked("t", distinct), program.stacked("w", distinct)]]),
        columns,
        rows,
        dual_feasibility_tolerance=1e-10 if mass.min() < 1e-4 else 1e-9,
    ).solve()
    sample = f"{len(distinct):,} distinct scenario(s)"
    if outcome == highs.INFEASIBLE:
        raise InputError(f"The problem is infeasible: no decision has feasible recourse in all of {sample}.")
    if not isinstance(outcome, Verified):
        raise InputError(f"The problem is unbounded on {sample}. Bound its variables, or check the signs of its costs.")
    return Answer(outcome.z[: len(program.c)] + 0.0, program.offset + costs @ outcome.z / scale, outcome.gap / scale)


@highs.in_own_thread
def total_costs(program: Program, x: Floats, scenarios: Floats) -> Floats:
    """The cost of x in each scenario, from batches of second stages solved side by side."""
    distinct, index = merged(scenarios)
    step = max(1, _COLUMNS_AT_ONCE // len(program.q))
    parts = [_recourse_costs(program, x, distinct[start : start + step]) for start in range(0, len(distinct), step)]
    return program.offset + program.c @ x + np.concatenate(parts)[index]


def _recourse_costs(program: Program, x: Floats, scenarios: Floats) -> Floats:
    right_sides = program.vectors("h", scenarios) - (program.stacked("t", scenarios) @ x).reshape(len(scenarios), -1)
    costs, bounds = program.vectors("q", scenarios), _recourse_bounds(program, right_sides)
    outcome = CheckedProgram(costs.ravel(), program.stacked("w", scenarios), *bounds).solve(lenient=True)
    if isinstance(outcome, Verified):
        return (costs * outcome.z.reshape(costs.shape)).sum(axis=1)
    if len(scenarios) > 1:  # Halve until the scenario at fault stands alone.
        return np.concatenate([_recourse_costs(program, x, half) for half in np.array_split(scenarios, 2)])
    scenario = program.describe(scenarios[0])
    if outcome == highs.INFEASIBLE:
        raise InputError(f"The decision has no feasible recourse in the scenario {scenario}, so its cost is infinite.")
    raise InputError(f"The problem is unbounded: so is its second stage in the scenario {scenario}.")


@highs.in_own_thread
def nearest_feasible(program: Program, x: Floats) -> Floats:
    """x, moved the least distance that undoes rounding: a point just outside could beat the optimum."""
    activity = program.a @ x
    excess = np.maximum(program.row_bounds[0] - activity, activity - program.row_bounds[1])
    if (excess <= _ROUNDING * (TYPICAL_SIDE + np.abs(activity))).all():
        return x
    room = np.array([np.zeros(2 * len(x)), np.concatenate([program.x_bounds[1] - x, x - program.x_bounds[0]])])
    model = highs.load(np.ones(2 * len(x)), sparse.hstack([program.a, -program.a]), room, program.row_bounds - activity)
    if highs.solve(model) != highs.OPTIMAL:
        return x
    rise, fall = np.reshape(model.getSolution().col_value, (2, -1))
    return np.clip(x + rise - fall, *program.x_bounds)
