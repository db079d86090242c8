"""A portfolio's true expected loss, where it is a finite sum or a quadrature."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.sampling import host
from jkengine.sampling.distributions import Distribution, Normal
from jkengine.sampling.quadrature import finite_rule, gauss_hermite
from jkengine.solvers.domains import Simplex
from jkengine.solvers.utility_loss import UtilityLoss, utility_terms

_NODES = 12
_NEGLIGIBLE_RUIN = 1e-9


class TrueLoss(NamedTuple):
    value_and_gradient: Callable[[Floats], tuple[float, Floats]]
    scale: float
    method: str


def true_loss(returns: Distribution, loss: UtilityLoss, domain: Simplex, inspect: Callable[[Floats], None]) -> TrueLoss:
    if isinstance(returns, Normal):
        return normal_loss(returns, loss, domain)
    (rows, weights), method = finite_rule(returns)
    inspect(rows)
    relative = loss.prepare(rows.T, host.xp)[0]
    scale = math.sqrt((relative**2 @ weights).max())
    return TrueLoss(lambda x: loss.value_and_gradient(x, relative, 0.0, weights, host.xp), scale, method)


def normal_loss(returns: Normal, loss: UtilityLoss, domain: Simplex) -> TrueLoss:
    """A portfolio's wealth is normal, so the expectation has one dimension."""
    mean, cov = returns.mean / loss.wealth - 1, returns.cov / loss.wealth**2
    nodes, weights = gauss_hermite(_NODES)
    method = "the closed form for exponential utility of normal wealth"
    if not loss.exponential:
        ruin = _ruin_probability(returns, domain)
        if ruin > _NEGLIGIBLE_RUIN:
            raise InputError(
                f"Under this normal model wealth can be ≤ 0 with probability up to {ruin:.2g}, and the utility is "
                "undefined there, so there is no true optimum. Use model='lognormal' or jk.LogNormal."
            )
        method = f"Gauss–Hermite quadrature with {_NODES} nodes, ignoring wealth ≤ 0 (probability below {ruin:.1g})"

    def value_and_gradient(x: Floats) -> tuple[float, Floats]:
        covariances = cov @ x
        variance, deviation = max(x @ covariances, 0.0), x - loss.target
        if loss.exponential:
            utility, slope, curvature = utility_terms(
                mean @ x + loss.exponent * variance / 2, loss.exponent, 1.0, host.xp
            )
        else:
            terms = utility_terms(mean @ x + math.sqrt(variance) * nodes, loss.exponent, 0.0, host.xp)
            # The sum's exact derivative in the variance; Stein's identity gives its limit at zero.
            utility, slope, curvature = (term @ weights for term in terms)
            if variance > 1e-8:
                curvature = -(terms[1] * nodes) @ weights / math.sqrt(variance)
        gradient = 2 * loss.penalty * deviation - slope * mean + curvature * covariances
        return loss.penalty * deviation @ deviation - utility, gradient

    return TrueLoss(value_and_gradient, math.sqrt((mean**2 + np.diag(cov)).max()), method)


def _ruin_probability(returns: Normal, domain: Simplex) -> float:
    """An upper bound on P(wealth ≤ 0) over the domain."""
    deviations = np.sqrt(np.diag(returns.cov))
    if domain.lower.min() < 0:
        exposure = min(1 - 2 * domain.lower.clip(max=0).sum(), np.maximum(-domain.lower, domain.upper).sum())
        score = float(returns.mean @ domain._vertex(returns.mean)) / max(exposure * deviations.max(), 1e-300)
    else:
        # Wealth's deviation is at most deviations·x. Dinkelbach's iteration minimises mean·x over that.
        score = 40.0
        for _ in range(50):
            x = domain._vertex(returns.mean - score * deviations)
            if returns.mean @ x >= score * (deviations @ x):
                break
            score = float(returns.mean @ x / (deviations @ x))
    return 0.5 * math.erfc(min(score, 37.0) / math.sqrt(2))
