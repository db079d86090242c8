"""A portfolio's true expected loss, where it is a finite sum or a quadrature."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkengine._errors import InputError
from jkengine._types import DecisionVector, Floats
from jkengine.problems.integrated import CAUTION, IntegratedTruth, with_error
from jkengine.problems.portfolio.expected_utility import ExpectedUtility
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.truth import Optimum, Truth
from jkengine.sampling import host
from jkengine.sampling.laws import Support
from jkengine.sampling.quadrature import Rules, gauss_hermite, rules_for
from jkengine.solvers.domains.simplex import SimplexRegion
from jkengine.solvers.portfolio.utility.utility_loss import UtilityLoss, tolerance_for, utility_terms
from jkengine.solvers.smooth.spectral import minimise

NODES = 12
NEGLIGIBLE_RUIN = 1e-9
_TOLERANCE = 1e-11
CHEAP_NUMBERS = 1e6


class TrueLoss(NamedTuple):
    value_and_gradient: Callable[[Floats], tuple[float, Floats]]
    scale: float
    method: str


def utility_truth(objective: ExpectedUtility, returns: Scenarios) -> Truth:
    law = returns.law
    return _Summed(objective, returns) if law.normal is None else _UnderNormal(objective, *law.normal)


def _optimum(objective: ExpectedUtility, true: TrueLoss) -> Optimum:
    loss = objective.loss()
    scale = true.scale + 2 * loss.penalty
    with np.errstate(all="ignore"):
        best = minimise(
            true.value_and_gradient,
            objective.region.as_set(),
            objective.region.centre(),
            lambda value: tolerance_for(_TOLERANCE, scale, loss.exponent, value),
            1 / np.float64(scale),
            host.xp,
        )
    value, certificate = float(objective.units.of(best.value)), float(best.certificate * objective.expansion.slope)
    return Optimum(best.x, value, true.method, certificate, bool(best.converged))


class _Summed(IntegratedTruth):
    def __init__(self, objective: ExpectedUtility, returns: Scenarios) -> None:
        self._objective, self._returns = objective, returns
        self.is_cheap = returns.law.support_size * returns.law.dim <= CHEAP_NUMBERS

    def rules(self) -> list[Rules]:
        return rules_for(self._returns.law)

    def _relative(self, support: Support) -> Floats:
        self._returns.inspect(support.rows)
        return np.asarray(self._objective.loss().prepare(support.rows.T, host.xp)[0])

    def solve(self, support: Support, method: str) -> Optimum:
        loss, relative, weights = self._objective.loss(), self._relative(support), support.weights
        scale = math.sqrt((relative**2 @ weights).max())
        true = TrueLoss(lambda x: loss.value_and_gradient(x, relative, 0.0, weights, host.xp), scale, method)
        return _optimum(self._objective, true)

    def valued(self, x: DecisionVector, support: Support) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            losses = self._objective.loss().losses(x, self._relative(support), host.xp)
            return float(self._objective.units.of(losses @ support.weights)), self._objective.units.of(losses)


class _UnderNormal:
    is_cheap = True

    def __init__(self, objective: ExpectedUtility, mean: Floats, cov: Floats) -> None:
        self._objective, self._mean, self._cov = objective, mean, cov

    def _loss(self, nodes: int) -> TrueLoss:
        return normal_loss(self._mean, self._cov, self._objective.loss(), self._objective.region, nodes)

    def optimum(self) -> Optimum:
        objective = self._objective
        best = _optimum(objective, self._loss(NODES))
        spread = objective.expansion.slope * math.sqrt(max(float(best.x @ self._cov @ best.x), 0)) / objective.wealth
        return with_error(best, self._error(best.x), spread, self._error)

    def value(self, x: DecisionVector, nodes: int = NODES) -> float:
        with np.errstate(all="ignore"):
            return float(self._objective.units.of(self._loss(nodes).value_and_gradient(x)[0]))

    def _error(self, x: DecisionVector) -> float:
        return CAUTION * abs(self.value(x) - self.value(x, NODES - 1))


def normal_loss(
    gross_mean: Floats, gross_cov: Floats, loss: UtilityLoss, region: SimplexRegion, count: int = NODES
) -> TrueLoss:
    """A portfolio's wealth is normal, so the expectation has one dimension."""
    mean, cov = gross_mean / loss.wealth - 1, gross_cov / loss.wealth**2
    nodes, weights = gauss_hermite(count)
    method = "the closed form for exponential utility of normal wealth"
    if not loss.exponential:
        ruin = _ruin_probability(gross_mean, gross_cov, region)
        if ruin > NEGLIGIBLE_RUIN:
            raise InputError(
                f"Under this normal model wealth can be ≤ 0 with probability up to {ruin:.2g}, and the utility is "
                "undefined there, so there is no true optimum. Use model='lognormal' or jk.LogNormal."
            )
        method = f"Gauss–Hermite quadrature with {count} nodes, ignoring wealth ≤ 0 (probability below {ruin:.1g})"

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
