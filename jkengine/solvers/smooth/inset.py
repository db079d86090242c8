"""Where a user's objective is differentiated: a hair inside the domain, in a direction that is not special.

At a tie in its formula, such as ``clip(x, 0, d)`` at x = 0, JAX's derivative need not be a subgradient, and may be NaN.
People put their guards on the domain's edge, which is also where solutions lie. Just off a tie the derivative is true.
"""

from typing import NamedTuple

import numpy as np

from jkengine._types import Array, Floats, Namespace
from jkengine.solvers.domains.region import FeasibleSet

_LEAST_SHARE = {"float64": 1e-13, "float32": 1e-6}
_ROUNDINGS = 4
_GOLDEN = 0.6180339887


class Inset(NamedTuple):
    domain: FeasibleSet
    anchor: Array
    """A point well inside the domain."""
    share: Array
    """Of the way to the anchor that a point on the edge is moved."""
    slack: Array = 0.0
    """Values that differ by less may do so by rounding, or by this move."""
    rival: Array = None
    """A good point that a solve may miss, where the objective is not convex."""

    @classmethod
    def of(cls, domain: FeasibleSet, anchor: Floats, depth: float) -> "Inset":
        """``depth`` times the least share."""
        return cls(domain, anchor, np.float64(depth * _LEAST_SHARE["float64"]))

    def astype(self, domain: FeasibleSet) -> "Inset":
        """For the same domain in another precision."""
        dtype = domain.lower.dtype
        share, rival = max(self.share, _LEAST_SHARE[dtype.name]), self.rival
        numbers = self.anchor.astype(dtype), dtype.type(share), dtype.type(self.slack)
        return Inset(domain, *numbers, None if rival is None else rival.astype(dtype))

    def moved(self, x: Array, xp: Namespace) -> Array:
        """For points along the last axis."""
        (lower, upper), rows, way = (self.domain.lower, self.domain.upper), self.domain.rows, self.anchor - x
        # Each coordinate moves by its own few roundings, so that two equal ones part.
        uneven = (1 + np.arange(len(lower)) * _GOLDEN % 1).astype(x.dtype)
        least = _ROUNDINGS * float(np.finfo(x.dtype).eps) * uneven * xp.abs(x)
        if len(rows.normals):  # Rounding may have left x outside a row.
            excess, room = x @ rows.normals.T - rows.offsets, rows.offsets - rows.normals @ self.anchor
            has_room = room > self.share**0.5 * (xp.abs(rows.normals) @ (upper - lower))
            outside = xp.where(has_room, excess / xp.where(has_room, room, 1), 0).max(axis=-1, keepdims=True)
            share = self.share + xp.maximum(outside, 0)
        elif len(rows.equalities):
            share = self.share
        else:  # In a box, a coordinate that is away from the edge keeps its digits however wide the box is.
            is_near = (x - lower <= self.share * (self.anchor - lower)) | (
                upper - x <= self.share * (upper - self.anchor)
            )
            share = self.share * (is_near | (x == 0))
        return x + xp.sign(way) * xp.minimum(xp.maximum(share * xp.abs(way), least), xp.abs(way))
