"""One scenario's program, whose numbers are linear in the scenario's features. Feature 0 is the constant 1."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jkengine._types import Bools, Floats, Ints
from jkengine.solvers.conic.cones import NONNEGATIVE, Cones
from jkengine.solvers.risk_measure import Measure

OBJECTIVE = CONSTANT = -1
"""A row and a column. Arrays with an entry for each row or column have theirs last."""
_FIT_ROUNDS, _ORDINARY_BITS = 6, 2.0


class Entries(NamedTuple):
    rows: Ints
    columns: Ints
    weights: sparse.csr_array
    """Shape (entries, features)."""

    @property
    def is_random(self) -> Bools:
        return np.diff(self.weights[:, 1:].indptr) > 0

    def chosen(self, mask: Bools) -> "Entries":
        return Entries(self.rows[mask], self.columns[mask], self.weights[mask])

    def times(self, factors: Floats | float) -> "Entries":
        return self._replace(weights=sparse.diags_array(np.full(len(self.rows), factors, float)) @ self.weights)

    def values(self, features: Floats) -> Floats:
        """Shape (scenarios, entries)."""
        return np.asarray(self.weights @ features.T).T

    def joined(self, *others: "Entries") -> "Entries":
        rows, columns, weights = zip(self, *others, strict=True)
        return Entries(np.concatenate(rows), np.concatenate(columns), sparse.vstack(weights, format="csr"))

    def with_fixed(self, *fixed: tuple[int, int, float]) -> "Entries":
        rows, columns, values = map(np.array, zip(*fixed, strict=True))
        first = values[:, None] * np.eye(1, self.weights.shape[1])
        return self.joined(Entries(rows, columns, sparse.csr_array(first)))


@dataclass(frozen=True)
class Form:
    """min ½ z·P z + c·z + offset, with A z + b in the cones. ``linear`` holds A, b, c and the offset."""

    linear: Entries
    quadratic: Entries
    cones: Cones
    is_shared: Bools
    """Whether a column belongs to the first stage."""

    @property
    def is_linear(self) -> bool:
        return not len(self.quadratic.rows) and bool((self.cones.kinds <= NONNEGATIVE).all())

    def rows_within(self, columns: Bools) -> Bools:
        """Whether each row's cone holds only these columns, and nothing random."""
        linear = self.linear
        is_other = (linear.rows != OBJECTIVE) & (linear.is_random | ~np.append(columns, True)[linear.columns])
        return ~np.isin(self.cones.blocks, self.cones.blocks[linear.rows[is_other]])

    def at(self, features: Floats, z: Floats) -> Floats:
        """A z + b and then the objective, for each scenario and its own z. Shape (scenarios, rows + 1)."""
        linear, quadratic, z = self.linear, self.quadratic, np.c_[z, np.ones(len(z))]
        sums = sparse.eye_array(len(self.cones.kinds) + 1, format="csr")[linear.rows]
        found = (linear.values(features) * z[:, linear.columns]) @ sums
        found[:, -1] += (quadratic.values(features) * z[:, quadratic.rows] * z[:, quadratic.columns]).sum(axis=1) / 2
        return np.asarray(found)

    def with_certain_columns_shared(self, is_integer: Bools) -> "Form":
        """Variables that nothing random reaches, such as those behind ‖x‖, need no copy for each scenario."""
        width, linear, quadratic = len(self.is_shared), self.linear, self.quadratic
        outside = width + self.cones.blocks.max(initial=0) + 1
        own = np.append(np.where(self.is_shared, outside, np.arange(width)), outside)
        tails = np.r_[np.append(width + self.cones.blocks, outside)[linear.rows], own[quadratic.rows]]
        heads, is_random = own[np.r_[linear.columns, quadratic.columns]], np.r_[linear.is_random, quadratic.is_random]
        joins = (tails != outside) & (heads != outside)
        graph = sparse.coo_array((np.ones(joins.sum()), (tails[joins], heads[joins])), shape=(outside + 1,) * 2)
        parts = csgraph.connected_components(graph, directed=False)[1]
        reached = parts[np.r_[tails[is_random], heads[is_random], np.flatnonzero(is_integer)]]
        return replace(self, is_shared=self.is_shared | ~np.isin(parts[:width], reached))

    def with_tail_risk(self, measure: Measure) -> "Form":
        """For a linear objective. Two columns are added: CVaR's threshold, and the cost beyond it."""
        (row, threshold), is_cost = (len(self.cones.kinds), len(self.is_shared)), self.linear.rows == OBJECTIVE
        costs, excess = self.linear.chosen(is_cost), threshold + 1
        in_row = costs.times(-1)._replace(rows=np.full(len(costs.rows), row))
        linear = self.linear.chosen(~is_cost).joined(costs.times(measure.mean_weight), in_row)
        linear = linear.with_fixed((row, threshold, 1), (row, excess, 1), (row + 1, excess, 1))
        aversion, share = measure.aversion, 1 - measure.parameter
        linear = linear.with_fixed((OBJECTIVE, threshold, aversion), (OBJECTIVE, excess, aversion / share))
        cones = self.cones.followed_by(Cones.linear(np.full(2, NONNEGATIVE)))
        return Form(linear, self.quadratic, cones, np.append(self.is_shared, [True, False]))

    def scaled(self, features: Floats) -> tuple["Form", Floats, float]:
        """With numbers near 1 in these scenarios; the unit of each column; and that of the objective.

        The logarithms of the units are a robust fit to those of the entries, which other units merely shift.
        """
        linear, quadratic, width = self.linear, self.quadratic, len(self.is_shared)
        unknowns = sparse.eye_array(width + self.cones.blocks.max(initial=0) + 2, format="csr")
        of_rows = unknowns[np.append(width + self.cones.blocks, -1)]
        of_columns = sparse.eye_array(width + 1, width, format="csr") @ unknowns[:width]
        of_linear = of_rows[linear.rows] + of_columns[linear.columns]
        of_quadratic = of_rows[0 * quadratic.rows - 1] + of_columns[quadratic.rows] + of_columns[quadratic.columns]
        sizes = np.abs(linear.joined(quadratic).values(features)).mean(axis=0)
        sizes[: len(linear.rows)][(linear.rows == OBJECTIVE) & (linear.columns == CONSTANT)] = 0
        design, bits = sparse.vstack([of_linear, of_quadratic], format="csr")[sizes > 0], np.log2(sizes[sizes > 0])
        pull = np.ones(len(bits))
        for _ in range(_FIT_ROUNDS):
            fit = linalg.lsqr(sparse.diags_array(pull) @ design, -pull * bits)[0]
            pull = np.sqrt(_ORDINARY_BITS / np.maximum(np.abs(design @ fit + bits), _ORDINARY_BITS))
        fit = fit.round()
        linear, quadratic = linear.times(2 ** (of_linear @ fit)), quadratic.times(2 ** (of_quadratic @ fit))
        return replace(self, linear=linear, quadratic=quadratic), 2 ** fit[:width], float(2 ** -fit[-1])
