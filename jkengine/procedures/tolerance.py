"""A tolerance on a gap: in the objective's units, in basis points, or as a share of the optimal value."""

import re
from typing import NamedTuple

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import DecisionVector
from jkengine.problems.model import Model

_WRITTEN = re.compile(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*(bps?|%|)\s*", re.IGNORECASE)
_HALVINGS = 60


class Tolerance(NamedTuple):
    amount: float
    unit: str = ""

    @classmethod
    def of(cls, given: float | str) -> "Tolerance":
        if not isinstance(given, str):
            return cls(_checks.number("tolerance", given, above=0))
        try:
            amount, unit = _WRITTEN.fullmatch(given).groups()  # type: ignore[union-attr]
            number = float(amount)
        except (AttributeError, ValueError):
            raise InputError(f"tolerance must be a number, or look like '2bp' or '1%', not {given!r}.") from None
        return cls(_checks.number("tolerance", number, above=0), unit.lower()[:2])

    def __str__(self) -> str:
        return f"{self.amount:g}{self.unit}"

    def in_units(
        self, model: Model, x: DecisionVector, seed: int, around_optimum: tuple[float, float] = (0, 0)
    ) -> float:
        """For this decision. A share is of the smaller of two estimates, one on each side of the optimal value."""
        if self.unit == "%":
            first, second = around_optimum
            return self.amount / 100 * min(abs(first), abs(second)) * (first * second > 0)
        if not self.unit:
            return self.amount
        points = model.require_expectation("A tolerance").basis_points(x, seed)
        if points is None:
            raise InputError(
                f"This {model.kind}'s gaps are not returns, so the tolerance cannot be {self}. Give a number."
            )
        # The greatest gap that is surely worth no more, by bisection on its logarithm.
        low, high = -700.0, 700.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if points.bound(2.0**middle) <= self.amount else (low, middle)
        return float(2.0**low)
