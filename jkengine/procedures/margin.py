"""The margin of a sampled mean, and whether its sample can bear the claim. Every procedure uses this one."""

import math
from typing import NamedTuple

from jkengine._types import Floats
from jkengine.engine.hidden import SMALL_SHARE, Hidden
from jkengine.engine.values import RunningMoments
from jkengine.estimators.shape import Shape

_ENOUGH_DESIGNS = 3
_NOTABLE = 0.5
"""In standard errors: what unseen outcomes may add before a larger sample is worth its cost."""


class Margin(NamedTuple):
    stderr: float
    shape: Shape
    """Of the observations behind the mean."""
    degrees: float = math.inf
    """Of freedom in the standard error."""
    hidden: Hidden = Hidden()
    has_spread: bool = True
    are_designs: bool = False
    """Whether the observations are their means."""
    gap: float = 0.0
    """The estimate, if it is a gap. An allowance that is small beside it is not worth more work."""

    @classmethod
    def of(cls, observations: Floats | RunningMoments, hidden: Hidden = Hidden()) -> "Margin":  # noqa: B008
        """From independent ones: single scenarios, or the means of whole samples."""
        moments = observations if isinstance(observations, RunningMoments) else RunningMoments.of(observations)
        shape = Shape.of_sums(*moments.sums) if moments.has_spread else Shape(moments.count)
        return cls(moments.stderr, shape, moments.count - 1, hidden, moments.has_spread)

    def at(self, confidence: float, side: int = 1) -> float:
        """How far a one-sided bound lies above the mean, or below it for side −1."""
        sampling = self.shape.multiple(confidence, self.degrees, side) * self.stderr
        return sampling + self.hidden.rounding + self.hidden.unseen.effect

    def without_shape(self) -> "Margin":
        return self._replace(shape=Shape(self.shape.size))

    def plain(self) -> "Margin":
        """As the papers have it: Student's t times the standard error."""
        return self.without_shape()._replace(hidden=Hidden())

    @property
    def _telling_shape(self) -> Shape:
        """A few designs that round the other way make a skewed sample, but the margin has allowed for those.

        Nor does a design's mean get nearer to normal as it grows. It need only rest on more than a handful.
        """
        if self.hidden.rounding > self.stderr:
            return Shape(self.shape.size)
        return self.shape._replace(skewness=0.0, enough=_ENOUGH_DESIGNS) if self.are_designs else self.shape

    @property
    def is_borne(self) -> bool:
        """False if a larger sample is needed: this one is very skewed, rests on few values, or lacks outcomes."""
        lacks_listed = max(_NOTABLE * self.stderr, SMALL_SHARE * self.gap) < self.hidden.unseen.effect < math.inf
        may_be_blind = self.hidden.may_vary and not self.has_spread
        return self._telling_shape.is_near_normal and not lacks_listed and not may_be_blind

    def doubts(self, confidence: float, mend: str = "Draw more scenarios.", room: float = 0.0) -> list[str]:
        negligible = max(self.plain().at(confidence) + self.hidden.rounding, self.hidden.allowed_for(self.gap, room))
        return [*self.hidden.doubts(negligible), *self._telling_shape.doubts(mend)]
