"""Replications: independent samples, each solved at three nested sizes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jkengine import _checks, _limits
from jkengine._errors import warn
from jkengine._results import DETAIL, Result, Rows, show
from jkengine._types import Bools, Floats, Sense
from jkengine.engine.levels import solve_levels
from jkengine.engine.partitions import check_n, nested_partition
from jkengine.engine.rare import RareOutcomes, Unseen
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model, require_problem
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.batch import Job, Partition

DEFAULT_M = 30


@dataclass(frozen=True, repr=False, eq=False)
class Replications(Result):
    """The levels of m replications."""

    _title = "Replications"

    levels: Floats
    """Shape (m, 3): the mean statistic at sizes n/k², n/k and n. A level that was not solved is NaN."""
    certificate: Floats
    """The worst certificate in each replication; NaN where solves are unchecked."""
    converged: Bools
    """Whether all the solves of each replication met their tolerance."""
    opposite: Floats | None
    """Estimates biased the other way, where the model has them: a Bermudan option's low estimates."""
    sense: Sense
    """'max' for gaps and maxima, whose bias is upward, and 'min' for minima."""
    n: int
    m: int
    k: int
    rotation: str
    sampler: str
    seed: int
    backend: str
    dtype: str
    solves: int
    guarantee: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _unseen: Unseen = field(metadata=DETAIL)
    """Whoever makes a bound of the levels compares this with its margin."""

    def _run_rows(self) -> Rows:
        options = [f"{name} {value}" for name, value in (("rotation", self.rotation), ("sampler", self.sampler))]
        chosen = [option for option in options if option not in ("rotation none", "sampler iid")]
        sample = ", ".join([f"n = {self.n:,}", f"m = {self.m:,}", f"k = {self.k}", *chosen, f"seed {self.seed}"])
        worst = self.certificate.max()
        accuracy = "" if np.isnan(worst) else f", worst certificate {worst:.2g}"
        return [("sample", sample), ("solves", f"{self.solves:,} on {self.backend}, {self.guarantee}{accuracy}")]

    def _rows(self) -> Rows:
        means = ", ".join("not solved" if np.isnan(mean) else show(mean, 7) for mean in self.levels.mean(axis=0))
        return [("mean Q, H, T", means), *self._run_rows()]


@dataclass(frozen=True)
class Study:
    """The checked arguments that fix a set of replications."""

    n: int
    m: int
    k: int
    rotation: str
    sampler: str
    seed: int

    @classmethod
    def of(cls, problem: Model, n: Any, m: Any, k: Any, rotation: Any, sampler: Any, seed: Any) -> "Study":
        k = _checks.integer("k", k, 2, _limits.MAX_K)
        n = default_n(problem, k * k) if n is None else check_n(n, k)
        m = _checks.integer("m", DEFAULT_M if m is None else m, 2, _limits.MAX_M)
        return cls(n, m, k, rotation, sampler, _checks.integer("seed", seed, 0))

    def job(self, partition: Partition, candidate: Floats | None, settings: Settings) -> Job:
        design = Design(self.n, partition.blocks, self.sampler)
        return Job(
            design, partition, Stream.of(self.seed, Purpose.REPLICATE), candidate, settings.backend, settings.dtype
        )


def default_n(problem: Model, blocks: int = 1) -> int:
    """The model's own choice, cut to two significant digits of whole blocks."""
    size = max(1, problem._default_n // blocks)
    unit = 10 ** max(len(str(size)) - 2, 0)
    return int(size // unit * unit * blocks)


def run_study(
    problem: Model,
    candidate: Floats | None,
    study: Study,
    partition: Partition,
    settings: Settings,
    repetition: int = 0,
    notes: tuple[str, ...] = (),
) -> Replications:
    """Solve a study. Its doubts are kept in the result and not yet issued."""
    job = study.job(partition, candidate, settings)
    levels = solve_levels(
        problem, job, settings, study.m, lambda start, stop: replication_ids(np.arange(start, stop), repetition)
    )
    rare = RareOutcomes(problem, study.n * study.m)
    if candidate is None:
        unseen = rare.on_optimal_value(levels.solutions[0, ...], float(levels.values[:, 2].mean()), settings)
    else:
        unseen = rare.on_gap(candidate, settings)
    return Replications(
        levels=levels.values,
        certificate=levels.certificates,
        converged=levels.converged,
        opposite=levels.opposite,
        sense="max" if candidate is not None else problem.sense,
        **vars(study),
        backend=levels.backend,
        dtype=settings.dtype,
        solves=study.m * len(partition.subsamples),
        guarantee=levels.guarantee,
        notes=(*notes, *problem._remarks(levels.solutions)),
        warnings=levels.doubts,
        _unseen=unseen,
    )


def replicate(
    problem: Model,
    candidate: Any = None,
    *,
    n: int | None = None,
    m: int | None = None,
    k: int = 2,
    rotation: str = "none",
    sampler: str = "iid",
    seed: int = 0,
    repetition: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Replications:
    """Draw m samples of n scenarios, and solve each whole, in k groups and in k² blocks.

    Args:
        problem: Any model.
        candidate: The decision whose gap is the statistic. With None it is the optimal value.
        n: Scenarios a replication: a multiple of k². The default suits the problem's size.
        m: Replications; 30 by default.
        k: The ratio between the sample sizes of the levels.
        rotation: 'none', 'balanced' or 'all': the groups that the middle level averages over.
        sampler: 'iid', 'lhs', 'antithetic', 'sobol' or 'lattice'.
        seed: Fixes the scenarios, whatever the backend and the hardware.
        repetition: Selects an independent study under the same seed, as in a sweep.
        backend: 'auto', 'jax' or 'numba'.
        dtype: 'float64' or 'float32'.
        max_memory: A cap on working memory: bytes, or text such as '2GB'.
        progress: Whether a long run shows a bar on standard error.
    """
    study = Study.of(require_problem(problem), n, m, k, rotation, sampler, seed)
    x, notes = (None, []) if candidate is None else problem._admit("candidate", candidate)
    settings = Settings.of(backend, dtype, max_memory, progress)
    repetition = _checks.integer("repetition", repetition, 0, 2**32 - 1)
    result = run_study(problem, x, study, nested_partition(study.k, rotation), settings, repetition, tuple(notes))
    warn(result.warnings)
    return result
