"""Nodes and weights that turn an expectation into a finite sum, with other rules that show its error."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jkengine import _limits
from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.sampling.laws import Law, Support

_NODES_BY_RANK = {1: 64, 2: 48, 3: 32, 4: 20, 5: 12, 6: 9}
_POINTS_ON_A_LINE, _POINTS, _SCREENING_POINTS = 2**16, 2**18, 2**14
_GAUSS_CHECKS, _SOBOL_CHECKS = 2, 4
_SHIFT = 0.1
"""In deviations: how far each further Gauss rule is moved, so that it meets a kink at other places."""
_WIDENING = 1.1
"""Sobol' points come from a normal law that is wider by this over the rank, so that they reach its tails."""
_FAR_POINTS, _FAR = 2**16, 1.3
_MOST_NUMBERS = 50 * _limits.MAX_SUPPORT
_NEGLIGIBLE_MASS = 1e-30

Rule = Callable[[], Support]


class Rules(NamedTuple):
    method: str
    main: Rule
    checks: Sequence[Rule] = ()
    """As good as the main one, with as many nodes in other places."""
    screens: Sequence[Rule] = ()
    """Rough, but dense enough to see what lies between those nodes."""
    far: Sequence[Rule] = ()
    """Rougher still, but they reach further into the tails."""


def gauss_hermite(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights for a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def _gauss_product(rank: int, variant: int) -> Support:
    """All but variant 0 are turned and moved."""
    nodes, weights = gauss_hermite(_NODES_BY_RANK[rank])
    mass = functools.reduce(np.multiply.outer, [weights] * rank).ravel()
    grid = np.stack(np.meshgrid(*[nodes] * rank, indexing="ij"), axis=-1).reshape(-1, rank)
    grid, mass = grid[mass > _NEGLIGIBLE_MASS], mass[mass > _NEGLIGIBLE_MASS]
    if not variant:
        return Support(grid, mass)
    turn = np.linalg.qr(np.random.Generator(np.random.Philox(variant)).standard_normal((rank, rank)))[0]
    shift = np.full(rank, variant * _SHIFT / math.sqrt(rank))
    mass = mass * np.exp(-grid @ shift)
    return Support((grid + shift) @ turn, mass / mass.sum())


def _sobol(rank: int, count: int, widening: float, variant: int) -> Support:
    from scipy import special
    from scipy.stats import qmc

    rng, width = np.random.default_rng(variant), 1 + widening
    if rank == 1:  # Evenly spaced points do better than scrambled ones.
        uniforms = (np.arange(count)[:, None] + rng.uniform(0.05, 0.95)) / count
    else:
        uniforms = qmc.Sobol(rank, bits=52, seed=rng).random(count)
    nodes = width * special.ndtri(uniforms)
    mass = np.exp((width**-2 - 1) * (nodes**2).sum(axis=1) / 2)
    return Support(nodes, mass / mass.sum())


def rules_for(law: Law, has_kinks: bool = False) -> list[Rules]:
    """The support, or for a normal or lognormal law of small rank the rules to try in turn."""
    size = law.support_size
    if size <= _limits.MAX_SUPPORT and size * law.dim <= _MOST_NUMBERS:
        return [Rules(f"all {int(size):,} scenarios", law.support)]
    gaussian = law.gaussian()
    if gaussian is None or gaussian[0].factor.shape[1] not in _NODES_BY_RANK:
        raise InputError(
            f"The true optimum cannot be computed under {law!r}: that takes few enough scenarios to list, "
            "or a normal or lognormal law of at most 6 dimensions. Estimate it with jk.optimal_value."
        )
    (mean, factor, _), is_log = gaussian
    rank = factor.shape[1]
    count = _POINTS_ON_A_LINE if rank == 1 else _POINTS

    def variants(number: int, *standard: Any) -> list[Rule]:
        return [functools.partial(_placed, mean, factor, is_log, *standard, variant) for variant in range(number)]

    gauss, far = variants(1 + _GAUSS_CHECKS, _gauss_product, rank), variants(1, _sobol, rank, _FAR_POINTS, _FAR)
    dense = variants(1 + _SOBOL_CHECKS, _sobol, rank, count, _WIDENING / rank)
    screens = variants(_SOBOL_CHECKS, _sobol, rank, _SCREENING_POINTS, _WIDENING / rank)
    gauss_method = f"Gauss–Hermite quadrature with {_NODES_BY_RANK[rank]} nodes in each of {rank} dimension(s)"
    spread = Rules(f"quadrature on {count:,} evenly spread points", dense[0], dense[1:], (), far)
    return [spread] if has_kinks else [Rules(gauss_method, gauss[0], gauss[1:], screens, far), spread]


def _placed(mean: Floats, factor: Floats, is_log: bool, standard: Callable[..., Support], *arguments: Any) -> Support:
    nodes, weights = standard(*arguments)
    rows = mean + nodes @ factor.T
    return Support(np.exp(rows) if is_log else rows, weights)
