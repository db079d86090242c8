"""What ``value_of_information`` returns, and how it is put in words."""

import math
from dataclasses import dataclass, field

from jkengine._results import DETAIL, Result, Rows
from jkengine._types import Floats
from jkengine._wording import Wording, sure, to_error

Interval = tuple[float, float]


@dataclass(frozen=True, repr=False, eq=False)
class Information(Result):
    """``vss`` and ``evpi`` are gains, so they are never negative. JSON shows an infinite one as null."""

    _title = "Value of information"

    vss: float | None
    """The value of the stochastic solution: its gain over planning for the mean scenario. None if that has no plan."""
    vss_interval: Interval | None
    evpi: float
    """The expected value of perfect information: the gain from knowing the scenario before deciding."""
    evpi_interval: Interval
    """Each interval is two-sided, and holds by itself at the given confidence."""
    reasons: tuple[str, ...]
    """Why one of the two is infinite or missing."""
    rp: float
    """The optimal value of the stochastic problem."""
    eev: float | None
    """The expected objective of the plan for the mean scenario."""
    ws: float
    """The expected objective with perfect information: the wait-and-see value."""
    mean_value_x: Floats | None
    """The plan for the mean scenario."""
    x: Floats
    """The stochastic solution: exact, or that of a sample."""
    names: tuple[str, ...]
    exact: bool
    confidence: float
    n: int
    m: int
    seed: int
    guarantee: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _wording: Wording = field(metadata=DETAIL)
    _stderr: float = field(metadata=DETAIL)
    """Of ``rp``. It is shared with ``eev`` and ``ws``, and so cancels in their differences."""

    def _amount(self, estimate: float, interval: Interval) -> str:
        if math.isinf(estimate):
            return "an unlimited amount"
        error = 0.0 if self.exact else min(interval[1] - interval[0], 2 * (estimate - interval[0]) or math.inf) / 4
        middle, low, high = (
            to_error(one, error, side=side) for one, side in zip((estimate, *interval), (0, -1, 1), strict=True)
        )
        ends = f"between {low} and {high}" if math.isfinite(interval[1]) else f"and at least {low}"
        return middle if self.exact else f"about {middle}, {ends}"

    def _answer(self) -> str:
        text = f"Perfect information (EVPI) would gain {self._amount(self.evpi, self.evpi_interval)}."
        if self.vss is not None and self.vss_interval is not None:
            gain = self._amount(self.vss, self.vss_interval)
            text = f"Over planning for the mean scenario, the stochastic solution (VSS) gains {gain}. {text}"
        if basis := self._wording.basis:
            text = f"{basis[0].upper()}{basis[1:]}: {text[0].lower()}{text[1:]}"
        if self._wording.has_weights:
            text += f" Gains are in {self._wording.units}."
        if not self.exact:
            text += f" The intervals have {sure(self.confidence)}."
        return " ".join([text, *self.reasons])

    def _rows(self) -> Rows:
        words, error = self._wording, self._stderr
        rows = []
        for label, value, x in (
            ("plan for the mean (EEV)", self.eev, self.mean_value_x),
            ("stochastic solution (RP)", self.rp, self.x),
            ("perfect information (WS)", self.ws, None),
        ):
            plan = "" if x is None else ", with " + words.decision(dict(zip(self.names, x.ravel(), strict=True)))
            rows += [] if value is None else [(label, words.value(value, error) + words.span + plan)]
        drawn = f"all {self.n:,} scenarios" if self.exact else f"n = {self.n:,}, m = {self.m:,}, seed {self.seed}"
        return [*rows, ("sample", drawn), ("solves", self.guarantee)]
