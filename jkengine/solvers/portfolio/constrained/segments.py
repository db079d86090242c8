"""The feasible portfolios as a polytope of segments, and the few linear programs that are asked about it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jkengine._types import Bools, Floats, Ints
from jkengine.solvers import highs

_NO_ROOM = 1e-10
DUST = 1e-10
"""Moving the kinks apart leaves weights about this far from where they belong."""


class Positions(NamedTuple):
    """Limits on which assets are held. They make the feasible set a union of polytopes."""

    most_assets: int
    least_size: float
    most_nodes: int
    """Of one search."""


class Segments(NamedTuple):
    """Segments z within their bounds, with row_lower ≤ rows·z ≤ row_upper. The first row is the budget.

    A weight is its anchor plus its segments. A solver may fill those out of order, which only overstates the
    costs, the turnover and the leverage.
    """

    asset: Ints
    lower: Floats
    upper: Floats
    anchor: Floats
    """The weights at z = 0."""
    offset: Floats
    """For each segment, the weight at which it starts to fill."""
    costs: Floats
    anchor_cost: float
    rows: Floats
    row_lower: Floats
    row_upper: Floats
    bounds: Floats
    """Shape (2, assets): the least and the greatest weights."""
    positions: Positions | None = None

    def weights(self, z: Floats) -> Floats:
        """Along the last axis."""
        sums = np.add.reduceat(z, np.searchsorted(self.asset, np.arange(len(self.anchor))), axis=-1)
        return np.clip(self.anchor + sums, *self.bounds)

    def segments(self, x: Floats) -> Floats:
        """Filled in order."""
        return np.clip(x[self.asset] - self.offset, self.lower, self.upper)

    def with_rows(self, kept: list[int]) -> "Segments":
        return self._replace(rows=self.rows[kept], row_lower=self.row_lower[kept], row_upper=self.row_upper[kept])

    def violation(self, z: Floats) -> float:
        activity = self.rows @ z
        return float(np.maximum(self.row_lower - activity, activity - self.row_upper).max())

    def nearest(self, x: Floats, unit: float = 1.0) -> Floats | None:
        """The feasible segments that trade least from x, or None if there are none.

        The program is solved in multiples of ``unit``, so a small one makes a small move precise.
        """
        z = self.segments(x)
        room = np.concatenate([self.upper - z, z - self.lower]) / unit
        sides = (np.array([self.row_lower, self.row_upper]) - self.rows @ z) / unit
        moves = _solve(np.ones(len(room)), np.hstack([self.rows, -self.rows]), np.array([0 * room, room]), sides)
        return (
            None if moves is None else np.clip(z + unit * np.subtract(*np.split(moves[0], 2)), self.lower, self.upper)
        )

    def best(self, gains: Floats) -> Floats | None:
        """The feasible segments with the greatest gains·z, or None if there are none."""
        sides = np.array([self.row_lower, self.row_upper])
        found = _solve(-gains, self.rows, np.array([self.lower, self.upper]), sides)
        return None if found is None else found[0]

    def allows_positions(self) -> bool:
        """An integer program, with a flag for each asset's long position and one for its short position."""
        assert self.positions is not None
        (most, size, _), (lower, upper), ones = self.positions, self.bounds, np.ones(len(self.anchor))
        sums, eye = np.equal.outer(np.arange(len(ones)), self.asset), np.diag(ones)
        blocks = [
            (np.pad(self.rows, ((0, 0), (0, 2 * len(ones)))), self.row_lower, self.row_upper),
            (np.hstack([sums, -size * eye, -np.diag(lower)]), -self.anchor, math.inf * ones),
            (np.hstack([sums, -np.diag(upper), size * eye]), -math.inf * ones, -self.anchor),
            (np.hstack([0 * sums, eye, eye]), 0 * ones, ones),
            (np.hstack([0 * self.lower, ones, ones])[None], np.zeros(1), np.array([most])),
        ]
        matrix, *sides = map(np.concatenate, zip(*blocks, strict=True))
        bounds = np.hstack([[self.lower, self.upper], np.tile([0 * ones, ones], 2)])
        is_flag = np.arange(bounds.shape[1]) >= len(self.asset)
        return _solve(0 * bounds[0], matrix, bounds, np.array(sides), is_flag) is not None

    def interior(self) -> tuple["Segments", Floats] | None:
        """The same set with its hidden equalities made plain, and the point with most room from its other sides.

        A segment's room counts as a share of its width. Where there is no room, the sides that have
        multipliers hold with equality at every feasible point.
        """
        count = len(self.asset)
        sides = np.array([[*self.lower, *self.row_lower], [*self.upper, *self.row_upper]])
        both, unlimited = sparse.vstack([sparse.eye_array(count), self.rows]), [math.inf] * sides.shape[1]
        costs, bounds = np.append(np.zeros(count), -1.0), np.array([[*self.lower, 0], [*self.upper, 0.5]])
        while True:
            margin = np.concatenate([np.diff(sides[:, :count], axis=0)[0], sides[0, count:] < sides[1, count:]])[
                :, None
            ]
            matrix = sparse.block_array([[both, -sparse.coo_array(margin)], [both, sparse.coo_array(margin)]])
            found = _solve(
                costs, matrix, bounds, np.array([[*sides[0], *np.negative(unlimited)], [*unlimited, *sides[1]]])
            )
            if found is None:
                return None
            point, multipliers = found
            is_tight = np.abs(multipliers.reshape(2, -1)) * margin.T > _NO_ROOM
            if point[-1] > _NO_ROOM or not is_tight.any():
                break
            sides = np.where(is_tight[0], sides[0], np.where(is_tight[1], sides[1], sides))
            bounds[:, :count] = sides[:, :count]
        (lower, upper), (row_lower, row_upper) = sides[:, :count], sides[:, count:]
        return self._replace(lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper), np.clip(
            point[:-1], lower, upper
        )


@highs.in_own_thread
def _solve(
    costs: Floats, matrix: Floats, bounds: Floats, sides: Floats, is_integer: Bools | None = None
) -> tuple[Floats, Floats] | None:
    """The solution and the rows' multipliers."""
    program = highs.load(
        costs,
        matrix,
        bounds,
        sides,
        is_integer,
        primal_feasibility_tolerance=1e-10,
        mip_feasibility_tolerance=1e-10,
        presolve="off",
    )
    if highs.solve(program) != highs.OPTIMAL:
        return None
    return np.array(program.getSolution().col_value), np.array(program.getSolution().row_dual)
