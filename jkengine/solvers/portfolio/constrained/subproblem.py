"""One subsample of a constrained portfolio in JAX: its Newton system, and the bound that any multipliers prove.

The system has one row for each variable and constraint, and none for a scenario. Its sums over scenarios are the only
work that grows as scenarios times assets², and the only work that is done in float32 when that is asked for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array
from jkengine.compute.jax_arrays import linear_solver, xp
from jkengine.compute.loops import for_any_member
from jkengine.solvers.domains.pivoting import Limits
from jkengine.solvers.portfolio.constrained.program import FEASIBLE, SegmentProgram
from jkengine.solvers.portfolio.constrained.scale import LEAST_SPREAD, gradient_scale
from jkengine.solvers.portfolio.loss import Loss, curve_terms
from jkengine.solvers.risk_measure import DEVIATION, SQUARED_SHORTFALL, VARIANCE

_RIDGE, _ROUNDINGS = 1e-12, 4
_STEEP_A_FEATURE, _FEW_A_FEATURE = 3, 20
_TIED = 10
"""Without ties, the other scenarios' mean curvature stays near a kink's jump over the spread of the losses."""


class Pairs(NamedTuple):
    """Positive slacks and their multipliers, each of shape (2, count)."""

    slacks: Array
    duals: Array


class Step(NamedTuple):
    z: Array
    y: Array
    """Of each scenario's loss."""
    slacks: Array
    multipliers: Array
    """The rows' own after the step, and not their change."""
    slope: Array
    """Of the barrier function along the step."""


class Subproblem:
    def __init__(self, program: SegmentProgram, loss: Loss, losses: Array, product_type: Any) -> None:
        self.program, self.loss, self.measure, self.n = program, loss, loss.measure, losses.shape[1]
        self.losses = jnp.vstack([losses, jnp.ones(self.n)])
        self._factor = self.losses.astype(product_type)
        self._by_scenario, self._moments = self.losses.T, self._summed(jnp.ones(self.n))
        features = len(program.anchor)
        self.lift = (jnp.arange(features)[:, None] == program.feature).astype(float).at[-1].add(program.shift)
        self.spread = jnp.sqrt((losses**2).mean(axis=1).max()) + jnp.abs(program.shift).max() + LEAST_SPREAD
        self.scale = gradient_scale(self.measure, loss.penalty, self.spread)
        self.has_kinks = self.measure.traits.is_hinge
        self.cap = (self.measure.hinge_slope if self.has_kinks else self.measure.aversion) / self.n
        reach = (program.feature == features - 1) * (
            program.exposure * jnp.abs(losses).max() + program.most_shift + self.spread
        )
        self.lower = jnp.concatenate([program.lower - reach, program.row_lower])
        self.upper = jnp.concatenate([program.upper + reach, program.row_upper])
        self.limits = Limits(program.rows, self.lower, self.upper)
        self.count = len(program.feature)
        self.is_equality = self.lower == self.upper
        self.has_side = jnp.isfinite(jnp.stack([self.lower, self.upper])) & ~self.is_equality
        self.barriers = self.count + len(program.rows) + self.n * self.has_kinks

    def amounts(self, z: Array) -> Array:
        return self.program.anchor + self.lift @ z

    def outside_mean(self, z: Array) -> tuple[Array, Array]:
        """The linear terms and the penalty, with their gradient."""
        away = self.amounts(z)[:-1] - self.loss.target
        value = self.program.linear @ z + self.program.constant + self.loss.penalty * away @ away
        return value, self.program.linear + 2 * self.loss.penalty * away @ self.lift[:-1]

    def smooth_terms(self, y: Array) -> tuple[Array, Array, Array]:
        """φ and its first two derivatives."""
        if self.measure.kind == VARIANCE:
            return y * y, 2 * y, jnp.full(self.n, 2.0)
        if self.measure.kind == SQUARED_SHORTFALL:
            return jnp.maximum(y, 0) ** 2, 2 * jnp.maximum(y, 0), 2.0 * (y > 0)
        return curve_terms(y, *self.loss.curve, xp)

    def risk_and_minorant(self, y: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """The true E φ(y); and valid slopes near these, with the value at y of their function below it."""
        if self.has_kinks:
            slopes = jnp.clip(slopes, 0, self.cap)
            return self.cap * jnp.maximum(y, 0).sum(), slopes, slopes @ y
        if self.measure.kind == DEVIATION:
            slopes /= jnp.maximum(jnp.sqrt(self.n * slopes @ slopes) / self.measure.aversion, 1)
            return self.measure.aversion * jnp.sqrt((y * y).mean()), slopes, slopes @ y
        value, tangent, _ = self.smooth_terms(y)
        return self.cap * value.sum(), self.cap * tangent, self.cap * value.sum()

    def gradient(self, z: Array, slopes: Array) -> Array:
        return self.outside_mean(z)[1] + self.losses @ (slopes + self.measure.mean_weight / self.n) @ self.lift

    def value_and_bound(self, z: Array, y: Array, slopes: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """The objective at z; a lower bound on the optimum, for any slopes and row multipliers; the slopes it used."""
        risk, slopes, below = self.risk_and_minorant(y, slopes)
        rest = self.outside_mean(z)[0] + self.measure.mean_weight * y.mean()
        fall = self.limits.fall(z, self.gradient(z, slopes), multipliers)
        return jnp.where(self.limits.violation(z) <= FEASIBLE, rest + risk, jnp.inf), rest + below - fall, slopes

    def held(self, sides: Pairs) -> Array:
        """The equalities' multipliers, which are kept in the place of their lower sides'."""
        return jnp.where(self.is_equality[self.count :], sides.duals[0, self.count :], 0)

    def _summed(self, weights: Array) -> Array:
        """Σ weight·loss·lossᵀ, with a ridge that keeps it positive in spite of its rounding."""
        factor = self._factor
        total = jnp.inner(factor * weights.astype(factor.dtype), factor).astype(weights.dtype)
        return total * (1 + _ROUNDINGS * np.finfo(factor.dtype).eps * np.eye(len(factor)))

    def _curvature(self, curvatures: Array, is_exact: Array) -> Array:
        """That sum, or one that steers as well. A few scenarios near their kinks dwarf the others.

        Those others count as average scenarios, unless ties put many more on a kink.
        """
        if self.measure.kind in (VARIANCE, DEVIATION):  # Every scenario has the same.
            return curvatures[0] * self._moments
        if not self.has_kinks:
            return self._summed(curvatures)
        if self.n <= _FEW_A_FEATURE * len(self.losses):
            return jnp.inner(self.losses * curvatures, self.losses)
        steepest = lax.top_k(curvatures.astype(np.float32), _STEEP_A_FEATURE * len(self.losses))[1]
        few, others = self._by_scenario[steepest], curvatures.at[steepest].set(0)
        is_exact, average = is_exact | (others.mean() * self.spread > _TIED * self.cap), others.mean() * self._moments
        rest = lax.cond(
            for_any_member(is_exact), lambda: jnp.where(is_exact, self._summed(others), average), lambda: average
        )
        return (few.T * curvatures[steepest]) @ few + rest

    def newton(
        self, z: Array, sides: Pairs, curvatures: Array, flattening: Array = None, is_exact: Array = True
    ) -> Callable[[Array, Array], Step]:
        """The step, as a function of the scenarios' slopes and of the product that each side's pair should reach.

        The Hessian in y is diag(curvatures) − outer(flattening).
        """
        rows, count, by_feature = self.program.rows, self.count, self._curvature(curvatures, is_exact)
        if flattening is not None:
            by_feature -= jnp.outer(self.losses @ flattening, self.losses @ flattening)
        hessian = self.lift.T @ by_feature @ self.lift + 2 * self.loss.penalty * self.lift[:-1].T @ self.lift[:-1]
        stiffness = jnp.where(self.has_side, sides.duals / sides.slacks, 0).sum(axis=0)
        diagonal = jnp.diag(hessian) * (1 + _RIDGE) + stiffness[:count]
        # Rows stay in the system, which keeps its digits where folding them into the Hessian would not.
        unit = jnp.where(self.is_equality[:count], 0, lax.rsqrt(diagonal))
        largest = jnp.abs(rows * unit).max(axis=1)
        row_unit = jnp.where(largest > 0, 1 / largest, 0)
        give = jnp.where(self.is_equality[count:], 0, row_unit**2 / jnp.maximum(stiffness[count:], 1e-300))
        scaled_rows: Array = rows * unit * row_unit[:, None]
        top = jnp.where(np.eye(count, dtype=bool), 1.0, hessian * unit * unit[:, None])
        system = jnp.block([[top, scaled_rows.T], [scaled_rows, -jnp.diag(jnp.minimum(give, 1e100) + _RIDGE)]])
        drift = jnp.where(self.is_equality[count:], self.program.row_lower - rows @ z, 0)
        solve, held = linear_solver(system), self.held(sides)

        def step(slopes: Array, products: Array) -> Step:
            push = jnp.subtract(*jnp.where(self.has_side, products / sides.slacks, 0))
            # The equalities' last multipliers come off first, so that the ridge acts on their change alone.
            gradient = self.gradient(z, slopes) - push[:count] - (push[count:] + held) @ rows
            solution = solve(jnp.concatenate([-gradient * unit, drift * row_unit]))
            move, change = solution[:count] * unit, solution[count:] * row_unit
            slacks = jnp.where(self.has_side, jnp.outer(np.array([1, -1]), self.limits.positions(move)), 0)
            return Step(move, self.lift @ move @ self.losses, slacks, held + push[count:] - change, gradient @ move)

        return step
