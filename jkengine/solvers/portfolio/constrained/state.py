"""What the Numba solver works on, as pointers, and the algebra between variables and features."""

import math
from typing import NamedTuple

from jkengine._types import Pointer
from jkengine.compute.compiled import piece
from jkengine.compute.pointers import copy, dot, fill
from jkengine.compute.simd import LANES, advance, load, store
from jkengine.solvers.portfolio.constrained.program import FEASIBLE
from jkengine.solvers.portfolio.constrained.sample import Sample, add_weighted_sums


class Variables(NamedTuple):
    """A ``SegmentProgram``."""

    size: int
    features: int
    feature: Pointer
    shift: Pointer
    linear: Pointer
    lower: Pointer
    upper: Pointer
    anchor: Pointer
    row_count: int
    rows: Pointer
    row_lower: Pointer
    row_upper: Pointer


class Quadratic(NamedTuple):
    """In the features. A row of the Hessian is summed over the sample when it is first needed."""

    gradient: Pointer
    """At the current point."""
    hessian: Pointer
    width: int
    is_known: Pointer
    curvatures: Pointer
    """Each scenario's weight in the Hessian."""
    penalty: float
    target: Pointer
    is_curved: bool


class Kinks(NamedTuple):
    """The terms cap·max(Y, 0), one a scenario. ``cap`` times a scenario's weight is its slope above the kink."""

    cap: float
    """Zero if there are none."""
    values: Pointer
    sides: Pointer
    """1 above the kink, −1 below, and 0 for a scenario that is held there or is padding."""
    shares: Pointer
    """Of each cap, in the gradient that was last summed."""
    moves: Pointer
    times: Pointer
    earliest: Pointer
    """The least of each run of ``times``."""
    partners: Pointer
    """Room for an index a scenario."""


class Scratch(NamedTuple):
    """Each is long enough for the variables, the features or the rows."""

    slopes: Pointer
    multipliers: Pointer
    step: Pointer
    feature_step: Pointer
    feature_bend: Pointer
    bend: Pointer
    reduced: Pointer
    activity: Pointer
    row_moves: Pointer
    row_multipliers: Pointer
    spare: Pointer
    amounts: Pointer
    trial: Pointer
    true_gradient: Pointer
    held: Pointer
    is_free: Pointer
    row_side: Pointer


class State(NamedTuple):
    variables: Variables
    sample: Sample
    quadratic: Quadratic
    kinks: Kinks
    scratch: Scratch


@piece
def of_variable(variables: Variables, v: int, by_feature: Pointer) -> float:
    """A derivative in a variable, from those in the features."""
    return by_feature[variables.feature[v]] + variables.shift[v] * by_feature[variables.features - 1]


@piece
def features_at(out: Pointer, variables: Variables, z: Pointer) -> None:
    copy(out, variables.anchor, variables.features)
    for v in range(variables.size):
        out[variables.feature[v]] += z[v]
    out[variables.features - 1] += dot(variables.shift, z, variables.size)


@piece
def start_gradient(out: Pointer, quadratic: Quadratic, amounts: Pointer, features: int) -> float:
    """Set ``out`` to the penalty's gradient, and return the penalty."""
    distance, out[features - 1] = 0.0, 0.0
    for j in range(features - 1):
        out[j] = 2 * quadratic.penalty * (amounts[j] - quadratic.target[j])
        distance += (amounts[j] - quadratic.target[j]) ** 2
    return quadratic.penalty * distance


@piece
def hessian_row(quadratic: Quadratic, sample: Sample, scratch: Pointer, j: int) -> Pointer:
    """``scratch`` has room for the scenarios."""
    row = advance(quadratic.hessian, j * quadratic.width)
    if not quadratic.is_known[j]:
        for s in range(0, sample.padded, LANES):
            store(scratch, s, load(quadratic.curvatures, s) * load(sample.losses, j * sample.stride + s))
        fill(row, 0.0, sample.features)
        add_weighted_sums(row, sample, scratch)
        row[j] += 2 * quadratic.penalty * (j < sample.features - 1)
        quadratic.is_known[j] = 1
    return row


@piece
def duality_gap(variables: Variables, z: Pointer, gradient: Pointer, multipliers: Pointer, reduced: Pointer) -> float:
    """How much a linear function with this gradient in the features can fall from z, by weak duality.

    It holds for any multipliers of the rows. It is infinite if z is not feasible.
    """
    for v in range(variables.size):
        reduced[v] = variables.linear[v] + of_variable(variables, v, gradient)
    gap = 0.0
    for r in range(variables.row_count):
        row = advance(variables.rows, r * variables.size)
        activity, multiplier = dot(row, z, variables.size), multipliers[r]
        if max(variables.row_lower[r] - activity, activity - variables.row_upper[r]) > FEASIBLE:
            return math.inf
        side = variables.row_lower[r] if multiplier > 0 else variables.row_upper[r]
        if multiplier != 0 and math.isfinite(side):
            gap += abs(multiplier * (activity - side))
            for v in range(variables.size):
                reduced[v] -= multiplier * row[v]
    for v in range(variables.size):
        gap += reduced[v] * (z[v] - (variables.lower[v] if reduced[v] > 0 else variables.upper[v]))
    return gap
