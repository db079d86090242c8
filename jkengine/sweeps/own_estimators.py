"""The estimators that a sweep's tables take: ours, or the user's own functions of the levels, each under a name."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.compute.plain_function import call_named
from jkengine.estimators.formulas import DeleteOne, Estimator
from jkengine.estimators.parse import as_estimator

Own = Callable[[Floats, int, float], tuple[float, float]]


def named_estimators(given: Any) -> list[tuple[str, Estimator | Own]]:
    pairs: list[tuple[Any, Any]] = []
    for one in given if isinstance(given, list | tuple) else [given]:
        pairs += one.items() if isinstance(one, Mapping) else [(getattr(one, "__name__", None), one)]
    chosen = [(name, one if callable(one) and not isinstance(one, type) else as_estimator(one)) for name, one in pairs]
    if not chosen or any(isinstance(estimator, DeleteOne) for _, estimator in chosen):
        raise InputError("estimators must name one or more estimators of the three levels, which DeleteOne is not.")
    named = [(str(one if name is None else name), one) for name, one in chosen]
    if twice := [name for name, one in named if dict(named)[name] != one]:
        raise InputError(f"Two estimators are both named {twice[0]!r}. Name each, as in {{'mine': function}}.")
    return named


def apply_own(name: str, function: Own, levels: Floats, k: int, confidence: float) -> Floats:
    """Rows of estimates and of bounds, with a column for each repetition."""
    answers = [call_named(name, function, one.copy(), k, confidence) for one in levels]
    try:
        found = np.array(answers, float)
    except (TypeError, ValueError):
        found = np.empty(0)
    if found.shape != (len(levels), 2):
        raise InputError(f"{name} must return two numbers, (estimate, upper), not {answers[0]!r:.80}.")
    if np.isnan(found).any():
        raise InputError(f"{name} returned NaN for the levels {levels[np.isnan(found).any(axis=1)][0].mean(axis=0)}.")
    return found.T
