"""A risk measure in the form that solvers take: ρ(Y) = min over u of E r(Y, u), for a loss Y.

Minimising over the decision and u together is then an expectation, so the levels keep their order.
"""

import math
from typing import NamedTuple

import numpy as np

from jkengine._types import Array, Floats, Namespace

TAIL, VARIANCE, DEVIATION, SHORTFALL, SQUARED_SHORTFALL, ENTROPIC, UTILITY = range(7)
"""The kinds. Expected utility is no risk, but shares their solvers."""
_LEAST_DEVIATION = 1e-12
"""A sure loss has no deviation to divide by. This is far above the rounding of a return, and far below a gap."""


class Traits(NamedTuple):
    """What solvers and procedures may know of a kind of risk."""

    auxiliaries: int = 0
    is_hinge: bool = False
    """Its terms are a slope times max(Y − u, 0), so a portfolio's problem is a linear program."""
    is_quadratic: bool = False
    """Its terms grow as Y²."""
    is_exponential: bool = False
    is_centred: bool = False
    """It is a function of the variance alone, and u is the mean."""
    has_target: bool = False
    """It counts only the losses beyond a fixed target, so it has no u."""
    is_root: bool = False
    """It is the root of a quadratic risk, and so in the units of a loss."""

    @property
    def adds_threshold(self) -> bool:
        """Whether ρ is u plus a function of Y − u."""
        return bool(self.auxiliaries) and not self.is_centred


_TRAITS = {
    TAIL: Traits(1, is_hinge=True),
    VARIANCE: Traits(1, is_quadratic=True, is_centred=True),
    DEVIATION: Traits(2, is_quadratic=True, is_centred=True, is_root=True),
    SHORTFALL: Traits(is_hinge=True, has_target=True),
    SQUARED_SHORTFALL: Traits(is_quadratic=True, has_target=True),
    ENTROPIC: Traits(1, is_exponential=True),
    UTILITY: Traits(),
}
_NAMES = {
    TAIL: "{} CVaR",
    VARIANCE: "variance",
    DEVIATION: "standard deviation",
    SHORTFALL: "mean shortfall below {}",
    SQUARED_SHORTFALL: "mean squared shortfall below {}",
    ENTROPIC: "entropic risk",
}


class Measure(NamedTuple):
    """mean_weight·E Y + aversion·ρ(Y)."""

    kind: int
    parameter: float = 0.0
    """CVaR's level, a shortfall's target return, or the entropic aversion."""
    aversion: float = 1.0
    mean_weight: float = 0.0

    @property
    def traits(self) -> Traits:
        return _TRAITS[self.kind]

    @property
    def name(self) -> str:
        """Of ρ, as results show it."""
        return _NAMES[self.kind].format(f"{100 * self.parameter:g}%")

    @property
    def least(self) -> float:
        """That it can be."""
        return 0.0 if (self.traits.is_centred or self.traits.has_target) and not self.mean_weight else -np.inf

    @property
    def auxiliary_count(self) -> int:
        return self.traits.auxiliaries

    @property
    def hinge_slope(self) -> Array:
        """Zero if it is no hinge."""
        return self.aversion / (1 - self.parameter if self.kind == TAIL else 1.0) if self.traits.is_hinge else 0.0

    @property
    def has_kinks(self) -> bool:
        return self.traits.is_hinge or self.traits.is_root

    @property
    def tail_share(self) -> float:
        """The share of scenarios that the risk rests on."""
        return 1 - self.parameter if self.kind == TAIL and self.aversion else 1.0

    @property
    def is_square(self) -> bool:
        """Whether its unit is that of a squared loss."""
        return self.traits.is_quadratic and not self.traits.is_root and not self.mean_weight

    def terms(self, losses: Array, auxiliaries: Array, xp: Namespace) -> Array:
        """The objective in each scenario, for losses of shape (..., n) and fixed auxiliaries."""
        if self.traits.has_target:
            risk = xp.maximum(losses + self.parameter, 0.0) ** (1 if self.kind == SHORTFALL else 2)
            return self.mean_weight * losses + self.aversion * risk
        u = auxiliaries[0]
        if self.kind == TAIL:
            risk = u + xp.maximum(losses - u, 0.0) / (1 - self.parameter)
        elif self.kind == ENTROPIC:
            risk = u + xp.expm1(self.parameter * (losses - u)) / self.parameter
        elif self.kind == VARIANCE:
            risk = (losses - u) ** 2
        else:
            risk = (losses - u) ** 2 / (2 * auxiliaries[1]) + auxiliaries[1] / 2
        return self.mean_weight * losses + self.aversion * risk

    def best_auxiliaries(self, losses: Array, chances: Array, xp: Namespace) -> Array:
        """Shape (..., auxiliary_count), for losses of shape (..., n) with these probabilities."""
        if self.kind == TAIL:
            order = xp.argsort(losses, axis=-1)
            below = (xp.cumsum(chances[order], axis=-1) < self.parameter).sum(axis=-1, keepdims=True)
            place = xp.take_along_axis(order, xp.minimum(below, len(chances) - 1), axis=-1)
            return xp.take_along_axis(losses, place, axis=-1)
        if self.kind == ENTROPIC:
            worst = xp.where(chances > 0, losses, -np.inf).max(axis=-1, keepdims=True)
            powers = self.parameter * xp.where(chances > 0, losses - worst, 0)
            # One form keeps its digits at a low aversion, and the other where the worst loss is unlikely.
            mean, less_one = xp.exp(powers) @ chances, xp.maximum(xp.expm1(powers) @ chances, -0.75)
            return worst + xp.where(mean > 0.5, xp.log1p(less_one), xp.log(mean))[..., None] / self.parameter
        mean = (losses @ chances)[..., None]
        if self.kind != DEVIATION:
            return mean[..., : self.auxiliary_count]
        deviation = xp.sqrt((losses - mean) ** 2 @ chances)[..., None]
        return xp.concatenate([mean, xp.maximum(deviation, _LEAST_DEVIATION)], axis=-1)

    def normal_auxiliaries(self, mean: float, deviation: float) -> Floats:
        """The best ones for a normal loss."""
        from scipy import special

        if self.kind == TAIL:
            return np.array([mean + deviation * special.ndtri(self.parameter)])
        if self.kind == ENTROPIC:
            return np.array([mean + self.parameter * deviation**2 / 2])
        return np.array([mean, max(deviation, _LEAST_DEVIATION)])[: self.auxiliary_count]

    def of_normal(self, mean: float, deviation: float) -> tuple[float, float, float]:
        """ρ of a normal loss, and its derivatives in the mean and the deviation."""
        from scipy import special

        if self.kind == TAIL:
            multiple = _density(special.ndtri(self.parameter)) / (1 - self.parameter)
            return mean + multiple * deviation, 1.0, multiple
        if self.traits.is_centred:
            return (deviation**2, 0.0, 2 * deviation) if self.kind == VARIANCE else (deviation, 0.0, 1.0)
        if self.kind == ENTROPIC:
            return mean + self.parameter * deviation**2 / 2, 1.0, self.parameter * deviation
        short = mean + self.parameter
        score = float(np.clip(short / max(deviation, 1e-300), -40, 40))
        chance, density = float(special.ndtr(score)), _density(score)
        first = short * chance + deviation * density
        if self.kind == SHORTFALL:
            return first, chance, density
        return short * first + deviation**2 * chance, 2 * first, 2 * deviation * chance


def _density(score: float) -> float:
    return math.exp(-score * score / 2) / math.sqrt(2 * math.pi)
