"""Example 1 of Partani (2007), whose bias has any order from ½ up."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jkengine import _checks
from jkengine._types import Array, Floats, Namespace
from jkengine.problems.model import Model, Optimum
from jkengine.sampling.distributions import Normal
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

    def __call__(self, arguments: Any, item: Array) -> Solves:
        from jkengine.sampling import device

        source, *parameters = arguments
        scenarios = (
            item[:, 0] if source is None else device.draw(source, self.design, item, np.dtype(self.dtype).type)[0]
        )
        levels, delta, candidate = parameters
        return _closed_form(scenarios, levels, delta, candidate, device.xp)


class PowerPenalty(Model):
    """min E[ξx + |x|^δ] over all x, with ξ standard normal. The bias has order δ/(2(δ − 1))."""

    sense = "min"
    names = ("x",)
    scenarios: Normal
    _guarantee = "in closed form"
    _default_n = 100_000
    _exact_is_cheap = True
    _value_backend = "numba"

    def __init__(self, delta: float) -> None:
        self.delta, self.scenarios = _checks.number("delta", delta, above=1), Normal(0.0, 1.0)

    def _kernel(self, job: Job) -> Kernel:
        levels, n = job.partition.levels, job.design.n
        bytes_each = 8 * (6 * n + 2 * sum(level.size for level in levels))
        if job.backend == "jax" or job.dtype != "float64":
            from jkengine.sampling.device import Source

            self._require_backend(job, "jax", ("float64", "float32"))
            source = job.stream and Source(job.stream, self.scenarios._transform, job.design.points(1))
            return DeviceKernel(
                _OnDevice(job.design, job.dtype), (source, levels, self.delta, job.candidate), bytes_each
            )

        def run(items: Any) -> Solves:
            scenarios = items if job.stream is None else self._draw(job.stream, job.design, items)
            return _closed_form(scenarios[..., 0], levels, self.delta, job.candidate, np)

        return HostKernel(run, "numba", 0, bytes_each, max(1, 48 * _NUMBERS_A_CALL // bytes_each), threads=True)

    def _values(self, x: Floats, scenarios: Floats) -> Floats:
        return scenarios[:, 0] * x[0] + abs(x[0]) ** self.delta

    def _exact(self) -> Optimum:
        best = _closed_form(self.scenarios.mean, (np.zeros((1, 1), int),), self.delta, None, np)
        return Optimum(best.x + 0.0, float(best.statistic[0]) + 0.0, "the closed form")

    def _exact_value(self, x: Floats) -> float:
        return float(self._values(x, self.scenarios.mean[None])[0])

    def _identity(self) -> list[Any]:
        return [self.delta]

    def __repr__(self) -> str:
        return f"PowerPenalty(delta={self.delta:g})"
