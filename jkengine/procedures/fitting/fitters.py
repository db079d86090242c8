"""What turns rows into a decision: the problem's own solver, or a method of the user's."""

import copy
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jkengine._errors import InputError, JKError
from jkengine._progress import progress_bar
from jkengine._types import DecisionVector, Floats, Ints, ScenarioRows
from jkengine.compute.plain_function import call_named
from jkengine.engine.solutions import Solutions
from jkengine.problems.model import Model
from jkengine.procedures.fitting.held_out import Folds
from jkengine.procedures.fitting.refits import VALUES_AT_ONCE, Refits


def losses_on(model: Model, xs: Floats, rows: ScenarioRows) -> Floats:
    """Of each decision; infinite if it has no recourse in one of the rows, or is ruined."""
    step, valuation = max(1, VALUES_AT_ONCE // len(rows)), model.require_valuation("fit")
    values = [valuation.on_rows(xs[start : start + step], rows) for start in range(0, len(xs), step)]
    losses = model.sign * np.concatenate(values)
    return np.where(np.isfinite(losses), losses, math.inf)


@dataclass(frozen=True)
class Optimiser:
    model: Model
    own: Solutions
    """On all the rows."""

    def on_resamples(self, refits: Refits) -> Solutions:
        return refits.solve(self.model)

    def on_folds(self, folds: Folds, refits: Refits) -> Solutions:
        return folds.solve(self.model, refits.settings)


def is_method(given: object) -> bool:
    return callable(given) or hasattr(given, "fit")


class Method:
    """It sees a table as the user would give it, and its decisions are checked like any candidate."""

    def __init__(self, argument: str, given: Any, model: Model, rows: ScenarioRows, data: Any) -> None:
        if not is_method(given) or isinstance(given, type):
            raise InputError(
                f"{argument} must be a function from a table to a decision, or an object with fit and weights_, not "
                f"{given!r:.60}."
            )
        self._argument, self._given, self.model, self._rows = argument, given, model, rows
        self._table, self.name = model.scenarios.as_given(data), getattr(given, "__name__", type(given).__name__)
        self.name = self.name if self.name.isidentifier() else f"the {argument}"

    def _decision(self, picks: Ints) -> Any:
        import pandas as pd

        table, labels = self._table[picks], self.model.scenarios.labels
        table = table if labels is None else pd.DataFrame(table, columns=list(labels))
        if not hasattr(self._given, "fit"):
            return self._given(table)
        (estimator := copy.deepcopy(self._given)).fit(table)
        if hasattr(estimator, "named_steps"):  # A pipeline's early steps may drop assets.
            return dict(zip(estimator[:-1].get_feature_names_out(labels), estimator[-1].weights_, strict=True))
        return estimator.weights_

    def _decide(self, where: str, picks: Ints) -> DecisionVector:
        model, rows = self.model.with_means_of(self._rows[picks]), self._rows[picks]
        try:
            decision = call_named(f"the {self._argument}", self._decision, picks)
            x = model.decisions.admit(f"the {self._argument}'s decision", decision)[0]
        except JKError as error:
            raise type(error)(f"On {where}: {error}") from error.__cause__
        return model.require_valuation("fit").retuned(x, rows)

    def _solutions(self, samples: Iterable[tuple[str, Ints]]) -> Solutions:
        found = []
        for where, picks in samples:
            x = self._decide(where, picks)
            found.append((x, self.model.sign * losses_on(self.model, x[None], self._rows[picks])[0]))
        xs, values = map(np.array, zip(*found, strict=True))
        return Solutions(xs, values, np.zeros(len(xs)), np.ones(len(xs), bool), "python", "", ())

    @functools.cached_property
    def own(self) -> Solutions:
        own = self._solutions([("all the rows", np.arange(len(self._rows)))])
        if math.isinf(own.value[0]):
            raise InputError(f"The {self._argument}'s decision has no recourse, or is ruined, in one of the rows.")
        return own

    def on_resamples(self, refits: Refits) -> Solutions:
        def samples() -> Iterable[tuple[str, Ints]]:
            for number, picks in enumerate(one for _, part in refits.picks() for one in part):
                yield f"resample {number + 1} of {refits.count}, which repeats some rows", picks
                advance(1)

        with progress_bar(refits.settings.progress, self.name, refits.count) as advance:
            return self._solutions(samples())

    def on_folds(self, folds: Folds, refits: Refits) -> Solutions:
        count = len(folds.members)
        return self._solutions(
            (f"the rows without fold {one + 1} of {count}", folds.training(one)) for one in range(count)
        )
