"""A sample's conic program: one scenario's form, repeated for each scenario around the first stage that they share."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jkengine._memo import TravelsLight
from jkengine._types import Bools, Floats, Ints
from jkengine.solvers.conic.checked import ConicProgram, Solved
from jkengine.solvers.conic.cones import NONNEGATIVE, Cones
from jkengine.solvers.conic.form import OBJECTIVE, Entries, Form

_KEPT_SIZES = 8


def _places(is_once: Bools, is_each: Bools, count: int) -> tuple[Ints, int]:
    """Where each scenario's rows, or columns, land, and how many those are. Any others land together after them."""
    size = int(is_once.sum() + count * is_each.sum())
    own = is_once.sum() + np.cumsum(is_each) - 1 + is_each.sum() * np.arange(count)[:, None]
    places = np.where(is_each, own, np.where(is_once, np.cumsum(is_once) - 1, size))
    return np.c_[places, np.full(count, size)], size


class _Layout:
    """Where some entries land in a sparse matrix. Its last column is a vector apart. Any at one place add up."""

    def __init__(self, rows: Ints, columns: Ints, shape: tuple[int, int]) -> None:
        height, width = self._shape = shape
        is_term = (rows < height) & (columns < width)
        places, slots = np.unique((columns * height + rows)[is_term], return_inverse=True)
        self._rows, self._starts = places % max(height, 1), np.searchsorted(places, height * np.arange(width + 1))
        self._slots = len(places) + np.where(columns == width, rows, height + 1)
        self._slots[is_term] = slots

    def filled(self, *values: Floats) -> tuple[sparse.csc_array, Floats]:
        size = len(self._rows)
        sums = np.bincount(self._slots, np.concatenate(values, axis=None), size + self._shape[0] + 2).astype(float)
        return sparse.csc_array((sums[:size], self._rows, self._starts), shape=self._shape), sums[size:-1]


class _Plan(NamedTuple):
    """What all samples of one size share."""

    objective: _Layout
    constraints: _Layout
    cones: Cones
    columns: Ints
    """The place of each scenario's columns."""


class Stack(TravelsLight):
    """The form's leading ``fixed`` columns are given, and are no variables. Rows that hold no others are left out."""

    left_behind = ("_plan",)

    def __init__(self, form: Form, fixed: int = 0) -> None:
        self.form, self._is_fixed = form, np.arange(len(form.is_shared)) < fixed
        self._is_first, self._is_idle = form.rows_within(form.is_shared), form.rows_within(self._is_fixed)
        linear, quadratic, is_shared = form.linear, form.quadratic, np.append(form.is_shared, True)
        is_cost = linear.rows == OBJECTIVE
        costs, rows = linear.chosen(is_cost), linear.chosen(~is_cost & ~np.append(self._is_idle, False)[linear.rows])
        is_once = ~quadratic.is_random & is_shared[quadratic.rows] & is_shared[quadratic.columns]
        # A linear cost is a quadratic one with the constant, half on each side of the diagonal.
        each = quadratic.chosen(~is_once).joined(costs, Entries(costs.columns, costs.rows, costs.weights))
        self._objective = quadratic.chosen(is_once), each
        self._rows = rows.chosen(self._is_first[rows.rows]), rows.chosen(~self._is_first[rows.rows])

    @functools.cached_property
    def _plan(self) -> Callable[[int], _Plan]:
        return functools.lru_cache(_KEPT_SIZES)(self._planned)

    def _planned(self, count: int) -> _Plan:
        form, is_kept = self.form, self._is_first & ~self._is_idle
        rows, height = _places(is_kept, ~self._is_first, count)
        columns, width = _places(form.is_shared & ~self._is_fixed, ~form.is_shared, count)

        def layout(once: Entries, each: Entries, places: Ints, size: int) -> _Layout:
            landed = np.append(places[0, once.rows], places[:, each.rows])
            return _Layout(landed, np.append(columns[0, once.columns], columns[:, each.columns]), (size, width))

        cones = form.cones.of_rows(is_kept).followed_by(form.cones.of_rows(~self._is_first), count)
        return _Plan(
            layout(*self._objective, columns, width), layout(*self._rows, rows, height), cones, columns[:, :-1]
        )

    def solve(self, features: Floats, weights: Floats, x: Floats) -> Solved | str:
        """The solution has a row of all columns for each scenario. The value is the weighted mean."""
        plan, weights = self._plan(len(features)), weights / weights.max()
        given, mass = np.append(x, np.ones(len(self._is_fixed) + 1 - len(x))), weights.sum()

        def values(entries: Entries, some: Floats) -> Floats:
            return entries.values(some) * given[entries.columns]

        once, each = self._objective
        curvatures = mass * given[once.rows] * values(once, features[:1])
        quadratic, costs = plan.objective.filled(
            curvatures, weights[:, None] * given[each.rows] * values(each, features)
        )
        matrix, sides = plan.constraints.filled(values(self._rows[0], features[:1]), values(self._rows[1], features))
        program = ConicProgram(quadratic, costs[:-1], matrix, sides[:-1], plan.cones)
        found = program.solve() if matrix.shape[1] else Solved(np.empty(0), np.empty(0), 0.0, 0.0, True)
        if isinstance(found, str):
            return found
        z = np.append(found.z, 0)[plan.columns]
        z[:, : len(x)] = x
        return found._replace(z=z, value=(found.value + costs[-1] / 2) / mass, gap=found.gap / mass)


def nearest_feasible(form: Form, x: Floats, room: Floats) -> tuple[Floats, float, Floats] | None:
    """The first-stage point that differs from x by the least multiple of ``room``; that multiple; and each row's
    part in keeping it from x. None if there is no feasible point."""
    is_first, width, count = form.rows_within(form.is_shared), len(form.is_shared), len(x)
    rows = form.linear.chosen(np.append(is_first, False)[form.linear.rows])
    places = rows.rows, rows.columns % (width + 1)
    whole = sparse.csr_array((rows.weights[:, :1].toarray()[:, 0], places), shape=(len(is_first), width + 1))[is_first]
    own, moves = whole[:, np.flatnonzero(form.is_shared)], sparse.eye_array(count, form.is_shared.sum())
    widths = sparse.csr_array(room[:, None] / room.max())
    matrix = sparse.block_array([[own, None], [moves, widths], [-moves, widths]], format="csc")
    cones = form.cones.of_rows(is_first).followed_by(Cones.linear(np.full(2 * count, NONNEGATIVE)))
    size, sides = matrix.shape[1], np.r_[whole[:, width:].toarray()[:, 0], -x, x]
    found = ConicProgram(sparse.csc_array((size, size)), np.eye(1, size, size - 1)[0], matrix, sides, cones).solve()
    if isinstance(found, str):
        return None
    parts = np.zeros(len(is_first))
    parts[is_first] = np.abs(found.duals[: own.shape[0]]) * abs(own).sum(axis=1)
    return found.z[:count], found.value / room.max(), parts
