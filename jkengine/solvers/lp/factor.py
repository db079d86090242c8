"""The inverse of a sparse basis, as a product of elementary matrices (Dantzig and Orchard-Hays 1954).

A basis is columns of W and of the identity. Most of it is triangular, and that part is stored as it stands.
"""

from typing import NamedTuple

import numpy as np

from jkengine._types import Pointer
from jkengine.compute.compiled import piece
from jkengine.compute.simd import advance

AT_LOWER, AT_UPPER, BASIC = 0, 1, 2
NEGLIGIBLE = 1e-14
_SINGULAR = 1e-9
_STABLE_SHARE = 0.1
"""A pivot may be this share of its column's largest entry, if its row is sparser."""
_MOST_FILL = 2**21
_OPEN = -1


class Matrix(NamedTuple):
    """W, by columns and by rows. Variable ``width + i`` is the slack of row i."""

    height: int
    width: int
    starts: Pointer
    rows: Pointer
    entries: Pointer
    row_starts: Pointer
    row_columns: Pointer
    row_entries: Pointer


class Factor(NamedTuple):
    """Elementary matrix e has its pivot in row ``pivot_rows[e]``, and its other entries from ``starts[e]`` on."""

    count: Pointer
    starts: Pointer
    pivot_rows: Pointer
    reciprocals: Pointer
    rows: Pointer
    entries: Pointer
    capacity: int
    """Of entries for a new basis. There is room beyond it for the triangular part, and for updates."""

    @classmethod
    def allocate(cls, height: int, nonzeros: int, updates: int) -> "Factor":
        capacity, most = min(height * height, _MOST_FILL) + nonzeros, height + updates + 1
        room = capacity + nonzeros + (updates + 2) * (height + 1)
        count, starts, pivot_rows, rows = (np.zeros(size, np.int64) for size in (1, most, most, room))
        return cls(count, starts, pivot_rows, np.zeros(most), rows, np.zeros(room), capacity)


@piece
def solve(factor: Factor, vector: Pointer, first: int) -> None:
    """vector ← B⁻¹ vector, skipping the elementary matrices before ``first``."""
    for e in range(first, factor.count[0]):
        level = vector[factor.pivot_rows[e]]
        if level != 0:
            level *= factor.reciprocals[e]
            vector[factor.pivot_rows[e]] = level
            for place in range(factor.starts[e], factor.starts[e + 1]):
                vector[factor.rows[place]] -= factor.entries[place] * level


@piece
def solve_transposed(factor: Factor, vector: Pointer) -> None:
    """vector ← B⁻ᵀ vector."""
    for e in range(factor.count[0] - 1, -1, -1):
        level = vector[factor.pivot_rows[e]]
        for place in range(factor.starts[e], factor.starts[e + 1]):
            level -= factor.entries[place] * vector[factor.rows[place]]
        vector[factor.pivot_rows[e]] = level * factor.reciprocals[e]


@piece
def unpack(matrix: Matrix, variable: int, vector: Pointer) -> None:
    for row in range(matrix.height):
        vector[row] = 0.0
    if variable >= matrix.width:
        vector[variable - matrix.width] = 1.0
    else:
        for place in range(matrix.starts[variable], matrix.starts[variable + 1]):
            vector[matrix.rows[place]] = matrix.entries[place]


@piece
def _close(factor: Factor, end: int, row: int, pivot: float) -> None:
    e = factor.count[0]
    factor.pivot_rows[e], factor.reciprocals[e], factor.starts[e + 1] = row, 1 / pivot, end
    factor.count[0] = e + 1


@piece
def append(factor: Factor, column: Pointer, height: int, pivot_row: int) -> None:
    """Let a column, already solved with the basis, replace the one in ``pivot_row``."""
    end = factor.starts[factor.count[0]]
    for row in range(height):
        factor.rows[end], factor.entries[end] = row, column[row]
        end += (abs(column[row]) > NEGLIGIBLE) & (row != pivot_row)
    _close(factor, end, pivot_row, column[pivot_row])


@piece
def _append_untouched(factor: Factor, matrix: Matrix, column: int, pivot_row: int) -> None:
    """For a column with no entry in an earlier pivot's row."""
    end, pivot = factor.starts[factor.count[0]], 1.0
    for place in range(matrix.starts[column], matrix.starts[column + 1]):
        row, entry = matrix.rows[place], matrix.entries[place]
        factor.rows[end], factor.entries[end] = row, entry
        end += row != pivot_row
        pivot = entry if row == pivot_row else pivot
    _close(factor, end, pivot_row, pivot)


class _Tally(NamedTuple):
    """How many open partners a row or a column has, and the sum of their indices: with one partner, that names it."""

    counts: Pointer
    sums: Pointer


@piece
def _tally(matrix: Matrix, status: Pointer, heads: Pointer, rows: _Tally, columns: _Tally, listed: Pointer) -> int:
    """List the basic columns of W, and return how many they are. A basic slack takes its own row."""
    for row in range(matrix.height):
        heads[row] = matrix.width + row if status[matrix.width + row] == BASIC else _OPEN
        rows.counts[row] = rows.sums[row] = 0
    count = 0
    for column in range(matrix.width):
        listed[count], columns.counts[column] = column, 0
        count += status[column] == BASIC
    for index in range(count):
        column, partners, total = listed[index], 0, 0
        for place in range(matrix.starts[column], matrix.starts[column + 1]):
            row = matrix.rows[place]
            is_partner = (heads[row] == _OPEN) & (matrix.entries[place] != 0)
            partners += is_partner
            total += is_partner * row
            rows.counts[row] += is_partner
            rows.sums[row] += is_partner * column
        columns.counts[column], columns.sums[column] = partners, total
    return count


@piece
def _peel_rows(factor: Factor, matrix: Matrix, heads: Pointer, rows: _Tally, columns: _Tally, waiting: Pointer) -> None:
    """Pivot on each row that has one open column, until there is none. A placed column's count becomes −1."""
    size = 0
    for row in range(matrix.height):
        waiting[size] = row
        size += rows.counts[row] == 1
    while size:
        size -= 1
        row = waiting[size]
        if rows.counts[row] == 1:
            column = heads[row] = rows.sums[row]
            columns.counts[column] = -1
            _append_untouched(factor, matrix, column, row)
            for place in range(matrix.starts[column], matrix.starts[column + 1]):
                other = matrix.rows[place]
                if rows.counts[other] > 0 and matrix.entries[place] != 0:
                    rows.counts[other] -= 1
                    rows.sums[other] -= column
                    waiting[size] = other
                    size += rows.counts[other] == 1


@piece
def _peel_columns(
    matrix: Matrix, heads: Pointer, columns: _Tally, listed: Pointer, count: int, last_rows: Pointer
) -> int:
    """Give each column that has one open row that row. Returns how many; they are to be pivoted last, in reverse."""
    size, before = 0, -1
    while size > before:
        before = size
        for index in range(count):
            column = listed[index]
            if columns.counts[column] == 1:
                row = last_rows[size] = columns.sums[column]
                heads[row], columns.counts[column] = column, -1
                size += 1
                for place in range(matrix.row_starts[row], matrix.row_starts[row + 1]):
                    other = matrix.row_columns[place]
                    is_partner = (columns.counts[other] > 0) & (matrix.row_entries[place] != 0)
                    columns.counts[other] -= is_partner
                    columns.sums[other] -= is_partner * row
    return size


@piece
def _sparsest_stable_row(column: Pointer, height: int, heads: Pointer, rows: _Tally) -> int:
    largest, best = 0.0, -1
    for row in range(height):
        largest = max(largest, abs(column[row]) * (heads[row] == _OPEN))
    for row in range(height if largest > _SINGULAR else 0):
        is_stable = abs(column[row]) >= _STABLE_SHARE * largest and heads[row] == _OPEN
        if is_stable and (best < 0 or rows.counts[row] < rows.counts[best]):
            best = row
    return best


@piece
def factorise(
    factor: Factor, matrix: Matrix, status: Pointer, heads: Pointer, integers: Pointer, vector: Pointer
) -> None:
    """Fill ``heads`` with each row's basic variable. Slacks replace columns that depend on others or do not fit.

    ``integers`` is room for 3·(height + width) + 2 numbers, and ``vector`` for a column.
    """
    height, width = matrix.height, matrix.width
    rows = _Tally(integers, advance(integers, height))
    columns = _Tally(advance(integers, 2 * height), advance(integers, 2 * height + width))
    listed, stack = advance(columns.sums, width), advance(columns.sums, 2 * width + 1)
    factor.count[0] = factor.starts[0] = 0
    count = _tally(matrix, status, heads, rows, columns, listed)
    _peel_rows(factor, matrix, heads, rows, columns, stack)
    last = _peel_columns(matrix, heads, columns, listed, count, stack)
    first, remaining = factor.count[0], 0
    for index in range(count):  # An insertion sort: sparse columns go first, so that less fills in.
        column, place = listed[index], remaining
        if columns.counts[column] >= 0:
            while place and columns.counts[listed[place - 1]] > columns.counts[column]:
                listed[place] = listed[place - 1]
                place -= 1
            listed[place] = column
            remaining += 1
    for index in range(remaining):
        column = listed[index]
        unpack(matrix, column, vector)
        solve(factor, vector, first)
        row = _sparsest_stable_row(vector, height, heads, rows)
        if row < 0 or factor.starts[factor.count[0]] > factor.capacity:
            status[column] = AT_LOWER
            continue
        append(factor, vector, height, row)
        heads[row] = column
        for place in range(matrix.starts[column], matrix.starts[column + 1]):
            rows.counts[matrix.rows[place]] -= 1
    for index in range(last - 1, -1, -1):
        _append_untouched(factor, matrix, heads[stack[index]], stack[index])
    for row in range(height):
        if heads[row] == _OPEN:
            heads[row], status[width + row] = width + row, BASIC
