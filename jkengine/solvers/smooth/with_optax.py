"""A user's optax optimiser, with our projection and certificate around it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jkengine._types import Array, Pytree
from jkengine.compute import loops
from jkengine.compute.jax_arrays import xp
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.smooth.sampled import Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum

MOST_STEPS = 20_000


class _State(NamedTuple):
    x: Array
    inner: Pytree
    best: Array
    value: Array
    bound: Array
    steps: Array


def with_optax(optimizer: Any, sample: Sampled, domain: FeasibleSet, start: Array, scaling: Scaling) -> Minimum:
    """The optimiser is shown the part of the gradient that can be followed, which vanishes at an optimum.

    With the whole gradient, one that scales each coordinate on its own would stop short at a constraint.
    """
    optimizer, even = optax.with_extra_args_support(optimizer), jnp.ones_like(start)
    reach = jnp.min(scaling.metric)

    def followed(x: Array, gradient: Array) -> Array:
        reduced = domain.assess(x, gradient, xp)[0]
        goal = domain.project(x - reach * reduced, even, xp)
        return jnp.where(goal == x - reach * reduced, reduced, (x - goal) / reach)

    @jax.custom_jvp
    def for_line_search(point: Array) -> Array:
        return sample.value(domain.project(point, even, xp))

    @for_line_search.defjvp
    def _(points: tuple[Array], moves: tuple[Array]) -> tuple[Array, Array]:
        x = domain.project(points[0], even, xp)
        value, gradient = sample.objective(x)
        return value, followed(x, gradient) @ moves[0]

    def step(state: _State) -> _State:
        value, gradient = sample.objective(state.x)
        slope, bound = followed(state.x, gradient), value - domain.assess(state.x, gradient, xp)[1]
        move, inner = optimizer.update(slope, state.inner, state.x, value=value, grad=slope, value_fn=for_line_search)
        # Near the optimum values differ by rounding alone, and the better bound marks the better point.
        is_better = (value < state.value - sample.rounding(value)) | (bound > state.bound) & (
            value <= state.value + sample.rounding(value)
        )
        return _State(
            x=domain.project((state.x + move).astype(start.dtype), even, xp),
            inner=inner,
            best=jnp.where(is_better, state.x, state.best),
            value=jnp.where(is_better, value, state.value),
            bound=jnp.fmax(bound, state.bound),
            steps=state.steps + 1,
        )

    def is_unfinished(state: _State) -> Array:
        return (
            (state.value - state.bound > scaling.tolerance) & (state.steps < MOST_STEPS) & jnp.isfinite(state.x).all()
        )

    endless = jnp.full((), jnp.inf, start.dtype)
    last = loops.while_loop(is_unfinished, step, _State(start, optimizer.init(start), start, endless, -endless, 0))
    certificate = jnp.maximum(last.value - last.bound, 0)
    return Minimum(last.best, last.value, certificate, certificate <= scaling.tolerance)
