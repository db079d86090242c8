"""A stand-in for the reinsurer of Mulvey and others, whose scenario generator is proprietary."""

from typing import TYPE_CHECKING

import numpy as np

from jkengine._types import Array
from jkengine.sampling.distributions import FromUniform

if TYPE_CHECKING:
    from jkengine.problems.smooth.fixed_mix import FixedMix

_LOG_MEANS, _VOLATILITIES = np.array([0.055, 0.08, 0.035]), np.array([0.06, 0.17, 0.01])
_CORRELATIONS = np.array([[1.0, 0.3, 0.2], [0.3, 1.0, 0.0], [0.2, 0.0, 1.0]])
_SHOCK_LIMIT = 3.0
_CLAIM_SCALE, _CLAIM_TAIL, _CLAIM_LIMIT, _PREMIUM = 0.015, 1.5, 0.7, 0.1


def _gross_returns(u: Array) -> Array:
    import jax

    shocks = jax.numpy.clip(jax.scipy.special.ndtri(u), -_SHOCK_LIMIT, _SHOCK_LIMIT)
    return jax.numpy.exp(_LOG_MEANS + _VOLATILITIES * (np.linalg.cholesky(_CORRELATIONS) @ shocks))


def _net_claim(u: Array) -> Array:
    return (_CLAIM_SCALE * u ** (-1 / _CLAIM_TAIL)).clip(max=_CLAIM_LIMIT) - _PREMIUM


def _utility(wealth: Array) -> Array:
    import jax

    gain = wealth - 1
    return gain - 10 * jax.numpy.exp(-4 * gain)


def insurer() -> "FixedMix":
    """Three assets for five years, with Pareto claims and the utility w − 10·exp(−4w) of the relative gain w.

    The numbers are made up. Claims are capped at 70% of the initial wealth and shocks to returns at three
    deviations: without both caps this utility would have no finite mean, let alone a variance.

    Returns
    -------
    FixedMix

    Examples
    --------
    >>> jk.examples.insurer()
    FixedMix(3 assets, 5 periods)
    """
    from jkengine.problems.smooth.fixed_mix import FixedMix

    claims = FromUniform(_net_claim, 1)
    return FixedMix(FromUniform(_gross_returns, 3), 5, _utility, claims=claims, names=["bonds", "stocks", "cash"])
