"""An interior-point method in JAX for one subsample. Each step is a few matrix products, which suits accelerators.

Kinks are smoothed by their own barrier, in closed form, so the system has one row for each variable and constraint
and none for a scenario. The Hessian uses carried multipliers, as in a primal–dual method, and a line search on the
barrier function makes every step a descent.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jkengine._types import Array
from jkengine.compute import loops
from jkengine.compute.jax_arrays import solve_linear, xp
from jkengine.solvers.portfolio.constrained.program import FEASIBLE, Loss, SegmentProgram, curve_terms
from jkengine.solvers.portfolio.constrained.scale import LEAST_SPREAD, accepted, gradient_scale
from jkengine.solvers.risk_measure import DEVIATION, SQUARED_SHORTFALL, UTILITY, VARIANCE
from jkengine.solvers.smooth.spectral import Minimum

_MOST_STEPS, _MOST_HALVINGS = 200, 40
_AIM = 1e-9
"""As a share of the objective's scale, like the barrier's weight μ."""
_FIRST_GAP, _LEAST_GAP, _SHRINK = 1.0, 1e-11, 0.15
_TO_BOUNDARY, _ARMIJO = 0.995, 1e-4
_LEAST_SLACK = 1e-11
"""A start that rounding has put on a side moves that side out by this much."""
_RIDGE = 1e-14


class _Terms(NamedTuple):
    """A smoothed E φ(Y). Its Hessian in Y is diag(curvatures) − outer(flattening)."""

    value: Array
    slopes: Array
    curvatures: Array
    flattening: Array


class _Iterate(NamedTuple):
    z: Array
    slacks: Array
    """Shape (2, variables + rows): from the lower sides and to the upper ones. 1 where there is no such side."""
    duals: Array
    shares: Array
    """For kinks, the multipliers as shares of their caps."""
    mu: Array
    best_z: Array
    best_value: Array
    bound: Array
    bound_slopes: Array
    steps: Array


class _Subproblem:
    def __init__(self, program: SegmentProgram, loss: Loss, losses: Array) -> None:
        self.program, self.loss, self.measure, self.n = program, loss, loss.measure, losses.shape[1]
        self.losses = jnp.vstack([losses, jnp.ones(self.n)])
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
        self.count = len(program.feature)
        self.is_equality = self.lower == self.upper
        self.has_side = jnp.isfinite(jnp.stack([self.lower, self.upper])) & ~self.is_equality
        self.barriers = self.count + len(program.rows) + self.n * self.has_kinks

    def amounts(self, z: Array) -> Array:
        return self.program.anchor + self.lift @ z

    def activity(self, z: Array) -> Array:
        return jnp.concatenate([z, self.program.rows @ z])

    def outside_mean(self, z: Array) -> tuple[Array, Array]:
        """The linear terms and the penalty, with their gradient."""
        away = self.amounts(z)[:-1] - self.loss.target
        value = self.program.linear @ z + self.program.constant + self.loss.penalty * away @ away
        return value, self.program.linear + 2 * self.loss.penalty * away @ self.lift[:-1]

    def terms(self, y: Array, mu: Array, shares: Array) -> _Terms:
        kind, weight, none = self.measure.kind, self.measure.aversion / self.n, jnp.zeros(self.n)
        if self.has_kinks:
            # The barrier's minimum over t of cap·t − μ log t − μ log(t − y), without cancellation.
            softness = mu / self.cap
            root = jnp.sqrt(y * y + 4 * softness**2)
            far, near = (root + jnp.abs(y)) / 2 + softness, 2 * softness**2 / (root + jnp.abs(y)) + softness
            t, excess = jnp.where(y > 0, far, near), jnp.where(y > 0, near, far)
            value = (self.cap * t - mu * xp.log(t * excess)).sum()
            terms = _Terms(value, mu / excess, self.cap / (t / (1 - shares) + excess / shares), none)
        elif kind == DEVIATION:
            # Likewise of aversion·t − μ log(t² − E y²).
            softness = mu / self.measure.aversion
            root = jnp.sqrt(softness**2 + (y * y).mean())
            t = softness + root
            flattening = y * jnp.sqrt(weight / (self.n * t * t * root))
            terms = _Terms(self.measure.aversion * t - mu * jnp.log(t), weight * y / t, none + weight / t, flattening)
        else:
            value, slopes, curvatures = self._smooth(y)
            terms = _Terms(weight * value.sum(), weight * slopes, weight * curvatures, none)
        return terms._replace(value=terms.value + self.measure.mean_weight * y.mean())

    def _smooth(self, y: Array) -> tuple[Array, Array, Array]:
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
        value, tangent, _ = self._smooth(y)
        return (
            self.measure.aversion * value.mean(),
            self.measure.aversion / self.n * tangent,
            self.measure.aversion * value.mean(),
        )

    def gradient(self, z: Array, slopes: Array) -> Array:
        return self.outside_mean(z)[1] + self.losses @ (slopes + self.measure.mean_weight / self.n) @ self.lift

    def value_and_bound(self, z: Array, y: Array, slopes: Array, multipliers: Array) -> tuple[Array, Array]:
        """The objective at z, and a lower bound on the optimum that holds for any slopes and row multipliers."""
        program = self.program
        risk, slopes, below = self.risk_and_minorant(y, slopes)
        rest = self.outside_mean(z)[0] + self.measure.mean_weight * y.mean()
        multipliers = jnp.where(
            jnp.isfinite(jnp.where(multipliers > 0, program.row_lower, program.row_upper)), multipliers, 0
        )
        costs = jnp.concatenate([self.gradient(z, slopes) - multipliers @ program.rows, multipliers])
        activity = self.activity(z)
        distance = jnp.where(costs == 0, 0, activity - jnp.where(costs > 0, self.lower, self.upper))
        is_feasible = jnp.maximum(self.lower - activity, activity - self.upper).max() <= FEASIBLE
        return jnp.where(is_feasible, rest + risk, jnp.inf), rest + below - jnp.abs(costs * distance).sum()

    def newton(self, it: _Iterate, terms: _Terms) -> tuple[Array, Array, Array]:
        """The step, the rows' multipliers, and the barrier function's slope along the step."""
        rows, count = self.program.rows, self.count
        flattening = self.losses @ terms.flattening
        by_feature = (self.losses * terms.curvatures) @ self.losses.T - jnp.outer(flattening, flattening)
        hessian = self.lift.T @ by_feature @ self.lift + 2 * self.loss.penalty * self.lift[:-1].T @ self.lift[:-1]
        stiffness = jnp.where(self.has_side, it.duals / it.slacks, 0).sum(axis=0)
        push = jnp.subtract(*jnp.where(self.has_side, it.mu / it.slacks, 0))
        gradient = self.gradient(it.z, terms.slopes) - push[:count] - push[count:] @ rows
        diagonal = jnp.diag(hessian) * (1 + _RIDGE) + stiffness[:count]
        # Rows stay in the system, which keeps its digits where folding them into the Hessian would not.
        unit = jnp.where(self.is_equality[:count], 0, diagonal**-0.5)
        largest = jnp.abs(rows * unit).max(axis=1)
        row_unit = jnp.where(largest > 0, 1 / largest, 0)
        give = jnp.where(self.is_equality[count:], 0, row_unit**2 / jnp.maximum(stiffness[count:], 1e-300))
        scaled_rows: Array = rows * unit * row_unit[:, None]
        top: Array = jnp.fill_diagonal(hessian * unit * unit[:, None], 1.0, inplace=False)
        system = jnp.block([[top, scaled_rows.T], [scaled_rows, -jnp.diag(jnp.minimum(give, 1e100) + _RIDGE)]])
        drift = jnp.where(self.is_equality[count:], self.program.row_lower - rows @ it.z, 0)
        # The equalities' last multipliers come off first, so that the ridge acts on their change alone.
        held = jnp.where(self.is_equality[count:], it.duals[0, count:], 0)
        gradient -= held @ rows
        solution = solve_linear(system, jnp.concatenate([-gradient * unit, drift * row_unit]))
        step, change = solution[:count] * unit, solution[count:] * row_unit
        return step, held + push[count:] - change, gradient @ step

    def advance(self, it: _Iterate) -> _Iterate:
        y = self.amounts(it.z) @ self.losses
        terms = self.terms(y, it.mu, it.shares)
        step, multipliers, slope = self.newton(it, terms)
        move, slack_moves = (
            self.lift @ step @ self.losses,
            jnp.where(self.has_side, jnp.outer(jnp.array([1, -1]), self.activity(step)), 0),
        )
        slopes = terms.slopes + terms.curvatures * move - terms.flattening * (terms.flattening @ move)
        value, bound = self.value_and_bound(it.z, y, slopes, multipliers)
        held = jnp.where(self.is_equality[self.count :], it.duals[0, self.count :], 0) @ self.program.rows @ step

        def rise(time: Array) -> Array:
            mean = self.terms(y + time * move, it.mu, it.shares).value - terms.value
            outside = self.outside_mean(it.z + time * step)[0] - self.outside_mean(it.z)[0] - time * held
            return mean + outside - it.mu * jnp.log1p(time * slack_moves / it.slacks).sum()

        rounding = 4e-15 * (self.scale + jnp.abs(terms.value))
        longest = 1 / jnp.maximum((-slack_moves / it.slacks).max() / _TO_BOUNDARY, 1)
        time = loops.while_loop(
            lambda time: ~(rise(time) <= _ARMIJO * time * slope + rounding) & (time > longest * 0.5**_MOST_HALVINGS),
            lambda time: time / 2,
            longest,
        )
        duals = jnp.maximum((it.mu - it.duals * slack_moves) / it.slacks, (1 - _TO_BOUNDARY) * it.duals)
        duals = jnp.where(self.has_side, duals, 0).at[0, self.count :].add(self.is_equality[self.count :] * multipliers)
        shares = jnp.clip(
            slopes / self.cap,
            (1 - _TO_BOUNDARY) * it.shares,
            1 - jnp.maximum((1 - _TO_BOUNDARY) * (1 - it.shares), 1e-15),
        )
        is_centred = -slope <= it.mu * self.barriers * (0.1 if self.has_kinks else 0.03) + rounding
        is_better = value < it.best_value
        return _Iterate(
            z=it.z + time * step,
            slacks=it.slacks + time * slack_moves,
            duals=duals,
            shares=shares if self.has_kinks else it.shares,
            mu=jnp.maximum(it.mu * jnp.where(is_centred, _SHRINK, 1), _LEAST_GAP * self.scale / self.barriers),
            best_z=jnp.where(is_better, it.z, it.best_z),
            best_value=jnp.where(is_better, value, it.best_value),
            bound=jnp.fmax(bound, it.bound),
            bound_slopes=jnp.where(bound > it.bound, self.risk_and_minorant(y, slopes)[1], it.bound_slopes),
            steps=it.steps + 1,
        )


def minimise(program: SegmentProgram, loss: Loss, losses: Array, start: Array) -> Minimum:
    """From a point inside the polytope, for the assets' losses of shape (assets, n). ``x`` holds the variables,
    and the witness each scenario's multiplier."""
    problem, measure = _Subproblem(program, loss, losses), loss.measure
    z = start
    if measure.auxiliary_count:
        threshold = measure.best_auxiliaries(
            problem.amounts(z) @ problem.losses, jnp.full(problem.n, 1 / problem.n), xp
        )[0]
        z = z.at[-1].set(-threshold)
    activity, mu = problem.activity(z), _FIRST_GAP * problem.scale / problem.barriers
    slacks = jnp.where(
        problem.has_side, jnp.maximum(jnp.stack([activity - problem.lower, problem.upper - activity]), _LEAST_SLACK), 1
    )
    halves = jnp.full(problem.n, 0.5)
    first = _Iterate(z, slacks, problem.has_side * mu / slacks, halves, mu, z, jnp.inf, -jnp.inf, halves, 0)

    def is_unfinished(it: _Iterate) -> Array:
        steepness = 1 + jnp.abs(loss.curve.exponent * jnp.nan_to_num(it.best_value, posinf=0)) * (
            measure.kind == UTILITY
        )
        is_close = it.best_value - it.bound <= _AIM * problem.scale * steepness
        return ~is_close & (it.steps < _MOST_STEPS) & jnp.isfinite(it.z).all()

    last = loops.while_loop(is_unfinished, problem.advance, first)
    amounts, certificate = problem.amounts(last.best_z), jnp.abs(last.best_value - last.bound)
    is_ruined = (amounts @ problem.losses).max() > -loss.curve.floor
    converged = certificate <= accepted(measure, loss.curve.exponent, problem.scale, last.best_value)
    value, multipliers = (
        jnp.where(is_ruined, jnp.nan, last.best_value),
        last.bound_slopes + measure.mean_weight / problem.n,
    )
    return Minimum(last.best_z, value, certificate, converged, witness=multipliers)
