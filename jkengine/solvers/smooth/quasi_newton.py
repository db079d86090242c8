"""A quasi-Newton method with limited memory, for many variables in a box (Byrd, Nocedal and Schnabel 1994).

Like the gradient method it is one loop with one evaluation a turn. Its memory is in the compact form, so a direction is
a few matrix products, where the two-loop recursion would be a loop within that loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jkengine._types import Array
from jkengine.compute import loops
from jkengine.compute.jax_arrays import xp
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.smooth.sampled import Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum

LEAST_VARIABLES = 50
"""With fewer, a Hessian is cheap."""
PAIRS = 48
_PATIENCE, _MOST_TURNS = 100, 3000
_ARMIJO, _COARSE = 1e-4, 8.0


class _Memory(NamedTuple):
    """The latest moves, and the changes of the gradient over them. Unused rows are zero."""

    moves: Array
    changes: Array
    inverse: Array
    """Of the matrix of each move's products with its own change and with later ones."""
    curvatures: Array
    """Each move's product with its own change."""
    scales: Array
    """The inverse curvature along each. The greatest stands for all other directions, since one steep direction, as
    correlated features have, would drag the latest down."""
    count: Array

    def with_pair(self, is_wanted: Array, move: Array, change: Array, metric: Array) -> "_Memory":
        slot, curvature = self.count % PAIRS, move @ change
        is_new = is_wanted & (np.arange(PAIRS) == slot)
        kept = jnp.where(is_new | is_new[:, None], 0, self.inverse)
        column = (is_new - kept @ (self.moves @ change)) / curvature
        return _Memory(
            self.moves.at[slot].set(jnp.where(is_wanted, move, self.moves[slot])),
            self.changes.at[slot].set(jnp.where(is_wanted, change, self.changes[slot])),
            jnp.where(is_new, column[:, None], kept),
            jnp.where(is_new, curvature, self.curvatures),
            jnp.where(is_new, curvature / (change @ (metric * change)), self.scales),
            self.count + is_wanted,
        )

    def times(self, gradient: Array, metric: Array) -> Array:
        """By the estimate of the Hessian's inverse."""
        shares, scale = self.inverse @ (self.moves @ gradient), jnp.where(self.count > 0, self.scales.max(), 1)
        rest = scale * metric * (gradient - shares @ self.changes)
        return rest + (self.curvatures * shares - self.changes @ rest) @ self.inverse @ self.moves


class _State(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    certificate: Array
    memory: _Memory
    length: Array
    """Of the next trial, as a share of the whole step."""
    record: Array
    turn: Array
    deadline: Array


def quasi_newton(sample: Sampled, domain: FeasibleSet, start: Array, scaling: Scaling) -> Minimum:
    """Variables that the gradient holds at a bound stay out of the step, and the others are clipped."""
    # Noise in the metric would split equal curvatures, as a ridge makes them, and each distinct one costs a turn.
    usual = jnp.exp(jnp.log(scaling.metric).mean())
    metric = usual * _COARSE ** jnp.round(jnp.log(scaling.metric / usual) / np.log(_COARSE).item())

    def is_unfinished(state: _State) -> Array:
        return (state.certificate > scaling.tolerance) & (state.turn < state.deadline)

    def iterate(state: _State) -> _State:
        x, gradient, is_first = state.x, state.gradient, state.turn == 0
        is_free = x != jnp.where(gradient > 0, domain.lower, domain.upper)
        step = is_free * state.memory.times(is_free * gradient, metric)
        trial = domain.project(x - state.length * step, metric, xp)
        value, new_gradient = sample.objective(trial)
        certificate = domain.assess(trial, new_gradient, xp)[1]
        move, change = trial - x, is_free * (new_gradient - gradient)
        slope, curvature = gradient @ move, move @ change
        # Near the end values differ by less than their rounding, and the slopes must tell whether it fell.
        is_level = (value <= state.value + sample.rounding(state.value)) & (curvature <= -2 * (1 - _ARMIJO) * slope)
        is_lower = (value <= state.value + _ARMIJO * slope) | is_level
        accept = is_first | is_unfinished(state) & (slope < 0) & is_lower & jnp.isfinite(value + certificate)
        memory = state.memory.with_pair(accept & ~is_first & (curvature > 0), move, change, metric)
        shorter = jnp.clip(jnp.nan_to_num(-slope / curvature), 0.01, 0.5) * state.length
        # Where no curvature shows, the next step is longer.
        length = jnp.where(accept, jnp.where(is_first | (curvature > 0), 1, 10 * state.length), shorter)
        is_record = accept & (is_first | (certificate < 0.9 * state.record))
        return _State(
            x=jnp.where(accept, trial, x),
            value=jnp.where(accept, value, state.value),
            gradient=jnp.where(accept, new_gradient, gradient),
            certificate=jnp.where(accept, certificate, state.certificate),
            memory=memory,
            length=length,
            record=jnp.where(is_record, certificate, state.record),
            turn=state.turn + 1,
            deadline=jnp.where(is_record, jnp.minimum(state.turn + _PATIENCE, _MOST_TURNS), state.deadline),
        )

    # The first turn takes no step, and evaluates the start. So a user's objective is compiled once.
    zero, pairs = jnp.zeros((), start.dtype), jnp.zeros((PAIRS, len(start)), start.dtype)
    empty = _Memory(pairs, pairs, jnp.zeros((PAIRS, PAIRS), start.dtype), pairs[:, 0], pairs[:, 0], 0)
    first = _State(start, zero, 0 * start, zero + np.inf, empty, zero, zero + np.inf, 0, _PATIENCE)
    last = loops.while_loop(lambda state: loops.for_any_member(is_unfinished(state)), iterate, first)
    return Minimum(last.x, last.value, last.certificate, last.certificate <= scaling.tolerance)
