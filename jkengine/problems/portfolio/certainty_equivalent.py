"""A gap in utility as a sure return.

The rate of exchange depends on the candidate's own expected utility, and under a high risk aversion a few bad
scenarios decide that. So it is computed exactly where that is cheap, and bounded where it is not.
"""

import contextlib
import copy
import math

import numpy as np

from jkengine._errors import NoValue
from jkengine._types import Floats
from jkengine.problems.portfolio.expected_utility import ExpectedUtility
from jkengine.problems.portfolio.under_normal import NormalLoss
from jkengine.problems.portfolio.utility_truth import require_no_ruin
from jkengine.sampling import host
from jkengine.sampling.laws import Table
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

_LISTED_NUMBERS = 1e6
_SAMPLED_NUMBERS, _SAMPLE_SIZES = 2**18, (256, 16_384)
_STANDARD_ERRORS = 4
"""So many that this error adds nothing to that of the bound on the gap."""


class CertaintyEquivalent:
    """The rise in the candidate's certainty-equivalent return, in basis points a period, that a gap stands for."""

    def __init__(self, x: Floats, objective: ExpectedUtility, seed: int, cost: float = 0.0) -> None:
        self._wealth, self._expansion, self._horizon = objective.wealth, objective.expansion, objective.law.periods
        with np.errstate(all="ignore"):
            self._own, self._error, means = _expected_utility(x, objective, seed, cost)
        # By Jensen's inequality no portfolio is worth more than the greatest mean. A penalty is no return.
        self.ceiling = (
            math.inf if means is None or objective.penalty else float(means @ objective.region.vertex(-means))
        )

    def _rise(self, own: float, gap: float) -> float:
        before, after = self._wealth * self._expansion.growth(np.array([own, own + gap / self._expansion.slope]))
        # NaN stands for a utility that no wealth reaches.
        after = self.ceiling if np.isnan(after) and gap > 0 else min(np.nan_to_num(after), self.ceiling)
        if self._horizon > 1:
            before, after = np.maximum([before, after], 0.0) ** (1 / self._horizon)
        return math.inf if np.isnan(before) else 1e4 * float(after - before)

    def estimate(self, gap: float) -> float:
        return self._rise(self._own, gap)

    def bound(self, gap: float) -> float:
        """A unit of utility is worth more, the better off the candidate is. A sample that lacks its share of
        disasters overrates the candidate, so it errs on the safe side."""
        return self._rise(self._own + _STANDARD_ERRORS * self._error, gap)

    def for_unknown_law(self) -> "CertaintyEquivalent":
        """The greatest mean of some rows is no ceiling on what is true."""
        twin = copy.copy(self)
        twin.ceiling = math.inf
        return twin


def _expected_utility(
    x: Floats, objective: ExpectedUtility, seed: int, cost: float
) -> tuple[float, float, Floats | None]:
    """In the loss's units, with its standard error; and the assets' mean returns where it is exact."""
    returns, loss = objective.law, objective.loss()._replace(penalty=0.0)

    def utilities(rows: Floats) -> Floats:
        return -loss.losses(x, (rows.T - cost) / loss.wealth - 1, host.xp)

    if returns.normal is not None:
        with contextlib.suppress(NoValue):
            mean, cov = returns.normal
            require_no_ruin(normal := NormalLoss(objective.general_loss(), mean - cost, cov), objective.region)
            return -normal.tangent(*normal.moments(x))[0], 0.0, mean
    if isinstance(returns, Table) or returns.support_size * returns.dim <= _LISTED_NUMBERS:
        rows, weights = returns.support()
        return float(utilities(rows) @ weights), 0.0, weights @ rows
    design = Design(returns.pilot_size(_SAMPLED_NUMBERS, *_SAMPLE_SIZES, of_uniforms=True))
    sample = utilities(returns.draw(Stream.of(seed, Purpose.EXCHANGE), design, replication_ids(0))[0])
    return float(np.nanmean(sample)), float(np.nanstd(sample) / math.sqrt(design.n)), None
