"""Gap bounds from one or two solves, and the sequential procedures that are built on them."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jkengine import _checks, _limits
from jkengine._errors import InputError, warn
from jkengine._results import Result, Rows, show, show_decision
from jkengine._types import Floats
from jkengine.engine.rare import RareOutcomes
from jkengine.engine.replicate import default_n
from jkengine.engine.settings import Settings
from jkengine.engine.solve import solve_items, solve_samples
from jkengine.problems.model import Model, require_problem
from jkengine.procedures.comparison import losses_against, named
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

_PARTS = {"srp": 1, "a2rp": 2}
_SCHEDULE_EXPONENT = 0.191
_BUDGET_IN_SAMPLES = 1_000


@dataclass(frozen=True, repr=False, eq=False)
class SampleGap(Result):
    """A decision and a bound on its gap."""

    _title = "Optimality gap"

    x: Floats
    candidate: dict[str, float]
    estimate: float
    stderr: float
    upper: float
    interval: tuple[float, float]
    confidence: float
    method: str
    converged: bool
    """False if the budget ended a sequential procedure. The bound is then that of its last look alone."""
    n: int
    scenarios: int
    seed: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def _rows(self) -> Rows:
        return [
            ("candidate", show_decision(list(self.candidate), self.x)),
            (f"upper bound ({100 * self.confidence:g}%)", show(self.upper)),
            ("estimate", f"{show(self.estimate)} ({self.method})"),
            ("standard error", show(self.stderr, 3)),
            ("sample", f"n = {self.n:,}, {self.scenarios:,} scenarios in all, seed {self.seed}"),
        ]


class _Assessment(NamedTuple):
    gap: float
    deviation: float
    n: int
    solver_error: float
    doubts: list[str]

    def upper(self, confidence: float) -> float:
        return self.gap + float(special.ndtri(confidence)) * self.deviation / math.sqrt(self.n)


def _assess(
    problem: Model, x: Floats, n: int, parts: int, stream: Stream, repetition: int, settings: Settings
) -> _Assessment:
    """The mean of the parts' gaps, and the root of the mean of their variances."""
    settings.require_room(n, problem._scenario_bytes)
    samples = problem._draw(stream, Design(n // parts), replication_ids(np.arange(parts), repetition))
    solved = solve_samples(problem, samples, settings)
    losses = np.array([losses_against(problem, x, solved.x[j, ...], samples[j]) for j in range(parts)])
    error = float(np.nan_to_num(solved.certificate).mean())
    deviation = math.sqrt(losses.var(axis=1, ddof=1).mean())
    doubts = list(solved.warnings)
    is_candidate = np.allclose(solved.x, x, rtol=1e-7, atol=1e-12 * np.abs(x).max())
    if deviation <= error + 1e-9 * np.abs(solved.value).max() * is_candidate:
        doubts.append(
            "The sample's solution is the candidate itself, so the bound has no width and may be too small. Check "
            "it with jk.gap."
        )
    return _Assessment(max(float(losses.mean()), 0.0) + error, deviation, n, error, doubts)


def _result(
    problem: Model, x: Floats, last: _Assessment, upper: float, doubts: list[str], settings: Settings, **fields: Any
) -> SampleGap:
    doubts = doubts + RareOutcomes(problem, last.n).on_gap(x, settings).doubts(upper - last.gap)
    stderr = last.deviation / math.sqrt(last.n)
    return SampleGap(
        x, named(problem, x), last.gap, stderr, upper, (0.0, upper), n=last.n, warnings=warn(doubts), **fields
    )


def gap_single(
    problem: Model,
    candidate: Any,
    *,
    n: int | None = None,
    method: str = "a2rp",
    confidence: float = 0.95,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> SampleGap:
    """Bound a gap from one sample (Bayraksan and Morton 2006), where m solves would cost too much.

    'srp' solves the whole sample. 'a2rp' solves its two halves and covers better. Both hold only as
    n grows. The other keywords are those of ``gap``.
    """
    x, notes = require_problem(problem)._admit("candidate", candidate)
    problem._require_expectation("gap_single")
    parts = _PARTS[_checks.choice("method", method, _PARTS)]
    confidence = _checks.probability("confidence", confidence)
    size = default_n(problem, parts) if n is None else _checks.integer("n", n, 2 * parts, _limits.MAX_N)
    if size % parts:
        raise InputError(f"n must be even for 'a2rp', not {size}.")
    settings = Settings.of(backend, dtype, max_memory, progress)
    found = _assess(problem, x, size, parts, Stream.of(seed, Purpose.SINGLE_SAMPLE), 0, settings)
    fields = {"confidence": confidence, "method": method, "converged": True, "scenarios": size, "seed": int(seed)}
    return _result(problem, x, found, found.upper(confidence), found.doubts, settings, notes=tuple(notes), **fields)


def relative_width_size(look: int, spread: float, confidence: float) -> float:
    """Bayraksan and Morton's (2011) least sample size at a look, for h − h′ = ``spread``."""
    looks = np.arange(1, 100_000)
    total = np.exp(-_SCHEDULE_EXPONENT * np.log(looks) ** 2).sum()
    constant = max(1.0, 2 * math.log(total / (math.sqrt(2 * math.pi) * (1 - confidence))))
    return (constant + 2 * _SCHEDULE_EXPONENT * math.log(look) ** 2) / spread**2


def solve_sequential(
    problem: Model,
    *,
    tolerance: float,
    relative: bool = False,
    n: int = 128,
    max_scenarios: int | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> SampleGap:
    """Solve growing samples until a solution's gap is shown to be small, and return that solution.

    Each look solves a fresh sample of 2n for a candidate, and assesses it by A2RP on a fresh n.

    Args:
        problem: Any model whose objective is an expectation.
        tolerance: The bound to reach, in the objective's units (Bayraksan and Pierre-Louis 2012).
        relative: The tolerance is h, and the bound is h times the deviation s of the candidate's
            loss in one scenario (Bayraksan and Morton 2011).
        n: The least size of a look.
        max_scenarios: The budget; by default 1000 of the problem's default samples.
        confidence: See ``gap``, also for the remaining keywords.
    """
    require_problem(problem)._require_expectation("solve_sequential")
    tolerance = _checks.number("tolerance", tolerance, above=0)
    confidence = _checks.probability("confidence", confidence)
    first = 2 * math.ceil(_checks.integer("n", n, 4, _limits.MAX_N) / 2)
    budget = (
        _BUDGET_IN_SAMPLES * problem._default_n
        if max_scenarios is None
        else _checks.integer("max_scenarios", max_scenarios, 1)
    )
    stream = Stream.of(seed, Purpose.SEQUENTIAL)
    settings = Settings.of(backend, dtype, max_memory, progress)
    used = 0

    def size_at(look: int) -> int:
        if not relative:
            return first << (look - 1)
        # Rounded up to a few sizes, so that looks share compilations.
        least = max(relative_width_size(look, tolerance / 2, confidence), first)
        return 2 * math.ceil(2 ** (math.ceil(4 * math.log2(least)) / 4) / 2)

    if 3 * size_at(1) > budget:
        raise InputError(
            f"The first look needs {3 * size_at(1):,} scenarios, over the budget of {budget:,}. Raise max_scenarios."
        )
    for look in itertools.count(1):
        size, ids = size_at(look), replication_ids(0, 2 * look)
        x = solve_items(problem, Design(2 * size), stream, settings, 1, lambda a, b, ids=ids: ids).x[0, ...]  # type: ignore[misc]
        last, used = _assess(problem, x, size, 2, stream, 2 * look + 1, settings), used + 3 * size
        if relative:
            slack = 2 * last.solver_error + 1e-12 * abs(last.gap)
            stop = last.gap <= tolerance / 2 * last.deviation + slack
            upper = tolerance * last.deviation + 2 * slack
        else:  # The paper's inflation 1/√n has the objective's units; this one is scaled to the tolerance.
            stop = last.upper(confidence) + tolerance * math.sqrt(first / size) <= tolerance
            upper = tolerance
        following = size_at(look + 1)
        if stop or used + 3 * following > budget or 2 * following * problem._scenario_bytes > settings.host_memory:
            break
    doubts = last.doubts + ([] if stop else ["The budget of scenarios or memory ended before the tolerance was met."])
    method = "sequential, relative width" if relative else "sequential, fixed width"
    fields = {"confidence": confidence, "method": method, "converged": stop, "scenarios": used, "seed": int(seed)}
    notes = tuple(problem._remarks(x[None]))
    return _result(problem, x, last, upper if stop else last.upper(confidence), doubts, settings, notes=notes, **fields)
