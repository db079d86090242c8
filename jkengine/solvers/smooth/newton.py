"""Newton's method within the domain, for problems where gradient steps stall."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jkengine._types import Array
from jkengine.compute import loops
from jkengine.compute.jax_arrays import xp
from jkengine.solvers.domains.frame import Frame, is_within_rows, onto_bounds, unit_widths
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.domains.shortest_vector import combined, shortest, times
from jkengine.solvers.smooth.sampled import Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum

MOST_VARIABLES = 200
"""A Hessian takes as long, and as much memory, as this many gradients."""
_STEPS = 80
_ARMIJO, _LEAST_SHARE = 1e-4, 2.0**-40
_MOST_WIDTHS = 100
"""Where the objective is flat, damping ends the free step this many widths away. A longer one would cost digits."""


class _State(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    certificate: Array
    steps_left: Array


def quadratic_minimum(domain: FeasibleSet, x: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Where the quadratic model at x is least within the domain, and which inequalities hold it there."""
    widths = unit_widths(domain)
    damping = jnp.abs(gradient * widths).max() / (_MOST_WIDTHS * widths**2) + np.finfo(x.dtype).tiny ** 0.5
    frame = Frame.of(domain, hessian + jnp.diag(damping))
    offsets = frame.offsets(domain, x)
    working = shortest(frame.normals, offsets + times(frame.normals, combined(gradient, frame.axes)))
    multipliers = frame.multipliers(working)
    # The step on that face is found again without the multipliers' part, which is large and cancels.
    slope = combined(frame.reduced(domain, gradient, multipliers), frame.axes)
    sides = jnp.where(working.rows >= 0, offsets[working.rows], 0) + times(working.normals, slope)
    step = times(frame.axes, combined(sides, working.inverse) - slope)
    return onto_bounds(domain, x + step, multipliers > 0), multipliers > 0


def newton(sample: Sampled, domain: FeasibleSet, start: Array, scaling: Scaling) -> Minimum:
    def at(x: Array, steps_left: Array) -> _State:
        return _State(x, *sample.objective(x), jnp.full((), jnp.inf, x.dtype), steps_left)

    def assessed(state: _State) -> _State:
        return state._replace(certificate=domain.assess(state.x, state.gradient, xp)[1])

    def step(state: _State) -> _State:
        hessian = sample.hessian(state.x)
        goal = quadratic_minimum(domain, state.x, state.gradient, jnp.where(jnp.isfinite(hessian), hessian, 0))[0]
        slope, rounding = state.gradient @ (goal - state.x), sample.rounding(state.value) + 0.01 * scaling.tolerance

        def shorten(search: tuple[Array, Array, _State]) -> tuple[Array, Array, _State]:
            time = search[0]
            trial = at(jnp.where(time == 1, goal, state.x + time * (goal - state.x)), state.steps_left - 1)
            is_lower = trial.value <= state.value + _ARMIJO * time * slope + rounding
            return time / 2, is_lower & jnp.isfinite(trial.gradient).all() & is_within_rows(domain, trial.x), trial

        whole = (jnp.ones((), start.dtype), False, state)
        _, is_found, found = loops.while_loop(lambda search: ~search[1] & (search[0] > _LEAST_SHARE), shorten, whole)
        stuck = state._replace(steps_left=0)
        return jax.tree.map(lambda new, old: jnp.where(is_found, new, old), assessed(found), stuck)

    def is_unfinished(state: _State) -> Array:
        return (state.certificate > scaling.tolerance) & (state.steps_left > 0)

    last = loops.while_loop(is_unfinished, step, assessed(at(start, _STEPS)))
    return Minimum(last.x, last.value, last.certificate, last.certificate <= scaling.tolerance)
