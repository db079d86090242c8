"""What the shape of a sample says of the interval for its mean."""

import math
from typing import NamedTuple

from jkengine._types import Floats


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

    def widened(self, quantile: float, side: int = 1) -> float:
        """The quantile for a bound above the mean, or below it for side −1, by Johnson's (1978) correction.

        A sample that lacks its long tail is both low and tight. The other side is left as it is.
        """
        return quantile + max(side * self.skewness, 0) * (2 * quantile**2 + 1) / (6 * math.sqrt(self.size))

    @property
    def degrees(self) -> float:
        """The degrees of freedom of the sample's variance: its size for normal values, and 2 if one value makes it."""
        return 2 / max(1 / self.carriers - 1 / self.size, 2 / self.size)

    @property
    def is_thin(self) -> bool:
        """A small sample has few carriers anyway, and Student's t allows for that."""
        return self.carriers < min(self.enough, self.size / 7)

    def doubts(self, mend: str) -> list[str]:
        text = (
            f"The standard error rests on about {self.carriers:.0f} of {self.size:,.0f} values, so rare ones drive "
            f"the answer, and its bound may well miss. {mend}"
        )
        return [text] if self.is_thin else []
