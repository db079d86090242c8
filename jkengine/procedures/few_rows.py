"""Whether fixed rows are too few for the tail that decides an objective. No confidence can be claimed then."""

import math
from collections.abc import Iterable

import numpy as np

from jkengine._errors import NoValue
from jkengine._types import DecisionVector, Floats, ScenarioRows
from jkengine.estimators.dependence import ROUNDING
from jkengine.problems.model import Model
from jkengine.solvers.risk_measure import Measure

_LEAST_IN_TAIL, _FEW_SHORTFALLS, _DECISIVE_ERRORS = 10, 5, 2
TOO_FEW = (
    "The rows are too few for their tail: a handful of them decide this objective, and worse ones may be missing. So "
    "the bounds have no stated confidence. Use more rows, or a milder risk."
)


def lacks_tail(model: Model, rows: ScenarioRows, decisions: Iterable[DecisionVector]) -> bool:
    """A risk counts the rows in its tail. A steep utility lacks its tail if one more crash would decide."""
    if not model.is_expectation:
        return False
    valuation = model.require_valuation("A bound")
    if (measure := valuation.measure) is not None and measure.tail_share < 1:
        return round(len(rows) * measure.tail_share, 6) < _LEAST_IN_TAIL
    if not model.scenarios.are_returns:
        return False
    if measure is not None and not measure.traits.is_exponential:
        return any(has_far_target(measure, valuation.losses(x, rows)) for x in decisions)
    return any(_crash_decides(model, rows, x) for x in decisions)


def has_far_target(measure: Measure, losses: Floats) -> bool:
    is_shortfall = measure.traits.has_target and losses.std() > ROUNDING
    return bool(is_shortfall and (losses + measure.parameter > math.sqrt(ROUNDING)).sum() < _FEW_SHORTFALLS)


def _crash_decides(model: Model, rows: ScenarioRows, x: DecisionVector) -> bool:
    terms = model.values(x, rows)
    margin = _DECISIVE_ERRORS * terms.std() / math.sqrt(len(rows)) + ROUNDING * np.abs(terms).max()
    return bool(_effect_of_crash(model, rows, x) > margin)


def _effect_of_crash(model: Model, rows: ScenarioRows, x: DecisionVector) -> float:
    crash = 2 * rows[(rows @ model.decisions.visible(x)).argmin()] - rows.mean(axis=0)
    try:
        effect = model.sign * float(model.values(x, crash[None])[0] - model.values(x, rows).mean()) / len(rows)
    except NoValue:
        return math.inf
    return effect if math.isfinite(effect) else math.inf


def luck_of(model: Model, rows: ScenarioRows, x: DecisionVector) -> float:
    """What one more row, twice as bad as its worst, would add to the mean loss of x."""
    valuation = model.require_expectation("A bound")
    if (measure := valuation.measure) is None:
        return _effect_of_crash(model, rows, x)
    losses = valuation.losses(x, rows)
    best = measure.best_auxiliaries(losses, np.full(len(rows), 1 / len(rows)), np)
    terms = measure.terms(np.append(losses, 2 * losses.max() - losses.mean()), best, np)
    return float(terms[-1] - terms[:-1].mean()) / len(rows)
