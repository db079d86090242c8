"""A linear model as the two-stage program that our solvers take."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jkengine._errors import Infeasible
from jkengine._types import Bools, Floats, Ints, ScenarioRows
from jkengine.problems.algebraic.reading import Reading
from jkengine.solvers.conic.cones import ZERO
from jkengine.solvers.conic.form import CONSTANT, OBJECTIVE, Entries
from jkengine.solvers.lp.program import RandomEntries, TwoStageProgram

_ROUNDING = 1e-9


class _Parts(NamedTuple):
    entries: Entries
    is_shared: Bools
    is_equality: Bools
    is_row: Bools
    """False for a row that has become a bound."""
    bounds: Floats


def _with_bounds(reading: Reading, linear: Entries, shape: tuple[int, int], may_bound: Bools) -> tuple[Bools, Floats]:
    """A row of one variable and nothing random becomes its bound. Returns the other rows, and the bounds."""
    is_term, fixed = (linear.rows != OBJECTIVE) & (linear.columns != CONSTANT), linear.weights[:, :1].toarray()[:, 0]
    is_bound = np.bincount(linear.rows[is_term], minlength=shape[0] + 1) == 1
    is_bound[linear.rows[linear.is_random]] = False
    is_named = np.array([*map(bool, reading.row_names), *[False] * (shape[0] + 1 - len(reading.row_names))])
    is_bound[linear.rows[is_term & is_named[linear.rows] & ~may_bound[linear.columns]]] = False
    sides = np.zeros(shape[0] + 1)
    sides[linear.rows[linear.columns == CONSTANT]] = -fixed[linear.columns == CONSTANT]
    own = is_term & is_bound[linear.rows]
    rows, columns, limits = linear.rows[own], linear.columns[own], sides[linear.rows[own]] / fixed[own]
    is_equality = np.append(reading.form.cones.kinds, ZERO)[rows] == ZERO
    bounds = np.tile([[-np.inf], [np.inf]], shape[1])
    np.maximum.at(bounds[0], columns, np.where(is_equality | (fixed[own] > 0), limits, -np.inf))
    np.minimum.at(bounds[1], columns, np.where(is_equality | (fixed[own] < 0), limits, np.inf))
    whole = np.flatnonzero(reading.is_integer)
    bounds[:, whole] = np.ceil(bounds[0, whole] - _ROUNDING), np.floor(bounds[1, whole] + _ROUNDING)
    for j in np.flatnonzero(bounds[0] - bounds[1] > _ROUNDING * np.abs(bounds).min(axis=0))[:1]:
        raise Infeasible(
            f"The problem is infeasible: {reading.names[j] or 'a term'} must be at least {bounds[0, j]:g}, and at most "
            f"{bounds[1, j]:g}."
        )
    return ~is_bound[:-1], np.sort(bounds, axis=0) + 0.0


def _parts(reading: Reading, is_shared: Bools, may_stay: Bools) -> _Parts:
    """A later variable takes on the first stage's costs that cannot stay, so that q and W remain fixed."""
    linear, kinds = reading.form.linear, reading.form.cones.kinds
    is_moved = (linear.rows == OBJECTIVE) & np.append(is_shared, True)[linear.columns]
    is_moved &= linear.is_random | ~may_stay[linear.columns]
    is_later = (linear.rows != OBJECTIVE) & ~np.append(is_shared, True)[linear.columns]
    may_bound = np.append((reading.form.is_shared & may_stay[:-1]) | ~is_shared, True)
    is_row, bounds = _with_bounds(reading, linear, (len(kinds), len(is_shared)), may_bound)
    if not is_moved.any() and is_row[linear.rows[is_later]].any():
        return _Parts(linear, is_shared, kinds == ZERO, is_row, bounds)
    row, column = len(kinds), len(is_shared)
    linear = linear._replace(rows=np.where(is_moved, row, linear.rows))
    linear = linear.with_fixed((row, column, -1), (OBJECTIVE, column, 1))
    bounds = np.c_[bounds, [-np.inf, np.inf]]
    return _Parts(linear, np.append(is_shared, False), np.append(kinds == ZERO, True), np.append(is_row, True), bounds)


class LinearEntries(NamedTuple):
    """Appends the random entries, where those are linear in the scenario. Unlike code, it can be stored."""

    weights: sparse.sparray

    def __call__(self, rows: ScenarioRows) -> Floats:
        return _numbers(lambda flat: np.c_[np.ones(len(flat)), flat], self.weights, rows)


def _numbers(features: Callable[[Floats], Floats], weights: sparse.sparray, rows: ScenarioRows) -> Floats:
    flat = rows.reshape(-1, rows.shape[-1])
    return np.hstack([flat, features(flat) @ weights.T]).reshape(*rows.shape[:-1], -1)


def two_stage_program(reading: Reading, is_shared: Bools, is_one_stage: bool = False) -> TwoStageProgram:
    """Its scenarios are the user's, followed by its random entries.

    If it ``is_one_stage`` of many, the shared columns are the stage before, and have no rows or costs of their own.
    """
    may_stay = np.append(np.full(len(is_shared), not is_one_stage), True)
    entries, is_shared, is_equality, is_row, bounds = _parts(reading, is_shared, may_stay)
    is_random, is_constant = entries.is_random, entries.columns == CONSTANT
    is_later = np.isin(np.arange(len(is_row)), entries.rows[is_random | ~np.append(is_shared, True)[entries.columns]])
    first, second = (
        np.flatnonzero(is_row & ~is_later & (not is_one_stage)),
        np.flatnonzero(is_row & (is_later | is_one_stage)),
    )
    x, y = np.flatnonzero(is_shared), np.flatnonzero(~is_shared)
    # A row is written with mostly positive coefficients, as people write it, and its constant goes to the right.
    values = entries.weights[:, :1].toarray()[:, 0] * ~is_random
    flips = np.append(np.where(np.bincount(entries.rows + 1, values * ~is_constant, len(is_row) + 1)[1:] < 0, -1, 1), 1)
    factors = flips[entries.rows] * np.where(is_constant & (entries.rows != OBJECTIVE), -1, 1)
    shape = (len(is_row) + 1, len(is_shared) + 1)
    whole = sparse.csr_array((factors * values, (entries.rows % shape[0], entries.columns % shape[1])), shape=shape)
    whole.eliminate_zeros()
    costs, sides = whole[[OBJECTIVE]].toarray()[0], whole[:, [CONSTANT]].toarray()[:, 0]
    sides[first[(abs(whole[first][:, x]).sum(axis=1) == 0) & (np.abs(sides[first]) <= _ROUNDING)]] = 0
    slacks = np.where(is_equality, 0.0, np.where(flips[:-1] > 0, [[0.0], [np.inf]], [[-np.inf], [0.0]]))
    random, dim = entries.times(factors).chosen(is_random), len(reading.features.order)
    rows, coordinates = np.searchsorted(second, random.rows), dim + np.arange(len(random.rows))
    in_x, in_y = (np.isin(random.columns, columns) for columns in (x, y))
    columns: Ints = np.where(in_x, np.searchsorted(x, random.columns), np.searchsorted(y, random.columns))
    is_cost = random.rows == OBJECTIVE
    places = {
        "h": (random.columns == CONSTANT, rows, rows),
        "q": (is_cost, columns, columns),
        "t": (in_x, rows, columns),
        "w": (in_y & ~is_cost, rows, columns),
    }
    with_entries: Any = functools.partial(_numbers, reading.features, random.weights)
    if is_one_stage and random.weights.shape[1] == dim + 1:
        with_entries = LinearEntries(random.weights[:, np.r_[0, 1 + np.argsort(reading.features.order)]])
    steps = np.append(reading.is_integer, False).astype(float)
    return TwoStageProgram(
        offset=float(costs[CONSTANT]),
        c=costs[x],
        a=whole[first][:, x].tocsc(),
        row_bounds=sides[first] + slacks[:, first],
        x_bounds=bounds[:, x],
        q=costs[y],
        w=whole[second][:, y].tocsc(),
        t=whole[second][:, x].tocsc(),
        h=sides[second],
        slack_bounds=slacks[:, second],
        y_bounds=bounds[:, y],
        random={name: RandomEntries(i[own], j[own], coordinates[own]) for name, (own, i, j) in places.items()},
        scenario_units=np.ones(dim + len(random.rows)),
        x_steps=steps[x],
        y_steps=steps[y],
        row_names=tuple((*reading.row_names, "")[row] for row in (second if is_one_stage else first)),
        parameter_names=reading.features.coordinates,
        with_entries=with_entries,
    )
