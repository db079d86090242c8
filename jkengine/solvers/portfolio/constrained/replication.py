"""The Numba entry: every subsample of every replication in a chunk, each from its parent's solution."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute.compiled import entry, piece
from jkengine.compute.pointers import add_multiple, copy, fill
from jkengine.compute.simd import LANES, advance, pointer
from jkengine.solvers.batch import Schedule, Solves
from jkengine.solvers.portfolio.constrained import objectives
from jkengine.solvers.portfolio.constrained.branching import Solve, as_it_is, searching
from jkengine.solvers.portfolio.constrained.objectives import Terms
from jkengine.solvers.portfolio.constrained.program import SegmentProgram
from jkengine.solvers.portfolio.constrained.sample import Sample, StridedReturns, gather, largest_loss, second_moments
from jkengine.solvers.portfolio.constrained.scale import LEAST_SPREAD, accepted, gradient_scale
from jkengine.solvers.portfolio.constrained.state import State, Variables
from jkengine.solvers.portfolio.constrained.workspace import Workspace
from jkengine.solvers.portfolio.loss import Loss
from jkengine.solvers.risk_measure import DEVIATION, SQUARED_SHORTFALL, VARIANCE, Measure

_gradient_scale, _accepted = piece(gradient_scale), piece(accepted)


class Batch(NamedTuple):
    """Gross returns in any layout. With ``picks`` they are one table, and a replication is the rows that it picks."""

    returns: Floats
    item_step: int
    asset_step: int
    scenario_step: int
    picks: Ints
    chances: Floats
    """Of the scenarios, where they are not equal. Otherwise empty."""


@piece
def _load(work: Workspace, batch: Batch, item: int, blocks: Ints, size: int, wealth: float) -> Sample:
    """These blocks of a replication as the sample. A row that was picked twice counts once, with more weight."""
    empty, chosen, counts = work.state.sample, work.state.kinks.partners, work.counts
    count, share, weights = 0, 1 / (len(blocks) * size), empty.weights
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
    sample = Sample(empty.losses, empty.stride, empty.features, weights, count, (count + LANES - 1) // LANES * LANES)
    source = StridedReturns(
        advance(pointer(batch.returns), item * batch.item_step), batch.asset_step, batch.scenario_step
    )
    gather(sample, source, chosen, work.origin, wealth)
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
def _start_moments(work: Workspace, batch: Batch, item: int, schedule: Schedule, wealth: float) -> None:
    """Measured from one scenario, a constant return has a variance of exactly zero."""
    width = work.state.quadratic.width
    for j in range(work.state.variables.features - 1):
        work.origin[j] = batch.returns[item * batch.item_step + j * batch.asset_step]
    for block in range(work.shared_blocks):
        sample = _load(work, batch, item, schedule.blocks[block : block + 1], schedule.block_size, wealth)
        second_moments(advance(work.block_moments, block * width * width), width, sample)


@piece
def _spread_and_threshold(variables: Variables, sample: Sample, program: SegmentProgram, z: Pointer) -> float:
    """Gives the usual size of a loss, and bounds any threshold: the best one lies between the extreme losses."""
    (spread, extreme), last = largest_loss(sample), variables.size - 1
    if variables.feature[last] == variables.features - 1:
        variables.upper[last] = program.exposure * extreme + program.most_shift + abs(z[last]) + LEAST_SPREAD
        variables.lower[last] = -variables.upper[last]
    return spread


def chunk_solver(measure: Measure, branches: bool = False) -> Callable[..., None]:
    """A kernel holds one shape of objective, so that a job compiles no other."""
    by_moments = {VARIANCE: objectives.solve_variance, DEVIATION: objectives.solve_deviation}
    by_scenarios = objectives.solve_hinge if measure.hinge_slope > 0 else objectives.solve_smooth
    return _kernel(by_moments.get(measure.kind, by_scenarios), measure.kind in by_moments, branches)


@functools.cache
def _kernel(convex: Solve, is_moments: bool, branches: bool) -> Callable[..., None]:
    solve = (searching if branches else as_it_is)(convex, is_moments)

    def solve_chunk(
        out: Solves, batch: Batch, schedule: Schedule, program: SegmentProgram, loss: Loss, starts: Floats,
        most_steps: int, workspace: Pointer, tree: Pointer | None,
    ) -> None:  # fmt: skip
        """``starts`` holds the first start and one that is safe from ruin. ``out.x`` gets the variables."""
        work, measure, count, features = workspace[0], loss.measure, len(program.feature), len(program.anchor)
        (variables, sample, quadratic, kinks, scratch), moments = work.state, work.moments
        width = quadratic.width
        for item in range(len(out.suspect)):
            if is_moments:
                _start_moments(work, batch, item, schedule, loss.wealth)
            spread = 0.0
            for index in range(len(schedule.parents)):
                blocks = schedule.blocks[schedule.first_block[index] : schedule.first_block[index + 1]]
                if is_moments and work.shared_blocks:
                    fill(moments, 0.0, features * width)
                    for block in blocks:
                        own = advance(work.block_moments, block * width * width)
                        add_multiple(moments, 1 / len(blocks), own, features * width)
                else:
                    sample = _load(work, batch, item, blocks, schedule.block_size, loss.wealth)
                    if is_moments:
                        second_moments(moments, width, sample)
                z = advance(work.solutions, index * count)
                copy(z, advance(work.solutions, schedule.parents[index] * count) if index else pointer(starts), count)
                found = _covariances(moments, width, features, work.origin) if is_moments else spread
                if index == 0:
                    found = found if is_moments else _spread_and_threshold(variables, sample, program, z)
                    spread = found + program.steepest_shift + LEAST_SPREAD
                if not math.isfinite(spread):
                    out.statistic[item, :] = math.nan
                    break

                scale = _gradient_scale(measure, loss.penalty, spread)
                terms = Terms(
                    measure.mean_weight, measure.aversion, loss.curve, measure.kind == SQUARED_SHORTFALL, spread, scale,
                    most_steps,
                )  # fmt: skip
                state, safe = State(variables, sample, quadratic, kinks, scratch), advance(pointer(starts), count)
                value, certificate = solve(state, work.basis, terms, z, moments if is_moments else safe, tree)
                out.converged[item, index] = certificate <= _accepted(measure, loss.curve.exponent, scale, value)
                out.statistic[item, index], out.certificate[item, index] = value + program.constant, certificate
                out.magnitude[item] = scale
            copy(advance(pointer(out.x), item * count), work.solutions, count)

    return entry(solve_chunk, variant=f"{solve.__name__}_{convex.__name__}")
