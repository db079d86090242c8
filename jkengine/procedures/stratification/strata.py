"""Strata of the performance, their tallies, and the paper's formulas on them."""

import numpy as np

from jkengine._types import Floats, Ints

PRECISION = 0.2
"""The largest coefficient of variation of a stratum's probability that step A.3 accepts."""
_LEAST_MEMBERS = 25
_LEAST_APART = 4
_OUTERMOST, _HEAVY_SHARE = 100, 0.12
"""One value in this many. In a normal sample they hold a share of 0.07."""


def choose_boundaries(values: Floats) -> Floats:
    """Strata that narrow geometrically towards the tail that holds more of the variance, or to two heavy ones."""
    centred = values - np.median(values)
    sign = 1.0 if (centred[centred < 0] ** 2).sum() >= (centred[centred > 0] ** 2).sum() else -1.0
    main = _towards_tail(values, sign)
    if not has_two_tails(values):
        return main
    other, middle = _towards_tail(values, -sign), np.median(values)
    return np.union1d(main[sign * main < sign * middle], other[sign * other > sign * middle])


def has_two_tails(values: Floats) -> bool:
    """Whether the outermost values on each side hold a large share of the variance."""
    squares, outer = (np.sort(values) - np.median(values)) ** 2, max(len(values) // _OUTERMOST, 1)
    return bool(min(squares[:outer].sum(), squares[-outer:].sum()) > _HEAVY_SHARE * squares.sum())


def _towards_tail(values: Floats, sign: float) -> Floats:
    """The lower one, for the sign 1."""
    distinct, counts = np.unique(sign * values, return_counts=True)
    reached, total = np.cumsum(counts), len(values)
    tail = _LEAST_MEMBERS * 2 ** np.arange(int(np.log2(max(total / 5 / _LEAST_MEMBERS, 1))) + 1)
    # Disasters that stand apart from all else get a stratum of their own, however few the pilot saw.
    steps = np.diff(distinct)[reached[:-1] <= total // 5]
    apart = (
        len(steps) and steps.max() > distinct[int(np.searchsorted(reached, total // 2))] - distinct[steps.argmax() + 1]
    )
    cuts = [int(steps.argmax())] if apart and reached[steps.argmax()] >= _LEAST_APART else []
    for target in (*tail, total // 3, total // 2, 3 * total // 4, total - max(_LEAST_MEMBERS, total // 20)):
        # Equal values stay together, so a cut falls before a run of ties and never inside it.
        cut = int(np.searchsorted(reached, target, side="right")) - 1
        members = reached[cut] - reached[cuts[-1]] if cuts else total
        if cut >= 0 and min(members, total - reached[cut]) >= _LEAST_MEMBERS:
            cuts.append(cut)
    return np.unique(sign * (distinct[cuts] + distinct[np.array(cuts, int) + 1]) / 2)


def stratum_of(boundaries: Floats, values: Floats) -> Ints:
    """Each stratum includes its upper boundary."""
    return np.searchsorted(boundaries, values, side="left")


def variation(counts: Floats) -> Floats:
    """Step A.3: the coefficient of variation of each stratum's estimated probability."""
    with np.errstate(divide="ignore"):
        return np.sqrt((1 - counts / counts.sum()) / counts)


def neyman(probabilities: Floats, deviations: Floats, total: float) -> Floats:
    """Equation (3): the size of each stratum's sample."""
    shares = probabilities * deviations
    return np.asarray(total * shares / (shares.sum() or 1.0)).round()


def difficulty(sizes: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The draws that each stratum still needs, and the blind draws that it would take to find them."""
    needed = np.maximum(sizes - counts, 0)
    return needed, needed * counts.sum() / np.maximum(counts, 1)


def within_strata_stderr(probabilities: Floats, deviations: Floats, sizes: Floats) -> float:
    """Equation (2). It leaves out the error in the probabilities."""
    return float(np.sqrt((probabilities**2 * deviations**2 / np.maximum(sizes, 1)).sum()))


class Tally:
    """For each stratum, Σ w^j·y^p for j = 0, 1, 2 and p = 0, 1, 2, where a draw's weight w is the inverse
    of its chance of being evaluated. y is measured from ``origin``."""

    def __init__(self, boundaries: Floats, origin: float) -> None:
        self.boundaries, self.origin, self.draws = boundaries, origin, 0
        self.sums = np.zeros((3, 3, len(boundaries) + 1))
        self.powers = np.zeros((3, len(boundaries) + 1))
        """Σ (w·y)^p for p = 2, 3, 4."""

    def add(self, values: Floats, weights: Floats, draws: int) -> None:
        strata, shifted = stratum_of(self.boundaries, values), values - self.origin
        for j, p in np.ndindex(3, 3):
            self.sums[j, p] += np.bincount(strata, weights**j * shifted**p, self.sums.shape[-1])
        with np.errstate(over="ignore", invalid="ignore"):  # They only give the shape.
            self.powers += [np.bincount(strata, (weights * shifted) ** p, self.sums.shape[-1]) for p in (2, 3, 4)]
        self.draws += draws

    @property
    def counts(self) -> Floats:
        return self.sums[0, 0]


def moments(sums: Floats) -> tuple[Floats, Floats]:
    """Means and deviations from (count, sum, sum of squares) along the first axis."""
    means = sums[1] / np.maximum(sums[0], 1)
    return means, np.sqrt(np.maximum(sums[2] - means * sums[1], 0) / np.maximum(sums[0] - 1, 1))
