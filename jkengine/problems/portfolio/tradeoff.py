"""A portfolio's constraints and costs, with other weights on its mean return and its risk."""

import math

from jkengine._types import Floats, ScenarioRows
from jkengine.problems.model import Model
from jkengine.problems.portfolio.limits import Mandate, least_return_limit
from jkengine.problems.risks import CVaR, MeanRisk, Risk, StandardDeviation, Variance, measure_of
from jkengine.sampling.laws import Table
from jkengine.solvers.domains.simplex import SimplexRegion


class MeanAgainstRisk:
    def __init__(
        self, names: tuple[str, ...], region: SimplexRegion, mandate: Mandate, risk: Risk | None, penalty: float
    ) -> None:
        known = tuple(limit for limit in mandate.limits if not limit.is_estimated)
        self._names, self._region, self._mandate = names, region, mandate._replace(limits=known)
        self._risk = StandardDeviation() if risk is None else risk.risk if isinstance(risk, MeanRisk) else risk
        self.measure = measure_of(self._risk)
        self.notes: tuple[str, ...] = ()
        if risk is None:
            self.notes += ("No risk was given, so this is the frontier of the standard deviation.",)
        if penalty:
            self.notes += ("The frontier leaves out the penalty.",)
        if len(known) < len(mandate.limits):
            self.notes += ("The frontier leaves out min_return, and spans all returns.",)

    @property
    def risk_name(self) -> str:
        if isinstance(self._risk, CVaR):
            return f"CVaR at {100 * self._risk.alpha:g}%"
        return {StandardDeviation(): "standard deviation", Variance(): "variance"}.get(self._risk, repr(self._risk))

    def on_rows(self, rows: ScenarioRows, aversion: float, least_return: float | None = None) -> Model:
        # Most portfolios never need these, which take a while to import.
        from jkengine.problems.portfolio.aims import RiskAim
        from jkengine.problems.portfolio.mandate_roles import mandated_model

        law, mandate = Table("Empirical", rows), self._mandate
        if least_return is not None:
            mandate = mandate._replace(limits=(*mandate.limits, least_return_limit(least_return, law, mandate.trades)))
        risk = self._risk if math.isinf(aversion) else MeanRisk(self._risk, aversion)
        aim = RiskAim(risk, law, self._region, 0.0, None, mandate)
        return mandated_model("Portfolio", self._names, law, self._region, aim, mandate)

    def returns(self, x: Floats, rows: ScenarioRows) -> Floats:
        return x @ (rows.T - 1) - self._mandate.trades.cost_of(x)[..., None]
