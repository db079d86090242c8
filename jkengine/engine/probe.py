"""Telling whether two problems are the same, on any machine: a stored sweep's, or the one that a worker has loaded.

A hash would change with the last bit of a covariance, which differs between linear algebra
libraries. So each array is kept as a checksum and a norm, and compared with a tolerance.
"""

import importlib.metadata
from dataclasses import dataclass
from typing import Any

import numpy as np

from jkengine._errors import InputError, JKError
from jkengine.problems.model import Model
from jkengine.sampling.laws import IdentityItem

_TOLERANCE = 1e-10
_OF_A_WORKER = 1e-6
"""A user's solver need not give the same last digits in another process."""

Fingerprint = list[str | list[float]]


def _summary(item: IdentityItem) -> str | list[float]:
    if isinstance(item, str):
        return item
    values = np.nan_to_num(np.ravel(item).astype(np.float64), nan=0.123, posinf=4.567, neginf=-8.9)
    # On this nearly logarithmic scale one huge bound cannot hide a change to the others.
    values = np.arcsinh(values)
    weights = np.cos(np.arange(1, values.size + 1) * 2.399963229728653) + 1.5
    return [values.size, float(weights @ values), float(np.linalg.norm(values))]


def fingerprint(model: Model) -> Fingerprint:
    if not (items := model.identity.items()):
        raise InputError(f"A {model.kind} has no identity, so a sweep could not tell it from another one.")
    return [model.kind, model.sense, *map(_summary, items)]


def details(model: Model) -> Fingerprint:
    """A finer fingerprint, which means something only to the versions of jkengine and JAX that made it."""
    return [_summary(item) for item in model.identity.details()]


def same_problem(first: list[Any], second: list[Any], tolerance: float = _TOLERANCE) -> bool:
    def same(a: Any, b: Any) -> bool:
        if isinstance(a, str) or isinstance(b, str):
            return bool(a == b)
        return bool(a[0] == b[0] and max(abs(a[1] - b[1]), abs(a[2] - b[2])) <= tolerance * max(a[2], b[2]))

    return len(first) == len(second) and all(map(same, first, second))


@dataclass(frozen=True)
class Probe:
    """What a model computes in one process. Functions travel by name, and may read other values in another."""

    values: Fingerprint
    details: Fingerprint
    jax: str

    @classmethod
    def of(cls, model: Model) -> "Probe":
        try:
            values = list(map(_summary, model.identity.items()))
        except JKError as error:  # The same problem fails in the same way.
            values = [str(error)]
        return cls(values, details(model), importlib.metadata.version("jax"))

    def __call__(self, model: Model) -> bool:
        """Whether this model computes the same here."""
        here = Probe.of(model)
        are_details_alike = here.jax != self.jax or same_problem(self.details, here.details, _OF_A_WORKER)
        return are_details_alike and same_problem(self.values, here.values, _OF_A_WORKER)
