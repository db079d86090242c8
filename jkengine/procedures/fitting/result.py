"""What ``fit`` gives."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jkengine._results import DETAIL, Labelled, Rows
from jkengine._types import Floats, ScenarioRows
from jkengine._wording import MOST_VARIABLES
from jkengine.procedures.gap_result import GapResult

if TYPE_CHECKING:
    import pandas as pd

FITTED_RIVAL = (
    "The rival is about optimal on these rows. If it was fitted on them, or on most of them, they flatter it, and the "
    "lead is too low. Compare the two on later rows."
)


@dataclass(frozen=True, repr=False, eq=False)
class Fitted(GapResult, Labelled):
    """The decision that some rows give, and how good it is under the distribution behind them."""

    _title = "Fitted decision"

    x: Floats
    names: tuple[str, ...]
    method: str | None
    """The name of the user's own, if that gave the decision."""
    in_sample_value: float
    """What the rows promise."""
    value: float
    """An estimate of what the decision will deliver."""
    interval: tuple[float, float]
    """For that, two-sided."""
    held_out_value: float | None
    """The cross-validated objective: each row counts under a solution that lacked it. None for a Composite."""
    upper: float
    """A one-sided bound on the ``gap``, which is how far the decision is from the true optimum."""
    stability: "pd.DataFrame"
    """For each variable: its ``name``, ``x``, ``stderr``, the range ``low`` to ``high`` over resamples, and the share
    of those in which it is ``held``."""
    more_rows: int | None
    """About how many more would halve the gap; None if there is none to halve."""
    rival: str | None
    """What the decision is compared with."""
    rival_x: Floats | None
    advantage: float | None
    advantage_interval: tuple[float, float] | None
    """By how much it will beat the rival. Positive is better, whatever the sense."""
    limits: tuple[str, ...]
    """That a portfolio obeys, in words."""
    dates: tuple[str, str] | None
    """Of the first and the last row."""
    yearly: "pd.DataFrame | None" = field(metadata=DETAIL)
    """On dated returns, in sample: the ``return`` and the annualised ``volatility`` in each calendar year, and in
    the mean year, labelled "all". The rival has ``rival_return`` and ``rival_volatility``."""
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

    def _lead(self) -> list[str]:
        """Over the rival: the estimate, and its interval's ends."""
        assert self.advantage is not None and self.advantage_interval is not None
        words, (low, high) = self._wording, self.advantage_interval
        points = words.basis_points  # They run from this decision on, and the rival lies behind it.
        leads = zip((self.advantage, low, high), (0, -1, 1), strict=True)
        return [words.amount(lead, (high - low) / 4, points and -points(-lead), side) for lead, side in leads]

    def _answer(self) -> str:
        words, subject = self._wording, "portfolio" if self._wording.has_weights else "decision"
        subject = f"fitted {subject}" if self.method is None else f"{subject} from {self.method}"
        expected, promised = (words.value(value, self._error) for value in (self.value, self.in_sample_value))
        what = f"the {words.objective} of the {subject}" if self.method else f"the {subject}'s {words.objective}"
        sentences = [
            f"If the future is like these {self.rows:,} rows, expect {what} to be "
            f"about {expected}{words.span} out of sample; in sample it is {promised}.",
            self._at_most(self.upper, self.confidence, "it"),
        ]
        if self.advantage_interval is not None:
            low, high = self.advantage_interval
            verdict = (
                "It beats" if low > 0 else "It is worse than" if high < 0 else "The rows do not show that it beats"
            )
            sentences.append(f"{verdict} {self.rival} in {words.objective}.")
            if FITTED_RIVAL in self.warnings and low <= 0:
                sentences[-1] = "The rival looks fitted on the same rows, so they cannot tell which is better."
        return " ".join(sentences)

    @property
    def _error(self) -> float:
        return (self.interval[1] - self.interval[0]) / 4

    def _rows(self) -> Rows:
        words, level, error = self._wording, f"{100 * self.confidence:g}%", self._error
        ends, spread = words.between(self.interval, error), (self.upper - self.gap) / 2
        rows = [
            ("decision", words.decision(dict(zip(self.names, self.x.ravel(), strict=True)))),
            (
                "out of sample",
                f"about {words.value(self.value, error)}{words.span}, from {ends} {words.level(self.confidence)}",
            ),
            *([] if self.held_out_value is None else [("cross-validated", words.value(self.held_out_value, error))]),
            ("in sample", words.value(self.in_sample_value, error)),
            (
                "gap",
                f"about {words.amount(self.gap, spread)}, at most {words.bound(self.upper, self.upper_bp)}",
            ),
        ]
        if self.more_rows is not None:
            rows.append(("to halve the gap", f"roughly {self.more_rows:,} more rows"))
        if self.advantage_interval is not None:
            rows.append((f"lead over {self.rival}", "about {}, from {} to {}".format(*self._lead())))
        table = self.stability
        shown = table[(table["high"] > table["low"]) | (table["x"] != 0)]
        for _, one in (
            shown.loc[(shown["x"].abs() + shown["stderr"]).nlargest(MOST_VARIABLES).index].sort_index().iterrows()
        ):
            x, low, high = (words.variable(one[column], one["stderr"]) for column in ("x", "low", "high"))
            held = f", and held in {one['held']:.0%}" if words.has_weights or one["held"] < 1 else ""
            rows.append((f"  {one['name']}", f"{x}; {low} to {high} in {level} of resamples{held}"))
        return [
            *rows,
            ("sample", describe_sample(self.rows, self.block, self.resamples, self.seed)),
            ("solves", self.guarantee),
            ("assumes", self.assumptions),
        ]


def by_year(net: ScenarioRows, dates: Any, x: Floats, rival: Floats | None) -> "pd.DataFrame | None":
    import pandas as pd

    if dates is None:
        return None
    steps = np.diff(np.sort(dates.values)) / np.timedelta64(1, "D")
    rows_a_year = 365.25 / steps[steps <= max(2 * np.median(steps), 7)].mean()  # Longer steps are holes.
    columns: dict[str, Any] = {}
    for prefix, weights in {"": x, **({} if rival is None else {"rival_": rival})}.items():
        years = (returns := pd.Series(net @ weights)).groupby(dates.year.astype(str))
        growth, spread = years.agg(lambda one: (1 + one).prod()), years.std()
        growth["all"], spread["all"] = max(growth.prod(), 0) ** (rows_a_year / len(dates)), returns.std()
        columns |= {prefix + "return": growth - 1, prefix + "volatility": spread * rows_a_year**0.5}
    return pd.DataFrame(columns)


def describe_sample(rows: int, block: int, resamples: int, seed: int) -> str:
    blocks = f" in blocks of {block}" if block > 1 else ""
    return f"{rows:,} rows, {resamples:,} resamples{blocks}, seed {seed}"
