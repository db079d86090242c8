"""Streams of independent observations of a function of the scenario, and their running moments."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jkengine._errors import InputError, NoValue
from jkengine._types import DecisionVector, Floats, ScenarioRows, ScenarioValues
from jkengine.compute.plain_function import call_user, one_value_each
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.solver import Solver
from jkengine.problems.roles.valuation import Valuation
from jkengine.sampling.distributions import law_of
from jkengine.sampling.laws import Law
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream, replication_ids

Performance = Callable[[ScenarioRows], ArrayLike]
_PAGE_BYTES = 2**24
_MAX_PAGE = 4096
_ROUNDING = 1e-12


@dataclass
class RunningMoments:
    """The mean and sums of powers about it, merged batch by batch (Pébay 2008)."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    cubes: float = 0.0
    fourths: float = 0.0
    scale: float = 0.0
    """Of the numbers that the values are means or differences of, if those may be much larger."""

    @classmethod
    def of(cls, values: Floats, scale: float = 0.0) -> "RunningMoments":
        moments = cls(scale=scale)
        moments.add(values)
        return moments

    def add(self, values: Floats) -> None:
        total, own = self.count + len(values), float(values[0] + (values - values[0]).mean())
        mean = self.mean + (own - self.mean) * (len(values) / total)
        with np.errstate(over="ignore", invalid="ignore"):  # The higher powers may overflow; they only give the shape.
            shift, distances = np.float64(self.mean - mean if self.count else 0), values - mean
            squared = distances * distances
            self.fourths += float(
                squared @ squared + shift * (4 * self.cubes + shift * (6 * self.squares + shift**2 * self.count))
            )
            self.cubes += float(squared @ distances + shift * (3 * self.squares + shift**2 * self.count))
        self.squares += float(squared.sum() + shift**2 * self.count)
        self.count, self.mean = total, mean

    @property
    def sums(self) -> tuple[int, float, float, float]:
        return self.count, self.squares, self.cubes, self.fourths

    @property
    def deviation(self) -> float:
        return math.sqrt(self.squares / (self.count - 1))

    @property
    def has_spread(self) -> bool:
        return self.deviation > _ROUNDING * max(abs(self.mean), self.scale)

    @property
    def stderr(self) -> float:
        return self.deviation / math.sqrt(self.count)


def page_size(law: Law) -> int:
    """The scenarios drawn at once. It is part of what a seed means, so no setting changes it."""
    return int(np.clip(_PAGE_BYTES // law.bytes_each, 1, _MAX_PAGE))


class ScenarioFeed:
    """An endless iid sequence of scenarios. It is the same however it is cut into calls."""

    def __init__(self, law: Law, stream: Stream, repetition: int = 0) -> None:
        self._law, self._stream, self._repetition = law, stream, repetition
        self.page = page_size(law)
        self.taken = 0
        self._current: ScenarioRows = np.empty((0, 0))

    def take(self, most: int) -> ScenarioRows:
        """The next scenarios: ``most``, or fewer at the end of a page."""
        number, start = divmod(self.taken, self.page)
        if start == 0:
            ids = replication_ids(number, self._repetition)
            self._current = self._law.draw(self._stream, Design(self.page), ids)[0]
        scenarios = self._current[start : start + most]
        self.taken += len(scenarios)
        return scenarios

    def take_all(self, count: int) -> ScenarioRows:
        stop, parts = self.taken + count, []
        while self.taken < stop:
            parts.append(self.take(stop - self.taken))
        return np.concatenate(parts)


def checked_values(model: Model, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
    return require_finite(model.values(x, rows), rows)


def measured(model: Model, x: DecisionVector, rival: DecisionVector | None, rows: ScenarioRows) -> ScenarioValues:
    """The objective of x in each scenario, less any rival's."""
    own = checked_values(model, x, rows)
    return own if rival is None else own - checked_values(model, rival, rows)


def losses_against(model: Model, x: DecisionVector, rival: DecisionVector | None, rows: ScenarioRows) -> ScenarioValues:
    """What x loses to the rival in each scenario."""
    return model.sign * measured(model, x, rival, rows)


def require_finite(values: ScenarioValues, rows: ScenarioRows) -> ScenarioValues:
    if not np.isfinite(values).all():
        bad = rows[int(np.argmin(np.isfinite(values)))]
        raise NoValue(
            f"The objective is NaN or infinite in the scenario {np.array2string(np.asarray(bad), threshold=8)}."
        )
    return values


@dataclass(frozen=True)
class Simulation:
    """A function of the scenario with nothing left to decide, computed where the settings say if it can be."""

    law: Law
    function: Callable[[ScenarioRows], ScenarioValues]
    backend: str
    dtype: str
    notes: tuple[str, ...] = ()
    decided: tuple[Model, DecisionVector] | None = None
    """The model and the decision, if it came from those."""

    @classmethod
    def of(cls, subject: ProblemFront | Performance, argument: object, settings: Settings) -> "Simulation":
        """From a problem and a decision, or a function of a batch of scenarios and their distribution."""
        if isinstance(subject, ProblemFront):
            model = model_of(subject)
            values, backend, dtype = model.require_expectation("A mean over scenarios").on(
                settings.backend, settings.dtype
            )
            x, notes = model.decisions.admit("x", argument)
            return cls(model.scenarios.law, functools.partial(values, x), backend, dtype, tuple(notes), (model, x))
        if not callable(subject):
            raise InputError(f"Pass a problem and a decision, or a function and a distribution, not {subject!r}.")

        def function(rows: ScenarioRows) -> ScenarioValues:
            return one_value_each("The function", call_user(subject, rows.astype(settings.dtype)), len(rows))

        return cls(law_of("The second argument", argument), function, "python", settings.dtype)

    def as_model(self) -> tuple[Model, DecisionVector]:
        """A plain function is a model with nothing to decide or to solve."""
        if self.decided is not None:
            return self.decided
        valuation = Valuation(lambda x, rows: self(rows), self.backend)
        return Model("function", "min", Decisions([]), Scenarios(self.law), Solver(), valuation), np.empty(0)

    def __call__(self, rows: ScenarioRows) -> ScenarioValues:
        return require_finite(self.function(rows), rows)
