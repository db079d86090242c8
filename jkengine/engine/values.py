"""Streams of independent observations of a function of the scenario, and their running moments."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model
from jkengine.problems.performance import Performance
from jkengine.sampling.distributions import require_distribution
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream, replication_ids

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


def page_size(problem: Model) -> int:
    """The scenarios drawn at once. It is part of what a seed means, so no setting changes it."""
    return int(np.clip(_PAGE_BYTES // problem._scenario_bytes, 1, _MAX_PAGE))


class ScenarioFeed:
    """An endless iid sequence of scenarios. It is the same however it is cut into calls."""

    def __init__(self, problem: Model, stream: Stream, repetition: int = 0) -> None:
        self._problem, self._stream, self._repetition = problem, stream, repetition
        self.page = page_size(problem)
        self.taken = 0
        self._current: Any = None

    def take(self, most: int) -> Any:
        """The next scenarios: ``most``, or fewer at the end of a page."""
        number, start = divmod(self.taken, self.page)
        if start == 0:
            ids = replication_ids(number, self._repetition)
            self._current = self._problem._draw(self._stream, Design(self.page), ids)[0]
        scenarios = self._current[start : start + most]
        self.taken += len(scenarios)
        return scenarios

    def take_all(self, count: int) -> Any:
        stop, parts = self.taken + count, []
        while self.taken < stop:
            parts.append(self.take(stop - self.taken))
        return np.concatenate(parts)


def checked_values(problem: Model, x: Floats, scenarios: Any) -> Floats:
    return _require_finite(problem._values(x, scenarios), scenarios)


def _require_finite(values: Floats, scenarios: Any) -> Floats:
    if not np.isfinite(values).all():
        bad = scenarios[int(np.argmin(np.isfinite(values)))]
        raise InputError(
            f"The objective is NaN or infinite in the scenario {np.array2string(np.asarray(bad), threshold=8)}."
        )
    return values


class Valuation:
    """The values of one decision on a batch of scenarios, computed where the settings say if the model can."""

    def __init__(self, problem: Model, x: Floats, settings: Settings) -> None:
        self._x, (self._values, self.backend, self.dtype) = x, problem._valuer(settings.backend, settings.dtype)
        self.doubts = settings.unmet(self.backend, self.dtype)

    def __call__(self, scenarios: Any) -> Floats:
        return _require_finite(self._values(self._x, scenarios), scenarios)


def as_performance(subject: Any, argument: Any) -> tuple[Model, Floats, list[str]]:
    """A problem and a decision, or a function of a batch of scenarios and their distribution, as the former."""
    if isinstance(subject, Model):
        subject._require_expectation("A mean over scenarios")
        return (subject, *subject._admit("x", argument))
    if not callable(subject):
        raise InputError(f"Pass a problem and a decision, or a function and a distribution, not {subject!r}.")
    return Performance(subject, require_distribution("The second argument", argument)), np.empty(0), []


def design_means(
    problem: Model, stream: Stream, design: Design, values: Callable[[Any], Floats], first: int, count: int
) -> Floats:
    """The mean of ``values`` over each of ``count`` independent designs."""
    ids = replication_ids(np.arange(first, first + count))
    return np.array([values(problem._draw(stream, design, pair[None])[0]).mean() for pair in ids])
