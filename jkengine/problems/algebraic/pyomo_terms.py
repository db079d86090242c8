"""Pyomo's expressions in random parameters, as NumPy computes them for many scenarios at once."""

import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.problems.algebraic.reading import without_value

Linear = dict[int, float]
"""A weight for each of some features."""
_OPERATIONS: dict[str, Any] = {
    **{
        name: getattr(np, name)
        for name in ("exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tanh", "ceil", "floor")
    },
    "prod": np.multiply,
    "mon": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "max": lambda *parts: functools.reduce(np.maximum, parts),
    "min": lambda *parts: functools.reduce(np.minimum, parts),
}


def combined(*scaled: tuple[float, Linear]) -> Linear:
    total: Any = Counter()
    for factor, linear in scaled:
        total.update({feature: factor * weight for feature, weight in linear.items()})
    return dict(total)


def _extended(terms: Sequence[tuple[str, list[Linear]]], features: Floats) -> Floats:
    columns = list(features.T)
    for name, arguments in terms:
        columns.append(_OPERATIONS[name](*(sum(w * columns[j] for j, w in one.items()) for one in arguments)))
    return np.column_stack(columns) if terms else features


class Terms:
    """Each product or function of random parameters becomes one more feature."""

    def __init__(self, random: Sequence[Any]) -> None:
        self._features: dict[object, int] = {id(parameter): 1 + place for place, parameter in enumerate(random)}
        self._terms: list[tuple[str, list[Linear]]] = []
        self.extend = functools.partial(_extended, self._terms)
        self.used: set[int] = set()

    def __len__(self) -> int:
        return 1 + len(self._features)

    def linear(self, expression: Any) -> Linear:
        import pyomo.environ as pyo

        if id(expression) in self._features:
            self.used.add(feature := self._features[id(expression)])
            return {feature: 1.0}
        if not (hasattr(expression, "is_expression_type") and expression.is_expression_type()):
            if (value := pyo.value(expression, exception=False)) is None:
                raise without_value(expression.name)
            return {0: float(value)}
        parts, name = [self.linear(argument) for argument in expression.args], expression.getname()
        is_fixed = [part.keys() == {0} for part in parts]
        if all(is_fixed):
            return {0: float(pyo.value(expression))}
        if expression.is_named_expression_type() or name in ("sum", "neg"):
            return combined(*((-1 if name == "neg" and len(parts) == 1 else 1, part) for part in parts))
        if name in ("prod", "mon") and any(is_fixed):
            return combined((parts[is_fixed[1]][0], parts[is_fixed[0]]))
        if name == "div" and is_fixed[1]:
            return combined((1 / parts[1][0], parts[0]))
        if name not in _OPERATIONS:
            raise InputError(f"jkengine cannot read {expression!s:.80}. Make that term a random parameter of its own.")
        if (key := repr((name, parts))) not in self._features:
            self._features[key] = len(self)
            self._terms.append((name, parts))
        return {self._features[key]: 1.0}
