"""A dual simplex method for second stages, which are a few pivots from the last time that they were solved.

There, a call of HiGHS is nearly all overhead. This method may give up, and its answers are checked like HiGHS's.
The system is W y + s = r, with y and s between bounds.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray
from scipy import sparse

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute.addresses import Record
from jkengine.compute.compiled import c_function, piece
from jkengine.solvers import highs
from jkengine.solvers.lp import factor as basis
from jkengine.solvers.lp.checked import Arrays, duality_gap
from jkengine.solvers.lp.factor import AT_LOWER, AT_UPPER, BASIC, NEGLIGIBLE, Factor, Matrix
from jkengine.solvers.lp.program import TwoStageProgram

UPDATES = 48
"""Pivots between two factorisations."""
_FEASIBLE, _OPTIMAL, _PIVOT = highs.TOLERANCE / 4, 1e-11, 1e-7
_TIE = 1e-13
"""Absolute and relative, so that rounding cannot disqualify the very variable that set the limit."""
_FAR = 2.0**22
"""Stands for an infinite bound while a variable's reduced cost has the wrong sign, which spares a first phase."""
_PIVOTS_A_ROW, _SPARE_PIVOTS = 10, 100
DONE, MOVED, STUCK = 0, 1, 2


class _Random(NamedTuple):
    """A scenario's coordinates, and the places in an array that they go to."""

    size: int
    coordinates: Pointer
    places: Pointer


class State(NamedTuple):
    matrix: Matrix
    factor: Factor
    scenario: Pointer
    sides: Pointer
    answer: Pointer
    random_costs: _Random
    random_entries: _Random
    random_row_entries: _Random
    costs: Pointer
    y_bounds: Pointer
    row_bounds: Pointer
    lower: Pointer
    upper: Pointer
    free_count: int
    free: Pointer
    status: Pointer
    values: Pointer
    """Of the variables that are not basic."""
    reduced: Pointer
    signs: Pointer
    """The way that each variable can leave its bound; 0 if it is basic or fixed."""
    pivot_row: Pointer
    heads: Pointer
    levels: Pointer
    floors: Pointer
    ceilings: Pointer
    """Each row's basic variable, its value and its bounds."""
    weights: Pointer
    row: Pointer
    column: Pointer
    scratch: Pointer


class DualSimplex:
    """The function at ``address``, given ``argument``, solves ``scenario`` for ``sides`` from the basis in ``status``.

    It returns its pivots, with checked duals and then the optimal value in ``answer``; or −1, if it gave up.
    """

    def __init__(self, program: TwoStageProgram, scenario: Floats, sides: Floats, status: Ints, answer: Floats) -> None:
        self._record = Record(new_state(program, scenario, sides, status, answer))
        self.address, self.argument = _compiled(self._record.pointer_type).address, self._record.address


def new_state(program: TwoStageProgram, scenario: Floats, sides: Floats, status: Ints, answer: Floats) -> State:
    (height, width), q, w = program.w.shape, program.random["q"], program.random["w"]
    fixed, total = program.w.tocoo(), height + width
    places = np.append(fixed.row, w.rows), np.append(fixed.col, w.columns)
    # Entries are numbered from 1, to see where each lands in the two layouts.
    numbered = sparse.coo_array((np.arange(1, len(places[0]) + 1), places), shape=(height, width))
    entries = np.concatenate([[0.0], fixed.data, np.zeros(len(w.rows))])
    layouts = (numbered.tocsc(), numbered.tocsr())
    arrays = [(one.indptr.astype(np.int64), one.indices.astype(np.int64), entries[one.data]) for one in layouts]
    landed = [_random(w.coordinates, np.argsort(one.data)[fixed.nnz :]) for one in layouts]
    lower, upper = np.array(np.hstack([program.y_bounds, -program.slack_bounds[::-1]]), order="C")
    free = np.flatnonzero(np.isinf(lower) & np.isinf(upper))
    status[:width], status[width:] = AT_LOWER, BASIC
    by_variable: dict[str, Any] = {name: np.zeros(total) for name in ("values", "reduced", "signs", "pivot_row")}
    by_row: dict[str, Any] = {
        name: np.zeros(height) for name in ("levels", "floors", "ceilings", "weights", "row", "column")
    }
    return State(
        matrix=Matrix(height, width, *arrays[0], *arrays[1]),
        factor=Factor.allocate(height, numbered.nnz, UPDATES),
        scenario=scenario, sides=sides, answer=answer,
        random_costs=_random(q.coordinates, q.rows), random_entries=landed[0], random_row_entries=landed[1],
        costs=np.array(program.q), y_bounds=np.array(program.y_bounds, order="C"), row_bounds=np.empty(2 * height),
        lower=lower, upper=upper, free_count=len(free), free=free, status=status,
        heads=np.empty(height, np.int64), scratch=np.empty(3 * total + 2, np.int64), **by_variable, **by_row,
    )  # fmt: skip


def _random(coordinates: Ints, places: Ints) -> _Random:
    return _Random(len(places), np.array(coordinates, np.int64), np.array(places, np.int64))


@functools.cache
def _compiled(pointer_type: Any) -> Any:
    return c_function(_solve, pointer_type)


@piece
def _subtract_rows(matrix: Matrix, multipliers: Pointer, out: Pointer) -> None:
    """out −= multipliers·[W I]."""
    for row in range(matrix.height):
        multiplier = multipliers[row]
        if abs(multiplier) > NEGLIGIBLE:
            out[matrix.width + row] -= multiplier
            for place in range(matrix.row_starts[row], matrix.row_starts[row + 1]):
                out[matrix.row_columns[place]] -= multiplier * matrix.row_entries[place]


@piece
def find_duals(s: State, duals: Pointer) -> None:
    height, width = s.matrix.height, s.matrix.width
    for row in range(height):
        duals[row] = s.costs[s.heads[row]] if s.heads[row] < width else 0.0
        s.reduced[width + row] = 0.0
    for column in range(width):
        s.reduced[column] = s.costs[column]
    basis.solve_transposed(s.factor, duals)
    _subtract_rows(s.matrix, duals, s.reduced)


@piece
def place_at_bounds(s: State) -> bool:
    """Put each variable that is not basic at the bound that its reduced cost wants. Returns whether all exist."""
    is_real = True
    for j in range(s.matrix.height + s.matrix.width):
        lower, upper, reduced, status = s.lower[j], s.upper[j], s.reduced[j], s.status[j]
        is_moving, is_up = status != BASIC, (status == AT_UPPER) | (lower == -math.inf)
        is_up = (reduced < -_OPTIMAL) | (is_up & (upper < math.inf) & (reduced <= _OPTIMAL))
        bound = upper if is_up else lower
        is_far = is_moving & (abs(reduced) > _OPTIMAL) & (abs(bound) == math.inf)
        stand_in = (_FAR if is_up else -_FAR) if is_far else 0.0
        s.values[j] = (bound if abs(bound) < math.inf else stand_in) if is_moving else 0.0
        s.signs[j] = (-1.0 if is_up else 1.0) if is_moving & (lower < upper) else 0.0
        s.status[j] = (AT_UPPER if is_up else AT_LOWER) if is_moving else BASIC
        is_real &= not is_far
    return is_real


@piece
def find_levels(s: State, sides: Pointer) -> None:
    matrix = s.matrix
    for row in range(matrix.height):
        s.levels[row] = sides[row] - s.values[matrix.width + row]
        s.floors[row], s.ceilings[row] = s.lower[s.heads[row]], s.upper[s.heads[row]]
    for column in range(matrix.width):
        if s.values[column] != 0:
            for place in range(matrix.starts[column], matrix.starts[column + 1]):
                s.levels[matrix.rows[place]] -= matrix.entries[place] * s.values[column]
    basis.solve(s.factor, s.levels, 0)


@piece
def _leaving(s: State) -> int:
    """The row that is furthest outside its bounds, for its Devex weight (Harris 1973); or −1."""
    best, worst = -1, 0.0
    for row in range(s.matrix.height):
        excess = max(s.floors[row] - s.levels[row], s.levels[row] - s.ceilings[row], _FEASIBLE) - _FEASIBLE
        if excess * excess > worst * s.weights[row]:
            best, worst = row, excess * excess / s.weights[row]
    return best


@piece
def _entering(s: State) -> int:
    """Of the variables whose reduced costs reach zero first, the one with the largest pivot; or −1."""
    count, limit, best, largest = 0, math.inf, -1, 0.0
    for j in range(s.matrix.height + s.matrix.width):
        s.scratch[count] = j
        count += s.pivot_row[j] * s.signs[j] > _PIVOT
    for index in range(count):
        j = s.scratch[index]
        limit = min(limit, (max(s.reduced[j] * s.signs[j], 0.0) * (1 + _TIE) + _TIE) / abs(s.pivot_row[j]))
    for index in range(count):
        j = s.scratch[index]
        size = abs(s.pivot_row[j]) * (s.reduced[j] * s.signs[j] <= limit * abs(s.pivot_row[j]))
        best, largest = (j, size) if size > largest else (best, largest)
    return best


@piece
def pivot(s: State) -> int:
    height, total, row = s.matrix.height, s.matrix.height + s.matrix.width, _leaving(s)
    if row < 0:
        return DONE
    is_above = s.levels[row] > s.ceilings[row]
    for j in range(total):
        s.pivot_row[j] = 0.0
    basis.unpack(s.matrix, s.matrix.width + row, s.row)
    s.row[row] = -1.0 if is_above else 1.0
    basis.solve_transposed(s.factor, s.row)
    _subtract_rows(s.matrix, s.row, s.pivot_row)
    for index in range(s.free_count):  # At zero, these may go either way.
        j = s.free[index]
        if s.status[j] != BASIC and s.values[j] == 0:
            s.signs[j] = math.copysign(1.0, s.pivot_row[j])
    entering, leaving = _entering(s), s.heads[row]
    if entering < 0:
        return STUCK
    basis.unpack(s.matrix, entering, s.column)
    basis.solve(s.factor, s.column, 0)
    if abs(s.column[row]) < _PIVOT / 2:
        return STUCK
    dual_step = max(s.reduced[entering] / s.pivot_row[entering], 0.0)
    for j in range(total):
        s.reduced[j] -= dual_step * s.pivot_row[j]
    bound = s.ceilings[row] if is_above else s.floors[row]
    step, weight = (s.levels[row] - bound) / s.column[row], s.weights[row] / s.column[row] ** 2
    for other in range(height):
        s.levels[other] -= step * s.column[other]
        s.weights[other] = max(s.weights[other], weight * s.column[other] ** 2)
    basis.append(s.factor, s.column, height, row)
    s.heads[row], s.levels[row], s.weights[row] = entering, s.values[entering] + step, max(weight, 1.0)
    s.floors[row], s.ceilings[row] = s.lower[entering], s.upper[entering]
    s.status[entering], s.signs[entering], s.reduced[entering] = BASIC, 0.0, 0.0
    s.status[leaving], s.values[leaving] = AT_UPPER if is_above else AT_LOWER, bound
    s.signs[leaving] = (-1.0 if is_above else 1.0) * (s.lower[leaving] < s.upper[leaving])
    return MOVED


@piece
def _optimise(s: State) -> int:
    """Pivot in rounds. Each starts from values that are computed afresh, so the last has shed the pivots' rounding."""
    updates, pivots = UPDATES, 0
    while pivots < _PIVOTS_A_ROW * s.matrix.height + _SPARE_PIVOTS:
        if updates == UPDATES:
            basis.factorise(s.factor, s.matrix, s.status, s.heads, s.scratch, s.column)
            updates = 0
            for row in range(s.matrix.height):
                s.weights[row] = 1.0
        find_duals(s, s.answer)
        is_real, before, outcome = place_at_bounds(s), updates, MOVED
        find_levels(s, s.sides)
        while updates < UPDATES and outcome == MOVED:
            outcome = pivot(s)
            updates += outcome == MOVED
        if updates == before:
            return pivots if outcome == DONE and is_real else -1
        pivots += updates - before
    return -1


@piece
def _fill(random: _Random, scenario: Pointer, target: Pointer) -> None:
    for index in range(random.size):
        target[random.places[index]] = scenario[random.coordinates[index]]


@piece
def checked_gap(s: State) -> float:
    """For the duals in ``answer``. It completes ``values``, and puts the objective after those duals."""
    matrix, height, width = s.matrix, s.matrix.height, s.matrix.width
    for row in range(height):
        s.values[s.heads[row]] = s.levels[row]
        s.row_bounds[row] = s.sides[row] - s.upper[width + row]
        s.row_bounds[height + row] = s.sides[row] - s.lower[width + row]
    nonzeros = matrix.starts[width]
    lp = Arrays(
        carray(s.costs, width),
        carray(matrix.starts, width + 1),
        carray(matrix.rows, nonzeros),
        carray(matrix.entries, nonzeros),
        carray(s.y_bounds, (2, width)),
        carray(s.row_bounds, (2, height)),
    )
    gap = duality_gap(lp, carray(s.values, width), carray(s.answer, height), 2 * highs.TOLERANCE)
    s.answer[height] = 0.0
    for column in range(width):
        s.answer[height] += s.costs[column] * s.values[column]
    return gap


def _solve(state: Pointer) -> int:
    s = state[0]
    _fill(s.random_costs, s.scenario, s.costs)
    _fill(s.random_entries, s.scenario, s.matrix.entries)
    _fill(s.random_row_entries, s.scenario, s.matrix.row_entries)
    pivots = _optimise(s)
    return pivots if pivots >= 0 and checked_gap(s) < math.inf else -1
