"""Solving sampled problems: one, or a batch."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from jkengine._docstrings import with_shared_arguments
from jkengine._errors import warn
from jkengine._results import DETAIL, Result, Rows
from jkengine._types import Floats
from jkengine._wording import Wording
from jkengine.engine.sampler_choice import sampling_for
from jkengine.engine.samples import Samples, sample_size
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import Solutions, solve_whole
from jkengine.problems.model import ProblemFront, model_of
from jkengine.sampling.stream import Purpose, Stream


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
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
    _wording: Wording = field(metadata=DETAIL)

    def _answer(self) -> str:
        words, found = self._wording, "best" if self.converged else "best found"
        return f"The {found} {words.objective} is {words.value(self.value)}{words.span}, from {self.method}."

    def _rows(self) -> Rows:
        accuracy = "" if np.isnan(self.certificate) else f", certificate {self.certificate:.2g}"
        named = dict(zip(self.names, self.x.ravel(), strict=True))
        return [
            ("decision", self._wording.decision(named) if named else "none"),
            ("solve", self.guarantee + accuracy),
        ]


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
        One sample for each member.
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
    samples = Samples.given(model.scenarios.admit("scenarios", scenarios, 3))
    result = solve_whole(model, samples, Settings.of(backend, dtype, max_memory, progress))
    return replace(result, x=model.decisions.visible(result.x), warnings=warn(result.warnings))


@with_shared_arguments
def solve(
    problem: ProblemFront,
    *,
    n: int | None = None,
    sampler: str = "iid",
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Solution:
    """Solve the problem on one sample. No other procedure draws this sample.

    Parameters
    ----------
    {problem}
    n : int, optional
        Scenarios. The default suits the problem's size.
    {sampler}
    {seed}
    {engine}

    Returns
    -------
    Solution
        ``x`` with its ``names``, the ``value`` and its ``certificate``. The value is biased towards the
        optimistic side; ``evaluate`` gives the decision's true one.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> jk.solve(jk.examples.farmer(), n=300, sampler="lhs").x.round()
    array([170.,  80., 250.])
    """
    model = model_of(problem)
    stream, size, sampling = Stream.of(seed, Purpose.SOLVE), sample_size(model, n), sampling_for(model, sampler)
    samples = Samples.drawn(stream, size, sampler=sampling.design)
    batch = solve_whole(sampling.model, samples, Settings.of(backend, dtype, max_memory, progress))
    return Solution(
        x=model.decisions.visible(batch.x[0, ...]),
        names=model.decisions.names_of(batch.x[0, ...]),
        value=float(batch.value[0]),
        certificate=float(batch.certificate[0]),
        converged=bool(batch.converged[0]),
        method=f"a sample of {samples.n:,} scenarios ({sampling.name}, seed {seed})",
        guarantee=batch.guarantee,
        notes=tuple(model.decisions.remarks(batch.x)),
        warnings=warn(batch.warnings),
        binding=model.decisions.binding(batch.x),
        _wording=model.wording,
    )
