"""Solving sampled problems: one, or a batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jkengine import _checks, _limits
from jkengine._errors import warn
from jkengine._results import Result, Rows, show, show_decision
from jkengine._types import Bools, Floats
from jkengine.engine.chunks import Items, Run
from jkengine.engine.levels import assurance, unconverged_doubt
from jkengine.engine.replicate import default_n
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model, require_problem
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.batch import Job, Partition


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

    def _rows(self) -> Rows:
        accuracy = "" if np.isnan(self.certificate) else f", certificate {self.certificate:.2g}"
        return [
            ("x", show_decision(self.names, self.x) if self.x.size else "none"),
            ("value", show(self.value, 10)),
            ("from", self.method),
            ("solve", self.guarantee + accuracy),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Solutions(Result):
    """One solution for each member of a batch, along the first axis."""

    _title = "Solutions"

    x: Floats
    value: Floats
    certificate: Floats
    converged: Bools
    backend: str
    guarantee: str
    warnings: tuple[str, ...]

    def _rows(self) -> Rows:
        return [
            ("converged", f"{self.converged.sum():,} of {len(self.converged):,} on {self.backend}, {self.guarantee}"),
            ("values", show(self.value, 7)),
            ("worst certificate", show(self.certificate.max(), 2)),
        ]


def solve_items(
    problem: Model, design: Design, stream: Stream | None, settings: Settings, count: int, items: Items
) -> Solutions:
    """Solve whole samples. Doubts are kept and not issued."""
    run = Run(problem, Job(design, Partition.whole(), stream, None, settings.backend, settings.dtype), settings, count)
    parts = [(s.x, s.statistic[:, 0], s.certificate[:, 0], s.converged[:, 0]) for _, s in run.chunks(items)]
    x, value, certificate, converged = map(np.concatenate, zip(*parts, strict=True))
    guarantee, doubts = assurance(problem, certificate, int((~converged).sum()), count)
    if not converged.all():
        doubts.append(unconverged_doubt(problem, int((~converged).sum()), count, certificate.max()))
    return Solutions(x, value, certificate, converged, run.backend, guarantee, tuple(doubts))


def solve_samples(problem: Model, samples: Any, settings: Settings) -> Solutions:
    return solve_items(problem, Design(samples.shape[1]), None, settings, len(samples), lambda a, b: samples[a:b])


def solve_batch(
    problem: Model,
    scenarios: Any,
    *,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Solutions:
    """Solve the sampled problem of each member of ``scenarios``, of shape (batch, n, dim).

    A member that misses its tolerance is marked in ``converged``, warned of, and changes no other.
    The keywords are those of ``replicate``.
    """
    samples = require_problem(problem)._admit_scenarios("scenarios", scenarios, 3)
    result = solve_samples(problem, samples, Settings.of(backend, dtype, max_memory, progress))
    warn(result.warnings)
    return result


def solve(
    problem: Model,
    *,
    n: int | None = None,
    sampler: str = "iid",
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Solution:
    """Solve the problem on one sample of n scenarios. No other procedure draws this sample.

    The value is biased towards the optimistic side; ``evaluate`` gives the decision's true one.
    The keywords are those of ``replicate``.
    """
    require_problem(problem)
    design = Design(default_n(problem) if n is None else _checks.integer("n", n, 1, _limits.MAX_N), 1, sampler)
    settings = Settings.of(backend, dtype, max_memory, progress)
    batch = solve_items(problem, design, Stream.of(seed, Purpose.SOLVE), settings, 1, lambda a, b: replication_ids(0))
    return Solution(
        x=batch.x[0, ...],
        names=problem._names_of(batch.x[0, ...]),
        value=float(batch.value[0]),
        certificate=float(batch.certificate[0]),
        converged=bool(batch.converged[0]),
        method=f"a sample of {design.n:,} scenarios ({sampler}, seed {seed})",
        guarantee=batch.guarantee,
        notes=tuple(problem._remarks(batch.x)),
        warnings=warn(batch.warnings),
    )
