"""Newton's method on the face of the domain that the gradient points to, for problems where gradient steps stall."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array
from jkengine.compute.jax_arrays import xp
from jkengine.solvers.domains.region import FeasibleSet

_STEPS, _STEPS_A_VARIABLE = 60, 3
"""A step meets at most one bound."""
_ARMIJO, _LEAST_SHARE = 1e-4, 2.0**-40
_RIDGE_IN_ROUNDINGS = 64


class _State(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    steps_left: Array


def _direction(hessian: Array, gradient: Array, equalities: Array, is_free: Array, metric: Array) -> Array:
    """To the minimum of the quadratic model, with the other variables and the equalities held.

    The system is scaled to a unit diagonal. A ridge of rounding's size sends a flat direction far, to a bound.
    """
    ridge = _RIDGE_IN_ROUNDINGS * np.finfo(gradient.dtype).eps
    unit = is_free * jnp.where(jnp.diag(hessian) > 0, jnp.diag(hessian) ** -0.5, metric**0.5)
    scaled = hessian * unit * unit[:, None] + jnp.diag(jnp.where(is_free, ridge, 1).astype(gradient.dtype))
    rows = equalities * unit / jnp.maximum(unit.max(), np.finfo(gradient.dtype).tiny)
    nothing_free = jnp.diag(~rows.any(axis=1)).astype(gradient.dtype)
    system = jnp.vstack([jnp.hstack([scaled, rows.T]), jnp.hstack([rows, nothing_free])])
    return unit * jnp.linalg.solve(system, jnp.pad(-gradient * unit, (0, len(rows))))[: len(unit)]


def newton(
    objective: Callable[[Array], tuple[Array, Array]], domain: FeasibleSet, start: Array, tolerance: Array,
    metric: Array, magnitude: Array,
) -> Array:  # fmt: skip
    """A point that is no worse than the start. ``magnitude`` is the size of the terms that cancel in the value."""
    eps = float(np.finfo(start.dtype).eps)

    def is_unfinished(state: _State) -> Array:
        return (domain.assess(state.x, state.gradient, xp)[1] > tolerance) & (state.steps_left > 0)

    def step(state: _State) -> _State:
        x, reduced = state.x, domain.assess(state.x, state.gradient, xp)[0]
        hessian = jax.jacrev(lambda x: objective(x)[1])(x)

        def drop_blocked(face: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """A variable that the gradient frees from its bound may be pushed back by the others' moves."""
            direction = _direction(hessian, reduced, domain.equalities(jnp), face[0], metric)
            is_blocked = face[0] & (domain.room(x, direction, jnp) <= 0)
            return face[0] & ~is_blocked, direction, is_blocked.any()

        is_free = (domain.room(x, -reduced, jnp) > 0) | (domain.room(x, reduced, jnp) > 0) & (reduced == 0)
        direction = lax.while_loop(lambda face: face[2], drop_blocked, (is_free, x, True))[1]
        times = jnp.where(direction == 0, jnp.inf, domain.room(x, direction, jnp) / jnp.abs(direction))
        longest = jnp.minimum(times.min() * (1 + 8 * eps), 1)  # A hair beyond, so that the bound is met exactly.
        rounding = 16 * eps * (jnp.abs(state.value) + magnitude) + 0.01 * tolerance

        def shorten(search: tuple[Array, Array, _State]) -> tuple[Array, Array, _State]:
            time = search[0]
            trial = domain.within_bounds(x + time * direction, jnp)
            value, gradient = objective(trial)
            is_lower = value <= state.value + _ARMIJO * time * (reduced @ direction) + rounding
            return (
                time / 2,
                is_lower & jnp.isfinite(gradient).all(),
                _State(trial, value, gradient, state.steps_left - 1),
            )

        _, is_found, found = lax.while_loop(
            lambda search: ~search[1] & (search[0] > _LEAST_SHARE * longest), shorten, (longest, False, state)
        )
        return jax.tree.map(lambda new, old: jnp.where(is_found, new, old), found, state._replace(steps_left=0))

    first = _State(start, *objective(start), _STEPS + _STEPS_A_VARIABLE * len(start))
    return lax.while_loop(is_unfinished, step, first).x
