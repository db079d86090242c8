"""Problems from Pyomo, and the reading of models that were written for mpi-sppy."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine.io.scenarios.align import as_two_stage
from jkengine.io.scenarios.listed import UNIFORM, Row, ScenarioModel, Variable, require_two_stages
from jkengine.io.scenarios.positions import matched
from jkengine.problems.algebraic.convex import ConvexProgram
from jkengine.problems.algebraic.problem import problem_of, require_extra
from jkengine.problems.risks import Risk
from jkengine.problems.two_stage.front import TwoStageLP
from jkengine.sampling.distributions import as_distribution

_FOR_A_MODEL = ("first_stage", "random", "scenarios")
_ROUNDING = 1e-12


def from_pyomo(
    scenario_creator: Callable[..., Any] | Any, scenario_names: Iterable[str] | None = None, **keywords: Any
) -> TwoStageLP | ConvexProgram:
    """A two-stage program from one scenario's Pyomo model and a distribution, or from a model for each scenario.

    Listed scenarios become the distribution, so gaps are from their own optimum. Where they are a sample of
    something unknown, ``gap_from_data`` and ``fit`` treat them as data.

    Parameters
    ----------
    scenario_creator : ConcreteModel or callable
        One scenario's model, which is left as it was. It is linear, perhaps with integers, or has a convex quadratic
        objective. Or, as in mpi-sppy, a function from a scenario's name to a linear model. The ROOT node in its
        ``_mpisppy_node_list`` names the first stage. Without a ``_mpisppy_probability``, scenarios are equally likely.
    scenario_names : iterable of str, optional
        With a function, one for each scenario.
    **keywords
        With a model, ``first_stage`` lists its variables that are decided first, and ``random`` its mutable parameters
        that are random. ``scenarios`` is their distribution: its numbers fill them in order, or by their labels.
        With a function, keywords are passed to it, as is a dict ``scenario_creator_kwargs``. Either way, a ``risk``
        such as ``jk.CVaR()`` goes to the program.

    Returns
    -------
    TwoStageLP
        Its ``names`` are Pyomo's, such as 'acres[wheat]'. Its ``method`` and its limits on branching may be set. A
        quadratic model gives a problem that Clarabel solves.

    Raises
    ------
    InputError
        If a model is not convex or is multistage, a first-stage constraint is random, a parameter has no value, or the
        distribution does not fit. It names the culprit.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from mpisppy.utils.sputils import attach_root_node
    >>> def scenario_creator(name):
    ...     model = pyo.ConcreteModel()
    ...     model.stock, model.late = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(within=pyo.NonNegativeReals)
    ...     model.demand = pyo.Constraint(expr=model.stock + model.late >= {"low": 2, "high": 9}[name])
    ...     model.cost = pyo.Objective(expr=model.stock + 3 * model.late)
    ...     attach_root_node(model, model.stock, [model.stock])
    ...     return model
    >>> jk.exact_gap(jk.from_pyomo(scenario_creator, ["low", "high"]), {"stock": 5})
    2.0
    """
    require_extra("from_pyomo", "pyomo")
    if hasattr(scenario_creator, "component_objects") and scenario_names is None:
        return _from_model(scenario_creator, keywords)
    if not callable(scenario_creator):
        raise InputError(
            f"scenario_creator must be a Pyomo model, or a function of a scenario's name, not {scenario_creator!r:.80}."
        )
    if isinstance(scenario_names, str) or not isinstance(scenario_names, Iterable):
        raise InputError(f"scenario_names must be a list of names, not {scenario_names!r}.")
    risk = keywords.pop("risk") if isinstance(keywords.get("risk"), Risk) else None
    keywords |= keywords.pop("scenario_creator_kwargs", None) or {}
    models = (_Reader(str(name)).read(scenario_creator(name, **keywords)) for name in scenario_names)
    notes, doubts = list[str](), list[str]()
    return as_two_stage(matched(models, notes, doubts), notes, doubts, risk=risk)


def _from_model(model: Any, keywords: dict[str, Any]) -> TwoStageLP | ConvexProgram:
    from jkengine.problems.algebraic.pyomo_reader import read

    _checks.known_keys("With a model, from_pyomo", keywords, [*_FOR_A_MODEL, "risk"])
    if absent := [name for name in _FOR_A_MODEL if name not in keywords]:
        raise InputError(f"With a model, from_pyomo needs {' and '.join(absent)} too.")
    scenarios = as_distribution("scenarios", keywords["scenarios"])
    reading = read(model, keywords["first_stage"], keywords["random"], inner_of(scenarios), [])
    return problem_of(reading, scenarios, keywords.get("risk"))


class _Reader:
    """Reads expressions one by one, since Pyomo's matrix writer drops the columns that are unused or fixed."""

    def __init__(self, scenario: str) -> None:
        self._scenario = scenario
        self._variables: dict[str, Variable] = {}
        self._names: dict[int, str] = {}

    def read(self, model: Any) -> ScenarioModel:
        import pyomo.environ as pyo

        from jkengine.problems.algebraic.pyomo_reader import only_objective

        first_stage = tuple(dict.fromkeys(map(self._declare, self._first_stage(model))))
        try:
            objective = only_objective(model)
        except InputError as error:
            raise self._error(str(error)) from None
        costs, offset = self._linear(f"the objective {objective.name}", objective.expr)
        rows = {}
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            coefficients, constant = self._linear(f"the constraint {constraint.name}", constraint.body)
            ends = _ends(constraint.lb, constraint.ub)
            is_met = not coefficients and any(math.isclose(end, constant, rel_tol=_ROUNDING) for end in ends)
            constant = min(max(constant, ends[0]), ends[1]) if is_met else constant
            rows[constraint.name] = Row(coefficients, ends[0] - constant, ends[1] - constant)
        probability = getattr(model, "_mpisppy_probability", UNIFORM)
        return ScenarioModel(
            name=self._scenario,
            probability=probability if isinstance(probability, str | None) else pyo.value(probability),
            sense="min" if objective.is_minimizing() else "max",
            offset=offset,
            costs=costs,
            variables=self._variables,
            rows=rows,
            first_stage=first_stage,
            prefix="".join(f"{name}." for name in getattr(model, "_ef_scenario_names", [])[:1]),
        )

    def _error(self, problem: str) -> InputError:
        return InputError(f"In the scenario {self._scenario}, {problem}")

    def _first_stage(self, model: Any) -> list[Any]:
        """Those that mpi-sppy's extensive form ties together: with the supplementary ones, and without surrogates."""
        if hasattr(model, "ref_vars") and not hasattr(model, "_mpisppy_node_list"):  # A bundle from create_EF.
            require_two_stages(self._scenario, list(dict.fromkeys(node for node, _ in model.ref_vars)))
            return [
                variable
                for key, variable in model.ref_vars.items()
                if key not in getattr(model, "ref_surrogate_vars", ())
            ]
        if not hasattr(model, "_mpisppy_node_list"):
            raise self._error(
                f"the {type(model).__name__} has no _mpisppy_node_list. Return a ConcreteModel, and name its first "
                "stage with mpisppy.utils.sputils.attach_root_node."
            )
        nodes = model._mpisppy_node_list  # noqa: SLF001 - The convention's own name.
        require_two_stages(self._scenario, [node.name for node in nodes])
        surrogates = set(map(id, getattr(nodes[0], "surrogate_vardatas", ())))
        listed = [*nodes[0].nonant_vardata_list, *getattr(nodes[0], "nonant_ef_suppl_vardata_list", ())]
        return [variable for variable in listed if id(variable) not in surrogates]

    def _declare(self, variable: Any) -> str:
        if id(variable) not in self._names:
            name = self._names[id(variable)] = variable.name
            if not (variable.is_integer() or variable.is_continuous()):
                raise self._error(f"the domain of {name} is neither an interval nor the whole numbers in one.")
            lower, upper = _ends(variable.value, variable.value) if variable.fixed else _ends(variable.lb, variable.ub)
            self._variables[name] = Variable(lower, upper, variable.is_integer())
        return self._names[id(variable)]

    def _linear(self, what: str, expression: Any) -> tuple[dict[str, float], float]:
        """Fixed variables count as constants."""
        from pyomo.repn import generate_standard_repn

        try:
            terms = generate_standard_repn(expression, quadratic=False)
        except ValueError as error:
            raise self._error(f"{what} cannot be evaluated: {error}") from None
        if not terms.is_linear():
            variables = ", ".join(variable.name for variable in terms.nonlinear_vars[:3])
            raise self._error(f"{what} is nonlinear in {variables}. Bring a solver with jk.ExternalProblem.")
        pairs = zip(terms.linear_vars, terms.linear_coefs, strict=True)
        return {self._declare(variable): float(value) for variable, value in pairs}, float(terms.constant)


def _ends(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)
