"""What comparing two decisions under a risk measure must allow for.

Each is valued at a fixed threshold, which overstates its risk by that threshold's error. For the rival that is safe.
For the candidate it would pass for a gap, so it is measured on scenarios of its own and taken off.
"""

import math
from typing import NamedTuple

from jkengine._types import DecisionVector, ScenarioRows
from jkengine.engine.values import losses_against
from jkengine.estimators.shape import Shape
from jkengine.problems.model import Model

LEAST_IN_TAIL = 20
"""The scenarios beyond CVaR's level that a look must expect before its bounds count."""


class RiskAllowance(NamedTuple):
    rival: DecisionVector
    """With the threshold that is best on the allowance's scenarios."""
    amount: float = 0.0
    shape: Shape | None = None
    """Of the rival's terms. A sample that lacks their tail flatters it."""

    @classmethod
    def of(
        cls, model: Model, x: DecisionVector, rival: DecisionVector, rows: ScenarioRows, quantile: float
    ) -> "RiskAllowance":
        """The best threshold on the rows is too good there on average, so the amount errs on the large side."""
        valuation = model.require_expectation("certify")
        rival, excess = valuation.retuned(rival, rows), losses_against(model, x, valuation.retuned(x, rows), rows)
        amount = max(float(excess.mean()), 0.0) + quantile * float(excess.std()) / math.sqrt(len(rows))
        return cls(rival, amount, Shape.of(model.values(rival, rows)))
