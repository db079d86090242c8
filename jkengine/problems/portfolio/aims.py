"""What a portfolio under a mandate aims at: a risk measure or a utility, in the one form that its solvers take."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jkengine._errors import InputError, NoValue
from jkengine._memo import LastAnswers, TravelsLight
from jkengine._types import DecisionVector, Floats, ScenarioRows, ScenarioValues
from jkengine.problems.portfolio.assets import typical_return
from jkengine.problems.portfolio.certainty_equivalent import CertaintyEquivalent
from jkengine.problems.portfolio.expected_utility import ExpectedUtility
from jkengine.problems.portfolio.limits import Mandate
from jkengine.problems.portfolio.under_normal import NormalLoss
from jkengine.problems.risks import Risk, measure_of
from jkengine.problems.roles.valuation import BasisPoints
from jkengine.sampling import host
from jkengine.sampling.laws import IdentityItem, Law, Support
from jkengine.solvers.batch import Units
from jkengine.solvers.domains.region import Region
from jkengine.solvers.portfolio.loss import Curve, Loss
from jkengine.solvers.risk_measure import Measure

_AUXILIARIES = LastAnswers[Floats]()


class Aim:
    """The objective is ``units.of`` the loss's terms."""

    loss: Loss
    units: Units
    doubts: tuple[str, ...] = ()
    is_active = False
    """Whether its scenarios are returns less a benchmark's."""

    def values(self, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
        with np.errstate(all="ignore"):
            return self.units.of(self.loss.terms(x, rows.T, host.xp))

    def auxiliaries(self, x: Floats) -> Floats:
        return np.empty(0)

    def explain_failure(self, rows: ScenarioRows) -> None:
        """Raise an error that names the cause, if these scenarios show why a solve gave no value."""

    def basis_points(self, x: DecisionVector, seed: int) -> BasisPoints | None:
        raise NotImplementedError

    def identity(self) -> list[IdentityItem]:
        raise NotImplementedError


def _paid(mandate: Mandate) -> tuple[Floats, Floats, float]:
    return mandate.trades.costs, mandate.trades.previous, mandate.trades.cost_of_sales


class UtilityAim(Aim):
    def __init__(self, utility: ExpectedUtility, mandate: Mandate) -> None:
        self._utility, self._mandate, self.units = utility, mandate, utility.units
        self.loss = utility.general_loss(*_paid(mandate))

    def values(self, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
        self._utility.require_wealth(rows @ x - self._mandate.trades.cost_of(x), "The portfolio")
        return super().values(x, rows)

    def explain_failure(self, rows: ScenarioRows) -> None:
        if not self._utility.expansion.exponential and self._utility.least_wealth(rows).min() <= 0:
            raise NoValue(
                f"The candidate, or the best portfolio, ends a scenario with wealth <= 0, where "
                f"{self._utility.utility!r} is undefined. Use less leverage, a higher risk aversion, lognormal "
                "returns, or jk.Exponential."
            )

    def basis_points(self, x: DecisionVector, seed: int) -> BasisPoints:
        return CertaintyEquivalent(x, self._utility, seed, float(self._mandate.trades.cost_of(x)))

    def identity(self) -> list[IdentityItem]:
        return self._utility.identity()


class _OfReturn(NamedTuple):
    """The objective is in units of return already."""

    periods: int

    def estimate(self, gap: float) -> float:
        return 1e4 * gap / self.periods

    def bound(self, gap: float) -> float:
        return self.estimate(gap)

    def for_unknown_law(self) -> "_OfReturn":
        return self


class RiskAim(Aim, TravelsLight):
    left_behind = ("reference",)

    def __init__(
        self,
        risk: Risk,
        law: Law,
        region: Region,
        penalty: float,
        target: Floats | None,
        mandate: Mandate,
        is_active: bool = False,
    ) -> None:
        self._law, self._region, measure = law, region, measure_of(risk)
        typical_return(law)  # It refuses net returns.
        self.is_active = is_active
        _require_finite(risk, measure, law, is_active or bool(region.lower.min() < 0))
        curve = Curve.of(-measure.parameter, exponential=True) if measure.traits.is_exponential else Curve()
        towards = np.zeros(law.dim) if target is None or not penalty else np.array(target)
        self.loss, self.units = Loss(measure, curve, 1.0, penalty, towards, *_paid(mandate)), Units(0.0, -1.0)
        if measure.traits.is_quadratic and measure.aversion and law.tails == "student" and (law.df or math.inf) <= 4:
            self.doubts = (
                f"With {law.df:g} degrees of freedom a squared return has no variance, so standard errors mean little.",
            )

    def auxiliaries(self, x: Floats) -> Floats:
        """The best ones under the true law where that is cheap, and otherwise on a large sample of its own."""
        measure, law = self.loss.measure, self._law
        if not measure.auxiliary_count:
            return np.empty(0)
        if law.normal is not None:
            return measure.normal_auxiliaries(*NormalLoss(self.loss, *law.normal).moments(x))
        rows, chances = self.reference
        return _AUXILIARIES.get(
            self, x.tobytes(), lambda: measure.best_auxiliaries(self.loss.of_weights(x, rows.T, np), chances, np)
        )

    @functools.cached_property
    def reference(self) -> Support:
        return self._law.reference()

    def basis_points(self, x: DecisionVector, seed: int) -> BasisPoints | None:
        return None if self.loss.measure.is_square else _OfReturn(self._law.periods)

    def identity(self) -> list[IdentityItem]:
        loss, region = self.loss, self._region
        return [*self._law.identity(), "risk", *loss.measure, loss.penalty, loss.target, region.lower, region.upper]


def _require_finite(risk: Risk, measure: Measure, law: Law, is_short: bool) -> None:
    """Without short sales a loss is at most everything, so only the upper tail of returns can do harm."""
    counts_gains = measure.mean_weight or measure.traits.is_centred
    infinite = law.tails == "logstudent" and (counts_gains or is_short)
    if measure.traits.is_exponential:
        infinite = infinite or law.tails == "student" or (law.tails != "light" and is_short)
    if infinite:
        raise InputError(
            f"{risk!r} is infinite under the heavy tails of these returns. Use the empirical or the normal model, or "
            "CVaR alone without short sales."
        )
