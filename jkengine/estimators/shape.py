"""How many standard errors a bound on a mean needs, given the shape of its sample."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jkengine._types import Array, Floats

_FOR_SKEWNESS = 60
"""Observations for each unit of squared skewness. A sample that lacks its tail understates that too."""


def student(confidence: float, degrees: float = math.inf) -> float:
    """The one-sided quantile of Student's t, and by default of the normal."""
    return float(special.ndtri(confidence) if degrees == math.inf else special.stdtrit(degrees, confidence))


def for_skewness(quantile: Array, skewness: Array, size: float) -> Array:
    """Johnson's (1978) addition to a quantile. A sample that lacks its long tail is both low and tight."""
    return np.maximum(skewness, 0) * (2 * quantile**2 + 1) / (6 * math.sqrt(size))


def error_of_skewness(carriers: Array) -> Array:
    """Roughly its standard error, which is √(6/n) for normal values. It counts as skewness on either side."""
    return np.sqrt(2 / carriers)


class Shape(NamedTuple):
    size: float
    skewness: float = 0.0
    carriers: float = math.inf
    """How many points the variance rests on: (Σd²)²/Σd⁴. It is a third of a normal sample."""
    enough: float = 20

    @classmethod
    def of_sums(cls, count: float, squares: float, cubes: float, fourths: float) -> "Shape":
        """From sums of powers of the distance from the mean."""
        if not (squares > 0 and 0 < fourths < math.inf):
            return cls(count)
        return cls(count, cubes / squares * math.sqrt(count / squares), squares / fourths * squares)

    @classmethod
    def of(cls, values: Floats) -> "Shape":
        distances = values.ravel() - values.mean()
        distances = distances / (abs(distances).max() or 1)
        return cls.of_sums(values.size, *(float((distances**power).sum()) for power in (2, 3, 4)))

    def multiple(self, confidence: float, degrees: float = math.inf, side: int = 1) -> float:
        """The standard errors for a bound above the mean, or below it for side −1.

        Towards a long tail it allows for the skewness, and for a standard error that rests on few values.
        """
        plain, skewness = student(confidence, degrees), side * self.skewness
        tailed = student(confidence, min(degrees, self.degrees)) if skewness > 0 else plain
        return tailed + float(for_skewness(plain, skewness + error_of_skewness(self.carriers), self.size))

    @property
    def degrees(self) -> float:
        """The degrees of freedom of the sample's variance: its size for normal values, and 2 if one value makes it."""
        if self.carriers == math.inf:
            return math.inf
        return 2 / max(1 / self.carriers - 1 / self.size, 2 / self.size)

    @property
    def is_thin(self) -> bool:
        """A small sample has few carriers anyway, and Student's t allows for that."""
        return self.carriers < min(self.enough, self.size / 7)

    @property
    def is_near_normal(self) -> bool:
        """Whether its mean is."""
        return not self.is_thin and self.size >= _FOR_SKEWNESS * self.skewness**2

    def doubts(self, mend: str) -> list[str]:
        text = (
            f"The standard error rests on about {self.carriers:.0f} of {self.size:,.0f} values, so rare ones drive "
            f"the answer, and its bound may well miss. {mend}"
        )
        return [text] if self.is_thin else []
