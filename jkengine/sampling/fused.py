"""Sampling inside Numba kernels. Scenarios are stored one coordinate a row, ``stride`` apart."""

from typing import Any, NamedTuple

import numpy as np

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute import elementary, simd
from jkengine.compute.compiled import entry, piece
from jkengine.compute.simd import LANES, advance, load, pointer, splat, store
from jkengine.sampling import transforms
from jkengine.sampling.stream import Stream, uniform_pair

_ROWS_AT_ONCE = 4
_RADIAL_RANGE, _CENTRAL = transforms.RADIAL_RANGE, elementary.CENTRAL

_uniform_pairs = simd.lanewise(
    lambda key0, key1, row, slot, replication, repetition: uniform_pair(
        key0, key1, row + row.positions(), slot, replication, repetition
    ),
    outputs=2,
)
_central_quantile = simd.lanewise(lambda u: elementary.central_quantile(u))
_with_tails = simd.lanewise(
    lambda u, central: simd.xp.where(4.0 * u * (1.0 - u) > _CENTRAL, central, elementary.normal_quantile(u, simd.xp))
)


class Recipe(NamedTuple):
    """A transform in the flat form that the kernels take. It is a table if ``rows`` has any."""

    dim: int
    width: int
    periods: int
    exponentiate: bool
    mean: Floats
    panels: Floats
    """The factor, four rows at a time: shape (panels, rank, 4)."""
    panel_lengths: Ints
    """Columns up to each panel's last nonzero one."""
    radial: Floats
    rows: Floats
    thresholds: Floats


def recipe(transform: Any) -> Recipe | None:
    """The recipe for a transform, or None if its scenarios must be drawn outside the kernel."""
    if isinstance(transform, transforms.Product):
        inner = recipe(transform.inner)
        return inner and inner._replace(periods=inner.periods * len(transform.periods))
    if isinstance(transform, transforms.Exponentiated) and isinstance(transform.inner, transforms.Affine):
        return _affine_recipe(transform.inner)._replace(exponentiate=True)
    if isinstance(transform, transforms.Affine):
        return _affine_recipe(transform)
    if isinstance(transform, transforms.Lookup):
        rows, thresholds = np.array(transform.rows, order="C"), np.array(transform.thresholds)
        return empty_recipe(rows.shape[1])._replace(width=1, periods=1, rows=rows, thresholds=thresholds)
    return None


def empty_recipe(dim: int) -> Recipe:
    none = np.empty(0)
    return Recipe(dim, 0, 0, False, none, np.empty((0, 0, 0)), np.empty(0, np.int64), none, np.empty((0, 0)), none)


def _affine_recipe(affine: transforms.Affine) -> Recipe:
    dim, rank = affine.factor.shape
    spare = -dim % _ROWS_AT_ONCE
    panels = np.pad(affine.factor, ((0, spare), (0, 0))).reshape(-1, _ROWS_AT_ONCE, rank).transpose(0, 2, 1)
    lengths = (panels.any(axis=2) * np.arange(1, rank + 1)).max(axis=1)
    return empty_recipe(dim)._replace(
        width=affine.width,
        periods=1,
        mean=np.pad(affine.mean, (0, spare)),
        panels=np.array(panels, order="C"),
        panel_lengths=lengths,
        radial=np.array(affine.radial),
    )


def scratch_size(plan: Recipe) -> int:
    """Floats of scratch space that ``draw_scenarios`` needs."""
    return LANES * (plan.width * plan.periods + 1 + plan.dim + _ROWS_AT_ONCE)


@piece
def fill_uniforms(out: Pointer, stride: int, width: int, row: int, stream: Stream, ids: tuple[int, int]) -> None:
    """Eight scenarios' uniforms, from ``row`` on. An odd width writes one spare coordinate."""
    pairs = (width + 1) // 2
    for pair in range(pairs):
        slot = stream.slot + np.uint64(pair)
        first, second = _uniform_pairs(stream.key0, stream.key1, row, slot, ids[1], ids[0])
        store(out, pair * stride, first)
        store(out, (pairs + pair) * stride, second)


@piece
def to_normals(u: Pointer, count: int) -> None:
    """Φ⁻¹ in place on whole vectors. No lane's result depends on its neighbours."""
    for lane in range(0, count, LANES):
        uniform = load(u, lane)
        normal = _central_quantile(uniform)
        if simd.any_below(4.0 * uniform * (1.0 - uniform), _CENTRAL):
            normal = _with_tails(uniform, normal)
        store(u, lane, normal)


@piece
def _radius(z: Pointer, series: Pointer, terms: int) -> Any:
    x = z * (1 / _RADIAL_RANGE)
    first = second = splat(0.0)
    for j in range(terms - 1, 0, -1):
        first, second = series[j] + 2.0 * x * first - second, first
    return simd.exp(series[0] + x * first - second)


@piece
def _correlate(
    out: Pointer, z: Pointer, radius: Pointer, mean: Pointer, panels: Pointer, lengths: Pointer, count: int, rank: int
) -> None:
    for panel in range(count):
        column = advance(panels, panel * rank * 4)
        a = b = c = d = splat(0.0)
        for j in range(lengths[panel]):
            normal = load(z, j * LANES)
            a += column[4 * j] * normal
            b += column[4 * j + 1] * normal
            c += column[4 * j + 2] * normal
            d += column[4 * j + 3] * normal
        for offset, spread in enumerate((a, b, c, d)):
            store(out, (4 * panel + offset) * LANES, mean[4 * panel + offset] + spread * radius)


@piece
def _look_up(
    out: Pointer, u: Pointer, rows: Pointer, count: int, dim: int, thresholds: Pointer, weighted: bool
) -> None:
    for lane in range(LANES):
        index = min(int(u[lane] * count), count - 1)
        if weighted:
            index, beyond = 0, count - 1
            while index < beyond:
                middle = (index + beyond) // 2
                index, beyond = (middle + 1, beyond) if thresholds[middle] <= u[lane] else (index, middle)
        for j in range(dim):
            out[j * LANES + lane] = rows[index * dim + j]


@piece
def draw_scenarios(
    out: Pointer, stride: int, n: int, plan: Recipe, stream: Stream, ids: tuple[int, int], scratch: Pointer
) -> None:
    """One replication's iid scenarios, eight at a time so that uniforms never leave the first-level cache."""
    width = plan.width * plan.periods
    drawn = advance(scratch, (width + 1) * LANES)
    count, rank = plan.panels.shape[:2]
    table_rows, terms, weighted = len(plan.rows), len(plan.radial), len(plan.thresholds) > 0
    mean, panels, lengths = pointer(plan.mean), pointer(plan.panels), pointer(plan.panel_lengths)
    rows, thresholds, radial = pointer(plan.rows), pointer(plan.thresholds), pointer(plan.radial)
    for row in range(0, n, LANES):
        fill_uniforms(scratch, int(LANES), width, row, stream, ids)
        for period in range(plan.periods):
            u = advance(scratch, period * plan.width * LANES)
            if table_rows:
                _look_up(drawn, u, rows, table_rows, plan.dim, thresholds, weighted)
            else:
                to_normals(u, plan.width * LANES)
                radius = _radius(load(u, rank * LANES), radial, terms) if terms else splat(1.0)
                _correlate(drawn, u, radius, mean, panels, lengths, count, rank)
            for j in range(plan.dim):
                value = load(drawn, j * LANES)
                if plan.exponentiate:
                    value = simd.exp(value)
                store(out, j * stride + row, value * load(out, j * stride + row) if period else value)


@piece
def draw_picks(picks: Pointer, n: int, count: int, stream: Stream, ids: tuple[int, int], scratch: Pointer) -> None:
    """The rows that ``draw_scenarios`` would take from a table of equally likely ones, for whole vectors."""
    for row in range(0, n, LANES):
        fill_uniforms(scratch, int(LANES), 1, row, stream, ids)
        for lane in range(LANES):
            picks[row + lane] = min(int(scratch[lane] * count), count - 1)


@entry
def _fill_batch(out: Floats, stream: Stream, ids: Ints) -> None:
    count, width, stride = out.shape
    for item in range(count):
        for row in range(0, stride, LANES):
            start = advance(pointer(out), item * width * stride + row)
            fill_uniforms(start, stride, width, row, stream, (ids[item, 0], ids[item, 1]))


def batch_uniforms(stream: Stream, ids: Ints, width: int, rows: int) -> Floats:
    """Shape (len(ids), width, rows), with the last two rounded up to pairs and to vectors."""
    out = np.empty((len(ids), width + width % 2, simd.padded(rows)))
    _fill_batch(out, stream, ids)
    return out


@entry
def normal_quantiles(u: Floats) -> None:
    """Φ⁻¹ in place."""
    whole, rest = len(u) - len(u) % LANES, np.full(LANES, 0.5)
    for index in range(whole, len(u)):
        rest[index - whole] = u[index]
    to_normals(pointer(u), whole)
    to_normals(pointer(rest), len(rest))
    for index in range(whole, len(u)):
        u[index] = rest[index - whole]


@entry
def draw_batch(out: Floats, n: int, plan: Recipe, stream: Stream, ids: Ints, scratch: Floats) -> None:
    """Independent scenarios, into an array of shape (len(ids), dim, n rounded up to whole vectors)."""
    for item in range(len(ids)):
        draw_scenarios(
            pointer(out[item]), out.shape[2], n, plan, stream, (ids[item, 0], ids[item, 1]), pointer(scratch)
        )
