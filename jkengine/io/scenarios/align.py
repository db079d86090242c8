"""From one model a scenario to one two-stage program: what differs between the models becomes random.

Everything is matched by name. What a model lacks is zero there, so a missing constraint reads 0 ≥ 0.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jkengine._errors import InputError
from jkengine._types import Floats, Ints
from jkengine.io.scenarios.listed import (
    ScenarioModel,
    Variable,
    integer_notes,
    named_scenarios,
    probabilities,
    without_constant_rows,
)
from jkengine.problems.model import add_doubts
from jkengine.problems.risks import Risk
from jkengine.problems.two_stage.front import TwoStageLP

_COSTS, _SIDE = 0, 0
"""The objective is row 0, and the right-hand side column 0. Where they meet is the objective's constant."""
_ROW_STEP = 2**32
_INFINITE = 1e20
_DISTRIBUTION_NOTE = (
    "The {count:,} listed scenarios are the distribution: gaps are from their own optimum, which jk.exact gives. If "
    "they are a sample of something unknown, treat them as data, with jk.gap_from_data or jk.fit."
)


class _Numbers(NamedTuple):
    """One scenario's, each with a key that gives its row and its column."""

    keys: Ints
    values: Floats
    columns: Ints
    bounds: Floats
    """Of those columns, which are all that it has."""


class _Catalogue:
    """Numbers the rows and columns as they turn up, so that no model need be kept."""

    def __init__(self, first: ScenarioModel) -> None:
        self.first = first._replace(costs={}, variables={}, rows={})
        self.columns = {name: place for place, name in enumerate(["", *first.first_stage])}
        self.rows: dict[tuple[str, str], int] = {("", ""): _COSTS}
        self.is_integer: dict[str, bool] = {}

    def numbers(self, model: ScenarioModel) -> _Numbers:
        self._check(model)
        columns = [self.columns.setdefault(name, len(self.columns)) for name in model.variables]
        entries = {self.columns[name]: value for name, value in model.costs.items()} | {_SIDE: model.offset}
        for name, row in model.rows.items():
            sides = [("=", row.lower)] if row.lower == row.upper else [(">=", row.lower), ("<=", row.upper)]
            for sense, side in sides:
                if not abs(side) >= _INFINITE:
                    start = _ROW_STEP * self.rows.setdefault((name, sense), len(self.rows))
                    entries |= {start + self.columns[column]: value for column, value in row.coefficients.items()}
                    entries[start + _SIDE] = side
        keys, values = np.array(list(entries), np.int64), np.array(list(entries.values()), float)
        if not np.isfinite(values).all():
            row = list(self.rows)[keys[~np.isfinite(values)][0] // _ROW_STEP][0]
            raise InputError(f"In the scenario {model.name}, {row or 'the objective'} holds NaN or infinity.")
        bounds = np.array([variable[:2] for variable in model.variables.values()], float).reshape(-1, 2).T
        bounds = np.where(np.abs(bounds) >= _INFINITE, np.copysign(math.inf, bounds), bounds)
        return _Numbers(keys, values, np.array(columns, np.int64), bounds)

    def _check(self, model: ScenarioModel) -> None:
        both = f"The scenarios {self.first.name} and {model.name}"
        if model.sense != self.first.sense:
            raise InputError(f"{both} differ: one minimises, and the other maximises.")
        if stray := set(model.first_stage) ^ set(self.first.first_stage):
            raise InputError(f"{both} differ in their first stage: only one of them lists {min(stray)}.")
        for name, variable in model.variables.items():
            if self.is_integer.setdefault(name, variable.is_integer) != variable.is_integer:
                raise InputError(
                    f"{name} is an integer variable in some scenarios, and not in {model.name}, or the reverse."
                )


class _Table:
    """Every number that is not always zero, with its values in all scenarios if they differ."""

    def __init__(self, scenarios: list[_Numbers]) -> None:
        keys, places = np.unique(np.concatenate([one.keys for one in scenarios]), return_inverse=True)
        starts = np.cumsum([0, *(len(one.keys) for one in scenarios)])
        values = np.concatenate([one.values for one in scenarios])
        table = sparse.csr_array((values, places, starts), shape=(len(scenarios), len(keys))).tocsc()
        lowest, highest = table.min(axis=0).toarray().ravel(), table.max(axis=0).toarray().ravel()
        is_random = lowest != highest
        self.fixed = {
            divmod(int(key), _ROW_STEP): value
            for key, value in zip(keys[~is_random], lowest[~is_random], strict=True)
            if value
        }
        self.random = {
            divmod(int(key), _ROW_STEP): values
            for key, values in zip(keys[is_random], table[:, is_random].toarray().T, strict=True)
        }

    def put(self, row: int, column: int, values: Floats | float) -> None:
        if np.ptp(values):
            self.random[row, column] = np.asarray(values)
        else:
            self.fixed[row, column] = float(np.ravel(values)[0])


class _TwoStageTable:
    """The table, with the rows and columns that bring it into two-stage form."""

    def __init__(self, catalogue: _Catalogue, scenarios: list[_Numbers]) -> None:
        self.table, self.count = _Table(scenarios), len(scenarios)
        self.senses = [sense for _, sense in catalogue.rows]
        self._row_names = [f"{name} ({sense})" for name, sense in catalogue.rows]
        self.decisions = len(catalogue.first.first_stage)
        self.variables = [Variable(0.0, 0.0, catalogue.is_integer.get(name, False)) for name in catalogue.columns]
        self._read_bounds(scenarios)
        self._move_random_first_costs()

    def _new_row(self, sense: str) -> int:
        self.senses.append(sense)
        return len(self.senses) - 1

    def _read_bounds(self, scenarios: list[_Numbers]) -> None:
        """A decision must meet every scenario's bounds. Later bounds that differ become rows."""
        loosest = np.tile([[math.inf], [-math.inf]], len(self.variables))
        tightest = -loosest
        for _, _, columns, (lower, upper) in scenarios:
            loosest[:, columns] = np.minimum(loosest[0, columns], lower), np.maximum(loosest[1, columns], upper)
            tightest[:, columns] = np.maximum(tightest[0, columns], lower), np.minimum(tightest[1, columns], upper)
        for column in range(1, len(self.variables)):
            lower, upper = (tightest if column <= self.decisions else loosest)[:, column]
            self.variables[column] = Variable(lower, upper, self.variables[column].is_integer)
        for side, sense in enumerate((">=", "<=")):
            varying = np.flatnonzero(loosest[side] != tightest[side])
            varying = varying[varying > self.decisions]
            limits = np.tile(loosest[side, varying], (self.count, 1))
            for own_limits, (_, _, columns, bounds) in zip(limits, scenarios, strict=True):
                is_varying = np.isin(columns, varying)
                own_limits[np.searchsorted(varying, columns[is_varying])] = bounds[side, is_varying]
            for column, limit in zip(varying.tolist(), limits.T, strict=True):
                row = self._new_row(sense)
                self.table.put(row, column, np.isfinite(limit) * 1.0)
                self.table.put(row, _SIDE, np.where(np.isfinite(limit), limit, 0.0))

    def _move_random_first_costs(self) -> None:
        """A later variable takes them on, with the constant: z − c·x = constant. So q and W stay fixed."""
        moved = [column for row, column in self.table.random if row == _COSTS and column <= self.decisions]
        has_later_row = any(row != _COSTS and column > self.decisions for row, column in self.table.fixed)
        if not moved and has_later_row:
            return
        row, later = self._new_row("="), len(self.variables)
        self.variables.append(Variable(-math.inf, math.inf, False))
        self.table.fixed |= {(_COSTS, later): 1.0, (row, later): 1.0}
        for column in moved:
            self.table.random[row, column] = self.table.random.pop((_COSTS, column)) * (1 if column == _SIDE else -1)

    def arguments(self, chances: dict[str, float]) -> dict[str, Any]:
        fixed, random, d = self.table.fixed, self.table.random, self.decisions
        later = sorted(({row for row, column in fixed if column > d} | {row for row, _ in random}) - {_COSTS})
        earlier = sorted({row for row, _ in fixed} - {_COSTS, *later})
        shape = (len(self.senses), len(self.variables))
        matrix = sparse.csr_array((list(fixed.values()), tuple(np.array(list(fixed)).T)), shape=shape)
        costs, sides = matrix[[_COSTS]].toarray()[0], matrix[:, [_SIDE]].toarray()[:, 0]
        lower, upper, is_integer = np.array(self.variables).T
        first, second, place = slice(1, d + 1), slice(d + 1, None), {row: at for at, row in enumerate(later)}

        def entry(row: int, column: int) -> tuple[Any, ...]:
            if row == _COSTS or column == _SIDE:
                return ("q", column - d - 1) if row == _COSTS else ("h", place[row])
            return ("T", place[row], column - 1) if column <= d else ("W", place[row], column - d - 1)

        random = random or {(later[0], _SIDE): np.full(self.count, sides[later[0]])}  # All scenarios are alike.
        return {
            "c": costs[first],
            "q": costs[second],
            "T": matrix[later][:, first],
            "W": matrix[later][:, second],
            "h": sides[later],
            "scenarios": named_scenarios(np.column_stack(list(random.values())), list(chances.values()), list(chances)),
            "random": [entry(*key) for key in random],
            "recourse_senses": [self.senses[row] for row in later],
            "recourse_bounds": np.array([lower[second], upper[second]]),
            "A": matrix[earlier][:, first] if earlier else None,
            "b": {self._row_names[row]: sides[row] for row in earlier} if earlier else None,
            "senses": [self.senses[row] for row in earlier],
            "bounds": np.array([lower[first], upper[first]]),
            "offset": costs[_SIDE],
            "integer": np.flatnonzero(is_integer[first]),
            "recourse_integer": np.flatnonzero(is_integer[second]),
        }


def as_two_stage(
    models: Iterable[ScenarioModel],
    notes: list[str],
    doubts: list[str],
    *,
    relax: bool = False,
    method: str = "auto",
    risk: Risk | None = None,
) -> TwoStageLP:
    """Every first-stage variable must be among some model's variables. Reading the models may add to the lists."""
    catalogue, scenarios, given = None, [], dict[str, object]()
    for model in models:
        if model.name in given:
            raise InputError(f"The scenario {model.name} is listed twice.")
        catalogue, given[model.name] = catalogue or _Catalogue(model), model.probability
        scenarios.append(catalogue.numbers(without_constant_rows(model)))
    if catalogue is None or not catalogue.first.first_stage:
        raise InputError("There must be at least one scenario, and at least one first-stage variable.")
    chances = probabilities(given, doubts)
    # An impossible scenario must not restrict the decision.
    program = _TwoStageTable(catalogue, [one for one, chance in zip(scenarios, chances, strict=True) if chance])
    arguments = program.arguments({name: chance for name, chance in zip(given, chances, strict=True) if chance})
    if relax:
        arguments |= {"integer": None, "recourse_integer": None}
    names = catalogue.first.first_stage
    if all(name.startswith(catalogue.first.prefix) for name in names):
        names = tuple(name.removeprefix(catalogue.first.prefix) for name in names)
    problem = TwoStageLP(**arguments, sense=catalogue.first.sense, names=names, method=method, risk=risk)
    sizes = f"{len(names):,} + {len(arguments['q']):,} variables and {len(arguments['random']):,} random entries"
    problem.notes = (
        f"read a two-stage program with {sizes}",
        *integer_notes(sum(catalogue.is_integer.values()), relax),
        *notes,
        _DISTRIBUTION_NOTE.format(count=len(scenarios)),
    )
    add_doubts(problem, doubts)
    return problem
