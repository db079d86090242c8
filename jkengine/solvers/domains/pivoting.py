"""Quadratic programs with bounds and rows, by a primal active-set method in JAX that factorises nothing.

Variables and rows are treated alike: each has a position between two sides, and is held or free to move. The matrix
[[H, Aᵀ], [A, 0]] is kept swept (Goodnight 1979) on those that have changed sides, so a change is one outer product.
It starts with every variable held, and so is quickest where few are free at the end.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array
from jkengine.compute import loops

_RIDGES = {"float64": 1e-8, "float32": 3e-5}
_PIVOTS, _PIVOTS_EACH = 20, 8
_ROUNDINGS, _LANES = 8, 8


class Limits(NamedTuple):
    """The first row is an equality. The sides are those of the variables, and then those of the rows."""

    rows: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, rows: Array, bounds: Array, sides: Array) -> "Limits":
        """Rows that limit nothing fill whole vectors, which spares XLA's loops their scalar remainders."""
        spare = -sum(rows.shape) % _LANES
        unlimited = np.tile(np.array([[-np.inf], [np.inf]], rows.dtype), spare)
        return cls(jnp.pad(rows, ((0, spare), (0, 0))), *jnp.hstack([bounds, sides, unlimited]))

    def positions(self, z: Array) -> Array:
        return jnp.concatenate([z, self.rows @ z])

    def violation(self, z: Array) -> Array:
        return jnp.maximum(self.lower - self.positions(z), self.positions(z) - self.upper).max()

    def fall(self, z: Array, gradient: Array, multipliers: Array) -> Array:
        """A bound on how far a tangent at z falls within the limits. It holds for any multipliers of the rows."""
        has_side = jnp.isfinite(jnp.where(multipliers > 0, self.lower[len(z) :], self.upper[len(z) :]))
        multipliers = jnp.where(has_side, multipliers, 0)
        costs = jnp.concatenate([gradient - multipliers @ self.rows, multipliers])
        distances = self.positions(z) - jnp.where(costs > 0, self.lower, self.upper)
        return jnp.abs(costs * jnp.where(costs == 0, 0, distances)).sum()


class Tableau(NamedTuple):
    matrix: Array
    diagonal: Array
    is_held: Array
    positions: Array
    pulls: Array
    """At the minimum on the present face: the price of what is held, and the way there of what is free."""
    noise: Array
    """For each entry of the diagonal, how much of it may be rounding."""
    scale: Array
    """The factor on the objective."""

    @classmethod
    def of(cls, limits: Limits, hessian: Array, unit: Array, z: Array) -> "Tableau":
        """At a feasible z. Rows should have entries of about 1, and ``unit`` is the least curvature that matters."""
        rows, curvatures = limits.rows, jnp.maximum(jnp.diag(hessian), unit)
        # Midway between the extremes, neither they nor the equality's square round the other away.
        scale = lax.rsqrt(unit) * lax.rsqrt(curvatures.max())
        # Each variable has its own ridge, because one that suits a stock would swamp the curvature of cash.
        ridges = _RIDGES[z.dtype.name] * scale * curvatures + _ROUNDINGS * np.finfo(z.dtype).eps
        # The equality's square changes no step that keeps it, and gives a riskless asset a pivot.
        top = scale * hessian + jnp.outer(rows[0], rows[0]) + jnp.diag(ridges)
        matrix = jnp.block([[top, rows.T], [rows, np.zeros((len(rows), len(rows)), z.dtype)]])
        is_held, positions = np.arange(len(matrix)) < len(z), limits.positions(z)
        return cls(matrix, jnp.diag(matrix), is_held, positions, 0 * positions, 0 * positions, scale)

    def multipliers(self, count: int) -> Array:
        """Of the rows, which follow ``count`` variables."""
        return jnp.where(self.is_held, self.pulls, 0)[count:] / self.scale

    def face_inverse(self, count: int) -> Array:
        """What a change in the gradient takes off the variables, to within the ridge."""
        is_free = ~self.is_held[:count]
        return jnp.where(is_free & is_free[:, None], -self.scale * self.matrix[:count, :count], 0)


def swept(matrix: Array, index: Array, sign: Array, pivot: Array) -> tuple[Array, Array, Array]:
    """Also the column and the shares whose outer product came off. An index of −1 changes nothing."""
    is_chosen, row = np.arange(len(matrix)) == index, matrix[index]
    column = jnp.where(is_chosen, sign, row)
    shares = jnp.where(index < 0, 0, column / pivot)
    return jnp.where(is_chosen | is_chosen[:, None], 0, matrix) - shares[:, None] * column, column, shares


def _pivot(limits: Limits, tolerance: Array, table: Tableau) -> tuple[Tableau, Array]:
    """Move towards the face's minimum. Hold whatever blocks the way, or else free what gains most. Gives its index."""
    pulls, at, is_held, precision = table.pulls, table.positions, table.is_held, np.finfo(table.pulls.dtype)
    goes_up, is_equality = (pulls > 0) != is_held, limits.lower == limits.upper
    side = jnp.where(goes_up, limits.upper, limits.lower)
    room = jnp.where(goes_up, side - at, at - side)
    # Among those with no room, the fastest is the steadiest pivot.
    times = jnp.where(is_equality, 0, (jnp.maximum(room, 0) + precision.eps**2) / jnp.abs(pulls))
    blocks = ~is_held & (table.diagonal < -table.noise) & (times < 1)
    is_within = (at > limits.lower) & (at < limits.upper)
    gains = is_held & (is_within | (room > 0) & (jnp.abs(pulls) > tolerance))
    # One search finds the first to block, from 0 down to −1, or else the steepest edge, below −2.
    flatness = jnp.minimum(jnp.abs(table.diagonal) / pulls**2, precision.max / 2)
    ranks = jnp.where(blocks, -times, jnp.where(gains, -2 - flatness, -jnp.inf))
    first = lax.argmax(ranks, 0, np.int32)
    time, index = jnp.minimum(-ranks[first], 1), jnp.where(ranks[first] > -jnp.inf, first, -1)

    is_chosen, moves = np.arange(len(at)) == index, jnp.where(is_held, 0, time * pulls)
    at, pulls = jnp.where(is_chosen & blocks, side, jnp.clip(at + moves, limits.lower, limits.upper)), pulls - moves
    # Freeing needs a positive pivot, which rounding may have taken away.
    pivot = jnp.where(is_held, jnp.maximum(table.diagonal, table.noise), table.diagonal)[first]
    matrix, column, shares = swept(table.matrix, index, jnp.where(time < 1, -1, 1).astype(at.dtype), pivot)
    return table._replace(
        matrix=matrix,
        diagonal=jnp.where(is_chosen, 0, table.diagonal) - shares * column,
        is_held=is_held != is_chosen,
        positions=at,
        pulls=jnp.where(is_chosen, 0, pulls) - shares * pulls[first],
        noise=jnp.maximum(jnp.where(is_chosen, 0, table.noise), _ROUNDINGS * precision.eps * jnp.abs(shares * column)),
    ), index


def step(table: Tableau, limits: Limits, gradient: Array, tolerance: Array) -> Tableau:
    """To the minimum of the model that has this gradient where the tableau stands, to a ``tolerance`` on prices."""
    count = len(gradient)
    # The last multipliers come off first, because they are large and cancel.
    multipliers, actual = table.multipliers(count), limits.positions(table.positions[:count])
    prices = table.scale * jnp.concatenate([gradient - multipliers @ limits.rows, multipliers])
    pulls = table.matrix @ jnp.where(table.is_held, table.positions - actual, prices)
    table = table._replace(
        pulls=pulls + jnp.where(table.is_held, prices, 0), positions=jnp.where(table.is_held, table.positions, actual)
    )

    def turn(state: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        return *_pivot(limits, table.scale * tolerance, state[0]), state[2] - 1

    first = table, np.int32(0), _PIVOTS + _PIVOTS_EACH * len(prices)
    found: Tableau = loops.while_loop(lambda state: loops.for_any_member(state[1] >= 0) & (state[2] > 0), turn, first)[
        0
    ]
    return found
