"""Units in which a linear program's numbers are of one size, whatever units it came in.

The scales are powers of two, so the scaled program is the user's own to the last bit. They come from a fit
of the entries' logarithms (Curtis and Reid 1972), which other units of a row or a column merely shift.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jkengine._types import Bools, Floats, Ints
from jkengine.solvers.lp.program import INFINITE, TYPICAL_COST, TYPICAL_SIDE, TwoStageProgram

_FIT_ROUNDS, _SETTLED = 40, 0.05
_ORDINARY_MISFIT = 2.0
"""In bits. An entry that is further off is an outlier, and pulls no harder."""
_MARGIN_WEIGHT = 0.25
"""Of a cost or a right-hand side beside a coefficient: big-M values must not bend the matrix."""
_SMALLEST_BITS, _MOST_BITS = 10, 17
"""The smallest number is kept within 2¹⁰ of typical, as long as the median stays within 2¹⁷ of it."""
_BIG_M_BITS = 8


class Scales(NamedTuple):
    """Multiply the solver's numbers by these to get the user's."""

    x: Floats
    first_rows: Floats
    cost: float
    scenario: Floats


def equilibrate(program: TwoStageProgram, magnitudes: Floats) -> tuple[TwoStageProgram, Scales]:
    """``magnitudes`` are the usual sizes of a scenario's coordinates."""
    typical = magnitudes[None]
    first_sides = np.where(np.isfinite(program.row_bounds[0]), *program.row_bounds)
    matrix, sides = program.linked(magnitudes), np.concatenate([first_sides, program.vectors("h", typical)[0]])
    if program.has_integers:
        matrix, sides = _without_big_m(matrix, sides, np.concatenate([program.x_steps, program.y_steps]) > 0)
    costs = np.concatenate([program.c, program.vectors("q", typical)[0]])
    row_bits, column_bits, cost_bits = choose_bits(
        matrix, costs, sides, np.hstack([program.x_bounds, program.y_bounds])
    )
    return rescaled(program, 2.0**row_bits, 2.0**column_bits, 2.0**cost_bits)


def rescaled(program: TwoStageProgram, rows: Floats, columns: Floats, cost: float) -> tuple[TwoStageProgram, Scales]:
    """With its rows, its columns and its objective multiplied by these."""
    (first, second), (x, y) = np.split(rows, [program.a.shape[0]]), np.split(columns, [len(program.c)])
    factors = np.ones(len(program.scenario_units))
    h, q, t, w = (program.random[name] for name in "hqtw")
    factors[h.coordinates] = second[h.rows]
    factors[q.coordinates] = cost * y[q.rows]
    factors[t.coordinates] = second[t.rows] * x[t.columns]
    factors[w.coordinates] = second[w.rows] * y[w.columns]
    scales = Scales(x, 1 / first, 1 / cost, program.scenario_units / factors)
    scaled = dataclasses.replace(
        program,
        offset=cost * program.offset,
        c=cost * x * program.c,
        a=_scaled_matrix(program.a, first, x),
        row_bounds=first * _without_huge(program.row_bounds),
        x_bounds=_without_huge(program.x_bounds) / x,
        q=cost * y * program.q,
        w=_scaled_matrix(program.w, second, y),
        t=_scaled_matrix(program.t, second, x),
        h=second * program.h,
        slack_bounds=second * program.slack_bounds,
        y_bounds=_without_huge(program.y_bounds) / y,
        scenario_units=scales.scenario,
        x_steps=program.x_steps / x,
        y_steps=program.y_steps / y,
    )
    return scaled, scales


def _without_huge(bounds: Floats) -> Floats:
    return np.array(
        [np.where(bounds[0] <= -INFINITE, -np.inf, bounds[0]), np.where(bounds[1] >= INFINITE, np.inf, bounds[1])]
    )


def _scaled_matrix(matrix: sparse.csc_array, rows: Floats, columns: Floats) -> sparse.csc_array:
    scaled = sparse.csc_array(matrix, copy=True)
    scaled.data *= rows[scaled.indices] * np.repeat(columns, np.diff(scaled.indptr))
    return scaled


def _bits(values: Floats) -> Floats:
    """log₂ of the sizes; NaN for zero and for what stands for infinity."""
    sizes = np.abs(values)
    return np.log2(np.where((sizes > 0) & (sizes < INFINITE), sizes, np.nan))


def _without_big_m(matrix: sparse.coo_array, sides: Floats, is_integer: Bools) -> tuple[sparse.coo_array, Floats]:
    """With each big M at an ordinary size. An integer's unit is no choice, so other units must not make up for it.

    Its entry is like a right-hand side, and is compared with those of the rows that continuous variables join to it.
    """
    (height, width), bits = matrix.shape, _bits(matrix.data)
    is_term, joins = is_integer[matrix.col] & ~np.isnan(bits), ~is_integer[matrix.col] & ~np.isnan(bits)
    tails, heads = matrix.row[joins], height + matrix.col[joins]
    level = _fit_levels(tails, heads, bits[joins], np.ones(len(tails)), height + width)[:height]
    blocks = _components(tails, heads, height + width)[:height]
    term_bits, side_bits = np.where(is_term, bits + level[matrix.row], np.nan), _bits(sides) + level
    usual = np.full(height + width, np.inf)
    np.fmin.at(usual, blocks[matrix.row], term_bits)
    np.fmin.at(usual, blocks, side_bits)
    is_plain = ~np.isin(np.arange(height), matrix.row[is_term]) & ~np.isnan(side_bits)
    for block in np.unique(blocks[is_plain]):
        usual[block] = _lower_median(side_bits[is_plain & (blocks == block)])
    excess, side_excess = term_bits - usual[blocks[matrix.row]], side_bits - usual[blocks]
    is_big = excess > _BIG_M_BITS
    is_big_side = np.isin(np.arange(height), matrix.row[is_big]) & (side_excess > _BIG_M_BITS)
    entries = matrix.data / 2 ** np.where(is_big, excess, 0)
    ordinary = sparse.coo_array((entries, (matrix.row, matrix.col)), shape=matrix.shape)
    return ordinary, sides / 2 ** np.where(is_big_side, side_excess, 0)


def choose_bits(
    matrix: sparse.coo_array, costs: Floats, sides: Floats, bounds: Floats, is_chain: bool = False
) -> tuple[Floats, Floats, float]:
    """Exponents of two for the rows, the columns and the objective. Rows and columns are the nodes of a graph."""
    height, width = matrix.shape
    cost_node, side_node = height + width, height + width + 1
    rows, columns = np.arange(height), height + np.arange(width)
    tails = np.concatenate([matrix.row, np.full(width, cost_node), rows])
    heads = np.concatenate([height + matrix.col, columns, np.full(height, side_node)])
    bits = _bits(np.concatenate([matrix.data, costs, sides]))
    in_matrix, known = np.arange(len(bits)) < matrix.nnz, ~np.isnan(bits)
    weights = np.where(in_matrix, 1.0, _MARGIN_WEIGHT)
    # A matrix whose entries can all be of one size, as a network's can, is made so. HiGHS is up to five times quicker.
    # Along a chain of stages, though, that would compound each one's factor.
    own = known & in_matrix
    level = np.round(_fit_levels(tails[own], heads[own], bits[own], weights[own], side_node + 1))
    if is_chain or np.abs(bits + level[tails] - level[heads])[own].max(initial=0) > _ORDINARY_MISFIT:
        level = _fit_levels(tails[known], heads[known], bits[known], weights[known], side_node + 1)

    # A block of rows and columns can still shift as a whole, which sets the size of its variables.
    blocks = _components(tails[own], heads[own], cost_node)
    side_bits = _bits(sides) + level[rows]
    bound_bits = _bits(bounds) + level[columns]
    every_bits = np.concatenate([side_bits, *bound_bits])
    owners = np.concatenate([blocks[rows], blocks[columns], blocks[columns]])
    shifts = np.full(blocks.max() + 1, np.nan)
    for block in np.unique(owners[~np.isnan(every_bits)]):
        usual = np.fmin(_lower_median(side_bits[blocks[rows] == block]), _lower_median(every_bits[owners == block]))
        shifts[block] = np.log2(TYPICAL_SIDE) - _unit_bits(every_bits[owners == block], usual)
    shifts[np.isnan(shifts)] = np.nan_to_num(_lower_median(shifts))
    level = np.round(level[:cost_node] + shifts[blocks])

    cost_bits = _bits(costs) - level[columns]
    cost_unit = _unit_bits(cost_bits, _lower_median(cost_bits)) if costs.any() else 0.0
    return level[rows], -level[columns], float(np.round(np.log2(TYPICAL_COST) - cost_unit))


def _lower_median(bits: Floats) -> float:
    """Big-M values are common and tiny ones are not, so of two middle values the lower is the typical one."""
    known = np.sort(bits[~np.isnan(bits)])
    return float(known[(len(known) - 1) // 2]) if len(known) else np.nan


def _unit_bits(bits: Floats, usual: float) -> float:
    """The usual size, lowered where a solver's tolerance would otherwise swallow the smallest number."""
    return float(np.clip(np.nanmin(bits) + _SMALLEST_BITS, usual - _MOST_BITS, usual))


def _components(tails: Ints, heads: Ints, nodes: int) -> Ints:
    graph = sparse.coo_array((np.ones(len(tails)), (tails, heads)), shape=(nodes, nodes))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _fit_levels(tails: Ints, heads: Ints, bits: Floats, weights: Floats, nodes: int) -> Floats:
    """Levels with level[head] − level[tail] close to each edge's bits, under Huber's loss."""
    # Only differences count, so one node of each component is tied to zero.
    anchors = np.unique(_components(tails, heads, nodes), return_index=True)[1]
    rows = np.concatenate([tails, heads, tails, heads, anchors])
    columns = np.concatenate([tails, heads, heads, tails, anchors])
    entries = np.concatenate([weights, weights, -weights, -weights, np.ones(len(anchors))])
    laplacian = linalg.splu(sparse.csc_array((entries, (rows, columns)), shape=(nodes, nodes)), "MMD_AT_PLUS_A")
    level, limit = np.zeros(nodes), np.inf
    for _ in range(_FIT_ROUNDS):  # Least squares first, and then the same on clipped misfits (Huber 1981).
        pull = weights * np.clip(bits + level[tails] - level[heads], -limit, limit)
        step = laplacian.solve((np.bincount(heads, pull, nodes) - np.bincount(tails, pull, nodes)).astype(float))
        level += step
        if np.isfinite(limit) and np.abs(step).max() < _SETTLED:
            break
        limit = _ORDINARY_MISFIT
    return level
