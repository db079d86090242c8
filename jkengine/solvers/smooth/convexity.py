"""Looking for a lack of convexity: for a value below a tangent, or a slope that falls.

Points across the domain miss what is small beside it. So lines from the pilot's solution to the edge are tried too,
with points at every scale from both of their ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkengine._types import Bools, Floats
from jkengine.solvers.domains.region import FeasibleSet, Region
from jkengine.solvers.smooth.inset import Inset

PROBES = 24
"""Points that are valued in one call."""
_FROM_SOLUTION = 3.5 ** -np.arange(1.0, 13)
_FROM_EDGE = np.array([0.45, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 0])
_YARDSTICK = 3
"""The point of a line that is about a hundredth of the way along."""
_VERTICES, _LEAST_AXES, _NUMBERS_ON_AXES = 6, 4, 2_000
_OF_SLOPES, _ROUNDING, _CANCELLATION = 1e-7, 1e-12, 1e-9

Survey = Callable[[Floats], tuple[Floats, ...]]
"""The values and gradients at ``PROBES`` points, and the sizes of the gradients' terms."""


class Findings(NamedTuple):
    is_convex: bool
    lowest: Floats
    """The best point that was tried."""
    slack: float
    """What rounding may do to a value near the solution, where the formula hides a cancellation."""


class _Tried(NamedTuple):
    points: Floats
    values: Floats
    gradients: Floats
    """NaN at a point that was not moved off its ties."""
    sizes: Floats


def probes(domain: Region) -> Floats:
    """Fixed interior points, the first near the centre but off it, where objectives often have a singularity."""
    rng = np.random.Generator(np.random.Philox(0))
    corners = [domain.vertex(rng.random((PROBES, domain.dim)) - 0.5) for _ in range(2)]
    share = rng.random((PROBES, 1))
    reach = np.linspace(0.03, 0.97, PROBES)[:, None]
    return domain.centre() + reach * (share * corners[0] + (1 - share) * corners[1] - domain.centre())


def _along_axes(domain: FeasibleSet, x: Floats) -> Floats:
    """Where moving one variable meets the edge. Many variables move in groups, and others keep the equalities."""
    widths, rows = domain.upper - domain.lower, domain.rows
    count = min(len(x), max(_LEAST_AXES, _NUMBERS_ON_AXES // len(x)))
    groups = np.arange(len(x)) % count == np.arange(count)[:, None]
    ways = np.vstack([groups, -1.0 * groups]) * (widths > 0)
    movable = rows.equalities * widths * ((x > domain.lower) & (x < domain.upper))
    ways = widths * (ways - (ways * widths) @ rows.equalities.T @ np.linalg.pinv(movable).T)
    keeps: Bools = (np.abs(ways @ rows.equalities.T) <= _ROUNDING * np.abs(rows.equalities) @ widths).all(axis=1)
    rates = np.hstack([ways, -ways, ways @ rows.normals.T])
    room = np.concatenate([domain.upper - x, x - domain.lower, rows.offsets - rows.normals @ x])
    times = np.where(rates > 0, room / np.where(rates > 0, rates, 1), 1).min(axis=1, keepdims=True)
    is_long = keeps & (times[:, 0] > _FROM_SOLUTION[-1]) & (np.abs(ways) > _OF_SLOPES * widths).any(axis=1)
    ends = np.clip(x + times * ways, domain.lower, domain.upper)[is_long]
    sides = np.where(ways[is_long] > 0, domain.upper, domain.lower)
    return np.where(np.abs(ends - sides) <= _ROUNDING * widths, sides, ends)


def _on_line(survey: Survey, inset: Inset, x: Floats, end: Floats, phase: float) -> _Tried:
    inner = np.vstack([x + phase * _FROM_SOLUTION[:, None] * (end - x), end + _FROM_EDGE[:, None] * (x - end)])
    points = np.vstack([inset.moved(inner, np), x, end])
    values, gradients, sizes = survey(points)[:3]
    gradients[len(inner) :] = np.nan
    return _Tried(points, values, gradients, sizes)


def _is_broken(tried: _Tried, of_values: float, of_slopes: Floats) -> bool:
    """A comparison with NaN is false, which here rightly shows nothing."""
    points, values, gradients, sizes = tried
    gradients = np.where(np.isfinite(values)[:, None], gradients, np.nan)
    moves = points - points[:, None]
    rises, terms = ((part[:, None] * way).sum(axis=-1) for part, way in ((gradients, moves), (sizes, np.abs(moves))))
    rounding = _ROUNDING * (np.abs(values) + (np.nan_to_num(sizes) * np.abs(points)).sum(axis=1))
    slack = _OF_SLOPES * np.abs(rises) + _ROUNDING * terms + rounding + rounding[:, None] + of_values
    is_below = values - values[:, None] < rises - slack
    falls = rises + rises.T > _OF_SLOPES * (terms + terms.T) + np.abs(moves) @ of_slopes
    return bool(is_below.any() or falls.any())


def examine(survey: Survey, region: Region, across: Floats, inset: Inset, x: Floats, tolerance: float) -> Findings:
    """``across`` are the region's probes, x is the pilot's solution, and values within ``tolerance`` are alike."""
    rng = np.random.Generator(np.random.Philox(1))
    costs = rng.random((_VERTICES // 2, region.dim)) - 0.5
    ends = np.unique(np.vstack([_along_axes(inset.domain, x), region.vertex(np.vstack([costs, -costs]))]), axis=0)
    lines = [_on_line(survey, inset, x, end, rng.uniform(0.5, 1.5)) for end in ends]
    common = _Tried(across, *survey(across)[:3])
    with np.errstate(all="ignore"):
        changes = np.array([abs(line.values[_YARDSTICK] - line.values[len(_FROM_SOLUTION) - 1]) for line in lines])
        slack = _CANCELLATION * float(np.median(np.nan_to_num(changes, posinf=0.0)))
        steepness = np.median(np.nan_to_num([line.sizes[_YARDSTICK] for line in lines], posinf=0.0), axis=0)
        together = (_Tried(*map(np.concatenate, zip(line, common, strict=True))) for line in lines)
        is_convex = not any(_is_broken(tried, tolerance + slack, _ROUNDING * steepness) for tried in together)
    points, values = (np.concatenate([tried[field] for tried in (common, *lines)]) for field in (0, 1))
    return Findings(is_convex, points[np.where(np.isfinite(values), values, np.inf).argmin()], slack)
