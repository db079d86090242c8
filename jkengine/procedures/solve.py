"""Solving sampled problems: one, or a batch."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jkengine._docstrings import with_shared_arguments
from jkengine._errors import warn
from jkengine._progress import PARTIAL_ANSWER, wanting_partial_answer, wanting_progress
from jkengine._results import DETAIL, Labelled, Result, Rows
from jkengine._types import Floats
from jkengine._wording import Wording
from jkengine.engine.assurance import guarantee_of, unconverged_doubt
from jkengine.engine.hidden import Subject
from jkengine.engine.sampler_choice import sampling_for
from jkengine.engine.samples import Samples, sample_size
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import Solutions, solve_one_by_one, solve_whole
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.problems.roles.truth import Optimum
from jkengine.sampling.stream import Purpose, Stream

_INTERRUPTED = "Interrupted: this is the policy that had been trained so far."
_NOTABLE = 0.01
"""Of the optimal value: what outcomes that the sample lacks may do before that is worth a warning."""


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result, Labelled):
    """A decision and its value."""

    _title = "Solution"

    x: Floats
    names: tuple[str, ...]
    value: float
    certificate: float
    """A proven bound on the distance from ``value`` to the optimum; NaN where the solve is unchecked."""
    converged: bool
    method: str
    guarantee: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    binding: tuple[str, ...]
    """For a portfolio with a risk or constraints, those that hold with equality. A note names them too."""
    policy: Any = field(metadata=DETAIL)
    """For a multistage problem, what to decide in every stage. ``x`` is its first."""
    _wording: Wording = field(metadata=DETAIL)

    def _answer(self) -> str:
        words, found = self._wording, "best" if self.converged else "best found"
        value = words.value(self.value) + words.span
        return f"The {found} {words.objective}{words.on_what} is {value}, from {self.method}."

    def _rows(self) -> Rows:
        accuracy = "" if np.isnan(self.certificate) else f", certificate {self.certificate:.2g}"
        named = dict(zip(self.names, self.x.ravel(), strict=True))
        return [
            ("first stage" if self.policy else "decision", self._wording.decision(named) if named else "none"),
            ("solve", self.guarantee + accuracy),
        ]


def doubts_of(model: Model, best: Optimum) -> list[str]:
    return [*model.doubts, *([] if best.converged else [unconverged_doubt(model, 1, 1, best.certificate)])]


def solution_of(model: Model, best: Optimum, guarantee: str | None = None, doubts: list[str] | None = None) -> Solution:
    """By default of the true problem."""
    return Solution(
        x=model.decisions.visible(best.x),
        names=model.decisions.names_of(best.x),
        value=best.value,
        certificate=best.certificate,
        converged=best.converged,
        method=best.method,
        guarantee=guarantee or guarantee_of(model, int(not best.converged), 1),
        notes=tuple(model.decisions.remarks(best.x[None])),
        warnings=warn(doubts_of(model, best) if doubts is None else doubts),
        binding=model.decisions.binding(best.x[None]),
        policy=model.decisions.policy(best.x),
        _wording=model.wording,
    )


@with_shared_arguments
def solve_batch(
    problem: ProblemFront,
    scenarios: ArrayLike,
    *,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Solutions:
    """Solve the sampled problem of each member of a batch.

    Parameters
    ----------
    {problem}
    scenarios : array_like of shape (batch, n, dim), or list of DataFrames
        One sample for each member. For a portfolio they are net or gross returns, and a ``min_return`` that rests
        on a table's means takes those of each sample.
    {engine}

    Returns
    -------
    Solutions
        ``x``, ``value``, ``certificate`` and ``converged``, with the members along the first axis. One that
        misses its tolerance is warned of, and changes no other.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> problem = jk.examples.etf14()
    >>> jk.solve_batch(problem, problem.scenarios.sample(300).reshape(3, 100, 14)).x.shape
    (3, 14)
    """
    model = model_of(problem)
    batch, notes = model.scenarios.admit_batch(scenarios)
    settings = Settings.of(backend, dtype, max_memory, progress)
    if model.with_means is not None and model.scenarios.law.basis:
        result = solve_one_by_one(model, batch, settings)
    else:
        result = solve_whole(model, Samples.given(batch), settings)
    return replace(
        result,
        x=model.decisions.visible(result.x),
        names=model.decisions.names,
        notes=tuple(notes),
        warnings=warn(result.warnings),
    )


@with_shared_arguments
def solve(
    problem: ProblemFront,
    *,
    n: int | None = None,
    sampler: str = "auto",
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Solution:
    """Solve the problem: exactly where that is cheap, and otherwise on a sample that no other procedure draws.

    Parameters
    ----------
    {problem}
    n : int, optional
        Solve a sample of so many scenarios. Naming a sampler, a backend or a precision asks for a sample too.
    {sampler}
    {seed}
    {engine}

    Returns
    -------
    Solution
        ``x`` with its ``names``, the ``value`` and its ``certificate``. A sample's value is biased towards
        the optimistic side; ``evaluate`` gives the decision's true one. For a multistage problem,
        ``policy`` decides every stage, and Ctrl-C keeps what has been trained.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> jk.solve(jk.examples.farmer()).x.round()
    array([170.,  80., 250.])
    """
    model = model_of(problem)
    stream, settings = Stream.of(seed, Purpose.SOLVE), Settings.of(backend, dtype, max_memory, progress)
    with wanting_partial_answer(), wanting_progress(progress):  # Training a policy heeds these.
        if n is None and sampler == "auto" and settings.is_usual and (best := model.cheap_optimum()) is not None:
            return solution_of(model, best)
        size, sampling = sample_size(model, n), sampling_for(model, sampler)
        batch = sampling.solve(stream, size, settings)
    drawn = "scenarios" if model.decides_once else "outcomes a stage"
    method = f"a sample of {size:,} {drawn} ({sampling.name}, seed {seed})"
    best = Optimum(
        batch.x[0, ...], float(batch.value[0]), method, float(batch.certificate[0]), bool(batch.converged[0])
    )
    doubts = [_INTERRUPTED] if PARTIAL_ANSWER.is_set() else list(batch.warnings)
    if n is None:  # Whoever gives n asks for that sample's solution, with all that it lacks.
        hidden = Subject(model, sampling, size, best.x, checks_tail=False).hidden_in_gap(settings)
        doubts += hidden.doubts(_NOTABLE * abs(best.value))
    return replace(solution_of(model, best, batch.guarantee, doubts), _wording=model.wording._replace(basis=""))
