"""Interior-point methods in JAX for one subsample. Each step is a few matrix products, which suits accelerators.

Kinks make a linear or quadratic program, which takes Mehrotra's (1992) predictor and corrector. A smooth objective
takes primal–dual steps with a line search on the barrier function, which makes every step a descent.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jkengine._types import Array
from jkengine.compute import loops
from jkengine.solvers.portfolio.constrained.program import SegmentProgram
from jkengine.solvers.portfolio.constrained.scale import accepted, quiet_share
from jkengine.solvers.portfolio.constrained.subproblem import Pairs, Step, Subproblem
from jkengine.solvers.portfolio.loss import Loss
from jkengine.solvers.risk_measure import DEVIATION, UTILITY
from jkengine.solvers.smooth.spectral import Minimum

_MOST_HALVINGS = 40
_ROUGH_STEPS = 14
"""Most solves end within so many. The others go on with the exact Hessian."""
_FIRST_GAP, _LEAST_GAP, _SHRINK = 1.0, 1e-11, 0.15
"""The gaps are shares of the objective's scale, like the barrier's weight μ."""
_TO_BOUNDARY, _ARMIJO = 0.995, 1e-4
_LEAST_SLACK = 1e-11
"""A start that rounding has put on a side moves that side out by this much."""


class _Effort(NamedTuple):
    aim: float
    """As a share of the objective's scale."""
    leniency: float
    """A factor on the certificate that counts as converged."""
    most_steps: int


_EFFORTS = {"float64": _Effort(1e-9, 1, 200), "float32": _Effort(3e-6, 100, 60)}


class _Point(NamedTuple):
    z: Array
    sides: Pairs
    """From the lower sides of the variables and rows, and to the upper ones. A slack is 1 where there is no side."""
    kinks: Pairs | None
    """How far each scenario's term is above 0, and above its loss."""
    mu: Array


class _Iterate(NamedTuple):
    point: _Point
    y: Array
    """Each scenario's loss there."""
    best_z: Array
    best_value: Array
    bound: Array
    bound_slopes: Array
    steps: Array


_Advance = tuple[_Point, Array, Array]
"""The next point, with the scenarios' slopes and the rows' multipliers for a bound."""


def _with_equalities(problem: Subproblem, duals: Array, multipliers: Array) -> Array:
    held = jnp.pad(problem.is_equality[problem.count :] * multipliers, (problem.count, 0))
    return jnp.where(problem.has_side, duals, jnp.outer(np.array([1, 0]), held))


def _predict_and_correct(problem: Subproblem, it: _Iterate) -> _Advance:
    point, y = it.point, it.y
    sides, kinks, has_side = point.sides, point.kinks, problem.has_side
    assert kinks is not None
    curvatures = 1 / (kinks.slacks / kinks.duals).sum(axis=0)
    newton = problem.newton(point.z, sides, curvatures, is_exact=it.steps >= _ROUGH_STEPS)

    def direction(for_sides: Array, for_kinks: Array) -> tuple[Step, tuple[Pairs, Pairs]]:
        """Towards these products of each slack and its multiplier. A kink's two multipliers sum to its cap."""
        wanted = for_kinks / kinks.duals - kinks.slacks
        early = curvatures * (wanted[1] - wanted[0] + (y - kinks.slacks[0] + kinks.slacks[1]))
        step = newton(kinks.duals[1] + early, for_sides)
        of_kinks = np.array([[-1], [1]]) * (early + curvatures * step.y)
        of_sides = jnp.where(has_side, (for_sides - sides.duals * step.slacks) / sides.slacks - sides.duals, 0)
        return step, (Pairs(step.slacks, of_sides), Pairs(wanted - kinks.slacks / kinks.duals * of_kinks, of_kinks))

    def moved(moves: tuple[Pairs, Pairs], share: float) -> tuple[Pairs, Pairs, Pairs]:
        """Also the primal and the dual step's length. Only a linear program's may differ."""
        speeds = jax.tree.map(lambda move, now: jnp.where(move < 0, -move / now, 0).max(), moves, (sides, kinks))
        lengths = 1 / jnp.maximum(jnp.array(speeds).max(axis=0) / share, 1)
        times = Pairs(*jnp.where(problem.loss.penalty > 0, lengths.min(), lengths))
        after = (
            jax.tree.map(lambda own, move, time: own + time * move, now, change, times)
            for now, change in zip((sides, kinks), moves, strict=True)
        )
        return next(after), next(after), times

    def mean_product(sides: Pairs, kinks: Pairs) -> Array:
        total = (has_side * sides.slacks * sides.duals).sum() + (kinks.slacks * kinks.duals).sum()
        return total / (has_side.sum() + kinks.slacks.size)

    guess = direction(0.0, 0.0)[1]
    now, hoped = mean_product(sides, kinks), mean_product(*moved(guess, 1.0)[:2])
    mu = jnp.maximum(now * (hoped / now) ** 3, _LEAST_GAP * problem.scale / problem.barriers)
    step, moves = direction(*(mu - move.slacks * move.duals for move in guess))
    new_sides, new_kinks, times = moved(moves, _TO_BOUNDARY)
    new_sides = new_sides._replace(duals=_with_equalities(problem, new_sides.duals, step.multipliers))
    after = _Point(point.z + times.slacks * step.z, new_sides, new_kinks, mu)
    return after, kinks.duals[1] + moves[1].duals[1], step.multipliers


def _smoothed(problem: Subproblem, y: Array, mu: Array) -> tuple[Array, Array, Array, Array]:
    """E φ(Y) and the mean's term; then φ's slopes, curvatures and flattening, as ``Subproblem.newton`` takes them."""
    measure, weight = problem.measure, problem.cap
    of_mean = measure.mean_weight * y.mean()
    if measure.kind != DEVIATION:
        value, slopes, curvatures = problem.smooth_terms(y)
        return weight * value.sum() + of_mean, weight * slopes, weight * curvatures, None
    # The barrier's minimum over t of aversion·t − μ log(t² − E y²).
    softness = mu / measure.aversion
    root = jnp.sqrt(softness**2 + (y * y).mean())
    t = softness + root
    flattening = y * jnp.sqrt(weight / (problem.n * t * t * root))
    return measure.aversion * t - mu * jnp.log(t) + of_mean, weight * y / t, jnp.full_like(y, weight / t), flattening


def _descend(problem: Subproblem, it: _Iterate) -> _Advance:
    (z, sides, _, mu), y = it.point, it.y
    value, slopes, curvatures, flattening = _smoothed(problem, y, mu)
    step = problem.newton(z, sides, curvatures, flattening)(slopes, mu)
    slopes += curvatures * step.y - (0 if flattening is None else flattening * (flattening @ step.y))
    held = problem.held(sides) @ problem.program.rows @ step.z

    def rise(time: Array) -> Array:
        outside = problem.outside_mean(z + time * step.z)[0] - problem.outside_mean(z)[0] - time * held
        barrier = mu * jnp.log1p(time * step.slacks / sides.slacks).sum()
        return _smoothed(problem, y + time * step.y, mu)[0] - value + outside - barrier

    rounding = 4e-15 * (problem.scale + jnp.abs(value))
    longest = 1 / jnp.maximum((-step.slacks / sides.slacks).max() / _TO_BOUNDARY, 1)
    time = loops.while_loop(
        lambda time: ~(rise(time) <= _ARMIJO * time * step.slope + rounding) & (time > longest * 0.5**_MOST_HALVINGS),
        lambda time: time / 2,
        longest,
    )
    duals = jnp.maximum((mu - sides.duals * step.slacks) / sides.slacks, (1 - _TO_BOUNDARY) * sides.duals)
    sides = Pairs(sides.slacks + time * step.slacks, _with_equalities(problem, duals, step.multipliers))
    is_centred = -step.slope <= 0.03 * mu * problem.barriers + rounding
    mu = jnp.maximum(mu * jnp.where(is_centred, _SHRINK, 1), _LEAST_GAP * problem.scale / problem.barriers)
    return _Point(z + time * step.z, sides, None, mu), slopes, step.multipliers


def _first_point(problem: Subproblem, z: Array) -> _Point:
    measure, kinks = problem.measure, None
    y, mu = problem.amounts(z) @ problem.losses, _FIRST_GAP * problem.scale / problem.barriers
    if measure.auxiliary_count:
        threshold = y.mean() if problem.has_kinks else measure.best_auxiliaries(y, jnp.full_like(y, 1 / len(y)), jnp)[0]
        z, y = z.at[-1].set(-threshold), y - threshold
    if problem.has_kinks:
        share = 1 - measure.parameter if measure.auxiliary_count else 0.5
        term = jnp.maximum(y, 0) + problem.spread * jnp.array([share, 1 - share]).min()
        duals = jnp.outer(jnp.array([1 - share, share]), jnp.full_like(y, problem.cap))
        kinks = Pairs(jnp.stack([term, term - y]), duals)
    activity = problem.limits.positions(z)
    room = jnp.maximum(jnp.stack([activity - problem.lower, problem.upper - activity]), _LEAST_SLACK)
    slacks = jnp.where(problem.has_side, room, 1)
    return _Point(z, Pairs(slacks, problem.has_side * mu / slacks), kinks, mu)


def _advance(problem: Subproblem, it: _Iterate) -> _Iterate:
    point, slopes, multipliers = (_predict_and_correct if problem.has_kinks else _descend)(problem, it)
    z, y = point.z, problem.amounts(point.z) @ problem.losses
    value, bound, slopes = problem.value_and_bound(z, y, slopes, multipliers)
    return _Iterate(
        point=point,
        y=y,
        best_z=jnp.where(value < it.best_value, z, it.best_z),
        best_value=jnp.fmin(value, it.best_value),
        bound=jnp.fmax(bound, it.bound),
        bound_slopes=jnp.where(bound > it.bound, slopes, it.bound_slopes),
        steps=it.steps + 1,
    )


def minimise(program: SegmentProgram, loss: Loss, losses: Array, start: Array, dtype: Any = "float64") -> Minimum:
    """From a point inside the polytope, for the assets' losses of shape (assets, n). ``x`` holds the variables,
    and the witness each scenario's multiplier. ``dtype`` is that of the large products."""
    problem, measure, effort = Subproblem(program, loss, losses, dtype), loss.measure, _EFFORTS[dtype]
    aim: Array = effort.aim
    if measure.traits.is_centred:  # The scale is the most volatile asset's, but the weights may rest on cash.
        aim = jnp.maximum(aim * quiet_share(losses.var(axis=1), jnp), _EFFORTS["float64"].aim)

    def is_unfinished(it: _Iterate) -> Array:
        value = jnp.nan_to_num(it.best_value, posinf=0) if measure.kind == UTILITY else 0.0
        is_close = it.best_value - it.bound <= aim * problem.scale * (1 + jnp.abs(loss.curve.exponent * value))
        return ~is_close & (it.steps < effort.most_steps) & jnp.isfinite(it.point.z).all()

    point = _first_point(problem, start)
    first = _Iterate(
        point, problem.amounts(point.z) @ problem.losses, point.z, jnp.inf, -jnp.inf, jnp.zeros(problem.n), 0
    )
    last = loops.while_loop(is_unfinished, functools.partial(_advance, problem), first)
    amounts, certificate = problem.amounts(last.best_z), jnp.abs(last.best_value - last.bound)
    is_ruined = (amounts @ problem.losses).max() > -loss.curve.floor
    converged = certificate <= effort.leniency * accepted(measure, loss.curve.exponent, problem.scale, last.best_value)
    multipliers = last.bound_slopes + measure.mean_weight / problem.n
    value = jnp.where(is_ruined, jnp.nan, last.best_value)
    return Minimum(last.best_z, value, certificate, converged, witness=multipliers)
