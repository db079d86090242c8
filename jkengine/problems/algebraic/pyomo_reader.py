"""One scenario's Pyomo model as a form. It works on a copy, so the user's model stays as it was."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn
from scipy import sparse

from jkengine._errors import InputError
from jkengine.problems.algebraic import reading
from jkengine.problems.algebraic.pyomo_terms import Linear, Terms, combined
from jkengine.problems.algebraic.reading import Parameter, Reading
from jkengine.sampling.laws import Law
from jkengine.sampling.samplers import Design
from jkengine.solvers.conic.cones import NONNEGATIVE, ZERO, Cones
from jkengine.solvers.conic.form import CONSTANT, OBJECTIVE, Entries, Form
from jkengine.solvers.lp.program import INFINITE

_KNOWN = (
    *("Var", "Param", "Set", "RangeSet", "SetOf", "Expression", "Constraint", "Objective", "Block", "Piecewise"),
    *("Suffix", "BuildAction", "BuildCheck", "Port", "Connector", "BooleanVar", "ExternalFunction"),
)
"""Components that are read, or that constrain nothing by themselves."""


def only_objective(model: Any) -> Any:
    """It also refuses the components that would be overlooked. Its errors end a sentence."""
    for component in model.component_objects(active=True):
        kind = component.ctype.__name__
        # A transformation deactivates what it replaces. A discretised ContinuousSet is a plain set.
        if kind in _KNOWN or (kind == "ContinuousSet" and component.get_discretization_info()):
            continue
        if kind == "ContinuousSet" or any(getattr(part, "active", True) for part in component.values()):
            raise InputError(
                f"{component.name} is a {kind}. Write it as linear constraints, or apply Pyomo's transformation for "
                "it first."
            )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"there must be one active objective, not {len(objectives)}.")
    return objectives[0]


def _members(component: Any) -> list[Any]:
    return [component[index] for index in component.index_set()] if component.is_indexed() else [component]


def _in_copy(twin: Any, name: str, given: Any, kind: Any) -> list[Any]:
    def is_one(part: Any) -> bool:
        is_changeable = getattr(part, "ctype", None) is kind and (kind is pyo.Var or part.parent_component().mutable)
        return is_changeable and twin.find_component(part) is not None

    noun = "variables" if kind is pyo.Var else "parameters, each made with mutable=True"
    return [twin.find_component(part) for part in reading.as_list(name, given, is_one, noun)]


class _Reader:
    def __init__(self, model: Any, first_stage: Any, random: Any, previous: Sequence[tuple[Any, Any]]) -> None:
        self.model = twin = model.clone()
        self.parameters = _in_copy(twin, "random", random, pyo.Param)
        self.random = [member for parameter in self.parameters for member in _members(parameter)]
        self.terms, self.columns, self.variables = Terms(self.random), dict[int, int](), list[Any]()
        for component in _in_copy(twin, "first_stage", first_stage, pyo.Var):
            for variable in component.values() if component.is_indexed() else [component]:
                self.column(variable)
        self.decisions, self.names = len(self.variables), dict[int, str]()
        self._states: dict[int, Any] = {}
        for parameter, variable in previous:
            self._add_states(_in_copy(twin, "previous", parameter, pyo.Param)[0], variable)
        self.shared = len(self.variables)
        if not self.decisions:  # The next stage may need a variable that is in no row of this one.
            for variable in twin.component_data_objects(pyo.Var, active=True):
                self.column(variable)
        self.linear: dict[tuple[int, int], Linear] = {}
        self.quadratic: dict[tuple[int, int], Linear] = {}
        self.rows: list[tuple[str, int, Any]] = []

    def _add_states(self, parameter: Any, variable: Any) -> None:
        """A parameter that stands for a variable of the stage before is read as a variable."""
        indices: list[Any] = list(parameter.index_set()) if parameter.is_indexed() else [None]
        is_variable = getattr(variable, "ctype", object) is pyo.Var and variable.is_indexed() == parameter.is_indexed()
        if not is_variable or (variable.is_indexed() and any(index not in variable for index in indices)):
            raise InputError(f"previous must pair {parameter.name} with a variable of the same index, not {variable}.")
        for index, member in zip(indices, _members(parameter), strict=True):
            self._states[id(member)] = state = pyo.Var(name="state")
            state.construct()
            self.names[self.column(state)] = (variable[index] if variable.is_indexed() else variable).name

    def column(self, variable: Any) -> int:
        if id(variable) not in self.columns:
            if not (variable.is_integer() or variable.is_continuous()):
                raise InputError(f"The domain of {variable.name} is neither an interval nor the whole numbers in one.")
            self.columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self.columns[id(variable)]

    def add(self, name: str, kind: int, expression: Any) -> None:
        """A row whose expression is zero or nonnegative, or the objective."""
        expression = replace_expressions(expression, self._states) if self._states else expression
        found = generate_standard_repn(expression, compute_values=False, quadratic=kind == OBJECTIVE)
        if found.nonlinear_expr is not None and not found.nonlinear_vars:
            raise InputError(
                f"jkengine cannot read {found.nonlinear_expr!s:.80}. Make it a random parameter of its own."
            )
        if found.nonlinear_expr is not None:
            raise InputError(
                f"{name} is nonlinear in {', '.join(variable.name for variable in found.nonlinear_vars[:3])}. From "
                "Pyomo, constraints must be linear, and the objective linear or quadratic. jk.from_cvxpy takes more."
            )
        used_before, self.terms.used = self.terms.used, set()
        row, constant = OBJECTIVE if kind == OBJECTIVE else len(self.rows), self.terms.linear(found.constant)
        columns = list(map(self.column, found.linear_vars))
        entries = dict(zip(columns, map(self.terms.linear, found.linear_coefs), strict=True)) | {CONSTANT: constant}
        if row != OBJECTIVE and self.terms.used and max(columns, default=-1) < self.decisions:
            raise reading.uncertain_first_stage(name, self.random[min(self.terms.used) - 1].name)
        self.terms.used |= used_before
        if kind == NONNEGATIVE and constant.get(0, 0) >= INFINITE:
            return
        self.linear |= {(row, column): linear for column, linear in entries.items()}
        for pair, coefficient in zip(found.quadratic_vars, found.quadratic_coefs, strict=True):
            i, j = map(self.column, pair)
            for place in ((i, j), (j, i)):
                self.quadratic[place] = combined(
                    (1, self.quadratic.get(place, {})), (1, self.terms.linear(coefficient))
                )
        self.rows.append((name, kind, expression))

    def limits(self) -> Iterator[tuple[str, int, Any]]:
        """The constraints, and then the bounds of the variables that have turned up."""
        for one in self.model.component_data_objects(pyo.Constraint, active=True):
            yield from _sides(one.name, one.lower, one.body, one.upper, one.equality)
        for one in self.variables:
            if one.fixed:
                value, one.fixed = one.value, False
                yield f"the value of {one.name}", ZERO, one - value
                one.fixed = True
            else:
                yield from _sides(f"the bounds of {one.name}", one.lower, one, one.upper, False)

    def entries(self, numbers: dict[tuple[int, int], Linear]) -> Entries:
        kept = {place: linear for place, linear in numbers.items() if any(linear.values())}
        rows, columns = np.array(list(kept), np.int64).reshape(-1, 2).T
        triples = [(at, j, weight) for at, linear in enumerate(kept.values()) for j, weight in linear.items() if weight]
        at, features, weights = np.reshape(triples, (-1, 3)).T
        places = at.astype(np.int64), features.astype(np.int64)
        return Entries(rows, columns, sparse.csr_array((weights, places), shape=(len(kept), len(self.terms))))

    def check(self, found: Reading, rows: np.ndarray) -> None:
        z = np.random.default_rng(0).uniform(1, 2, (len(rows), len(self.variables)))
        z[:, [one.fixed for one in self.variables]] = [one.value for one in self.variables if one.fixed]
        expected = np.full((len(rows), len(self.rows)), np.nan)
        for scenario, point, values in zip(rows, z, expected, strict=True):
            for variable, value in zip(self.variables, point, strict=True):
                variable.set_value(value, skip_validation=True)
            with contextlib.suppress(ValueError):  # The parameter's own domain may refuse a draw.
                for parameter, value in zip(self.random, scenario[found.features.order].tolist(), strict=True):
                    parameter.set_value(value)
                values[:] = [pyo.value(expression) for _, _, expression in self.rows]
        ours = np.where(np.isnan(expected), np.nan, found.form.at(found.features(rows), z))
        reading.require_same(ours.T, expected.T, [name for name, _, _ in self.rows])


def _sides(name: str, lower: Any, body: Any, upper: Any, is_equality: bool) -> Iterator[tuple[str, int, Any]]:
    if lower is not None:
        yield name, ZERO if is_equality else NONNEGATIVE, body - lower
    if upper is not None and not is_equality:
        yield name, NONNEGATIVE, upper - body


def read(model: Any, first_stage: Any, random: Any, law: Law | None, previous: Sequence[tuple[Any, Any]]) -> Reading:
    if not (isinstance(model, pyo.Block) and model.is_constructed()):
        raise InputError(f"model must be a Pyomo ConcreteModel, or an abstract one's instance, not {model!r:.60}.")
    reader = _Reader(model, first_stage, random, previous)
    try:
        objective = only_objective(reader.model)
    except InputError as error:
        raise InputError(f"In the model, {error}") from None
    for variable in identify_variables(objective.expr, include_fixed=False):
        reader.column(variable)
    for limit in reader.limits():
        reader.add(*limit)
    reader.add(f"The objective {objective.name}", OBJECTIVE, (1 if objective.is_minimizing() else -1) * objective.expr)
    parameters, start = [Parameter(one.name, [part.name for part in _members(one)]) for one in reader.parameters], 1
    features = reading.features_of(parameters, law, reader.terms.extend)
    for name, entries in parameters:
        if reader.terms.used.isdisjoint(range(start, start := start + len(entries))):
            raise InputError(
                f"The random parameter {name} is not in the model. Use it in expressions, without value()."
            )
    kinds = [kind for _, kind, _ in reader.rows[:-1]]
    is_shared = np.arange(len(reader.variables)) < reader.shared
    found = Reading(
        Form(reader.entries(reader.linear), reader.entries(reader.quadratic), Cones.linear(np.array(kinds)), is_shared),
        features,
        "min" if objective.is_minimizing() else "max",
        tuple(reader.names.get(column) or one.name for column, one in enumerate(reader.variables)),
        tuple(name for name, _, _ in reader.rows[:-1]),
        np.array([one.is_integer() for one in reader.variables]),
    )
    reader.check(found, np.empty((1, 0)) if law is None else law.pilot(Design(reading.CHECKED_SCENARIOS)))
    return found
