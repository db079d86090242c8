"""A user's JAX objective as a loss for the spectral solver, with scaling that adapts to it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array, Namespace
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.smooth.ellipsoid import cut_down
from jkengine.solvers.smooth.newton import newton
from jkengine.solvers.smooth.spectral import Minimum, minimise

_FIRST_ROUND = 40
ROUNDS = 9


class Scaling(NamedTuple):
    """What a pilot solve learned about a problem."""

    tolerance: Array
    metric: Array
    """The inverse of each coordinate's curvature."""
    noise: Array
    """The least change in each partial derivative that is not rounding."""
    needs_newton: Array = None
    """None, or any value if gradient steps alone stall. Only then is Newton's method compiled."""
    needs_cuts: Array = None
    """The same, if that stalls too, as it does at a kink."""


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

    def solve(
        self, data: Array, baseline: Array, scale: Array, domain: FeasibleSet, start: Array, xp: Namespace
    ) -> Minimum:
        if self.other_starts is None:
            return solve_sample(self, data, baseline, domain, start, xp)
        ends = jax.vmap(lambda x: solve_sample(self, data, baseline, domain, x, xp))(
            jnp.vstack([start, self.other_starts])
        )
        best = jnp.argmin(jnp.where(jnp.isnan(ends.value), jnp.inf, ends.value))
        return jax.tree.map(lambda part: part[best], ends)


def solve_sample(loss: Any, data: Array, baseline: Array, domain: FeasibleSet, start: Array, xp: Namespace) -> Minimum:
    weights = np.full(data.shape[-1], 1 / data.shape[-1], start.dtype)
    objective = jax.value_and_grad(lambda x: loss.mean(x, data, weights, baseline))
    return minimise_rescaling(objective, domain, start, loss.scaling, xp, jnp.abs(loss.mean(start, data, weights)))[0]


def remeasure(
    gradient: Callable[[Array], Array], x: Array, domain: FeasibleSet, scaling: Scaling, wanted: Array
) -> Array:
    """The metric at x, from one short secant a coordinate. Nothing is evaluated unless it is ``wanted``.

    The secant's length follows |x|, which resolves a curvature that is unbounded at zero.
    """
    width = domain.widths()
    length = jnp.minimum(jnp.where(x == 0, 1e-6 * width, 1e-3 * jnp.abs(x)), 0.1 * width)
    step = domain.inward(x, length, jnp)

    def measure(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The first turn, j = −1, takes the gradient at x itself.
        j, here, metric = state
        chosen = jnp.arange(len(x)) == j
        there = gradient(x + jnp.where(chosen, step, 0))
        change = (there - here) * jnp.sign(step)
        usable = chosen & jnp.isfinite(change) & (change > scaling.noise)
        return j + 1, jnp.where(j < 0, there, here), jnp.where(usable, length / change, metric)

    return lax.while_loop(lambda state: wanted & (state[0] < len(x)), measure, (-1, x, scaling.metric))[2]


def minimise_rescaling(
    objective: Callable[[Array], tuple[Array, Array]], domain: FeasibleSet, start: Array, scaling: Scaling,
    xp: Namespace, magnitude: Array = 0.0, rounds: int = ROUNDS,
) -> tuple[Minimum, Array]:  # fmt: skip
    """Solve in rounds of doubling length, and measure the metric afresh after each that falls short."""

    def unfinished(solution: Minimum) -> Array:
        return ~solution.converged & jnp.isfinite(solution.certificate)

    def solve_round(state: tuple[Array, Minimum, Array]) -> tuple[Array, Minimum, Array]:
        count, last, metric = state
        solution = minimise(
            objective, domain, last.x, lambda value: scaling.tolerance, 1.0, xp,
            metric=metric, budget=_FIRST_ROUND << count, magnitude=magnitude,
        )  # fmt: skip
        current = scaling._replace(metric=metric)
        return (
            count + 1,
            solution,
            remeasure(lambda x: objective(x)[1], solution.x, domain, current, unfinished(solution)),
        )

    if scaling.needs_cuts is not None:
        rounding = 64 * np.finfo(start.dtype).eps * magnitude
        return cut_down(objective, domain, start, scaling.tolerance + rounding), scaling.metric
    if scaling.needs_newton is not None:
        start = newton(objective, domain, start, scaling.tolerance, scaling.metric, magnitude)
    zero = jnp.zeros((), start.dtype)
    first = (0, Minimum(start, zero, zero, jnp.zeros((), bool)), scaling.metric)
    return lax.while_loop(lambda state: unfinished(state[1]) & (state[0] < rounds), solve_round, first)[1:]
