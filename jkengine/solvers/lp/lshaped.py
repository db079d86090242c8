"""The L-shaped method with a cut for every scenario and a trust region (Linderoth and Wright 2003).

A cut belongs to its scenario, so whichever subsample made it, it serves every other that holds the scenario.
"""

import math
from typing import NamedTuple

import numpy as np

from jkengine._types import Bools, Floats, Ints, Pointer
from jkengine.compute.compiled import entry, piece
from jkengine.compute.simd import advance, pointer
from jkengine.solvers.lp.master import Rows, solve_master
from jkengine.solvers.lp.pool import FAILED, INFEASIBLE, SOLVED, Pool, PoolView, dot, second_stage, view

TOLERANCE = 1e-9
ACCEPTABLE = 1e-7
_JITTER = 2e-12
_MAX_ITERATIONS = 2_000
_GOLDEN = (math.sqrt(5) - 1) / 2


class Data(NamedTuple):
    c: Floats
    constraints: Floats
    """Rows (a, b) that mean a·x + b ≤ 0, bounds included."""
    x_bounds: Floats
    h: Floats
    places: Ints
    """Rows (row, column, coordinate) of the terms of r = h − T x. Column −1 is h; coordinate −1 is fixed."""
    coefficients: Floats


class Cuts(NamedTuple):
    """For each scenario, rows (slope, intercept)."""

    rows: Floats
    is_feasibility: Bools
    counts: Ints
    hints: Ints


@piece
def _solve_scenario(
    data: Data, pool: PoolView, scenario: Pointer, x: Pointer, index: int, hint: int
) -> tuple[int, int]:
    h, places, coefficients = pointer(data.h), pointer(data.places), pointer(data.coefficients)
    for row in range(pool.rows):
        pool.right_side[row] = h[row]
    for term in range(len(data.coefficients)):
        column, coordinate = places[3 * term + 1], places[3 * term + 2]
        value = coefficients[term] if coordinate < 0 else scenario[coordinate]
        pool.right_side[places[3 * term]] += value if column < 0 else -value * x[column]
    return second_stage(pool, index, hint)


@entry
def recourse_values(data: Data, pool: Pool, scenarios: Floats, x: Floats, out: Floats) -> int:
    """Fill ``out``. Returns the first scenario that has no optimal recourse, or −1."""
    pointers, hint = view(pool), 0
    for index in range(len(scenarios)):
        outcome, hint = _solve_scenario(
            data, pointers, advance(pointer(scenarios), index * scenarios.shape[1]), pointer(x), -1, hint
        )
        if outcome != SOLVED:
            return index
        out[index] = pointers.answer[pointers.rows]
    return -1


@piece
def _evaluate(
    data: Data, pool: PoolView, cuts: Cuts, scenarios: Floats, members: Ints, x: Floats, values: Floats, slack: float
) -> tuple[int, int]:
    """Solve the members' second stages at x. Returns the worst outcome, and how many cuts were new."""
    d, slots, added, worst = len(x), cuts.rows.shape[1], 0, SOLVED
    point, places, coefficients, hint = pointer(x), pointer(data.places), pointer(data.coefficients), 0
    for index in members:
        scenario = advance(pointer(scenarios), index * scenarios.shape[1])
        own = advance(pointer(cuts.rows), index * slots * (d + 1))
        outcome, hint = _solve_scenario(
            data, pool, scenario, point, index, cuts.hints[index] if cuts.counts[index] else hint
        )
        value, cuts.hints[index] = pool.answer[pool.rows], hint
        values[index], worst = value if outcome == SOLVED else math.inf, max(worst, outcome)
        if outcome == FAILED:
            break
        model, slackest, least = -math.inf, 0, math.inf
        for slot in range(cuts.counts[index]):
            if not cuts.is_feasibility[index, slot]:
                level = dot(advance(own, slot * (d + 1)), point, d) + own[slot * (d + 1) + d]
                model = max(model, level)
                if level < least:
                    slackest, least = slot, level
        if value <= (model + slack if outcome == SOLVED else 0.0):
            continue
        slot = cuts.counts[index] if cuts.counts[index] < slots else slackest
        cuts.counts[index] = max(cuts.counts[index], slot + 1)
        cuts.is_feasibility[index, slot] = outcome == INFEASIBLE
        cut = advance(own, slot * (d + 1))
        for j in range(d):
            cut[j] = 0.0
        for term in range(len(data.coefficients)):
            column, coordinate = places[3 * term + 1], places[3 * term + 2]
            if column >= 0:
                cut[column] -= pool.answer[places[3 * term]] * (
                    coefficients[term] if coordinate < 0 else scenario[coordinate]
                )
        cut[d] = value - dot(cut, point, d)
        added += 1
    return worst, added


@piece
def _put(rows: Rows, row: int, source: Pointer, jitter: float) -> int:
    d, target = rows.slopes.shape[1], advance(pointer(rows.slopes), row * rows.slopes.shape[1])
    for j in range(d):
        target[j] = source[j]
    rows.intercepts[row] = source[d]
    rows.jitter[row] = jitter * (1 + row * _GOLDEN - math.floor(row * _GOLDEN))
    return row + 1


@piece
def _put_constraint(rows: Rows, row: int, source: Pointer, centre: Floats, extent: float) -> int:
    d, size = len(centre), 0.0
    for j in range(d):
        size += abs(source[j]) * (abs(centre[j]) + 1e-3 * extent)
    _put(rows, row, source, _JITTER * size)
    # The centre may be outside by a solver's tolerance. It must count as inside.
    rows.jitter[row] = max(rows.jitter[row], dot(source, pointer(centre), d) + source[d])
    return row + 1


@piece
def _gather(rows: Rows, data: Data, cuts: Cuts, members: Ints, centre: Floats, radius: float, scale: float) -> int:
    """Lay out the master's rows. The trust region's come first, from row 1 on; returns how many those are."""
    d, slots, extent, row = len(centre), cuts.rows.shape[1], np.abs(centre).max() + 1e-6, 1
    side = np.zeros(d + 1)
    for j in range(d):
        for sign, bound in ((-1.0, data.x_bounds[0, j]), (1.0, data.x_bounds[1, j])):
            if sign * (bound - centre[j]) > radius:
                side[j], side[d] = sign, -sign * centre[j] - radius
                row = _put(rows, row, pointer(side), _JITTER * radius)
                side[j] = 0.0
    confining, own = row - 1, pointer(cuts.rows)
    for index in range(len(data.constraints)):
        row = _put_constraint(rows, row, advance(pointer(data.constraints), index * (d + 1)), centre, extent)
    for index in members:
        for slot in range(cuts.counts[index]):
            if cuts.is_feasibility[index, slot]:
                row = _put_constraint(rows, row, advance(own, (index * slots + slot) * (d + 1)), centre, extent)
    for group, index in enumerate(members):
        rows.starts[group + 1] = row
        for slot in range(cuts.counts[index]):
            if not cuts.is_feasibility[index, slot]:
                row = _put(rows, row, advance(own, (index * slots + slot) * (d + 1)), _JITTER * scale)
    rows.starts[len(members) + 1] = row
    return confining


@piece
def _mean_cost(data: Data, rows: Rows, members: Ints, x: Floats, values: Floats) -> tuple[float, float]:
    """The objective, and the size of its terms."""
    cost = dot(pointer(data.c), pointer(x), len(x))
    size = abs(cost)
    for group, index in enumerate(members):
        cost += rows.weights[group + 1] * values[index]
        size += rows.weights[group + 1] * abs(values[index])
    return cost, size


@piece
def _descend(
    data: Data,
    pool: PoolView,
    cuts: Cuts,
    rows: Rows,
    scenarios: Floats,
    members: Ints,
    centre: Floats,
    values: Floats,
    radius: float,
) -> tuple[int, float, float, float]:
    """Improve ``centre`` and its ``values`` in place. Returns the outcome, both bounds, and the objective's size."""
    d, trial_values, lower = len(centre), values.copy(), -math.inf
    basic, multipliers = np.empty(d, np.int64), np.empty(d)
    upper, scale = _mean_cost(data, rows, members, centre, values)
    floor = 1e-3 * scale + 1e-12
    for _ in range(_MAX_ITERATIONS):
        x, confining = centre.copy(), _gather(rows, data, cuts, members, centre, radius, scale + floor)
        bound = solve_master(rows, len(members) + 1, data.c, x, basic, multipliers)
        if bound == -math.inf or radius > 1e15:
            break
        confined = False
        for j in range(d):
            confined |= 1 <= basic[j] <= confining and multipliers[j] > 0
            x[j] = min(max(x[j], data.x_bounds[0, j]), data.x_bounds[1, j])
        if not confined:  # Then the bound holds outside the region too.
            lower = max(lower, bound)
        tolerance = TOLERANCE * (scale + floor)
        if upper - lower <= tolerance:
            break
        if upper - bound <= tolerance:
            radius *= 8
            continue
        outcome, added = _evaluate(data, pool, cuts, scenarios, members, x, trial_values, 0.1 * tolerance)
        if outcome == FAILED:
            return FAILED, upper, lower, scale
        cost, size = _mean_cost(data, rows, members, x, trial_values)
        achieved = (upper - cost) / (upper - bound)
        if achieved > 1e-4:
            centre[:], values[:], upper, scale = x, trial_values, cost, size
            radius *= 2.0 if confined and achieved > 0.5 else 1.0
        elif not added:  # Nothing new was learned: rounding keeps the bounds apart.
            if not confined or outcome == INFEASIBLE:
                break
            radius *= 8
        elif achieved < -1 and outcome == SOLVED:
            radius = min(radius, np.abs(x - centre).max()) / 2
    return SOLVED, upper, lower, scale + floor


@piece
def _merge(scenarios: Floats) -> Ints:
    """For each scenario, the first that is equal to it."""
    n, width = scenarios.shape
    table, first, bits = np.full(4 * n, -1), np.empty(n, np.int64), scenarios.view(np.uint64)
    for index in range(n):
        code = np.uint64(0)
        for j in range(width):
            code = (code ^ bits[index, j] ^ (code >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        place = np.int64((code ^ (code >> np.uint64(32))) % np.uint64(4 * n))
        while table[place] >= 0:
            same = True
            for j in range(width):
                same &= bits[index, j] == bits[table[place], j]
            if same:
                break
            place = (place + 1) % (4 * n)
        if table[place] < 0:
            table[place] = index
        first[index] = table[place]
    return first


@piece
def _solve_replication(
    data: Data,
    pool: Pool,
    cuts: Cuts,
    rows: Rows,
    scenarios: Floats,
    weights: Floats,
    blocks: Ints,
    offsets: Ints,
    x: Floats,
    radius: float,
    out: Floats,
) -> int:
    """Solve the whole sample from x, in place, and then each subsample from that solution.

    A row of ``out`` is the cost of the start x, the upper and the lower bound, and the objective's size.
    Returns −1, or a scenario that has no optimal recourse at the start; −2 if HiGHS failed later.
    """
    n, pointers, first = len(scenarios), view(pool), _merge(scenarios)
    size, start, start_values = n // offsets[1], x.copy(), np.zeros(n)
    cuts.counts[:] = 0
    if (
        _evaluate(data, pointers, cuts, scenarios, np.flatnonzero(first == np.arange(n)), start, start_values, 0.0)[0]
        != SOLVED
    ):
        return int(np.argmax(start_values))
    whole, mass = start_values, np.zeros(n)
    for subsample in range(len(offsets) - 1):
        count, total, length = 0, 0.0, offsets[subsample + 1] - offsets[subsample]
        members = np.empty(length * size, np.int64)
        for block in blocks[offsets[subsample] : offsets[subsample + 1]]:
            for place in range(block * size, (block + 1) * size):
                members[count] = index = first[place]
                count += mass[index] == 0
                mass[index] += weights[place]
                total += weights[place]
        members = members[:count]
        for group, index in enumerate(members):
            rows.weights[group + 1], mass[index] = mass[index] / total, 0.0
        centre, values = x.copy(), whole.copy()
        outcome, upper, lower, scale = _descend(data, pointers, cuts, rows, scenarios, members, centre, values, radius)
        if outcome == FAILED:
            return -2
        out[subsample, 0] = _mean_cost(data, rows, members, start, start_values)[0]
        out[subsample, 1], out[subsample, 2], out[subsample, 3] = upper, lower, scale
        if subsample == 0:
            x[:], whole = centre, values
    return -1


@entry
def solve_replications(
    data: Data, pool: Pool, cuts: Cuts, rows: Rows, samples: Floats, weights: Floats, blocks: Ints, offsets: Ints,
    xs: Floats, radius: float, out: Floats, first: int,
) -> tuple[int, int]:  # fmt: skip
    """Solve samples from ``first`` on. Returns the one that failed and how, or their count and −1."""
    for item in range(first, len(samples)):
        failed = _solve_replication(
            data, pool, cuts, rows, samples[item], weights[item], blocks, offsets, xs[item], radius, out[item]
        )
        if failed != -1:
            return item, failed
    return len(samples), -1
