"""What a stratified evaluation reports."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jkengine._results import Result, Rows, show
from jkengine._types import Bools, Floats
from jkengine.procedures.stratification import strata
from jkengine.procedures.stratification.strata import Tally


@dataclass(frozen=True, repr=False, eq=False)
class Stratified(Result):
    _title = "Stratified estimate"

    estimate: float
    stderr: float
    """The whole of it, with the error in the strata's probabilities."""
    interval: tuple[float, float]
    confidence: float
    converged: bool
    """Whether the target was met within the budgets."""
    evaluations: int
    scenarios: int
    """Generated. Like ``evaluations``, it includes the pilot."""
    pilot: int
    screened: int
    """Scenarios that met the filter. Naive search would have evaluated them all."""
    screened_evaluations: int
    miss_rate: float | None
    """The share of the filtered strata that the filter rejects (type I), from the audit of rejected scenarios."""
    false_alarm_rate: float | None
    """The share of other scenarios that it accepts (type II)."""
    plain_evaluations: float
    """What plain Monte Carlo would need for this standard error."""
    paper_estimate: float
    paper_stderr: float
    """Equations (1) and (2), which take the pilot's probabilities as exact. For comparison only."""
    plan: pd.DataFrame
    seed: int
    backend: str
    dtype: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def _rows(self) -> Rows:
        rows = [
            ("estimate", show(self.estimate, 7)),
            ("standard error", show(self.stderr, 3)),
            (f"interval ({100 * self.confidence:g}%)", " to ".join(show(end, 6) for end in self.interval)),
            ("evaluations", f"{self.evaluations:,} of {self.scenarios:,} scenarios; the pilot took {self.pilot:,}"),
        ]
        if self.stderr:
            rows.append(("plain Monte Carlo", f"would need about {self.plain_evaluations:,.0f}"))
        if self.screened:
            rates = f"miss rate {show(self.miss_rate, 2)}, false alarms {show(self.false_alarm_rate, 2)}"
            rows.append(("filter", f"evaluated {self.screened_evaluations:,} of {self.screened:,}; {rates}"))
        return rows


def plan_table(pilot: Floats, blind: Tally, screened: Tally, filtered: Bools, target: float) -> pd.DataFrame:
    """The paper's Tables 2 and 3 from the pilot's sums, and then what the search found."""
    counts, deviations = pilot[0], strata.moments(pilot)[1]
    probabilities = counts / counts.sum()
    sizes = strata.neyman(probabilities, deviations, (probabilities @ deviations / target) ** 2)
    needed, difficulty = strata.difficulty(sizes, counts)
    sums = blind.sums + screened.sums * filtered
    means, final_deviations = strata.moments(sums[1])
    return pd.DataFrame(
        {
            "lower": np.r_[-np.inf, blind.boundaries],
            "upper": np.r_[blind.boundaries, np.inf],
            "pilot": counts.astype(int),
            "deviation": deviations,
            "probability": probabilities,
            "cv": strata.variation(counts),
            "neyman": sizes.astype(int),
            "needed": needed.astype(int),
            "difficulty": difficulty,
            "filtered": filtered,
            "found": sums[0, 0].astype(int),
            "found_mean": np.where(sums[0, 0] > 0, means + blind.origin, np.nan),
            "found_deviation": final_deviations,
        },
        index=pd.RangeIndex(1, len(counts) + 1, name="stratum"),
    )


def papers_estimate(plan: pd.DataFrame) -> tuple[float, float]:
    """Equations (1) and (2)."""
    probabilities, deviations, found = (plan[name].to_numpy() for name in ("probability", "found_deviation", "found"))
    estimate = float(probabilities @ plan["found_mean"].fillna(0))
    return estimate, strata.within_strata_stderr(probabilities, deviations, found)


def plain_variance(blind: Tally, screened: Tally, filtered: Bools, mean: float) -> float:
    """Of one scenario's performance."""
    in_tail = (blind.sums + screened.sums)[1, 2, filtered].sum() / (blind.draws + screened.draws)
    return float(in_tail + blind.sums[0, 2, ~filtered].sum() / blind.draws - (mean - blind.origin) ** 2)
