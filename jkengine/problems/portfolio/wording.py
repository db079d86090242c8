"""How a portfolio's results are shown."""

import functools
import math

import numpy as np

from jkengine._wording import Wording, percent
from jkengine.problems.portfolio.expected_utility import ExpectedUtility
from jkengine.problems.utilities import Expansion
from jkengine.solvers.risk_measure import DEVIATION, VARIANCE, Measure


def _sure_return(expansion: Expansion, wealth: float, horizon: int, utility: float) -> float:
    """The return in each period that has this expected utility."""
    final = float(wealth * expansion.growth(np.array((utility - expansion.level) / expansion.slope)))
    if math.isnan(final):  # An interval's end may be a utility that no wealth reaches.
        return math.inf if utility > expansion.level else -1.0
    return float(final if horizon == 1 else max(final, 0.0) ** (1 / horizon)) - 1


def utility_wording(objective: ExpectedUtility) -> Wording:
    kind = type(objective.utility).__name__
    settings = "".join(f" with {name.replace('_', ' ')} {value:g}" for name, value in vars(objective.utility).items())
    utility = f"{kind if kind.isupper() else kind.lower()} utility{settings}"
    if objective.penalty:
        text = f"The objective is the expected {utility}, less a penalty on the distance from a target portfolio."
        return Wording("expected utility", has_weights=True, explanation=text)
    text = f"The certainty-equivalent return is the sure return that is as good as the portfolio, under {utility}."
    sure = functools.partial(_sure_return, objective.expansion, objective.wealth, objective.law.periods)
    return Wording("certainty-equivalent return", is_return=True, has_weights=True, sure_return=sure, explanation=text)


def risk_name(measure: Measure, is_active: bool) -> str:
    tracking = {DEVIATION: "tracking error", VARIANCE: "squared tracking error"}
    return tracking.get(measure.kind, f"active {measure.name}") if is_active else measure.name


def risk_wording(measure: Measure, has_penalty: bool, horizon: int, is_active: bool) -> Wording:
    risk = risk_name(measure, is_active)
    if measure.mean_weight:
        less = f" less {measure.aversion:g} × {risk}" if measure.aversion else ""
        name, sign = f"mean {'active ' if is_active else ''}return{less}", 1.0
    else:
        name, sign = risk, -1.0
    if has_penalty:
        name += " with the penalty"
    text = f"The objective is the {'least' if sign < 0 else 'greatest'} {name}."
    if measure.tail_share < 1:
        text += f" The {measure.name} is the mean loss in the worst {percent(measure.tail_share)} of outcomes."
    if is_active:
        text += " All returns are active ones: the portfolio's less the benchmark's."
    return Wording(name, sign, not measure.is_square, has_weights=True, horizon=horizon, explanation=text)
