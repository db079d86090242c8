"""The Numba kernel for small portfolios and samples: eight replications at once, one in each lane of a vector.

A sample of 30 scenarios is too short to fill vectors, and its solve is mostly branches. Here no lane branches, and
none depends on its neighbours. One Hessian, summed from the blocks' at a common point, serves all of a subsample's
Newton steps. That suits a utility that is nearly quadratic; whatever does not converge goes to the general kernel.
"""

import math
from typing import Any, NamedTuple

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute import simd
from jkengine.compute.addresses import Record
from jkengine.compute.compiled import entry, piece
from jkengine.compute.pointers import copy
from jkengine.compute.simd import LANES, advance, below, load, pointer, select, splat, store
from jkengine.sampling import fused
from jkengine.solvers.batch import Partition, Schedule, Solves
from jkengine.solvers.portfolio.utility import lane_qp
from jkengine.solvers.portfolio.utility.lane_qp import PANEL, Tableau, products
from jkengine.solvers.portfolio.utility.utility_loss import UtilityLoss, may_be_ruinous, terms_from_level, utility_level

_MOST_ASSETS, _MOST_SCENARIOS, _MOST_BLOCKS = 20, 256, 16
_MOST_STEPS = 14
_RIDGE = 1e-7
_AT_CAP = 512 * 2.0**-52
_BUDGET_ROUNDING = 1e-13

_level = simd.lanewise(lambda y, flag: utility_level(y, flag, simd.xp))
_terms = simd.lanewise(
    lambda y, level, exponent, flag, reciprocal: terms_from_level(y, level, exponent, flag, simd.xp, reciprocal),
    outputs=3,
)
_may_be_ruinous = piece(may_be_ruinous)


def suits(dim: int, n: int, partition: Partition) -> bool:
    return dim <= _MOST_ASSETS and n <= _MOST_SCENARIOS and partition.blocks <= _MOST_BLOCKS


class _Work(NamedTuple):
    dim: int
    panels: int
    spacing: int
    """Between assets, in vectors."""
    size: int
    exponent: float
    exponential: float
    penalty: float
    target: Pointer
    returns: Pointer
    relative: Pointer
    slopes: Pointer
    curvatures: Pointer
    weighted: Pointer
    part: Pointer
    gradient: Pointer
    hessian: Pointer
    """The subsample's at the centre, without the penalty."""
    evaluated: Pointer
    """The last point at which the loss was taken."""
    move: Pointer


class _Memory(NamedTuple):
    """All but ``drawn`` and ``scratch`` hold vectors."""

    work: _Work
    table: Tableau
    drawn: Pointer
    drawn_stride: int
    moments: Pointer
    """For each block: its Hessian's rows, its gradient, and its sum of utilities."""
    blocks: int
    centre: Pointer
    solutions: Pointer
    scratch: Pointer


def allocate(loss: UtilityLoss, bounds: Floats, n: int, schedule: Schedule, source: fused.FusedDraws) -> Record:
    def vectors(count: int, length: int) -> Floats:
        return simd.aligned_zeros(count, LANES * length)

    dim, rows, stride = bounds.shape[1], n + PANEL, simd.row_stride(n + LANES)
    panels, blocks = -(-dim // PANEL) * PANEL, n // schedule.block_size
    by_scenario: dict[str, Any] = {name: vectors(1, rows) for name in ("relative", "slopes", "curvatures", "weighted")}
    by_asset: dict[str, Any] = {name: vectors(1, panels) for name in ("part", "gradient", "evaluated", "move")}
    swept: dict[str, Any] = {name: vectors(1, panels) for name in ("gradient", "ones", "is_free", "chosen", "column")}
    work = _Work(
        dim, panels, rows, schedule.block_size, float(loss.exponent), float(loss.exponential), float(loss.penalty),
        loss.target, returns=vectors(panels, rows), hessian=vectors(panels, dim), **by_scenario, **by_asset,
    )  # fmt: skip
    memory = _Memory(
        work,
        Tableau(dim, bounds[0], bounds[1], vectors(panels, dim), **swept),
        drawn=simd.aligned_zeros(LANES * dim, stride),
        drawn_stride=stride,
        moments=vectors(blocks, (dim + 2) * panels),
        blocks=blocks,
        centre=vectors(1, panels),
        solutions=vectors(len(schedule.parents) + 1, dim),
        scratch=simd.aligned_zeros(1, source.scratch_size),
    )
    return Record(memory)


@piece
def _in_lane(work: _Work, vector: Any, lane: int) -> float:
    store(work.weighted, 0, vector)
    return work.weighted[lane]


@piece
def _evaluate_block(work: _Work, block: int, x: Pointer, gradient: Pointer) -> Any:
    """The sum of v. Leaves that of v′·returns in ``gradient``, and each scenario's −v″."""
    returns, length = advance(work.returns, block * work.size * LANES), work.size * LANES
    for row in range(0, length, PANEL * LANES):
        a = b = c = d = splat(0.0)
        for j in range(work.dim):
            weight, start = load(x, j * LANES), advance(returns, j * work.spacing * LANES + row)
            a += weight * load(start, 0)
            b += weight * load(start, LANES)
            c += weight * load(start, 2 * LANES)
            d += weight * load(start, 3 * LANES)
        for offset, y in enumerate((a, b, c, d)):
            store(work.relative, row + offset * LANES, y)
    # Short loops overlap their turns; one long one would not.
    for row in range(0, length, LANES):
        store(work.slopes, row, _level(load(work.relative, row), work.exponential))
    total, reciprocal = splat(0.0), 1 / work.exponent
    for row in range(0, length, LANES):
        utility, slope, curvature = _terms(
            load(work.relative, row), load(work.slopes, row), work.exponent, work.exponential, reciprocal
        )
        total += utility
        store(work.slopes, row, slope)
        store(work.curvatures, row, curvature)
    products(gradient, returns, work.dim, work.spacing, work.slopes, work.size)
    return total


@piece
def _block_moments(work: _Work, block: int, x: Pointer, out: Pointer) -> None:
    """The Hessian's lower triangle, the gradient and the sum at x."""
    row_length, returns = work.panels * LANES, advance(work.returns, block * work.size * LANES)
    store(out, (work.dim + 1) * row_length, _evaluate_block(work, block, x, advance(out, work.dim * row_length)))
    for i in range(work.dim):
        for row in range(0, work.size * LANES, LANES):
            store(work.weighted, row, load(work.curvatures, row) * load(returns, i * work.spacing * LANES + row))
        products(advance(out, i * row_length), returns, i + 1, work.spacing, work.weighted, work.size)


@piece
def _summed(moments: Pointer, spacing: int, blocks: Pointer, count: int, place: int) -> Any:
    total = splat(0.0)
    for member in range(count):
        total += load(moments, blocks[member] * spacing + place)
    return total


@piece
def _penalised(work: _Work, x: Pointer, share: float) -> Any:
    """Turn the summed v′·returns into the loss's gradient at x. Gives the penalty."""
    distance = splat(0.0)
    for j in range(work.dim):
        away = load(x, j * LANES) - work.target[j]
        distance += away * away
        store(work.gradient, j * LANES, 2 * work.penalty * away - share * load(work.gradient, j * LANES))
    return work.penalty * distance


@piece
def _steepest_asset(work: _Work, moments: Pointer, blocks: Pointer, count: int, x: Pointer) -> None:
    """Put all in one asset. From there the active-set method frees fewer weights than from a parent's solution."""
    row_length, steepest, chosen = work.panels * LANES, splat(-math.inf), splat(0.0)
    for j in range(work.dim):
        slope = _summed(moments, (work.dim + 2) * row_length, blocks, count, work.dim * row_length + j * LANES)
        steepest, chosen = simd.maximum(slope, steepest), select(below(steepest, slope), float(j), chosen)
    for j in range(work.dim):
        store(x, j * LANES, simd.equal(chosen, float(j)))


@piece
def _model(
    work: _Work, table: Tableau, moments: Pointer, blocks: Pointer, count: int, centre: Pointer, x: Pointer
) -> Any:
    """A subsample's quadratic model about the centre: its matrix, and its gradient at x. Gives the matrix's scale."""
    dim, row_length, share = work.dim, work.panels * LANES, 1 / (count * work.size)
    spacing, trace = (dim + 2) * row_length, splat(1e-100)
    for i in range(dim):
        for j in range(i + 1):
            entry = share * _summed(moments, spacing, blocks, count, i * row_length + j * LANES)
            store(work.hessian, (i * dim + j) * LANES, entry)
            store(work.hessian, (j * dim + i) * LANES, entry)
        trace += load(work.hessian, (i * dim + i) * LANES)
        store(work.move, i * LANES, load(x, i * LANES) - load(centre, i * LANES))
    products(work.part, work.hessian, dim, dim, work.move, dim)
    scale = 1.0 / (trace * (1 / dim) + 2 * work.penalty)
    for i in range(dim):
        slope = _summed(moments, spacing, blocks, count, dim * row_length + i * LANES)
        store(work.gradient, i * LANES, share * slope - load(work.part, i * LANES))
        # A constant changes no step that keeps the budget, and gives a riskless asset a pivot.
        row = advance(table.matrix, i * dim * LANES)
        for j in range(0, dim * LANES, LANES):
            store(row, j, scale * load(work.hessian, i * dim * LANES + j) + 1.0)
        store(row, i * LANES, load(row, i * LANES) + 2 * work.penalty * scale + _RIDGE)
    _penalised(work, x, 1.0)
    return scale


@piece
def _certificate(table: Tableau, gradient: Pointer, x: Pointer) -> Any:
    """The twin of ``SimplexSet.assess``. It is infinite if rounding has left the budget."""
    multiplier, gap, excess = splat(math.inf), splat(0.0), splat(-1.0)
    for j in range(table.dim):
        can_grow = below(load(x, j * LANES), table.upper[j] - _AT_CAP)
        multiplier = simd.minimum(multiplier, select(can_grow, load(gradient, j * LANES), math.inf))
    for j in range(table.dim):
        reduced, here = load(gradient, j * LANES) - multiplier, load(x, j * LANES)
        gap += simd.maximum(reduced * (here - table.lower[j]), reduced * (here - table.upper[j]))
        excess += here
    return select(below(simd.maximum(excess, 0.0 - excess), _BUDGET_ROUNDING), gap, math.inf)


@piece
def _flattest(work: _Work, least: Any, greatest: Any, short: float) -> Any:
    """A share of the centre's curvature that each scenario keeps at every feasible point."""
    low, high = least - short * (greatest - least), greatest + short * (greatest - least)
    at_low = _terms(low, _level(low, work.exponential), work.exponent, work.exponential, 1 / work.exponent)[2]
    at_high = _terms(high, _level(high, work.exponential), work.exponent, work.exponential, 1 / work.exponent)[2]
    return simd.maximum(at_high, 0.0) / at_low


@piece
def _curved_certificate(work: _Work, table: Tableau, x: Pointer, flattest: Any) -> Any:
    """A certificate of the evaluated point that is quadratic in the Newton step d from there to x.

    The loss lies above its tangent by at least c·eᵀHe/2 ≥ dᵀHe − dᵀHd/2c at a distance e, with c the ``flattest``
    share of H. So the gradient g + Hd proves a bound too. It needs half as many steps as g does.
    """
    for j in range(0, work.dim * LANES, LANES):
        store(work.move, j, load(x, j) - load(work.evaluated, j))
    products(work.part, work.hessian, work.dim, work.dim, work.move, work.dim)
    bend = splat(0.0)
    for j in range(0, work.dim * LANES, LANES):
        change = load(work.part, j) + 2 * work.penalty * load(work.move, j)
        bend += change * load(work.move, j)
        store(work.part, j, load(work.gradient, j) + change)
    return _certificate(table, work.part, work.evaluated) + simd.maximum(bend, 0.0 - bend) / (2.0 * flattest)


@piece
def _minimise(
    work: _Work, table: Tableau, blocks: Pointer, count: int, x: Pointer, scale: Any, accuracy: Any, flattest: Any
) -> tuple[Any, Any, Any]:
    """Newton steps from the model at x. Gives the value, its certificate, and the lanes that did not converge."""
    value, certificate, is_running = splat(0.0), splat(0.0), splat(1.0)
    lane_qp.begin(table, x)
    lane_qp.step(table, x, work.gradient, scale, 1e-3 * accuracy, is_running)
    for _ in range(_MOST_STEPS):
        value = select(is_running, _evaluate(work, blocks, count, x), value)
        certificate = select(is_running, _certificate(table, work.gradient, x), certificate)
        tolerance = accuracy * (1.0 + simd.maximum(work.exponent * value, -work.exponent * value))
        is_running = 1.0 - below(certificate, tolerance)
        if simd.greatest(is_running) == 0:
            break
        copy(work.evaluated, x, work.dim * LANES)
        lane_qp.step(table, x, work.gradient, scale, 1e-3 * tolerance, is_running)
        if simd.greatest(flattest) > 0:
            curved = simd.minimum(_curved_certificate(work, table, x, flattest), certificate)
            certificate = select(is_running, curved, certificate)
            is_running = 1.0 - below(certificate, tolerance)
            if simd.greatest(is_running) == 0:
                break
    return value, certificate, is_running


@piece
def _evaluate(work: _Work, blocks: Pointer, count: int, x: Pointer) -> Any:
    """The loss at x, with its gradient."""
    total, share = _evaluate_block(work, blocks[0], x, work.gradient), 1 / (count * work.size)
    for member in range(1, count):
        total += _evaluate_block(work, blocks[member], x, work.part)
        for j in range(0, work.dim * LANES, LANES):
            store(work.gradient, j, load(work.gradient, j) + load(work.part, j))
    return _penalised(work, x, share) - share * total


@piece
def _load_returns(work: _Work, drawn: Pointer, stride: int, n: int, wealth: float) -> tuple[Any, Any]:
    """ξ/w₀ − 1 with a lane for each replication. Gives the least and the greatest, or NaN."""
    least = greatest = poison = splat(0.0)
    for j in range(work.dim):
        for row in range(n):
            value = (simd.load_spaced(drawn, j * stride + row, work.dim * stride) - wealth) * (1 / wealth)
            store(work.returns, (j * work.spacing + row) * LANES, value)
            least, greatest, poison = simd.minimum(least, value), simd.maximum(greatest, value), poison + value
    return least, greatest + 0.0 * poison


@piece
def _draw_lanes(
    memory: _Memory, ids: Ints, given: Floats, source: fused.FusedDraws, first: int, used: int, n: int
) -> None:
    """Lanes beyond those that are ``used`` repeat the last."""
    dim, stride = memory.work.dim, memory.drawn_stride
    for lane in range(LANES):
        item, drawn = first + min(lane, used - 1), advance(memory.drawn, lane * dim * stride)
        if len(given):
            for row in range(n):
                for j in range(dim):
                    drawn[j * stride + row] = given[item, row, j]
        else:
            fused.draw_scenarios(drawn, stride, source, (ids[item, 0], ids[item, 1]), memory.scratch)


@entry
def solve_lanes(
    out: Solves, ids: Ints, given: Floats, source: fused.FusedDraws, schedule: Schedule, loss: UtilityLoss,
    bounds: Floats, start: Floats, candidate: Floats, record: Pointer,
) -> None:  # fmt: skip
    memory = record[0]
    work, table, centre, solutions, moments = memory.work, memory.table, memory.centre, memory.solutions, memory.moments
    dim, items, blocks, n = len(start), len(out.suspect), memory.blocks, memory.blocks * schedule.block_size
    own_penalty, spacing, is_plain = 0.0, (dim + 2) * work.panels * LANES, True
    for j in range(dim):
        is_plain &= bounds[0, j] == 0 and bounds[1, j] >= 1
        store(solutions, j * LANES, splat(start[j]))
        store(centre, j * LANES, splat(candidate[j] if len(candidate) else start[j]))
        own_penalty += loss.penalty * (candidate[j] - loss.target[j]) ** 2 if len(candidate) else 0.0

    for first in range(0, items, LANES):
        used = min(LANES, items - first)
        _draw_lanes(memory, ids, given, source, first, used, n)
        least, greatest = _load_returns(work, memory.drawn, memory.drawn_stride, n, loss.wealth)
        magnitude = simd.maximum(0.0 - least, greatest) + 2 * loss.penalty
        flattest = _flattest(work, least, greatest, loss.short)
        for lane in range(used):
            low, high = _in_lane(work, least, lane), _in_lane(work, greatest, lane)
            out.suspect[first + lane] = _may_be_ruinous(low, high, loss.short, loss.exponential)
            out.magnitude[first + lane] = _in_lane(work, magnitude, lane)
        for block in range(blocks):
            _block_moments(work, block, centre, advance(moments, block * spacing))

        for index in range(len(schedule.parents)):
            members = advance(pointer(schedule.blocks), schedule.first_block[index])
            count = schedule.first_block[index + 1] - schedule.first_block[index]
            x = advance(solutions, (index + 1) * dim * LANES)
            if is_plain:
                _steepest_asset(work, moments, members, count, x)
            else:
                copy(x, advance(solutions, (schedule.parents[index] + 1) * dim * LANES), dim * LANES)
            scale = _model(work, table, moments, members, count, centre, x)
            # Where the solution itself is wanted, it gets the further digits that the gradient's own bound asks for.
            curvature = flattest if index or len(candidate) else splat(0.0)
            value, certificate, is_running = _minimise(
                work, table, members, count, x, scale, loss.rtol * magnitude, curvature
            )
            if len(candidate):
                utilities = _summed(moments, spacing, members, count, (dim + 1) * work.panels * LANES)
                value -= own_penalty - utilities / float(count * schedule.block_size)
            for lane in range(used):
                out.statistic[first + lane, index] = _in_lane(work, value, lane)
                out.certificate[first + lane, index] = _in_lane(work, certificate, lane)
                out.converged[first + lane, index] = _in_lane(work, is_running, lane) == 0
        for lane in range(used):
            for j in range(dim):
                out.x[first + lane, j] = solutions[(dim + j) * LANES + lane]
