"""The L-shaped method with a cut for every bundle of scenarios and a trust region (Linderoth and Wright 2003).

A bundle is one scenario unless the sample is large, and never spans two blocks. A cut belongs to its bundle, so
whichever subsample made it, it serves every other that holds the bundle.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jkengine._types import Bools, Floats, Ints, Pointer
from jkengine.compute.compiled import entry, piece
from jkengine.compute.pointers import copy, dot, fill
from jkengine.compute.simd import advance, pointer
from jkengine.solvers.lp.master import Rows, solve_master
from jkengine.solvers.lp.pool import FAILED, INFEASIBLE, NO_BASIS, SOLVED, Pool, from_pool, solve_anew, view
from jkengine.solvers.lp.second_stage import Data, add_slope, set_sides

TOLERANCE = 1e-9
ACCEPTABLE = 1e-7
DONE, BROKE_DOWN, TOO_SLOW = -1, -2, -3
"""How a sample's solve ends, unless with a scenario that has no recourse."""
_JITTER = 2e-12
_MAX_ITERATIONS = 2_000
_CLOSER = 0.4
"""The factor on the trust region after a warm-up: about that on a solution's error."""
_GOLDEN = (math.sqrt(5) - 1) / 2


class Cuts(NamedTuple):
    """For each bundle, rows (slope, intercept). Bundle b has the scenarios from edges[b] to edges[b + 1]."""

    rows: Floats
    is_feasibility: Bools
    counts: Ints
    edges: Ints
    hints: Ints
    bases: NDArray[np.int8]
    """With ``hints``, where each scenario's next solve starts."""
    progress: Floats
    """How far apart the bounds are, as a share of the objective. Another thread may read it."""
    scratch: Floats
    """Room for one row."""


class SolveOrder(NamedTuple):
    """Subsample s has ``bundles[offsets[s] : offsets[s + 1]]``."""

    bundles: Ints
    offsets: Ints
    radius: float
    """Of the first trust region."""
    warm_ups: int
    """So many come first that are smaller samples, and only take the long steps. Their cuts stay."""
    most_work: float
    """For each sample, in the units of ``Rows.work_left``."""
    work_a_scenario: float


class _Sample(NamedTuple):
    scenarios: Floats
    shares: Floats
    """Each scenario's weight within its bundle."""


@piece
def _filled(count: int, value: float) -> Floats:
    """With ``_copied`` it stands for NumPy's own, each of which Numba takes a quarter of a second to compile."""
    vector = np.empty(count)
    fill(pointer(vector), value, count)
    return vector


@piece
def _copied(vector: Floats) -> Floats:
    twin = np.empty(len(vector))
    copy(pointer(twin), pointer(vector), len(vector))
    return twin


@piece
def _keep(cuts: Cuts, bundle: int, cut: Pointer, x: Pointer, value: float, outcome: int, slack: float) -> bool:
    """Store a cut with this slope and this value at x, if it is new. A full bundle drops its slackest."""
    slots, d = cuts.rows.shape[1], cuts.rows.shape[2] - 1
    own = advance(pointer(cuts.rows), bundle * slots * (d + 1))
    model, slackest, least = -math.inf, 0, math.inf
    for slot in range(cuts.counts[bundle]):
        if not cuts.is_feasibility[bundle, slot]:
            level = dot(advance(own, slot * (d + 1)), x, d) + own[slot * (d + 1) + d]
            model = max(model, level)
            if level < least:
                slackest, least = slot, level
    if value <= (model + slack if outcome == SOLVED else 0.0):
        return False
    slot = cuts.counts[bundle] if cuts.counts[bundle] < slots else slackest
    cuts.counts[bundle] = max(cuts.counts[bundle], slot + 1)
    cuts.is_feasibility[bundle, slot] = outcome == INFEASIBLE
    copy(advance(own, slot * (d + 1)), cut, d)
    own[slot * (d + 1) + d] = value - dot(cut, x, d)
    return True


@piece
def _evaluate(
    data: Data, pool: Pool, cuts: Cuts, sample: _Sample, members: Ints, x: Floats, values: Floats, slack: float
) -> tuple[int, int, int]:
    """Solve these bundles at x. Returns the worst outcome, a scenario that had it, and how many cuts were new."""
    pointers, slope, point = view(pool), cuts.scratch, pointer(x)
    added, worst, culprit, hint = 0, SOLVED, -1, 0
    for member in range(len(members)):
        bundle, value, outcome = members[member], 0.0, SOLVED
        fill(pointer(slope), 0.0, len(x))
        for index in range(cuts.edges[bundle], cuts.edges[bundle + 1]):
            scenario = advance(pointer(sample.scenarios), index * sample.scenarios.shape[1])
            set_sides(data, pointers, scenario, point)
            hint = from_pool(pointers, cuts.hints[index] if cuts.counts[bundle] else hint)
            if hint < 0:
                outcome, hint = solve_anew(pool, scenario, cuts.bases[index])
            cuts.hints[index], share = hint, sample.shares[index]
            if outcome != SOLVED:  # The cut is then this scenario's alone, and says where it has recourse.
                fill(pointer(slope), 0.0, len(x))
                value, share = 0.0, 1.0
            value += share * pointers.answer[pointers.rows]
            add_slope(data, pointers, scenario, share, pointer(slope))
            if outcome != SOLVED:
                worst, culprit = max(worst, outcome), index if outcome > worst else culprit
                break
        values[bundle] = value if outcome == SOLVED else math.inf
        if outcome == FAILED:
            break
        added += _keep(cuts, bundle, pointer(slope), point, value, outcome, slack)
    return worst, culprit, added


@piece
def _put(rows: Rows, row: int, source: Pointer, jitter: float) -> int:
    d = rows.slopes.shape[1]
    copy(advance(pointer(rows.slopes), row * d), source, d)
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
    d, slots, extent, row = len(centre), cuts.rows.shape[1], 1e-6, 1
    side = cuts.scratch
    fill(pointer(side), 0.0, d + 1)
    for j in range(d):
        extent = max(extent, abs(centre[j]) + 1e-6)
    for j in range(d):
        for sign, bound in ((-1.0, data.x_bounds[0, j]), (1.0, data.x_bounds[1, j])):
            if sign * (bound - centre[j]) > radius:
                side[j], side[d] = sign, -sign * centre[j] - radius
                row = _put(rows, row, pointer(side), _JITTER * radius)
                side[j] = 0.0
    confining, own = row - 1, pointer(cuts.rows)
    for index in range(len(data.constraints)):
        row = _put_constraint(rows, row, advance(pointer(data.constraints), index * (d + 1)), centre, extent)
    for group in range(len(members)):
        index = members[group]
        for slot in range(cuts.counts[index]):
            if cuts.is_feasibility[index, slot]:
                row = _put_constraint(rows, row, advance(own, (index * slots + slot) * (d + 1)), centre, extent)
    for group in range(len(members)):
        index, rows.starts[group + 1] = members[group], row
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
    for group in range(len(members)):
        cost += rows.weights[group + 1] * values[members[group]]
        size += rows.weights[group + 1] * abs(values[members[group]])
    return cost, size


@piece
def _descend(
    data: Data,
    pool: Pool,
    cuts: Cuts,
    rows: Rows,
    sample: _Sample,
    members: Ints,
    centre: Floats,
    values: Floats,
    radius: float,
    progress: Floats,
    work_a_round: float,
) -> tuple[int, float, float, float]:
    """Improve ``centre`` and its ``values`` in place. Returns the outcome, both bounds, and the objective's size."""
    d, trial_values, lower = len(centre), _copied(values), -math.inf
    basic, multipliers = np.empty(d, np.int64), np.empty(d)
    upper, scale = _mean_cost(data, rows, members, centre, values)
    # A start that pays a huge penalty must not set the tolerance for an optimum that avoids it.
    floor = min(1e-3 * scale, 1e3 * data.least_term) + 1e-12
    for _ in range(_MAX_ITERATIONS):
        x, confining = _copied(centre), _gather(rows, data, cuts, members, centre, radius, scale + floor)
        bound = solve_master(rows, len(members) + 1, data.c, x, basic, multipliers)
        if bound == -math.inf or radius > 1e15:
            break
        confined, step = False, 0.0
        for j in range(d):
            confined |= 1 <= basic[j] <= confining and multipliers[j] > 0
            x[j] = min(max(x[j], data.x_bounds[0, j]), data.x_bounds[1, j])
            step = max(step, abs(x[j] - centre[j]))
        if not confined:  # Then the bound holds outside the region too.
            lower = max(lower, bound)
        tolerance, progress[0] = TOLERANCE * (scale + floor), (upper - bound) / (scale + floor)
        if upper - lower <= tolerance:
            break
        if upper - bound <= tolerance:
            radius *= 8
            continue
        rows.work_left[0] -= work_a_round
        outcome, _, added = _evaluate(data, pool, cuts, sample, members, x, trial_values, 0.1 * tolerance)
        if outcome == FAILED:
            return FAILED, upper, lower, scale
        cost, size = _mean_cost(data, rows, members, x, trial_values)
        achieved = (upper - cost) / (upper - bound)
        if achieved > 1e-4:
            copy(pointer(centre), pointer(x), len(x))
            copy(pointer(values), pointer(trial_values), len(trial_values))
            upper, scale = cost, size
            radius *= 2.0 if confined and achieved > 0.5 else 1.0
        elif not added:  # Nothing new was learned: rounding keeps the bounds apart.
            if not confined or outcome == INFEASIBLE:
                break
            radius *= 8
        elif achieved < -1 and outcome == SOLVED:
            radius = min(radius, step) / 2
    return SOLVED, upper, lower, scale + floor


@piece
def _bits(value: float) -> np.uint64:
    return np.float64(value).view(np.uint64)


@piece
def _merge(scenarios: Floats) -> Ints:
    """For each scenario, the first that is equal to it."""
    n, width = scenarios.shape
    table, first = np.empty(4 * n, np.int64), np.empty(n, np.int64)
    fill(pointer(table), -1, len(table))
    for index in range(n):
        code = np.uint64(0)
        for j in range(width):
            code = (code ^ _bits(scenarios[index, j]) ^ (code >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        place = np.int64((code ^ (code >> np.uint64(32))) % np.uint64(4 * n))
        while table[place] >= 0:
            same = True
            for j in range(width):
                same &= _bits(scenarios[index, j]) == _bits(scenarios[table[place], j])
            if same:
                break
            place = (place + 1) % (4 * n)
        if table[place] < 0:
            table[place] = index
        first[index] = table[place]
    return first


@piece
def _weigh(rows: Rows, bundles: Ints, first: Ints, weights: Floats, mass: Floats) -> Ints:
    """The distinct ones of these bundles, with their weights put in ``rows``. ``mass`` is zero before and after."""
    members, count, total = np.empty(len(bundles), np.int64), 0, 0.0
    for bundle in bundles:
        members[count] = index = first[bundle]
        count += mass[index] == 0
        mass[index] += weights[bundle]
        total += weights[bundle]
    for group in range(count):
        rows.weights[group + 1], mass[members[group]] = mass[members[group]] / total, 0.0
    return members[:count]


@piece
def _bundled(cuts: Cuts, scenarios: Floats, weights: Floats) -> tuple[_Sample, Floats, Ints]:
    """The sample, each bundle's weight, and the first bundle that is equal to each."""
    count = len(cuts.counts)
    totals, shares, first = _filled(count, 0.0), np.empty(len(scenarios)), np.empty(count, np.int64)
    for bundle in range(count):
        first[bundle] = bundle
        for index in range(cuts.edges[bundle], cuts.edges[bundle + 1]):
            totals[bundle] += weights[index]
        for index in range(cuts.edges[bundle], cuts.edges[bundle + 1]):
            shares[index] = weights[index] / totals[bundle]
    return _Sample(scenarios, shares), totals, _merge(scenarios) if count == len(scenarios) else first


@piece
def _solve_replication(
    data: Data, pool: Pool, cuts: Cuts, rows: Rows, scenarios: Floats, weights: Floats, order: SolveOrder, x: Floats,
    out: Floats,
) -> int:  # fmt: skip
    """Solve the whole sample from x, in place, and then each subsample from that solution.

    A row of ``out`` is the cost of the start x (if there are no warm-ups), both bounds, and the objective's size.
    Returns how it ended, or a scenario that has no optimal recourse at the start.
    """
    sample, totals, first = _bundled(cuts, scenarios, weights)
    start, start_values, mass = _copied(x), _filled(len(totals), 0.0), _filled(len(totals), 0.0)
    whole, radius, rows.work_left[0] = start_values, order.radius, order.most_work
    fill(pointer(cuts.counts), 0, len(cuts.counts))
    for index in range(len(scenarios)):
        cuts.bases[index, 0] = NO_BASIS
    for stage in range(len(order.offsets) - 1):
        members = _weigh(rows, order.bundles[order.offsets[stage] : order.offsets[stage + 1]], first, totals, mass)
        subsample, is_at_start = stage - order.warm_ups, stage == 0
        while subsample <= 0:
            outcome, culprit, _ = _evaluate(data, pool, cuts, sample, members, x, whole, 0.0)
            if outcome == SOLVED:
                break
            if is_at_start:
                return culprit
            # A smaller sample's solution may lack recourse in the new scenarios.
            copy(pointer(x), pointer(start), len(start))
            is_at_start = True
        centre, values, progress = _copied(x), _copied(whole), cuts.progress if subsample == 0 else np.empty(1)
        work = order.work_a_scenario * len(members) * len(scenarios) / len(totals)
        outcome, upper, lower, scale = _descend(
            data, pool, cuts, rows, sample, members, centre, values, radius, progress, work
        )
        if outcome == FAILED or rows.work_left[0] < 0:
            return BROKE_DOWN if outcome == FAILED else TOO_SLOW
        if subsample >= 0:
            out[subsample, 0] = _mean_cost(data, rows, members, start, start_values)[0]
            out[subsample, 1], out[subsample, 2], out[subsample, 3] = upper, lower, scale
        if subsample == 0 or (subsample < 0 and lower > -math.inf):
            copy(pointer(x), pointer(centre), len(centre))
            whole, radius = values, radius * (_CLOSER if subsample < 0 else 1.0)
    return DONE


@entry
def solve_replications(
    data: Data, pool: Pool, cuts: Cuts, rows: Rows, samples: Floats, weights: Floats, order: SolveOrder, xs: Floats,
    out: Floats, first: int,
) -> tuple[int, int]:  # fmt: skip
    """Solve samples from ``first`` on. Returns the one that failed and how, or their count and ``DONE``."""
    for item in range(first, len(samples)):
        failed = _solve_replication(data, pool, cuts, rows, samples[item], weights[item], order, xs[item], out[item])
        if failed != DONE:
            return item, failed
    return len(samples), DONE
