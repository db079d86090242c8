"""Cutting planes for a convex objective with kinks: the ellipsoid method with deep cuts (Shor; Yudin and Nemirovski).

The ellipsoid always holds an optimum, so a subgradient's least value over it is a lower bound. It takes about
50·d² steps, whatever the kinks and the conditioning.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jkengine._types import Array
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.smooth.spectral import Minimum

MOST_VARIABLES = 30
_STEPS_A_SQUARE = 150
_OVERHANG = 4
"""A direction that no subgradient cuts keeps growing, and would cost the digits. It is cut at this many widths a
variable."""


class _State(NamedTuple):
    centre: Array
    axes: Array
    """The ellipsoid is centre + axes·u for ‖u‖ ≤ 1."""
    x: Array
    value: Array
    bound: Array
    steps_left: Array


def cut_down(
    objective: Callable[[Array], tuple[Array, Array]], domain: FeasibleSet, start: Array, tolerance: Array
) -> Minimum:
    widths, equalities, dim = domain.widths(), domain.equalities(jnp), len(start)
    freedom = jnp.maximum((widths > 0).sum() - len(equalities), 1).astype(start.dtype)

    def on_equalities(axes: Array) -> Array:
        """There is at most one, and rounding must not leave it."""
        return axes - jnp.outer(widths, (equalities @ axes).sum(axis=0)) / jnp.maximum(
            (equalities @ widths).sum(), 1e-30
        )

    def step(state: _State) -> _State:
        inside, extents = domain.within_bounds(state.centre, jnp), jnp.linalg.norm(state.axes, axis=1)
        value, gradient = objective(inside)
        # How deep each coordinate's nearer bound cuts: above zero if the centre is beyond it.
        above, below = domain.room(state.centre, widths + 1, jnp), domain.room(state.centre, -widths - 1, jnp)
        may_cut = (extents > 0) & ((inside != state.centre) | (extents > _OVERHANG * freedom * widths))
        depths = jnp.where(may_cut, -jnp.minimum(above, below) / extents, -jnp.inf)
        j, is_feasible = depths.argmax(), (inside == state.centre).all()
        by_bound = may_cut.any()

        normal = jnp.where(by_bound, jnp.sign(below - above + 1e-30)[j] * state.axes[j], gradient @ state.axes)
        reach = jnp.linalg.norm(normal)
        is_better = is_feasible & (value < state.value)
        best = jnp.where(is_better, value, state.value)
        depth = jnp.minimum(jnp.where(by_bound, depths[j], (value - best) / reach), 0.99)
        along = state.axes @ (normal / reach)
        shrink = freedom * (1 - depth) / (freedom + 1)
        stretch = jnp.where(freedom > 1, freedom * jnp.sqrt((1 - depth**2) / (freedom**2 - 1)), shrink)
        return _State(
            centre=state.centre - (1 + freedom * depth) / (freedom + 1) * along,
            axes=on_equalities(stretch * state.axes + (shrink - stretch) * jnp.outer(along, normal / reach)),
            x=jnp.where(is_better, inside, state.x),
            value=best,
            bound=jnp.where(by_bound, state.bound, jnp.maximum(state.bound, value - reach)),
            steps_left=state.steps_left - 1,
        )

    def is_unfinished(state: _State) -> Array:
        return (state.value - state.bound > tolerance) & (state.steps_left > 0)

    axes, value = on_equalities(jnp.diag(widths * dim**0.5)), objective(start)[0]
    first = _State(start, axes, start, value, jnp.full_like(value, -jnp.inf), _STEPS_A_SQUARE * dim * (dim + 1))
    last = lax.while_loop(is_unfinished, step, first)
    certificate = jnp.maximum(last.value - last.bound, 0)
    return Minimum(last.x, last.value, certificate, certificate <= tolerance)
