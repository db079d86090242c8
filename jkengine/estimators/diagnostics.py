"""Whether levels look like a power law, which every jackknife assumes.

Any three falling means fit some power law, so the means cannot tell. The replications can: where
the sampled optimum sits at a corner and moves only in rare samples, H equals T in many of them,
and the bias falls with that rare event's probability, exponentially in n.
"""

import numpy as np

from jkengine._types import Bools, Floats
from jkengine.estimators.moments import Moments

SHARP = (
    "The bias seems to fall faster than a power of n, as it does when the optimum is a sharp corner: in many "
    "replications the subsamples share the whole sample's solution. A jackknife overcorrects there. The default "
    "estimator of gap and optimal_value allows for that"
)
DISORDERED = (
    "The levels do not fall as the sample grows, so they show no bias of the expected sign. Check `sense`, and that "
    "the columns are the sizes n/k², n/k and n"
)


def tied_share(moments: Moments) -> Floats:
    """The share of replications in which H equals T."""
    negligible = moments.tolerance + 1e-6 * moments.xp.maximum(moments.d, moments.e)
    return (abs(moments.samples[..., 1]) <= negligible[..., None]).mean(axis=-1)


def is_sharp(moments: Moments) -> Bools:
    # A tie needs every group to agree, which is rarer when there are more of them.
    threshold = 0.5 if moments.k <= 2 else 0.15 if moments.k <= 3 else 0.08
    return (tied_share(moments) >= threshold) & (np.maximum(moments.d, moments.e) > moments.tolerance)


def is_disordered(moments: Moments) -> Bools:
    steps = np.minimum(moments.d, moments.e - moments.d) if moments.depth == 3 else moments.d
    return steps < -moments.tolerance
