"""A portfolio's constraints and costs, with other weights on its mean return and its risk."""

import math

from jkengine._errors import InputError
from jkengine._types import Floats, ScenarioRows
from jkengine.problems.model import Model
from jkengine.problems.portfolio.limits import Mandate, least_return_limit
from jkengine.problems.portfolio.wording import risk_name
from jkengine.problems.risks import MeanRisk, Risk, StandardDeviation, measure_of
from jkengine.sampling.laws import Table
from jkengine.solvers.domains.region import Region


class MeanAgainstRisk:
    def __init__(
        self,
        names: tuple[str, ...],
        region: Region,
        mandate: Mandate,
        risk: Risk | None,
        penalty: float,
        is_active: bool,
    ) -> None:
        known = tuple(limit for limit in mandate.limits if not limit.is_estimated)
        self._names, self._region, self._mandate = names, region, mandate._replace(limits=known)
        self._risk = StandardDeviation() if risk is None else risk.risk if isinstance(risk, MeanRisk) else risk
        self.measure = measure_of(self._risk)
        self.risk_name = risk_name(self.measure, is_active)
        self.notes: tuple[str, ...] = ()
        if risk is None:
            self.notes += (f"No risk was given, so this is the frontier of the {self.risk_name}.",)
        if is_active:
            self.notes += ("Every return is an active one: the portfolio's less the benchmark's.",)
        if penalty:
            self.notes += ("The frontier leaves out the penalty.",)
        if len(known) < len(mandate.limits):
            self.notes += ("The frontier leaves out min_return, and spans all returns.",)

    def on_rows(self, rows: ScenarioRows, aversion: float, least_return: float | None = None) -> Model:
        # Most portfolios never need these, which take a while to import.
        from jkengine.problems.portfolio.aims import RiskAim
        from jkengine.problems.portfolio.mandate_roles import mandated_model

        law, mandate = Table("Empirical", rows), self._mandate
        if mandate.positions:
            raise InputError(
                f"frontier does not take {' or '.join(mandate.position_labels)}: that frontier has dents and gaps, "
                "whose points are best at no risk aversion. Use fit, with a min_return for each point."
            )
        if least_return is not None:
            mandate = mandate._replace(limits=(*mandate.limits, least_return_limit(least_return, law, mandate.trades)))
        risk = self._risk if math.isinf(aversion) else MeanRisk(self._risk, aversion)
        aim = RiskAim(risk, law, self._region, 0.0, None, mandate)
        return mandated_model("Portfolio", self._names, law, self._region, aim, mandate)

    def returns(self, x: Floats, rows: ScenarioRows) -> Floats:
        return x @ (rows.T - 1) - self._mandate.trades.cost_of(x)[..., None]
