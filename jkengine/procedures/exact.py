"""The true problem, where it can be solved."""

import math
from typing import NamedTuple

import numpy as np

from jkengine._docstrings import with_shared_arguments
from jkengine._errors import NoValue, warn
from jkengine._progress import wanting_progress
from jkengine._types import Decision, DecisionVector
from jkengine.engine.failures import telling_the_share
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.problems.roles.truth import Optimum
from jkengine.procedures.solve import Solution, doubts_of, solution_of
from jkengine.sampling.samplers import Design

_NOTABLE, _COARSE, _ROUNDING = 0.01, 1e-5, 1e-9
_NEAR_ZERO = 1e-6
"""An optimal value of zero gives no scale to judge a certificate by."""
_FOR_A_SIZE = Design(16)


class TrueGap(NamedTuple):
    best: Optimum
    gap: float
    error: float
    """Of quadrature, in the candidate's value and the optimum's together."""
    is_refuted: bool
    """Whether the candidate is better than the bound on the optimum."""

    @classmethod
    def of(cls, model: Model, x: DecisionVector, best: Optimum) -> "TrueGap":
        own = model.require_truth().value(x)
        if not math.isfinite(own):
            raise NoValue("The candidate's objective is NaN or infinite in some scenario.")
        gap, error = model.sign * (own - best.value), best.error + (0.0 if best.error_at is None else best.error_at(x))
        is_refuted = False
        if -gap > best.certificate + error and model.is_expectation:
            size = np.abs(model.values(x, model.scenarios.law.pilot(_FOR_A_SIZE))).mean()
            is_refuted = bool(-gap > best.certificate + error + _ROUNDING * (size + abs(own)))
        return cls(best, max(0.0, gap), error, is_refuted)

    @property
    def doubts(self) -> list[str]:
        if self.is_refuted:
            return [
                "The candidate beats the solver's optimum, so the solver stopped short, and the gap may be above 0."
            ]
        best, unsolved = self.best, self.best.certificate - self.best.error
        is_coarse = best.converged and unsolved > max(_NOTABLE * self.gap, _COARSE * abs(best.value), _NEAR_ZERO)
        if not (is_coarse or self.error > max(_NOTABLE * self.gap, best.negligible)):
            return []
        cause = "a coarse solve, as in a very wide domain" if is_coarse else "quadrature"
        return [f"The gap of {self.gap:.3g} comes from {cause}, and may be off by {self.error + unsolved:.2g}."]


@with_shared_arguments
def exact(problem: ProblemFront, *, progress: bool = False) -> Solution:
    """Solve the true problem: over its finite support, in closed form, or by quadrature.

    Parameters
    ----------
    {problem}
    {progress}

    Returns
    -------
    Solution
        ``x``, ``value`` and its ``certificate``. ``method`` says how the expectation was computed. After
        quadrature the certificate includes an estimate of its error.

    Raises
    ------
    InputError
        If the distribution has too many scenarios or dimensions for that, or quadrature is not accurate enough.

    Examples
    --------
    >>> round(jk.exact(jk.examples.farmer()).value)
    -108390
    """
    model = model_of(problem)
    with wanting_progress(progress):
        best = model.require_truth().optimum()
    return solution_of(model, best)


@with_shared_arguments
def exact_gap(problem: ProblemFront, candidate: Decision, *, progress: bool = False) -> float:
    """How far the candidate's true value is from the true optimum.

    Parameters
    ----------
    {problem}
    candidate : array_like, dict, Series, Solution or 'equal'
        The decision to judge.
    {progress}

    Returns
    -------
    float
        In the objective's units, and never negative. A warning says if quadrature may be off by over 1% of it.

    Raises
    ------
    InputError
        If the candidate is infeasible, or ``exact`` cannot solve the problem.

    Examples
    --------
    The farmer who plans for the mean yield loses the textbook's 1150:

    >>> round(jk.exact_gap(jk.examples.farmer(), [120, 80, 300]))
    1150
    """
    model = model_of(problem)
    with telling_the_share(model, candidate), wanting_progress(progress):
        x = model.decisions.admit("candidate", candidate)[0]
        found = TrueGap.of(model, x, model.require_truth().optimum())
    warn([*doubts_of(model, found.best), *found.doubts])
    return float(found.gap)
