"""How an objective that a user wrote in JAX is solved and valued."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping

import jax
import numpy as np

from jkengine._errors import InputError
from jkengine._types import DecisionVector
from jkengine.compute.jax_scope import scope
from jkengine.problems.model import Model, ProblemFront
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.solver import Promise, Solver, affordable_n
from jkengine.problems.roles.truth import Optimum
from jkengine.problems.roles.valuation import Valuation, Valuer
from jkengine.problems.smooth.objective import MeanObjective
from jkengine.solvers.batch import Job, Kernel, Units
from jkengine.solvers.smooth.calibration import solve_weighted
from jkengine.solvers.smooth.ellipsoid import MOST_VARIABLES
from jkengine.solvers.smooth.nested import Objective, nested_kernel

_EXACT_ROUNDS = 10
_CHEAP_NUMBERS = _DEFAULT_NUMBERS = 1e5
_AT_A_KINK = (
    "The cause may be a kink (abs, max, a recourse cost) that the pilot did not meet, or one among over "
    f"{MOST_VARIABLES} variables: write such an objective as a jk.TwoStageLP, or bring a solver with "
    "jk.ExternalProblem."
)


def _numbers_a_scenario(objective: MeanObjective) -> int:
    return max(objective.law.dim, objective.region.dim)


class GradientSolver(Solver):
    def __init__(self, objective: MeanObjective) -> None:
        self.objective = objective
        self.default_n = affordable_n(_DEFAULT_NUMBERS, _numbers_a_scenario(objective), 1_000, 20_000)

    def promise(self) -> Promise:
        if self.objective.calibration.convex:
            return Promise("certified if the problem is convex", _AT_A_KINK)
        shape = "convex" if self.objective.sign > 0 else "concave"
        doubt = f"The objective is not {shape}, so its solves are local: certificates and bounds prove nothing."
        return Promise("local", _AT_A_KINK, doubts=(doubt,))

    def sample_loss(self, job: Job) -> Objective:
        return self.objective.loss(job.dtype, self.objective.calibration.scaling(job.dtype))

    def kernel(self, job: Job, model: Model) -> Kernel:
        job.require(model.kind, "jax", ("float64", "float32"))
        law, loss, start = model.scenarios.law, self.sample_loss(job), self.objective.calibration.start
        kernel = nested_kernel(job, law.transform, law.dim, loss, self.objective.region, start, Units(0.0, model.sign))
        # A Hessian keeps a few numbers for each variable and scenario.
        hessians = 8 * 4 * len(start) * job.design.n * self.objective.calibration.needs_newton
        return dataclasses.replace(kernel, bytes_each=kernel.bytes_each + hessians)


class DeviceValuation(Valuation):
    def __init__(self, objective: MeanObjective) -> None:
        super().__init__(objective.values, "jax")
        self.objective = objective

    def on(self, backend: str, dtype: str) -> Valuer:
        return Valuer(functools.partial(self.objective.values, dtype=dtype), "jax", dtype)


class QuadratureTruth:
    def __init__(self, objective: MeanObjective) -> None:
        self._objective = objective
        self.is_cheap = objective.law.support_size * _numbers_a_scenario(objective) <= _CHEAP_NUMBERS

    def optimum(self) -> Optimum:
        objective = self._objective
        (rows, weights), method = objective.rule()
        loss, start = objective.loss(scaling=objective.calibration.scaling("float64")), objective.calibration.start
        with scope():
            solved = solve_weighted(loss, objective.region.as_set(), start, rows.T, weights, _EXACT_ROUNDS)
            best = jax.device_get(solved[0])
        if not np.isfinite(best.value):
            raise InputError(f"The objective is NaN or infinite somewhere in {method}, so there is no true optimum.")
        value = objective.sign * float(best.value)
        return Optimum(np.array(best.x), value, method, float(best.certificate), bool(best.converged))

    def value(self, x: DecisionVector) -> float:
        value = self._objective.value_on(x, self._objective.rule()[0])
        if not math.isfinite(value):
            raise InputError("The candidate's objective is NaN or infinite in some scenario.")
        return value


def smooth_model(
    kind: str, solver: GradientSolver, valuation: Valuation, remake: Callable[..., ProblemFront] | None
) -> Model:
    """``remake(parameters=, names=)`` makes the same problem with other parameters, if a sweep may vary them."""
    objective, setting = solver.objective, solver.objective.setting
    identity = Identity(objective.identity, objective.details)
    if remake is not None and isinstance(setting.parameters, dict):
        named = functools.partial(remake, names=None if setting.decisions.aliases else setting.decisions.names)
        varied = functools.partial(_with_parameters, named, setting.parameters)
        identity = Identity(objective.identity, objective.details, tuple(setting.parameters), varied)
    scenarios, truth = Scenarios(objective.law), QuadratureTruth(objective)
    return Model(kind, setting.sense, setting.decisions, scenarios, solver, valuation, truth, identity)


def _with_parameters(
    remake: Callable[..., ProblemFront], parameters: Mapping[str, object], changes: Mapping[str, object]
) -> ProblemFront:
    return remake(parameters={**parameters, **changes})
