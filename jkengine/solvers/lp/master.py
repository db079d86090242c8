"""The master problem: min c·x + Σ w_g·(the greatest cut of scenario g), under linear constraints.

As an ordinary LP it has a variable for every scenario and takes a pivot for every new cut. This
simplex method stays in the space of x. A vertex is d constraints or ties between two cuts, and one
step along an edge crosses any number of kinks, as in Barrodale and Roberts's method for ℓ₁ fits.
"""

import math
from typing import NamedTuple

import numpy as np

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute.compiled import piece
from jkengine.compute.pointers import copy, dot, fill
from jkengine.compute.simd import advance, pointer
from jkengine.solvers.lp.program import BACKWARD_ERROR, TYPICAL_SIDE

OPTIMAL, UNBOUNDED, STALLED = 0, 1, 2
_FREE = -1
_PIVOT = 1e-9
_PRICE = 1e-11
_OUTSIDE = 1e3
_WORK_AN_ENTRY, _WORK_A_ROW = 0.25, 5.0
_ROUNDING = 1e-13
# Wear is the sum of the pivots' reciprocal relative sizes: about the factor by which rounding has grown.
_HARMLESS_WEAR, _MOST_WEAR = 1e3, 1e5


class Rows(NamedTuple):
    """Affine functions of x. Group g has rows starts[g] to starts[g + 1]. Group 0 holds the constraints,
    each ≤ 0, after a first row that is zero: a scenario of infinite weight."""

    slopes: Floats
    intercepts: Floats
    jitter: Floats
    """Tiny, unequal amounts that each row is lowered by, so that no two vertices coincide."""
    starts: Ints
    weights: Floats
    reals: Floats
    integers: Ints
    """Working space."""
    work_left: Floats
    """One number, in rough nanoseconds that are counted and not timed. Below zero, solves give up."""

    @classmethod
    def allocate(cls, d: int, count: int, groups: int) -> "Rows":
        weights = np.full(groups, math.inf)
        space = np.zeros(3 * count + 2 * groups + d * (d + 2)), np.zeros(4 * groups + 3 * d, np.int64)
        starts, work_left = np.zeros(groups + 1, np.int64), np.full(1, math.inf)
        return cls(np.zeros((count, d)), np.zeros(count), np.zeros(count), starts, weights, *space, work_left)


class _State(NamedTuple):
    d: int
    groups: int
    slopes: Pointer
    starts: Pointer
    weights: Pointer
    levels: Pointer
    rates: Pointer
    norms: Pointer
    keys: Pointer
    """Each group's greatest row."""
    ties: Pointer
    """How many basic rows each group has, besides its key."""
    basic: Pointer
    owners: Pointer
    edges: Pointer
    """Row j is the direction that raises basic row j by 1 over its key, and keeps the other ties."""
    gradient: Pointer
    times: Pointer
    rivals: Pointer
    heap: Pointer
    old_ties: Pointer


@piece
def _next_kink(s: _State, group: int, reach: float) -> None:
    """When, along the edge, another row overtakes the group's key, and which."""
    key, soonest, rival = s.keys[group], math.inf, -1
    for row in range(s.starts[group], s.starts[group + 1]):
        gain = s.rates[row] - s.rates[key]
        if gain > _PIVOT * reach * (s.norms[row] + s.norms[key]):
            time = max(s.levels[key] - s.levels[row], 0.0) / gain
            if time < soonest:
                soonest, rival = time, row
    s.times[group], s.rivals[group] = soonest, rival


@piece
def _sift(s: _State, place: int, size: int) -> None:
    group = s.heap[place]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and s.times[s.heap[child + 1]] < s.times[s.heap[child]]
        if s.times[s.heap[child]] >= s.times[group]:
            break
        s.heap[place], place = s.heap[child], child
    s.heap[place] = group


@piece
def _walk(s: _State, slope: float, reach: float) -> int:
    """Cross kinks while the objective still falls. Returns the group whose kink ends the step, or −1."""
    size = 0
    for group in range(s.groups):
        _next_kink(s, group, reach)
        s.heap[size] = group
        size += s.rivals[group] >= 0
    for place in range(size // 2 - 1, -1, -1):
        _sift(s, place, size)
    flat = 1e-9 * slope
    while size and s.rivals[s.heap[0]] >= 0:
        group = s.heap[0]
        key, rival, weight = s.keys[group], s.rivals[group], s.weights[group]
        slope += weight * (s.rates[rival] - s.rates[key])
        if slope >= flat or s.ties[group]:
            return int(group)
        for j in range(s.d):
            s.gradient[j] += weight * (s.slopes[rival * s.d + j] - s.slopes[key * s.d + j])
        s.keys[group] = rival
        _next_kink(s, group, reach)
        _sift(s, 0, size)
    return -1


@piece
def _swap_key(s: _State, place: int) -> None:
    """Let a basic row be its group's key, and the old key basic in its place."""
    group, edge = s.owners[place], advance(s.edges, place * s.d)
    key, row = s.keys[group], s.basic[place]
    for j in range(s.d):
        s.gradient[j] += s.weights[group] * (s.slopes[row * s.d + j] - s.slopes[key * s.d + j])
        edge[j] = -edge[j]
    for other in range(s.d):
        if other != place and s.basic[other] != _FREE and s.owners[other] == group:
            for j in range(s.d):
                edge[j] -= s.edges[other * s.d + j]
    s.keys[group], s.basic[place] = row, key


@piece
def _price(s: _State, multipliers: Pointer, shares: Pointer, tolerance: float) -> int:
    """The steepest edge that descends, or −1. A key whose own multiplier is negative is made basic first."""
    for place in range(s.d):
        multipliers[place] = -dot(s.gradient, advance(s.edges, place * s.d), s.d)
        shares[s.owners[place]] = s.weights[s.owners[place]]
    for place in range(s.d):
        shares[s.owners[place]] -= multipliers[place] if s.basic[place] != _FREE else 0.0
    best, steepest, swap = -1, tolerance, False
    for place in range(s.d):
        edge = advance(s.edges, place * s.d)
        own = abs(multipliers[place]) if s.basic[place] == _FREE else -multipliers[place]
        keys = -shares[s.owners[place]] if s.basic[place] != _FREE else 0.0
        if max(own, keys) > 0:
            steepness = max(own, keys) / math.sqrt(dot(edge, edge, s.d))
            if steepness > steepest:
                best, steepest, swap = place, steepness, keys > own
    if swap:
        multipliers[best] = shares[s.owners[best]]
        _swap_key(s, best)
    return best


@piece
def _enter(s: _State, place: int, row: int, group: int, normal: Pointer) -> None:
    """Put a tie in the basis, by one step of Gauss–Jordan elimination on the edges."""
    for j in range(s.d):
        normal[j] = s.slopes[row * s.d + j] - s.slopes[s.keys[group] * s.d + j]
    edge = advance(s.edges, place * s.d)
    pivot = 1 / dot(normal, edge, s.d)
    for j in range(s.d):
        edge[j] *= pivot
    for other in range(s.d):
        factor = dot(normal, advance(s.edges, other * s.d), s.d)
        if other != place and factor != 0:
            for j in range(s.d):
                s.edges[other * s.d + j] -= factor * edge[j]
    s.basic[place], s.owners[place] = row, group


@piece
def _sum_gradient(s: _State, c: Pointer) -> None:
    for j in range(s.d):
        s.gradient[j] = c[j]
    for group in range(1, s.groups):
        for j in range(s.d):
            s.gradient[j] += s.weights[group] * s.slopes[s.keys[group] * s.d + j]


@piece
def _measure(s: _State, rows: Rows, x: Pointer) -> None:
    for row in range(s.starts[s.groups]):
        s.levels[row] = rows.intercepts[row] - rows.jitter[row] + dot(advance(s.slopes, row * s.d), x, s.d)


@piece
def _clear_basis(s: _State) -> None:
    for j in range(s.d):
        s.basic[j] = _FREE
        for k in range(s.d):
            s.edges[j * s.d + k] = j == k


@piece
def _refresh(s: _State, rows: Rows, c: Pointer, x: Pointer, normal: Pointer) -> None:
    """Shed the rounding of many pivots: invert the basis anew, and put x back on its ties."""
    copy(s.old_ties, s.basic, s.d)
    copy(advance(s.old_ties, s.d), s.owners, s.d)
    _clear_basis(s)
    for tie in range(s.d):
        row, group, best, largest = s.old_ties[tie], s.old_ties[s.d + tie], -1, 0.0
        if row == _FREE:
            continue
        for place in range(s.d):
            if s.basic[place] == _FREE:
                edge = advance(s.edges, place * s.d)
                size = abs(
                    dot(advance(s.slopes, row * s.d), edge, s.d)
                    - dot(advance(s.slopes, s.keys[group] * s.d), edge, s.d)
                )
                best, largest = (place, size) if size > largest else (best, largest)
        if best >= 0:
            _enter(s, best, row, group, normal)
        else:
            s.ties[group] -= 1
    _measure(s, rows, x)
    for place in range(s.d):
        if s.basic[place] != _FREE:
            drift = s.levels[s.basic[place]] - s.levels[s.keys[s.owners[place]]]
            for j in range(s.d):
                x[j] -= drift * s.edges[place * s.d + j]
    _measure(s, rows, x)
    _sum_gradient(s, c)


@piece
def _dual_bound(
    s: _State, rows: Rows, c: Pointer, x: Pointer, multipliers: Pointer, shares: Pointer, sizes: Pointer
) -> float:
    """The Lagrangian of the rows without their jitter, less what its leftover gradient could gain.

    It is computed afresh, so it holds whatever rounding the pivots gathered. A leftover that is more
    than the rounding of its own terms could gain without end, so then there is no bound.
    """
    _sum_gradient(s, c)
    bound, extent, largest = dot(c, x, s.d), TYPICAL_SIDE, 0.0
    for j in range(s.d):
        sizes[j] = abs(c[j])
    for group in range(1, s.groups):
        for j in range(s.d):
            sizes[j] += s.weights[group] * abs(s.slopes[s.keys[group] * s.d + j])
        bound += s.weights[group] * (
            rows.intercepts[s.keys[group]] + dot(advance(s.slopes, s.keys[group] * s.d), x, s.d)
        )
    for place in range(s.d):
        extent = max(extent, abs(x[place]))
        shares[s.owners[place]] = s.weights[s.owners[place]]
    for place in range(s.d):
        row, group = s.basic[place], s.owners[place]
        multipliers[place] = min(max(multipliers[place], 0.0), shares[group]) if row != _FREE else 0.0
        if multipliers[place] > 0:
            shares[group] -= multipliers[place]
            bound += multipliers[place] * (rows.intercepts[row] - rows.intercepts[s.keys[group]])
            for j in range(s.d):
                normal = multipliers[place] * (s.slopes[row * s.d + j] - s.slopes[s.keys[group] * s.d + j])
                s.gradient[j] += normal
                sizes[j] += abs(normal)
                bound += normal * x[j]
    for j in range(s.d):
        largest = max(largest, sizes[j])
    for j in range(s.d):
        if abs(s.gradient[j]) > BACKWARD_ERROR * sizes[j] + _ROUNDING * largest:
            return -math.inf
        bound -= abs(s.gradient[j]) * extent
    return bound


@piece
def _choose_keys(s: _State, size: float) -> float:
    """Each group's highest cut, and every row's norm. Adds the keys' weighted norms to the ``size`` of the costs."""
    for group in range(s.groups):
        s.keys[group] = s.starts[group]
        for row in range(s.starts[group], s.starts[group + 1]):
            slope = advance(s.slopes, row * s.d)
            s.norms[row] = math.sqrt(dot(slope, slope, s.d))
            if group and s.levels[row] > s.levels[s.keys[group]]:
                s.keys[group] = row
        size += s.weights[group] * s.norms[s.keys[group]] if group else 0.0
    return size


@piece
def solve_master(rows: Rows, groups: int, c: Floats, x: Floats, basic: Ints, multipliers: Floats) -> float:
    """Move the feasible x to the optimum, and leave the final basis. Returns a lower bound, or −∞ on failure."""
    d, count = len(x), rows.starts[groups]
    real, integer = pointer(rows.reals), pointer(rows.integers)
    fill(integer, 0, 4 * groups + d)
    s = _State(
        d=d,
        groups=groups,
        slopes=pointer(rows.slopes),
        starts=pointer(rows.starts),
        weights=pointer(rows.weights),
        levels=real,
        rates=advance(real, count),
        norms=advance(real, 2 * count),
        keys=integer,
        ties=advance(integer, groups),
        basic=pointer(basic),
        owners=advance(integer, 4 * groups),
        edges=advance(real, 3 * count + 2 * groups),
        gradient=advance(real, 3 * count + 2 * groups + d * d),
        times=advance(real, 3 * count),
        rivals=advance(integer, 2 * groups),
        heap=advance(integer, 3 * groups),
        old_ties=advance(integer, 4 * groups + d),
    )
    shares = advance(s.times, groups)
    normal = advance(s.gradient, d)
    point = pointer(x)
    prices = pointer(multipliers)
    _measure(s, rows, point)
    tolerance = _choose_keys(s, math.sqrt(dot(pointer(c), pointer(c), d)))
    _clear_basis(s)
    _sum_gradient(s, pointer(c))

    outcome, wear = STALLED, 0.0
    for _ in range(200 * d + 1000):
        rows.work_left[0] -= _WORK_AN_ENTRY * d * (count + 4 * d) + _WORK_A_ROW * count
        if rows.work_left[0] < 0:
            break
        place = _price(s, prices, shares, _PRICE * tolerance) if wear < _MOST_WEAR else -1
        if place < 0 and wear > _HARMLESS_WEAR:
            _refresh(s, rows, pointer(c), point, normal)
            wear = 0.0
            continue
        if place < 0:
            outcome = OPTIMAL
            for row in range(1, rows.starts[1]):
                if s.levels[row] > _OUTSIDE * rows.jitter[row] + 1e-12:
                    outcome = STALLED
            break
        edge, sign = advance(s.edges, place * d), math.copysign(1.0, prices[place])
        for row in range(count):
            s.rates[row] = sign * dot(advance(s.slopes, row * d), edge, d)
        s.ties[s.owners[place]] -= s.basic[place] != _FREE
        for other in range(d):  # Ties that stay must not look like kinks through rounding.
            if other != place and s.basic[other] != _FREE:
                s.rates[s.basic[other]] = s.rates[s.keys[s.owners[other]]]
        reach = math.sqrt(dot(edge, edge, d))
        group = _walk(s, -abs(prices[place]), reach)
        if group < 0:
            outcome = UNBOUNDED
            break
        time, key, rival = s.times[group], s.keys[group], s.rivals[group]
        wear += reach * (s.norms[rival] + s.norms[key]) / (s.rates[rival] - s.rates[key])
        for j in range(d):
            point[j] += sign * time * edge[j]
        for row in range(count):
            s.levels[row] += time * s.rates[row]
        s.ties[group] += 1
        _enter(s, place, rival, group, normal)
    if outcome != OPTIMAL:
        return -math.inf
    return _dual_bound(s, rows, pointer(c), point, prices, shares, normal)
