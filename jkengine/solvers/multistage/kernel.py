"""One stage's linear program, for many states and outcomes, by the dual simplex method.

Its last column is the cost of the future, which thousands of cuts may bound. At most one more than there are states can
bind, so the program has a few rows, the slots, into which violated cuts are swapped.
"""

import math
from typing import NamedTuple

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute.compiled import entry, piece
from jkengine.compute.simd import advance, pointer
from jkengine.solvers.lp import dual_simplex as simplex
from jkengine.solvers.lp import factor as basis

EMPTY = -1
_VIOLATED, _ROUNDING = 1e-9, 1e-12
_ROUNDS, _ROUNDS_A_ROW, _LEAST_UPDATES = 50, 4, 8


class Workspace(NamedTuple):
    state: simplex.State
    own_rows: int
    h: Pointer
    terms: int
    places: Pointer
    coefficients: Pointer
    """Of the right side, as in ``second_stage.Data``."""
    own_entries: int
    """The stage's random entries of W. The slots' entries follow them."""
    link_count: int
    links: Pointer
    """The columns that the cuts hold: the next state, and then the future."""
    held: Pointer
    """The cut in each slot."""
    bounds: Pointer
    updates: Pointer
    """Since the last factorisation. Negative if the basis, the costs or the bounds have changed."""


class Batch(NamedTuple):
    """Pair p has state p // ``step``, and outcome p modulo their number."""

    states: Floats
    outcomes: Floats
    step: int
    fixed: Floats
    """If it has rows, each pair's values of some columns, and NaN for the others."""
    start: Ints
    """If it is not empty, the basis and then the slots that every solve starts from."""
    values: Floats
    slopes: Floats
    decisions: Floats
    """Either of these two may have no rows."""


@piece
def _hold(w: Workspace, cuts: Floats, slot: int, cut: int) -> None:
    """A cut is a column of ``cuts``: its coefficients on the links, and its right side."""
    s, first = w.state, w.own_entries + slot * w.link_count
    for j in range(w.link_count):
        value = 0.0 if cut == EMPTY else cuts[j, cut]
        s.matrix.entries[s.random_entries.places[first + j]] = value
        s.matrix.row_entries[s.random_row_entries.places[first + j]] = value
    s.sides[w.own_rows + slot], w.held[slot] = -1.0 if cut == EMPTY else cuts[w.link_count, cut], cut


@piece
def _most_violated(w: Workspace, cuts: Floats, count: int) -> int:
    """The last row of ``cuts`` is room for their violations."""
    s, size = w.state, 0.0
    misses, sides = advance(pointer(cuts), (w.link_count + 1) * cuts.shape[1]), pointer(cuts[w.link_count])
    for cut in range(count):
        misses[cut] = sides[cut]
    for j in range(w.link_count):
        level, row = s.values[w.links[j]], advance(pointer(cuts), j * cuts.shape[1])
        for place in range(s.matrix.height if s.status[w.links[j]] == basis.BASIC else 0):
            level = s.levels[place] if s.heads[place] == w.links[j] else level
        size += abs(level)
        for cut in range(count):
            misses[cut] -= level * row[cut]
    for slot in range(s.matrix.height - w.own_rows):
        if w.held[slot] != EMPTY:
            misses[w.held[slot]] = 0.0
    best, worst, violated = EMPTY, _VIOLATED + _ROUNDING * size, 0
    for cut in range(count):
        violated += misses[cut] > worst
    for cut in range(count if violated else 0):
        if misses[cut] > worst:
            best, worst = cut, misses[cut]
    return best


@piece
def _loosest_slot(w: Workspace) -> int:
    s, best, least = w.state, EMPTY, math.inf
    for row in range(s.matrix.height):
        slot = s.heads[row] - s.matrix.width - w.own_rows
        level = -math.inf if slot >= 0 and w.held[slot] == EMPTY else s.levels[row]
        if slot >= 0 and level < least:
            best, least = slot, level
    return best


@piece
def _optimise(w: Workspace, cuts: Floats, count: int) -> float:
    """The duality gap, which is infinite if it gives up. A loose slot's new cut leaves the duals feasible."""
    s, is_new = w.state, w.updates[0] < 0
    most = min(simplex.UPDATES, s.matrix.height + _LEAST_UPDATES)
    for _ in range(_ROUNDS + _ROUNDS_A_ROW * s.matrix.height):
        if is_new or w.updates[0] >= most:
            basis.factorise(s.factor, s.matrix, s.status, s.heads, s.scratch, s.column)
            w.updates[0] = 0
            for row in range(s.matrix.height):
                s.weights[row] = 1.0
        if is_new:
            simplex.find_duals(s, s.answer)
            simplex.place_at_bounds(s)
        for row in range(s.matrix.height):  # Pivots and the check leave these behind.
            s.values[s.heads[row]] = 0.0
        simplex.find_levels(s, s.sides)
        outcome, is_new = simplex.MOVED, False
        while w.updates[0] < most and outcome == simplex.MOVED:
            outcome = simplex.pivot(s)
            w.updates[0] += outcome == simplex.MOVED
        if outcome == simplex.STUCK:
            return math.inf
        if outcome == simplex.DONE:
            cut = _most_violated(w, cuts, count)
            if cut == EMPTY:
                simplex.find_duals(s, s.answer)
                return simplex.checked_gap(s)
            slot = _loosest_slot(w)
            if slot == EMPTY:
                return math.inf
            _hold(w, cuts, slot, cut)
            w.updates[0] = most
    return math.inf


@piece
def _pose(w: Workspace, cuts: Floats, batch: Batch, pair: int, state: Pointer, outcome: Pointer) -> None:
    s, width = w.state, w.state.matrix.width
    for row in range(w.own_rows):
        s.sides[row] = w.h[row]
    for term in range(w.terms):
        column, coordinate = w.places[3 * term + 1], w.places[3 * term + 2]
        value = w.coefficients[term] if coordinate < 0 else outcome[coordinate]
        s.sides[w.places[3 * term]] += value if column < 0 else -value * state[column]
    for j in range(s.random_costs.size):
        s.costs[s.random_costs.places[j]] = outcome[s.random_costs.coordinates[j]]
    for j in range(w.own_entries):
        s.matrix.entries[s.random_entries.places[j]] = outcome[s.random_entries.coordinates[j]]
        s.matrix.row_entries[s.random_row_entries.places[j]] = outcome[s.random_entries.coordinates[j]]
    for j in range(batch.fixed.shape[1] if len(batch.fixed) else 0):
        is_free = math.isnan(batch.fixed[pair, j])
        s.lower[j] = s.y_bounds[j] = w.bounds[j] if is_free else batch.fixed[pair, j]
        s.upper[j] = s.y_bounds[width + j] = w.bounds[width + j] if is_free else batch.fixed[pair, j]
    if len(batch.start):
        for j in range(width + s.matrix.height):
            s.status[j] = batch.start[j]
        for slot in range(s.matrix.height - w.own_rows):
            _hold(w, cuts, slot, batch.start[width + s.matrix.height + slot])
    if s.random_costs.size + w.own_entries + len(batch.fixed) + len(batch.start):
        w.updates[0] = -1


@entry
def solve_pairs(record: Pointer, cuts: Floats, count: int, batch: Batch, first: int) -> int:
    """From the first pair on. It returns at one that it cannot solve, or else their number."""
    w = record[0]
    s, states, outcomes = w.state, pointer(batch.states), pointer(batch.outcomes)
    for pair in range(first, len(batch.values)):
        outcome = advance(outcomes, pair % len(batch.outcomes) * batch.outcomes.shape[1])
        _pose(w, cuts, batch, pair, advance(states, pair // batch.step * batch.states.shape[1]), outcome)
        gap = math.inf
        for _ in range(2):  # The second try starts from values that are computed afresh.
            if not gap < math.inf:
                gap = _optimise(w, cuts, count)
                w.updates[0] = w.updates[0] if gap < math.inf else -1
        if not gap < math.inf:
            return pair
        batch.values[pair] = s.answer[s.matrix.height] - gap
        for term in range(w.terms if len(batch.slopes) else 0):
            column, coordinate = w.places[3 * term + 1], w.places[3 * term + 2]
            if column >= 0:
                value = w.coefficients[term] if coordinate < 0 else outcome[coordinate]
                batch.slopes[pair, column] -= s.answer[w.places[3 * term]] * value
        for j in range(batch.decisions.shape[1] if len(batch.decisions) else 0):
            batch.decisions[pair, j] = s.values[j]
    return len(batch.values)
