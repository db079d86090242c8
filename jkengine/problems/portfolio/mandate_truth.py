"""The true optimum of a portfolio with a risk measure or a mandate: over a finite sum, or under normal returns."""

import functools
import math
from collections.abc import Callable

import numpy as np

from jkengine._errors import InputError, NoValue
from jkengine._types import DecisionVector, Floats
from jkengine.problems.integrated import IntegratedTruth
from jkengine.problems.portfolio.aims import Aim
from jkengine.problems.portfolio.holdings import Holdings
from jkengine.problems.portfolio.under_normal import NormalLoss, NormalTruth, Solved
from jkengine.problems.portfolio.utility_truth import CHEAP_NUMBERS
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.truth import Optimum, Truth
from jkengine.sampling.covariance import covariance_factor
from jkengine.sampling.laws import Law, Support
from jkengine.sampling.quadrature import Rules, rules_for
from jkengine.solvers.portfolio.constrained.host_kernel import HostSolver
from jkengine.solvers.portfolio.constrained.scale import LEAST_SPREAD, accepted, gradient_scale
from jkengine.solvers.portfolio.loss import Curve
from jkengine.solvers.risk_measure import DEVIATION, UTILITY, VARIANCE, Measure

_HALVINGS, _MOST_ROUNDS = 50, 30
_LOG_TRADE_OFFS = (-20.0, 22.0)
"""The range searched for the price of variance in units of mean, times the size of a loss."""


def mandate_truth(aim: Aim, holdings: Holdings, law: Law) -> Truth:
    if law.normal is None:
        return _Summed(aim, holdings, law)
    return NormalTruth(NormalLoss(aim.loss, *law.normal), aim.units, holdings, functools.partial(_minimum, holdings))


class _Summed(IntegratedTruth):
    def __init__(self, aim: Aim, holdings: Holdings, law: Law) -> None:
        self._aim, self._holdings, self._law = aim, holdings, law
        self.is_cheap = law.support_size * law.dim <= CHEAP_NUMBERS

    def rules(self) -> list[Rules]:
        traits = self._aim.loss.measure.traits
        if math.isinf(self._law.support_size) and (traits.is_hinge or traits.has_target):
            raise InputError(
                f"The true optimum cannot be computed under {self._law!r}: for this risk that takes few enough "
                "scenarios to list, or normal returns. Estimate it with jk.optimal_value."
            )
        return rules_for(self._law)

    def solve(self, support: Support, method: str) -> Optimum:
        aim, holdings = self._aim, self._holdings
        Scenarios(self._law).inspect(support.rows)
        solved = HostSolver(holdings.polytope, aim.loss, holdings.safe).solve_weighted(*support)
        if not np.isfinite(solved.statistic).all():
            aim.explain_failure(support.rows)
            raise NoValue(f"The objective is NaN or infinite somewhere in {method}, so there is no true optimum.")
        x, certificate = solved.x[0], float(abs(aim.units.gain) * solved.certificate[0, 0])
        value = self.valued(x, support)[0]
        return Optimum(holdings.completed(x), value, method, certificate, bool(solved.converged[0, 0]))

    def valued(self, x: DecisionVector, support: Support) -> tuple[float, Floats]:
        aim, x, (rows, chances) = self._aim, self._holdings.visible(x), support
        auxiliaries = aim.loss.measure.best_auxiliaries(aim.loss.of_weights(x, rows.T, np), chances, np)
        terms = aim.values(np.concatenate([x, auxiliaries]), rows)
        return float(terms @ chances), terms


def _minimum(holdings: Holdings, normal: NormalLoss) -> Solved:
    """It lies on the mean–variance frontier."""
    loss, measure, factor = normal.loss, normal.loss.measure, covariance_factor(normal.cov / normal.loss.wealth**2)
    # Points on both sides of the mean along each factor have exactly its mean and covariance.
    rank = max(factor.shape[1], 1)
    reach = math.sqrt(rank) * (factor.T if factor.size else np.zeros((1, len(normal.mean))))
    points = Support(normal.mean / loss.wealth + np.vstack([reach, -reach]), np.full(2 * rank, 0.5 / rank))
    polytope = holdings.polytope
    polytope = polytope._replace(costs=polytope.costs / loss.wealth, anchor_cost=polytope.anchor_cost / loss.wealth)

    def on_frontier(kind: int, mean_weight: float, aversion: float) -> tuple[Floats, float]:
        """The solution, and a lower bound on its objective."""
        stand_in = loss._replace(
            measure=Measure(kind, 0.0, float(aversion), float(mean_weight)), curve=Curve(), wealth=1.0
        )
        solved = HostSolver(polytope, stand_in, holdings.safe).solve_weighted(*points)
        return solved.x[0], float(solved.statistic[0, 0] - solved.certificate[0, 0])

    spread = normal.spread + LEAST_SPREAD
    # A risk with an auxiliary variable is linear in the mean, and in the deviation or in the variance.
    _, by_mean, by_deviation = normal.tangent(0.0, 1.0 if measure.auxiliary_count else spread)
    if measure.auxiliary_count and measure.has_kinks:
        x, bound = on_frontier(DEVIATION, by_mean, by_deviation)
    elif measure.auxiliary_count:
        x, bound = on_frontier(VARIANCE, by_mean, by_deviation / 2)
    else:
        x = _search_frontier(normal, functools.partial(on_frontier, VARIANCE), by_mean, spread)
        mean, deviation = normal.moments(x)
        value, by_mean, by_deviation = normal.tangent(mean, deviation)
        # A frontier of few assets has dents. A utility is convex in the variance too, and that tangent clears them.
        power = 2 if polytope.positions and measure.kind == UTILITY and deviation else 1
        slope = by_deviation / (power * deviation ** (power - 1))
        least = on_frontier(VARIANCE if power == 2 else DEVIATION, by_mean, slope)[1]
        bound = value - by_mean * mean - slope * deviation**power + least
    certificate, scale = abs(normal.value(x) - bound), gradient_scale(measure, loss.penalty, spread)
    # The proof may pass through a deviation, and then has its digits.
    return x, certificate, certificate <= 10 * accepted(measure, loss.curve.exponent, scale, normal.value(x))


def _search_frontier(
    normal: NormalLoss, solve: Callable[[float, float], tuple[Floats, float]], by_mean: float, spread: float
) -> Floats:
    """Bisect for the price of variance that equals the objective's own.

    A penalty is weighed against the slope in the mean, so that is then found in turn.
    """
    for _ in range(_MOST_ROUNDS):
        (low, high), weight = _LOG_TRADE_OFFS, max(by_mean, 1e-100)
        for _ in range(_HALVINGS):
            price = math.exp((low + high) / 2) / spread
            x = solve(weight, weight * price)[0]
            mean, deviation = normal.moments(x)
            _, by_mean, by_deviation = normal.tangent(mean, deviation)
            is_too_low = by_deviation > 2 * deviation * price * by_mean
            low, high = ((low + high) / 2, high) if is_too_low else (low, (low + high) / 2)
        if not normal.loss.penalty or math.isclose(by_mean, weight, rel_tol=1e-9):
            break
        by_mean = math.sqrt(by_mean * weight)
    return x
