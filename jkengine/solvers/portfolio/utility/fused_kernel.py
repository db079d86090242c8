"""The Numba kernel of a portfolio: draw a replication and solve all its subsamples while it is in cache.

Where samples are larger than the table that they are drawn from, a subsample is the table with counts as weights.
"""

import math
from typing import NamedTuple

import numpy as np

from jkengine._types import Floats, Ints, Pointer, ReplicationIds, ScenarioBatch
from jkengine.compute import simd
from jkengine.compute.addresses import Record
from jkengine.compute.compiled import entry, is_worth_waiting_for, piece
from jkengine.compute.pointers import copy
from jkengine.compute.simd import LANES, advance, load, pointer, splat, store
from jkengine.sampling import fused, host
from jkengine.sampling.samplers import Design
from jkengine.sampling.transforms import Transform
from jkengine.solvers.batch import HostKernel, Job, Partition, Schedule, Solves, Units
from jkengine.solvers.portfolio.utility import lane_kernel
from jkengine.solvers.portfolio.utility import working_set_newton as newton
from jkengine.solvers.portfolio.utility.simplex_qp import StepProgram
from jkengine.solvers.portfolio.utility.utility_loss import Control, UtilityLoss, may_be_ruinous
from jkengine.solvers.portfolio.utility.working_set_newton import Objective, Sample, Workspace

MAX_ITERATIONS = 1_000
_DUST = 1e-14
_NUMBERS_A_CALL = 4_000_000
_NUMBERS_BEFORE_LANES = 5e6
"""So many count as a second without that kernel, so that one fit does not compile it and any sweep does."""
_may_be_ruinous = piece(may_be_ruinous)


class _Runs(NamedTuple):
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
    objective: Objective
    work: Workspace
    qp: StepProgram
    sample: Sample
    """It has no tiles: each subsample lays its own."""
    baseline: Pointer
    """The candidate's loss in each scenario."""
    parents_terms: Pointer
    """The whole sample leaves its terms in the first three rows, and the groups in the next three."""
    solutions: Pointer
    last_slot: int
    scratch: Pointer
    table_rows: int
    """Zero, unless a subsample is a table with counts as weights."""
    picks: Pointer
    """Each scenario's row of that table."""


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


@piece
def _load(memory: _Memory, rows: Pointer, count: int) -> None:
    dim, returns, stride = memory.objective.dim, memory.sample.returns, memory.sample.stride
    for row in range(count):
        for j in range(dim):
            returns[j * stride + row] = rows[row * dim + j]


@piece
def _subsample(memory: _Memory, runs: _Runs, index: int) -> Sample:
    (returns, stride, offsets, weights, _), size = memory.sample, runs.sizes[index]
    first, last, ends = runs.first_run[index], runs.first_run[index + 1], pointer(runs.runs)
    if memory.table_rows:
        tiles = _count_tiles(offsets, weights, ends, first, last, size, memory.picks, memory.table_rows)
    else:
        tiles = _lay_tiles(offsets, weights, ends, first, last, size)
    return Sample(returns, stride, offsets, weights, tiles)


@piece
def _solve_replication(
    out: Solves, item: int, memory: _Memory, runs: _Runs, candidate: Floats, control: Control, own_penalty: float
) -> None:
    """Every subsample of the loaded returns. ``own_penalty`` is the candidate's."""
    objective, work, dim, stride = memory.objective, memory.work, memory.objective.dim, memory.sample.stride
    value, starts_at_candidate = 0.0, len(candidate) > 0
    for j in range(len(candidate)):
        starts_at_candidate &= candidate[j] == memory.solutions[j]
    for index in range(len(runs.sizes)):
        sample, x = _subsample(memory, runs, index), advance(memory.solutions, runs.store_slot[index] * dim)
        correction = newton.tilt(objective, sample, work, control, candidate) if len(control.means) else 0.0
        if index == 0 and len(candidate):
            value = newton.evaluate(objective, sample, work, pointer(candidate))
            for row in range(0, sample.tiles * LANES, LANES):
                store(memory.baseline, row, own_penalty - load(work.utilities, row))
        copy(x, advance(memory.solutions, runs.start_slot[index] * dim), dim)
        if index and not memory.table_rows:
            terms = advance(memory.parents_terms, 3 * stride * (runs.start_slot[index] > 1))
            value = newton.inherit(objective, sample, work, x, terms)
        elif index or not starts_at_candidate:
            value = newton.evaluate(objective, sample, work, x)
        value, out.certificate[item, index], out.converged[item, index] = newton.minimise(
            objective, sample, work, memory.qp, x, value, out.magnitude[item], runs.max_iterations
        )
        if runs.store_slot[index] < memory.last_slot and not memory.table_rows:
            newton.bequeath(sample, work, advance(memory.parents_terms, 3 * stride * (index > 0)), runs.sizes[index])
        reference = splat(0.0)
        for tile in range(sample.tiles):
            reference += load(sample.weights, tile * LANES) * load(memory.baseline, sample.offsets[tile])
        out.statistic[item, index] = value + correction - simd.total(reference)
        if index == 0:
            copy(advance(pointer(out.x), item * dim), x, dim)


@entry
def _solve_chunk(
    out: Solves, ids: Ints, given: Floats, source: fused.FusedDraws, runs: _Runs, loss: UtilityLoss, candidate: Floats,
    control: Control, record: Pointer,
) -> None:  # fmt: skip
    memory, least, greatest = record[0], 0.0, 0.0
    dim, returns, stride = memory.objective.dim, memory.sample.returns, memory.sample.stride
    own_penalty = newton.penalty_at(memory.objective, pointer(candidate)) if len(candidate) else 0.0
    if memory.table_rows:
        _load(memory, pointer(source.recipe.rows), memory.table_rows)
        least, greatest = _relative_returns(returns, stride, dim, memory.table_rows, loss.wealth)
    for item in range(len(out.suspect)):
        if memory.table_rows:
            fused.draw_picks(memory.picks, source, (ids[item, 0], ids[item, 1]), memory.scratch)
        else:
            if len(given):
                _load(memory, advance(pointer(given), item * runs.n * dim), runs.n)
            else:
                fused.draw_scenarios(returns, stride, source, (ids[item, 0], ids[item, 1]), memory.scratch)
            least, greatest = _relative_returns(returns, stride, dim, runs.n, loss.wealth)
        out.suspect[item] = _may_be_ruinous(least, greatest, loss.short, loss.exponential)
        out.magnitude[item] = max(-least, greatest) + 2 * loss.penalty
        _solve_replication(out, item, memory, runs, candidate, control, own_penalty)
        for index in range(0 if math.isfinite(greatest) else len(runs.sizes)):
            out.statistic[item, index] = math.nan


def _runs(n: int, partition: Partition) -> _Runs:
    size, blocks, first_block, parents = partition.schedule(n)
    opens = np.diff(blocks, prepend=-2) != 1
    opens[first_block[:-1]] = True
    runs = np.stack([blocks[opens], blocks[np.roll(opens, -1)] + 1], axis=1) * size
    # Only parents keep their solutions; all others share the last slot.
    kept, start_slot = np.unique(parents, return_inverse=True)
    store_slot = np.full(len(start_slot), len(kept))
    store_slot[kept[1:]] = np.arange(1, len(kept))
    first_run = np.cumsum(np.append(0, opens))[first_block]
    return _Runs(n, runs, first_run, np.diff(first_block) * size, start_slot, store_slot, MAX_ITERATIONS)


def _stride_and_tiles(held: int, blocks: int) -> tuple[int, int]:
    return simd.row_stride(held + LANES), held // LANES + blocks + 2


def _allocate(
    loss: UtilityLoss,
    bounds: Floats,
    start: Floats,
    runs: _Runs,
    source: fused.FusedDraws,
    table_rows: int,
    blocks: int,
) -> Record:
    dim, (stride, tiles) = len(start), _stride_and_tiles(table_rows or runs.n, blocks)
    weights, baseline, utilities, slopes, curvatures = simd.aligned_zeros(5, tiles * LANES)
    linear, gradient, trial, step_gradient, x, lower, upper, step = np.zeros((8, dim))
    held_assets, working, free = np.empty((3, dim + 1), np.int64)
    numbers = map(float, (loss.exponent, loss.exponential, loss.penalty, loss.rtol))
    memory = _Memory(
        Objective(dim, *numbers, loss.target, bounds[0], bounds[1], linear),  # type: ignore[call-arg]
        Workspace(utilities, slopes, curvatures, gradient, trial, held_assets, working),
        StepProgram(np.empty(dim * dim), step_gradient, x, lower, upper, np.empty(dim * dim), step, free),
        Sample(simd.aligned_zeros(dim, stride), stride, np.empty(tiles, np.int64), weights, tiles=0),
        baseline=baseline,
        parents_terms=simd.aligned_zeros(6, stride),
        solutions=np.tile(start, (runs.store_slot.max() + 1, 1)),
        last_slot=runs.store_slot.max(),
        scratch=simd.aligned_zeros(1, source.scratch_size),
        table_rows=table_rows,
        picks=np.empty(runs.n if table_rows else 0, np.int64),
    )
    return Record(memory)


def _pays_to_count(job: Job, source: fused.FusedDraws, loss: UtilityLoss) -> bool:
    """Only where every row is safe and equally likely: a row that was not drawn must not matter."""
    recipe = source.recipe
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
    n, dim, runs = job.design.n, len(start), _runs(job.design.n, job.partition)
    source = fused.FusedDraws.of(transform, job.design, job.stream) or fused.FusedDraws.none(dim)
    is_fused, held, picks, work = source.recipe.periods > 0, n, 0, n * max(dim, transform.width) * job.partition.passes
    if _pays_to_count(job, source, loss):
        held, picks = len(source.recipe.rows), n
        work = n * job.partition.passes + held * dim * len(runs.sizes)
        # Every sample's solution is near the table's.
        whole = Job(Design(held), Partition.whole(), None, None, job.backend, job.dtype)
        start = portfolio_kernel(whole, transform, loss, bounds, start, units).run(source.recipe.rows[None]).x[0]
    candidate = np.array([] if job.candidate is None else job.candidate)
    offset, gain = units.of_statistic(job)
    in_lanes = is_gentle and control is None and not picks and lane_kernel.suits(dim, n, job.partition)
    in_lanes = in_lanes and is_worth_waiting_for(lane_kernel.solve_lanes, job.count * work / _NUMBERS_BEFORE_LANES)
    schedule = job.partition.schedule(n) if in_lanes else None

    def one_by_one(ids: Ints, given: Floats) -> Solves:
        memory = _allocate(loss, bounds, start, runs, source, held if picks else 0, job.partition.blocks)
        out = Solves.blank(len(ids) or len(given), len(runs.sizes), dim)
        _solve_chunk(out, ids, given, source, runs, loss, candidate, control or Control.none(), memory)
        return out

    def eight_at_once(ids: Ints, given: Floats, lanes: Schedule) -> Solves:
        out = Solves.blank(len(ids) or len(given), len(runs.sizes), dim)
        memory = lane_kernel.allocate(loss, bounds, n, lanes, source)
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
        out = eight_at_once(ids, given, schedule) if schedule else one_by_one(ids, given)
        return out._replace(
            statistic=offset + gain * out.statistic,
            certificate=abs(gain) * out.certificate,
            magnitude=abs(gain) * out.magnitude,
        )

    stride, tiles = _stride_and_tiles(held, job.partition.blocks)
    general = (dim + 6) * stride + 6 * tiles * LANES + 2 * dim * dim + picks + source.scratch_size
    return HostKernel(
        run=run,
        backend="numba",
        fixed_bytes=8 * general,  # The lanes take at most a megabyte or two more, whatever the job.
        bytes_each=8 * (5 * len(runs.sizes) + dim + (0 if is_fused else n * (2 * dim + 3 * transform.width))),
        chunk=max(1, int(_NUMBERS_A_CALL / (1 if is_fused else 16) / (work / 3))),
        threads=True,
    )
