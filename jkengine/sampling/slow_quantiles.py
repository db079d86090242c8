"""Quantiles of the laws for which SciPy searches for each one, at milliseconds a draw."""

import functools
from typing import Any

import numpy as np

from jkengine._types import Bools, Floats

_SCORES = np.linspace(-4.25, 4.25, 137)
"""Normal scores of the table's chances. One draw in 50,000 lies beyond them."""
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-5, 1e-7
"""In a chance, beside its distance from 0 or 1. SciPy's own integrals are not much better."""


def searches_for_quantiles(frozen: Any) -> bool:
    from scipy import stats

    # A family with a formula overrides this method, as SciPy's manual tells subclasses to.
    return getattr(type(getattr(frozen, "dist", None)), "_ppf", None) is stats.rv_continuous._ppf  # noqa: SLF001


class TabledQuantiles:
    """A spline through some of them. Where the law's cdf finds it wrong, and in the far tails, SciPy is asked."""

    def __init__(self, frozen: Any, dim: int) -> None:
        self._frozen, self._dim = frozen, dim

    def _searched(self, u: Floats) -> Floats:
        """Each from its own side. A cdf that is an integral from −∞ can miss all the mass far to the right."""
        # One row at a time, because the isf of norminvgauss gives every entry of an array the same value.
        sides = (self._frozen.ppf, u <= 0.5, u), (self._frozen.isf, u > 0.5, 1 - u)
        found = np.zeros((len(u), self._dim))
        for search, is_its, chances in sides:
            for row in np.flatnonzero(is_its.any(axis=1)):
                found[row] += is_its[row] * search(np.where(is_its[row], chances[row], 0.5))
        return found

    @functools.cached_property
    def _table(self) -> tuple[list[Any], Floats, Floats, Bools]:
        """Each coordinate's spline, centre and width; and whether they hold between each two scores."""
        from scipy import interpolate, special

        values = self._searched(special.ndtr(_SCORES)[:, None])
        centre, width = np.median(values, axis=0), np.ptp(values[np.abs(_SCORES) < 0.7], axis=0)
        tamed = np.nan_to_num(np.arcsinh((values - centre) / width), posinf=0, neginf=0)
        splines = [interpolate.CubicSpline(_SCORES, column) for column in tamed.T]
        middles = (_SCORES[1:, None] + _SCORES[:-1, None]) / 2
        x = centre + width * np.sinh(np.hstack([spline(middles) for spline in splines]))
        half, tails = len(x) // 2, special.ndtr(-np.abs(middles))
        found = np.vstack([self._frozen.cdf(x[:half]), self._frozen.sf(x[half:])])
        return splines, centre, width, (np.abs(found - tails) <= _RELATIVE_ERROR * tails + _ABSOLUTE_ERROR).all(axis=1)

    def __call__(self, u: Floats) -> Floats:
        """For chances with the coordinates along the last axis."""
        from scipy import special

        (splines, centre, width, holds), scores = self._table, special.ndtri(u)
        inside = np.clip(scores, _SCORES[0], _SCORES[-1])
        x = centre + width * np.sinh(np.stack([spline(inside[..., j]) for j, spline in enumerate(splines)], axis=-1))
        is_asked = ~np.pad(holds, 1)[np.searchsorted(_SCORES, scores)].all(axis=-1)
        if is_asked.any():
            x[is_asked] = self._searched(u[is_asked])
        return np.asarray(x)
