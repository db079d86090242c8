"""Newton's method on a working set of assets: the Numba solver for one subsample of a portfolio.

Sampled optima hold few assets. So wealth is summed over the held ones alone, the Hessian covers
them and the few most promising others, and only the certificate looks at every asset.
"""

import math
from typing import NamedTuple

from jkengine._types import Floats, Pointer
from jkengine.compute import simd
from jkengine.compute.compiled import piece
from jkengine.compute.simd import LANES, advance, load, splat, store, total
from jkengine.solvers.portfolio.utility.simplex_qp import StepProgram, solve_program
from jkengine.solvers.portfolio.utility.utility_loss import Control, terms_from_level, tolerance_for, utility_level

_ARMIJO = 1e-4
_AT_CAP = 512 * 2.0**-52
_NEWCOMERS = 3

_level = simd.lanewise(lambda y, flag: utility_level(y, flag, simd.xp))
_terms = simd.lanewise(lambda y, level, exponent, flag: terms_from_level(y, level, exponent, flag, simd.xp), outputs=3)
_tolerance_for = piece(tolerance_for)


class Objective(NamedTuple):
    dim: int
    exponent: float
    exponential: float
    penalty: float
    rtol: float
    target: Pointer
    lower: Pointer
    upper: Pointer
    linear: Pointer
    """What control variates add to the loss's gradient in this subsample."""


class Sample(NamedTuple):
    """A subsample, as tiles of eight consecutive scenarios. Lanes outside it have weight zero."""

    returns: Pointer
    stride: int
    offsets: Pointer
    weights: Pointer
    tiles: int


class Workspace(NamedTuple):
    utilities: Pointer
    slopes: Pointer
    curvatures: Pointer
    gradient: Pointer
    trial: Pointer
    held: Pointer
    working: Pointer


@piece
def penalty_at(objective: Objective, x: Pointer) -> float:
    distance = tilted = 0.0
    for j in range(objective.dim):
        distance += (x[j] - objective.target[j]) ** 2
        tilted += objective.linear[j] * x[j]
    return objective.penalty * distance + tilted


@piece
def tilt(objective: Objective, sample: Sample, work: Workspace, control: Control, candidate: Floats) -> float:
    """Set the linear term from this subsample's mean returns. Gives what its statistic lacks besides."""
    correction = 0.0
    for j in range(objective.dim):
        mean = splat(0.0)
        for tile in range(sample.tiles):
            mean += load(sample.weights, tile * LANES) * load(sample.returns, j * sample.stride + sample.offsets[tile])
        work.trial[j] = control.means[j] - total(mean)
    for i in range(objective.dim + 1):
        term = 0.0
        for j in range(objective.dim):
            term += control.slopes[i, j] * work.trial[j]
        if i < objective.dim:
            objective.linear[i] = term
        if (i < objective.dim) == (len(candidate) > 0):  # The constant cancels in a gap.
            correction += -term * candidate[i] if len(candidate) else term
    return correction


@piece
def evaluate(objective: Objective, sample: Sample, work: Workspace, x: Pointer) -> float:
    """The loss at x. Leaves v, and the weighted v′ and −v″, in the workspace."""
    count = 0
    for j in range(objective.dim):
        work.held[count] = j
        count += x[j] != 0
    # Three short loops overlap their turns; one long one would not.
    for tile in range(sample.tiles):
        start, y = advance(sample.returns, sample.offsets[tile]), splat(0.0)
        for a in range(count):
            y += x[work.held[a]] * load(start, work.held[a] * sample.stride)
        store(work.utilities, tile * LANES, y * simd.minimum(load(sample.weights, tile * LANES) * 1e30, 1.0))
    for lane in range(0, sample.tiles * LANES, LANES):
        store(work.slopes, lane, _level(load(work.utilities, lane), objective.exponential))
    mean = splat(0.0)
    for lane in range(0, sample.tiles * LANES, LANES):
        y, level = load(work.utilities, lane), load(work.slopes, lane)
        utility, slope, curvature = _terms(y, level, objective.exponent, objective.exponential)
        weight = load(sample.weights, lane)
        mean += weight * utility
        store(work.utilities, lane, utility)
        store(work.slopes, lane, weight * slope)
        store(work.curvatures, lane, weight * curvature)
    return penalty_at(objective, x) - total(mean)


@piece
def bequeath(sample: Sample, work: Workspace, terms: Pointer, size: int) -> None:
    """Keep the workspace's terms by scenario, in three rows, for subsamples that start from this solution."""
    for tile in range(sample.tiles):
        row, lane = sample.offsets[tile], tile * LANES
        store(terms, row, load(work.utilities, lane))
        store(terms, row + sample.stride, float(size) * load(work.slopes, lane))
        store(terms, row + 2 * sample.stride, float(size) * load(work.curvatures, lane))


@piece
def inherit(objective: Objective, sample: Sample, work: Workspace, x: Pointer, terms: Pointer) -> float:
    """``evaluate`` at a parent's solution, from the terms that it left."""
    mean = splat(0.0)
    for tile in range(sample.tiles):
        row, lane = sample.offsets[tile], tile * LANES
        weight, utility = load(sample.weights, lane), load(terms, row)
        mean += weight * utility
        store(work.utilities, lane, utility)
        store(work.slopes, lane, weight * load(terms, row + sample.stride))
        store(work.curvatures, lane, weight * load(terms, row + 2 * sample.stride))
    return penalty_at(objective, x) - total(mean)


@piece
def _gradient(objective: Objective, sample: Sample, work: Workspace, x: Pointer) -> None:
    for j in range(0, objective.dim, 2):
        k = min(j + 1, objective.dim - 1)
        first = second = splat(0.0)
        for tile in range(sample.tiles):
            start = advance(sample.returns, sample.offsets[tile])
            slope = load(work.slopes, tile * LANES)
            first += slope * load(start, j * sample.stride)
            second += slope * load(start, k * sample.stride)
        work.gradient[j] = 2 * objective.penalty * (x[j] - objective.target[j]) + objective.linear[j] - total(first)
        work.gradient[k] = 2 * objective.penalty * (x[k] - objective.target[k]) + objective.linear[k] - total(second)


@piece
def _certificate(objective: Objective, gradient: Pointer, x: Pointer) -> float:
    """The twin of ``SimplexSet.assess``."""
    multiplier, gap, zero_or_nan = math.inf, 0.0, 0.0
    for j in range(objective.dim):
        zero_or_nan += 0.0 * gradient[j]
        multiplier = min(multiplier, gradient[j] if x[j] < objective.upper[j] - _AT_CAP else math.inf)
    for j in range(objective.dim):
        reduced = gradient[j] - multiplier
        gap += max(reduced * (x[j] - objective.lower[j]), reduced * (x[j] - objective.upper[j]))
    return (gap if multiplier < math.inf else 0.0) + zero_or_nan


@piece
def _choose_working_set(objective: Objective, work: Workspace, x: Pointer) -> int:
    """The free weights, and those at a bound that most want to leave it."""
    gradient, urge = work.gradient, work.trial
    size, cheapest, dearest = 0, math.inf, -math.inf
    for j in range(objective.dim):
        can_grow, can_shrink = x[j] < objective.upper[j], x[j] > objective.lower[j]
        cheapest = min(cheapest, gradient[j] if can_grow else math.inf)
        dearest = max(dearest, gradient[j] if can_shrink else -math.inf)
        work.working[size] = j
        size += can_grow & can_shrink
    waiting = 0
    for j in range(objective.dim):
        can_grow, can_shrink = x[j] < objective.upper[j], x[j] > objective.lower[j]
        urge[waiting] = dearest - gradient[j] if can_grow else gradient[j] - cheapest
        work.held[waiting] = j
        waiting += (can_grow != can_shrink) & (urge[waiting] > 0)
    room = max(_NEWCOMERS, size // 2)
    if waiting <= 2 * room:
        for a in range(waiting):
            work.working[size + a] = work.held[a]
        return size + waiting
    # Growers and shrinkers take turns, so that the steepest exchange is always among the chosen.
    for turn in range(2 * room):
        best, strongest = -1, 0.0
        for a in range(waiting):
            if urge[a] > strongest and (x[work.held[a]] < objective.upper[work.held[a]]) == (turn % 2 == 0):
                best, strongest = a, urge[a]
        if best >= 0:
            work.working[size], urge[best] = work.held[best], 0.0
            size += 1
    return size


@piece
def _build_program(
    objective: Objective, sample: Sample, work: Workspace, qp: StepProgram, x: Pointer, size: int
) -> None:
    for a in range(size):
        j = work.working[a]
        qp.x[a] = x[j]
        qp.gradient[a] = work.gradient[j]
        qp.lower[a] = objective.lower[j]
        qp.upper[a] = objective.upper[j]
        for b in range(0, a + 1, 2):
            c = min(b + 1, a)
            first = second = splat(0.0)
            for tile in range(sample.tiles):
                start = advance(sample.returns, sample.offsets[tile])
                scaled = load(work.curvatures, tile * LANES) * load(start, j * sample.stride)
                first += scaled * load(start, work.working[b] * sample.stride)
                second += scaled * load(start, work.working[c] * sample.stride)
            qp.hessian[a * size + b] = qp.hessian[b * size + a] = total(first)
            qp.hessian[a * size + c] = qp.hessian[c * size + a] = total(second)
        qp.hessian[a * size + a] += 2 * objective.penalty


@piece
def minimise(
    objective: Objective,
    sample: Sample,
    work: Workspace,
    qp: StepProgram,
    x: Pointer,
    loss: float,
    scale: float,
    max_iterations: int,
) -> tuple[float, float, bool]:
    """Improve x, whose loss and terms are at hand, in place. Returns the loss, the certificate and success."""
    for iteration in range(max_iterations + 1):
        _gradient(objective, sample, work, x)
        certificate = _certificate(objective, work.gradient, x)
        tolerance = _tolerance_for(objective.rtol, scale, objective.exponent, loss)
        if not certificate > tolerance or iteration == max_iterations:
            break
        size = _choose_working_set(objective, work, x)
        _build_program(objective, sample, work, qp, x, size)
        solve_program(qp, size, 1e-3 * tolerance + 1e-5 * certificate / size)
        slope = 0.0
        for a in range(size):
            slope += (work.gradient[work.working[a]] - work.gradient[work.working[0]]) * (qp.x[a] - x[work.working[a]])
        for j in range(objective.dim):
            work.trial[j] = x[j]
        length = 1.0
        while True:
            for a in range(size):
                work.trial[work.working[a]] = qp.x[a] + (1 - length) * (x[work.working[a]] - qp.x[a])
            trial_loss = evaluate(objective, sample, work, work.trial)
            if trial_loss <= loss + _ARMIJO * length * slope + 0.01 * tolerance:
                break
            length /= 2
            if length < 1e-12:
                return evaluate(objective, sample, work, x), certificate, False
        loss = trial_loss
        for a in range(size):
            x[work.working[a]] = work.trial[work.working[a]]
    return loss, certificate, certificate <= tolerance
