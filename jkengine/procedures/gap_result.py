"""What every result with a gap shares: one name for the gap, its basis points, and the sentence that states it."""

import math
from dataclasses import dataclass, field
from typing import Any

from jkengine._results import DETAIL, Result
from jkengine._types import DecisionVector
from jkengine._wording import Wording, sure
from jkengine.problems.model import Model


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GapResult(Result):
    gap: float
    """The estimate of how far the decision is from optimal, in the objective's units."""
    gap_bp: float | None
    """For a portfolio, that in basis points a period: for a utility, of the certainty-equivalent return."""
    upper_bp: float | None
    """The same for the bound ``upper``. It is infinite where no return is worth that much utility."""
    estimate_bp: float | None
    """Another name for ``gap_bp``."""
    _wording: Wording = field(metadata=DETAIL)

    def _at_most(self, upper: float, confidence: float, subject: str = "this decision") -> str:
        if not math.isfinite(upper):
            return f"No bound was found on how far {subject} is from the best possible."
        most = self._wording.gap(upper, self.upper_bp)
        return f"With {sure(confidence)}, {subject} is at most {most} from the best possible."


def gap_fields(
    model: Model, x: DecisionVector, seed: int, gap: float, upper: float, is_law_known: bool = True
) -> dict[str, Any]:
    points = model.valuation.basis_points(x, seed) if model.valuation else None
    points = points if points is None or is_law_known else points.for_unknown_law()
    gap_bp, upper_bp = (None, None) if points is None else (points.estimate(gap), points.bound(upper))
    wording = model.wording._replace(basis_points=None if points is None else points.estimate)
    return {"gap": gap, "gap_bp": gap_bp, "upper_bp": upper_bp, "estimate_bp": gap_bp, "_wording": wording}
