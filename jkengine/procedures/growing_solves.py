"""Solving ever larger samples, until a single-sample bound shows that a solution is good enough."""

import math
from dataclasses import dataclass

import numpy as np

from jkengine import _checks, _limits
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError
from jkengine._types import DecisionVector
from jkengine.engine.sampler_choice import Sampling, sampling_for
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.sequential import Budget, Request, grow, growth_factors
from jkengine.procedures.single_sample import BATCHES, Assessment, SampleGap, assess, sample_gap
from jkengine.procedures.tolerance import Tolerance
from jkengine.sampling.stream import Purpose, Stream

_SCHEDULE_EXPONENT = 0.191
_LEAST_GROWTH = 16
_SCENARIOS_A_LOOK = 3
"""In units of its n: two to find a candidate, and one to assess it."""


def relative_width_size(look: int, spread: float, confidence: float) -> float:
    """Bayraksan and Morton's (2011) least sample size at a look, for h − h′ = ``spread``."""
    looks = np.arange(1, 100_000)
    total = np.exp(-_SCHEDULE_EXPONENT * np.log(looks) ** 2).sum()
    constant = max(1.0, 2 * math.log(total / (math.sqrt(2 * math.pi) * (1 - confidence))))
    return (constant + 2 * _SCHEDULE_EXPONENT * math.log(look) ** 2) / spread**2


@dataclass
class _GrowingSolves:
    """Each look solves a fresh sample for a candidate, and assesses it on another."""

    model: Model
    sampling: Sampling
    tolerance: Tolerance
    relative: bool
    is_plain: bool
    first: int
    confidence: float
    seed: int
    budget: Budget
    settings: Settings

    def __post_init__(self) -> None:
        self._stream, self.looks, self.is_met = Stream.of(self.seed, Purpose.SEQUENTIAL), 0, False
        self._extra_growth = 1
        """What is added while the standard error rests on few scenarios."""
        self.x: DecisionVector
        self.latest: Assessment
        self.upper: float

    def next_size(self) -> int:
        size, unit = float(self.first << self.looks), 2 if self.sampling.design == "iid" else 2 * BATCHES
        if self.relative:  # Rounded up to a few sizes, so that looks share compilations.
            least = max(relative_width_size(self.looks + 1, self.tolerance.amount / 2, self.confidence), self.first)
            size = self._extra_growth * 2 ** (math.ceil(4 * math.log2(least)) / 4)
        return unit * math.ceil(size / unit)

    def request(self) -> Request | None:
        if self.is_met:
            return None
        size = self.next_size()
        fits = not self.looks or 2 * size * self.model.scenarios.law.bytes_each <= self.settings.host_memory
        return Request(size, least=size if fits else math.inf, scenarios_each=_SCENARIOS_A_LOOK)

    def look(self, size: float) -> None:
        self.looks += 1
        n, repetition, sampling = int(size), 2 * self.looks, self.sampling
        self.x = sampling.solve(self._stream, 2 * n, self.settings, repetition).x[0, ...]
        self.latest = last = assess(self.model, sampling, self.x, n, 2, self._stream, repetition + 1, self.settings)
        self.budget.spend(_SCENARIOS_A_LOOK * n)
        bound = last.upper(self.confidence, self.is_plain)
        tolerance = self.tolerance.in_units(self.model, self.x, self.seed, last.around_optimum)
        if self.relative:
            slack = 2 * last.solver_error + 1e-12 * abs(last.gap)
            self.is_met = last.gap <= tolerance / 2 * last.deviation + slack
            promised = tolerance * last.deviation + 2 * slack
        else:  # The paper's inflation 1/√n has the objective's units; this one is scaled to the tolerance.
            self.is_met, promised = bound + tolerance * math.sqrt(self.first / n) <= tolerance, tolerance
        if self.is_met and not self.is_plain and self._lacks_tail(promised):
            self.is_met, self._extra_growth = False, 2 * self._extra_growth
        self.upper = promised if self.is_met and last.is_valid else bound
        self.is_met |= not last.is_valid  # No larger sample would mend that.

    def _lacks_tail(self, promised: float) -> bool:
        """Whether a sample of twice the size is affordable, and this one has too little of what is rare."""
        last = self.latest
        largest = growth_factors(self.model, self.model.solver.branches)[-1] * self.model.solver.default_n
        if min(self.budget.affordable(_SCENARIOS_A_LOOK), max(largest, _LEAST_GROWTH * self.first)) < 2 * last.n:
            return False
        return not last.margin._replace(gap=promised).is_borne


@with_shared_arguments
def solve_sequential(
    problem: ProblemFront,
    *,
    tolerance: float | str,
    relative: bool = False,
    n: int = 128,
    max_scenarios: int | None = None,
    confidence: float = 0.95,
    sampler: str = "auto",
    plain: bool = False,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> SampleGap:
    """Solve growing samples until a solution's gap is shown to be small, and return that solution.

    Each look solves a fresh sample of 2n for a candidate, and assesses it by A2RP on a fresh n.

    Parameters
    ----------
    problem : Portfolio, Problem, TwoStageLP or another model
        Its objective must be an expectation.
    tolerance : float or str
        The bound to reach (Bayraksan and Pierre-Louis 2012): in the objective's units, as '2bp' for a portfolio,
        or as '1%' of the optimal value.
    relative : bool
        The tolerance is h, and the bound is h times the deviation s of the candidate's loss in one scenario
        (Bayraksan and Morton 2011).
    n : int
        The least size of a look.
    max_scenarios : int, optional
        The budget; by default 1000 of the problem's default samples.
    {one_sided}
    {sampler}
    plain : bool
        Follow the papers' rules to the letter: independent draws, no correction for skewness, and no growth of a
        sample whose variance rests on a few scenarios.
    {seed}
    {engine}

    Returns
    -------
    SampleGap
        ``x``, and the bound ``upper`` on its gap. ``converged`` is False if the budget ended first.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> problem = jk.examples.etf14()
    >>> jk.exact_gap(problem, jk.solve_sequential(problem, tolerance=5e-4).x) < 5e-4
    True
    """
    model = model_of(problem)
    model.require_one_decision("solve_sequential")
    model.require_expectation("solve_sequential")
    written, confidence = Tolerance.of(tolerance), _checks.probability("confidence", confidence)
    if relative and written.unit:
        raise InputError(f"With relative=True the tolerance is a number of deviations, not {written}.")
    first = 2 * math.ceil(_checks.integer("n", n, 4, _limits.MAX_N) / 2)
    budget, seed = Budget.of(model, max_scenarios), _checks.integer("seed", seed, 0)
    settings = Settings.of(backend, dtype, max_memory, progress=False)
    sampling = sampling_for(model, "iid" if plain and sampler == "auto" else sampler)
    search = _GrowingSolves(model, sampling, written, relative, plain, first, confidence, seed, budget, settings)
    converged = grow(search, budget, progress)
    if not search.looks:
        raise InputError(
            f"The first sample needs {_SCENARIOS_A_LOOK * search.next_size():,} scenarios, over the budget of "
            f"{budget.max_scenarios:,}. Raise max_scenarios."
        )
    ended = [] if converged else ["The budget of scenarios or memory ended before the tolerance was met."]
    return sample_gap(
        model,
        search.x,
        search.latest,
        search.upper,
        ended,
        sampling,
        confidence=confidence,
        method="sequential, relative width" if relative else "sequential, fixed width",
        converged=converged and search.latest.is_valid,
        scenarios=budget.scenarios,
        seed=int(seed),
        notes=model.decisions.remarks(search.x[None]),
    )
