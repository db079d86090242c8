"""The Numba entry: every subsample of every replication in a chunk, each from its parent's solution."""

import math
from typing import NamedTuple

import numpy as np

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute import simd
from jkengine.compute.compiled import entry, piece
from jkengine.compute.simd import LANES, advance, pointer
from jkengine.solvers.batch import Partition, Solves
from jkengine.solvers.constrained import objectives
from jkengine.solvers.constrained.directions import Directions
from jkengine.solvers.constrained.objectives import Terms
from jkengine.solvers.constrained.program import Loss, Program
from jkengine.solvers.constrained.sample import (
    Sample,
    Source,
    add_multiple,
    copy,
    fill,
    gather,
    largest_loss,
    second_moments,
)
from jkengine.solvers.constrained.scale import LEAST_SPREAD, accepted, gradient_scale
from jkengine.solvers.constrained.state import Kinks, Quadratic, Scratch, State, Variables
from jkengine.solvers.risk_measure import DEVIATION, SHORTFALL, SQUARED_SHORTFALL, TAIL, VARIANCE

STEPS_A_VARIABLE = 200
_MOST_SHARED_BLOCKS = 25
"""Up to this many blocks, each one's second moments are summed once and kept."""
_gradient_scale, _accepted = piece(gradient_scale), piece(accepted)


class Plan(NamedTuple):
    """The subsamples in the order of solving."""

    block_size: int
    blocks: Ints
    first_block: Ints
    """Where each subsample's blocks start in ``blocks``, and where the last one's end."""
    parents: Ints
    most_steps: int

    @classmethod
    def of(cls, n: int, partition: Partition, program: Program) -> "Plan":
        counts = [len(level) for level in partition.levels]
        above = np.cumsum([0, *counts])
        parents = [[-1], *(above[depth - 1] + partition.parents(depth) for depth in range(1, len(counts)))]
        sizes = np.repeat([level.shape[1] for level in partition.levels], counts)
        blocks = np.concatenate([level.ravel() for level in partition.levels])
        most_steps = STEPS_A_VARIABLE * (len(program.feature) + len(program.rows))
        return cls(n // partition.blocks, blocks, np.cumsum([0, *sizes]), np.concatenate(parents), most_steps)


class Batch(NamedTuple):
    """Gross returns in any layout. With ``picks`` they are one table, and a replication is the rows that it picks."""

    returns: Floats
    item_step: int
    asset_step: int
    scenario_step: int
    picks: Ints
    chances: Floats
    """Of the scenarios, where they are not equal. Otherwise empty."""


class Memory(NamedTuple):
    losses: Floats
    by_scenario: Floats
    chosen: Ints
    vectors: Floats
    indices: Ints
    directions: Floats
    matrices: Floats
    """The Hessian, a subsample's moments, and then each block's."""
    solutions: Floats

    @classmethod
    def shapes(cls, program: Program, plan: Plan, scenarios: int, shares_blocks: bool) -> list[tuple[int, ...]]:
        features, variables, rows = len(program.anchor), len(program.feature), len(program.rows)
        # An odd number of cache lines a row, so that rows do not compete for one cache set.
        stride, width = simd.padded(scenarios) | LANES, simd.padded(features)
        longest, capacity = simd.padded(variables + features + rows + 2), features + rows + 2
        blocks = plan.first_block[1] if shares_blocks and plan.first_block[1] <= _MOST_SHARED_BLOCKS else 0
        return [
            (width, stride),
            (9, stride),
            (stride,),
            (19, longest),
            (8, longest),
            (2, capacity * capacity),
            (2 + blocks, width * width),
            (len(plan.parents), variables),
        ]

    @classmethod
    def of(cls, shapes: list[tuple[int, ...]]) -> "Memory":
        losses, by_scenario, chosen, vectors, indices, *others = shapes
        return cls(
            simd.aligned_zeros(*losses),
            simd.aligned_zeros(*by_scenario),
            np.zeros(chosen, np.int64),
            simd.aligned_zeros(*vectors),
            np.zeros(indices, np.int64),
            *(simd.aligned_zeros(*shape) for shape in others),
        )


@piece
def _load(memory: Memory, batch: Batch, item: int, blocks: Ints, size: int, origin: Pointer, wealth: float) -> Sample:
    """These blocks of a replication as the sample. A row that was picked twice counts once, with more weight."""
    chosen, weights, counts = pointer(memory.chosen), pointer(memory.by_scenario[0]), pointer(memory.by_scenario[1])
    count, share = 0, 1 / (len(blocks) * size)
    for block in blocks:
        for s in range(block * size, (block + 1) * size):
            if len(batch.picks):
                row = batch.picks[item, s]
                chosen[count] = row
                count += counts[row] == 0
                counts[row] += 1
            else:
                chosen[count], weights[count] = s, batch.chances[s] if len(batch.chances) else share
                count += 1
    for s in range(count if len(batch.picks) else 0):
        weights[s], counts[chosen[s]] = counts[chosen[s]] * share, 0.0
    stride, features = memory.losses.shape[1], memory.indices[7, 0]
    sample = Sample(pointer(memory.losses), stride, features, weights, count, (count + LANES - 1) // LANES * LANES)
    source = Source(advance(pointer(batch.returns), item * batch.item_step), batch.asset_step, batch.scenario_step)
    gather(sample, source, chosen, origin, wealth)
    return sample


@piece
def _covariances(moments: Pointer, width: int, features: int, origin: Pointer) -> float:
    """From second moments about the gross returns ``origin``, in place. The shift's row gets the mean losses.

    Returns the largest root mean square of a loss, or NaN.
    """
    means, square = advance(moments, (features - 1) * width), 0.0
    for j in range(features - 1):
        for k in range(j + 1):
            moments[k * width + j] = moments[j * width + k] = moments[j * width + k] - means[j] * means[k]
    for j in range(features - 1):
        means[j] += 1 - origin[j]
        square = max(square, moments[j * width + j] + means[j] ** 2) + 0 * moments[j * width + j]
    means[features - 1] = 1.0
    return math.sqrt(square)


@piece
def _state(memory: Memory, program: Program, loss: Loss, sample: Sample) -> tuple[State, Directions]:
    v, i, by_scenario, measure = memory.vectors, memory.indices, memory.by_scenario, loss.measure
    variables = Variables(
        len(program.feature), len(program.anchor), pointer(program.feature), pointer(program.shift),
        pointer(program.linear), pointer(v[14]), pointer(v[15]), pointer(program.anchor),
        len(program.rows), pointer(program.rows), pointer(program.row_lower), pointer(program.row_upper),
    )  # fmt: skip
    scratch = Scratch(
        pointer(v[0]), pointer(v[1]), pointer(v[2]), pointer(v[3]), pointer(v[4]), pointer(v[5]), pointer(v[6]),
        pointer(v[7]), pointer(v[8]), pointer(v[9]), pointer(v[10]), pointer(v[11]), pointer(v[12]), pointer(v[13]),
        pointer(i[0]), pointer(i[1]), pointer(i[2]),
    )  # fmt: skip
    cap = 0.0
    if measure.kind in (TAIL, SHORTFALL):
        cap = measure.aversion / (1 - measure.parameter if measure.kind == TAIL else 1.0)
    quadratic = Quadratic(
        pointer(v[16]), pointer(memory.matrices[0]), len(memory.losses), pointer(i[3]), pointer(by_scenario[2]),
        loss.penalty, pointer(loss.target), cap == 0 or loss.penalty > 0,
    )  # fmt: skip
    kinks = Kinks(
        cap, pointer(by_scenario[3]), pointer(by_scenario[4]), pointer(by_scenario[5]), pointer(by_scenario[6]),
        pointer(by_scenario[7]), pointer(by_scenario[8]), pointer(memory.chosen),
    )  # fmt: skip
    basis = Directions(
        pointer(i[7, 1:]), variables.features + variables.row_count + 2, pointer(i[4]), pointer(i[5]), pointer(i[6]),
        pointer(memory.directions[0]), pointer(memory.directions[1]), pointer(v[17]),
    )  # fmt: skip
    return State(variables, sample, quadratic, kinks, scratch), basis


@piece
def _solve(
    state: State, basis: Directions, terms: Terms, kind: int, moments: Pointer, z: Pointer, safe: Pointer
) -> tuple[float, float]:
    if state.kinks.cap > 0:
        return objectives.solve_hinge(state, basis, terms, z)
    if kind == VARIANCE:
        return objectives.solve_variance(state, basis, terms, moments, z)
    if kind == DEVIATION:
        return objectives.solve_deviation(state, basis, terms, moments, z)
    return objectives.solve_smooth(state, basis, terms, z, safe)


@entry
def solve_chunk(
    out: Solves, batch: Batch, plan: Plan, program: Program, loss: Loss, starts: Floats, memory: Memory
) -> None:
    """``starts`` holds the first start and one that is safe from ruin. ``out.x`` gets the variables."""
    measure, count, features, width = loss.measure, len(program.feature), len(program.anchor), len(memory.losses)
    is_moments, shared = measure.kind in (VARIANCE, DEVIATION), len(memory.matrices) - 2
    lower, upper, origin = pointer(memory.vectors[14]), pointer(memory.vectors[15]), pointer(memory.vectors[18])
    copy(lower, pointer(program.lower), count)
    copy(upper, pointer(program.upper), count)
    fill(origin, loss.wealth, features)
    memory.indices[7, 0], memory.indices[3, :features] = features, 1
    for j in range(features - 1):
        memory.matrices[0, j * width + j] = 2 * loss.penalty
    moments, every_block = pointer(memory.matrices[1]), plan.blocks[: plan.first_block[1]]

    for item in range(len(out.suspect)):
        if is_moments:  # Measured from one scenario, a constant return has a variance of exactly zero.
            for j in range(features - 1):
                origin[j] = batch.returns[item * batch.item_step + j * batch.asset_step]
        sample = _load(memory, batch, item, every_block[:1], 0, origin, loss.wealth)
        for block in range(shared):
            sample = _load(memory, batch, item, every_block[block : block + 1], plan.block_size, origin, loss.wealth)
            second_moments(pointer(memory.matrices[2 + block]), width, sample)

        spread = 0.0
        for index in range(len(plan.parents)):
            blocks = plan.blocks[plan.first_block[index] : plan.first_block[index + 1]]
            if shared:
                fill(moments, 0.0, features * width)
                for block in blocks:
                    add_multiple(moments, 1 / len(blocks), pointer(memory.matrices[2 + block]), features * width)
            else:
                sample = _load(memory, batch, item, blocks, plan.block_size, origin, loss.wealth)
                if is_moments:
                    second_moments(moments, width, sample)
            z = pointer(memory.solutions[index])
            copy(z, pointer(memory.solutions[plan.parents[index]] if index else starts[0]), count)
            found = _covariances(moments, width, features, origin) if is_moments else spread
            if index == 0 and not is_moments:
                found, extreme = largest_loss(sample)
                if program.feature[-1] == features - 1:  # The best threshold lies between the extreme losses.
                    upper[count - 1] = (
                        program.exposure * extreme + program.most_shift + abs(z[count - 1]) + LEAST_SPREAD
                    )
                    lower[count - 1] = -upper[count - 1]
            if index == 0:
                spread = found + np.abs(program.shift).max() + LEAST_SPREAD
            if not math.isfinite(spread):
                out.statistic[item] = math.nan
                break

            scale = _gradient_scale(measure, loss.penalty, spread)
            terms = Terms(
                measure.mean_weight, measure.aversion, loss.curve, measure.kind == SQUARED_SHORTFALL, spread, scale,
                plan.most_steps,
            )  # fmt: skip
            state, basis = _state(memory, program, loss, sample)
            value, certificate = _solve(state, basis, terms, measure.kind, moments, z, pointer(starts[1]))
            out.converged[item, index] = certificate <= _accepted(measure, loss.curve.exponent, scale, value)
            out.statistic[item, index], out.certificate[item, index] = value + program.constant, certificate
            out.magnitude[item] = scale
        copy(pointer(out.x[item]), pointer(memory.solutions[0]), count)
