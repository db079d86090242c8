"""The Numba kernel of a portfolio: draw a replication and solve all its subsamples while it is in cache.

Where samples are larger than the table that they are drawn from, a subsample is the table with counts as weights.
"""

import math
from typing import NamedTuple

import numpy as np

from jkengine._types import Floats, Ints, Pointer, ReplicationIds, ScenarioBatch
from jkengine.compute import simd
from jkengine.compute.compiled import entry, piece
from jkengine.compute.simd import LANES, advance, load, pointer, splat, store
from jkengine.sampling import fused, host
from jkengine.sampling.samplers import Design
from jkengine.sampling.transforms import Transform
from jkengine.solvers.batch import HostKernel, Job, Partition, Solves, Units
from jkengine.solvers.portfolio import active_set, lane_kernel
from jkengine.solvers.portfolio.active_set import Objective, Sample, Workspace
from jkengine.solvers.portfolio.simplex_qp import StepProgram
from jkengine.solvers.portfolio.utility_loss import Control, UtilityLoss, may_be_ruinous

MAX_ITERATIONS = 1_000
_DUST = 1e-14
_NUMBERS_A_CALL = 4_000_000
_may_be_ruinous = piece(may_be_ruinous)


class _Plan(NamedTuple):
    """The subsamples as runs of consecutive scenarios, in the order of solving."""

    n: int
    runs: Ints
    """Rows of (start, stop)."""
    first_run: Ints
    sizes: Ints
    start_slot: Ints
    """The stored solution that each solve starts from. Slot 0 holds the first start."""
    store_slot: Ints
    max_iterations: int


class _Memory(NamedTuple):
    returns: Floats
    terms: Floats
    lanes: Floats
    offsets: Ints
    vectors: Floats
    indices: Ints
    matrices: Floats
    solutions: Floats
    scratch: Floats
    picks: Ints
    """Each scenario's row of the table. Empty unless rows are counted."""


@piece
def _relative_returns(returns: Pointer, stride: int, dim: int, n: int, wealth: float) -> tuple[float, float]:
    """ξ/w₀ − 1 in place, with zeros after the last scenario. Returns the least and the greatest, or NaN."""
    least = greatest = poison = splat(0.0)
    for j in range(dim):
        for row in range(0, stride, LANES):
            value = simd.first_lanes(float(n - row), (load(returns, j * stride + row) - wealth) * (1 / wealth))
            store(returns, j * stride + row, value)
            least = simd.minimum(least, value)
            greatest = simd.maximum(greatest, value)
            poison = poison + value
    return simd.least(least), simd.greatest(greatest) + 0 * simd.total(poison)


@piece
def _lay_tiles(offsets: Pointer, weights: Pointer, runs: Pointer, first: int, last: int, size: int) -> int:
    tiles = 0
    for run in range(first, last):
        start, stop = runs[2 * run], runs[2 * run + 1]
        for row in range(start, stop, LANES):
            offsets[tiles] = row
            store(weights, tiles * LANES, simd.first_lanes(float(stop - row), 1 / size))
            tiles += 1
    return tiles


@piece
def _count_tiles(
    offsets: Pointer, weights: Pointer, runs: Pointer, first: int, last: int, size: int, picks: Pointer, rows: int
) -> int:
    tiles = (rows + LANES - 1) // LANES
    for tile in range(tiles):
        offsets[tile] = tile * LANES
        store(weights, tile * LANES, splat(0.0))
    for run in range(first, last):
        for scenario in range(runs[2 * run], runs[2 * run + 1]):
            weights[picks[scenario]] += 1.0
    for lane in range(0, tiles * LANES, LANES):
        store(weights, lane, load(weights, lane) * (1 / size))
    return tiles


@entry
def _solve_chunk(
    out: Solves, ids: Ints, given: Floats, source: fused.Source, plan: _Plan,
    loss: UtilityLoss, bounds: Floats, candidate: Floats, control: Control, memory: _Memory,
) -> None:  # fmt: skip
    dim, stride = memory.returns.shape
    lanes, vectors, indices = memory.lanes, memory.vectors, memory.indices
    returns, offsets, weights, baseline = (
        pointer(memory.returns), pointer(memory.offsets), pointer(lanes[0]), pointer(lanes[1]),
    )  # fmt: skip
    objective = Objective(
        dim, loss.exponent, loss.exponential, loss.penalty, loss.rtol,
        pointer(loss.target), pointer(bounds[0]), pointer(bounds[1]), pointer(vectors[7]),
    )  # fmt: skip
    work = Workspace(
        pointer(lanes[2]), pointer(lanes[3]), pointer(lanes[4]),
        pointer(vectors[0]), pointer(vectors[1]), pointer(indices[0]), pointer(indices[1]),
    )  # fmt: skip
    qp = StepProgram(
        pointer(memory.matrices[0]), pointer(vectors[2]), pointer(vectors[3]), pointer(vectors[4]),
        pointer(vectors[5]), pointer(memory.matrices[1]), pointer(vectors[6]), pointer(indices[2]),
    )  # fmt: skip
    solutions, runs = pointer(memory.solutions), pointer(plan.runs)
    terms, last_slot = pointer(memory.terms), len(memory.solutions) - 1
    vectors[7] = 0.0
    candidate_penalty = active_set.penalty_at(objective, pointer(candidate)) if len(candidate) else 0.0
    starts_at_candidate = len(candidate) > 0
    for j in range(len(candidate)):
        starts_at_candidate &= candidate[j] == solutions[j]

    counted, picks, table_rows = len(memory.picks) > 0, pointer(memory.picks), len(source.plan.rows)
    least = greatest = 0.0
    if counted:
        for row in range(table_rows):
            for j in range(dim):
                returns[j * stride + row] = source.plan.rows[row, j]
        least, greatest = _relative_returns(returns, stride, dim, table_rows, loss.wealth)

    for item in range(len(out.suspect)):
        if counted:
            fused.draw_picks(picks, source, (ids[item, 0], ids[item, 1]), pointer(memory.scratch))
        elif len(given):
            for row in range(plan.n):
                for j in range(dim):
                    returns[j * stride + row] = given[item, row, j]
        else:
            pair = (ids[item, 0], ids[item, 1])
            fused.draw_scenarios(returns, stride, source, pair, pointer(memory.scratch))
        if not counted:
            least, greatest = _relative_returns(returns, stride, dim, plan.n, loss.wealth)
        out.suspect[item] = _may_be_ruinous(least, greatest, loss.short, loss.exponential)
        scale = max(-least, greatest) + 2 * loss.penalty
        out.magnitude[item] = scale

        value = 0.0
        for index in range(len(plan.sizes)):
            first, last = plan.first_run[index], plan.first_run[index + 1]
            if counted:
                tiles = _count_tiles(offsets, weights, runs, first, last, plan.sizes[index], picks, table_rows)
            else:
                tiles = _lay_tiles(offsets, weights, runs, first, last, plan.sizes[index])
            sample = Sample(returns, stride, offsets, weights, tiles)
            correction = active_set.tilt(objective, sample, work, control, candidate) if len(control.means) else 0.0
            if index == 0 and len(candidate):
                value = active_set.evaluate(objective, sample, work, pointer(candidate))
                for row in range(0, sample.tiles * LANES, LANES):
                    store(baseline, row, candidate_penalty - load(work.utilities, row))
            x = advance(solutions, plan.store_slot[index] * dim)
            for j in range(dim):
                x[j] = solutions[plan.start_slot[index] * dim + j]
            # The whole sample leaves its terms in the first three rows, and the groups in the next three.
            if index and not counted:
                value = active_set.inherit(
                    objective, sample, work, x, advance(terms, 3 * stride * (plan.start_slot[index] > 1))
                )
            elif index or not starts_at_candidate:
                value = active_set.evaluate(objective, sample, work, x)
            value, certificate, converged = active_set.minimise(
                objective, sample, work, qp, x, value, scale, plan.max_iterations
            )
            if plan.store_slot[index] < last_slot and not counted:
                active_set.bequeath(sample, work, advance(terms, 3 * stride * (index > 0)), plan.sizes[index])
            reference = splat(0.0)
            for tile in range(sample.tiles):
                reference += load(weights, tile * LANES) * load(baseline, offsets[tile])
            out.statistic[item, index] = (
                value + correction - simd.total(reference) if math.isfinite(greatest) else math.nan
            )
            out.certificate[item, index], out.converged[item, index] = certificate, converged
            if index == 0:
                for j in range(dim):
                    out.x[item, j] = x[j]


def _plan(n: int, partition: Partition) -> _Plan:
    block = n // partition.blocks
    runs, counts, sizes, parents, above = [], [], [], [np.array([-1])], 0
    for depth, level in enumerate(partition.levels):
        breaks = np.diff(level, axis=1) != 1
        opens, closes = (np.pad(breaks, ((0, 0), side), constant_values=True) for side in ((1, 0), (0, 1)))
        runs.append(np.stack([level[opens], level[closes] + 1], axis=1) * block)
        counts.append(opens.sum(axis=1))
        sizes.append(np.full(len(level), level.shape[1] * block))
        if depth:
            parents.append(above + partition.parents(depth))
            above += len(partition.levels[depth - 1])
    # Only parents keep their solutions; all others share the last slot.
    kept, start_slot = np.unique(np.concatenate(parents), return_inverse=True)
    store_slot = np.full(len(start_slot), len(kept))
    store_slot[kept[1:]] = np.arange(1, len(kept))
    first_run = np.concatenate([[0], np.cumsum(np.concatenate(counts))])
    return _Plan(n, np.concatenate(runs), first_run, np.concatenate(sizes), start_slot, store_slot, MAX_ITERATIONS)


def _pays_to_count(job: Job, source: fused.Source, loss: UtilityLoss) -> bool:
    """Only where every row is safe and equally likely: a row that was not drawn must not matter."""
    recipe = source.plan
    if not len(recipe.rows) or len(recipe.thresholds) or recipe.periods > 1:
        return False
    least, greatest = min(recipe.rows.min() / loss.wealth - 1, 0), max(recipe.rows.max() / loss.wealth - 1, 0)
    fewer = len(recipe.rows) * len(job.partition.subsamples) <= job.design.n * job.partition.passes
    return fewer and not may_be_ruinous(least, greatest, loss.short, loss.exponential)


def portfolio_kernel(
    job: Job, transform: Transform, loss: UtilityLoss, bounds: Floats, start: Floats, units: Units,
    control: Control | None = None, is_gentle: bool = False,
) -> HostKernel:  # fmt: skip
    """``bounds`` has shape (2, assets). ``is_gentle`` says that the utility is nearly quadratic over the returns."""
    n, dim, plan = job.design.n, len(start), _plan(job.design.n, job.partition)
    source = fused.Source.of(transform, job.design, job.stream) or fused.Source.none(dim)
    is_fused, held, picks, work = source.plan.periods > 0, n, 0, n * max(dim, transform.width) * job.partition.passes
    if _pays_to_count(job, source, loss):
        held, picks = len(source.plan.rows), n
        work = n * job.partition.passes + held * dim * len(plan.sizes)
        # Every sample's solution is near the table's.
        whole = Job(Design(held), Partition.whole(), None, None, job.backend, job.dtype)
        start = portfolio_kernel(whole, transform, loss, bounds, start, units).run(source.plan.rows[None]).x[0]
    # An odd number of cache lines a row, so that rows do not compete for one cache set.
    stride = simd.padded(held + LANES) | LANES
    tiles = held // LANES + job.partition.blocks + 2
    candidate = np.array([] if job.candidate is None else job.candidate)
    offset, gain = units.of_statistic(job)
    in_lanes = is_gentle and control is None and not picks and lane_kernel.suits(dim, n, job.partition)
    lane_plan = lane_kernel.Plan.of(n, job.partition) if in_lanes else None
    lane_shapes = lane_kernel.Memory.shapes(dim, n, lane_plan, source) if lane_plan else []

    def one_by_one(ids: Ints, given: Floats) -> Solves:
        memory = _Memory(
            returns=simd.aligned_zeros(dim, stride),
            terms=simd.aligned_zeros(6, stride),
            lanes=simd.aligned_zeros(5, tiles * LANES),
            offsets=np.empty(tiles, np.int64),
            vectors=np.empty((8, dim)),
            indices=np.empty((3, dim + 1), np.int64),
            matrices=np.empty((2, dim * dim)),
            solutions=np.tile(start, (plan.store_slot.max() + 1, 1)),
            scratch=simd.aligned_zeros(1, source.scratch_size),
            picks=np.empty(picks, np.int64),
        )
        out = Solves.blank(len(ids) or len(given), len(plan.sizes), dim)
        _solve_chunk(out, ids, given, source, plan, loss, bounds, candidate, control or Control.none(), memory)
        return out

    def eight_at_once(ids: Ints, given: Floats, lanes: lane_kernel.Plan) -> Solves:
        out = Solves.blank(len(ids) or len(given), len(plan.sizes), dim)
        memory = lane_kernel.Memory(*(simd.aligned_zeros(*shape) for shape in lane_shapes))
        lane_kernel.solve_lanes(out, ids, given, source, lanes, loss, bounds, np.array(start), candidate, memory)
        for bound in bounds:  # Rounding leaves dust on a weight that is free but sits at its bound.
            np.copyto(out.x, bound, where=np.abs(out.x - bound) < _DUST)
        if (is_left := out.suspect | ~out.converged.all(axis=1)).any():
            rest = one_by_one(ids[is_left] if len(ids) else ids, given[is_left] if len(given) else given)
            for own, better in zip(out, rest, strict=True):
                if own is not None:
                    own[is_left] = better
        return out

    def run(items: ReplicationIds | ScenarioBatch) -> Solves:
        ids, given = np.empty((0, 2), np.int64), np.empty((0, 0, 0))
        if is_fused:
            ids = np.array(items)
        else:
            drawn = items if job.stream is None else host.draw(transform, job.stream, job.design, np.asarray(items))
            given = np.array(drawn, order="C")
        out = eight_at_once(ids, given, lane_plan) if lane_plan else one_by_one(ids, given)
        return out._replace(
            statistic=offset + gain * out.statistic,
            certificate=abs(gain) * out.certificate,
            magnitude=abs(gain) * out.magnitude,
        )

    general = (dim + 6) * stride + 6 * tiles * LANES + 2 * dim * dim + picks + source.scratch_size
    return HostKernel(
        run=run,
        backend="numba",
        fixed_bytes=8 * general,  # The lanes take at most a megabyte or two more, whatever the job.
        bytes_each=8 * (5 * len(plan.sizes) + dim + (0 if is_fused else n * (2 * dim + 3 * transform.width))),
        chunk=max(1, int(_NUMBERS_A_CALL / (1 if is_fused else 16) / (work / 3))),
        threads=True,
    )
