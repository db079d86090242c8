"""A portfolio's true expected loss, where it is a finite sum or a quadrature."""

import functools
import math
from collections.abc import Callable
from typing import cast

import numpy as np

from jkengine._errors import NoValue
from jkengine._types import DecisionVector, Floats
from jkengine.problems.integrated import IntegratedTruth
from jkengine.problems.portfolio.expected_utility import ExpectedUtility
from jkengine.problems.portfolio.under_normal import NEGLIGIBLE_RUIN, NormalLoss, NormalTruth, Solved
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.truth import Optimum, Truth
from jkengine.sampling import host
from jkengine.sampling.laws import Support
from jkengine.sampling.quadrature import Rules, rules_for
from jkengine.solvers.domains.simplex import SimplexRegion
from jkengine.solvers.portfolio.utility.utility_loss import tolerance_for
from jkengine.solvers.smooth.spectral import Minimum, minimise

_TOLERANCE = 1e-11
CHEAP_NUMBERS = 1e6


def utility_truth(objective: ExpectedUtility, returns: Scenarios, decisions: Decisions) -> Truth:
    if (normal := returns.law.normal) is None:
        return _Summed(objective, returns)

    def solve(loss: NormalLoss) -> Solved:
        best = _minimum(objective, lambda x: (loss.value(x), loss.gradient(x)), loss.spread)
        return best.x, best.certificate, best.converged

    return _NeverRuined(NormalLoss(objective.general_loss(), *normal), objective.units, decisions, solve)


def _minimum(objective: ExpectedUtility, loss_at: Callable[[Floats], tuple[float, Floats]], spread: float) -> Minimum:
    """``loss_at`` gives the gradient too."""
    loss, region = objective.loss(), objective.region
    scale = np.float64(spread + 2 * loss.penalty)
    tolerance = functools.partial(tolerance_for, _TOLERANCE, scale, loss.exponent)
    with np.errstate(all="ignore"):
        return minimise(loss_at, region.as_set(), region.centre(), tolerance, 1 / scale, host.xp)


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
        best = _minimum(self._objective, lambda x: loss.value_and_gradient(x, relative, 0.0, weights, host.xp), scale)
        value, certificate = self._objective.units.of(best.value), best.certificate * self._objective.expansion.slope
        return Optimum(best.x, float(value), method, float(certificate), bool(best.converged))

    def valued(self, x: DecisionVector, support: Support) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            losses = self._objective.loss().losses(x, self._relative(support), host.xp)
            return float(self._objective.units.of(losses @ support.weights)), self._objective.units.of(losses)


class _NeverRuined(NormalTruth):
    """The solver of a plain utility needs it to be defined at every feasible portfolio."""

    def value(self, x: DecisionVector) -> float:
        require_no_ruin(self._normal, cast(SimplexRegion, self._decisions.region))
        return super().value(x)


def require_no_ruin(normal: NormalLoss, region: SimplexRegion) -> None:
    if normal.needs_quadrature and (ruin := _ruin_probability(normal.mean, normal.cov, region)) > NEGLIGIBLE_RUIN:
        raise NoValue(
            f"Under this normal model wealth can be <= 0 with probability up to {ruin:.2g}, and the utility is "
            "undefined there, so there is no true optimum. Use model='lognormal' or jk.LogNormal."
        )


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
