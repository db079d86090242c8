"""Spectral projected gradient (Birgin, Martínez and Raydan 2000) for one convex problem.

It is a single loop with one evaluation a turn, so under ``jax.vmap`` a member that backtracks does
not hold up the others. It also runs on NumPy arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkengine._types import Array, Namespace, Pytree
from jkengine.solvers.domains.region import FeasibleSet

MAX_ITERATIONS = 50_000
_PATIENCE, _PATIENCE_FOR_AIM = 2_000, 3
_ARMIJO = 1e-4
_MEMORY = 0.85


class Subsample(NamedTuple):
    """What a JAX objective is asked to solve: the weighted mean of its losses less a baseline."""

    data: Array
    """Shape (dim, n)."""
    weights: Array
    baseline: Array
    scale: Array
    """For the tolerance, as the objective's ``prepare`` gave it."""


class Minimum(NamedTuple):
    x: Array
    value: Array
    certificate: Array
    converged: Array
    is_unbounded: Array = None
    """On an unbounded domain, whether the objective never rises along some ray."""
    witness: Pytree = None
    """At a kink, the multipliers that prove the optimum. The optimal value's derivatives need them."""
    face_inverse: Array = None
    """Nearly the Hessian's inverse on the face that holds x, if the method has it. x's derivatives then use it."""


class _State(NamedTuple):
    x: Array
    value: Array
    reduced: Array
    certificate: Array
    step: Array
    ceiling: Array
    """The value that a trial must beat: a running average (Zhang and Hager 2004), so steps may go uphill."""
    best_certificate: Array
    iteration: Array
    deadline: Array


def minimise(
    value_and_gradient: Callable[[Array], tuple[Array, Array]],
    domain: FeasibleSet,
    start: Array,
    tolerance: Callable[[Array], Array],
    first_step: Array,
    xp: Namespace,
    *,
    metric: Array = 1.0,
    budget: Array = MAX_ITERATIONS,
    magnitude: Array = 0.0,
    aim: Array = None,
    compiles_once: bool = False,
    convexity: Array = None,
) -> Minimum:
    """Iterate until the certificate is within ``tolerance(value)``, or has stopped falling.

    ``metric`` scales each coordinate's step, like an inverse diagonal Hessian. ``magnitude`` is the
    size of terms that cancel in the value, and so sets its rounding. A smaller certificate
    than the tolerance, the ``aim``, is pursued while it keeps falling.

    ``convexity`` is a curvature that the objective has in every direction, on a box or a simplex. It proves the value
    in about half the turns, and leaves x with half the digits. At zero it proves nothing.
    """
    eps = float(np.finfo(start.dtype).eps)
    # A step this long, over the certificate, already crosses the domain. Longer ones only lose digits.
    reach = 10 * ((domain.upper - domain.lower) ** 2 / metric).max()

    def assess(x: Array, gradient: Array) -> tuple[Array, Array]:
        reduced, certificate = domain.assess(x, gradient, xp)
        if convexity is None:
            return reduced, certificate
        # A parabola lies under the objective too. This is its fall within the bounds.
        is_curved = convexity > 0
        move = xp.clip(reduced / xp.where(is_curved, convexity, 1.0), x - domain.upper, x - domain.lower)
        fall = (move * (reduced - convexity / 2 * move)).sum()
        return reduced, xp.where(is_curved, xp.minimum(certificate, fall), certificate)

    def unfinished(state: _State) -> Array:
        return (state.certificate > (tolerance(state.value) if aim is None else aim)) & (
            state.iteration < state.deadline
        )

    def iterate(state: _State) -> _State:
        # Finished members of a batch stand still, so that they do not prolong its projection.
        is_first = compiles_once and state.iteration < 0
        step = xp.where(unfinished(state), xp.minimum(state.step, reach / state.certificate), 0.0)
        trial = domain.project(state.x - step * metric * state.reduced, metric, xp)
        value, gradient = value_and_gradient(trial)
        reduced, certificate = assess(trial, gradient)
        move = trial - state.x
        length, slope, curvature = xp.sums(move * move / metric, move * state.reduced, move * (reduced - state.reduced))
        rounding = 16 * eps * (xp.abs(state.ceiling) + magnitude) + 0.01 * tolerance(state.value)
        accept = is_first | (value <= state.ceiling + _ARMIJO * slope + rounding) & xp.isfinite(value + certificate)
        ceiling = xp.where(is_first, value, _MEMORY * state.ceiling + (1 - _MEMORY) * value)
        spectral = xp.where(curvature > 0, length / curvature, 100 * step)
        retreat = xp.where(curvature > 0, xp.clip(spectral, 0.01 * step, 0.5 * step), 0.25 * step)
        record = accept & (certificate < 0.9 * state.best_certificate)
        patience = _PATIENCE if aim is None else xp.where(certificate > tolerance(value), _PATIENCE, _PATIENCE_FOR_AIM)
        return _State(
            x=xp.where(accept, trial, state.x),
            value=xp.where(accept, value, state.value),
            reduced=xp.where(accept, reduced, state.reduced),
            certificate=xp.where(accept, certificate, state.certificate),
            step=xp.where(is_first, state.step, xp.where(accept, spectral, retreat)),
            ceiling=xp.where(accept, ceiling, state.ceiling),
            best_certificate=xp.where(record, certificate, state.best_certificate),
            iteration=state.iteration + 1,
            deadline=xp.where(record, xp.minimum(state.iteration + patience, budget), state.deadline),
        )

    zero = xp.zeros((), start.dtype)
    deadline = xp.minimum(zero + _PATIENCE, budget)
    state = _State(
        start, zero, xp.zeros_like(start), zero + np.inf, zero + first_step, zero, zero + np.inf, zero - 1, deadline
    )
    # The first turn takes no step, and evaluates the start. So a user's objective is compiled once.
    if not compiles_once:
        value, gradient = value_and_gradient(start)
        reduced, certificate = assess(start, gradient)
        state = _State(start, value, reduced, certificate, state.step, value, certificate, zero, deadline)
    state = xp.while_loop(unfinished, iterate, state)
    return Minimum(state.x, state.value, state.certificate, state.certificate <= tolerance(state.value))
