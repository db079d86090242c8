"""Streams of independent observations of a function of the scenario, and their running moments."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jkengine._errors import InputError
from jkengine._types import DecisionVector, Floats, ScenarioRows, ScenarioValues
from jkengine.compute.plain_function import call_user, one_value_each
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.problems.roles.solver import Solver
from jkengine.sampling.distributions import law_of
from jkengine.sampling.laws import Law
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream, replication_ids

Performance = Callable[[ScenarioRows], ArrayLike]
_PAGE_BYTES = 2**24
_MAX_PAGE = 4096


@dataclass
class RunningMoments:
    """Mean and variance in one pass, merged batch by batch (Chan, Golub and LeVeque 1979)."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def add(self, values: Floats) -> None:
        total, mean = self.count + len(values), float(values[0] + (values - values[0]).mean())
        shift = mean - self.mean
        self.squares += float(((values - mean) ** 2).sum()) + shift * shift * self.count * len(values) / total
        self.mean += shift * (len(values) / total)
        self.count = total

    @property
    def deviation(self) -> float:
        return math.sqrt(self.squares / (self.count - 1))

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
    return _require_finite(model.values(x, rows), rows)


def _require_finite(values: ScenarioValues, rows: ScenarioRows) -> ScenarioValues:
    if not np.isfinite(values).all():
        bad = rows[int(np.argmin(np.isfinite(values)))]
        raise InputError(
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
    default_n: int = Solver.default_n
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, subject: ProblemFront | Performance, argument: object, settings: Settings) -> "Simulation":
        """From a problem and a decision, or a function of a batch of scenarios and their distribution."""
        if isinstance(subject, ProblemFront):
            model = model_of(subject)
            values, backend, dtype = model.require_expectation("A mean over scenarios").on(
                settings.backend, settings.dtype
            )
            x, notes = model.decisions.admit("x", argument)
            return cls(
                model.scenarios.law, functools.partial(values, x), backend, dtype, model.solver.default_n, tuple(notes)
            )
        if not callable(subject):
            raise InputError(f"Pass a problem and a decision, or a function and a distribution, not {subject!r}.")

        def function(rows: ScenarioRows) -> ScenarioValues:
            return one_value_each("The function", call_user(subject, rows.astype(settings.dtype)), len(rows))

        return cls(law_of("The second argument", argument), function, "python", settings.dtype)

    def __call__(self, rows: ScenarioRows) -> ScenarioValues:
        return _require_finite(self.function(rows), rows)
