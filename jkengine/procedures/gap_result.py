"""What every result with a gap shares: one name for the gap, its basis points, and the sentence that states it."""

import math
from dataclasses import dataclass, field
from typing import Any

from jkengine._results import DETAIL, Result
from jkengine._types import DecisionVector
from jkengine._wording import Wording
from jkengine.problems.model import Model


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GapResult(Result):
    gap: float
    """The estimate of how far the decision is from optimal, in the objective's units."""
    gap_bp: float | None
    """For a portfolio, that in basis points a period: for a utility, of the certainty-equivalent return."""
    upper_bp: float | None
    """The same for the bound ``upper``. It is infinite where no return is worth that much utility."""
    _wording: Wording = field(metadata=DETAIL)

    def _at_most(self, upper: float, confidence: float, subject: str = "this decision") -> str:
        if not math.isfinite(upper):
            return f"No bound was found on how far {subject} is from the best possible."
        words = self._wording
        most = words.gap(upper, self.upper_bp, side=1)
        return f"{words.claim(confidence)}, {subject} is at most {most} from the best possible{words.on_what}."


def gap_fields(
    model: Model, x: DecisionVector, seed: int, gap: float, upper: float, is_law_known: bool = True,
    is_rough: bool = False,
) -> dict[str, Any]:  # fmt: skip
    """A gap of NaN is no estimate, and an infinite bound is none."""
    points = model.valuation.basis_points(x, seed) if model.valuation else None
    wording, gap_bp, upper_bp = model.wording._replace(is_rough=is_rough), None, None
    if points is not None:
        points = points if is_law_known else points.for_unknown_law()
        gap_bp = gap if math.isnan(gap) else points.estimate(gap)
        upper_bp = upper if upper == math.inf else points.bound(upper)
        wording = wording._replace(basis_points=points.estimate)
    wording = wording if is_law_known else wording._replace(basis="")
    return {"gap": gap, "gap_bp": gap_bp, "upper_bp": upper_bp, "_wording": wording}
