"""A user's JAX objective as a loss for the solvers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jkengine._types import Array, Namespace
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.smooth.by_values import checked_by_values
from jkengine.solvers.smooth.sampled import Method, Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum, Subsample
from jkengine.solvers.smooth.unbounded import solve_unbounded


class MeanLoss(NamedTuple):
    function: Callable[..., Array]
    """Of (x, scenario, *parameters), as a pytree."""
    parameters: tuple[Any, ...]
    sign: Array
    scaling: Any
    """A ``Scaling``, once the problem has been calibrated."""
    other_starts: Array = None
    """More points to start every solve from. The best end is kept."""

    def prepare(self, scenarios: Array, xp: Namespace) -> tuple[Array, Array, Array]:
        return scenarios, 0.0, jnp.zeros((), bool)

    def loss(self, x: Array, scenario: Array) -> Array:
        return self.sign * jnp.reshape(self.function(x, scenario, *self.parameters), ()).astype(x.dtype)

    def losses(self, x: Array, data: Array, xp: Namespace) -> Array:
        return self.scenario_losses(x, data)

    def scenario_losses(self, x: Array, data: Array, xp: Namespace = jnp) -> Array:
        return jax.vmap(self.loss, in_axes=(None, 1))(x, data)

    def mean(self, x: Array, data: Array, weights: Array, baseline: Array = 0.0) -> Array:
        return (self.scenario_losses(x, data) - baseline) @ weights

    def scenario_gradients(self, x: Array, data: Array, weights: Array) -> Array:
        return jax.vmap(jax.grad(self.loss), in_axes=(None, 1))(x, data)

    def solve(self, sample: Subsample, domain: FeasibleSet, start: Array, xp: Namespace) -> Minimum:
        if self.other_starts is None:
            return solve_sample(self, sample, domain, start)
        ends = jax.vmap(lambda x: solve_sample(self, sample, domain, x))(jnp.vstack([start, self.other_starts]))
        best = jnp.argmin(jnp.where(jnp.isnan(ends.value), jnp.inf, ends.value))
        return jax.tree.map(lambda part: part[best], ends)


def solve_sample(loss: Any, sample: Subsample, domain: FeasibleSet, start: Array) -> Minimum:
    """By the method that the loss's scaling names."""
    is_of_losses = jnp.ndim(sample.baseline) < 2
    magnitude = jnp.abs(
        (sample.baseline * sample.weights).sum() if is_of_losses else loss.mean(start, sample.data, sample.weights)
    )
    sampled = Sampled(loss, sample.data, sample.weights, sample.baseline, magnitude, loss.scaling.inset)
    return minimum_of(sampled, domain, start, loss.scaling)


def minimum_of(sample: Sampled, domain: FeasibleSet, start: Array, scaling: Scaling) -> Minimum:
    method: Method = scaling.method if scaling.opening is None else solve_unbounded
    return checked_by_values(sample, method(sample, domain, start, scaling), scaling.tolerance)
