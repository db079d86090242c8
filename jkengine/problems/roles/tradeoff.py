"""The optional role of a trade-off between mean return and a risk, which has a frontier."""

from typing import Protocol, TypeVar

from jkengine._types import Floats, ScenarioRows
from jkengine.solvers.risk_measure import Measure

AnyModel = TypeVar("AnyModel", covariant=True)


class Tradeoff(Protocol[AnyModel]):
    @property
    def measure(self) -> Measure:
        """The risk alone."""

    @property
    def risk_name(self) -> str: ...

    @property
    def notes(self) -> tuple[str, ...]:
        """On what the frontier leaves out of the problem."""

    def on_rows(self, rows: ScenarioRows, aversion: float, least_return: float | None = None) -> AnyModel:
        """The greatest mean return less aversion times the risk; at an infinite aversion, the least risk."""

    def returns(self, x: Floats, rows: ScenarioRows) -> Floats:
        """The net return in each row, for decisions along the last axis."""
