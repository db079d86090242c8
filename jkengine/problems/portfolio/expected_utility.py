"""Expected utility as a portfolio's objective: the model of Partani, Morton and Popova (2006)."""

import numpy as np

from jkengine._errors import InputError, NoValue
from jkengine._types import DecisionVector, Floats, ScenarioRows, ScenarioValues
from jkengine.problems.portfolio.assets import typical_return
from jkengine.problems.utilities import Expansion, Utility, expansion_of
from jkengine.sampling import host
from jkengine.sampling.laws import IdentityItem, Law
from jkengine.sampling.samplers import Design
from jkengine.solvers.batch import Units
from jkengine.solvers.domains.simplex import SimplexRegion
from jkengine.solvers.portfolio.loss import Curve, Loss
from jkengine.solvers.portfolio.utility.utility_loss import (
    LOG_EXPONENT,
    RELATIVE_TOLERANCE,
    ControlledLoss,
    UtilityLoss,
)
from jkengine.solvers.risk_measure import UTILITY, Measure

_PILOT_NUMBERS, _PILOT_SIZES = 2**20, (8, 1024)
_HARMLESS_STEEPNESS = 2
"""A slope that is within e² of that at the typical wealth costs less than a digit."""
_MOST_STEEPNESS = 250
"""Further out, products of slopes near overflow, so there is nothing to gain."""
_BEYOND_A_PILOT = 4
"""A long run meets returns this many times as far out as a pilot's, at most."""
_LARGEST_LOG = 700
_RUINED = -1e300


class ExpectedUtility:
    """E u(ξ·x) − penalty·‖x − target‖², expanded about a wealth at which it keeps its digits."""

    def __init__(
        self, utility: Utility, law: Law, region: SimplexRegion, penalty: float, target: Floats | None
    ) -> None:
        self.utility, self.law, self.region, self.penalty, self.target = utility, law, region, penalty, target
        self.wealth = typical_return(law)
        self.expansion = expansion_of(utility, self.wealth)
        self._require_finite_expectation()
        if self.expansion.exponent < 0:
            self.wealth = _relevant_wealth(law, region, self.wealth, self.expansion)
            self.expansion = expansion_of(utility, self.wealth)
        self.units = Units(self.expansion.level, -self.expansion.slope)

    def _require_finite_expectation(self) -> None:
        tails = self.law.tails
        if self.expansion.exponential:
            infinite = tails == "student" or (tails != "light" and self.region.short > 0)
        else:
            infinite = tails == "logstudent" and self.expansion.exponent != LOG_EXPONENT
        if infinite:
            mend = "Use log or exponential utility without short sales" if tails != "student" else "Use log=True"
            raise InputError(
                f"The expectation of {self.utility!r} is infinite under the heavy tails of these returns. "
                f"{mend}, or the empirical or lognormal model."
            )

    def loss(self, dtype: str = "float64") -> UtilityLoss:
        real = np.dtype(dtype).type
        return UtilityLoss(
            wealth=real(self.wealth),
            exponent=real(self.expansion.exponent),
            exponential=real(self.expansion.exponential),
            penalty=real(self.penalty / self.expansion.slope),
            target=np.zeros(self.region.dim, dtype) if self.target is None else self.target.astype(dtype),
            short=real(self.region.short),
            rtol=real(RELATIVE_TOLERANCE[dtype]),
        )

    def general_loss(self, costs: Floats | None = None, previous: Floats | None = None, of_sales: float = 0.0) -> Loss:
        """The same in the form that allows costs."""
        plain, curve = self.loss(), Curve.of(self.expansion.exponent, self.expansion.exponential)
        costs, previous = (np.zeros(self.region.dim) if part is None else part for part in (costs, previous))
        return Loss(Measure(UTILITY), curve, self.wealth, float(plain.penalty), plain.target, costs, previous, of_sales)

    @property
    def may_be_ruined(self) -> bool:
        """Whether short sales could leave some portfolio with no wealth, in a scenario that may well be drawn."""
        law, short = self.law, self.region.short
        if self.expansion.exponential or not short:
            return False
        if law.support_size * law.dim <= _PILOT_NUMBERS:
            rows = law.support().rows
        else:
            size = law.pilot_size(_PILOT_NUMBERS, *_PILOT_SIZES)
            rows = self.wealth + _BEYOND_A_PILOT * (law.pilot(Design(size)) - self.wealth)
        is_heavy = law.tails in ("student", "logstudent")
        return is_heavy or bool(self.least_wealth(rows).min() <= 0)

    def least_wealth(self, rows: ScenarioRows) -> Floats:
        """In each scenario, that of the worst feasible portfolio."""
        return (rows * self.region.vertex(rows)).sum(axis=1)

    def values(self, x: DecisionVector, rows: ScenarioRows, loss: ControlledLoss | None = None) -> ScenarioValues:
        self.require_wealth(rows @ x, "The portfolio")
        with np.errstate(all="ignore"):
            return self.units.of((loss or self.loss()).losses(x, rows.T / self.wealth - 1, host.xp))

    def require_defined(self, rows: ScenarioRows) -> None:
        """At every feasible portfolio."""
        if not self.region.short:
            rows = rows[rows.min(axis=1) <= 0]
        self.require_wealth(self.least_wealth(rows), "A feasible portfolio")

    def require_wealth(self, wealth: Floats, holder: str) -> None:
        if not self.expansion.exponential and (wealth <= 0).any():
            raise NoValue(
                f"{holder} ends a scenario with wealth {wealth.min():.3g} <= 0, where {self.utility!r} is undefined. "
                "Use lognormal returns (model='lognormal' or jk.LogNormal), tighter bounds, or jk.Exponential."
            )

    def identity(self) -> list[IdentityItem]:
        target = 0.0 if self.target is None or not self.penalty else self.target
        utility = [type(self.utility).__name__, *vars(self.utility).values()]
        return [*self.law.identity(), *utility, self.penalty, target, self.region.lower, self.region.upper]


def _relevant_wealth(law: Law, region: SimplexRegion, typical: float, expansion: Expansion) -> float:
    """A steep utility keeps its digits only near the wealth that it is expanded about. Where a good portfolio's
    certainty equivalent is far from the typical wealth, as over long horizons, it takes that one's place."""
    size = law.pilot_size(_PILOT_NUMBERS, *_PILOT_SIZES)
    growth = law.pilot(Design(size)) / typical
    spread = region.centre()
    concentrated = region.vertex(-_sure_levels(growth, expansion))
    portfolios = np.transpose([spread, concentrated, (spread + concentrated) / 2])
    level = _sure_levels(growth @ portfolios, expansion).max()
    wealth = typical * float(1 + level if expansion.exponential else np.exp(min(level, _LARGEST_LOG)))
    steepness = abs(expansion.exponent * level)
    return wealth if _HARMLESS_STEEPNESS < steepness < _MOST_STEEPNESS and wealth > 0 else typical


def _sure_levels(growth: Floats, expansion: Expansion) -> Floats:
    """The certainty equivalent of each column, as the level L of ``utility_loss``."""
    with np.errstate(all="ignore"):
        levels = growth - 1 if expansion.exponential else np.log(growth)
        log_of_mean = np.logaddexp.reduce(expansion.exponent * levels, axis=0) - np.log(len(growth))
        return np.nan_to_num(log_of_mean / expansion.exponent, nan=_RUINED, neginf=_RUINED)
