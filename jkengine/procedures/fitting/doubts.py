"""What fixed rows can show of their own shortcomings."""

import numpy as np

from jkengine._types import DecisionVector, Floats, ScenarioRows
from jkengine.estimators.shape import Shape
from jkengine.problems.model import Model
from jkengine.procedures.fitting.held_out import HeldOut
from jkengine.solvers.risk_measure import Measure

_KURTOSIS_FOR_SQUARES, _KURTOSIS = 8, 30
AS_BEFORE = ", and the future is like them, with no crash or slow drift that they do not show"


def perfect_fit_doubts(model: Model, held: HeldOut) -> list[str]:
    remedies = "fewer assets, no short sales" if model.decisions.has_weights else "fewer variables, a penalty"
    text = (
        "The rows can be fitted almost perfectly, so the in-sample figures mean little: the decision will do far worse "
        f"on new rows. Go by the cross-validated ones. What helps: more rows, {remedies}, or tighter bounds."
    )
    return [text] if held.is_perfect else []


def kurtosis_doubts(losses: Floats, measure: Measure | None) -> list[str]:
    """The error of a mean square rests on the losses' fourth moment."""
    is_square = measure is not None and (measure.is_square or measure.traits.is_root)
    kurtosis = len(losses) / Shape.of(losses).carriers
    text = (
        f"The losses have a heavy tail: their kurtosis is {kurtosis:.0f}, where normal ones have 3. A few rows decide "
        "the result, so the intervals may miss more often than they should. Only more rows will help."
    )
    return [text] if kurtosis > (_KURTOSIS_FOR_SQUARES if is_square else _KURTOSIS) else []


def tail_doubts(model: Model, x: DecisionVector, rows: ScenarioRows, terms: Floats) -> list[str]:
    """``terms`` are the objective's in each row, as losses."""
    valuation = model.require_expectation("fit")
    measure = valuation.measure
    doubts = kurtosis_doubts(terms if measure is None else valuation.losses(x, rows), measure)
    if model.scenarios.are_returns and not doubts:  # The fit favours assets whose tails have not shown yet.
        squares = (rows - rows.mean(axis=0)) ** 2
        kurtoses = (squares**2).mean(axis=0) / np.maximum(squares.mean(axis=0) ** 2, np.finfo(float).tiny)
        if kurtoses.max() > _KURTOSIS:
            doubts.append(
                f"The returns of {model.decisions.names[kurtoses.argmax()]} have a heavy tail: their kurtosis is "
                f"{kurtoses.max():.0f}, where normal ones have 3. Other assets may have tails that the rows lack, so "
                "the bounds may miss more often than they should."
            )
    return doubts
