"""A portfolio's true expected loss, where it is a finite sum or a quadrature."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkengine._errors import InputError
from jkengine._types import DecisionVector, Floats
from jkengine.problems.portfolio.expected_utility import ExpectedUtility
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.truth import Optimum
from jkengine.sampling import host
from jkengine.sampling.quadrature import finite_rule, gauss_hermite
from jkengine.solvers.domains.simplex import SimplexRegion
from jkengine.solvers.portfolio.utility_loss import UtilityLoss, tolerance_for, utility_terms
from jkengine.solvers.smooth.spectral import minimise

NODES = 12
NEGLIGIBLE_RUIN = 1e-9
_TOLERANCE = 1e-11
CHEAP_NUMBERS = 1e6


class TrueLoss(NamedTuple):
    value_and_gradient: Callable[[Floats], tuple[float, Floats]]
    scale: float
    method: str


class UtilityTruth:
    def __init__(self, objective: ExpectedUtility, returns: Scenarios) -> None:
        self._objective, self._returns, law = objective, returns, returns.law
        self.is_cheap = law.normal is not None or law.support_size * law.dim <= CHEAP_NUMBERS

    @functools.cached_property
    def _true(self) -> TrueLoss:
        law, loss = self._returns.law, self._objective.loss()
        if law.normal is not None:
            return normal_loss(*law.normal, loss, self._objective.region)
        (rows, weights), method = finite_rule(law)
        self._returns.inspect(rows)
        relative = loss.prepare(rows.T, host.xp)[0]
        scale = math.sqrt((relative**2 @ weights).max())
        return TrueLoss(lambda x: loss.value_and_gradient(x, relative, 0.0, weights, host.xp), scale, method)

    def optimum(self) -> Optimum:
        objective, loss = self._objective, self._objective.loss()
        scale = self._true.scale + 2 * loss.penalty
        with np.errstate(all="ignore"):
            best = minimise(
                self._true.value_and_gradient,
                objective.region.as_set(),
                objective.region.centre(),
                lambda value: tolerance_for(_TOLERANCE, scale, loss.exponent, value),
                1 / np.float64(scale),
                host.xp,
            )
        value, certificate = float(objective.units.of(best.value)), float(best.certificate * objective.expansion.slope)
        return Optimum(best.x, value, self._true.method, certificate, bool(best.converged))

    def value(self, x: DecisionVector) -> float:
        with np.errstate(all="ignore"):
            return float(self._objective.units.of(self._true.value_and_gradient(x)[0]))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_true"}


def normal_loss(gross_mean: Floats, gross_cov: Floats, loss: UtilityLoss, region: SimplexRegion) -> TrueLoss:
    """A portfolio's wealth is normal, so the expectation has one dimension."""
    mean, cov = gross_mean / loss.wealth - 1, gross_cov / loss.wealth**2
    nodes, weights = gauss_hermite(NODES)
    method = "the closed form for exponential utility of normal wealth"
    if not loss.exponential:
        ruin = _ruin_probability(gross_mean, gross_cov, region)
        if ruin > NEGLIGIBLE_RUIN:
            raise InputError(
                f"Under this normal model wealth can be ≤ 0 with probability up to {ruin:.2g}, and the utility is "
                "undefined there, so there is no true optimum. Use model='lognormal' or jk.LogNormal."
            )
        method = f"Gauss–Hermite quadrature with {NODES} nodes, ignoring wealth ≤ 0 (probability below {ruin:.1g})"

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


def _ruin_probability(mean: Floats, cov: Floats, region: SimplexRegion) -> float:
    """An upper bound on P(wealth ≤ 0) over the region."""
    deviations = np.sqrt(np.diag(cov))
    if region.short:
        exposure = min(1 + 2 * region.short, np.maximum(-region.lower, region.upper).sum())
        score = float(mean @ region.vertex(mean)) / max(exposure * deviations.max(), 1e-300)
    else:
        # Wealth's deviation is at most deviations·x. Dinkelbach's iteration minimises mean·x over that.
        score = 40.0
        for _ in range(50):
            x = region.vertex(mean - score * deviations)
            if mean @ x >= score * (deviations @ x):
                break
            score = float(mean @ x / (deviations @ x))
    return 0.5 * math.erfc(min(score, 37.0) / math.sqrt(2))
