"""What a sample cannot show of its own error: rare listed outcomes, a design's rounding, and a heavy tail."""

import contextlib
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jkengine._errors import NoValue
from jkengine._types import DecisionVector
from jkengine.engine.rare import RareOutcomes, Unseen, unseen_in_gap, unseen_in_optimal_value
from jkengine.engine.sampler_choice import Sampling
from jkengine.engine.settings import Settings
from jkengine.engine.tails import heavy_tail_doubts
from jkengine.engine.values import RunningMoments, losses_against, measured
from jkengine.problems.model import Model
from jkengine.sampling.samplers import Design

SMALL_SHARE = 0.1
_SELDOM_DRAWS = 3
"""An event that so many draws should hold is missing altogether one time in twenty."""
_FOR_A_RANGE = 1_024


class Hidden(NamedTuple):
    unseen: Unseen = Unseen()
    rounding: float = 0.0
    """How far a design's mean may be off without that showing in its replications."""
    tail_doubts: tuple[str, ...] = ()
    may_vary: bool = False
    """Whether a sample in which nothing varies may just have missed a rare event, which nothing else allows for."""
    is_weighted: bool = False
    """Whether jkengine itself chose to draw rare outcomes more often."""

    def allowed_for(self, gap: float, room: float = np.inf) -> float:
        """The effect of rare outcomes that a bound on this gap need not warn of.

        That is a small share of the gap. Or it is all of the effect of those that stay rare under jkengine's own
        weights, as far as the bound has ``room`` above its estimate to hold it.
        """
        left_over = self.unseen.effect if self.is_weighted and self.unseen.effect < np.inf else 0.0
        return max(SMALL_SHARE * gap, min(left_over, room))

    def doubts(self, margin: float) -> list[str]:
        """Beside a bound with this margin for sampling error."""
        return [*self.unseen.doubts(margin), *self.tail_doubts]


@dataclass(frozen=True)
class Subject:
    """The value of x, or its difference from a rival's, on ``draws`` scenarios. ``model`` lacks the sampler's aids."""

    model: Model
    sampling: Sampling
    draws: int
    x: DecisionVector
    rival: DecisionVector | None = None
    has_spread: bool = True
    """Whether the observations differ: single scenarios, or the means of designs."""
    checks_tail: bool = True

    @property
    def _rare(self) -> RareOutcomes:
        return RareOutcomes(self.model.scenarios.law, self.draws, self.sampling.model.scenarios.law)

    def hidden_in_mean(self, mean: float) -> Hidden:
        return self._with(self._rare.on_mean(functools.partial(measured, self.model, self.x, self.rival), mean))

    def hidden_in_lead(self) -> Hidden:
        """Of the rival over x. Only what would shorten it counts."""
        return self._with(self._rare.on_advantage(functools.partial(losses_against, self.model, self.x, self.rival)))

    def hidden_in_gap(self, settings: Settings) -> Hidden:
        """The rival is a sampled solution."""
        return self._with(unseen_in_gap(self.model, self.x, self._rare, settings))

    def hidden_in_optimal_value(self, value: float, settings: Settings) -> Hidden:
        """x is a sampled solution."""
        return self._with(unseen_in_optimal_value(self.model, self.x, value, self._rare, settings))

    def _with(self, unseen: Unseen) -> Hidden:
        doubts = heavy_tail_doubts(self.model, self.x, self.rival) if self.checks_tail else []
        law, rounding = self.model.scenarios.law, self._rounding()
        # The pilot that chooses a sampler has looked far into the tails, unless the law has no quantiles.
        may_vary = law.support_size == np.inf and not (rounding or self.sampling.is_chosen)
        is_weighted = self.sampling.is_chosen and "importance" in self.sampling.name
        return Hidden(unseen, rounding, tuple(doubts), may_vary, is_weighted)

    def _rounding(self) -> float:
        """A design draws a table's rows, or the sides of a jump, almost exactly in proportion. So all its samples
        may agree and be wrong: the one draw more or less that makes up the rest can be too seldom to show.
        """
        model = self.sampling.model
        may_round = model.scenarios.law.has_steps or not self.has_spread
        if may_round and self.sampling.design != "iid" and model.is_expectation:
            rows = model.scenarios.law.pilot(Design(min(model.solver.default_n, _FOR_A_RANGE), sampler="lhs"))
            with contextlib.suppress(NoValue):  # A sampled solution may have no recourse in a new scenario.
                values = measured(model, self.x, self.rival, rows)
                if RunningMoments.of(values).has_spread:
                    return _SELDOM_DRAWS * float(np.ptp(values)) / self.draws
        return 0.0
