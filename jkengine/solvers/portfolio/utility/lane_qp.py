"""Eight Newton steps at once, one in each lane: a primal active-set method on a simplex with bounds.

The Hessian is kept swept on the free weights, so freeing or fixing one is the same arithmetic in every lane, and
the next Newton step needs no new factorisation. Arrays hold one vector for each asset. Masks are 0 or 1.
"""

from typing import Any, NamedTuple

from jkengine._types import Pointer
from jkengine.compute import simd
from jkengine.compute.compiled import piece
from jkengine.compute.simd import LANES, advance, below, equal, load, select, splat, store

PANEL = 4
_TURNS_AN_ASSET = 4
_NONE = -1.0


class Tableau(NamedTuple):
    dim: int
    lower: Pointer
    upper: Pointer
    """The bounds, which all lanes share."""
    matrix: Pointer
    """Scaled to a diagonal near 1. Its rows are padded to whole panels."""
    gradient: Pointer
    ones: Pointer
    """The gradient and the budget's normal, swept with the matrix."""
    is_free: Pointer
    chosen: Pointer
    column: Pointer


@piece
def products(out: Pointer, matrix: Pointer, rows: int, spacing: int, weights: Pointer, length: int) -> None:
    """The products of rows with weights, for whole panels of rows. Rows are ``spacing`` vectors apart."""
    step = spacing * LANES
    for row in range(0, rows, PANEL):
        start = advance(matrix, row * step)
        a = b = c = d = splat(0.0)
        for place in range(0, length * LANES, LANES):
            weight = load(weights, place)
            a += weight * load(start, place)
            b += weight * load(start, place + step)
            c += weight * load(start, place + 2 * step)
            d += weight * load(start, place + 3 * step)
        for offset, total in enumerate((a, b, c, d)):
            store(out, (row + offset) * LANES, total)


@piece
def _sweep(table: Tableau, index: Any) -> None:
    """Free the weight at each lane's index, or fix it if it is free. A lane with no index stays as it is."""
    dim, chosen, column = table.dim, table.chosen, table.column
    for j in range(dim):
        store(chosen, j * LANES, equal(index, float(j)))
    products(column, table.matrix, dim, dim, chosen, dim)
    pivot, slope, one, was_free = below(index, 0.0), splat(0.0), splat(0.0), splat(0.0)
    for j in range(0, dim * LANES, LANES):
        is_chosen = load(chosen, j)
        pivot += is_chosen * load(column, j)
        slope += is_chosen * load(table.gradient, j)
        one += is_chosen * load(table.ones, j)
        was_free += is_chosen * load(table.is_free, j)
    sign, inverse = 1.0 - 2.0 * was_free, 1.0 / pivot
    for j in range(0, dim * LANES, LANES):
        store(column, j, load(column, j) - sign * load(chosen, j))
    for i in range(0, dim * LANES, LANES):
        row, share, change = advance(table.matrix, i * dim), load(column, i) * inverse, sign * load(chosen, i)
        for j in range(0, dim * LANES, LANES):
            store(row, j, load(row, j) - share * load(column, j))
        store(row, i, load(row, i) - 2.0 * change)
        store(table.gradient, i, load(table.gradient, i) - share * slope)
        store(table.ones, i, load(table.ones, i) - share * one)
        store(table.is_free, i, load(table.is_free, i) + change)


@piece
def begin(table: Tableau, x: Pointer) -> None:
    """Sweep a new matrix on the weights that are within their bounds, or on one held weight if there are none."""
    for j in range(0, table.dim * LANES, LANES):
        store(table.is_free, j, splat(0.0))
        store(table.ones, j, splat(1.0))
        store(table.gradient, j, splat(0.0))
    for turn in range(table.dim):
        index, held = splat(_NONE), splat(0.0)
        for j in range(table.dim):
            is_held = below(table.lower[j], load(x, j * LANES))
            is_within = is_held * below(load(x, j * LANES), table.upper[j])
            index = select(is_within - load(table.is_free, j * LANES), float(j), index)
            held = select(is_held, float(j), held)
        if turn == 0:
            index = select(below(index, 0.0), held, index)
        if simd.greatest(index) < 0:
            return
        _sweep(table, index)


@piece
def _take_gradient(table: Tableau, gradient: Pointer, scale: Any) -> None:
    for j in range(0, table.dim * LANES, LANES):
        store(table.chosen, j, scale * load(gradient, j) * load(table.is_free, j))
    products(table.column, table.matrix, table.dim, table.dim, table.chosen, table.dim)
    for j in range(0, table.dim * LANES, LANES):
        store(table.gradient, j, scale * load(gradient, j) - load(table.chosen, j) - load(table.column, j))


@piece
def step(table: Tableau, x: Pointer, gradient: Pointer, scale: Any, tolerance: Any, is_running: Any) -> None:
    """Move x to the quadratic model's minimum in the running lanes. ``scale`` is the factor on the matrix."""
    dim, moves = table.dim, table.chosen
    _take_gradient(table, gradient, scale)
    for _ in range(_TURNS_AN_ASSET * dim):
        slopes = ones = count = splat(0.0)
        for j in range(0, dim * LANES, LANES):
            is_free = load(table.is_free, j)
            slopes += is_free * load(table.gradient, j)
            ones += is_free * load(table.ones, j)
            count += is_free
        budget, may_move = slopes / ones, is_running * below(1.5, count)

        # The longest feasible share of the step is room/speed. It is compared without dividing.
        room, speed, blocker = splat(1.0), splat(1.0), splat(_NONE)
        urge, entering = scale * tolerance, splat(_NONE)
        for j in range(dim):
            here, is_free = load(x, j * LANES), load(table.is_free, j * LANES)
            pull = budget * load(table.ones, j * LANES) - load(table.gradient, j * LANES)
            own_room = select(below(0.0, pull), table.upper[j] - here, here - table.lower[j])
            size, moves_now = simd.maximum(pull, 0.0 - pull), is_free * may_move
            store(moves, j * LANES, select(moves_now, pull, 0.0))
            blocks = moves_now * below(own_room * speed, room * size)
            room = select(blocks, own_room, room)
            speed = select(blocks, size, speed)
            blocker = select(blocks, float(j), blocker)
            enters = (1.0 - is_free) * below(0.0, own_room) * below(urge, size)
            urge, entering = select(enters, size, urge), select(enters, float(j), entering)

        share = room / speed
        for j in range(dim):
            move = share * load(moves, j * LANES)
            bound = select(below(0.0, load(moves, j * LANES)), table.upper[j], table.lower[j])
            moved = simd.minimum(simd.maximum(load(x, j * LANES) + move, table.lower[j]), table.upper[j])
            store(x, j * LANES, select(equal(blocker, float(j)), bound, moved))
            store(table.gradient, j * LANES, load(table.gradient, j * LANES) + move)
        index = select(is_running, select(below(blocker, 0.0), entering, blocker), _NONE)
        if simd.greatest(index) < 0:
            return
        is_running = below(_NONE, index)
        _sweep(table, index)
