"""From a decision and a scenario to the second stage's right side, and from its duals to a cut."""

from typing import NamedTuple

import numpy as np

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute.compiled import entry, piece
from jkengine.compute.simd import advance, pointer
from jkengine.solvers.lp.pool import FAILED, SOLVED, Pool, PoolView, from_pool, solve_anew, view
from jkengine.solvers.lp.program import TYPICAL_SIDE, TwoStageProgram


class Data(NamedTuple):
    """What compiled code needs of the first stage, and of its link to the second."""

    c: Floats
    constraints: Floats
    """Rows (a, b) that mean a·x + b ≤ 0, bounds included."""
    x_bounds: Floats
    h: Floats
    places: Ints
    """Rows (row, column, coordinate) of the terms of r = h − T x. Column −1 is h; coordinate −1 is fixed."""
    coefficients: Floats
    least_term: float
    """The usual size of the cheapest variable's cost."""

    @classmethod
    def of(cls, program: TwoStageProgram) -> "Data":
        fixed, h, t = program.t.tocoo(), program.random["h"], program.random["t"]
        matrix = np.vstack([program.a.toarray(), np.eye(len(program.c))])
        bounds = np.hstack([program.row_bounds, program.x_bounds])
        sides = np.vstack([np.c_[-matrix, bounds[0]], np.c_[matrix, -bounds[1]]])
        places = [
            (fixed.row, fixed.col, np.full(fixed.nnz, -1)),
            (t.rows, t.columns, t.coordinates),
            (h.rows, np.full(len(h.rows), -1), h.coordinates),
        ]
        costs = np.abs(np.concatenate([program.c, program.q]))
        return cls(
            c=np.array(program.c),
            constraints=np.array(sides[np.isfinite(sides[:, -1])], order="C"),
            x_bounds=np.array(program.x_bounds, order="C"),
            h=np.array(program.h),
            places=np.array(np.hstack(places).T, np.int64, order="C"),
            coefficients=np.concatenate([fixed.data, np.zeros(len(t.rows) + len(h.rows))]),
            least_term=TYPICAL_SIDE * float(costs[costs > 0].min(initial=np.inf)),
        )


@piece
def set_sides(data: Data, pool: PoolView, scenario: Pointer, x: Pointer) -> None:
    h, places, coefficients = pointer(data.h), pointer(data.places), pointer(data.coefficients)
    for row in range(pool.rows):
        pool.right_side[row] = h[row]
    for term in range(len(data.coefficients)):
        column, coordinate = places[3 * term + 1], places[3 * term + 2]
        value = coefficients[term] if coordinate < 0 else scenario[coordinate]
        pool.right_side[places[3 * term]] += value if column < 0 else -value * x[column]


@piece
def add_slope(data: Data, pool: PoolView, scenario: Pointer, share: float, slope: Pointer) -> None:
    """Add a share of −πT, for the π in the pool's answer."""
    places, coefficients = pointer(data.places), pointer(data.coefficients)
    for term in range(len(data.coefficients)):
        column, coordinate = places[3 * term + 1], places[3 * term + 2]
        if column >= 0:
            value = coefficients[term] if coordinate < 0 else scenario[coordinate]
            slope[column] -= share * pool.answer[places[3 * term]] * value


@entry
def solve_each(
    data: Data, pool: Pool, scenarios: Floats, x: Floats, values: Floats, slopes: Floats, outcomes: Ints
) -> None:
    """Fill in each scenario's outcome and value, and its slope in x if ``slopes`` has rows, which start at zero.

    For an infeasible scenario, they are those of a function that is at most zero wherever it has recourse.
    """
    pointers, hint, no_basis = view(pool), 0, np.empty(0, np.int8)
    for index in range(len(scenarios)):
        scenario = advance(pointer(scenarios), index * scenarios.shape[1])
        set_sides(data, pointers, scenario, pointer(x))
        outcome, hint = SOLVED, from_pool(pointers, hint)
        if hint < 0:
            outcome, hint = solve_anew(pool, scenario, no_basis)
        outcomes[index], values[index] = outcome, pointers.answer[pointers.rows]
        if len(slopes):
            add_slope(data, pointers, scenario, 1.0, advance(pointer(slopes), index * len(x)))
        if outcome == FAILED or (outcome != SOLVED and not len(slopes)):
            return
