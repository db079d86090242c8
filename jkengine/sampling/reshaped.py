"""Other ways to draw a law: with its tables in order, or with rare outcomes drawn more often and weighted."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jkengine._types import Array, Floats, Namespace
from jkengine.sampling import transforms
from jkengine.sampling.laws import Law, Support
from jkengine.sampling.samplers import inside
from jkengine.sampling.transforms import Lookup


def lookups(transform: Any, first: int = 0) -> dict[int, Lookup]:
    """The tables in a transform, by the coordinate of the uniforms that picks their row."""
    if isinstance(transform, Lookup):
        return {first: transform}
    found: dict[int, Lookup] = {}
    for part in transform.parts if isinstance(transform, transforms.Stacked) else ():
        found, first = found | lookups(part, first), first + part.width
    return found


def with_rows_in_order(law: Law, key: Callable[[Floats], Floats]) -> Law | None:
    """The same law, with each table sorted by ``key(rows)``, so that a design's strata hold similar rows.

    None if that changes nothing.
    """
    changed = []

    def in_order(transform: Any) -> Any:
        if isinstance(transform, transforms.Stacked):
            return transforms.Stacked(tuple(map(in_order, transform.parts)))
        if isinstance(transform, transforms.Product):
            return transform._replace(inner=in_order(transform.inner))
        if not isinstance(transform, Lookup):
            return transform
        rows, thresholds = transform
        order = np.argsort(rows[:, 0] if rows.shape[1] == 1 else _without_rounding(key(rows)), kind="stable")
        changed.append((np.diff(order) != 1).any())
        return Lookup(rows[order], np.cumsum(np.diff(thresholds, prepend=0)[order]) if len(thresholds) else thresholds)

    twin = copy.copy(law)
    twin.transform = in_order(law.transform)
    return twin if any(changed) else None


def _without_rounding(keys: Floats) -> Floats:
    """A solver's last digits depend on what it solved before. They must not order rows that are tied."""
    return np.asarray(keys / (np.abs(keys).max() or 1)).round(7)


def main_direction(rows: Floats) -> Floats:
    """Each row's first principal component, with every column at the same spread."""
    spread = rows.std(axis=0)
    standard = (rows - rows.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return np.asarray(standard @ np.linalg.svd(standard, full_matrices=False)[2][0])


class Cells(NamedTuple):
    """One uniform's range cut into cells, each of which is drawn with a share other than its width."""

    edges: Array
    drawn_edges: Array
    """Both run from 0 to 1."""

    def __call__(self, u: Array, xp: Namespace) -> tuple[Array, Array]:
        """The uniform that u stands for, and the likelihood ratio."""
        cell = xp.searchsorted(self.drawn_edges[1:-1], u, side="right")
        ratio = (xp.diff(self.edges) / xp.diff(self.drawn_edges))[cell]
        return inside(self.edges[cell] + ratio * (u - self.drawn_edges[cell]), xp), ratio


class _Warped(NamedTuple):
    inner: Any
    cells: tuple[Cells | None, ...]
    """For each uniform."""

    @property
    def width(self) -> int:
        return len(self.cells)

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Array:
        rows, weight = [u[..., j : j + 1, :] for j in range(self.width)], xp.ones_like(u[..., :1, :])
        for j, cells in enumerate(self.cells):
            if cells is not None:
                rows[j], ratio = cells(rows[j], xp)
                weight = weight * ratio
        return xp.concatenate([self.inner(xp.concatenate(rows, axis=-2), xp, dtype), weight.astype(dtype)], axis=-2)


class Weighted(Law):
    """A scenario of ``base``, drawn with other chances, and then its weight: the ratio of the true chance to that."""

    is_weighted = True

    def __init__(self, base: Law, cells: Mapping[int, Cells]) -> None:
        warped = _Warped(base.transform, tuple(cells.get(j) for j in range(base.transform.width)))
        super().__init__(base.name, base.dim + 1, warped)
        self._base, self._cells, self.is_on_host = base, cells, base.is_on_host

    @property
    def has_steps(self) -> bool:
        return self._base.has_steps

    def drawn_parts(self) -> list[tuple[int, Support, Floats]]:
        """The base's, with the greater of each outcome's two chances. What is drawn often is no longer rare."""
        listed = [(j, lookup) for j, lookup in lookups(self._base.transform).items() if len(lookup.thresholds)]
        parts = []
        for (start, support), (j, lookup) in zip(self._base.listed_parts(), listed, strict=True):
            drawn = support.weights
            if j in self._cells:
                ends = np.append(0, lookup.thresholds)
                support = Support(lookup.rows, np.diff(ends))
                drawn = np.maximum(support.weights, np.diff(np.interp(ends, *self._cells[j])))
            parts.append((start, support, drawn))
        return parts
