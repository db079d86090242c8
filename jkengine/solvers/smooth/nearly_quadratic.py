"""Newton steps with one Hessian H, for an objective that is quadratic but for rounding.

At a distance e the objective lies above its tangent by eᵀHe/2, which is at least dᵀHe − dᵀHd/2 for any d.
With Newton's step as d, that proves a bound which is quadratic in the step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jkengine._types import Array
from jkengine.compute import loops
from jkengine.solvers.domains.pivoting import Limits, Tableau, step
from jkengine.solvers.smooth.spectral import Minimum

_MOST_STEPS = 30
_OF_TOLERANCE = 1e-2
"""A price below this share of the tolerance frees nothing."""
_ROUNDINGS = 64


class _State(NamedTuple):
    table: Tableau
    value: Array
    certificate: Array
    steps: Array


def minimise(
    objective: Callable[[Array], tuple[Array, Array]], hessian: Array, limits: Limits, start: Array,
    tolerance: Callable[[Array], Array], size: Array,
) -> Minimum:  # fmt: skip
    """``objective`` gives the value and the gradient, whose usual ``size`` is given."""
    count, slack = len(start), _ROUNDINGS * np.finfo(start.dtype).eps

    def advance(state: _State) -> _State:
        z = state.table.positions[:count]
        value, gradient = objective(z)
        table = step(state.table, limits, gradient, _OF_TOLERANCE * tolerance(value))
        move = table.positions[:count] - z
        change = hessian @ move
        certificate = limits.fall(z, gradient + change, table.multipliers(count)) + jnp.abs(move @ change) / 2
        is_feasible = limits.violation(z) <= slack * jnp.abs(z).sum() + slack
        return _State(table, value, jnp.where(is_feasible, certificate, jnp.inf), state.steps + 1)

    def is_unfinished(state: _State) -> Array:
        return (state.certificate > tolerance(state.value)) & (state.steps < _MOST_STEPS)

    zero = jnp.zeros((), start.dtype)
    first = _State(Tableau.of(limits, hessian, size, start), zero, zero + np.inf, 0)
    table, value, certificate, _ = loops.while_loop(is_unfinished, advance, first)
    converged = certificate <= tolerance(value)
    return Minimum(table.positions[:count], value, certificate, converged, face_inverse=table.face_inverse(count))
