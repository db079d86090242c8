"""Nodes and weights that turn an expectation into a finite sum."""

import functools
import itertools

import numpy as np

from jkengine import _limits
from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.sampling.laws import Law, Support

_NODES_BY_RANK = {1: 64, 2: 48, 3: 32, 4: 20, 5: 12, 6: 9}
_MOST_NUMBERS = 50 * _limits.MAX_SUPPORT
_NEGLIGIBLE_MASS = 1e-30


def gauss_hermite(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights for a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def finite_rule(law: Law) -> tuple[Support, str]:
    """The support, or a product rule for a normal or lognormal law of small rank, with a description."""
    size = law.support_size
    if size <= _limits.MAX_SUPPORT and size * law.dim <= _MOST_NUMBERS:
        return law.support(), f"all {int(size):,} scenarios"
    gaussian = law.gaussian()
    if gaussian is None or gaussian[0].factor.shape[1] not in _NODES_BY_RANK:
        raise InputError(
            f"The true optimum cannot be computed under {law!r}: that takes few enough scenarios to list, "
            "or a normal or lognormal law of at most 6 dimensions. Estimate it with jk.optimal_value."
        )
    (mean, factor, _), is_log = gaussian
    rank = factor.shape[1]
    nodes, weights = gauss_hermite(_NODES_BY_RANK[rank])
    mass = functools.reduce(np.multiply.outer, [weights] * rank).ravel()
    grid = np.array(list(itertools.product(nodes, repeat=rank)))
    rows = mean + grid[mass > _NEGLIGIBLE_MASS] @ factor.T
    support = Support(np.exp(rows) if is_log else rows, mass[mass > _NEGLIGIBLE_MASS])
    return support, f"Gauss–Hermite quadrature with {len(nodes)} nodes in each of {rank} dimension(s)"
