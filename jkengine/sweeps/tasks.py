"""The work that is left, cut into parts of about a second."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from jkengine._errors import SolverError
from jkengine._types import Floats
from jkengine.engine.levels import solve_levels
from jkengine.engine.partitions import nested_partition
from jkengine.engine.sampler_choice import sampling_for
from jkengine.engine.settings import Settings
from jkengine.engine.study import Study
from jkengine.problems.model import ProblemFront, model_of
from jkengine.sweeps.store import Part, Span

PART_SECONDS = 1.0
_MAX_ROWS = 2**17
_GROWTH = 16


@dataclass(frozen=True)
class Task:
    span: Span
    case: str
    candidate: Floats | None
    study: Study


def compute(problem: ProblemFront, task: Task, settings: Settings) -> tuple[Part, float]:
    """A part, and the seconds that it took."""
    started, study, span = time.perf_counter(), task.study, task.span
    model, partition, shape = (
        model_of(problem),
        nested_partition(study.k, study.rotation),
        (span.stop - span.first, study.m),
    )
    candidate = None if task.candidate is None else model.decisions.completed(task.candidate)
    try:
        drawn = sampling_for(model, study.sampler, candidate, of_gap=candidate is not None).model
        levels = solve_levels(drawn, study.samples(span.first, shape[0]), settings, partition, candidate)
    except SolverError as error:
        raise SolverError(f"At n = {study.n}, counting from repetition {span.first}: {error}") from error.__cause__
    part = Part(
        levels.values.reshape(*shape, 3),
        levels.certificates.reshape(shape),
        levels.converged.reshape(shape),
        levels.doubts,
    )
    return part, time.perf_counter() - started


def gaps_between(done: list[Span], repetitions: int) -> Iterator[tuple[int, int]]:
    reached = 0
    for span in [*done, Span("", repetitions, repetitions)]:
        if reached < min(span.first, repetitions):
            yield reached, min(span.first, repetitions)
        reached = max(reached, span.stop)


class Pacer:
    """Sizes each cell's next part from the time of its last. Results do not depend on the sizes."""

    def __init__(self) -> None:
        self._sizes: dict[str, int] = {}

    def cut(self, whole: Task) -> Iterator[Task]:
        cell, first = whole.span.cell, whole.span.first
        while first < whole.span.stop:
            stop = min(first + self._sizes.get(cell, 1), whole.span.stop)
            yield Task(Span(cell, first, stop), whole.case, whole.candidate, whole.study)
            first = stop

    def record(self, task: Task, seconds: float) -> None:
        count = task.span.stop - task.span.first
        self._sizes[task.span.cell] = max(
            1, int(min(count * PART_SECONDS / seconds, _GROWTH * count, _MAX_ROWS / task.study.m))
        )
