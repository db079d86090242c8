"""A constrained portfolio as both backends take it."""

from typing import NamedTuple

import numpy as np

from jkengine._types import Floats, Ints
from jkengine.solvers.portfolio.constrained.segments import Segments
from jkengine.solvers.portfolio.loss import Loss

FEASIBLE = 1e-9
"""A solution that misses a row by more does not count as one."""


class SegmentProgram(NamedTuple):
    """Minimise linear·z + constant + mean_weight·E Y + E φ(Y) + the penalty, where Y is linear in the features.

    The variables are the polytope's segments and then, for some measures, minus the threshold. Its bounds are
    for the solver to set from the sample.
    """

    feature: Ints
    """That each variable adds to."""
    shift: Floats
    """What it adds to the shift besides."""
    linear: Floats
    constant: float
    lower: Floats
    upper: Floats
    anchor: Floats
    """The features at z = 0."""
    rows: Floats
    row_lower: Floats
    row_upper: Floats
    exposure: float
    """A bound on Σ|x|."""
    most_shift: float
    steepest_shift: float

    @classmethod
    def of(cls, polytope: Segments, loss: Loss, centres_itself: bool) -> "SegmentProgram":
        """A solver that ``centres_itself`` needs no variable for the mean in a variance."""
        measure, assets = loss.measure, len(polytope.anchor)
        traits = measure.traits
        extra = np.zeros(int(traits.adds_threshold or (traits.is_centred and not centres_itself)))
        target = measure.parameter if traits.has_target else 0.0
        # The threshold u comes off Y, so the mean term gives it back. CVaR and the entropic risk also add it.
        by_threshold = measure.mean_weight + measure.aversion * traits.adds_threshold
        widths, shift = polytope.upper - polytope.lower, polytope.costs / loss.wealth
        short = -polytope.bounds[0].clip(max=0).sum()
        return cls(
            feature=np.append(polytope.asset, extra + assets).astype(np.int64),
            shift=np.append(shift, extra),
            linear=np.append(0 * shift, extra - by_threshold),
            constant=-measure.mean_weight * target + 0.0,
            lower=np.append(polytope.lower, extra),
            upper=np.append(polytope.upper, extra),
            anchor=np.append(polytope.anchor, polytope.anchor_cost / loss.wealth + target),
            rows=np.ascontiguousarray(np.pad(polytope.rows, ((0, 0), (0, len(extra))))),
            row_lower=np.array(polytope.row_lower),
            row_upper=np.array(polytope.row_upper),
            exposure=float(polytope.row_upper[0] + polytope.anchor.sum() + 2 * short),
            most_shift=float(polytope.anchor_cost / loss.wealth + np.abs(shift) @ widths),
            steepest_shift=float(np.abs(shift).max()),
        )
