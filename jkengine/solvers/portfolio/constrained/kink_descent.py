"""A primal active-set method for a quadratic plus one kink a scenario, over a polytope.

With no curvature it is the simplex method, on a basis as small as the number of assets held. A step passes every
kink that it gains from (Barrodale and Roberts 1973), so the number of steps hardly grows with the scenarios.
"""

import math

from jkengine._types import Pointer
from jkengine.compute import simd
from jkengine.compute.compiled import piece
from jkengine.compute.pointers import add_multiple, copy, dot, fill
from jkengine.compute.simd import LANES, advance, load, splat, store
from jkengine.solvers.portfolio.constrained import directions
from jkengine.solvers.portfolio.constrained.directions import CURVED, KINK, LOOSE, ROW, Directions, direction
from jkengine.solvers.portfolio.constrained.sample import combine
from jkengine.solvers.portfolio.constrained.state import State, hessian_row, of_variable

_NOTHING, _BOUND = -1, 4
"""What may block a step, beside a ``ROW`` and a ``KINK``."""
_PIVOT = 1e-10
"""A function that moves by less than this share of a step does not block it: it depends on those that are held."""
_TIE = 1e-14
"""Added to each distance, so that of the constraints that block at once the steepest is taken."""
_FLAT = 1e-13
_USUAL_LENGTH = 1.5
"""Of a direction that frees a variable. The true one would cost as much as the step."""
_NEVER = 1e300

_time_to_kink = simd.lanewise(
    lambda distance, retreat, least: simd.xp.where(
        retreat < 0.0 - least, simd.xp.maximum(distance, 0.0) / (0.0 - retreat), _NEVER
    )
)


@piece
def _add_scenario(state: State, s: int, share: float) -> None:
    """Add this share of a scenario's slope above its kink to the gradient."""
    sample, slope = state.sample, share * state.kinks.cap * state.sample.weights[s]
    for j in range(sample.features):
        state.quadratic.gradient[j] += slope * sample.losses[j * sample.stride + s]


@piece
def _best_slot(state: State, basis: Directions) -> tuple[float, int, float]:
    """Of the held rows and kinks: the steepest descent from letting one go, its slot, and which way."""
    best, chosen, way, size = 0.0, -1, 0.0, basis.size[0]
    for slot in range(size):
        multiplier, index = state.scratch.multipliers[slot], basis.source[slot]
        gain = sign = 0.0
        if basis.kind[slot] == ROW and state.variables.row_lower[index] < state.variables.row_upper[index]:
            sign = -float(state.scratch.row_side[index])
            gain = -sign * multiplier
        elif basis.kind[slot] == KINK:
            sign = -1.0 if multiplier > 0 else 1.0
            gain = multiplier if multiplier > 0 else -multiplier - state.kinks.cap * state.sample.weights[index]
        if gain > 0:
            gain /= math.sqrt(dot(direction(basis, slot), direction(basis, slot), size))
            if gain > best:
                best, chosen, way = gain, slot, sign
    return best, chosen, way


@piece
def _best_variable(state: State, basis: Directions, z: Pointer) -> tuple[float, int, float]:
    """The same for the variables that are not free. It leaves the rows' multipliers in the scratch space."""
    variables, scratch = state.variables, state.scratch
    copy(scratch.spare, state.quadratic.gradient, variables.features)
    copy(scratch.reduced, variables.linear, variables.size)
    fill(scratch.row_multipliers, 0.0, variables.row_count)
    for slot in range(basis.size[0]):
        multiplier, index = scratch.multipliers[slot], basis.source[slot]
        if basis.kind[slot] == KINK:
            add_multiple(
                scratch.spare, -multiplier, advance(basis.kink_losses, slot * basis.capacity), variables.features
            )
        elif basis.kind[slot] == ROW:
            add_multiple(scratch.reduced, -multiplier, advance(variables.rows, index * variables.size), variables.size)
            scratch.row_multipliers[index] = multiplier
    best, chosen, way = 0.0, -1, 0.0
    for v in range(variables.size):
        slope = scratch.reduced[v] + of_variable(variables, v, scratch.spare)
        if (
            abs(slope) > best
            and not scratch.is_free[v]
            and (z[v] > variables.lower[v] if slope > 0 else z[v] < variables.upper[v])
        ):
            best, chosen, way = abs(slope), v, -1.0 if slope > 0 else 1.0
    return best / _USUAL_LENGTH, chosen, way


@piece
def _bend(state: State, amounts: Pointer) -> None:
    """The Hessian times these amounts of the features."""
    features = state.variables.features
    fill(state.scratch.feature_bend, 0.0, features)
    for j in range(features):
        if amounts[j] != 0:
            row = hessian_row(state.quadratic, state.sample, state.kinks.times, j)
            add_multiple(state.scratch.feature_bend, amounts[j], row, features)


@piece
def _restrict(out: Pointer, state: State, basis: Directions, by_feature: Pointer) -> None:
    for place in range(basis.size[0]):
        out[place] = of_variable(state.variables, basis.free[place], by_feature)


@piece
def _free(state: State, basis: Directions, v: int) -> int:
    variables, scratch = state.variables, state.scratch
    if state.quadratic.is_curved:
        fill(scratch.feature_step, 0.0, variables.features)
        scratch.feature_step[variables.feature[v]] = 1.0
        scratch.feature_step[variables.features - 1] += variables.shift[v]
        _bend(state, scratch.feature_step)
        _restrict(scratch.bend, state, basis, scratch.feature_bend)
    for slot in range(basis.size[0]):
        if basis.kind[slot] == ROW:
            scratch.spare[slot] = variables.rows[basis.source[slot] * variables.size + v]
        elif basis.kind[slot] == KINK:
            scratch.spare[slot] = of_variable(variables, v, advance(basis.kink_losses, slot * basis.capacity))
        else:
            scratch.spare[slot] = dot(direction(basis, slot), scratch.bend, basis.size[0])
    scratch.is_free[v] = 1
    return directions.append(basis, v, scratch.spare)


@piece
def _release(state: State, basis: Directions, slot: int, way: float) -> None:
    index = basis.source[slot]
    if basis.kind[slot] == ROW:
        state.scratch.row_side[index] = 0
    else:
        state.kinks.sides[index] = way
        if way > 0:
            _add_scenario(state, index, 1.0)
    basis.kind[slot] = LOOSE


@piece
def _measure_step(state: State, basis: Directions) -> tuple[float, float, float, bool]:
    """Of the step in the scratch space: its largest entry, slope and curvature, and whether that is only rounding."""
    variables, scratch, size = state.variables, state.scratch, basis.size[0]
    fill(scratch.feature_step, 0.0, variables.features)
    length = spread = slope = curvature = steepest = 0.0
    for place in range(size):
        v, move = basis.free[place], scratch.step[place]
        scratch.feature_step[variables.feature[v]] += move
        scratch.feature_step[variables.features - 1] += move * variables.shift[v]
        length, spread, slope = max(length, abs(move)), spread + abs(move), slope + move * variables.linear[v]
    slope += dot(scratch.feature_step, state.quadratic.gradient, variables.features)
    if state.quadratic.is_curved:
        _bend(state, scratch.feature_step)
        curvature = dot(scratch.feature_step, scratch.feature_bend, variables.features)
        for place in range(size):
            j = variables.feature[basis.free[place]]
            if j < variables.features - 1 or size == 1:
                steepest = max(steepest, state.quadratic.hessian[j * state.quadratic.width + j])
    return length, slope, curvature, curvature <= _FLAT * steepest * spread**2


@piece
def _first_constraint(state: State, basis: Directions, z: Pointer, length: float) -> tuple[float, int, int]:
    """How far the step can go, whether a bound or a row stops it, and which."""
    variables, scratch = state.variables, state.scratch
    best, time, blocker, index = math.inf, math.inf, _NOTHING, -1
    for place in range(basis.size[0]):
        v, move = basis.free[place], scratch.step[place]
        distance = max(variables.upper[v] - z[v] if move > 0 else z[v] - variables.lower[v], 0.0)
        if abs(move) > _PIVOT * length and distance + _TIE < best * abs(move):
            best, time, blocker, index = (distance + _TIE) / abs(move), distance / abs(move), _BOUND, place
    for r in range(variables.row_count):
        move = 0.0
        if not scratch.row_side[r]:
            for place in range(basis.size[0]):
                move += variables.rows[r * variables.size + basis.free[place]] * scratch.step[place]
        scratch.row_moves[r], activity = move, scratch.activity[r]
        distance = max(variables.row_upper[r] - activity if move > 0 else activity - variables.row_lower[r], 0.0)
        if abs(move) > _PIVOT * length and distance + _TIE < best * abs(move):
            best, time, blocker, index = (distance + _TIE) / abs(move), distance / abs(move), ROW, r
    return time, blocker, index


@piece
def _earliest(times: Pointer, start: int, stop: int) -> float:
    least = splat(_NEVER)
    for s in range(start, stop, LANES):
        least = simd.minimum(least, load(times, s))
    return simd.least(least)


@piece
def _pass_kinks(
    state: State, slope: float, curvature: float, limit: float, least_move: float
) -> tuple[float, int, bool]:
    """Go along the step, through kinks, while the objective falls and ``limit`` allows.

    Returns the time, the kink that stops the step or −1, and whether any was passed.
    """
    kinks, sample = state.kinks, state.sample
    combine(kinks.moves, sample, state.scratch.feature_step, state.scratch.held)
    for s in range(0, sample.padded, LANES):
        side = load(kinks.sides, s)
        store(kinks.times, s, _time_to_kink(side * load(kinks.values, s), side * load(kinks.moves, s), least_move))
    # Runs of about √n make finding the next kink cost √n.
    run = LANES * (1 + int(math.sqrt(sample.padded)) // 4)
    runs = (sample.padded + run - 1) // run
    for number in range(runs):
        kinks.earliest[number] = _earliest(kinks.times, number * run, min((number + 1) * run, sample.padded))
    has_passed = False
    while True:
        number = 0
        for other in range(1, runs):
            if kinks.earliest[other] < kinks.earliest[number]:
                number = other
        time, stop = kinks.earliest[number], min(limit, -slope / curvature) if curvature > 0 else limit
        if not time < min(stop, _NEVER):
            return stop, -1, has_passed
        s = number * run
        while kinks.times[s] != time:
            s += 1
        if kinks.sides[s] > 0:
            _add_scenario(state, s, -1.0)
        slope += kinks.cap * sample.weights[s] * abs(kinks.moves[s])
        if slope + curvature * time >= 0:
            kinks.sides[s] = 0.0
            return time, s, has_passed
        if kinks.sides[s] < 0:
            _add_scenario(state, s, 1.0)
        kinks.sides[s], kinks.times[s], has_passed = -kinks.sides[s], _NEVER, True
        kinks.earliest[number] = _earliest(kinks.times, number * run, min((number + 1) * run, sample.padded))


@piece
def _move(state: State, basis: Directions, z: Pointer, time: float) -> None:
    variables, scratch = state.variables, state.scratch
    for place in range(basis.size[0]):
        v = basis.free[place]
        z[v] = min(max(z[v] + time * scratch.step[place], variables.lower[v]), variables.upper[v])
    add_multiple(scratch.activity, time, scratch.row_moves, variables.row_count)
    if state.quadratic.is_curved:
        add_multiple(state.quadratic.gradient, time, scratch.feature_bend, variables.features)
    if state.kinks.cap > 0 and time > 0:
        for s in range(0, state.sample.padded, LANES):
            store(state.kinks.values, s, load(state.kinks.values, s) + time * load(state.kinks.moves, s))


@piece
def _hold(state: State, basis: Directions, z: Pointer, loose: int, blocker: int, index: int) -> None:
    variables, scratch = state.variables, state.scratch
    if blocker == _BOUND:
        v = basis.free[index]
        z[v], scratch.is_free[v] = variables.upper[v] if scratch.step[index] > 0 else variables.lower[v], 0
        directions.fix(basis, loose, index, scratch.bend, variables.features)
    elif blocker == ROW:
        for place in range(basis.size[0]):
            scratch.bend[place] = variables.rows[index * variables.size + basis.free[place]]
        scratch.row_side[index] = 1 if scratch.row_moves[index] > 0 else -1
        directions.hold(basis, loose, scratch.bend, ROW, index)
    else:
        for j in range(variables.features):
            scratch.spare[j] = state.sample.losses[j * state.sample.stride + index]
        _restrict(scratch.bend, state, basis, scratch.spare)
        slot = directions.hold(basis, loose, scratch.bend, KINK, index)
        copy(advance(basis.kink_losses, slot * basis.capacity), scratch.spare, variables.features)


@piece
def _newton_step(state: State, basis: Directions) -> bool:
    """To the minimum over the curved directions. False if there is none to take."""
    size, is_step = basis.size[0], False
    fill(state.scratch.step, 0.0, size)
    for slot in range(size):
        if basis.kind[slot] == CURVED and state.scratch.multipliers[slot] != 0:
            add_multiple(state.scratch.step, -state.scratch.multipliers[slot], direction(basis, slot), size)
            is_step = True
    return is_step


@piece
def descend(state: State, basis: Directions, z: Pointer, tolerance: float, spread: float, most_steps: int) -> None:
    """From any feasible z, with the gradient and the kinks set for it, until no slope is above the tolerance.

    ``spread`` is the usual size of a loss. The multipliers are left in the scratch space.
    """
    variables, scratch = state.variables, state.scratch
    basis.size[0] = 0
    for v in range(variables.size):
        scratch.is_free[v] = 0
    for r in range(variables.row_count):
        scratch.activity[r] = dot(advance(variables.rows, r * variables.size), z, variables.size)
        scratch.row_side[r] = 0
    is_settled = True
    for steps in range(most_steps + 1):
        _restrict(scratch.slopes, state, basis, state.quadratic.gradient)
        for place in range(basis.size[0]):
            scratch.slopes[place] += variables.linear[basis.free[place]]
        directions.multiply(scratch.multipliers, basis, scratch.slopes)
        loose = -1
        if is_settled or steps == most_steps or not _newton_step(state, basis):
            gain, loose, way = _best_slot(state, basis)
            variable_gain, v, variable_way = _best_variable(state, basis, z)
            if not max(gain, variable_gain) > tolerance or steps == most_steps or basis.size[0] == basis.capacity:
                return
            if variable_gain > gain:
                loose, way = _free(state, basis, v), variable_way
            else:
                _release(state, basis, loose, way)
            fill(scratch.step, 0.0, basis.size[0])
            add_multiple(scratch.step, way, direction(basis, loose), basis.size[0])

        length, slope, curvature, is_flat = _measure_step(state, basis)
        if loose >= 0 and not is_flat:
            _restrict(scratch.bend, state, basis, scratch.feature_bend)
            directions.make_curved(basis, loose, scratch.bend, curvature)
            loose = -1
        curvature = 0.0 if loose >= 0 else max(curvature, 1 / _NEVER)
        limit, blocker, index = _first_constraint(state, basis, z, length)
        time, has_passed = limit if loose >= 0 else min(limit, -slope / curvature), False
        if state.kinks.cap > 0 and time > 0:
            time, kink, has_passed = _pass_kinks(state, slope, curvature, limit, _PIVOT * spread * length)
            if kink >= 0:
                limit, blocker, index = time, KINK, kink
        if not math.isfinite(time):
            return
        _move(state, basis, z, max(time, 0.0))
        is_settled = time < limit and not has_passed
        if time >= limit:
            _hold(state, basis, z, loose, blocker, index)
