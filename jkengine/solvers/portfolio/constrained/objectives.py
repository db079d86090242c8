"""One subsample's solve in Numba, for each shape of objective. Each returns the value and its certificate.

A certificate is computed afresh from the data: a linear function below the objective, and its ``duality_gap``.
"""

import math
from typing import NamedTuple

from jkengine._types import Pointer
from jkengine.compute import simd
from jkengine.compute.compiled import piece
from jkengine.compute.pointers import add_multiple, copy, dot, fill
from jkengine.compute.simd import LANES, advance, load, splat, store, total
from jkengine.solvers.portfolio.constrained.directions import KINK, Directions
from jkengine.solvers.portfolio.constrained.kink_descent import descend
from jkengine.solvers.portfolio.constrained.sample import add_weighted_sums, combine
from jkengine.solvers.portfolio.constrained.screening import widen
from jkengine.solvers.portfolio.constrained.state import State, duality_gap, features_at, start_gradient
from jkengine.solvers.portfolio.loss import Curve, curve_terms

_AIM, _PRICING = 1e-10, 1e-13
"""The certificate that is aimed at, and the least slope that is followed, as shares of the objective's scale."""
_JITTER = 1e-12
"""Kinks are moved apart by this share of a loss, so that equal scenarios, as under cash, cannot stall the search."""
_GOLDEN = (math.sqrt(5) - 1) / 2
_RESTARTS, _MOST_NEWTON_STEPS, _MOST_HALVINGS, _MOST_DEVIATIONS = 4, 300, 80, 60
_FRONT_IN_ROOTS, _FRONT_AN_ASSET = 8, 4
"""A solution moves by about 1/√n from its parent's, so about √n scenarios cross their kink."""
_FLAT_ENOUGH = 0.1
"""A line search ends where the slope has fallen to this share."""
_LEAST_DEVIATION = 1e-7
"""As a share of a loss. A variance has sixteen digits, so its root has eight."""
_EPS = 2.0**-52

_curve_terms = simd.lanewise(lambda y, exponent, flag, floor: curve_terms(y, exponent, flag, floor, simd.xp), outputs=3)
_above = simd.lanewise(lambda value, yes, no: simd.xp.where(value > 0.0, yes, no))


class Terms(NamedTuple):
    """The objective's numbers, and the sample's."""

    mean_weight: float
    aversion: float
    curve: Curve
    is_squared_shortfall: bool
    spread: float
    """The usual size of a loss."""
    scale: float
    """The usual size of the objective's gradient."""
    most_steps: int


@piece
def _set_losses(state: State, z: Pointer) -> None:
    features_at(state.scratch.amounts, state.variables, z)
    combine(state.kinks.values, state.sample, state.scratch.amounts, state.scratch.held)


@piece
def _choose_sides(state: State, terms: Terms) -> None:
    """From the losses, which it moves apart. Each scenario's share of its cap goes to ``kinks.moves``."""
    kinks = state.kinks
    for s in range(state.sample.n):
        kinks.values[s] += _JITTER * terms.spread * ((s + 1) * _GOLDEN - math.floor((s + 1) * _GOLDEN))
        kinks.sides[s], kinks.moves[s] = (1.0, 1.0) if kinks.values[s] > 0 else (-1.0, 0.0)
    for s in range(state.sample.n, state.sample.padded):
        kinks.sides[s] = kinks.moves[s] = 0.0


@piece
def _hinge_gradient(state: State, terms: Terms, is_first: bool) -> float:
    """For the shares in ``kinks.moves``; it returns the penalty. After a first pass only changed shares are read."""
    sample, kinks, of_scenarios = state.sample, state.kinks, state.scratch.true_gradient
    if is_first:
        for s in range(0, sample.padded, LANES):
            store(kinks.times, s, load(sample.weights, s) * (terms.mean_weight + kinks.cap * load(kinks.moves, s)))
        fill(of_scenarios, 0.0, sample.features)
        add_weighted_sums(of_scenarios, sample, kinks.times)
    else:
        for s in range(sample.n):
            if kinks.moves[s] != kinks.shares[s]:
                change = kinks.cap * sample.weights[s] * (kinks.moves[s] - kinks.shares[s])
                for j in range(sample.features):
                    of_scenarios[j] += change * sample.losses[j * sample.stride + s]
    copy(kinks.shares, kinks.moves, sample.padded)
    penalty = start_gradient(state.quadratic.gradient, state.quadratic, state.scratch.amounts, sample.features)
    add_multiple(state.quadratic.gradient, 1.0, of_scenarios, sample.features)
    return penalty


@piece
def _hinge_terms(state: State, terms: Terms) -> tuple[float, float]:
    """Their sum, and how far the linear function with the present shares lies below it."""
    kinks, value, slack = state.kinks, splat(0.0), splat(0.0)
    for s in range(0, state.sample.padded, LANES):
        weight, loss = load(state.sample.weights, s), load(kinks.values, s)
        value += weight * (terms.mean_weight * loss + kinks.cap * simd.maximum(loss, 0.0))
        slack += weight * kinks.cap * (simd.maximum(loss, 0.0) - load(kinks.shares, s) * loss)
    return total(value), total(slack)


@piece
def solve_hinge(state: State, basis: Directions, terms: Terms, z: Pointer, safe: Pointer) -> tuple[float, float]:
    """CVaR, and the mean shortfall. If the certificate shows that a scenario behind the front crossed, it widens."""
    kinks, scratch = state.kinks, state.scratch
    value = certificate = math.inf
    kept, restarts = 0, 0
    wanted = int(_FRONT_IN_ROOTS * math.sqrt(state.sample.n)) + _FRONT_AN_ASSET * state.sample.features
    _set_losses(state, z)
    while restarts < _RESTARTS:  # A fresh start sheds the rounding of the pivots so far.
        _choose_sides(state, terms)
        _hinge_gradient(state, terms, kept == 0)
        front = widen(state, kept, wanted)
        kept = front.sample.n
        wanted = 2 * max(wanted, front.sample.n)
        restarts = restarts + (front.sample.n == state.sample.n)
        descend(front, basis, z, _PRICING * terms.scale, terms.spread, terms.most_steps)
        for s in range(0, state.sample.padded, LANES):
            store(kinks.moves, s, simd.maximum(load(kinks.sides, s), 0.0))
        for slot in range(basis.size[0]):
            if basis.kind[slot] == KINK:
                s = basis.source[slot]
                kinks.moves[s] = min(max(-scratch.multipliers[slot] / (kinks.cap * state.sample.weights[s]), 0.0), 1.0)
        _set_losses(state, z)
        penalty = _hinge_gradient(state, terms, kept == 0)
        value, slack = _hinge_terms(state, terms)
        value += penalty + dot(state.variables.linear, z, state.variables.size)
        certificate = slack + duality_gap(
            state.variables, z, state.quadratic.gradient, scratch.row_multipliers, scratch.reduced
        )
        if not certificate > _AIM * terms.scale:
            break
    return value, certificate


@piece
def _variance_gradient(state: State, terms: Terms, moments: Pointer, z: Pointer, weight: float) -> tuple[float, float]:
    """Of mean_weight·mean + weight·variance + the penalty. Returns the variance, and the other terms' sum.

    ``moments`` holds the covariances, with the means in the shift's row.
    """
    features, width, amounts = state.variables.features, state.quadratic.width, state.scratch.amounts
    features_at(amounts, state.variables, z)
    means, gradient = advance(moments, (features - 1) * width), state.quadratic.gradient
    rest = start_gradient(gradient, state.quadratic, amounts, features) + terms.mean_weight * dot(
        means, amounts, features
    )
    add_multiple(gradient, terms.mean_weight, means, features)
    variance = 0.0
    for j in range(features - 1):
        covariance = dot(advance(moments, j * width), amounts, features - 1)
        gradient[j] += 2 * weight * covariance
        variance += amounts[j] * covariance
    return max(variance, 0.0), rest


@piece
def _minimise_variance(
    state: State, basis: Directions, terms: Terms, moments: Pointer, z: Pointer, weight: float
) -> None:
    quadratic, assets = state.quadratic, state.variables.features - 1
    for j in range(assets):
        row = advance(quadratic.hessian, j * quadratic.width)
        for k in range(assets):
            row[k] = 2 * weight * moments[j * quadratic.width + k]
        row[j] += 2 * quadratic.penalty
    _variance_gradient(state, terms, moments, z, weight)
    tolerance = _PRICING * terms.scale + 64 * _EPS * weight * terms.spread**2
    descend(state, basis, z, tolerance, terms.spread, terms.most_steps)


@piece
def solve_variance(state: State, basis: Directions, terms: Terms, z: Pointer, moments: Pointer) -> tuple[float, float]:
    scratch, value, certificate = state.scratch, math.inf, math.inf
    for _ in range(_RESTARTS):
        _minimise_variance(state, basis, terms, moments, z, terms.aversion)
        variance, rest = _variance_gradient(state, terms, moments, z, terms.aversion)
        value = rest + terms.aversion * variance
        certificate = duality_gap(
            state.variables, z, state.quadratic.gradient, scratch.row_multipliers, scratch.reduced
        )
        if not certificate > _AIM * terms.scale:
            break
    return value, certificate


@piece
def _certify_deviation(
    state: State, terms: Terms, moments: Pointer, z: Pointer, t: float
) -> tuple[float, float, float, float]:
    """The variance, the objective, its certificate, and the rounding that the root adds to that."""
    scratch = state.scratch
    variance, rest = _variance_gradient(state, terms, moments, z, 0.0)
    deviation, noise = math.sqrt(variance), 0.0
    # A deviation is at least the covariance with z over any divisor from z's own deviation up.
    divisor = max(t, deviation)
    _variance_gradient(state, terms, moments, z, terms.aversion / (2 * divisor))
    gap = duality_gap(state.variables, z, state.quadratic.gradient, scratch.row_multipliers, scratch.reduced)
    for j in range(state.variables.features - 1):
        noise += 2 * abs(scratch.amounts[j]) * math.sqrt(max(moments[j * state.quadratic.width + j], 0.0) * _EPS)
    slack, rounding = deviation - variance / divisor, math.hypot(deviation, noise) - deviation
    return variance, rest + terms.aversion * deviation, gap + terms.aversion * slack, terms.aversion * rounding


@piece
def solve_deviation(state: State, basis: Directions, terms: Terms, z: Pointer, moments: Pointer) -> tuple[float, float]:
    """Minimise variance/(2t), for the t that equals the solution's deviation.

    While the active set stays, the variance is linear in t², so a secant finds that t in one step.
    """
    scratch, size, best = state.scratch, state.variables.size, (math.inf, math.inf)
    low = floor = _LEAST_DEVIATION * terms.spread
    high, last_t, last_variance = math.inf, 0.0, 0.0
    t = max(math.sqrt(_variance_gradient(state, terms, moments, z, 0.0)[0]), floor)
    copy(scratch.trial, z, size)
    for _ in range(_MOST_DEVIATIONS):
        _minimise_variance(state, basis, terms, moments, scratch.trial, terms.aversion / (2 * t))
        variance, value, certificate, rounding = _certify_deviation(state, terms, moments, scratch.trial, t)
        deviation = math.sqrt(variance)
        if certificate + rounding < best[1]:
            best = value, certificate + rounding
            copy(z, scratch.trial, size)
        if not certificate > _AIM * terms.scale + rounding + (t == floor) * terms.aversion * floor:
            break
        low, high = (max(low, deviation), high) if deviation > t else (low, max(deviation, floor))
        rise = (variance - last_variance) / (t * t - last_t * last_t) if last_t else 0.0
        guess = max(math.sqrt(max(variance - rise * t * t, 0.0) / (1 - rise)), floor) if rise < 1 else math.nan
        if not low * (1 - 1e-9) <= guess <= high * (1 + 1e-9):
            guess = math.sqrt(low * min(high, max(terms.spread, 16 * low)))
        last_t, last_variance, t = t, variance, guess
    return best


@piece
def _along(state: State, terms: Terms, time: float) -> tuple[float, float, float]:
    """At the losses ``values`` + time·``moves``: the mean term, its slope in time, and the worst loss.

    Each scenario's weighted slope goes to ``sides``, and its curvature to the quadratic.
    """
    sample, kinks, curve = state.sample, state.kinks, terms.curve
    value = rate = worst = splat(0.0)
    for s in range(0, sample.padded, LANES):
        weight, move = load(sample.weights, s), load(kinks.moves, s)
        loss = load(kinks.values, s) + time * move
        if terms.is_squared_shortfall:
            short = simd.maximum(loss, 0.0)
            term, slope, curvature = short * short, 2.0 * short, _above(loss, 2.0, 0.0)
        else:
            term, slope, curvature = _curve_terms(loss, curve.exponent, curve.exponential, curve.floor)
        slope = weight * (terms.mean_weight + terms.aversion * slope)
        value += weight * (terms.mean_weight * loss + terms.aversion * term)
        rate, worst = rate + slope * move, simd.maximum(worst, loss)
        store(kinks.sides, s, slope)
        store(state.quadratic.curvatures, s, weight * terms.aversion * curvature)
    return total(value), total(rate), simd.greatest(worst)


@piece
def _line_search(state: State, terms: Terms, z: Pointer, trial: Pointer, start: float) -> float:
    """How far to go from z to the trial point. ``start`` is the mean term at z."""
    variables, scratch, penalty = state.variables, state.scratch, state.quadratic.penalty
    move = scratch.feature_step
    features_at(move, variables, trial)
    add_multiple(move, -1.0, scratch.amounts, variables.features)
    combine(state.kinks.moves, state.sample, move, scratch.held)
    # The terms outside the mean are a parabola in time.
    rate = dot(variables.linear, trial, variables.size) - dot(variables.linear, z, variables.size)
    first_rate = rate + dot(scratch.true_gradient, move, variables.features)
    start_gradient(scratch.spare, state.quadratic, scratch.amounts, variables.features)
    rate, bend = rate + dot(scratch.spare, move, variables.features), penalty * dot(move, move, variables.features - 1)
    low, high, time, rounding = 0.0, 1.0, 1.0, 64 * _EPS * (terms.scale + abs(start))
    for _ in range(_MOST_HALVINGS):
        value, slope, _ = _along(state, terms, time)
        rise, slope = value - start + time * (rate + time * bend), slope + rate + 2 * time * bend
        is_flat = abs(slope) <= _FLAT_ENOUGH * abs(first_rate) + rounding
        if (is_flat and rise <= rounding) or (slope <= 0 and time == 1):
            return time
        low, high = (time, high) if slope <= 0 else (low, time)
        time = (low + high) / 2
    return low


@piece
def _settle_threshold(state: State, terms: Terms, z: Pointer) -> None:
    """The entropic risk's threshold has a closed form, which spares Newton's method a climb down an exponential."""
    sample, values, aversion = state.sample, state.kinks.values, -terms.curve.exponent
    worst, mass = -math.inf, splat(0.0)
    for s in range(sample.n):
        worst = max(worst, values[s])
    for s in range(0, sample.padded, LANES):
        mass += load(sample.weights, s) * simd.exp(aversion * simd.minimum(load(values, s) - worst, 0.0))
    excess = worst + math.log(total(mass)) / aversion
    z[state.variables.size - 1] -= excess
    state.scratch.amounts[sample.features - 1] -= excess
    for s in range(sample.n):
        values[s] -= excess


@piece
def solve_smooth(state: State, basis: Directions, terms: Terms, z: Pointer, safe: Pointer) -> tuple[float, float]:
    """Newton's method, for utilities, the entropic risk and the squared shortfall. NaN if the solution is ruined.

    It starts from ``safe`` if z is ruined.
    """
    variables, sample, scratch, quadratic = state.variables, state.sample, state.scratch, state.quadratic
    fill(scratch.row_multipliers, 0.0, variables.row_count)
    fill(state.kinks.moves, 0.0, sample.padded)
    value = certificate = worst = math.inf
    for turn in range(_MOST_NEWTON_STEPS):
        _set_losses(state, z)
        if variables.feature[variables.size - 1] == variables.features - 1:
            _settle_threshold(state, terms, z)
        mean, _, worst = _along(state, terms, 0.0)
        if turn == 0 and worst > -terms.curve.floor:
            copy(z, safe, variables.size)
            continue
        value = mean + start_gradient(scratch.true_gradient, quadratic, scratch.amounts, sample.features)
        value += dot(variables.linear, z, variables.size)
        add_weighted_sums(scratch.true_gradient, sample, state.kinks.sides)
        certificate = duality_gap(variables, z, scratch.true_gradient, scratch.row_multipliers, scratch.reduced)
        # The shift's derivative is the mean slope, by which a steep utility's gradients exceed the scale.
        scale = terms.scale * max(
            abs(scratch.true_gradient[sample.features - 1]) / (terms.mean_weight + terms.aversion), 1.0
        )
        if not certificate > _AIM * scale or turn == _MOST_NEWTON_STEPS - 1 or terms.most_steps == 0:
            break
        copy(scratch.trial, z, variables.size)
        copy(quadratic.gradient, scratch.true_gradient, sample.features)
        for j in range(sample.features):
            quadratic.is_known[j] = 0
        descend(state, basis, scratch.trial, _PRICING * scale, terms.spread, terms.most_steps)
        time = _line_search(state, terms, z, scratch.trial, mean)
        for v in range(variables.size):
            z[v] = scratch.trial[v] if time == 1 else z[v] + time * (scratch.trial[v] - z[v])
    return math.nan if worst > -terms.curve.floor else value, certificate
