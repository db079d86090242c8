"""The search behind a sampled verdict. Every look draws fresh scenarios, so its size may depend on earlier ones."""

import math

import numpy as np

from jkengine import _limits
from jkengine._errors import NoValue
from jkengine._types import DecisionVector
from jkengine.engine.hidden import Subject
from jkengine.engine.levels import solve_levels
from jkengine.engine.partitions import nested_partition
from jkengine.engine.rare import Unseen
from jkengine.engine.sampler_choice import Sampling
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.values import RunningMoments, ScenarioFeed, losses_against
from jkengine.estimators.estimate import Estimate, apply_estimator, solver_tolerance
from jkengine.estimators.formulas import Adaptive, Estimator, Naive
from jkengine.estimators.shape import Shape, student
from jkengine.problems.model import Model
from jkengine.procedures.certification.risk_allowance import LEAST_IN_TAIL, RiskAllowance
from jkengine.procedures.margin import Margin
from jkengine.procedures.sequential import Budget, Request
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream, replication_ids
from jkengine.solvers.batch import Partition

ROUNDING = 1e-9
_M, _SMALLEST_N = 32, 4
SMALLEST_LOOK = _M * _SMALLEST_N
_FIRST_N = 32
"""The least n of a first look. Above that, it is about one default sample in all."""
_LARGEST_N_IN_SAMPLES = 32
_MEMORY_MARGIN = 8
"""A replication's scenarios take at most the inverse of this share of the memory, which leaves its solver room."""
_GROWTH_FACTORS = (2, 4, 8, 16)
_UNSURE_GROWTH = 8
"""Where no factor would settle the question, the look after next can still be sized on better knowledge."""
_LUCK = 1.5
"""A look is planned to settle the question even if it falls this many standard errors the wrong way."""
_BIAS_CAUTION, _BIAS_ORDERS = 2, (0.5, 1.0)
"""The estimated bias is doubled, and taken to fall no faster than it does in a smooth problem."""
_NOISE_ORDERS = {"lattice": 0.6, "sobol": 0.6}
_LARGEST_DESIGN = 2**16
_RIVAL_SHARE, _COMPARISON_SHARE = 0.25, 0.5
"""Of a look's scenarios: what finding a rival takes beside them, and comparing with it."""
_NEGLIGIBLE_LEAD = 1e-6
_TWO_DESIGNS = 128
_PLANNER: Estimator = Adaptive(gamma=math.inf)
_STREAMS_A_LOOK = 3
"""Repetitions: for the upper bound, the rival, and the comparison."""
_ALLOWANCE_STREAMS = 2**24


def _power_of_two_below(size: float) -> int:
    """Such sizes share compilations."""
    return 1 << int(math.log2(size))


class Looks:
    """``upper`` and ``lower`` close in on the gap. Each holds at the confidence, over all looks together."""

    def __init__(
        self, model: Model, x: DecisionVector, tolerance: float, confidence: float, stream: Stream, budget: Budget,
        settings: Settings, sampling: Sampling,
    ) -> None:  # fmt: skip
        self._model, self._x, self._tolerance, self._confidence = model, x, tolerance, confidence
        self._stream, self._budget, self._settings, self._sampling = stream, budget, settings, sampling
        fitting = settings.host_memory // (_MEMORY_MARGIN * model.scenarios.law.bytes_each)
        self._largest_n = min(_limits.MAX_N, _LARGEST_N_IN_SAMPLES * model.solver.default_n, fitting)
        self.upper, self.lower, self.sound = math.inf, 0.0, True
        self.is_valid, self.is_mostly_slack = True, False
        self.better: DecisionVector | None = None
        self.doubts: list[str] = []
        self.remarks: list[str] = []
        self.guarantees: list[str] = []
        self.tail_doubts: list[str] = []
        """Why a bound of the latest look did not count."""
        self._measure, self._most_rows = model.require_expectation("certify").measure, fitting
        self.unseen_above = self.unseen_below = Unseen()
        """What rare outcomes did to the latest upper bound, and the most that they did to a lower one."""
        self.n = self.m = self.count = self.solves = self._comparisons = 0
        self.latest: Estimate
        self._is_large = self._wants_more = False

    @property
    def verdict(self) -> str:
        return "outside" if self.lower > self._tolerance else "within" if self.upper <= self._tolerance else "undecided"

    def request(self) -> Request | None:
        """In scenarios for the upper bound."""
        if not self.count:
            usual = min(max(self._model.solver.default_n, _M * _FIRST_N), self._budget.max_scenarios)
            return Request(_M * self._shape(usual)[0])
        if self.verdict != "undecided":
            return None
        may_be_outside = self.latest.estimate + self.latest.stderr > self._tolerance
        cost = 1 + (_RIVAL_SHARE + _COMPARISON_SHARE) * may_be_outside
        return Request(self.n * self.m * self._growth(), least=self.n * self.m, scenarios_each=cost)

    def look(self, size: float) -> None:
        self.n, self.m = self._shape(size)
        large = min(_M * self._model.solver.default_n, self._budget.max_scenarios / 2) / 2
        self._is_large, self._wants_more, self.tail_doubts = self.n * self.m > large, False, []
        self._bound_above()
        spare, is_within = min(size, self._budget.affordable()), self.upper <= self._tolerance and self.sound
        # A lower bound that cannot pass the tolerance is worth its cost only as the last word.
        could_tell = self.latest.estimate > self._tolerance or self._budget.affordable() < _GROWTH_FACTORS[-1] * size
        if not is_within and self.latest.naive_upper > self._tolerance and spare >= SMALLEST_LOOK and could_tell:
            rival_n = _power_of_two_below(min(_RIVAL_SHARE * spare, self._largest_n))
            self._bound_below(rival_n, int(_COMPARISON_SHARE * spare))

    def _shape(self, scenarios: float) -> tuple[int, int]:
        """n and m. m grows once n fills the memory."""
        n = _power_of_two_below(max(_SMALLEST_N, min(scenarios / _M, self._largest_n)))
        return n, int(scenarios // n)

    def _growth(self) -> float:
        """The factor on n at which bias and sampling error would fit between the gap and the tolerance."""
        if self._wants_more or self.unseen_above.effect > self._tolerance:
            return _GROWTH_FACTORS[-1]
        latest = self.latest
        room = max(abs(self._tolerance - max(latest.estimate, 0)) - latest.stderr, 0)
        bias, order = _BIAS_CAUTION * max(latest.bias, 0), float(np.clip(latest.order or 0, *_BIAS_ORDERS))
        noise = (student(self._level(self.count + 1), _M - 1) + _LUCK) * latest.naive_stderr
        rate = _NOISE_ORDERS.get(self._sampling.design, 0.5)
        enough = (factor for factor in _GROWTH_FACTORS if bias * factor**-order + noise * factor**-rate <= room)
        return next(enough, _UNSURE_GROWTH)

    def _level(self, look: int) -> float:
        """Look j spends the share 1/(j(j + 1)) of the error probability, and those sum to 1."""
        return 1 - (1 - self._confidence) / (look * (look + 1))

    def _is_believed(self, has_spread: bool, scenarios: int) -> bool:
        """A look in which nothing varied may just have missed a rare event, so only a large one is believed."""
        self._wants_more |= not (has_spread or self._is_large)
        if self._is_large and not has_spread:
            self.doubts.append(
                f"A sample of {scenarios:,} scenarios showed no variation, so its bound has no margin. It cannot know "
                "of an event that is rarer than that."
            )
        return has_spread or self._is_large

    def _holds_tail(self, scenarios: int) -> bool:
        needed = 0 if self._measure is None else round(LEAST_IN_TAIL / self._measure.tail_share)
        if scenarios < needed:
            self._wants_more = True
            self.tail_doubts = [
                f"{scenarios:,} scenarios hold too little of this risk's tail to bound the gap. That takes at least "
                f"{needed:,} in one round. Raise max_scenarios, and max_memory if that is the limit."
            ]
        return scenarios >= needed

    def _knows_rival(self, shape: Shape | None) -> bool:
        """A rival whose risk rests on a few scenarios, or on none, is believed only in a large look."""
        is_known = shape is None or (math.isfinite(shape.carriers) and not shape.is_thin)
        self._wants_more |= not (is_known or self._is_large)
        return is_known or self._is_large

    def _bound_above(self) -> None:
        """By the naive bound. The corrected estimate only plans the next look."""
        self.count += 1
        model, scenarios, partition, planner = self._model, self.n * self.m, nested_partition(2, "none"), _PLANNER
        if self._sampling.design != "iid":
            # A design leaves little bias to plan for. The mean of two is nearer to normal, where n can spare that.
            partition, planner = Partition.whole(1 + (self.n >= _TWO_DESIGNS)), Naive()
        samples = Samples.drawn(self._stream, self.n, self.m, _STREAMS_A_LOOK * self.count, self._sampling.design)
        levels = solve_levels(self._sampling.model, samples, self._settings, partition, self._x)
        # Levels that count their certificates are bounds already.
        error = 0.0 if model.solver.promise().counts_certificate else solver_tolerance(levels.certificates)
        self.latest = result = apply_estimator(levels.values, planner, 2, "max", self._confidence, error)
        has_spread = result.naive_stderr > error + ROUNDING * abs(result.naive_estimate)
        subject = Subject(model, self._sampling, scenarios, self._x, levels.solutions[0, ...], has_spread)
        hidden = subject.hidden_in_gap(self._settings)
        margin, self.unseen_above = Margin.of(levels.values[:, 2], hidden).at(self._level(self.count)), hidden.unseen
        if self._holds_tail(scenarios) and self._is_believed(has_spread or hidden.rounding > 0, scenarios):
            self.upper = min(self.upper, float(result.naive_estimate + margin + error))
        self.is_valid &= levels.is_valid
        self.sound &= levels.is_valid and not (model.doubts or hidden.tail_doubts)
        self.is_mostly_slack = levels.is_mostly_slack
        self.doubts += [*levels.doubts, *hidden.tail_doubts]
        self.guarantees.append(levels.guarantee)
        self.remarks = model.decisions.remarks(levels.solutions)
        self.solves += self.m * len(partition.subsamples)
        self._budget.spend(scenarios)

    def _bound_below(self, n: int, compared: int) -> None:
        """By the lead of a rival, which is solved on n scenarios and compared on fresh ones."""
        aside = 0 if self._measure is None else min(compared // 2, self._most_rows)
        if not self._holds_tail(aside):
            return
        self._comparisons += 1
        sampling, repetition = self._sampling, _STREAMS_A_LOOK * self._comparisons
        rival = sampling.solve(self._stream, n, self._settings, repetition + 1).x[0, ...]
        self.solves += 1
        self._budget.spend(n + compared)
        try:
            rival, allowance, shape = self._allowance(rival, aside)
            lead, compared = self._lead(rival, repetition + 2, compared - aside)
        except NoValue:  # A rival without recourse in a new scenario shows nothing.
            return
        # The rival may owe its lead to ignoring a rare outcome.
        hidden = Subject(self._model, sampling, compared, self._x, rival, lead.has_spread).hidden_in_lead()
        self.unseen_below = max(self.unseen_below, hidden.unseen)
        lower = lead.mean - Margin.of(lead, hidden).at(self._level(self._comparisons), side=-1) - allowance
        is_progress = lower > max(self.lower, _NEGLIGIBLE_LEAD * self._tolerance) and self._knows_rival(shape)
        if is_progress and self._is_believed(lead.has_spread or hidden.rounding > 0, compared):
            self.lower, self.better = lower, rival
            self.doubts += shape.doubts("Raise the budget.") if shape and lower > self._tolerance else []

    def _allowance(self, rival: DecisionVector, scenarios: int) -> RiskAllowance:
        if self._measure is None:
            return RiskAllowance(rival)
        feed = ScenarioFeed(self._model.scenarios.law, self._stream, _ALLOWANCE_STREAMS + self._comparisons)
        quantile = student(self._level(self._comparisons), scenarios - 1)
        return RiskAllowance.of(self._model, self._x, rival, feed.take_all(scenarios), quantile)

    def _lead(self, rival: DecisionVector, repetition: int, most: int) -> tuple[RunningMoments, int]:
        """The rival's, in single scenarios or as the means of designs; and the scenarios that it was measured on."""
        model, design, lead = self._sampling.model, self._sampling.design, RunningMoments()
        if design == "iid":
            feed = ScenarioFeed(model.scenarios.law, self._stream, repetition)
            while lead.count < most:
                lead.add(losses_against(model, self._x, rival, feed.take(most - lead.count)))
            return lead, most
        size = _power_of_two_below(min(most / _M, _LARGEST_DESIGN, self._largest_n))
        for pair in replication_ids(np.arange(most // size), repetition):
            rows = model.scenarios.law.draw(self._stream, Design(size, 1, design), pair[None])[0]
            lead.add(losses_against(model, self._x, rival, rows).mean(keepdims=True))
        return lead, size * lead.count
