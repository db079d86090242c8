"""Newton steps with one Hessian H, for an objective that is quadratic but for rounding.

At a distance e the objective lies above its tangent by eᵀHe/2, which is at least dᵀHe − dᵀHd/2 for any d.
With Newton's step as d, that proves a bound which is quadratic in the step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jkengine._types import Array
from jkengine.compute import loops
from jkengine.solvers.domains.pivoting import Limits, Tableau, step
from jkengine.solvers.smooth.spectral import Minimum

_MOST_STEPS, _STEPS_A_TABLEAU = 30, 3
_OF_TOLERANCE = 1e-2
"""A price below this share of the tolerance frees nothing."""
_OF_UNIT = {"float64": 1e-9, "float32": 2e-5}
_ROUNDINGS, _MOST_LOST = 64, 0.1


class _State(NamedTuple):
    table: Tableau
    value: Array
    certificate: Array
    is_settled: Array
    steps: Array


def minimise(
    objective: Callable[[Array], tuple[Array, Array]], hessian: Array, limits: Limits, start: Array,
    tolerance: Array, unit: Array,
) -> Minimum:  # fmt: skip
    """``objective`` gives the value and the gradient, and ``unit`` is the least curvature that matters."""
    eps = np.finfo(start.dtype).eps
    count, slack = len(start), _ROUNDINGS * eps
    # The tolerance suits the most curved variable. The least curved can be far off within it.
    aim, roots = jnp.minimum(tolerance, _OF_UNIT[start.dtype.name] * unit), jnp.sqrt(jnp.diag(hessian))
    # Pivots between very unlike curvatures lose digits, so a second tableau must confirm what the first found.
    least_steps = jnp.where(slack * jnp.diag(hessian).max() > _MOST_LOST * unit, _STEPS_A_TABLEAU, 0)

    def advance(state: _State) -> _State:
        z = state.table.positions[:count]
        value, gradient = objective(z)
        is_worn, fresh = state.steps % _STEPS_A_TABLEAU == 0, Tableau.of(limits, hessian, unit, z)
        table = jax.tree.map(lambda new, old: jnp.where(is_worn, new, old), fresh, state.table)
        table = step(table, limits, gradient, _OF_TOLERANCE * aim)
        move = table.positions[:count] - z
        change = hessian @ move
        multipliers = table.multipliers(count)
        rounding = eps * jnp.abs(multipliers) @ jnp.abs(limits.rows) @ jnp.abs(z)  # Of the rows' positions.
        certificate = limits.fall(z, gradient + change, multipliers) + jnp.abs(move @ change) / 2 + rounding
        is_feasible = limits.violation(z) <= slack * jnp.abs(z).sum() + slack
        is_settled = (move @ change <= aim + (slack * jnp.abs(z) @ roots) ** 2) & (state.steps >= least_steps)
        return _State(table, value, jnp.where(is_feasible, certificate, jnp.inf), is_settled, state.steps + 1)

    def is_unfinished(state: _State) -> Array:
        return ((state.certificate > tolerance) | ~state.is_settled) & (state.steps < _MOST_STEPS)

    zero = jnp.zeros((), start.dtype)
    first = _State(Tableau.of(limits, hessian, unit, start), zero, zero + np.inf, False, 0)
    table, value, certificate, is_settled, _ = loops.while_loop(is_unfinished, advance, first)
    converged = (certificate <= tolerance) & is_settled
    return Minimum(table.positions[:count], value, certificate, converged, face_inverse=table.face_inverse(count))
