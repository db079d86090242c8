"""Whether fixed rows show that a portfolio is not efficient.

It is efficient if it is best at some aversion, which may lie between any two points of the frontier. So it must be
beaten at all of them. That needs no allowance for multiple tests: a false verdict must be false at that one aversion.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jkengine._types import Floats
from jkengine.estimators.dependence import ROUNDING
from jkengine.estimators.shape import student
from jkengine.procedures.fitting.delivery import Delivery
from jkengine.procedures.fitting.held_out import FOLDS, HeldOut, batch_stderr

_AVERSIONS = 129


class Point(NamedTuple):
    loss: Delivery
    """Minus the return."""
    risk: Delivery
    optimism: Floats
    """Of each resample's solution, in its mean loss and its risk."""
    held: HeldOut


def _prices(promised: Floats) -> Floats:
    """Weights on the mean loss and the risk. They include those at which two neighbours tie, where a lead is least."""
    spans, shares = np.ptp(promised, axis=0), np.linspace(0, 1, _AVERSIONS)
    spread = np.column_stack([1 - shares, shares]) / np.where(spans > 0, spans, 1)
    ties = np.abs(np.diff(promised, axis=0))[:, ::-1]
    return np.vstack([spread, ties[ties.any(axis=1)]])


def is_always_beaten(points: Sequence[Point], terms: Floats, optimism: Floats, confidence: float) -> bool:
    """``terms`` are the candidate's, and ``optimism`` is how much better it looks on each resample than on the rows."""
    promised, own = np.array([[point.loss.in_sample, point.risk.in_sample] for point in points]), terms.mean(axis=-1)
    for prices in _prices(promised):
        best = int((promised @ prices).argmin())
        near = points[max(best - 1, 0) : best + 2]
        luck = np.quantile(np.max([(point.optimism - optimism) @ prices for point in near], axis=0), confidence)
        if not (own - promised[best]) @ prices > max(luck, math.sqrt(ROUNDING) * np.abs(terms).mean(axis=-1) @ prices):
            return False
        if points[best].held.is_perfect:  # Resamples then show too little luck.
            leads = prices @ (terms - points[best].held.held)
            stderr = max(batch_stderr(leads, FOLDS), leads.std() / math.sqrt(len(leads)))
            if not leads.mean() > student(confidence, FOLDS - 1) * stderr:
                return False
    return True
