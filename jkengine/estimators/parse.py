"""Estimators from text such as 'adaptive:family=2,gamma=inf'."""

from dataclasses import fields
from typing import Any

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine.estimators.formulas import Adaptive, DeleteOne, EstimatedOrder, Estimator, Jackknife, Naive
from jkengine.estimators.guarded import Guarded

_KINDS: dict[str, Any] = {
    inner_of(kind()).name: kind for kind in (Naive, Jackknife, DeleteOne, EstimatedOrder, Adaptive, Guarded)
}


def is_automatic(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == "auto"


def as_estimator(value: object) -> Estimator:
    """With no solution to check a correction against, 'auto' makes none."""
    if isinstance(value, Estimator):
        return value
    if is_automatic(value):
        return Naive()
    if not isinstance(value, str):
        raise InputError(f"estimator must be one such as jk.Adaptive() or 'jackknife:q=1', not {value!r}.")
    name, parameters = _checks.named_parameters("estimator", value)
    by_letters = {key.replace("-", ""): key for key in _KINDS}
    name = name.lower().replace("_", "-")
    kind = _KINDS[_checks.choice("estimator", by_letters.get(name, name), _KINDS)]
    _checks.known_keys(f"estimator {name}", parameters, [field.name for field in fields(kind)])
    estimator: Estimator = kind(**parameters)
    return estimator
