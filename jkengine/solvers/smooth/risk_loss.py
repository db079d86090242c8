"""A risk measure of a user's loss. Its auxiliary variables are at their best for every x, so solvers see x alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array, Namespace
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.risk_measure import DEVIATION, ENTROPIC, TAIL, Measure
from jkengine.solvers.smooth.mean_loss import MeanLoss, solve_sample
from jkengine.solvers.smooth.spectral import Minimum, Subsample


def sample_risk(measure: Measure, losses: Array, weights: Array) -> Array:
    """Its gradient is a true subgradient, also where losses tie at CVaR's threshold or do not vary at all."""
    mean = losses @ weights
    if measure.kind == TAIL:
        threshold = measure.best_auxiliaries(lax.stop_gradient(losses), weights, jnp)[0]
        beyond, tied = (losses > threshold) * weights / (1 - measure.parameter), (losses == threshold) * weights
        risk = mean + (losses - mean) @ (beyond + tied * (1 - beyond.sum()) / tied.sum())
    elif measure.kind == DEVIATION:
        risk = jnp.sqrt((losses - mean) ** 2 @ weights + np.finfo(losses.dtype).tiny ** 0.5)
    elif measure.kind == ENTROPIC:
        risk = measure.best_auxiliaries(losses, weights, jnp)[0]
    else:
        return measure.terms(losses, measure.best_auxiliaries(losses, weights, jnp), jnp) @ weights
    return measure.mean_weight * mean + measure.aversion * risk


@functools.cache
def _of_kind(kind: int) -> Callable[..., Measure]:
    return functools.partial(Measure, kind)


def as_pytree(measure: Measure, dtype: str) -> Callable[[], Measure]:
    """A function that gives the measure. The kind chooses the code, and the numbers are data."""
    return jax.tree_util.Partial(_of_kind(measure.kind), *np.array(measure[1:], dtype))


class RiskLoss(NamedTuple):
    """A decision is x followed by its auxiliaries, except in ``mean`` and ``scenario_gradients``, which take x."""

    function: Callable[..., Array]
    parameters: tuple[Any, ...]
    sign: Array
    scaling: Any
    measure: Callable[[], Measure]

    @property
    def _plain(self) -> MeanLoss:
        return MeanLoss(self.function, self.parameters, self.sign, None)

    def prepare(self, scenarios: Array, xp: Namespace) -> tuple[Array, Array, Array]:
        return self._plain.prepare(scenarios, xp)

    def losses(self, decision: Array, data: Array, xp: Namespace) -> Array:
        x, auxiliaries = jnp.split(decision, [len(decision) - self.measure().auxiliary_count])
        return self.measure().terms(self._plain.scenario_losses(x, data), auxiliaries, jnp)

    def scenario_losses(self, decision: Array, data: Array, xp: Namespace) -> Array:
        return self.losses(decision, data, xp)

    def completed(self, x: Array, data: Array, weights: Array) -> Array:
        return jnp.concatenate([x, self.measure().best_auxiliaries(self._plain.scenario_losses(x, data), weights, jnp)])

    def mean(self, x: Array, data: Array, weights: Array, baseline: Array = 0.0) -> Array:
        return sample_risk(self.measure(), self._plain.scenario_losses(x, data), weights) - (baseline * weights).sum()

    def scenario_gradients(self, x: Array, data: Array, weights: Array) -> Array:
        slopes = jax.grad(sample_risk, argnums=1)(self.measure(), self._plain.scenario_losses(x, data), weights)
        return (slopes / jnp.where(weights > 0, weights, 1))[:, None] * self._plain.scenario_gradients(x, data, weights)

    def solve(self, sample: Subsample, domain: FeasibleSet, start: Array, xp: Namespace) -> Minimum:
        best = solve_sample(self, sample, domain, start[: len(domain.lower)])
        return best._replace(x=self.completed(best.x, sample.data, sample.weights))
