"""How a portfolio of expected utility, within bounds alone, is solved and valued."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from jkengine._types import DecisionVector, ScenarioRows, ScenarioValues
from jkengine.compute.accelerators import accelerator_present
from jkengine.problems.model import Model
from jkengine.problems.portfolio.assets import Returns, usual_spread
from jkengine.problems.portfolio.certainty_equivalent import CertaintyEquivalent
from jkengine.problems.portfolio.exact import UtilityTruth
from jkengine.problems.portfolio.expected_utility import ExpectedUtility
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.solver import Solver, affordable_n
from jkengine.problems.roles.valuation import Valuation, Valuer
from jkengine.solvers.batch import Job, Kernel

if TYPE_CHECKING:
    from jkengine.solvers.smooth.form import Form

_SPARSE_START = 32
_DEFAULT_NUMBERS = 500_000
_ASSETS_THAT_DOUBLE_THE_WORK = 200


def runs_on_jax(job: Job) -> bool:
    return job.backend == "jax" or (job.backend == "auto" and (job.dtype != "float64" or accelerator_present()))


class UtilitySolver(Solver):
    def __init__(self, objective: ExpectedUtility) -> None:
        self._objective, law = objective, objective.law
        work = max(law.dim, law.transform.width) * (1 + law.dim / _ASSETS_THAT_DOUBLE_THE_WORK)
        self.default_n = affordable_n(_DEFAULT_NUMBERS, work, 1_000, 100_000)

    def kernel(self, job: Job, model: Model) -> Kernel:
        objective, law, region = self._objective, model.scenarios.law, self._objective.region
        if runs_on_jax(job):
            from jkengine.solvers.smooth.nested import nested_kernel

            start = region.centre() if job.candidate is None else job.candidate
            return nested_kernel(job, law.transform, law.dim, objective.loss(job.dtype), region, start, objective.units)
        from jkengine.solvers.portfolio.fused_kernel import portfolio_kernel

        job.require(model.kind, "numba")
        # Newton's method pays for every free weight, so it starts from few.
        start = region.vertex(-law.centre())
        if job.candidate is not None and (job.candidate > region.lower).sum() <= _SPARSE_START:
            start = job.candidate
        bounds = np.array([region.lower, region.upper])
        return portfolio_kernel(job, law.transform, objective.loss(), bounds, start, objective.units)

    def form(self, dtype: str) -> "Form":
        from jkengine.solvers.portfolio.utility_form import utility_form

        objective = self._objective
        spread = usual_spread(objective.law, objective.wealth)
        return utility_form(objective.loss(dtype), objective.region, objective.units, spread)


class UtilityValuation(Valuation):
    def __init__(self, objective: ExpectedUtility) -> None:
        super().__init__(objective.values, "numba")
        self._objective = objective

    def on(self, backend: str, dtype: str) -> Valuer:
        if backend == "numba" or (backend == "auto" and dtype == "float64"):
            return super().on(backend, dtype)
        return Valuer(functools.partial(self._on_device, dtype), "jax", dtype)

    def _on_device(self, dtype: str, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
        from jkengine.solvers.smooth.nested import losses_on_device

        self._objective.require_wealth(rows @ x, "The portfolio")
        return self._objective.units.of(losses_on_device(self._objective.loss(dtype), x, rows, dtype))

    def basis_points(self, x: DecisionVector, seed: int) -> CertaintyEquivalent:
        return CertaintyEquivalent(x, self._objective, seed)


def utility_model(kind: str, decisions: Decisions, objective: ExpectedUtility) -> Model:
    returns = Returns(objective.law, decisions.names, objective.require_defined)
    solver, valuation, truth = UtilitySolver(objective), UtilityValuation(objective), UtilityTruth(objective, returns)
    return Model(kind, "max", decisions, returns, solver, valuation, truth, Identity(objective.identity))
