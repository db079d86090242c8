"""The role of valuation: the objective of a decision in each scenario, and its units."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jkengine._types import DecisionVector, Floats, ScenarioRows, ScenarioValues

Values = Callable[[DecisionVector, ScenarioRows], ScenarioValues]


class Valuer(NamedTuple):
    """Values, and where they are computed."""

    values: Values
    backend: str = "python"
    dtype: str = "float64"


class BasisPoints(Protocol):
    """Turns a candidate's gap into basis points a period."""

    @property
    def meaning(self) -> str:
        """What they measure, as a result's table labels it."""

    def estimate(self, gap: float) -> float: ...

    def bound(self, gap: float) -> float:
        """An upper bound, given one on the gap. It may be infinite."""


class Simulated(Protocol):
    """An objective that is a nonlinear function of a mean."""

    is_corrected: bool

    def terms(self, x: DecisionVector, rows: ScenarioRows, weights: Floats) -> tuple[Floats, Floats]:
        """The objective and the Taylor estimate of its bias, for each row of ``weights`` on the scenarios."""


class Valuation:
    """``values(x, rows)`` gives the objective of x in each scenario."""

    simulated: Simulated | None = None

    def __init__(self, values: Values, backend: str = "python") -> None:
        self.values, self.backend = values, backend

    def is_mean(self) -> bool:
        """Whether a sample's objective is the mean of these values, as the ordering of levels needs."""
        return True

    def on(self, backend: str, dtype: str) -> Valuer:
        """The values on the backend and in the precision that come nearest to those asked for."""
        return Valuer(self.values, self.backend)

    def basis_points(self, x: DecisionVector, seed: int) -> BasisPoints | None:
        """Gaps of x as returns a period, where that means something."""
        return None
