"""Whether fixed rows are too few for the tail that decides an objective. No confidence can be claimed then."""

from collections.abc import Iterable

import numpy as np

from jkengine._types import DecisionVector, ScenarioRows
from jkengine.problems.model import Model
from jkengine.procedures.fitting.crash import Crash, effect_of_crash

_LEAST_IN_TAIL = 10
TOO_FEW = (
    "The rows are too few for their tail: a handful of them decide this objective, and worse ones may be missing. So "
    "the bounds have no stated confidence. Use more rows, or a milder risk."
)


def lacks_tail(model: Model, rows: ScenarioRows, decisions: Iterable[DecisionVector]) -> bool:
    """A CVaR counts the rows beyond its level. A steep utility lacks its tail if one more crash would decide."""
    if not model.is_expectation:
        return False
    measure = model.require_valuation("A bound").measure
    if measure is not None and measure.tail_share < 1:
        return round(len(rows) * measure.tail_share, 6) < _LEAST_IN_TAIL
    return any(Crash.of(model, x, rows).effect for x in decisions)


def luck_of(model: Model, rows: ScenarioRows, x: DecisionVector) -> float:
    """What one more row, twice as bad as its worst, would add to the mean loss of x."""
    valuation = model.require_expectation("A bound")
    if (measure := valuation.measure) is None:
        return effect_of_crash(model, rows, x, x)
    losses = valuation.losses(x, rows)
    best = measure.best_auxiliaries(losses, np.full(len(rows), 1 / len(rows)), np)
    terms = measure.terms(np.append(losses, 2 * losses.max() - losses.mean()), best, np)
    return float(terms[-1] - terms[:-1].mean()) / len(rows)
