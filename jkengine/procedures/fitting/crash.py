"""What a crash that the rows lack would do to a portfolio: one more row, twice as bad as its worst.

That matters where the objective is decided by the very worst rows: at a high risk aversion, or below a far target.
"""

import math
from typing import NamedTuple

import numpy as np

from jkengine._errors import NoValue
from jkengine._types import DecisionVector, Floats, ScenarioRows
from jkengine.problems.model import Model
from jkengine.solvers.risk_measure import Measure

_DECISIVE_ERRORS, _FEW_SHORTFALLS, _ROUNDING = 2, 5, 1e-9
_STEEP = (
    "At this risk aversion one crash can decide the result: a single row twice as bad as the worst of yours would "
    "move the value by more than its margin of error. The intervals allow for one such row, but the bound may miss."
)
_FAR_TARGET = (
    f"The portfolio falls short of its target in fewer than {_FEW_SHORTFALLS} rows, too few to show its risk. The "
    "bounds allow for one more row, twice as bad as the worst of yours. Use more rows, or a higher target."
)


class Crash(NamedTuple):
    effect: float = 0.0
    """On the mean loss. It is 0 where crashes do not decide, and infinite if the crash means ruin."""
    doubts: tuple[str, ...] = ()
    least_bound: float = 0.0
    """On the gap."""

    @classmethod
    def of(cls, model: Model, x: DecisionVector, rows: ScenarioRows) -> "Crash":
        measure = model.require_valuation("fit").measure
        is_shortfall = measure is not None and measure.traits.has_target
        if not model.scenarios.are_returns or not (measure is None or measure.traits.is_exponential or is_shortfall):
            return cls()
        if measure is not None and is_shortfall:
            return cls.below_target(measure, model.require_valuation("fit").losses(x, rows))
        effect, terms = effect_of_crash(model, rows, x, x), model.sign * model.values(x, rows)
        margin = _DECISIVE_ERRORS * terms.std() / math.sqrt(len(rows)) + _ROUNDING * np.abs(terms).max() / len(rows)
        return cls() if effect <= margin else cls(effect, (_STEEP,))

    @classmethod
    def below_target(cls, measure: Measure, losses: Floats) -> "Crash":
        """Of a shortfall that few rows show. However far the target, the crash goes some way past it."""
        is_shortfall = measure.traits.has_target and losses.std() > _ROUNDING
        if not is_shortfall or (losses + measure.parameter > _ROUNDING).sum() >= _FEW_SHORTFALLS:
            return cls()
        crash = max(2 * losses.max() - losses.mean(), losses.std() - measure.parameter)
        effect = float(measure._replace(mean_weight=0.0).terms(np.array([crash]), np.empty(0), np)[0]) / len(losses)
        return cls(effect, (_FAR_TARGET,), effect)


def effect_of_crash(model: Model, rows: ScenarioRows, x: DecisionVector, victim: DecisionVector) -> float:
    """On the mean loss of x, of the crash that doubles the worst row of ``victim``."""
    crash = 2 * rows[(rows @ model.decisions.visible(victim)).argmin()] - rows.mean(axis=0)
    try:
        effect = model.sign * float(model.values(x, crash[None])[0] - model.values(x, rows).mean()) / len(rows)
    except NoValue:
        return math.inf
    return effect if math.isfinite(effect) else math.inf


def effects_on_lag(model: Model, rows: ScenarioRows, x: DecisionVector, rival: DecisionVector) -> list[float]:
    """On the loss of x less the rival's, of each one's own crash where that decides."""
    victims = [one for one in (x, rival) if Crash.of(model, one, rows).effect]
    return [effect_of_crash(model, rows, x, one) - effect_of_crash(model, rows, rival, one) for one in victims]
