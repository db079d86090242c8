"""How an objective that a user wrote in JAX is solved and valued."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np

from jkengine._errors import NoValue, Unbounded
from jkengine._types import DecisionVector, Floats, ScenarioRows
from jkengine.compute import accelerators
from jkengine.problems.integrated import IntegratedTruth
from jkengine.problems.model import Model, ProblemFront
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.solver import Posed, Promise, Solver, affordable_n
from jkengine.problems.roles.truth import Optimum
from jkengine.problems.roles.valuation import Valuation, Valuer
from jkengine.problems.smooth.objective import MeanObjective
from jkengine.sampling.laws import Support
from jkengine.sampling.quadrature import Rules
from jkengine.solvers.batch import DeviceKernel, Job, Units
from jkengine.solvers.smooth import cuts
from jkengine.solvers.smooth.calibration import solve_weighted
from jkengine.solvers.smooth.form import Form, in_turn
from jkengine.solvers.smooth.nested import SIDE_BY_SIDE, Objective, nested_kernel
from jkengine.solvers.smooth.newton import newton
from jkengine.solvers.smooth.quasi_newton import PAIRS, quasi_newton
from jkengine.solvers.smooth.sampled import Scaling
from jkengine.solvers.smooth.unbounded import INNER_SHARE

_CHEAP_NUMBERS = _DEFAULT_NUMBERS = 1e5
_TOO_WIDE = "The cause may be a domain far wider than it need be, or variables in very different units."
_AT_A_KINK = (
    f"The objective seems to have kinks (abs, max, a recourse cost), and with over {cuts.MOST_VARIABLES} variables its "
    "solves will not converge. Write it in CVXPY and use jk.from_cvxpy, which solves such problems exactly."
)
_SCENARIO_COPIES, _CUT_COPIES = 3, 8
_FEW, _BRIEF_NUMBERS = 32, 2e4
"""Such a job runs for less time than a solver takes to trace, so one solver serves all its levels."""
_FILLS_A_CORE = 4000
"""With so many scenarios, cutting planes gain little from a batch on a CPU, and it doubles the time to compile them."""


def _numbers_a_scenario(objective: MeanObjective) -> int:
    return max(objective.law.dim, objective.region.dim)


class GradientSolver(Solver):
    starts_from_pilot = True
    may_pad = True
    """Whether scenarios of no weight leave its objective as it is."""

    def __init__(self, objective: MeanObjective) -> None:
        self.objective, self.takes_weights = objective, self.may_pad
        self.default_n = affordable_n(_DEFAULT_NUMBERS, _numbers_a_scenario(objective), 1_000, 20_000)

    def guess(self) -> Floats:
        return self.objective.calibration.start

    @property
    def _has_too_many_kinks(self) -> bool:
        return self.objective.calibration.is_hard and self.objective.may_have_kinks

    def long_run(self, n: int, count: int) -> list[str]:
        return [_AT_A_KINK] if self._has_too_many_kinks else []

    def promise(self) -> Promise:
        found, advice = self.objective.calibration, _AT_A_KINK if self._has_too_many_kinks else _TOO_WIDE
        if not found.convex:
            shape = "convex" if self.objective.sign > 0 else "concave"
            doubt = f"The objective is not {shape}, so its solves are local: they prove nothing, and give no bound."
            return Promise("local", advice, doubts=(doubt,), is_void=True)
        if found.opening is None:
            return Promise("certified if the problem is convex", advice)
        box = found.region.as_set()
        reach = np.abs(np.array([box.lower, box.upper]) - found.opening.origin)[found.opening.is_open].min()
        near = f"within {(1 - INNER_SHARE) * reach:.2g} of each solution"
        return Promise(f"certified {near} if the problem is convex, as the domain is unbounded or huge", advice)

    def sample_loss(self, job: Job, scaling: Scaling) -> Objective:
        return self.objective.loss(job.dtype, scaling)

    def kernel(self, job: Job, model: Posed, stage: int = 0) -> DeviceKernel:
        """With the calibration's method at this stage."""
        job.require(model.kind, "jax", ("float64", "float32"))
        law, found = model.scenarios.law, self.objective.calibration
        method, dim = found.methods[stage], found.region.dim
        loss, units = self.sample_loss(job, found.scaling(job.dtype, method)), Units(0.0, model.sign)
        is_costly = method in (cuts.cut_down, newton)
        start = found.start if self.starts_from_pilot or not found.convex else found.inset.anchor
        is_batched = method is not cuts.cut_down or job.design.n < _FILLS_A_CORE or accelerators.accelerator_present()
        is_brief = job.count <= _FEW and job.design.n * _numbers_a_scenario(self.objective) <= _BRIEF_NUMBERS
        is_one = is_costly or is_brief
        kernel = nested_kernel(
            job, law.transform, law.dim, loss, found.region, start, units, self.may_pad, is_one, is_batched
        )
        by_scenario = _SCENARIO_COPIES * (dim if method is newton else 1) * job.design.n
        each = by_scenario + _CUT_COPIES * cuts.cut_slots(dim) * dim if is_costly else 0
        each = 4 * PAIRS * dim if method is quasi_newton else each
        numbers = each * min(len(job.partition.subsamples), SIDE_BY_SIDE)
        return dataclasses.replace(
            kernel,
            bytes_each=kernel.bytes_each + 8 * numbers,
            has_small_sums=is_costly,
            stronger=functools.partial(self.kernel, job, model, stage + 1) if found.methods[stage + 1 :] else None,
        )

    def form(self, dtype: str) -> Form | None:
        objective, found = self.objective, self.objective.calibration
        may_cut = objective.may_have_kinks
        first, *later = (found.scaling(dtype, method) for method in found.methods_to_trace(may_cut))
        scaling = first._replace(method=functools.partial(in_turn, later, first.method))
        domain, start = found.region.as_set(np.dtype(dtype).type), found.start.astype(dtype)
        units, reference = Units(0.0, objective.sign), objective.reference_for_auxiliaries()
        return Form(objective.loss(dtype), domain, start, units, scaling, may_cut, reference)


class DeviceValuation(Valuation):
    def __init__(self, objective: MeanObjective) -> None:
        super().__init__(objective.values, "jax")
        self.objective, self.measure = objective, objective.measure

    def on(self, backend: str, dtype: str) -> Valuer:
        return Valuer(functools.partial(self.objective.values, dtype=dtype), "jax", dtype)

    def losses(self, x: DecisionVector, rows: ScenarioRows) -> Floats:
        return self.objective.plain_losses(self.objective.decisions.visible(x), rows)


class QuadratureTruth(IntegratedTruth):
    def __init__(self, objective: MeanObjective) -> None:
        self._objective = objective
        self.is_cheap = objective.law.support_size * _numbers_a_scenario(objective) <= _CHEAP_NUMBERS

    def rules(self) -> list[Rules]:
        return self._objective.rules()

    def valued(self, x: DecisionVector, support: Support) -> tuple[float, Floats]:
        return self._objective.valued(x, self._objective.widened(support))

    def solve(self, support: Support, method: str) -> Optimum:
        objective, found = self._objective, self._objective.calibration
        rows, weights = objective.widened(support)
        for way in found.methods:
            best = solve_weighted(found, way, objective.loss(), rows.T, weights)
            found = found._replace(start=best.x) if np.isfinite(best.value) else found
            if best.converged or best.is_unbounded:
                break
        if best.is_unbounded:
            raise Unbounded(
                "The problem is unbounded: its objective never gets worse along a ray, as far as the solver looks. If "
                "there is an optimum further out, give the domain finite bounds."
            )
        if not np.isfinite(best.value):
            raise NoValue(f"The objective is NaN or infinite somewhere in {method}, so there is no true optimum.")
        value = objective.sign * float(best.value)
        x = objective.completed(best.x, Support(rows, weights))
        return Optimum(x, value, method, float(best.certificate), bool(best.converged))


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
    return Model(kind, setting.sense, objective.decisions, scenarios, solver, valuation, truth, identity)


def _with_parameters(
    remake: Callable[..., ProblemFront], parameters: Mapping[str, object], changes: Mapping[str, object]
) -> ProblemFront:
    return remake(parameters={**parameters, **changes})
