"""A polytope inside a JAX kernel. Projecting and certifying each take one small quadratic program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jkengine._types import Array, Namespace
from jkengine.solvers.domains.frame import Frame, is_within_rows, onto_bounds, slacks, unit_widths
from jkengine.solvers.domains.region import Rows
from jkengine.solvers.domains.shortest_vector import combined, shortest, times


class PolytopeSet(NamedTuple):
    lower: Array
    upper: Array
    rows: Rows

    def assess(self, x: Array, gradient: Array, xp: Namespace) -> tuple[Array, Array]:
        """The multipliers come from projecting a gradient step that could cross the set. Outside it is no bound."""
        frame = Frame.of(self, unit_widths(self) ** -2)
        slope = combined(gradient, frame.axes)
        size = jnp.maximum(jnp.abs(slope).max(), np.finfo(x.dtype).tiny ** 0.5)
        working = shortest(frame.normals, frame.offsets(self, x) + times(frame.normals, slope / size))
        multipliers = size * frame.multipliers(working)
        fall = frame.fall(self, x, gradient, multipliers)
        return frame.reduced(self, gradient, 0 * multipliers), jnp.where(is_within_rows(self, x), fall, jnp.inf)

    def project(self, point: Array, metric: Array, xp: Namespace) -> Array:
        frame = Frame.of(self, jnp.broadcast_to(1 / jnp.asarray(metric, point.dtype), point.shape))
        point = jnp.where(self.upper > self.lower, point, self.lower)
        point += times(frame.to_equalities, self.rows.sides - times(self.rows.equalities, point))
        working = shortest(frame.normals, frame.factors * slacks(self, point))
        return onto_bounds(self, point + times(frame.axes, working.u), frame.multipliers(working) > 0)
