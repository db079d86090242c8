"""Nodes and weights that turn an expectation into a finite sum."""

import functools

import numpy as np

from jkengine import _limits
from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.sampling.laws import Law, Support

_NODES_BY_RANK = {1: 64, 2: 48, 3: 32, 4: 20, 5: 12, 6: 9}
_EVEN_NODES_BY_RANK, _EVEN_RANGE = {1: 2**16, 2: 640, 3: 80}, 8.5
"""At a kink a rule's error is the square of its spacing, and Gauss's nodes are too far apart."""
_MOST_NUMBERS = 50 * _limits.MAX_SUPPORT
_NEGLIGIBLE_MASS = 1e-30


def gauss_hermite(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights for a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def finite_rule(law: Law, has_kinks: bool = False) -> tuple[Support, str]:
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
    kind = "Gauss–Hermite quadrature"
    if has_kinks and rank in _EVEN_NODES_BY_RANK:
        nodes, kind = np.linspace(-_EVEN_RANGE, _EVEN_RANGE, _EVEN_NODES_BY_RANK[rank]), "an even grid"
        weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    caveat = ", which a kink leaves right to two to four digits" * (has_kinks and rank > 1)
    mass = functools.reduce(np.multiply.outer, [weights] * rank).ravel()
    grid = np.stack(np.meshgrid(*[nodes] * rank, indexing="ij"), axis=-1).reshape(-1, rank)
    rows = mean + grid[mass > _NEGLIGIBLE_MASS] @ factor.T
    support = Support(np.exp(rows) if is_log else rows, mass[mass > _NEGLIGIBLE_MASS])
    return support, f"{kind} with {len(nodes)} nodes in each of {rank} dimension(s){caveat}"
