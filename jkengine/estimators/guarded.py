"""Our own estimator: bold where the levels look like a power law, and naive where they do not."""

from dataclasses import dataclass

import numpy as np

from jkengine.estimators.diagnostics import tied_share
from jkengine.estimators.formulas import Correction, Estimator, Rule
from jkengine.estimators.moments import Moments

_TAPER = (1.5, 2.5)
_MOST_TIES = 0.15
_CAP = 2 / 3


@dataclass(frozen=True)
class Guarded(Estimator):
    """T̄ − min(w·k^−max(p̂, 1)·D̄, ⅔·abs(T̄)). A heuristic; use it with k = 3 and balanced rotation.

    Under a bias of order 1 or more, k^−p̂·D̄ is the share 1 − k^−p of it, so some is always left.
    The weight w is the product of two ramps from 1 to 0: as p̂ goes from 1.5 to 2.5, and as the share
    of replications with H = T goes from 0 to 0.15. The standard error holds the multiplier of D̄
    fixed, and is never below the naive one.

    Examples
    --------
    >>> round(jk.estimate([[10, 4, 2], [10, 4, 2]], jk.Guarded(), k=3).estimate, 4)
    1.3333
    """

    @property
    def _inner(self) -> Rule:
        return Rule("guarded", self._correction)

    def _correction(self, moments: Moments, confidence: float) -> Correction:
        xp, ramp = moments.xp, np.array([1.0, 0.0], moments.t.dtype)
        order = xp.nan_to_num(moments.order()[0], nan=np.inf)
        weight = xp.interp(order, np.array(_TAPER, ramp.dtype), ramp) * xp.interp(
            tied_share(moments), _MOST_TIES * ramp[::-1], ramp
        )
        amount = xp.minimum(weight * moments.k ** -xp.maximum(order, 1.0) * moments.d, _CAP * xp.abs(moments.t))
        h = amount / xp.where(amount > 0, moments.d, 1.0)
        return Correction(amount, by_d=xp.where(moments.stderr(1, -h, 0) > moments.stderr(1, 0, 0), h, 0.0))
