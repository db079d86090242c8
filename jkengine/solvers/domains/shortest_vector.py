"""The shortest vector u with normals·u ≤ offsets, by a dual active-set method (Goldfarb and Idnani 1983) in JAX.

It is the one quadratic program behind projections on a polytope, Newton's steps and cutting planes. A pivot costs
a few products with a square matrix, and a working set stays a valid start when the offsets change.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array
from jkengine.compute import loops

RUNNING, SOLVED, EMPTY = range(3)
_PIVOTS, _PIVOTS_A_VARIABLE = 20, 8
_ROUNDINGS = 64
_SHORT = 12


class Working(NamedTuple):
    """Rows that hold with equality, in as many slots as there are variables."""

    rows: Array
    """Each slot's row, or −1."""
    normals: Array
    inverse: Array
    """The pseudo-inverse of those normals."""
    multipliers: Array
    u: Array
    entering: Array
    """The most violated row. If the set is EMPTY, its normal and the slots' in the amounts ``ray`` sum to zero."""
    ray: Array
    status: Array

    @classmethod
    def none(cls, dim: int, dtype: np.dtype[Any]) -> "Working":
        zeros, square, zero = np.zeros(dim, dtype), np.zeros((dim, dim), dtype), np.int32(0)
        return cls(np.full(dim, -1, np.int32), square, square, zeros, zeros, zero, zeros, zero)

    def by_row(self, values: Array, count: int) -> Array:
        """One value a slot, as one value a row."""
        return jnp.where(self.rows[:, None] == np.arange(count, dtype=np.int32), values[:, None], 0).sum(axis=0)


def times(matrix: Array, vector: Array) -> Array:
    """XLA fuses short sums, where a batch of products would be a call each."""
    return (matrix * vector).sum(axis=1) if len(vector) <= _SHORT else matrix @ vector


def combined(weights: Array, rows: Array) -> Array:
    return (weights[:, None] * rows).sum(axis=0) if len(weights) <= _SHORT else weights.astype(rows.dtype) @ rows


def unit_rows(normals: Array) -> tuple[Array, Array]:
    """The rows at length 1, and the factors that made them so."""
    largest = jnp.abs(normals).max(axis=-1, keepdims=True)
    shrunk = normals / jnp.where(largest > 0, largest, 1)
    factors = jnp.where(largest > 0, 1 / (largest * jnp.sqrt((shrunk**2).sum(axis=-1, keepdims=True))), 1)
    return normals * factors, factors[..., 0]


def _pivot(normals: Array, offsets: Array, state: Working) -> Working:
    """Drop a row whose multiplier turns negative; else add the most violated one, in exchange if it is dependent."""
    eps, slots = float(np.finfo(offsets.dtype).eps), np.arange(len(state.rows), dtype=np.int32)
    is_used, held, inverse = state.rows >= 0, state.normals, state.inverse
    sides = jnp.where(is_used, offsets[state.rows], 0)
    # Each solve is refined once, which removes what the updates have let drift.
    u = combined(sides, inverse)
    u += combined(sides - times(held, u), inverse)
    target = -times(inverse, u)
    must_drop = target.min() < 0

    excess = times(normals, u) - offsets
    entering = lax.argmax(excess, 0, np.int32)
    is_violated = (excess[entering] > _ROUNDINGS * eps * jnp.abs(u).max()) & (state.rows != entering).all()
    normal = normals[entering]
    shares = times(inverse, normal)
    shares += times(inverse, normal - combined(shares, held))
    across, negligible = normal - combined(shares, held), eps**0.6 * jnp.maximum(jnp.abs(shares).max(), 1)
    is_dependent = jnp.abs(across).max() <= negligible

    origin = jnp.where(must_drop, state.multipliers, target)
    fall = jnp.where(must_drop, origin - target, shares)
    can_leave = jnp.where(must_drop, target < 0, is_dependent & is_violated & (shares > negligible))
    ratios = jnp.where(can_leave, origin / fall, jnp.inf)
    drops = ratios.min() < jnp.inf
    adds = ~must_drop & is_violated & (drops | ~is_dependent)
    time, leaves = jnp.where(drops, ratios.min(), 0), drops & (slots == ratios.argmin())

    freed = combined(leaves, inverse)
    squared = jnp.where(drops, (freed**2).sum(), 1)
    overlap, share = times(inverse, freed) / squared, (shares * leaves).sum()
    across, shares_left = across + share * freed / squared, shares - share * overlap
    takes = adds & jnp.where(drops, leaves, slots == is_used.argmin())
    new_row = jnp.where(adds, across / (across**2).sum(), 0)
    kept = inverse - overlap[:, None] * freed - shares_left[:, None] * new_row
    return Working(
        rows=jnp.where(takes, entering, jnp.where(leaves, -1, state.rows)),
        normals=jnp.where(takes[:, None], normal, jnp.where(leaves[:, None], 0, held)),
        inverse=jnp.where(takes[:, None], new_row, jnp.where(leaves[:, None], 0, kept)),
        multipliers=jnp.where(takes, time, jnp.maximum(origin - time * fall, 0) * ~leaves),
        u=u,
        entering=entering,
        ray=jnp.maximum(-shares, 0),
        status=jnp.where(adds | drops, RUNNING, jnp.where(is_violated, EMPTY, SOLVED)).astype(np.int32),
    )


def shortest(normals: Array, offsets: Array, start: Working | None = None, pivots: int | None = None) -> Working:
    """Normals have length 1 or 0. An offset may be infinite. The status stays RUNNING if the pivots run out."""
    dim = normals.shape[1]
    start = Working.none(dim, offsets.dtype) if start is None else start
    first = start._replace(status=np.int32(RUNNING)), _PIVOTS + _PIVOTS_A_VARIABLE * dim if pivots is None else pivots
    return loops.while_loop(
        lambda state: (state[0].status == RUNNING) & (state[1] > 0),
        lambda state: (_pivot(normals, offsets, state[0]), state[1] - 1),
        first,
    )[0]
