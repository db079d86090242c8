"""The means and covariances of levels that every estimator is a function of."""

import math
from dataclasses import dataclass

import numpy as np

from jkengine._types import Floats, Namespace

_ROUNDINGS = 64


@dataclass(frozen=True)
class Moments:
    """T, D = H − T and E = Q − T, with the bias upward. Leading axes are kept.

    Differences are formed replication by replication, so that a large T cannot round them away.
    """

    samples: Floats
    """Shape (..., m, 3)."""
    k: float
    """The ratio between the sample sizes of T and H."""
    depth: int
    """How many of T, H and Q were solved. The others' columns are zero."""
    tolerance: Floats
    """Differences this small are solver error or rounding."""
    t: Floats
    d: Floats
    e: Floats

    @classmethod
    def of(cls, levels: Floats, k: float, tolerance: float | Floats, depth: int | None = None) -> "Moments":
        """The levels may be JAX's if ``depth`` is given. Otherwise it is read from their NaN."""
        xp = levels.__array_namespace__()
        q, h, t = xp.moveaxis(levels, -1, 0)
        depth = depth or (1 if np.isnan(h).all() else 2 if np.isnan(q).all() else 3)
        samples = xp.nan_to_num(xp.stack([t, h - t, q - t], axis=-1))
        floor = tolerance + _ROUNDINGS * np.finfo(levels.dtype).eps * xp.abs(t).mean(axis=-1)
        return cls(samples, k, depth, floor, *xp.moveaxis(samples.mean(axis=-2), -1, 0))

    @property
    def xp(self) -> Namespace:
        """NumPy or JAX, whichever holds the levels. Estimators are written with it."""
        return self.samples.__array_namespace__()

    @property
    def m(self) -> int:
        return self.samples.shape[-2]

    @property
    def r(self) -> Floats:
        """The ratio (3.5b), in [0, 1]; zero where the levels agree to within tolerance."""
        return self.xp.clip(self.d / self.xp.where(self.e > self.tolerance, self.e, np.inf), 0.0, 1.0)

    def stderr(self, by_t: float | Floats, by_d: float | Floats, by_e: float | Floats) -> Floats:
        """The delta method's standard error of a function with these derivatives in T̄, D̄ and Ē."""
        gradient = self.xp.stack(self.xp.broadcast_arrays(by_t, by_d, by_e), axis=-1)[..., None, :]
        if self.m < 2:
            return np.full(np.shape(self.t), np.nan)
        return self.xp.sqrt((self.samples * gradient).sum(axis=-1).var(axis=-1, ddof=1) / self.m)

    def order(self) -> tuple[Floats, Floats]:
        """The bias order p̂ of (2.8b) and its standard error; NaN where a difference is not positive."""
        defined = (self.d > self.tolerance) & (self.e - self.d > self.tolerance)
        fine, coarse = self.xp.where(defined, self.d, np.nan), self.xp.where(defined, self.e - self.d, np.nan)
        spread = self.stderr(0, -1 / coarse - 1 / fine, 1 / coarse)
        return self.xp.log(coarse / fine) / math.log(self.k), spread / math.log(self.k)
