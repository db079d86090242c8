"""Which strata the filter serves, and how many draws each kind of search takes.

With C the filtered strata and ν the mean outside them, the mean is ν + E[1_C·(y − ν)]. Blind draws
estimate ν. All draws after the pilot, blind and screened, estimate the second term, and with it C's probability.
"""

import math
from typing import NamedTuple

import numpy as np

from jkengine._types import Bools, Floats
from jkengine.estimators.shape import Shape
from jkengine.procedures.stratification.strata import Tally, moments

_LEAST_AUDIT = 0.02
_MISS_QUANTILE = 0.02
_LEAST_MEMBERS = 8
_LEAST_STAGE = 2_000
_CAUTION = 0.6
_LAST_STAGE = 1.5
"""What is left is drawn at once if it is at most this many times all earlier draws."""
_MOST_CATCHING_UP = 4
"""Early stages that were given too much weight are made up for with at most this many times the goal."""


class Screen(NamedTuple):
    filtered: Bools
    """The strata in C."""
    threshold: float
    audit: float
    """The share of rejected scenarios that is evaluated anyway."""
    cost: float
    """Evaluations for each screened scenario."""


class Variances(NamedTuple):
    """The estimate's variance is blind/(blind draws) + tail/(all draws)."""

    blind: float
    tail: float

    def stderr(self, blind_draws: float, all_draws: float) -> float:
        return math.sqrt(self.blind / blind_draws + self.tail / all_draws)

    def draws_for(self, target: float, cost: float, blind_done: float) -> tuple[float, float]:
        """Neyman's rule with costs: the blind draws and all draws that reach a standard error most cheaply."""
        rest, tail = math.sqrt(self.blind), math.sqrt(self.tail)
        if cost >= 1 or tail * math.sqrt(1 - cost) <= rest * math.sqrt(cost):
            plain = (self.blind + self.tail) / target**2
            return plain, plain
        level = (rest * math.sqrt(1 - cost) + tail * math.sqrt(cost)) / target**2
        blind = max(level * rest / math.sqrt(1 - cost), blind_done)
        return blind, max(self.tail / (target**2 - self.blind / blind), blind)


def pooled_variances(blind: Tally, screened: Tally, tail: Bools) -> Variances:
    rest, spread = moments(blind.sums[0][:, ~tail].sum(axis=1))
    sums, draws = (blind.sums + screened.sums)[..., tail].sum(axis=-1), blind.draws + screened.draws
    excess = (sums[1, 1] - rest * sums[1, 0]) / draws
    squares = (sums[2, 2] - 2 * rest * sums[2, 1] + rest**2 * sums[2, 0]) / draws
    # Audited draws count too: they may show a rare outcome outside C that the blind ones have not met.
    audited = screened.sums[..., ~tail].sum(axis=-1)
    share = audited[1, 0] / max(audited[2, 0], 1)
    scatter = audited[1, 2] - 2 * rest * audited[1, 1] + rest**2 * audited[1, 0]
    outside = (blind.counts[~tail].sum() * spread**2 + share * scatter) / (blind.draws + share * screened.draws)
    return Variances(float(outside), float(max(squares - excess**2, 0)))


class Stages:
    """The tail's term, as a weighted mean of stages whose weights are fixed before they are drawn.

    Pooling would be biased: a sample that lacks its share of disasters also looks precise, and ends the search.
    """

    def __init__(self) -> None:
        self.unspent, self._spread, self._means = 1.0, 0.0, np.zeros(2)

    @property
    def effective_draws(self) -> float:
        return 1 / self._spread

    def needed(self, goal: float) -> float:
        """The draws that are still needed for the precision of ``goal`` pooled draws."""
        if not self.unspent:
            return max(goal - self.effective_draws, 1)
        goal = max(goal, 1)
        variance_left = max(1 / goal - self._spread, self.unspent**2 / (_MOST_CATCHING_UP * goal))
        return max(self.unspent**2 / variance_left, self.unspent * _LEAST_STAGE)

    def plan(self, size: float, seen: int, is_cut_short: bool) -> tuple[float, float]:
        """The next stage's size and weight, when ``size`` more draws are to come."""
        if not self.unspent:  # A late disaster raised the variance. Only here does a weight look back.
            share = size / (size + self.effective_draws)
            self.unspent = share
            self._spread = self._spread * (1 - share) ** 2
            self._means = self._means * (1 - share)
            return size, share
        # Stages double. Early ones get less than their share, as early variances run low.
        if size > _LAST_STAGE * seen:
            return seen, _CAUTION * self.unspent * seen / size
        # The budget's last few draws cannot carry their weight. It stays unspent, and then all draws are pooled.
        return size, 0.0 if is_cut_short and size < self.unspent * seen else self.unspent

    def add(self, weight: float, sums: Floats, draws: int) -> None:
        """``sums`` are the stage's Σ w and Σ w·y over the tail."""
        self.unspent, self._spread = self.unspent - weight, self._spread + weight**2 / draws
        self._means = self._means + weight * sums / draws

    def estimate(self, blind: Tally, tail: Bools) -> float:
        rest = moments(blind.sums[0][:, ~tail].sum(axis=1))[0]
        return float(blind.origin + rest * (1 - self._means[0]) + self._means[1])


def tails_of(pilot: Tally, both_sides: bool = False) -> list[Bools]:
    """The candidates for C: ever wider tails on the side of the critical stratum, or pairs of them on both sides.

    That is the stratum whose members stray most from the mean, because their number is uncertain too.
    """
    counts, (means, deviations) = pilot.counts, moments(pilot.sums[0])
    straying = (deviations**2 + (means - means @ counts / counts.sum()) ** 2) * (counts > 0)
    critical, strata = int(straying.argmax()), np.arange(len(counts))
    is_low = counts[:critical].sum() <= counts[critical + 1 :].sum()
    tails = [
        strata <= edge if is_low else strata >= edge for edge in (strata[critical:] if is_low else strata[critical::-1])
    ]
    if both_sides:
        tails = [(strata <= edge) | (strata >= strata[-1] - edge) for edge in strata]
        tails = tails if min(counts[0], counts[-1]) >= _LEAST_MEMBERS else []
    return [tail for tail in tails if _LEAST_MEMBERS <= counts[tail].sum() <= counts.sum() / 4]


def shape_of(blind: Tally, screened: Tally, tail: Bools) -> Shape:
    """Of the terms that the estimate sums."""
    draws = blind.draws + screened.draws
    with np.errstate(over="ignore", invalid="ignore"):
        outside = blind.powers[:, ~tail].sum(axis=1) * (draws / blind.draws) ** np.arange(2, 5)
        return Shape.of_sums(draws, *(outside + (blind.powers + screened.powers)[:, tail].sum(axis=1)).tolist())


def screen_for(
    filtered: Bools, values: Floats, in_tail: Bools, scores: Floats, target: float
) -> tuple[Screen, Variances, float]:
    """From held-out scores: a threshold and an audit share, the variances to expect, and the evaluations."""
    threshold = float(np.quantile(scores[in_tail], _MISS_QUANTILE, method="lower"))
    accepted, squares = scores >= threshold, in_tail * (values - values[~in_tail].mean()) ** 2
    # One more typical member counts as missed: a pilot is too small to show a rare miss.
    caught, missed = squares[accepted].sum(), squares[~accepted].sum() + np.median(squares[in_tail])
    share = float(accepted.mean())
    audit = float(np.clip(math.sqrt(missed * share / max(caught * (1 - share), 1e-300)), _LEAST_AUDIT, 1))
    screen = Screen(filtered, threshold, audit, share + audit * (1 - share))
    variances = Variances(
        float((~in_tail).mean() * values[~in_tail].var()), float(caught + missed / audit) / len(values)
    )
    blind, every = variances.draws_for(target, screen.cost, len(values))
    return screen, variances, blind + screen.cost * (every - blind)
