"""Solving on an unbounded domain: within a box that is widened until the solution lies well inside it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jkengine._types import Array
from jkengine.compute import loops
from jkengine.compute.jax_arrays import blank_like, xp
from jkengine.solvers.smooth.sampled import Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum

WIDENING, WIDEST = 100, 100**3
INNER_SHARE = 0.5
"""A solution counts only within this share of the way to the box's own sides."""
_JUST_BEYOND, _RAY = 1e-3, 30


class Opening(NamedTuple):
    origin: Array
    is_open: Array
    """Shape (2, dim): which lower and upper sides are the box's own."""

    def widened(self, domain: Any, factor: Array) -> Any:
        sides = jnp.stack([domain.lower, domain.upper])
        lower, upper = jnp.where(self.is_open, self.origin + factor * (sides - self.origin), sides)
        return domain._replace(lower=lower, upper=upper)

    def is_near_a_side(self, domain: Any, x: Array) -> Array:
        inner = self.widened(domain, INNER_SHARE)
        return (self.is_open & jnp.stack([x < inner.lower, x > inner.upper])).any()


def solve_unbounded(sample: Sampled, domain: Any, start: Array, scaling: Scaling) -> Minimum:
    opening: Opening = scaling.opening

    def solve(factor: Array, x: Array) -> Minimum:
        # The gradient's rounding counts over the whole box, so the least certificate grows with it.
        return scaling.method(
            sample, opening.widened(domain, factor), x, scaling._replace(tolerance=factor * scaling.tolerance)
        )

    def must_widen(factor: Array, x: Array) -> Array:
        return opening.is_near_a_side(opening.widened(domain, factor), x) & (factor < WIDEST)

    def again(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        factor = loops.while_loop(
            lambda by: must_widen(by, state[1].x), lambda by: by * WIDENING, jnp.maximum(state[0], 1)
        )
        return factor, solve(factor, state[1].x)

    zero = jnp.zeros((), start.dtype)
    first = zero, blank_like(lambda: solve(zero, start))._replace(x=start)
    factor, best = loops.while_loop(lambda state: (state[0] == 0) | must_widen(state[0], state[1].x), again, first)
    runs_off = opening.is_near_a_side(opening.widened(domain, factor), best.x)
    is_level = _never_rises(sample, opening.widened(domain, factor * WIDENING), best, scaling, factor)
    return best._replace(
        certificate=jnp.where(runs_off, jnp.inf, best.certificate),
        converged=best.converged & ~runs_off & ~is_level,
        is_unbounded=runs_off | is_level,
    )


def _never_rises(sample: Sampled, domain: Any, best: Minimum, scaling: Scaling, factor: Array) -> Array:
    """Whether the objective fell on the way out to the solution, and is still no higher far beyond it.

    Its infimum may be met to the tolerance long before a side, as in a separable logistic regression.
    An objective that is exactly flat there, as a separable hinge loss is, has reached its minimum.
    """
    opening: Opening = scaling.opening
    is_outward = (opening.is_open & jnp.stack([best.x < opening.origin, best.x > opening.origin])).any(axis=0)
    ray = jnp.where(is_outward, best.x - opening.origin, 0)
    ends = best.x + jnp.array([[-1], [_JUST_BEYOND], [_RAY]], ray.dtype) * ray

    def visit(end: Array) -> tuple[Array, Array, Array]:
        x = domain.project(end, scaling.metric, xp)
        value, gradient = sample.objective(x)
        return value, gradient @ ray, (x - best.x) @ (ray / scaling.metric) / (ray @ (ray / scaling.metric))

    (near, _, far), (_, slope, _), (_, _, travelled) = lax.map(visit, ends)
    ceiling = best.value + factor * scaling.tolerance + sample.rounding(best.value)
    return (near > ceiling) & (far <= ceiling) & (travelled > _RAY / 2) & (slope != 0)
