"""How a portfolio of expected utility, within bounds alone, is solved and valued."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from jkengine._types import DecisionVector, Floats, ScenarioRows, ScenarioValues
from jkengine.compute.accelerators import has_fast_float64
from jkengine.problems.model import Model
from jkengine.problems.portfolio.assets import Returns, usual_spread
from jkengine.problems.portfolio.certainty_equivalent import CertaintyEquivalent
from jkengine.problems.portfolio.expected_utility import ExpectedUtility
from jkengine.problems.portfolio.utility_truth import utility_truth
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.solver import Posed, Solver, affordable_n
from jkengine.problems.roles.valuation import Valuation, Valuer
from jkengine.sampling import host
from jkengine.sampling.samplers import Design
from jkengine.solvers.batch import Job, Kernel
from jkengine.solvers.portfolio.utility.utility_loss import Control, ControlledLoss, utility_terms

if TYPE_CHECKING:
    from jkengine.solvers.smooth.form import Form

_SPARSE_START = 32
_NUMBERS_WORTH_COMPILING = 1e9
_LEAST_CONTROLS, _MOST_CONTROLS, _ROWS_A_CONTROL = 16, 100, 128
_GENTLE, _MOST_GENTLE_WIDTH = 0.5, 256
_DEFAULT_NUMBERS = 500_000
_ASSETS_THAT_DOUBLE_THE_WORK = 200


def runs_on_jax(job: Job, width: int) -> bool:
    """An accelerator takes seconds to compile, in which Numba would finish a small job."""
    is_large = job.count * job.design.n * job.partition.passes * width > _NUMBERS_WORTH_COMPILING
    return job.backend == "jax" or (
        job.backend == "auto" and (job.dtype != "float64" or (is_large and has_fast_float64()))
    )


class UtilitySolver(Solver):
    def __init__(self, objective: ExpectedUtility, control: Control | None = None) -> None:
        self._objective, self._control, law = objective, control, objective.law
        work = max(law.dim, law.transform.width) * (1 + law.dim / _ASSETS_THAT_DOUBLE_THE_WORK)
        self.default_n = affordable_n(_DEFAULT_NUMBERS, work, 1_000, 100_000)

    def with_control(self, x: DecisionVector) -> tuple[Solver, Valuation] | None:
        objective, law = self._objective, self._objective.law
        if not law.has_known_mean or law.dim > _MOST_CONTROLS:
            return None
        rows = law.pilot(Design(_ROWS_A_CONTROL * max(law.dim, _LEAST_CONTROLS)))
        objective.require_wealth(rows @ x, "The portfolio")
        returns, means = rows.T / objective.wealth - 1, law.expectation() / objective.wealth - 1
        with np.errstate(all="ignore"):
            if not np.isfinite(objective.loss().losses(x, returns, host.xp)).all():
                return None
            loss = ControlledLoss.fitted(objective.loss(), x, returns, means, host.xp)
        return UtilitySolver(objective, loss.control), Valuation(
            functools.partial(objective.values, loss=loss), "numba"
        )

    @functools.cached_property
    def _is_gentle(self) -> bool:
        """The utility's curvature changes by this share over a usual return."""
        objective, expansion = self._objective, self._objective.expansion
        steepness = abs(2 * (1 - expansion.exponential) - expansion.exponent)
        is_small = max(objective.law.dim, objective.law.transform.width) <= _MOST_GENTLE_WIDTH
        return is_small and steepness * usual_spread(objective.law, objective.wealth) <= _GENTLE

    def kernel(self, job: Job, model: Posed) -> Kernel:
        objective, law, region = self._objective, model.scenarios.law, self._objective.region
        if runs_on_jax(job, max(law.dim, law.transform.width)):
            from jkengine.solvers.smooth.nested import Objective, nested_kernel

            start = region.centre() if job.candidate is None else job.candidate
            plain = objective.loss(job.dtype)
            # In float32 an error as large as the tolerance would show in a small gap.
            if job.dtype == "float64" and len(job.partition.levels) > 1:
                plain = plain._replace(convexity=2 * plain.penalty)
            loss: Objective = plain
            if self._control is not None:
                loss = ControlledLoss(plain, Control(*(part.astype(job.dtype) for part in self._control)))
            return nested_kernel(job, law.transform, law.dim, loss, region, start, objective.units)
        from jkengine.solvers.portfolio.utility.fused_kernel import portfolio_kernel

        job.require(model.kind, "numba")
        # Newton's method pays for every free weight, so it starts from few.
        start = region.vertex(-law.centre())
        if job.candidate is not None and (job.candidate > region.lower).sum() <= _SPARSE_START:
            start = job.candidate
        bounds = np.array([region.lower, region.upper])
        return portfolio_kernel(
            job, law.transform, objective.loss(), bounds, start, objective.units, self._control, self._is_gentle
        )

    def form(self, dtype: str) -> "Form":
        from jkengine.solvers.portfolio.utility.utility_form import utility_form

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

    def on_rows(self, xs: Floats, rows: ScenarioRows) -> Floats:
        objective, loss = self._objective, self._objective.loss()
        returns = xs @ rows.T / objective.wealth - 1
        with np.errstate(all="ignore"):
            utilities = utility_terms(returns, loss.exponent, loss.exponential, np)[0].mean(axis=1)
        return objective.units.of(loss.penalty * ((xs - loss.target) ** 2).sum(axis=1) - utilities)

    def basis_points(self, x: DecisionVector, seed: int) -> CertaintyEquivalent:
        return CertaintyEquivalent(x, self._objective, seed)


def utility_model(kind: str, decisions: Decisions, objective: ExpectedUtility) -> Model:
    returns = Returns(objective.law, decisions.names, objective.require_defined)
    solver, valuation = UtilitySolver(objective), UtilityValuation(objective)
    truth = utility_truth(objective, returns, decisions)
    return Model(kind, "max", decisions, returns, solver, valuation, truth, Identity(objective.identity))
