"""What ``fit`` gives."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jkengine._results import DETAIL, Result, Rows, show, show_decision
from jkengine._types import Floats

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN = 12


@dataclass(frozen=True, repr=False, eq=False)
class Fitted(Result):
    """The decision that some rows give, and how good it is under the distribution behind them."""

    _title = "Fitted decision"

    x: Floats
    names: tuple[str, ...]
    in_sample_value: float
    """What the rows promise."""
    value: float
    """An estimate of what the decision will deliver."""
    interval: tuple[float, float]
    """For that, two-sided."""
    held_out_value: float | None
    """The cross-validated objective: each row counts under a solution that lacked it. None for a Composite."""
    gap: float
    """An estimate of how far the decision is from the true optimum."""
    upper: float
    """A one-sided bound on that."""
    gap_bp: float | None
    upper_bp: float | None
    """For a portfolio, both in basis points a period."""
    stability: "pd.DataFrame"
    """For each variable: its ``name``, ``x``, ``stderr``, the range ``low`` to ``high`` over resamples, and the share
    of those in which it is ``held``."""
    more_rows: int | None
    """About how many more would halve the gap; None if there is none to halve."""
    rival: str | None
    """What the decision is compared with."""
    advantage: float | None
    advantage_interval: tuple[float, float] | None
    """By how much it will beat the rival. Positive is better, whatever the sense."""
    certificate: float
    converged: bool
    confidence: float
    rows: int
    block: int
    resamples: int
    seed: int
    assumptions: str
    guarantee: str
    """What the solves behind it prove."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _bp_meaning: str = field(default="", metadata=DETAIL)

    def _rows(self) -> Rows:
        level = f"{100 * self.confidence:g}%"
        rows = [
            ("decision", show_decision(self.names, self.x)),
            ("in-sample value", show(self.in_sample_value, 6)),
            *([] if self.held_out_value is None else [("held-out value", show(self.held_out_value, 6))]),
            ("delivered value", f"about {show(self.value, 6)}, from {_span(self.interval, 6)} ({level})"),
            ("true gap", f"about {show(self.gap, 3)}, at most {show(self.upper, 3)} ({level})"),
        ]
        if self.upper_bp is not None:
            bound = f"at most {self.upper_bp:.3g}" if math.isfinite(self.upper_bp) else "with no bound"
            rows.append((self._bp_meaning, f"about {self.gap_bp:.3g} basis points a period, {bound}"))
        if self.more_rows is not None:
            rows.append(("to halve the gap", f"roughly {self.more_rows:,} more rows"))
        if self.advantage_interval is not None:
            rows.append(
                (
                    f"lead over {self.rival}",
                    f"about {show(self.advantage, 3)}, from {_span(self.advantage_interval, 3)}",
                )
            )
        table = self.stability
        shown = table[(table["high"] > table["low"]) | (table["x"] != 0)]
        for _, one in (
            shown.loc[(shown["x"].abs() + shown["stderr"]).nlargest(_MOST_SHOWN).index].sort_index().iterrows()
        ):
            span = _span((one["low"], one["high"]), 3)
            rows.append(
                (
                    f"  {one['name']}",
                    f"{show(one['x'], 3)}; {span} in {level} of resamples, and held in {one['held']:.0%}",
                )
            )
        return [
            *rows,
            ("sample", describe_sample(self.rows, self.block, self.resamples, self.seed)),
            ("solves", self.guarantee),
            ("assumes", self.assumptions),
        ]


def _span(ends: tuple[float, float], digits: int) -> str:
    return " to ".join(show(end, digits) for end in ends)


def describe_sample(rows: int, block: int, resamples: int, seed: int) -> str:
    return f"{rows:,} rows, {resamples:,} resamples{f' in blocks of {block}' * (block > 1)}, seed {seed}"
