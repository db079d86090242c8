"""The one loop that grows a sample until a question is answered or a budget ends."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

from jkengine import _checks
from jkengine._progress import progress_bar
from jkengine.problems.model import Model

_DEFAULT_SAMPLES = 1_000
_BAR_STEPS = 1_000
_GROWTH = (1, 4, 16, 64)
_DEFAULT_N_A_FACTOR = 10
"""Where scenarios are dear the default sample is small, and it may grow by no more than its size over this."""


class Request(NamedTuple):
    """The next look, in any unit that suits the search."""

    wanted: float
    least: float = 1
    """A smaller look is not worth taking."""
    scenarios_each: float = 1
    evaluations_each: float = 0
    """What one unit costs."""


class Budget:
    """What a procedure may spend, and what it has spent. The clock starts when it is made."""

    def __init__(self, scenarios: float = math.inf, seconds: float = math.inf, evaluations: float = math.inf) -> None:
        self.max_scenarios, self.max_seconds, self.max_evaluations = scenarios, seconds, evaluations
        self.scenarios = self.evaluations = 0
        self.pace = 0.0
        """Seconds a scenario in the latest look."""
        self.on_spending: Callable[[], None] = lambda: None
        self._started = time.monotonic()

    @classmethod
    def of(cls, model: Model, max_scenarios: int | None, max_seconds: float | None = None, least: int = 1) -> "Budget":
        """From a user's arguments. With neither, it is many of the problem's default samples."""
        seconds = math.inf if max_seconds is None else _checks.number("max_seconds", max_seconds, above=0)
        if max_scenarios is not None:
            return cls(_checks.integer("max_scenarios", max_scenarios, least), seconds)
        return cls(_DEFAULT_SAMPLES * model.solver.default_n if max_seconds is None else math.inf, seconds)

    def spend(self, scenarios: int = 0, evaluations: int = 0) -> None:
        self.scenarios += scenarios
        self.evaluations += evaluations
        self.on_spending()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def share_spent(self) -> float:
        shares = (self.scenarios / self.max_scenarios, self.evaluations / self.max_evaluations)
        return min(max(*shares, self.seconds / self.max_seconds), 1.0)

    def affordable(self, scenarios_each: float = 1, evaluations_each: float = 0) -> float:
        """How many more units fit, at this cost and the latest pace."""
        in_time = (self.max_seconds - self.seconds) / self.pace if self.pace else math.inf
        by_scenarios = min(self.max_scenarios - self.scenarios, in_time) / scenarios_each
        by_evaluations = (self.max_evaluations - self.evaluations) / evaluations_each if evaluations_each else math.inf
        return min(by_scenarios, by_evaluations)


class Search(Protocol):
    def request(self) -> Request | None:
        """The next look, or None once the question is answered."""

    def look(self, size: float) -> None:
        """Take that look, at the size that it wanted or a smaller one, and tell the budget what it spends."""


def growth_factors(model: Model, is_size_given: bool, most: float = math.inf) -> list[int]:
    """On a default sample: those to try in turn, with fresh draws, until one can bear its claim."""
    most = 1 if is_size_given else min(most, model.solver.default_n / _DEFAULT_N_A_FACTOR)
    return [factor for factor in _GROWTH if factor <= max(most, 1)]


def grow(search: Search, budget: Budget, progress: bool) -> bool:
    """Take looks while they are wanted and affordable. False if the budget ended first."""
    with progress_bar(progress, "Budget", _BAR_STEPS) as advance:
        shown = 0

        def show_spending() -> None:
            nonlocal shown
            before, shown = shown, int(_BAR_STEPS * budget.share_spent)
            advance(shown - before)

        budget.on_spending = show_spending
        while (request := search.request()) is not None:
            affordable = budget.affordable(request.scenarios_each, request.evaluations_each)
            if affordable < request.least:
                return False
            seconds, scenarios = budget.seconds, budget.scenarios
            search.look(min(request.wanted, affordable))
            budget.pace = (budget.seconds - seconds) / max(budget.scenarios - scenarios, 1)
    return True
