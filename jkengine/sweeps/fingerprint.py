"""Telling whether two problems are the same, on any machine.

A hash would change with the last bit of a covariance, which differs between linear algebra
libraries. So each array is kept as a checksum and a norm, and compared with a tolerance.
"""

from typing import Any

import numpy as np

from jkengine._errors import InputError
from jkengine.problems.model import ProblemFront, model_of
from jkengine.sampling.laws import IdentityItem

_TOLERANCE = 1e-10


def _summary(item: IdentityItem) -> str | list[float]:
    if isinstance(item, str):
        return item
    values = np.nan_to_num(np.ravel(item).astype(np.float64), nan=0.123, posinf=4.567, neginf=-8.9)
    # On this nearly logarithmic scale one huge bound cannot hide a change to the others.
    values = np.arcsinh(values)
    weights = np.cos(np.arange(1, values.size + 1) * 2.399963229728653) + 1.5
    return [values.size, float(weights @ values), float(np.linalg.norm(values))]


def fingerprint(problem: ProblemFront) -> list[str | list[float]]:
    model = model_of(problem)
    if not (items := model.identity.items()):
        raise InputError(f"A {model.kind} has no identity, so a sweep could not tell it from another one.")
    return [model.kind, model.sense, *map(_summary, items)]


def details(problem: ProblemFront) -> list[str | list[float]]:
    """A finer fingerprint, which means something only to the versions of jkengine and JAX that made it."""
    return [_summary(item) for item in model_of(problem).identity.details()]


def same_problem(first: list[Any], second: list[Any]) -> bool:
    def same(a: Any, b: Any) -> bool:
        if isinstance(a, str) or isinstance(b, str):
            return bool(a == b)
        return bool(a[0] == b[0] and max(abs(a[1] - b[1]), abs(a[2] - b[2])) <= _TOLERANCE * max(a[2], b[2]))

    return len(first) == len(second) and all(map(same, first, second))
