"""The paper's two phases as searches: the pilot, and filling the strata. Between them a filter is chosen."""

import math
from typing import NamedTuple

import numpy as np

from jkengine._types import Floats
from jkengine.estimators.shape import Shape
from jkengine.procedures.sequential import Request
from jkengine.procedures.stratification import design, strata
from jkengine.procedures.stratification.design import Screen, Stages, Variances
from jkengine.procedures.stratification.draws import Draws
from jkengine.procedures.stratification.filters import Filter
from jkengine.procedures.stratification.strata import Tally

_PILOT_GROWTH = 32
_PILOT_STEP = (0.1, 2)
"""A look adds what the check predicts and a tenth of the pilot, so that it does not creep; but at most twice it."""
_TRAINING_MEMBERS = 100
_ABOUT_AS_CHEAP = 1.2
_WORTH_FILTERING = 0.9
"""A filter must promise at most this share of blind search's evaluations."""
_AIM = 0.92
"""The share of the target that is aimed at, so that a noisy variance seldom asks for another round."""
_MOST_ROUNDS = 30
_ENOUGH_CARRIERS = 50
"""More than elsewhere: a search stops when it looks precise, which favours samples that lack their worst outcomes."""
_CARRIERS_TO_STOP = 200
"""Stopping as soon as the warning would end picks the very samples that lack their worst outcomes."""
_MOST_GROWTH = 16
"""A sample stops doubling once it has this many times the evaluations that its target took."""


def _must_grow(shape: Shape) -> bool:
    return shape.carriers < min(_CARRIERS_TO_STOP, shape.size / 7)


class Pilot:
    """Steps A.1 to A.3: draw, stratify, and draw on until every stratum's probability is precise enough."""

    def __init__(self, draws: Draws, size: int, boundaries: Floats | None) -> None:
        self._draws = draws
        # It may take half the budget.
        self._limit = min(_PILOT_GROWTH * size, max(size, draws.blind_left // 2), draws.blind_left)
        self.rows, self.values = draws.keep(size)
        chosen = strata.choose_boundaries(self.values) if boundaries is None else boundaries
        self.tally = Tally(chosen, float(np.median(self.values)))
        self.tally.add(self.values, np.ones(size), size)

    @property
    def _shortfall(self) -> float:
        """The factor by which the thinnest stratum needs more draws."""
        return float((strata.variation(self.tally.counts).max() / strata.PRECISION) ** 2)

    def request(self) -> Request | None:
        drawn = self.tally.draws
        if self._shortfall <= 1 or drawn >= self._limit:
            return None
        more = math.ceil(drawn * min(self._shortfall - (1 - _PILOT_STEP[0]), _PILOT_STEP[1]))
        return Request(min(more, self._limit - drawn), evaluations_each=1)

    def look(self, size: float) -> None:
        rows, values = self._draws.keep(int(size))
        self.rows, self.values = np.concatenate([self.rows, rows]), np.concatenate([self.values, values])
        self.tally.add(values, np.ones(len(rows)), len(rows))

    def likely_error(self, target: float) -> float:
        """The standard error to choose a filter for: a sample that must grow needs one, however loose the target."""
        if not _must_grow(Shape.of_sums(self.tally.draws, *self.tally.powers.sum(axis=1).tolist())):
            return target
        return min(target, math.sqrt(self.values.var() / (_MOST_GROWTH * len(self.values))))

    def doubts(self) -> list[str]:
        thin, counts = int(self.tally.counts.argmin()), self.tally.counts
        text = (
            f"The precision check was not met: stratum {thin + 1} has {counts[thin]:.0f} of {self.tally.draws:,} draws."
        )
        return [text] if self._shortfall > 1 else []


class Filtering(NamedTuple):
    filter: Filter
    screen: Screen
    variances: Variances
    evaluations: float
    """That it is expected to need."""


def best_filtering(draws: Draws, pilot: Pilot, classifier: object, target: float) -> Filtering | None:
    """For the tail that is cheapest to filter; None where no filter beats blind search."""
    tally, values = pilot.tally, pilot.values
    both_sides = strata.has_two_tails(values) and bool(design.tails_of(tally, both_sides=True))
    tails, members = design.tails_of(tally, both_sides), strata.stratum_of(tally.boundaries, values)
    blind_evaluations = values.var() / target**2
    if not tails or blind_evaluations <= len(values):
        return None
    # The narrowest tail may have its own cause; a wider one has more members to learn from.
    wider = next((index for index, tail in enumerate(tails) if tally.counts[tail].sum() >= _TRAINING_MEMBERS), 0)
    features = draws.features(pilot.rows)
    halves = [values < np.median(values), values >= np.median(values)] if both_sides else [True]
    filters = [
        Filter(classifier, features, [tails[index][members] & half for half in halves])
        for index in sorted({0, wider}, reverse=True)
    ]
    options = [
        Filtering(one, *design.screen_for(tail, values, tail[members], one.held_out, target))
        for tail in tails
        for one in filters
    ]
    # A pilot understates a heavy tail's variance, so of the plans that look about as cheap, take the narrowest.
    cheapest = min(option.evaluations for option in options)
    best = next(option for option in options if option.evaluations <= _ABOUT_AS_CHEAP * cheapest)
    return best if best.evaluations < _WORTH_FILTERING * blind_evaluations else None


class Fill:
    """Phase B. Each look is a stage of blind draws and then screened ones; see ``design``."""

    def __init__(self, draws: Draws, blind: Tally, filtering: Filtering | None, target: float, plain: bool) -> None:
        self._draws, self._filtering, self._target = draws, filtering, target
        self.blind, self.screened = blind, Tally(blind.boundaries, blind.origin)
        self._stages, self._rounds = Stages(), 0
        if filtering:
            self._tail = filtering.screen.filtered
            self._cost = filtering.screen.cost
            self._variances = filtering.variances
        else:
            self._tail, self._cost = (design.tails_of(blind) or [np.zeros(len(blind.counts), bool)])[-1], 1.0
            self._variances = design.pooled_variances(blind, self.screened, self._tail)
        self._wanted = self._blind_wanted = self._blind_share = 0.0
        self._growth_limit = 0.0 if plain else math.inf

    @property
    def _seen(self) -> int:
        return self.blind.draws + self.screened.draws

    def _tail_sums(self) -> Floats:
        return (self.blind.sums + self.screened.sums)[1, :2][:, self._tail].sum(axis=1)

    def _stderr(self) -> float:
        return self._variances.stderr(self.blind.draws, self._stages.effective_draws)

    def request(self) -> Request | None:
        """In draws of either kind."""
        if not any(self._variances) or self._rounds == _MOST_ROUNDS:
            return None
        blind_goal, goal = self._variances.draws_for(_AIM * self._target, self._cost, self.blind.draws)
        if not self._stages.unspent and self._stderr() <= self._target:
            spent = self._draws.budget.evaluations
            self._growth_limit = min(self._growth_limit, _MOST_GROWTH * spent)
            if spent >= self._growth_limit or not _must_grow(self.shape):
                return None
            blind_goal, goal = self.blind.draws, 2 * self._stages.effective_draws
            # Screened draws are cheap, but only blind ones help with rare values outside the tail.
            if _must_grow(Shape.of_sums(self.blind.draws, *self.blind.powers[:, ~self._tail].sum(axis=1).tolist())):
                blind_goal *= 2
        self._wanted, self._blind_wanted = self._stages.needed(goal), blind_goal - self.blind.draws
        to_come = goal * self._stages.unspent or goal
        self._blind_share = min(max(self._blind_wanted, 0) / to_come, 1) if self._filtering else 1.0
        return Request(self._wanted, evaluations_each=self._blind_share + self._cost * (1 - self._blind_share))

    def look(self, size: float) -> None:
        self._rounds += 1
        seen, before, is_cut_short = self._seen, self._tail_sums(), size < self._wanted
        size, weight = self._stages.plan(size, seen, is_cut_short)
        is_last = weight == self._stages.unspent and not is_cut_short
        blind_size = self._blind_share * size
        if self._filtering and is_last:  # It also makes up for the blind draws that are still missing.
            blind_size = max(blind_size, self._blind_wanted)
        self._draws.search_blindly(self.blind, blind_size)
        if self._filtering:
            rest, (fitted, screen, *_) = size - (self._seen - seen), self._filtering
            self._draws.search_filtered(self.screened, rest, fitted.scores, screen)
        self._stages.add(weight, self._tail_sums() - before, self._seen - seen)
        self._variances = design.pooled_variances(self.blind, self.screened, self._tail)

    @property
    def shape(self) -> Shape:
        return design.shape_of(self.blind, self.screened, self._tail)._replace(enough=_ENOUGH_CARRIERS)

    def finish(self) -> tuple[float, float]:
        """The estimate and its standard error."""
        if self._stages.unspent:  # There was no more to draw, so all draws so far must do.
            self._stages = Stages()
            self._stages.add(1.0, self._tail_sums(), self._seen)
        return self._stages.estimate(self.blind, self._tail), self._stderr()
