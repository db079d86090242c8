"""A feasible set in coordinates u that keep its equalities, and in which a given metric is the plain one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jkengine._types import Array
from jkengine.compute import loops
from jkengine.solvers.domains.region import FeasibleSet, fall_within_bounds
from jkengine.solvers.domains.shortest_vector import Working, combined, times, unit_rows

_ROUNDINGS = 256


def inequalities(domain: FeasibleSet) -> Array:
    """The normals of the upper bounds, the lower bounds and the rows."""
    identity = jnp.eye(len(domain.lower), dtype=domain.lower.dtype)
    return jnp.vstack([identity, -identity, domain.rows.normals])


def unit_widths(domain: FeasibleSet) -> Array:
    """A length to measure each variable by: its width, or 1 if it is fixed."""
    return jnp.where(domain.upper > domain.lower, domain.upper - domain.lower, 1)


def slacks(domain: FeasibleSet, x: Array) -> Array:
    """Of those inequalities."""
    return jnp.concatenate([domain.upper - x, x - domain.lower, domain.rows.offsets - times(domain.rows.normals, x)])


# These two avoid LAPACK, whose batched calls can deadlock on a CPU: see ``compute.programs``.
def right_inverse(rows: Array) -> Array:
    """Shape (columns, rows): the shortest solutions of consistent systems. Rows may repeat one another."""
    if not len(rows):
        return rows.T
    (unit, factors), negligible = unit_rows(rows), float(np.finfo(rows.dtype).eps) ** 0.75

    def with_row(i: Array, inverse: Array) -> Array:
        shares = times(inverse, unit[i])
        shares += times(inverse, unit[i] - combined(shares, unit))
        across = unit[i] - combined(shares, unit)
        new = jnp.where(
            jnp.abs(across).max() > negligible * jnp.abs(shares).max(initial=1), across / (across @ across), 0
        )
        return (inverse - shares[:, None] * new).at[i].set(new)

    return (unit if len(rows) == 1 else loops.fori_loop(0, len(rows), with_row, jnp.zeros_like(unit))).T * factors


def orthonormal(axes: Array, products: Array, ridge: float) -> Array:
    """Combinations of the columns that are orthonormal, given their products with one another, of size about 1."""

    def eliminate(j: Array, both: Array) -> Array:
        root = jnp.sqrt(jnp.maximum(both[j, j], 0) + ridge)
        places, column = np.arange(len(axes)), both[:, j, None] / root
        return jnp.where(places == j, column, both - column * jnp.where(places > j, both[j] / root, 0))

    return loops.fori_loop(0, len(axes), eliminate, jnp.vstack([products, axes]))[len(axes) :]


class Frame(NamedTuple):
    """A step is axes·u, and it is feasible if normals·u ≤ factors·slacks."""

    axes: Array
    normals: Array
    factors: Array
    """Zero for a side that no step can move."""
    to_equalities: Array
    """The shortest step that changes each equality's product by 1, one a column."""

    @classmethod
    def of(cls, domain: FeasibleSet, metric: Array, ridge: float | None = None) -> "Frame":
        """``metric`` is like a Hessian: a positive definite matrix, or its diagonal. ``ridge`` raises its pivots."""
        eps, equalities = float(np.finfo(metric.dtype).eps), domain.rows.equalities
        identity = jnp.eye(len(metric), dtype=metric.dtype)
        units = jnp.where(domain.upper > domain.lower, (jnp.diag(metric) if metric.ndim > 1 else metric) ** -0.5, 0)
        inverse = right_inverse(equalities * units)
        free = (identity - inverse @ (equalities * units)) * (units > 0)
        axes = units[:, None] * free
        # A side that the equalities fix is left with rounding alone, which must not pass for a normal.
        sides = inequalities(domain) * units
        can_move = jnp.abs(sides @ free).max(axis=1) > _ROUNDINGS * eps * jnp.abs(sides).max(axis=1)
        if metric.ndim > 1:
            axes = orthonormal(axes, axes.T @ metric @ axes + identity - free, ridge or _ROUNDINGS * eps)
        normals, factors = unit_rows(inequalities(domain) @ axes)
        return cls(axes, normals * can_move[:, None], factors * can_move, units[:, None] * inverse)

    def offsets(self, domain: FeasibleSet, x: Array) -> Array:
        """For steps from a feasible x."""
        return self.factors * jnp.maximum(slacks(domain, x), 0)

    def multipliers(self, working: Working, first: int = 0) -> Array:
        """Of the inequalities in their own units. They follow ``first`` other rows in the program."""
        return working.by_row(working.multipliers, first + len(self.factors))[first:] * self.factors

    def reduced(self, domain: FeasibleSet, gradient: Array, multipliers: Array) -> Array:
        """The Lagrangian's gradient, with the best multipliers for the equalities."""
        pushed = gradient + combined(multipliers, inequalities(domain))
        return pushed - combined(combined(pushed, self.to_equalities), domain.rows.equalities)

    def fall(self, domain: FeasibleSet, x: Array, gradient: Array, multipliers: Array) -> Array:
        """A bound on how far the tangent at x falls within the set. It holds for any multipliers ≥ 0."""
        remainder = fall_within_bounds(domain, x, self.reduced(domain, gradient, multipliers), jnp)
        return remainder + (multipliers * jnp.maximum(slacks(domain, x), 0)).sum()


def onto_bounds(domain: FeasibleSet, x: Array, is_active: Array) -> Array:
    """Within the bounds, and exactly on those that are active. ``is_active`` follows the inequalities."""
    at_upper, at_lower = is_active[: len(x)], is_active[len(x) : 2 * len(x)]
    return jnp.where(at_upper, domain.upper, jnp.where(at_lower, domain.lower, jnp.clip(x, domain.lower, domain.upper)))


def is_within_rows(domain: FeasibleSet, x: Array) -> Array:
    """To the rounding of a long run of steps."""
    rows, share = domain.rows, float(np.finfo(x.dtype).eps) ** 0.6
    size = jnp.abs(x) + share**0.5 * (domain.upper - domain.lower)
    excess = jnp.concatenate([times(rows.normals, x) - rows.offsets, jnp.abs(times(rows.equalities, x) - rows.sides)])
    return (excess <= share * times(jnp.abs(jnp.vstack([rows.normals, rows.equalities])), size)).all()
