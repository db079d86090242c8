"""Listed outcomes that a sample is unlikely to hold, and how far they could move an answer.

No sample can know of an event that is too rare to be drawn. But where the user listed the outcomes with their
probabilities, we can look at them one by one.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkengine._errors import JKError
from jkengine._memo import LastAnswers
from jkengine._types import DecisionVector, Floats, Ints, ScenarioBatch, ScenarioRows
from jkengine._wording import to_digits
from jkengine.engine.chunks import Run
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model
from jkengine.sampling.laws import Law, Support, side_by_side
from jkengine.sampling.samplers import Design

_SELDOM = 10.0
"""An outcome that a sample holds less often than this, on average, is too rare for the central limit theorem."""
_COMPANIONS = 8
"""Draws of a scenario's other parts that each outcome is tried with."""
_ORDINARY_DRAWS = 16
_APART = 8
"""An outcome counts only if it does this many times what ordinary scenarios do. The standard error covers those."""
_MOST_OUTCOMES = 1_024
_MOST_COMBINATIONS, _TRIED_COMBINATIONS = 4_096, 16


class Unseen(NamedTuple):
    """How far unlikely outcomes could move an answer, with the one that does most."""

    effect: float = 0.0
    probability: float = 0.0
    outcome: str = ""
    draws: int = 0

    @property
    def doubt(self) -> str:
        effect = "without limit" if math.isinf(self.effect) else f"by up to {to_digits(self.effect, 2)}"
        return (
            f"The listed outcome {self.outcome} has probability {self.probability:.2g}, so {self.draws:,} scenarios "
            f"may well lack it. Such rare outcomes could change the answer {effect}. It takes about "
            f"{_SELDOM / self.probability:,.0f} independent scenarios to hold it."
        )

    def doubts(self, margin: float) -> list[str]:
        """A warning, if the effect is beyond a bound's margin for sampling error."""
        return [self.doubt] if self.effect > margin else []


_LAST_GAP = LastAnswers[Unseen]()
"""No seed changes the effect on a gap, so a study that repeats one bound pays for it once."""


class _Outcomes(NamedTuple):
    probabilities: Floats
    rows: list[Floats]
    samples: Floats
    """Shape (outcomes, companions, dim)."""


Shifts = Callable[[Floats], Floats]
"""For each of a batch of samples, how far the answer moves for each unit of probability that the sample has."""


class RareOutcomes:
    """Those that ``draws`` scenarios seldom hold. ``drawn`` is the law as a sampler has changed it."""

    def __init__(self, law: Law, draws: int, drawn: Law) -> None:
        self._law, self._draws, self._rare = law, draws, _SELDOM / draws
        self._parts = drawn.drawn_parts()
        self.key = (draws, [chances.tobytes() for _, _, chances in self._parts])

    @functools.cached_property
    def ordinary(self) -> ScenarioRows:
        return self._law.pilot(Design(_ORDINARY_DRAWS))

    def _with_companions(self, places: Ints, rows: Floats) -> Floats:
        samples = np.tile(self.ordinary[:_COMPANIONS], (len(rows), 1, 1))
        samples[..., places] = rows[:, None]
        return samples

    def _of_each_part(self) -> list[_Outcomes]:
        found = []
        for start, (rows, weights), drawn in self._parts:
            chosen = np.flatnonzero(drawn <= self._rare)
            most = max(min(_MOST_OUTCOMES, self._draws) // len(self._parts), 2)
            if len(chosen) > most:  # Those furthest from the mean, in some coordinate.
                distances = np.abs(rows - weights @ rows)
                spread = np.maximum(weights @ distances, np.finfo(float).tiny)
                chosen = chosen[np.argsort(-(distances[chosen] / spread).max(axis=1))[:most]]
            if len(chosen):
                samples = self._with_companions(start + np.arange(rows.shape[1]), rows[chosen])
                found.append(_Outcomes(weights[chosen], list(rows[chosen]), samples))
        return found

    def _combinations(self, values: Callable[[Floats], Floats]) -> list[_Outcomes]:
        """Outcomes of several parts that are rare only together. Those whose values stand apart are kept."""
        parts = [part for part in self._parts if len(part[1].weights) > 1]
        if len(parts) < 2 or math.prod(len(drawn) for _, _, drawn in parts) > _MOST_COMBINATIONS:
            return []
        if math.prod(drawn.min() for _, _, drawn in parts) > self._rare:
            return []
        joint = side_by_side([support for _, support, _ in parts])
        is_rare = side_by_side([Support(support.rows, drawn) for _, support, drawn in parts]).weights <= self._rare
        places = np.concatenate([start + np.arange(support.rows.shape[1]) for start, support, _ in parts])
        scenarios = np.tile(self.ordinary[0], (len(joint.rows), 1))
        scenarios[:, places] = joint.rows
        found = each_or_infinite(values, scenarios)
        order = np.argsort(found)
        lower, middle, upper = found[order[np.searchsorted(np.cumsum(joint.weights[order]), [0.1, 0.5, 0.9])]]
        with np.errstate(invalid="ignore"):
            distance = np.abs(found - middle)
            chosen = np.flatnonzero(is_rare & (distance > _APART * (upper - lower)))
        chosen = chosen[np.argsort(-(distance * joint.weights)[chosen])[:_TRIED_COMBINATIONS]]
        if not len(chosen):
            return []
        rows = joint.rows[chosen]
        return [_Outcomes(joint.weights[chosen], list(rows), self._with_companions(places, rows))]

    def worst(self, shifts_of: Shifts, values: Callable[[Floats], Floats]) -> Unseen:
        """The largest effect of any set of outcomes that is rare as a whole."""
        alone, together = self._of_each_part(), self._combinations(values)
        if not alone and not together:
            return Unseen()
        ordinary = np.repeat(self.ordinary[:, None], _COMPANIONS, axis=1)
        shifts = each_or_infinite(shifts_of, np.concatenate([ordinary, *(one.samples for one in alone + together)]))
        usual, shifts = np.quantile(np.abs(shifts[:_ORDINARY_DRAWS]), 0.75, method="lower"), shifts[_ORDINARY_DRAWS:]
        shifts = np.where((shifts > _APART * usual) | np.isposinf(shifts), shifts, 0.0)
        # A combination holds outcomes of single parts, so the two kinds are not added up.
        split = sum(len(one.rows) for one in alone)
        return max(self._effect(alone, shifts[:split]), self._effect(together, shifts[split:]))

    def _effect(self, groups: list[_Outcomes], shifts: Floats) -> Unseen:
        if not shifts.any():
            return Unseen()
        probabilities = np.concatenate([group.probabilities for group in groups])
        order = np.argsort(-shifts)
        shares = np.diff(np.minimum(np.cumsum(probabilities[order]), self._rare), prepend=0.0)
        effects = shares * np.where(shares > 0, shifts[order], 0.0)
        worst = order[effects.argmax()]
        row = [row for group in groups for row in group.rows][worst]
        shown = f"{row[0]:g}" if len(row) == 1 else np.array2string(row, precision=4, threshold=8, separator=", ")
        return Unseen(float(effects.sum()), float(probabilities[worst]), shown, self._draws)

    def on_mean(self, values: Callable[[Floats], Floats], mean: float) -> Unseen:
        """Of any function of a batch of scenarios, on either side."""
        return self.worst(lambda samples: np.abs(_means(values, samples) - mean), values)

    def on_advantage(self, advantage: Callable[[Floats], Floats]) -> Unseen:
        """How much they could take from the mean of one decision's advantage over another."""
        return self.worst(lambda samples: -_means(advantage, samples), advantage)


def unseen_in_gap(model: Model, candidate: DecisionVector, rare: RareOutcomes, settings: Settings) -> Unseen:
    """A gap is convex in the distribution, so an outcome adds at most its probability times its own gap."""
    if not (model.scenarios.law.listed_parts() and model.is_expectation):
        return Unseen()
    values = functools.partial(model.values, candidate)

    def regrets(samples: ScenarioBatch) -> Floats:
        # Perfect foresight may gain without limit, or need a policy for each outcome. Then the costs must tell.
        if model.decides_once:
            with contextlib.suppress(JKError):
                return _solved(model, samples, candidate, settings)
        return np.abs(_means(values, samples) - np.median(values(rare.ordinary)))

    question = (model.decisions.key(candidate), settings.dtype, rare.key)
    return _LAST_GAP.get(model, question, lambda: rare.worst(regrets, values))


def unseen_in_optimal_value(
    model: Model, solution: DecisionVector, value: float, rare: RareOutcomes, settings: Settings
) -> Unseen:
    """Between what an outcome does to a sampled solution, and what could be made of it with foresight."""
    values = functools.partial(model.values, solution)

    def changes(samples: ScenarioBatch) -> Floats:
        unprepared = np.abs(_means(values, samples) - value)
        if model.decides_once:
            with contextlib.suppress(JKError):
                return np.maximum(unprepared, np.abs(_solved(model, samples, None, settings) - value))
        return unprepared

    return rare.worst(changes, values) if model.is_expectation else Unseen()


def _solved(model: Model, samples: ScenarioBatch, candidate: DecisionVector | None, settings: Settings) -> Floats:
    quietly = dataclasses.replace(settings, progress=False, threads=1, cluster=None)
    run = Run(model, Samples.given(samples), quietly, candidate=candidate)
    return np.concatenate([solves.statistic[:, 0] for _, solves in run.chunks()])


def _means(values: Callable[[Floats], Floats], samples: Floats) -> Floats:
    return values(samples.reshape(-1, samples.shape[-1])).reshape(len(samples), -1).mean(axis=1)


def each_or_infinite(function: Callable[[Floats], Floats], items: Floats, undefined: type[JKError] = JKError) -> Floats:
    """Infinite for an item on which the function is undefined, as where there is no recourse."""
    try:
        with np.errstate(all="ignore"):
            return np.nan_to_num(function(items), nan=np.inf, posinf=np.inf, neginf=-np.inf)
    except undefined:
        if len(items) == 1:
            return np.array([np.inf])
    return np.concatenate([each_or_infinite(function, half, undefined) for half in np.array_split(items, 2)])
