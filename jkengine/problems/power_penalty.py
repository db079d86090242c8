"""Example 1 of Partani (2007), whose bias has any order from ½ up."""

from dataclasses import dataclass

import numpy as np

from jkengine import _checks
from jkengine._front import inner_of
from jkengine._types import (
    Array,
    DecisionVector,
    Namespace,
    Pytree,
    ReplicationIds,
    ScenarioBatch,
    ScenarioRows,
    ScenarioValues,
)
from jkengine.problems.model import Model, ProblemFront
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.solver import Posed, Promise, Solver
from jkengine.problems.roles.truth import Optimum
from jkengine.problems.roles.valuation import Valuation
from jkengine.sampling.distributions import Normal
from jkengine.sampling.laws import IdentityItem
from jkengine.sampling.samplers import Design
from jkengine.solvers.batch import DeviceKernel, HostKernel, Job, Kernel, Solves

_NUMBERS_A_CALL = 200_000


def _closed_form(scenarios: Array, levels: tuple[Array, ...], delta: Array, candidate: Array, xp: Namespace) -> Solves:
    """For scenarios of shape (..., n): x = −sign(ξ̄)(|ξ̄|/δ)^(1/(δ − 1)), of value −(δ − 1)|x|^δ."""
    blocks = scenarios.reshape(*scenarios.shape[:-1], levels[0].shape[1], -1).mean(axis=-1)
    means = xp.concatenate([blocks[..., level].mean(axis=-1) for level in levels], axis=-1).astype(np.float64)
    x = -xp.sign(means) * (xp.abs(means) / delta) ** (1 / (delta - 1))
    value = -(delta - 1) * xp.abs(x) ** delta
    own = 0 * means if candidate is None else means * candidate[0] + xp.abs(candidate[0]) ** delta
    exact = xp.zeros(means.shape)
    statistic = value if candidate is None else own - value
    return Solves(statistic, exact, exact == 0, x[..., :1], exact[..., 0] != 0, xp.abs(own).max(axis=-1))


@dataclass(frozen=True)
class _OnDevice:
    design: Design
    dtype: str

    def __call__(self, arguments: Pytree, item: Array) -> Solves:
        from jkengine.compute import jax_arrays
        from jkengine.sampling import device

        source, *parameters = arguments
        scenarios = (
            item[:, 0] if source is None else device.draw(source, self.design, item, np.dtype(self.dtype).type)[0]
        )
        levels, delta, candidate = parameters
        return _closed_form(scenarios, levels, delta, candidate, jax_arrays.xp)


class _ClosedForm(Solver):
    """The solver, and the truth too."""

    default_n, is_cheap = 100_000, True

    def __init__(self, delta: float) -> None:
        self._delta = delta

    def promise(self) -> Promise:
        return Promise("in closed form")

    def kernel(self, job: Job, model: Posed) -> Kernel:
        levels, n = job.partition.levels, job.design.n
        bytes_each = 8 * (6 * n + 2 * sum(level.size for level in levels))
        if job.backend == "jax" or job.dtype != "float64":
            from jkengine.sampling.device import DeviceDraws

            job.require(model.kind, "jax", ("float64", "float32"))
            source = job.stream and DeviceDraws(job.stream, model.scenarios.law.transform, job.design.points(1))
            arguments = (source, levels, self._delta, job.candidate)
            return DeviceKernel(_OnDevice(job.design, job.dtype), arguments, bytes_each)

        def run(items: ReplicationIds | ScenarioBatch) -> Solves:
            return _closed_form(model.scenarios.of_items(job, items)[..., 0], levels, self._delta, job.candidate, np)

        return HostKernel(run, "numba", 0, bytes_each, max(1, 48 * _NUMBERS_A_CALL // bytes_each), threads=True)

    def values(self, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
        return rows[:, 0] * x[0] + abs(x[0]) ** self._delta

    def optimum(self) -> Optimum:
        """ξ has mean 0, which leaves the penalty alone."""
        return Optimum(np.zeros(1), self.value(np.zeros(1)), "the closed form")

    def value(self, x: DecisionVector) -> float:
        return float(abs(x[0]) ** self._delta)

    def identity(self) -> list[IdentityItem]:
        return [self._delta]


class PowerPenalty(ProblemFront):
    """min E[ξx + |x|^δ] over all x, with ξ standard normal. The bias has order δ/(2(δ − 1))."""

    def __init__(self, delta: float) -> None:
        self.delta, self.scenarios = _checks.number("delta", delta, above=1), Normal(0.0, 1.0)
        form, scenarios = _ClosedForm(self.delta), Scenarios(inner_of(self.scenarios))
        valuation, identity = Valuation(form.values, "numba"), Identity(form.identity)
        super().__init__(Model("PowerPenalty", "min", Decisions(["x"]), scenarios, form, valuation, form, identity))

    def __repr__(self) -> str:
        return f"PowerPenalty(delta={self.delta:g})"
