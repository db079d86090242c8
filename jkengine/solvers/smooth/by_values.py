"""A second check of a certificate, which needs no derivative: its lower bound must lie under feasible values."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jkengine._types import Array
from jkengine.compute import loops
from jkengine.compute.vectorised import vectorised
from jkengine.solvers.smooth.sampled import Sampled
from jkengine.solvers.smooth.spectral import Minimum

_TOLERANCES = 100
"""A value may be this far from where the tangents put it before that shows a fault."""


class _Search(NamedTuple):
    turn: Array
    values: Array


def checked_by_values(sample: Sampled, best: Minimum, tolerance: Array) -> Minimum:
    """Methods work with tangents from just inside. This gives the solution's own value, and tests their bound.

    Where a feasible point is below that bound, the point is the answer, and its certificate is infinite.
    """
    if (inset := sample.inset) is None:
        return best
    step = float(np.finfo(best.x.dtype).eps) ** 0.25
    others = [best.x + step * (inset.anchor - best.x), *([] if inset.rival is None else [inset.rival])]
    points, own = jnp.stack([*others, best.x, sample.inside(best.x)]), len(others)
    slack = _TOLERANCES * tolerance + inset.slack + 4 * sample.rounding(best.value)

    def is_needed(search: _Search) -> Array:
        # The last point stands in where the objective is NaN on the edge, or jumps up there.
        return (search.turn <= own) | (search.turn == own + 1) & ~(search.values[own] <= best.value + slack)

    def visit(search: _Search) -> _Search:
        value = vectorised(sample.value, points[search.turn])
        return _Search(search.turn + 1, jnp.where(np.arange(len(points)) == search.turn, value, search.values))

    values = loops.while_loop(is_needed, visit, _Search(0, jnp.full(len(points), jnp.inf, best.x.dtype))).values
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    bound = best.value - best.certificate
    is_refuted = values.min() < bound - slack
    chosen = jnp.where(is_refuted, values.argmin(), own + (values[own + 1] < values[own]))
    value = jnp.where(jnp.isfinite(best.value), values[chosen], best.value)
    certificate = jnp.maximum(best.certificate + (value - best.value), value - values.min())
    return best._replace(
        x=points[chosen],
        value=value,
        certificate=jnp.where(is_refuted, jnp.inf, certificate),
        converged=best.converged & ~is_refuted & (value <= best.value + slack),
    )
