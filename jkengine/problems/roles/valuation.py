"""The role of valuation: the objective of a decision in each scenario, and its units."""

import contextlib
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np

from jkengine._errors import NoValue
from jkengine._types import DecisionVector, Floats, Ints, ScenarioRows, ScenarioValues
from jkengine.solvers.risk_measure import Measure

Values = Callable[[DecisionVector, ScenarioRows], ScenarioValues]


class Valuer(NamedTuple):
    """Values, and where they are computed."""

    values: Values
    backend: str = "python"
    dtype: str = "float64"


class BasisPoints(Protocol):
    """Turns a candidate's gap into basis points a period."""

    def estimate(self, gap: float) -> float: ...

    def bound(self, gap: float) -> float:
        """An upper bound, given one on the gap. It may be infinite."""

    def for_unknown_law(self) -> "BasisPoints":
        """The same, without the limits that hold only if the model's distribution is the true one."""


class Simulated(Protocol):
    """An objective that is a nonlinear function of a mean."""

    is_corrected: bool

    def terms(self, x: DecisionVector, rows: ScenarioRows, weights: Floats) -> tuple[Floats, Floats]:
        """The objective and the Taylor estimate of its bias, for each row of ``weights`` on the scenarios."""


class Valuation:
    """``values(x, rows)`` gives the objective of x in each scenario."""

    simulated: Simulated | None = None
    measure: Measure | None = None
    """The risk whose terms the values are, if any."""
    noun = "value"
    """What results call one of them."""
    default_n: int | None = None
    """Of scenarios to value a decision on, if a few of the solver's samples would be too few."""

    def __init__(self, values: Values, backend: str = "python") -> None:
        self.values, self.backend = values, backend

    @property
    def doubts(self) -> tuple[str, ...]:
        """About the values that it has given so far."""
        return ()

    def is_mean(self) -> bool:
        """Whether a decision's objective is the mean of these values."""
        return True

    def on(self, backend: str, dtype: str) -> Valuer:
        """The values on the backend and in the precision that come nearest to those asked for."""
        return Valuer(self.values, self.backend)

    @property
    def has_threshold(self) -> bool:
        return self.measure is not None and self.measure.auxiliary_count > 0

    def losses(self, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
        """What ``measure`` is the risk of. A model with one supplies this."""
        raise NotImplementedError

    def tuned_to(self, x: DecisionVector, losses: Floats) -> DecisionVector:
        """With the auxiliary variables that are best for these equally likely losses."""
        if self.measure is None:
            return x
        with np.errstate(all="ignore"):  # Whoever values the decision names a loss that is not finite.
            best = self.measure.best_auxiliaries(losses, np.full(len(losses), 1 / len(losses)), np)
        return np.append(x[: len(x) - len(best)], best)

    def retuned(self, x: DecisionVector, rows: ScenarioRows) -> DecisionVector:
        """With the auxiliary variables that are best on these rows."""
        return self.tuned_to(x, self.losses(x, rows)) if self.has_threshold else x

    def on_rows(self, xs: Floats, rows: ScenarioRows) -> Floats:
        """The objective of each decision if these rows were the distribution; NaN where it is undefined in one."""
        found, every_row = np.full(len(xs), np.nan), np.arange(len(rows))[None]
        for index in range(len(xs)):
            with contextlib.suppress(NoValue):
                found[index] = self.on_resamples(self.retuned(xs[index, ...], rows), rows, [every_row])[0]
        return found

    def on_resamples(self, x: DecisionVector, rows: ScenarioRows, picks: Iterable[Ints]) -> Floats:
        """The objective of x, auxiliaries and all, on some resamples. Each array has a row of indices for each."""
        if self.is_mean() or self.simulated is None:
            values = self.values(x, rows)
            return np.concatenate([values[part].mean(axis=1) for part in picks])
        found = []
        for part in picks:
            weights = np.array([np.bincount(chosen, minlength=len(rows)) for chosen in part]) / part.shape[1]
            value, bias = self.simulated.terms(x, rows, weights)
            found.append(value - bias * (len(rows) / part.shape[1] if self.simulated.is_corrected else 0))
        return np.concatenate(found)

    def basis_points(self, x: DecisionVector, seed: int) -> BasisPoints | None:
        """Gaps of x as returns a period, where that means something."""
        return None
