"""A constraint on the mean return, where that mean comes from the very rows that are fitted."""

import contextlib
import math

import numpy as np

from jkengine._errors import Infeasible
from jkengine._types import Floats, ScenarioRows
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import Solutions, solve_whole
from jkengine.estimators.shape import student
from jkengine.problems.model import Model


def rests_on(model: Model, rows: ScenarioRows) -> bool:
    table = model.scenarios.law.table
    return model.with_means is not None and table is not None and np.array_equal(table, rows)


def _solved(model: Model, rows: ScenarioRows, slack: float, settings: Settings) -> Solutions:
    assert model.with_means is not None
    return solve_whole(model.with_means(rows.mean(axis=0), slack).blinded(), Samples.given(rows[None]), settings)


def solve_on_own_means(model: Model, rows: ScenarioRows, settings: Settings) -> Solutions:
    """Its least return is lowered, by doubling steps, until those means can reach it."""
    slack, widest = 0.0, float(np.ptp(rows))
    while slack < widest:
        with contextlib.suppress(Infeasible):
            return _solved(model, rows, slack, settings)
        slack = 2 * slack or float(rows.std(axis=0).max()) / len(rows) or widest
    return _solved(model, rows, widest, settings)


def allowance(model: Model, own: Solutions, rows: ScenarioRows, confidence: float, settings: Settings) -> float:
    """The true optimum may miss the least return on these rows by bad luck. This is what being free to do so gains."""
    returns: Floats = rows @ model.decisions.visible(own.x[0])
    slack = student(confidence) * float(returns.std()) / math.sqrt(len(rows))
    return max(model.sign * float(own.value[0] - _solved(model, rows, slack, settings).value[0]), 0.0)
