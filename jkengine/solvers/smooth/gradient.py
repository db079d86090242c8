"""Gradient steps for a user's objective, with a step for each coordinate that adapts to it."""

import jax.numpy as jnp

from jkengine._types import Array
from jkengine.compute import loops
from jkengine.compute.jax_arrays import xp
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.smooth.sampled import Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum, minimise

_PLAIN_STEPS, _PLAIN_STEPS_A_VARIABLE = 400, 60
"""What takes more is left to a stronger method."""
_FIRST_ROUND, _ROUNDS = 40, 10


def plain_steps(sample: Sampled, domain: FeasibleSet, start: Array, scaling: Scaling, budget: Array = None) -> Minimum:
    """In the pilot's metric. This is the smallest program, and the quickest to compile."""
    budget = min(_PLAIN_STEPS, _PLAIN_STEPS_A_VARIABLE * len(start)) if budget is None else budget
    return minimise(
        sample.objective, domain, start, lambda value: scaling.tolerance, 1.0, xp,
        metric=scaling.metric, budget=budget, magnitude=sample.magnitude, aim=scaling.aim, compiles_once=True,
    )  # fmt: skip


def rescaled_steps(sample: Sampled, domain: FeasibleSet, start: Array, scaling: Scaling) -> Minimum:
    return in_rounds(sample, domain, start, scaling, _ROUNDS)[0]


def in_rounds(
    sample: Sampled, domain: FeasibleSet, start: Array, scaling: Scaling, rounds: Array
) -> tuple[Minimum, Array]:
    """Solve in rounds of doubling length, and measure the metric afresh before each. Gives the last metric too."""

    def is_unfinished(state: tuple[Array, Minimum, Array]) -> Array:
        return ~state[1].converged & jnp.isfinite(state[1].certificate) & (state[0] < rounds)

    def solve_round(state: tuple[Array, Minimum, Array]) -> tuple[Array, Minimum, Array]:
        count, last, metric = state
        metric = _remeasured(sample, last.x, domain, scaling._replace(metric=metric))
        solution = plain_steps(sample, domain, last.x, scaling._replace(metric=metric), _FIRST_ROUND << count)
        return count + 1, solution, metric

    zero = jnp.zeros((), start.dtype)
    first = (0, Minimum(start, zero, zero, jnp.zeros((), bool)), scaling.metric)
    return loops.while_loop(is_unfinished, solve_round, first)[1:]


def _remeasured(sample: Sampled, x: Array, domain: FeasibleSet, scaling: Scaling) -> Array:
    """The metric at x, from one short secant a coordinate.

    The secant's length follows |x|, which resolves a curvature that is unbounded at zero.
    """
    width = domain.upper - domain.lower
    length = jnp.minimum(jnp.where(x == 0, 1e-6 * width, 1e-3 * jnp.abs(x)), 0.1 * width)
    step = jnp.where(x + length > domain.upper, -length, length)

    def measure(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The first turn, j = −1, takes the gradient at x itself.
        here, metric = state
        chosen = jnp.arange(len(x)) == j
        there = sample.objective(x + jnp.where(chosen, step, 0))[1]
        change = (there - here) * jnp.sign(step)
        usable = chosen & jnp.isfinite(change) & (change > scaling.noise)
        return jnp.where(j < 0, there, here), jnp.where(usable, length / change, metric)

    return loops.fori_loop(-1, len(x), measure, (x, scaling.metric))[1]
