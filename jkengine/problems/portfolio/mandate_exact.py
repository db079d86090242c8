"""The true optimum of a portfolio with a risk measure or a mandate: over a finite sum, or under normal returns."""

import functools
import math

import numpy as np
from scipy import special

from jkengine._errors import InputError
from jkengine._types import DecisionVector, Floats
from jkengine.problems.integrated import CAUTION, IntegratedTruth, with_error
from jkengine.problems.portfolio.aims import Aim
from jkengine.problems.portfolio.exact import CHEAP_NUMBERS, NEGLIGIBLE_RUIN, NODES
from jkengine.problems.portfolio.holdings import Holdings
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.truth import Optimum, Truth
from jkengine.sampling import host
from jkengine.sampling.covariance import covariance_factor
from jkengine.sampling.laws import Law, Support
from jkengine.sampling.quadrature import Rules, gauss_hermite, rules_for
from jkengine.solvers.portfolio.constrained.host_kernel import HostSolver
from jkengine.solvers.portfolio.constrained.program import Curve, Loss, curve_terms
from jkengine.solvers.portfolio.constrained.scale import LEAST_SPREAD, accepted, gradient_scale
from jkengine.solvers.risk_measure import DEVIATION, UTILITY, VARIANCE, Measure

_HALVINGS, _MOST_ROUNDS = 50, 30
_LOG_TRADE_OFFS = (-20.0, 22.0)
"""The range searched for the price of variance in units of mean, times the size of a loss."""


def mandate_truth(aim: Aim, holdings: Holdings, law: Law) -> Truth:
    return _Summed(aim, holdings, law) if law.normal is None else _InClosedForm(aim, holdings, *law.normal)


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
            raise InputError(f"The objective is NaN or infinite somewhere in {method}, so there is no true optimum.")
        x, certificate = solved.x[0], float(abs(aim.units.gain) * solved.certificate[0, 0])
        value = self.valued(x, support)[0]
        return Optimum(holdings.completed(x), value, method, certificate, bool(solved.converged[0, 0]))

    def valued(self, x: DecisionVector, support: Support) -> tuple[float, Floats]:
        aim, x, (rows, chances) = self._aim, self._holdings.visible(x), support
        auxiliaries = aim.loss.measure.best_auxiliaries(aim.loss.of_weights(x, rows.T, np), chances, np)
        terms = aim.values(np.concatenate([x, auxiliaries]), rows)
        return float(terms @ chances), terms


class _InClosedForm:
    """Under normal returns. A utility other than the exponential one needs a quadrature over wealth."""

    is_cheap = True

    def __init__(self, aim: Aim, holdings: Holdings, mean: Floats, cov: Floats) -> None:
        self._aim, self._holdings = aim, holdings
        self._normal, self._rougher = (_UnderNormal(aim.loss, mean, cov, nodes) for nodes in (NODES, NODES - 1))

    @functools.cached_property
    def _solved(self) -> tuple[Floats, float, bool]:
        return self._normal.minimise(self._holdings)

    def optimum(self) -> Optimum:
        aim, (x, certificate, converged), gain = self._aim, self._solved, abs(self._aim.units.gain)
        method = "the closed form under normal returns"
        best = Optimum(self._holdings.completed(x), self.value(x), method, float(gain * certificate), bool(converged))
        if aim.loss.measure.kind != UTILITY or aim.loss.curve.exponential:
            return best
        ignored = f"ignoring wealth ≤ 0 (probability {self._normal.ruin(x):.1g})"
        best = best._replace(method=f"Gauss–Hermite quadrature with {NODES} nodes, {ignored}")
        return with_error(best, self._error(x), gain * self._normal.moments(x)[1], self._error)

    def value(self, x: DecisionVector) -> float:
        """With the best auxiliaries, whatever x brings."""
        x = self._holdings.visible(x)
        if (ruin := self._normal.ruin(x)) > NEGLIGIBLE_RUIN:
            raise InputError(
                f"Under this normal model wealth is ≤ 0 with probability {ruin:.2g}, and the utility is undefined "
                "there, so there is no true value. Use model='lognormal' or jk.LogNormal, or less leverage."
            )
        return float(self._aim.units.of(self._normal.value(x)))

    def _error(self, x: DecisionVector) -> float:
        x = self._holdings.visible(x)
        return CAUTION * abs(self._aim.units.gain * (self._normal.value(x) - self._rougher.value(x)))


class _UnderNormal:
    """A portfolio's loss is normal, so the objective is a convex function of its mean and deviation that rises with
    both. The optimum therefore lies on the mean–variance frontier."""

    def __init__(self, loss: Loss, mean: Floats, cov: Floats, nodes: int) -> None:
        self._loss, self._mean, self._cov, self._nodes = loss, mean, cov / loss.wealth**2, nodes

    def moments(self, x: Floats) -> tuple[float, float]:
        return float(self._loss.of_weights(x, self._mean[:, None], np)[0]), math.sqrt(
            max(float(x @ self._cov @ x), 0.0)
        )

    def ruin(self, x: Floats) -> float:
        if self._loss.measure.kind != UTILITY or self._loss.curve.exponential:
            return 0.0
        mean, deviation = self.moments(x)
        return float(special.ndtr((mean - 1) / max(deviation, 1e-300)))

    def value(self, x: Floats) -> float:
        return self._tangent(*self.moments(x))[0] + self._penalty(x)

    def _penalty(self, x: Floats) -> float:
        return self._loss.penalty * float(((x - self._loss.target) ** 2).sum())

    def _tangent(self, mean: float, deviation: float) -> tuple[float, float, float]:
        """The objective without the penalty, and its derivatives in the mean and the deviation."""
        measure = self._loss.measure
        value, by_mean, by_deviation = _normal_loss(measure, self._loss.curve, mean, deviation, self._nodes)
        return (
            measure.mean_weight * mean + measure.aversion * value,
            measure.mean_weight + measure.aversion * by_mean,
            measure.aversion * by_deviation,
        )

    def minimise(self, holdings: Holdings) -> tuple[Floats, float, bool]:
        """The weights, their certificate, and whether that is small."""
        loss, measure, factor = self._loss, self._loss.measure, covariance_factor(self._cov)
        # Points on both sides of the mean along each factor have exactly its mean and covariance.
        rank = max(factor.shape[1], 1)
        reach = math.sqrt(rank) * (factor.T if factor.size else np.zeros((1, len(self._mean))))
        points = Support(self._mean / loss.wealth + np.vstack([reach, -reach]), np.full(2 * rank, 0.5 / rank))
        polytope = holdings.polytope
        polytope = polytope._replace(costs=polytope.costs / loss.wealth, anchor_cost=polytope.anchor_cost / loss.wealth)

        def on_frontier(kind: int, mean_weight: float, aversion: float) -> tuple[Floats, float]:
            """The solution, and a lower bound on its objective."""
            stand_in = loss._replace(
                measure=Measure(kind, 0.0, float(aversion), float(mean_weight)), curve=Curve(), wealth=1.0
            )
            solved = HostSolver(polytope, stand_in, holdings.safe).solve_weighted(*points)
            return solved.x[0], float(solved.statistic[0, 0] - solved.certificate[0, 0])

        spread = math.sqrt((np.diag(self._cov) + (1 - self._mean / loss.wealth) ** 2).max()) + LEAST_SPREAD
        # A risk with an auxiliary variable is linear in the mean, and in the deviation or in the variance.
        _, by_mean, by_deviation = self._tangent(0.0, 1.0 if measure.auxiliary_count else spread)
        if measure.auxiliary_count and measure.has_kinks:
            x, bound = on_frontier(DEVIATION, by_mean, by_deviation)
        elif measure.auxiliary_count:
            x, bound = on_frontier(VARIANCE, by_mean, by_deviation / 2)
        else:
            x = self._search_frontier(functools.partial(on_frontier, VARIANCE), by_mean, spread)
            mean, deviation = self.moments(x)
            value, by_mean, by_deviation = self._tangent(mean, deviation)
            bound = value - by_mean * mean - by_deviation * deviation + on_frontier(DEVIATION, by_mean, by_deviation)[1]
        certificate, scale = abs(self.value(x) - bound), gradient_scale(measure, loss.penalty, spread)
        # The proof may pass through a deviation, and then has its digits.
        return x, certificate, certificate <= 10 * accepted(measure, loss.curve.exponent, scale, self.value(x))

    def _search_frontier(
        self, solve: "functools.partial[tuple[Floats, float]]", by_mean: float, spread: float
    ) -> Floats:
        """Bisect for the price of variance that equals the objective's own.

        A penalty is weighed against the slope in the mean, so that is then found in turn.
        """
        for _ in range(_MOST_ROUNDS):
            (low, high), weight = _LOG_TRADE_OFFS, max(by_mean, 1e-100)
            for _ in range(_HALVINGS):
                price = math.exp((low + high) / 2) / spread
                x = solve(weight, weight * price)[0]
                mean, deviation = self.moments(x)
                _, by_mean, by_deviation = self._tangent(mean, deviation)
                is_too_low = by_deviation > 2 * deviation * price * by_mean
                low, high = ((low + high) / 2, high) if is_too_low else (low, (low + high) / 2)
            if not self._loss.penalty or math.isclose(by_mean, weight, rel_tol=1e-9):
                break
            by_mean = math.sqrt(by_mean * weight)
        return x


def _normal_loss(
    measure: Measure, curve: Curve, mean: float, deviation: float, count: int
) -> tuple[float, float, float]:
    """As ``Measure.of_normal``, for a utility too."""
    if measure.kind != UTILITY:
        return measure.of_normal(mean, deviation)
    if curve.exponential:
        value, slope, _ = curve_terms(np.float64(mean - curve.exponent * deviation**2 / 2), *curve, host.xp)
        return float(value), float(slope), float(-slope * curve.exponent * deviation)
    nodes, weights = gauss_hermite(count)
    values, slopes, _ = curve_terms(mean + deviation * nodes, *curve, host.xp)
    return float(values @ weights), float(slopes @ weights), max(float(slopes * nodes @ weights), 0.0)
