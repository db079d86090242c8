"""Replications: independent samples, each solved at three nested sizes."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jkengine import _checks, _limits
from jkengine._results import DETAIL, Result, Rows, show
from jkengine._types import Bools, DecisionVector, Floats, LevelRows, Sense
from jkengine.engine.hidden import Hidden, Subject
from jkengine.engine.levels import Levels, solve_levels
from jkengine.engine.partitions import check_n
from jkengine.engine.sampler_choice import Sampling, design_in, sampling_for
from jkengine.engine.samples import Samples, sample_size
from jkengine.engine.settings import Settings
from jkengine.engine.values import RunningMoments
from jkengine.problems.model import Model
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.batch import Partition

_NUMBERS_A_REPLICATION = 4
DEFAULT_M = 30
_LARGE_SHARE = 0.1
_INTERRUPTED = (
    "Interrupted: this result uses only the first {:,} of {:,} replications. With so few, the bound is wider and "
    "less reliable than the one that you asked for."
)


class Caveats(NamedTuple):
    """What whoever makes a bound of the levels must know."""

    hidden: Hidden
    is_valid: bool
    is_mostly_slack: bool
    slack: float


@dataclass(frozen=True, repr=False, eq=False)
class Replications(Result):
    """The levels of m replications."""

    _title = "Replications"

    levels: LevelRows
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
    _inner: Caveats = field(metadata=DETAIL)

    def _rows(self) -> Rows:
        means = ", ".join("not solved" if np.isnan(mean) else show(mean, 7) for mean in self.levels.mean(axis=0))
        return [("mean Q, H, T", means), *run_rows(self)]


def run_rows(run: Replications) -> Rows:
    """What was drawn and solved, for a result's table."""
    sample = f"n = {run.n:,}, m = {run.m:,}, k = {run.k}"
    if run.rotation != "none":
        sample += f", rotation {run.rotation}"
    if run.sampler != "iid":
        sample += f", sampler {run.sampler}"
    sample += f", seed {run.seed}"
    worst = run.certificate.max()
    accuracy = "" if np.isnan(worst) else f", worst certificate {worst:.2g}"
    return [("sample", sample), ("solves", f"{run.solves:,} on {run.backend}, {run.guarantee}{accuracy}")]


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
    def of(cls, model: Model, n: int | None, m: int | None, k: int, rotation: str, sampler: str, seed: int) -> "Study":
        k = _checks.integer("k", k, 2, _limits.MAX_K)
        n = check_n(sample_size(model, n, k * k), k)
        m = _checks.integer("m", DEFAULT_M if m is None else m, 2, _limits.MAX_M)
        return cls(n, m, k, rotation, sampler, _checks.integer("seed", seed, 0))

    def resolved(self, model: Model, candidate: DecisionVector | None) -> tuple["Study", Sampling]:
        """With the name of the sampler that is really drawn, for this gap or else for the optimal value."""
        sampling = sampling_for(model, self.sampler, candidate, of_gap=candidate is not None)
        return replace(self, sampler=sampling.name), sampling

    def samples(self, first: int = 0, repetitions: int = 1) -> Samples:
        """The m replications of each of some consecutive repetitions."""

        def ids(start: int, stop: int) -> np.ndarray:
            repetition, replication = np.divmod(np.arange(start, stop), self.m)
            return replication_ids(replication, first + repetition)

        return Samples(
            self.n, repetitions * self.m, ids, Stream.of(self.seed, Purpose.REPLICATE), design_in(self.sampler)
        )


def run_study(
    model: Model,
    candidate: DecisionVector | None,
    study: Study,
    partition: Partition,
    settings: Settings,
    repetition: int = 0,
    notes: tuple[str, ...] = (),
) -> Replications:
    """Solve a study. Its doubts are kept in the result and not yet issued."""
    settings.require_room_for_result("m", study.m, _NUMBERS_A_REPLICATION)
    study, sampling = study.resolved(model, candidate)
    levels = solve_levels(sampling.model, study.samples(repetition), settings, partition, candidate, may_stop=True)
    planned, study = study.m, replace(study, m=len(levels.values))
    draws = study.n * study.m
    interrupted = [_INTERRUPTED.format(study.m, planned)] if study.m < planned else []
    solution, whole = levels.solutions[0, ...], RunningMoments.of(levels.values[:, 2], scale=abs(levels.optimum or 0))
    if candidate is None:
        subject = Subject(model, sampling, draws, solution, None, whole.has_spread)
        hidden = subject.hidden_in_optimal_value(whole.mean, settings)
    else:
        hidden = Subject(model, sampling, draws, candidate, solution, whole.has_spread).hidden_in_gap(settings)
    return Replications(
        levels=levels.values,
        certificate=levels.certificates,
        converged=levels.converged,
        opposite=levels.opposite,
        sense="max" if candidate is not None else model.sense,
        **vars(study),
        backend=levels.backend,
        dtype=settings.dtype,
        solves=study.m * len(partition.subsamples),
        guarantee=levels.guarantee,
        notes=(*notes, *model.decisions.remarks(levels.solutions), *_note_on_size(model, levels, candidate)),
        warnings=(*interrupted, *levels.doubts, *hidden.tail_doubts),
        _inner=Caveats(hidden, levels.is_valid, levels.is_mostly_slack, levels.slack),
    )


def _note_on_size(model: Model, levels: Levels, candidate: DecisionVector | None) -> list[str]:
    gap = float(levels.values[:, 2].mean())
    is_large = levels.optimum is not None and gap > _LARGE_SHARE * abs(levels.optimum)
    if candidate is None or levels.is_mostly_slack or not (is_large and model.decides_once):
        return []
    return [
        f"The gap on the samples, {gap:.3g}, is large beside the optimal value, about {levels.optimum:.3g}: the "
        "decision is poor, or n is too small to show that it is good. For a better decision with a tight bound, use "
        "jkengine solve --tolerance 3% (jk.solve_sequential)."
    ]
