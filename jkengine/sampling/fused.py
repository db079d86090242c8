"""Sampling inside Numba kernels. Scenarios are stored one coordinate a row, ``stride`` apart."""

from typing import Any, NamedTuple

import numpy as np

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute import elementary, simd
from jkengine.compute.compiled import entry, piece
from jkengine.compute.simd import LANES, advance, load, pointer, splat, store
from jkengine.sampling import transforms
from jkengine.sampling.fused_designs import Layout, begin_block, fill_uniforms, side_size
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream

_ROWS_AT_ONCE = 4
_RADIAL_RANGE, _CENTRAL = transforms.RADIAL_RANGE, elementary.CENTRAL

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


def recipe_of(transform: Any) -> Recipe | None:
    """The recipe for a transform, or None if its scenarios must be drawn outside the kernel."""
    if isinstance(transform, transforms.Product):
        inner = recipe_of(transform.inner)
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


class FusedDraws(NamedTuple):
    """All that drawing takes."""

    recipe: Recipe
    layout: Layout
    stream: Stream

    @classmethod
    def of(cls, transform: Any, design: Design, stream: Stream | None) -> "FusedDraws | None":
        """None if the scenarios must be drawn outside the kernel."""
        recipe = None if stream is None else recipe_of(transform)
        layout = recipe and Layout.of(design, transform.width)
        return None if recipe is None or layout is None or stream is None else cls(recipe, layout, stream)

    @classmethod
    def none(cls, dim: int) -> "FusedDraws":
        return cls(empty_recipe(dim), Layout(0, 0, 0, 0, np.empty((0, 0))), Stream.of(0, Purpose.REPLICATE))

    @property
    def scratch_size(self) -> int:
        return LANES * (self.layout.width + 1 + self.recipe.dim + _ROWS_AT_ONCE) + side_size(self.layout)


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
def draw_scenarios(out: Pointer, stride: int, source: FusedDraws, ids: tuple[int, int], scratch: Pointer) -> None:
    """One replication, eight scenarios at a time so that uniforms never leave the first-level cache.

    It may write up to seven scenarios more.
    """
    recipe, layout, stream = source
    drawn = advance(scratch, (layout.width + 1) * LANES)
    side = advance(drawn, (recipe.dim + _ROWS_AT_ONCE) * LANES)
    count, rank = recipe.panels.shape[:2]
    table_rows, terms, weighted = len(recipe.rows), len(recipe.radial), len(recipe.thresholds) > 0
    mean, panels, lengths = pointer(recipe.mean), pointer(recipe.panels), pointer(recipe.panel_lengths)
    rows, thresholds, radial = pointer(recipe.rows), pointer(recipe.thresholds), pointer(recipe.radial)
    for block in range(layout.blocks):
        begin_block(side, layout, block, stream, ids)
        for row in range(0, layout.size, LANES):
            fill_uniforms(scratch, int(LANES), side, layout, block, row, stream, ids)
            start = advance(out, block * layout.size + row)
            for period in range(recipe.periods):
                u = advance(scratch, period * recipe.width * LANES)
                if table_rows:
                    _look_up(drawn, u, rows, table_rows, recipe.dim, thresholds, weighted)
                else:
                    to_normals(u, recipe.width * LANES)
                    radius = _radius(load(u, rank * LANES), radial, terms) if terms else splat(1.0)
                    _correlate(drawn, u, radius, mean, panels, lengths, count, rank)
                for j in range(recipe.dim):
                    value = load(drawn, j * LANES)
                    if recipe.exponentiate:
                        value = simd.exp(value)
                    store(start, j * stride, value * load(start, j * stride) if period else value)


@piece
def draw_picks(picks: Pointer, source: FusedDraws, ids: tuple[int, int], scratch: Pointer) -> None:
    """The rows that ``draw_scenarios`` would take from a table of equally likely ones."""
    layout, count, side = source.layout, len(source.recipe.rows), advance(scratch, 2 * LANES)
    for block in range(layout.blocks):
        begin_block(side, layout, block, source.stream, ids)
        for row in range(0, layout.size, LANES):
            fill_uniforms(scratch, int(LANES), side, layout, block, row, source.stream, ids)
            for lane in range(min(LANES, layout.size - row)):
                picks[block * layout.size + row + lane] = min(int(scratch[lane] * count), count - 1)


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
def _draw_batch(out: Floats, source: FusedDraws, ids: Ints, scratch: Floats) -> None:
    for item in range(len(ids)):
        draw_scenarios(pointer(out[item]), out.shape[2], source, (ids[item, 0], ids[item, 1]), pointer(scratch))


def draw_batch(source: FusedDraws, ids: Ints) -> Floats:
    """Shape (len(ids), dim, a little over n)."""
    out = np.zeros((len(ids), source.recipe.dim, simd.padded(source.layout.blocks * source.layout.size) + LANES))
    _draw_batch(out, source, np.array(ids, np.int64, order="C"), np.zeros(source.scratch_size))
    return out
