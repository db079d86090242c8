"""What a sampler's name stands for: a design, and aids that change what is drawn or valued. 'auto' asks a pilot.

Every aid keeps the sampled objective unbiased at every x, so the naive bound stays valid. The pilot has draws of its
own that no seed changes, and it reads no clock, so a problem and a candidate always get the same choice.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jkengine import _checks
from jkengine._errors import InputError, JKError
from jkengine._memo import LastAnswers
from jkengine._types import DecisionVector, ScenarioRows, ScenarioValues
from jkengine.engine.chunks import Run
from jkengine.engine.importance import Importance, importance
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import Solutions, solve_whole
from jkengine.engine.values import checked_values, measured
from jkengine.problems.model import Model
from jkengine.sampling.reshaped import main_direction, with_rows_in_order
from jkengine.sampling.samplers import SAMPLERS, Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

AIDS = ("strata", "control", "importance")
_DESIGNS, _DESIGN_SIZES = 12, (16, 256)
_PILOT_SOLVE_SIZES, _WITH_BRANCHING = (32, 2048), 2
_EVALUATIONS_IN_SAMPLES = 8
_ROUNDING = 1e-9
"""Of a scenario's value. A deviation below this is a solver's rounding, and must not choose."""
_PRICES = {"iid": 1.5, "lhs": 1.0, "lattice": 0.5, "control": 1.3, "importance": 1.3}
"""Factors on a pilot's variance. An aid must earn its time. Designs gain as n passes the pilot's, a lattice most."""


class Sampling(NamedTuple):
    name: str
    """A design, and any aids after a '+' each."""
    model: Model
    """The one to draw, solve and value."""
    is_chosen: bool = False

    @property
    def design(self) -> str:
        return design_in(self.name)

    def independent(self) -> "Sampling":
        """With the same aids, for a sample that is too small to cut into designs."""
        return self._replace(name=self.name.replace(self.design, "iid", 1))

    def solve(self, stream: Stream, n: int, settings: Settings, repetition: int = 0) -> Solutions:
        """Draw one sample in this way, and solve it."""
        return solve_whole(self.model, Samples.drawn(stream, n, 1, repetition, self.design), settings)


def design_in(name: str) -> str:
    return name.partition("+")[0]


def check_sampler(name: str) -> list[str]:
    """Its design and its aids."""
    design, *aids = name.split("+") if isinstance(name, str) else [name]
    _checks.choice("sampler", design, SAMPLERS if aids else [*SAMPLERS, "auto"])
    return [design, *(_checks.choice("A sampler's aid", aid, AIDS) for aid in aids)]


_LATEST = LastAnswers[Sampling]()


def sampling_for(
    model: Model, name: str, x: DecisionVector | None = None, of_gap: bool = True, rival: DecisionVector | None = None
) -> Sampling:
    """For the gap of x; or, if not ``of_gap``, for its value less any rival's. With no x, for the optimal value."""
    design, *aids = check_sampler(name)
    if design != "auto" and not aids:
        return Sampling(name, model)
    if design == "auto" and (model.scenarios.law.is_only_iid or not model.is_expectation):
        return Sampling("iid", model)
    if design == "auto" and not model.solver.allows_pilot:  # A Latin hypercube is never much worse than iid.
        return Sampling("lhs", model)

    def choose() -> Sampling:
        answer = _Pilot(model, x, of_gap, rival).with_aids(design, aids) if aids else _chosen(model, x, of_gap, rival)
        return answer._replace(model=dataclasses.replace(answer.model))

    if aids:
        model.require_one_decision("A sampler with aids")
    keys = (None if one is None else model.decisions.key(one) for one in (x, rival))
    return _LATEST.get(model, (name, of_gap, *keys), choose)


def _chosen(model: Model, x: DecisionVector | None, of_gap: bool, rival: DecisionVector | None) -> Sampling:
    try:
        return _Pilot(model, x, of_gap, rival).best()._replace(is_chosen=True)
    except JKError:  # Such as a pilot's solution with no recourse. If the run itself meets the cause, it names it.
        return Sampling("lhs", model, True)


class _Pilot:
    """Measures the noise in what a run will estimate: one decision's loss to another, or one decision's value."""

    def __init__(self, model: Model, x: DecisionVector | None, of_gap: bool, rival: DecisionVector | None) -> None:
        model.require_expectation("A sampler with aids")
        self._model, self._stream, usual = model, Stream.of(0, Purpose.CHOICE), model.solver.default_n
        self._size = 1 << int(math.log2(np.clip(usual // _DESIGNS, *_DESIGN_SIZES)))
        self._evaluations = _EVALUATIONS_IN_SAMPLES * usual
        self._x, self._rival = self._solution(0) if x is None else x, rival
        self._may_weigh = model.solver.takes_weights or not (of_gap or x is None)  # Valuing takes no solver.
        if of_gap:
            rival = self._solution(int(x is None))
            self._rival = None if np.allclose(rival, self._x, rtol=1e-9, atol=0) else rival

    def _solution(self, replication: int) -> DecisionVector:
        model = self._model
        if (guess := model.solver.guess()) is not None:
            return model.decisions.completed(guess)
        n = 1 << int(math.log2(np.clip(model.solver.default_n, *_PILOT_SOLVE_SIZES)))
        samples = Samples.drawn(
            self._stream, _WITH_BRANCHING if model.solver.branches else n, 1, 2 + replication, "lhs"
        )
        return np.asarray(next(Run(model, samples, Settings(threads=1)).chunks())[1].x[0, ...])

    def _measure(self, model: Model, rows: ScenarioRows) -> ScenarioValues:
        return measured(model, self._x, self._rival, rows)

    def _variances(self, sampling: Sampling) -> tuple[float, float]:
        """Of a design's mean, times its size; and of one scenario, which is what independent draws would give."""
        design, ids = Design(self._size, 1, sampling.design), replication_ids(np.arange(_DESIGNS))
        rows = sampling.model.scenarios.law.draw(self._stream, design, ids)
        values = self._measure(sampling.model, rows.reshape(-1, rows.shape[-1]))
        least = float(_ROUNDING * np.abs(values).max()) ** 2
        of_a_design = float(self._size * values.reshape(_DESIGNS, -1).mean(axis=1).var(ddof=1))
        return max(of_a_design, least), max(float(values.var()), least)

    def _strata(self, model: Model) -> Model | None:
        """One table goes in the order of the measure. Several interact, and go by what their columns share."""
        law = model.scenarios.law
        is_one_table = law.transform.width == 1 and law.support_size <= self._evaluations
        ordered = with_rows_in_order(law, functools.partial(self._measure, model) if is_one_table else main_direction)
        return None if ordered is None else dataclasses.replace(model, scenarios=model.scenarios.with_law(ordered))

    def _control(self, model: Model) -> Model | None:
        roles = model.solver.with_control(self._x if self._rival is None else (self._x + self._rival) / 2)
        return roles and dataclasses.replace(model, solver=roles[0], valuation=roles[1])

    def _importance(self, model: Model) -> Importance | None:
        """Two decisions that both ignore a disaster do not differ in it, so the decision's own value counts too."""
        measures = [functools.partial(self._measure, model), functools.partial(checked_values, model, self._x)]
        measures = measures[: 1 + (self._rival is not None)]
        return importance(model, measures, self._evaluations) if self._may_weigh else None

    def with_aids(self, design: str, aids: list[str]) -> Sampling:
        model = self._model
        for aid in (aid for aid in AIDS if aid in aids):
            if aid == "importance":
                changed = found.model if (found := self._importance(model)) else None
            else:
                changed = self._strata(model) if aid == "strata" else self._control(model)
            if changed is None:
                raise InputError(
                    f"The aid {aid!r} does not apply to this {model.kind} and decision. Use sampler='auto'."
                )
            model = changed
        return Sampling("+".join([design, *(aid for aid in AIDS if aid in aids)]), model)

    def best(self) -> Sampling:
        ordered = self._strata(self._model)
        model, aids = (self._model, "") if ordered is None else (ordered, "+strata")
        weighted = self._importance(model)
        # The plain pilots probably lack the rare outcomes, but not the variance that those will bring.
        unseen = 0.0 if weighted is None else weighted.variance_of_rare(1 / self._size)
        options = [Sampling("lattice" + aids, model), Sampling("lhs" + aids, model), Sampling("iid", self._model)]
        variances = [self._variances(options[0])[0], *self._variances(options[1])]
        scores = [max(one, unseen) * _PRICES[option.design] for one, option in zip(variances, options, strict=True)]
        leader = options[int(np.argmin(scores[:2]))]
        for aid, changed in (("control", self._control(model)), ("importance", weighted and weighted.model)):
            if changed is not None:
                options.append(Sampling(f"{leader.name}+{aid}", changed))
                variance = max(self._variances(options[-1])[0], unseen if aid == "control" else 0.0)
                scores.append(variance * _PRICES[leader.design] * _PRICES[aid])
        return options[int(np.argmin(scores))]
